//! One lock site's locks, in fair queues.
//!
//! A request is granted when it conflicts with no holder and no earlier waiter. The exceptions are
//! PostgreSQL's. A table's holder goes before the first waiter that it is holding up. A row's holder
//! passes all waiters, as does a claim that [overtakes](Claim::overtakes), and a waiter whose turn
//! would never come. Key ranges are held in share mode and conflict with the write locks on keys
//! inside them. The table does no I/O and reads no clock.

mod region;
mod resource;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use quorate_storage::BatchId;
pub use region::Region;
pub(crate) use region::overlapping_lock;
pub(crate) use resource::Resource;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::blockers::{LockQueue, QueuedSession, Rival};
use crate::ids::{Key, Step};
use crate::journal::{Journal, LEAST_JOURNALED};
use crate::protocol::Waiter;
use crate::{Deadlock, KeyRange, LockMode, ProcessId, RowMode, SpaceId, TxnId};

/// A lock that is held or wanted.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Claim {
    pub txn: TxnId,
    pub mode: LockMode,
    pub step: Step,
    /// Never reused, and rising in order of arrival. A wait keeps its stamp when it is granted.
    pub stamp: u64,
    /// The transaction will ask again before it writes the row.
    pub passive: bool,
    /// The claim does not join the queue unless a holder is in its way.
    pub overtakes: bool,
}

#[derive(Clone, Copy, Debug)]
struct Queued {
    claim: Claim,
    partner: Option<TxnId>,
    /// The claim yields to the waiters with a lower stamp than this. With zero it waits for holders only.
    place: u64,
}

impl Queued {
    fn conflicts_with(&self, other: &Claim) -> bool {
        self.claim.mode.conflicts() & other.mode.bit() != 0
            && other.txn != self.claim.txn
            && Some(other.txn) != self.partner
    }

    fn yields_to(&self, other: &Queued) -> bool {
        other.claim.stamp < self.place && self.conflicts_with(&other.claim)
    }
}

#[derive(Default)]
struct Entry {
    holders: SmallVec<[Claim; 1]>,
    queue: Vec<Queued>,
}

impl Entry {
    fn blocks(&self, wanted: &Queued) -> bool {
        self.holders.iter().any(|holder| wanted.conflicts_with(holder))
            || self.queue.iter().any(|earlier| wanted.yields_to(earlier))
    }

    fn covers(&self, claim: &Claim) -> bool {
        self.holders.iter().any(|holder| {
            holder.txn == claim.txn
                && holder.step <= claim.step
                && (claim.passive || !holder.passive)
                && claim.mode.conflicts() & !holder.mode.conflicts() == 0
        })
    }

    /// Returns whether it is its transaction's first claim here.
    fn add_holder(&mut self, claim: Claim) -> bool {
        let is_first = !self.is_held_by(claim.txn);
        self.holders.push(claim);
        is_first
    }

    fn is_held_by(&self, txn: TxnId) -> bool {
        self.holders.iter().any(|holder| holder.txn == txn)
    }

    fn is_unused(&self) -> bool {
        self.holders.is_empty() && self.queue.is_empty()
    }
}

/// A transaction's wait. It has at most one at a site.
pub(crate) struct Waiting {
    pub resource: Resource,
    pub claim: Claim,
    pub waiter: Waiter,
    pub since: Instant,
    /// Dropped without a word if the wait is withdrawn.
    wake: oneshot::Sender<Result<(), Box<Deadlock>>>,
}

pub(crate) type Wake = oneshot::Receiver<Result<(), Box<Deadlock>>>;

/// One edge of the wait-for graph.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(Hash))]
pub(crate) struct Blocker {
    pub txn: TxnId,
    pub stamp: u64,
    /// It holds nothing in the way, but is earlier in the queue.
    pub queued: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Attempt {
    /// With the stamp of the new grant.
    Granted(u64),
    AlreadyHeld,
    Busy,
}

#[derive(Default)]
pub(crate) struct LockTable {
    entries: BTreeMap<Resource, Entry>,
    /// How many of `entries` are ranges.
    ranges: usize,
    held: FxHashMap<TxnId, Vec<Resource>>,
    journals: FxHashMap<TxnId, Journal<Resource>>,
    waits: BTreeMap<TxnId, Waiting>,
    /// The waiting transaction that each partner is stalled by.
    partners: BTreeMap<TxnId, TxnId>,
    last_stamp: u64,
}

impl LockTable {
    /// Enough for a typical short transaction without growing.
    const USUAL_LOCKS: usize = 12;

    pub fn claim(&mut self, txn: TxnId, mode: LockMode, step: Step) -> Claim {
        self.last_stamp += 1;
        Claim { txn, mode, step, stamp: self.last_stamp, passive: false, overtakes: false }
    }

    pub fn try_acquire(&mut self, resource: &Resource, claim: Claim, partner: Option<TxnId>) -> Attempt {
        if self.ranges > 0 || matches!(resource, Resource::Range(..)) {
            let own = self.entries.get(resource);
            if !own.is_some_and(|entry| entry.covers(&claim))
                && self.is_crossed(resource, &Self::queued(resource, own, claim, partner))
            {
                return Attempt::Busy;
            }
        }
        // A new entry refuses nobody, so none is left unused.
        let entry = self.entry(resource);
        if entry.covers(&claim) {
            return Attempt::AlreadyHeld;
        }
        let wanted = match claim.overtakes {
            true => Queued { claim, partner, place: 0 },
            false => Self::queued(resource, Some(entry), claim, partner),
        };
        if entry.blocks(&wanted) {
            return Attempt::Busy;
        }
        let is_first = entry.add_holder(claim);
        self.note_held(&claim, resource, is_first);
        Attempt::Granted(claim.stamp)
    }

    fn queued(resource: &Resource, entry: Option<&Entry>, claim: Claim, partner: Option<TxnId>) -> Queued {
        let earlier_place = |entry: &Entry| {
            let own = entry.holders.iter().filter(|it| it.txn == claim.txn || Some(it.txn) == partner);
            let held = own.fold(0, |modes, holder| modes | holder.mode.bit());
            if !matches!(resource, Resource::Table(_) | Resource::Advisory(_)) {
                return (held != 0).then_some(0);
            }
            let mut waiters = entry.queue.iter().map(|queued| queued.claim);
            waiters.find(|waiter| waiter.mode.conflicts() & held != 0).map(|waiter| waiter.stamp)
        };
        let place = entry.filter(|entry| !entry.queue.is_empty()).and_then(earlier_place);
        Queued { claim, partner, place: place.unwrap_or(claim.stamp) }
    }

    /// Grants without looking for conflicts.
    pub fn grant(&mut self, resource: &Resource, claim: Claim) {
        let is_first = self.entry(resource).add_holder(claim);
        self.note_held(&claim, resource, is_first);
    }

    /// Notes a new grant, which may be its transaction's first on the resource.
    fn note_held(&mut self, claim: &Claim, resource: &Resource, is_first: bool) {
        if is_first {
            self.held
                .entry(claim.txn)
                .or_insert_with(|| Vec::with_capacity(Self::USUAL_LOCKS))
                .push(resource.clone());
        }
        if let Some(journal) = self.journals.get_mut(&claim.txn) {
            journal.note(claim.step, || resource.clone());
        }
    }

    /// Queues a claim that [`LockTable::try_acquire`] has just found busy.
    pub fn enqueue(&mut self, resource: &Resource, claim: Claim, waiter: Waiter, now: Instant) -> Wake {
        debug_assert!(!self.waits.contains_key(&claim.txn));
        let entry = self.entry(resource);
        let queued = Self::queued(resource, Some(entry), claim, waiter.partner);
        entry.queue.push(queued);
        if let Some(partner) = waiter.partner {
            self.partners.insert(partner, claim.txn);
        }
        let (wake, woken) = oneshot::channel();
        self.waits.insert(claim.txn, Waiting { resource: resource.clone(), claim, waiter, since: now, wake });
        woken
    }

    /// Ends the transaction's wait, if any, without a grant.
    pub fn withdraw(&mut self, txn: TxnId, deadlock: Option<Deadlock>) {
        let Some(waiting) = self.dequeue(txn) else { return };
        if let Some(deadlock) = deadlock {
            _ = waiting.wake.send(Err(Box::new(deadlock)));
        }
        self.settle(&waiting.resource);
    }

    /// Lets a waiter pass the waiters ahead of it.
    pub fn let_jump(&mut self, txn: TxnId) {
        let Some(resource) = self.waits.get(&txn).map(|waiting| waiting.resource.clone()) else { return };
        let queue = &mut self.entry(&resource).queue;
        queue.iter_mut().filter(|queued| queued.claim.txn == txn).for_each(|queued| queued.place = 0);
        self.settle(&resource);
    }

    /// Gives back one grant, typically the last.
    pub fn release_grant(&mut self, txn: TxnId, resource: &Resource, stamp: u64) {
        let Some(entry) = self.entries.get_mut(resource) else { return };
        entry.holders.retain(|holder| holder.stamp != stamp);
        if !entry.is_held_by(txn)
            && let Some(held) = self.held.get_mut(&txn)
            && let Some(index) = held.iter().rposition(|held| held == resource)
        {
            held.swap_remove(index);
        }
        self.settle(resource);
    }

    pub fn release_where(&mut self, txn: TxnId, mut release: impl FnMut(&Resource, &Claim) -> bool) {
        let Some(mut held) = self.held.remove(&txn) else { return };
        held.retain(|resource| {
            let Some(entry) = self.entries.get_mut(resource) else { return false };
            let before = entry.holders.len();
            entry.holders.retain(|holder| holder.txn != txn || !release(resource, holder));
            let kept = entry.is_held_by(txn);
            if entry.holders.len() < before {
                self.settle(resource);
            }
            kept
        });
        if !held.is_empty() {
            self.held.entry(txn).or_default().append(&mut held);
        }
    }

    /// The transaction's grants of these steps, for [`Self::undo`] to be given next.
    pub fn grants_to_undo(&mut self, txn: TxnId, steps: &RangeInclusive<Step>) -> Vec<(Resource, Claim)> {
        let start = *steps.start();
        let touched = self.journals.get_mut(&txn).and_then(|journal| journal.take_since(start));
        let mut touched: Vec<_> = match touched {
            Some(touched) => touched.into_iter().map(|(_, resource)| resource).collect(),
            None => {
                self.journals.remove(&txn);
                if self.held(txn).len() >= LEAST_JOURNALED {
                    self.journals.insert(txn, Journal::new(start));
                }
                self.grants(txn).filter(|(_, claim)| claim.step >= start).map(|(it, _)| it.clone()).collect()
            }
        };
        touched.sort();
        touched.dedup();
        let mut grants = Vec::new();
        for resource in &touched {
            let holders = self.entries.get(resource).into_iter().flat_map(|entry| &entry.holders);
            for claim in holders.filter(|holder| holder.txn == txn && holder.step >= start) {
                if steps.contains(&claim.step) {
                    grants.push((resource.clone(), *claim));
                } else {
                    // It stays, and the journal lacks it.
                    self.journals.remove(&txn);
                }
            }
        }
        grants
    }

    /// Gives back some of the transaction's grants, in a time that does not depend on its older ones.
    pub fn undo(&mut self, txn: TxnId, grants: &[(Resource, Claim)]) {
        let mut freed = 0;
        for (resource, claim) in grants {
            let Some(entry) = self.entries.get_mut(resource) else { continue };
            entry.holders.retain(|holder| (holder.txn, holder.stamp) != (txn, claim.stamp));
            freed += usize::from(!entry.is_held_by(txn));
            self.settle(resource);
        }
        let Some(held) = self.held.get_mut(&txn) else { return };
        for place in (0..held.len()).rev() {
            if freed == 0 {
                break;
            } else if !self.entries.get(&held[place]).is_some_and(|entry| entry.is_held_by(txn)) {
                held.swap_remove(place);
                freed -= 1;
            }
        }
        if held.is_empty() {
            self.held.remove(&txn);
        }
    }

    /// Ends the transaction's wait and frees all it holds.
    pub fn release_all(&mut self, txn: TxnId) {
        self.withdraw(txn, None);
        if !self.journals.is_empty() {
            self.journals.remove(&txn);
        }
        for resource in self.held.remove(&txn).unwrap_or_default() {
            let std::collections::btree_map::Entry::Occupied(mut slot) = self.entries.entry(resource) else {
                continue;
            };
            slot.get_mut().holders.retain(|holder| holder.txn != txn);
            // The usual case, decided with one lookup: nobody can be waiting for this.
            if self.ranges == 0 && slot.get().queue.is_empty() {
                if slot.get().holders.is_empty() {
                    slot.remove();
                }
            } else {
                let resource = slot.key().clone();
                self.settle(&resource);
            }
        }
    }

    /// How many transactions hold anything.
    pub fn holder_count(&self) -> usize {
        self.held.len()
    }

    pub fn held(&self, txn: TxnId) -> &[Resource] {
        self.held.get(&txn).map_or(&[], Vec::as_slice)
    }

    /// Whether the transaction holds a row in a mode that keeps out other writers and SERIALIZABLE readers.
    pub fn may_write(&self, txn: TxnId, row: &Resource) -> bool {
        let writes =
            |holder: &Claim| holder.txn == txn && holder.mode.conflicts() & Resource::READING.bit() != 0;
        self.entries.get(row).is_some_and(|entry| entry.holders.iter().any(writes))
    }

    pub fn grants(&self, txn: TxnId) -> impl Iterator<Item = (&Resource, &Claim)> {
        self.held(txn).iter().flat_map(move |resource| {
            let holders = self.entries.get(resource).into_iter().flat_map(|entry| &entry.holders);
            holders.filter(move |holder| holder.txn == txn).map(move |holder| (resource, holder))
        })
    }

    /// Every grant, and whether anyone is queued for its resource.
    pub fn all_grants(&self) -> impl Iterator<Item = (&Resource, &Claim, bool)> {
        self.entries.iter().flat_map(|(resource, entry)| {
            entry.holders.iter().map(move |holder| (resource, holder, !entry.queue.is_empty()))
        })
    }

    /// Every queue, from which [`LockTable::blockers`] can be told for each waiter.
    pub fn queues(&self, process: impl Fn(TxnId) -> ProcessId) -> Vec<LockQueue> {
        let rival = |claim: &Claim, stamp| Rival { process: process(claim.txn), mode: claim.mode, stamp };
        let waiter = |Queued { claim, place, .. }: &Queued| QueuedSession {
            process: process(claim.txn),
            mode: claim.mode,
            stamp: *place,
        };
        let queue = |resource: &Resource| {
            let (own, mut rivals) = (&self.entries[resource], Vec::new());
            for entry in self.crossing(resource).into_iter().map(|(_, entry)| entry).chain([own]) {
                rivals.extend(entry.holders.iter().map(|holder| rival(holder, None)));
                rivals
                    .extend(entry.queue.iter().map(|queued| rival(&queued.claim, Some(queued.claim.stamp))));
            }
            // One session may hold any number of the keys in a range.
            rivals.sort_unstable();
            rivals.dedup();
            LockQueue { waiters: own.queue.iter().map(waiter).collect(), rivals }
        };
        let awaited: BTreeSet<&Resource> = self.waits().map(|waiting| &waiting.resource).collect();
        awaited.into_iter().map(queue).collect()
    }

    /// Whether another transaction has locked a row in order to write it.
    pub fn has_other_writer(&self, row: &Resource, txn: TxnId) -> bool {
        let writes = |holder: &Claim| !holder.passive && holder.mode >= LockMode::Row(RowMode::NoKeyUpdate);
        self.entries.get(row).is_some_and(|entry| entry.holders.iter().any(|it| it.txn != txn && writes(it)))
    }

    /// A batch that another transaction has staged in `space`.
    pub fn staged_by_another(&self, space: SpaceId, txn: TxnId) -> Option<BatchId> {
        let batches = Resource::Staged(space, BatchId(0))..=Resource::Staged(space, BatchId(u64::MAX));
        self.entries.range(batches).find_map(|(resource, entry)| {
            let stages = |holder: &Claim| holder.txn != txn && holder.mode == Resource::STAGING;
            resource.batch().filter(|_| entry.holders.iter().any(stages))
        })
    }

    pub fn waits(&self) -> impl Iterator<Item = &Waiting> {
        self.waits.values()
    }

    pub fn wait(&self, txn: TxnId) -> Option<&Waiting> {
        self.waits.get(&txn)
    }

    /// The wait that keeps `txn` from going on: its own or its partner's.
    pub fn wait_stalling(&self, txn: TxnId) -> Option<&Waiting> {
        self.waits.get(&txn).or_else(|| self.waits.get(self.partners.get(&txn)?))
    }

    /// Everything a wait is waiting for, holders first.
    pub fn blockers(&self, waiting: &Waiting) -> Vec<Blocker> {
        self.find_blockers(waiting, true)
    }

    /// Enough blockers to find every deadlock. If a wait conflicts with all the holders, the
    /// waiters ahead of it lead nowhere that it does not already reach, so a long queue on a hot
    /// row gives one edge for each waiter.
    pub fn edges(&self, waiting: &Waiting) -> Vec<Blocker> {
        self.find_blockers(waiting, false)
    }

    fn find_blockers(&self, waiting: &Waiting, complete: bool) -> Vec<Blocker> {
        let own = &self.entries[&waiting.resource];
        let Some(wanted) = own.queue.iter().find(|queued| queued.claim.txn == waiting.claim.txn) else {
            return Vec::new();
        };
        let crossing = self.crossing(&waiting.resource);
        let entries = || std::iter::once(own).chain(crossing.iter().map(|(_, entry)| *entry));
        let blocker = |claim: &Claim, queued| Blocker { txn: claim.txn, stamp: claim.stamp, queued };
        let holders = entries().flat_map(|entry| &entry.holders);
        let mut blockers: Vec<Blocker> = holders
            .filter(|holder| wanted.conflicts_with(holder))
            .map(|holder| blocker(holder, false))
            .collect();
        if complete || !crossing.is_empty() || blockers.len() < own.holders.len() {
            let earlier = entries().flat_map(|entry| &entry.queue).filter(|other| wanted.yields_to(other));
            blockers.extend(earlier.map(|other| blocker(&other.claim, true)));
        }
        let mut seen = rustc_hash::FxHashSet::default();
        if blockers.len() > 1 {
            blockers.retain(|blocker| seen.insert(blocker.txn));
        }
        blockers
    }

    fn entry(&mut self, resource: &Resource) -> &mut Entry {
        self.entries.entry(resource.clone()).or_insert_with(|| {
            self.ranges += usize::from(matches!(resource, Resource::Range(..)));
            Entry::default()
        })
    }

    fn is_crossed(&self, resource: &Resource, wanted: &Queued) -> bool {
        self.crossing(resource).iter().any(|(_, entry)| entry.blocks(wanted))
    }

    /// The ranges that contain a key, or the keys inside a range.
    fn crossing(&self, resource: &Resource) -> Vec<(&Resource, &Entry)> {
        match resource {
            Resource::Row(space, key) if self.ranges > 0 => {
                let first = KeyRange::all();
                let starts_before = |other: &Resource| {
                    matches!(other, Resource::Range(id, range) if id == space && *range.start <= **key)
                };
                self.entries
                    .range(Resource::Range(*space, Box::new(first))..)
                    .take_while(|(other, _)| starts_before(other))
                    .filter(|(other, _)| matches!(other, Resource::Range(_, range) if range.contains(key)))
                    .collect()
            }
            Resource::Range(space, range) => self
                .entries
                .range(Resource::Row(*space, Key::from_slice(&range.start))..)
                .take_while(|(other, _)| matches!(other, Resource::Row(id, key) if id == space && range.contains(key)))
                .collect(),
            _ => Vec::new(),
        }
    }

    fn dequeue(&mut self, txn: TxnId) -> Option<Waiting> {
        let waiting = self.waits.remove(&txn)?;
        if let Some(partner) = waiting.waiter.partner {
            self.partners.remove(&partner);
        }
        self.entry(&waiting.resource).queue.retain(|queued| queued.claim.txn != txn);
        Some(waiting)
    }

    /// Grants whatever a change to `resource` has unblocked, and forgets it if it is unused.
    fn settle(&mut self, resource: &Resource) {
        if !self.waits.is_empty() {
            self.grant_waiters(resource);
            let crossing = self.crossing(resource).into_iter().filter(|(_, entry)| !entry.queue.is_empty());
            for other in crossing.map(|(other, _)| other.clone()).collect::<Vec<_>>() {
                self.grant_waiters(&other);
            }
        }
        if self.entries.get(resource).is_some_and(Entry::is_unused) {
            self.entries.remove(resource);
            self.ranges -= usize::from(matches!(resource, Resource::Range(..)));
        }
    }

    fn grant_waiters(&mut self, resource: &Resource) {
        while let Some(entry) = self.entries.get(resource)
            && let Some(next) =
                entry.queue.iter().find(|queued| !entry.blocks(queued) && !self.is_crossed(resource, queued))
            && let Some(waiting) = self.dequeue(next.claim.txn)
        {
            self.grant(resource, waiting.claim);
            _ = waiting.wake.send(Ok(()));
        }
    }
}
