//! `sum` and `avg`. Integers and numerics are summed exactly.

use super::{combinable, fold, pack, part, unpack};
use crate::cast::fit_int;
use crate::functions::{datetime, floats, ok};
use crate::{Accumulator, Call, Many, Numeric, Registry, Result, Type, Unit, Value};

pub(super) fn declare(r: &mut Registry) {
    for (t, sum) in [
        ("int2", "int8"),
        ("int4", "int8"),
        ("int8", "numeric"),
        ("numeric", "numeric"),
        ("float8", "float8"),
        ("interval", "interval"),
    ] {
        combinable(r, &format!("sum({t}) -> {sum}"), || {
            Box::new(Sum { count: 0, total: Value::Null, is_average: false })
        });
        combinable(r, &format!("avg({t}) -> {}", if sum == "int8" { "numeric" } else { sum }), average);
    }
    combinable(r, "sum(float4) -> float4", || {
        fold(|a, b| floats::add(part(a.as_float())?, part(b.as_float())?, Type::FLOAT4))
    });
    combinable(r, "avg(float4) -> float8", average);
}

fn average() -> Box<dyn Accumulator> {
    Box::new(Sum { count: 0, total: Value::Null, is_average: true })
}

struct Sum {
    count: i64,
    /// A total of integers becomes a numeric when it outgrows 64 bits.
    total: Value,
    is_average: bool,
}

pub(super) fn exact(number: &Value) -> Result<Numeric> {
    part(number.as_int().map(Numeric::from).or_else(|| number.as_numeric().cloned()))
}

impl Sum {
    #[inline]
    fn include(&mut self, count: i64, addend: &Value) -> Result<()> {
        self.count += count;
        match (&mut self.total, addend) {
            (Value::Int(total), Value::Int(addend)) if let Some(sum) = total.checked_add(*addend) => {
                *total = sum
            }
            (Value::Numeric(total), Value::Numeric(addend)) => *total = total.add(addend)?,
            (Value::Float(total), Value::Float(addend)) => {
                self.total = floats::add(*total, *addend, Type::FLOAT8)?
            }
            (Value::Interval(total), Value::Interval(addend)) => *total = total.plus(*addend)?,
            (_, Value::Null) => {}
            (Value::Null, _) => self.total = addend.clone(),
            _ => self.total = exact(&self.total)?.add(&exact(addend)?)?.into(),
        }
        Ok(())
    }
}

impl Accumulator for Sum {
    fn add(&mut self, row: &Call) -> Result<()> {
        self.include(1, &row.args[0])
    }

    fn add_many(&mut self, rows: Many<'_>) -> Result<bool> {
        let sum = |counts: &[i64]| counts.iter().map(|&count| i128::from(count)).sum::<i128>();
        let addend = match rows {
            Many::Counts(Unit::Integer, integers) => {
                let sum = sum(integers);
                i64::try_from(sum).map_or_else(|_| Numeric::new(sum, 0).into(), Value::Int)
            }
            Many::Counts(Unit::Decimal(scale), coefficients) => Numeric::new(sum(coefficients), scale).into(),
            Many::Floats(floats) => {
                // Floats round at each step, so they are added in order. A sum that ends finite never overflowed.
                let total =
                    self.total.as_float().into_iter().chain(floats.iter().copied()).reduce(|a, b| a + b);
                let Some(total) = total.filter(|total| total.is_finite()) else { return Ok(false) };
                self.total = Value::Float(total);
                Value::Null
            }
            _ => return Ok(false),
        };
        self.include(rows.rows() as i64, &addend).map(|()| true)
    }

    fn finish(&self, call: &Call) -> Result<Value> {
        match (&self.total, self.is_average) {
            (Value::Null, _) | (Value::Float(_) | Value::Interval(_), false) => Ok(self.total.clone()),
            (Value::Float(total), true) => ok((total + 0.0) / self.count as f64),
            (Value::Interval(total), true) => datetime::divide(*total, self.count as f64),
            (total, true) => ok(exact(total)?.div(&self.count.into())?),
            (total, false) if call.result.is(Type::INT8) => fit_int(exact(total)?.to_i64(), Type::INT8),
            (total, false) => ok(exact(total)?),
        }
    }

    fn partial(&self) -> Result<Value> {
        pack([self.count.into(), self.total.clone()])
    }

    fn combine(&mut self, partial: &Value) -> Result<()> {
        let [count, total] = unpack(partial)?;
        self.include(part(count.as_int())?, total)
    }
}
