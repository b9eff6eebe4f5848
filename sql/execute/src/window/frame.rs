//! Where the frame of a row begins and ends.

use std::cmp::Ordering;
use std::ops::Range;

use quorate_catalog::tree::{FrameBound, FrameUnits};
use quorate_plan::{RangeKey, Scalar, Window, offset_of};
use quorate_values::{Result, Value, bail};

use super::{Partition, Place};
use crate::Run;

/// The offsets of a frame's start and end; null where it has none.
pub(super) struct Offsets([Value; 2]);

impl Offsets {
    pub fn evaluate(window: &Window, run: &mut Run) -> Result<Offsets> {
        let mut offset = |bound, end: &str| {
            let Some(scalar) = offset_of(bound) else { return Ok(Value::Null) };
            match run.evaluate(scalar)? {
                Value::Null => bail!(NULL_VALUE_NOT_ALLOWED, "frame {end} offset must not be null"),
                Value::Int(..0) => {
                    bail!(INVALID_PRECEDING_OR_FOLLOWING_SIZE, "frame {end} offset must not be negative")
                }
                offset => Ok(offset),
            }
        };
        Ok(Offsets([offset(&window.start, "starting")?, offset(&window.end, "ending")?]))
    }
}

/// The value that lies an offset away from the current row's.
enum Target {
    Value(Value),
    /// A bound above every finite value, or below them all.
    Overflow(Ordering),
    /// Infinity less infinity, which every number is within reach of.
    Any,
}

fn is_nan(value: &Value) -> bool {
    value.as_float().is_some_and(f64::is_nan) || value.as_numeric().is_some_and(|number| number.is_nan())
}

fn is_negative(offset: &Value) -> bool {
    match offset {
        Value::Float(float) => *float < 0.0,
        Value::Numeric(number) => number.is_negative(),
        Value::Interval(interval) => *interval < Default::default(),
        _ => false,
    }
}

impl Target {
    fn new(key: &RangeKey, current: Value, offset: &Value, adds: bool, run: &Run) -> Result<Target> {
        if is_negative(offset) || is_nan(offset) {
            bail!(
                INVALID_PRECEDING_OR_FOLLOWING_SIZE,
                "invalid preceding or following size in window function"
            );
        }
        let was_nan = is_nan(&current);
        match run.invoke(if adds { &key.add } else { &key.subtract }, &[current, offset.clone()]) {
            Ok(sum) if is_nan(&sum) && !was_nan => Ok(Target::Any),
            Ok(sum) => Ok(Target::Value(sum)),
            Err(error) if error.code.as_str().starts_with("22") => {
                Ok(Target::Overflow(if adds { Ordering::Greater } else { Ordering::Less }))
            }
            Err(error) => Err(error),
        }
    }

    /// How a value that is not null compares with it.
    fn compare(&self, value: &Value) -> Ordering {
        match self {
            Target::Value(target) => value.cmp(target),
            _ if is_nan(value) => Ordering::Greater,
            Target::Overflow(direction) => direction.reverse(),
            Target::Any => Ordering::Equal,
        }
    }
}

impl Partition<'_> {
    pub(super) fn frame(&self, place: Place, offsets: &Offsets, run: &Run) -> Result<Range<usize>> {
        let start = self.edge(&self.window.start, &offsets.0[0], false, place, run)?;
        Ok(start..self.edge(&self.window.end, &offsets.0[1], true, place, run)?.max(start))
    }

    /// The position of the frame's first row, or the one after its last.
    fn edge(
        &self,
        bound: &FrameBound<Scalar>,
        offset: &Value,
        is_end: bool,
        place: Place,
        run: &Run,
    ) -> Result<usize> {
        let follows = match bound {
            FrameBound::UnboundedPreceding => return Ok(0),
            FrameBound::UnboundedFollowing => return Ok(self.rows.len()),
            FrameBound::Preceding(_) => false,
            FrameBound::CurrentRow | FrameBound::Following(_) => true,
        };
        if let Some(key) =
            self.window.range.as_ref().filter(|key| !offset.is_null() && !run.get(key.slot).is_null())
        {
            return self.range_edge(key, offset, follows, is_end, run);
        }
        let distance = offset.as_int().unwrap_or(0) as usize;
        let moved = |from: usize| {
            let from = from + usize::from(is_end);
            if follows { from.saturating_add(distance) } else { from.saturating_sub(distance) }
        };
        Ok(match self.window.units {
            FrameUnits::Rows => moved(place.row).min(self.rows.len()),
            FrameUnits::Range | FrameUnits::Groups => {
                self.group_starts[moved(place.group).min(self.group_starts.len() - 1)]
            }
        })
    }

    fn range_edge(
        &self,
        key: &RangeKey,
        offset: &Value,
        follows: bool,
        is_end: bool,
        run: &Run,
    ) -> Result<usize> {
        let order = self.window.order[0].1;
        let target = Target::new(key, run.get(key.slot).clone(), offset, follows != order.descending, run)?;
        let (mut low, mut high) = (0, self.rows.len());
        while low < high {
            let middle = low.midpoint(high);
            let position = match self.value(middle, key.slot)? {
                Value::Null if order.nulls_first => Ordering::Less,
                Value::Null => Ordering::Greater,
                value if order.descending => target.compare(&value).reverse(),
                value => target.compare(&value),
            };
            (low, high) = if position.is_lt() || (position.is_eq() && is_end) {
                (middle + 1, high)
            } else {
                (low, middle)
            };
        }
        Ok(low)
    }
}
