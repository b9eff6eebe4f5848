//! A store that keeps everything forever, to say what every read should return.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::blobs::{Blob, Composite, Omit};
use crate::store::chain::Stamp;
use crate::{BatchId, Changes, Found, Outcome, Read, SpaceId, Timestamp};

#[derive(Clone, Debug)]
pub enum Change {
    Write(SpaceId, Bytes, Stamp, Option<Bytes>),
    Resolve(BatchId, Outcome),
    Drop(SpaceId, Timestamp),
    Horizon(Timestamp),
    State(Bytes, Option<Bytes>),
}

impl Change {
    pub fn apply(&self, changes: &mut Changes<'_>) {
        match self {
            Change::Write(space, key, Stamp::Committed(at), value) => {
                changes.put(*space, key, *at, value.as_deref())
            }
            Change::Write(space, key, Stamp::Staged(batch), value) => {
                changes.stage(*batch, *space, key, value.as_deref());
            }
            Change::Resolve(batch, outcome) => changes.resolve(*batch, *outcome),
            Change::Drop(space, at) => changes.drop_space(*space, *at),
            Change::Horizon(at) => changes.set_horizon(*at),
            Change::State(key, value) => changes.set_state(key, value.as_deref()),
        }
    }
}

/// What the blob with this id holds.
pub fn blob_bytes(id: u64, length: usize) -> Vec<u8> {
    (0..length as u64).map(|at| (id + at / 1000) as u8).collect()
}

/// A value as a read returns it.
pub fn as_read(value: &Bytes, omit: Omit) -> Bytes {
    let Some(written) = Composite::parse(value) else { return value.clone() };
    let blobs = written.blobs.iter().map(|blob| Blob { bytes: None, is_new: false, ..*blob });
    let bare = Composite { blobs: blobs.collect(), tail: written.tail };
    let found: Vec<_> = bare.lacking(omit).map(|blob| blob_bytes(blob.id, blob.length)).collect();
    bare.filled(omit, &found).into()
}

/// A key's versions, oldest first.
type Versions = Vec<(Stamp, Option<Bytes>)>;

#[derive(Default)]
pub struct Model {
    pub rows: BTreeMap<(SpaceId, Bytes), Versions>,
    pub batches: BTreeMap<BatchId, Option<Outcome>>,
    pub dropped: BTreeMap<SpaceId, Timestamp>,
    pub horizon: Timestamp,
    pub state: BTreeMap<Bytes, Bytes>,
}

impl Model {
    pub fn apply(&mut self, change: &Change) {
        match change.clone() {
            Change::Write(space, key, stamp, value) => {
                if let Stamp::Staged(batch) = stamp {
                    self.batches.entry(batch).or_default();
                }
                let value = value.map(|value| as_read(&value, Omit::NONE));
                self.rows.entry((space, key)).or_default().push((stamp, value));
            }
            Change::Resolve(batch, outcome) => {
                _ = self.batches.entry(batch).or_default().get_or_insert(outcome)
            }
            Change::Drop(space, at) => _ = self.dropped.insert(space, at),
            Change::Horizon(at) => self.horizon = self.horizon.max(at),
            Change::State(key, Some(value)) => _ = self.state.insert(key, value),
            Change::State(key, None) => _ = self.state.remove(&key),
        }
    }

    pub fn unresolved(&self) -> Vec<BatchId> {
        self.batches.iter().filter(|(_, outcome)| outcome.is_none()).map(|(&batch, _)| batch).collect()
    }

    pub fn get(&self, space: SpaceId, key: &Bytes, read: Read<'_>) -> Found<Bytes> {
        let mut found = Found::default();
        if self.dropped.get(&space).is_some_and(|&at| at <= read.at) {
            return found;
        }
        for (stamp, value) in self.rows.get(&(space, key.clone())).into_iter().flatten().rev() {
            let committed = match *stamp {
                Stamp::Committed(at) => Some(at),
                Stamp::Staged(batch) => match self.batches[&batch] {
                    Some(Outcome::Committed(at)) => Some(at),
                    Some(Outcome::Aborted) => None,
                    None if read.own_batches.contains(&batch) => {
                        return Found { value: value.clone(), own: true, ..found };
                    }
                    None => {
                        found.staged_by.get_or_insert(batch);
                        None
                    }
                },
            };
            if let Some(at) = committed.filter(|&at| at <= read.at) {
                let timestamp = if value.is_some() || at > self.horizon { at } else { 0 };
                return Found { value: value.clone(), timestamp, ..found };
            }
        }
        found
    }
}
