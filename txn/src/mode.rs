//! Lock modes, with PostgreSQL's conflict tables.

use serde::{Deserialize, Serialize};

use crate::TablespaceId;

/// Row lock modes, weakest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum RowMode {
    KeyShare,
    Share,
    NoKeyUpdate,
    Update,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum TableMode {
    AccessShare,
    RowShare,
    RowExclusive,
    ShareUpdateExclusive,
    Share,
    ShareRowExclusive,
    Exclusive,
    AccessExclusive,
}

/// The mode of any lock. Advisory locks use the table modes `Share` and `Exclusive`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum LockMode {
    Row(RowMode),
    Table(TableMode),
}

impl LockMode {
    /// This mode as a member of a set of modes. Row and table modes never share a resource.
    pub(crate) fn bit(self) -> u8 {
        match self {
            LockMode::Row(mode) => 1 << mode as u8,
            LockMode::Table(mode) => 1 << mode as u8,
        }
    }

    /// The set of modes that this one conflicts with.
    pub(crate) fn conflicts(self) -> u8 {
        const ROW: [u8; 4] = [0b1000, 0b1100, 0b1110, 0b1111];
        const TABLE: [u8; 8] = [
            0b1000_0000,
            0b1100_0000,
            0b1111_0000,
            0b1111_1000,
            0b1110_1100,
            0b1111_1100,
            0b1111_1110,
            0b1111_1111,
        ];
        match self {
            LockMode::Row(mode) => ROW[mode as usize],
            LockMode::Table(mode) => TABLE[mode as usize],
        }
    }

    /// The name that `pg_locks` shows.
    pub fn name(self) -> &'static str {
        match self {
            LockMode::Row(RowMode::KeyShare) | LockMode::Table(TableMode::AccessShare) => "AccessShareLock",
            LockMode::Row(RowMode::Share) | LockMode::Table(TableMode::RowShare) => "RowShareLock",
            LockMode::Table(TableMode::RowExclusive) => "RowExclusiveLock",
            LockMode::Table(TableMode::ShareUpdateExclusive) => "ShareUpdateExclusiveLock",
            LockMode::Table(TableMode::Share) => "ShareLock",
            LockMode::Table(TableMode::ShareRowExclusive) => "ShareRowExclusiveLock",
            LockMode::Row(RowMode::NoKeyUpdate) | LockMode::Table(TableMode::Exclusive) => "ExclusiveLock",
            LockMode::Row(RowMode::Update) | LockMode::Table(TableMode::AccessExclusive) => {
                "AccessExclusiveLock"
            }
        }
    }
}

/// What to do about a lock that another transaction holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Wait {
    /// Queue for it, until the session's lock timeout if it has one.
    Block,
    /// NOWAIT: fail with [`Error::LockNotAvailable`](crate::Error::LockNotAvailable).
    Fail,
    /// SKIP LOCKED: go on without it.
    Skip,
}

/// A lock on a table (or any other object with an id), kept by its tablespace's lock site.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TableLock {
    pub tablespace: TablespaceId,
    pub table: u32,
    pub mode: TableMode,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct AdvisoryKey {
    pub database: u32,
    pub key: u64,
    /// The key was given as two 32-bit halves, which PostgreSQL keeps apart from 64-bit keys.
    pub pair: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct AdvisoryLock {
    pub key: AdvisoryKey,
    pub shared: bool,
}

impl AdvisoryLock {
    pub(crate) fn mode(self) -> LockMode {
        LockMode::Table(if self.shared { TableMode::Share } else { TableMode::Exclusive })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum AdvisoryScope {
    Transaction,
    /// Held, and counted, until unlocked or until the session ends.
    Session,
}
