//! Named timelines of damage and full disks.

use std::time::Duration;

use bytes::Bytes;
use quorate_replication::{Copies, CopyState, FindingKind, Placement, TablespaceId};
use quorate_storage::{Disk, Log, LogOptions};
use quorate_txn::{Access, Engine, Error, Isolation, KeyRange, LockRequest, Result, Scan, Space, SpaceId};

use crate::rot::{check_until_clean, ruin};
use crate::{Setup, Violation, World};

type Outcome = Result<(), Violation>;

const DEFAULT: TablespaceId = TablespaceId::DEFAULT;
const FIRST: Space = Space { tablespace: DEFAULT, id: SpaceId(100) };
const SECOND: Space = Space { tablespace: DEFAULT, id: SpaceId(200) };
const ROWS: u8 = 60;
const MARKER: &[u8] = b"the needle in the haystack";

async fn put(engine: &Engine, space: Space, key: u8, value: Vec<u8>) -> Result<()> {
    let transaction = engine.session(1).begin(Isolation::ReadCommitted);
    let statement = transaction.statement(Access::default());
    statement.lock(space, &[key], LockRequest::CLAIM).await?;
    statement.put(space, &[key], Bytes::from(value));
    statement.finish().await?;
    transaction.commit().await
}

struct Ward(World);

impl Ward {
    /// Two spaces of flushed rows, with the marker in the middle of the first. Nothing is scrubbed unasked.
    fn new(nodes: usize) -> Result<Self, Violation> {
        let mut setup = Setup::new(1, nodes);
        setup.tuning.scrub_interval = Duration::from_secs(1 << 20);
        let mut ward = Self(World::start(setup)?);
        for (space, key) in
            [FIRST, SECOND].into_iter().flat_map(|space| (0..ROWS).map(move |key| (space, key)))
        {
            let marker = if (space, key) == (FIRST, ROWS / 2) { MARKER } else { b"" };
            assert_eq!(ward.put(0, space, key, [marker, &[key; 1000]].concat())?, Ok(()));
        }
        ward.wait(3)?;
        Ok(ward)
    }

    fn wait(&mut self, seconds: u64) -> Outcome {
        self.0.run_for(Duration::from_secs(seconds))
    }

    fn put(
        &mut self,
        machine: usize,
        space: Space,
        key: u8,
        value: Vec<u8>,
    ) -> Result<Result<()>, Violation> {
        self.0.call(machine, async move |engine| put(&engine, space, key, value).await)
    }

    fn count(&mut self, machine: usize, space: Space) -> Result<Result<usize>, Violation> {
        self.0.call(machine, async move |engine| {
            let transaction = engine.session(1).begin(Isolation::ReadCommitted);
            let (statement, mut scan) =
                (transaction.statement(Access::default()), Scan::new(space, KeyRange::all()));
            let mut rows = 0;
            while let Some(page) = statement.next_page(&mut scan).await? {
                rows += page.len();
            }
            Ok(rows)
        })
    }

    fn alter(&mut self, alter: impl Fn(&mut Placement) + 'static) -> Outcome {
        let altered =
            self.0.call(0, async |engine| engine.cluster().alter_tablespace(DEFAULT, alter).await)?;
        altered.map_err(|error| error.to_string())?;
        self.wait(1)?;
        self.0.recover()
    }

    fn folders(&self, machine: usize) -> Vec<String> {
        let names = self.0.disk(machine).list().unwrap().into_iter();
        names.filter(|name| name.starts_with("tablespace-1663-")).collect()
    }

    /// Spoils the marker wherever it is in the files whose names begin so.
    fn damage(&self, machine: usize, prefix: &str) {
        let (folder, mut spoiled) = (self.0.disk(machine).subfolder(&self.folders(machine)[0]).unwrap(), 0);
        for name in folder.list().unwrap().iter().filter(|name| name.starts_with(prefix)) {
            let file = folder.open(name).unwrap().unwrap();
            let contents = file.read_all().unwrap();
            for (at, _) in contents.windows(MARKER.len()).enumerate().filter(|(_, bytes)| *bytes == MARKER) {
                file.write_at(at as u64, b"T").and_then(|()| file.sync()).unwrap();
                spoiled += 1;
            }
        }
        assert!(spoiled > 0, "the marker is in no {prefix} file");
    }

    fn restart(&mut self, machines: &[usize]) -> Outcome {
        machines.iter().for_each(|machine| self.0.crash(*machine));
        machines.iter().for_each(|machine| self.0.boot(*machine));
        self.wait(3)
    }

    fn lock_site(&self) -> usize {
        self.0.lock_site(DEFAULT).expect("a node is running")
    }

    /// The kinds of finding that checks make before they come clean, with the rows then intact.
    fn heal(&mut self) -> Result<Vec<FindingKind>, Violation> {
        let mut kinds: Vec<_> = check_until_clean(&mut self.0)?.iter().map(|finding| finding.kind).collect();
        kinds.retain(|kind| *kind != FindingKind::Unchecked);
        kinds.dedup();
        assert_eq!(self.count(0, FIRST)?, Ok(ROWS.into()));
        Ok(kinds)
    }

    fn counter(&self, machine: usize, name: &str) -> u64 {
        let counters = self.0.engine(machine).expect("the node is running").cluster().counters();
        counters.into_iter().find(|(counter, _)| *counter == name).expect("there is such a counter").1
    }
}

#[test]
fn a_check_finds_damage_beneath_the_cache_and_the_copy_is_rebuilt() -> Outcome {
    let mut ward = Ward::new(3)?;
    assert_eq!(ward.heal()?, []);
    for machine in 0..3 {
        let before = ward.folders(machine);
        ward.damage(machine, "rows");
        assert_eq!(ward.heal()?, [FindingKind::Rows]);
        ward.wait(1)?;
        assert!(ward.folders(machine).len() == 1 && ward.folders(machine) != before);
    }
    Ok(())
}

#[test]
fn a_read_that_meets_damage_at_the_lock_site_is_answered_by_another_copy() -> Outcome {
    let mut ward = Ward::new(3)?;
    ward.alter(|placement| placement.lock_site = Some("n1".into()))?;
    ward.damage(1, "rows");
    ward.restart(&[1])?;
    assert_eq!(ward.lock_site(), 1);
    assert_eq!(ward.count(0, FIRST)?, Ok(ROWS.into()));
    assert_eq!(ward.counter(1, "damaged_copies"), 1);
    ward.heal().map(drop)
}

#[test]
fn a_copy_is_rebuilt_even_when_every_commit_needs_it() -> Outcome {
    let mut ward = Ward::new(3)?;
    ward.alter(|placement| (placement.copies, placement.min_copies) = (Copies::Count(3), Some(3)))?;
    ward.damage(ward.lock_site(), "rows");
    assert_eq!(ward.heal()?, [FindingKind::Rows]);
    let machine = ward.lock_site();
    ruin(&*ward.0.disk(machine).subfolder(&ward.folders(machine)[0]).unwrap(), "promise");
    ward.restart(&[machine])?;
    ward.heal().map(drop)
}

#[test]
fn with_every_copy_damaged_the_other_rows_are_served_and_no_file_is_lost() -> Outcome {
    for nodes in [1, 3] {
        let (mut ward, all) = (Ward::new(nodes)?, Vec::from_iter(0..nodes));
        let folders: Vec<_> = all.iter().map(|machine| ward.folders(*machine).remove(0)).collect();
        all.iter().for_each(|machine| ward.damage(*machine, "rows"));
        ward.restart(&all)?;
        for round in 0..3 {
            let failed = ward.count(0, FIRST)?;
            assert!(
                matches!(failed, Err(Error::Unreadable { space: Some(id), .. }) if id == FIRST.id),
                "{failed:?}"
            );
            ward.wait(2)?;
            assert_eq!(ward.count(0, SECOND)?, Ok(usize::from(ROWS + round)));
            assert_eq!(ward.put(0, SECOND, ROWS + round, vec![0; 40_000])?, Ok(()));
        }
        assert!(all.iter().all(|machine| ward.folders(*machine).contains(&folders[*machine])));
    }
    Ok(())
}

#[test]
fn a_damaged_log_is_flushed_away_while_running_and_rebuilt_after_a_restart() -> Outcome {
    for (nodes, restarts) in [(1, false), (3, false), (3, true)] {
        let mut ward = Ward::new(nodes)?;
        assert_eq!(ward.put(0, FIRST, 0, MARKER.into())?, Ok(()));
        assert_eq!(ward.put(0, FIRST, 1, Vec::new())?, Ok(()));
        let machine = ward.lock_site();
        ward.damage(machine, "log-");
        if restarts {
            ward.restart(&[machine])?;
        }
        assert_eq!(ward.heal()?, if restarts { vec![] } else { vec![FindingKind::Log] });
        assert_eq!(ward.counter(machine, "damaged_copies"), u64::from(restarts));
        ward.restart(&[machine])?;
        assert_eq!(ward.heal()?, []);
    }
    Ok(())
}

#[test]
fn a_lone_copy_starts_with_a_damaged_log_only_if_the_damaged_record_was_flushed() -> Outcome {
    for is_flushed in [true, false] {
        let mut ward = Ward::new(1)?;
        ward.wait(62)?;
        assert_eq!(ward.put(0, FIRST, 0, MARKER.into())?, Ok(()));
        ward.wait(if is_flushed { 62 } else { 0 })?;
        assert_eq!(ward.put(0, SECOND, ROWS, Vec::new())?, Ok(()));
        ward.damage(0, "log-");
        ward.restart(&[0])?;
        let counted = ward.count(0, SECOND)?.map_err(|error| error.code());
        assert_eq!(counted, if is_flushed { Ok(usize::from(ROWS) + 1) } else { Err("XX001") });
        assert_eq!(ward.counter(0, "findings"), 1);
    }
    Ok(())
}

#[test]
fn a_page_that_cannot_be_read_is_repaired_in_every_kind_of_file() -> Outcome {
    for restarts in [false, true] {
        let mut ward = Ward::new(3)?;
        for (round, file) in ["rows", "log-", "promise", "raft", "identity"].into_iter().enumerate() {
            let (machine, is_of_copy) = (round % 3, round < 3);
            let path = if is_of_copy { format!("{}/{file}", ward.folders(machine)[0]) } else { file.into() };
            // Many pages of the rows file are free.
            for _ in 0..if file == "rows" { 20 } else { 1 } {
                ward.0.disk(machine).spoil_page(&path).unwrap();
            }
            if restarts {
                ward.restart(&[machine])?;
            }
            let found = ward.heal()?;
            assert!(restarts || !found.is_empty(), "{file}");
            ward.restart(&[machine])?;
            assert_eq!(ward.heal()?, [], "{file}");
        }
    }
    Ok(())
}

#[test]
fn a_lone_node_starts_with_a_bad_sector_in_each_small_file() -> Outcome {
    let mut ward = Ward::new(1)?;
    for path in ["raft".into(), "identity".into(), format!("{}/promise", ward.folders(0)[0])] {
        ward.0.disk(0).spoil_page(&path).unwrap();
    }
    ward.restart(&[0])?;
    ward.heal().map(drop)
}

#[test]
fn what_a_node_serves_after_a_failed_sync_survives_the_next_loss_of_power() -> Outcome {
    let mut ward = Ward::new(1)?;
    for key in 0..8 {
        ward.0.disk(0).fail_sync_after(key.into());
        while ward.0.try_call(0, async move |engine| put(&engine, FIRST, key, vec![1; 9000]).await)?.is_some()
            && ward.0.engine(0).is_some()
        {}
        ward.0.recover()?;
        assert_eq!(ward.put(0, SECOND, ROWS + key, Vec::new())?, Ok(()));
        ward.0.lose_power(0);
        ward.0.recover()?;
        assert_eq!(ward.count(0, SECOND)?, Ok(usize::from(ROWS + key) + 1));
    }
    assert_eq!(ward.heal()?, []);
    Ok(())
}

#[test]
fn a_copy_that_differs_under_good_checksums_is_outvoted() -> Outcome {
    let mut ward = Ward::new(3)?;
    for machine in 0..3 {
        assert_eq!(ward.put(0, FIRST, 0, MARKER.into())?, Ok(()));
        ward.wait(1)?;
        ward.0.crash(machine);
        let folder = ward.0.disk(machine).subfolder(&ward.folders(machine)[0]).unwrap();
        let log = Log::open(folder, LogOptions::default()).unwrap();
        let is_marked = |index: &u64| {
            log.read(*index, 0).unwrap()[0].payload.windows(MARKER.len()).any(|it| it == MARKER)
        };
        let index = (0..=log.end().index).rev().find(is_marked).unwrap();
        let records: Vec<_> =
            (index..=log.end().index).flat_map(|index| log.read(index, 0).unwrap()).collect();
        log.truncate_after(index - 1).unwrap();
        for record in records {
            let mut payload = record.payload.to_vec();
            if let Some(at) = payload.windows(MARKER.len()).position(|bytes| bytes == MARKER) {
                payload[at] = b'T';
            }
            log.append(record.position.view, payload.into());
        }
        log.sync().unwrap();
        ward.restart(&[machine])?;
        assert_eq!(ward.heal()?[0], FindingKind::Difference);
        assert_eq!(ward.counter(machine, "damaged_copies"), 1);
    }
    Ok(())
}

#[test]
fn a_node_that_has_forgotten_its_vote_returns_as_a_new_member() -> Outcome {
    let mut ward = Ward::new(3)?;
    let id = |ward: &Ward, machine| ward.0.engine(machine).expect("the node is running").node();
    for (machine, name) in [(0, "raft"), (1, "identity")] {
        let before = id(&ward, machine);
        ward.0.disk(machine).flip_bit(name).unwrap();
        ward.restart(&[machine])?;
        assert_eq!((id(&ward, machine), ward.counter(machine, "findings")), (before, 1));
        ruin(ward.0.disk(machine), name);
        assert_eq!(ward.heal()?, [FindingKind::File]);
        assert_eq!(id(&ward, machine), before);
        ruin(ward.0.disk(machine), name);
        ward.restart(&[machine])?;
        assert_eq!(ward.heal()?, []);
        assert_ne!(id(&ward, machine), before);
    }
    Ok(())
}

#[test]
fn a_full_disk_refuses_rows_serves_reads_and_recovers() -> Outcome {
    for nodes in [1, 3] {
        let (mut ward, all) = (Ward::new(nodes)?, Vec::from_iter(0..nodes));
        all.iter().for_each(|machine| ward.0.disk(*machine).fill_leaving(0));
        for _ in 0..2 {
            ward.wait(1)?;
            assert_eq!(ward.put(0, FIRST, ROWS, vec![1])?, Err(Error::DiskFull));
            assert_eq!(ward.count(0, FIRST)?, Ok(ROWS.into()));
            ward.restart(&all)?;
        }
        ward.0.recover()?;
        ward.wait(1)?;
        assert_eq!(ward.put(0, SECOND, ROWS, vec![1])?, Ok(()));
        assert_eq!(ward.heal()?, []);
    }
    Ok(())
}

#[test]
fn one_full_node_stops_no_writes() -> Outcome {
    let mut ward = Ward::new(3)?;
    for has_reserve in [true, false, false, false] {
        let full = ward.lock_site();
        if has_reserve {
            ward.0.disk(full).fill_leaving(0)
        } else {
            ward.0.disk(full).set_full(true)
        }
        for key in 0..40 {
            let outcome = ward.put((full + 1) % 3, SECOND, key, vec![key; 5000])?;
            assert!(matches!(outcome, Ok(()) | Err(Error::LockSiteLost { .. })), "{outcome:?}");
        }
        ward.wait(2)?;
        assert_eq!(ward.put((full + 1) % 3, SECOND, 0, Vec::new())?, Ok(()));
        let status = ward.0.status((full + 1) % 3).expect("the node is running").tablespaces.remove(0);
        assert_eq!(status.copies[full].state, CopyState::Stale);
        assert_eq!(ward.heal()?, []);
    }
    Ok(())
}

#[test]
fn a_raft_leader_whose_handover_was_lost_is_replaced() -> Outcome {
    for first_back in 1..3 {
        let mut ward = Ward::new(3)?;
        // The founder leads Raft. It stalls for a moment and names an heir, who dies without having heard.
        let engine = ward.0.engine(0).expect("the node is running");
        ward.0.partition(&[0], false);
        ward.0.disk(0).set_full(true);
        ward.0
            .spawn(0, async move { _ = engine.cluster().create_tablespace("s", Placement::default()).await });
        ward.0.run_for(Duration::from_millis(80))?;
        ward.0.disk(0).set_full(false);
        (1..3).for_each(|machine| ward.0.crash(machine));
        ward.wait(5)?;
        ward.0.mend();
        ward.0.boot(first_back);
        ward.wait(1)?;
        ward.0.recover()?;
        assert_eq!(ward.put(first_back, SECOND, 1, vec![1])?, Ok(()));
    }
    Ok(())
}
