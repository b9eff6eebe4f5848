//! Comparisons of rows, and the tests built from comparisons: `IN`, `BETWEEN`, `IS DISTINCT FROM`, `NULLIF`.

use quorate_catalog::Catalog;
use quorate_catalog::tree::{Case, Expr, ExprKind};
use quorate_syntax::ast;
use quorate_values::registry::Comparison;
use quorate_values::{CastContext, Error, Result, Type, bail};

use super::binding::Binding;
use super::operators::Symbol;
use super::sources::source_read;
use super::{AnyOperator, aggregates, calls, coerce, expr, operators, overload};

/// The fields of `ROW(...)`, which is compared field by field, unlike other records.
fn constructor(expr: &mut Expr) -> Option<&mut Vec<Expr>> {
    match &mut expr.kind {
        ExprKind::Row(row) if expr.ty == Type::RECORD && row.whole.is_none() => Some(&mut row.fields),
        _ => None,
    }
}

fn boolean(kind: ExprKind) -> Expr {
    Expr::new(kind, Type::BOOL)
}

fn check_lengths(left: &[Expr], right: &[Expr]) -> Result<()> {
    if left.len() != right.len() {
        bail!(SYNTAX_ERROR, "unequal number of entries in row expressions");
    }
    Ok(())
}

/// `left symbol right`, for scalars or row constructors.
pub(super) fn binary<'n>(
    binding: &mut Binding,
    symbol: impl Into<Symbol<'n>>,
    mut left: Expr,
    mut right: Expr,
) -> Result<Expr> {
    match (constructor(&mut left), constructor(&mut right)) {
        (Some(left), Some(right)) => {
            compare_rows(binding, symbol.into(), std::mem::take(left), std::mem::take(right))
        }
        _ => operators::apply_operator(binding, symbol, vec![left, right]),
    }
}

/// The operands that a row constructor or a scalar brings to a comparison with a subquery.
pub(super) fn spread(mut expr: Expr) -> Vec<Expr> {
    constructor(&mut expr).map(std::mem::take).unwrap_or_else(|| vec![expr])
}

pub(super) fn compare_rows(
    binding: &mut Binding,
    symbol: Symbol,
    left: Vec<Expr>,
    right: Vec<Expr>,
) -> Result<Expr> {
    check_lengths(&left, &right)?;
    if left.is_empty() {
        bail!(FEATURE_NOT_SUPPORTED, "cannot compare rows of zero length");
    }
    let mut tests = Vec::with_capacity(left.len());
    for (left, right) in left.into_iter().zip(right) {
        let test = operators::apply_operator(binding, symbol, vec![left, right])?;
        if test.ty != Type::BOOL {
            let ty = test.ty.name(binding.catalog());
            bail!(DATATYPE_MISMATCH, "row comparison operator must yield type boolean, not type {ty}");
        }
        tests.push(test);
    }
    let symbol = symbol.text;
    let comparison = match symbol {
        "<>" => return Ok(Expr::or(tests)),
        _ if symbol == "=" || tests.len() == 1 => return Ok(Expr::and(tests)),
        "<" => Comparison::Less,
        "<=" => Comparison::LessOrEqual,
        ">" => Comparison::Greater,
        ">=" => Comparison::GreaterOrEqual,
        _ => bail!(
            FEATURE_NOT_SUPPORTED,
            "could not determine interpretation of row comparison operator {symbol}"
        ),
    };
    let pairs = tests.into_iter().map(|test| ordered_pair(binding, test));
    let (left, right) = pairs.collect::<Result<_>>()?;
    Ok(boolean(ExprKind::CompareRows { comparison, left, right }))
}

/// The operands of a comparison, cast if need be so that the order of their values decides it.
fn ordered_pair(binding: &mut Binding, comparison: Expr) -> Result<(Expr, Expr)> {
    if comparison.user_operator().is_some() {
        bail!(
            FEATURE_NOT_SUPPORTED,
            "could not determine interpretation of a user-defined comparison operator"
        );
    }
    let mut operands = match comparison.kind {
        ExprKind::Compare { left, right, .. } => return Ok((*left, *right)),
        ExprKind::Call(call) => call.arguments,
        _ => vec![],
    };
    coerce::unify(binding, "comparison", &mut operands)?;
    match <[Expr; 2]>::try_from(operands) {
        Ok([left, right]) => Ok((left, right)),
        Err(_) => Err(Error::internal("a comparison lacks two operands")),
    }
}

/// Copies of the operands of a user's `=`, for a construct that has to read them again.
fn operand_copies(binding: &mut Binding, construct: &str, equal: &Expr) -> Result<Option<Vec<Expr>>> {
    let (ExprKind::Call(call), Some(_)) = (&equal.kind, equal.user_operator()) else { return Ok(None) };
    if equal.ty != Type::BOOL || call.returns_set {
        bail!(DATATYPE_MISMATCH, "{construct} requires = operator to yield boolean");
    } else if aggregates::any_volatile(binding.binder(), &call.arguments) {
        return Err(Error::unsupported(format_args!(
            "{construct} with a user-defined = and a volatile operand"
        )));
    }
    call.arguments.iter().map(|operand| binding.duplicate(operand)).collect::<Result<_>>().map(Some)
}

/// `IS DISTINCT FROM` by a user's `=`, which is asked only if neither operand is null.
fn distinct_by(binding: &mut Binding, equal: Expr, operands: Vec<Expr>, negated: bool) -> Result<Expr> {
    let nulls = calls::call_with(binding, ast::Name::builtin("num_nulls", 0), operands, false)?;
    let count = |count: i64| {
        let nulls = Expr::new(ExprKind::CaseOperand, Type::INT4);
        Expr::compare(Comparison::Equal, nulls, Expr::constant(count, Type::INT4))
    };
    let answer = if negated { equal } else { boolean(ExprKind::Not(Box::new(equal))) };
    let arms = vec![(count(0), answer), (count(1), Expr::boolean(!negated))];
    Ok(boolean(ExprKind::Case(Box::new(Case {
        operand: Some(nulls),
        arms,
        otherwise: Expr::boolean(negated),
    }))))
}

pub(super) fn is_distinct(
    binding: &mut Binding,
    mut left: Expr,
    mut right: Expr,
    negated: bool,
) -> Result<Expr> {
    let mut pair = |left, right| {
        let equal = operators::apply_operator(binding, "=", vec![left, right])?;
        if let Some(operands) = operand_copies(binding, "IS DISTINCT FROM", &equal)? {
            return distinct_by(binding, equal, operands, negated);
        }
        let (left, right) = ordered_pair(binding, equal)?;
        Ok(boolean(ExprKind::IsDistinct { left: Box::new(left), right: Box::new(right), negated }))
    };
    let (Some(lefts), Some(rights)) = (constructor(&mut left), constructor(&mut right)) else {
        return pair(left, right);
    };
    check_lengths(lefts, rights)?;
    let tests = lefts
        .drain(..)
        .zip(rights.drain(..))
        .map(|(left, right)| pair(left, right))
        .collect::<Result<_>>()?;
    Ok(if negated { Expr::and(tests) } else { Expr::or(tests) })
}

pub(super) fn null_if(binding: &mut Binding, left: Expr, right: Expr) -> Result<Expr> {
    let own = left.ty.base(binding.catalog()).unmodified();
    let equal = operators::apply_operator(binding, "=", vec![left, right])?;
    if let Some(mut operands) = operand_copies(binding, "NULLIF", &equal)? {
        let otherwise = operands.swap_remove(0);
        let (ty, arms) = (otherwise.ty, vec![(equal, Expr::null(otherwise.ty))]);
        return Ok(Expr::new(ExprKind::Case(Box::new(Case { operand: None, arms, otherwise })), ty));
    }
    let (left, right) = ordered_pair(binding, equal)?;
    let compared = left.ty;
    // PostgreSQL compares dates and timestamps of different types as they are, so its result is not widened.
    let narrow = match &left.kind {
        ExprKind::Cast { operand, .. }
            if matches!(own, Type::DATE | Type::TIMESTAMP) && !compared.is(own) =>
        {
            operand
        }
        _ => return Ok(Expr::new(ExprKind::NullIf(Box::new(left), Box::new(right)), compared)),
    };
    // Casting back is exact, except for a local time that its zone skips.
    if aggregates::any_volatile(binding.binder(), [&**narrow]) {
        return coerce::cast(
            binding,
            Expr::new(ExprKind::NullIf(Box::new(left), Box::new(right)), compared),
            own,
        );
    }
    let otherwise = binding.duplicate(narrow)?;
    let otherwise = coerce::implicit(binding, otherwise, own)?;
    let ty = otherwise.ty;
    let arms = vec![(Expr::compare(Comparison::Equal, left, right), Expr::null(ty))];
    Ok(Expr::new(ExprKind::Case(Box::new(Case { operand: None, arms, otherwise })), ty))
}

pub(super) fn between(
    binding: &mut Binding,
    [operand, low, high]: [&ast::Expr; 3],
    symmetric: bool,
    negated: bool,
) -> Result<Expr> {
    let (operand, low, high) =
        (expr::bind_expr(binding, operand)?, expr::bind_expr(binding, low)?, expr::bind_expr(binding, high)?);
    let mut ranges = Vec::with_capacity(2);
    if symmetric {
        ranges.push([binding.duplicate(&operand)?, binding.duplicate(&high)?, binding.duplicate(&low)?]);
    }
    ranges.insert(0, [operand, low, high]);
    let (below, above) = if negated { ("<", ">") } else { (">=", "<=") };
    let tests = ranges.into_iter().map(|[operand, low, high]| {
        let copy = binding.duplicate(&operand)?;
        let ends = vec![
            binary(binding, below, copy, low)?,
            binary(binding, above, binding.parameters().as_inferred(operand), high)?,
        ];
        Ok(if negated { Expr::or(ends) } else { Expr::and(ends) })
    });
    let tests = tests.collect::<Result<_>>()?;
    Ok(if negated { Expr::and(tests) } else { Expr::or(tests) })
}

pub(super) fn in_list(
    binding: &mut Binding,
    operand: &ast::Expr,
    list: &[ast::Expr],
    negated: bool,
) -> Result<Expr> {
    let operand = expr::bind_expr(binding, operand)?;
    let mut items = expr::bind_exprs(binding, list)?;
    let is_fixed = |item: &Expr| !item.any(|part| source_read(part).is_some());
    let mut tests = Vec::new();
    if let Some(ty) = list_type(binding.catalog(), &operand, items.iter().filter(|item| is_fixed(item))) {
        let mut pair = [binding.duplicate(&operand)?, Expr::null(ty)];
        let symbol = if negated { "<>" } else { "=" };
        let operator = operators::find_operator(binding.binder(), symbol.into(), &[operand.ty, ty])?;
        if let AnyOperator::Builtin(operator) = operator
            && operator.comparison.is_some()
        {
            overload::pass_arguments(binding, &mut pair, &operator.arguments)?;
            let [operand, sample] = pair;
            let list = items.extract_if(.., |item| is_fixed(item)).map(|item| {
                let item = coerce::implicit(binding, item, ty)?;
                coerce::implicit(binding, item, sample.ty)
            });
            let list = list.collect::<Result<_>>()?;
            tests.push(boolean(ExprKind::InList { operand: Box::new(operand), list, negated }));
        }
    }
    for item in items {
        let operand = binding.duplicate(&operand)?;
        tests.push(binary(binding, if negated { "<>" } else { "=" }, operand, item)?);
    }
    Ok(if negated { Expr::and(tests) } else { Expr::or(tests) })
}

/// The one type that several items of an `IN` list can share with its operand, if there is one.
fn list_type<'e>(catalog: &Catalog, operand: &Expr, items: impl Iterator<Item = &'e Expr>) -> Option<Type> {
    let types: Vec<_> = std::iter::once(operand.ty).chain(items.map(|item| item.ty)).collect();
    let common = coerce::common_type(catalog, types.iter().copied()).ok()?.unmodified();
    let reachable = types.iter().all(|&ty| coerce::can_cast(catalog, ty, common, CastContext::Implicit));
    (types.len() > 2 && reachable && common != Type::RECORD).then_some(common)
}
