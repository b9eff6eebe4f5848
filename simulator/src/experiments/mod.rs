//! Measurements of the transaction protocols under simulated time. `docs/transactions.md` has the results.
//!
//! Where protocols are compared, every node locks one tablespace of a single copy, as in the papers, and
//! serves no stale reads, so that other traffic does not blur the comparison.

mod commit;
mod cost;
mod deadlock;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use quorate_replication::{Copies, Placement};
use quorate_txn::{Options, Space, SpaceId};

use crate::network::address;
use crate::{Setup, Violation, World};

/// The simulated time measured for each row.
const PERIOD: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Experiment {
    /// Prudent against basic two-phase commit, under message loss and stalls.
    Commit,
    /// Deadlock detection agents against timeouts with local detection.
    Deadlock,
    /// Messages and syncs for each commit, at 3, 9 and 27 nodes.
    Cost,
}

impl Experiment {
    /// Prints a Markdown table, a row at a time.
    pub fn run(self, seed: u64, print: impl Fn(String)) -> Result<(), Violation> {
        match self {
            Experiment::Commit => commit::compare(seed, PERIOD, print),
            Experiment::Deadlock => deadlock::compare(seed, PERIOD, print),
            Experiment::Cost => cost::compare(seed, PERIOD / 6, print),
        }
    }
}

/// A world in which `spaces[n]` lives at node `n`.
fn start(seed: u64, nodes: usize, engine: Options) -> Result<(World, Vec<Space>), Violation> {
    let (engine, tuning) = (Options { stale_reads: false, ..engine }, quorate_replication::Tuning::default());
    let mut world = World::start(Setup { engine, tuning, ..Setup::new(seed, nodes) })?;
    let mut spaces = Vec::new();
    for node in 0..nodes {
        let placement =
            Placement { copies: Copies::Named(BTreeSet::from([address(node)])), ..Placement::default() };
        spaces.push(Space {
            tablespace: world.create_tablespace(&format!("s{node}"), placement)?,
            id: SpaceId(100),
        });
    }
    world.recover()?;
    Ok((world, spaces))
}

/// How much each counter, summed over the nodes, grows in `period`.
fn measure(world: &mut World, period: Duration) -> Result<BTreeMap<&'static str, f64>, Violation> {
    let mut growth = BTreeMap::new();
    for (sign, duration) in [(-1.0, period), (1.0, Duration::ZERO)] {
        for (name, value) in
            world.data_nodes().filter_map(|node| world.engine(node)).flat_map(|engine| engine.counters())
        {
            *growth.entry(name).or_default() += sign * value as f64;
        }
        world.run_for(duration)?;
    }
    Ok(growth)
}
