//! What an operator does to a running cluster, without ever asking it to lose data.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use quorate_replication::{Copies, Error, Placement, TablespaceId, WriteQuorum};

use crate::network::address;
use crate::{Violation, World};

#[derive(Default)]
pub(crate) struct Operator {
    /// Counts the requests that are still running, each of which holds a clone.
    requests: Rc<()>,
}

/// Any options that the data nodes can meet.
pub(crate) fn random_placement(world: &mut World) -> Placement {
    let mut names: Vec<String> = world.data_nodes().map(address).collect();
    let random = &mut world.random;
    random.shuffle(&mut names);
    names.truncate(if random.bool() { 3 } else { random.usize(1..=names.len()) });
    let count = names.len() as u32;
    let mut placement = Placement {
        copies: if random.bool() {
            Copies::Count(count)
        } else {
            Copies::Named(BTreeSet::from_iter(names.clone()))
        },
        lock_site: random.bool().then(|| names[0].clone()),
        min_copies: (random.u8(..4) == 0).then(|| random.u32(1..=count)),
        replace_after: Duration::from_millis(if random.bool() { 1500 } else { 300_000 }),
        ..Placement::default()
    };
    if random.bool() {
        placement.votes = names.into_iter().map(|name| (name, random.u32(1..=3))).collect();
    }
    placement.write_quorum = match random.u8(..4) {
        0 => WriteQuorum::All,
        1 => WriteQuorum::Votes(random.u32(1..=count.max(placement.votes.values().sum()))),
        _ => WriteQuorum::Majority,
    };
    placement
}

impl Operator {
    /// Asks for new options and does not wait, so that the change races whatever comes next.
    pub fn reassign(&self, world: &mut World, machine: usize, tablespace: TablespaceId) {
        let Some(engine) = world.engine(machine) else { return };
        let (wanted, request) = (random_placement(world), self.requests.clone());
        tracing::info!("tablespace {tablespace}: {wanted:?}");
        world.spawn(machine, async move {
            let _ =
                engine.cluster().alter_tablespace(tablespace, |placement| *placement = wanted.clone()).await;
            drop(request);
        });
    }

    pub fn settle(&self, world: &mut World) -> Result<(), Violation> {
        world.recover()?;
        world.run_until("requests end", |_| Rc::strong_count(&self.requests) == 1)?;
        world.run_for(Duration::from_millis(500))?;
        world.recover()
    }

    /// Wipes a node and lets it rejoin under its name, if every tablespace can spare it.
    pub fn replace_disk(&self, world: &mut World, machine: usize) -> Result<(), Violation> {
        self.settle(world)?;
        if world.status(0).is_some_and(|status| status.tablespaces.iter().all(|t| t.failures_tolerated > 0)) {
            world.wipe(machine);
            world.recover()?;
        }
        Ok(())
    }

    /// Drains and removes a node, unless the cluster says it is needed, and has it join afresh.
    pub fn remove_and_readmit(&self, world: &mut World, machine: usize) -> Result<(), Violation> {
        self.settle(world)?;
        let via = (machine + 1) % world.setup.nodes;
        match world.call(via, async move |engine| engine.cluster().remove_node(&address(machine)).await)? {
            Ok(()) => world.wipe(machine),
            Err(Error::Impossible(_)) => {}
            Err(error) => return Err(format!("cannot remove n{machine}: {error}")),
        }
        world.recover()
    }
}
