//! Writes that wait for one another, and what they find afterwards.

use std::thread;

use postgres::Client;

use crate::concurrent_writes::{in_parallel, node_with, race};
use crate::harness::{Node, cluster, eventually, rows, sqlstate, wait_healthy};

fn await_waiters(observer: &mut Client, count: usize) {
    eventually("the statements wait", || {
        let waiting = rows(observer, "SELECT count(*) FROM pg_locks WHERE NOT granted");
        (waiting == [count.to_string()]).then_some(())
    });
}

/// A session that fails where it would wait.
fn impatient(node: &Node) -> Client {
    let mut client = node.connect();
    client.batch_execute("SET lock_timeout = '1ms'").unwrap();
    client
}

#[test]
fn subqueries_are_tested_on_the_newest_version() {
    let node =
        node_with("CREATE TABLE card (id int PRIMARY KEY, funds int); CREATE TABLE fee AS VALUES (8), (2)");
    let guards = [
        ("EXISTS (SELECT FROM generate_series(8, funds))", 0),
        ("NOT EXISTS (SELECT FROM unnest(ARRAY[funds]) f WHERE f < 8)", 0),
        ("NOT EXISTS (SELECT FROM fee HAVING max(column1) > funds)", 0),
        ("8 IN (SELECT DISTINCT column1 FROM fee WHERE column1 <= funds)", 0),
        (
            "EXISTS (SELECT FROM fee WHERE column1 = 8 AND EXISTS (SELECT FROM generate_series(column1, funds)))",
            0,
        ),
        ("NOT EXISTS (SELECT WHERE funds < 8)", 0),
        // Another fee than before matches.
        ("true IN (SELECT true FROM fee WHERE column1 <= funds)", 1),
        ("EXISTS (SELECT FROM (SELECT * FROM fee WHERE column1 <= funds) f)", 1),
    ];
    for (guard, count) in guards {
        for statement in [
            format!("UPDATE card SET funds = 0 WHERE {guard}"),
            format!("DELETE FROM card WHERE id = 1 AND {guard}"),
            format!("SELECT id FROM card WHERE {guard} FOR UPDATE"),
            format!(
                "MERGE INTO card USING (VALUES (1)) s (n) ON id = n AND {guard} WHEN MATCHED THEN DELETE"
            ),
        ] {
            node.connect().batch_execute("DELETE FROM card; INSERT INTO card VALUES (1, 10)").unwrap();
            assert_eq!(race(&node, "UPDATE card SET funds = 3", &statement), Ok(count), "{statement}");
        }
    }
    node.connect().batch_execute("INSERT INTO card VALUES (1, 10)").unwrap();
    let unmatched = "SELECT id FROM card LEFT JOIN LATERAL (SELECT FROM fee WHERE column1 = funds) f ON true FOR UPDATE OF card";
    assert_eq!(race(&node, "UPDATE card SET funds = 11", unmatched), Ok(1));
}

#[test]
fn a_waiting_write_follows_its_row() {
    let nodes = cluster();
    wait_healthy(&nodes);
    let mut admin = nodes[0].connect();
    admin
        .batch_execute("CREATE TABLE t (k int PRIMARY KEY, name text); CREATE TABLE ballast (b text)")
        .unwrap();
    let staged = "DELETE FROM t WHERE k = 1; INSERT INTO ballast SELECT repeat('x', 1900) FROM generate_series(1, 3000);
                  INSERT INTO t VALUES (1, 'a')";
    let histories: [(&str, &[&str]); 7] = [
        ("UPDATE t SET k = 5 WHERE k = 1; UPDATE t SET k = 6 WHERE k = 5", &["2|b", "6|a!"]),
        ("UPDATE t SET k = k + 1", &["2|a!", "3|b"]),
        (
            "UPDATE t SET k = 0 WHERE k = 1; UPDATE t SET k = k + CASE k WHEN 2 THEN -1 ELSE 2 END",
            &["1|b", "2|a!"],
        ),
        ("UPDATE t SET k = 5 WHERE k = 1; INSERT INTO t VALUES (1, 'a')", &["1|a", "2|b", "5|a!"]),
        ("UPDATE t SET name = name; SAVEPOINT s; UPDATE t SET k = -k; ROLLBACK TO s", &["1|a!", "2|b"]),
        ("DELETE FROM t WHERE k = 1; INSERT INTO t VALUES (1, 'a')", &["1|a", "2|b"]),
        (staged, &["1|a", "2|b"]),
    ];
    for (node, (history, outcome)) in nodes.iter().flat_map(|node| histories.map(|history| (node, history))) {
        admin.batch_execute("DELETE FROM t; INSERT INTO t VALUES (1, 'a'), (2, 'b')").unwrap();
        race(node, history, "UPDATE t SET name = name || '!' WHERE name = 'a'").unwrap();
        assert_eq!(rows(&mut admin, "SELECT * FROM t ORDER BY k"), outcome, "{history}");
    }
    let replace = "DELETE FROM t WHERE k = 1; INSERT INTO t VALUES (1, 'c')";
    assert_eq!(race(&nodes[1], replace, "DELETE FROM t WHERE k = 1"), Ok(0));

    // Every statement meets every row once, however the others have renumbered them.
    admin.batch_execute("DELETE FROM t; INSERT INTO t SELECT g, g FROM generate_series(1, 5) g").unwrap();
    in_parallel(&nodes, |client, _| {
        (0..5).for_each(|_| assert_eq!(client.execute("UPDATE t SET k = k + 1", &[]).unwrap(), 5));
    });
    assert_eq!(rows(&mut admin, "SELECT DISTINCT k - name::int FROM t"), ["30"]);
}

#[test]
fn a_row_is_not_followed_into_another_partition() {
    let node = node_with(
        "CREATE TABLE t (k int PRIMARY KEY) PARTITION BY LIST (k); CREATE TABLE low PARTITION OF t FOR VALUES IN (1, 2);
         CREATE TABLE high PARTITION OF t DEFAULT; INSERT INTO t VALUES (1)",
    );
    assert_eq!(race(&node, "UPDATE t SET k = 2", "SELECT * FROM t FOR SHARE"), Ok(1));
    assert_eq!(race(&node, "UPDATE t SET k = 3", "DELETE FROM t WHERE k = 2"), Err("40001".into()));
    assert_eq!(race(&node, "UPDATE t SET k = 1", "DELETE FROM t"), Err("40001".into()));
}

#[test]
fn a_duplicate_neither_takes_a_lock_nor_waits_for_one() {
    let node = node_with("CREATE TABLE t (k int PRIMARY KEY, u int UNIQUE); INSERT INTO t VALUES (1, 1)");
    let (mut first, mut second) = (impatient(&node), impatient(&node));
    let ensure = "INSERT INTO t VALUES (1, 9) ON CONFLICT DO NOTHING; INSERT INTO t VALUES (9, 1), (1, 1) ON CONFLICT DO NOTHING";
    first.batch_execute(&format!("BEGIN; {ensure}")).unwrap();
    second.batch_execute("BEGIN; SELECT * FROM t FOR UPDATE").unwrap();
    first.batch_execute(&format!("{ensure}; COMMIT")).unwrap();
    assert_eq!(sqlstate(first.batch_execute("INSERT INTO t VALUES (1, 2)")), "23505");
    second.batch_execute("DELETE FROM t").unwrap();
    assert_eq!(sqlstate(first.batch_execute("INSERT INTO t VALUES (1, 2)")), "55P03");
    second.batch_execute("ROLLBACK").unwrap();

    let replace = "INSERT INTO t VALUES (1, 2) ON CONFLICT DO NOTHING";
    assert_eq!(race(&node, "SELECT * FROM t FOR UPDATE; DELETE FROM t", replace), Ok(1));
}

#[test]
fn a_duplicate_in_an_index_waits_for_the_writer_of_its_row() {
    let node = node_with(
        "CREATE TABLE t (k int PRIMARY KEY, u int UNIQUE, d int UNIQUE DEFERRABLE, v int);
         INSERT INTO t VALUES (1, 1, 1), (2, 2, 2)",
    );
    let duplicate = Err("23505".to_owned());
    assert_eq!(race(&node, "UPDATE t SET v = 1 WHERE k = 1", "INSERT INTO t VALUES (3, 1)"), duplicate);
    assert_eq!(race(&node, "UPDATE t SET v = 2 WHERE k = 1", "INSERT INTO t VALUES (3, 3, 1)"), duplicate);
    assert_eq!(race(&node, "UPDATE t SET k = 5 WHERE k = 1", "INSERT INTO t VALUES (3, 1)"), duplicate);
    assert_eq!(race(&node, "DELETE FROM t WHERE k = 5", "INSERT INTO t VALUES (3, 1)"), Ok(1));
    assert_eq!(race(&node, "UPDATE t SET u = 7 WHERE k = 3", "UPDATE t SET u = 1 WHERE k = 2"), Ok(1));
    assert_eq!(race(&node, "DELETE FROM t WHERE k = 3", "UPDATE t SET u = 7 WHERE u < 5"), Ok(1));

    // Neither a mere lock is waited for, nor a key that comes after a duplicate.
    let (mut holder, mut other) = (node.connect(), impatient(&node));
    holder.batch_execute("BEGIN; SELECT FROM t FOR UPDATE; INSERT INTO t VALUES (8, 8)").unwrap();
    assert_eq!(sqlstate(other.batch_execute("INSERT INTO t VALUES (9, 7)")), "23505");
    assert_eq!(sqlstate(other.batch_execute("INSERT INTO t VALUES (2, 8)")), "23505");
}

#[test]
fn requests_pass_the_waiters_that_they_pass_in_postgresql() {
    let node = node_with("CREATE TABLE t (k int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 1)");
    let update = "UPDATE t SET v = 2";
    for (held, own, queued, request, passes) in [
        ("INSERT INTO t VALUES (2)", "TABLE t", "LOCK t IN SHARE MODE", update, false),
        ("INSERT INTO t VALUES (2)", "TABLE t", "LOCK t", update, true),
        ("SELECT FROM t FOR SHARE", "", update, "SELECT FROM t FOR SHARE", true),
        ("SELECT FROM t FOR KEY SHARE", "", "DELETE FROM t", update, true),
    ] {
        let (mut holder, mut waiter, mut asker) = (node.connect(), node.connect(), impatient(&node));
        holder.batch_execute(&format!("BEGIN; {held}")).unwrap();
        asker.batch_execute(&format!("BEGIN; {own}")).unwrap();
        let outcome = thread::scope(|scope| {
            scope.spawn(|| waiter.batch_execute(&format!("BEGIN; {queued}; ROLLBACK")).unwrap());
            await_waiters(&mut node.connect(), 1);
            let outcome = asker.batch_execute(request).map_err(|error| sqlstate::<()>(Err(error)));
            asker.batch_execute("ROLLBACK").unwrap();
            holder.batch_execute("ROLLBACK").unwrap();
            outcome
        });
        assert_eq!(
            outcome,
            if passes { Ok(()) } else { Err("55P03".to_owned()) },
            "{request} after {queued}"
        );
    }
}

#[test]
fn upserts_in_one_order_do_not_deadlock() {
    let node = node_with(
        "CREATE TABLE by_index (id serial PRIMARY KEY, word int UNIQUE, hits int);
         CREATE TABLE by_part (word int PRIMARY KEY, hits int) PARTITION BY HASH (word);
         CREATE TABLE part0 PARTITION OF by_part FOR VALUES WITH (MODULUS 2, REMAINDER 0);
         CREATE TABLE part1 PARTITION OF by_part FOR VALUES WITH (MODULUS 2, REMAINDER 1)",
    );
    for table in ["by_index", "by_part"] {
        let upsert = |words: &str| {
            format!(
                "INSERT INTO {table} AS t (word, hits) SELECT unnest(ARRAY[{words}]), 1
                 ON CONFLICT (word) DO UPDATE SET hits = t.hits + 1"
            )
        };
        let (mut first, mut second) = (node.connect(), node.connect());
        first.batch_execute(&upsert("4, 5, 6")).unwrap();
        first.batch_execute(&format!("BEGIN; {}", upsert("3"))).unwrap();
        thread::scope(|scope| {
            scope.spawn(|| second.batch_execute(&upsert("1, 2, 3, 4, 5, 6, 7, 8")).unwrap());
            await_waiters(&mut node.connect(), 1);
            first.batch_execute(&format!("{}; COMMIT", upsert("4, 5, 6, 7, 8"))).unwrap();
        });
        let hits = rows(&mut first, &format!("SELECT hits FROM {table} ORDER BY word"));
        assert_eq!(hits, ["1", "1", "2", "3", "3", "3", "2", "2"]);
    }
}

#[test]
fn a_snapshot_that_has_a_row_cannot_reuse_its_keys() {
    let node = node_with("CREATE TABLE t (k int PRIMARY KEY, u int UNIQUE)");
    let (mut old, mut other) = (node.connect(), node.connect());
    for reuse in [
        "INSERT INTO t VALUES (1, 9)",
        "INSERT INTO t VALUES (9, 1)",
        "UPDATE t SET k = 1 WHERE k = 2",
        "INSERT INTO t VALUES (1, 9) ON CONFLICT (k) DO UPDATE SET u = 0",
        "INSERT INTO t VALUES (8, 8), (9, 1) ON CONFLICT DO NOTHING",
    ] {
        other.batch_execute("DELETE FROM t; INSERT INTO t VALUES (1, 1), (2, 2)").unwrap();
        old.batch_execute("BEGIN ISOLATION LEVEL REPEATABLE READ; TABLE t").unwrap();
        other.batch_execute("INSERT INTO t VALUES (3, 3); DELETE FROM t WHERE k <> 2").unwrap();
        old.batch_execute("INSERT INTO t VALUES (3, 3); DELETE FROM t WHERE k = 3").unwrap();
        assert_eq!(sqlstate(old.batch_execute(reuse)), "40001", "{reuse}");
        old.batch_execute("ROLLBACK").unwrap();
    }
}

#[test]
fn a_writer_cannot_hide_a_duplicate_from_an_index_build() {
    let node = node_with(
        "CREATE TABLE t (k int PRIMARY KEY, u int, note int); INSERT INTO t VALUES (1, 7, 0), (2, 7, 0)",
    );
    let (mut builder, mut writer) = (node.connect(), node.connect());
    writer.batch_execute("BEGIN; SELECT * FROM t WHERE k = 2 FOR UPDATE").unwrap();
    thread::scope(|scope| {
        let build =
            scope.spawn(|| builder.batch_execute("CREATE UNIQUE INDEX CONCURRENTLY ON t (u) INCLUDE (note)"));
        // The build has entered the first row, and waits for the second.
        await_waiters(&mut node.connect(), 1);
        writer.batch_execute("SAVEPOINT s").unwrap();
        assert_eq!(sqlstate(writer.batch_execute("UPDATE t SET note = 1 WHERE k = 2")), "23505");
        writer.batch_execute("ROLLBACK TO s; DELETE FROM t WHERE k = 2").unwrap();
        assert_eq!(sqlstate(writer.batch_execute("INSERT INTO t VALUES (3, 7, 0)")), "23505");
        writer.batch_execute("ROLLBACK").unwrap();
        assert_eq!(sqlstate(build.join().unwrap()), "23505");
    });
}

#[test]
fn a_failed_index_build_does_not_wait_for_a_busy_table() {
    let node = node_with("CREATE TABLE t (u int); INSERT INTO t VALUES (7), (7)");
    let (mut builder, mut reader) = (node.connect(), node.connect());
    reader.batch_execute("BEGIN; TABLE t").unwrap();
    assert_eq!(sqlstate(builder.batch_execute("CREATE UNIQUE INDEX CONCURRENTLY i ON t (u)")), "23505");
    assert_eq!(rows(&mut builder, "SELECT indisvalid FROM pg_index WHERE indrelid = 't'::regclass"), ["f"]);
    reader.batch_execute("COMMIT; DROP INDEX i").unwrap();
}

#[test]
fn rows_shift_onto_one_another_in_any_order() {
    let node = node_with(
        "CREATE TABLE page (n int PRIMARY KEY, rank int UNIQUE, was int, padding text);
         CREATE TABLE line (page int REFERENCES page ON UPDATE CASCADE, n int, was int, PRIMARY KEY (page, n));
         INSERT INTO page SELECT g, g, g, repeat('x', 1990) FROM generate_series(1, 3000) g;
         INSERT INTO line SELECT g / 2, g % 2, g / 2 FROM generate_series(2, 6001) g",
    );
    let mut client = node.connect();
    assert_eq!(client.execute("UPDATE page SET n = n + 1 FROM generate_series(1, 2)", &[]).unwrap(), 3000);
    assert_eq!(client.execute("UPDATE page SET rank = rank + 2", &[]).unwrap(), 3000);
    assert_eq!(
        rows(&mut client, "SELECT n - was, rank - was, count(*) FROM page GROUP BY 1, 2"),
        ["1|2|3000"]
    );
    assert_eq!(rows(&mut client, "SELECT page - was, count(*) FROM line GROUP BY 1"), ["1|6000"]);
    // No order of the rows suits these.
    for change in ["n = 5 - n WHERE n < 4", "n = n + 1 WHERE n < 9", "rank = 9", "n = n + 1, rank = rank - 1"]
    {
        assert_eq!(sqlstate(client.batch_execute(&format!("UPDATE page SET {change}"))), "23505", "{change}");
    }

    // A function may run between the rows, but not change one that is waiting for its key.
    client
        .batch_execute(
            "CREATE FUNCTION touch(int) RETURNS int LANGUAGE sql AS 'UPDATE page SET was = 0 WHERE n = $1; SELECT 1';
             UPDATE page SET n = n + touch(0) WHERE n > 2990",
        )
        .unwrap();
    assert_eq!(
        sqlstate(client.batch_execute("UPDATE page SET n = n + touch(n - 1) WHERE n > 2995")),
        "27000"
    );
    assert_eq!(rows(&mut client, "SELECT detail FROM quorate_check()"), [""; 0]);
}
