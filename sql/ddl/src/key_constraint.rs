//! Primary keys and unique constraints, each enforced by an index of the same name.

use quorate_catalog::{Constraint, ConstraintKind, Index, IndexKey, KeyPart, Namespace, Oid, Relation};
use quorate_syntax::ddl::{ConstraintDefinition, KeyDefinition};
use quorate_values::{Result, bail, error};

use super::constraint::{self, Reach};
use super::draft::Draft;
use super::index::{self, Enforces, check_shape};
use super::options::set_index_options;
use super::{alter_column, index_key, placement};

pub(super) fn add_key(
    draft: &mut Draft,
    table: &Relation,
    definition: &ConstraintDefinition,
    key: &KeyDefinition,
    reach: Reach,
) -> Result<()> {
    placement::check_index_tablespace(draft, table, key.tablespace.as_deref())?;
    let number = |name: &String| match table.column_named(name) {
        Some(column) => Ok(column.number),
        None if super::column::is_system_column(name) => {
            bail!(FEATURE_NOT_SUPPORTED, "index creation on system columns is not supported")
        }
        None => bail!(UNDEFINED_COLUMN, "column \"{name}\" named in key does not exist"),
    };
    let mut index = Index {
        name: definition.name.clone().unwrap_or_default(),
        include: key.include.iter().map(number).collect::<Result<_>>()?,
        unique: true,
        nulls_not_distinct: key.nulls_not_distinct,
        primary: key.primary,
        deferral: definition.deferral,
        ..Index::default()
    };
    for name in &key.columns {
        let part = KeyPart::Column(number(name)?);
        index_key::check_ordered(draft.catalog(), part.ty(table))?;
        if index.keys.iter().any(|known| known.part == part) {
            let noun = if key.primary { "primary key" } else { "unique" };
            bail!(DUPLICATE_COLUMN, "column \"{name}\" appears twice in {noun} constraint");
        }
        index.keys.push(IndexKey::ascending(part));
    }
    set_index_options(&mut index, &key.options)?;
    index::define_index(draft, table.id, index, Enforces::Constraint, reach).map(drop)
}

/// ADD PRIMARY KEY or UNIQUE, USING INDEX.
pub(super) fn add_key_of_index(
    draft: &mut Draft,
    table: &Relation,
    definition: &ConstraintDefinition,
    primary: bool,
    name: &str,
) -> Result<()> {
    let Some(id) = draft.catalog().id_named(Namespace::Relations(table.schema), name) else {
        bail!(UNDEFINED_OBJECT, "index \"{name}\" does not exist")
    };
    let Some(index) = table.index(id) else {
        bail!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "index \"{name}\" does not belong to table \"{}\"",
            table.name
        )
    };
    let is_plain =
        |key: &IndexKey| key.part.column().is_some() && *key == IndexKey::ascending(key.part.clone());
    if table.partitioning.is_some() {
        bail!(
            FEATURE_NOT_SUPPORTED,
            "ALTER TABLE / ADD CONSTRAINT USING INDEX is not supported on partitioned tables"
        );
    } else if table.constraint_of_index(id).is_some() {
        bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "index \"{name}\" is already associated with a constraint");
    } else if index.incomplete {
        bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "index \"{name}\" is not valid");
    } else if !index.unique || index.predicate.is_some() || !index.keys.iter().all(is_plain) {
        return Err(error!(WRONG_OBJECT_TYPE, "\"{name}\" is not a plain unique index")
            .with_detail("Cannot create a primary key or unique constraint using such an index."));
    }
    let new_name = definition.name.clone().unwrap_or_else(|| name.to_owned());
    if new_name != name {
        draft.messages_mut().notice(format!(
            "ALTER TABLE / ADD CONSTRAINT USING INDEX will rename index \"{name}\" to \"{new_name}\""
        ));
    }
    let mut index = Index { name: new_name, primary, deferral: definition.deferral, ..index.clone() };
    // Its entries are laid out differently if it is deferrable, and are the rows if it clusters.
    index.space = index.space.filter(|_| !primary && index.deferral == Default::default());
    check_shape(table, &index)?;
    index::change_index(draft, id, |old| *old = index.clone())?;
    add_constraint_of(draft, table.id, &index, Reach::Family)
}

pub(super) fn add_constraint_of(draft: &mut Draft, id: Oid, index: &Index, reach: Reach) -> Result<()> {
    let table = draft.relation(id)?;
    let mut kind = ConstraintKind::Unique { index: index.id };
    if index.excludes() {
        kind = ConstraintKind::Exclusion { index: index.id };
    } else if index.primary {
        kind = ConstraintKind::PrimaryKey { index: index.id };
        for number in index.key_columns().unwrap_or_default() {
            alter_column::set_not_null(draft, id, &table.column(number).name, reach)?;
        }
    }
    let mut constraint = Constraint::new(0, index.name.clone(), kind);
    (constraint.deferral, constraint.no_inherit) = (index.deferral, true);
    constraint::push_constraint(draft, id, constraint).map(drop)
}
