//! Backs the cluster up into memory and restores from there, by the requests that the commands send.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use bytes::Bytes;
use quorate_backup::chain::Replay;
use quorate_backup::chunk::{self, Builder, Entry, Packed};
use quorate_backup::fit::Scope;
use quorate_backup::protocol::{self, Batch, Call, Created, Moment, Request, Restoration};
use quorate_catalog::Object;
use quorate_txn::{Space, TablespaceId};
use quorate_values::{Error, Result};
use serde::de::DeserializeOwned;

use super::connection::Connection;

/// A base, or the changes since the backup before.
pub(super) struct Backup {
    pub moment: Moment,
    /// The unpacked chunks of each of the moment's tablespaces.
    chunks: Vec<Vec<Vec<u8>>>,
}

/// The rows of each space, by its tablespace and id.
type Spaces = BTreeMap<(u32, u64), BTreeMap<Vec<u8>, Vec<u8>>>;

fn unreadable(cause: impl ToString) -> Error {
    Error::internal(cause.to_string())
}

fn ask<T: DeserializeOwned>(connection: &mut Connection, request: Request) -> Result<T> {
    let mut hex = String::new();
    protocol::encode(&Call { cluster: None, request }).iter().for_each(|byte| _ = write!(hex, "{byte:02x}"));
    let answer = connection.value(&format!("SELECT quorate_archive('\\x{hex}')"))?;
    let bytes = (2..answer.len()).step_by(2).map(|at| u8::from_str_radix(&answer[at..at + 2], 16));
    protocol::decode(&bytes.collect::<Result<Vec<_>, _>>().map_err(unreadable)?).map_err(unreadable)
}

/// Repeats a request until its cursor ends.
fn copy(connection: &mut Connection, request: impl Fn(Option<Bytes>) -> Request) -> Result<Vec<Vec<u8>>> {
    let (mut chunks, mut cursor) = (Vec::new(), None);
    loop {
        let batch: Batch = ask(connection, request(cursor))?;
        chunks.extend(batch.chunk.as_ref().map(unpack).transpose()?);
        cursor = batch.cursor;
        if cursor.is_none() {
            return Ok(chunks);
        }
    }
}

fn unpack(packed: &Packed) -> Result<Vec<u8>> {
    chunk::unpack(&packed.file).map_err(unreadable)
}

/// Takes the changes since `after`, or else a base.
pub(super) fn take(connection: &mut Connection, after: Option<u64>, follow: bool) -> Result<Backup> {
    let moment: Moment = ask(connection, Request::Close { follow })?;
    let (at, mut chunks) = (moment.at, Vec::new());
    for tablespace in moment.tablespaces.iter().map(|it| it.id) {
        let mut own = Vec::new();
        if let Some(after) = after {
            own = copy(connection, |cursor| Request::Changes {
                tablespace,
                after,
                through: at,
                is_new: false,
                cursor,
            })?;
        } else {
            for (space, _) in ask::<Vec<(u64, u64)>>(connection, Request::Spaces { tablespace, at })? {
                own.extend(copy(connection, |cursor| Request::Rows { tablespace, space, at, cursor })?);
            }
        }
        chunks.push(own);
    }
    Ok(Backup { moment, chunks })
}

/// The rows at a moment that the chain covers, and each space's values from after it.
fn replay(chain: &[Backup], at: u64) -> Result<(Spaces, BTreeMap<u64, Vec<Bytes>>)> {
    let (mut spaces, mut later, mut after) = (Spaces::new(), BTreeMap::<_, Vec<_>>::new(), None);
    for backup in chain {
        let late: Vec<_> = backup.moment.late_counters.iter().map(unpack).collect::<Result<_>>()?;
        let ids = backup.moment.tablespaces.iter().map(|it| Some(it.id));
        for (tablespace, chunks) in ids.zip(&backup.chunks).chain([(None, &late)]) {
            let mut replay = Replay::new(after, at);
            for entry in chunks.iter().flat_map(|it| chunk::entries(it)) {
                let entry = entry.map_err(unreadable)?;
                if entry.at > at {
                    later.entry(entry.space).or_default().extend(entry.value.map(Bytes::copy_from_slice));
                } else if let Some(tablespace) = tablespace.filter(|_| replay.picks(&entry)) {
                    let rows = spaces.entry((tablespace, entry.space)).or_default();
                    match entry.value {
                        Some(value) => rows.insert(entry.key.to_vec(), value.to_vec()),
                        None => rows.remove(entry.key),
                    };
                }
            }
        }
        after = Some(backup.moment.at);
    }
    Ok((spaces, later))
}

/// Restores the database as it was `at` a moment, under a new name. The chain ends with the backup that covers it.
pub(super) fn restore(connection: &mut Connection, chain: &[Backup], at: u64, name: &str) -> Result<()> {
    let (spaces, mut later) = replay(chain, at)?;
    let rows = |space: u64| spaces.iter().filter(move |((_, id), _)| *id == space).flat_map(|(_, rows)| rows);
    let catalog = spaces.get(&(TablespaceId::GLOBAL.0, Space::CATALOG.id.0)).into_iter().flatten();
    let catalog: Vec<Bytes> =
        catalog.filter(|(_, row)| !row.is_empty()).map(|(_, row)| row.clone().into()).collect();
    let mut sequences = BTreeSet::new();
    for row in &catalog {
        if let Object::Relation(relation) = Object::decode(row).map_err(unreadable)? {
            sequences.extend(relation.space.filter(|_| relation.sequence.is_some()));
        }
    }
    let counters = sequences.into_iter().map(|space| {
        let current = rows(space).map(|(_, counter)| counter.clone().into());
        (space, later.remove(&space).into_iter().flatten().chain(current).collect())
    });
    let last = &chain[chain.len() - 1].moment;
    let restoration = Restoration {
        scope: Scope::Database { name: "postgres".into(), new_name: Some(name.into()) },
        catalog,
        tablespaces: last.tablespaces.iter().map(|it| (it.id, it.name.clone())).collect(),
        counters: counters.collect(),
        row_id_bound: last.row_id_bound,
    };
    connection.query("BEGIN")?;
    for (space, destination) in ask::<Created>(connection, Request::Create(restoration))?.destinations {
        let mut chunk = Builder::default();
        rows(space).for_each(|(key, value)| chunk.push(Entry { space, at: 0, key, value: Some(value) }));
        if let Some(packed) = chunk.finish() {
            ask::<()>(connection, Request::Load { destination, chunk: packed.file })?;
        }
    }
    connection.query("COMMIT").map(drop)
}
