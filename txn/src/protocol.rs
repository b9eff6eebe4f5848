//! What nodes say to each other about transactions.
//!
//! Messages may be lost, doubled or reordered, so every request is idempotent. Variants and fields
//! are a peer format: only append to them.

use std::borrow::Cow;
use std::ops::RangeInclusive;
use std::time::Duration;

use bytes::Bytes;
use quorate_replication::{Deposed, RunId, ViewId};
use quorate_storage::{BatchId, Outcome};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::archive::protocol::{ArchiveAnswer, ArchiveRequest};
use crate::blockers::LockQueue;
use crate::deadlock::{self, AgentId};
use crate::ids::{Key, Step};
use crate::lineage::{Event, Point};
use crate::reclaim::{Piece, Verdict};
use crate::record::{Decision, Effects};
use crate::stream::protocol::{StreamAnswer, StreamRequest};
use crate::writes::Writes;
use crate::{
    AdvisoryLock, CatalogVersion, Deadlock, Error, Fate, InDoubt, KeyRange, LockRequest, LockRow, Locked,
    NodeId, Omit, Page, ProcessId, Purpose, SpaceId, SpaceSize, Stat, TableMode, TablespaceId, Timestamp,
    TxnId, Wait,
};

/// The first byte of every message.
const FORMAT: u8 = 1;

/// An answer to a list of keys ends once its rows come to this much. Before the cluster's version 2 it never does,
/// since an older gateway would take the other keys for absent.
pub(crate) const ROWS_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct CallId {
    pub run: RunId,
    pub number: u64,
}

#[derive(Debug, Serialize, Deserialize)]
#[allow(
    clippy::large_enum_variant,
    reason = "a message lives on the stack, only to be encoded or taken apart"
)]
pub(crate) enum Message<'a> {
    Call {
        id: CallId,
        tablespace: TablespaceId,
        view: ViewId,
        request: Cow<'a, Request>,
    },
    Ask {
        id: CallId,
        query: Cow<'a, Query>,
    },
    Reply {
        id: CallId,
        reply: Reply,
    },
    /// The call is being served by a site that holds its lease.
    Working {
        id: CallId,
    },
    /// A snapshot that has outlived the usual few moments is still in use.
    OldestSnapshot(Timestamp),
    Deadlock(deadlock::Message),
    /// A call whose action omits blobs. Needs version 2.
    CallOmitting {
        id: CallId,
        tablespace: TablespaceId,
        view: ViewId,
        request: Cow<'a, Request>,
        omit: Omit,
    },
}

impl Message<'_> {
    pub fn encode(&self) -> Bytes {
        const USUAL_BYTES: usize = 256;
        let mut bytes = Vec::with_capacity(USUAL_BYTES);
        bytes.push(FORMAT);
        postcard::to_io(self, bytes).expect("messages are plain data, and a vector takes any write").into()
    }

    pub fn decode(bytes: &[u8]) -> Option<Message<'static>> {
        postcard::from_bytes(bytes.strip_prefix(&[FORMAT])?).ok()
    }
}

/// A request to a lock site. A transaction's part at one site is its *branch* there.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[allow(clippy::large_enum_variant, reason = "boxing the action would cost every statement an allocation")]
pub(crate) enum Request {
    Act(Header, Action),
    /// Commits a branch alone, above `floor`. Repeated in a later view, it asks for the outcome.
    Commit {
        txn: TxnId,
        floor: Timestamp,
        effects: Effects,
    },
    /// Answered with the earliest timestamp at which the branch can commit.
    Prepare {
        txn: TxnId,
        floor: Timestamp,
        effects: Effects,
        decider: TablespaceId,
    },
    /// Checks that a branch still has its locks, renews its lease if it has one, and moves the clock to `at`.
    Confirm {
        txn: TxnId,
        at: Timestamp,
    },
    Decide(Decision),
    /// Asks the decider for the outcome, which becomes an abort if there is none yet.
    Inquire(TxnId),
    /// Tells a participant the outcome. Answered once that is durable.
    Resolve {
        txn: TxnId,
        outcome: Outcome,
    },
    /// Ends a branch, unless it is prepared.
    Release(TxnId),
    AwaitDurable(u64),
    /// A timestamp that covers every acknowledged commit.
    Clock,
    Size(SpaceId),
    LeaseCatalog(NodeId),
    CatalogChanges(CatalogVersion),
    CatalogHolders,
    Archive(ArchiveRequest),
    /// Answered once no view can commit at or below this, and all that did is durable.
    Close(Timestamp),
    LastCatalogRows(Vec<Bytes>),
    /// Answered once no view can give a new commit a timestamp at or below this. Needs version 2.
    Observe(Timestamp),
    /// Asks a decider which participants may not know one of its decisions. Needs version 2.
    YetToHear,
    /// Asks how many transactions are parked, and for a branch's locks. Needs version 2.
    Locks(TxnId),
    Stream(StreamRequest),
    /// Asks a new view for the locks that earlier ones granted. Needs version 2.
    Reclaim(Piece),
}

impl Request {
    /// Whether a view can serve it before the locks of earlier views have been given back.
    pub fn needs_no_locks(&self) -> bool {
        use Request::{Decide, Inquire, Reclaim, Release, Resolve};
        matches!(self, Reclaim(_) | Release(_) | Decide(_) | Inquire(_) | Resolve { .. })
    }
}

/// What comes before any action: opening the branch, undoing steps, and locking tables.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Header {
    pub txn: TxnId,
    /// The request's number, which rises with each request of the branch. A later request cancels an earlier one's
    /// wait.
    pub number: u64,
    /// The gateway relies on nothing held here yet, so the branch may be created.
    pub opens: bool,
    pub step: Step,
    pub serializable: bool,
    /// The steps to undo, which are repeated until acknowledged.
    pub undo: Vec<RangeInclusive<Step>>,
    pub tables: TableRequest,
    pub waiter: Waiter,
    pub lock_timeout: Option<Duration>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct TableRequest {
    pub locks: SmallVec<[(u32, TableMode); 2]>,
    pub wait: Wait,
    /// The catalog version with which the statement was planned.
    pub catalog: CatalogVersion,
}

impl Default for TableRequest {
    fn default() -> TableRequest {
        TableRequest { locks: SmallVec::new(), wait: Wait::Block, catalog: CatalogVersion::default() }
    }
}

/// What deadlock detection needs to know about a transaction, should it wait.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(Hash))]
pub(crate) struct Waiter {
    pub process: ProcessId,
    /// When it began, by its gateway's wall clock. Only the choice of a victim depends on it.
    pub began: u64,
    /// Session-level locks belong to a transaction of their own, which this pairs with the
    /// session's current one: they never conflict, and when one waits so does the other.
    pub partner: Option<TxnId>,
    /// The transaction may hold locks at other sites.
    pub spans: bool,
    pub agent: Option<AgentId>,
}

pub(crate) type Keys = SmallVec<[Key; 1]>;
pub(crate) type SpaceKeys = SmallVec<[(SpaceId, Key); 1]>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Action {
    /// Does only what the header asks for.
    Open,
    Clock,
    Get {
        space: SpaceId,
        keys: Keys,
        view: ReadView,
    },
    Scan(ScanAction),
    Lock(LockAction),
    /// Locks keys that were written without a lock.
    Guard(SpaceKeys),
    Advisory(AdvisoryLock, Wait),
    Stage(Vec<Staging>),
    /// A scan that is one of many sent together, so a page with a large row is skipped. Needs version 2.
    ScanAhead(ScanAction),
    /// Locks rows for a purpose. Needs version 2.
    LockFor(LockAction, Purpose),
    /// Asks how the next row's stay under a key ended. Needs version 2.
    Trace {
        space: SpaceId,
        key: Key,
        after: Point,
        view: ReadView,
    },
    /// Needs version 2.
    LockRegions(SpaceId, Vec<crate::Region>),
    /// A scan with no program and no lock, and further ranges to read in the same way. Needs version 2.
    ScanRanges(ScanAction, Vec<KeyRange>),
    /// Stages writes whose keys are not all locked, or is skipped if a lock might have had to wait. Needs version 2.
    StageIfFree(Vec<Staging>),
}

impl Action {
    /// The blobs that its reads leave out. That is sent beside the action, not in it.
    pub fn omit(&self) -> Omit {
        match self {
            Action::Get { view, .. } => view.omit,
            Action::Scan(scan) | Action::ScanAhead(scan) | Action::ScanRanges(scan, _) => scan.view.omit,
            Action::Lock(lock) | Action::LockFor(lock, _) => lock.request.omit,
            _ => Omit::NONE,
        }
    }

    pub fn set_omit(&mut self, omit: Omit) {
        match self {
            Action::Get { view, .. } => view.omit = omit,
            Action::Scan(scan) | Action::ScanAhead(scan) | Action::ScanRanges(scan, _) => {
                scan.view.omit = omit
            }
            Action::Lock(lock) | Action::LockFor(lock, _) => lock.request.omit = omit,
            _ => {}
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ReadView {
    pub at: ReadAt,
    pub own_batches: Vec<BatchId>,
    #[serde(skip)]
    pub omit: Omit,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum ReadAt {
    Snapshot(Timestamp),
    /// Take the site's clock as the snapshot.
    Clock,
    /// Lock what is read, and read the newest versions.
    Locking,
    /// Read the newest versions of what is already locked.
    Newest,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ScanAction {
    pub space: SpaceId,
    pub range: KeyRange,
    pub reverse: bool,
    pub max_rows: usize,
    pub program: Option<Bytes>,
    pub view: ReadView,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct LockAction {
    pub space: SpaceId,
    /// Each key, and whether the gateway has a write of it, so that only the lock is wanted.
    pub keys: SmallVec<[(Key, bool); 1]>,
    pub request: LockRequest,
    /// The space is the transaction's own, so the rows are only read.
    pub private: bool,
    pub baseline: Baseline,
    pub fail_on_change: bool,
    pub own_batches: Vec<BatchId>,
    /// The batches among `own_batches` that were written since the statement began.
    pub statement_batches: Vec<BatchId>,
}

/// The moment since which a locked row counts as changed.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Baseline {
    /// The statement sees the rows of this snapshot.
    Snapshot(Timestamp),
    /// The statement has no snapshot and sees the newest rows; its first lock was at this time.
    Since(Timestamp),
    Now,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Staging {
    pub batch: BatchId,
    /// Undoing this step discards the batch.
    pub step: Step,
    pub writes: Writes,
}

pub(crate) type Reply = Result<Answer, Refusal>;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Answer {
    Done,
    Acted(Acted),
    Timestamp(Timestamp),
    Outcome(Outcome),
    Size(SpaceSize),
    CatalogVersion(CatalogVersion),
    CatalogDelta {
        version: CatalogVersion,
        rows: Vec<(Bytes, Option<Bytes>)>,
    },
    /// The difference is no longer known; this version is the catalog as of `at`.
    CatalogSnapshot {
        version: CatalogVersion,
        at: Timestamp,
    },
    /// The nodes that may hold a catalog lease, and for how much longer.
    CatalogHolders(Vec<(NodeId, Duration)>),
    Bytes(Bytes),
    Text(String),
    Locks(Vec<LockRow>),
    Deadlocks(Vec<Deadlock>),
    InDoubt(Vec<InDoubt>),
    Stats(Vec<Stat>),
    Archive(ArchiveAnswer),
    /// The log through `index` holds every commit at or below the timestamp, and gives the catalog this version.
    Closed {
        index: u64,
        catalog: CatalogVersion,
    },
    Rows(Vec<Option<Bytes>>),
    Tablespaces(Vec<TablespaceId>),
    LockQueues(Vec<LockQueue>),
    Stream(StreamAnswer),
    Verdict(Verdict),
    /// Ask again.
    NotYet,
    Clocks(Vec<(TablespaceId, Timestamp)>),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Acted {
    pub output: Output,
    /// The snapshot or baseline that the action used.
    pub at: Timestamp,
    /// The transaction must commit above this.
    pub clock: Timestamp,
    /// The last log record, not yet durable, that the output reveals; or zero.
    pub depends_on: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Output {
    Done,
    /// A table or advisory lock was not free, or a page had a large row, and the request said to skip it.
    Skipped,
    /// The tables are locked, but the action was not carried out.
    StaleCatalog(CatalogVersion),
    /// The action failed on a row it read, so the error has the action's dependency.
    Failed(Box<Error>),
    /// The rows of the first keys, at least one. See [`ROWS_BYTES`].
    Rows(SmallVec<[Option<Bytes>; 1]>),
    Page {
        page: Page,
        resume_after: Option<Bytes>,
    },
    /// For the first keys, at least one; the others are left alone. See [`ROWS_BYTES`].
    Locked(SmallVec<[Locked; 1]>),
    /// Answers [`Action::LockFor`] if some row is no longer under its key.
    Followed(Vec<(Locked, Fate)>),
    Event(Option<Event>),
    /// For the first ranges, at least one: a page, and its last key unless the range has ended. See [`ROWS_BYTES`].
    Pages(Vec<(Page, Option<Bytes>)>),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Refusal {
    /// The view has ended. What was asked may or may not have happened.
    Deposed,
    /// The site does not have the branch: it was aborted, or was not reclaimed from an earlier view.
    NoBranch,
    /// The site gave no sign of life in time. Never sent; the caller concludes it.
    Silent,
    Failed(Box<Error>),
}

impl From<Deposed> for Refusal {
    fn from(_: Deposed) -> Refusal {
        Refusal::Deposed
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Refusal {
        Refusal::Failed(Box::new(error))
    }
}

/// A question for a node rather than a lock site.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Query {
    Hook(Bytes),
    StatementText(ProcessId),
    CatalogChanged(CatalogVersion),
    Locks,
    Deadlocks,
    InDoubt,
    Stats,
    /// Like `Locks`, without their blockers. Needs version 2.
    BareLocks,
    /// Asks for the locks' queues. Needs version 2.
    LockQueues,
    /// Asks whether the sessions there have all given up their leases from earlier views of `pg_global`. Needs
    /// version 2.
    EndSessionLeases(ViewId),
    /// Asks for the clocks of those views that can vouch for them at once. Needs version 2.
    Clocks(Vec<(TablespaceId, ViewId)>),
    /// Answered once all commits that the node begins will lie above this. Needs version 2.
    RaiseFloor(Timestamp),
}

/// A peer answered with the wrong kind of answer, as only a bug could make it do.
pub(crate) fn unexpected(answer: impl std::fmt::Debug) -> Error {
    Error::Io(format!("unexpected answer from a lock site: {answer:?}"))
}
