//! Races between writers: rechecks, upserts, foreign keys, deferrable keys and sequences.

use std::collections::BTreeSet;
use std::thread;

use postgres::Client;

use crate::harness::{Node, cluster, eventually, rows, sqlstate};

pub fn node_with(schema: &str) -> Node {
    let node = Node::single();
    node.connect().batch_execute(schema).unwrap();
    node
}

/// Runs `first` in a transaction, then `second` until it waits for that, and then commits `first`.
/// Returns the number of rows that `second` affected, or its SQLSTATE.
pub fn race(node: &Node, first: &str, second: &str) -> Result<u64, String> {
    let (mut holder, mut waiter, mut observer) = (node.connect(), node.connect(), node.connect());
    holder.batch_execute(&format!("BEGIN; {first}")).unwrap();
    thread::scope(|scope| {
        let waiting = scope.spawn(|| waiter.execute(second, &[]));
        eventually("the second statement waits", || {
            assert!(!waiting.is_finished(), "{second} did not wait for {first}");
            (rows(&mut observer, "SELECT count(*) FROM pg_locks WHERE NOT granted") == ["1"]).then_some(())
        });
        holder.batch_execute("COMMIT").unwrap();
        waiting.join().unwrap().map_err(|error| sqlstate::<()>(Err(error)))
    })
}

/// Runs `work` on six connections at once, giving each a seeded generator.
pub fn in_parallel<T: Send>(
    nodes: &[Node],
    work: impl Fn(&mut Client, &mut fastrand::Rng) -> T + Sync,
) -> Vec<T> {
    thread::scope(|scope| {
        let spawn = |n: usize| {
            let (mut client, work) = (nodes[n % nodes.len()].connect(), &work);
            scope.spawn(move || work(&mut client, &mut fastrand::Rng::with_seed(n as u64)))
        };
        (0..6).map(spawn).collect::<Vec<_>>().into_iter().map(|worker| worker.join().unwrap()).collect()
    })
}

#[test]
fn a_waiting_write_works_on_the_newest_version() {
    let node = node_with(
        "CREATE TABLE t (k int PRIMARY KEY, name text, v int); INSERT INTO t VALUES (1, 'a', 10), (2, 'b', 20)",
    );
    assert_eq!(race(&node, "UPDATE t SET v = v + 1", "UPDATE t SET v = v * 2 WHERE v <= 20"), Ok(1));
    let merge = "MERGE INTO t USING (VALUES (2)) s (k) ON t.k = s.k \
                 WHEN MATCHED THEN DELETE WHEN NOT MATCHED THEN INSERT VALUES (s.k, 'new', 0)";
    assert_eq!(race(&node, "DELETE FROM t WHERE k = 2", merge), Ok(1));
    assert_eq!(rows(&mut node.connect(), "SELECT * FROM t ORDER BY k"), ["1|a|22", "2|new|0"]);

    let by_name = "UPDATE t SET v = 0 WHERE name = 'a'";
    assert_eq!(race(&node, "UPDATE t SET k = 3 WHERE k = 1", by_name), Ok(1));
    assert_eq!(race(&node, "UPDATE t SET k = 4 WHERE k = 3", "UPDATE t SET v = 0 WHERE k = 3"), Ok(0));
    assert_eq!(race(&node, "DELETE FROM t WHERE k = 4", by_name), Ok(0));
}

#[test]
fn a_statement_that_waits_before_it_reads_keeps_the_snapshot_of_its_start() {
    let node = node_with(
        "CREATE TABLE t (k int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 0), (2, 0);
         CREATE FUNCTION other() RETURNS int STABLE LANGUAGE sql AS 'SELECT v FROM t WHERE k = 2'",
    );
    let mut client = node.connect();
    for (statement, seen) in [
        "UPDATE t SET v = (SELECT v FROM t WHERE k = 2) WHERE k = 1",
        "UPDATE t SET v = other() WHERE k = 1",
        "INSERT INTO t VALUES (1, 0) ON CONFLICT (k) DO UPDATE SET v = (SELECT v FROM t WHERE k = 2)",
        "WITH o AS MATERIALIZED (SELECT v FROM t WHERE k = 2) UPDATE t SET v = (TABLE o) WHERE k = 1",
    ]
    .into_iter()
    .zip(0..)
    {
        assert_eq!(race(&node, "UPDATE t SET v = v + 1", statement), Ok(1));
        assert_eq!(rows(&mut client, "SELECT v FROM t WHERE k = 1"), [seen.to_string()], "{statement}");
    }
}

#[test]
fn a_cascade_under_repeatable_read_fails_if_it_waited_for_a_child_that_went() {
    let node = node_with(
        "CREATE TABLE parent (k int PRIMARY KEY); CREATE TABLE child (k int REFERENCES parent ON DELETE CASCADE);
         INSERT INTO parent VALUES (1); INSERT INTO child VALUES (1);
         ALTER ROLE postgres SET default_transaction_isolation = 'repeatable read'",
    );
    assert_eq!(race(&node, "DELETE FROM child", "DELETE FROM parent"), Err("40001".to_owned()));
}

#[test]
fn a_unique_value_goes_to_one_writer() {
    let node = node_with("CREATE TABLE t (k int PRIMARY KEY, u int UNIQUE, d int UNIQUE DEFERRABLE)");
    let duplicate = Err("23505".to_owned());
    assert_eq!(race(&node, "INSERT INTO t VALUES (1, 1, 1)", "INSERT INTO t VALUES (2, 1, 2)"), duplicate);
    assert_eq!(race(&node, "INSERT INTO t VALUES (3, 3, 3)", "INSERT INTO t VALUES (4, 4, 3)"), duplicate);
    assert_eq!(race(&node, "DELETE FROM t WHERE k = 3", "INSERT INTO t VALUES (4, 4, 3)"), Ok(1));
    let upsert = "INSERT INTO t VALUES (5, 1, 5) ON CONFLICT (u) DO NOTHING";
    assert_eq!(race(&node, "UPDATE t SET u = 2 WHERE k = 1", upsert), Ok(1));
}

#[test]
fn parents_and_children_wait_for_each_other() {
    let node = node_with(
        "CREATE TABLE parent (id int PRIMARY KEY, code int UNIQUE, note text);
         CREATE TABLE child (id int PRIMARY KEY, code int REFERENCES parent (code) ON DELETE CASCADE);
         INSERT INTO parent SELECT g, g FROM generate_series(1, 5) g",
    );
    let orphan = Err("23503".to_owned());
    assert_eq!(race(&node, "DELETE FROM parent WHERE id = 1", "INSERT INTO child VALUES (1, 1)"), orphan);
    assert_eq!(
        race(&node, "INSERT INTO child VALUES (2, 2)", "UPDATE parent SET code = 0 WHERE id = 2"),
        orphan
    );
    assert_eq!(
        race(&node, "UPDATE parent SET id = 30 WHERE id = 3", "INSERT INTO child VALUES (3, 3)"),
        Ok(1)
    );
    assert_eq!(race(&node, "INSERT INTO child VALUES (4, 4)", "DELETE FROM parent WHERE id = 4"), Ok(1));
    assert_eq!(
        race(&node, "UPDATE child SET id = 20 WHERE id = 2", "DELETE FROM parent WHERE id = 2"),
        Ok(1)
    );

    let (mut holder, mut other) = (node.connect(), node.connect());
    holder.batch_execute("BEGIN; INSERT INTO child VALUES (5, 5)").unwrap();
    assert_eq!(other.execute("UPDATE parent SET code = code, note = 'free to change'", &[]).unwrap(), 2);
    assert_eq!(rows(&mut other, "SELECT * FROM child"), ["3|3"]);
}

#[test]
fn constraints_hold_under_races_across_nodes() {
    let nodes = cluster();
    racing_upserts_count_every_hit(&nodes);
    no_race_across_tablespaces_leaves_an_orphan(&nodes);
}

fn racing_upserts_count_every_hit(nodes: &[Node]) {
    let mut admin = nodes[0].connect();
    admin
        .batch_execute(
            "CREATE TABLE by_key (word int PRIMARY KEY, hits int);
             CREATE TABLE by_index (id serial PRIMARY KEY, word int UNIQUE, hits int)",
        )
        .unwrap();
    in_parallel(nodes, |client, _| {
        for (word, table) in (0..15).flat_map(|word| [(word, "by_key"), (word, "by_index")]) {
            let sql = format!(
                "INSERT INTO {table} AS t (word, hits) VALUES ({word}, 1) ON CONFLICT (word) DO UPDATE SET hits = t.hits + 1"
            );
            client.batch_execute(&sql).unwrap();
        }
    });
    for table in ["by_key", "by_index"] {
        assert_eq!(
            rows(&mut admin, &format!("SELECT count(*), min(hits), max(hits) FROM {table}")),
            ["15|6|6"]
        );
    }
}

fn no_race_across_tablespaces_leaves_an_orphan(nodes: &[Node]) {
    let mut admin = nodes[0].connect();
    admin.batch_execute("CREATE TABLESPACE other WITH (lock_site = 'n2')").unwrap();
    admin
        .batch_execute(
            "CREATE TABLE parent (id int PRIMARY KEY);
             CREATE TABLE child (id serial PRIMARY KEY, parent int REFERENCES parent ON DELETE CASCADE) TABLESPACE other",
        )
        .unwrap();
    in_parallel(nodes, |client, random| {
        for _ in 0..40 {
            let id = random.u8(..3);
            let sql = match random.u8(..5) {
                0 => format!("DELETE FROM parent WHERE id = {id}"),
                1 => format!("INSERT INTO parent VALUES ({id}) ON CONFLICT DO NOTHING"),
                2 => format!("UPDATE child SET id = -id WHERE parent = {id}"),
                _ => format!("INSERT INTO child (parent) VALUES ({id})"),
            };
            if let failure @ Err(_) = client.batch_execute(&sql) {
                let state = sqlstate(failure);
                assert!(["23503", "40001", "40P01"].contains(&state.as_str()), "{sql}: {state}");
            }
            let orphans = "SELECT count(*) FROM child WHERE parent NOT IN (SELECT id FROM parent)";
            assert_eq!(rows(client, orphans), ["0"]);
        }
    });
}

#[test]
fn a_sequence_never_repeats_and_every_node_obeys_setval() {
    let mut nodes = cluster();
    nodes[0].connect().batch_execute("CREATE SEQUENCE s").unwrap();
    let draw = |client: &mut Client| client.query_one("SELECT nextval('s')", &[]).unwrap().get::<_, i64>(0);
    let drawn = in_parallel(&nodes, |client, random| {
        let before = (0..random.u8(20..80)).map(|_| draw(client)).collect::<Vec<_>>();
        client.batch_execute("ALTER SEQUENCE s INCREMENT 1").unwrap();
        before.into_iter().chain((0..50).map(|_| draw(client))).collect::<Vec<_>>()
    })
    .concat();
    assert_eq!(drawn.iter().collect::<BTreeSet<_>>().len(), drawn.len());

    let mut clients = nodes.each_ref().map(Node::connect);
    for floor in [1_000_000, 2_000_000] {
        clients[0].batch_execute(&format!("SELECT setval('s', {floor})")).unwrap();
        assert!(clients.iter_mut().all(|client| draw(client) > floor));
    }
    let highest = clients.iter_mut().map(draw).max().unwrap();
    nodes.iter_mut().for_each(Node::kill);
    nodes.iter_mut().for_each(Node::start);
    let next =
        eventually("the cluster is back", || nodes[2].connect().query_one("SELECT nextval('s')", &[]).ok());
    assert!(next.get::<_, i64>(0) > highest);
}

#[test]
fn a_deadlock_through_an_altered_sequence_is_detected() {
    let node = node_with("CREATE SEQUENCE s; CREATE TABLE t (k int PRIMARY KEY); INSERT INTO t VALUES (1)");
    let (mut alterer, mut drawer) = (node.connect(), node.connect());
    alterer.batch_execute("BEGIN; ALTER SEQUENCE s INCREMENT 2").unwrap();
    drawer.batch_execute("BEGIN; DELETE FROM t").unwrap();
    let outcomes = thread::scope(|scope| {
        let drawing = scope.spawn(move || drawer.batch_execute("SELECT nextval('s'); COMMIT"));
        let deleting = scope.spawn(move || alterer.batch_execute("DELETE FROM t; COMMIT"));
        [drawing, deleting].map(|worker| worker.join().unwrap())
    });
    let failures: Vec<_> = outcomes.into_iter().filter(Result::is_err).map(sqlstate).collect();
    assert_eq!(failures, ["40P01"]);
}
