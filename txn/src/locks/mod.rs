//! One lock site's locks, in fair queues.
//!
//! A request is granted when it conflicts with no holder and no earlier waiter. The exceptions are
//! PostgreSQL's. A table's holder goes before the first waiter that it is holding up. A row's holder
//! passes all waiters, as does a claim that [overtakes](Claim::overtakes), and a waiter whose turn
//! would never come. Key ranges are held in share mode and conflict with the write locks on keys
//! inside them. The table does no I/O and reads no clock.

mod entry;
mod graph;
mod held;
mod ranges;
mod region;
mod resource;
#[cfg(test)]
mod tests;

use std::collections::btree_map::Entry as Slot;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use entry::{Entry, Holder, Queued};
pub(crate) use graph::Blocker;
use held::Held;
use quorate_storage::BatchId;
use ranges::HeldRanges;
pub use region::Region;
pub(crate) use region::overlapping_lock;
pub(crate) use resource::Resource;
use rustc_hash::FxHashMap;
use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::ids::{Key, Step};
use crate::protocol::Waiter;
use crate::{Deadlock, LockMode, RowMode, SpaceId, TxnId};

/// A transaction that holds fewer resources is searched whole for the steps that it undoes.
const LEAST_INDEXED: usize = 32;

/// A lock that is held or wanted.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Claim {
    pub txn: TxnId,
    pub mode: LockMode,
    pub step: Step,
    /// Never reused, and rising in order of arrival. A wait keeps its stamp when it is granted.
    pub stamp: u64,
    /// The transaction will ask again before it writes the row, or reads the range.
    pub passive: bool,
    /// The claim does not join the queue unless a holder is in its way.
    pub overtakes: bool,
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
    ranges: HeldRanges,
    /// The transactions that wait for a range.
    range_waiters: BTreeSet<TxnId>,
    held: FxHashMap<TxnId, Held>,
    waits: BTreeMap<TxnId, Waiting>,
    /// The waiting transaction that each partner is stalled by.
    partners: BTreeMap<TxnId, TxnId>,
    last_stamp: u64,
}

impl LockTable {
    pub fn claim(&mut self, txn: TxnId, mode: LockMode, step: Step) -> Claim {
        self.last_stamp += 1;
        Claim { txn, mode, step, stamp: self.last_stamp, passive: false, overtakes: false }
    }

    pub fn try_acquire(&mut self, resource: &Resource, claim: Claim, partner: Option<TxnId>) -> Attempt {
        if self.has_ranges() || matches!(resource, Resource::Range(..)) {
            let own = self.entries.get(resource);
            if matches!(resource, Resource::Range(space, range) if self.ranges.covers(*space, range, claim.txn))
                || own.is_some_and(|entry| entry.covers(&claim))
            {
                return Attempt::AlreadyHeld;
            } else if self.is_crossed(resource, &Self::queued(resource, own, claim, partner)) {
                return Attempt::Busy;
            }
        }
        // A new entry refuses nobody, so none is left unused.
        let entry = self.entries.entry(resource.clone()).or_default();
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
        hold(entry, self.held.entry(claim.txn).or_default(), &mut self.ranges, resource, claim);
        Attempt::Granted(claim.stamp)
    }

    fn queued(resource: &Resource, entry: Option<&Entry>, claim: Claim, partner: Option<TxnId>) -> Queued {
        let earlier_place = |entry: &Entry| {
            let own = entry.claims().filter(|it| it.txn == claim.txn || Some(it.txn) == partner);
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

    /// Grants without looking for conflicts, unless the transaction has as much already.
    pub fn grant(&mut self, resource: &Resource, claim: Claim) {
        let entry = self.entries.entry(resource.clone()).or_default();
        if !entry.covers(&claim) {
            hold(entry, self.held.entry(claim.txn).or_default(), &mut self.ranges, resource, claim);
        }
    }

    /// Queues a claim that [`LockTable::try_acquire`] has just found busy.
    pub fn enqueue(&mut self, resource: &Resource, claim: Claim, waiter: Waiter, now: Instant) -> Wake {
        debug_assert!(!self.waits.contains_key(&claim.txn));
        let entry = self.entries.entry(resource.clone()).or_default();
        let queued = Self::queued(resource, Some(entry), claim, waiter.partner);
        entry.queue.push(queued);
        if let Resource::Range(..) = resource {
            self.range_waiters.insert(claim.txn);
        }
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
        let Some(Entry { queue, .. }) = self.entries.get_mut(&resource) else { return };
        queue.iter_mut().filter(|queued| queued.claim.txn == txn).for_each(|queued| queued.place = 0);
        self.settle(&resource);
    }

    /// Gives back one grant.
    pub fn release_grant(&mut self, txn: TxnId, resource: &Resource, stamp: u64) {
        let (Some(entry), Some(held)) = (self.entries.get_mut(resource), self.held.get_mut(&txn)) else {
            return;
        };
        let is_grant = |holder: &Holder| (holder.claim.txn, holder.claim.stamp) == (txn, stamp);
        let Some(at) = entry.holders.iter().position(is_grant) else { return };
        let Holder { claim, slot } = entry.holders.remove(at);
        if let Some(by_step) = &mut held.by_step {
            by_step.remove(&(claim.step, stamp));
        }
        if entry.slot_of(txn).is_none() {
            held.resources.swap_remove(slot);
            if let Some(moved) = held.resources.get(slot).and_then(|moved| self.entries.get_mut(moved)) {
                moved.holders.iter_mut().filter(|it| it.claim.txn == txn).for_each(|it| it.slot = slot);
            } else if held.resources.is_empty() {
                self.held.remove(&txn);
            }
        }
        if let Resource::Range(..) = resource {
            self.recount_ranges(txn);
        }
        self.settle(resource);
    }

    /// Ranges last until their transaction ends, so this is rare.
    #[cold]
    fn recount_ranges(&mut self, txn: TxnId) {
        let mut ranges = std::mem::take(&mut self.ranges);
        ranges.remove(txn);
        for (resource, claim) in self.grants(txn) {
            if let Resource::Range(space, range) = resource {
                ranges.add(*space, range, *claim);
            }
        }
        self.ranges = ranges;
    }

    /// Gives back the grants that `release` chooses, with one lookup for each resource that the transaction holds.
    pub fn release_where(&mut self, txn: TxnId, mut release: impl FnMut(&Resource, &Claim) -> bool) {
        let Some(Held { resources, .. }) = self.held.remove(&txn) else { return };
        let (mut kept, mut awaited, mut frees_range) = (Held::default(), Vec::new(), false);
        for resource in resources {
            let Slot::Occupied(mut slot) = self.entries.entry(resource.clone()) else { continue };
            let (entry, place) = (slot.get_mut(), kept.resources.len());
            let before = entry.holders.len();
            entry.holders.retain(|it| it.claim.txn != txn || !release(&resource, &it.claim));
            entry.holders.iter_mut().filter(|it| it.claim.txn == txn).for_each(|it| it.slot = place);
            if entry.holders.len() < before {
                let is_range = matches!(resource, Resource::Range(..));
                frees_range |= is_range;
                if is_range || !entry.queue.is_empty() || !self.range_waiters.is_empty() {
                    awaited.push(resource.clone());
                }
            }
            if entry.slot_of(txn).is_some() {
                kept.resources.push(resource);
            } else if entry.is_unused() {
                slot.remove();
            }
        }
        if !kept.resources.is_empty() {
            self.held.insert(txn, kept);
        }
        if frees_range {
            self.recount_ranges(txn);
        }
        awaited.iter().for_each(|resource| self.settle(resource));
    }

    /// The transaction's grants of these steps, for [`Self::undo`] to be given next.
    pub fn grants_to_undo(&mut self, txn: TxnId, steps: &RangeInclusive<Step>) -> Vec<(Resource, Claim)> {
        if self
            .held
            .get(&txn)
            .is_some_and(|held| held.by_step.is_none() && held.resources.len() >= LEAST_INDEXED)
        {
            let by_step =
                self.grants(txn).map(|(it, claim)| ((claim.step, claim.stamp), it.clone())).collect();
            self.held.entry(txn).or_default().by_step = Some(by_step);
        }
        let Some(by_step) = self.held.get(&txn).and_then(|held| held.by_step.as_ref()) else {
            let undone = self.grants(txn).filter(|(_, claim)| steps.contains(&claim.step));
            return undone.map(|(resource, claim)| (resource.clone(), *claim)).collect();
        };
        let undone = by_step.range((*steps.start(), 0)..).take_while(|((step, _), _)| step <= steps.end());
        let grants = undone.filter_map(|((_, stamp), resource)| {
            let claim = self.entries.get(resource)?.claims().find(|claim| claim.stamp == *stamp)?;
            Some((resource.clone(), *claim))
        });
        grants.collect()
    }

    /// Gives back some of the transaction's grants, in a time that does not depend on its others.
    pub fn undo(&mut self, txn: TxnId, grants: &[(Resource, Claim)]) {
        // The latest come first, which moves the fewest others.
        grants.iter().rev().for_each(|(resource, claim)| self.release_grant(txn, resource, claim.stamp));
    }

    /// Ends the transaction's wait and frees all it holds.
    pub fn release_all(&mut self, txn: TxnId) {
        self.withdraw(txn, None);
        if !self.ranges.is_empty() {
            self.ranges.remove(txn);
        }
        for resource in self.held.remove(&txn).map(|held| held.resources).unwrap_or_default() {
            let may_cross = !self.range_waiters.is_empty() || matches!(resource, Resource::Range(..));
            let Slot::Occupied(mut slot) = self.entries.entry(resource) else {
                continue;
            };
            slot.get_mut().holders.retain(|holder| holder.claim.txn != txn);
            // The usual case, decided with one lookup: nobody can be waiting for this.
            if !may_cross && slot.get().queue.is_empty() {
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
        self.held.get(&txn).map_or(&[], |held| &held.resources[..])
    }

    /// Whether the transaction holds a row in a mode that keeps out other writers and SERIALIZABLE readers.
    pub fn may_write(&self, txn: TxnId, row: &Resource) -> bool {
        let writes =
            |holder: &Claim| holder.txn == txn && holder.mode.conflicts() & Resource::READING.bit() != 0;
        self.entries.get(row).is_some_and(|entry| entry.claims().any(writes))
    }

    pub fn grants(&self, txn: TxnId) -> impl Iterator<Item = (&Resource, &Claim)> {
        self.held(txn).iter().flat_map(move |resource| {
            let holders = self.entries.get(resource).into_iter().flat_map(Entry::claims);
            holders.filter(move |holder| holder.txn == txn).map(move |holder| (resource, holder))
        })
    }

    /// Every grant, and whether anyone is queued for its resource.
    pub fn all_grants(&self) -> impl Iterator<Item = (&Resource, &Claim, bool)> {
        self.entries.iter().flat_map(|(resource, entry)| {
            entry.claims().map(move |holder| (resource, holder, !entry.queue.is_empty()))
        })
    }

    /// Whether another transaction has locked a row in order to write it.
    pub fn has_other_writer(&self, row: &Resource, txn: TxnId) -> bool {
        let writes = |holder: &Claim| !holder.passive && holder.mode >= LockMode::Row(RowMode::NoKeyUpdate);
        self.entries.get(row).is_some_and(|entry| entry.claims().any(|it| it.txn != txn && writes(it)))
    }

    /// A batch that another transaction has staged in `space`.
    pub fn staged_by_another(&self, space: SpaceId, txn: TxnId) -> Option<BatchId> {
        let batches = Resource::Staged(space, BatchId(0))..=Resource::Staged(space, BatchId(u64::MAX));
        self.entries.range(batches).find_map(|(resource, entry)| {
            let stages = |holder: &Claim| holder.txn != txn && holder.mode == Resource::STAGING;
            resource.batch().filter(|_| entry.claims().any(stages))
        })
    }

    /// Whether it is sure that the keys of a space that `is_written` accepts could all be locked for writing at once.
    pub fn is_free_to_stage(&self, space: SpaceId, txn: TxnId, is_written: impl Fn(&[u8]) -> bool) -> bool {
        let is_shared = |entry: &Entry| !entry.queue.is_empty() || entry.claims().any(|it| it.txn != txn);
        let from_first = self.entries.range(Resource::Row(space, Key::new())..);
        let mut rows = from_first.map_while(|(resource, entry)| match resource {
            Resource::Row(own, key) if *own == space => Some((key, entry)),
            _ => None,
        });
        self.range_waiters.is_empty()
            && !self.ranges.has_other(space, txn)
            && self.staged_by_another(space, txn).is_none()
            && !rows.any(|(key, entry)| is_shared(entry) && is_written(key))
    }

    /// The batches that the transaction has staged, in order.
    pub fn staged_by(&self, txn: TxnId) -> Vec<BatchId> {
        let stages = |holder: &Claim| holder.txn == txn && holder.mode == Resource::STAGING;
        let all = self.entries.range(Resource::Staged(SpaceId(0), BatchId(0))..);
        let own = all.filter(|(_, entry)| entry.claims().any(stages)).filter_map(|(it, _)| it.batch());
        own.collect::<BTreeSet<_>>().into_iter().collect()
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

    /// Whether any range is held or wanted.
    fn has_ranges(&self) -> bool {
        !self.ranges.is_empty() || !self.range_waiters.is_empty()
    }

    fn is_crossed(&self, resource: &Resource, wanted: &Queued) -> bool {
        self.range_holders(resource).any(|holder| wanted.conflicts_with(holder))
            || match resource {
                Resource::Range(..) => self.rows_within(resource).any(|entry| entry.blocks(wanted)),
                _ => self
                    .crossing_queues(resource)
                    .iter()
                    .any(|(_, entry)| entry.queue.iter().any(|earlier| wanted.yields_to(earlier))),
            }
    }

    /// A claim of each transaction that holds a range around a key.
    fn range_holders(&self, resource: &Resource) -> impl Iterator<Item = &Claim> {
        let holders = if let Resource::Row(space, key) = resource {
            Some(self.ranges.holders(*space, key))
        } else {
            None
        };
        holders.into_iter().flatten()
    }

    /// The entries of the keys inside a range.
    fn rows_within(&self, resource: &Resource) -> impl Iterator<Item = &Entry> {
        let first = match resource {
            Resource::Range(space, range) => Some(Resource::Row(*space, Key::from_slice(&range.start))),
            _ => None,
        };
        let rows = first.into_iter().flat_map(move |first| self.entries.range(first..));
        rows.take_while(move |(row, _)| resource.contains(row)).map(|(_, entry)| entry)
    }

    /// The ranges around a key, or the keys inside a range, that somebody waits for.
    fn crossing_queues(&self, resource: &Resource) -> Vec<(&Resource, &Entry)> {
        let awaited: BTreeSet<&Resource> = match resource {
            Resource::Row(..) => {
                let ranges = self.range_waiters.iter().map(|txn| &self.waits[txn].resource);
                ranges.filter(|range| range.contains(resource)).collect()
            }
            Resource::Range(..) => {
                self.waits().map(|it| &it.resource).filter(|row| resource.contains(row)).collect()
            }
            _ => return Vec::new(),
        };
        awaited.into_iter().map(|other| (other, &self.entries[other])).collect()
    }

    fn dequeue(&mut self, txn: TxnId) -> Option<Waiting> {
        let waiting = self.waits.remove(&txn)?;
        if let Some(partner) = waiting.waiter.partner {
            self.partners.remove(&partner);
        }
        self.range_waiters.remove(&txn);
        let queue = &mut self.entries.get_mut(&waiting.resource)?.queue;
        queue.remove(queue.iter().position(|queued| queued.claim.txn == txn)?);
        Some(waiting)
    }

    /// Grants whatever a change to `resource` has unblocked, and forgets it if it is unused.
    fn settle(&mut self, resource: &Resource) {
        if !self.waits.is_empty() {
            self.grant_waiters(resource);
            let crossing = self.crossing_queues(resource).into_iter().map(|(other, _)| other.clone());
            for other in crossing.collect::<Vec<_>>() {
                self.grant_waiters(&other);
            }
        }
        if self.entries.get(resource).is_some_and(Entry::is_unused) {
            self.entries.remove(resource);
        }
    }

    fn grant_waiters(&mut self, resource: &Resource) {
        let Some(entry) = self.entries.get(resource).filter(|entry| !entry.queue.is_empty()) else { return };
        for claim in entry.grantable(|queued| !self.has_ranges() || !self.is_crossed(resource, queued)) {
            if let Some(waiting) = self.dequeue(claim.txn) {
                self.grant(resource, claim);
                _ = waiting.wake.send(Ok(()));
            }
        }
    }
}

#[inline]
fn hold(entry: &mut Entry, held: &mut Held, ranges: &mut HeldRanges, resource: &Resource, claim: Claim) {
    let slot = held.add(resource, &claim, entry.slot_of(claim.txn));
    entry.holders.push(Holder { claim, slot });
    if let Resource::Range(space, range) = resource {
        ranges.add(*space, range, claim);
    }
}
