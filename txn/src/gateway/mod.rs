//! The gateway's side of a transaction.
//!
//! The gateway keeps a transaction's writes until it commits, and overlays them on what it reads. It
//! has a *branch* at each lock site that it has used, which follows the tablespace from view to view.

mod advisory;
mod blobs;
mod branch;
mod buffer;
mod commit;
mod entries;
mod feed;
mod holdings;
mod lasting;
mod lineage;
mod locking;
pub mod parked;
mod past;
mod pin;
mod ranges;
mod resume;
mod scan;
mod session;
mod shared_snapshot;
mod spill;
mod statement;
mod transaction;
pub mod xid;

pub use feed::Feed;
pub use lineage::Bookmark;
pub use locking::{LockRequest, Locked, Purpose};
pub use pin::Pin;
pub(crate) use resume::{Resumption, follow_views};
pub use scan::Scan;
pub use session::Session;
pub(crate) use session::Slots;
pub use shared_snapshot::SharedSnapshot;
pub use statement::{Access, Statement};
pub use transaction::{Isolation, Savepoint, Transaction};
