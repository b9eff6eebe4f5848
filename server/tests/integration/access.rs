//! Access control that takes real logins or several nodes. `tests/sql/access.slt` has the rest.

use postgres::{Client, NoTls};

use crate::harness::{Node, cluster, eventually, rows, sqlstate};

fn log_in(node: &Node, user: &str, password: &str) -> Result<Client, postgres::Error> {
    node.config().user(user).password(password).connect(NoTls)
}

#[test]
fn logging_in_takes_a_valid_password_and_the_right_to_connect() {
    let node = Node::single();
    let mut admin = node.connect();
    admin.batch_execute("CREATE USER ann PASSWORD 'first-secret'").unwrap();
    assert_eq!(sqlstate(log_in(&node, "ann", "wrong")), "28P01");
    log_in(&node, "ann", "first-secret")
        .unwrap()
        .batch_execute("ALTER ROLE ann PASSWORD 'second-secret'")
        .unwrap();
    let refusals = [
        ("ALTER ROLE ann VALID UNTIL '2000-01-01'", "28P01", "ALTER ROLE ann VALID UNTIL 'infinity'"),
        ("ALTER ROLE ann NOLOGIN", "28000", "ALTER ROLE ann LOGIN"),
        ("ALTER ROLE ann CONNECTION LIMIT 0", "53300", "ALTER ROLE ann CONNECTION LIMIT -1"),
        ("REVOKE ALL ON DATABASE postgres FROM PUBLIC", "42501", "GRANT CONNECT ON DATABASE postgres TO ann"),
    ];
    for (forbid, code, allow) in refusals {
        admin.batch_execute(forbid).unwrap();
        assert_eq!(sqlstate(log_in(&node, "ann", "second-secret")), code, "{forbid}");
        admin.batch_execute(allow).unwrap();
        log_in(&node, "ann", "second-secret").unwrap();
    }
    let mut ann = log_in(&node, "ann", "second-secret").unwrap();
    assert_eq!(sqlstate(ann.batch_execute("CREATE TEMP TABLE scratch ()")), "42501");
    admin.batch_execute("GRANT TEMP ON DATABASE postgres TO ann").unwrap();
    ann.batch_execute("CREATE TEMP TABLE scratch ()").unwrap();
}

#[test]
fn passwords_and_other_peoples_statements_are_not_shown() {
    let node = Node::single();
    let (mut admin, mut watcher) = (node.connect(), node.connect());
    admin.batch_execute("SET application_name = 'admin'").unwrap();
    admin.batch_execute("CREATE USER ann PASSWORD 'first-secret'").unwrap();
    let admins_statement = "SELECT query FROM pg_stat_activity WHERE application_name = 'admin'";
    assert_eq!(rows(&mut watcher, admins_statement), ["CREATE USER ann PASSWORD <hidden>"]);

    let mut ann = log_in(&node, "ann", "first-secret").unwrap();
    assert_eq!(rows(&mut ann, admins_statement), ["<insufficient privilege>"]);
    let terminate = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'admin'";
    for forbidden in
        [terminate, "SET SESSION AUTHORIZATION postgres", "CREATE TABLESPACE mine WITH (copies = 1)"]
    {
        assert_eq!(sqlstate(ann.batch_execute(forbidden)), "42501", "{forbidden}");
    }
    admin.batch_execute("GRANT pg_monitor TO ann").unwrap();
    assert_eq!(rows(&mut ann, admins_statement), ["GRANT pg_monitor TO ann"]);
}

#[test]
fn errors_do_not_show_columns_that_the_user_may_not_read() {
    let node = Node::single();
    let setup = "CREATE USER ann PASSWORD 'secret'; CREATE TABLE card (name text NOT NULL, pin int);
        INSERT INTO card VALUES ('a', 1234); GRANT SELECT (name), UPDATE (name) ON card TO ann";
    node.connect().batch_execute(setup).unwrap();
    let error =
        log_in(&node, "ann", "secret").unwrap().batch_execute("UPDATE card SET name = NULL").unwrap_err();
    assert_eq!(error.as_db_error().unwrap().detail(), Some("Failing row contains (null, <hidden>)."));
}

#[test]
fn a_revoke_holds_at_once_on_every_node_and_in_every_language() {
    let nodes = cluster();
    let mut admin = nodes[0].connect();
    let setup = "CREATE USER ann PASSWORD 'secret'; CREATE TABLE card (pin int); GRANT ALL ON card TO ann";
    admin.batch_execute(setup).unwrap();
    let mut ann = eventually("ann logs in", || log_in(&nodes[2], "ann", "secret").ok());
    let prepared = ann.prepare("SELECT pin FROM card").unwrap();
    let statements =
        ["append to card (pin = 1)", "retrieve (card.pin)", "SELECT pin FROM card WHERE pin = 1"];
    ann.query(&prepared, &[]).unwrap();
    statements.iter().for_each(|statement| ann.batch_execute(statement).unwrap());

    admin.batch_execute("REVOKE ALL ON card FROM ann").unwrap();
    assert_eq!(sqlstate(ann.query(&prepared, &[])), "42501");
    for statement in statements {
        assert_eq!(sqlstate(ann.batch_execute(statement)), "42501", "{statement}");
    }
}

#[test]
fn a_deadlock_across_nodes_shows_its_statements_only_to_monitors() {
    let nodes = cluster();
    let mut admin = nodes[0].connect();
    let setup = "CREATE USER ann PASSWORD 'secret'; CREATE TABLE a (); CREATE TABLE b ();
        GRANT ALL ON a, b TO ann";
    admin.batch_execute(setup).unwrap();
    let [mut first, mut second] =
        [1, 2].map(|node| eventually("ann logs in", || log_in(&nodes[node], "ann", "secret").ok()));
    first.batch_execute("BEGIN; LOCK a").unwrap();
    second.batch_execute("BEGIN; LOCK b").unwrap();
    let waiter = std::thread::spawn(move || first.batch_execute("LOCK b; COMMIT"));
    let waits = "SELECT node, wait_event_type, relation::regclass, query
        FROM pg_stat_activity JOIN pg_locks USING (pid) WHERE NOT granted";
    eventually("the wait shows at another node", || {
        (rows(&mut admin, waits) == ["n1|Lock|b|LOCK b; COMMIT"]).then_some(())
    });

    let outcomes = [second.batch_execute("LOCK a; COMMIT"), waiter.join().unwrap()];
    let errors: Vec<_> = outcomes.into_iter().filter_map(Result::err).collect();
    let [victim] = &errors[..] else { panic!("{errors:?}") };
    let detail = victim.as_db_error().unwrap().detail().unwrap();
    assert!(detail.contains("<insufficient privilege>"), "{detail}");
    let cycle = "SELECT node, statement FROM quorate.deadlocks ORDER BY node";
    assert_eq!(rows(&mut admin, cycle), ["n1|LOCK b; COMMIT", "n2|LOCK a; COMMIT"]);
    let mut ann = log_in(&nodes[0], "ann", "secret").unwrap();
    assert_eq!(rows(&mut ann, cycle), ["n1|<insufficient privilege>", "n2|<insufficient privilege>"]);
}
