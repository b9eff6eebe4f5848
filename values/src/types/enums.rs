//! An enum value is stored as its label's *rank*, which never changes. Ranks are spread out, so a label
//! can be added anywhere, or renamed, without touching a row or an index.

use serde::{Deserialize, Serialize};

use crate::{Result, Text, bail};

/// The gap left between labels added at either end: room for 48 insertions at the very same place.
const RANK_GAP: i128 = 1 << 48;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EnumLabel {
    pub label: Text,
    pub rank: i64,
}

/// `pg_enum.enumsortorder` for each of an enum's ranks. PostgreSQL too steps by one at either end and
/// halves a gap, and counts afresh when a `real` can no longer tell two labels apart.
pub fn sort_orders(ranks: impl ExactSizeIterator<Item = i64>) -> Vec<f32> {
    let count = ranks.len();
    let orders: Vec<f32> = ranks.map(|rank| (1.0 + rank as f64 / RANK_GAP as f64) as f32).collect();
    if orders.is_sorted_by(|a, b| a < b) { orders } else { (1..=count).map(|place| place as f32).collect() }
}

/// The rank for a new label, given the ranks of its neighbours.
pub fn rank_between(before: Option<i64>, after: Option<i64>) -> Result<i64> {
    let low = i128::from(before.unwrap_or(i64::MIN));
    let high = i128::from(after.unwrap_or(i64::MAX));
    if high - low < 2 {
        bail!(PROGRAM_LIMIT_EXCEEDED, "no room for another enum label at this position");
    }
    let half = (high - low) / 2;
    Ok(match (before, after) {
        (None, None) => 0,
        (Some(_), None) => low + half.min(RANK_GAP),
        (None, Some(_)) => high - half.min(RANK_GAP),
        (Some(_), Some(_)) => low + half,
    } as i64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_gap_takes_48_labels() {
        let mut after = rank_between(Some(0), None).unwrap();
        for _ in 0..48 {
            let rank = rank_between(Some(0), Some(after)).unwrap();
            assert!(0 < rank && rank < after);
            after = rank;
        }
        assert!(rank_between(Some(0), Some(after)).is_err());
    }
}
