//! Exclusion constraints, each enforced by an index of the same name.

use quorate_catalog::{Catalog, Index, Relation};
use quorate_context::indexing;
use quorate_syntax::ddl::{ConstraintDefinition, ExclusionDefinition};
use quorate_values::{Result, bail, error};

use super::constraint::Reach;
use super::draft::Draft;
use super::index::{self, Enforces};

/// The operators that give the same answer with their sides exchanged.
const COMMUTATIVE: [&str; 5] = ["=", "<>", "&&", "-|-", "~="];

pub(super) fn add_exclusion(
    draft: &mut Draft,
    table: &Relation,
    definition: &ConstraintDefinition,
    exclusion: &ExclusionDefinition,
) -> Result<()> {
    for operator in &exclusion.operators {
        draft.binder().schemas(operator)?;
    }
    let index = Index {
        name: definition.name.clone().unwrap_or_default(),
        deferral: definition.deferral,
        exclusion: exclusion.operators.iter().map(|operator| operator.name.clone()).collect(),
        ..index::bind_index(draft, table, &exclusion.index)?
    };
    let method = indexing::method(&index);
    if !method.can_exclude {
        bail!(
            FEATURE_NOT_SUPPORTED,
            "access method \"{}\" does not support exclusion constraints",
            method.name
        );
    }
    check_operators(draft.catalog(), table, &index)?;
    index::define_index(draft, table.id, index, Enforces::Constraint, Reach::Only).map(drop)
}

/// Fails unless the class of each key answers its operator, from either side.
pub(super) fn check_operators(catalog: &Catalog, table: &Relation, index: &Index) -> Result<()> {
    for (key, symbol) in index.keys.iter().zip(&index.exclusion) {
        let (ty, class) = (key.part.ty(table), indexing::key_class(catalog, table, index, key));
        let name = ty.base(catalog).unmodified().name(catalog);
        let takes_key =
            |input| input == ty.base(catalog).unmodified() || class.is_some_and(|it| it.input == input);
        let mut known = quorate_context::functions::registry().named(symbol);
        let exists = match symbol.as_str() {
            "=" | "<>" | "<" | "<=" | ">" | ">=" if ty.is_ordered(catalog) => true,
            _ => known.any(|operator| matches!(operator.arguments[..], [a, b] if a == b && takes_key(a))),
        };
        let is_answered = match symbol.as_str() {
            "=" => ty.is_ordered(catalog),
            "<>" => ty.is_ordered(catalog) && indexing::method(index).name == "gist",
            _ => class.and_then(|class| indexing::operator_of(class, symbol)).is_some(),
        };
        if !exists {
            bail!(UNDEFINED_FUNCTION, "operator does not exist: {name} {symbol} {name}");
        } else if !COMMUTATIVE.contains(&symbol.as_str()) {
            return Err(error!(WRONG_OBJECT_TYPE, "operator {symbol}({name},{name}) is not commutative")
                .with_detail("Only commutative operators can be used in exclusion constraints."));
        } else if !is_answered {
            let family = class.map_or("", |class| &class.name);
            bail!(
                WRONG_OBJECT_TYPE,
                "operator {symbol}({name},{name}) is not a member of operator family \"{family}\""
            );
        }
    }
    Ok(())
}
