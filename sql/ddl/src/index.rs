//! Defining and renaming indexes.

use quorate_bind::{Place, index_column_names};
use quorate_catalog::{Index, KeyPart, Namespace, Oid, Relation, RelationKind};
use quorate_syntax::ddl::CreateIndex;
use quorate_txn::TableMode;
use quorate_values::{Result, bail, error};

use super::column::{column_moved, expression_moved};
use super::constraint::{Reach, duplicate_constraint};
use super::draft::{Draft, vanished};
use super::index_key::included_column;
use super::index_method::index_method;
use super::options::set_index_options;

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

impl Draft<'_> {
    /// Returns the id of the index, unless IF NOT EXISTS skips it.
    pub(super) fn create_index(&mut self, statement: &CreateIndex) -> Result<Option<Oid>> {
        let table = self.relation_named(&statement.table.name)?;
        self.require_owner(table.id)?;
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
        self.check_not_foreign_temporary(&table, "create indexes on")?;
        self.require_create_in(table.schema)?;
        self.lock_table(&table, TableMode::Share);
        self.check_index_tablespace(&table, statement.tablespace.as_deref())?;
        let (method, predicate) = (index_method(statement)?, statement.predicate.as_ref());
        let mut index = Index {
            name: statement.name.clone().unwrap_or_default(),
            method,
            predicate: predicate
                .map(|predicate| self.binder().expression(predicate, Place::IndexPredicate(&table)))
                .transpose()?,
            keys: statement
                .keys
                .iter()
                .map(|key| self.index_key(&table, key, method))
                .collect::<Result<_>>()?,
            include: statement
                .include
                .iter()
                .map(|column| included_column(&table, column))
                .collect::<Result<_>>()?,
            unique: statement.unique,
            nulls_not_distinct: statement.nulls_not_distinct,
            ..Index::default()
        };
        set_index_options(&mut index, &statement.options)?;
        if self.skips_existing(statement.if_not_exists, Namespace::Relations(table.schema), &index.name) {
            return Ok(None);
        }
        let reach = if statement.table.only { Reach::Only } else { Reach::Family };
        self.define_index(table.id, index, Enforces::Nothing, reach).map(Some)
    }

    /// Adds an index to a table and to its partitions, choosing its name if it has none.
    pub(super) fn define_index(
        &mut self,
        id: Oid,
        mut index: Index,
        enforces: Enforces,
        reach: Reach,
    ) -> Result<Oid> {
        let table = self.relation(id)?;
        check_shape(&table, &index)?;
        if index.name.is_empty() {
            index.name = self.choose_index_name(&table, &index, enforces);
        }
        let partitions =
            if table.partitioning.is_some() { self.children(id, TableMode::Share)? } else { Vec::new() };
        index.id = self.new_oid()?;
        index.incomplete = reach == Reach::Only && !partitions.is_empty();
        self.change_relation(id, |table| table.indexes.push(index.clone()))?;
        if enforces == Enforces::Constraint {
            self.add_constraint_of(id, &index, reach)?;
        }
        if reach == Reach::Family {
            let table = self.relation(id)?;
            partitions
                .into_iter()
                .try_for_each(|partition| self.pass_index_down(&table, &index, partition))?;
        }
        Ok(index.id)
    }

    fn choose_index_name(&self, table: &Relation, index: &Index, enforces: Enforces) -> String {
        let free_in = [Namespace::Relations(table.schema), Namespace::Constraints(table.schema)];
        let columns = index_column_names(&self.catalog, table, index);
        match enforces {
            Enforces::Constraint if index.primary => self.choose_name(&free_in, &table.name, &[], "pkey"),
            Enforces::Constraint => self.choose_name(&free_in, &table.name, &columns, "key"),
            Enforces::Nothing => self.choose_name(&free_in[..1], &table.name, &columns, "idx"),
        }
    }

    /// Changes an index, and returns the id of its table.
    pub(super) fn change_index(&mut self, id: Oid, change: impl FnOnce(&mut Index)) -> Result<Oid> {
        let table = self.catalog.index(id).ok_or_else(|| vanished(id))?.0.id;
        self.change_relation(table, |table| {
            table.indexes.iter_mut().find(|index| index.id == id).map(change)
        })?;
        Ok(table)
    }

    /// A copy of an index, and its table.
    pub(super) fn index(&self, id: Oid) -> Result<(std::sync::Arc<Relation>, Index)> {
        self.catalog
            .index(id)
            .map(|(table, index)| (table.clone(), index.clone()))
            .ok_or_else(|| vanished(id))
    }

    /// Renames an index, and its constraint with it.
    pub(super) fn rename_index(&mut self, id: Oid, to: &str) -> Result<()> {
        let (table, _) = self.index(id)?;
        self.change_index(id, |index| index.name = to.to_owned())?;
        match table.constraint_of_index(id) {
            Some(_) if table.constraint_named(to).is_some() => Err(duplicate_constraint(&table, to)),
            Some(constraint) => {
                self.change_constraint(constraint.id, |constraint| constraint.name = to.to_owned())
            }
            None => Ok(()),
        }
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
