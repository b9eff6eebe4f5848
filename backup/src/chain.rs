//! Which manifests lead to a moment, and which of their entries count.
//!
//! A manifest's name gives its extent, so a chain is found from a listing alone. Extents may overlap, which
//! lets a base be taken while a follower writes to the same archive.

use serde::{Deserialize, Serialize};

use crate::Timestamp;
use crate::chunk::Entry;

/// What one manifest covers. Extents are ordered by their ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Extent {
    pub through: Timestamp,
    /// The changes since this moment, or `None` for a base.
    pub after: Option<Timestamp>,
}

impl Extent {
    pub fn is_base(&self) -> bool {
        self.after.is_none()
    }

    pub fn file_name(&self) -> String {
        match self.after {
            None => format!("{:020}-base", self.through),
            Some(after) => format!("{:020}-changes-{after:020}", self.through),
        }
    }

    pub fn from_file_name(name: &str) -> Option<Self> {
        let (through, kind) = name.split_once('-')?;
        let after = if kind == "base" { None } else { Some(kind.strip_prefix("changes-")?.parse().ok()?) };
        Some(Self { through: through.parse().ok()?, after }).filter(|extent| extent.file_name() == name)
    }
}

/// The newest base at or before `at`. No later moment needs a manifest that ends before it.
pub fn base_before(extents: &[Extent], at: Timestamp) -> Option<Extent> {
    extents.iter().filter(|extent| extent.is_base() && extent.through <= at).max().copied()
}

/// The newest base at or before `at`, and then the changes that reach it. `None` if there is a gap.
pub fn leading_to(extents: &[Extent], at: Timestamp) -> Option<Vec<Extent>> {
    let base = base_before(extents, at)?;
    let (mut chain, mut reached) = (vec![base], base.through);
    for extent in by_start(extents) {
        if reached < at && extent.after.is_some_and(|after| after <= reached) && extent.through > reached {
            chain.push(extent);
            reached = extent.through;
        }
    }
    (reached >= at).then_some(chain)
}

/// The first and last moment of each stretch that can be restored, in order.
pub fn windows(extents: &[Extent]) -> Vec<(Timestamp, Timestamp)> {
    let mut windows: Vec<(Timestamp, Timestamp)> = Vec::new();
    for extent in by_start(extents) {
        match windows.last_mut() {
            Some((_, end)) if extent.after.unwrap_or(extent.through) <= *end => {
                *end = extent.through.max(*end)
            }
            _ if extent.is_base() => windows.push((extent.through, extent.through)),
            // Changes that began before a base may reach past it.
            _ => {}
        }
        if let Some((_, end)) = windows.last_mut().filter(|_| extent.is_base()) {
            let straddling =
                extents.iter().filter(|other| other.after.is_some_and(|after| after <= extent.through));
            *end = straddling.map(|other| other.through).fold(*end, Timestamp::max);
        }
    }
    windows
}

fn by_start(extents: &[Extent]) -> Vec<Extent> {
    let mut sorted = extents.to_vec();
    sorted.sort_by_key(|extent| (extent.after.unwrap_or(extent.through), extent.after, extent.through));
    sorted
}

/// Picks from one tablespace's entries in one manifest those that a restore applies, in the order given.
///
/// Entries come in commit order, or key by key with the newest version first, or in the one order and then
/// again in the other. In each case the last one picked for a key is its newest in the period.
pub struct Replay {
    /// What earlier manifests have covered, unless this is the first with the tablespace.
    after: Option<Timestamp>,
    through: Timestamp,
    last: Option<(u64, Timestamp)>,
    last_key: Vec<u8>,
}

impl Replay {
    pub fn new(after: Option<Timestamp>, through: Timestamp) -> Self {
        Self { after, through, last: None, last_key: Vec::new() }
    }

    pub fn picks(&mut self, entry: &Entry<'_>) -> bool {
        let is_superseded = self.last.is_some_and(|(space, at)| space == entry.space && entry.at <= at)
            && self.last_key == entry.key;
        if is_superseded || Some(entry.at) <= self.after || entry.at > self.through {
            return false;
        }
        self.last = Some((entry.space, entry.at));
        entry.key.clone_into(&mut self.last_key);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn base(through: Timestamp) -> Extent {
        Extent { through, after: None }
    }

    fn changes(after: Timestamp, through: Timestamp) -> Extent {
        Extent { through, after: Some(after) }
    }

    #[test]
    fn a_moment_has_a_chain_exactly_if_it_lies_in_a_window() {
        let extents = [
            base(10),
            changes(10, 20),
            changes(20, 30),
            base(25),
            changes(35, 45),
            base(40),
            changes(45, 50),
            base(60),
        ];
        assert_eq!(windows(&extents), [(10, 30), (40, 50), (60, 60)]);
        for at in 0..70 {
            let is_inside = windows(&extents).iter().any(|(first, last)| (*first..=*last).contains(&at));
            assert_eq!(leading_to(&extents, at).is_some(), is_inside, "at {at}");
        }
        assert_eq!(leading_to(&extents, 21), Some(vec![base(10), changes(10, 20), changes(20, 30)]));
        assert_eq!(leading_to(&extents, 26), Some(vec![base(25), changes(20, 30)]));
    }

    #[test]
    fn only_a_manifests_own_name_is_recognised() {
        for extent in [base(7), changes(7, u64::MAX)] {
            assert_eq!(Extent::from_file_name(&extent.file_name()), Some(extent));
            assert_eq!(Extent::from_file_name(&(extent.file_name() + "#1")), None);
        }
    }

    #[test]
    fn the_last_entry_picked_is_the_newest_in_either_order() {
        let picked = |times: &[Timestamp]| {
            let mut replay = Replay::new(Some(1), 4);
            let picks = |at: &Timestamp| replay.picks(&Entry { space: 1, at: *at, key: b"k", value: None });
            times.iter().copied().filter(picks).collect::<Vec<_>>()
        };
        assert_eq!(picked(&[1, 2, 3, 4, 5]), [2, 3, 4]);
        assert_eq!(picked(&[5, 4, 3, 2, 1]), [4]);
        assert_eq!(picked(&[2, 3, 5, 4, 3, 2]), [2, 3, 4]);
    }
}
