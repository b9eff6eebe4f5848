//! `CREATE TYPE ... AS RANGE`, which makes a range type and its multirange type.

use quorate_bind::operator_class;
use quorate_catalog::collation::{collation_with_id, type_collation};
use quorate_catalog::tree::Callee;
use quorate_catalog::{Privileges, RangeDefinition, TypeKind, UserType};
use quorate_context::functions::registry;
use quorate_context::versions::require_v2;
use quorate_syntax::MAX_IDENTIFIER_BYTES;
use quorate_syntax::ast::Name;
use quorate_syntax::ddl::RangeOptions;
use quorate_values::range::RangeTypes;
use quorate_values::{Category, Error, Result, Type, Volatility, bail, error};

use super::draft::Draft;
use super::{column, lookup, types};

pub(super) fn create_range(draft: &mut Draft, name: &Name, options: &RangeOptions) -> Result<()> {
    require_v2(draft.cx(), "range types")?;
    let written = options
        .subtype
        .as_ref()
        .ok_or_else(|| error!(SYNTAX_ERROR, "type attribute \"subtype\" is required"))?;
    let subtype = draft.binder().type_name(written)?.unmodified();
    if matches!(subtype.category(draft.catalog()), Category::Pseudo | Category::Unknown) {
        bail!(DATATYPE_MISMATCH, "range subtype cannot be {}", subtype.name(draft.catalog()));
    }
    let btree =
        registry().indexing.method("btree").ok_or_else(|| Error::internal("there is no btree method"))?;
    operator_class(draft.binder(), btree, options.subtype_opclass.as_ref(), subtype)?;
    if options.collation.is_some() && !subtype.is_collatable(draft.catalog()) {
        bail!(WRONG_OBJECT_TYPE, "range collation specified but subtype does not support collation");
    }
    let collation = column::collation_named(draft, options.collation.as_ref(), subtype)?;
    let used = collation
        .or(type_collation(draft.catalog(), subtype))
        .and_then(|id| collation_with_id(draft.catalog(), id));
    if used.is_some_and(|used| used.order(draft.catalog(), draft.cx().database()).is_some()) {
        return Err(Error::unsupported("a range type whose collation does not order by code point")
            .with_hint("Add collation = \"C\"."));
    }
    if options.canonical.is_some() {
        bail!(
            INVALID_OBJECT_DEFINITION,
            "cannot specify a canonical function without a pre-created shell type"
        );
    }
    let difference =
        options.subtype_diff.as_ref().map(|name| difference_function(draft, name, subtype)).transpose()?;

    let implied = Name { name: multirange_name(&name.name), ..name.clone() };
    let range = types::new_type(draft, name, TypeKind::Enum(Vec::new()))?;
    let multirange = types::new_type(
        draft,
        options.multirange_type_name.as_ref().unwrap_or(&implied),
        range.kind.clone(),
    )?;
    let types = RangeTypes { subtype: subtype.oid, range: range.id, multirange: multirange.id };
    draft
        .put(UserType { kind: TypeKind::Range(RangeDefinition { types, collation, difference }), ..range })?;
    draft.put(UserType { kind: TypeKind::Multirange(types), ..multirange })
}

fn multirange_name(range: &str) -> String {
    const SUFFIX: &str = "_multirange";
    let mut name = match range.contains("range") {
        true => range.replacen("range", "multirange", 1),
        false => {
            format!("{}{SUFFIX}", &range[..range.floor_char_boundary(MAX_IDENTIFIER_BYTES - SUFFIX.len())])
        }
    };
    name.truncate(name.floor_char_boundary(MAX_IDENTIFIER_BYTES));
    name
}

/// Finds the immutable function that takes two bounds and returns `float8`.
fn difference_function(draft: &Draft, name: &Name, subtype: Type) -> Result<Callee> {
    let schemas = draft.binder().function_schemas(name)?;
    let defined = draft.catalog().find_functions(&schemas, &name.name);
    let defined = defined.filter(|function| function.input_types() == [subtype; 2]);
    let builtin = registry().named(&name.name).filter(|function| function.arguments == [subtype; 2]);
    let mut found = builtin
        .map(|function| (Callee::Builtin(function.signature.clone()), function.result, function.volatility))
        .chain(defined.map(|function| (Callee::User(function.id), function.returns, function.volatility)));
    let call = format!("{name}({0}, {0})", subtype.name(draft.catalog()));
    match found.next() {
        None => bail!(UNDEFINED_FUNCTION, "function {call} does not exist"),
        Some((_, result, _)) if !result.is(Type::FLOAT8) => {
            bail!(
                INVALID_OBJECT_DEFINITION,
                "range subtype diff function {call} must return type double precision"
            )
        }
        Some((Callee::User(id), _, Volatility::Immutable)) => {
            lookup::require(draft, id, Privileges::EXECUTE).map(|()| Callee::User(id))
        }
        Some((builtin, _, Volatility::Immutable)) => Ok(builtin),
        Some(_) => bail!(INVALID_OBJECT_DEFINITION, "range subtype diff function {call} must be immutable"),
    }
}
