//! Finds the partitions that restrictions leave, at planning for constants and at each start for parameters.

use quorate_catalog::{PartitionBound, RangeEdge};
use quorate_values::encoding::hash::partition_hash;
use quorate_values::{Result, Value};

use super::interval::{Edge, Interval, intervals};
use super::{Evaluate, Partition, Pruning};

/// Lists on several keys multiply. Beyond this many combinations, the later keys are ignored.
const MAX_REGIONS: usize = 1000;

/// The partition keys that begin with `prefix` and continue within `next`.
struct Region {
    prefix: Vec<Value>,
    next: Interval,
}

/// The positions, in order, of the inputs that may hold matching rows.
pub fn matching_partitions(level: &Pruning, run: &mut impl Evaluate) -> Result<Vec<usize>> {
    let regions = regions(level, run)?;
    let mut inputs = Vec::new();
    for (bound, partition) in &level.partitions {
        let may_hold = |region: &Region| match bound {
            PartitionBound::Default => !region.is_covered(level),
            _ => region.meets(bound, level),
        };
        match partition {
            Partition::Input(input) if regions.iter().any(may_hold) => inputs.push(*input),
            Partition::Partitioned(inner) if regions.iter().any(may_hold) => {
                inputs.extend(matching_partitions(inner, run)?)
            }
            _ => {}
        }
    }
    Ok(inputs)
}

fn regions(level: &Pruning, run: &mut impl Evaluate) -> Result<Vec<Region>> {
    let mut regions: Vec<Region> = Vec::new();
    for (position, known) in level.restrictions.iter().enumerate() {
        let keys: Option<Vec<Vec<Value>>> =
            if position == 0 { Some(vec![Vec::new()]) } else { regions.iter().map(Region::key).collect() };
        let admitted = intervals(known, run)?;
        let Some(keys) = keys.filter(|keys| position == 0 || keys.len() * admitted.len() <= MAX_REGIONS)
        else {
            break;
        };
        let within =
            |prefix: &Vec<Value>, next: &Interval| Region { prefix: prefix.clone(), next: next.clone() };
        regions =
            keys.iter().flat_map(|prefix| admitted.iter().map(move |next| within(prefix, next))).collect();
    }
    Ok(regions)
}

impl Region {
    /// The region's leading keys, if they have just one value.
    fn key(&self) -> Option<Vec<Value>> {
        Some(self.prefix.iter().chain([self.next.point()?]).cloned().collect())
    }

    fn whole_key(&self, width: usize) -> Option<Vec<Value>> {
        self.key().filter(|key| key.len() == width)
    }

    /// The leading keys at one of its ends, and whether that end lies after the keys that begin so.
    fn end(&self, edge: &Edge, is_high: bool) -> (Vec<Value>, bool) {
        match edge {
            Some((value, after)) if !value.is_null() => {
                (self.prefix.iter().chain([value]).cloned().collect(), *after)
            }
            _ => (self.prefix.clone(), is_high),
        }
    }

    fn meets(&self, bound: &PartitionBound, level: &Pruning) -> bool {
        match bound {
            PartitionBound::Default => true,
            PartitionBound::List(values) => values.iter().any(|value| self.next.contains(value)),
            PartitionBound::Hash { modulus, remainder } => {
                self.whole_key(level.keys.len()).is_none_or(|key| {
                    partition_hash(&key, level.portable_hash) % u64::from(*modulus) == u64::from(*remainder)
                })
            }
            PartitionBound::Range { .. }
                if self.prefix.iter().chain(self.next.point()).any(Value::is_null) =>
            {
                false
            }
            PartitionBound::Range { from, to } => {
                let ((low, after_low), (high, after_high)) =
                    (self.end(&self.next.low, false), self.end(&self.next.high, true));
                let takes_none_at_end =
                    after_low || to.get(low.len()).is_none_or(|next| *next == RangeEdge::Min);
                let (end, start) = (RangeEdge::compare(to, &low), RangeEdge::compare(from, &high));
                (end.is_gt() || (end.is_eq() && !takes_none_at_end))
                    && (start.is_lt() || (start.is_eq() && after_high))
            }
        }
    }

    /// Whether the other partitions certainly leave none of it to the default one.
    fn is_covered(&self, level: &Pruning) -> bool {
        let width = level.keys.len();
        let mut bounds = level
            .partitions
            .iter()
            .map(|(bound, _)| bound)
            .filter(|bound| **bound != PartitionBound::Default);
        if self.whole_key(width).is_some() {
            return bounds.any(|bound| self.meets(bound, level));
        }
        let edge = |edge: &RangeEdge| match edge {
            RangeEdge::Min => None,
            RangeEdge::Value(value) => Some((value.clone(), false)),
            RangeEdge::Max => Some((Value::Null, false)),
        };
        let reached = bounds.fold(self.next.low.clone(), |reached, bound| match bound {
            PartitionBound::Range { from, to } if width == 1 && edge(&from[0]) <= reached => {
                reached.max(edge(&to[0]))
            }
            _ => reached,
        });
        reached >= self.next.high
    }
}
