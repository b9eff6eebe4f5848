//! Which cores a node's threads may run on.

#![cfg(target_os = "linux")]

use std::collections::BTreeSet;
use std::fs;

use crate::harness::{Node, eventually, rows};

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
    let cores = rustix::thread::sched_getaffinity(None).unwrap().count() as usize;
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
