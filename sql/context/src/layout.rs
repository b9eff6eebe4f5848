//! How rows and index entries are laid out as keys and values.
//!
//! | | Key | Value |
//! |---|---|---|
//! | Row | its primary key, or else a hidden id | its [stamp], then every column by position |
//! | Entry | the index's key, then the row's unless that alone is unique | the row's key, then the indexed and included values |
//! | Inverted entry | a term, then the row's key | the row's key and, in an exclusion constraint's groups, the indexed values |
//! | Sketched entry | the row's key | the row's key, then the sketch of the indexed value unless that is null |
//!
//! A row ends before the columns that were added after it was written, and a dropped column keeps its
//! place, so neither change rewrites a table. Nothing is ever decoded from a key.

use std::cell::RefCell;

use bytes::Bytes;
use quorate_catalog::collation::KeyCollations;
use quorate_catalog::{ColumnNumber, IndexKey, Relation};
use quorate_replication::ClusterVersion;
use quorate_txn::{Space, xid};
use quorate_values::encoding::key::{self, Order};
use quorate_values::encoding::row;
use quorate_values::encoding::row::Stamp;
use quorate_values::{Error, Result, Value, error};

use crate::Context;
pub use crate::schema::{index_space, row_space, table_lock};

/// The longest encoded key of a row or an index.
pub const MAX_KEY_BYTES: usize = 8191;
/// The `xmin` of a row without a stamp. In PostgreSQL it is that of a transaction older than all others.
const FROZEN_XID: u32 = 2;
/// Room for a typical key, so that encoding one allocates once.
const USUAL_KEY_BYTES: usize = 32;
/// The largest buffer for encoding values that a thread keeps.
const KEPT_BUFFER_BYTES: usize = 64 << 10;

pub type Key = Vec<u8>;

pub fn stored_space(table: &Relation) -> Result<Space> {
    row_space(table).ok_or_else(|| Error::internal(format!("relation \"{}\" has no storage", table.name)))
}

pub fn key_order(key: &IndexKey) -> Order {
    Order { descending: key.descending, nulls_first: key.nulls_first }
}

pub fn position(number: ColumnNumber) -> usize {
    number as usize - 1
}

pub fn positions(numbers: &[ColumnNumber]) -> Vec<usize> {
    numbers.iter().copied().map(position).collect()
}

/// The positions of the columns that a foreign key could refer to. Changing one needs the strongest row lock.
pub fn referable_columns(table: &Relation) -> impl Iterator<Item = usize> {
    let referable = table.indexes.iter().filter(|index| index.unique && index.predicate.is_none());
    referable.filter_map(|index| index.key_columns()).flatten().map(position)
}

pub fn new_key() -> Key {
    Vec::with_capacity(USUAL_KEY_BYTES)
}

/// The key of a row or the start of an entry's, given the values of the index's leading keys.
pub fn encode_key<'a>(
    parts: impl IntoIterator<Item = (&'a Value, Order)>,
    collations: &KeyCollations,
) -> Result<Key> {
    let mut out = new_key();
    write_key(parts, collations, &mut out).map(|()| out)
}

#[inline]
pub fn write_key<'a>(
    parts: impl IntoIterator<Item = (&'a Value, Order)>,
    collations: &KeyCollations,
    out: &mut Key,
) -> Result<()> {
    for (position, (value, order)) in parts.into_iter().enumerate() {
        match collations.is_empty() {
            true => key::write(value, order, out),
            false => key::write(&*collations.collated(position, value)?, order, out),
        }
    }
    Ok(())
}

fn integer_key(integer: i64) -> Key {
    let mut out = new_key();
    key::write(&Value::Int(integer), Order::ASCENDING, &mut out);
    out
}

pub fn hidden_key(id: u64) -> Key {
    integer_key(id as i64)
}

/// What `write` appends, in one allocation of just that size.
fn encoded(write: impl FnOnce(&mut Vec<u8>)) -> Bytes {
    thread_local!(static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
    // The buffer is taken out, so that it is freed if `write` unwinds for want of memory.
    let mut buffer = BUFFER.take();
    buffer.clear();
    write(&mut buffer);
    if buffer.capacity() > KEPT_BUFFER_BYTES {
        return buffer.into();
    }
    let bytes = Bytes::copy_from_slice(&buffer);
    BUFFER.set(buffer);
    bytes
}

/// What the rows that the transaction writes begin with, and show as `xmin`: the low half of its xid. They have none
/// until every node can read it.
#[inline]
pub fn stamp(cx: &Context) -> Result<Option<Stamp>> {
    let xid = match xid::assigned(cx.transaction()) {
        Some(xid) => xid,
        None if cx.cluster().version() < ClusterVersion::V2 => return Ok(None),
        None => cx.wait(xid::assign(cx.transaction()))?,
    };
    Ok(Some(Stamp { xid: xid as u32, command: cx.command() }))
}

/// What `datfrozenxid` and its like show. No row ever needs freezing, so this id, which no transaction gets, has no age.
pub const FREEZE_HORIZON: u32 = 1;

pub fn xmin(stored: &[u8]) -> u32 {
    row::split_stamp(stored).0.map_or(FROZEN_XID, |stamp| stamp.xid)
}

pub fn cmin(stored: &[u8]) -> u32 {
    row::split_stamp(stored).0.map_or(0, |stamp| stamp.command)
}

pub fn encode_row(stamp: Option<Stamp>, values: &[Value]) -> Bytes {
    encoded(|out| write_row(stamp, values, out))
}

#[inline]
pub fn write_row(stamp: Option<Stamp>, values: &[Value], out: &mut Vec<u8>) {
    row::write_stamp(stamp, out);
    row::encode(values, out);
}

/// A stored row as another transaction would write it.
pub fn restamp(stamp: Option<Stamp>, stored: &[u8]) -> Bytes {
    encoded(|out| {
        row::write_stamp(stamp, out);
        out.extend_from_slice(row::split_stamp(stored).1);
    })
}

/// One value for each column position; NULL for a dropped column.
pub fn decode_row(table: &Relation, stored: &[u8]) -> Result<Vec<Value>> {
    let mut values = Vec::with_capacity(table.columns.len());
    decode_columns(table, stored, |_| true, &mut values).map(|()| values)
}

/// Like [`decode_row`], but appends to `values`, and gives NULL for the positions that are not `wanted`.
#[inline]
pub fn decode_columns(
    table: &Relation,
    stored: &[u8],
    wanted: impl Fn(usize) -> bool,
    values: &mut Vec<Value>,
) -> Result<()> {
    let mut reader = row::Reader::new(stored);
    for (position, column) in table.columns.iter().enumerate() {
        if column.dropped || !wanted(position) {
            reader.skip()?;
            values.push(Value::Null);
        } else if let Some(integer) = reader.read_integer() {
            values.push(Value::Int(integer));
        } else {
            values.push(reader.read()?.unwrap_or_else(|| column.missing.clone()));
        }
    }
    Ok(())
}

pub fn encode_entry<'a>(row_key: &[u8], covered: impl IntoIterator<Item = &'a Value>) -> Bytes {
    encoded(|out| write_entry(row_key, covered, out))
}

pub fn write_entry<'a>(row_key: &[u8], covered: impl IntoIterator<Item = &'a Value>, out: &mut Vec<u8>) {
    out.extend((row_key.len() as u16).to_le_bytes());
    out.extend(row_key);
    row::encode(covered, out);
}

/// Splits the value of an index entry into the row's key and the row encoding of what the index covers.
pub fn split_entry(entry: &[u8]) -> Result<(&[u8], &[u8])> {
    entry
        .split_first_chunk()
        .and_then(|(length, rest)| rest.split_at_checked(usize::from(u16::from_le_bytes(*length))))
        .ok_or_else(|| error!(INDEX_CORRUPTED, "an index entry is damaged"))
}

#[cfg(test)]
mod tests {
    use quorate_catalog::Column;
    use quorate_values::Type;

    use super::*;

    #[test]
    fn old_rows_survive_added_and_dropped_columns() {
        let stored = encode_row(Some(Stamp { xid: 7, command: 300 }), &[Value::Int(1), Value::text("gone")]);
        let columns = vec![
            Column::new(1, "kept", Type::INT4),
            Column { dropped: true, ..Column::new(2, "dropped", Type::TEXT) },
            Column { missing: Value::Int(7), ..Column::new(3, "added", Type::INT4) },
        ];
        let table = Relation { columns, ..Relation::default() };
        assert_eq!(decode_row(&table, &stored).unwrap(), [Value::Int(1), Value::Null, Value::Int(7)]);
    }

    #[test]
    fn an_entry_gives_back_its_row_key_and_values() {
        let entry = encode_entry(&hidden_key(1 << 40), [&Value::text("a"), &Value::Null]);
        let (row_key, covered) = split_entry(&entry).unwrap();
        assert_eq!(row_key, hidden_key(1 << 40));
        assert_eq!(row::decode(covered).unwrap(), [Value::text("a"), Value::Null]);
        assert!(split_entry(&entry[..3]).is_err());
    }
}
