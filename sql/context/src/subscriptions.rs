//! What a subscription's statements, views and applier share: its progress, and the way to its publisher.
//!
//! Progress is one row of `pg_global`, which the applier writes in the same transaction as the rows that it applies,
//! and only if the row is still as it last saw it. So no transaction is applied twice, even by two appliers. A
//! statement that changes the subscription changes that row too, after which the old applier commits nothing.

use std::sync::OnceLock;

use quorate_catalog::{ConnectionString, Oid};
use quorate_txn::{LockRequest, Space};
use quorate_values::{Error, Result, error};
use serde::{Deserialize, Serialize};

use crate::{Activity, Context, SqlNode};

const SPACE: Space = Space::global(40);
/// The first byte of a key. A new form of the row takes a new letter.
const PROGRESS_KEY: u8 = b'p';

/// Positions are the publisher's LSNs, and times are microseconds since 2000.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Progress {
    /// That of the subscription.
    pub revision: u64,
    /// Every transaction that committed before this has been applied.
    pub position: u64,
    /// When the publisher was at `position`, by its own clock.
    pub source_time: Option<i64>,
    pub applied_time: Option<i64>,
    /// The tables that await their first copy.
    pub uncopied: Vec<Oid>,
    /// The tables whose copy is ahead of `position`, each with the position of its copy.
    pub ahead: Vec<(Oid, u64)>,
    /// The transaction to leave out.
    pub skip: Option<u64>,
    /// Up to this transaction each is committed alone, since one of them has failed.
    pub suspect: u64,
    pub failure: Option<Failure>,
    pub apply_errors: u64,
    pub copy_errors: u64,
    /// Updates and deletes that found no row.
    pub missing_rows: u64,
}

/// Why a subscription is not advancing.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Failure {
    pub code: String,
    pub message: String,
    /// The transaction that could not be applied.
    pub transaction: Option<u64>,
    pub time: i64,
}

fn key(subscription: Oid) -> Vec<u8> {
    [&[PROGRESS_KEY][..], &subscription.to_be_bytes()].concat()
}

impl Progress {
    fn decode(row: &[u8]) -> Result<Self> {
        postcard::from_bytes(row)
            .map_err(|cause| error!(DATA_CORRUPTED, "unreadable progress of a subscription: {cause}"))
    }

    pub fn read(cx: &Context, subscription: Oid) -> Result<Option<Self>> {
        let row = cx.autonomous(|transaction| {
            cx.wait(transaction.statement(Default::default()).get(SPACE, &key(subscription)))
        })?;
        row.as_deref().map(Self::decode).transpose()
    }

    /// Reads the newest row, and locks it until the transaction ends.
    pub fn lock(cx: &Context, subscription: Oid) -> Result<Option<Self>> {
        let locked = cx.wait(cx.statement().lock(SPACE, &key(subscription), LockRequest::CLAIM))?;
        locked.row.as_deref().map(Self::decode).transpose()
    }

    /// The row must have been locked.
    pub fn store(&self, cx: &Context, subscription: Oid) -> Result<()> {
        let row = postcard::to_stdvec(self).map_err(|cause| Error::internal(cause.to_string()))?;
        cx.statement().put(SPACE, &key(subscription), row.into());
        Ok(())
    }

    /// The row must have been locked.
    pub fn remove(cx: &Context, subscription: Oid) {
        cx.statement().delete(SPACE, &key(subscription));
    }
}

/// A session that works for a subscription. It is known by its `application_name`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Worker {
    pub subscription: Oid,
    /// The table that it copies, unless it is the applier.
    pub table: Option<Oid>,
}

impl Worker {
    const PREFIX: &str = "logical replication worker ";

    pub fn name(self) -> String {
        let table = self.table.map(|table| format!(" {table}")).unwrap_or_default();
        format!("{}{}{table}", Self::PREFIX, self.subscription)
    }

    pub fn of(session: &Activity) -> Option<Self> {
        // No client has port 0, so none can pass for a worker.
        session.client.filter(|client| client.port() == 0)?;
        let mut ids = session.application_name.strip_prefix(Self::PREFIX)?.split(' ').map(str::parse::<Oid>);
        Some(Self { subscription: ids.next()?.ok()?, table: ids.next().and_then(|id| id.ok()) })
    }
}

#[derive(Default)]
struct Applying;

/// Marks the session as one that applies a publisher's changes, and so may update identity columns.
pub fn mark_applying(cx: &Context) {
    cx.session().parts.get::<Applying>();
}

pub fn is_applying(cx: &Context) -> bool {
    cx.session().parts.find::<Applying>().is_some()
}

/// How statements reach a publisher. The server supplies it, since this layer opens no connections.
pub trait Dialer: Sync {
    /// Checks a connection string, and returns it without its password.
    fn describe(&self, connection: &ConnectionString) -> Result<String>;

    /// Runs a query or a replication command on a connection of its own, and returns the rows.
    fn ask(
        &self,
        cx: &Context,
        connection: &ConnectionString,
        command: &str,
    ) -> Result<Vec<Vec<Option<String>>>>;
}

#[derive(Default)]
struct Supplied(OnceLock<&'static dyn Dialer>);

pub fn supply_dialer(node: &SqlNode, dialer: &'static dyn Dialer) {
    node.parts.get::<Supplied>().0.get_or_init(|| dialer);
}

pub fn dialer(cx: &Context) -> Option<&'static dyn Dialer> {
    cx.node().parts.get::<Supplied>().0.get().copied()
}
