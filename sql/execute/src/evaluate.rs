//! Evaluates scalars. Conditions and plain operands take short paths that copy no value.

use std::cmp::Ordering;

use quorate_catalog::tree::BooleanTest;
use quorate_context::functions;
use quorate_fiber as fiber;
use quorate_plan::{Builtin, Operation, Scalar, Subscript, Test};
use quorate_values::collation::uncollated;
use quorate_values::registry::Comparison;
use quorate_values::{Array, Body, Error, Record, Result, Value, bail, json};

use super::Run;

/// A truth value; `None` is unknown.
pub(super) type Truth = Option<bool>;

impl Run<'_> {
    /// The value of a scalar that needs no computing.
    #[inline(always)]
    pub(super) fn plain<'a>(&'a self, scalar: &'a Scalar) -> Option<&'a Value> {
        match scalar {
            Scalar::Slot(slot) => Some(self.get(*slot)),
            Scalar::Constant(value) => Some(value),
            Scalar::Parameter(index) => self.parameters.get(*index),
            Scalar::Apply(..) | Scalar::Subquery(_) => None,
        }
    }

    #[inline]
    pub fn evaluate(&mut self, scalar: &Scalar) -> Result<Value> {
        if let Some(integer) = self.integer(scalar) {
            return Ok(Value::Int(integer));
        }
        match self.plain(scalar) {
            Some(value) => Ok(value.clone()),
            None => self.compute(scalar),
        }
    }

    /// Replaces the contents of `values`.
    pub(super) fn evaluate_all(&mut self, scalars: &[Scalar], values: &mut Vec<Value>) -> Result<()> {
        values.clear();
        for scalar in scalars {
            match self.integer(scalar) {
                Some(integer) => values.push(Value::Int(integer)),
                None => values.push(self.evaluate(scalar)?),
            }
        }
        Ok(())
    }

    fn collect(&mut self, scalars: &[Scalar]) -> Result<Vec<Value>> {
        scalars.iter().map(|scalar| self.evaluate(scalar)).collect()
    }

    /// The scalars' values: where they already lie if they can, or else in `scratch`.
    #[inline(always)]
    pub(super) fn values<'a>(
        &'a mut self,
        scalars: &[Scalar],
        scratch: &'a mut Vec<Value>,
    ) -> Result<&'a [Value]> {
        match scalars {
            [] => Ok(&[]),
            [Scalar::Slot(slot)] => Ok(std::slice::from_ref(self.get(*slot))),
            _ => self.evaluate_all(scalars, scratch).map(|()| &scratch[..]),
        }
    }

    /// Whether a condition is true, and not false or null.
    #[inline]
    pub fn holds(&mut self, condition: &Scalar) -> Result<bool> {
        if let Scalar::Apply(Operation::Compare(comparison), sides) = condition
            && let [left, right] = &sides[..]
            && let Some(left) = self.integer(left)
            && let Some(right) = self.integer(right)
        {
            return Ok(comparison.holds(left.cmp(&right)));
        }
        Ok(self.test(condition)? == Some(true))
    }

    #[inline]
    pub(super) fn all_hold(&mut self, conditions: &[Scalar]) -> Result<bool> {
        for condition in conditions {
            if !self.holds(condition)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub(super) fn test(&mut self, condition: &Scalar) -> Result<Truth> {
        let Scalar::Apply(operation, operands) = condition else {
            return Ok(self.evaluate(condition)?.as_bool());
        };
        match operation {
            Operation::Compare(comparison) => self.with_pair(operands, |a, b| compare(*comparison, a, b)),
            Operation::And => any_is(false, operands.iter().map(|operand| self.test(operand))),
            Operation::Or => any_is(true, operands.iter().map(|operand| self.test(operand))),
            Operation::Not => Ok(self.test(&operands[0])?.map(|truth| !truth)),
            Operation::IsDistinct => self.with_pair(operands, |a, b| Some(a != b)),
            Operation::IsNull | Operation::EveryFieldIsNull => {
                self.with_value(&operands[0], |value| Some(fields(value).iter().all(Value::is_null)))
            }
            Operation::IsNotNull | Operation::NoFieldIsNull => {
                self.with_value(&operands[0], |value| Some(!fields(value).iter().any(Value::is_null)))
            }
            Operation::InSet(set) => self.with_value(&operands[0], |value| is_in_set(value, set)),
            _ => Ok(self.apply(operation, operands)?.as_bool()),
        }
    }

    #[inline]
    pub(super) fn with_value<T>(&mut self, scalar: &Scalar, read: impl FnOnce(&Value) -> T) -> Result<T> {
        match self.plain(scalar) {
            Some(value) => Ok(read(value)),
            None => Ok(read(&self.compute(scalar)?)),
        }
    }

    #[inline]
    fn with_pair<T>(&mut self, pair: &[Scalar], read: impl FnOnce(&Value, &Value) -> T) -> Result<T> {
        if let (Some(left), Some(right)) = (self.plain(&pair[0]), self.plain(&pair[1])) {
            return Ok(read(left, right));
        }
        let left = self.evaluate(&pair[0])?;
        self.with_value(&pair[1], |right| read(&left, right))
    }

    fn compute(&mut self, scalar: &Scalar) -> Result<Value> {
        match scalar {
            Scalar::Apply(Operation::Call(builtin), operands) => self.call(builtin, operands),
            Scalar::Apply(operation, operands) => match operation {
                Operation::Compare(_)
                | Operation::And
                | Operation::Or
                | Operation::Not
                | Operation::IsDistinct
                | Operation::IsNull
                | Operation::IsNotNull
                | Operation::EveryFieldIsNull
                | Operation::NoFieldIsNull
                | Operation::InSet(_) => self.test(scalar).map(Value::from),
                _ => self.apply(operation, operands),
            },
            Scalar::Subquery(subplan) => self.subquery(subplan),
            Scalar::Parameter(index) if *index >= self.parameters.len() => {
                bail!(UNDEFINED_PARAMETER, "no value found for parameter {}", index + 1)
            }
            Scalar::Constant(_) | Scalar::Slot(_) | Scalar::Parameter(_) => self.evaluate(scalar),
        }
    }

    fn call(&mut self, builtin: &Builtin, operands: &[Scalar]) -> Result<Value> {
        match operands {
            [a] => self.evaluate(a).and_then(|a| self.invoke(builtin, &[a])),
            [a, b] => {
                let arguments = [self.evaluate(a)?, self.evaluate(b)?];
                self.invoke(builtin, &arguments)
            }
            _ => self.collect(operands).and_then(|arguments| self.invoke(builtin, &arguments)),
        }
    }

    #[inline]
    pub(super) fn invoke(&self, builtin: &Builtin, arguments: &[Value]) -> Result<Value> {
        let call = builtin.call(arguments, self.environment);
        match builtin.function.body {
            _ if builtin.skips(arguments) => Ok(Value::Null),
            Body::Scalar(function) => {
                quorate_memory::check()?;
                function(&call)
            }
            Body::Host(index) => functions::hosted(index)(self.context(), &call),
            _ => Err(Error::internal(format!("{} is not a plain function", builtin.function.signature))),
        }
    }

    fn apply(&mut self, operation: &Operation, operands: &[Scalar]) -> Result<Value> {
        fiber::check_stack()?;
        Ok(match operation {
            Operation::Call(builtin) => self.call(builtin, operands)?,
            Operation::Cast(cast) => cast.conversion.apply(self.evaluate(&operands[0])?, self.environment)?,
            Operation::Routine(routine) => {
                self.collect(operands).and_then(|arguments| self.call_routine(routine, arguments))?
            }
            Operation::CompareRows(comparison) => self.compare_rows(*comparison, operands)?.into(),
            Operation::Is(BooleanTest::Unknown) => self.test(&operands[0])?.is_none().into(),
            Operation::Is(wanted) => (self.test(&operands[0])? == Some(*wanted == BooleanTest::True)).into(),
            Operation::In => {
                let value = self.evaluate(&operands[0])?;
                let equals = |item| self.with_value(item, |item| compare(Comparison::Equal, &value, item));
                any_is(true, operands[1..].iter().map(equals))?.into()
            }
            Operation::Quantified { test, all } => self.quantified(test, *all, operands)?.into(),
            Operation::Case => self.case(operands)?,
            Operation::Let(slot) => {
                let bound = self.evaluate(&operands[0])?;
                self.set(*slot, bound);
                self.evaluate(&operands[1])?
            }
            Operation::Coalesce => {
                let mut values = operands.iter().map(|operand| self.evaluate(operand));
                values.find(|value| !matches!(value, Ok(Value::Null))).unwrap_or(Ok(Value::Null))?
            }
            Operation::NullIf => {
                self.with_pair(operands, |a, b| if a == b { Value::Null } else { a.clone() })?
            }
            Operation::Greatest => extreme(self.collect(operands)?, Ordering::Greater),
            Operation::Least => extreme(self.collect(operands)?, Ordering::Less),
            Operation::Array => Array::from(self.collect(operands)?).into(),
            Operation::Stack => Array::stack(&self.collect(operands)?)?.into(),
            Operation::Row(shape) => Record::new(shape.clone(), self.collect(operands)?)?.into(),
            Operation::Field(position) => self
                .with_value(&operands[0], |record| {
                    record.as_record().and_then(|it| it.values.get(*position).cloned())
                })?
                .into(),
            Operation::Subscript(subscript) => subscripted(subscript, &self.collect(operands)?)?,
            Operation::Collate(collation) => {
                self.with_value(&operands[0], |value| collation.collated(value))??
            }
            Operation::ChangeCase { collation, upper } => {
                let change = |text: &Value| -> Result<Value> {
                    let changed =
                        collation.collator().zip(text.as_str()).map(|(by, text)| by.with_case(text, *upper));
                    Ok(changed.transpose()?.into())
                };
                match self.evaluate(&operands[0])? {
                    Value::Array(texts) => texts.map(change)?.into(),
                    text => change(&text)?,
                }
            }
            Operation::MayMatch => self.with_pair(operands, super::key_filter::may_match)?.into(),
            Operation::Uncollate => self.with_value(&operands[0], uncollated)??,
            _ => return Err(Error::internal("a condition was evaluated as a value")),
        })
    }

    fn case(&mut self, operands: &[Scalar]) -> Result<Value> {
        let (arms, otherwise) = operands.as_chunks();
        for [condition, result] in arms {
            if self.holds(condition)? {
                return self.evaluate(result);
            }
        }
        self.evaluate(&otherwise[0])
    }

    fn compare_rows(&mut self, comparison: Comparison, operands: &[Scalar]) -> Result<Truth> {
        let (left, right) = operands.split_at(operands.len() / 2);
        for (left, right) in left.iter().zip(right) {
            let (left, right) = (self.evaluate(left)?, self.evaluate(right)?);
            if left.is_null() || left != right {
                return Ok(compare(comparison, &left, &right));
            }
        }
        Ok(Some(comparison.holds(Ordering::Equal)))
    }

    fn quantified(&mut self, test: &Test, all: bool, operands: &[Scalar]) -> Result<Truth> {
        let (left, array) = (self.evaluate(&operands[0])?, self.evaluate(&operands[1])?);
        let Some(array) = array.as_array() else { return Ok(None) };
        let test = |element: &Value| match test {
            Test::Compare(comparison) => Ok(compare(*comparison, &left, element)),
            Test::Routine(routine) => {
                Ok(self.call_routine(routine, vec![left.clone(), element.clone()])?.as_bool())
            }
            Test::Operator(operator) => {
                Ok(self.invoke(operator, &[left.clone(), element.clone()])?.as_bool())
            }
        };
        any_is(!all, array.elements().iter().map(test))
    }
}

#[inline]
fn compare(comparison: Comparison, left: &Value, right: &Value) -> Truth {
    match (left, right) {
        (Value::Int(left), Value::Int(right)) => Some(comparison.holds(left.cmp(right))),
        (Value::Null, _) | (_, Value::Null) => None,
        _ => Some(comparison.holds(left.cmp(right))),
    }
}

/// `OR` if `decisive` is true, and `AND` if it is false. It stops at the first decisive truth.
#[inline]
pub(super) fn any_is(decisive: bool, truths: impl Iterator<Item = Result<Truth>>) -> Result<Truth> {
    let mut result = Some(!decisive);
    for truth in truths {
        match truth? {
            Some(truth) if truth == decisive => return Ok(Some(decisive)),
            Some(_) => {}
            None => result = None,
        }
    }
    Ok(result)
}

/// What `IS NULL` looks at.
fn fields(value: &Value) -> &[Value] {
    value.as_record().map_or(std::slice::from_ref(value), |record| &record.values)
}

fn is_in_set(value: &Value, sorted: &[Value]) -> Truth {
    if value.is_null() {
        return None;
    }
    let found = sorted.binary_search(value).is_ok();
    (found || !sorted.last().is_some_and(Value::is_null)).then_some(found)
}

fn extreme(values: Vec<Value>, wanted: Ordering) -> Value {
    let known = values.into_iter().filter(|value| !value.is_null());
    known.reduce(|best, next| if next.cmp(&best) == wanted { next } else { best }).unwrap_or_default()
}

fn subscripted(subscript: &Subscript, operands: &[Value]) -> Result<Value> {
    let (subscripts, replacement) =
        operands[1..].split_at(operands.len() - 1 - usize::from(subscript.assigns));
    let (container, replacement) = (&operands[0], replacement.first());
    if subscript.jsonb {
        return match (replacement, container.as_jsonb()) {
            (Some(new), _) => json::assign_subscript(container, subscripts, new),
            (None, Some(document)) => json::subscript(document, subscripts),
            (None, None) => Ok(Value::Null),
        };
    }
    let Some(numbers) = subscripts.iter().map(Value::as_int).collect::<Option<Vec<i64>>>() else {
        if subscript.assigns {
            bail!(NULL_VALUE_NOT_ALLOWED, "array subscript in assignment must not be null");
        }
        return Ok(Value::Null);
    };
    let empty = Array::default();
    let array = container.as_array().unwrap_or(&empty);
    if let [index] = numbers[..]
        && let Some(part) = quorate_values::geometry::part(container, index)
    {
        return Ok(part);
    }
    let Some(given) = &subscript.slice else {
        return replacement.map_or_else(
            || Ok(array.get(&numbers)),
            |new| Ok(array.with_element(&numbers, new.clone())?.into()),
        );
    };
    let mut numbers = numbers.into_iter();
    let mut bound = |is_given: bool| if is_given { numbers.next() } else { None };
    let bounds: Vec<_> = given.iter().map(|&(lower, upper)| (bound(lower), bound(upper))).collect();
    Ok(match replacement.map(Value::as_array) {
        Some(Some(new)) => array.with_slice(&bounds, new)?.into(),
        None if !container.is_null() => array.slice(&bounds).into(),
        _ => container.clone(),
    })
}
