//! The holders of one resource, and its queue.

use smallvec::SmallVec;

use super::Claim;
use crate::TxnId;

#[derive(Clone, Copy, Debug)]
pub(super) struct Queued {
    pub claim: Claim,
    pub partner: Option<TxnId>,
    /// The claim yields to the waiters with a lower stamp than this. With zero it waits for holders only.
    pub place: u64,
}

impl Queued {
    /// Whether the other claim is its own transaction's, or its partner's.
    pub fn owns(&self, other: &Claim) -> bool {
        other.txn == self.claim.txn || Some(other.txn) == self.partner
    }

    pub fn conflicts_with(&self, other: &Claim) -> bool {
        self.claim.mode.conflicts() & other.mode.bit() != 0 && !self.owns(other)
    }

    pub fn yields_to(&self, other: &Queued) -> bool {
        other.claim.stamp < self.place && self.conflicts_with(&other.claim)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Holder {
    pub claim: Claim,
    /// Where the resource is in its transaction's [list](super::held::Held).
    pub slot: usize,
}

#[derive(Default)]
pub(super) struct Entry {
    pub holders: SmallVec<[Holder; 1]>,
    /// In order of arrival.
    pub queue: Vec<Queued>,
}

impl Entry {
    pub fn claims(&self) -> impl Iterator<Item = &Claim> {
        self.holders.iter().map(|holder| &holder.claim)
    }

    pub fn blocks(&self, wanted: &Queued) -> bool {
        self.claims().any(|holder| wanted.conflicts_with(holder))
            || self.queue.iter().any(|earlier| wanted.yields_to(earlier))
    }

    pub fn covers(&self, claim: &Claim) -> bool {
        self.claims().any(|holder| {
            holder.txn == claim.txn
                && holder.step <= claim.step
                && (claim.passive || !holder.passive)
                && claim.mode.conflicts() & !holder.mode.conflicts() == 0
        })
    }

    /// Where the resource is in a transaction's list, if that holds it.
    pub fn slot_of(&self, txn: TxnId) -> Option<usize> {
        self.holders.iter().find(|holder| holder.claim.txn == txn).map(|holder| holder.slot)
    }

    pub fn is_unused(&self) -> bool {
        self.holders.is_empty() && self.queue.is_empty()
    }

    /// Those waiters, in order, that nothing here blocks and that `is_free` accepts. A grant frees no other waiter,
    /// so one pass finds them all.
    pub fn grantable(&self, is_free: impl Fn(&Queued) -> bool) -> Vec<Claim> {
        let mut granted: Vec<Claim> = Vec::new();
        // The modes in each group. They spare most waiters a search of it.
        let held = self.claims().fold(0, |modes, holder| modes | holder.mode.bit());
        let (mut newly_held, mut passed) = (0, 0);
        for (at, wanted) in self.queue.iter().enumerate() {
            let meets = |modes: u8| wanted.claim.mode.conflicts() & modes != 0;
            let is_blocked = (meets(held) && self.claims().any(|holder| wanted.conflicts_with(holder)))
                || (meets(newly_held) && granted.iter().any(|holder| wanted.conflicts_with(holder)))
                || (meets(passed) && self.queue[..at].iter().any(|earlier| wanted.yields_to(earlier)));
            if is_blocked || !is_free(wanted) {
                passed |= wanted.claim.mode.bit();
            } else {
                newly_held |= wanted.claim.mode.bit();
                granted.push(wanted.claim);
            }
        }
        granted
    }
}
