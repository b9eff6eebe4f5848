//! A transaction's state at its gateway, its savepoints and its table locks.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::join_all;
use quorate_latch::{Mutex, MutexGuard};
use smallvec::{SmallVec, smallvec};

use super::branch::Branch;
use super::buffer::Buffer;
use super::commit::Phase;
use super::session::SessionState;
use super::xid;
use crate::ids::Step;
use crate::node::TxnNode;
use crate::protocol::{Action, Output, TableRequest};
use crate::{
    Access, CatalogVersion, Error, Result, Space, SpaceId, Statement, TableLock, TablespaceId, Timestamp,
    TxnId, Wait,
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Isolation {
    #[default]
    ReadCommitted,
    /// This level also serves SERIALIZABLE READ ONLY: commit timestamps follow the serial order.
    RepeatableRead,
    Serializable,
}

/// A transaction at its gateway. Dropping it rolls it back in the background.
pub struct Transaction(pub(super) Arc<Core>);

/// What a transaction shares with its statements and savepoints.
pub(super) struct Core {
    pub session: Arc<SessionState>,
    pub id: TxnId,
    pub began: u64,
    pub state: Mutex<State>,
    pub xid: xid::Assignment,
}

#[derive(Default)]
pub(super) struct State {
    pub isolation: Isolation,
    pub phase: Phase,
    pub step: Step,
    /// The live statements and savepoints, in order.
    pub marks: SmallVec<[Mark; 3]>,
    /// The snapshots of those that have one, with their steps. Savepoints have none, and may be many.
    pub snapshots: SmallVec<[(Step, Timestamp); 2]>,
    pub snapshot: Option<LastingSnapshot>,
    /// The highest timestamp seen. The commit's will exceed it.
    pub floor: Timestamp,
    pub branches: SmallVec<[Branch; 1]>,
    pub buffer: Buffer,
    /// How many rows have been given [markers](crate::lineage).
    pub arrivals: u64,
    /// The spaces that it has created, and when.
    pub private: BTreeMap<Space, Step>,
    pub dropped: BTreeMap<Space, Step>,
    /// When the catalog was first written.
    pub catalog_written: Option<Step>,
    /// A write that could not be buffered. It fails the statement at its end.
    pub refused_write: Option<(Step, Box<Error>)>,
    pub partner: Option<TxnId>,
    pub entries: Option<Box<super::entries::Entries>>,
    /// The transaction exists to hold a session's advisory locks.
    pub is_holder: bool,
}

#[derive(Default)]
pub(super) struct Mark {
    pub step: Step,
    /// The statement's table locks are held.
    pub started: bool,
    pub snapshot: Option<Timestamp>,
    /// When a statement without a snapshot first locked a row.
    pub first_lock: Option<Timestamp>,
}

/// REPEATABLE READ's snapshot.
pub(super) struct LastingSnapshot {
    pub at: Timestamp,
    /// The tablespaces whose clocks it covers.
    pub covers: Vec<TablespaceId>,
}

impl State {
    pub fn mark(&mut self, step: Step) -> &mut Mark {
        let index = self.marks.binary_search_by_key(&step, |mark| mark.step);
        &mut self.marks[index.expect("a mark lasts as long as its owner")]
    }

    pub fn next_step(&mut self) -> Step {
        self.step += 1;
        self.step
    }

    fn undo(&mut self, step: Step) {
        let last = self.step;
        self.next_step();
        self.buffer.undo(step);
        let serializable = self.isolation == Isolation::Serializable;
        self.branches.iter_mut().for_each(|branch| branch.undo(step..=last, serializable));
        self.private.retain(|_, created| *created < step);
        self.dropped.retain(|_, dropped| *dropped < step);
        self.catalog_written.take_if(|written| *written >= step);
        self.refused_write.take_if(|(written, _)| *written >= step);
    }

    pub fn has_writes(&self) -> bool {
        self.buffer.has_writes()
            || !self.dropped.is_empty()
            || self.branches.iter().any(|branch| !branch.batches.is_empty())
    }
}

impl Core {
    pub fn node(&self) -> &Arc<TxnNode> {
        &self.session.node
    }

    pub fn active(&self) -> Result<MutexGuard<'_, State>> {
        let state = self.state.lock();
        if matches!(state.phase, Phase::Active) { Ok(state) } else { Err(Error::Ended) }
    }

    /// Starts a step that stays distinct from earlier ones until the result is dropped.
    pub fn mark(self: &Arc<Self>) -> Savepoint {
        let mut state = self.state.lock();
        let step = state.next_step();
        state.marks.push(Mark { step, ..Mark::default() });
        Savepoint { core: self.clone(), step }
    }

    /// Keeps the versions that the transaction's snapshots need from being collected.
    pub fn publish_snapshots(&self, state: &State) {
        if matches!(state.phase, Phase::Active) {
            let snapshots = state.snapshots.iter().map(|(_, at)| *at);
            self.session
                .slot
                .publish_snapshot(snapshots.chain(state.snapshot.as_ref().map(|snapshot| snapshot.at)).min());
        }
    }

    /// Has every site catch up with rollbacks.
    pub async fn send_undo(&self) -> Result<()> {
        let behind: Vec<TablespaceId> = {
            let state = self.active()?;
            state
                .branches
                .iter()
                .filter(|branch| !branch.undo.is_empty())
                .map(|branch| branch.link.tablespace)
                .collect()
        };
        if behind.is_empty() {
            return Ok(());
        }
        Box::pin(join_all(behind.into_iter().map(|tablespace| self.open(tablespace))))
            .await
            .into_iter()
            .collect()
    }

    pub async fn lock_table(&self, lock: TableLock, wait: Wait, catalog: CatalogVersion) -> Result<bool> {
        if self.active()?.branch(lock.tablespace).is_some_and(|branch| branch.covers(lock.table, lock.mode)) {
            return Ok(true);
        }
        let tables = TableRequest { locks: smallvec![(lock.table, lock.mode)], wait, catalog };
        let acted = Box::pin(self.act(lock.tablespace, tables, Action::Open)).await?;
        Ok(!matches!(acted.output, Output::Skipped))
    }
}

/// A point to roll back to. Taking one costs no message or allocation; dropping it releases it.
pub struct Savepoint {
    pub(super) core: Arc<Core>,
    pub(super) step: Step,
}

impl Drop for Savepoint {
    fn drop(&mut self) {
        let mut state = self.core.state.lock();
        if let Some(index) = state.marks.iter().rposition(|mark| mark.step == self.step)
            && state.marks.remove(index).snapshot.is_some()
        {
            state.snapshots.retain(|(step, _)| *step != self.step);
            self.core.publish_snapshots(&state);
        }
    }
}

impl Transaction {
    pub(super) fn new(session: Arc<SessionState>, id: TxnId, isolation: Isolation) -> Transaction {
        let partner = session.locks.lock().as_ref().map(|locks| locks.holder_id());
        // Step zero is left for locks that are never undone.
        let state = Mutex::new(State { isolation, partner, step: 1, ..State::default() });
        Transaction(Arc::new(Core {
            began: session.node.wall_clock(),
            session,
            id,
            state,
            xid: Default::default(),
        }))
    }

    pub fn id(&self) -> TxnId {
        self.0.id
    }

    pub fn isolation(&self) -> Isolation {
        self.0.state.lock().isolation
    }

    /// Sets the isolation level, which is meant to be done before the first statement.
    pub fn set_isolation(&self, isolation: Isolation) {
        self.0.state.lock().isolation = isolation;
    }

    /// Begins a statement, which sees all that the transaction has written so far. Nothing is
    /// sent yet: table locks and the snapshot are taken by its first action. Statements may nest
    /// and outlive later ones, as cursors do.
    pub fn statement(&self, access: Access<'_>) -> Statement {
        Statement::new(self.0.mark(), access)
    }

    /// A statement that reads one tablespace at a given time.
    pub(crate) fn statement_at(&self, tablespace: TablespaceId, at: Timestamp) -> Statement {
        Statement::at(self.0.mark(), tablespace, at)
    }

    /// A statement that only reads, at a past moment. It takes no table locks, and sees none of this transaction's
    /// writes.
    pub fn statement_in(&self, past: &crate::Past, tables: &[TableLock]) -> Statement {
        Statement::in_past(self.0.mark(), past, tables)
    }

    pub fn savepoint(&self) -> Savepoint {
        self.0.mark()
    }

    /// Undoes the writes and frees the locks since `savepoint`, which stays usable. Statements and
    /// savepoints begun after it must not be used again. SERIALIZABLE keeps its read locks.
    pub async fn rollback_to(&self, savepoint: &Savepoint) -> Result<()> {
        if !Arc::ptr_eq(&savepoint.core, &self.0) {
            return Err(Error::Ended);
        }
        self.0.active()?.undo(savepoint.step);
        self.0.send_undo().await
    }

    /// Locks a table now, without taking a snapshot. Returns false only for [`Wait::Skip`].
    /// On [`Error::StaleCatalog`] the lock is held all the same.
    pub async fn lock_table(&self, lock: TableLock, wait: Wait, catalog: CatalogVersion) -> Result<bool> {
        self.0.lock_table(lock, wait, catalog).await
    }

    /// Makes an empty space, private to this transaction until it commits.
    pub fn create_space(&self, tablespace: TablespaceId) -> Space {
        let space = Space { tablespace, id: SpaceId(self.0.node().unique_id()) };
        let mut state = self.0.state.lock();
        let step = state.step;
        state.private.insert(space, step);
        space
    }

    /// Whether this transaction created `space`.
    pub fn is_private(&self, space: Space) -> bool {
        self.0.state.lock().private.contains_key(&space)
    }

    /// Drops `space` at commit. The caller holds the table lock that keeps others out.
    pub fn drop_space(&self, space: Space) {
        let mut state = self.0.state.lock();
        let step = state.step;
        state.dropped.entry(space).or_insert(step);
    }

    pub fn has_writes(&self) -> bool {
        self.0.state.lock().has_writes()
    }

    /// The tables that the transaction has locked.
    pub fn locked_tables(&self) -> Vec<u32> {
        self.0.state.lock().branches.iter().flat_map(Branch::tables).collect()
    }

    /// Takes back all writes to some spaces, just before the commit. Returns false, having done nothing, if some may
    /// have been staged.
    pub fn discard_writes(&self, spaces: &[Space]) -> bool {
        let state = &mut *self.0.state.lock();
        let has_staged =
            |space: &Space| state.branch(space.tablespace).is_some_and(|it| !it.batches.is_empty());
        if spaces.iter().any(has_staged) {
            return false;
        }
        state.buffer.forget(spaces);
        state.catalog_written.take_if(|_| spaces.contains(&Space::CATALOG));
        true
    }

    /// Whether the transaction has no lock, write or lasting snapshot yet. A statement that began
    /// so and met [`Error::LockSiteLost`] can be run again, unseen, in a new transaction.
    pub fn is_blank(&self) -> bool {
        let state = self.0.state.lock();
        !state.branches.iter().any(|branch| branch.opened)
            && state.snapshot.is_none()
            && state.private.is_empty()
            && !state.has_writes()
            && !self.0.xid.is_announced()
    }

    /// Waits until every commit whose effects this transaction saw is durable. Call it before
    /// sending rows or an error to a client (a write's row count need not wait); if it fails, send
    /// its error instead. Usually ready at once. It also fails if the session's advisory locks are lost.
    pub async fn await_durable(&self) -> Result<()> {
        self.0.await_durable().await?;
        self.0.check_session_lease()
    }

    /// Commits, or rolls back and fails. After a change to the catalog, it returns once no node
    /// can act on the old one. If its future is dropped, the outcome is unknown.
    pub async fn commit(self) -> Result<()> {
        if !self.0.xid.is_announced() {
            return self.0.commit().await;
        }
        Box::pin(async {
            xid::record_commit(&self, false).await?;
            self.0.commit().await.inspect(|()| self.0.xid.settle())
        })
        .await
    }

    /// Returns once the lock sites that can be reached have freed the locks.
    pub async fn rollback(self) {
        self.0.end().wait().await;
        let recorded = self.0.xid.abort();
        recorded.wait().await;
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        self.0.end();
    }
}
