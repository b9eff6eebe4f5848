//! Aggregates that keep every row: `array_agg`, `string_agg`, and the ordered-set aggregates.

use super::part;
use crate::encoding::key::{self, Order};
use crate::encoding::text::utf8;
use crate::functions::ok;
use crate::registry::Aggregate;
use crate::value::{check_length, check_size};
use crate::{Accumulator, Array, Body, Call, Registry, Result, Type, Value, bail};

type Start = fn() -> Box<dyn Accumulator>;

pub(super) fn declare(r: &mut Registry) {
    r.aggregate("array_agg(anynonarray) -> anyarray", || {
        collect(|values, _| check_size(values).and_then(|()| ok(Array::from(values.to_vec()))))
    })
    .accepts_null();
    r.aggregate("array_agg(anyarray) -> anyarray", || collect(stack)).accepts_null();
    r.aggregate("string_agg(text, text) -> text", || Box::new(Join(None))).accepts_null();
    r.aggregate("string_agg(bytea, bytea) -> bytea", || Box::new(Join(None))).accepts_null();
    let discrete: Start = || collect(|values, call| percentiles(values, call, discrete));
    let continuous: Start = || collect(|values, call| percentiles(values, call, continuous));
    for (declaration, direct, start) in [
        ("mode(anyelement) -> anyelement", 0, (|| collect(mode)) as Start),
        ("percentile_disc(float8, anyelement) -> anyelement", 1, discrete),
        ("percentile_disc(float8[], anyelement) -> anyarray", 1, discrete),
        ("percentile_cont(float8, float8) -> float8", 1, continuous),
        ("percentile_cont(float8, interval) -> interval", 1, continuous),
        ("percentile_cont(float8[], float8) -> float8[]", 1, continuous),
        ("percentile_cont(float8[], interval) -> interval[]", 1, continuous),
    ] {
        r.declare(
            declaration,
            Body::Aggregate(Aggregate { start, combinable: false, direct_arguments: Some(direct) }),
        );
    }
    let rankings: [(&str, &str, Start); 4] = [
        ("rank", "int8", || ranking(|place| (place.before + 1).into())),
        ("dense_rank", "int8", || ranking(|place| (place.distinct_before + 1).into())),
        ("percent_rank", "float8", || {
            ranking(|place| (place.before as f64 / place.rows.max(1) as f64).into())
        }),
        ("cume_dist", "float8", || {
            ranking(|place| ((place.before + place.peers + 1) as f64 / (place.rows + 1) as f64).into())
        }),
    ];
    for (name, result, start) in rankings {
        // The direct arguments are as many as the ordered ones, and so are counted at each call.
        let body = Body::Aggregate(Aggregate { start, combinable: false, direct_arguments: Some(1) });
        r.declare(&format!("{name}(variadic any) -> {result}"), body).accepts_null();
    }
}

struct Collect {
    values: Vec<Value>,
    /// Makes the result from the values. It is called only when there were rows.
    result: fn(&[Value], &Call) -> Result<Value>,
}

fn collect(result: fn(&[Value], &Call) -> Result<Value>) -> Box<dyn Accumulator> {
    Box::new(Collect { values: Vec::new(), result })
}

impl Accumulator for Collect {
    fn add(&mut self, row: &Call) -> Result<()> {
        self.values.push(row.args[0].clone());
        Array::check_count(self.values.len())
    }

    fn finish(&self, call: &Call) -> Result<Value> {
        if self.values.is_empty() { Ok(Value::Null) } else { (self.result)(&self.values, call) }
    }
}

fn stack(arrays: &[Value], _: &Call) -> Result<Value> {
    let first = arrays[0].as_array().map(Array::dimensions);
    for array in arrays {
        match array.as_array().map(Array::dimensions) {
            None => bail!(NULL_VALUE_NOT_ALLOWED, "cannot accumulate null arrays"),
            shape if shape != first => {
                bail!(ARRAY_SUBSCRIPT_ERROR, "cannot accumulate arrays of different dimensionality")
            }
            Some([]) => bail!(ARRAY_SUBSCRIPT_ERROR, "cannot accumulate empty arrays"),
            Some(_) => {}
        }
    }
    ok(Array::stack(arrays)?)
}

/// The first of the most frequent values.
fn mode(sorted: &[Value], _: &Call) -> Result<Value> {
    ok(sorted.chunk_by(Value::eq).rev().max_by_key(|run| run.len()).map(|run| run[0].clone()))
}

/// One percentile, or an array of them.
fn percentiles(sorted: &[Value], call: &Call, pick: fn(&[Value], f64) -> Result<Value>) -> Result<Value> {
    let percentile = |fraction: &Value| match fraction.as_float() {
        None => Ok(Value::Null),
        Some(fraction @ 0.0..=1.0) => pick(sorted, fraction),
        Some(fraction) => {
            bail!(NUMERIC_VALUE_OUT_OF_RANGE, "percentile value {fraction} is not between 0 and 1")
        }
    };
    match &call.args[0] {
        Value::Array(fractions) => ok(fractions.map(percentile)?),
        fraction => percentile(fraction),
    }
}

fn discrete(sorted: &[Value], fraction: f64) -> Result<Value> {
    Ok(sorted[((fraction * sorted.len() as f64).ceil() as usize).saturating_sub(1)].clone())
}

fn continuous(sorted: &[Value], fraction: f64) -> Result<Value> {
    let position = fraction * (sorted.len() - 1) as f64;
    match (&sorted[position.floor() as usize], &sorted[position.ceil() as usize]) {
        (exact, _) if position.fract() == 0.0 => Ok(exact.clone()),
        (Value::Interval(low), Value::Interval(high)) => {
            ok(high.minus(*low)?.scaled(&|part| part * position.fract())?.plus(*low)?)
        }
        (low, high) => {
            ok(part(low.as_float())? + position.fract() * (part(high.as_float())? - part(low.as_float())?))
        }
    }
}

/// Where a hypothetical row would stand among the real ones.
#[derive(Default)]
struct Place {
    rows: i64,
    before: i64,
    distinct_before: i64,
    peers: i64,
}

struct Ranking {
    orders: Vec<Order>,
    /// Each run of equal rows: its key and its length.
    runs: Vec<(Vec<u8>, i64)>,
    result: fn(Place) -> Value,
}

fn ranking(result: fn(Place) -> Value) -> Box<dyn Accumulator> {
    Box::new(Ranking { orders: Vec::new(), runs: Vec::new(), result })
}

impl Ranking {
    fn key(&self, values: &[Value]) -> Result<Vec<u8>> {
        let mut key = Vec::new();
        for (index, value) in values.iter().enumerate() {
            key::write(value, *part(self.orders.get(index))?, &mut key);
        }
        Ok(key)
    }
}

impl Accumulator for Ranking {
    fn sorted_by(&mut self, orders: &[Order]) {
        self.orders = orders.to_vec();
    }

    fn add(&mut self, row: &Call) -> Result<()> {
        let key = self.key(row.args)?;
        match self.runs.last_mut() {
            Some((last, length)) if *last == key => *length += 1,
            _ => self.runs.push((key, 1)),
        }
        Array::check_count(self.runs.len())
    }

    fn finish(&self, call: &Call) -> Result<Value> {
        let (hypothetical, mut place) = (self.key(call.args)?, Place::default());
        for (key, length) in &self.runs {
            place.rows += length;
            if *key < hypothetical {
                place.before += length;
                place.distinct_before += 1;
            } else if *key == hypothetical {
                place.peers = *length;
            }
        }
        Ok((self.result)(place))
    }
}

struct Join(Option<Vec<u8>>);

impl Accumulator for Join {
    fn add(&mut self, row: &Call) -> Result<()> {
        let bytes = |index: usize| row.args[index].as_bytes().or(row.optional_text(index).map(str::as_bytes));
        let Some(piece) = bytes(0) else { return Ok(()) };
        let separator = bytes(1).filter(|_| self.0.is_some()).unwrap_or_default();
        let joined = self.0.get_or_insert_default();
        check_length(joined.len() + separator.len() + piece.len())?;
        joined.extend_from_slice(separator);
        joined.extend_from_slice(piece);
        Ok(())
    }

    fn finish(&self, call: &Call) -> Result<Value> {
        match &self.0 {
            Some(joined) if call.result.is(Type::TEXT) => ok(utf8(joined)?),
            joined => ok(joined.as_deref()),
        }
    }
}
