//! Reading the past and stale reads, on real processes.

use postgres::Client;

use crate::harness::{Node, cluster, eventually, rows, sqlstate};

/// Retries while a lock site moves.
fn run(client: &mut Client, sql: &str) {
    eventually(sql, || client.batch_execute(sql).ok());
}

const BOTH: &str = "SELECT a.n, b.n FROM a, b";

/// Waits until the reader's own copies have these values. Locks rule out a read of the present, which would get
/// there first.
fn wait_for_copies(reader: &mut Client, writer: &mut Client, expected: (i32, i32)) {
    run(reader, "SET lock_timeout = '10ms'");
    eventually("a stale read has the values", || {
        let mut locks = writer.transaction().ok()?;
        locks.batch_execute("LOCK a, b").ok()?;
        let row = reader.query_one(BOTH, &[]).ok()?;
        locks.commit().ok().filter(|()| (row.get(0), row.get(1)) == expected)
    });
    run(reader, "RESET lock_timeout");
}

#[test]
fn dropped_tables_and_columns_are_recovered_after_a_restart() {
    let mut node = Node::new("n0");
    // So little memory that the versions are flushed.
    node.flags = ["--cache-size", "16MB", "--retention", "30min"].map(String::from).into();
    let mut node = node.started();
    let mut client = node.connect();
    run(&mut client, "CREATE TABLE t (k int PRIMARY KEY, v text); CREATE TABLE gone AS SELECT 7 AS k");
    run(&mut client, "INSERT INTO t SELECT k, repeat('x', 1990) FROM generate_series(1, 2000) k");
    let time = rows(&mut client, "SELECT clock_timestamp()").remove(0);
    run(&mut client, "UPDATE t SET v = repeat('y', 1990); DELETE FROM t WHERE k > 500");
    run(&mut client, "ALTER TABLE t DROP COLUMN v; DROP TABLE gone");
    run(&mut client, "CREATE TABLE filler AS SELECT repeat('z', 1990) FROM generate_series(1, 3000)");
    node.kill();
    node.start();

    let mut client = node.connect();
    run(&mut client, &format!("CREATE TABLE gone AS SELECT * FROM gone AS OF SYSTEM TIME '{time}'"));
    assert_eq!(rows(&mut client, "SELECT * FROM gone"), ["7"]);
    let undo = "INSERT INTO t SELECT * FROM t AS OF SYSTEM TIME $1 ON CONFLICT DO NOTHING";
    assert_eq!(client.execute(undo, &[&time]).unwrap(), 1500);

    let statement = client.prepare("SELECT count(*) FROM t WHERE k > $1").unwrap();
    run(&mut client, "DELETE FROM t");
    run(&mut client, &format!("SET quorate.as_of = '{time}'"));
    assert_eq!(client.query_one(&statement, &[&0]).unwrap().get::<_, i64>(0), 2000);
    assert_eq!(rows(&mut client, "SELECT count(*) FROM t WHERE v LIKE 'x%'"), ["2000"]);
    assert_eq!(sqlstate(client.batch_execute("SET quorate.as_of = '-31 min'")), "72000");
    run(&mut client, "RESET quorate.as_of");
    assert_eq!(client.query_one(&statement, &[&0]).unwrap().get::<_, i64>(0), 0);
}

#[test]
fn stale_reads_are_atomic_and_go_on_when_the_other_nodes_are_lost() {
    let mut nodes = cluster();
    let (mut writer, mut reader) = (nodes[0].connect(), nodes[2].connect());
    run(&mut writer, "CREATE TABLESPACE east WITH (copies = 3, lock_site = 'n1')");
    run(&mut writer, "CREATE TABLESPACE far WITH (copies = 'n0')");
    run(
        &mut writer,
        "CREATE TABLE a AS SELECT 0 AS n; CREATE TABLE b TABLESPACE east AS SELECT 0 AS n; \
         CREATE TABLE elsewhere TABLESPACE far AS SELECT 5 AS n; CREATE SEQUENCE s",
    );
    run(&mut reader, "SET quorate.max_staleness = '10min'");
    wait_for_copies(&mut reader, &mut writer, (0, 0));
    for _ in 0..50 {
        run(&mut writer, "UPDATE a SET n = n + 1 WHERE n < 50; UPDATE b SET n = n - 1 WHERE n > -50");
        assert_eq!(rows(&mut reader, "SELECT a.n + b.n FROM a, b"), ["0"]);
    }

    // What the local copies cannot serve runs as usual.
    assert_eq!(rows(&mut reader, "SELECT a.n, elsewhere.n FROM a, elsewhere"), ["50|5"]);
    assert_eq!(rows(&mut reader, "SELECT nextval('s'), n FROM a"), ["1|50"]);
    assert_eq!(rows(&mut reader, "BEGIN; UPDATE a SET n = 99; SELECT n FROM a; ROLLBACK"), ["99"]);

    wait_for_copies(&mut reader, &mut writer, (50, -50));
    nodes[..2].iter_mut().for_each(Node::kill);
    let mut newcomer = nodes[2].connect();
    run(&mut newcomer, "SET quorate.max_staleness = '10min'");
    for client in [&mut reader, &mut newcomer] {
        assert_eq!(rows(client, BOTH), ["50|-50"]);
        assert_eq!(client.query_one("SELECT n FROM a WHERE n > $1", &[&0]).unwrap().get::<_, i32>(0), 50);
    }
    run(&mut reader, "SET quorate.max_staleness = '1ms'");
    assert_eq!(sqlstate(reader.batch_execute(BOTH)), "57P03");
}
