//! Defining and renaming indexes.

use quorate_bind::{Place, index_column_names};
use quorate_catalog::{Catalog, Index, IndexMethod, KeyPart, Namespace, Oid, Relation, RelationKind};
use quorate_syntax::ddl::{CreateIndex, IndexDefinition};
use quorate_txn::TableMode;
use quorate_values::{Result, bail, error};

use super::column::{column_moved, expression_moved};
use super::constraint::{self, Reach, duplicate_constraint};
use super::draft::{Draft, vanished};
use super::index_key::{self, included_column};
use super::index_method::index_method;
use super::options::set_index_options;
use super::{
    if_exists, inheritance, key_constraint, lookup, naming, partitioned_index, placement, temporary,
};

pub(super) const MAX_KEY_COLUMNS: usize = 32;

/// Whether an index comes with a constraint of the same name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Enforces {
    Nothing,
    Constraint,
}

impl Enforces {
    pub(super) fn of(table: &Relation, index: &Index) -> Self {
        if table.constraint_of_index(index.id).is_some() { Self::Constraint } else { Self::Nothing }
    }
}

/// Returns the id of the index, unless IF NOT EXISTS skips it.
pub(super) fn create_index(draft: &mut Draft, statement: &CreateIndex) -> Result<Option<Oid>> {
    let table = lookup::relation_named(draft, &statement.table.name)?;
    lookup::require_owner(draft, table.id)?;
    if !table.is_table() && table.kind != RelationKind::MaterializedView {
        return Err(error!(WRONG_OBJECT_TYPE, "cannot create index on relation \"{}\"", table.name)
            .with_detail(format!("This operation is not supported for {}s.", table.kind.noun())));
    }
    if statement.concurrently && table.partitioning.is_some() {
        bail!(
            FEATURE_NOT_SUPPORTED,
            "cannot create index on partitioned table \"{}\" concurrently",
            table.name
        );
    }
    temporary::check_not_foreign_temporary(draft, &table, "create indexes on")?;
    lookup::require_create_in(draft, table.schema)?;
    draft.locks_mut().table(&table, TableMode::Share);
    let index = Index {
        name: statement.name.clone().unwrap_or_default(),
        ..bind_index(draft, &table, &statement.index)?
    };
    if if_exists::skips_existing(
        draft,
        statement.if_not_exists,
        Namespace::Relations(table.schema),
        &index.name,
    ) {
        return Ok(None);
    }
    let reach = if statement.table.only { Reach::Only } else { Reach::Family };
    define_index(draft, table.id, index, Enforces::Nothing, reach).map(Some)
}

/// The index that a definition describes. It has no name or id yet.
pub(super) fn bind_index(draft: &mut Draft, table: &Relation, definition: &IndexDefinition) -> Result<Index> {
    placement::check_index_tablespace(draft, table, definition.tablespace.as_deref())?;
    let (method, predicate) = (index_method(draft, definition)?, definition.predicate.as_ref());
    let mut index = Index {
        method: IndexMethod::named(method.name),
        predicate: predicate
            .map(|predicate| draft.binder().expression(predicate, Place::IndexPredicate(table)))
            .transpose()?,
        keys: definition
            .keys
            .iter()
            .map(|key| index_key::index_key(draft, table, key, method))
            .collect::<Result<_>>()?,
        include: definition
            .include
            .iter()
            .map(|column| included_column(table, column))
            .collect::<Result<_>>()?,
        unique: definition.unique,
        nulls_not_distinct: definition.nulls_not_distinct,
        ..Index::default()
    };
    set_index_options(&mut index, &definition.options)?;
    Ok(index)
}

/// Adds an index to a table and to its partitions, choosing its name if it has none.
pub(super) fn define_index(
    draft: &mut Draft,
    id: Oid,
    mut index: Index,
    enforces: Enforces,
    reach: Reach,
) -> Result<Oid> {
    let table = draft.relation(id)?;
    check_shape(&table, &index)?;
    if index.name.is_empty() {
        index.name = choose_index_name(draft.catalog(), &table, &index, enforces);
    }
    let partitions = if table.partitioning.is_some() {
        inheritance::children(draft, id, TableMode::Share)?
    } else {
        Vec::new()
    };
    index.id = draft.new_oid()?;
    index.incomplete = reach == Reach::Only && !partitions.is_empty();
    draft.change_relation(id, |table| table.indexes.push(index.clone()))?;
    if enforces == Enforces::Constraint {
        key_constraint::add_constraint_of(draft, id, &index, reach)?;
    }
    if reach == Reach::Family {
        let table = draft.relation(id)?;
        partitions
            .into_iter()
            .try_for_each(|partition| partitioned_index::pass_index_down(draft, &table, &index, partition))?;
    }
    Ok(index.id)
}

fn choose_index_name(catalog: &Catalog, table: &Relation, index: &Index, enforces: Enforces) -> String {
    let free_in = [Namespace::Relations(table.schema), Namespace::Constraints(table.schema)];
    let columns = index_column_names(catalog, table, index);
    match enforces {
        Enforces::Constraint if index.primary => {
            naming::choose_name(catalog, &free_in, &table.name, &[], "pkey")
        }
        Enforces::Constraint if index.excludes() => {
            naming::choose_name(catalog, &free_in, &table.name, &columns, "excl")
        }
        Enforces::Constraint => naming::choose_name(catalog, &free_in, &table.name, &columns, "key"),
        Enforces::Nothing => naming::choose_name(catalog, &free_in[..1], &table.name, &columns, "idx"),
    }
}

/// Changes an index, and returns the id of its table.
pub(super) fn change_index(draft: &mut Draft, id: Oid, change: impl FnOnce(&mut Index)) -> Result<Oid> {
    let table = draft.catalog().index(id).ok_or_else(|| vanished(id))?.0.id;
    draft
        .change_relation(table, |table| table.indexes.iter_mut().find(|index| index.id == id).map(change))?;
    Ok(table)
}

/// A copy of an index, and its table.
pub(super) fn index_with_table(catalog: &Catalog, id: Oid) -> Result<(std::sync::Arc<Relation>, Index)> {
    catalog.index(id).map(|(table, index)| (table.clone(), index.clone())).ok_or_else(|| vanished(id))
}

/// Renames an index, and its constraint with it.
pub(super) fn rename_index(draft: &mut Draft, id: Oid, to: &str) -> Result<()> {
    let (table, _) = index_with_table(draft.catalog(), id)?;
    change_index(draft, id, |index| index.name = to.to_owned())?;
    match table.constraint_of_index(id) {
        Some(_) if table.constraint_named(to).is_some() => Err(duplicate_constraint(&table, to)),
        Some(constraint) => {
            constraint::change_constraint(draft, constraint.id, |constraint| constraint.name = to.to_owned())
        }
        None => Ok(()),
    }
}

/// Fails unless the table can have such an index.
pub(super) fn check_shape(table: &Relation, index: &Index) -> Result<()> {
    if index.keys.len() + index.include.len() > MAX_KEY_COLUMNS {
        bail!(TOO_MANY_COLUMNS, "cannot use more than {MAX_KEY_COLUMNS} columns in an index");
    }
    if index.primary && table.primary_key().is_some() {
        bail!(INVALID_TABLE_DEFINITION, "multiple primary keys for table \"{}\" are not allowed", table.name);
    }
    if index.excludes() && table.partitioning.is_some() {
        bail!(FEATURE_NOT_SUPPORTED, "exclusion constraints are not supported on partitioned tables");
    }
    // Each partition enforces uniqueness alone, so equal keys must meet in one.
    let noun = if index.primary { "PRIMARY KEY" } else { "UNIQUE" };
    for part in table.partitioning.iter().flat_map(|partitioning| &partitioning.keys).filter(|_| index.unique)
    {
        let Some(number) = part.column() else {
            return Err(error!(
                FEATURE_NOT_SUPPORTED,
                "unsupported {noun} constraint with partition key definition"
            )
            .with_detail(format!(
                "{noun} constraints cannot be used when partition keys include expressions."
            )));
        };
        if index.keys.iter().all(|key| key.part != *part) {
            let (table, column) = (&table.name, &table.column(number).name);
            let message = "unique constraint on partitioned table must include all partitioning columns";
            let detail = format!(
                "{noun} constraint on table \"{table}\" lacks column \"{column}\" of the partition key."
            );
            return Err(error!(FEATURE_NOT_SUPPORTED, "{message}").with_detail(detail));
        }
    }
    Ok(())
}

/// The definition of an index of `from`, for the like-named columns of `to`. It has no name or id.
pub(super) fn index_moved(from: &Relation, to: &Relation, index: &Index) -> Result<Index> {
    let mut moved = Index {
        id: 0,
        name: String::new(),
        include: index.include.iter().map(|number| column_moved(from, to, *number)).collect(),
        predicate: index
            .predicate
            .as_ref()
            .map(|predicate| expression_moved(from, to, predicate))
            .transpose()?,
        space: None,
        parent: None,
        incomplete: false,
        cluster_on: false,
        comment: None,
        ..index.clone()
    };
    for key in &mut moved.keys {
        match &mut key.part {
            KeyPart::Column(number) => *number = column_moved(from, to, *number),
            KeyPart::Expression { expression, .. } => *expression = expression_moved(from, to, expression)?,
        }
    }
    Ok(moved)
}

/// Has the index built again, whole, in a new space.
pub(super) fn discard_entries(index: &mut Index) {
    if index.space.take().is_some() {
        index.incomplete = false;
    }
}
