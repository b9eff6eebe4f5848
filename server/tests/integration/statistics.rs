//! Summaries are shared by a cluster's nodes, and outlast them.

use crate::harness::{cluster, eventually, rows, wait_healthy};

const COMMON: &str = "SELECT most_common_vals FROM pg_stats WHERE tablename = 't' AND attname = 'kind'";

#[test]
fn a_summary_reaches_every_node_and_outlasts_a_restart() {
    let mut nodes = cluster();
    let mut client = nodes[0].connect();
    rows(&mut client, "CREATE TABLE t AS SELECT n, 'old' AS kind FROM generate_series(1, 30) n");
    rows(&mut client, "ANALYZE t");
    assert_eq!(rows(&mut nodes[1].connect(), COMMON), ["{old}"]);

    rows(&mut client, "UPDATE t SET kind = 'new'");
    rows(&mut nodes[2].connect(), "ANALYZE t");
    assert_eq!(rows(&mut nodes[1].connect(), COMMON), ["{new}"]);

    // What an open transaction has sampled stays its own.
    rows(&mut client, "BEGIN; UPDATE t SET kind = 'secret'; ANALYZE t");
    for node in &nodes {
        assert_eq!(rows(&mut node.connect(), COMMON), ["{new}"]);
    }
    rows(&mut client, "ROLLBACK");

    nodes.iter_mut().for_each(|node| node.kill());
    nodes.iter_mut().for_each(|node| node.start());
    wait_healthy(&nodes);
    let mut client = nodes[0].connect();
    let reltuples = "SELECT reltuples FROM pg_class WHERE relname = 't'";
    eventually("the row count is back", || (rows(&mut client, reltuples) == ["30"]).then_some(()));
    assert_eq!(rows(&mut client, COMMON), ["{new}"]);
}
