//! Aggregates over frames whose arguments are volatile.
//!
//! No value or partial state is reused. As in PostgreSQL, the aggregates take each row together, and start again
//! whenever the frame's start moves or the frame has an exclusion.

use std::ops::Range;

use quorate_catalog::tree::FrameExclusion;
use quorate_values::{Accumulator, Result};

use super::Partition;
use crate::aggregate::accumulator;
use crate::{Run, defined_aggregate};

/// The progress through a partition of all such aggregates of one window.
#[derive(Default)]
pub(super) struct VolatileAggregates {
    states: Vec<Box<dyn Accumulator>>,
    /// The rows that `states` have taken.
    taken: Range<usize>,
}

impl VolatileAggregates {
    /// Puts their results for the row `current` in their slots.
    pub fn compute(
        &mut self,
        partition: &Partition,
        current: usize,
        frame: &[Range<usize>; 3],
        run: &mut Run,
    ) -> Result<()> {
        let window = partition.window;
        let aggregates = window.calls.iter().filter(|call| call.function.is_none());
        let calls = aggregates.filter_map(|call| Some((call, call.late.as_ref()?)));
        if calls.clone().next().is_none() {
            return Ok(());
        }
        let [first, others @ ..] = frame;
        let has_grown = self.taken.start == first.start && self.taken.end <= first.end;
        if self.states.is_empty() || !has_grown || window.exclusion != FrameExclusion::NoOthers {
            self.states = calls.clone().map(|(call, _)| accumulator(&call.builtin)).collect::<Result<_>>()?;
            self.taken = first.start..first.start;
        }
        let mut values = Vec::new();
        for row in (self.taken.end..first.end).chain(others.iter().cloned().flatten()) {
            run.check_interrupts()?;
            partition.show(row, run)?;
            for ((call, volatile), state) in calls.clone().zip(&mut self.states) {
                if run.all_hold(volatile.filter.as_slice())? {
                    run.evaluate_all(&volatile.arguments, &mut values)?;
                    if !call.builtin.skips(&values) {
                        defined_aggregate::add(
                            &call.builtin,
                            call.defined.as_deref(),
                            &mut **state,
                            &values,
                            run,
                        )?;
                    }
                }
            }
        }
        self.taken.end = self.taken.end.max(first.end);
        for ((call, _), state) in calls.zip(&mut self.states) {
            let result =
                defined_aggregate::finish(&call.builtin, call.defined.as_deref(), &**state, &[], run)?;
            run.set(call.slot, result);
        }
        partition.show(current, run)
    }
}
