//! Window definitions and calls of window functions.

use quorate_catalog::tree::{Expr, Frame, FrameBound, FrameUnits, Node, SortKey, Window, WindowCall};
use quorate_syntax::ast;
use quorate_syntax::ast::{Identifier, Over};
use quorate_values::{Body, CastContext, Function, Result, Type, bail};

use super::aggregates::{self, check_star};
use super::binding::Binding;
use super::calls::Resolved;
use super::clause::Clause;
use super::coerce::{self, returns_set};
use super::scopes::Scopes;
use super::sources::source_read;
use super::{bail_at, expr};

/// An entry of the `WINDOW` clause.
pub(super) struct NamedWindow {
    name: String,
    definition: Definition,
}

#[derive(Clone, Default)]
struct Definition {
    partition_by: Vec<Expr>,
    order_by: Vec<SortKey<Expr>>,
    frame: Option<Frame>,
}

pub(super) fn define_windows(binding: &mut Binding, windows: &[(Identifier, ast::Window)]) -> Result<()> {
    for (Identifier { name, position }, window) in windows {
        if binding.level().named_windows.iter().any(|known| known.name == *name) {
            bail_at!(*position, WINDOWING_ERROR, "window \"{name}\" is already defined");
        }
        let definition = bind_window(binding, window)?;
        binding.level().named_windows.push(NamedWindow { name: name.clone(), definition });
    }
    Ok(())
}

fn named_window(binding: &mut Binding, Identifier { name, position }: &Identifier) -> Result<Definition> {
    match binding.level().named_windows.iter().find(|known| known.name == *name) {
        Some(known) => Ok(known.definition.clone()),
        None => bail_at!(*position, UNDEFINED_OBJECT, "window \"{name}\" does not exist"),
    }
}

fn bind_window(binding: &mut Binding, written: &ast::Window) -> Result<Definition> {
    let mut definition = Definition::default();
    if let Some(base) = &written.base {
        definition = named_window(binding, base)?;
        let (name, position) = (&base.name, written.position);
        if !written.partition_by.is_empty() {
            bail_at!(position, WINDOWING_ERROR, "cannot override PARTITION BY clause of window \"{name}\"");
        }
        if !written.order_by.is_empty() && !definition.order_by.is_empty() {
            bail_at!(position, WINDOWING_ERROR, "cannot override ORDER BY clause of window \"{name}\"");
        }
        if definition.frame.is_some() {
            bail_at!(
                position,
                WINDOWING_ERROR,
                "cannot copy window \"{name}\" because it has a frame clause"
            );
        }
    }
    binding.in_clause(Clause::WINDOW, |binding| {
        for key in expr::bind_exprs(binding, &written.partition_by)? {
            definition.partition_by.push(coerce::ordered_key(binding, key, false)?);
        }
        definition.order_by.extend(aggregates::sort_keys(binding, &written.order_by)?);
        Ok(())
    })?;
    if let Some(frame) = &written.frame {
        if frame.units == FrameUnits::Groups && definition.order_by.is_empty() {
            bail_at!(written.position, WINDOWING_ERROR, "GROUPS mode requires an ORDER BY clause");
        }
        let mut bound = |bound| frame_bound(binding, bound, frame.units, &definition.order_by);
        let (start, end) = (bound(&frame.start)?, bound(&frame.end)?);
        definition.frame = Some(Frame { units: frame.units, start, end, exclusion: frame.exclusion });
    }
    Ok(definition)
}

fn frame_bound(
    binding: &mut Binding,
    bound: &FrameBound<ast::Expr>,
    units: FrameUnits,
    order_by: &[SortKey<Expr>],
) -> Result<FrameBound<Expr>> {
    Ok(match bound {
        FrameBound::UnboundedPreceding => FrameBound::UnboundedPreceding,
        FrameBound::Preceding(offset) => {
            FrameBound::Preceding(frame_offset(binding, offset, units, order_by)?)
        }
        FrameBound::CurrentRow => FrameBound::CurrentRow,
        FrameBound::Following(offset) => {
            FrameBound::Following(frame_offset(binding, offset, units, order_by)?)
        }
        FrameBound::UnboundedFollowing => FrameBound::UnboundedFollowing,
    })
}

fn frame_offset(
    binding: &mut Binding,
    written: &ast::Expr,
    units: FrameUnits,
    order_by: &[SortKey<Expr>],
) -> Result<Expr> {
    let (construct, position) = (format!("{units:?}").to_uppercase(), written.position);
    let offset = binding.in_clause(Clause::FRAME, |binding| expr::bind_expr(binding, written))?;
    forbid_variables(binding, &construct, &offset)?;
    if units != FrameUnits::Range {
        return coerce::argument_of(binding, &construct, offset, Type::INT8);
    }
    let [SortKey { key, .. }] = order_by else {
        bail_at!(
            position,
            WINDOWING_ERROR,
            "RANGE with offset PRECEDING/FOLLOWING requires exactly one ORDER BY column"
        );
    };
    let distance = match key.ty.base(binding.catalog()).unmodified() {
        Type::INT2 | Type::INT4 | Type::INT8 => Some(Type::INT8),
        Type::FLOAT4 | Type::FLOAT8 => Some(Type::FLOAT8),
        Type::NUMERIC => Some(Type::NUMERIC),
        Type::DATE | Type::TIME | Type::TIMETZ | Type::TIMESTAMP | Type::TIMESTAMPTZ | Type::INTERVAL => {
            Some(Type::INTERVAL)
        }
        _ => None,
    };
    match distance
        .filter(|&distance| coerce::can_cast(binding.catalog(), offset.ty, distance, CastContext::Implicit))
    {
        Some(distance) => coerce::implicit(binding, offset, distance),
        None => bail_at!(
            position,
            FEATURE_NOT_SUPPORTED,
            "RANGE with offset PRECEDING/FOLLOWING is not supported for column type {} and offset type {}",
            key.ty.name(binding.catalog()),
            offset.ty.name(binding.catalog())
        ),
    }
}

/// Fails if an expression reads a column of the innermost level.
pub(super) fn forbid_variables(binding: &Binding, construct: &str, expr: &Expr) -> Result<()> {
    if binding.innermost_level_read(Node::Expr(expr)) == Some(binding.depth()) {
        bail_at!(
            expr.position,
            INVALID_COLUMN_REFERENCE,
            "argument of {construct} must not contain variables"
        );
    }
    Ok(())
}

pub(super) fn window_call(
    binding: &mut Binding,
    builtin: Option<&Function>,
    resolved: Resolved,
    written: &ast::Call,
    over: &Over,
) -> Result<Expr> {
    let (arguments, ty) = (resolved.call.arguments, resolved.ty);
    check_window_syntax(builtin, &arguments, written)?;
    if arguments.iter().any(returns_set) {
        bail!(FEATURE_NOT_SUPPORTED, "window function calls cannot contain set-returning function calls");
    }
    if arguments.iter().any(|argument| has_window_call(binding.scopes(), argument)) {
        bail!(WINDOWING_ERROR, "window function calls cannot be nested");
    }
    binding.level().clause.allow_window()?;
    let filter = expr::bind_condition(binding, Clause::FILTER, written.filter.as_ref())?;
    let Definition { partition_by, order_by, frame } = match over {
        Over::Named(name) => named_window(binding, name)?,
        Over::Inline(window) => bind_window(binding, window)?,
    };
    let frame = frame.unwrap_or_default();
    let same = |known: &Window| {
        known.partition_by == partition_by && known.order_by == order_by && known.frame == frame
    };
    let index = match binding.level().windows.iter().position(same) {
        Some(index) => index,
        None => {
            let id = binding.new_source(binding.depth())?;
            binding.level().windows.push(Window { id, partition_by, order_by, frame, calls: vec![] });
            binding.level().windows.len() - 1
        }
    };
    let function = builtin.map(|function| function.signature.clone()).unwrap_or_default();
    let call = WindowCall {
        function,
        aggregate: resolved.call.callee.user(),
        arguments,
        filter,
        ty,
        collation: None,
    };
    let known = binding.level().windows[index].calls.iter().position(|known| *known == call);
    let known = known
        .filter(|_| !aggregates::any_volatile(binding.binder(), call.arguments.iter().chain(&call.filter)));
    let window = &mut binding.level().windows[index];
    let position = known.unwrap_or(window.calls.len());
    window.calls.extend(known.is_none().then_some(call));
    Ok(Expr::column(window.id, position, ty))
}

/// Whether an expression uses a window function of the innermost level.
pub(super) fn has_window_call(scopes: &Scopes, expr: &Expr) -> bool {
    let windows = &scopes[scopes.depth()].windows;
    !windows.is_empty() && expr.any(|part| windows.iter().any(|window| source_read(part) == Some(window.id)))
}

fn check_window_syntax(builtin: Option<&Function>, arguments: &[Expr], written: &ast::Call) -> Result<()> {
    let name = &written.name;
    match builtin.map(|function| function.body) {
        Some(Body::Aggregate(aggregate)) if aggregate.direct_arguments.is_some() && written.within_group => {
            bail!(FEATURE_NOT_SUPPORTED, "OVER is not supported for ordered-set aggregate {name}")
        }
        Some(Body::Aggregate(aggregate)) if aggregate.direct_arguments.is_some() => {
            bail!(WRONG_OBJECT_TYPE, "WITHIN GROUP is required for ordered-set aggregate {name}")
        }
        _ if written.within_group => {
            bail!(WRONG_OBJECT_TYPE, "window function {name} cannot have WITHIN GROUP")
        }
        _ if written.distinct => {
            bail!(FEATURE_NOT_SUPPORTED, "DISTINCT is not implemented for window functions")
        }
        _ if !written.order_by.is_empty() => {
            bail!(FEATURE_NOT_SUPPORTED, "aggregate ORDER BY is not implemented for window functions")
        }
        None | Some(Body::Aggregate(_)) => check_star(arguments, written),
        _ if written.filter.is_some() => {
            bail!(FEATURE_NOT_SUPPORTED, "FILTER is not implemented for non-aggregate window functions")
        }
        _ => Ok(()),
    }
}
