//! Locking rows.

use bytes::Bytes;
use quorate_replication::ClusterVersion;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::blobs::is_lacking;
use super::transaction::{Core, State};
use crate::ids::Key;
use crate::protocol::{Action, Baseline, LockAction, Output, TableRequest, unexpected};
use crate::{Fate, Isolation, Omit, Region, Result, RowMode, Space, Statement, Wait};

/// How to lock rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LockRequest {
    pub mode: RowMode,
    pub wait: Wait,
    /// Leave a key alone if the statement sees no row there, so as not to wait for an uncommitted
    /// insert. A point update needs no read before such a lock.
    pub only_existing: bool,
    /// Whether REPEATABLE READ reports a changed row instead of failing with
    /// [`Error::ConcurrentChange`](crate::Error::ConcurrentChange).
    pub tolerate_change: bool,
    /// What the rows are locked for. This is sent beside the request, not in it.
    #[serde(skip)]
    pub purpose: Purpose,
    /// The blobs that the rows may lack. This too is sent beside the request.
    #[serde(skip)]
    pub omit: Omit,
}

/// What rows are locked for. It takes version 2 of the cluster, and an isolation level at which reads do not lock.
/// Otherwise the request is served as a plain one, so its other fields must be right for that.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Purpose {
    /// The lock is on the key.
    #[default]
    Plain,
    /// Writing the row that the statement sees. The lock follows that row; see [`Locked::fate`].
    Write,
    /// Like `Write`, but only to keep others from writing.
    Hold,
    /// Inserting a row. A row that has the key is not locked, and is waited for only while it is being written.
    Claim,
    /// Like `Claim`, but a free key is neither locked nor waited for.
    Look,
}

impl Purpose {
    pub(crate) fn follows(self) -> bool {
        matches!(self, Purpose::Write | Purpose::Hold)
    }
}

impl LockRequest {
    /// A request for updating, deleting or locking rows.
    pub const fn existing(mode: RowMode) -> LockRequest {
        LockRequest {
            mode,
            wait: Wait::Block,
            only_existing: true,
            tolerate_change: false,
            purpose: Purpose::Plain,
            omit: Omit::NONE,
        }
    }

    pub const fn omitting(self, omit: Omit) -> LockRequest {
        LockRequest { omit, ..self }
    }

    /// A request for claiming a key that should be free.
    pub const CLAIM: LockRequest =
        LockRequest { only_existing: false, tolerate_change: true, ..LockRequest::existing(RowMode::Update) };

    /// Under SERIALIZABLE a lock is also a read, so it must keep out writers, of absent rows too.
    /// A caller that tolerates change depends only on the row's existence.
    fn serializable(self) -> LockRequest {
        let mode = if self.tolerate_change { self.mode } else { self.mode.max(RowMode::Share) };
        LockRequest { mode, only_existing: false, purpose: Purpose::Plain, ..self }
    }
}

/// What a lock request found under one key.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Locked {
    /// The newest row, counting all of this transaction's writes, the running statement's too.
    pub row: Option<Bytes>,
    /// Another transaction wrote or deleted the key after the statement's snapshot.
    pub changed: bool,
    /// This transaction wrote or deleted the key since the statement began.
    pub written_by_statement: bool,
    /// [`Wait::Skip`] left the key unlocked; `row` is `None`.
    pub skipped: bool,
    /// Where the row is now, if the [purpose](Purpose) follows rows. The other fields describe the row there.
    #[serde(skip)]
    pub fate: Fate,
}

type LockedRows = SmallVec<[Locked; 1]>;

impl Statement {
    /// Whether a request's [`Purpose`] counts, or every request is served as a plain one.
    pub fn heeds_purposes(&self) -> bool {
        self.core().node().cluster.version() >= ClusterVersion::V2
            && self.core().active().is_ok_and(|state| self.isolation(&state) != Isolation::Serializable)
    }

    pub async fn lock(&self, space: Space, key: &[u8], request: LockRequest) -> Result<Locked> {
        Ok(self.lock_rows(space, &[key], request).await?.pop().unwrap_or_default())
    }

    /// Locks the keys in order, in one hop unless the rows are large. One answer for each key, all held at once.
    pub async fn lock_many<K: AsRef<[u8]>>(
        &self,
        space: Space,
        keys: &[K],
        request: LockRequest,
    ) -> Result<Vec<Locked>> {
        let mut rows = self.lock_some(space, keys, request).await?;
        while rows.len() < keys.len() {
            rows.extend(self.lock_some(space, &keys[rows.len()..], request).await?);
        }
        Ok(rows)
    }

    /// Locks the first keys in one round trip: at least one, and no more once their rows come to about a megabyte.
    pub async fn lock_some<K: AsRef<[u8]>>(
        &self,
        space: Space,
        keys: &[K],
        request: LockRequest,
    ) -> Result<Vec<Locked>> {
        Ok(self.lock_rows(space, keys, request).await?.into_vec())
    }

    /// Locks regions of a space in order, each against the overlapping ones of other transactions. Needs version 2.
    pub async fn lock_regions(&self, space: Space, regions: &[Region]) -> Result<()> {
        if self.core().active()?.private.contains_key(&space) {
            return Ok(());
        }
        let tables = self.tables_for(space.tablespace).await?;
        self.core()
            .act(space.tablespace, tables, Action::LockRegions(space.id, regions.to_vec()))
            .await
            .map(drop)
    }

    async fn lock_rows<K: AsRef<[u8]>>(
        &self,
        space: Space,
        keys: &[K],
        request: LockRequest,
    ) -> Result<LockedRows> {
        let mut rows = self.lock_as_written(space, keys, request).await?;
        if rows.iter().any(|locked| is_lacking(&locked.row, request.omit)) {
            let keyed = keys.iter().zip(&mut rows).map(|(key, Locked { row, fate, .. })| match &*fate {
                Fate::Moved(key) => (&key[..], row),
                _ => (key.as_ref(), row),
            });
            let whole = Box::pin(self.fill_blobs(space, keyed.collect(), request.omit)).await?;
            rows.truncate(whole);
        }
        Ok(rows)
    }

    async fn lock_as_written<K: AsRef<[u8]>>(
        &self,
        space: Space,
        keys: &[K],
        request: LockRequest,
    ) -> Result<LockedRows> {
        if self.declares(space.tablespace) {
            self.take_lasting_snapshot(None).await?;
        }
        if let Some(rows) = self.lock_without_site(space, keys, request)? {
            self.lock_tables(false).await?;
            return Ok(rows);
        }
        let tables = self.tables_for(space.tablespace).await?;
        let action = self.lock_action(space, keys, request)?;
        let is_unfollowed = request.purpose.follows() && !action.request.purpose.follows();
        let LockAction { request, private, baseline, .. } = action;
        let action = match request.purpose {
            Purpose::Plain => Action::Lock(action),
            purpose => Action::LockFor(action, purpose),
        };
        let acted = self.core().act(space.tablespace, tables, action).await?;
        let mut rows = match acted.output {
            Output::Locked(rows) => rows,
            Output::Followed(rows) => {
                rows.into_iter().map(|(locked, fate)| Locked { fate, ..locked }).collect()
            }
            other => return Err(unexpected(other)),
        };

        let state = &mut *self.core().active()?;
        if baseline == Baseline::Now && self.declares(space.tablespace) {
            state.mark(self.step()).first_lock = Some(acted.at);
        }
        for (key, locked) in keys.iter().zip(&mut rows).filter(|(_, locked)| !locked.skipped) {
            let key = match &locked.fate {
                Fate::Stayed | Fate::Unknown => key.as_ref(),
                Fate::Moved(key) => &key[..],
                Fate::Left | Fate::Deleted => continue,
            };
            let own = self.own_row(state, space, key);
            let is_held = match request.purpose {
                Purpose::Claim => locked.row.is_none(),
                _ => locked.row.is_some() || !request.only_existing,
            };
            if (is_held || own.is_some()) && !private && request.mode >= RowMode::NoKeyUpdate {
                state.buffer.note_locked(space, Key::from_slice(key), state.step);
            }
            if let Some(own) = own {
                *locked = Locked { fate: std::mem::take(&mut locked.fate), ..own };
            } else if is_unfollowed && locked.changed {
                locked.fate = Fate::Unknown;
            }
        }
        Ok(rows)
    }

    /// The answers, if the gateway has every row and every lock already.
    fn lock_without_site<K: AsRef<[u8]>>(
        &self,
        space: Space,
        keys: &[K],
        request: LockRequest,
    ) -> Result<Option<LockedRows>> {
        let state = self.core().active()?;
        let (private, all_buffered) = (state.private.contains_key(&space), state.is_all_buffered(space));
        let answer = |key: &K| {
            let own =
                self.own_row(&state, space, key.as_ref()).or_else(|| all_buffered.then(Locked::default))?;
            // What the statement wrote here may be another row than the one that it read.
            let is_in_doubt = own.written_by_statement && request.purpose.follows();
            let is_locked = request.mode != RowMode::Update && state.buffer.is_locked(space, key.as_ref());
            (private || (is_locked && !is_in_doubt)).then_some(own)
        };
        Ok(keys.iter().map(answer).collect())
    }

    fn own_row(&self, state: &State, space: Space, key: &[u8]) -> Option<Locked> {
        let (step, row) = state.buffer.newest(space, key)?;
        Some(Locked { row: row.clone(), written_by_statement: *step >= self.step(), ..Locked::default() })
    }

    fn lock_action<K: AsRef<[u8]>>(
        &self,
        space: Space,
        keys: &[K],
        request: LockRequest,
    ) -> Result<LockAction> {
        let state = &mut *self.core().active()?;
        let isolation = self.isolation(state);
        let snapshot = if self.declares(space.tablespace) { self.snapshot(state, space)? } else { None };
        let first_lock = state.mark(self.step()).first_lock.filter(|_| self.declares(space.tablespace));
        let baseline = match (snapshot, first_lock) {
            (Some(snapshot), _) => Baseline::Snapshot(snapshot),
            (None, Some(since)) if isolation != Isolation::Serializable => Baseline::Since(since),
            (None, _) => Baseline::Now,
        };
        let key =
            |key: &K| (Key::from_slice(key.as_ref()), state.buffer.newest(space, key.as_ref()).is_some());
        let batches = |since| {
            state
                .branch(space.tablespace)
                .map_or_else(Vec::new, |branch| branch.batches_where(|step| step >= since))
        };
        let private = state.private.contains_key(&space);
        let request = match isolation {
            Isolation::Serializable => request.serializable(),
            _ if private || self.core().node().cluster.version() < ClusterVersion::V2 => {
                LockRequest { purpose: Purpose::Plain, ..request }
            }
            _ => request,
        };
        Ok(LockAction {
            space: space.id,
            keys: keys.iter().map(key).collect(),
            request,
            private,
            baseline,
            fail_on_change: isolation == Isolation::RepeatableRead
                && snapshot.is_some()
                && !request.tolerate_change,
            own_batches: batches(0),
            statement_batches: batches(self.step()),
        })
    }
}

impl Core {
    /// Locks the keys that were written without a lock. A statement's table locks go along.
    pub(super) async fn guard_writes(&self, statement: Option<&Statement>) -> Result<()> {
        loop {
            let (tablespace, keys) = {
                let mut state = self.active()?;
                if let Some((_, error)) = &state.refused_write {
                    return Err((**error).clone());
                }
                let Some(unguarded) = state.buffer.next_unguarded() else { return Ok(()) };
                unguarded
            };
            let tables = match statement {
                Some(statement) => statement.tables_for(tablespace).await?,
                None => TableRequest::default(),
            };
            let count = keys.len();
            self.act(tablespace, tables, Action::Guard(keys)).await?;
            let state = &mut *self.active()?;
            state.buffer.guarded(count, state.step);
        }
    }
}
