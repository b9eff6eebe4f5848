//! The `pg_stat_*` views, read through another node than the one that did the work.

use std::io::Write;

use crate::harness::{Node, cluster, eventually, rows, sqlstate};

#[test]
fn monitors_find_the_node_and_no_null_where_they_need_a_value() {
    let node = Node::single();
    let sql = "SELECT host(inet_server_addr()), inet_server_port(),
        (SELECT bool_and(name ~ '^[0-9A-F]{24}$' AND size > 0) FROM pg_ls_waldir()),
        (SELECT bool_and(short_desc IS NOT NULL) FROM pg_settings), (SELECT b IS NOT NULL FROM pg_stat_bgwriter b)";
    let mut client = node.connect();
    assert_eq!(rows(&mut client, sql), [format!("127.0.0.1|{}|t|t|t", node.sql_port)]);
    client.batch_execute("CREATE ROLE plain; SET ROLE plain").unwrap();
    for call in ["pg_ls_waldir()", "pg_ls_tmpdir()", "pg_stat_reset()"] {
        assert_eq!(sqlstate(client.batch_execute(&format!("SELECT {call}"))), "42501", "{call}");
    }
}

#[test]
fn work_through_any_node_is_counted_once_and_reset_everywhere() {
    let nodes = cluster();
    let mut clients = nodes.each_ref().map(|node| node.connect());
    clients[0].batch_execute("CREATE TABLE t (n int)").unwrap();
    clients[1].batch_execute("SELECT pg_stat_reset()").unwrap();
    for client in &mut clients {
        client.batch_execute("INSERT INTO t SELECT generate_series(1, 10)").unwrap();
    }
    for client in &mut clients {
        assert_eq!(rows(client, "SELECT count(*) FROM t WHERE n > 5"), ["15"]);
        client.batch_execute("BEGIN; ROLLBACK").unwrap();
    }
    let table = "SELECT n_tup_ins, seq_scan, seq_tup_read FROM pg_stat_user_tables";
    assert_eq!(rows(&mut clients[2], table), ["30|3|90"]);
    let database = "SELECT xact_rollback, tup_inserted FROM pg_stat_database WHERE datname = 'postgres'";
    assert_eq!(rows(&mut clients[1], database), ["3|30"]);

    clients[0].batch_execute("SELECT pg_stat_reset()").unwrap();
    assert_eq!(rows(&mut clients[2], table), ["0|0|0"]);
    assert_eq!(rows(&mut clients[1], database), ["0|0"]);

    let [loader, watcher, builder] = &mut clients;
    let mut copy = loader.copy_in("COPY t FROM STDIN WHERE n > 1").unwrap();
    copy.write_all(b"1\n2\n3\n4").unwrap();
    let progress =
        "SELECT relid::regclass::text, command, tuples_processed, tuples_excluded FROM pg_stat_progress_copy";
    eventually("the copy shows", || {
        // The driver sends only while it is being called, so the last row keeps growing.
        copy.write_all(b" ").and_then(|()| copy.flush()).unwrap();
        (rows(watcher, progress) == ["t|COPY FROM|2|1"]).then_some(())
    });
    copy.finish().unwrap();
    assert!(rows(watcher, progress).is_empty());

    // The index's expression waits at the first row.
    watcher
        .batch_execute(
            "CREATE FUNCTION gate(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql
                 AS 'BEGIN PERFORM pg_advisory_xact_lock_shared(1); RETURN n; END';
             SELECT pg_advisory_lock(1)",
        )
        .unwrap();
    let progress = "SELECT relid::regclass::text, command, tuples_done FROM pg_stat_progress_create_index";
    std::thread::scope(|scope| {
        scope.spawn(|| builder.batch_execute("CREATE INDEX ON t (gate(n))").unwrap());
        eventually("the build shows", || (rows(watcher, progress) == ["t|CREATE INDEX|1"]).then_some(()));
        watcher.batch_execute("SELECT pg_advisory_unlock(1)").unwrap();
    });
    assert!(rows(watcher, progress).is_empty());
}
