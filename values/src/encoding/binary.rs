//! PostgreSQL's binary form of every type.

use crate::{Environment, Result, Type, Value};

/// Reads a value, applying the type's modifier as an assignment would and checking its domain.
pub fn parse(_bytes: &[u8], _ty: Type, _env: &dyn Environment) -> Result<Value> {
    todo!()
}

/// Appends a value, without its length. NULL appends nothing.
pub fn write(_value: &Value, _ty: Type, _env: &dyn Environment, _out: &mut Vec<u8>) -> Result<()> {
    todo!()
}
