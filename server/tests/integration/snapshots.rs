//! What a statement, a portal or a transaction has begun to see does not change under it.

use postgres::Client;

use crate::harness::{Node, Subject, eventually, rows, sqlstate};
use crate::raw::Raw;

fn run(client: &mut Client, sql: &str) {
    client.batch_execute(sql).unwrap_or_else(|error| panic!("{sql}: {error:?}"));
}

fn await_waiter(client: &mut Client) {
    let sql = "SELECT count(*) FROM pg_locks WHERE NOT granted";
    eventually("a session waits for a lock", || (rows(client, sql) == ["1"]).then_some(()));
}

#[test]
fn a_stable_function_reads_its_callers_snapshot() {
    let node = Node::single();
    let (mut reader, mut writer) = (node.connect(), node.connect());
    run(&mut writer, "CREATE TABLESPACE other");
    run(
        &mut writer,
        "CREATE TABLE near AS SELECT 0 AS n; CREATE SCHEMA aside;
        CREATE TABLE aside.far TABLESPACE other AS SELECT 0 AS n;
        CREATE FUNCTION near() RETURNS int STABLE LANGUAGE sql AS 'TABLE near';
        CREATE FUNCTION far() RETURNS int STABLE LANGUAGE sql AS 'TABLE aside.far';
        CREATE FUNCTION guarded() RETURNS int STABLE SECURITY DEFINER LANGUAGE sql AS 'TABLE near';
        CREATE FUNCTION pathed() RETURNS int STABLE SET search_path = aside LANGUAGE sql AS 'TABLE far';
        CREATE FUNCTION deep(int) RETURNS int IMMUTABLE RETURN 0;
        CREATE OR REPLACE FUNCTION deep(int) RETURNS int IMMUTABLE LANGUAGE sql
            AS 'SELECT CASE WHEN $1 = 0 THEN pathed() ELSE deep($1 - 1) END';
        CREATE FUNCTION listed() RETURNS SETOF int STABLE BEGIN ATOMIC TABLE aside.far; END;
        CREATE FUNCTION fresh() RETURNS int VOLATILE LANGUAGE sql AS 'SELECT far() FROM near';
        CREATE FUNCTION formula() RETURNS int VOLATILE LANGUAGE sql AS 'SELECT far()';
        CREATE DOMAIN current AS int CHECK (VALUE = far());
        CREATE FUNCTION pause(int) RETURNS int LANGUAGE sql AS 'SELECT pg_advisory_xact_lock(1); SELECT $1'",
    );
    // Each reads one value, lets a commit raise both, and reads again.
    for (sql, difference) in [
        ("SELECT pause(near()) - near()", "0"),
        ("SELECT pause(near()) - far()", "0"),
        ("SELECT pause(n) - far() FROM near", "0"),
        ("SELECT pause(n) - guarded() FROM near", "0"),
        ("SELECT pause(n) - deep(3) FROM near", "0"),
        ("SELECT pause(n) - (SELECT * FROM listed()) FROM near", "0"),
        ("SELECT pause(n)::current - n FROM near", "0"),
        ("SELECT pause(n) - formula() FROM near", "0"),
        ("SELECT pause(n) - fresh() FROM near", "-1"),
    ] {
        run(&mut writer, "BEGIN; SELECT pg_advisory_xact_lock(1)");
        std::thread::scope(|scope| {
            let read = scope.spawn(|| rows(&mut reader, sql));
            await_waiter(&mut writer);
            run(&mut node.connect(), "UPDATE near SET n = n + 1; UPDATE aside.far SET n = n + 1");
            run(&mut writer, "COMMIT");
            assert_eq!(read.join().unwrap(), [difference], "{sql}");
        });
    }
    run(&mut reader, "BEGIN; DECLARE c CURSOR FOR SELECT far(), guarded()");
    run(&mut writer, "UPDATE near SET n = -1; UPDATE aside.far SET n = -1");
    assert_eq!(rows(&mut reader, "FETCH c"), ["9|9"]);
    assert_eq!(rows(&mut reader, "SELECT far()"), ["-1"]);
}

#[test]
fn a_portal_shows_the_rows_as_they_were_at_bind() {
    let subject = Subject::new();
    let (mut raw, mut other) = (Raw::connect(subject.port()), Raw::connect(subject.port()));
    other.query("CREATE TABLE bound AS SELECT 1 AS n");
    raw.parse("read", "TABLE bound").sync();

    raw.query("BEGIN");
    raw.bind("synced", "read", &[]).sync();
    other.query("UPDATE bound SET n = 2");
    assert_eq!(raw.execute("synced", 0).sync(), "D(1) C(SELECT 1) Z(T)");
    raw.query("COMMIT");

    raw.bind("", "read", &[]).message(b'H', &[]).until('2');
    other.query("UPDATE bound SET n = 3");
    assert_eq!(raw.execute("", 0).sync(), "D(2) C(SELECT 1) Z(I)");

    let replies = raw.bind("early", "read", &[]).pipe("UPDATE bound SET n = 4").execute("early", 0).sync();
    assert_eq!(replies, "2 1 2 C(UPDATE 1) D(3) C(SELECT 1) Z(I)");

    // A query that writes runs, and reads, only when it is executed.
    raw.query("BEGIN");
    raw.parse("write", "WITH w AS (UPDATE bound SET n = n + 1 RETURNING n) TABLE w")
        .bind("w", "write", &[])
        .sync();
    raw.query("UPDATE bound SET n = 10");
    assert_eq!(raw.execute("w", 0).sync(), "D(11) C(SELECT 1) Z(T)");
    raw.query("DROP TABLE bound; COMMIT");
}

#[test]
fn a_concurrent_refresh_waits_for_serializable_readers_only() {
    let node = Node::single();
    let (mut reader, mut writer) = (node.connect(), node.connect());
    run(&mut writer, "CREATE TABLE base AS SELECT 1 AS n; CREATE MATERIALIZED VIEW kept AS TABLE base");
    run(&mut writer, "CREATE UNIQUE INDEX ON kept (n)");
    let refresh = "UPDATE base SET n = n + 1; REFRESH MATERIALIZED VIEW CONCURRENTLY kept";

    run(&mut reader, "BEGIN ISOLATION LEVEL REPEATABLE READ; TABLE kept");
    run(&mut writer, refresh);
    assert_eq!(rows(&mut reader, "TABLE kept; COMMIT"), ["1"]);

    run(&mut reader, "BEGIN ISOLATION LEVEL SERIALIZABLE; TABLE kept");
    std::thread::scope(|scope| {
        scope.spawn(|| run(&mut writer, refresh));
        await_waiter(&mut node.connect());
        assert_eq!(rows(&mut reader, "TABLE kept; COMMIT"), ["2"]);
    });
    assert_eq!(rows(&mut reader, "TABLE kept"), ["3"]);

    // A refresh from an old snapshot replaces both what that shows and what has been committed since.
    run(&mut reader, "BEGIN ISOLATION LEVEL REPEATABLE READ; TABLE kept");
    run(&mut writer, refresh);
    assert_eq!(rows(&mut reader, "REFRESH MATERIALIZED VIEW CONCURRENTLY kept; TABLE kept; COMMIT"), ["3"]);
    assert_eq!(rows(&mut reader, "TABLE kept"), ["3"]);
}

#[test]
fn a_serializable_read_is_not_undermined_by_a_schema_change() {
    let node = Node::single();
    let (mut reader, mut writer) = (node.connect(), node.connect());
    run(&mut writer, "CREATE TABLE family AS SELECT 1 AS n; CREATE TABLE stranger AS SELECT 2 AS n");
    run(&mut writer, "CREATE TABLE tally (n int)");
    for (first, change, last) in [
        (
            "TABLE family",
            "CREATE TABLE heir () INHERITS (family); INSERT INTO heir VALUES (3)",
            "TABLE family",
        ),
        ("INSERT INTO tally TABLE family", "ALTER TABLE stranger INHERIT family", "COMMIT"),
        (
            "SAVEPOINT s; TABLE stranger; ROLLBACK TO s",
            "ALTER TABLE stranger ADD PRIMARY KEY (n)",
            "TABLE stranger",
        ),
    ] {
        run(&mut reader, &format!("BEGIN ISOLATION LEVEL SERIALIZABLE; {first}"));
        run(&mut writer, change);
        assert_eq!(sqlstate(reader.batch_execute(last)), "40001", "{change}");
        run(&mut reader, "ROLLBACK");
    }
    run(&mut reader, "BEGIN ISOLATION LEVEL SERIALIZABLE; TABLE family");
    run(
        &mut writer,
        "CREATE TEMP TABLE own () INHERITS (family); CREATE TABLE unrelated () INHERITS (tally)",
    );
    run(&mut reader, "CREATE TABLE mine () INHERITS (heir); TABLE family; COMMIT");
}

#[test]
fn an_old_snapshot_does_not_rely_on_a_newer_index() {
    let node = Node::single();
    let (mut reader, mut writer) = (node.connect(), node.connect());
    run(&mut writer, "CREATE TABLE item AS SELECT n AS id, n FROM generate_series(1, 3000) n");
    run(&mut writer, "CREATE TABLE parent (id int UNIQUE); INSERT INTO parent VALUES (1)");
    run(&mut writer, "CREATE TABLE child (id int REFERENCES parent (id))");

    run(&mut reader, "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    run(&mut writer, "UPDATE item SET n = 0 WHERE id = 5; REINDEX TABLE parent");
    run(&mut reader, "CREATE INDEX ON item (n)");
    assert_eq!(rows(&mut reader, "SELECT id FROM item WHERE n = 5"), ["5"]);
    run(&mut reader, "INSERT INTO child VALUES (1); COMMIT");
    assert_eq!(rows(&mut reader, "SELECT id FROM item WHERE n = 0"), ["5"]);
}

#[test]
fn a_cursor_outlives_its_own_sessions_schema_changes() {
    let node = Node::single();
    let mut client = node.connect();
    run(
        &mut client,
        "CREATE TABLE log (n int); CREATE TABLE item (id int PRIMARY KEY); INSERT INTO item VALUES (1), (2);
        CREATE FUNCTION note(int) RETURNS int LANGUAGE sql AS 'INSERT INTO log VALUES ($1) RETURNING n'",
    );
    run(&mut client, "BEGIN; DECLARE c CURSOR FOR SELECT note(id) FROM item; FETCH c");
    run(&mut client, "CREATE INDEX ON log (n); ALTER TABLE log ADD r float DEFAULT random(); TRUNCATE item");
    assert_eq!(rows(&mut client, "FETCH c; COMMIT"), ["2"]);
    assert_eq!(rows(&mut client, "SELECT n FROM log ORDER BY n"), ["1", "2"]);
    assert_eq!(rows(&mut client, "SELECT detail FROM quorate_check()"), [""; 0]);

    run(&mut client, "BEGIN; INSERT INTO item VALUES (1), (2); DECLARE c CURSOR FOR TABLE item; FETCH c");
    run(&mut client, "ALTER TABLE item ALTER id TYPE int USING 3 - id");
    assert_eq!(sqlstate(client.batch_execute("DELETE FROM item WHERE CURRENT OF c")), "55006");
}

#[test]
fn resetting_the_isolation_level_gives_up_the_snapshot() {
    let node = Node::single();
    let (mut reader, mut writer) = (node.connect(), node.connect());
    run(&mut writer, "CREATE TABLE item AS SELECT 1 AS n");
    run(&mut reader, "BEGIN ISOLATION LEVEL REPEATABLE READ; TABLE item");
    run(&mut writer, "UPDATE item SET n = 2");
    assert_eq!(rows(&mut reader, "RESET transaction_isolation; TABLE item; COMMIT"), ["2"]);

    run(&mut reader, "BEGIN ISOLATION LEVEL SERIALIZABLE READ ONLY; TABLE item");
    assert_eq!(sqlstate(reader.batch_execute("RESET transaction_read_only")), "25001");
}
