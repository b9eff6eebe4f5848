//! Operations on whole vectors. Each gives exactly the row evaluator's values, or else `None`: when it has no
//! loop for the operands, and when any row might fail.

use std::cmp::Ordering;

use arrow_array::{Array, BooleanArray, Float64Array, Int64Array};
use arrow_buffer::{BooleanBuffer, NullBuffer, ScalarBuffer};
use quorate_catalog::tree::BooleanTest;
use quorate_plan::{Arithmetic, Builtin, Operation};
use quorate_values::datetime::Date;
use quorate_values::registry::Comparison;
use quorate_values::{Type, Unit, Value, float_order};

use super::vector::Vector;
use crate::key_filter;

/// Far below the scale at which a product of numerics is rounded.
const MAX_PRODUCT_SCALE: u32 = 36;

pub(super) fn apply(operation: &Operation, operands: &[Vector], len: usize) -> Option<Vector> {
    let bools = |truths, nulls| Some(Vector::Bools(BooleanArray::new(truths, nulls)));
    let nulls = || {
        operands
            .iter()
            .fold(None, |all: Option<_>, next| NullBuffer::union(all.as_ref(), next.nulls(len).as_ref()))
    };
    let known = || nulls().map_or_else(|| BooleanBuffer::new_set(len), NullBuffer::into_inner);
    match (operation, operands) {
        (Operation::Compare(comparison), [left, right]) => {
            bools(compare(*comparison, left, right, len), nulls())
        }
        (Operation::Call(builtin), [left, right]) => calculate(builtin, left, right, nulls(), len),
        (Operation::Cast(cast), [operand]) => widen(cast.name.from, cast.name.to, operand),
        (Operation::And, _) => Some(junction(false, operands, len)),
        (Operation::Or, _) => Some(junction(true, operands, len)),
        (Operation::Not, [operand]) => bools(operand.is(false, len), nulls()),
        (Operation::Is(BooleanTest::Unknown), [_]) => bools(!&known(), None),
        (Operation::Is(test), [operand]) => bools(operand.is(*test == BooleanTest::True, len), None),
        // Of a record, these ask about the fields.
        (
            Operation::IsNull | Operation::IsNotNull,
            [Vector::Values(_) | Vector::Constant(Value::Record(_))],
        ) => None,
        (Operation::IsNull, [_]) => bools(!&known(), None),
        (Operation::IsNotNull, [_]) => bools(known(), None),
        (Operation::InSet(set), [operand]) if !set.iter().any(Value::is_null) => {
            bools(is_in(operand, set, len), nulls())
        }
        (Operation::MayMatch, [Vector::Counts(Unit::Integer, keys), Vector::Constant(filter)]) => {
            let admitted = filter.as_bytes().map(|filter| {
                BooleanBuffer::collect_bool(len, |row| {
                    keys.is_null(row) || key_filter::admits(filter, keys.value(row))
                })
            });
            bools(admitted.unwrap_or_else(|| BooleanBuffer::new_set(len)), None)
        }
        (Operation::Case, [arms @ .., otherwise]) => {
            let arms = arms.as_chunks().0.iter().map(|[condition, result]| (condition.is(true, len), result));
            Some(choose(arms.collect(), otherwise, len))
        }
        (Operation::Coalesce, [arms @ .., otherwise]) => {
            let arms =
                arms.iter().map(|arm| (BooleanBuffer::collect_bool(len, |row| !arm.is_null(row)), arm));
            Some(choose(arms.collect(), otherwise, len))
        }
        _ => None,
    }
}

/// Compares every pair, nulls too.
fn compare(comparison: Comparison, left: &Vector, right: &Vector, len: usize) -> BooleanBuffer {
    if let Some((_, left, right)) = in_one_unit(left, right, len) {
        let (left, right) = (&left[..len], &right[..len]);
        return holds(comparison, len, |row| left[row].cmp(&right[row]));
    } else if let (Some(left), Some(right)) = (left.floats(len), right.floats(len)) {
        return holds(comparison, len, |row| float_order(left[row]).cmp(&float_order(right[row])));
    }
    let by = |order: &dyn Fn(usize) -> Ordering| {
        BooleanBuffer::collect_bool(len, |row| comparison.holds(order(row)))
    };
    match (left, right) {
        (Vector::Texts(left), Vector::Texts(right)) => by(&|row| left.value(row).cmp(right.value(row))),
        (Vector::Texts(left), Vector::Constant(Value::Text(right))) => {
            by(&|row| left.value(row).cmp(right.as_bytes()))
        }
        _ => by(&|row| left.value(row).cmp(&right.value(row))),
    }
}

/// Chooses the comparison outside the loop.
#[inline(always)]
fn holds(comparison: Comparison, len: usize, order: impl Fn(usize) -> Ordering) -> BooleanBuffer {
    match comparison {
        Comparison::Equal => BooleanBuffer::collect_bool(len, |row| order(row).is_eq()),
        Comparison::NotEqual => BooleanBuffer::collect_bool(len, |row| order(row).is_ne()),
        Comparison::Less => BooleanBuffer::collect_bool(len, |row| order(row).is_lt()),
        Comparison::LessOrEqual => BooleanBuffer::collect_bool(len, |row| order(row).is_le()),
        Comparison::Greater => BooleanBuffer::collect_bool(len, |row| order(row).is_gt()),
        Comparison::GreaterOrEqual => BooleanBuffer::collect_bool(len, |row| order(row).is_ge()),
    }
}

/// Both operands as counts of one unit, which for numerics has the greater scale.
fn in_one_unit(
    left: &Vector,
    right: &Vector,
    len: usize,
) -> Option<(Unit, ScalarBuffer<i64>, ScalarBuffer<i64>)> {
    let shifted = |counts: &[i64], places: u32| {
        let factor = 10i64.checked_pow(places)?;
        counts
            .iter()
            .map(|count| count.checked_mul(factor))
            .collect::<Option<Vec<_>>>()
            .map(ScalarBuffer::from)
    };
    let ((left_unit, left), (right_unit, right)) = (left.counts(len)?, right.counts(len)?);
    match (left_unit, right_unit) {
        _ if left_unit == right_unit => Some((left_unit, left, right)),
        (Unit::Decimal(ours), Unit::Decimal(theirs)) if ours < theirs => {
            Some((right_unit, shifted(&left, theirs - ours)?, right))
        }
        (Unit::Decimal(ours), Unit::Decimal(theirs)) => {
            Some((left_unit, left, shifted(&right, ours - theirs)?))
        }
        _ => None,
    }
}

fn is_in(operand: &Vector, sorted: &[Value], len: usize) -> BooleanBuffer {
    if let Vector::Counts(unit, array) = operand
        && sorted.len() <= len
        && let Some(counts) = sorted
            .iter()
            .map(|value| Some(Unit::of(value).filter(|it| it.0 == *unit)?.1))
            .collect::<Option<Vec<_>>>()
    {
        return BooleanBuffer::collect_bool(len, |row| counts.binary_search(&array.value(row)).is_ok());
    }
    BooleanBuffer::collect_bool(len, |row| sorted.binary_search(&operand.value(row)).is_ok())
}

/// `OR` if `decisive` is true, and `AND` if it is false.
fn junction(decisive: bool, operands: &[Vector], len: usize) -> Vector {
    let (mut any_decides, mut all_differ) = (BooleanBuffer::new_unset(len), BooleanBuffer::new_set(len));
    for operand in operands {
        any_decides |= &operand.is(decisive, len);
        all_differ &= &operand.is(!decisive, len);
    }
    let known = NullBuffer::new(&any_decides | &all_differ);
    Vector::Bools(BooleanArray::new(if decisive { any_decides } else { all_differ }, Some(known)))
}

/// Gives each row the value of the first arm that applies to it.
fn choose(arms: Vec<(BooleanBuffer, &Vector)>, otherwise: &Vector, len: usize) -> Vector {
    let chosen =
        |row| arms.iter().find(|(applies, _)| applies.value(row)).map_or(otherwise, |(_, result)| *result);
    Vector::of((0..len).map(|row| chosen(row).value(row).into_owned()).collect())
}

/// The casts of integers and dates to wider types.
fn widen(from: Type, to: Type, operand: &Vector) -> Option<Vector> {
    match (from, to, operand) {
        (Type::INT2 | Type::INT4 | Type::INT8, Type::NUMERIC, Vector::Counts(Unit::Integer, integers)) => {
            Some(Vector::Counts(Unit::Decimal(0), integers.clone()))
        }
        (Type::DATE, Type::TIMESTAMP, Vector::Counts(Unit::Date, dates)) => {
            let midnights = dates.try_unary(|days| Date(days as i32).midnight().map(|midnight| midnight.0));
            Some(Vector::Counts(Unit::Timestamp, midnights.ok()?))
        }
        (Type::INT2 | Type::INT4 | Type::INT8, Type::FLOAT8, Vector::Counts(Unit::Integer, integers)) => {
            Some(Vector::Floats(integers.unary(|integer| integer as f64)))
        }
        _ => None,
    }
}

fn calculate(
    builtin: &Builtin,
    left: &Vector,
    right: &Vector,
    nulls: Option<NullBuffer>,
    len: usize,
) -> Option<Vector> {
    let operator = Arithmetic::named(&builtin.function.name)?;
    if builtin.result.is(Type::FLOAT8) {
        let floats = calculate_floats(operator, &left.floats(len)?, &right.floats(len)?, nulls.as_ref())?;
        return Some(Vector::Floats(Float64Array::new(floats.into(), nulls)));
    }
    let ((left_unit, ours), (right_unit, theirs)) = (left.counts(len)?, right.counts(len)?);
    let (unit, ours, theirs, bits) = match (builtin.arithmetic, operator, left_unit, right_unit) {
        (Some((_, bits)), ..) => (Unit::Integer, ours, theirs, bits),
        (_, Arithmetic::Multiply, Unit::Decimal(a), Unit::Decimal(b)) if a + b <= MAX_PRODUCT_SCALE => {
            (Unit::Decimal(a + b), ours, theirs, 64)
        }
        (_, Arithmetic::Add | Arithmetic::Subtract, Unit::Decimal(_), Unit::Decimal(_)) => {
            in_one_unit(left, right, len).map(|(unit, ours, theirs)| (unit, ours, theirs, 64))?
        }
        _ => return None,
    };
    let counts = calculate_counts(operator, bits, &ours, &theirs, nulls.as_ref())?;
    Some(Vector::Counts(unit, Int64Array::new(counts.into(), nulls)))
}

fn calculate_counts(
    operator: Arithmetic,
    bits: u32,
    left: &[i64],
    right: &[i64],
    nulls: Option<&NullBuffer>,
) -> Option<Vec<i64>> {
    let fit = |result: Option<i64>| result.filter(|result| matches!(result >> (bits - 1), 0 | -1));
    match operator {
        Arithmetic::Add => pairwise(left, right, nulls, |a, b| fit(a.checked_add(b))),
        Arithmetic::Subtract => pairwise(left, right, nulls, |a, b| fit(a.checked_sub(b))),
        Arithmetic::Multiply => pairwise(left, right, nulls, |a, b| fit(a.checked_mul(b))),
        Arithmetic::Divide => pairwise(left, right, nulls, |a, b| fit(a.checked_div(b))),
        Arithmetic::Remainder => pairwise(left, right, nulls, i64::checked_rem),
    }
}

/// Infinities, NaNs, and zeros that may have underflowed are left to the row evaluator.
fn calculate_floats(
    operator: Arithmetic,
    left: &[f64],
    right: &[f64],
    nulls: Option<&NullBuffer>,
) -> Option<Vec<f64>> {
    let fit = |result: f64, may_be_zero: bool| {
        (result.is_finite() && (may_be_zero || result != 0.0)).then_some(result)
    };
    match operator {
        Arithmetic::Add => pairwise(left, right, nulls, |a, b| fit(a + b, true)),
        Arithmetic::Subtract => pairwise(left, right, nulls, |a, b| fit(a - b, true)),
        Arithmetic::Multiply => pairwise(left, right, nulls, |a, b| fit(a * b, a == 0.0 || b == 0.0)),
        Arithmetic::Divide => pairwise(left, right, nulls, |a, b| fit(a / b, a == 0.0)),
        Arithmetic::Remainder => None,
    }
}

/// Gives up if `operate` does for a row that is not null.
#[inline(always)]
fn pairwise<T: Copy + Default>(
    left: &[T],
    right: &[T],
    nulls: Option<&NullBuffer>,
    operate: impl Fn(T, T) -> Option<T>,
) -> Option<Vec<T>> {
    let mut results = vec![T::default(); left.len()];
    for (row, (result, (&a, &b))) in results.iter_mut().zip(left.iter().zip(right)).enumerate() {
        match operate(a, b) {
            Some(value) => *result = value,
            None if nulls.is_some_and(|nulls| nulls.is_null(row)) => {}
            None => return None,
        }
    }
    Some(results)
}
