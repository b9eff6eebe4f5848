//! A few seeds of each differential suite, and proof that the comparisons can fail.

use std::ops::Range;

use quorate_differential::{Coverage, Servers, Suite};

use crate::harness::{Node, cluster, postgresql};

/// Requires that the servers agree, and that the scripts did enough for that to mean something.
fn agree(nodes: &[Node], suites: &[Suite], seeds: Range<u64>) -> Coverage {
    let reference = postgresql();
    let servers =
        Servers { postgresql: reference.config(), quorate: nodes.iter().map(Node::config).collect() };
    let mut coverage = Coverage::default();
    for seed in seeds.clone() {
        for suite in suites {
            if let Some(failure) = servers.test(*suite, seed, &mut coverage).unwrap() {
                panic!("Quorate differs from PostgreSQL:\n{failure}");
            }
        }
    }
    assert!(coverage.with_rows * 6 > coverage.statements, "{coverage}");
    assert!(coverage.invalid * 50 < coverage.statements, "{coverage}");
    assert!(coverage.undecided * 5 < seeds.count() * suites.len(), "{coverage}");
    coverage
}

#[test]
fn statements_answer_as_on_postgresql() {
    agree(&[Node::single()], &[Suite::Statements], 0..30);
}

#[test]
fn indexes_partitions_settings_and_cached_plans_change_no_answer() {
    agree(&[Node::single()], &[Suite::Plans], 0..20);
}

#[test]
fn slots_give_the_same_changes() {
    agree(&[Node::single()], &[Suite::Changes], 0..6);
}

#[test]
fn every_type_is_found_through_its_index() {
    agree(&[Node::single()], &[Suite::Paths], 0..15);
}

#[test]
fn rewrites_change_no_answer_at_any_node() {
    let nodes = cluster();
    for (seed, node) in (0..).zip(&nodes) {
        agree(std::slice::from_ref(node), &[Suite::Rewrites], seed..seed + 1);
    }
}

#[test]
fn the_order_of_joins_changes_no_answer() {
    agree(&[Node::single()], &[Suite::Joins], 0..4);
}

#[test]
fn procedures_behave_as_on_postgresql() {
    agree(&[Node::single()], &[Suite::Procedures], 0..5);
}

#[test]
fn sequences_and_privileges_behave_as_on_postgresql() {
    agree(&[Node::single()], &[Suite::Sequences, Suite::Privileges], 0..10);
}

#[test]
fn triggers_fire_as_on_postgresql() {
    agree(&[Node::single()], &[Suite::Triggers], 0..10);
}

#[test]
fn large_values_behave_as_on_postgresql() {
    agree(&[Node::single()], &[Suite::LargeValues], 0..3);
}

#[test]
fn temporary_objects_behave_as_on_postgresql() {
    agree(&[Node::single()], &[Suite::Temporary], 0..5);
}

#[test]
fn sessions_wait_and_fail_as_on_postgresql() {
    let coverage = agree(&[Node::single()], &[Suite::ReadCommitted, Suite::RepeatableRead], 0..30);
    assert!(coverage.waits > 20, "{coverage}");
}

#[test]
fn serializable_transactions_have_a_serial_order() {
    let coverage = agree(&[Node::single()], &[Suite::Serializable], 0..30);
    assert!(coverage.waits > 20, "{coverage}");
}

#[test]
fn sessions_at_different_nodes_do_likewise() {
    agree(&cluster(), &[Suite::ReadCommitted, Suite::RepeatableRead, Suite::Serializable], 100..106);
}

#[test]
fn real_differences_are_noticed() {
    let (node, reference) = (Node::single(), postgresql());
    let servers = Servers { postgresql: reference.config(), quorate: vec![node.config()] };
    let difference = |script: &str| {
        let difference = servers.compare(&script.parse().unwrap(), &mut Coverage::default()).unwrap();
        difference.map(|difference| difference.kind)
    };
    assert!(difference("SELECT version() LIKE $1 \\bind '%Quorate%' \\g").unwrap().starts_with("other rows"));
    assert_eq!(difference("SELECT FROM quorate.nodes").unwrap(), "success in place of 42P01");

    let write_skew = |level| {
        format!(
            "CREATE TABLE duty (id int PRIMARY KEY, is_on bool);
             INSERT INTO duty VALUES (1, true), (2, true);
             /* session 1 */ BEGIN ISOLATION LEVEL {level};
             /* session 2 */ BEGIN ISOLATION LEVEL {level};
             /* session 1 */ SELECT count(*) FROM duty WHERE is_on;
             /* session 2 */ SELECT count(*) FROM duty WHERE is_on;
             /* session 1 */ UPDATE duty SET is_on = false WHERE id = 1;
             /* session 2 */ UPDATE duty SET is_on = false WHERE id = 2;
             /* session 1 */ COMMIT;
             /* session 2 */ COMMIT;
             TABLE duty;"
        )
    };
    let by_serial_order = |level| difference(&format!("-- Judged by a serial order\n{}", write_skew(level)));
    assert_eq!(difference(&write_skew("REPEATABLE READ")), None);
    assert_eq!(difference(&write_skew("SERIALIZABLE")).unwrap(), "a wait in place of success");
    assert_eq!(by_serial_order("REPEATABLE READ").unwrap(), "no serial order");
    assert_eq!(by_serial_order("SERIALIZABLE"), None);
}
