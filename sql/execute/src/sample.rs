//! `TABLESAMPLE`. A row is taken if the hash of its key and the seed is low enough, so that the same seed takes the
//! same rows however they are found.

use quorate_plan::Sample;
use quorate_values::encoding::hash::hash_bytes;
use quorate_values::{Result, bail, float_order};

use super::stream::operator;
use super::{Rows, Run};

pub(super) fn start<'p>(step: &'p Sample, mut input: Rows<'p>, run: &mut Run) -> Result<Rows<'p>> {
    let Some(percent) = run.evaluate(&step.percent)?.as_float() else {
        bail!(INVALID_TABLESAMPLE_ARGUMENT, "TABLESAMPLE parameter cannot be null");
    };
    let Some(seed) = run.evaluate(&step.seed)?.as_float() else {
        bail!(INVALID_TABLESAMPLE_REPEAT, "TABLESAMPLE REPEATABLE parameter cannot be null");
    };
    if !(0.0..=100.0).contains(&percent) {
        bail!(INVALID_TABLESAMPLE_ARGUMENT, "sample percentage must be between 0 and 100");
    }
    let (seed, limit) = (float_order(seed).cast_unsigned(), (percent / 100.0 * (1u64 << 32) as f64) as u64);
    Ok(operator(move |run| {
        while input.next(run)? {
            if hash_bytes(run.get(step.key).as_bytes().unwrap_or_default(), seed) >> 32 < limit {
                return Ok(true);
            }
        }
        Ok(false)
    }))
}
