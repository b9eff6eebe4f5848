//! Declares computed relations with each column's name, type and value side by side.

use quorate_values::datetime::{Interval, Timestamp};
use quorate_values::{Array, Text, Value};

/// Makes a `&[ComputedRelation]`. A column without a value is null; a relation without `for` is empty.
///
/// ```text
/// computed! { in PG_CATALOG from Catalog |cx|
///     pg_namespace = 2615 for schema in cx.catalog().schemas() => { oid: OID = schema.id, nspacl: ACLITEM_ARRAY }
/// }
/// ```
#[macro_export]
macro_rules! computed {
    (in $schema:ident from $inputs:ident |$cx:ident|
        $($name:ident = $id:literal $(for $row:pat in $source:expr =>)? { $($columns:tt)* })*
    ) => {
        &[$($crate::schema::computed::ComputedRelation {
            id: $id,
            schema: quorate_catalog::oids::$schema,
            name: stringify!($name),
            columns: computed!(@columns $($columns)*),
            inputs: $crate::schema::computed::Inputs::$inputs,
            rows: computed!(@rows $cx $(for $row in $source =>)? { $($columns)* }),
        }),*]
    };
    (@columns $($column:ident: $ty:ident $(= $value:expr)?),* $(,)?) => {
        &[$((stringify!($column), quorate_values::Type::$ty)),*]
    };
    (@rows $cx:ident { $($columns:tt)* }) => { |_| Ok(Vec::new()) };
    (@rows $cx:ident for $row:pat in $source:expr => { $($column:ident: $ty:ident $(= $value:expr)?),* $(,)? }) => {
        |$cx| {
            let mut rows = Vec::new();
            for $row in $source {
                $cx.check_interrupts()?;
                rows.push(vec![$(computed!(@cell $($value)?)),*]);
            }
            Ok(rows)
        }
    };
    (@cell) => { quorate_values::Value::Null };
    (@cell $value:expr) => { $crate::schema::computed::Cell::cell($value) };
}

/// What can be the value of a computed column.
pub trait Cell {
    fn cell(self) -> Value;
}

macro_rules! plain_cells {
    ($($ty:ty),*) => {$(
        impl Cell for $ty {
            fn cell(self) -> Value {
                self.into()
            }
        }
    )*};
}

plain_cells!(Value, bool, i16, i32, u32, i64, f32, f64, &str, String, Text, Timestamp, Interval, Array);

impl Cell for &String {
    fn cell(self) -> Value {
        Value::text(self)
    }
}

impl Cell for usize {
    fn cell(self) -> Value {
        Value::Int(self as i64)
    }
}

impl Cell for u64 {
    fn cell(self) -> Value {
        Value::Int(self as i64)
    }
}

/// An ASCII letter, as a `"char"`.
impl Cell for char {
    fn cell(self) -> Value {
        Value::Char(self as u8)
    }
}

impl<T: Cell> Cell for Option<T> {
    fn cell(self) -> Value {
        self.map_or(Value::Null, Cell::cell)
    }
}

impl<T: Cell> Cell for Vec<T> {
    fn cell(self) -> Value {
        self.into_iter().map(Cell::cell).collect::<Array>().into()
    }
}
