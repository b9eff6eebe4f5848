//! How the values of one column or expression are distributed, and what share of them lies in an interval.

use quorate_values::Value;
use serde::{Deserialize, Serialize};

use super::row::Cell;
use crate::{BEFORE_NULL, Edge, Interval};

const MAX_COMMON_VALUES: usize = 100;
const MAX_BUCKETS: usize = 100;
/// With more distinct values than this share of its rows, a column is taken to gain values as its table grows.
const GROWING_SHARE: f64 = 0.1;
/// A value that more runs have says nothing of how many rare ones were missed.
const MAX_RARE_RUNS: usize = 10;
/// A column is skewed if one value is this many times as common as another.
const SKEW_FACTOR: f64 = 4.0;

/// Shares are of all the table's rows.
#[derive(Serialize, Deserialize)]
pub struct Distribution {
    pub null_share: f64,
    /// The mean stored size of a value that is not null.
    pub width: f64,
    pub distinct: f64,
    /// In order of value.
    pub common: Vec<(Value, f64)>,
    /// Cut the other values into buckets with equally many rows.
    pub bounds: Vec<Value>,
    /// The share of the rows whose values are neither null nor common.
    other_share: f64,
    /// The share of one sampled row, below which the sample can tell nothing.
    least_share: f64,
    table_rows: f64,
}

/// Estimates the distinct values of a table from the hashes of those in `sampled` rows, each with its run.
///
/// This is Haas and Stokes's estimator: the more values were seen only once, the more were not seen. Neighbours often
/// have equal values, so a value counts once for each run that has it.
pub fn distinct_values(mut values: Vec<(u64, u32)>, sampled: usize, table_rows: f64) -> f64 {
    values.sort_unstable();
    values.dedup();
    let counts = values.chunk_by(|a, b| a.0 == b.0).map(<[_]>::len);
    let (frequent, rare): (Vec<_>, Vec<_>) = counts.partition(|runs| *runs > MAX_RARE_RUNS);
    let once =
        rare.iter().filter(|runs| **runs == 1).count() as f64 / rare.iter().sum::<usize>().max(1) as f64;
    let unread = 1.0 - sampled as f64 / table_rows.max(sampled as f64);
    frequent.len() as f64 + rare.len() as f64 / (1.0 - once * unread)
}

impl Distribution {
    /// `cells` has each sampled row's value with its run, and `improve` may correct the count of distinct values.
    pub(super) fn new(
        mut cells: Vec<(&Cell, u32)>,
        table_rows: f64,
        improve: impl Fn(f64) -> f64,
    ) -> Distribution {
        let sampled = cells.len();
        let share = |count: usize| count as f64 / sampled as f64;
        cells.retain(|(cell, _)| !cell.is_null());
        let hashes = cells.iter().map(|(cell, run)| (cell.hash, *run)).collect();
        let mut values: Vec<(&Value, u32)> =
            cells.iter().filter_map(|(cell, run)| Some((cell.value.as_ref()?, *run))).collect();
        values.sort_unstable();
        let possible = match (values.first(), values.last()) {
            (Some((Value::Int(least), _)), Some((Value::Int(most), _))) => *most as f64 - *least as f64 + 1.0,
            _ => f64::MAX,
        };
        let distinct = improve(distinct_values(hashes, sampled, table_rows).min(possible));

        let groups: Vec<_> = values.chunk_by(|a, b| a.0 == b.0).collect();
        let runs = |group: &[(&Value, u32)]| group.chunk_by(|a, b| a.1 == b.1).count() as f64;
        // Unless all fit, a value must stand out from the mean by more than chance would make it.
        let mean = groups.iter().map(|group| runs(group)).sum::<f64>() / distinct.max(1.0);
        let least_runs = match distinct <= MAX_COMMON_VALUES as f64 {
            true => 2.0,
            false if sampled as f64 >= table_rows => (1.25 * mean).max(2.0),
            false => mean + 3.0 * mean.sqrt() + 2.5,
        };
        let mut chosen: Vec<usize> = (0..groups.len()).filter(|&at| runs(groups[at]) >= least_runs).collect();
        chosen.sort_by_key(|&at| std::cmp::Reverse(groups[at].len()));
        chosen.truncate(MAX_COMMON_VALUES);
        chosen.sort_unstable();

        let others = groups.iter().enumerate().filter(|(at, _)| chosen.binary_search(at).is_err());
        let others: Vec<&Value> =
            others.flat_map(|(_, group)| group.iter().map(|(value, _)| *value)).collect();
        let buckets = (groups.len() - chosen.len()).saturating_sub(1).min(MAX_BUCKETS);
        let bounds =
            (0..=buckets).filter(|_| buckets > 0).map(|at| others[at * (others.len() - 1) / buckets].clone());
        Distribution {
            null_share: share(sampled - cells.len()),
            width: cells.iter().map(|(cell, _)| f64::from(cell.width)).sum::<f64>()
                / cells.len().max(1) as f64,
            distinct,
            common: chosen.iter().map(|&at| (groups[at][0].0.clone(), share(groups[at].len()))).collect(),
            bounds: bounds.collect(),
            other_share: share(cells.len() - values.len() + others.len()),
            least_share: share(1),
            table_rows,
        }
    }

    /// The distinct values for each row of the table, if they are taken to grow with it.
    pub fn distinct_share(&self) -> Option<f64> {
        Some((self.distinct / self.table_rows).min(1.0)).filter(|share| *share > GROWING_SHARE)
    }

    /// The distinct values once the table has grown by this factor.
    pub(crate) fn distinct_after(&self, growth: f64) -> f64 {
        (self.distinct * self.distinct_share().map_or(1.0, |_| growth)).max(1.0)
    }

    /// The share of a value that is not common. One that the sample lacks is never taken to be absent.
    fn other_value(&self, growth: f64) -> f64 {
        match self.other_share > 0.0 {
            true => self.other_share / (self.distinct_after(growth) - self.common.len() as f64).max(1.0),
            false => self.least_share / 2.0,
        }
    }

    /// Whether it matters which value is looked for.
    pub(crate) fn is_skewed(&self) -> bool {
        self.common.iter().any(|(_, share)| *share > SKEW_FACTOR * self.other_value(1.0))
    }

    /// The share of rows within `interval`, once the table has grown by this factor.
    pub(crate) fn share(&self, interval: &Interval, growth: f64) -> f64 {
        let one_value = self.other_value(growth);
        let not_null = match interval.point() {
            Some(Value::Null) => return self.null_share.max(self.least_share / 2.0),
            Some(value) => {
                let found = self.common.binary_search_by(|(common, _)| common.cmp(value));
                found.map_or(one_value, |at| self.common[at].1)
            }
            None => {
                let common = self.common.iter().filter(|(value, _)| interval.contains(value));
                let within = self.place(&interval.high, growth) - self.place(&interval.low, growth);
                common.map(|(_, share)| share).sum::<f64>() + (self.other_share * within).max(one_value)
            }
        };
        (not_null + if interval.contains(&Value::Null) { self.null_share } else { 0.0 }).min(1.0)
    }

    /// The share of the values that are not common and lie before an edge.
    ///
    /// Keys and times ascend, so the rows that were added or not sampled are taken to lie beyond the last bound, as
    /// densely as those in the last bucket.
    fn place(&self, edge: &Edge, growth: f64) -> f64 {
        let Some((value, is_after)) = edge else { return 0.0 };
        let beyond = (growth - 1.0).max(0.0) + self.least_share;
        let buckets = self.bounds.len().saturating_sub(1);
        if *edge >= BEFORE_NULL {
            return (1.0 + beyond) / growth.max(1.0);
        } else if buckets == 0 {
            return 0.5;
        }
        let next = self.bounds.partition_point(|bound| bound < value || (*is_after && bound == value));
        let Some(bucket) = next.min(buckets).checked_sub(1) else { return 0.0 };
        let part = fraction(value, &self.bounds[bucket], &self.bounds[bucket + 1]);
        let part =
            if next > buckets { part.unwrap_or(1.0).max(1.0) } else { part.unwrap_or(0.5).clamp(0.0, 1.0) };
        ((bucket as f64 + part) / buckets as f64).min(1.0 + beyond) / growth.max(1.0)
    }

    /// The share of rows whose value passes a test, judging by the values that are kept.
    pub(crate) fn passing_share(&self, mut test: impl FnMut(&Value) -> bool) -> Option<f64> {
        if self.bounds.is_empty() && self.other_share > 0.5 {
            return None;
        }
        let common: f64 = self.common.iter().filter(|(value, _)| test(value)).map(|(_, share)| share).sum();
        let passing = self.bounds.iter().filter(|value| test(value)).count() as f64;
        let others = self.other_share * passing.max(0.3) / self.bounds.len().max(1) as f64;
        let nulls = if self.null_share > 0.0 && test(&Value::Null) { self.null_share } else { 0.0 };
        Some((common + others + nulls).max(self.least_share / 2.0))
    }
}

/// How far `value` lies along the way from `low` to `high`, if distance has a meaning for them.
fn fraction(value: &Value, low: &Value, high: &Value) -> Option<f64> {
    let shared = low
        .as_str()
        .zip(high.as_str())
        .map_or(0, |(low, high)| low.bytes().zip(high.bytes()).take_while(|(a, b)| a == b).count());
    let digits =
        |bytes: &[u8]| bytes.iter().take(6).rev().fold(0.0, |rest, byte| (f64::from(*byte) + rest) / 256.0);
    let number = |value: &Value| match value {
        Value::Int(number) => Some(*number as f64),
        Value::Float(number) => Some(*number),
        Value::Numeric(number) => Some(number.to_f64()),
        Value::Date(date) => Some(date.0.into()),
        Value::Timestamp(time) => Some(time.0 as f64),
        Value::Uuid(bytes) => Some(digits(&bytes[..])),
        _ => value.as_str()?.as_bytes().get(shared..).map(digits),
    };
    Some((number(value)? - number(low)?) / (number(high)? - number(low)?)).filter(|part| part.is_finite())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A thousand of a million rows, in runs of this length.
    fn sampled(run_rows: i64, value: fn(i64) -> i64) -> Distribution {
        let cells: Vec<_> = (0..1000).map(|n| (Cell::of(value(n).into()), (n / run_rows) as u32)).collect();
        Distribution::new(cells.iter().map(|(cell, run)| (cell, *run)).collect(), 1e6, |guess| guess)
    }

    fn from_to(low: i64, high: i64) -> Interval {
        Interval { low: Some((low.into(), false)), high: Some((high.into(), true)) }
    }

    #[test]
    fn distinct_values_are_extrapolated_only_when_they_keep_coming() {
        assert_eq!(sampled(1, |n| n % 10).distinct, 10.0);
        assert!(sampled(1, |n| n * 1000).distinct > 0.99e6);
    }

    #[test]
    fn equal_neighbours_do_not_make_a_value_common() {
        let clustered = sampled(8, |n| n / 4 * 1000);
        assert!(clustered.common.is_empty() && (0.24e6..0.26e6).contains(&clustered.distinct));
    }

    #[test]
    fn a_common_value_has_its_own_share_and_leaves_the_rest_to_the_histogram() {
        let skewed = sampled(1, |n| if n % 2 == 0 { -1 } else { n * 1000 });
        assert_eq!(skewed.share(&from_to(-1, -1), 1.0), 0.5);
        assert!(skewed.is_skewed() && skewed.share(&from_to(5, 5), 1.0) < 1e-5);
        assert!((0.045..0.055).contains(&skewed.share(&from_to(100_000, 200_000), 1.0)));
    }

    #[test]
    fn added_rows_are_expected_beyond_the_last_bound() {
        let ascending = sampled(1, |n| n * 1000);
        assert!(ascending.share(&from_to(1_000_000, 2_000_000), 1.0) < 0.002);
        assert!((0.15..0.18).contains(&ascending.share(&from_to(1_000_000, 2_000_000), 1.2)));
    }
}
