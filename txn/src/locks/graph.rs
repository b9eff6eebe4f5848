//! Who waits for whom.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::entry::Queued;
use super::{Claim, LockTable, Resource, Waiting};
use crate::blockers::{LockQueue, QueuedSession, Rival};
use crate::{ProcessId, TxnId};

/// One edge of the wait-for graph.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(Hash))]
pub(crate) struct Blocker {
    pub txn: TxnId,
    pub stamp: u64,
    /// It holds nothing in the way, but is earlier in the queue.
    pub queued: bool,
}

impl LockTable {
    /// The holders of a resource and of the ranges or keys that cross it, and the waiters for those others.
    fn rivals(&self, resource: &Resource) -> (Vec<&Claim>, Vec<&Queued>) {
        let own = &self.entries[resource];
        let within = self.rows_within(resource).flat_map(|entry| entry.claims());
        let mut holders: Vec<_> = own.claims().collect();
        holders.extend(self.range_holders(resource));
        holders.extend(within);
        let crossing = self.crossing_queues(resource).into_iter().flat_map(|(_, entry)| &entry.queue);
        (holders, crossing.collect())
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
            let (holders, crossing) = self.rivals(resource);
            let waiters = self.entries[resource].queue.iter().chain(crossing);
            let mut rivals: Vec<_> = holders.into_iter().map(|holder| rival(holder, None)).collect();
            rivals.extend(waiters.map(|queued| rival(&queued.claim, Some(queued.claim.stamp))));
            // One session may hold any number of the keys in a range.
            rivals.sort_unstable();
            rivals.dedup();
            LockQueue { waiters: self.entries[resource].queue.iter().map(waiter).collect(), rivals }
        };
        let awaited: BTreeSet<&Resource> = self.waits().map(|waiting| &waiting.resource).collect();
        awaited.into_iter().map(queue).collect()
    }

    /// Everything a wait is waiting for, holders first.
    pub fn blockers(&self, waiting: &Waiting) -> Vec<Blocker> {
        self.find_blockers(waiting, true)
    }

    /// Enough blockers to find every deadlock. A waiter ahead is left out if it leads nowhere that this wait does not
    /// already reach, so a long queue on a hot row gives few edges for each waiter.
    pub fn edges(&self, waiting: &Waiting) -> Vec<Blocker> {
        self.find_blockers(waiting, false)
    }

    fn find_blockers(&self, waiting: &Waiting, complete: bool) -> Vec<Blocker> {
        let own = &self.entries[&waiting.resource].queue;
        let Ok(at) = own.binary_search_by_key(&waiting.claim.stamp, |queued| queued.claim.stamp) else {
            return Vec::new();
        };
        let (wanted, (holders, crossing)) = (&own[at], self.rivals(&waiting.resource));
        let blocker = |claim: &Claim, queued| Blocker { txn: claim.txn, stamp: claim.stamp, queued };
        let in_the_way = holders.iter().filter(|holder| wanted.conflicts_with(holder));
        let mut blockers: Vec<Blocker> = in_the_way.map(|holder| blocker(holder, false)).collect();
        if complete || !crossing.is_empty() || blockers.len() < holders.len() {
            // A waiter for the same resource can be held up by more only if it conflicts with more, or by this one.
            let wants_all = complete || holders.iter().any(|holder| wanted.owns(holder));
            let is_stricter =
                |other: &Queued| other.claim.mode.conflicts() & !wanted.claim.mode.conflicts() != 0;
            let others = own[..at].iter().filter(|&other| wants_all || is_stricter(other)).chain(crossing);
            blockers.extend(
                others.filter(|other| wanted.yields_to(other)).map(|other| blocker(&other.claim, true)),
            );
        }
        let mut seen = rustc_hash::FxHashSet::default();
        if blockers.len() > 1 {
            blockers.retain(|blocker| seen.insert(blocker.txn));
        }
        blockers
    }
}
