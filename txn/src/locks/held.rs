//! What one transaction holds.

use std::collections::BTreeMap;

use super::{Claim, Resource};
use crate::ids::Step;

/// Enough for a typical short transaction without growing.
const USUAL_LOCKS: usize = 12;

pub(super) struct Held {
    /// Each resource once, in no order.
    pub resources: Vec<Resource>,
    /// The resource of each grant, by its step and stamp, so that undoing a step costs nothing for the others. Only a
    /// large transaction that has undone one keeps this.
    pub by_step: Option<BTreeMap<(Step, u64), Resource>>,
}

impl Default for Held {
    fn default() -> Held {
        Held { resources: Vec::with_capacity(USUAL_LOCKS), by_step: None }
    }
}

impl Held {
    /// Notes a grant, and returns the resource's slot. `slot` is the one that an earlier grant gave it.
    #[inline]
    pub fn add(&mut self, resource: &Resource, claim: &Claim, slot: Option<usize>) -> usize {
        if let Some(by_step) = &mut self.by_step {
            by_step.insert((claim.step, claim.stamp), resource.clone());
        }
        slot.unwrap_or_else(|| {
            self.resources.push(resource.clone());
            self.resources.len() - 1
        })
    }
}
