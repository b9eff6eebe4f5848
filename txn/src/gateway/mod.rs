//! The gateway's side of a transaction.
#![allow(unused_variables)]

use std::time::Duration;

use bytes::Bytes;

use crate::*;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Isolation {
    #[default]
    ReadCommitted,
    /// Also serves SERIALIZABLE READ ONLY: commit timestamps follow the serial order.
    RepeatableRead,
    Serializable,
}

/// One client's slot. Dropping it frees its advisory locks.
pub struct Session {}

impl Session {
    /// Starts a transaction, without any message. The previous one must have ended.
    pub fn begin(&self, isolation: Isolation) -> Transaction {
        todo!()
    }

    /// Bounds every later lock wait.
    pub fn set_lock_timeout(&self, timeout: Option<Duration>) {
        todo!()
    }
}

/// Dropping a transaction rolls it back in the background.
pub struct Transaction {}

/// A point to roll back to. Taking one costs no message or allocation; dropping it releases it.
pub struct Savepoint {}

/// What a statement declares before it runs.
#[derive(Clone, Copy, Debug, Default)]
pub struct Access<'a> {
    /// Their tablespaces share the statement's snapshot. Any other tablespace is read as it is
    /// at the time of each action.
    pub tables: &'a [TableLock],
    /// The committed catalog version that the statement was planned with.
    pub catalog: CatalogVersion,
    /// Take a new snapshot even under REPEATABLE READ: for constraint checks and index builds.
    pub fresh: bool,
}

impl Transaction {
    pub fn id(&self) -> TxnId {
        todo!()
    }

    pub fn isolation(&self) -> Isolation {
        todo!()
    }

    /// Meant for before the first statement.
    pub fn set_isolation(&self, isolation: Isolation) {
        todo!()
    }

    /// Begins a statement, which sees all that the transaction has written so far. Nothing is
    /// sent yet: table locks and the snapshot are taken by its first action. Statements may nest
    /// and outlive later ones, as cursors do.
    pub fn statement(&self, access: Access<'_>) -> Statement {
        todo!()
    }

    pub fn savepoint(&self) -> Savepoint {
        todo!()
    }

    /// Undoes the writes and frees the locks since `savepoint`, which stays usable. Statements and
    /// savepoints begun after it must not be used again.
    pub async fn rollback_to(&self, savepoint: &Savepoint) -> Result<()> {
        todo!()
    }

    /// Locks a table now, without taking a snapshot. Returns false only for [`Wait::Skip`].
    /// On [`Error::StaleCatalog`] the lock is held all the same.
    pub async fn lock_table(&self, lock: TableLock, wait: Wait, catalog: CatalogVersion) -> Result<bool> {
        todo!()
    }

    /// Takes a cluster-wide advisory lock. Returns false only for [`Wait::Skip`].
    pub async fn lock_advisory(&self, lock: AdvisoryLock, scope: AdvisoryScope, wait: Wait) -> Result<bool> {
        todo!()
    }

    /// Gives up one count of a session-level advisory lock. Returns whether it was held.
    pub async fn unlock_advisory(&self, lock: AdvisoryLock) -> Result<bool> {
        todo!()
    }

    pub async fn unlock_all_advisory(&self) -> Result<()> {
        todo!()
    }

    /// Makes an empty space, private to this transaction until it commits.
    pub fn create_space(&self, tablespace: TablespaceId) -> Space {
        todo!()
    }

    /// Declares that a table lock now keeps every other transaction out of `space`, so that it
    /// needs no row locks.
    pub fn claim_space(&self, space: Space) {
        todo!()
    }

    /// Whether this transaction created or claimed `space`.
    pub fn is_private(&self, space: Space) -> bool {
        todo!()
    }

    /// Drops `space` at commit. The caller holds the table lock that keeps others out.
    pub fn drop_space(&self, space: Space) {
        todo!()
    }

    pub fn has_writes(&self) -> bool {
        todo!()
    }

    /// Whether the transaction has no lock, write or lasting snapshot yet. A statement that began
    /// so and met [`Error::LockSiteLost`] can be run again, unseen, in a new transaction.
    pub fn is_blank(&self) -> bool {
        todo!()
    }

    /// Waits until every commit whose effects this transaction saw is durable. Call it before
    /// sending rows or an error to a client (a write's row count need not wait); if it fails, send
    /// its error instead. Usually ready at once.
    pub async fn await_durable(&self) -> Result<()> {
        todo!()
    }

    /// Commits, or rolls back and fails. After a change to the catalog, it returns once no node
    /// can act on the old one. If its future is dropped, the outcome is unknown.
    pub async fn commit(self) -> Result<()> {
        todo!()
    }

    /// Returns once the lock sites that can be reached have freed the locks.
    pub async fn rollback(self) {
        todo!()
    }
}

/// A snapshot, and the actions that use it. It borrows nothing, so a cursor can keep it.
///
/// Reads see the snapshot and the writes made before the statement began. Under SERIALIZABLE they
/// lock what they cover and see the newest committed rows.
pub struct Statement {}

/// How to lock rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct LockRequest {
    pub mode: RowMode,
    pub wait: Wait,
    /// Leave a key alone if the statement sees no row there, so as not to wait for an uncommitted
    /// insert. A point update needs no read before such a lock.
    pub only_existing: bool,
    /// Under REPEATABLE READ, report a changed row instead of failing with
    /// [`Error::ConcurrentChange`].
    pub tolerate_change: bool,
}

impl LockRequest {
    /// For updating, deleting or locking rows.
    pub const fn existing(mode: RowMode) -> LockRequest {
        LockRequest { mode, wait: Wait::Block, only_existing: true, tolerate_change: false }
    }

    /// For claiming a key that should be free.
    pub const CLAIM: LockRequest =
        LockRequest { mode: RowMode::Update, wait: Wait::Block, only_existing: false, tolerate_change: true };
}

/// What a lock request found under one key.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Locked {
    /// The newest row, counting all of this transaction's writes, the running statement's too.
    pub row: Option<Bytes>,
    /// Another transaction wrote or deleted the key after the statement's snapshot.
    pub changed: bool,
    /// This transaction wrote or deleted the key since the statement began.
    pub written_by_statement: bool,
    /// [`Wait::Skip`] left the key unlocked; `row` is `None`.
    pub skipped: bool,
}

/// A scan's position. Pass it to [`Statement::next_page`] until that returns `None`.
#[derive(Clone, Debug)]
pub struct Scan {}

impl Scan {
    pub fn new(space: Space, range: KeyRange) -> Scan {
        todo!()
    }

    pub fn reverse(self, reverse: bool) -> Scan {
        todo!()
    }

    /// How many rows the caller expects to want. It sizes the first page; later ones grow.
    pub fn expecting(self, rows: usize) -> Scan {
        todo!()
    }

    /// Passes the rows through [`Hooks::pushdown`].
    pub fn pushdown(self, program: Bytes) -> Scan {
        todo!()
    }

    pub fn is_done(&self) -> bool {
        todo!()
    }
}

impl Statement {
    /// Takes the table locks and the snapshot now, so that [`Error::StaleCatalog`] cannot come
    /// later: for cursors, and before output or side effects that precede the first action.
    pub async fn start(&self) -> Result<()> {
        todo!()
    }

    /// Whether the table locks are held, and [`Error::StaleCatalog`] can no longer come.
    pub fn is_started(&self) -> bool {
        todo!()
    }

    pub async fn get(&self, space: Space, key: &[u8]) -> Result<Option<Bytes>> {
        todo!()
    }

    /// One answer for each key, in one hop.
    pub async fn get_many<K: AsRef<[u8]>>(&self, space: Space, keys: &[K]) -> Result<Vec<Option<Bytes>>> {
        todo!()
    }

    /// The next rows of a scan. A page may be empty before the end.
    pub async fn next_page(&self, scan: &mut Scan) -> Result<Option<Page>> {
        todo!()
    }

    /// The next page of each scan, fetched in parallel.
    pub async fn next_pages(&self, scans: &mut [Scan]) -> Result<Vec<Option<Page>>> {
        todo!()
    }

    pub async fn lock(&self, space: Space, key: &[u8], request: LockRequest) -> Result<Locked> {
        todo!()
    }

    /// Locks the keys in order, in one hop. One answer for each key.
    pub async fn lock_many<K: AsRef<[u8]>>(
        &self,
        space: Space,
        keys: &[K],
        request: LockRequest,
    ) -> Result<Vec<Locked>> {
        todo!()
    }

    /// Buffers a write. Unless the key is locked for writing, [`Statement::finish`] locks it in
    /// [`RowMode::NoKeyUpdate`], with no check of what it holds.
    pub fn put(&self, space: Space, key: &[u8], value: Bytes) {
        todo!()
    }

    /// Buffers a deletion, like [`Statement::put`]. It counts as a change even if no row is there.
    pub fn delete(&self, space: Space, key: &[u8]) {
        todo!()
    }

    /// Whether so much is buffered that the caller should [`spill`](Statement::spill).
    pub fn should_spill(&self) -> bool {
        todo!()
    }

    /// Moves the buffered writes to their lock sites, still uncommitted, to bound memory.
    pub async fn spill(&self) -> Result<()> {
        todo!()
    }

    /// Ends a statement that succeeded: takes the table locks that no action has carried yet, and
    /// locks the keys that were written without a lock.
    pub async fn finish(&self) -> Result<()> {
        todo!()
    }
}
