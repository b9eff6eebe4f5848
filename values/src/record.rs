//! Row values: of named composite types, and anonymous.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Text, Type, Value};

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Field {
    pub name: Text,
    pub ty: Type,
}

impl Field {
    pub fn new(name: impl Into<Text>, ty: Type) -> Field {
        Field { name: name.into(), ty }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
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
pub struct Record {
    pub shape: Arc<RowType>,
    pub values: Vec<Value>,
}
