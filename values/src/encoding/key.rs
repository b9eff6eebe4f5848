//! Keys: bytes that sort as their values do, and are equal exactly when the values are.
//!
//! No value's key is a prefix of another's, so keys of several columns are simply concatenated.

use serde::{Deserialize, Serialize};

use crate::{Result, Type, TypeCatalog, Value};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Order {
    pub descending: bool,
    pub nulls_first: bool,
}

impl Order {
    pub const ASCENDING: Order = Order { descending: false, nulls_first: false };
}

/// No value's key starts with this byte, so a prefix followed by it bounds all keys with that prefix.
pub const AFTER_ALL: u8 = 0xFF;

pub fn write(_value: &Value, _order: Order, _out: &mut Vec<u8>) {
    todo!()
}

/// Takes one value off the front of `key`. It equals the value written, but see [`is_lossless`].
pub fn read(_key: &mut &[u8], _order: Order) -> Result<Value> {
    todo!()
}

/// Takes one value of any type off the front of `key` without building it.
pub fn skip(_key: &mut &[u8], _order: Order) -> Result<()> {
    todo!()
}

/// Whether [`read`] gives back exactly what was written. Keys drop what comparisons ignore, such as a
/// numeric's scale or a bpchar's padding; such values must be read from the row.
pub fn is_lossless(_ty: Type, _types: &dyn TypeCatalog) -> bool {
    todo!()
}

/// The hash that places a row in a hash partition. It never changes, and equal values hash alike.
pub fn partition_hash<'a>(_values: impl IntoIterator<Item = &'a Value>) -> u64 {
    todo!()
}
