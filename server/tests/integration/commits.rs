//! What an acknowledged commit promises to those who come after it, and what a lock or a batch may cost.

use std::thread;

use crate::concurrent_writes::node_with;
use crate::harness::{Node, cluster, eventually, lock_site, rows, sqlstate};

/// Each follows its commit in the same message, while the news is still on its way to the rows' tablespace.
#[test]
fn new_spaces_have_their_rows_for_the_next_statement() {
    let node =
        node_with("CREATE TABLE t (k int PRIMARY KEY, v int); CREATE MATERIALIZED VIEW m AS SELECT 1 AS k");
    let mut client = node.connect();
    client.batch_execute("CREATE TABLESPACE other").unwrap();
    let changes = [
        "DROP TABLE t; CREATE TABLE t (k int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 1)",
        "TRUNCATE t; INSERT INTO t VALUES (1, 1)",
        "ALTER TABLE t ALTER v TYPE bigint USING v + 0",
        "ALTER TABLE t SET TABLESPACE other",
    ];
    for round in 0..24 {
        let duplicate =
            format!("BEGIN; {}; COMMIT; INSERT INTO t VALUES (1, 2)", changes[round % changes.len()]);
        assert_eq!(sqlstate(client.batch_execute(&duplicate)), "23505", "{duplicate}");
        let read =
            "BEGIN; REFRESH MATERIALIZED VIEW m; COMMIT; BEGIN ISOLATION LEVEL SERIALIZABLE; TABLE m; COMMIT";
        assert_eq!(rows(&mut client, read), ["1"]);
        let draw =
            "BEGIN; CREATE SEQUENCE s START 4; COMMIT; ALTER SEQUENCE s INCREMENT 2; SELECT nextval('s')";
        assert_eq!(rows(&mut client, &format!("{draw}; DROP SEQUENCE s")), ["4"]);
    }
    assert_eq!(rows(&mut client, "SELECT count(*) FROM quorate_check()"), ["0"]);
}

#[test]
fn an_empty_tablespace_is_dropped_whichever_node_is_down() {
    let mut nodes = cluster();
    let mut client = nodes[0].connect();
    for (name, node) in [("near", "n0"), ("far", "n2"), ("farther", "n2")] {
        client.batch_execute(&format!("CREATE TABLESPACE {name} WITH (copies = '{node}')")).unwrap();
    }
    client.batch_execute("CREATE TABLE t TABLESPACE far AS SELECT 1").unwrap();
    client.batch_execute("DROP TABLE t").unwrap();
    nodes[2].kill();
    let down = "SELECT state FROM quorate.nodes WHERE name = 'n2'";
    eventually("the node counts as down", || (rows(&mut client, down) == ["down"]).then_some(()));
    for name in ["near", "far", "farther"] {
        eventually("it is dropped", || {
            client.batch_execute(&format!("DROP TABLESPACE IF EXISTS {name}")).ok()
        });
    }
}

#[test]
fn a_transaction_and_its_rival_carry_on_when_their_lock_site_is_killed() {
    let mut nodes = cluster();
    let site = lock_site(&nodes);
    let [mut holder, mut rival] = [1, 2].map(|offset| nodes[(site + offset) % 3].connect());
    rows(&mut holder, "CREATE TABLE t (k int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 1), (2, 0)");
    rows(&mut holder, "BEGIN; CREATE TABLE u (n int); UPDATE t SET n = n + 1 WHERE k = 1");
    rows(&mut holder, "DECLARE c CURSOR FOR SELECT k FROM t ORDER BY k; SAVEPOINT s; DELETE FROM t");
    thread::scope(|scope| {
        scope.spawn(|| rows(&mut rival, "UPDATE t SET n = n * 3 WHERE k = 1"));
        let waits = "SELECT FROM pg_locks WHERE NOT granted";
        eventually("the rival waits", || (rows(&mut holder, waits).len() == 1).then_some(()));
        nodes[site].kill();
        assert_eq!(rows(&mut holder, "ROLLBACK TO s; FETCH ALL c"), ["1", "2"]);
        eventually("the rival waits again", || (rows(&mut holder, waits).len() == 1).then_some(()));
        rows(&mut holder, "INSERT INTO u VALUES (7); COMMIT");
    });
    assert_eq!(rows(&mut rival, "SELECT n FROM t UNION ALL TABLE u ORDER BY 1"), ["0", "6", "7"]);
}

#[test]
fn an_idle_session_keeps_its_advisory_lock_through_a_move_and_is_closed_when_that_is_lost() {
    let nodes = cluster();
    let mut admin = nodes[0].connect();
    let mut move_site = |name: &str| {
        admin.batch_execute(&format!("ALTER TABLESPACE pg_global SET (lock_site = '{name}')")).unwrap();
        let site = "SELECT lock_site FROM quorate.tablespaces WHERE name = 'pg_global'";
        eventually("the lock site moves", || (rows(&mut admin, site) == [name]).then_some(()));
    };
    move_site("n0");
    let (mut owner, mut rival) = (nodes[2].connect(), nodes[0].connect());
    let process = rows(&mut owner, "SELECT pg_backend_pid()").remove(0);
    eventually("the lock is taken", || owner.batch_execute("SELECT pg_advisory_lock(1)").ok());
    assert_eq!(rows(&mut rival, "SELECT pg_try_advisory_lock(1)"), ["f"]);
    move_site("n1");
    assert_eq!(rows(&mut rival, "SELECT pg_try_advisory_lock(1)"), ["f"]);
    nodes[2].signal("STOP");
    rows(&mut rival, "SELECT pg_advisory_lock(1)");
    nodes[2].signal("CONT");
    let sessions = format!("SELECT FROM pg_stat_activity WHERE pid = {process}");
    eventually("the owner is gone", || rows(&mut rival, &sessions).is_empty().then_some(()));
    assert!(owner.batch_execute("SELECT pg_try_advisory_lock(1)").is_err());
}

#[test]
fn a_waiter_is_blocked_by_the_conflicting_holders_and_waiters_ahead_of_it() {
    let node = node_with("CREATE TABLE t ()");
    let (mut holder, mut observer) = (node.connect(), node.connect());
    holder.batch_execute("SET application_name = 'holder'; BEGIN; LOCK t IN SHARE MODE").unwrap();
    thread::scope(|scope| {
        let modes = ["ROW EXCLUSIVE", "ROW EXCLUSIVE", "ACCESS EXCLUSIVE", "ACCESS SHARE"];
        for (place, mode) in modes.into_iter().enumerate() {
            let mut waiter = node.connect();
            rows(&mut waiter, &format!("SET application_name = 'w{place}'"));
            scope.spawn(move || rows(&mut waiter, &format!("BEGIN; LOCK t IN {mode} MODE; COMMIT")));
            let waits = "SELECT FROM pg_locks WHERE NOT granted";
            eventually("it waits", || (rows(&mut observer, waits).len() > place).then_some(()));
        }
        let pairs = rows(
            &mut observer,
            "SELECT a.application_name, string_agg(b.application_name, ',' ORDER BY b.application_name)
             FROM pg_stat_activity a JOIN pg_stat_activity b ON b.pid = ANY (pg_blocking_pids(a.pid))
             GROUP BY 1 ORDER BY 1",
        );
        holder.batch_execute("COMMIT").unwrap();
        assert_eq!(pairs, ["w0|holder", "w1|holder", "w2|holder,w0,w1", "w3|w2"]);
    });
}

#[test]
fn batches_of_large_rows_stay_within_a_statements_memory() {
    let node = Node::single();
    let mut client = node.connect();
    let schema = "
        CREATE TABLE wide (k int PRIMARY KEY, u int UNIQUE, g int, body text);
        INSERT INTO wide SELECT k, k, k, CASE WHEN k <= 80 THEN repeat('x', 300000) END FROM generate_series(1, 3000) k;
        CREATE INDEX ON wide (g);
        CREATE TABLE pair (a int, b int, body text, PRIMARY KEY (a, b));
        INSERT INTO pair SELECT a, 0, CASE a WHEN 1 THEN repeat('x', 900000) END FROM generate_series(1, 3000) a;
        CREATE TABLE thin (k int PRIMARY KEY, one int, note text);
        INSERT INTO thin SELECT k, 1 FROM generate_series(1, 200) k;
        CREATE TABLE child (k int REFERENCES wide);
        SET enable_hashjoin = off; SET quorate.max_statement_memory = '16MB'";
    client.batch_execute(schema).unwrap();
    let queries = [
        ("thin JOIN wide ON wide.k = one", "200|60000000"),
        ("thin JOIN wide ON wide.u = one", "200|60000000"),
        ("thin JOIN wide ON wide.g = one", "200|60000000"),
        ("thin JOIN wide ON wide.k = thin.k", "200|24000000"),
        ("thin LEFT JOIN wide ON wide.k = thin.k % 3 * 40", "200|40200000"),
        ("thin JOIN pair ON a = one WHERE thin.k <= 60", "60|54000000"),
        ("thin JOIN wide ON wide.k = one JOIN thin again ON again.k = thin.k + wide.u - 1", "200|60000000"),
    ];
    for (from, expected) in queries {
        assert_eq!(
            rows(&mut client, &format!("SELECT count(*), sum(octet_length(body)) FROM {from}")),
            [expected]
        );
    }
    let writes = [
        ("INSERT INTO child SELECT k FROM thin", 200),
        ("INSERT INTO wide SELECT one FROM thin ON CONFLICT DO NOTHING", 0),
        ("INSERT INTO wide SELECT k + 5000, k + 30 FROM thin ON CONFLICT (u) DO NOTHING", 0),
        ("INSERT INTO wide SELECT k FROM thin ON CONFLICT (k) DO UPDATE SET g = -1 WHERE wide.k % 50 = 0", 4),
        ("INSERT INTO wide SELECT 1 - k % 2 * 2 * k, NULL FROM thin ON CONFLICT DO NOTHING", 100),
        ("UPDATE thin SET note = left(body, thin.k) FROM wide WHERE wide.k = one", 200),
    ];
    for (sql, count) in writes {
        assert_eq!(client.execute(sql, &[]).unwrap_or_else(|error| panic!("{sql}: {error:?}")), count);
    }
    assert_eq!(sqlstate(client.batch_execute("INSERT INTO wide SELECT k FROM thin")), "23505");
}
