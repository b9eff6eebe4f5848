//! PostgreSQL's settings, `ALTER SYSTEM`, and what sessions write to the log.

use postgres::{Client, NoTls};

use crate::harness::{Node, cluster, eventually, postgresql, rows, sqlstate};

#[test]
fn every_setting_of_postgresql_is_known_with_its_unit() {
    let (node, reference) = (Node::single(), postgresql());
    // Left out are those of extensions, and one that Debian adds.
    let query = "SELECT name, vartype, unit FROM pg_settings WHERE name !~ '\\.|extension_destdir'";
    let ours = rows(&mut node.connect(), query);
    let theirs = rows(&mut reference.config().connect(NoTls).unwrap(), query);
    let name = |row: &String| row.split('|').next().map(str::to_owned);
    let missing: Vec<_> =
        theirs.iter().filter(|row| !ours.iter().any(|own| name(own) == name(row))).collect();
    assert!(missing.is_empty(), "{missing:?}");
    for row in ["tcp_keepalives_idle|integer|s", "shared_buffers|integer|8kB", "max_wal_size|integer|MB"] {
        assert!(ours.contains(&row.to_owned()) && theirs.contains(&row.to_owned()), "{row}");
    }
}

#[test]
fn alter_system_reaches_every_session_that_has_not_chosen_for_itself() {
    let nodes = cluster();
    let [mut admin, mut open, mut chooser] = nodes.each_ref().map(Node::connect);
    let shows = |client: &mut Client, expected: &str| {
        let shown =
            |client: &mut Client| rows(client, "SELECT current_setting('work_mem') FROM pg_class LIMIT 1");
        eventually("the setting arrives", || (shown(client) == [expected]).then_some(()));
    };
    chooser.batch_execute("SET work_mem = '1MB'").unwrap();
    admin.batch_execute("ALTER SYSTEM SET work_mem = 2048").unwrap();
    assert_eq!(rows(&mut nodes[1].connect(), "SHOW work_mem"), ["2MB"]);
    shows(&mut open, "2MB");
    shows(&mut chooser, "1MB");
    chooser.batch_execute("RESET work_mem").unwrap();
    shows(&mut chooser, "2MB");
    admin.batch_execute("ALTER SYSTEM RESET ALL").unwrap();
    shows(&mut chooser, "16MB");

    admin.batch_execute("ALTER SYSTEM SET statement_timeout = '10ms'").unwrap();
    assert_eq!(sqlstate(nodes[2].connect().batch_execute("SELECT pg_sleep(60)")), "57014");
}

#[test]
fn the_log_has_what_its_settings_ask_for_and_no_password() {
    let node = Node::single_with("--log-format=json");
    let mut admin = node.connect();
    for setting in
        ["log_connections = on", "log_disconnections = on", "log_statement = ddl", "log_lock_waits = on"]
    {
        admin.batch_execute(&format!("ALTER SYSTEM SET {setting}")).unwrap();
    }
    let line = |message: &str, text: &str| {
        eventually(message, || {
            let log = std::fs::read_to_string(node.log()).unwrap();
            let mut lines = log
                .lines()
                .filter(|line| line.contains(text))
                .filter_map(|line| serde_json::from_str(line).ok());
            lines.find(|line: &serde_json::Value| line["message"] == message)
        })
    };
    let mut client = node.config().application_name("shop").connect(NoTls).unwrap();
    let process: i64 = rows(&mut client, "SELECT pg_backend_pid()")[0].parse().unwrap();
    assert_eq!(line("connection authorized", "shop")["span"]["pid"], process);

    client.batch_execute("CREATE TABLE t (id int PRIMARY KEY)").unwrap();
    client.execute("INSERT INTO t VALUES (1) /* unlogged */", &[]).unwrap();
    assert_eq!(line("statement", "CREATE TABLE")["span"]["user"], "postgres");
    assert_eq!(sqlstate(client.execute("INSERT INTO t\nVALUES ($1)", &[&1])), "23505");
    let error = line("error", "23505");
    assert_eq!(error["statement"], "INSERT INTO t\nVALUES ($1)");
    assert!(error["span"]["transaction"].is_string(), "{error}");

    client.batch_execute("SET log_min_duration_statement = 0; SET deadlock_timeout = 5").unwrap();
    client.batch_execute("CREATE USER a PASSWORD 'hunter2'").unwrap();
    assert!(line("duration", "CREATE USER")["milliseconds"].is_number());
    for faulty in [
        "ALTER USER a PASSWORD \"hunter2\"",
        "DO $$ BEGIN EXECUTE 'ALTER USER b PASSWORD ''hunter2'''; END $$",
    ] {
        client.batch_execute(faulty).unwrap_err();
    }

    admin.batch_execute("BEGIN; DELETE FROM t").unwrap();
    std::thread::scope(|scope| {
        scope.spawn(move || client.batch_execute("UPDATE t SET id = 2").unwrap());
        let waiting = line("still waiting for a lock", "UPDATE t");
        admin.batch_execute("ROLLBACK").unwrap();
        assert_eq!(waiting["blocked_by"], format!("[{}]", rows(&mut admin, "SELECT pg_backend_pid()")[0]));
    });
    line("stopped waiting for a lock", "shop");
    line("disconnection", "shop");
    let log = std::fs::read_to_string(node.log()).unwrap();
    assert!(!log.contains("hunter2") && !log.contains("unlogged"), "{log}");
}
