//! An all-knowing wait-for graph, kept from what clients asked for and were told.
//!
//! It shares nothing with the engine's detectors, and judges them: a reported cycle must have existed
//! at one moment, must cost one victim, and no cycle may be left standing.

use std::collections::{BTreeMap, BTreeSet};

use quorate_txn::{TablespaceId, TxnId};

use crate::Violation;

/// Orders the events of all clients.
type Moment = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Object {
    Row(TablespaceId, u8),
    Table(TablespaceId),
    Advisory,
}

#[derive(Clone, Copy, Debug)]
pub struct Lock {
    pub object: Object,
    pub exclusive: bool,
}

impl Lock {
    fn conflicts_with(&self, other: &Lock) -> bool {
        self.object == other.object && (self.exclusive || other.exclusive)
    }
}

#[derive(Debug)]
struct Request {
    lock: Lock,
    asked: Moment,
    granted: Option<Moment>,
    /// When the lock site acknowledged that neither the wait nor the lock remains.
    undone: Option<Moment>,
}

impl Request {
    fn waits_at(&self, moment: Moment) -> bool {
        self.asked <= moment && self.granted.or(self.undone).is_none_or(|end| moment < end)
    }

    fn holds_at(&self, moment: Moment) -> bool {
        self.granted.is_some_and(|granted| granted <= moment) && self.undone.is_none_or(|end| moment < end)
    }
}

#[derive(Default)]
pub struct WaitForGraph {
    now: Moment,
    requests: BTreeMap<TxnId, Vec<Request>>,
    /// Transactions whose clients are waiting for a lock now.
    waiting: BTreeSet<TxnId>,
    /// The waits of each cycle that has cost a victim.
    broken: BTreeSet<BTreeSet<Moment>>,
    /// The locks of committed transactions, and from when to when they were certainly held.
    confirmed: Vec<(TxnId, Lock, Moment, Moment)>,
}

impl WaitForGraph {
    pub fn tick(&mut self) -> Moment {
        self.now += 1;
        self.now
    }

    pub fn ask(&mut self, txn: TxnId, lock: Lock) {
        let asked = self.tick();
        self.requests.entry(txn).or_default().push(Request { lock, asked, granted: None, undone: None });
        self.waiting.insert(txn);
    }

    /// The client has an answer, or has stopped waiting for one.
    pub fn answer(&mut self, txn: TxnId, granted: bool) {
        let now = self.tick();
        self.waiting.remove(&txn);
        if let Some(request) = self.requests.get_mut(&txn).and_then(|requests| requests.last_mut()) {
            request.granted = granted.then_some(now);
        }
    }

    pub fn undo(&mut self, txn: TxnId, since: Moment) {
        let now = self.tick();
        for request in
            self.requests.entry(txn).or_default().iter_mut().filter(|request| request.asked > since)
        {
            request.undone.get_or_insert(now);
        }
    }

    /// A commit that began at `began` succeeded, so its locks excluded every other such commit's.
    pub fn commit(&mut self, txn: TxnId, began: Moment) -> Result<(), Violation> {
        for request in self.requests.get(&txn).into_iter().flatten().filter(|request| request.holds_at(began))
        {
            let (lock, granted) = (request.lock, request.granted.unwrap_or(began));
            let overlaps = |(other, held, from, to): &&(TxnId, Lock, Moment, Moment)| {
                *other != txn && lock.conflicts_with(held) && *from < began && granted < *to
            };
            if let Some((other, ..)) = self.confirmed.iter().find(overlaps) {
                return Err(format!("{txn} and {other} both held {lock:?}, and both committed"));
            }
            self.confirmed.push((txn, lock, granted, began));
        }
        Ok(())
    }

    /// When the wait by which `waiter` is blocked by `holder` at `moment` began.
    fn edge(&self, waiter: TxnId, holder: TxnId, moment: Moment) -> Option<Moment> {
        let wait = self.requests.get(&waiter)?.iter().find(|request| request.waits_at(moment))?;
        let blocks = |held: &Request| held.holds_at(moment) && held.lock.conflicts_with(&wait.lock);
        (waiter != holder && self.requests.get(&holder)?.iter().any(blocks)).then_some(wait.asked)
    }

    /// Judges a reported cycle, victim first. A cycle is complete when the last of its waits begins.
    pub fn judge(&mut self, members: &[TxnId]) -> Result<(), Violation> {
        let requests = |txn: &TxnId| self.requests.get(txn).into_iter().flatten();
        let victim_asked =
            members.iter().take(1).flat_map(requests).last().map_or(0, |request| request.asked);
        let cycle_at = |moment| {
            let edges = members.iter().zip(members.iter().cycle().skip(1));
            edges.map(|(waiter, holder)| self.edge(*waiter, *holder, moment)).collect::<Option<BTreeSet<_>>>()
        };
        let moments = members.iter().flat_map(requests).map(|request| request.asked);
        match moments
            .filter(|moment| *moment >= victim_asked)
            .filter_map(cycle_at)
            .max_by_key(|waits| waits.last().copied())
        {
            None => Err(format!("a phantom deadlock among {members:?}")),
            Some(waits) if !self.broken.insert(waits.clone()) => {
                Err(format!("two victims for one deadlock among {members:?}"))
            }
            Some(_) => Ok(()),
        }
    }

    /// The waits, by when they began, that cannot end unless a deadlock is broken.
    pub fn deadlocked_waits(&self) -> BTreeSet<Moment> {
        let mut stuck = self.waiting.clone();
        loop {
            let edge = |waiter: &TxnId| stuck.iter().find_map(|holder| self.edge(*waiter, *holder, self.now));
            match stuck.iter().find(|waiter| edge(waiter).is_none()).copied() {
                Some(free) => _ = stuck.remove(&free),
                None => return stuck.iter().filter_map(edge).collect(),
            }
        }
    }
}
