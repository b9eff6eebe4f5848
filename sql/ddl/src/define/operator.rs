//! CREATE OPERATOR and ALTER OPERATOR ... SET.

use quorate_bind::support::declared_function;
use quorate_bind::{AnyOperator, operator_signature};
use quorate_catalog::tree::Callee;
use quorate_catalog::{Oid, Operator};
use quorate_syntax::ast::Name;
use quorate_syntax::ddl::{Attribute, ObjectName};
use quorate_values::{Result, Type, bail, error};

use super::attributes::{Attributes, is_among};
use crate::draft::vanished;
use crate::{Draft, lookup};

const FIXED: &str = "leftarg rightarg function procedure commutator negator hashes merges";
/// The obsolete ways to say MERGES.
const SORTING: &str = "sort1 sort2 ltcmp gtcmp";

pub(super) fn create(draft: &mut Draft, name: &Name, written: &[Attribute]) -> Result<()> {
    let schema = lookup::creation_schema(draft, name)?;
    let attributes =
        Attributes::read(draft, "operator", written, &format!("{FIXED} {SORTING} restrict join"));
    let Some(function_name) = attributes.name("function procedure")? else {
        bail!(INVALID_FUNCTION_DEFINITION, "operator function must be specified")
    };
    let operands = operands(draft, attributes)?;
    let function = declared_function(draft.binder(), &function_name, Some(&operands))?;
    if !function.is_plain {
        bail!(WRONG_OBJECT_TYPE, "{function_name} is not a plain function");
    }
    super::require_execute(draft, &function)?;
    let mut operator = Operator {
        function: Some((function.callee, function.result)),
        hashes: attributes.flag("hashes")?,
        merges: attributes.flag("merges")? || attributes.has(SORTING),
        ..shell(draft, schema, name, operands)?
    };
    set_estimators(draft, &mut operator, attributes)?;
    check_properties(&operator, attributes)?;
    let namesakes = AnyOperator::named(draft.binder(), Some(schema), &name.name);
    match namesakes.into_iter().find(|other| other.operands() == operator.operands) {
        Some(AnyOperator::User(old)) if old.function.is_none() => {
            lookup::require_owner(draft, old.id)?;
            (operator.id, operator.comment) = (old.id, old.comment.clone());
        }
        Some(_) => bail!(DUPLICATE_FUNCTION, "operator {} already exists", name.name),
        None => {}
    }
    draft.put(operator.clone())?;
    if let Some(name) = attributes.name("commutator")? {
        let reversed = operator.operands.iter().rev().copied().collect();
        operator.commutator = Some(link(draft, operator.id, &name, reversed, |other| &mut other.commutator)?);
    }
    if let Some(name) = attributes.name("negator")? {
        operator.negator =
            Some(link(draft, operator.id, &name, operator.operands.clone(), |it| &mut it.negator)?);
        if operator.negator == Some(operator.id) {
            bail!(INVALID_FUNCTION_DEFINITION, "operator cannot be its own negator or sort operator");
        }
    }
    draft.put(operator)
}

fn operands(draft: &Draft, attributes: Attributes) -> Result<Vec<Type>> {
    match (attributes.ty(draft, "leftarg")?, attributes.ty(draft, "rightarg")?) {
        (left, Some(right)) => Ok(left.into_iter().chain([right]).collect()),
        (None, None) => bail!(INVALID_FUNCTION_DEFINITION, "operator argument types must be specified"),
        (Some(_), None) => {
            Err(error!(INVALID_FUNCTION_DEFINITION, "operator right argument type must be specified")
                .with_detail("Postfix operators are not supported."))
        }
    }
}

fn shell(draft: &Draft, schema: Oid, name: &Name, operands: Vec<Type>) -> Result<Operator> {
    // A commutator or negator may be given as a string, which need not be a symbol.
    let symbol = quorate_syntax::parse_with(&name.name, |p| p.operator());
    if !symbol.is_ok_and(|symbol| symbol.name == name.name) {
        bail!(INVALID_NAME, "\"{}\" is not a valid operator name", name.name);
    }
    let (id, owner) = (draft.new_oid()?, draft.cx().user());
    Ok(Operator { id, schema, name: name.name.clone(), owner, operands, ..Operator::default() })
}

/// Finds the commutator or negator of the operator `id`, or makes a shell of it, and points it back if it is free.
fn link(
    draft: &mut Draft,
    id: Oid,
    name: &Name,
    operands: Vec<Type>,
    field: fn(&mut Operator) -> &mut Option<Oid>,
) -> Result<Oid> {
    let mut other = match AnyOperator::declared(draft.binder(), name, &operands)? {
        Some(AnyOperator::User(other)) => lookup::require_owner(draft, other.id).map(|()| other.clone())?,
        Some(builtin) if draft.cx().is_superuser() => return Ok(builtin.id()),
        Some(_) => bail!(INSUFFICIENT_PRIVILEGE, "must be owner of operator {name}"),
        None => {
            let schema = lookup::creation_schema(draft, name)?;
            shell(draft, schema, name, operands)?
        }
    };
    let (back, other_id) = (*field(&mut other), other.id);
    if back.is_none_or(|known| AnyOperator::with_id(draft.binder(), known).is_none()) {
        *field(&mut other) = Some(id);
        draft.put(other)?;
    }
    check_is_unique(draft, other_id).map(|()| other_id)
}

fn set_estimators(draft: &Draft, operator: &mut Operator, attributes: Attributes) -> Result<()> {
    let (opaque, id) = (Type::INTERNAL, Type::OID);
    if attributes.has("restrict") {
        operator.restrict_estimator =
            estimator(draft, attributes, "restrict", &[opaque, id, opaque, Type::INT4])?;
    }
    if attributes.has("join") {
        operator.join_estimator =
            estimator(draft, attributes, "join", &[opaque, id, opaque, Type::INT2, opaque])?;
    }
    Ok(())
}

fn estimator(draft: &Draft, attributes: Attributes, role: &str, inputs: &[Type]) -> Result<Option<Callee>> {
    let name = attributes.name(role)?.filter(|name| name.name != "none");
    name.map(|name| declared_function(draft.binder(), &name, Some(inputs)).map(|it| it.callee)).transpose()
}

fn check_properties(operator: &Operator, attributes: Attributes) -> Result<()> {
    let is_binary = operator.operands.len() == 2;
    let is_boolean = operator.function.as_ref().is_some_and(|(_, result)| *result == Type::BOOL);
    // Whether the operator has each property, and whether that takes two operands and a boolean result.
    let properties = [
        (attributes.has("commutator"), true, false, "have commutators"),
        (attributes.has("negator"), false, true, "have negators"),
        (operator.restrict_estimator.is_some(), false, true, "have restriction selectivity"),
        (operator.join_estimator.is_some(), true, true, "have join selectivity"),
        (operator.merges, true, true, "merge join"),
        (operator.hashes, true, true, "hash"),
    ];
    for (_, needs_two, needs_boolean, what) in properties.into_iter().filter(|property| property.0) {
        if needs_two && !is_binary {
            bail!(INVALID_FUNCTION_DEFINITION, "only binary operators can {what}");
        } else if needs_boolean && !is_boolean {
            bail!(INVALID_FUNCTION_DEFINITION, "only boolean operators can {what}");
        }
    }
    Ok(())
}

pub(super) fn alter(draft: &mut Draft, object: &ObjectName, written: &[Attribute]) -> Result<()> {
    let id = resolve(draft, object)?;
    if let Some(attribute) = written.iter().find(|each| !is_among(each, "restrict join")) {
        let objection = if is_among(attribute, FIXED) { "cannot be changed" } else { "not recognized" };
        bail!(SYNTAX_ERROR, "operator attribute \"{}\" {objection}", attribute.name);
    }
    lookup::require_owner(draft, id)?;
    let mut operator = Operator::clone(draft.catalog().operator(id).ok_or_else(|| vanished(id))?);
    set_estimators(draft, &mut operator, Attributes(written))?;
    check_properties(&operator, Attributes(written))?;
    draft.put(operator)
}

pub(super) fn find<'d>(draft: &'d Draft, name: &Name, operands: &[Type]) -> Result<AnyOperator<'d>> {
    AnyOperator::declared(draft.binder(), name, operands)?.ok_or_else(|| {
        let signature = operator_signature(draft.binder(), &name.to_string(), operands);
        error!(UNDEFINED_FUNCTION, "operator does not exist: {signature}")
    })
}

pub(crate) fn resolve(draft: &Draft, object: &ObjectName) -> Result<Oid> {
    match find(draft, &object.name, &super::argument_types(draft, object)?)? {
        AnyOperator::User(operator) => Ok(operator.id),
        builtin => {
            let name = builtin.text(draft.binder(), true);
            bail!(DEPENDENT_OBJECTS_STILL_EXIST, "cannot change operator {name} because it is built in")
        }
    }
}

/// Fails if the object is an operator that cannot be told from another of its schema.
pub(crate) fn check_is_unique(draft: &Draft, id: Oid) -> Result<()> {
    let Some(operator) = draft.catalog().operator(id) else { return Ok(()) };
    let namesakes = AnyOperator::named(draft.binder(), Some(operator.schema), &operator.name);
    if namesakes.iter().any(|other| other.id() != id && other.operands() == operator.operands) {
        bail!(DUPLICATE_FUNCTION, "operator {} already exists", operator.name);
    }
    Ok(())
}
