//! Row values: of named composite types, and anonymous.

use std::borrow::Cow;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::value::check_size;
use crate::{Result, Text, Type, TypeCatalog, Value};

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Field {
    pub name: Text,
    pub ty: Type,
    /// The id of its collation, if it is a column of a result that PL/pgSQL reads and has another than its type.
    #[serde(skip)]
    pub collation: Option<u32>,
}

impl Field {
    pub fn new(name: impl Into<Text>, ty: Type) -> Field {
        Field { name: name.into(), ty, collation: None }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RowType {
    pub fields: Vec<Field>,
}

impl RowType {
    /// The shape of `ROW(...)`, whose fields are named `f1`, `f2` and so on.
    pub fn anonymous(types: impl IntoIterator<Item = Type>) -> RowType {
        RowType {
            fields: types.into_iter().zip(1..).map(|(ty, n)| Field::new(format!("f{n}"), ty)).collect(),
        }
    }
}

/// A row value. It carries its shape, because the type `record` says nothing about its fields.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Record {
    pub shape: Arc<RowType>,
    pub values: Vec<Value>,
}

impl Record {
    /// Builds a row, unless it would be too large or nested too deeply.
    pub fn new(shape: Arc<RowType>, values: Vec<Value>) -> Result<Record> {
        check_size(&values)?;
        Ok(Record { shape, values })
    }

    /// This row as a value of `ty`, whose fields may have been renamed, added or dropped since it was stored.
    pub fn as_type(&self, ty: Type, types: &dyn TypeCatalog) -> Cow<'_, Record> {
        let Some(shape) = ty.row_type(types).filter(|shape| *shape != self.shape) else {
            return Cow::Borrowed(self);
        };
        let old_fields = &self.shape.fields;
        let value_of = |(position, field): (usize, &Field)| {
            let was_renamed = old_fields
                .get(position)
                .is_some_and(|old| shape.fields.iter().all(|new| new.name != old.name));
            let index =
                old_fields.iter().position(|old| old.name == field.name).or(was_renamed.then_some(position));
            let index = index
                .filter(|&index| old_fields[index].ty.is(field.ty) || old_fields[index].ty.is(Type::UNKNOWN));
            index.and_then(|index| self.values.get(index)).cloned().unwrap_or_default()
        };
        let values = shape.fields.iter().enumerate().map(value_of).collect();
        Cow::Owned(Record { shape, values })
    }
}
