//! Aggregate calls, each collected by the query level that it belongs to.

use quorate_catalog::tree::{Aggregate, AggregateFunction, Callee, Expr, ExprKind, Node, SortKey};
use quorate_context::functions::registry;
use quorate_context::versions::has_v2;
use quorate_syntax::ast;
use quorate_values::{Body, Function, Result, Type, Volatility, bail, error};

use super::binding::Binding;
use super::calls::Resolved;
use super::clause::Clause;
use super::coerce::{self, returns_set};
use super::scopes::Scopes;
use super::sources::source_read;
use super::{Binder, expr, windows};

/// `GROUPING` yields a bit for each argument in an `int4`.
const MAX_GROUPING_ARGUMENTS: usize = 31;

/// `ty` is the key's type.
pub(super) fn sort_key<Key>(
    names: Binder,
    key: Key,
    ty: Type,
    written: &ast::OrderBy,
) -> Result<SortKey<Key>> {
    let (operator, ty) = (written.operator.as_deref().unwrap_or_default(), ty.base(names.catalog));
    let is_for_type = |function: &Function| function.name == operator && function.arguments[0].is(ty);
    if operator.starts_with('#') && !registry().all().iter().any(is_for_type) {
        let ty = ty.name(names.catalog);
        bail!(UNDEFINED_FUNCTION, "operator does not exist: {ty} {operator} {ty}");
    }
    // The first release could not read the mark, and has no other order.
    let by_code_point = operator.starts_with('~') && ty.is_collatable(names.catalog) && has_v2(names.context);
    let nulls_first = written.nulls_first.unwrap_or(written.descending);
    Ok(SortKey { key, descending: written.descending, nulls_first, by_code_point })
}

pub(super) fn sort_keys(binding: &mut Binding, written: &[ast::OrderBy]) -> Result<Vec<SortKey<Expr>>> {
    let keys = written.iter().map(|sort| {
        let key = expr::bind_expr(binding, &sort.expr)?;
        let key = coerce::ordered_key(binding, key, true)?;
        let ty = key.ty;
        sort_key(binding.binder(), key, ty, sort)
    });
    keys.collect()
}

pub(super) fn aggregate_call(
    binding: &mut Binding,
    builtin: Option<&Function>,
    resolved: Resolved,
    written: &ast::Call,
) -> Result<Expr> {
    let (name, mut arguments) = (&written.name, resolved.call.arguments);
    let direct = match builtin.map(|function| function.body) {
        Some(Body::Aggregate(aggregate)) => aggregate.direct_arguments,
        _ => None,
    };
    let (direct_arguments, mut order_by) = match (direct, written.within_group) {
        (Some(_), false) => {
            bail!(WRONG_OBJECT_TYPE, "WITHIN GROUP is required for ordered-set aggregate {name}")
        }
        (None, true) => {
            bail!(WRONG_OBJECT_TYPE, "{name} is not an ordered-set aggregate, so it cannot have WITHIN GROUP")
        }
        (Some(count), true)
            if builtin.is_some_and(|function| !function.variadic) && count != written.arguments.len() =>
        {
            bail!(UNDEFINED_FUNCTION, "ordered-set aggregate {name} takes {count} direct arguments")
        }
        (Some(_), true) => {
            let direct = arguments.drain(..written.arguments.len()).collect();
            let keys = arguments.iter().zip(&written.order_by).map(|(argument, sort)| {
                coerce::require_order(binding.catalog(), argument.ty, true)?;
                sort_key(binding.binder(), binding.duplicate(argument)?, argument.ty, sort)
            });
            (direct, keys.collect::<Result<_>>()?)
        }
        (None, false) => (vec![], sort_keys(binding, &written.order_by)?),
    };
    check_star(&arguments, written)?;
    if written.distinct {
        for argument in &mut arguments {
            *argument = coerce::ordered_key(binding, argument.take(), false)?;
        }
        order_by.iter_mut().try_for_each(|sort| sort_by_argument(sort, &arguments))?;
    }
    let filter = expr::bind_condition(binding, Clause::FILTER, written.filter.as_ref())?;
    let function = match resolved.call.callee {
        Callee::Builtin(signature) => AggregateFunction::Builtin(signature),
        Callee::User(id) => AggregateFunction::User(id),
    };
    let (distinct, ty) = (written.distinct, resolved.ty);
    collect_aggregate(
        binding,
        Aggregate { function, arguments, direct_arguments, distinct, order_by, filter, ty, collation: None },
    )
}

/// Gives each direct argument of `rank(a, b) WITHIN GROUP (ORDER BY x, y)` the type of its sort key.
pub(super) fn unify_hypothetical(binding: &mut Binding, arguments: &mut [Expr], direct: usize) -> Result<()> {
    let (direct, keys) = arguments.split_at_mut(direct);
    if direct.len() != keys.len() {
        bail!(
            UNDEFINED_FUNCTION,
            "a hypothetical-set aggregate needs one direct argument for each ordering column"
        );
    }
    direct
        .iter_mut()
        .zip(keys)
        .try_for_each(|(direct, key)| coerce::unify(binding, "WITHIN GROUP", [key, direct]).map(drop))
}

/// `GROUPING(keys)`. The keys wait in `arguments` until the grouping is complete.
pub(super) fn grouping_call(binding: &mut Binding, keys: &[ast::Expr]) -> Result<Expr> {
    if keys.len() > MAX_GROUPING_ARGUMENTS {
        bail!(TOO_MANY_ARGUMENTS, "GROUPING must have fewer than {} arguments", MAX_GROUPING_ARGUMENTS + 1);
    }
    let arguments = expr::bind_exprs(binding, keys)?;
    collect_aggregate(
        binding,
        Aggregate {
            function: AggregateFunction::Grouping(vec![]),
            arguments,
            direct_arguments: vec![],
            distinct: false,
            order_by: vec![],
            filter: None,
            ty: Type::INT4,
            collation: None,
        },
    )
}

/// Adds an aggregate to the innermost level whose columns it reads, and refers to its result.
fn collect_aggregate(binding: &mut Binding, aggregate: Aggregate) -> Result<Expr> {
    let sorted = aggregate.order_by.iter().map(|sort| &sort.key);
    let inputs = || aggregate.arguments.iter().chain(sorted.clone()).chain(&aggregate.filter);
    let read = |input| binding.innermost_level_read(Node::Expr(input));
    let depth = inputs().filter_map(read).max().unwrap_or(binding.depth());
    if aggregate.direct_arguments.iter().filter_map(read).any(|direct| direct > depth) {
        bail!(
            GROUPING_ERROR,
            "outer-level aggregate cannot contain a lower-level variable in its direct arguments"
        );
    }
    for input in inputs().chain(&aggregate.direct_arguments) {
        if has_aggregate(binding.scopes(), input, depth) {
            bail!(GROUPING_ERROR, "aggregate function calls cannot be nested");
        }
        if windows::has_window_call(binding.scopes(), input) {
            bail!(GROUPING_ERROR, "aggregate function calls cannot contain window function calls");
        }
        if returns_set(input) {
            return Err(error!(
                FEATURE_NOT_SUPPORTED,
                "aggregate function calls cannot contain set-returning function calls"
            )
            .with_hint("You might be able to move the set-returning function into a LATERAL FROM item."));
        }
    }
    binding.scopes()[depth].clause.allow_aggregate()?;
    let id = binding.scopes()[depth].aggregates_id.map_or_else(|| binding.new_source(depth), Ok)?;
    let known = binding.scopes()[depth].aggregates.iter().position(|known| *known == aggregate);
    let known =
        known.filter(|_| !any_volatile(binding.binder(), inputs().chain(&aggregate.direct_arguments)));
    let (level, ty) = (&mut binding.scopes_mut()[depth], aggregate.ty);
    level.aggregates_id = Some(id);
    let position = known.unwrap_or(level.aggregates.len());
    level.aggregates.extend(known.is_none().then_some(aggregate));
    Ok(Expr::column(id, position, ty))
}

/// Equal calls share one result, unless this holds of their inputs.
pub(super) fn any_volatile<'e>(binder: Binder, inputs: impl IntoIterator<Item = &'e Expr>) -> bool {
    inputs.into_iter().any(|input| binder.volatility(input) == Volatility::Volatile)
}

/// Whether an expression uses an aggregate of the level at `depth`.
pub(super) fn has_aggregate(scopes: &Scopes, expr: &Expr, depth: usize) -> bool {
    scopes[depth].aggregates_id.is_some_and(|id| expr.any(|part| source_read(part) == Some(id)))
}

/// Makes a sort key the argument that it was written as, which may since have been cast.
fn sort_by_argument(sort: &mut SortKey<Expr>, arguments: &[Expr]) -> Result<()> {
    let is_key = |argument: &&Expr| match &argument.kind {
        ExprKind::Cast { operand, explicit: false } => **operand == sort.key,
        _ => **argument == sort.key,
    };
    match arguments.iter().find(is_key) {
        Some(argument) => sort.key = argument.clone(),
        None => bail!(
            INVALID_COLUMN_REFERENCE,
            "in an aggregate with DISTINCT, ORDER BY expressions must appear in argument list"
        ),
    }
    Ok(())
}

pub(super) fn check_star(arguments: &[Expr], written: &ast::Call) -> Result<()> {
    if arguments.is_empty() && !written.star {
        bail!(
            WRONG_OBJECT_TYPE,
            "{}(*) must be used to call a parameterless aggregate function",
            written.name
        );
    }
    Ok(())
}
