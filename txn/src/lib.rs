//! Transactions over replicated tablespaces: snapshots, locks, deadlock agents and two-phase commit.
//!
//! Keys and values are bytes; nothing here knows SQL. A node has one [`Engine`]. A client has a
//! [`Session`], which runs one [`Transaction`] at a time, whose [`Statement`]s issue the actions.
//!
//! Every action is cancelled by dropping its future; the caller then rolls back, wholly or to a
//! [`Savepoint`]. A transaction runs one action at a time.

mod engine;
mod error;
mod gateway;
mod hooks;
mod ids;
mod inspect;
mod mode;
mod page;

pub use engine::{CatalogChanges, Engine, SpaceSize};
pub use error::{Error, Result};
pub use gateway::{Access, Isolation, LockRequest, Locked, Savepoint, Scan, Session, Statement, Transaction};
pub use hooks::{Hooks, Pushdown};
pub use ids::{CatalogVersion, NodeId, ProcessId, Space, SpaceId, TablespaceId, Timestamp, TxnId};
pub use inspect::{Deadlock, DeadlockMember, InDoubt, LockRow, LockTarget, Stat};
pub use mode::{AdvisoryKey, AdvisoryLock, AdvisoryScope, LockMode, RowMode, TableLock, TableMode, Wait};
pub use page::{KeyRange, Page};
