//! One seeded run in which lock sites are lost, one at a time, and the clients of a node that is spared must not notice.
//!
//! That node is always within reach, so it may see 40001 only for a commit that did not survive, and a planned move or
//! stop loses none. The workload judges the history as in any run.

use std::rc::Rc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::LocalBoxFuture;
use quorate_replication::{Placement, TablespaceId};
use quorate_txn::{Engine, Options};

use crate::run::{conclude, setup};
use crate::workloads::{self, Roster};
use crate::{Planted, Summary, Violation, Workload, World};

const SPARED: usize = 0;
const ROUNDS: usize = 5;
/// The counters of errors that no single loss may cause at the spared node.
const FORBIDDEN: [&str; 4] =
    ["aborts_by_late_gateway", "aborts_by_missing_vote", "aborts_by_unavailability", "unknown_outcomes"];

#[derive(Clone, Copy, Debug)]
enum Loss {
    Kill,
    PowerCut,
    Freeze,
    CutOff,
    Stop,
}

/// A workload that has clients only at the spared node.
struct AtSpared(Rc<dyn Workload>);

impl Workload for AtSpared {
    fn clients(self: Rc<Self>, engine: Engine, machine: usize, seed: u64) -> LocalBoxFuture<'static, ()> {
        match machine {
            SPARED => self.0.clone().clients(engine, machine, seed),
            _ => std::future::ready(()).boxed_local(),
        }
    }

    fn inspect(&self, world: &World) -> Result<(), Violation> {
        self.0.inspect(world)
    }

    fn roster(&self) -> &Roster {
        self.0.roster()
    }

    fn audit(self: Rc<Self>, engine: Engine) -> LocalBoxFuture<'static, Result<(), Violation>> {
        self.0.clone().audit(engine)
    }
}

pub fn run_failover(seed: u64, planted: Option<Planted>) -> Result<Summary, Violation> {
    let mut setup = setup(seed, planted);
    (setup.nodes, setup.witnesses) = (3 + usize::from(seed.is_multiple_of(4)), 0);
    setup.engine.decision_timeout = Options::default().decision_timeout;
    let mut world = World::start(setup)?;
    let mut tablespaces = vec![TablespaceId::DEFAULT];
    for number in 0..world.random.usize(..3) {
        tablespaces.push(world.create_tablespace(&format!("s{number}"), Placement::default())?);
    }
    world.recover()?;
    let mut workload = workloads::choose(&mut world.random, &tablespaces);
    if world.random.u8(..3) == 0 {
        workload = Rc::new(AtSpared(workload));
    }
    world.employ(workload.clone());
    tablespaces.push(TablespaceId::GLOBAL);
    for _ in 0..ROUNDS {
        let tablespace = tablespaces[world.random.usize(..tablespaces.len())];
        lose_lock_site(&mut world, tablespace)?;
    }
    conclude(&mut world, &workload)?;
    let (nodes, commits) = (world.setup.nodes, workload.roster().commits());
    Ok(Summary { nodes, commits, fingerprint: world.fingerprint() })
}

/// Moves a lock site to a node that is not spared, and has that node fail.
fn lose_lock_site(world: &mut World, tablespace: TablespaceId) -> Result<(), Violation> {
    let status = world.status(SPARED).ok_or("the spared node has stopped")?;
    let copies = status.tablespaces.iter().filter(|it| it.id == tablespace).flat_map(|it| &it.copies);
    let holders: Vec<usize> =
        copies.filter_map(|copy| copy.node[1..].parse().ok()).filter(|it| *it != SPARED).collect();
    let (victim, before) =
        (holders[world.random.usize(..holders.len())], counter(world, "aborts_by_lost_commit"));
    let prefer = move |placement: &mut Placement| placement.lock_site = Some(format!("n{victim}"));
    let moved = world
        .call(SPARED, async move |engine| engine.cluster().alter_tablespace(tablespace, prefer).await)?;
    moved.map_err(|error| error.to_string())?;
    world.run_until("the lock site moves", |world| world.lock_site(tablespace) == Some(victim))?;
    let pause = world.random.u64(1..400);
    world.run_for(Duration::from_millis(pause))?;
    judge(world, Some(before), "a move")?;

    let loss = [Loss::Kill, Loss::PowerCut, Loss::Freeze, Loss::CutOff, Loss::Stop][world.random.usize(..5)];
    tracing::info!("fault: {loss:?} n{victim}");
    match loss {
        Loss::Kill => world.crash(victim),
        Loss::PowerCut => world.lose_power(victim),
        Loss::Freeze => world.freeze(victim, true),
        Loss::CutOff => world.partition(&[victim], false),
        Loss::Stop => world.stop(victim)?,
    }
    let pause = world.random.u64(200..1500);
    world.run_for(Duration::from_millis(pause))?;
    world.recover()?;
    world.run_for(Duration::from_millis(300))?;
    judge(world, matches!(loss, Loss::Stop).then_some(before), &format!("{loss:?} at n{victim}"))
}

fn counter(world: &World, name: &str) -> u64 {
    let counters = world.engine(SPARED).into_iter().flat_map(|engine| engine.counters());
    counters.filter(|(counter, _)| *counter == name).map(|(_, value)| value).sum()
}

/// `expected` is the number of transactions that have seen a lost commit, if the event cannot have added to it.
fn judge(world: &World, expected: Option<u64>, event: &str) -> Result<(), Violation> {
    let (explained, failed) =
        (counter(world, "aborts_by_lost_commit"), counter(world, "aborts_by_lost_lock_site"));
    tracing::info!(
        "{} branches reclaimed, {explained} saw a lost commit",
        counter(world, "branches_reclaimed")
    );
    if let Some(name) = FORBIDDEN.into_iter().find(|name| counter(world, name) > 0) {
        Err(format!("after {event}, the spared node counts {name}"))
    } else if expected.is_some_and(|expected| expected != explained) {
        Err(format!("{event} lost a commit"))
    } else if failed > explained {
        Err(format!(
            "after {event}, the spared node has had 40001 {failed} times, and can explain {explained}"
        ))
    } else {
        Ok(())
    }
}
