//! The json, jsonb and jsonpath types and their functions.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Registry, Result};

/// A jsonb document, at most 24 bytes. `Ord`, `Eq` and `Hash` are SQL's.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Jsonb(Arc<[u8]>);

impl Jsonb {
    pub fn parse(_text: &str) -> Result<Jsonb> {
        todo!()
    }

    /// The stored form.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn from_bytes(stored: &[u8]) -> Result<Jsonb> {
        Ok(Jsonb(stored.into()))
    }

    /// Appends bytes that sort as the documents do, and are equal exactly when they are.
    pub fn write_key(&self, _out: &mut Vec<u8>) {
        todo!()
    }
}

impl std::fmt::Display for Jsonb {
    fn fmt(&self, _f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        todo!()
    }
}

/// Checks the input of type json.
pub fn validate(_text: &str) -> Result<()> {
    todo!()
}

/// Checks the input of type jsonpath, and returns it as it prints.
pub fn normalize_path(_text: &str) -> Result<String> {
    todo!()
}

/// Casts jsonb to bool or to a number type.
pub(crate) fn cast_scalar(_jsonb: &Jsonb, _to: crate::Type) -> Result<crate::Value> {
    todo!()
}

/// Declares the functions and operators, apart from jsonb's comparisons.
pub(crate) fn declare(_registry: &mut Registry) {}
