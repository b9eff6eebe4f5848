//! Transactions that wait under a name for their outcome, as after `PREPARE TRANSACTION`.
//!
//! A prepare of two-phase commit has promised a timestamp, so every later snapshot must wait for it. That will not do
//! for a wait of hours. Instead the transaction *parks*: it commits, in place of its writes, one row in each of its
//! tablespaces that lists its writes and locks there, and one in `pg_global` under its name. A lock site holds the
//! locks of every such row that it stores. Another transaction later deletes the rows, and makes the writes if it is to
//! commit. Both steps are ordinary commits, so they are atomic and durable, and the writes get the later timestamp.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::xid::{self, Status, Xid, autonomous, decoded, encoded, reader};
use crate::locks::Resource;
use crate::protocol::{Answer, Request, unexpected};
use crate::record::decode;
use crate::writes::Writes;
use crate::{
    Engine, Error, KeyRange, LockMode, LockRequest, Result, Scan, Space, SpaceId, TablespaceId, Transaction,
};

/// Holds a [`Part`] under each parked xid, in every tablespace. Its writes come first in any commit that has some.
pub(crate) const PARTS: SpaceId = SpaceId(3);
const NAMES: Space = Space::global(4);

/// About how many transactions may be parked at once. Those that park at the same moment do not count each other.
pub const MAX_PARKED: usize = 1000;
/// The most locks that a parked transaction may have in one tablespace.
pub(crate) const MAX_LOCKS: usize = 1 << 18;

pub(crate) type Locks = Vec<(Resource, LockMode)>;

/// What a parked transaction has in one tablespace.
#[derive(Serialize, Deserialize)]
pub(crate) struct Part {
    pub locks: Locks,
    writes: Writes,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Parked {
    pub name: String,
    pub xid: Xid,
    /// When it parked, in microseconds since 1970.
    pub since: u64,
    /// The ids of its role and its database, which mean nothing here.
    pub owner: u32,
    pub database: u32,
    is_announced: bool,
    tablespaces: Vec<TablespaceId>,
}

/// Why a transaction was rolled back instead of being parked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    NameInUse,
    TooMany,
    ChangesCatalog,
    HasStagedRows,
}

/// Ends a transaction at its gateway, keeping its writes and locks for [`finish`]. Needs version 2.
pub async fn park(
    transaction: Transaction,
    name: &str,
    owner: u32,
    database: u32,
) -> Result<Option<Obstacle>> {
    let outcome = replace_writes(&transaction, name, owner, database).await;
    if !matches!(outcome, Ok(None)) {
        transaction.rollback().await;
        return outcome;
    }
    transaction.0.commit().await?;
    transaction.0.xid.settle();
    Ok(None)
}

async fn replace_writes(
    transaction: &Transaction,
    name: &str,
    owner: u32,
    database: u32,
) -> Result<Option<Obstacle>> {
    let core = &transaction.0;
    {
        let state = core.active()?;
        if state.catalog_written.is_some() || !state.private.is_empty() || !state.dropped.is_empty() {
            return Ok(Some(Obstacle::ChangesCatalog));
        } else if state.branches.iter().any(|branch| !branch.batches.is_empty()) {
            return Ok(Some(Obstacle::HasStagedRows));
        }
    }
    let xid = xid::assign(transaction).await?;
    core.prepare_to_commit().await?;
    // The site of `pg_global` has a part of every parked transaction, so it can count them.
    core.open(TablespaceId::GLOBAL).await?;
    let Some(parts) = parts(transaction).await? else { return Ok(Some(Obstacle::TooMany)) };

    core.active()?.buffer.reset();
    let statement = reader(transaction);
    if statement.lock(NAMES, name.as_bytes(), LockRequest::CLAIM).await?.row.is_some() {
        return Ok(Some(Obstacle::NameInUse));
    }
    for (tablespace, part) in &parts {
        statement.put(Space { tablespace: *tablespace, id: PARTS }, &xid.to_be_bytes(), encoded(part));
    }
    let parked = Parked {
        name: name.to_owned(),
        xid,
        since: core.node().wall_clock(),
        owner,
        database,
        is_announced: core.xid.is_announced(),
        tablespaces: parts.iter().map(|(tablespace, _)| *tablespace).collect(),
    };
    statement.put(NAMES, name.as_bytes(), encoded(&parked));
    if parked.is_announced {
        xid::record_commit(transaction, true).await?;
    }
    core.prepare_to_commit().await.map(|()| None)
}

/// The transaction's locks and writes in each tablespace, unless too many transactions are parked.
async fn parts(transaction: &Transaction) -> Result<Option<Vec<(TablespaceId, Part)>>> {
    let core = &transaction.0;
    let tablespaces: Vec<_> = core
        .active()?
        .branches
        .iter()
        .filter(|branch| branch.opened)
        .map(|branch| branch.link.tablespace)
        .collect();
    let (request, mut parts) = (Request::Locks(core.id), Vec::new());
    for tablespace in tablespaces {
        let (parked, locks): (usize, Locks) = match core.call_branch(tablespace, &request).await? {
            Answer::Bytes(answer) => decode(&answer)?,
            other => return Err(unexpected(other)),
        };
        if parked >= MAX_PARKED {
            return Ok(None);
        }
        // Nothing keeps a tablespace in which it has no lock from being dropped.
        if !locks.is_empty() || tablespace == TablespaceId::GLOBAL {
            parts.push((tablespace, Part { locks, writes: core.active()?.effects(tablespace).writes }));
        }
    }
    Ok(Some(parts))
}

/// Finds a parked transaction, and keeps others from finishing it while `transaction` lasts.
pub async fn claim(transaction: &Transaction, name: &str) -> Result<Option<Parked>> {
    decoded(reader(transaction).lock(NAMES, name.as_bytes(), LockRequest::CLAIM).await?.row)
}

/// Has the commit of `transaction`, which has [claimed](claim) it and done nothing else, end a parked transaction.
pub async fn finish(transaction: &Transaction, parked: &Parked, commits: bool) -> Result<()> {
    let (statement, key) = (reader(transaction), parked.xid.to_be_bytes());
    for &tablespace in &parked.tablespaces {
        let space = Space { tablespace, id: PARTS };
        let part: Option<Part> = decoded(statement.lock(space, &key, LockRequest::CLAIM).await?.row)?;
        let part = part
            .ok_or_else(|| Error::Corrupt(format!("a part of transaction \"{}\" is missing", parked.name)))?;
        statement.delete(space, &key);
        let state = &mut *transaction.0.active()?;
        // The parked locks cover these keys until the commit frees them.
        for write in part.writes.iter().filter(|_| commits) {
            let version = (state.step, write.value.map(Bytes::copy_from_slice));
            state.buffer.write(Space { tablespace, id: write.space }, write.key, version, 0, false);
        }
    }
    statement.delete(NAMES, parked.name.as_bytes());
    if parked.is_announced {
        xid::write_end(&statement, parked.xid, if commits { Status::Committed } else { Status::Aborted });
    }
    Ok(())
}

/// The transactions that are parked now, by name.
pub async fn list(engine: &Engine) -> Result<Vec<Parked>> {
    let (own, statement) = autonomous(&engine.0);
    let (mut scan, mut all) = (Scan::new(NAMES, KeyRange::all()), Vec::new());
    while let Some(page) = statement.next_page(&mut scan).await? {
        for (_, row) in page.iter() {
            all.push(decode(row)?);
        }
    }
    own.commit().await.map(|()| all)
}
