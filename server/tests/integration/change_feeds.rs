//! Logical replication over the wire, with PostgreSQL's own subscriber and tools, and exported snapshots.

use postgres::Client;

use crate::clients::{dump, psql, tool};
use crate::harness::{Node, cluster, eventually, lock_site, postgresql, rows, sqlstate};
use crate::raw::Raw;

fn run(client: &mut Client, sql: &str) {
    client.batch_execute(sql).unwrap_or_else(|error| panic!("{sql}: {error:?}"));
}

fn replication(node: &Node, user: &str) -> (Raw, String) {
    let mut raw = Raw::open(node.sql_port);
    let greeting =
        raw.start(3 << 16, &format!("user\0{user}\0database\0postgres\0replication\0database\0")).until('Z');
    (raw, greeting)
}

#[test]
fn postgresql_subscribes_and_outlives_the_node_that_it_reads() {
    let (mut nodes, peer) = (cluster(), postgresql());
    let victim = lock_site(&nodes);
    let (mut source, mut target) =
        (nodes[(victim + 1) % 3].connect(), peer.config().connect(postgres::NoTls).unwrap());
    let schema = "CREATE TABLE near (id int PRIMARY KEY, code int UNIQUE, tags text[]);
        CREATE TABLE far (id int, secret text, at timestamptz); ALTER TABLE far REPLICA IDENTITY FULL";
    run(&mut target, schema);
    run(&mut source, schema);
    run(&mut source, "CREATE TABLESPACE other");
    run(
        &mut source,
        "ALTER TABLE far SET TABLESPACE other; CREATE PUBLICATION feed FOR TABLE near WHERE (id < 100), far;
        INSERT INTO near SELECT g, g, '{a}' FROM generate_series(95, 104) g; INSERT INTO far VALUES (1, 's', now())",
    );
    let ports = [0, 1, 2].map(|step| nodes[(victim + step) % 3].sql_port.to_string()).join(",");
    let address = format!("host=127.0.0.1,127.0.0.1,127.0.0.1 port={ports} user=postgres dbname=postgres");
    run(&mut target, &format!("CREATE SUBSCRIPTION mirror CONNECTION '{address}' PUBLICATION feed"));
    let mut change = |sql: &str| {
        run(&mut source, sql);
        let contents = "SELECT * FROM near WHERE id < 100 ORDER BY id; SELECT * FROM far ORDER BY id; SELECT max(id) FROM near";
        let expected = rows(&mut source, &format!("{contents} WHERE id < 100"));
        eventually("the subscriber has the rows", || (rows(&mut target, contents) == expected).then_some(()));
    };
    // Each row takes the code of the next, so the subscriber can apply them in one order only.
    change("UPDATE near SET code = code + 1; UPDATE far SET secret = NULL");
    nodes[victim].kill();
    change("UPDATE near SET id = id - 50 WHERE id > 102; DELETE FROM far; INSERT INTO far VALUES (2)");
    change("TRUNCATE near");
    let mut source = nodes[(victim + 2) % 3].connect();
    let caught_up = "SELECT state FROM pg_stat_replication JOIN pg_replication_slots ON pid = active_pid
        WHERE slot_name = 'mirror' AND confirmed_flush_lsn = pg_current_wal_lsn()";
    eventually("the slot is at the end", || (rows(&mut source, caught_up) == ["streaming"]).then_some(()));
    assert_eq!(sqlstate(source.batch_execute("SELECT pg_drop_replication_slot('mirror')")), "55006");
    run(&mut target, "DROP SUBSCRIPTION mirror");
    assert!(rows(&mut source, "SELECT 1 FROM pg_replication_slots WHERE slot_name = 'mirror'").is_empty());
}

#[test]
fn pg_recvlogical_goes_on_where_it_stopped() {
    let node = Node::single();
    let mut client = node.connect();
    let receive = |arguments: &[&str]| {
        let arguments = [&["--slot=feed", "--no-loop"][..], arguments].concat();
        String::from_utf8(tool(&node, "pg_recvlogical", "postgres", &arguments, b"")).unwrap()
    };
    run(&mut client, "CREATE TABLE word (id int)");
    receive(&["--create-slot"]);
    for id in [1, 2] {
        run(&mut client, &format!("INSERT INTO word VALUES ({id})"));
        let end = format!("--endpos={}", rows(&mut client, "SELECT pg_current_wal_lsn()")[0]);
        let expected = format!("BEGIN\ntable public.word: INSERT: id[integer]:{id}\nCOMMIT\n");
        assert_eq!(receive(&["--start", "--file=-", "--option=include-xids=0", &end]), expected);
    }
    receive(&["--drop-slot"]);
}

#[test]
fn a_slot_waits_for_writers_and_its_snapshot_has_just_what_its_stream_lacks() {
    let node = Node::single();
    let [mut early, mut late, mut reader] = [(); 3].map(|()| node.connect());
    run(&mut early, "CREATE TABLE t (id int); CREATE ROLE plain LOGIN");
    assert!(replication(&node, "plain").1.ends_with("E(42501) closed"));
    run(&mut late, "BEGIN; INSERT INTO t VALUES (1); PREPARE TRANSACTION 'before'");
    run(&mut early, "BEGIN; INSERT INTO t VALUES (2)");
    let (mut sender, _) = replication(&node, "postgres");
    sender.send_query("CREATE_REPLICATION_SLOT feed TEMPORARY LOGICAL test_decoding");
    let starting = "SELECT 1 FROM pg_replication_slots WHERE confirmed_flush_lsn IS NULL";
    eventually("the slot is starting", || rows(&mut reader, starting).pop());
    run(&mut early, "COMMIT");
    run(&mut late, "COMMIT PREPARED 'before'");
    let reply = sender.until('Z');
    let snapshot = reply.split_once("D(feed,").and_then(|(_, row)| row.split(',').nth(1)).expect(&reply);
    run(&mut late, "BEGIN; INSERT INTO t VALUES (3); PREPARE TRANSACTION 'after'");
    run(&mut early, "INSERT INTO t VALUES (4)");
    run(&mut late, "COMMIT PREPARED 'after'");

    let import = format!("BEGIN ISOLATION LEVEL REPEATABLE READ; SET TRANSACTION SNAPSHOT '{snapshot}'");
    assert_eq!(rows(&mut reader, &format!("{import}; SELECT id FROM t ORDER BY id")), ["1", "2"]);
    let ids = "SELECT string_agg(right(data, 1), '') FROM pg_logical_slot_get_changes('feed', NULL, NULL) WHERE data ^@ 'table'";
    assert!(sender.query(ids).contains("D(43)"));
    assert_eq!(sqlstate(early.batch_execute(&import)), "22023");
    drop(sender);
    eventually("the slot has gone", || {
        rows(&mut late, "TABLE pg_replication_slots").is_empty().then_some(())
    });
}

#[test]
fn a_reader_that_has_frozen_loses_its_slot() {
    let node = Node::single();
    let mut client = node.connect();
    run(&mut client, "SELECT pg_create_logical_replication_slot('feed', 'test_decoding')");
    // It is more than the sockets can hold.
    run(
        &mut client,
        "SELECT pg_logical_emit_message(true, 'p', repeat('x', 1 << 20)) FROM generate_series(1, 12)",
    );
    let (mut frozen, _) = replication(&node, "postgres");
    frozen.query("SET wal_sender_timeout = 200");
    assert_eq!(frozen.send_query("START_REPLICATION SLOT feed LOGICAL 0/0").until('W'), "W");
    let free = "SELECT 1 FROM pg_replication_slots WHERE NOT active";
    eventually("the slot is free", || rows(&mut client, free).pop());
    assert_eq!(
        rows(&mut client, "SELECT count(*) FROM pg_logical_slot_get_changes('feed', NULL, NULL)"),
        ["14"]
    );
}

#[test]
fn a_tablespace_is_kept_until_its_changes_have_been_read() {
    let node = Node::single();
    let mut client = node.connect();
    run(&mut client, "SELECT pg_create_logical_replication_slot('feed', 'test_decoding')");
    run(&mut client, "CREATE TABLESPACE other");
    run(&mut client, "CREATE TABLE t TABLESPACE other AS SELECT 1 AS id");
    run(&mut client, "DROP TABLE t");
    assert_eq!(sqlstate(client.batch_execute("DROP TABLESPACE other")), "55006");
    let changes = "SELECT data FROM pg_logical_slot_get_changes('feed', NULL, NULL) WHERE data ^@ 'table'";
    assert_eq!(rows(&mut client, changes), ["table public.t: INSERT: id[integer]:1"]);
    run(&mut client, "DROP TABLESPACE other");
    assert!(rows(&mut client, changes).is_empty());
}

#[test]
fn a_snapshot_is_shared_through_another_node_and_by_parallel_dumps() {
    let nodes = cluster();
    let [mut exporter, mut importer, mut writer] = nodes.each_ref().map(Node::connect);
    run(
        &mut writer,
        "CREATE TABLE t AS SELECT 1 AS id, 2 AS other; CREATE SCHEMA s; CREATE TABLE s.u (id int PRIMARY KEY);
        CREATE PUBLICATION few FOR TABLE t (id) WHERE (id > 0) WITH (publish = 'insert');
        CREATE PUBLICATION whole FOR TABLES IN SCHEMA s; COMMENT ON PUBLICATION whole IS 'all of s'",
    );
    let snapshot = rows(&mut exporter, "BEGIN; SELECT pg_export_snapshot()").remove(0);
    run(&mut writer, "INSERT INTO t VALUES (2); CREATE INDEX ON t (id)");
    let import = format!("BEGIN ISOLATION LEVEL REPEATABLE READ; SET TRANSACTION SNAPSHOT '{snapshot}'");
    assert_eq!(rows(&mut importer, &format!("{import}; SELECT id FROM t WHERE id IN (1, 2); COMMIT")), ["1"]);
    run(&mut exporter, "COMMIT");
    assert_eq!(sqlstate(importer.batch_execute(&import)), "22023");

    let folder = tempfile::tempdir().unwrap();
    let archive = folder.path().join("dump").display().to_string();
    tool(&nodes[0], "pg_dump", "postgres", &["--jobs=2", "--format=directory", "--file", &archive], b"");
    run(&mut writer, "CREATE DATABASE copy");
    tool(&nodes[1], "pg_restore", "copy", &[&archive], b"");
    let restored = dump(&nodes[2], "copy");
    assert!(
        restored.contains("ALTER PUBLICATION few ADD TABLE ONLY public.t (id) WHERE ((id > 0));"),
        "{restored}"
    );
    assert_eq!(restored, dump(&nodes[2], "postgres"));
    let described = psql(&nodes[0], "copy", "\\dRp+\n\\d t\n\\dn+ s");
    assert!(
        described.contains("\"public.t\" (id) WHERE (id > 0)") && described.contains("\"whole\""),
        "{described}"
    );
}
