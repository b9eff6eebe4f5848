//! Finding the functions that an aggregate, operator or cast is made of. They are called without defaults, without
//! gathering variadic arguments and without conversions.

use quorate_catalog::tree::Callee;
use quorate_catalog::{Catalog, instance_of};
use quorate_context::functions::registry;
use quorate_syntax::ast::Name;
use quorate_values::{Body, Category, Error, Result, Type, bail, error};

use super::overload::{self, Choice};
use super::{Binder, polymorphic};

#[derive(Clone)]
pub struct SupportFunction {
    pub callee: Callee,
    pub inputs: Vec<Type>,
    pub result: Type,
    pub strict: bool,
    pub returns_set: bool,
    /// False for an aggregate, a window function or a procedure.
    pub is_plain: bool,
}

/// The functions of this name, without those that one of an earlier schema hides.
fn overloads(binder: Binder, name: &Name) -> Result<Vec<SupportFunction>> {
    let mut found: Vec<SupportFunction> = Vec::new();
    for schema in binder.function_schemas(name)? {
        let builtin = registry().named(&name.name).filter(|it| binder.builtin_schema(it) == Some(schema));
        let builtin = builtin.filter(|it| !it.is_operator).map(|function| SupportFunction {
            callee: Callee::Builtin(function.signature.clone()),
            inputs: function.arguments.clone(),
            result: function.result,
            strict: function.strict,
            returns_set: function.returns_set,
            is_plain: !matches!(function.body, Body::Aggregate(_) | Body::Window(_)),
        });
        let schemas = [schema];
        let defined = binder.catalog.find_functions(&schemas, &name.name).map(|function| SupportFunction {
            callee: Callee::User(function.id),
            inputs: function.input_types(),
            result: function.returns,
            strict: function.strict,
            returns_set: function.returns_set,
            is_plain: !function.is_aggregate() && !function.is_procedure,
        });
        for function in builtin.chain(defined) {
            if found.iter().all(|known| known.inputs != function.inputs) {
                found.push(function);
            }
        }
    }
    Ok(found)
}

fn signature(catalog: &Catalog, name: &Name, types: &[Type]) -> String {
    format!("{name}({})", types.iter().map(|ty| ty.name(catalog)).collect::<Vec<_>>().join(", "))
}

fn missing(catalog: &Catalog, name: &Name, types: &[Type]) -> Error {
    error!(UNDEFINED_FUNCTION, "function {} does not exist", signature(catalog, name, types))
}

/// The function that is declared with these very types or, if none are given, the only one of its name.
pub fn declared_function(binder: Binder, name: &Name, types: Option<&[Type]>) -> Result<SupportFunction> {
    let mut found = overloads(binder, name)?;
    found.retain(|function| types.is_none_or(|types| function.inputs == types));
    match (found.pop(), types) {
        (Some(only), _) if found.is_empty() => Ok(only),
        (Some(_), _) => bail!(AMBIGUOUS_FUNCTION, "function name \"{name}\" is not unique"),
        (None, Some(types)) => Err(missing(binder.catalog, name, types)),
        (None, None) => bail!(UNDEFINED_FUNCTION, "could not find a function named \"{name}\""),
    }
}

/// The function that takes values of these types as they are. Its result is as concrete as they allow.
pub fn step_function(binder: Binder, name: &Name, types: &[Type]) -> Result<SupportFunction> {
    let (catalog, mut found) = (binder.catalog, overloads(binder, name)?);
    found.retain(|function| function.inputs.len() == types.len());
    let is_generic = types.iter().any(|ty| ty.is_polymorphic());
    let chosen = found.iter().position(|function| function.inputs == types).or_else(|| {
        if is_generic {
            return found.iter().position(|function| takes_generic(catalog, types, &function.inputs));
        }
        let declared: Vec<_> = found.iter().map(|function| &function.inputs[..]).collect();
        if let Choice::One(index) = overload::choose(catalog, types, &declared) { Some(index) } else { None }
    });
    let chosen = chosen.map(|index| found.swap_remove(index)).filter(|function| function.is_plain);
    let mut function = chosen.ok_or_else(|| missing(catalog, name, types))?;
    if function.returns_set {
        bail!(DATATYPE_MISMATCH, "function {} returns a set", signature(catalog, name, types));
    }
    if is_generic {
        function.result = instance_of(catalog, function.result, &function.inputs, types);
        return Ok(function);
    }
    let solution = polymorphic::instantiate(catalog, types, &function.inputs).unwrap_or_default();
    let inputs = function.inputs.iter().map(|&ty| polymorphic::concrete(binder, ty, solution));
    let inputs = inputs.collect::<Result<Vec<_>>>()?;
    if !types.iter().zip(&inputs).all(|(&from, &to)| needs_no_conversion(catalog, from, to)) {
        let function = signature(catalog, name, &inputs);
        bail!(DATATYPE_MISMATCH, "function {function} requires run-time type coercion");
    }
    function.result = polymorphic::concrete(binder, function.result, solution)?;
    Ok(function)
}

/// Whether `declared` takes whatever `given`, of which some are polymorphic, may stand for.
fn takes_generic(catalog: &Catalog, given: &[Type], declared: &[Type]) -> bool {
    given.iter().zip(declared).all(|(&from, &to)| match (from, to) {
        (Type::ANYNONARRAY | Type::ANYENUM, Type::ANYELEMENT) => true,
        (Type::ANYCOMPATIBLENONARRAY, Type::ANYCOMPATIBLE) => true,
        _ if from.is_polymorphic() || to.is_polymorphic() => from == to || to == Type::ANY,
        _ => needs_no_conversion(catalog, from, to),
    })
}

/// Whether PostgreSQL calls the two types binary-coercible.
pub fn needs_no_conversion(catalog: &Catalog, from: Type, to: Type) -> bool {
    let base = from.base(catalog).unmodified();
    match (base, to) {
        _ if from == to || base == to => true,
        (_, Type::ANY | Type::ANYELEMENT | Type::ANYCOMPATIBLE) => true,
        (_, Type::ANYARRAY | Type::ANYCOMPATIBLEARRAY) => base.element(catalog).is_some(),
        (_, Type::ANYENUM) => base.category(catalog) == Category::Enum,
        (_, Type::RECORD) => base.category(catalog) == Category::Composite,
        (Type::TEXT | Type::VARCHAR, Type::TEXT | Type::VARCHAR) | (Type::CIDR, Type::INET) => true,
        _ => false,
    }
}
