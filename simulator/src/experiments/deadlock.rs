//! Agents against timeouts with local detection, on the mixed load of Krivokapić, Kemper and Gudes (1999).

use std::time::Duration;

use fastrand::Rng;
use quorate_txn::{Access, Isolation, LockRequest, Options, Result, RowMode, Session, Space};

use crate::{Violation, Weather};

const NODES: usize = 10;
const OBJECTS_PER_NODE: u16 = 1000;
const WORK_PER_OPERATION: Duration = Duration::from_millis(25);
const WARM_UP: Duration = Duration::from_secs(20);
const MODES: [RowMode; 4] = [RowMode::KeyShare, RowMode::Share, RowMode::NoKeyUpdate, RowMode::Update];

type Operation = (Space, u16, RowMode);

/// 30% are short and local; 68% have 12 to 20 operations, 60% of them local; 2% have 100, anywhere.
fn script(home: Space, spaces: &[Space], random: &mut Rng) -> Vec<Operation> {
    let (length, local_percent) = match random.u8(..100) {
        0..30 => (random.u8(4..=12), 100),
        30..98 => (random.u8(12..=20), 60),
        _ => (100, 0),
    };
    let operation = |_| {
        let space = if random.u8(..100) < local_percent { home } else { spaces[random.usize(..NODES)] };
        (space, random.u16(..OBJECTS_PER_NODE), MODES[random.usize(..MODES.len())])
    };
    (0..length).map(operation).collect()
}

async fn transact(session: &Session, script: &[Operation]) -> Result<()> {
    let transaction = session.begin(Isolation::ReadCommitted);
    for &(space, object, mode) in script {
        let request = LockRequest { mode, ..LockRequest::CLAIM };
        transaction.statement(Access::default()).lock(space, &object.to_be_bytes(), request).await?;
        tokio::time::sleep(WORK_PER_OPERATION).await;
    }
    transaction.commit().await
}

/// Runs one trial, in which deadlocks are ended by `timeout` or, without one, by agents.
fn run(seed: u64, clients: usize, timeout: Option<Duration>, period: Duration) -> Result<String, Violation> {
    let (mut world, spaces) =
        super::start(seed, NODES, Options { deadlock_agents: timeout.is_none(), ..Options::default() })?;
    world.set_weather(Weather { delay_ms: 10..=10, ..Weather::FAIR });
    for client in 0..clients {
        let (node, spaces, mut random) = (client % NODES, spaces.clone(), world.random.fork());
        let session = world.engine(node).ok_or("a node is down")?.session(client as i32);
        session.set_lock_timeout(timeout);
        world.spawn(node, async move {
            loop {
                let script = script(spaces[node], &spaces, &mut random);
                while transact(&session, &script).await.is_err() {
                    tokio::time::sleep(WORK_PER_OPERATION).await;
                }
            }
        });
    }
    world.run_for(WARM_UP)?;
    let counts = super::measure(&mut world, period)?;
    let (rate, per_commit) =
        (counts["commits"] / period.as_secs_f64(), |name| counts[name] / counts["commits"]);
    let (aborts, detection, others) =
        (per_commit("rollbacks"), per_commit("deadlock_messages"), per_commit("transaction_messages"));
    Ok(format!("{rate:.1} | {aborts:.2} | {detection:.1} | {others:.1}"))
}

pub fn compare(seed: u64, period: Duration, print: impl Fn(String)) -> Result<(), Violation> {
    print("| Clients | Method | Commits/s | Aborts per commit | Detection messages per commit | Other messages per commit |".into());
    print("|---|---|---|---|---|---|".into());
    for clients in [150, 300] {
        for timeout in [None, Some(5000), Some(1500), Some(500)].map(|ms| ms.map(Duration::from_millis)) {
            let method =
                timeout.map_or("agents".into(), |timeout| format!("timeout of {} s", timeout.as_secs_f64()));
            print(format!("| {clients} | {method} | {} |", run(seed, clients, timeout, period)?));
        }
    }
    Ok(())
}
