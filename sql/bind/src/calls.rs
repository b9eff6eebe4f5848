//! Function calls: finding the function, and arranging its arguments.

use std::sync::Arc;

use quorate_catalog::tree::{Call, CallStyle, Callee, Expr, ExprKind};
use quorate_catalog::{AggregateDefinition, Catalog, Namespace, ParameterMode, StateEffect};
use quorate_context::functions::{SPREAD_CALL, registry, takes_null_as_empty};
use quorate_syntax::ast;
use quorate_syntax::ast::Name;
use quorate_values::sqlstate::{AMBIGUOUS_FUNCTION, UNDEFINED_FUNCTION};
use quorate_values::{Body, CastContext, Category, Error, Field, Result, RowType, Type, Value, bail, error};
use smallvec::SmallVec;

use super::binding::Binding;
use super::clause::Clause;
use super::overload::{self, Choice, Types};
use super::{Binder, aggregates, coerce, containers, expr, polymorphic, ranges, windows};

const MAX_ARGUMENTS: usize = 100;

/// A built-in function or a user's.
#[derive(Clone, Copy)]
enum Routine<'a> {
    Builtin(&'static quorate_values::Function),
    User(&'a quorate_catalog::Function),
}

impl Routine<'_> {
    fn inputs(self) -> Types {
        match self {
            Self::Builtin(function) => Types::from_slice(&function.arguments),
            Self::User(function) => function.passed().map(|input| input.ty).collect(),
        }
    }

    fn input_named(self, name: &str) -> Option<usize> {
        match self {
            Self::Builtin(function) => function.argument_names.iter().position(|known| known == name),
            Self::User(function) => function.passed().position(|input| input.name.as_deref() == Some(name)),
        }
    }

    /// How many of the last inputs have defaults.
    fn defaults(self) -> usize {
        match self {
            Self::Builtin(function) => function.defaults.len(),
            Self::User(function) => function.passed().filter(|input| input.default.is_some()).count(),
        }
    }

    fn is_procedure(self) -> bool {
        matches!(self, Self::User(function) if function.is_procedure)
    }

    fn is_variadic(self) -> bool {
        match self {
            Self::Builtin(function) => function.variadic,
            Self::User(function) => function.passed().any(|input| input.mode == ParameterMode::Variadic),
        }
    }
}

/// A function, and how the arguments as written would be passed to it.
struct Candidate<'a> {
    routine: Routine<'a>,
    /// The declared type for each argument as written.
    types: Types,
    /// The input that each goes to.
    inputs: SmallVec<[usize; 4]>,
    /// Whether the last arguments are repeats of a variadic input.
    repeats: bool,
    /// Its schema's place in the search path, and then whether it `repeats`; the lower hides the higher.
    rank: (usize, bool),
}

/// A call whose function is chosen and whose arguments are cast.
pub(super) struct Resolved {
    /// None for a user's function.
    pub builtin: Option<&'static quorate_values::Function>,
    pub call: Call,
    pub ty: Type,
    /// Its `VARIADIC` array is null.
    is_null: bool,
}

pub(super) fn bind_call(binding: &mut Binding, written: &ast::Call) -> Result<Expr> {
    let clause =
        if written.is_procedure { Clause::standalone("CALL arguments") } else { binding.level().clause };
    let mut arguments = binding.in_clause(clause, |binding| expr::bind_exprs(binding, &written.arguments))?;
    if written.within_group {
        for sort in &written.order_by {
            arguments.push(expr::bind_expr(binding, &sort.expr)?);
        }
    }
    if arguments.len() > MAX_ARGUMENTS {
        bail!(TOO_MANY_ARGUMENTS, "cannot pass more than {MAX_ARGUMENTS} arguments to a function");
    }
    let actual: Types = arguments.iter().map(|argument| argument.ty).collect();
    let candidates = find_candidates(binding.binder(), written, actual.len())?;
    let exact = |candidate: &Candidate| candidate.types.iter().zip(&actual).all(|(a, b)| a.is(*b));
    let plain = !written.is_procedure
        && written.over.is_none()
        && aggregate_clause(written).is_none()
        && written.argument_names.is_empty();
    let choice = match (candidates.iter().filter(|candidate| exact(candidate)).count(), &mut arguments[..]) {
        (1, _) => candidates.iter().position(exact).map_or(Choice::None, Choice::One),
        (0, [only])
            if plain && let Some(ty) = function_style_cast(binding.binder(), &written.name, only.ty)? =>
        {
            return coerce::cast(binding, only.take(), ty);
        }
        _ => overload::choose(
            binding.catalog(),
            &actual,
            &candidates.iter().map(|candidate| &candidate.types[..]).collect::<Vec<_>>(),
        ),
    };
    match (choice, &mut arguments[..]) {
        (Choice::One(index), _) => {
            let resolved = resolve(binding, &candidates[index], arguments, written)?;
            finish_call(binding, resolved, written)
        }
        (_, [only])
            if plain && let Some(field) = containers::find_field(binding, only, &written.name.name) =>
        {
            Ok(containers::select_field(only.take(), field))
        }
        (Choice::None, arguments) if plain => ranges::construct(binding, written, arguments)?
            .ok_or_else(|| no_function(binding.catalog(), written, &actual, false)),
        (choice, _) => {
            Err(no_function(binding.catalog(), written, &actual, matches!(choice, Choice::Ambiguous)))
        }
    }
}

/// Calls a function on arguments that are already bound.
pub(super) fn call_with(
    binding: &mut Binding,
    name: Name,
    arguments: Vec<Expr>,
    special_syntax: bool,
) -> Result<Expr> {
    let written = ast::Call { name, special_syntax, ..ast::Call::default() };
    let actual: Types = arguments.iter().map(|argument| argument.ty).collect();
    let candidates = find_candidates(binding.binder(), &written, actual.len())?;
    match overload::choose(
        binding.catalog(),
        &actual,
        &candidates.iter().map(|candidate| &candidate.types[..]).collect::<Vec<_>>(),
    ) {
        Choice::One(index) => {
            let resolved = resolve(binding, &candidates[index], arguments, &written)?;
            finish_call(binding, resolved, &written)
        }
        choice => Err(no_function(binding.catalog(), &written, &actual, matches!(choice, Choice::Ambiguous))),
    }
}

/// `row.name` as `name(row)`, if there is such a function.
pub(super) fn attribute_call(binding: &mut Binding, name: &str, row: Expr) -> Result<Option<Expr>> {
    match call_with(binding, Name::plain(name, 0), vec![row], false) {
        Err(error) if error.code == UNDEFINED_FUNCTION || error.code == AMBIGUOUS_FUNCTION => Ok(None),
        call => call.map(Some),
    }
}

/// `CURRENT_DATE`, `CURRENT_USER` and their like.
pub(super) fn current(binding: &mut Binding, keyword: &str, precision: Option<i64>) -> Result<Expr> {
    let function = match keyword {
        "user" | "current_role" => "current_user",
        "current_catalog" => "current_database",
        _ => keyword,
    };
    let value = call_with(binding, Name::builtin(function, 0), vec![], true)?;
    let ty = value.ty.with_arguments(precision.as_slice(), binding.catalog())?;
    coerce::implicit(binding, value, ty)
}

/// The type that `name(argument)` casts to, if the name is a type's and there is such a cast.
fn function_style_cast(binder: Binder, name: &Name, argument: Type) -> Result<Option<Type>> {
    let composite = |ty: Type| ty == Type::RECORD || ty.category(binder.catalog) == Category::Composite;
    let ty = binder.find_type(name)?;
    Ok(ty.filter(|&ty| {
        !composite(ty)
            && !composite(argument)
            && coerce::can_cast(binder.catalog, argument, ty, CastContext::Explicit)
    }))
}

fn find_candidates<'a>(binder: Binder<'a>, written: &ast::Call, count: usize) -> Result<Vec<Candidate<'a>>> {
    let name = &written.name;
    let mut found: Vec<Candidate> = Vec::new();
    for (place, &schema) in binder.schemas(name)?.iter().enumerate() {
        // A temporary function is found only by naming its schema.
        if name.schema.is_none() && Some(schema) == binder.search_path.temporary {
            continue;
        }
        let builtin =
            registry().named(&name.name).filter(|function| binder.builtin_schema(function) == Some(schema));
        let defined = binder.catalog.ids_named(Namespace::Functions(schema), &name.name);
        let defined = defined
            .iter()
            .filter_map(|&id| binder.catalog.function(id))
            .map(|function| Routine::User(function));
        for routine in builtin.map(Routine::Builtin).chain(defined) {
            found.extend(as_candidate(binder.catalog, routine, written, count, place));
        }
    }
    if found.iter().any(|candidate| candidate.rank != found[0].rank) {
        let ranks: Vec<_> = found.iter().map(|candidate| (candidate.types.clone(), candidate.rank)).collect();
        found.retain(|candidate| {
            !ranks.iter().any(|(types, rank)| *types == candidate.types && *rank < candidate.rank)
        });
    }
    Ok(found)
}

fn as_candidate<'a>(
    catalog: &'a Catalog,
    routine: Routine<'a>,
    written: &ast::Call,
    count: usize,
    place: usize,
) -> Option<Candidate<'a>> {
    let declared = routine.inputs();
    let named = &written.argument_names;
    let repeats = routine.is_variadic() && !written.variadic && named.is_empty() && count >= declared.len();
    if !repeats
        && (count > declared.len() || (routine.is_variadic() && !written.variadic && !named.is_empty()))
    {
        return None;
    }
    let mut inputs: SmallVec<[usize; 4]> =
        (0..count - named.len()).map(|input| input.min(declared.len() - 1)).collect();
    for name in named {
        inputs.push(routine.input_named(name).filter(|input| !inputs.contains(input))?);
    }
    if !(0..declared.len() - routine.defaults()).all(|required| inputs.contains(&required)) {
        return None;
    }
    let types = inputs.iter().map(|&input| match declared[input] {
        ty if !repeats || input + 1 < declared.len() => ty,
        Type::ANYARRAY => Type::ANYELEMENT,
        Type::ANYCOMPATIBLEARRAY => Type::ANYCOMPATIBLE,
        ty => ty.element(catalog).unwrap_or(ty),
    });
    Some(Candidate { routine, types: types.collect(), inputs, repeats, rank: (place, repeats) })
}

fn describe_call(catalog: &Catalog, written: &ast::Call, actual: &[Type]) -> String {
    let positional = actual.len() - written.argument_names.len();
    let arguments = actual.iter().enumerate().map(|(index, &ty)| match index.checked_sub(positional) {
        Some(named) => format!("{} => {}", written.argument_names[named], ty.name(catalog)),
        None => ty.name(catalog),
    });
    format!("{}({})", written.name, arguments.collect::<Vec<_>>().join(", "))
}

fn no_function(catalog: &Catalog, written: &ast::Call, actual: &[Type], ambiguous: bool) -> Error {
    let call = describe_call(catalog, written, actual);
    let noun = if written.is_procedure { "procedure" } else { "function" };
    if ambiguous {
        error!(AMBIGUOUS_FUNCTION, "{noun} {call} is not unique").with_hint(format!(
            "Could not choose a best candidate {noun}. You might need to add explicit type casts.",
        ))
    } else {
        error!(UNDEFINED_FUNCTION, "{noun} {call} does not exist").with_hint(format!(
            "No {noun} matches the given name and argument types. You might need to add explicit type casts.",
        ))
    }
}

/// Puts the arguments in declared order, fills in defaults, casts them, and gathers repeats in an array.
fn resolve(
    binding: &mut Binding,
    candidate: &Candidate,
    mut arguments: Vec<Expr>,
    written: &ast::Call,
) -> Result<Resolved> {
    let routine = candidate.routine;
    if routine.is_procedure() != written.is_procedure {
        let actual: Types = arguments.iter().map(|argument| argument.ty).collect();
        let call = describe_call(binding.catalog(), written, &actual);
        return Err(super::procedures::wrong_kind(&call, routine.is_procedure()));
    }
    let mut declared = routine.inputs();
    let last = declared.last().copied();
    if candidate.repeats {
        declared.clone_from(&candidate.types);
    } else if !written.argument_names.is_empty() || arguments.len() < declared.len() {
        let ordered =
            (0..declared.len()).map(|input| match candidate.inputs.iter().position(|&to| to == input) {
                Some(given) => arguments[given].take(),
                None => default_argument(routine, input),
            });
        arguments = ordered.collect();
    }
    if written.within_group && candidate.repeats {
        aggregates::unify_hypothetical(binding, &mut arguments, written.arguments.len())?;
    }
    let solution = overload::pass_arguments(binding, &mut arguments, &declared)?;
    let mut spread = Spread::Done;
    match last.filter(|_| routine.is_variadic()) {
        Some(Type::ANY) if written.variadic => spread = spread_variadic(binding.catalog(), &mut arguments)?,
        Some(array) if candidate.repeats && array != Type::ANY => {
            let items = arguments.split_off(routine.inputs().len() - 1);
            arguments.push(Expr::new(
                ExprKind::Array { items, nested: false },
                polymorphic::concrete(binding.binder(), array, solution)?,
            ));
        }
        _ => {}
    }
    if let Routine::User(procedure) = routine
        && procedure.is_procedure
    {
        let mut parameters = procedure.parameters.iter();
        arguments.retain(|_| parameters.next().is_some_and(|parameter| parameter.mode.is_input()));
    }
    let (callee, builtin, result, returns_set) = match routine {
        Routine::Builtin(f)
            if spread == Spread::Later && matches!(f.body, Body::Scalar(_)) && !f.result.is_polymorphic() =>
        {
            arguments.insert(0, Expr::constant(Value::text(f.signature.as_str()), Type::INTERNAL));
            (Callee::Builtin(SPREAD_CALL.into()), Some(f), f.result, false)
        }
        _ if spread == Spread::Later => {
            return Err(Error::unsupported("passing a computed VARIADIC array to this function"));
        }
        Routine::Builtin(f) => (Callee::Builtin(f.signature.clone()), Some(f), f.result, f.returns_set),
        Routine::User(f) => (Callee::User(f.id), None, f.returns, f.returns_set),
    };
    let style = if written.special_syntax { CallStyle::Special } else { CallStyle::Function };
    Ok(Resolved {
        builtin,
        is_null: spread == Spread::Null,
        call: Call { callee, arguments, returns_set, style, collation: None },
        ty: polymorphic::concrete(binding.binder(), result, solution)?,
    })
}

/// What has become of a `VARIADIC` array.
#[derive(PartialEq)]
enum Spread {
    Done,
    Null,
    /// It is still the last argument, since only a run can tell its elements.
    Later,
}

/// `f(VARIADIC array)` where `f` takes any types, and so takes its arguments one by one.
fn spread_variadic(catalog: &Catalog, arguments: &mut Vec<Expr>) -> Result<Spread> {
    let Some(array) = arguments.pop() else { return Ok(Spread::Done) };
    let Some(element) = array.ty.element(catalog) else {
        bail!(DATATYPE_MISMATCH, "VARIADIC argument must be an array");
    };
    match array.kind {
        ExprKind::Constant(Value::Null) => return Ok(Spread::Null),
        ExprKind::Constant(Value::Array(array)) => {
            arguments.extend(array.elements().iter().map(|item| Expr::constant(item.clone(), element)));
        }
        ExprKind::Array { items, nested: false } => arguments.extend(items),
        kind => {
            arguments.push(Expr { kind, ..array });
            return Ok(Spread::Later);
        }
    }
    Ok(Spread::Done)
}

fn finish_call(binding: &mut Binding, resolved: Resolved, written: &ast::Call) -> Result<Expr> {
    let name = &written.name;
    let defined = resolved.call.callee.user().and_then(|id| binding.catalog().function(id));
    if let Some(definition) = defined.and_then(|function| AggregateDefinition::of(function)) {
        return match &written.over {
            Some(_) if definition.modes().all(|mode| mode.finish_effect != StateEffect::ReadOnly) => {
                bail!(
                    FEATURE_NOT_SUPPORTED,
                    "aggregate function {name} does not support use as a window function"
                )
            }
            Some(over) => windows::window_call(binding, None, resolved, written, over),
            None if written.argument_names.is_empty() => {
                aggregates::aggregate_call(binding, None, resolved, written)
            }
            None => bail!(FEATURE_NOT_SUPPORTED, "aggregates cannot use named arguments"),
        };
    }
    match (resolved.builtin.map(|function| (function, function.body)), &written.over) {
        (Some((function, Body::Aggregate(_) | Body::Window(_))), Some(over)) => {
            return windows::window_call(binding, Some(function), resolved, written, over);
        }
        (Some((function, Body::Aggregate(_))), None) => {
            return aggregates::aggregate_call(binding, Some(function), resolved, written);
        }
        (Some((_, Body::Window(_))), None) => {
            bail!(WRONG_OBJECT_TYPE, "window function {name} requires an OVER clause")
        }
        (_, Some(_)) => {
            bail!(
                WRONG_OBJECT_TYPE,
                "OVER specified, but {name} is not a window function nor an aggregate function"
            )
        }
        (_, None) => {}
    }
    if let Some(clause) = aggregate_clause(written) {
        bail!(WRONG_OBJECT_TYPE, "{clause} specified, but {name} is not an aggregate function");
    }
    if resolved.is_null && !takes_null_as_empty(&name.name) {
        return Ok(Expr::null(resolved.ty));
    }
    if resolved.call.returns_set {
        binding.level().clause.allow_set()?;
        binding.level().set_calls += 1;
    }
    Ok(Expr::new(ExprKind::Call(Box::new(resolved.call)), resolved.ty))
}

/// The named output columns of the function that is called, if it has any.
pub(super) fn output_columns(binder: Binder, call: &Call) -> Option<Arc<RowType>> {
    let (routine, fields): (_, Vec<Field>) = match &call.callee {
        Callee::Builtin(signature) => {
            let function = registry().get(signature)?;
            (Routine::Builtin(function), function.columns.as_ref()?.fields.to_vec())
        }
        Callee::User(id) => {
            let function = binder.catalog.function(*id)?;
            (Routine::User(function), output_fields(function))
        }
    };
    let actual: Types = call.arguments.iter().map(|argument| argument.ty).collect();
    concrete_fields(binder, fields, &actual, &routine.inputs())
}

/// Output columns with their polymorphic types resolved by a call's arguments.
pub(super) fn concrete_fields(
    binder: Binder,
    fields: Vec<Field>,
    actual: &[Type],
    declared: &[Type],
) -> Option<Arc<RowType>> {
    let solution = polymorphic::instantiate(binder.catalog, actual, declared)?;
    let concrete = fields.iter().map(|field| {
        Some(Field::new(field.name.clone(), polymorphic::concrete(binder, field.ty, solution).ok()?))
    });
    Some(Arc::new(RowType { fields: concrete.collect::<Option<_>>()? })).filter(|_| !fields.is_empty())
}

/// A user's function's output parameters. A single one without a name does not count.
pub(super) fn output_fields(function: &quorate_catalog::Function) -> Vec<Field> {
    let several = function.is_procedure || function.outputs().count() > 1;
    let fields = function.outputs().enumerate().filter_map(|(index, output)| {
        let name = output.name.clone().or_else(|| several.then(|| format!("column{}", index + 1)))?;
        Some(Field::new(name, output.ty))
    });
    fields.collect()
}

fn default_argument(routine: Routine, input: usize) -> Expr {
    let default = match routine {
        Routine::Builtin(function) => {
            let written = function.defaults.get(input + function.defaults.len() - function.arguments.len());
            written.map(|written| Expr::constant(written.clone(), Type::UNKNOWN))
        }
        Routine::User(function) => function.passed().nth(input).and_then(|input| input.default.clone()),
    };
    default.unwrap_or_else(|| Expr::null(Type::UNKNOWN))
}

/// The first part of a call that only an aggregate may have.
fn aggregate_clause(call: &ast::Call) -> Option<&'static str> {
    let clauses = [
        (call.star, "(*)"),
        (call.distinct, "DISTINCT"),
        (call.within_group, "WITHIN GROUP"),
        (!call.order_by.is_empty(), "ORDER BY"),
        (call.filter.is_some(), "FILTER"),
    ];
    clauses.into_iter().find_map(|(present, name)| present.then_some(name))
}
