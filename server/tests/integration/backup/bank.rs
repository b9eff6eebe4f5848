//! Transfers between two tablespaces, each recorded in a ledger in a third.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;

use parking_lot::Mutex;
use postgres::{Config, NoTls};

use crate::harness::{Node, eventually, rows};

const TELLERS: u64 = 2;
const ACCOUNTS: u32 = 10;
const TRANSFERS_BETWEEN_STEPS: usize = 15;

/// Creates the bank. `east` is locked at `n0` and `west` at `n1`. The documents take several chunks.
pub fn open(node: &Node) {
    let mut client = node.connect();
    for (name, site) in [("east", "n0"), ("west", "n1")] {
        client.batch_execute(&format!("CREATE TABLESPACE {name} WITH (lock_site = '{site}')")).unwrap();
        let accounts = format!(
            "CREATE TABLE {name} (id int PRIMARY KEY, balance int) TABLESPACE {name};
             INSERT INTO {name} SELECT id, 0 FROM generate_series(1, {ACCOUNTS}) id"
        );
        repeat(node, &accounts);
    }
    repeat(
        node,
        "CREATE TABLE ledger (number serial UNIQUE, transfer bigint, source int, target int, amount int);
         CREATE INDEX ON ledger (transfer);
         CREATE TABLE documents (id int PRIMARY KEY, body text) TABLESPACE west",
    );
    repeat(
        node,
        "INSERT INTO documents SELECT id, repeat(md5(id::text), 1000) FROM generate_series(1, 200) id",
    );
}

/// Runs a transaction until no teller, and no move of a lock site, gets in its way.
pub fn repeat(node: &Node, sql: &str) {
    eventually("a transaction commits", || match node.connect().batch_execute(sql) {
        Err(error) if error.code().is_some_and(|code| matches!(code.code(), "40001" | "40P01" | "57P03")) => {
            None
        }
        outcome => Some(outcome),
    })
    .unwrap();
}

#[derive(Default)]
struct Shared {
    stop: AtomicBool,
    acknowledged: Mutex<Vec<u64>>,
}

/// Clients that make transfers until they are dropped.
pub struct Tellers(Arc<Shared>, Vec<JoinHandle<()>>);

impl Tellers {
    pub fn start(node: &Node) -> Self {
        let shared = Arc::new(Shared::default());
        let start = |teller| {
            let (server, shared) = (node.config(), shared.clone());
            std::thread::spawn(move || transfer(&server, teller, &shared))
        };
        let threads = (0..TELLERS).map(start).collect();
        Self(shared, threads)
    }

    /// Waits for some more transfers, and returns all that have been acknowledged.
    pub fn go_on(&self) -> Vec<u64> {
        let goal = self.0.acknowledged.lock().len() + TRANSFERS_BETWEEN_STEPS;
        eventually("transfers go on", || {
            Some(self.0.acknowledged.lock().clone()).filter(|all| all.len() >= goal)
        })
    }
}

impl Drop for Tellers {
    fn drop(&mut self) {
        self.0.stop.store(true, Relaxed);
        self.1.drain(..).for_each(|thread| drop(thread.join()));
    }
}

fn transfer(server: &Config, teller: u64, shared: &Shared) {
    let (mut client, mut random) = (server.connect(NoTls).unwrap(), fastrand::Rng::with_seed(teller));
    for id in (teller..).step_by(TELLERS as usize).take_while(|_| !shared.stop.load(Relaxed)) {
        let (source, target, amount) =
            (random.u32(1..=ACCOUNTS), random.u32(1..=ACCOUNTS), random.u32(1..100));
        let sql = format!(
            "UPDATE east SET balance = balance - {amount} WHERE id = {source};
             UPDATE west SET balance = balance + {amount} WHERE id = {target};
             INSERT INTO ledger VALUES (DEFAULT, {id}, {source}, {target}, {amount})"
        );
        if client.batch_execute(&sql).is_ok() {
            shared.acknowledged.lock().push(id);
        }
        // Leaves a small machine something for the backup.
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
}

/// Checks that the books balance and have these transfers, and that they can be kept on.
pub fn audit(node: &Node, acknowledged: &[u64]) {
    let mut client = node.connect();
    let unexplained = "
        SELECT id FROM east WHERE -balance <> (SELECT coalesce(sum(amount), 0) FROM ledger WHERE source = id)
        UNION ALL
        SELECT id FROM west WHERE balance <> (SELECT coalesce(sum(amount), 0) FROM ledger WHERE target = id)";
    assert_eq!(rows(&mut client, unexplained), [""; 0]);
    assert_eq!(rows(&mut client, "SELECT count(*) FROM east JOIN west USING (id)"), [ACCOUNTS.to_string()]);
    let transfers = rows(&mut client, "SELECT transfer FROM ledger");
    assert_eq!(
        acknowledged.iter().find(|id| !transfers.contains(&id.to_string())),
        None,
        "a transfer is lost"
    );

    // New rows must take neither the serial numbers nor the hidden ids of the restored ones.
    client.batch_execute("INSERT INTO ledger (transfer) SELECT -1 FROM generate_series(1, 300)").unwrap();
    let counts = "SELECT count(*), count(*) FILTER (WHERE transfer = -1) FROM ledger";
    assert_eq!(rows(&mut client, counts), [format!("{}|300", transfers.len() + 300)]);
}
