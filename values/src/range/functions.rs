//! The constructors, functions, operators and aggregates of ranges and multiranges.

use super::spans::{self, Span, hull};
use super::{BUILTIN, Multirange, Range, RangeTypes, flag, spans_of, to_multirange};
use crate::registry::ScalarFn;
use crate::{Accumulator, Call, Registry, Result, Type, Value, bail, error, ok, rows};

const KINDS: [&str; 2] = ["range", "multirange"];

/// The operators between any two of a range and a multirange, and the middle of their functions' names.
const TESTS: [(&str, &str, ScalarFn); 8] = [
    ("&&", "overlaps", |c| test(c, spans::overlaps)),
    ("@>", "contains", |c| test(c, spans::contains)),
    ("<@", "contained_by", |c| test(c, |a, b| spans::contains(b, a))),
    ("<<", "before", |c| test_hulls(c, |a, b| a.upper <= b.lower)),
    (">>", "after", |c| test_hulls(c, |a, b| a.lower >= b.upper)),
    ("&<", "overleft", |c| test_hulls(c, |a, b| a.upper <= b.upper)),
    ("&>", "overright", |c| test_hulls(c, |a, b| a.lower >= b.lower)),
    ("-|-", "adjacent", |c| test_hulls(c, |a, b| a.upper == b.lower || b.upper == a.lower)),
];

const ALGEBRA: [(&str, &str, ScalarFn); 3] = [
    ("+", "union", |c| combine(c, "union", |a, b| spans::union(a.iter().chain(b).copied()))),
    ("-", "minus", |c| combine(c, "difference", spans::difference)),
    ("*", "intersect", |c| combine(c, "intersection", spans::intersection)),
];

pub(super) fn declare(r: &mut Registry) {
    declare_constructors(r);
    for (left, right) in KINDS.into_iter().flat_map(|left| KINDS.map(|right| (left, right))) {
        for (symbol, verb, body) in TESTS {
            let suffix =
                if (left, right) == ("range", "range") { String::new() } else { format!("_{right}") };
            r.operator(&format!("any{left} {symbol} any{right} -> bool"), body);
            r.function(&format!("{left}_{verb}{suffix}(any{left}, any{right}) -> bool"), body);
        }
    }
    KINDS.into_iter().for_each(|kind| declare_for_kind(r, kind));
    r.function("range_merge(anyrange, anyrange) -> anyrange", merge);
    r.function("range_merge(anymultirange) -> anyrange", merge);
    r.function("multirange(anyrange) -> anymultirange", to_multirange);
    r.set_function("unnest(anymultirange) -> setof anyrange", |c| rows(c.custom::<Multirange>(0)?.0.clone()));
}

fn declare_constructors(r: &mut Registry) {
    r.function("range_constructor(variadic any) -> anyelement", construct).accepts_null();
    for (stem, types, _) in BUILTIN {
        let (range, multirange) = (format!("{stem}range"), format!("{stem}multirange"));
        let bound = Type::new(types.subtype).builtin().map_or("", |info| &info.name);
        r.function(&format!("{range}({bound}, {bound}) -> {range}"), construct).accepts_null();
        r.function(&format!("{range}({bound}, {bound}, text) -> {range}"), construct).accepts_null();
        for arguments in [String::new(), range.clone(), format!("variadic {range}[]")] {
            r.function(&format!("{multirange}({arguments}) -> {multirange}"), construct);
        }
        r.function(&format!("{range}_subdiff({bound}, {bound}) -> float8"), |c| {
            ok(position(&c.args[0]) - position(&c.args[1]))
        });
        if types.is_discrete() {
            // Every value of the type is canonical already.
            r.function(&format!("{range}_canonical({range}) -> {range}"), |c| Ok(c.args[0].clone()));
        }
    }
}

fn declare_for_kind(r: &mut Registry, kind: &str) {
    let ty = &format!("any{kind}");
    r.comparisons(ty, &format!("{kind}_"));
    for (symbol, verb, body) in ALGEBRA {
        r.operator(&format!("{ty} {symbol} {ty} -> {ty}"), body);
        r.function(&format!("{kind}_{verb}({ty}, {ty}) -> {ty}"), body);
    }
    let contains: ScalarFn = |c| has_element(&c.args[0], &c.args[1]);
    r.operator(&format!("{ty} @> anyelement -> bool"), contains);
    r.function(&format!("{kind}_contains_elem({ty}, anyelement) -> bool"), contains);
    let is_contained: ScalarFn = |c| has_element(&c.args[1], &c.args[0]);
    r.operator(&format!("anyelement <@ {ty} -> bool"), is_contained);
    r.function(&format!("elem_contained_by_{kind}(anyelement, {ty}) -> bool"), is_contained);

    r.function(&format!("lower({ty}) -> anyelement"), |c| Ok(cover(c)?.bounds[0].clone()));
    r.function(&format!("upper({ty}) -> anyelement"), |c| Ok(cover(c)?.bounds[1].clone()));
    r.function(&format!("isempty({ty}) -> bool"), |c| has_flag(c, flag::EMPTY));
    r.function(&format!("lower_inc({ty}) -> bool"), |c| has_flag(c, flag::INCLUSIVE));
    r.function(&format!("upper_inc({ty}) -> bool"), |c| has_flag(c, flag::INCLUSIVE << 1));
    r.function(&format!("lower_inf({ty}) -> bool"), |c| has_flag(c, flag::INFINITE));
    r.function(&format!("upper_inf({ty}) -> bool"), |c| has_flag(c, flag::INFINITE << 1));
    r.function(&format!("hash_{kind}({ty}) -> int4"), |c| ok(hash(c, 0) as i32));
    r.function(
        &format!("hash_{kind}_extended({ty}, int8) -> int8"),
        |c| ok(hash(c, c.int(1)? as u64) as i64),
    );
    r.aggregate(&format!("range_agg({ty}) -> anymultirange"), || Box::new(Union::default()));
    r.aggregate(&format!("range_intersect_agg({ty}) -> {ty}"), || Box::new(Intersection(Value::Null)));
}

/// Makes a value of the call's result type, from bounds or from ranges.
fn construct(call: &Call) -> Result<Value> {
    let types = RangeTypes::required(call.result, call.env)?;
    match call.args {
        _ if call.result.oid == types.multirange => gather(call.args),
        [lower, upper, flags @ ..] => {
            let inclusive = flags.first().map_or(Ok([true, false]), inclusive_ends)?;
            Range::new(types, [lower.clone(), upper.clone()], inclusive).map(Value::custom)
        }
        _ => bail!(UNDEFINED_FUNCTION, "a range has two bounds"),
    }
}

fn inclusive_ends(flags: &Value) -> Result<[bool; 2]> {
    match flags.as_str().map(str::as_bytes) {
        Some(&[lower @ (b'[' | b'('), upper @ (b']' | b')')]) => Ok([lower == b'[', upper == b']']),
        Some(_) => Err(error!(SYNTAX_ERROR, "invalid range bound flags")
            .with_hint("Valid values are \"[]\", \"[)\", \"(]\", and \"()\".")),
        None => bail!(DATA_EXCEPTION, "range constructor flags argument must not be null"),
    }
}

/// The multirange of some ranges, which are given one by one or as an array.
fn gather(arguments: &[Value]) -> Result<Value> {
    let ranges = match arguments {
        [Value::Null] => return Ok(Value::Null),
        [Value::Array(array)] if array.dimensions().len() > 1 => {
            bail!(CARDINALITY_VIOLATION, "multiranges cannot be constructed from multidimensional arrays")
        }
        [Value::Array(array)] => array.elements(),
        ranges => ranges,
    };
    if ranges.iter().any(Value::is_null) {
        bail!(NULL_VALUE_NOT_ALLOWED, "multirange values cannot contain null members");
    }
    Multirange::new(all_spans(ranges)?).map(Value::custom)
}

fn all_spans(values: &[Value]) -> Result<Vec<Span<'_>>> {
    let mut spans = Vec::new();
    for value in values {
        spans.extend(spans_of(value)?);
    }
    Ok(spans)
}

/// A bound of a built-in range as a number, in days or seconds if it is a time.
fn position(bound: &Value) -> f64 {
    match bound {
        Value::Int(number) => *number as f64,
        Value::Numeric(number) => number.to_f64(),
        Value::Date(date) => date.0.into(),
        Value::Timestamp(timestamp) => timestamp.0 as f64 / 1e6,
        _ => f64::NAN,
    }
}

fn test(call: &Call, holds: for<'a> fn(&[Span<'a>], &[Span<'a>]) -> bool) -> Result<Value> {
    ok(holds(&spans_of(&call.args[0])?, &spans_of(&call.args[1])?))
}

/// A test of where two sets lie, which no empty one passes.
fn test_hulls(call: &Call, holds: for<'a> fn(Span<'a>, Span<'a>) -> bool) -> Result<Value> {
    let (a, b) = (spans_of(&call.args[0])?, spans_of(&call.args[1])?);
    ok(hull(&a).zip(hull(&b)).is_some_and(|(a, b)| holds(a, b)))
}

fn has_element(set: &Value, element: &Value) -> Result<Value> {
    ok(spans::contains(&spans_of(set)?, &[Span::point(element)]))
}

type Operation = for<'a> fn(&[Span<'a>], &[Span<'a>]) -> Vec<Span<'a>>;

fn combine(call: &Call, name: &str, operation: Operation) -> Result<Value> {
    apply(&call.args[0], &call.args[1], name, operation)
}

/// Gives a value of the operands' kind.
fn apply(a: &Value, b: &Value, name: &str, operation: Operation) -> Result<Value> {
    let spans = operation(&spans_of(a)?, &spans_of(b)?);
    match spans[..] {
        _ if a.as_custom::<Multirange>().is_some() => Multirange::new(spans).map(Value::custom),
        [] | [_] => Ok(Value::custom(Range::from_span(hull(&spans)))),
        _ => bail!(DATA_EXCEPTION, "result of range {name} would not be contiguous"),
    }
}

fn merge(call: &Call) -> Result<Value> {
    Ok(Value::custom(Range::from_span(hull(&spans::union(all_spans(call.args)?)))))
}

/// The least range that covers the first argument.
fn cover(call: &Call) -> Result<Range> {
    Ok(Range::from_span(hull(&spans_of(&call.args[0])?)))
}

fn has_flag(call: &Call, flag: u8) -> Result<Value> {
    ok(cover(call)?.flags & flag != 0)
}

fn hash(call: &Call, seed: u64) -> u64 {
    crate::encoding::hash::hash_value(&call.args[0], seed)
}

/// Keeps its rows, and merges them whenever they have doubled.
#[derive(Default)]
struct Union {
    sets: Vec<Value>,
    merged: usize,
    has_rows: bool,
}

impl Accumulator for Union {
    fn add(&mut self, row: &Call) -> Result<()> {
        crate::growth::try_push(&mut self.sets, row.args[0].clone())?;
        self.has_rows = true;
        if self.sets.len() > 2 * self.merged + 64 {
            self.sets = Multirange::new(all_spans(&self.sets)?)?.0;
            self.merged = self.sets.len();
        }
        Ok(())
    }

    fn finish(&self, _: &Call) -> Result<Value> {
        if self.has_rows {
            Multirange::new(all_spans(&self.sets)?).map(Value::custom)
        } else {
            Ok(Value::Null)
        }
    }
}

struct Intersection(Value);

impl Accumulator for Intersection {
    fn add(&mut self, row: &Call) -> Result<()> {
        self.0 = match &self.0 {
            Value::Null => row.args[0].clone(),
            common => apply(common, &row.args[0], "intersection", spans::intersection)?,
        };
        Ok(())
    }

    fn finish(&self, _: &Call) -> Result<Value> {
        Ok(self.0.clone())
    }
}
