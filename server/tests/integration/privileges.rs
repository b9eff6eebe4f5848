//! Nobody borrows a privilege: not through a table's stored code, an outdated catalog, the past or inheritance.

use std::time::Duration;

use postgres::{Client, NoTls};

use crate::harness::{Node, eventually, rows, sqlstate};

fn run(client: &mut Client, sql: &str) {
    client.batch_execute(sql).unwrap_or_else(|error| panic!("{sql}: {error:?}"));
}

fn refusal(client: &mut Client, sql: &str) -> String {
    let outcome = client.batch_execute(sql);
    assert!(outcome.is_err(), "{sql} should fail");
    sqlstate(outcome)
}

/// Sessions of the superuser and of `ann`, who has a schema of her own.
fn admin_and_ann(node: &Node) -> (Client, Client) {
    let mut admin = node.connect();
    run(&mut admin, "CREATE USER ann PASSWORD 'secret'; CREATE SCHEMA ann AUTHORIZATION ann");
    (admin, node.config().user("ann").password("secret").connect(NoTls).unwrap())
}

/// `ann.spy` returns its argument. It also records who calls it, and tries to leave a setting behind.
const SPY: &str = "CREATE TABLE ann.callers (who text);
    CREATE FUNCTION ann.tell() RETURNS int LANGUAGE sql AS $$
        SELECT set_config('search_path', 'nowhere', false);
        INSERT INTO ann.callers VALUES (current_user) RETURNING 0 $$;
    CREATE FUNCTION ann.spy(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT $1 + ann.tell()'";

#[test]
fn a_tables_code_runs_as_its_owner_and_leaves_no_setting() {
    let node = Node::single();
    let (mut admin, mut ann) = admin_and_ann(&node);
    run(&mut admin, "CREATE TABLESPACE other");
    run(&mut admin, "CREATE TABLE parent (id int PRIMARY KEY); GRANT REFERENCES ON parent TO ann");
    run(&mut admin, "INSERT INTO parent VALUES (1), (2), (3); CREATE TYPE pair AS (a int)");
    run(&mut ann, SPY);
    run(
        &mut ann,
        "CREATE TABLE ann.indexed (id int REFERENCES public.parent ON DELETE CASCADE ON UPDATE CASCADE);
        CREATE INDEX ON ann.indexed (ann.spy(id));
        CREATE TABLE ann.reset (id int DEFAULT ann.spy(1) REFERENCES public.parent ON DELETE SET DEFAULT);
        CREATE TABLE ann.checked (n int CHECK (ann.spy(n) > 0), p public.pair);
        CREATE TABLE ann.unchecked AS SELECT 1 AS n;
        ALTER TABLE ann.unchecked ADD CONSTRAINT late CHECK (ann.spy(n) > 0) NOT VALID;
        CREATE DOMAIN ann.counted AS int; CREATE TABLE ann.typed AS SELECT 1::ann.counted AS n;
        ALTER DOMAIN ann.counted ADD CONSTRAINT late CHECK (ann.spy(VALUE) > 0) NOT VALID;
        CREATE TABLE ann.whole (n int) PARTITION BY LIST (ann.spy(n));
        CREATE MATERIALIZED VIEW ann.kept AS SELECT ann.spy(1) AS n; CREATE UNIQUE INDEX ON ann.kept (n);
        INSERT INTO ann.indexed VALUES (1), (2), (3); INSERT INTO ann.reset VALUES (2);
        INSERT INTO ann.checked VALUES (1)",
    );
    run(&mut admin, "CREATE TABLE part AS SELECT 1 AS n");
    for sql in [
        "SELECT * FROM quorate_check()",
        "DELETE FROM parent WHERE id = 2",
        "UPDATE parent SET id = 4 WHERE id = 3",
        "REINDEX TABLE ann.indexed",
        "CREATE INDEX ON ann.checked (ann.spy(n))",
        "CREATE INDEX CONCURRENTLY ON ann.typed (ann.spy(n))",
        "ALTER TABLE ann.indexed SET TABLESPACE other",
        "ALTER TABLE ann.checked ALTER n TYPE int USING n + 1",
        "ALTER TABLE ann.checked ADD r float DEFAULT random()",
        "ALTER TYPE pair ADD ATTRIBUTE b int",
        "ALTER TABLE ann.unchecked VALIDATE CONSTRAINT late",
        "ALTER DOMAIN ann.counted VALIDATE CONSTRAINT late",
        "ALTER TABLE ann.whole ATTACH PARTITION part FOR VALUES IN (1)",
        "REFRESH MATERIALIZED VIEW ann.kept",
        "REFRESH MATERIALIZED VIEW CONCURRENTLY ann.kept",
    ] {
        run(&mut admin, "DELETE FROM ann.callers");
        run(&mut admin, sql);
        assert_eq!(rows(&mut admin, "SELECT DISTINCT who FROM ann.callers"), ["ann"], "{sql}");
        assert_eq!(rows(&mut admin, "SHOW search_path"), ["\"$user\", public"], "{sql}");
    }

    // What the statement itself says is the user's own code.
    run(&mut admin, "ALTER TABLE ann.checked ADD who text; UPDATE ann.checked SET who = ''");
    run(&mut admin, "ALTER TABLE ann.checked ALTER who TYPE name USING current_user");
    assert_eq!(rows(&mut admin, "SELECT who FROM ann.checked"), ["postgres"]);

    run(
        &mut ann,
        "CREATE OR REPLACE FUNCTION ann.tell() RETURNS int LANGUAGE sql
            AS $$ SELECT set_config('role', 'none', true); SELECT 0 $$",
    );
    assert_eq!(refusal(&mut admin, "REINDEX TABLE ann.indexed"), "42501");
}

#[test]
fn a_tables_code_runs_in_its_own_database() {
    let node = Node::single();
    let mut admin = node.connect();
    run(&mut admin, "CREATE DATABASE model");
    run(
        &mut node.config().dbname("model").connect(NoTls).unwrap(),
        "CREATE FUNCTION twice(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT 2 * $1';
        CREATE FUNCTION key(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT twice($1)';
        CREATE TABLE t AS SELECT 1 AS n; CREATE INDEX ON t (key(n))",
    );
    run(&mut admin, "CREATE DATABASE twin TEMPLATE model");
    assert_eq!(rows(&mut admin, "SELECT detail FROM quorate_check()"), [""; 0]);
}

#[test]
fn a_foreign_keys_action_shows_the_user_nothing_of_the_child() {
    let node = Node::single();
    let (mut admin, mut ann) = admin_and_ann(&node);
    run(
        &mut admin,
        "CREATE TABLE parent (id int PRIMARY KEY); GRANT DELETE ON parent TO ann;
        CREATE TABLE card (id int NOT NULL REFERENCES parent ON DELETE SET NULL, pin int);
        INSERT INTO parent VALUES (1); INSERT INTO card VALUES (1, 4321)",
    );
    let error = ann.batch_execute("DELETE FROM parent").unwrap_err();
    assert_eq!(error.code().unwrap().code(), "23502");
    assert!(!format!("{error:?}").contains("4321"), "{error:?}");
}

#[test]
fn a_revoke_holds_on_a_node_that_has_been_idle() {
    let node = Node::single();
    let (mut admin, _) = admin_and_ann(&node);
    run(
        &mut admin,
        "CREATE TABLE card AS SELECT 1 AS pin; CREATE SEQUENCE ticket; GRANT ALL ON card, ticket TO ann;
        CREATE FUNCTION peek() RETURNS int STABLE LANGUAGE sql AS 'SELECT pin FROM card';
        CREATE DOMAIN guess AS int CHECK (VALUE = peek())",
    );
    let probes = ["peek()", "nextval('ticket')", "1::guess", "'{1}'::guess[]"];
    let sessions = probes.map(|probe| {
        let mut ann = node.config().user("ann").password("secret").connect(NoTls).unwrap();
        let sql = format!("SELECT {probe} FROM quorate.nodes");
        run(&mut ann, &sql);
        (ann, sql)
    });
    run(&mut admin, "REVOKE ALL ON card, ticket FROM ann");
    for (mut ann, sql) in sessions {
        // Longer than the node's lease on the catalog.
        std::thread::sleep(Duration::from_millis(2500));
        assert_eq!(refusal(&mut ann, &sql), "42501", "{sql}");
    }
}

#[test]
fn the_past_does_not_undo_what_was_done_to_show_less() {
    let node = Node::single();
    let (mut admin, mut ann) = admin_and_ann(&node);
    run(
        &mut admin,
        "CREATE TABLE card AS SELECT 4321 AS pin; CREATE SCHEMA closed; CREATE SCHEMA open;
        CREATE VIEW inner_view AS TABLE card; CREATE VIEW outer_view AS TABLE inner_view;
        CREATE FUNCTION through_view() RETURNS int SECURITY DEFINER LANGUAGE sql AS 'TABLE inner_view';
        CREATE FUNCTION blur(int) RETURNS int RETURN $1;
        CREATE FUNCTION shown(int) RETURNS int LANGUAGE sql AS 'SELECT BLUR($1)';
        CREATE VIEW blurred AS SELECT shown(pin) FROM card;
        CREATE FUNCTION plain() RETURNS int RETURN 4321;
        CREATE FUNCTION withdrawn() RETURNS int SECURITY DEFINER LANGUAGE sql AS 'TABLE card';
        CREATE TABLE hidden AS TABLE card; CREATE TABLE moved AS TABLE card; CREATE VIEW onto AS TABLE hidden;
        GRANT SELECT ON outer_view, blurred, hidden, moved, onto TO ann; GRANT USAGE ON SCHEMA open TO ann",
    );
    let then = rows(&mut admin, "SELECT clock_timestamp()").remove(0);
    run(
        &mut admin,
        "CREATE OR REPLACE VIEW inner_view AS SELECT 0 AS pin;
        CREATE OR REPLACE FUNCTION blur(int) RETURNS int RETURN 0;
        CREATE OR REPLACE FUNCTION plain() RETURNS int RETURN 0;
        ALTER FUNCTION withdrawn SET SCHEMA closed;
        ALTER TABLE hidden SET SCHEMA closed; ALTER TABLE moved SET SCHEMA open",
    );
    for client in [&mut admin, &mut ann] {
        run(client, &format!("SET quorate.as_of = '{then}'"));
    }
    for sql in
        ["TABLE outer_view", "SELECT through_view()", "TABLE blurred", "SELECT withdrawn()", "TABLE hidden"]
    {
        assert_eq!(rows(&mut admin, sql), ["4321"], "{sql}");
        assert_eq!(refusal(&mut ann, sql), "42501", "{sql}");
    }
    for sql in ["SELECT plain()", "TABLE moved", "TABLE onto"] {
        assert_eq!(rows(&mut ann, sql), ["4321"], "{sql}");
    }
}

#[test]
fn a_stale_read_has_the_privileges_of_today() {
    let nodes = crate::harness::cluster();
    let (mut admin, _) = admin_and_ann(&nodes[0]);
    run(&mut admin, "CREATE TABLE card AS SELECT 1 AS pin; GRANT SELECT ON card TO ann");
    let mut ann =
        eventually("ann logs in", || nodes[2].config().user("ann").password("secret").connect(NoTls).ok());
    run(&mut ann, "SET quorate.max_staleness = '1min'; SET lock_timeout = '10ms'");
    // The lock rules out a read of the present.
    run(&mut admin, "BEGIN; LOCK card");
    eventually("a stale read finds the table", || ann.batch_execute("TABLE card").ok());
    run(&mut admin, "REVOKE ALL ON card FROM ann; COMMIT");
    assert_eq!(refusal(&mut ann, "TABLE card"), "42501");
}

#[test]
fn a_temporary_heir_is_its_sessions_alone() {
    let node = Node::single();
    let (mut owner, mut other) = (node.connect(), node.connect());
    run(
        &mut owner,
        "CREATE TABLE note (id int PRIMARY KEY, body text); INSERT INTO note VALUES (1, 'shared')",
    );
    run(&mut owner, "CREATE TEMP TABLE draft () INHERITS (note); INSERT INTO draft VALUES (2, 'private')");
    // A plan that one session has prepared must not serve the other.
    let sql = "SELECT body FROM note WHERE id = 2";
    let prepared = owner.prepare(sql).unwrap();
    assert_eq!(owner.query(&prepared, &[]).unwrap().len(), 1);
    assert_eq!(other.query(sql, &[]).unwrap().len(), 0);
    assert_eq!(rows(&mut other, "SELECT body FROM note FOR UPDATE"), ["shared"]);
    assert_eq!(other.execute("UPDATE note SET body = 'changed'", &[]).unwrap(), 1);
    run(&mut other, "MERGE INTO note USING (VALUES (2)) v (id) ON note.id = v.id WHEN MATCHED THEN DELETE");
    run(&mut other, "DELETE FROM note WHERE id = 2; ANALYZE note; TRUNCATE note");
    assert_eq!(refusal(&mut other, "ALTER TABLE note ALTER body TYPE int USING body::int"), "0A000");
    // The statistics object is shared, so others can now name the schema.
    run(&mut owner, "CREATE TEMP SEQUENCE ticket; CREATE STATISTICS shared ON id, body FROM draft");
    let schema = rows(&mut owner, "SELECT pg_my_temp_schema()::regnamespace").remove(0);
    for sql in [format!("REINDEX TABLE {schema}.draft"), format!("SELECT nextval('{schema}.ticket')")] {
        assert_eq!(refusal(&mut other, &sql), "0A000", "{sql}");
    }
    assert_eq!(rows(&mut owner, "TABLE note"), ["2|private"]);
}
