//! Failures, sorted by what the caller may do next.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{CatalogVersion, Deadlock, LockTarget, SpaceId};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation of a transaction failed. After any error but [`Error::OutcomeUnknown`], the transaction has
/// certainly not committed.
#[derive(Clone, Debug, PartialEq, thiserror::Error, Serialize, Deserialize)]
pub enum Error {
    /// A row that this REPEATABLE READ transaction wants to lock changed after its snapshot.
    #[error("could not serialize access due to concurrent {}", if *.deleted { "delete" } else { "update" })]
    ConcurrentChange { deleted: bool },

    /// The transaction's locks or snapshot in a tablespace are gone. Only a full rollback helps.
    #[error("could not serialize access because the lock site of tablespace \"{tablespace}\" was lost")]
    LockSiteLost { tablespace: String },

    /// The victim keeps its other locks, and may go on from a savepoint.
    #[error("deadlock detected")]
    Deadlock(Box<Deadlock>),

    #[error("could not obtain lock on {0}")]
    LockNotAvailable(Box<LockTarget>),

    #[error("canceling statement due to lock timeout")]
    LockTimeout,

    /// The statement was planned with an outdated catalog, and has read nothing yet. Undo its
    /// writes, bring the catalog up to this version, and start it again.
    #[error("the catalog changed during the statement")]
    StaleCatalog(CatalogVersion),

    #[error("tablespace \"{tablespace}\" is unavailable")]
    Unavailable { tablespace: String, missing_nodes: Vec<String> },

    #[error("the outcome of the commit could not be learned")]
    OutcomeUnknown,

    /// The session's advisory locks may now be held by another. The session must end.
    #[error("terminating connection because its session-level advisory locks were lost")]
    SessionLocksLost,

    #[error("snapshot too old")]
    SnapshotTooOld,

    #[error("the transaction holds more than {limit} locks in one tablespace")]
    TooManyLocks { limit: usize },

    #[error("{what} size {size} exceeds maximum {limit}")]
    TooLarge { what: String, size: usize, limit: usize },

    #[error("could not write to the disk: it is full")]
    DiskFull,

    #[error("stored data is damaged: {0}")]
    Corrupt(String),

    #[error("could not read stored data: {0}")]
    Io(String),

    /// A [`Pushdown`](crate::Pushdown) failed; these are its own bytes.
    #[error("a pushed-down program failed")]
    Pushdown(Bytes),

    #[error("the transaction has already ended")]
    Ended,

    /// [`Error::Corrupt`], once the gateway has added what the action was after.
    #[error("stored data is damaged: {cause}")]
    Unreadable { space: Option<SpaceId>, table: Option<u32>, cause: String },

    /// A copy that cannot flush past its damage has filled its memory. Nothing was logged.
    #[error("could not write, because stored data is damaged: {0}")]
    Unwritable(String),

    #[error("cannot read that far back: the retention window is {seconds} seconds")]
    BeforeRetention { seconds: u64 },

    #[error("cannot read at a time in the future")]
    InFuture,

    /// A stale read cannot go on. Start the statement again in the present.
    #[error("this node has no copy of tablespace \"{tablespace}\" that can serve a stale read")]
    NoLocalCopy { tablespace: String },
}

impl Error {
    /// The SQLSTATE that PostgreSQL's clients expect.
    pub fn code(&self) -> &'static str {
        match self {
            Error::ConcurrentChange { .. } | Error::LockSiteLost { .. } | Error::StaleCatalog(_) => "40001",
            Error::Deadlock(_) => "40P01",
            Error::LockNotAvailable(_) | Error::LockTimeout => "55P03",
            Error::Unavailable { .. } => "57P03",
            Error::OutcomeUnknown => "40003",
            Error::SessionLocksLost => "57P01",
            Error::SnapshotTooOld | Error::BeforeRetention { .. } => "72000",
            Error::InFuture => "22023",
            Error::NoLocalCopy { .. } => "55000",
            Error::TooManyLocks { .. } => "53200",
            Error::TooLarge { .. } => "54000",
            Error::DiskFull => "53100",
            Error::Corrupt(_) | Error::Unreadable { .. } | Error::Unwritable(_) => "XX001",
            Error::Io(_) => "58030",
            Error::Pushdown(_) => "XX000",
            Error::Ended => "25P01",
        }
    }

    pub fn detail(&self) -> Option<String> {
        match self {
            Error::Deadlock(deadlock) => Some(deadlock.to_string()),
            Error::Unavailable { missing_nodes, .. } if !missing_nodes.is_empty() => {
                Some(format!("It has no quorum, and cannot reach: {}.", missing_nodes.join(", ")))
            }
            _ => None,
        }
    }
}

impl From<quorate_storage::Error> for Error {
    fn from(error: quorate_storage::Error) -> Error {
        match error {
            quorate_storage::Error::Full => Error::DiskFull,
            quorate_storage::Error::BelowHorizon { .. } => Error::SnapshotTooOld,
            quorate_storage::Error::Corrupt(what) => Error::Corrupt(what),
            other => Error::Io(other.to_string()),
        }
    }
}
