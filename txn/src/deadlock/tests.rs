//! Small wait-for graphs, under every order in which their messages can arrive.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};

use tokio::time::Instant;

use super::detector::Turn;
use super::*;
use crate::RowMode;

/// The run of every gateway and site. Agents may live elsewhere.
const HOME: RunId = RunId(1);

const MAX_STATES: usize = 200_000;

/// An agent's id. Lower numbers are older.
fn agent(number: u64) -> AgentId {
    AgentId { born: number, run: HOME }
}

fn wait_id(waiter: u32) -> WaitId {
    WaitId { txn: TxnId::numbered(waiter), run: HOME, tablespace: TablespaceId(waiter), view: 1, stamp: 1 }
}

#[derive(Clone)]
struct World {
    now: Instant,
    detector: Detector,
    /// The truth.
    waits: BTreeMap<WaitId, WaitState>,
    in_flight: Vec<Message>,
    merged: BTreeSet<AgentId>,
    victims: Vec<u32>,
    dead: Option<RunId>,
}

impl World {
    fn new() -> World {
        let detector = Detector::new(HOME, false);
        World {
            now: Instant::now(),
            detector,
            waits: BTreeMap::new(),
            in_flight: Vec::new(),
            merged: BTreeSet::new(),
            victims: Vec::new(),
            dead: None,
        }
    }

    fn block(&mut self, waiter: u32, holders: &[u32]) {
        let blockers =
            holders.iter().map(|holder| Blocker { txn: TxnId::numbered(*holder), stamp: 1, queued: false });
        let wait = WaitState {
            waiter: Waiter { began: waiter.into(), ..Waiter::default() },
            target: LockTarget::Table(waiter),
            mode: LockMode::Row(RowMode::Update),
            blockers: blockers.collect(),
        };
        self.waits.insert(wait_id(waiter), wait);
    }

    fn state_of(&self, id: WaitId) -> Report {
        let wait = self.waits.get(&id).cloned();
        Report { id, version: wait.as_ref().map_or(u64::MAX, |wait| wait.blockers[0].stamp), wait }
    }

    fn report(&mut self, waiter: u32, to: AgentId) {
        self.in_flight
            .push(Message::ToAgent(to, AgentMessage::Reports(vec![self.state_of(wait_id(waiter))])));
    }

    fn wait(&mut self, waiter: u32, holders: &[u32], to: AgentId) {
        self.block(waiter, holders);
        self.report(waiter, to);
    }

    fn deliver(&mut self, index: usize) {
        let (message, dead) = (self.in_flight.remove(index), self.dead);
        let mut turn = Turn { now: self.now, is_running: &|run| Some(run) != dead, out: Vec::new() };
        match message {
            _ if Some(message.destination()) == dead => {}
            Message::ToAgent(agent, message) => self.detector.deliver(agent, message, &mut turn),
            Message::Join { txn, agent, absorbed } => self.detector.join(txn, agent, absorbed, &mut turn),
            Message::Check { wait, agent, round } => {
                turn.out.push(Message::ToAgent(
                    agent,
                    AgentMessage::Checked { round, report: self.state_of(wait) },
                ));
            }
            Message::Break { wait, .. } => {
                self.victims.extend(self.waits.remove(&wait).map(|_| wait.txn.slot.number));
            }
        }
        // Nothing could tell two copies in flight from one that is delivered twice.
        for message in turn.out {
            if let Message::ToAgent(_, AgentMessage::Absorb { from, .. }) = message {
                self.merged.insert(from);
            }
            if !self.in_flight.contains(&message) {
                self.in_flight.push(message);
            }
        }
    }

    /// Delivers the messages that are only ever passed on. That rules out no order, since what they
    /// turn into can be delayed instead.
    fn forward(&mut self) {
        while let Some(index) = self.in_flight.iter().position(|message| match message {
            Message::ToAgent(to, AgentMessage::MergeWith(other)) if other >= to => true,
            Message::ToAgent(to, _) => self.merged.contains(to),
            _ => false,
        }) {
            self.deliver(index);
        }
    }

    fn settle(&mut self) {
        while !self.in_flight.is_empty() {
            self.deliver(0);
        }
    }

    fn fingerprint(&self) -> u64 {
        let hash = |message: &Message| postcard::to_stdvec(message).unwrap();
        let mut hasher = DefaultHasher::new();
        (&self.detector, &self.victims, self.in_flight.iter().map(hash).collect::<BTreeSet<_>>())
            .hash(&mut hasher);
        hasher.finish()
    }

    /// Every state in which the messages can come to rest.
    fn endings(self) -> Vec<World> {
        let (mut seen, mut frontier, mut endings) = (BTreeSet::new(), vec![self], Vec::new());
        while let Some(world) = frontier.pop() {
            for index in 0..world.in_flight.len() {
                let mut next = world.clone();
                next.deliver(index);
                next.forward();
                assert!(seen.len() < MAX_STATES, "the messages may never come to rest");
                if seen.insert(next.fingerprint()) {
                    frontier.push(next);
                }
            }
            if world.in_flight.is_empty() {
                endings.push(world);
            }
        }
        assert!(!endings.is_empty());
        endings
    }

    fn expect_victims(self, victims: &[u32]) -> Vec<World> {
        let endings = self.endings();
        endings.iter().for_each(|ending| assert_eq!(ending.victims, victims));
        endings
    }
}

fn two_halves_of_a_ring(skip_merges: bool) -> World {
    let mut world = World { detector: Detector::new(HOME, skip_merges), ..World::new() };
    world.wait(1, &[2], agent(1));
    world.wait(3, &[4], agent(2));
    world.settle();
    world.wait(2, &[3], agent(1));
    world.wait(4, &[1], agent(2));
    world
}

#[test]
fn agents_merge_into_the_older_and_abort_the_youngest() {
    for ending in two_halves_of_a_ring(false).expect_victims(&[4]) {
        assert_eq!(ending.detector.active_agents(), 1);
        assert!((1..=4).all(|txn| ending.detector.agent_of(TxnId::numbered(txn)) == Some(agent(1))));
    }
}

#[test]
fn without_merges_the_ring_is_missed() {
    two_halves_of_a_ring(true).expect_victims(&[]);
}

#[test]
fn overlapping_cycles_cost_one_victim() {
    for holders in [[1, 3], [3, 1]] {
        let mut world = World::new();
        world.wait(1, &[2], agent(1));
        world.wait(3, &[2], agent(1));
        world.settle();
        world.wait(2, &holders, agent(1));
        world.expect_victims(&[2]);
    }
}

#[test]
fn the_oldest_is_never_the_victim() {
    let mut world = World::new();
    world.wait(2, &[1], agent(1));
    world.wait(3, &[1], agent(1));
    world.settle();
    world.wait(1, &[2, 3], agent(1));
    for mut ending in world.endings() {
        ending.victims.sort();
        assert_eq!(ending.victims, [2, 3]);
    }
}

#[test]
fn notices_that_overtake_each_other_still_bring_agents_together() {
    let mut world = World::new();
    world.wait(1, &[2], agent(3));
    world.wait(2, &[1], agent(4));
    world.deliver(0);
    world.deliver(0);
    world.in_flight.push(Message::ToAgent(agent(3), AgentMessage::MergeWith(agent(1))));
    world.in_flight.push(Message::ToAgent(agent(4), AgentMessage::MergeWith(agent(2))));
    world.expect_victims(&[2]);
}

#[test]
fn a_cancelled_wait_aborts_nobody() {
    let mut world = World::new();
    world.wait(1, &[2], agent(1));
    world.settle();
    world.waits.remove(&wait_id(1));
    world.report(1, agent(1));
    world.wait(2, &[1], agent(1));
    world.expect_victims(&[]);
}

#[test]
fn a_lock_freed_and_taken_again_is_another_edge() {
    let mut world = World::new();
    world.wait(1, &[2], agent(1));
    world.wait(2, &[1], agent(1));
    world.waits.get_mut(&wait_id(1)).unwrap().blockers[0].stamp = 2;
    let mut rounds = BTreeSet::new();
    while world.victims.is_empty() {
        if let Message::Check { round, .. } = world.in_flight[0] {
            rounds.insert(round);
        }
        world.deliver(0);
    }
    assert_eq!(rounds.len(), 2, "the new edge needs a validation of its own");
}

#[test]
fn a_lost_agent_only_delays_detection() {
    let doomed = AgentId { born: 0, run: RunId(2) };
    let (mut world, mut reporters) = (World::new(), [Reporter::default(), Reporter::default()]);
    let mut round = |world: &mut World, waiter: u32, new_agent: AgentId| {
        let waits = BTreeMap::from([(wait_id(waiter), world.waits[&wait_id(waiter)].clone())]);
        let is_running = |run| Some(run) != world.dead;
        let reports = reporters[waiter as usize - 1].round(waits, 1, world.now, is_running, || new_agent);
        world.in_flight.extend(reports);
    };
    world.block(1, &[2]);
    round(&mut world, 1, doomed);
    world.settle();
    world.dead = Some(doomed.run);
    world.block(2, &[1]);
    round(&mut world, 2, agent(2));
    round(&mut world, 1, agent(3));
    world.expect_victims(&[2]);
}

#[test]
fn a_report_is_repeated_ever_more_seldom_until_it_changes() {
    let (mut world, mut reporter) = (World::new(), Reporter::default());
    reporter.backs_off = true;
    let is_reported = |quarter: &u32| {
        world.block(1, &[if *quarter < 24 { 2 } else { 3 }]);
        let now = world.now + REFRESH * *quarter;
        !reporter.round(world.waits.clone(), 1, now, |_| true, || agent(1)).is_empty()
    };
    assert_eq!(Vec::from_iter((0..30).filter(is_reported)), [0, 1, 5, 13, 21, 24, 25, 29]);
}

#[test]
fn an_idle_agent_ends() {
    let mut world = World::new();
    world.wait(1, &[2], agent(1));
    world.settle();
    world.detector.tick(&mut Turn { now: world.now + EXPIRY, is_running: &|_| true, out: Vec::new() });
    assert_eq!((world.detector.active_agents(), world.detector.agent_of(TxnId::numbered(1))), (0, None));
}
