//! Transactions over replicated tablespaces: snapshots, locks, deadlock agents and two-phase commit.
//!
//! Keys and values are bytes; nothing here knows SQL. A node has one [`Engine`]. A client has a
//! [`Session`], which runs one [`Transaction`] at a time, whose [`Statement`]s issue the actions.
//!
//! Every action is cancelled by dropping its future; the caller then rolls back, wholly or to a
//! [`Savepoint`]. A transaction runs one action at a time.
//!
//! `gateway` is the client's side of a transaction and `site` the lock site's. They speak
//! `protocol`, through `calls`, which is a plain function call when both are on one node. A site
//! changes its store only through the log records in `record`.

mod archive;
mod blockers;
mod calls;
mod catalog_lease;
mod deadlock;
mod decider;
mod engine;
mod error;
#[doc(hidden)]
pub mod fuzz;
mod gateway;
#[cfg(test)]
mod golden;
mod hooks;
mod ids;
mod inspect;
mod lineage;
mod locks;
mod mode;
mod node;
mod options;
mod page;
mod past;
mod protocol;
mod queries;
mod reclaim;
mod record;
mod session_lease;
mod site;
mod stats;
pub mod stream;
mod writes;

pub use archive::{Change, ChangeCursor, Moment, Period};
pub use blockers::Blockers;
pub use catalog_lease::CatalogChanges;
pub use engine::{Engine, SpaceSize};
pub use error::{Error, Result};
pub use gateway::SharedSnapshot;
pub use gateway::{
    Access, Bookmark, Feed, Isolation, LockRequest, Locked, Pin, Purpose, Savepoint, Scan, Session,
    Statement, Transaction, parked, xid,
};
pub use hooks::{Hooks, Program, Pushdown};
pub use ids::{CatalogVersion, ProcessId, Space, TxnId};
pub use inspect::{Deadlock, DeadlockMember, InDoubt, LockRow, LockTarget, Stat};
pub use lineage::Fate;
pub use locks::Region;
pub use mode::{AdvisoryKey, AdvisoryLock, AdvisoryScope, LockMode, RowMode, TableLock, TableMode, Wait};
pub use options::{Options, PlantedFaults};
pub use page::{KeyRange, Page};
pub use past::Past;
pub use quorate_replication::{NodeId, TablespaceId};
pub use quorate_storage::blobs::Omit;
pub use quorate_storage::{SpaceId, Timestamp};
