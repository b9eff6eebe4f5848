//! What a commit costs in messages and syncs, as the cluster grows.
//!
//! Every node locks one tablespace of three copies, and runs one client. A client writes its node's tablespace,
//! or that and two others, and pauses between transactions so that few commits share a sync. The traffic of the
//! same cluster when idle is measured first, subtracted, and reported beside the rest.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use quorate_replication::{Copies, Placement, Tuning};
use quorate_txn::{Access, Isolation, Result, Session, Space, SpaceId};

use super::measure;
use crate::network::address;
use crate::{Setup, Violation, World};

const COPIES: usize = 3;
const WARM_UP: Duration = Duration::from_secs(1);
/// A client begins a transaction at this interval, on average.
const PACE_MS: u64 = 200;

struct Cost {
    /// The messages and syncs for each commit, over one tablespace and over three.
    per_commit: [(f64, f64); 2],
    /// The messages that an idle node sends each second.
    idle_messages: f64,
    idle_syncs: f64,
}

async fn transact(session: &Session, spaces: &[Space], random: &mut Rng) -> Result<()> {
    let transaction = session.begin(Isolation::ReadCommitted);
    for space in spaces {
        let statement = transaction.statement(Access::default());
        statement.put(*space, &random.u64(..).to_be_bytes(), Bytes::new());
        statement.finish().await?;
    }
    transaction.commit().await
}

/// Writes as many of `spaces` as `touched` says, the first always.
async fn client(session: Session, mut spaces: Vec<Space>, touched: Rc<Cell<usize>>, mut random: Rng) {
    let mut next = tokio::time::Instant::now();
    loop {
        next += Duration::from_millis(random.u64(PACE_MS / 2..=PACE_MS * 3 / 2));
        tokio::time::sleep_until(next).await;
        random.shuffle(&mut spaces[1..]);
        // The counters say what became of it.
        _ = transact(&session, &spaces[..touched.get()], &mut random).await;
    }
}

fn run(seed: u64, nodes: usize, period: Duration) -> Result<Cost, Violation> {
    let tuning = Tuning { rebalance_after: Duration::from_secs(3600), ..Tuning::default() };
    let mut world = World::start(Setup { tuning, ..Setup::new(seed, nodes) })?;
    let mut spaces = Vec::new();
    for node in 0..nodes {
        let copies = Copies::Named((node..node + COPIES).map(|holder| address(holder % nodes)).collect());
        let placement = Placement { copies, lock_site: Some(address(node)), ..Placement::default() };
        spaces.push(Space {
            tablespace: world.create_tablespace(&format!("s{node}"), placement)?,
            id: SpaceId(100),
        });
    }
    world.recover()?;
    world.run_for(WARM_UP)?;
    let idle = measure(&mut world, period)?;

    let touched = Rc::new(Cell::new(1));
    for node in 0..nodes {
        let (session, random) = (world.engine(node).ok_or("a node is down")?.session(1), world.random.fork());
        world.spawn(node, client(session, spaces.clone(), touched.clone(), random));
        spaces.rotate_left(1);
    }
    let mut per_commit = [(0.0, 0.0); 2];
    for (cost, count) in per_commit.iter_mut().zip([1, 3]) {
        touched.set(count);
        world.run_for(WARM_UP)?;
        let busy = measure(&mut world, period)?;
        let share = |counter: &str| (busy[counter] - idle[counter]) / busy["commits"];
        *cost = (share("peer_messages"), share("log_syncs"));
    }
    let rate = |counter: &str| idle[counter] / nodes as f64 / period.as_secs_f64();
    Ok(Cost { per_commit, idle_messages: rate("peer_messages"), idle_syncs: rate("log_syncs") })
}

pub fn compare(seed: u64, period: Duration, print: impl Fn(String)) -> Result<(), Violation> {
    print(
        "| Nodes | Messages per commit, 1 tablespace | Syncs | Messages per commit, 3 tablespaces | Syncs \
         | Idle messages per node and second | Idle syncs |\n|---|---|---|---|---|---|---|"
            .into(),
    );
    for nodes in [3, 9, 27] {
        let Cost { per_commit, idle_messages, idle_syncs } = run(seed, nodes, period)?;
        let costs = per_commit.map(|(messages, syncs)| format!("{messages:.1} | {syncs:.1}")).join(" | ");
        print(format!("| {nodes} | {costs} | {idle_messages:.0} | {idle_syncs:.0} |"));
    }
    Ok(())
}

#[test]
fn the_cost_of_a_commit_does_not_grow_with_the_cluster() -> Result<(), Violation> {
    let (small, large) = (run(1, 3, Duration::from_secs(4))?, run(1, 9, Duration::from_secs(2))?);
    for (small, large) in small.per_commit.into_iter().zip(large.per_commit) {
        assert!(large.0 < small.0 * 1.2 && large.1 < small.1 * 1.2, "{small:?} became {large:?}");
    }
    assert!(large.per_commit[1].1 > 2.0 * large.per_commit[0].1 && large.idle_syncs == 0.0);
    Ok(())
}
