//! PostgreSQL's text form of every type.

use crate::{Environment, Result, Type, Value};

/// Reads a value, applying the type's modifier as an assignment would and checking its domain.
pub fn parse(_text: &str, _ty: Type, _env: &dyn Environment) -> Result<Value> {
    todo!()
}

/// Appends a value's text, as UTF-8. NULL appends nothing.
pub fn write(_value: &Value, _ty: Type, _env: &dyn Environment, _out: &mut Vec<u8>) -> Result<()> {
    todo!()
}

pub fn to_string(_value: &Value, _ty: Type, _env: &dyn Environment) -> Result<String> {
    todo!()
}

/// Checks that bytes from a client are UTF-8 without a NUL.
pub fn utf8(_bytes: &[u8]) -> Result<&str> {
    todo!()
}

/// Quotes an identifier if it needs it.
pub fn quote_identifier(_name: &str) -> std::borrow::Cow<'_, str> {
    todo!()
}

pub fn quote_literal(_text: &str) -> String {
    todo!()
}
