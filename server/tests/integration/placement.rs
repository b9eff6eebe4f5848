//! Tablespaces, quorums and membership, on real processes.

use std::process::{Command, Output};

use postgres::Client;

use crate::harness::{Node, cluster, eventually, rows, sqlstate, wait_healthy};

fn wait_for(client: &mut Client, sql: &str, expected: &[&str]) {
    eventually(sql, || (rows(client, sql) == expected).then_some(()));
}

/// Retries while a lock site moves.
fn run(client: &mut Client, sql: &str) {
    eventually(sql, || match client.batch_execute(sql) {
        Err(error) if error.code().is_some_and(|code| code.code() == "40001") => None,
        Err(error) => panic!("{sql}: {error:?}"),
        Ok(()) => Some(()),
    });
}

fn joining(name: &str, member: &Node) -> Node {
    let mut node = Node::new(name);
    node.flags = vec!["--join".into(), format!("127.0.0.1:{}", member.peer_port)];
    node.started()
}

fn quorate(arguments: &[&str]) -> Output {
    Command::new(env!("CARGO_BIN_EXE_quorate")).env_clear().args(arguments).output().unwrap()
}

fn copy_folders(node: &Node) -> usize {
    let names = node.data().read_dir().unwrap().map(|entry| entry.unwrap().file_name());
    names.filter(|name| name.to_string_lossy().starts_with("tablespace-")).count()
}

#[test]
fn a_node_without_a_copy_stores_nothing_and_answers_everything() {
    let nodes = cluster();
    let mut client = nodes[2].connect();
    rows(&mut client, "CREATE TABLESPACE pair WITH (copies = 'n0,n1', lock_site = 'n1', votes = 'n1=2')");
    let copies = "SELECT node, votes, state FROM quorate.copies WHERE tablespace = 'pair' ORDER BY 1";
    wait_for(&mut client, copies, &["n0|1|current", "n1|2|current"]);
    let quorums =
        "SELECT lock_site, write_quorum, recovery_quorum FROM quorate.tablespaces WHERE name = 'pair'";
    wait_for(&mut client, quorums, &["n1|2|2"]);
    run(&mut client, "CREATE TABLE t (k int PRIMARY KEY) TABLESPACE pair; INSERT INTO t VALUES (1), (2)");
    assert_eq!(rows(&mut client, "SELECT sum(k) FROM t"), ["3"]);
    assert_eq!(nodes.each_ref().map(copy_folders), [3, 3, 2]);

    assert_eq!(sqlstate(client.batch_execute("DROP TABLESPACE pair")), "55000");
    run(&mut client, "ALTER TABLE t SET TABLESPACE pg_default");
    rows(&mut client, "DROP TABLESPACE pair");
    eventually("the copies are removed", || (nodes.each_ref().map(copy_folders) == [2, 2, 2]).then_some(()));
    assert_eq!(rows(&mut client, "SELECT sum(k) FROM t"), ["3"]);
}

#[test]
fn a_tablespace_without_a_quorum_names_its_nodes_while_others_carry_on() {
    let mut nodes = cluster();
    let mut client = nodes[0].connect();
    rows(&mut client, "CREATE TABLESPACE alone WITH (copies = 'n2')");
    run(
        &mut client,
        "CREATE TABLE far (k int) TABLESPACE alone; CREATE TABLE near (k int); INSERT INTO far VALUES (7)",
    );
    nodes[2].kill();
    wait_for(&mut client, "SELECT name FROM quorate.tablespaces WHERE NOT available", &["alone"]);
    let error = client.batch_execute("SELECT * FROM far").unwrap_err();
    let error = error.as_db_error().unwrap();
    assert_eq!(error.code().code(), "57P03");
    assert!(error.message().contains("\"alone\"") && error.detail().unwrap().contains("n2"), "{error:?}");
    run(&mut client, "INSERT INTO near VALUES (1)");
    nodes[2].start();
    wait_for(&mut client, "SELECT bool_and(available) FROM quorate.tablespaces", &["t"]);
    assert_eq!(rows(&mut client, "SELECT * FROM far"), ["7"]);
}

#[test]
fn one_node_with_data_grows_to_three_and_then_leaves() {
    let first = Node::single();
    rows(&mut first.connect(), "CREATE TABLE t AS SELECT generate_series(1, 1000) AS k");
    let nodes = [joining("n1", &first), joining("n2", &first), first];
    wait_healthy(&nodes);
    let status =
        quorate(&["status", "--url", &format!("host=127.0.0.1 port={} user=postgres", nodes[0].sql_port)]);
    let status = String::from_utf8(status.stdout).unwrap();
    let tolerates_one = |line: &str| line.starts_with("pg_default  available") && line.ends_with(" 1");
    assert!(status.lines().any(tolerates_one), "{status}");

    let mut client = nodes[0].connect();
    rows(&mut client, "ALTER TABLESPACE pg_default SET (copies = 3)");
    assert_eq!(sqlstate(client.batch_execute("DROP NODE n0")), "22023");
    rows(&mut client, "ALTER TABLESPACE pg_default RESET (copies)");
    rows(&mut client, "DROP NODE n0");
    assert_eq!(rows(&mut client, "SELECT name FROM quorate.nodes ORDER BY 1"), ["n1", "n2"]);
    assert_eq!(rows(&mut client, "SELECT count(*) FROM t"), ["1000"]);
}

#[test]
fn one_survivor_is_salvaged_only_when_the_loss_is_accepted() {
    let mut nodes = cluster();
    let mut client = nodes[1].connect();
    rows(&mut client, "ALTER TABLESPACE pg_default SET (write_quorum = 'all')");
    rows(&mut client, "ALTER TABLESPACE pg_global SET (write_quorum = 'all')");
    wait_for(&mut client, "SELECT min(write_quorum) FROM quorate.tablespaces", &["3"]);
    run(&mut client, "CREATE TABLE t AS SELECT 42 AS k");
    let folder = nodes[1].data().display().to_string();
    assert!(String::from_utf8(quorate(&["salvage", "--data", &folder]).stderr).unwrap().contains("in use"));
    [1, 0, 2].into_iter().for_each(|node| nodes[node].kill());

    let preview = quorate(&["salvage", "--data", &folder]);
    assert!(!preview.status.success());
    assert!(String::from_utf8(preview.stdout).unwrap().contains("pg_default: has every acknowledged commit"));
    assert!(quorate(&["salvage", "--data", &folder, "--accept-data-loss"]).status.success());
    nodes[0].start();
    nodes[1].start();
    let mut client = nodes[1].connect();
    run(&mut client, "INSERT INTO t VALUES (43)");
    assert_eq!(rows(&mut client, "SELECT sum(k) FROM t"), ["85"]);
    assert_eq!(rows(&mut client, "SELECT name FROM quorate.nodes"), ["n1"]);
}
