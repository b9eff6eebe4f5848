//! Queue order, local deadlocks, and the table's invariants under random use.

use super::*;
use crate::deadlock::resolve_locally;
use crate::{KeyRange, RowMode, TableMode};

const SPACE: SpaceId = SpaceId(9);
const SHARE: LockMode = LockMode::Row(RowMode::Share);
const UPDATE: LockMode = LockMode::Row(RowMode::Update);

fn row(key: u8) -> Resource {
    Resource::Row(SPACE, Key::from_slice(&[key]))
}

fn range(start: u8, end: u8) -> Resource {
    Resource::Range(SPACE, Box::new(KeyRange { start: vec![start].into(), end: Some(vec![end].into()) }))
}

/// Asks as a lock site does. `None` means granted at once.
fn ask(table: &mut LockTable, txn: u32, resource: &Resource, mode: LockMode) -> Option<Wake> {
    let claim = table.claim(TxnId::numbered(txn), mode, 1);
    (table.try_acquire(resource, claim, None) == Attempt::Busy).then(|| {
        let wake = table.enqueue(resource, claim, Waiter::default(), Instant::now());
        resolve_locally(&mut [table], 0, claim.txn);
        wake
    })
}

fn waiting(table: &LockTable) -> Vec<u32> {
    table.waits().map(|waiting| waiting.claim.txn.slot.number).collect()
}

#[test]
fn conflicts_are_symmetric() {
    use TableMode::*;
    let rows = [RowMode::KeyShare, RowMode::Share, RowMode::NoKeyUpdate, RowMode::Update].map(LockMode::Row);
    let tables = [
        AccessShare,
        RowShare,
        RowExclusive,
        ShareUpdateExclusive,
        Share,
        ShareRowExclusive,
        Exclusive,
        AccessExclusive,
    ];
    // The number of conflicting pairs in PostgreSQL's two tables.
    for (modes, pairs) in [(&rows[..], 10), (&tables.map(LockMode::Table)[..], 38)] {
        for (a, b) in modes.iter().flat_map(|a| modes.iter().map(move |b| (a, b))) {
            assert_eq!(a.conflicts() & b.bit() == 0, b.conflicts() & a.bit() == 0, "{a:?} and {b:?}");
        }
        assert_eq!(modes.iter().map(|mode| mode.conflicts().count_ones()).sum::<u32>(), pairs);
    }
}

#[test]
fn a_reader_does_not_pass_a_waiting_writer() {
    let mut table = LockTable::default();
    ask(&mut table, 1, &row(1), SHARE);
    ask(&mut table, 2, &row(1), UPDATE);
    ask(&mut table, 3, &row(1), SHARE);
    assert_eq!(waiting(&table), [2, 3]);
    table.withdraw(TxnId::numbered(2), None);
    assert!(waiting(&table).is_empty());
}

#[test]
fn a_claim_that_overtakes_queues_only_behind_a_holder() {
    let mut table = LockTable::default();
    ask(&mut table, 1, &row(1), SHARE);
    ask(&mut table, 2, &row(1), UPDATE);
    let mut overtake = |txn, mode| {
        let claim = Claim { overtakes: true, ..table.claim(TxnId::numbered(txn), mode, 1) };
        table.try_acquire(&row(1), claim, None)
    };
    assert!(matches!(overtake(3, SHARE), Attempt::Granted(_)));
    assert_eq!(overtake(4, UPDATE), Attempt::Busy);
}

#[test]
fn a_range_and_a_write_inside_it_exclude_each_other() {
    let mut table = LockTable::default();
    ask(&mut table, 1, &range(3, 9), SHARE);
    assert!(ask(&mut table, 2, &row(9), UPDATE).is_none());
    assert!(ask(&mut table, 2, &row(3), UPDATE).is_some());
    assert!(ask(&mut table, 3, &range(9, 10), SHARE).is_some());
    table.release_all(TxnId::numbered(1));
    assert_eq!(waiting(&table), [3]);
}

#[test]
fn the_wait_that_closes_a_cycle_is_its_only_victim() {
    let mut table = LockTable::default();
    ask(&mut table, 1, &row(1), UPDATE);
    ask(&mut table, 2, &row(2), UPDATE);
    ask(&mut table, 3, &row(1), UPDATE);
    ask(&mut table, 2, &row(1), UPDATE);
    let deadlock = ask(&mut table, 1, &row(2), UPDATE).unwrap().try_recv().unwrap().unwrap_err();
    assert_eq!(deadlock.members.iter().map(|member| member.txn.slot.number).collect::<Vec<_>>(), [1, 2]);
    assert_eq!(waiting(&table), [2, 3]);
}

#[test]
fn a_cycle_through_queue_order_costs_no_victim() {
    let mut table = LockTable::default();
    ask(&mut table, 1, &row(1), SHARE);
    ask(&mut table, 3, &row(2), UPDATE);
    ask(&mut table, 2, &row(1), UPDATE);
    let mut passing = ask(&mut table, 3, &row(1), SHARE).unwrap();
    ask(&mut table, 1, &row(2), UPDATE);
    assert!(passing.try_recv().unwrap().is_ok());
    assert_eq!(waiting(&table), [1, 2]);
}

#[test]
fn random_use_never_grants_a_conflict_or_leaves_a_deadlock() {
    const TRANSACTIONS: u32 = 6;
    for seed in 0..200 {
        let (mut random, mut table) = (fastrand::Rng::with_seed(seed), LockTable::default());
        for _ in 0..60 {
            let (number, key) = (random.u32(..TRANSACTIONS), random.u8(..5));
            let txn = TxnId::numbered(number);
            match random.u8(..10) {
                0 => table.release_all(txn),
                1 => table.withdraw(txn, None),
                _ if table.wait(txn).is_some() => {}
                2 => table.release_where(txn, |_, claim| claim.stamp % 2 == 0),
                3 => _ = ask(&mut table, number, &range(key, key + 2), SHARE),
                _ => {
                    let modes = [RowMode::KeyShare, RowMode::Share, RowMode::NoKeyUpdate, RowMode::Update];
                    ask(&mut table, number, &row(key), LockMode::Row(modes[random.usize(..4)]));
                }
            }
            check_invariants(&table);
        }
        // With no deadlock left, ending whoever can go on ends everybody.
        for txn in (0..TRANSACTIONS * TRANSACTIONS).map(|turn| TxnId::numbered(turn % TRANSACTIONS)) {
            if table.wait(txn).is_none() {
                table.release_all(txn);
            }
        }
        assert!(table.entries.is_empty() && table.held.is_empty() && !table.has_ranges(), "seed {seed}");
    }
}

fn check_invariants(table: &LockTable) {
    for (resource, claim, _) in table.all_grants() {
        let holder = Queued { claim: *claim, partner: None, place: 0 };
        assert!(!table.entries[resource].blocks(&holder) && !table.is_crossed(resource, &holder));
    }
    assert!(table.waits().all(|waiting| !table.edges(waiting).is_empty()));
    for (resource, entry) in &table.entries {
        assert!(entry.holders.iter().all(|holder| table.held(holder.claim.txn)[holder.slot] == *resource));
    }
    for key in (0..8).map(row) {
        let around = table.all_grants().filter(|(range, ..)| range.contains(&key));
        let expected: BTreeSet<_> = around.map(|(_, claim, _)| claim.txn).collect();
        assert_eq!(table.range_holders(&key).map(|claim| claim.txn).collect::<BTreeSet<_>>(), expected);
    }
}

#[test]
fn any_step_of_a_large_transaction_is_undone_alone() {
    let (mut table, txn) = (LockTable::default(), TxnId::numbered(1));
    for key in 1..=100 {
        let claim = table.claim(txn, UPDATE, key.into());
        table.try_acquire(&row(key), claim, None);
    }
    ask(&mut table, 2, &row(7), UPDATE);
    for (steps, left) in [(50..=50, 99), (7..=8, 97), (40..=200, 37), (1..=200, 0)] {
        let grants = table.grants_to_undo(txn, &steps);
        table.undo(txn, &grants);
        assert_eq!(table.held(txn).len(), left);
        assert_eq!(waiting(&table).is_empty(), left < 99);
        check_invariants(&table);
    }
}

#[test]
fn a_queue_behind_a_row_that_is_also_referred_to_has_one_edge_for_each_waiter() {
    let (mut table, update) = (LockTable::default(), LockMode::Row(RowMode::NoKeyUpdate));
    ask(&mut table, 1, &row(1), LockMode::Row(RowMode::KeyShare));
    (2..40).for_each(|txn| drop(ask(&mut table, txn, &row(1), update)));
    assert_eq!(table.waits().map(|waiting| table.edges(waiting).len()).collect::<Vec<_>>(), [1; 37]);
}

#[test]
fn keys_are_staged_without_locks_only_if_no_other_transaction_can_be_in_the_way() {
    let staged = (Resource::Staged(SPACE, BatchId(1)), Resource::STAGING);
    for ((resource, mode), is_free) in
        [((row(4), UPDATE), true), ((row(5), SHARE), false), ((range(1, 9), SHARE), false), (staged, false)]
    {
        let mut table = LockTable::default();
        ask(&mut table, 1, &resource, mode);
        assert!(table.is_free_to_stage(SPACE, TxnId::numbered(1), |key| key == [5]));
        assert!(table.is_free_to_stage(SpaceId(8), TxnId::numbered(2), |key| key == [5]));
        assert_eq!(table.is_free_to_stage(SPACE, TxnId::numbered(2), |key| key == [5]), is_free);
    }
}

#[test]
fn a_range_that_was_granted_without_waiting_does_not_spare_a_scan_its_wait() {
    for scanned in [range(1, 9), range(4, 6)] {
        let mut table = LockTable::default();
        ask(&mut table, 1, &row(5), UPDATE);
        let claim = Claim { passive: true, ..table.claim(TxnId::numbered(2), SHARE, 0) };
        table.grant(&range(1, 9), claim);
        assert!(ask(&mut table, 2, &scanned, SHARE).is_some());
    }
}
