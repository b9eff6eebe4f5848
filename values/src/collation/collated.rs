//! A text together with its sort key.

use std::cmp::Ordering;
use std::hash::Hasher;

use crate::encoding::row;
use crate::{Datum, Environment, Error, Result, Type, Value};

#[derive(Debug)]
pub(crate) struct Collated {
    key: Vec<u8>,
    text: Value,
}

impl Collated {
    pub(super) fn value(key: Vec<u8>, text: &Value) -> Value {
        Value::custom(Collated { key, text: text.clone() })
    }

    pub(super) fn text_of(value: &Value) -> Option<&Value> {
        value.as_custom::<Collated>().map(|collated| &collated.text)
    }
}

fn no_sql_type() -> Error {
    Error::internal("a collated value has no input or output")
}

impl Datum for Collated {
    /// No type has this oid. It is that of `pg_collation`.
    const TAG: u32 = 3456;

    fn parse(_: &str, _: Type, _: &dyn Environment) -> Result<Self> {
        Err(no_sql_type())
    }

    fn print(&self, _: Type, _: &dyn Environment, _: &mut Vec<u8>) -> Result<()> {
        Err(no_sql_type())
    }

    fn receive(_: &mut &[u8], _: Type, _: &dyn Environment) -> Result<Self> {
        Err(no_sql_type())
    }

    fn send(&self, _: Type, _: &dyn Environment, _: &mut Vec<u8>) -> Result<()> {
        Err(no_sql_type())
    }

    fn store(&self, out: &mut Vec<u8>) {
        row::write(&self.text, out);
        out.extend_from_slice(&self.key);
    }

    fn load(bytes: &[u8]) -> Option<Self> {
        let (encoded, key) = bytes.split_at(row::Reader::new(bytes).skip().ok()?.len());
        let text = row::Reader::new(encoded).read().ok()??;
        Some(Collated { key: key.to_vec(), text })
    }

    fn key(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.key);
    }

    fn compare(&self, other: &Self) -> Ordering {
        self.key.cmp(&other.key)
    }

    fn hash(&self, state: &mut dyn Hasher) {
        state.write(&self.key);
    }

    fn heap_size(&self) -> usize {
        self.key.capacity() + self.text.memory_size() - size_of::<Value>()
    }
}
