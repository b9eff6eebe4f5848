//! CREATE TABLE, and what all new relations have in common.

use quorate_catalog::{
    Catalog, Column, ColumnDefault, ColumnNumber, ConstraintKind, Namespace, Oid, OnCommit, Persistence,
    Privileges, Relation, RelationKind,
};
use quorate_syntax::ast::Name;
use quorate_syntax::ddl::{
    ColumnDefinition, ConstraintBody, ConstraintDefinition, CreateTable, Including, Lifetime, NewTable,
    TableElement,
};
use quorate_txn::TableMode;
use quorate_values::{Result, bail, error};

use super::column::{self, check_column_name, column_moved};
use super::constraint::{self, Reach};
use super::draft::Draft;
use super::index::{self, Enforces};
use super::options::set_options;
use super::storage_clauses::check_access_method;
use super::{if_exists, inheritance, lookup, partition, placement, sequence, temporary, typed_table};

/// A relation with its identity settled and no columns, not yet in the catalog.
pub(super) fn new_relation(
    draft: &mut Draft,
    name: &Name,
    lifetime: Lifetime,
    kind: RelationKind,
) -> Result<Relation> {
    let schema = match (lifetime, &name.schema) {
        (Lifetime::Temporary, None) => temporary::temporary_schema(draft)?,
        _ => lookup::creation_schema(draft, name)?,
    };
    let persistence = match (lifetime, Some(schema) == draft.search_path().temporary) {
        (Lifetime::Permanent | Lifetime::Temporary, true) => Persistence::Temporary(OnCommit::PreserveRows),
        (Lifetime::Permanent, false) => Persistence::Permanent,
        (Lifetime::Unlogged, false) => Persistence::Unlogged,
        (Lifetime::Unlogged, true) => {
            bail!(INVALID_TABLE_DEFINITION, "only temporary relations may be created in temporary schemas")
        }
        (Lifetime::Temporary, false) => {
            bail!(INVALID_TABLE_DEFINITION, "cannot create temporary relation in non-temporary schema")
        }
    };
    let (id, has_type) = (draft.new_oid()?, kind != RelationKind::Sequence);
    let (array_type, row_type) = if has_type { (draft.new_oid()?, draft.new_oid()?) } else { (0, 0) };
    Ok(Relation {
        id,
        schema,
        name: name.name.clone(),
        kind,
        owner: draft.cx().user(),
        persistence,
        row_type,
        array_type,
        tablespace: placement::database_tablespace(draft)?,
        ..Relation::default()
    })
}

/// Like [`new_relation`] for a table, unless IF NOT EXISTS skips it.
pub(super) fn new_table(
    draft: &mut Draft,
    definition: &NewTable,
    kind: RelationKind,
) -> Result<Option<Relation>> {
    definition.access_method.as_deref().map_or(Ok(()), check_access_method)?;
    let mut table = new_relation(draft, &definition.name, definition.lifetime, kind)?;
    if if_exists::skips_existing(
        draft,
        definition.if_not_exists,
        Namespace::Relations(table.schema),
        &table.name,
    ) {
        return Ok(None);
    }
    match (&mut table.persistence, definition.on_commit) {
        (Persistence::Temporary(action), Some(on_commit)) => *action = on_commit,
        (_, Some(_)) => bail!(INVALID_TABLE_DEFINITION, "ON COMMIT can only be used on temporary tables"),
        (_, None) => {}
    }
    set_options(&mut table, &definition.options)?;
    table.tablespace = placement::table_tablespace(draft, definition.tablespace.as_deref(), &table)?;
    Ok(Some(table))
}

pub(super) fn create_table(draft: &mut Draft, statement: &CreateTable) -> Result<()> {
    let kind =
        if statement.partitioning.is_some() { RelationKind::PartitionedTable } else { RelationKind::Table };
    let Some(mut table) = new_table(draft, &statement.table, kind)? else { return Ok(()) };
    let (id, is_partition) = (table.id, statement.bound.is_some());
    if kind == RelationKind::PartitionedTable && !is_partition && !statement.parents.is_empty() {
        bail!(INVALID_OBJECT_DEFINITION, "cannot create partitioned table as inheritance child");
    }
    if let Some(ty) = &statement.of_type {
        let ty = typed_table::composite_type(draft, ty)?;
        table.of_type = Some(ty.row_type);
        ty.live_columns()
            .try_for_each(|field| append_column(draft.catalog(), &mut table, field.clone()).map(drop))?;
    }
    for parent in &statement.parents {
        let parent = inheritance::parent_table(draft, parent, &table, is_partition)?;
        inheritance::inherit_columns(draft, &mut table, &parent, statement)?;
        if is_partition
            && statement.table.tablespace.is_none()
            && parent.tablespace != placement::database_tablespace(draft)?
        {
            table.tablespace = parent.tablespace;
        }
    }
    declare_columns(draft, &mut table, statement)?;
    let parents = table.parents.clone();
    draft.put(table)?;
    if let Some((strategy, keys)) = &statement.partitioning {
        partition::set_partition_key(draft, id, *strategy, keys)?;
    }
    for parent in &parents {
        inheritance::inherit_checks(draft, id, *parent)?;
    }
    for element in &statement.elements {
        match element {
            TableElement::Column(column) => column::apply_column_options(draft, id, column)?,
            TableElement::Like(source, including) => copy_column_options(draft, id, source, *including)?,
            TableElement::Constraint(_) => {}
        }
    }
    column::check_generated_columns(draft.catalog(), id)?;
    if let (Some(bound), Some(parent)) = (&statement.bound, parents.first()) {
        partition::become_partition(draft, id, *parent, bound)?;
    }
    create_constraints(draft, id, statement)
}

fn declare_columns(draft: &mut Draft, table: &mut Relation, statement: &CreateTable) -> Result<()> {
    let mut declared = Vec::new();
    for element in &statement.elements {
        match element {
            TableElement::Column(ColumnDefinition { name, ty: None, .. }) => {
                let column = table.column_named(name).cloned();
                declared.push(
                    column.ok_or_else(|| error!(UNDEFINED_COLUMN, "column \"{name}\" does not exist"))?,
                );
            }
            TableElement::Column(definition) => declared.push(column::bare_column(draft, definition)?),
            TableElement::Like(source, _) => {
                declared.extend(like_source(draft, source)?.live_columns().map(|column| Column {
                    not_null: column.not_null,
                    collation: column.collation,
                    ..Column::new(0, &column.name, column.ty)
                }))
            }
            TableElement::Constraint(_) => {}
        }
    }
    let mut names = std::collections::BTreeSet::new();
    for column in declared {
        if !names.insert(column.name.clone()) {
            bail!(DUPLICATE_COLUMN, "column \"{}\" specified more than once", column.name);
        }
        match table.column_named(&column.name).map(|inherited| inherited.number) {
            Some(_) if statement.bound.is_some() || statement.of_type.is_some() => {}
            Some(number) => inheritance::merge_local_column(draft, table.column_mut(number), &column)?,
            None => _ = append_column(draft.catalog(), table, column)?,
        }
    }
    Ok(())
}

/// Gives a column its number and its place at the end of a relation.
pub(super) fn append_column(
    catalog: &Catalog,
    relation: &mut Relation,
    column: Column,
) -> Result<ColumnNumber> {
    check_column_name(relation, &column.name)?;
    column::check_column_type(catalog, relation, &column.name, column.ty)?;
    if relation.columns.len() == Relation::MAX_COLUMNS {
        bail!(TOO_MANY_COLUMNS, "tables can have at most {} columns", Relation::MAX_COLUMNS);
    }
    let number = relation.columns.len() as ColumnNumber + 1;
    relation.columns.push(Column { number, ..column });
    Ok(number)
}

fn create_constraints(draft: &mut Draft, table: Oid, statement: &CreateTable) -> Result<()> {
    let definitions = statement.elements.iter().flat_map(|element| match element {
        TableElement::Column(column) => &column.constraints[..],
        TableElement::Constraint(constraint) => std::slice::from_ref(constraint),
        TableElement::Like(..) => &[],
    });
    let mut definitions = without_repeated_keys(definitions);
    let foreign_keys = definitions.split_off(definitions.partition_point(|each| constraint_order(each) < 3));
    for definition in &definitions {
        if matches!(definition.body, ConstraintBody::KeyOfIndex { .. }) {
            bail!(FEATURE_NOT_SUPPORTED, "cannot use an existing index in CREATE TABLE");
        }
        constraint::add_constraint(draft, table, definition, Reach::Family)?;
    }
    for element in &statement.elements {
        if let TableElement::Like(source, including) = element {
            copy_constraints(draft, table, source, *including)?;
        }
    }
    foreign_keys
        .iter()
        .try_for_each(|definition| constraint::add_constraint(draft, table, definition, Reach::Family))
}

fn like_source(draft: &mut Draft, name: &Name) -> Result<std::sync::Arc<Relation>> {
    let source = lookup::relation_named(draft, name)?;
    match source.kind {
        RelationKind::Sequence => {
            bail!(WRONG_OBJECT_TYPE, "relation \"{}\" is invalid in LIKE clause", source.name)
        }
        RelationKind::Computed | RelationKind::CompositeType => {}
        _ => {
            lookup::require(draft, source.id, Privileges::SELECT)?;
            draft.locks_mut().table(&source, TableMode::AccessShare);
        }
    }
    Ok(source)
}

/// The defaults, identities and comments that LIKE asks for.
fn copy_column_options(draft: &mut Draft, id: Oid, source: &Name, including: Including) -> Result<()> {
    let source = like_source(draft, source)?;
    for column in source.live_columns() {
        let table = draft.relation(id)?;
        let number = column_moved(&source, &table, column.number);
        let default = match &column.default {
            Some(default @ ColumnDefault::Expression(_)) if including.defaults => Some(default.clone()),
            Some(ColumnDefault::Generated(expression)) if including.generated => {
                Some(ColumnDefault::Generated(super::column::expression_moved(&source, &table, expression)?))
            }
            Some(ColumnDefault::Identity(identity)) if including.identity => {
                Some(ColumnDefault::Identity(sequence::copy_identity(draft, &table, number, *identity)?))
            }
            _ => table.column(number).default.clone(),
        };
        let comment = column.comment.clone().filter(|_| including.comments);
        draft.change_relation(id, |table| {
            let column = table.column_mut(number);
            (column.default, column.comment) = (default, comment);
        })?;
    }
    Ok(())
}

/// The checks, statistics and indexes that LIKE asks for.
fn copy_constraints(draft: &mut Draft, id: Oid, source: &Name, including: Including) -> Result<()> {
    let source = like_source(draft, source)?;
    let comment = |comment: &Option<String>| comment.clone().filter(|_| including.comments);
    for (check, condition) in source.checks().filter(|_| including.constraints) {
        let condition = super::column::expression_moved(&source, &*draft.relation(id)?, condition)?;
        let mut copy =
            quorate_catalog::Constraint::new(0, check.name.clone(), ConstraintKind::Check(condition));
        (copy.no_inherit, copy.comment) = (check.no_inherit, comment(&check.comment));
        constraint::add_check(draft, id, copy, Reach::Family)?;
    }
    if including.statistics {
        super::define::statistics::copy(draft, &source, id, including.comments)?;
    }
    for index in source.indexes.iter().filter(|_| including.indexes) {
        let mut copy = super::index::index_moved(&source, &*draft.relation(id)?, index)?;
        copy.comment = comment(&index.comment);
        index::define_index(draft, id, copy, Enforces::of(&source, index), Reach::Family)?;
    }
    Ok(())
}

/// Checks come first, then the primary key, other keys, and last the foreign keys that may need them.
pub(super) fn constraint_order(definition: &ConstraintDefinition) -> u8 {
    match &definition.body {
        ConstraintBody::Check(_) => 0,
        ConstraintBody::Key(key) if key.primary => 1,
        ConstraintBody::Key(_) | ConstraintBody::KeyOfIndex { .. } | ConstraintBody::Exclusion(_) => 2,
        ConstraintBody::ForeignKey(_) => 3,
    }
}

/// Puts constraints in order, and merges a unique constraint into an earlier key that is the same.
pub(super) fn without_repeated_keys<'a>(
    definitions: impl Iterator<Item = &'a ConstraintDefinition>,
) -> Vec<ConstraintDefinition> {
    let mut sorted: Vec<_> = definitions.collect();
    sorted.sort_by_key(|definition| constraint_order(definition));
    let mut kept: Vec<ConstraintDefinition> = Vec::new();
    for definition in sorted {
        let is_same = |earlier: &&mut ConstraintDefinition| match (&earlier.body, &definition.body) {
            (ConstraintBody::Key(a), ConstraintBody::Key(b)) if !b.primary => {
                (&a.columns, &a.include, a.nulls_not_distinct, earlier.deferral)
                    == (&b.columns, &b.include, b.nulls_not_distinct, definition.deferral)
            }
            _ => false,
        };
        match kept.iter_mut().find(is_same) {
            Some(earlier) => earlier.name = earlier.name.take().or_else(|| definition.name.clone()),
            None => kept.push(definition.clone()),
        }
    }
    kept
}
