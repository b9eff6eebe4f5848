//! Defining foreign keys. Each partition of the referencing table gets a copy.

use quorate_catalog::{
    Catalog, ColumnNumber, Constraint, ConstraintKind, Deferral, ForeignKey, Index, Namespace, Oid,
    Persistence, Privileges, ReferentialAction, Relation,
};
use quorate_syntax::ddl::{ConstraintDefinition, ForeignKeyDefinition};
use quorate_txn::TableMode;
use quorate_values::{CastContext, Result, Type, bail, cast_context, error};

use super::column::column_moved;
use super::constraint::{self, Reach};
use super::draft::{Draft, relation_in};
use super::{inheritance, lookup, naming};

/// Sets of types that compare with one another directly.
const COMPARABLE: [&[Type]; 4] = [
    &[Type::INT2, Type::INT4, Type::INT8],
    &[Type::FLOAT4, Type::FLOAT8],
    &[Type::DATE, Type::TIMESTAMP, Type::TIMESTAMPTZ],
    &[Type::TEXT, Type::NAME],
];

pub(super) fn add_foreign_key(
    draft: &mut Draft,
    table: &Relation,
    definition: &ConstraintDefinition,
    key: &ForeignKeyDefinition,
    reach: Reach,
) -> Result<()> {
    let referenced = lookup::relation_named(draft, &key.table)?;
    check_tables(table, &referenced)?;
    if table.partitioning.is_some()
        && !constraint::is_new(draft.cx(), table.id)
        && (reach == Reach::Only || definition.not_valid)
    {
        let what = if reach == Reach::Only { "use ONLY for" } else { "add NOT VALID" };
        bail!(
            WRONG_OBJECT_TYPE,
            "cannot {what} foreign key on partitioned table \"{}\" referencing relation \"{}\"",
            table.name,
            referenced.name
        );
    }
    let bound = bind_key(table, &referenced, key)?;
    require_references(draft, &referenced, &bound.referenced_columns)?;
    lock_referenced_table(draft, referenced.id)?;
    let name = definition.name.clone();
    let name = name.unwrap_or_else(|| {
        naming::choose_name(
            draft.catalog(),
            &[Namespace::Constraints(table.schema)],
            &table.name,
            &key.columns,
            "fkey",
        )
    });
    check_key_types(draft.catalog(), table, &name, &bound)?;
    let mut constraint = Constraint::new(0, name, ConstraintKind::ForeignKey(bound));
    (constraint.deferral, constraint.validated) = (definition.deferral, !definition.not_valid);
    push_foreign_key(draft, table, constraint)
}

/// Keeps writers out of a table that gains referencing rows, until they know of those rows. A writer
/// that names a partition takes no lock on its parent.
pub(super) fn lock_referenced_table(draft: &mut Draft, id: Oid) -> Result<()> {
    let only = draft.relation(id)?.partitioning.is_none();
    inheritance::family(draft, id, only, TableMode::ShareRowExclusive);
    Ok(())
}

fn require_references(draft: &Draft, table: &Relation, columns: &[ColumnNumber]) -> Result<()> {
    let granted = |number: &ColumnNumber| draft.authority().column_privileges(table.column(*number));
    match columns.iter().all(|number| granted(number).contains(Privileges::REFERENCES)) {
        true => Ok(()),
        false => lookup::require(draft, table.id, Privileges::REFERENCES),
    }
}

fn push_foreign_key(draft: &mut Draft, table: &Relation, constraint: Constraint) -> Result<()> {
    let constraint = constraint::push_constraint(draft, table.id, constraint)?;
    if table.partitioning.is_some() {
        for partition in inheritance::children(draft, table.id, TableMode::ShareRowExclusive)? {
            pass_foreign_key_down(draft, table, &constraint, partition)?;
        }
    }
    Ok(())
}

/// Gives a partition its copy of a foreign key, or lets an equal key of its own serve.
pub(super) fn pass_foreign_key_down(
    draft: &mut Draft,
    parent: &Relation,
    constraint: &Constraint,
    partition: Oid,
) -> Result<()> {
    let ConstraintKind::ForeignKey(key) = &constraint.kind else { return Ok(()) };
    let partition = draft.relation(partition)?;
    let moved = |columns: &[ColumnNumber]| -> Vec<_> {
        columns.iter().map(|number| column_moved(parent, &partition, *number)).collect()
    };
    let key = ForeignKey {
        columns: moved(&key.columns),
        on_delete_columns: moved(&key.on_delete_columns),
        ..key.clone()
    };
    let serves = |(own, own_key): &(&Constraint, &ForeignKey)| {
        own.parent.is_none() && own.validated && own.deferral == constraint.deferral && **own_key == key
    };
    if let Some((own, _)) = partition.foreign_keys().find(serves) {
        return constraint::change_constraint(draft, own.id, |own| {
            (own.parent, own.inherited, own.local) = (Some(constraint.id), 1, false)
        });
    }
    let mut name = constraint.name.clone();
    if partition.constraint_named(&name).is_some() {
        let columns: Vec<_> =
            key.columns.iter().map(|number| partition.column(*number).name.clone()).collect();
        name = naming::choose_name(
            draft.catalog(),
            &[Namespace::Constraints(partition.schema)],
            &partition.name,
            &columns,
            "fkey",
        );
    }
    let mut copy = Constraint::new(0, name, ConstraintKind::ForeignKey(key));
    (copy.deferral, copy.parent, copy.inherited, copy.local) =
        (constraint.deferral, Some(constraint.id), 1, false);
    push_foreign_key(draft, &partition, copy)
}

/// Fails unless each referencing column can be compared with the column that it references.
pub(super) fn check_key_types(
    catalog: &Catalog,
    table: &Relation,
    name: &str,
    key: &ForeignKey,
) -> Result<()> {
    let referenced = relation_in(catalog, key.referenced_table)?;
    for (own, other) in key.columns.iter().zip(&key.referenced_columns) {
        let (own, other) = (table.column(*own), referenced.column(*other));
        let [from, to] = [own.ty, other.ty].map(|ty| ty.base(catalog).unmodified());
        let comparable = from == to
            || COMPARABLE.iter().any(|types| types.contains(&from) && types.contains(&to))
            || cast_context(from, to, catalog) == Some(CastContext::Implicit);
        if !comparable {
            let [from, to] = [own.ty, other.ty].map(|ty| ty.name(catalog));
            let detail = format!(
                "Key columns \"{}\" and \"{}\" are of incompatible types: {from} and {to}.",
                own.name, other.name
            );
            return Err(error!(DATATYPE_MISMATCH, "foreign key constraint \"{name}\" cannot be implemented")
                .with_detail(detail));
        }
    }
    Ok(())
}

fn check_tables(table: &Relation, referenced: &Relation) -> Result<()> {
    if !referenced.is_table() {
        bail!(WRONG_OBJECT_TYPE, "referenced relation \"{}\" is not a table", referenced.name);
    }
    let (own, allowed) = match (table.persistence, referenced.persistence) {
        (Persistence::Permanent, Persistence::Unlogged | Persistence::Temporary(_)) => {
            ("permanent", "permanent")
        }
        (Persistence::Unlogged, Persistence::Temporary(_)) => ("unlogged", "permanent or unlogged"),
        (Persistence::Temporary(_), _) if table.schema != referenced.schema => ("temporary", "temporary"),
        _ => return Ok(()),
    };
    bail!(INVALID_TABLE_DEFINITION, "constraints on {own} tables may reference only {allowed} tables")
}

fn bind_key(table: &Relation, referenced: &Relation, key: &ForeignKeyDefinition) -> Result<ForeignKey> {
    let (columns, on_delete_columns) =
        (key_columns(table, &key.columns)?, key_columns(table, &key.on_delete_columns)?);
    if let Some(stray) = key.on_delete_columns.iter().find(|name| !key.columns.contains(name)) {
        bail!(
            INVALID_COLUMN_REFERENCE,
            "column \"{stray}\" referenced in ON DELETE SET action must be part of foreign key"
        );
    }
    let (index, referenced_columns) =
        referenced_key(referenced, key_columns(referenced, &key.referenced_columns)?)?;
    if columns.iter().any(|number| table.column(*number).generated().is_some()) {
        use ReferentialAction::*;
        if matches!(key.on_update, SetNull | SetDefault | Cascade)
            || matches!(key.on_delete, SetNull | SetDefault)
        {
            bail!(SYNTAX_ERROR, "invalid action for foreign key constraint containing generated column");
        }
    }
    if columns.len() != referenced_columns.len() {
        bail!(INVALID_FOREIGN_KEY, "number of referencing and referenced columns for foreign key disagree");
    }
    Ok(ForeignKey {
        columns,
        referenced_table: referenced.id,
        referenced_columns,
        referenced_index: index.id,
        match_full: key.match_full,
        on_update: key.on_update,
        on_delete: key.on_delete,
        on_delete_columns,
    })
}

fn key_columns(table: &Relation, names: &[String]) -> Result<Vec<ColumnNumber>> {
    let number = |name: &String| match table.column_named(name) {
        Some(column) => Ok(column.number),
        None if super::column::is_system_column(name) => {
            bail!(FEATURE_NOT_SUPPORTED, "system columns cannot be used in foreign keys")
        }
        None => {
            bail!(UNDEFINED_COLUMN, "column \"{name}\" referenced in foreign key constraint does not exist")
        }
    };
    names.iter().map(number).collect()
}

/// The unique index on these columns, or the primary key and its columns if there are none.
fn referenced_key(table: &Relation, columns: Vec<ColumnNumber>) -> Result<(&Index, Vec<ColumnNumber>)> {
    let name = &table.name;
    if columns.is_empty() {
        let Some(index) = table.primary_key() else {
            bail!(UNDEFINED_OBJECT, "there is no primary key for referenced table \"{name}\"")
        };
        if index.deferral != Deferral::NotDeferrable {
            bail!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "cannot use a deferrable primary key for referenced table \"{name}\""
            );
        }
        return Ok((index, index.key_columns().unwrap_or_default()));
    }
    if columns.iter().enumerate().any(|(place, number)| columns[..place].contains(number)) {
        bail!(INVALID_FOREIGN_KEY, "foreign key referenced-columns list must not contain duplicates");
    }
    let covers = |index: &&Index| {
        let is_whole_key =
            |keys: Vec<_>| keys.len() == columns.len() && columns.iter().all(|number| keys.contains(number));
        index.unique
            && !index.incomplete
            && index.predicate.is_none()
            && index.key_columns().is_some_and(is_whole_key)
    };
    match table.indexes.iter().filter(covers).min_by_key(|index| index.deferral != Deferral::NotDeferrable) {
        Some(index) if index.deferral == Deferral::NotDeferrable => Ok((index, columns)),
        Some(_) => bail!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "cannot use a deferrable unique constraint for referenced table \"{name}\""
        ),
        None => bail!(
            INVALID_FOREIGN_KEY,
            "there is no unique constraint matching given keys for referenced table \"{name}\""
        ),
    }
}
