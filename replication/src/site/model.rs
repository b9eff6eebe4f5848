//! Explores every interleaving of view changes and lightweight changes among three copies.
//!
//! The decisions are made by the real [`Config`], [`Quorums`], [`Seals`] and [`Assignment`]. Around
//! them, a log is the list of its records' views, a lease is a flag that time clears at any moment,
//! and a lost or late message is an action that is never taken, or taken late.
//!
//! Records and leases are explored apart, which keeps both searches small. Nothing is missed: the
//! search for lost records lets every lease allow whatever it could, and no lease depends on a record.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use quorate_storage::Position;
use stateright::{Checker, Model, Property};

use super::quorums::Quorums;
use super::seals::Seals;
use crate::config::fixture::TABLESPACE;
use crate::config::{Assignment, Change, Command, Config, NodeId, Tablespace, ViewId};

const COPIES: usize = 3;

#[derive(Clone, Copy)]
struct Protocol {
    last_view: ViewId,
    /// How many lightweight changes, and how many records, the lock sites may begin in all.
    changes: u8,
    records: u8,
    leases: bool,
    flaw: Option<Flaw>,
}

#[derive(Clone, Copy, PartialEq)]
enum Flaw {
    ProposeAtOnce,
    IgnoreLeases,
}

/// A configuration, hashed by the little that the model changes in it.
#[derive(Clone, Debug, PartialEq)]
struct Shared(Arc<Config>);

impl Hash for Shared {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        let Tablespace { revision, view, attempt, assignment, .. } = self.tablespace();
        (revision, view, attempt, assignment).hash(hasher);
    }
}

impl Shared {
    fn tablespace(&self) -> &Tablespace {
        self.0.tablespace()
    }
}

#[derive(Clone, Debug, PartialEq, Hash)]
struct State {
    config: Shared,
    copies: [Replica; COPIES],
    /// One lock site for each view issued.
    sites: Vec<Site>,
    /// The longest log that any lock site has taken for durable.
    acknowledged: Vec<ViewId>,
    changes: u8,
    records: u8,
}

#[derive(Clone, Debug, PartialEq, Hash)]
struct Replica {
    promised: ViewId,
    log: Vec<ViewId>,
    granting: bool,
}

#[derive(Clone, Debug, PartialEq, Hash)]
struct Site {
    view: ViewId,
    node: usize,
    /// The tablespace as it last heard of it.
    known: Shared,
    /// While sealing: each copy's log end, and whether its lease is still running.
    seals: [Option<(Position, bool)>; COPIES],
    /// The site's log, which is empty until it leads.
    log: Vec<ViewId>,
    quorums: Quorums,
    synced: [u64; COPIES],
    granted: [bool; COPIES],
    proposal: Option<Command>,
}

#[derive(Clone, Debug, PartialEq)]
enum Action {
    BeginView(usize),
    Expire(usize),
    Seal(usize, usize),
    Ship(usize, usize),
    Lead(usize),
    Append(usize),
    Aim(usize, Assignment),
    Propose(usize),
    Commit(usize),
    Learn(usize),
}

fn id(node: usize) -> NodeId {
    NodeId(node as u64)
}

/// Every assignment of single votes that includes `site`, and one with weights.
fn assignments(site: usize) -> impl Iterator<Item = Assignment> {
    let sets = (1..1 << COPIES).filter(move |set| set >> site & 1 == 1);
    let single = sets.flat_map(|set: u32| {
        let votes =
            move || (0..COPIES).filter(|node| set >> node & 1 == 1).map(|node| (id(node), 1)).collect();
        (1..=set.count_ones()).map(move |write_quorum| Assignment {
            votes: votes(),
            write_quorum,
            min_copies: 1,
        })
    });
    single.chain([Assignment {
        votes: [(id(0), 1), (id(1), 1), (id(2), 2)].into(),
        write_quorum: 3,
        min_copies: 2,
    }])
}

impl Site {
    fn new(config: &Shared) -> Self {
        let view = config.tablespace().latest_view();
        Self {
            view: view.id,
            node: view.lock_site.0 as usize,
            known: config.clone(),
            seals: [None; COPIES],
            log: Vec::new(),
            quorums: Quorums::default(),
            synced: [0; COPIES],
            granted: [false; COPIES],
            proposal: None,
        }
    }

    fn tablespace(&self) -> &Tablespace {
        self.known.tablespace()
    }

    fn lease_end(&self, assignment: &Assignment) -> u64 {
        assignment.lease_end(|node| u64::from(node == id(self.node) || self.granted[node.0 as usize]))
    }

    fn durable(&self) -> &[ViewId] {
        &self.log[..self.quorums.least(|assignment| assignment.durable_index(|n| self.synced[n.0 as usize]))
            as usize]
    }
}

impl State {
    /// A lock site stops when its own copy promises a later view.
    fn is_leading(&self, site: &Site) -> bool {
        !site.log.is_empty() && self.copies[site.node].promised == site.view
    }

    fn apply(&mut self, command: Command) -> Option<()> {
        Arc::make_mut(&mut self.config.0).apply(command).ok()
    }

    fn seal(&mut self, site: usize, node: usize) -> Option<()> {
        let (site, copy) = (&mut self.sites[site], &mut self.copies[node]);
        (site.log.is_empty() && site.seals[node].is_none() && copy.promised <= site.view).then_some(())?;
        site.tablespace().assignment.contains(id(node)).then_some(())?;
        copy.promised = site.view;
        site.seals[node] =
            Some((Position { view: *copy.log.last()?, index: copy.log.len() as u64 }, copy.granting));
        Some(())
    }

    fn lead(&mut self, site: usize, flaw: Option<Flaw>) -> Option<()> {
        let site = &mut self.sites[site];
        let copy = &mut self.copies[site.node];
        let mut seals = Seals::default();
        for (node, seal) in site.seals.iter().enumerate() {
            if let Some((end, granting)) = seal {
                seals.insert(id(node), *end, u64::from(*granting && flaw != Some(Flaw::IgnoreLeases)));
            }
        }
        (seals.verdict(site.tablespace(), id(site.node), 0)? == id(site.node) && copy.promised == site.view)
            .then_some(())?;
        site.log = [&copy.log[..], &[site.view]].concat();
        (site.synced[site.node], site.seals, copy.log) =
            (site.log.len() as u64, [None; COPIES], site.log.clone());
        Some(())
    }

    /// The copy takes one more record, if it lacks any, and grants a lease.
    fn ship(&mut self, site: usize, node: usize, leases: bool) -> Option<()> {
        let (site, copy) = (&mut self.sites[site], &mut self.copies[node]);
        (node != site.node && !site.log.is_empty() && copy.promised <= site.view).then_some(())?;
        let common = site.log.iter().zip(&copy.log).take_while(|(ours, theirs)| ours == theirs).count();
        if common < site.log.len() {
            copy.log = site.log[..=common].to_vec();
        }
        (copy.promised, copy.granting) = (site.view, leases);
        (site.synced[node], site.granted[node]) = (site.log.len().min(common + 1) as u64, leases);
        Some(())
    }

    fn expire(&mut self, node: usize) {
        self.copies[node].granting = false;
        for site in &mut self.sites {
            site.granted[node] = false;
            site.seals[node] = site.seals[node].map(|(end, _)| (end, false));
        }
    }

    fn propose(&mut self, site: usize, protocol: &Protocol) -> Option<()> {
        let site = &mut self.sites[site];
        let (before, hasty) = (site.clone(), protocol.flaw == Some(Flaw::ProposeAtOnce));
        let synced = |node: NodeId| if hasty { u64::MAX } else { before.synced[node.0 as usize] };
        let assignment = site.quorums.proposal(before.tablespace().revision, synced, |a| {
            !protocol.leases || before.lease_end(a) > 0
        })?;
        site.proposal =
            Some(before.tablespace().propose(TABLESPACE, Change::Assign { view: site.view, assignment }));
        Some(())
    }
}

impl Model for Protocol {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        let config = Shared(Arc::new(Config::example(COPIES as u64, COPIES as u64)));
        let mut site = Site { log: vec![1], synced: [1; COPIES], ..Site::new(&config) };
        site.quorums.observe(1, config.tablespace());
        let copies = std::array::from_fn(|_| Replica { promised: 1, log: vec![1], granting: false });
        vec![State { config, copies, sites: vec![site], acknowledged: vec![1], changes: 0, records: 0 }]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        actions.extend((0..COPIES).filter(|node| state.copies[*node].granting).map(Action::Expire));
        if state.config.tablespace().latest_view().id < self.last_view {
            actions.extend((0..COPIES).map(Action::BeginView));
        }
        for (index, site) in state.sites.iter().enumerate() {
            actions
                .extend((0..COPIES).flat_map(|node| [Action::Seal(index, node), Action::Ship(index, node)]));
            actions.extend([Action::Lead(index), Action::Commit(index)]);
            if !state.is_leading(site) {
                continue;
            }
            actions.extend([Action::Propose(index), Action::Learn(index)]);
            let active = site.quorums.active().is_some();
            if active && state.records < self.records {
                actions.push(Action::Append(index));
            }
            if site.quorums == Quorums::default() || (active && state.changes < self.changes) {
                actions.extend(assignments(site.node).map(|assignment| Action::Aim(index, assignment)));
            }
        }
    }

    fn next_state(&self, before: &State, action: Action) -> Option<State> {
        let mut state = before.clone();
        match action {
            Action::BeginView(node) => {
                state.apply(state.config.tablespace().propose(TABLESPACE, Change::BeginView(id(node))))?;
                state.sites.push(Site::new(&state.config));
            }
            Action::Expire(node) => state.expire(node),
            Action::Seal(site, node) => state.seal(site, node)?,
            Action::Ship(site, node) => state.ship(site, node, self.leases)?,
            Action::Lead(site) => state.lead(site, self.flaw)?,
            Action::Append(site) => {
                let site = &mut state.sites[site];
                site.log.push(site.view);
                site.synced[site.node] += 1;
                state.copies[site.node].log.push(site.view);
                state.records += 1;
            }
            Action::Aim(site, assignment) => {
                let site = &mut state.sites[site];
                state.changes += u8::from(site.quorums.active().is_some());
                site.quorums.aim(Some(assignment), site.log.len() as u64);
            }
            Action::Propose(site) => state.propose(site, self)?,
            Action::Commit(site) => {
                let proposal = state.sites[site].proposal.take()?;
                state.apply(proposal)?;
            }
            // A site that learns of a later view stops, which is no different from doing nothing.
            Action::Learn(site) => {
                let site = &mut state.sites[site];
                (state.config.tablespace().latest_view().id == site.view).then_some(())?;
                site.known = state.config.clone();
                site.quorums.observe(site.view, state.config.tablespace());
            }
        }
        let durable = state.sites.iter().filter(|site| state.is_leading(site)).map(Site::durable);
        if let Some(longest) =
            durable.max_by_key(|log| log.len()).filter(|log| log.len() > state.acknowledged.len())
        {
            state.acknowledged = longest.to_vec();
        }
        // What a stopped site believed no longer matters, but its messages may still arrive.
        for site in state.sites.iter_mut().filter(|site| state.copies[site.node].promised > site.view) {
            (site.quorums, site.synced, site.granted) = Default::default();
        }
        Some(state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always("the activated view has every acknowledged record", |_, state: &State| {
                let activated = state.config.tablespace().view.id;
                state
                    .sites
                    .iter()
                    .all(|site| site.view != activated || site.log.starts_with(&state.acknowledged))
            }),
            Property::always("no earlier view still has a lease", |protocol: &Self, state: &State| {
                let earlier = state
                    .sites
                    .iter()
                    .filter(|site| protocol.leases && site.view < state.config.tablespace().view.id);
                earlier
                    .filter(|site| state.is_leading(site))
                    .all(|site| site.quorums.least(|a| site.lease_end(a)) == 0)
            }),
            Property::sometimes("a view begins from a changed assignment", |_, state: &State| {
                let activated = |site: &Site| site.view > 1 && site.quorums.active().is_some();
                state.changes > 0
                    && state.sites.iter().any(activated)
                    && state.sites[0].tablespace().assignment.votes.len() < COPIES
            }),
        ]
    }
}

const RECORDS: Protocol = Protocol { last_view: 2, changes: 1, records: 1, leases: false, flaw: None };
const LEASES: Protocol = Protocol { records: 0, leases: true, ..RECORDS };

fn check(protocol: Protocol) {
    let checker = protocol.checker().spawn_dfs().join();
    println!("{} states", checker.unique_state_count());
    checker.assert_properties();
}

#[test]
fn a_view_change_racing_a_lightweight_change_loses_no_record() {
    check(RECORDS);
}

#[test]
fn a_view_change_racing_a_lightweight_change_outlasts_every_lease() {
    check(LEASES);
}

#[test]
#[ignore = "takes minutes even in a release build"]
fn longer_histories_lose_no_record() {
    check(Protocol { changes: 2, ..RECORDS });
    check(Protocol { last_view: 3, ..RECORDS });
}

#[test]
fn the_model_exposes_planted_flaws() {
    let flaws = [
        (
            Protocol { flaw: Some(Flaw::ProposeAtOnce), ..RECORDS },
            "the activated view has every acknowledged record",
        ),
        (Protocol { flaw: Some(Flaw::IgnoreLeases), ..LEASES }, "no earlier view still has a lease"),
    ];
    for (protocol, property) in flaws {
        let checker = protocol.checker().finish_when(stateright::HasDiscoveries::AnyFailures);
        checker.spawn_bfs().join().assert_any_discovery(property);
    }
}
