//! A statement's table locks, snapshot, point reads and writes.

use bytes::Bytes;
use futures::future::{join_all, try_join_all};
use quorate_storage::blobs::lacking_bytes;
use quorate_storage::{MAX_KEY_BYTES, MAX_RECORD_BYTES, MAX_VALUE_BYTES};
use smallvec::SmallVec;

use super::blobs::is_lacking;
use super::transaction::{Core, State};
use crate::ids::{Key, Step};
use crate::protocol::{
    Acted, Action, Keys, Output, ROWS_BYTES, ReadAt, ReadView, Refusal, TableRequest, unexpected,
};
use crate::{
    CatalogVersion, Error, Isolation, Omit, Past, Result, Savepoint, Space, TableLock, TablespaceId,
    Timestamp, Wait,
};

/// What is buffered must fit in one message and one log record, with room for the locks of a prepare.
const MAX_BUFFER_BYTES: usize = MAX_RECORD_BYTES / 8 * 3;

/// What a statement declares before it runs.
#[derive(Clone, Copy, Debug, Default)]
pub struct Access<'a> {
    /// The tables that the statement uses. Their tablespaces share the statement's snapshot. Any other tablespace
    /// is read as it is at the time of each action.
    pub tables: &'a [TableLock],
    /// The committed catalog version that the statement was planned with.
    pub catalog: CatalogVersion,
    /// Take a new snapshot even under REPEATABLE READ: for constraint checks and index builds.
    pub fresh: bool,
}

/// A snapshot, and the actions that use it. It borrows nothing, so a cursor can keep it.
///
/// Reads see the snapshot and the writes made before the statement began. Under SERIALIZABLE they
/// lock what they cover and see the newest committed rows.
pub struct Statement {
    mark: Savepoint,
    tables: SmallVec<[TableLock; 3]>,
    /// The tablespaces of `tables`, once each.
    pub(super) tablespaces: SmallVec<[TablespaceId; 4]>,
    catalog: CatalogVersion,
    fresh: bool,
    pub(super) past: Option<Past>,
}

impl Statement {
    pub(super) fn new(mark: Savepoint, Access { tables, catalog, fresh }: Access<'_>) -> Statement {
        let mut tablespaces = SmallVec::new();
        for lock in tables {
            if !tablespaces.contains(&lock.tablespace) {
                tablespaces.push(lock.tablespace);
            }
        }
        Statement { mark, tables: SmallVec::from_slice(tables), tablespaces, catalog, fresh, past: None }
    }

    pub(super) fn at(mark: Savepoint, tablespace: TablespaceId, at: Timestamp) -> Statement {
        let mut statement = Statement::new(mark, Access { fresh: true, ..Access::default() });
        statement.tablespaces.push(tablespace);
        statement.set_snapshot(at);
        statement
    }

    pub(super) fn in_past(mark: Savepoint, past: &Past, tables: &[TableLock]) -> Statement {
        let mut statement = Statement::new(mark, Access { tables, fresh: true, ..Access::default() });
        statement.tables.clear();
        statement.past = Some(past.clone());
        statement.set_snapshot(past.at());
        statement
    }

    pub(super) fn core(&self) -> &Core {
        &self.mark.core
    }

    pub(super) fn step(&self) -> Step {
        self.mark.step
    }

    /// Whether one of the statement's tables is in `tablespace`.
    pub fn declares(&self, tablespace: TablespaceId) -> bool {
        self.tablespaces.contains(&tablespace)
    }

    /// Has the snapshot cover more tablespaces than those of the declared tables. Call it before the first action.
    #[inline]
    pub fn cover(&mut self, tablespaces: impl Iterator<Item = TablespaceId>) {
        for tablespace in tablespaces {
            if !self.covers(tablespace) {
                self.tablespaces.push(tablespace);
            }
        }
    }

    /// Whether what it reads in this tablespace is consistent with all its other reads.
    pub fn covers(&self, tablespace: TablespaceId) -> bool {
        self.past.is_some()
            || self.declares(tablespace)
            || self.isolation(&self.core().state.lock()) != Isolation::ReadCommitted
    }

    pub(super) fn isolation(&self, state: &State) -> Isolation {
        match state.isolation {
            Isolation::RepeatableRead if self.fresh => Isolation::ReadCommitted,
            isolation => isolation,
        }
    }

    /// Takes the table locks and the snapshot now, so that [`Error::StaleCatalog`] cannot come
    /// later: for cursors, and before output or side effects that precede the first action.
    pub async fn start(&self) -> Result<()> {
        if let Some(past) = &self.past {
            return self.check_coverage(past);
        }
        self.take_lasting_snapshot(None).await?;
        self.lock_tables(true).await
    }

    /// Whether the table locks are held, and [`Error::StaleCatalog`] can no longer come.
    fn has_tables(&self, state: &mut State) -> bool {
        let started = state.mark(self.step()).started || self.tables.iter().all(|lock| state.holds(lock));
        state.mark(self.step()).started = started;
        started
    }

    fn missing_tables(&self, state: &State, tablespace: TablespaceId, wait: Wait) -> TableRequest {
        let missing = self.tables.iter().filter(|lock| lock.tablespace == tablespace && !state.holds(lock));
        TableRequest {
            locks: missing.map(|lock| (lock.table, lock.mode)).collect(),
            wait,
            catalog: self.catalog,
        }
    }

    /// Readies the statement for an action in `tablespace`, and returns the table locks that the
    /// action must carry. With one tablespace, that leaves one hop for the whole of a point statement.
    pub(super) async fn tables_for(&self, tablespace: TablespaceId) -> Result<TableRequest> {
        if self.tablespaces[..] != [tablespace] {
            self.lock_tables(self.tablespaces.len() > 1).await?;
            return Ok(TableRequest::default());
        }
        let state = &mut *self.core().active()?;
        Ok(match state.mark(self.step()).started {
            true => TableRequest::default(),
            false => self.missing_tables(state, tablespace, Wait::Block),
        })
    }

    /// Takes the table locks that are missing and, if asked, READ COMMITTED's snapshot.
    pub(super) async fn lock_tables(&self, with_snapshot: bool) -> Result<()> {
        let (has_tables, wants_snapshot) = {
            let state = &mut *self.core().active()?;
            let takes_snapshot =
                self.isolation(state) == Isolation::ReadCommitted && !self.tablespaces.is_empty();
            (
                self.has_tables(state),
                with_snapshot && takes_snapshot && state.mark(self.step()).snapshot.is_none(),
            )
        };
        if has_tables && !wants_snapshot {
            return Ok(());
        }
        Box::pin(self.visit_sites(wants_snapshot)).await
    }

    /// Takes the table locks, and the snapshot if wanted, at each site, usually in one parallel round. A
    /// transaction waits in one place at a time, so contended table locks are awaited in turn; the snapshot must
    /// follow them all.
    async fn visit_sites(&self, wants_snapshot: bool) -> Result<()> {
        let action = if wants_snapshot { Action::Clock } else { Action::Open };
        let wait = if self.tablespaces.len() == 1 { Wait::Block } else { Wait::Skip };
        loop {
            let visits =
                self.tablespaces.iter().map(|tablespace| self.visit(*tablespace, wait, action.clone()));
            let visits = join_all(visits).await.into_iter().collect::<Result<Vec<_>>>()?;
            if !visits.iter().flatten().any(|acted| matches!(acted.output, Output::Skipped)) {
                if wants_snapshot {
                    self.agree_on_snapshot(visits.iter().flatten().map(|acted| acted.at).collect()).await?;
                }
                return Ok(());
            }
            for tablespace in &self.tablespaces {
                self.visit(*tablespace, Wait::Block, Action::Open).await?;
            }
        }
    }

    /// Takes the highest of the declared tablespaces' clocks as the snapshot, and brings the others up to it.
    async fn agree_on_snapshot(&self, clocks: SmallVec<[Timestamp; 4]>) -> Result<()> {
        let (core, at) = (self.core(), clocks.iter().copied().max().unwrap_or_default());
        let behind = self.tablespaces.iter().zip(&clocks).filter(|(_, clock)| **clock < at);
        let advance = |tablespace| async move {
            let reply = core.node().ask_for_snapshot(tablespace, &core.node().advance_to(at)).await;
            reply.map_err(|refusal| core.fail(tablespace, refusal))
        };
        let behind: Vec<_> = behind.map(|(tablespace, _)| advance(*tablespace)).collect();
        try_join_all(behind).await?;
        self.set_snapshot(at);
        Ok(())
    }

    async fn visit(&self, tablespace: TablespaceId, wait: Wait, action: Action) -> Result<Option<Acted>> {
        let tables = self.missing_tables(&*self.core().active()?, tablespace, wait);
        if tables.locks.is_empty() && matches!(action, Action::Open) {
            return Ok(None);
        }
        self.core().act(tablespace, tables, action).await.map(Some)
    }

    fn set_snapshot(&self, at: Timestamp) {
        let state = &mut *self.core().state.lock();
        let kept = *state.mark(self.step()).snapshot.get_or_insert(at);
        if !state.snapshots.contains(&(self.step(), kept)) {
            state.snapshots.push((self.step(), kept));
        }
        state.floor = state.floor.max(at);
        self.core().publish_snapshots(state);
    }

    fn lacks_lasting_snapshot(&self, state: &State) -> bool {
        self.isolation(state) == Isolation::RepeatableRead && state.snapshot.is_none()
    }

    /// Under REPEATABLE READ, takes the transaction's snapshot unless it has one.
    pub(super) async fn take_lasting_snapshot(&self, needed: Option<TablespaceId>) -> Result<()> {
        if !self.lacks_lasting_snapshot(&*self.core().active()?) {
            return Ok(());
        }
        let needed = self.tablespaces.iter().copied().chain(needed).collect();
        Box::pin(self.core().ask_every_clock(&needed)).await
    }

    /// The snapshot at which the statement sees `space`, if it has one yet.
    pub(super) fn snapshot(&self, state: &mut State, space: Space) -> Result<Option<Timestamp>> {
        match (self.isolation(state), &state.snapshot) {
            (Isolation::RepeatableRead, Some(snapshot)) => {
                let is_new = state.private.contains_key(&space);
                if !is_new && !snapshot.covers.contains(&space.tablespace) {
                    return Err(self.core().fail(space.tablespace, Refusal::NoBranch));
                }
                Ok(Some(snapshot.at))
            }
            _ => Ok(state.mark(self.step()).snapshot.filter(|_| self.declares(space.tablespace))),
        }
    }

    pub(super) fn read_view(&self, space: Space) -> Result<ReadView> {
        let state = &mut *self.core().active()?;
        let at = match state.isolation {
            Isolation::Serializable if state.private.contains_key(&space) => ReadAt::Newest,
            Isolation::Serializable => ReadAt::Locking,
            _ => self.snapshot(state, space)?.map_or(ReadAt::Clock, ReadAt::Snapshot),
        };
        let branch = state.branch(space.tablespace);
        Ok(ReadView {
            at,
            own_batches: branch
                .map_or_else(Vec::new, |branch| branch.batches_where(|step| step < self.step())),
            omit: Omit::NONE,
        })
    }

    /// Keeps the snapshot that a read took at the statement's only tablespace.
    pub(super) fn adopt_snapshot(&self, space: Space, asked: ReadAt, acted: &Acted) {
        if asked == ReadAt::Clock && self.declares(space.tablespace) {
            self.set_snapshot(acted.at);
        }
    }

    pub async fn get(&self, space: Space, key: &[u8]) -> Result<Option<Bytes>> {
        self.get_omitting(space, key, Omit::NONE).await
    }

    /// Like [`get`](Self::get), but the row may lack these blobs.
    pub async fn get_omitting(&self, space: Space, key: &[u8], omit: Omit) -> Result<Option<Bytes>> {
        Ok(self.fetch(space, &[key], omit).await?.pop().flatten())
    }

    /// One answer for each key, in one hop unless the rows are large. They are all held at once.
    pub async fn get_many<K: AsRef<[u8]>>(&self, space: Space, keys: &[K]) -> Result<Vec<Option<Bytes>>> {
        let mut rows = self.get_some(space, keys).await?;
        while rows.len() < keys.len() {
            rows.extend(self.get_some(space, &keys[rows.len()..]).await?);
        }
        Ok(rows)
    }

    /// Reads the first keys in one round trip: at least one, and no more once they come to about a megabyte.
    pub async fn get_some<K: AsRef<[u8]>>(&self, space: Space, keys: &[K]) -> Result<Vec<Option<Bytes>>> {
        self.get_some_omitting(space, keys, Omit::NONE).await
    }

    pub async fn get_some_omitting<K: AsRef<[u8]>>(
        &self,
        space: Space,
        keys: &[K],
        omit: Omit,
    ) -> Result<Vec<Option<Bytes>>> {
        let (mut rows, mut bytes) = (self.fetch(space, keys, omit).await?.into_vec(), 0);
        // The transaction's own rows count too, since the caller may copy them.
        let last = rows.iter().position(|row| {
            bytes += row.as_ref().map_or(0, Bytes::len);
            bytes >= ROWS_BYTES
        });
        rows.truncate(last.map_or(usize::MAX, |last| last + 1));
        Ok(rows)
    }

    async fn fetch<K: AsRef<[u8]>>(
        &self,
        space: Space,
        keys: &[K],
        omit: Omit,
    ) -> Result<SmallVec<[Option<Bytes>; 1]>> {
        let mut rows = self.fetch_as_written(space, keys, omit).await?;
        if rows.iter().any(|row| is_lacking(row, omit)) {
            let keyed = keys.iter().map(AsRef::as_ref).zip(&mut rows).collect();
            let whole = Box::pin(self.fill_blobs(space, keyed, omit)).await?;
            rows.truncate(whole);
        }
        Ok(rows)
    }

    async fn fetch_as_written<K: AsRef<[u8]>>(
        &self,
        space: Space,
        keys: &[K],
        omit: Omit,
    ) -> Result<SmallVec<[Option<Bytes>; 1]>> {
        if let Some(past) = &self.past {
            return Box::pin(self.past_rows(past, space, keys, omit)).await;
        }
        self.take_lasting_snapshot(Some(space.tablespace)).await?;
        let mut rows = SmallVec::with_capacity(keys.len());
        let (mut wanted, mut places) = (Keys::new(), SmallVec::<[usize; 1]>::new());
        {
            let state = self.core().active()?;
            let all_buffered = state.is_all_buffered(space);
            for (place, key) in keys.iter().enumerate() {
                let own = state.buffer.get(space, key.as_ref(), self.step());
                if own.is_none() && !all_buffered {
                    wanted.push(Key::from_slice(key.as_ref()));
                    places.push(place);
                }
                rows.push(own.cloned().flatten());
            }
        }
        if wanted.is_empty() {
            self.lock_tables(false).await?;
            return Ok(rows);
        }
        let tables = self.tables_for(space.tablespace).await?;
        let view = ReadView { omit, ..self.read_view(space)? };
        let asked = view.at;
        let acted = self
            .core()
            .act(space.tablespace, tables, Action::Get { space: space.id, keys: wanted, view })
            .await?;
        self.adopt_snapshot(space, asked, &acted);
        let Output::Rows(found) = acted.output else { return Err(unexpected(acted.output)) };
        if let Some(unanswered) = places.get(found.len()) {
            rows.truncate(*unanswered);
        }
        places.into_iter().zip(found).for_each(|(place, row)| rows[place] = row);
        Ok(rows)
    }

    /// Buffers a write. Unless the key is locked for writing, [`Statement::finish`] locks it in
    /// [`RowMode::NoKeyUpdate`](crate::RowMode::NoKeyUpdate), with no check of what it holds.
    pub fn put(&self, space: Space, key: &[u8], value: Bytes) {
        self.write(space, key, Some(value));
    }

    /// Buffers a deletion, like [`Statement::put`]. It counts as a change even if no row is there.
    pub fn delete(&self, space: Space, key: &[u8]) {
        self.write(space, key, None);
    }

    fn write(&self, space: Space, key: &[u8], value: Option<Bytes>) {
        let state = &mut *self.core().state.lock();
        let row_bytes = value.as_ref().map_or(0, Bytes::len);
        let sizes = [
            ("key", key.len(), MAX_KEY_BYTES),
            (
                "row",
                row_bytes + value.as_ref().map_or(0, |row| lacking_bytes(row, Omit::NONE)),
                MAX_VALUE_BYTES,
            ),
            ("write buffer", state.buffer.bytes() + row_bytes, MAX_BUFFER_BYTES),
        ];
        if let Some((what, size, limit)) = sizes.into_iter().find(|(_, size, limit)| size > limit) {
            state
                .refused_write
                .get_or_insert((state.step, Box::new(Error::TooLarge { what: what.into(), size, limit })));
            return;
        }
        if space == Space::CATALOG {
            state.catalog_written.get_or_insert(state.step);
        }
        let last_mark = state.marks.last().map_or(0, |mark| mark.step);
        state.buffer.write(space, key, (state.step, value), last_mark, !state.private.contains_key(&space));
    }

    /// Ends a statement that succeeded: takes the table locks that no action has carried yet, and
    /// locks the keys that were written without a lock.
    pub async fn finish(&self) -> Result<()> {
        if self.is_finished(&mut *self.core().active()?) {
            return Ok(());
        }
        // Boxed, since the caller copies the whole future even when there is nothing to do.
        Box::pin(async {
            self.take_lasting_snapshot(None).await?;
            self.core().guard_writes(Some(self)).await?;
            self.lock_tables(false).await
        })
        .await
    }

    fn is_finished(&self, state: &mut State) -> bool {
        !self.lacks_lasting_snapshot(state)
            && state.refused_write.is_none()
            && state.buffer.is_guarded()
            && self.has_tables(state)
    }
}

impl State {
    fn holds(&self, lock: &TableLock) -> bool {
        self.branch(lock.tablespace).is_some_and(|branch| branch.covers(lock.table, lock.mode))
    }

    /// Whether the lock site has nothing to say about a space.
    pub(super) fn is_all_buffered(&self, space: Space) -> bool {
        self.private.contains_key(&space)
            && self.branch(space.tablespace).is_none_or(|branch| branch.batches.is_empty())
    }
}
