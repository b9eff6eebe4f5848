//! `generate_series`, for numbers and timestamps.

use std::cmp::Ordering;

use crate::datetime::Interval;
use crate::registry::Rows;
use crate::{Call, Numeric, Registry, Result, Value, bail};

pub(super) fn declare(r: &mut Registry) {
    for (t, body) in [("int4", integers as fn(&Call) -> _), ("int8", integers), ("numeric", numerics)] {
        r.set_function(&format!("generate_series({t}, {t}) -> setof {t}"), body);
        r.set_function(&format!("generate_series({t}, {t}, {t}) -> setof {t}"), body);
    }
    r.set_function("generate_series(timestamp, timestamp, interval) -> setof timestamp", timestamps);
    r.set_function("generate_series(timestamptz, timestamptz, interval) -> setof timestamptz", timestamps)
        .stable();
}

/// Steps from `start` until it passes `stop` in the step's `direction`, or `advance` has no next value.
fn series<T: Ord + Clone + Into<Value> + Send + 'static>(
    start: T,
    stop: T,
    direction: Ordering,
    advance: impl Fn(&T) -> Option<Result<T>> + Send + 'static,
) -> Result<Rows> {
    if direction.is_eq() {
        bail!(INVALID_PARAMETER_VALUE, "step size cannot equal zero");
    }
    let values = std::iter::successors(Some(Ok(start)), move |previous| advance(previous.as_ref().ok()?));
    let within =
        values.take_while(move |value| !value.as_ref().is_ok_and(|value| value.cmp(&stop) == direction));
    Ok(Box::new(within.map(|value| value.map(Into::into))))
}

fn integers(call: &Call) -> Result<Rows> {
    let step = call.optional_int(2).unwrap_or(1);
    series(call.int(0)?, call.int(1)?, step.cmp(&0), move |value| value.checked_add(step).map(Ok))
}

fn numerics(call: &Call) -> Result<Rows> {
    for (argument, name) in
        call.args.iter().filter_map(Value::as_numeric).zip(["start value", "stop value", "step size"])
    {
        if !argument.is_finite() {
            bail!(
                INVALID_PARAMETER_VALUE,
                "{name} cannot be {}",
                if argument.is_nan() { "NaN" } else { "infinity" }
            );
        }
    }
    let step = call.args.get(2).and_then(Value::as_numeric).cloned().unwrap_or(Numeric::ONE);
    series(call.numeric(0)?.clone(), call.numeric(1)?.clone(), step.cmp(&Numeric::ZERO), move |value| {
        value.add(&step).ok().map(Ok)
    })
}

fn timestamps(call: &Call) -> Result<Rows> {
    let (step, zone) = (call.interval(2)?, call.zone_of(0));
    series(call.timestamp(0)?, call.timestamp(1)?, step.cmp(&Interval::default()), move |value| {
        Some(value.plus(step, &zone))
    })
}
