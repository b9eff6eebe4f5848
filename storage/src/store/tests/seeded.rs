//! The store against the model, under seeded flushes, collection, transfers, full disks and crashes.

use std::collections::BTreeMap;
use std::ops::{Bound, ControlFlow, RangeBounds};

use bytes::Bytes;
use fastrand::Rng;

use super::model::{Change, Model, as_read, blob_bytes};
use super::{copy, open, position, stored_entries};
use crate::blobs::{Blob, Composite, Omit};
use crate::store::chain::Stamp;
use crate::store::keys::Section;
use crate::{BatchId, Error, Found, Outcome, Read, Result, Scan, SimulatedDisk, SpaceId, Store};

pub(super) struct Run {
    pub random: Rng,
    disk: SimulatedDisk,
    pub store: Store,
    model: Model,
    log: Vec<Vec<Change>>,
    spaces: Vec<SpaceId>,
    /// How many different keys a space may have.
    keys: u32,
    /// How far the horizon may stay behind.
    retention: u64,
}

fn numbered_key(number: u32) -> Bytes {
    match number {
        0 => Bytes::new(),
        _ if number.is_multiple_of(59) => format!("{number:x<8000}").into(),
        _ if number.is_multiple_of(7) => format!("{number:x<40}").into(),
        _ => number.to_string().into(),
    }
}

impl Run {
    pub fn new(seed: u64) -> Run {
        let (mut random, disk) = (Rng::with_seed(seed), SimulatedDisk::new(seed));
        Run {
            keys: [4, 60, 1000][random.usize(..3)],
            retention: [40, 400][random.usize(..2)],
            store: open(&disk).unwrap(),
            model: Model::default(),
            log: Vec::new(),
            spaces: vec![SpaceId(0), SpaceId(1), SpaceId(u64::MAX)],
            random,
            disk,
        }
    }

    fn now(&self) -> u64 {
        self.log.len() as u64 + 1
    }

    fn key(&mut self) -> Bytes {
        numbered_key(self.random.u32(..self.keys))
    }

    fn value(&mut self) -> Option<Bytes> {
        let length = match self.random.u8(..100) {
            0..25 => return None,
            25 => self.random.usize(..9000),
            _ => self.random.usize(..200),
        };
        Some(vec![self.random.u8(..); length].into())
    }

    /// A write whose value may have blobs, some of them shared with the version before it.
    fn write(&mut self, space: SpaceId, stamp: Stamp) -> Change {
        let (key, value) = (self.key(), self.value());
        let unresolved = self.model.unresolved();
        let last = self.model.get(space, &key, Read { at: u64::MAX, own_batches: &unresolved }).value;
        let last = last.as_deref().and_then(Composite::parse);
        let Some(tail) = value.as_deref().filter(|_| last.is_some() || self.random.u8(..12) == 0) else {
            return Change::Write(space, key, stamp, value);
        };
        let (id, length) = (self.random.u64(..1 << 62), self.random.usize(1..9000));
        let bytes = blob_bytes(id, length);
        let shared = last.iter().flat_map(|last| &last.blobs).filter(|_| self.random.u8(..3) > 0);
        let mut blobs: Vec<_> = shared.map(|blob| Blob { bytes: None, ..*blob }).collect();
        if self.random.u8(..3) == 0 {
            let number = self.random.u16(..2);
            blobs.push(Blob { before: b"gap", number, id, length, bytes: Some(&bytes[..]), is_new: true });
        }
        let value = if blobs.is_empty() { tail.to_vec() } else { Composite { blobs, tail }.encode() };
        Change::Write(space, key, stamp, Some(value.into()))
    }

    /// Deletes a run of keys, or now and then fills it, at once or in a batch.
    fn sweep_keys(&mut self, space: SpaceId) {
        let mut keys: Vec<_> = (0..self.keys).map(numbered_key).collect();
        keys.sort();
        let (now, first) = (self.now(), self.random.usize(..keys.len()));
        let stamp =
            if self.random.u8(..4) == 0 { Stamp::Staged(BatchId(now)) } else { Stamp::Committed(now) };
        let value = (self.random.u8(..4) == 0).then(|| Bytes::from_static(b"row"));
        let run = keys.into_iter().skip(first).take(self.random.usize(..200));
        self.append(run.map(|key| Change::Write(space, key, stamp, value.clone())).collect());
    }

    fn random_record(&mut self) -> Vec<Change> {
        let (now, unresolved) = (self.now(), self.model.unresolved());
        let batch =
            self.random.choice(unresolved).filter(|_| self.random.u8(..4) > 0).unwrap_or(BatchId(now));
        let slot = self.random.usize(..self.spaces.len());
        let stamp = match self.random.u8(..100) {
            0..40 => Stamp::Committed(now),
            40..65 => Stamp::Staged(batch),
            65..75 => return vec![Change::Resolve(batch, Outcome::Committed(now))],
            75..80 => return vec![Change::Resolve(batch, Outcome::Aborted)],
            80..90 => {
                return vec![Change::Horizon(now.saturating_sub(self.retention - self.random.u64(..40)))];
            }
            90..98 => {
                return vec![Change::State(
                    vec![self.random.u8(..2), self.random.u8(..3)].into(),
                    self.value(),
                )];
            }
            _ => return vec![Change::Drop(std::mem::replace(&mut self.spaces[slot], SpaceId(now + 1)), now)],
        };
        let count = if self.random.u8(..5) == 0 { self.random.usize(..150) } else { self.random.usize(..6) };
        (0..count).map(|_| self.write(self.spaces[slot], stamp)).collect()
    }

    /// Deletes some of the last rows, at once or in a batch that the next round resolves, adds more, and flushes.
    /// A row fills most of a block, so deleting it removes the block.
    fn churn_the_end(&mut self) {
        for batch in self.model.unresolved() {
            let outcome =
                if self.random.u8(..8) > 0 { Outcome::Committed(self.now()) } else { Outcome::Aborted };
            self.append(vec![Change::Resolve(batch, outcome)]);
        }
        let (space, now) = (self.spaces[0], self.now());
        let write = |number, stamp, value| Change::Write(space, numbered_key(number), stamp, value);
        let (end, mut record) = (self.keys, Vec::new());
        self.keys += self.random.u32(..3);
        for number in end - 3..self.keys {
            let stamp = if number >= end || self.random.bool() {
                Stamp::Committed(now)
            } else {
                Stamp::Staged(BatchId(now))
            };
            let value = (number >= end).then(|| vec![number as u8; self.random.usize(1500..3500)].into());
            record.extend((number >= end || self.random.bool()).then(|| write(number, stamp, value)));
        }
        self.append(record);
        self.store.freeze();
        self.store.flush().unwrap();
    }

    fn append(&mut self, record: Vec<Change>) {
        record.iter().for_each(|change| self.model.apply(change));
        self.log.push(record);
        self.replay();
    }

    fn replay(&self) {
        for (index, record) in (1..).zip(&self.log).skip(self.store.applied().index as usize) {
            self.store
                .apply(position(index), |changes| record.iter().for_each(|change| change.apply(changes)));
        }
    }

    fn step(&mut self) -> Result<()> {
        match self.random.u8(..100) {
            0..50 => {
                let record = self.random_record();
                self.append(record);
            }
            50..58 => _ = self.store.freeze(),
            58..66 => self.store.flush()?,
            66..71 => _ = self.store.collect()?,
            71 => _ = self.store.discard_unflushed(),
            72 => _ = copy(&self.store.export(), &self.store, self.random.usize(..20_000))?,
            73 if self.random.bool() => self.disk.fail_sync_after(self.random.u64(..4)),
            73 => self.disk.fail_after(self.random.u64(..60)),
            74..77 => self.disk.set_full(self.random.u8(..3) == 0),
            77 => return Err(Error::Io("an idle crash".into())),
            78 => _ = self.store.verify(&[], u64::MAX, false)?,
            _ => self.check_reads()?,
        }
        self.replay();
        Ok(())
    }

    /// Ends the faults, as far as a restart does not.
    pub fn recover_with_room(&mut self) {
        self.disk.set_full(false);
        self.crash_and_recover();
    }

    pub fn take_steps(&mut self, count: usize) {
        for _ in 0..count {
            match self.step() {
                Ok(()) | Err(Error::Full) => {}
                Err(Error::Io(_)) => self.crash_and_recover(),
                Err(error) => panic!("{error}"),
            }
        }
    }

    fn crash_and_recover(&mut self) {
        let flushed = self.store.flushed();
        self.store = loop {
            if self.random.bool() {
                self.disk.power_loss()
            } else {
                self.disk.crash()
            }
            let interrupted = self.random.u8(..3) == 0;
            if interrupted {
                self.disk.fail_after(self.random.u64(..30));
            }
            match open(&self.disk) {
                Ok(store) if !interrupted => break store,
                Ok(_) | Err(Error::Io(_)) => assert!(interrupted),
                Err(error) => panic!("{error}"),
            }
        };
        assert!(self.store.flushed() >= flushed);
        self.replay();
    }

    fn bound(&mut self) -> Bound<Bytes> {
        match self.random.u8(..3) {
            0 => Bound::Included(self.key()),
            1 => Bound::Excluded(self.key()),
            _ => Bound::Unbounded,
        }
    }

    pub fn check_reads(&mut self) -> Result<()> {
        assert_eq!(self.store.unresolved_batches(), self.model.unresolved());
        let state = self.model.state.clone().into_iter().filter(|(key, _)| key[0] == 1);
        assert_eq!(self.store.state_range(&[1]), state.collect::<Vec<_>>());
        assert_eq!(self.store.state(&[0, 1]), self.model.state.get(&[0, 1][..]).cloned());

        let own_batches: Vec<_> =
            self.model.unresolved().into_iter().filter(|_| self.random.bool()).collect();
        let read = Read { at: self.random.u64(self.model.horizon..=self.now()), own_batches: &own_batches };
        let dropped = self.random.choice(self.model.dropped.keys());
        let space =
            self.random.choice(self.spaces.iter().chain(dropped).copied().collect::<Vec<_>>()).unwrap();
        for _ in 0..10 {
            let key = self.key();
            let found = self.store.get(space, &key, read)?;
            assert_eq!(Found { log_index: 0, ..found }, self.model.get(space, &key, read));
            let omit = Omit::ALL.except([0]);
            let expected = self.model.get(space, &key, read).value.map(|value| as_read(&value, omit));
            assert_eq!(self.store.get_omitting(space, &key, read, omit)?.value, expected);
        }
        if let Some(at) = self.model.horizon.checked_sub(1) {
            assert_eq!(
                self.store.get(space, b"", Read::at(at)),
                Err(Error::BelowHorizon { at, horizon: at + 1 })
            );
        }
        self.check_scan(space, read)?;
        self.check_changes(self.spaces[0], read.at)
    }

    /// A backup of changes must hear of the last change to every key, deletions included.
    fn check_changes(&mut self, space: SpaceId, through: u64) -> Result<()> {
        let (after, mut listed) = (self.random.u64(self.model.horizon..=through), BTreeMap::new());
        self.store.versions(space, Scan::ALL, (after, through), |key, at, value| {
            listed.entry(Bytes::copy_from_slice(key)).or_insert((at, value.map(Bytes::copy_from_slice)));
            ControlFlow::Continue(())
        })?;
        let keys = self.model.rows.keys().filter(|(in_space, _)| *in_space == space);
        let last = keys.map(|(_, key)| (key.clone(), self.model.get(space, key, Read::at(through))));
        let expected: BTreeMap<_, _> = last
            .filter(|(_, found)| found.timestamp > after)
            .map(|(key, found)| (key, (found.timestamp, found.value)))
            .collect();
        assert!(listed == expected, "listed {} keys, expected {}", listed.len(), expected.len());
        Ok(())
    }

    fn check_scan(&mut self, space: SpaceId, read: Read<'_>) -> Result<()> {
        let (mut bounds, reverse, include_absent) =
            ((self.bound(), self.bound()), self.random.bool(), self.random.bool());
        let keys =
            self.model.rows.keys().filter(|(in_space, key)| *in_space == space && bounds.contains(key));
        let mut expected: Vec<_> = keys
            .map(|(_, key)| (key.clone(), self.model.get(space, key, read)))
            .filter(|(_, found)| found.value.is_some() || include_absent && *found != Found::default())
            .collect();
        if reverse {
            expected.reverse();
        }
        let mut visited = Vec::new();
        loop {
            let (lower, upper) =
                (bounds.0.as_ref().map(|key| &key[..]), bounds.1.as_ref().map(|key| &key[..]));
            let scan = Scan { lower, upper, reverse, include_absent, max_keys: self.random.usize(1..300) };
            let end = self.store.scan(space, scan, read, |key, found| {
                let found =
                    Found { log_index: 0, ..found.with_value(found.value.map(Bytes::copy_from_slice)) };
                visited.push((Bytes::copy_from_slice(key), found));
                if self.random.u8(..100) == 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            })?;
            let Some(last) = end.resume_after else { break };
            *(if reverse { &mut bounds.1 } else { &mut bounds.0 }) = Bound::Excluded(last.into());
        }
        assert!(visited == expected, "scanned {} keys, expected {}", visited.len(), expected.len());
        Ok(())
    }

    /// Once every row is deleted and the horizon has passed, collection must leave nothing behind.
    pub fn check_nothing_leaks(&mut self) {
        self.recover_with_room();
        let now = self.now();
        let live = self.model.rows.keys().filter(|(space, _)| self.spaces.contains(space));
        let mut record: Vec<_> = live
            .map(|(space, key)| Change::Write(*space, key.clone(), Stamp::Committed(now), None))
            .collect();
        record.extend(
            self.model.unresolved().into_iter().map(|batch| Change::Resolve(batch, Outcome::Aborted)),
        );
        for record in [record, vec![Change::Horizon(now)]] {
            self.append(record);
            self.store.freeze();
            self.store.flush().unwrap();
        }
        while self.store.collect().unwrap() {}
        use Section::*;
        for section in [Blocks, History, Tombstones, TombstoneChores, Dropped, DropChores, Blobs, BlobChores]
        {
            assert_eq!(stored_entries(&self.store, section), 0, "{section:?}");
        }
        assert!(self.spaces.iter().all(|&space| self.store.estimate(space) == Default::default()));
        assert_eq!(self.store.memory_bytes(), 0);
    }
}

#[test]
fn reads_depend_only_on_the_records_applied() {
    let seeds = std::env::var("SEEDS").map_or(25, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        println!("seed {seed}");
        let mut run = Run::new(seed);
        run.take_steps(400);
        run.check_nothing_leaks();
    }
}

/// Blocks at the end of a space come and go, which is where a flush turns back to an earlier one.
#[test]
fn the_past_is_whole_however_the_last_blocks_empty() {
    for seed in 0..20 {
        println!("seed {seed}");
        let mut run = Run { keys: 103, spaces: vec![SpaceId(0)], ..Run::new(seed) };
        for _ in 0..60 {
            run.churn_the_end();
            run.check_reads().unwrap();
        }
        run.store.verify(&[], u64::MAX, false).unwrap();
        run.check_nothing_leaks();
    }
}

#[test]
fn leaping_over_deleted_rows_loses_none() {
    let mut ranges_seen = 0;
    for seed in 0..6 {
        println!("seed {seed}");
        let mut run = Run { keys: 400, spaces: vec![SpaceId(0)], ..Run::new(seed) };
        for _ in 0..50 {
            let space = run.spaces[0];
            run.sweep_keys(space);
            run.take_steps(3);
            for age in [0, 0, 1, 3, 20] {
                let at = (run.now() - 1).saturating_sub(age).max(run.model.horizon);
                if let Err(error) = run.check_scan(space, Read::at(at)) {
                    assert!(matches!(error, Error::Io(_)), "{error}");
                    run.crash_and_recover();
                }
            }
            ranges_seen += run.store.layers().active.rows.read().dead.len();
        }
    }
    assert!(ranges_seen > 10, "{ranges_seen}");
}

#[test]
fn a_seed_repeats_exactly() {
    let outcome = || {
        let mut run = Run::new(7);
        let steps: Vec<_> = (0..400)
            .map(|_| (run.step().inspect_err(|_| run.crash_and_recover()), run.store.flushed()))
            .collect();
        (steps, run.disk.syncs())
    };
    assert_eq!(outcome(), outcome());
}
