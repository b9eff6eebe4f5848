//! Races between writers of a table with an exclusion constraint.

use crate::concurrent_writes::{in_parallel, node_with, race};
use crate::harness::{cluster, rows, sqlstate, wait_healthy};

const SCHEMA: &str = "CREATE EXTENSION btree_gist;
    CREATE TABLE lease (site int, block inet, note text, EXCLUDE USING gist (site WITH =, block inet_ops WITH &&))";

#[test]
fn a_writer_waits_only_for_a_conflicting_row() {
    let node = node_with(SCHEMA);
    let insert = |site, block| format!("INSERT INTO lease VALUES ({site}, '{block}')");
    assert_eq!(race(&node, &insert(1, "10.1.0.0/16"), &insert(1, "10.1.2.0/24")), Err("23P01".into()));
    let skipping = insert(1, "10.2.2.0/24") + " ON CONFLICT DO NOTHING";
    assert_eq!(race(&node, &insert(1, "10.2.0.0/16"), &skipping), Ok(0));
    assert_eq!(race(&node, "DELETE FROM lease WHERE block >> '10.2.2.2'", &skipping), Ok(1));
    assert_eq!(race(&node, "UPDATE lease SET note = 'kept'", &insert(1, "10.1.2.0/24")), Err("23P01".into()));
    assert_eq!(race(&node, "UPDATE lease SET site = 2", &insert(1, "10.1.2.0/24")), Ok(1));

    for (site, level) in [(3, "READ COMMITTED"), (5, "REPEATABLE READ"), (7, "SERIALIZABLE")] {
        let [mut first, mut second] = [(); 2].map(|()| node.connect());
        let begin = format!("BEGIN ISOLATION LEVEL {level}; SET LOCAL lock_timeout = '1ms';");
        first.batch_execute(&(begin.clone() + &insert(site, "10.0.0.0/24"))).unwrap();
        let beside = [insert(site, "10.0.1.0/24"), insert(site + 1, "10.0.0.0/24")].join(";");
        second.batch_execute(&(begin + &beside)).unwrap();
        first.batch_execute("COMMIT").unwrap();
        // The row is not in the snapshot of REPEATABLE READ, and counts all the same.
        assert_eq!(sqlstate(second.batch_execute(&insert(site, "10.0.0.7"))), "23P01", "{level}");
    }
}

#[test]
fn no_two_committed_rows_conflict() {
    let nodes = cluster();
    wait_healthy(&nodes);
    nodes[0].connect().batch_execute(SCHEMA).unwrap();
    in_parallel(&nodes, |client, rng| {
        for _ in 0..40 {
            let level = ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"][rng.usize(..3)];
            let block = format!("'10.0.{}.0/{}'", rng.u8(..32), rng.u8(22..25));
            let write = match rng.u8(..5) {
                0 => format!("UPDATE lease SET block = {block} WHERE block >>= '10.0.{}.0'", rng.u8(..32)),
                1 => format!("DELETE FROM lease WHERE block && {block}"),
                2 => format!("INSERT INTO lease VALUES (1, {block}) ON CONFLICT DO NOTHING"),
                _ => format!("INSERT INTO lease VALUES (1, {block})"),
            };
            let outcome = client.batch_execute(&format!("BEGIN ISOLATION LEVEL {level}; {write}; COMMIT"));
            if outcome.is_err() {
                assert!(["23P01", "40001", "40P01"].contains(&&*sqlstate(outcome)), "{write}");
                client.batch_execute("ROLLBACK").unwrap();
            }
            let excess = "SELECT count(b) - count(DISTINCT a.n) FROM (SELECT row_number() OVER () n, block FROM lease) a
                          JOIN lease b ON a.block && b.block";
            assert_eq!(rows(client, excess), ["0"]);
        }
    });
}
