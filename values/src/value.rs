//! The one representation of every SQL value, with a total order and a matching hash.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::datetime::{Date, Interval, Time, TimeTz, Timestamp};
use crate::json::Jsonb;
use crate::{Array, Bits, Custom, Datum, Inet, Numeric, Record, Result, bail};

/// The longest string or bytea that a function may build.
pub const MAX_VALUE_BYTES: usize = (1 << 30) - 5;
/// How deeply rows and arrays may nest. This bounds every recursion over a value.
const MAX_NESTING: usize = 100;

/// A string that is cheap to clone, and needs no allocation when short.
pub type Text = smol_str::SmolStr;

/// A value, at most 32 bytes and cheap to clone. Types that compare with each other share a variant.
///
/// `Ord`, `Eq` and `Hash` are those of ORDER BY and GROUP BY: NULL equals itself and sorts last, NaN
/// sorts after all numbers, and `1.0 = 1.00`. Stored trees name the variants, so they keep their names
/// and their order.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub enum Value {
    #[default]
    Null,
    Bool(bool),
    /// `int2`, `int4`, `int8`, `oid`, the `reg*` types, `xid`, `cid` and `tid`.
    Int(i64),
    /// `float8`, and `float4` widened exactly.
    Float(#[serde(with = "float_bits")] f64),
    Numeric(Numeric),
    /// `text`, `varchar`, `name`, `unknown`, `json`, `jsonpath`, `aclitem` and `void` (empty).
    Text(Text),
    /// `character(n)`, whose trailing spaces are kept but never compared.
    Bpchar(Text),
    /// `"char"`.
    Char(u8),
    Bytea(Arc<[u8]>),
    Date(Date),
    Time(Time),
    TimeTz(TimeTz),
    /// `timestamp`, and `timestamptz` in UTC.
    Timestamp(Timestamp),
    Interval(Interval),
    Uuid([u8; 16]),
    /// `inet` and `cidr`.
    Inet(Inet),
    Bits(Bits),
    Jsonb(Jsonb),
    /// The rank of an enum's label.
    Enum(i64),
    Array(Arc<Array>),
    Record(Arc<Record>),
    /// A value of a [registered type](crate::types::Types).
    Custom(Custom),
}

const _: () = assert!(size_of::<Value>() <= 32);

/// Self-describing formats such as JSON have no NaN or infinity.
mod float_bits {
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(float: &f64, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_u64(float.to_bits())
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<f64, D::Error> {
        u64::deserialize(deserializer).map(f64::from_bits)
    }
}

macro_rules! accessors {
    ($($name:ident -> $ty:ty { $pattern:pat => $inner:expr })*) => {$(
        #[inline]
        pub fn $name(&self) -> Option<$ty> {
            match self {
                $pattern => Some($inner),
                _ => None,
            }
        }
    )*};
}

impl Value {
    /// What a function returning `void` returns.
    pub const VOID: Value = Value::Text(Text::new_static(""));

    pub fn text(text: impl AsRef<str>) -> Value {
        Value::Text(Text::new(text))
    }

    pub fn custom(datum: impl Datum) -> Value {
        Value::Custom(Custom::new(datum))
    }

    pub fn as_custom<T: Datum>(&self) -> Option<&T> {
        match self {
            Value::Custom(custom) => custom.get(),
            _ => None,
        }
    }

    #[inline]
    pub fn is_null(&self) -> bool {
        matches!(self, Value::Null)
    }

    accessors! {
        as_bool -> bool { Value::Bool(inner) => *inner }
        as_int -> i64 { Value::Int(inner) => *inner }
        as_float -> f64 { Value::Float(inner) => *inner }
        as_numeric -> &Numeric { Value::Numeric(inner) => inner }
        as_str -> &str { Value::Text(inner) | Value::Bpchar(inner) => inner.as_str() }
        as_bytes -> &[u8] { Value::Bytea(inner) => inner }
        as_date -> Date { Value::Date(inner) => *inner }
        as_time -> Time { Value::Time(inner) => *inner }
        as_timetz -> TimeTz { Value::TimeTz(inner) => *inner }
        as_timestamp -> Timestamp { Value::Timestamp(inner) => *inner }
        as_interval -> Interval { Value::Interval(inner) => *inner }
        as_inet -> Inet { Value::Inet(inner) => *inner }
        as_bits -> &Bits { Value::Bits(inner) => inner }
        as_jsonb -> &Jsonb { Value::Jsonb(inner) => inner }
        as_array -> &Array { Value::Array(inner) => inner }
        as_record -> &Record { Value::Record(inner) => inner }
    }

    /// Roughly the bytes this value occupies, for memory budgets.
    pub fn memory_size(&self) -> usize {
        size_of::<Value>()
            + match self {
                Value::Text(text) | Value::Bpchar(text) if text.is_heap_allocated() => text.len(),
                Value::Bytea(bytes) => bytes.len(),
                Value::Bits(bits) => bits.bytes().len(),
                Value::Jsonb(jsonb) => jsonb.as_bytes().len(),
                Value::Array(array) => array.elements().iter().map(Value::memory_size).sum(),
                Value::Record(record) => record.values.iter().map(Value::memory_size).sum(),
                Value::Custom(Custom(datum)) => {
                    datum.memory_size() + datum.parts().iter().map(Value::memory_size).sum::<usize>()
                }
                _ => 0,
            }
    }

    /// Whether the two are equal and also print alike, as `1.0` and `1.00` do not.
    pub fn is_identical(&self, other: &Value) -> bool {
        let all =
            |a: &[Value], b: &[Value]| a.len() == b.len() && a.iter().zip(b).all(|(a, b)| a.is_identical(b));
        match (self, other) {
            (Value::Float(a), Value::Float(b)) => a.to_bits() == b.to_bits(),
            (Value::Numeric(a), Value::Numeric(b)) => a == b && a.scale() == b.scale(),
            (Value::Bpchar(a), Value::Bpchar(b)) => a == b,
            (Value::Interval(a), Value::Interval(b)) => {
                (a.months, a.days, a.micros) == (b.months, b.days, b.micros)
            }
            (Value::Jsonb(a), Value::Jsonb(b)) => a.as_bytes() == b.as_bytes(),
            (Value::Array(a), Value::Array(b)) => {
                a.dimensions() == b.dimensions() && all(a.elements(), b.elements())
            }
            (Value::Record(a), Value::Record(b)) => all(&a.values, &b.values),
            (Value::Custom(a), Value::Custom(b)) => a.stored() == b.stored(),
            _ => self == other,
        }
    }

    /// Orders values of different variants, which well-typed queries compare only when one is NULL.
    fn variant_rank(&self) -> u8 {
        match self {
            Value::Bool(_) => 0,
            Value::Int(_) => 1,
            Value::Float(_) => 2,
            Value::Numeric(_) => 3,
            Value::Text(_) => 4,
            Value::Bpchar(_) => 5,
            Value::Char(_) => 6,
            Value::Bytea(_) => 7,
            Value::Date(_) => 8,
            Value::Time(_) => 9,
            Value::TimeTz(_) => 10,
            Value::Timestamp(_) => 11,
            Value::Interval(_) => 12,
            Value::Uuid(_) => 13,
            Value::Inet(_) => 14,
            Value::Bits(_) => 15,
            Value::Jsonb(_) => 16,
            Value::Enum(_) => 17,
            Value::Array(_) => 18,
            Value::Record(_) => 19,
            Value::Custom(_) => 20,
            Value::Null => u8::MAX,
        }
    }
}

/// Maps floats to integers in SQL's order: the zeros are equal, and NaN is greatest.
#[inline]
pub fn float_order(float: f64) -> i64 {
    let bits = if float.is_nan() { i64::MAX } else { (float + 0.0).to_bits() as i64 };
    if bits < 0 { bits ^ i64::MAX } else { bits }
}

pub(crate) fn unpadded(text: &str) -> &str {
    // Padding is often most of a value, so it is passed over a word at a time.
    let mut bytes = text.as_bytes();
    while let Some(shorter) = bytes.strip_suffix(b"        ") {
        bytes = shorter;
    }
    &text[..bytes.iter().rposition(|&byte| byte != b' ').map_or(0, |last| last + 1)]
}

impl Ord for Value {
    fn cmp(&self, other: &Value) -> Ordering {
        match (self, other) {
            (Value::Int(a), Value::Int(b)) | (Value::Enum(a), Value::Enum(b)) => a.cmp(b),
            (Value::Text(a), Value::Text(b)) => a.cmp(b),
            (Value::Bool(a), Value::Bool(b)) => a.cmp(b),
            (Value::Float(a), Value::Float(b)) => float_order(*a).cmp(&float_order(*b)),
            (Value::Numeric(a), Value::Numeric(b)) => a.cmp(b),
            (Value::Bpchar(a), Value::Bpchar(b)) => unpadded(a).cmp(unpadded(b)),
            (Value::Char(a), Value::Char(b)) => a.cmp(b),
            (Value::Bytea(a), Value::Bytea(b)) => a.cmp(b),
            (Value::Date(a), Value::Date(b)) => a.cmp(b),
            (Value::Time(a), Value::Time(b)) => a.cmp(b),
            (Value::TimeTz(a), Value::TimeTz(b)) => a.cmp(b),
            (Value::Timestamp(a), Value::Timestamp(b)) => a.cmp(b),
            (Value::Interval(a), Value::Interval(b)) => a.cmp(b),
            (Value::Uuid(a), Value::Uuid(b)) => a.cmp(b),
            (Value::Inet(a), Value::Inet(b)) => a.cmp(b),
            (Value::Bits(a), Value::Bits(b)) => a.cmp(b),
            (Value::Jsonb(a), Value::Jsonb(b)) => a.cmp(b),
            (Value::Array(a), Value::Array(b)) => a.cmp(b),
            (Value::Record(a), Value::Record(b)) => a.values.cmp(&b.values),
            (Value::Custom(a), Value::Custom(b)) => a.0.compare(b),
            _ => self.variant_rank().cmp(&other.variant_rank()),
        }
    }
}

/// Derives `PartialOrd`, `PartialEq` and `Eq` from a type's own `Ord`.
macro_rules! equality_from_order {
    ($ty:ty) => {
        impl PartialOrd for $ty {
            fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
                Some(self.cmp(other))
            }
        }

        impl PartialEq for $ty {
            fn eq(&self, other: &Self) -> bool {
                self.cmp(other).is_eq()
            }
        }

        impl Eq for $ty {}
    };
}
pub(crate) use equality_from_order;

equality_from_order!(Value);

impl Hash for Value {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self {
            Value::Null => state.write_u8(u8::MAX),
            Value::Bool(inner) => inner.hash(state),
            Value::Int(inner) | Value::Enum(inner) => inner.hash(state),
            Value::Float(inner) => float_order(*inner).hash(state),
            Value::Numeric(inner) => inner.hash(state),
            Value::Text(inner) => inner.hash(state),
            Value::Bpchar(inner) => unpadded(inner).hash(state),
            Value::Char(inner) => inner.hash(state),
            Value::Bytea(inner) => inner.hash(state),
            Value::Date(inner) => inner.hash(state),
            Value::Time(inner) => inner.hash(state),
            Value::TimeTz(inner) => inner.sort_key().hash(state),
            Value::Timestamp(inner) => inner.hash(state),
            Value::Interval(inner) => inner.span().hash(state),
            Value::Uuid(inner) => inner.hash(state),
            Value::Inet(inner) => inner.address.hash(state),
            Value::Bits(inner) => inner.hash(state),
            Value::Jsonb(inner) => inner.hash(state),
            Value::Array(inner) => inner.elements().hash(state),
            Value::Record(inner) => inner.values.hash(state),
            Value::Custom(inner) => inner.0.hash(state),
        }
    }
}

macro_rules! conversions {
    ($($ty:ty => $variant:ident),*) => {$(
        impl From<$ty> for Value {
            #[inline]
            fn from(inner: $ty) -> Value {
                Value::$variant(inner.into())
            }
        }
    )*};
}

conversions! {
    bool => Bool, i16 => Int, i32 => Int, u32 => Int, i64 => Int, f32 => Float, f64 => Float,
    Numeric => Numeric, &str => Text, String => Text, Text => Text, &[u8] => Bytea, Vec<u8> => Bytea,
    Date => Date, Time => Time, TimeTz => TimeTz, Timestamp => Timestamp, Interval => Interval,
    Inet => Inet, Bits => Bits, Jsonb => Jsonb, Array => Array, Record => Record
}

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(option: Option<T>) -> Value {
        option.map_or(Value::Null, Into::into)
    }
}

/// `text` followed by `padding` spaces.
pub(crate) fn padded(text: &str, padding: usize) -> Text {
    const BLANKS: &str = match str::from_utf8(&[b' '; 256]) {
        Ok(blanks) => blanks,
        Err(_) => unreachable!(),
    };
    match BLANKS.get(..padding) {
        Some("") => Text::new(text),
        Some(blanks) if text.is_empty() => Text::new_static(blanks),
        Some(blanks) => Text::from_iter([text, blanks]),
        None => (text.to_owned() + &" ".repeat(padding)).into(),
    }
}

/// Refuses to build a string or bytea longer than [`MAX_VALUE_BYTES`], or than the statement has memory for.
pub fn check_length(bytes: usize) -> Result<()> {
    if bytes > MAX_VALUE_BYTES {
        bail!(PROGRAM_LIMIT_EXCEEDED, "requested length too large");
    }
    Ok(quorate_memory::admit(bytes)?)
}

/// Refuses to build a row or an array that is too deep or too large. Shared parts count every time, as
/// they will when it is stored or printed.
pub(crate) fn check_size(values: &[Value]) -> Result<()> {
    fn measure(values: &[Value], depth: usize, bytes: &mut usize) -> Result<()> {
        for value in values {
            match value {
                Value::Array(_) | Value::Record(_) if depth >= MAX_NESTING => {
                    bail!(PROGRAM_LIMIT_EXCEEDED, "rows and arrays are nested more than {MAX_NESTING} deep")
                }
                Value::Array(array) => measure(array.elements(), depth + 1, bytes)?,
                Value::Record(record) => measure(&record.values, depth + 1, bytes)?,
                Value::Custom(Custom(datum)) => {
                    *bytes += datum.memory_size();
                    measure(datum.parts(), depth + 1, bytes)?
                }
                scalar => *bytes += scalar.memory_size() - size_of::<Value>(),
            }
        }
        *bytes += size_of_val(values);
        if *bytes > MAX_VALUE_BYTES {
            bail!(
                PROGRAM_LIMIT_EXCEEDED,
                "row or array size exceeds the maximum allowed ({MAX_VALUE_BYTES})"
            );
        }
        Ok(())
    }
    measure(values, 1, &mut 0)
}
