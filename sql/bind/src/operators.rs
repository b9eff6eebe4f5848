//! Applying an operator to scalars.

use quorate_catalog::tree::{Call, CallStyle, Callee, Expr, ExprKind, Quantified, Test};
use quorate_catalog::{Oid, Operator};
use quorate_context::functions::registry;
use quorate_syntax::ast::Name;
use quorate_values::registry::Comparison;
use quorate_values::{Function, Result, Type, bail, error};

use super::binding::Binding;
use super::operator_names::{AnyOperator, operator_signature};
use super::overload::{self, Choice, Types};
use super::{Binder, coerce, containers, polymorphic};

/// An operator as it was written. One that a construct such as `IN` implies is its bare symbol.
#[derive(Clone, Copy)]
pub(super) struct Symbol<'n> {
    pub text: &'n str,
    /// The schema that it was qualified with.
    schema: Option<Oid>,
}

impl<'n> From<&'n str> for Symbol<'n> {
    fn from(text: &'n str) -> Self {
        Symbol { text, schema: None }
    }
}

pub(super) fn operator_symbol<'n>(binder: Binder, operator: &'n Name) -> Result<Symbol<'n>> {
    let schema = match (&operator.schema, binder.schemas(operator)?) {
        (None, _) => None,
        (_, &[schema]) => Some(schema),
        _ => bail!(UNDEFINED_FUNCTION, "operator does not exist: {operator}"),
    };
    Ok(Symbol { text: &operator.name, schema })
}

/// The operator for one or two operands of these types.
pub(super) fn find_operator<'a>(
    binder: Binder<'a>,
    wanted: Symbol,
    actual: &[Type],
) -> Result<AnyOperator<'a>> {
    let catalog = binder.catalog;
    let mut candidates = AnyOperator::named(binder, wanted.schema, wanted.text);
    candidates.retain(|candidate| candidate.operands().len() == actual.len());
    let exact = |types: &[Type]| {
        candidates.iter().copied().find(|it| it.operands().iter().zip(types).all(|(a, b)| a.is(*b)))
    };
    // An untyped operand is first taken to be like the other.
    let found = match *actual {
        [Type::UNKNOWN, other] | [other, Type::UNKNOWN] => {
            exact(&[other; 2]).or_else(|| exact(&[other.base(catalog); 2]))
        }
        _ => exact(actual),
    };
    if let Some(found) = found {
        return Ok(found);
    }
    let declared: Vec<_> = candidates.iter().map(|candidate| candidate.operands()).collect();
    let written = || operator_signature(binder, wanted.text, actual);
    match overload::choose(catalog, actual, &declared) {
        Choice::One(index) => Ok(candidates[index]),
        Choice::None => Err(error!(UNDEFINED_FUNCTION, "operator does not exist: {}", written()).with_hint(
            "No operator matches the given name and argument types. You might need to add explicit type casts.",
        )),
        Choice::Ambiguous => Err(error!(AMBIGUOUS_FUNCTION, "operator is not unique: {}", written()).with_hint(
            "Could not choose a best candidate operator. You might need to add explicit type casts.",
        )),
    }
}

pub(super) fn apply_operator<'n>(
    binding: &mut Binding,
    symbol: impl Into<Symbol<'n>>,
    mut operands: Vec<Expr>,
) -> Result<Expr> {
    let symbol = symbol.into();
    let actual: Types = operands.iter().map(|operand| operand.ty).collect();
    let operator = find_operator(binding.binder(), symbol, &actual)?;
    let solution = overload::pass_arguments(binding, &mut operands, operator.operands())?;
    let operator = match operator {
        AnyOperator::Builtin(operator) => operator,
        AnyOperator::User(operator) => {
            let (callee, result, returns_set) = function_of(binding.binder(), operator)?;
            if returns_set {
                binding.level().clause.allow_set()?;
                binding.level().set_calls += 1;
            }
            let call = Call {
                callee,
                arguments: operands,
                returns_set,
                style: CallStyle::UserOperator(operator.id),
                collation: None,
            };
            let ty = polymorphic::concrete(binding.binder(), result, solution)?;
            return Ok(Expr::new(ExprKind::Call(Box::new(call)), ty));
        }
    };
    if let (Some(comparison), [left, right]) = (plain_comparison(operator), &mut operands[..]) {
        check_comparable(binding, left, right, symbol.text)?;
        return Ok(Expr::compare(comparison, left.take(), right.take()));
    }
    let callee = Callee::Builtin(operator.signature.clone());
    let call = Call::new(callee, operands, CallStyle::Operator);
    Ok(Expr::new(
        ExprKind::Call(Box::new(call)),
        polymorphic::concrete(binding.binder(), operator.result, solution)?,
    ))
}

/// The function of a user's operator, its result, and whether that is a set.
fn function_of(binder: Binder, operator: &Operator) -> Result<(Callee, Type, bool)> {
    let Some((callee, result)) = operator.function.clone() else {
        let signature = operator_signature(binder, &operator.name, &operator.operands);
        bail!(UNDEFINED_FUNCTION, "operator is only a shell: {signature}")
    };
    let returns_set = match &callee {
        Callee::Builtin(signature) => registry().get(signature).is_some_and(|function| function.returns_set),
        Callee::User(id) => binder.catalog.function(*id).is_some_and(|function| function.returns_set),
    };
    Ok((callee, result, returns_set))
}

/// Arrays and records compare by their parts, which must be alike and have an order.
fn check_comparable(binding: &Binding, left: &Expr, right: &Expr, symbol: &str) -> Result<()> {
    let sorting = !matches!(symbol, "=" | "<>");
    coerce::require_order(binding.catalog(), left.ty.element(binding.catalog()).unwrap_or(left.ty), sorting)?;
    let (Some(a), Some(b)) = (containers::shape_of(binding, left), containers::shape_of(binding, right))
    else {
        return Ok(());
    };
    for (index, (a, b)) in a.fields.iter().zip(b.fields.iter()).enumerate() {
        if !a.ty.is(b.ty) {
            let (a, b, column) = (a.ty.name(binding.catalog()), b.ty.name(binding.catalog()), index + 1);
            bail!(
                DATATYPE_MISMATCH,
                "cannot compare dissimilar column types {a} and {b} at record column {column}"
            );
        }
        coerce::require_order(binding.catalog(), a.ty, sorting)?;
    }
    if a.fields.len() != b.fields.len() {
        bail!(DATATYPE_MISMATCH, "cannot compare record types with different numbers of columns");
    }
    Ok(())
}

/// `left symbol ANY (array)`, or `ALL`.
pub(super) fn quantified_array<'n>(
    binding: &mut Binding,
    symbol: impl Into<Symbol<'n>>,
    left: Expr,
    array: Expr,
    all: bool,
) -> Result<Expr> {
    let element = match array.ty.element(binding.catalog()) {
        Some(element) => element,
        None if array.ty == Type::UNKNOWN => Type::UNKNOWN,
        None => bail!(WRONG_OBJECT_TYPE, "op ANY/ALL (array) requires array on right side"),
    };
    let operator = find_operator(binding.binder(), symbol.into(), &[left.ty, element])?;
    let (test, is_boolean) = match operator {
        AnyOperator::Builtin(operator) => {
            let test = plain_comparison(operator).map(Test::Compare);
            (
                test.unwrap_or_else(|| Test::Operator(operator.signature.clone())),
                operator.result == Type::BOOL,
            )
        }
        AnyOperator::User(operator) => {
            let (callee, result, returns_set) = function_of(binding.binder(), operator)?;
            (Test::UserOperator { operator: operator.id, callee }, result == Type::BOOL && !returns_set)
        }
    };
    if !is_boolean {
        bail!(WRONG_OBJECT_TYPE, "op ANY/ALL (array) requires operator to yield boolean");
    }
    let mut operands = [left, Expr::null(element)];
    overload::pass_arguments(binding, &mut operands, operator.operands())?;
    let [left, sample] = operands;
    let array = coerce::implicit(binding, array, binding.binder().array_of(sample.ty.unmodified())?)?;
    Ok(Expr::new(
        ExprKind::Quantified(Box::new(Quantified { left, test, array, all, collation: None })),
        Type::BOOL,
    ))
}

/// The comparison that an operator is, unless it is one such as `~<~`, which takes no collation.
fn plain_comparison(operator: &Function) -> Option<Comparison> {
    operator.comparison.filter(|_| !operator.name.starts_with('~'))
}
