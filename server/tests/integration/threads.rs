//! Which cores a node's threads may run on, and sessions that move between them.

#![cfg(target_os = "linux")]

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::harness::{Node, eventually, rows};
use crate::raw::Raw;

fn cores() -> Vec<usize> {
    let allowed = sched_getaffinity(None).unwrap();
    (0..CpuSet::MAX_CPU).filter(|core| allowed.is_set(*core)).collect()
}

/// The name and the allowed cores of each of a node's threads.
fn threads(node: &Node) -> Vec<(String, String)> {
    let describe = |task: fs::DirEntry| {
        let status = fs::read_to_string(task.path().join("status")).ok()?;
        let field = |name| status.lines().find_map(|line| Some(line.strip_prefix(name)?.trim().to_owned()));
        Some((field("Name:")?, field("Cpus_allowed_list:")?))
    };
    fs::read_dir(format!("/proc/{}/task", node.process_id()))
        .unwrap()
        .flatten()
        .filter_map(describe)
        .collect()
}

#[test]
fn only_busy_session_threads_keep_to_one_core() {
    let cores = cores().len();
    let node = Node::single_with(&format!("--threads={cores}"));
    let everywhere = threads(&node).remove(0).1;
    let bound = || Vec::from_iter(threads(&node).into_iter().filter(|(_, allowed)| *allowed != everywhere));

    let mut clients: Vec<_> = (0..5 * cores).map(|_| node.connect()).collect();
    rows(&mut clients[0], "CREATE TABLE t AS SELECT n FROM generate_series(1, 50000) n");
    // Syncs and scans run on threads that a session's thread may have started.
    std::thread::scope(|scope| {
        for client in clients.iter_mut().take(8) {
            scope.spawn(|| rows(client, "INSERT INTO t SELECT sum(n % 2) FROM t"));
        }
    });
    eventually("each session thread, and no other, has a core of its own", || {
        let bound = bound();
        let distinct: BTreeSet<_> = bound.iter().filter(|(name, _)| name == "sessions").collect();
        let expected = if cores == 1 { 0 } else { cores };
        (bound.len() == expected && distinct.len() == expected).then_some(())
    });
    drop(clients);
    eventually("every thread may run anywhere again", || bound().is_empty().then_some(()));
}

#[test]
fn only_scan_threads_have_a_lower_priority() {
    let node = Node::single();
    let name_and_niceness = |task: fs::DirEntry| {
        let stat = fs::read_to_string(task.path().join("stat")).ok()?;
        let (name, fields) = stat.split_once('(')?.1.rsplit_once(") ")?;
        Some((name.to_owned(), fields.split(' ').nth(16)?.parse::<i32>().ok()?))
    };
    eventually("the scan threads have deferred", || {
        let tasks = fs::read_dir(format!("/proc/{}/task", node.process_id())).unwrap();
        let threads: Vec<_> = tasks.flatten().filter_map(name_and_niceness).collect();
        let expected = |name: &str| (threads[0].1 + if name == "scans" { 5 } else { 0 }).min(19);
        let has_scans = threads.iter().any(|(name, _)| name == "scans");
        (has_scans && threads.iter().all(|(name, niceness)| *niceness == expected(name))).then_some(())
    });
}

/// A node with a session thread for each core, which logs their moves.
fn node_with_moves() -> Node {
    let mut node = Node::new("n0");
    node.flags = vec![format!("--threads={}", cores().len()), "--log-level=debug".to_owned()];
    node.started()
}

/// Does `work` on one core after another, until it has made connections move twice. One core allows no move.
fn until_moved(node: &Node, mut work: impl FnMut() + Send) {
    let moves = || fs::read_to_string(node.log()).unwrap().matches("moves to session thread").count();
    let (cores, before) = (cores(), moves());
    let (mut turns, needed) = (cores.iter().cycle(), if cores.len() > 1 { 2 } else { 0 });
    std::thread::scope(|scope| {
        scope.spawn(|| {
            eventually("connections follow their client", || {
                let mut only = CpuSet::new();
                only.set(*turns.next()?);
                sched_setaffinity(None, &only).unwrap();
                work();
                (moves() >= before + needed).then_some(())
            })
        });
    });
}

#[test]
fn a_session_that_moves_keeps_all_that_it_had() {
    let node = node_with_moves();
    let mut clients: Vec<_> = (0..6 * cores().len()).map(|_| Raw::connect(node.sql_port)).collect();
    clients[0].query("CREATE SEQUENCE s");
    let state = "SELECT pg_backend_pid(), currval('s'), current_setting('app.name'), chr(233), \
                 (SELECT n FROM mine), (SELECT count(*) FROM pg_prepared_statements)";
    // It shows when it was planned. It must read no table, or its plan would expire with the table's statistics.
    let planned_at = "SELECT 'now'::timestamptz";
    let run_all = |client: &mut Raw| {
        ["state", "planned_at", ""].map(|name| client.bind("", name, &[]).execute("", 0).sync())
    };
    for (number, client) in clients.iter_mut().enumerate() {
        let set_up = format!(
            "SET app.name = 'client {number}'; SET client_encoding = 'LATIN1'; LISTEN news; \
             CREATE TEMP TABLE mine AS SELECT nextval('s') n; SELECT pg_advisory_lock({number})"
        );
        assert!(!client.query(set_up).contains("E("));
    }
    let mut expected = Vec::new();
    // After the last DDL, since planning again would give another 'now'.
    for (number, client) in clients.iter_mut().enumerate() {
        client.parse("state", state).parse("planned_at", planned_at).parse("", planned_at).sync();
        expected.push(run_all(client));
        assert!(expected[number][0].contains(&format!(",client {number},\\xe9,")), "{expected:?}");
        assert!(expected[number].iter().all(|reply| reply.contains("C(SELECT 1)")), "{expected:?}");
    }
    until_moved(&node, || {
        for (client, expected) in clients.iter_mut().zip(&expected) {
            for _ in 0..20 {
                assert_eq!(run_all(client), *expected);
            }
        }
    });

    // Signals must wake each idle session on the thread that now has it.
    let mut operator = node.connect();
    let held = rows(&mut operator, "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'");
    assert_eq!(held, [clients.len().to_string()]);
    rows(&mut operator, "NOTIFY news, 'moved'");
    clients.iter_mut().for_each(|client| assert_eq!(client.until('A'), "A(news=moved)"));
    rows(
        &mut operator,
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE pid <> pg_backend_pid()",
    );
    clients.iter_mut().for_each(|client| assert_eq!(client.until('E'), "E(57P01)"));
    let left = "SELECT (SELECT count(*) FROM pg_stat_activity), (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory')";
    eventually("they have left nothing", || (rows(&mut operator, left) == ["1|0"]).then_some(()));
}

#[test]
fn a_session_with_a_transaction_or_a_held_cursor_stays() {
    let node = node_with_moves();
    let mut clients: Vec<_> = (0..9 * cores().len()).map(|_| node.connect()).collect();
    let openings = ["BEGIN; DECLARE c CURSOR FOR", "DECLARE c CURSOR WITH HOLD FOR"];
    let (staying, moving) = clients.split_at_mut(4 * cores().len());
    for (number, client) in staying.iter_mut().enumerate() {
        rows(client, &format!("{} SELECT generate_series(1, 100000)", openings[number / cores().len() % 2]));
    }
    let mut fetched = 0;
    until_moved(&node, || {
        for _ in 0..40 {
            fetched += 1;
            staying.iter_mut().for_each(|client| assert_eq!(rows(client, "FETCH c"), [fetched.to_string()]));
            moving.iter_mut().for_each(|client| assert_eq!(rows(client, "SELECT 1"), ["1"]));
        }
    });
}

#[test]
fn encrypted_connections_move_too() {
    let node = node_with_moves();
    let url = format!("host=127.0.0.1 port={} user=postgres sslmode=require", node.sql_port);
    let pgbench = |flags: &[&str]| {
        let output = Command::new("pgbench").args(flags).arg(&url).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    };
    let script = tempfile::NamedTempFile::new().unwrap();
    fs::write(&script, "SELECT 1").unwrap();
    let clients = format!("-c{}", 6 * cores().len());
    until_moved(&node, || pgbench(&["-n", "-t60", &clients, "-f", script.path().to_str().unwrap()]));
}
