//! How long clients wait for their statements, from arrival to answer, commit included.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde::{Deserialize, Serialize};

use super::{Stripe, Striped};

/// The inclusive upper bound of each bucket. One more bucket takes the rest.
#[rustfmt::skip]
pub const BOUNDS_MICROS: [u64; 21] = [
    10, 25, 50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
    1_000_000, 2_500_000, 5_000_000, 10_000_000, 30_000_000, 60_000_000,
];
const BUCKETS: usize = BOUNDS_MICROS.len() + 1;

#[derive(Default)]
pub struct Latencies(Striped<Counters>);

#[derive(Default)]
struct Counters {
    buckets: [AtomicU64; BUCKETS],
    total_micros: AtomicU64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Histogram {
    pub buckets: [u64; BUCKETS],
    pub total_micros: u64,
}

impl Latencies {
    #[inline]
    pub fn record(&self, stripe: Stripe, micros: u64) {
        let counters = self.0.part(stripe);
        counters.buckets[BOUNDS_MICROS.partition_point(|bound| *bound < micros)].fetch_add(1, Relaxed);
        counters.total_micros.fetch_add(micros, Relaxed);
    }

    /// The latencies since the node started.
    pub fn histogram(&self) -> Histogram {
        let parts = || self.0.parts();
        Histogram {
            buckets: std::array::from_fn(|at| parts().map(|part| part.buckets[at].load(Relaxed)).sum()),
            total_micros: parts().map(|part| part.total_micros.load(Relaxed)).sum(),
        }
    }
}

impl Histogram {
    pub fn count(&self) -> u64 {
        self.buckets.iter().sum()
    }

    pub(super) fn combine(&self, other: &Self, operation: fn(u64, u64) -> u64) -> Self {
        Self {
            buckets: std::array::from_fn(|at| operation(self.buckets[at], other.buckets[at])),
            total_micros: operation(self.total_micros, other.total_micros),
        }
    }

    /// An estimate, which takes each bucket to be evenly filled. `None` if there were no statements.
    pub fn quantile_micros(&self, quantile: f64) -> Option<f64> {
        let (mut rank, mut lower) = (quantile * self.count() as f64, 0.0);
        for (count, bound) in self.buckets.iter().zip(BOUNDS_MICROS) {
            let (count, upper) = (*count as f64, bound as f64);
            if count > 0.0 && rank <= count {
                return Some(lower + (upper - lower) * rank / count);
            }
            (rank, lower) = (rank - count, upper);
        }
        (self.count() > 0).then_some(lower)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_fall_inside_the_buckets_of_their_samples() {
        let latencies = Latencies::default();
        assert_eq!(latencies.histogram().quantile_micros(0.5), None);
        for micros in [60, 100, 3_000, 90_000_000] {
            latencies.record(Stripe::of_this_thread(), micros);
        }
        let quantiles = [0.25, 0.5, 0.75, 1.0].map(|at| latencies.histogram().quantile_micros(at).unwrap());
        assert_eq!(quantiles, [75.0, 100.0, 5_000.0, 60e6]);
    }
}
