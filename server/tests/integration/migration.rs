//! `quorate migrate`, from a real PostgreSQL under load.

use std::process::{Child, Command, Stdio};

use postgres::{Client, NoTls};

use crate::harness::{Node, PASSWORD, cluster, eventually, lock_site, postgresql, rows};

/// The four sums, which agree if the books balance, and the number of transactions.
const BOOKS: &str = "SELECT sum(abalance) FROM pgbench_accounts; SELECT sum(tbalance) FROM pgbench_tellers;
    SELECT sum(bbalance) FROM pgbench_branches; SELECT coalesce(sum(delta), 0) FROM pgbench_history;
    SELECT count(*) FROM pgbench_history";
const BANK: &str = "CREATE TABLE pgbench_branches (bid int PRIMARY KEY, bbalance int DEFAULT 0);
    CREATE TABLE pgbench_tellers (tid int PRIMARY KEY, tbalance int DEFAULT 0);
    CREATE TABLE pgbench_accounts (aid int PRIMARY KEY, abalance int DEFAULT 0);
    CREATE TABLE pgbench_history (id serial, aid int REFERENCES pgbench_accounts, delta int, mtime timestamptz);
    INSERT INTO pgbench_branches VALUES (1); INSERT INTO pgbench_tellers SELECT generate_series(1, 10);
    INSERT INTO pgbench_accounts SELECT generate_series(1, 1000);
    CREATE MATERIALIZED VIEW size AS SELECT count(*) FROM pgbench_accounts;
    CREATE ROLE staff; CREATE ROLE auditor LOGIN PASSWORD 'ledger' IN ROLE staff; GRANT SELECT ON size TO staff";
/// pgbench's own transaction, for a bank that is smaller than its least scale.
const TRANSACTION: &str = "\\set aid random(1, 1000)
    \\set delta random(-5000, 5000)
    BEGIN;
    UPDATE pgbench_accounts SET abalance = abalance + :delta WHERE aid = :aid;
    UPDATE pgbench_tellers SET tbalance = tbalance + :delta WHERE tid = :aid % 10 + 1;
    UPDATE pgbench_branches SET bbalance = bbalance + :delta WHERE bid = 1;
    INSERT INTO pgbench_history (aid, delta, mtime) VALUES (:aid, :delta, now());
    END;";

fn address(ports: &[u16]) -> String {
    let servers: Vec<_> = ports.iter().map(|port| format!("127.0.0.1:{port}")).collect();
    format!("postgresql://postgres:{PASSWORD}@{}/postgres", servers.join(","))
}

/// Whether the command succeeded, and all that it said.
fn migrate(from: &str, url: &str, flags: &[&str]) -> (bool, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_quorate"));
    let output = command.args(["migrate", "--from", from, "--url", url]).args(flags).output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[track_caller]
fn expect((succeeded, said): (bool, String), succeeds: bool, phrases: &[&str]) {
    assert!(succeeded == succeeds && phrases.iter().all(|phrase| said.contains(phrase)), "{said}");
}

struct Load(Child);

impl Load {
    fn start(url: &str, flags: &[&str]) -> Self {
        let mut command = Command::new("pgbench");
        command.args(["--no-vacuum", "--client=2", "--file=-"]).args(flags).arg(url);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
        std::io::Write::write_all(&mut child.stdin.take().unwrap(), TRANSACTION.as_bytes()).unwrap();
        Self(child)
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        _ = (self.0.kill(), self.0.wait());
    }
}

/// The number of transactions in books that must balance.
fn audit(client: &mut Client) -> u64 {
    let books = rows(client, &format!("BEGIN ISOLATION LEVEL REPEATABLE READ; {BOOKS}; COMMIT"));
    assert!(books[..4].iter().all(|sum| *sum == books[0]), "{books:?}");
    books[4].parse().unwrap()
}

#[test]
fn a_busy_bank_moves_in_through_a_crash_and_falls_back() {
    let (mut nodes, peer) = (cluster(), postgresql());
    let victim = lock_site(&nodes);
    let ports = [0, 1, 2].map(|step| nodes[(victim + step) % 3].sql_port);
    let (from, url, source) =
        (address(&[peer.port()]), address(&ports), || peer.config().connect(NoTls).unwrap());
    source().batch_execute(BANK).unwrap();

    let load = Load::start(&from, &["--time=600", "--rate=5"]);
    eventually("the load has begun", || (audit(&mut source()) > 0).then_some(()));
    expect(migrate(&from, &url, &[]), true, &["pgbench_history has no replica identity", "Caught up"]);
    nodes[victim].kill();
    expect(migrate(&from, &url, &["--cutover"]), false, &["not quiet", "pgbench"]);
    let mut target = nodes[(victim + 1) % 3].connect();
    assert!(audit(&mut target) > 0);
    drop(load);
    expect(migrate(&from, &url, &["--cutover", "--fall-back"]), true, &["All 4 tables", "now follows"]);

    let moved = audit(&mut source());
    assert_eq!(rows(&mut target, "SET ROLE auditor; TABLE size; RESET ROLE"), ["1000"]);
    assert!(Load::start(&url, &["--transactions=5"]).0.wait().unwrap().success());
    assert_eq!(audit(&mut target), moved + 10);
    assert_eq!(rows(&mut target, "SELECT count(*) - count(DISTINCT id) FROM pgbench_history"), ["0"]);
    let mut source = source();
    eventually("the source has the new transactions", || (audit(&mut source) == moved + 10).then_some(()));
    assert_eq!(rows(&mut source, BOOKS), rows(&mut target, BOOKS));
    assert!(rows(&mut source, "SELECT slot_name FROM pg_replication_slots").is_empty());
}

#[test]
fn what_would_spoil_a_move_is_named() {
    let (node, peer) = (Node::single(), postgresql());
    let (from, url) = (address(&[peer.port()]), address(&[node.sql_port]));
    let at_source = |sql: &str| peer.config().connect(NoTls).unwrap().batch_execute(sql).unwrap();
    at_source(
        "CREATE ROLE clerk; CREATE TABLE log (n int); INSERT INTO log VALUES (1);
        CREATE RULE quiet AS ON DELETE TO log DO NOTHING",
    );
    expect(migrate(&from, &url, &[]), false, &["blocks: rule log quiet in public"]);
    at_source("DROP RULE quiet ON log");
    expect(migrate(&from, &url, &["--check"]), true, &["Nothing blocks"]);
    assert_eq!(rows(&mut node.connect(), "SELECT to_regclass('log'), to_regrole('clerk')"), ["NULL|NULL"]);

    expect(migrate(&from, &url, &[]), true, &["Caught up"]);
    at_source("CREATE INDEX late ON log (n)");
    expect(migrate(&from, &url, &["--cutover"]), false, &["schema has changed"]);
    at_source("DROP INDEX late; UPDATE log SET n = 2");
    expect(migrate(&from, &url, &["--cutover"]), false, &["these tables differ: public.log"]);
}
