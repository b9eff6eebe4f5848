//! How a transaction outlives its lock site.
//!
//! Writes wait at the gateway, so only locks die with a view. The gateway remembers them, and *reclaims* them in the
//! *grace period* with which the next view begins. That view serves nobody until it has heard from every gateway that
//! is up, or has waited long enough.
//!
//! **The rule.** A branch gets its locks back if nobody else can have had them, and all that it saw is in the new log.
//!
//! *Nobody else can have had them.* A site takes a lock from a transaction that still wants it in two ways, and logs
//! each before another transaction can profit. It may *evict* the branch, as when its gateway seems lost, and then
//! frees the locks only once [`Record::Evicted`] is durable. Or it may end a grace period without the branch, and then
//! grants nothing until [`Record::Serving`] is durable. So a branch that is not evicted, and that belongs to the last
//! view that served, has kept its rivals out all along. This holds for every kind of lock, so no row need be compared,
//! and table and advisory locks, which guard nothing that could be, are as safe as the others.
//!
//! *All that it saw is in the new log.* A commit frees its locks before it is durable, so a branch may have seen a
//! record that died with the view. It knows the last record that it saw, and a log that has that one has all before it.
//! It has also seen the end of a prepared transaction if it has one of that one's locks, so those are compared.
//!
//! On a hot row that would still fail whoever came after the last, lost commits. But those are in flight at their
//! gateways, which send them along. The site takes the branches in the order of the clock that each last saw, and
//! commits at once each one that was committing. A branch that got a lock from a commit saw a later clock than the
//! committer did, so this repeats the lost end of the log. A branch that saw lost records only in rows that it has
//! locked, its [premises](Premise), is then let in if those rows are again what it saw. A snapshot cannot be saved so,
//! since the repeated commits have later timestamps.
//!
//! | A crash | Leaves |
//! |---|---|
//! | Of the new site, before `Serving` is durable | Nothing changed, since all else follows that record. |
//! | Of the new site, before a gateway has its verdict | The branch named in `Serving`, so that the next view takes it. |
//! | Of the gateway | Its branches to be evicted, like any others. |
//!
//! The grace period is that of NFS's lock recovery. Comparing each row with the version that was locked would also let
//! in a gateway that comes late, but could not vouch for the other kinds of lock. A planned handover takes this path
//! too, and loses no record. Waiters ask again, and do not keep their order. It all needs the cluster's version 2.
//!
//! [`Record::Evicted`]: crate::record::Record::Evicted
//! [`Record::Serving`]: crate::record::Record::Serving

use bytes::Bytes;
use quorate_replication::{RunId, ViewId};
use serde::{Deserialize, Serialize};

use crate::ids::{Key, Step};
use crate::locks::Resource;
use crate::record::Effects;
use crate::{LockMode, ProcessId, SpaceId, Timestamp, TxnId};

/// What a gateway asks a new view to give back to one branch.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Reclaim {
    pub txn: TxnId,
    pub process: ProcessId,
    /// The last view known to have had the branch. The indexes of records are those of its log.
    pub view: ViewId,
    /// The site's clock in its last answer.
    pub clock: Timestamp,
    /// The last record that it saw other than through its premises; or zero.
    pub depends_on: u64,
    pub premises: Vec<Premise>,
    pub locks: Vec<HeldLock>,
    /// The locks are a session's, held under a [lease](crate::session_lease).
    pub is_leased: bool,
    /// The floor and the effects of a commit that has been sent to this site alone.
    pub commit: Option<(Timestamp, Effects)>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct HeldLock {
    pub resource: Resource,
    pub mode: LockMode,
    pub passive: bool,
    pub step: Step,
}

/// A row as a branch found it on locking it, while the record at `index` was not yet durable.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Premise {
    pub index: u64,
    pub space: SpaceId,
    pub key: Key,
    pub row: Option<Bytes>,
}

/// A part of the encoded list of one gateway's [`Reclaim`]s. Every gateway sends each view one list, even if empty.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Piece {
    pub run: RunId,
    pub offset: usize,
    pub bytes: Bytes,
    pub is_last: bool,
    /// Some session there may still rely on a lease from an earlier view.
    pub has_leases: bool,
}

/// Why a branch does not get its locks back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Loss {
    /// It saw a record that did not survive.
    LostCommit,
    /// A lock site has given it up, or has begun to serve without it.
    OutOfReach,
}

/// The branches of a list that are refused. `None` if the list came too late, so that all are.
pub(crate) type Verdict = Option<Vec<(TxnId, Loss)>>;
