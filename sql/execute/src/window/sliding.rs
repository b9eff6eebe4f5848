//! Aggregates over frames.
//!
//! A frame that only grows extends the last result. One that slides is put together from the partial states
//! of aligned blocks of rows, so its cost grows with the logarithm of its length.

use std::ops::Range;

use quorate_plan::WindowCall;
use quorate_values::{Accumulator, Result, Type, Value};
use rustc_hash::FxHashMap;

use super::Partition;
use crate::aggregate::accumulator;
use crate::{Run, defined_aggregate};

/// A block holds this many rows, or this many smaller blocks.
const BLOCK_FANOUT: usize = 16;

/// One aggregate's progress through a partition.
#[derive(Default)]
pub(super) struct Sliding {
    /// The state over the last frame, with that frame and its result, if it was one run of rows.
    last: Option<(Box<dyn Accumulator>, Range<usize>, Value)>,
    blocks: FxHashMap<Range<usize>, Value>,
}

impl Sliding {
    pub fn result(
        &mut self,
        call: &WindowCall,
        partition: &Partition,
        frame: &[Range<usize>; 3],
        run: &mut Run,
    ) -> Result<Value> {
        let [first, others @ ..] = frame;
        let is_one_run = others.iter().all(Range::is_empty);
        if let Some((_, _, result)) = self.last.as_ref().filter(|(_, rows, _)| is_one_run && rows == first) {
            return Ok(result.clone());
        }
        let (mut state, added) = match self.last.take() {
            Some((state, rows, _)) if rows.start == first.start && rows.end <= first.end => (state, rows.end),
            _ => (accumulator(&call.builtin)?, first.start),
        };
        for rows in std::iter::once(added..first.end).chain(others.iter().cloned()) {
            self.add(call, &mut *state, partition, rows, usize::MAX, run)?;
        }
        let result = defined_aggregate::finish(&call.builtin, call.defined.as_deref(), &*state, &[], run)?;
        self.last = (is_one_run && !first.is_empty()).then(|| (state, first.clone(), result.clone()));
        Ok(result)
    }

    /// Adds the rows, in blocks of fewer than `limit` rows where it can.
    fn add(
        &mut self,
        call: &WindowCall,
        state: &mut dyn Accumulator,
        partition: &Partition,
        mut rows: Range<usize>,
        limit: usize,
        run: &mut Run,
    ) -> Result<()> {
        // Floats must be added in order to round as they do in PostgreSQL.
        let has_floats = call.builtin.types.iter().any(|ty| ty.is(Type::FLOAT4) || ty.is(Type::FLOAT8));
        let limit = if call.builtin.is_combinable() && !has_floats { limit } else { 0 };
        let mut arguments = Vec::new();
        while !rows.is_empty() {
            run.check_interrupts()?;
            let sizes = std::iter::successors(Some(BLOCK_FANOUT), |size| size.checked_mul(BLOCK_FANOUT));
            let size = sizes
                .take_while(|&size| size < limit && size <= rows.len() && rows.start.is_multiple_of(size))
                .last();
            match size {
                Some(size) => {
                    state.combine(self.block(call, partition, rows.start..rows.start + size, run)?)?
                }
                None if read_arguments(call, partition, rows.start, &mut arguments)? => {
                    defined_aggregate::add(&call.builtin, call.defined.as_deref(), state, &arguments, run)?;
                }
                None => {}
            }
            rows.start += size.unwrap_or(1);
        }
        Ok(())
    }

    fn block(
        &mut self,
        call: &WindowCall,
        partition: &Partition,
        rows: Range<usize>,
        run: &mut Run,
    ) -> Result<&Value> {
        if !self.blocks.contains_key(&rows) {
            let mut state = accumulator(&call.builtin)?;
            self.add(call, &mut *state, partition, rows.clone(), rows.len(), run)?;
            self.blocks.insert(rows.clone(), state.partial()?);
        }
        Ok(&self.blocks[&rows])
    }
}

/// Returns whether the aggregate takes the row.
fn read_arguments(
    call: &WindowCall,
    partition: &Partition,
    row: usize,
    arguments: &mut Vec<Value>,
) -> Result<bool> {
    if let Some(filter) = call.filter
        && partition.value(row, filter)?.as_bool() != Some(true)
    {
        return Ok(false);
    }
    arguments.clear();
    for &slot in &call.arguments {
        arguments.push(partition.value(row, slot)?);
    }
    Ok(!call.builtin.skips(arguments))
}
