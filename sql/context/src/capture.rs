//! The entries that a transaction adds to the change stream while its database has a slot. This is a stored format.
//!
//! A row's entry is a byte for its kind, the table's id, and the row's width and values. For an update that is the new
//! row, followed by the position and the old value of each column that changed. Any other entry is an [`Event`].

use bytes::Bytes;
use quorate_catalog::{Catalog, Object, Oid, Relation};
use quorate_values::encoding::row;
use quorate_values::{Error, Result, Value, error};
use serde::{Deserialize, Serialize};

use crate::Context;

const INSERT: u8 = 0;
const UPDATE: u8 = 1;
const DELETE: u8 = 2;
const EVENT: u8 = 3;
const USUAL_ENTRY_BYTES: usize = 256;

pub enum Entry {
    /// An insert has no old row, and a deletion no new one.
    Row {
        table: Oid,
        old: Option<Vec<Value>>,
        new: Option<Vec<Value>>,
    },
    Event(Event),
}

/// Only append variants.
#[derive(Debug, Serialize, Deserialize)]
pub enum Event {
    Truncate {
        tables: Vec<Oid>,
        cascade: bool,
        restart_identity: bool,
    },
    /// One that is not transactional is alone in its commit.
    Message {
        is_transactional: bool,
        prefix: String,
        content: Bytes,
    },
    /// An object's new row in the catalog, by which the transaction's later entries are to be read.
    Definition {
        id: Oid,
        row: Option<Bytes>,
    },
}

/// The table's database, if changes to its rows are recorded.
pub fn database_of(catalog: &Catalog, table: &Relation) -> Option<Oid> {
    let database = catalog.schema(table.schema)?.database;
    (catalog.is_captured(database) && catalog.is_publishable(table)).then_some(database)
}

pub fn encode_row(table: Oid, old: Option<&[Value]>, new: Option<&[Value]>) -> Bytes {
    let mut out = Vec::with_capacity(USUAL_ENTRY_BYTES);
    let kind = match (old, new) {
        (None, _) => INSERT,
        (_, None) => DELETE,
        _ => UPDATE,
    };
    let values = new.or(old).unwrap_or_default();
    out.push(kind);
    out.extend(table.to_be_bytes());
    out.extend((values.len() as u16).to_be_bytes());
    row::encode(values, &mut out);
    for (position, (old, new)) in old.filter(|_| kind == UPDATE).into_iter().flatten().zip(values).enumerate()
    {
        if !old.is_identical(new) {
            row::encode([&Value::Int(position as i64), old], &mut out);
        }
    }
    out.into()
}

impl Event {
    pub fn encode(&self) -> Result<Bytes> {
        let encoded = postcard::to_io(self, vec![EVENT]);
        encoded.map(Bytes::from).map_err(|error| Error::internal(format!("cannot encode a change: {error}")))
    }

    /// Adds it to the statement's transaction.
    pub fn record(&self, cx: &Context) -> Result<()> {
        cx.wait(cx.transaction().record_apart(cx.session().backend.database, self.encode()?))
    }
}

impl Entry {
    pub fn decode(bytes: &[u8]) -> Result<Entry> {
        let damaged = || error!(DATA_CORRUPTED, "an entry of the change stream is damaged");
        match bytes {
            [EVENT, event @ ..] => postcard::from_bytes(event).map(Entry::Event).map_err(|_| damaged()),
            [kind, a, b, c, d, high, low, values @ ..] => {
                let (mut values, width) =
                    (row::decode(values)?, usize::from(u16::from_be_bytes([*high, *low])));
                let replaced = values.split_off(width.min(values.len()));
                let (mut old, new) = match *kind {
                    INSERT => (None, Some(values)),
                    UPDATE => (Some(values.clone()), Some(values)),
                    DELETE => (Some(values), None),
                    _ => return Err(damaged()),
                };
                for [position, value] in replaced.as_chunks::<2>().0 {
                    let place =
                        position.as_int().and_then(|at| old.as_mut()?.get_mut(usize::try_from(at).ok()?));
                    *place.ok_or_else(damaged)? = value.clone();
                }
                Ok(Entry::Row { table: Oid::from_be_bytes([*a, *b, *c, *d]), old, new })
            }
            _ => Err(damaged()),
        }
    }
}

/// Records what an object of the context's catalog has become in `after`, if that can matter to the stream's readers.
pub fn record_definition(cx: &Context, after: &Catalog, id: Oid) -> Result<()> {
    let (before, database) = (cx.catalog(), cx.session().backend.database);
    let matters = |catalog: &Catalog| {
        let Some(object) = catalog.object(id) else { return false };
        let schema = catalog.schema(object.schema().unwrap_or(id));
        (id == database || catalog.database_of(object) == Some(database))
            && schema.is_none_or(|schema| schema.temporary.is_none())
    };
    if !before.is_captured(database) || !(matters(before) || matters(after)) {
        return Ok(());
    }
    let row = after.object(id).map(Object::encode).transpose()?.map(Bytes::from);
    Event::Definition { id, row }.record(cx)
}

pub fn record_truncation(cx: &Context, tables: &[Oid], cascade: bool, restart_identity: bool) -> Result<()> {
    let is_captured =
        |id: &Oid| cx.catalog().relation(*id).is_some_and(|it| database_of(cx.catalog(), it).is_some());
    let tables: Vec<_> = tables.iter().copied().filter(is_captured).collect();
    if tables.is_empty() { Ok(()) } else { Event::Truncate { tables, cascade, restart_identity }.record(cx) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_update_is_stored_as_the_new_row_and_what_it_replaced() {
        let [old, new] = [[Value::Null, "kept".into(), 1.into()], [2.into(), "kept".into(), Value::Null]];
        let entry = encode_row(0x0102_0304, Some(&old), Some(&new));
        assert_eq!(entry[..7], [UPDATE, 1, 2, 3, 4, 0, 3]);
        assert_eq!(entry.windows(4).filter(|bytes| bytes == b"kept").count(), 1);
        let Ok(Entry::Row { old: read_old, new: read_new, .. }) = Entry::decode(&entry) else {
            panic!("no row")
        };
        assert_eq!((read_old, read_new), (Some(old.to_vec()), Some(new.to_vec())));
    }
}
