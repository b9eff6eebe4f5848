//! The log against a vector of records, under seeded crashes, full disks and damage.

use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;

use super::segment::Segment;
use crate::{Disk, Error, FileDisk, Log, LogOptions, Position, Record, Result, SimulatedDisk, envelope};

const SMALL: LogOptions = LogOptions { segment_bytes: 3000, tail_bytes: 700 };

fn open(disk: &SimulatedDisk) -> Result<Log> {
    Log::open(Arc::new(disk.clone()), SMALL)
}

fn contents(log: &Log, max_bytes: usize) -> Result<Vec<Record>> {
    let mut records = Vec::new();
    loop {
        let more = log.read(log.base().index + 1 + records.len() as u64, max_bytes)?;
        if more.is_empty() {
            return Ok(records);
        }
        assert!(
            more.len() == 1 || more.iter().map(|record| record.payload.len()).sum::<usize>() <= max_bytes
        );
        records.extend(more);
    }
}

fn payload(random: &mut Rng) -> Bytes {
    let length = if random.u8(..10) == 0 { random.usize(..3000) } else { random.usize(..100) };
    vec![random.u8(..3); length].into()
}

/// Every record since the last reset, trimmed or not, and how many of them must survive a crash.
#[derive(Clone, Default)]
struct Model {
    base: Position,
    records: Vec<Record>,
    durable: usize,
}

impl Model {
    fn allows(&self, log: &Log, found: &[Record]) -> bool {
        let Some(trimmed) = log.base().index.checked_sub(self.base.index) else { return false };
        let (start, end) = (trimmed as usize, trimmed as usize + found.len());
        self.records.get(start..end) == Some(found)
            && end >= self.durable
            && log.base() == self.records[..start].last().map_or(self.base, |record| record.position)
    }
}

struct Run {
    random: Rng,
    disk: SimulatedDisk,
    log: Log,
    model: Model,
    /// What the log may hold instead if a reset was interrupted.
    reset: Option<Model>,
    view: u64,
}

impl Run {
    fn step(&mut self) -> Result<()> {
        let (log, model) = (&self.log, &mut self.model);
        let somewhere = self.random.u64(log.base().index..=log.end().index);
        match self.random.u8(..100) {
            0..55 => {
                self.view += u64::from(self.random.u8(..20) == 0);
                let payload = payload(&mut self.random);
                model.records.push(Record { position: log.append(self.view, payload.clone()), payload });
            }
            55..80 => {
                assert_eq!(log.sync()?, log.end().index);
                model.durable = model.records.len();
            }
            80..84 => {
                let kept = (somewhere - model.base.index) as usize;
                model.durable = model.durable.min(kept);
                log.truncate_after(somewhere)?;
                model.records.truncate(kept);
            }
            84..88 => {
                let before = log.base().index;
                log.trim_through(somewhere)?;
                assert!((before..=somewhere).contains(&log.base().index));
            }
            88 => {
                self.view += 1;
                let base = Position { view: self.view, index: self.random.u64(..500) };
                self.reset = Some(Model { base, ..Model::default() });
                log.reset(base)?;
                *model = self.reset.take().unwrap();
            }
            89 => self.disk.fail_after(self.random.u64(..12)),
            90 => self.disk.fail_sync_after(self.random.u64(..3)),
            91..94 => self.disk.set_full(self.random.u8(..3) == 0),
            94..96 => return Err(Error::Io("an idle crash".into())),
            _ => {
                let found = contents(log, self.random.usize(..2000))?;
                assert!(model.allows(log, &found));
                assert_eq!(log.end(), model.records.last().map_or(model.base, |record| record.position));
                assert!(
                    found
                        .iter()
                        .all(|record| log.view_at(record.position.index) == Some(record.position.view))
                );
                assert_eq!(
                    log.size(),
                    found.iter().map(|record| record.payload.len() as u64 + 32).sum::<u64>()
                );
            }
        }
        Ok(())
    }

    fn crash_and_recover(&mut self) {
        self.log = loop {
            if self.random.bool() {
                self.disk.power_loss()
            } else {
                self.disk.crash()
            }
            let interrupted = self.random.u8(..3) == 0;
            if interrupted && self.random.bool() {
                self.disk.fail_sync_after(0);
            } else if interrupted {
                self.disk.fail_after(self.random.u64(..15));
            }
            match open(&self.disk) {
                Ok(log) if !interrupted => break log,
                Ok(_) | Err(Error::Io(_)) => assert!(interrupted),
                Err(error) => panic!("{error}"),
            }
        };
        let found = contents(&self.log, 1000).unwrap();
        if let Some(reset) = self.reset.take().filter(|reset| reset.allows(&self.log, &found)) {
            self.model = reset;
        }
        assert!(self.model.allows(&self.log, &found));
        self.model.durable = (self.log.end().index - self.model.base.index) as usize;
        self.model.records.truncate(self.model.durable);
    }
}

#[test]
fn keeps_a_prefix_that_includes_everything_synced() {
    for seed in 0..150 {
        println!("seed {seed}");
        let disk = SimulatedDisk::new(seed);
        let log = open(&disk).unwrap();
        let mut run =
            Run { random: Rng::with_seed(seed), disk, log, model: Model::default(), reset: None, view: 1 };
        for _ in 0..400 {
            match run.step() {
                Ok(()) => {}
                Err(Error::Full) => run.reset = None,
                Err(Error::Io(_)) => run.crash_and_recover(),
                Err(error) => panic!("{error}"),
            }
        }
    }
}

#[test]
fn a_flipped_bit_or_a_bad_sector_is_reported_or_harmless() {
    let mut reported = 0;
    for seed in 0..300 {
        let (disk, mut random) = (SimulatedDisk::new(seed), Rng::with_seed(seed));
        let log = open(&disk).unwrap();
        for _ in 0..random.u8(1..20) {
            log.append(1, payload(&mut random));
            log.append(1, payload(&mut random));
            log.sync().unwrap();
        }
        let written = contents(&log, 1000).unwrap();
        if seed % 2 == 0 { disk.flip_bit("log-") } else { disk.spoil_page("log-") }.unwrap();
        for result in [contents(&log, 1000), open(&disk).and_then(|log| contents(&log, 1000))] {
            match result {
                Ok(found) => assert_eq!(found, written, "seed {seed}"),
                Err(Error::Corrupt(_)) => reported += 1,
                Err(error) => panic!("seed {seed}: {error}"),
            }
        }
    }
    assert!(reported > 50);
}

#[test]
fn ignoring_syncs_loses_records() {
    let survives = |seed| {
        let disk = SimulatedDisk::new(seed);
        let log = open(&disk).unwrap();
        disk.set_ignore_syncs(true);
        log.append(1, Bytes::from_static(b"record"));
        log.sync().unwrap();
        disk.power_loss();
        open(&disk).is_ok_and(|log| log.end().index == 1)
    };
    assert!(!(0..20).all(survives));
}

#[test]
fn a_failed_sync_stays_failed() {
    let disk = SimulatedDisk::new(0);
    let log = open(&disk).unwrap();
    log.append(1, Bytes::from_static(b"record"));
    disk.fail_after(2);
    let failure = log.sync().unwrap_err();
    disk.fail_after(u64::MAX);
    assert_eq!((log.sync(), log.synced()), (Err(failure), 0));
}

#[test]
fn a_record_recovered_after_a_failed_sync_survives_power_loss() {
    for seed in 0..20 {
        let disk = SimulatedDisk::new(seed);
        let log = Log::open(Arc::new(disk.clone()), LogOptions::default()).unwrap();
        (1..=3).for_each(|byte| _ = log.append(1, vec![byte; 5000].into()));
        disk.fail_sync_after(0);
        log.sync().unwrap_err();
        disk.crash();
        let recovered = contents(&open(&disk).unwrap(), 1000).unwrap();
        disk.power_loss();
        assert!(recovered.len() == 3 && contents(&open(&disk).unwrap(), 1000).unwrap() == recovered);
    }
}

#[test]
fn a_bad_sector_among_flushed_records_loses_no_later_one() {
    for seed in 0..20 {
        let (disk, options) = (SimulatedDisk::new(seed), LogOptions { segment_bytes: 20_000, ..SMALL });
        let log = Log::open(Arc::new(disk.clone()), options).unwrap();
        for byte in 1..=6 {
            log.append(1, vec![byte; 5000].into());
            log.sync().unwrap();
        }
        let later = contents(&log, 1000).unwrap().split_off(4);
        disk.spoil_page(&Segment::name(1)).unwrap();
        Log::keep_after(&disk, Position { view: 1, index: 4 }).unwrap();
        assert!(contents(&open(&disk).unwrap(), 1000).unwrap() == later);
    }
}

#[test]
fn refuses_a_newer_format() {
    let disk = SimulatedDisk::new(0);
    disk.create(&Segment::name(1)).unwrap().write_at(0, &envelope::seal(2, &[0_u8; 24])).unwrap();
    assert!(matches!(open(&disk), Err(Error::NewerFormat { found: 2, supported: 1, .. })));
    Log::destroy(&disk).unwrap();
    assert_eq!(open(&disk).unwrap().end(), Position::default());
}

#[test]
fn appends_run_beside_syncs_on_real_files() {
    let folder = tempfile::tempdir().unwrap();
    let disk: Arc<dyn Disk> = Arc::new(FileDisk::new(folder.path().join("a/b")).unwrap());
    let payload = |index: u64| Bytes::from(vec![index as u8; if index == 500 { 1 << 20 } else { 50 }]);
    let log = Log::open(disk.clone(), SMALL).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| while log.sync().unwrap() < 1000 {});
        for index in 1..=1000 {
            log.append(1, payload(index));
        }
    });
    drop(log);
    let log = Log::open(disk, SMALL).unwrap();
    let found = contents(&log, 10_000).unwrap();
    assert!(found.into_iter().map(|record| record.payload).eq((1..=1000).map(payload)));
    assert_eq!(log.read(0, 1), Err(Error::Trimmed { index: 0 }));
}
