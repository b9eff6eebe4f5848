//! Expressions: the dispatch on their kind, literals, conditions and `CASE`.

use quorate_catalog::tree::{BooleanTest, Case, Expr, ExprKind};
use quorate_syntax::ast;
use quorate_syntax::ast::{ExprKind as Syntax, Literal};
use quorate_values::encoding::text;
use quorate_values::{Result, Text, Type, bail, error};

use super::binding::Binding;
use super::clause::Clause;
use super::{aggregates, at, calls, coerce, comparisons, containers, operators, subqueries, visibility};

pub(super) fn bind_expr(binding: &mut Binding, expr: &ast::Expr) -> Result<Expr> {
    quorate_fiber::check_stack()?;
    binding.binder().environment.check_interrupts()?;
    let mut bound = unplaced(binding, expr).map_err(at(expr.position))?;
    bound.position = expr.position;
    Ok(bound)
}

pub(super) fn bind_exprs(binding: &mut Binding, exprs: &[ast::Expr]) -> Result<Vec<Expr>> {
    exprs.iter().map(|expr| bind_expr(binding, expr)).collect()
}

/// The columns that an item of a list stands for, if it ends in `*`.
pub(super) fn expand_star(binding: &mut Binding, expr: &ast::Expr) -> Result<Option<Vec<(Text, Expr)>>> {
    let columns = match &expr.kind {
        Syntax::Star(qualifier) => visibility::star(binding, qualifier),
        Syntax::AllFields(record) => {
            bind_expr(binding, record).and_then(|record| containers::all_fields(binding, record))
        }
        _ => return Ok(None),
    };
    let mut columns = columns.map_err(at(expr.position))?;
    columns.iter_mut().for_each(|(_, column)| column.position = expr.position);
    Ok(Some(columns))
}

/// A list in which `t.*` stands for several items.
pub(super) fn expanded_exprs(binding: &mut Binding, exprs: &[ast::Expr]) -> Result<Vec<Expr>> {
    let mut bound = Vec::with_capacity(exprs.len());
    for expr in exprs {
        match expand_star(binding, expr)? {
            Some(columns) => bound.extend(columns.into_iter().map(|(_, column)| column)),
            None => bound.push(bind_expr(binding, expr)?),
        }
    }
    Ok(bound)
}

/// A boolean operand of `construct`.
pub(super) fn boolean(binding: &mut Binding, construct: &str, expr: &ast::Expr) -> Result<Expr> {
    let bound = bind_expr(binding, expr)?;
    coerce::argument_of(binding, construct, bound, Type::BOOL)
}

/// The condition that makes up a clause such as `WHERE`.
pub(super) fn bind_condition(
    binding: &mut Binding,
    clause: Clause,
    expr: Option<&ast::Expr>,
) -> Result<Option<Expr>> {
    let construct = match clause {
        Clause::JOIN => "JOIN/ON",
        Clause::MERGE_WHEN => "WHEN",
        _ => clause.name,
    };
    expr.map(|expr| binding.in_clause(clause, |binding| boolean(binding, construct, expr))).transpose()
}

// Each arm is one call, which keeps this frame small: it is on the stack once for each level of nesting.
fn unplaced(binding: &mut Binding, expr: &ast::Expr) -> Result<Expr> {
    match &expr.kind {
        Syntax::Literal(literal) => bind_literal(binding, literal),
        Syntax::Parameter(number) => super::variables::numbered(binding, *number),
        Syntax::Column(names) => visibility::bind_column(binding, names),
        Syntax::Star(qualifier) => visibility::whole_row(binding, qualifier),
        Syntax::CurrentOf(_) => bail!(SYNTAX_ERROR, "CURRENT OF is not allowed in this context"),
        Syntax::Default => bail!(SYNTAX_ERROR, "DEFAULT is not allowed in this context"),
        Syntax::AllFields(_) => {
            bail!(FEATURE_NOT_SUPPORTED, "row expansion via \"*\" is not supported here")
        }
        Syntax::Field(record, name) => {
            bind_expr(binding, record).and_then(|record| containers::bind_field(binding, record, name))
        }
        Syntax::Subscript(container, subscripts) => bind_expr(binding, container)
            .and_then(|container| containers::bind_subscript(binding, container, subscripts)),
        Syntax::Cast(operand, ty) => {
            binding.binder().type_name(ty).and_then(|ty| written_cast(binding, operand, ty))
        }
        Syntax::Collate(operand, name) => collate(binding, operand, name),
        Syntax::Operator { operator, left, right } => {
            written_operator(binding, operator, left.as_deref(), right)
        }
        Syntax::And(operands) => junction(binding, "AND", operands).map(Expr::and),
        Syntax::Or(operands) => junction(binding, "OR", operands).map(Expr::or),
        Syntax::Not(operand) => not(binding, operand),
        Syntax::IsNull { operand, negated } => is_null(binding, operand, *negated),
        Syntax::Is { operand, test, negated } => truth_test(binding, operand, *test, *negated),
        Syntax::IsDistinct { left, right, negated } => written_is_distinct(binding, left, right, *negated),
        Syntax::Between { operand, low, high, symmetric, negated } => {
            comparisons::between(binding, [operand, low, high], *symmetric, *negated)
        }
        Syntax::InList { operand, list, negated } => comparisons::in_list(binding, operand, list, *negated),
        Syntax::QuantifiedArray { operator, left, array, all } => {
            bind_pair(binding, left, array).and_then(|(left, array)| {
                operators::quantified_array(
                    binding,
                    operators::operator_symbol(binding.binder(), operator)?,
                    left,
                    array,
                    *all,
                )
            })
        }
        Syntax::QuantifiedQuery { operator, left, query, all } => {
            operators::operator_symbol(binding.binder(), operator)
                .and_then(|symbol| subqueries::quantified_query(binding, symbol, left, query, *all))
        }
        Syntax::Subquery(query) => subqueries::inner_query(binding, query)
            .and_then(|query| subqueries::scalar_subquery(binding, query)),
        Syntax::Exists(query) => subqueries::exists(binding, query),
        Syntax::ArrayQuery(query) => subqueries::array_subquery(binding, query),
        Syntax::Array(items) => containers::bind_array(binding, items, None),
        Syntax::Row(fields) => expanded_exprs(binding, fields).and_then(containers::bind_row),
        Syntax::Case { operand, arms, otherwise } => without_sets(binding, "CASE", |binding| {
            bind_case(binding, operand.as_deref(), arms, otherwise.as_deref())
        }),
        Syntax::Coalesce(operands) => {
            without_sets(binding, "COALESCE", |binding| coalesce(binding, operands))
        }
        Syntax::NullIf(left, right) => bind_pair(binding, left, right)
            .and_then(|(left, right)| comparisons::null_if(binding, left, right)),
        Syntax::Extreme { greatest, operands } => extreme(binding, *greatest, operands),
        Syntax::Grouping(keys) => aggregates::grouping_call(binding, keys),
        Syntax::Current { keyword, precision } => calls::current(binding, keyword, *precision),
        Syntax::Call(call) => calls::bind_call(binding, call),
    }
}

fn bind_pair(binding: &mut Binding, left: &ast::Expr, right: &ast::Expr) -> Result<(Expr, Expr)> {
    Ok((bind_expr(binding, left)?, bind_expr(binding, right)?))
}

fn bind_literal(binding: &mut Binding, literal: &Literal) -> Result<Expr> {
    let read =
        |written: &str, ty| Ok(Expr::constant(text::parse(written, ty, binding.binder().environment)?, ty));
    match literal {
        Literal::Null => Ok(Expr::null(Type::UNKNOWN)),
        Literal::Boolean(value) => Ok(Expr::boolean(*value)),
        Literal::String(string) => Ok(Expr::constant(string.as_str(), Type::UNKNOWN)),
        Literal::Bits(digits) => read(digits, Type::BIT),
        Literal::Number(digits) => match digits.parse::<i64>() {
            Ok(integer) if i32::try_from(integer).is_ok() => Ok(Expr::constant(integer, Type::INT4)),
            Ok(integer) => Ok(Expr::constant(integer, Type::INT8)),
            Err(_) => read(digits, Type::NUMERIC),
        },
    }
}

fn written_cast(binding: &mut Binding, operand: &ast::Expr, ty: Type) -> Result<Expr> {
    let base = ty.base(binding.catalog());
    let operand = match &operand.kind {
        Syntax::Array(items) if base.element(binding.catalog()).is_some() => {
            containers::bind_array(binding, items, Some(base))?
        }
        _ => bind_expr(binding, operand)?,
    };
    coerce::cast(binding, operand, ty)
}

fn collate(binding: &mut Binding, operand: &ast::Expr, name: &ast::Name) -> Result<Expr> {
    let operand = Box::new(bind_expr(binding, operand)?);
    let (ty, collation) = (operand.ty, super::collation::named(binding.binder(), name, operand.ty)?);
    Ok(Expr::new(ExprKind::Collate { operand, collation }, ty))
}

fn written_operator(
    binding: &mut Binding,
    operator: &ast::Name,
    left: Option<&ast::Expr>,
    right: &ast::Expr,
) -> Result<Expr> {
    let symbol = operators::operator_symbol(binding.binder(), operator)?;
    match (left, &right.kind) {
        (None, _) => bind_expr(binding, right)
            .and_then(|operand| operators::apply_operator(binding, symbol, vec![operand])),
        (Some(left), Syntax::Subquery(query)) if matches!(left.kind, Syntax::Row(_)) => {
            subqueries::row_with_subquery(binding, symbol, left, query)
        }
        (Some(left), _) => bind_pair(binding, left, right)
            .and_then(|(left, right)| comparisons::binary(binding, symbol, left, right)),
    }
}

fn junction(binding: &mut Binding, construct: &str, operands: &[ast::Expr]) -> Result<Vec<Expr>> {
    operands.iter().map(|operand| boolean(binding, construct, operand)).collect()
}

fn not(binding: &mut Binding, operand: &ast::Expr) -> Result<Expr> {
    Ok(Expr::new(ExprKind::Not(Box::new(boolean(binding, "NOT", operand)?)), Type::BOOL))
}

fn is_null(binding: &mut Binding, operand: &ast::Expr, negated: bool) -> Result<Expr> {
    Ok(Expr::new(ExprKind::IsNull { operand: Box::new(bind_expr(binding, operand)?), negated }, Type::BOOL))
}

fn truth_test(binding: &mut Binding, operand: &ast::Expr, test: BooleanTest, negated: bool) -> Result<Expr> {
    let construct = format!("IS {}{test:?}", if negated { "NOT " } else { "" }).to_uppercase();
    Ok(Expr::new(
        ExprKind::Is { operand: Box::new(boolean(binding, &construct, operand)?), test, negated },
        Type::BOOL,
    ))
}

fn written_is_distinct(
    binding: &mut Binding,
    left: &ast::Expr,
    right: &ast::Expr,
    negated: bool,
) -> Result<Expr> {
    // Against a bare NULL the other side needs no equality operator.
    let other = match (&left.kind, &right.kind) {
        (_, Syntax::Literal(Literal::Null)) => bind_expr(binding, left)?,
        (Syntax::Literal(Literal::Null), _) => bind_expr(binding, right)?,
        _ => {
            return bind_pair(binding, left, right)
                .and_then(|(left, right)| comparisons::is_distinct(binding, left, right, negated));
        }
    };
    let right = Box::new(Expr::null(other.ty));
    Ok(Expr::new(ExprKind::IsDistinct { left: Box::new(other), right, negated }, Type::BOOL))
}

/// Binds a construct that computes its operands only sometimes, and so cannot hold sets.
fn without_sets<'a>(
    binding: &mut Binding<'a>,
    construct: &str,
    bind: impl FnOnce(&mut Binding<'a>) -> Result<Expr>,
) -> Result<Expr> {
    let before = binding.level().set_calls;
    let bound = bind(binding)?;
    if binding.level().set_calls != before {
        return Err(error!(FEATURE_NOT_SUPPORTED, "set-returning functions are not allowed in {construct}")
            .with_hint("You might be able to move the set-returning function into a LATERAL FROM item."));
    }
    Ok(bound)
}

fn bind_case(
    binding: &mut Binding,
    operand: Option<&ast::Expr>,
    written_arms: &[(ast::Expr, ast::Expr)],
    otherwise: Option<&ast::Expr>,
) -> Result<Expr> {
    let operand = operand
        .map(|operand| bind_expr(binding, operand).and_then(|operand| coerce::known(binding, operand)))
        .transpose()?;
    let mut arms = Vec::with_capacity(written_arms.len());
    for (when, then) in written_arms {
        let mut condition = bind_expr(binding, when)?;
        if let Some(operand) = &operand {
            let operands = vec![Expr::new(ExprKind::CaseOperand, operand.ty), condition];
            condition = operators::apply_operator(binding, "=", operands).map_err(at(when.position))?;
        }
        arms.push((
            coerce::argument_of(binding, "CASE/WHEN", condition, Type::BOOL)?,
            bind_expr(binding, then)?,
        ));
    }
    let mut otherwise =
        otherwise.map_or(Ok(Expr::null(Type::UNKNOWN)), |otherwise| bind_expr(binding, otherwise))?;
    let ty = coerce::unify(
        binding,
        "CASE",
        std::iter::once(&mut otherwise).chain(arms.iter_mut().map(|(_, result)| result)),
    )?;
    Ok(Expr::new(ExprKind::Case(Box::new(Case { operand, arms, otherwise })), ty))
}

fn coalesce(binding: &mut Binding, operands: &[ast::Expr]) -> Result<Expr> {
    let mut operands = bind_exprs(binding, operands)?;
    let ty = coerce::unify(binding, "COALESCE", &mut operands)?;
    Ok(Expr::new(ExprKind::Coalesce(operands), ty))
}

fn extreme(binding: &mut Binding, greatest: bool, operands: &[ast::Expr]) -> Result<Expr> {
    let mut operands = bind_exprs(binding, operands)?;
    let ty = coerce::unify(binding, if greatest { "GREATEST" } else { "LEAST" }, &mut operands)?;
    coerce::require_order(binding.catalog(), ty, true)?;
    Ok(Expr::new(ExprKind::Extreme { greatest, operands }, ty))
}
