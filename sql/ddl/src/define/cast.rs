//! CREATE CAST.

use quorate_bind::support::{SupportFunction, declared_function, needs_no_conversion};
use quorate_catalog::{Cast, CastMethod, Catalog, Object, Oid, oids};
use quorate_syntax::ddl::{CreateCast, ObjectName, WrittenCastMethod};
use quorate_values::{Category, Error, Kind, Result, Type, bail, error, listed_cast};

use crate::Draft;

pub(super) fn create(draft: &mut Draft, statement: &CreateCast) -> Result<()> {
    let source = draft.binder().type_name(&statement.source)?.unmodified();
    let target = draft.binder().type_name(&statement.target)?.unmodified();
    let sides = [("source", source), ("target", target)];
    let catalog = draft.cx().catalog();
    if let Some((side, ty)) = sides.iter().find(|(_, ty)| ty.category(catalog) == Category::Pseudo) {
        bail!(WRONG_OBJECT_TYPE, "{side} data type {} is a pseudo-type", ty.name(catalog));
    }
    require_owner(draft, source, target)?;
    if let Some((side, _)) = sides.iter().find(|(_, ty)| !ty.base(catalog).is(*ty)) {
        let warning =
            error!(WRONG_OBJECT_TYPE, "cast will be ignored because the {side} data type is a domain");
        draft.messages_mut().warn(warning);
    }
    let (method, argument_count) = match &statement.method {
        WrittenCastMethod::InOut => (CastMethod::ViaText, 0),
        WrittenCastMethod::WithoutFunction => {
            check_alike(draft, source, target).map(|()| (CastMethod::Relabel, 0))?
        }
        WrittenCastMethod::Function(object) => {
            let types = super::argument_types(draft, object)?;
            let types = object.arguments.as_ref().map(|_| &types[..]);
            let function = declared_function(draft.binder(), &object.name, types)?;
            check_function(catalog, &function, source, target)?;
            // PostgreSQL's JSON functions would use it, wherever in a value they met the type.
            if target == Type::JSON && source.category(catalog) == Category::Enum {
                return Err(Error::unsupported("a cast from an enum to json WITH FUNCTION"));
            }
            (CastMethod::Function(function.callee), function.inputs.len())
        }
    };
    let database = draft.cx().database();
    if source == target && argument_count < 2 {
        bail!(INVALID_OBJECT_DEFINITION, "source data type and target data type are the same");
    } else if source == target {
        return Err(Error::unsupported("a cast that applies a type's modifier"));
    } else if listed_cast(source, target).is_some()
        || Cast::between(catalog, database, source, target).is_some()
    {
        bail!(DUPLICATE_OBJECT, "{} already exists", description(catalog, source, target));
    }
    let (id, name, context) = (draft.new_oid()?, Cast::key(source, target), statement.context);
    draft.put(Cast { id, database, name, source, target, method, context, comment: None })
}

fn check_function(catalog: &Catalog, function: &SupportFunction, source: Type, target: Type) -> Result<()> {
    let inputs = &function.inputs;
    let objection = if !(1..=3).contains(&inputs.len()) {
        "cast function must take one to three arguments"
    } else if !needs_no_conversion(catalog, source, inputs[0]) {
        "argument of cast function must match or be binary-coercible from source data type"
    } else if inputs.get(1).is_some_and(|ty| *ty != Type::INT4) {
        "second argument of cast function must be type integer"
    } else if inputs.get(2).is_some_and(|ty| *ty != Type::BOOL) {
        "third argument of cast function must be type boolean"
    } else if !needs_no_conversion(catalog, function.result, target) {
        "return data type of cast function must match or be binary-coercible to target data type"
    } else if !function.is_plain {
        "cast function must be a normal function"
    } else if function.returns_set {
        "cast function must not return a set"
    } else {
        return Ok(());
    };
    bail!(INVALID_OBJECT_DEFINITION, "{objection}")
}

/// Fails unless a value of one type can stand for one of the other.
fn check_alike(draft: &Draft, source: Type, target: Type) -> Result<()> {
    if !draft.cx().is_superuser() {
        bail!(INSUFFICIENT_PRIVILEGE, "must be superuser to create a cast WITHOUT FUNCTION");
    }
    let catalog = draft.catalog();
    let (from, to) = (source.info(catalog)?, target.info(catalog)?);
    if from.length != to.length {
        bail!(INVALID_OBJECT_DEFINITION, "source and target data types are not physically compatible");
    }
    for kind in [&from.kind, &to.kind] {
        let noun = match kind {
            Kind::Composite(_) => "composite",
            Kind::Enum(_) => "enum",
            Kind::Array { .. } => "array",
            Kind::Domain { .. } => "domain",
            _ => continue,
        };
        bail!(INVALID_OBJECT_DEFINITION, "{noun} data types are not binary-compatible");
    }
    let is_text = |ty: Type| ty == Type::JSON || ty.category(catalog) == Category::String;
    if source != target && listed_cast(source, target).is_none() && !(is_text(source) && is_text(target)) {
        return Err(Error::unsupported("a cast WITHOUT FUNCTION between types that are not stored as text"));
    }
    Ok(())
}

/// A cast belongs to the owners of both its types.
pub(crate) fn require_owner(draft: &Draft, source: Type, target: Type) -> Result<()> {
    let catalog = draft.catalog();
    let owner = |ty: Type| catalog.container(ty.oid).and_then(Object::owner).unwrap_or(oids::POSTGRES_ROLE);
    if ![source, target].into_iter().any(|ty| draft.authority().acts_as(owner(ty))) {
        let (source, target) = (source.name(catalog), target.name(catalog));
        bail!(INSUFFICIENT_PRIVILEGE, "must be owner of type {source} or type {target}");
    }
    Ok(())
}

pub(crate) fn resolve(draft: &Draft, object: &ObjectName) -> Result<Oid> {
    let [source, target] = super::argument_types(draft, object)?[..] else {
        return Err(Error::internal("a cast lacks two types"));
    };
    let cast = description(draft.catalog(), source, target);
    match Cast::between(draft.catalog(), draft.cx().database(), source, target) {
        Some(cast) => Ok(cast.id),
        None if listed_cast(source, target).is_some() => {
            bail!(DEPENDENT_OBJECTS_STILL_EXIST, "cannot change {cast} because it is built in")
        }
        None => bail!(UNDEFINED_OBJECT, "{cast} does not exist"),
    }
}

fn description(catalog: &Catalog, source: Type, target: Type) -> String {
    format!("cast from type {} to type {}", source.name(catalog), target.name(catalog))
}
