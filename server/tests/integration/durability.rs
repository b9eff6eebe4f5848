//! What is acknowledged survives kill -9, and a cluster survives the loss of its lock site.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use postgres::{Client, Config, NoTls};

use crate::harness::{Node, cluster, eventually, lock_site, rows, wait_healthy};

const WRITERS: i32 = 3;
const COMMITS_BETWEEN_FAULTS: usize = 60;

/// What the clients were told about their transactions, by id.
#[derive(Default)]
struct Outcomes {
    acknowledged: Vec<i32>,
    refused: Vec<i32>,
}

fn create_ledger(client: &mut Client) {
    let sql = "CREATE TABLE entries (id int PRIMARY KEY); CREATE TABLE total (id int PRIMARY KEY, entries int); \
               INSERT INTO total VALUES (0, 0)";
    client.batch_execute(sql).unwrap();
}

fn write_until(stop: &AtomicBool, server: &Config, first_id: i32, commits: &AtomicUsize) -> Outcomes {
    let (mut outcomes, mut ids) = (Outcomes::default(), (first_id..).step_by(WRITERS as usize));
    while !stop.load(Ordering::Relaxed) {
        let connect =
            || if stop.load(Ordering::Relaxed) { Some(None) } else { server.connect(NoTls).ok().map(Some) };
        let Some(mut client) = eventually("a writer connects", connect) else { break };
        for id in ids.by_ref().take_while(|_| !stop.load(Ordering::Relaxed)) {
            let sql = format!(
                "INSERT INTO entries VALUES ({id}); UPDATE total SET entries = entries + 1 WHERE id = 0"
            );
            match client.batch_execute(&sql).map_err(|error| error.code().map(|code| code.code().to_owned()))
            {
                Ok(()) => {
                    outcomes.acknowledged.push(id);
                    commits.fetch_add(1, Ordering::Relaxed);
                }
                Err(Some(code)) if code != "40003" => outcomes.refused.push(id),
                Err(_) => break,
            }
        }
    }
    outcomes
}

/// Writes through `server` while `faults` runs. That is given a function that waits for more commits.
fn write_during(server: &Config, faults: impl FnOnce(&dyn Fn())) -> Vec<Outcomes> {
    struct StopOnDrop<'a>(&'a AtomicBool);
    impl Drop for StopOnDrop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let (stop, commits) = (&AtomicBool::new(false), &AtomicUsize::new(0));
    std::thread::scope(|scope| {
        let stopper = StopOnDrop(stop);
        let writers: Vec<_> =
            (0..WRITERS).map(|n| scope.spawn(move || write_until(stop, server, n, commits))).collect();
        faults(&|| {
            let goal = commits.load(Ordering::Relaxed) + COMMITS_BETWEEN_FAULTS;
            eventually("writes go on", || (commits.load(Ordering::Relaxed) >= goal).then_some(()));
        });
        drop(stopper);
        writers.into_iter().map(|writer| writer.join().unwrap()).collect()
    })
}

fn audit(node: &Node, outcomes: &[Outcomes]) {
    let mut client = node.connect();
    let stored: Vec<i32> = rows(&mut client, "SELECT id FROM entries ORDER BY id")
        .iter()
        .map(|id| id.parse().unwrap())
        .collect();
    for Outcomes { acknowledged, refused } in outcomes {
        assert_eq!(
            acknowledged.iter().find(|id| stored.binary_search(id).is_err()),
            None,
            "a commit was lost"
        );
        assert_eq!(refused.iter().find(|id| stored.binary_search(id).is_ok()), None, "a failure took effect");
    }
    assert_eq!(rows(&mut client, "SELECT entries FROM total"), [stored.len().to_string()]);
}

#[test]
fn a_killed_node_keeps_what_it_acknowledged() {
    let mut node = Node::single();
    create_ledger(&mut node.connect());
    let outcomes = write_during(&node.config(), |await_commits| {
        for _ in 0..3 {
            await_commits();
            node.kill();
            node.start();
        }
        await_commits();
    });
    audit(&node, &outcomes);
}

#[test]
fn a_cluster_outlives_its_lock_site_which_then_catches_up() {
    let mut nodes = cluster();
    create_ledger(&mut nodes[0].connect());
    let site = lock_site(&nodes);
    let outcomes = write_during(&nodes[(site + 1) % 3].config(), |await_commits| {
        await_commits();
        nodes[site].kill();
        await_commits();
        nodes[site].start();
        wait_healthy(&nodes);
        assert!(nodes[(site + 2) % 3].terminate().success());
        await_commits();
    });
    audit(&nodes[site], &outcomes);
}

#[test]
fn the_cluster_views_answer_without_a_quorum() {
    let mut nodes = cluster();
    create_ledger(&mut nodes[0].connect());
    nodes[1].kill();
    nodes[2].kill();
    let mut client = nodes[0].connect();
    let available = "SELECT count(*) FROM quorate.tablespaces WHERE available";
    eventually("the loss is noticed", || (rows(&mut client, available) == ["0"]).then_some(()));
    let refusal = eventually("the lease runs out", || client.batch_execute("TABLE entries").err());
    assert_eq!(refusal.code().unwrap().code(), "57P03");
    assert_eq!(rows(&mut nodes[0].connect(), "SELECT name FROM quorate.nodes WHERE state = 'up'"), ["n0"]);
}
