//! Indexes, and the primary keys and unique constraints that they enforce.
//!
//! An index of a partitioned table stores nothing: each partition has an equal index that names it as
//! its parent.

use quorate_catalog::tree::ExprKind;
use quorate_catalog::{
    ColumnNumber, Constraint, ConstraintKind, Index, IndexKey, IndexMethod, KeyPart, Namespace, Oid,
    Relation, RelationKind,
};
use quorate_txn::TableMode;
use quorate_values::{Category, Result, Type, bail, error};

use super::column::{column_moved, expression_moved};
use super::constraint::{Reach, duplicate_constraint};
use super::draft::{Draft, vanished};
use super::index_method::{check_gin_key, index_method};
use super::naming::index_column_names;
use super::options::set_index_options;
use crate::bind::Place;
use crate::parse::ast::{self, IndexElement, Name};
use crate::parse::ddl::{ConstraintDefinition, CreateIndex, KeyDefinition, ObjectKind, ObjectName};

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

    fn index_key(&self, table: &Relation, element: &IndexElement, method: IndexMethod) -> Result<IndexKey> {
        let (part, collation) = self.key_part(element, Place::IndexKey(table), method)?;
        let operator_class = element.operator_class.as_ref().map(|class| class.name.clone());
        let descending = element.descending == Some(true);
        let nulls_first = element.nulls_first.unwrap_or(descending);
        Ok(IndexKey {
            part,
            descending,
            nulls_first,
            collation,
            operator_class: operator_class
                .filter(|class| class.contains("_pattern_") || class == "jsonb_path_ops"),
        })
    }

    /// Binds one part of an index key or partition key, and gives its collation.
    pub(super) fn key_part(
        &self,
        element: &IndexElement,
        place: Place,
        method: IndexMethod,
    ) -> Result<(KeyPart, Option<String>)> {
        let mut expression = self.binder().expression(&element.expr, place)?;
        let mut collation = self.collation(element.collation.as_ref(), expression.ty)?;
        while let ExprKind::Collate { operand, collation: inner } = &mut expression.kind {
            collation = collation.or(Some(inner.to_string()));
            expression = operand.take();
        }
        let class = element.operator_class.as_ref();
        if method == IndexMethod::Gin {
            check_gin_key(&self.catalog, expression.ty, class)?;
        } else {
            self.check_ordered(expression.ty)?;
            class.map_or(Ok(()), |class| self.check_operator_class(class, expression.ty))?;
        }
        if expression.ty.category(&self.catalog) == Category::Pseudo {
            bail!(
                INVALID_TABLE_DEFINITION,
                "a key cannot have pseudo-type {}",
                expression.ty.name(&self.catalog)
            );
        }
        let part = match expression.as_column() {
            Some(column) => KeyPart::Column(column.position as ColumnNumber + 1),
            None => KeyPart::Expression { ty: expression.ty, expression },
        };
        Ok((part, collation))
    }

    pub(super) fn check_ordered(&self, ty: Type) -> Result<()> {
        if !ty.is_ordered(&self.catalog) {
            bail!(
                UNDEFINED_OBJECT,
                "data type {} has no default operator class for access method \"btree\"",
                ty.name(&self.catalog)
            );
        }
        Ok(())
    }

    /// Accepts the built-in classes, which all order as the type does.
    fn check_operator_class(&self, class: &Name, ty: Type) -> Result<()> {
        let stem = class.name.strip_suffix("_pattern_ops").or(class.name.strip_suffix("_ops"));
        if matches!(stem, Some("array" | "enum" | "record")) {
            return Ok(());
        }
        let Some(class_type) = stem.and_then(quorate_values::types::builtin_named) else {
            bail!(UNDEFINED_OBJECT, "operator class \"{class}\" does not exist for access method \"btree\"")
        };
        let base = ty.base(&self.catalog);
        let are_both_text = base.is_collatable(&self.catalog) && class_type.is_collatable(&self.catalog);
        if !base.is(class_type) && !are_both_text {
            bail!(
                DATATYPE_MISMATCH,
                "operator class \"{class}\" does not accept data type {}",
                ty.name(&self.catalog)
            );
        }
        Ok(())
    }

    pub(super) fn add_key(
        &mut self,
        table: &Relation,
        definition: &ConstraintDefinition,
        key: &KeyDefinition,
        reach: Reach,
    ) -> Result<()> {
        self.check_index_tablespace(table, key.tablespace.as_deref())?;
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
            self.check_ordered(part.ty(table))?;
            if index.keys.iter().any(|known| known.part == part) {
                let noun = if key.primary { "primary key" } else { "unique" };
                bail!(DUPLICATE_COLUMN, "column \"{name}\" appears twice in {noun} constraint");
            }
            index.keys.push(IndexKey::ascending(part));
        }
        set_index_options(&mut index, &key.options)?;
        self.define_index(table.id, index, Enforces::Constraint, reach).map(drop)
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

    fn add_constraint_of(&mut self, id: Oid, index: &Index, reach: Reach) -> Result<()> {
        let table = self.relation(id)?;
        let mut kind = ConstraintKind::Unique { index: index.id };
        if index.primary {
            kind = ConstraintKind::PrimaryKey { index: index.id };
            for number in index.key_columns().unwrap_or_default() {
                self.set_not_null(id, &table.column(number).name, reach)?;
            }
        }
        let mut constraint = Constraint::new(0, index.name.clone(), kind);
        (constraint.deferral, constraint.no_inherit) = (index.deferral, true);
        self.push_constraint(id, constraint).map(drop)
    }

    /// Gives a partition its part of an index, or lets an equal index of its own serve.
    pub(super) fn pass_index_down(&mut self, parent: &Relation, index: &Index, partition: Oid) -> Result<()> {
        let table = self.relation(partition)?;
        let wanted = index_moved(parent, &table, index)?;
        let enforces = Enforces::of(parent, index);
        let serves = |own: &&Index| {
            own.parent.is_none() && !own.incomplete && can_serve(&table, own, &wanted, enforces)
        };
        let part = match table.indexes.iter().find(serves) {
            Some(own) => own.id,
            None => self.define_index(partition, wanted, enforces, Reach::Family)?,
        };
        self.link_index(parent, index.id, part)
    }

    fn link_index(&mut self, parent: &Relation, whole: Oid, part: Oid) -> Result<()> {
        let table = self.change_index(part, |part| part.parent = Some(whole))?;
        let table = self.relation(table)?;
        let Some((own, key)) = table.constraint_of_index(part).zip(parent.constraint_of_index(whole)) else {
            return Ok(());
        };
        self.change_constraint(own.id, |own| {
            (own.parent, own.inherited, own.local) = (Some(key.id), 1, false)
        })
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

    /// ALTER INDEX ... ATTACH PARTITION.
    pub(super) fn attach_index(&mut self, whole: Oid, part: &Name) -> Result<()> {
        let (parent, whole) = self.index(whole)?;
        if parent.partitioning.is_none() {
            bail!(
                WRONG_OBJECT_TYPE,
                "ALTER action ATTACH PARTITION cannot be performed on relation \"{}\"",
                whole.name
            );
        }
        let part =
            self.resolve(&ObjectName { kind: ObjectKind::Index, name: part.clone(), arguments: None })?;
        let (table, part) = self.index(part)?;
        self.lock_table(&table, TableMode::ShareUpdateExclusive);
        if part.parent == Some(whole.id) {
            return Ok(());
        }
        let message =
            format!("cannot attach index \"{}\" as a partition of index \"{}\"", part.name, whole.name);
        let has_part = table.indexes.iter().any(|index| index.parent == Some(whole.id));
        if table.partition_of() != Some(parent.id) || part.parent.is_some() || has_part {
            bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "{message}");
        }
        if !can_serve(&table, &part, &index_moved(&parent, &table, &whole)?, Enforces::of(&parent, &whole)) {
            return Err(error!(INVALID_OBJECT_DEFINITION, "{message}")
                .with_detail("The index definitions do not match."));
        }
        self.link_index(&parent, whole.id, part.id)?;
        self.complete_index(whole.id)
    }

    /// Marks an index complete if every partition has its part, and then its own parent likewise.
    fn complete_index(&mut self, id: Oid) -> Result<()> {
        let (table, index) = self.index(id)?;
        let is_part = |part: &Index| part.parent == Some(id) && !part.incomplete;
        if !self.catalog.children(table.id).all(|partition| partition.indexes.iter().any(is_part)) {
            return Ok(());
        }
        self.change_index(id, |index| index.incomplete = false)?;
        index.parent.map_or(Ok(()), |parent| self.complete_index(parent))
    }

    /// ADD PRIMARY KEY or UNIQUE, USING INDEX.
    pub(super) fn add_key_of_index(
        &mut self,
        table: &Relation,
        definition: &ConstraintDefinition,
        primary: bool,
        name: &str,
    ) -> Result<()> {
        let Some(id) = self.catalog.id_named(Namespace::Relations(table.schema), name) else {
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
            bail!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "index \"{name}\" is already associated with a constraint"
            );
        } else if index.incomplete {
            bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "index \"{name}\" is not valid");
        } else if !index.unique || index.predicate.is_some() || !index.keys.iter().all(is_plain) {
            return Err(error!(WRONG_OBJECT_TYPE, "\"{name}\" is not a plain unique index")
                .with_detail("Cannot create a primary key or unique constraint using such an index."));
        }
        let new_name = definition.name.clone().unwrap_or_else(|| name.to_owned());
        if new_name != name {
            self.notice(format!(
                "ALTER TABLE / ADD CONSTRAINT USING INDEX will rename index \"{name}\" to \"{new_name}\""
            ));
        }
        let mut index = Index { name: new_name, primary, deferral: definition.deferral, ..index.clone() };
        // Its entries are laid out differently if it is deferrable, and are the rows if it clusters.
        index.space = index.space.filter(|_| !primary && index.deferral == Default::default());
        check_shape(table, &index)?;
        self.change_index(id, |old| *old = index.clone())?;
        self.add_constraint_of(table.id, &index, Reach::Family)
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

fn included_column(table: &Relation, element: &IndexElement) -> Result<ColumnNumber> {
    let ast::ExprKind::Column(path) = &element.expr.kind else {
        bail!(FEATURE_NOT_SUPPORTED, "expressions are not supported in included columns")
    };
    let IndexElement { collation: None, operator_class: None, descending: None, nulls_first: None, .. } =
        element
    else {
        bail!(
            INVALID_OBJECT_DEFINITION,
            "including column does not support a collation, operator class or ordering"
        )
    };
    let name = path.join(".");
    table
        .column_named(&name)
        .map(|column| column.number)
        .ok_or_else(|| error!(UNDEFINED_COLUMN, "column \"{name}\" does not exist"))
}

/// Fails unless the table can have such an index.
fn check_shape(table: &Relation, index: &Index) -> Result<()> {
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

/// Whether a partition's own index can be its part of the parent's.
fn can_serve(table: &Relation, own: &Index, wanted: &Index, enforces: Enforces) -> bool {
    (&own.keys, &own.include, &own.predicate) == (&wanted.keys, &wanted.include, &wanted.predicate)
        && (own.unique, own.nulls_not_distinct, own.method, own.deferral)
            == (wanted.unique, wanted.nulls_not_distinct, wanted.method, wanted.deferral)
        && (enforces == Enforces::Nothing || Enforces::of(table, own) == enforces)
}
