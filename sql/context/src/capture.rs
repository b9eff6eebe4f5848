//! The entries that a transaction adds to the change stream while its database has a slot. This is a stored format.
//!
//! A row's entry is a byte for its kind, the table's id, and then the old values and the new ones, by position. Any other
//! entry is an [`Event`].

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
    out.push(if old.is_none() {
        INSERT
    } else if new.is_none() {
        DELETE
    } else {
        UPDATE
    });
    out.extend(table.to_be_bytes());
    row::encode(old.into_iter().chain(new).flatten(), &mut out);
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
            [kind @ (INSERT | UPDATE | DELETE), a, b, c, d, values @ ..] => {
                let mut values = row::decode(values)?;
                let new = match *kind {
                    INSERT => Some(std::mem::take(&mut values)),
                    UPDATE => Some(values.split_off(values.len() / 2)),
                    _ => None,
                };
                Ok(Entry::Row {
                    table: Oid::from_be_bytes([*a, *b, *c, *d]),
                    old: (*kind != INSERT).then_some(values),
                    new,
                })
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
