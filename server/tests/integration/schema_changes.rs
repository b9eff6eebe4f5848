//! Schema statements beside other sessions and on other nodes.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use crate::concurrent_writes::{in_parallel, node_with, race};
use crate::harness::{Node, cluster, eventually, rows, sqlstate};

fn fails_with(code: &str) -> Result<u64, String> {
    Err(code.to_owned())
}

#[test]
fn a_statement_that_waited_uses_the_new_definitions() {
    let node =
        node_with("CREATE TABLE t (a int); CREATE TABLE p (a int) PARTITION BY LIST (a); CREATE SCHEMA s");
    let cases = [
        ("CREATE TABLE u ()", "CREATE TABLE u ()", fails_with("42P07")),
        ("CREATE TABLE w ()", "CREATE TABLE IF NOT EXISTS w ()", Ok(0)),
        ("ALTER TABLE t ADD b int", "ALTER TABLE t DROP b", Ok(0)),
        ("ALTER TABLE t ADD CHECK (a > 0)", "INSERT INTO t VALUES (0)", fails_with("23514")),
        ("INSERT INTO t VALUES (1), (1)", "CREATE UNIQUE INDEX ON t (a)", fails_with("23505")),
        ("CREATE VIEW v AS TABLE t", "DROP TABLE t", fails_with("2BP01")),
        ("DROP TABLE u", "CREATE VIEW on_u AS TABLE u", fails_with("42P01")),
        ("CREATE TABLE s.t ()", "DROP SCHEMA s", fails_with("2BP01")),
        ("DROP SCHEMA s CASCADE", "CREATE TABLE s.u ()", fails_with("3F000")),
        (
            "CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1)",
            "CREATE TABLE p2 PARTITION OF p FOR VALUES IN (1, 2)",
            fails_with("42P17"),
        ),
    ];
    for (first, second, expected) in cases {
        assert_eq!(race(&node, first, second), expected, "{second} after {first}");
    }
}

#[test]
fn attaching_and_detaching_leave_no_orphan() {
    let node = node_with(
        "CREATE TABLE shelf (id int PRIMARY KEY) PARTITION BY RANGE (id);
         CREATE TABLE low PARTITION OF shelf FOR VALUES FROM (0) TO (10) PARTITION BY RANGE (id);
         CREATE TABLE lowest PARTITION OF low DEFAULT;
         CREATE TABLE high PARTITION OF shelf DEFAULT;
         CREATE TABLE book (shelf int REFERENCES shelf INITIALLY DEFERRED) PARTITION BY LIST (shelf);
         CREATE TABLE rest PARTITION OF book FOR VALUES IN (11);
         CREATE TABLE one AS SELECT 1 AS shelf; CREATE TABLE two AS SELECT 2 AS shelf;
         CREATE TABLE three AS SELECT 3 AS shelf; CREATE TABLE four AS SELECT 4 AS shelf;
         INSERT INTO shelf VALUES (1), (2), (3), (4), (11)",
    );
    let attach =
        |name: &str, key: i32| format!("ALTER TABLE book ATTACH PARTITION {name} FOR VALUES IN ({key})");
    let cases = [
        ("DELETE FROM lowest WHERE id = 1", &*attach("one", 1)),
        ("UPDATE low SET id = 5 WHERE id = 2", &attach("two", 2)),
        (&attach("three", 3), "DELETE FROM lowest WHERE id = 3"),
        (
            "SET CONSTRAINTS ALL IMMEDIATE; INSERT INTO rest VALUES (11)",
            "ALTER TABLE shelf DETACH PARTITION high",
        ),
        ("DELETE FROM rest; ALTER TABLE shelf DETACH PARTITION high", "INSERT INTO rest VALUES (11)"),
    ];
    for (first, second) in cases {
        assert_eq!(race(&node, first, second), fails_with("23503"), "{second} after {first}");
    }

    // A check that waits for commit must not lose sight of a partition.
    let (mut writer, mut other) = (node.connect(), node.connect());
    let (delete, detach) =
        ("BEGIN; DELETE FROM lowest WHERE id = 4", "ALTER TABLE book DETACH PARTITION four");
    writer.batch_execute(&format!("{}; COMMIT; {delete}", attach("four", 4))).unwrap();
    assert_eq!(sqlstate(other.batch_execute(&format!("SET lock_timeout = '1ms'; {detach}"))), "55P03");
    writer.batch_execute(detach).unwrap();
    assert_eq!(sqlstate(writer.batch_execute("COMMIT")), "23503");
}

#[test]
fn a_statement_that_waited_can_read_a_label_added_meanwhile() {
    let node = node_with("CREATE TYPE size AS ENUM ('s'); CREATE TABLE t AS SELECT 's'::size, '' AS shown");
    let first = "ALTER TYPE size ADD VALUE 'm'; UPDATE t SET size = 'm'";
    assert_eq!(race(&node, first, "UPDATE t SET shown = size::text"), Ok(1));
    let mut client = node.connect();
    assert_eq!(rows(&mut client, "TABLE t"), ["m|m"]);

    // A label that is rolled back leaves nothing behind for the next one to take over.
    rows(&mut client, "BEGIN; SAVEPOINT s; ALTER TYPE size ADD VALUE 'l'; UPDATE t SET size = 'l'");
    rows(&mut client, "PREPARE large AS SELECT 'l'::size; EXECUTE large");
    rows(&mut client, "ROLLBACK TO s; ALTER TYPE size ADD VALUE 'xl'; COMMIT");
    assert_eq!(rows(&mut client, "TABLE t"), ["m|m"]);
    assert_eq!(sqlstate(client.batch_execute("EXECUTE large")), "22P02");
}

#[test]
fn unrelated_schema_changes_do_not_wait() {
    let node = node_with("CREATE TABLE a (x int); CREATE TABLE b (x int)");
    let (mut first, mut second) = (node.connect(), node.connect());
    first.batch_execute("BEGIN; CREATE TABLE c (id serial PRIMARY KEY); ALTER TABLE a ADD y int").unwrap();
    second
        .batch_execute("SET lock_timeout = '1ms'; CREATE TABLE d (id serial); ALTER TABLE b ADD y int")
        .unwrap();
    assert_eq!(sqlstate(second.batch_execute("TABLE c")), "42P01");
    first.batch_execute("INSERT INTO b VALUES (1, 2); COMMIT").unwrap();
    assert_eq!(rows(&mut second, "SELECT y, (SELECT count(*) FROM c) FROM b"), ["2|0"]);
}

#[test]
fn every_node_sees_a_change_once_it_has_committed() {
    let nodes = cluster();
    let mut clients: Vec<_> = nodes.iter().map(Node::connect).collect();
    clients[0].batch_execute("CREATE TABLE t (); INSERT INTO t DEFAULT VALUES").unwrap();
    for n in 0..9 {
        clients[n % 3].batch_execute(&format!("ALTER TABLE t ADD c{n} int DEFAULT {n}")).unwrap();
        assert_eq!(rows(&mut clients[(n + 1) % 3], &format!("SELECT c{n} FROM t")), [n.to_string()]);
    }
    in_parallel(&nodes, |client, random| {
        for _ in 0..5 {
            let name = random.u8(..8);
            let sql = format!("CREATE TABLE IF NOT EXISTS r{name} (id serial PRIMARY KEY)");
            client.batch_execute(&format!("{sql}; INSERT INTO r{name} DEFAULT VALUES")).unwrap();
        }
    });
    let tables = rows(&mut clients[0], "SELECT tablename FROM pg_tables WHERE tablename LIKE 'r_'");
    let count = |table: &String| rows(&mut clients[1], &format!("TABLE {table}")).len();
    assert_eq!(tables.iter().map(count).sum::<usize>(), 30);
}

#[test]
fn an_old_snapshot_never_finds_a_new_space_empty() {
    let node =
        node_with("CREATE TABLE t (a int, b int); INSERT INTO t SELECT g, g FROM generate_series(1, 500) g");
    let (mut reader, mut other) = (node.connect(), node.connect());
    let begin = "BEGIN ISOLATION LEVEL REPEATABLE READ; CREATE TEMP TABLE pin AS SELECT 1; TABLE pin";
    reader.batch_execute(&format!("SET enable_seqscan = off; {begin}")).unwrap();
    other.batch_execute("CREATE INDEX ON t (b)").unwrap();
    assert_eq!(rows(&mut reader, "SELECT a FROM t WHERE b = 7"), ["7"]);

    reader.batch_execute(&format!("ROLLBACK; {begin}")).unwrap();
    other.batch_execute("ALTER TABLE t ADD PRIMARY KEY (a)").unwrap();
    assert_eq!(sqlstate(reader.batch_execute("TABLE t")), "40001");
    assert_eq!(rows(&mut reader, "ROLLBACK; SELECT count(*) FROM t"), ["500"]);
}

#[test]
fn an_index_built_beside_writers_matches_its_table() {
    let node = node_with(
        "CREATE TABLE t (k int PRIMARY KEY, v bigint); INSERT INTO t SELECT g, g FROM generate_series(1, 3000) g",
    );
    let (mut builder, built) = (node.connect(), AtomicBool::new(false));
    thread::scope(|scope| {
        let (mut writer, mut random, built) = (node.connect(), fastrand::Rng::with_seed(1), &built);
        scope.spawn(move || {
            while !built.load(Ordering::Relaxed) {
                let [a, b, c] = [(); 3].map(|()| random.u32(1..=3000));
                let sql = format!(
                    "UPDATE t SET v = v + 3000 WHERE k = {a}; DELETE FROM t WHERE k = {b};
                     INSERT INTO t VALUES ({c}, {c}) ON CONFLICT DO NOTHING"
                );
                writer.batch_execute(&sql).unwrap();
            }
        });
        let outcome = builder.batch_execute("CREATE UNIQUE INDEX CONCURRENTLY t_v ON t (v)");
        built.store(true, Ordering::Relaxed);
        outcome.unwrap();
    });
    let (query, plan) = ("SELECT v, k FROM t WHERE v > 0 ORDER BY v", "SET enable_seqscan = off; EXPLAIN");
    assert!(rows(&mut builder, &format!("{plan} {query}")).concat().contains("t_v"));
    assert_eq!(rows(&mut builder, query), rows(&mut builder, "SELECT v, k FROM t ORDER BY v + 0"));
}

#[test]
fn a_failed_concurrent_build_leaves_no_index() {
    let node = node_with("CREATE TABLE t AS SELECT g % 2000 AS v FROM generate_series(1, 2001) g");
    let mut client = node.connect();
    assert_eq!(sqlstate(client.batch_execute("CREATE UNIQUE INDEX CONCURRENTLY t_v ON t (v)")), "23505");
    assert_eq!(rows(&mut client, "SELECT to_regclass('t_v')"), ["NULL"]);
}

#[test]
fn temporary_tables_go_with_their_session_even_in_a_crash() {
    let mut node = Node::single();
    // The table holds on to its domain for as long as it exists.
    let create = "CREATE DOMAIN amount AS int; CREATE TEMP TABLE scratch (id serial, a amount)";
    let is_gone = |node: &Node| node.connect().batch_execute("DROP DOMAIN amount").ok();
    node.connect().batch_execute(create).unwrap();
    eventually("a closed session's table is dropped", || is_gone(&node));

    let mut lost = node.connect();
    lost.batch_execute(create).unwrap();
    assert_eq!(sqlstate(node.connect().batch_execute("DROP DOMAIN amount")), "2BP01");
    node.kill();
    node.start();
    eventually("a lost session's table is dropped", || is_gone(&node));
}

#[test]
fn temporary_tables_stay_out_of_the_shared_catalog_until_it_needs_them() {
    let node = Node::single();
    let (mut holder, mut other) = (node.connect(), node.connect());
    let listed = "SELECT relname FROM pg_class WHERE relpersistence = 't' AND relkind = 'r'";
    rows(&mut other, "CREATE TABLESPACE spare");
    rows(&mut other, "CREATE TABLE source (k int)");
    rows(
        &mut holder,
        "CREATE TEMP TABLE scratch (id serial) TABLESPACE spare; CREATE TEMP VIEW v AS TABLE source",
    );
    rows(
        &mut holder,
        "TRUNCATE scratch; ALTER TABLE scratch ADD PRIMARY KEY (id); INSERT INTO scratch DEFAULT VALUES",
    );
    assert_eq!(sqlstate(other.batch_execute("DROP TABLESPACE spare")), "55000");
    assert!(rows(&mut other, listed).is_empty());
    rows(&mut other, "DROP TABLE source CASCADE");
    assert_eq!(rows(&mut other, listed), ["scratch"]);
    assert_eq!(rows(&mut holder, "SELECT id, to_regclass('v') FROM scratch"), ["1|NULL"]);
}

#[test]
fn a_database_copied_from_a_template_outlives_it() {
    let node = Node::single();
    let connect = |name| node.config().dbname(name).connect(postgres::NoTls).unwrap();
    let mut admin = node.connect();
    admin.batch_execute("CREATE DATABASE original").unwrap();
    let mut original = connect("original");
    original
        .batch_execute(
            "CREATE TYPE size AS ENUM ('s', 'l'); CREATE TYPE tag AS (fit size, note text);
             CREATE TABLE items (id serial PRIMARY KEY, label tag DEFAULT '(l,new)', parent int REFERENCES items);
             INSERT INTO items (label) VALUES ('(s,old)');
             CREATE FUNCTION fit(tag) RETURNS size IMMUTABLE RETURN ($1).fit;
             CREATE INDEX ON items (fit(label));
             CREATE VIEW largest AS SELECT max(fit(label)) FROM items",
        )
        .unwrap();
    admin.batch_execute("CREATE DATABASE twin TEMPLATE original").unwrap();
    admin.batch_execute("DROP DATABASE original WITH (FORCE)").unwrap();
    assert!(original.batch_execute("SELECT").is_err());

    let mut twin = connect("twin");
    assert_eq!(rows(&mut twin, "TABLE largest"), ["s"]);
    twin.batch_execute("INSERT INTO items (parent) VALUES (1)").unwrap();
    assert_eq!(rows(&mut twin, "SELECT id, label FROM items ORDER BY id"), ["1|(s,old)", "2|(l,new)"]);
    assert_eq!(sqlstate(twin.batch_execute("DELETE FROM items WHERE id = 1")), "23503");
}

#[test]
fn a_domain_is_not_tested_against_another_sessions_temporary_rows() {
    let node = Node::single();
    let (mut holder, mut other) = (node.connect(), node.connect());
    rows(
        &mut holder,
        "CREATE DOMAIN amount AS int; CREATE TEMP TABLE t (a amount); INSERT INTO t VALUES (-1)",
    );
    for change in ["SET NOT NULL", "ADD CHECK (VALUE > 0)"] {
        assert_eq!(sqlstate(other.batch_execute(&format!("ALTER DOMAIN amount {change}"))), "0A000");
    }
    assert_eq!(sqlstate(holder.batch_execute("ALTER DOMAIN amount ADD CHECK (VALUE > 0)")), "23514");
}
