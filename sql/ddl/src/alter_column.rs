//! Adding, dropping, renaming and changing columns, in a table and its descendants.
//!
//! Adding a column rewrites nothing unless its rows need different values: older rows read the
//! column's `missing` value. Dropping one never does.

use quorate_catalog::{
    Column, ColumnDefault, ColumnNumber, Dependent, Identity, Oid, Relation, RelationKind, ReplicaIdentity,
};
use quorate_syntax::ast;
use quorate_syntax::ddl::{ColumnChange, ColumnDefinition, ColumnOption, IdentityDefinition, SequenceOption};
use quorate_txn::TableMode;
use quorate_values::{Error, Result, Volatility, bail, error};

use super::column::{self, check_column_name};
use super::constraint::{Reach, only_on_partitioned, parents_among};
use super::draft::Draft;
use super::drop::{self, Cascade};
use super::if_exists::{self, skipping};
use super::inheritance::{self, inherited_copy, inherited_default};
use super::lookup::column_of;
use super::storage_clauses::{check_compression, check_statistics_target, check_storage};
use super::work::{self, Validation};
use super::{retype, sequence, table};

pub(super) fn add_column(
    draft: &mut Draft,
    table: &Relation,
    definition: &ColumnDefinition,
    if_not_exists: bool,
    reach: Reach,
) -> Result<()> {
    if table.bound.is_some() {
        bail!(WRONG_OBJECT_TYPE, "cannot add column to a partition");
    }
    if let Err(taken) = check_column_name(table, &definition.name)
        && if_not_exists
        && table.column_named(&definition.name).is_some()
    {
        draft.messages_mut().report(skipping(taken));
        return Ok(());
    }
    let mut changed = table.clone();
    let number =
        table::append_column(draft.catalog(), &mut changed, column::bare_column(draft, definition)?)?;
    if draft.catalog().children(table.id).next().is_some() {
        if reach == Reach::Only {
            bail!(INVALID_TABLE_DEFINITION, "column must be added to child tables too");
        } else if definition.options.iter().any(|option| matches!(option, ColumnOption::Identity(_))) {
            bail!(
                INVALID_TABLE_DEFINITION,
                "cannot recursively add identity column to table that has child tables"
            );
        }
    }
    draft.put(changed)?;
    column::apply_column_options(draft, table.id, definition)?;
    column::check_generated_columns(draft.catalog(), table.id)?;
    fill_new_column(draft, table.id, number)
}

/// Gives the existing rows their values in a new column, and the children the column.
fn fill_new_column(draft: &mut Draft, id: Oid, number: ColumnNumber) -> Result<()> {
    let table = draft.relation(id)?;
    let column = table.column(number);
    if table.space.is_some() {
        let value = draft.binder().column_default(column)?;
        let is_domain = !column.ty.base(draft.catalog()).is(column.ty);
        if column.generated().is_some() {
            draft.work_mut().rewrite(id);
        } else if is_domain || draft.binder().volatility(&value) == Volatility::Volatile {
            draft.work_mut().rewrite_column(id, number, value);
        } else {
            let missing = work::evaluate(draft.cx(), &value)?;
            if column.not_null && missing.is_null() {
                draft.work_mut().validate(id, Validation::NotNull(number));
            }
            draft.change_relation(id, |table| table.column_mut(number).missing = missing)?;
        }
    }
    let children = inheritance::children(draft, id, TableMode::AccessExclusive)?;
    children.into_iter().try_for_each(|child| pass_column_down(draft, &table, column, child))
}

fn pass_column_down(draft: &mut Draft, parent: &Relation, column: &Column, child: Oid) -> Result<()> {
    let mut table = Relation::clone(&*draft.relation(child)?);
    if let Some(own) = table.column_named(&column.name) {
        if own.ty != column.ty {
            bail!(
                DATATYPE_MISMATCH,
                "child table \"{}\" has different type for column \"{}\"",
                table.name,
                own.name
            );
        }
        draft
            .messages_mut()
            .notice(format!("merging definition of column \"{}\" for child \"{}\"", own.name, table.name));
        return draft.change_relation(child, |table| table.column_mut(own.number).inherited += 1);
    }
    let default = inherited_default(parent, &table, column)?;
    let number =
        table::append_column(draft.catalog(), &mut table, Column { default, ..inherited_copy(column) })?;
    draft.put(table)?;
    fill_new_column(draft, child, number)
}

pub(super) fn drop_column(
    draft: &mut Draft,
    table: &Relation,
    name: &str,
    if_exists: bool,
    reach: Reach,
    cascade: bool,
) -> Result<()> {
    let Some(column) = if_exists::unless_missing(draft, if_exists, column_of(table, name))? else {
        return Ok(());
    };
    if column.inherited > 0 {
        bail!(INVALID_TABLE_DEFINITION, "cannot drop inherited column \"{name}\"");
    }
    let mut targets = Vec::new();
    collect_dropped_columns(draft, table, column, reach, &mut targets)?;
    drop::drop_all(draft, &targets, cascade.into())
}

/// A child loses the column too, unless it has it for another reason as well.
fn collect_dropped_columns(
    draft: &mut Draft,
    table: &Relation,
    column: &Column,
    reach: Reach,
    targets: &mut Vec<Dependent>,
) -> Result<()> {
    if super::partition::is_key_column(table, column.number) {
        bail!(
            INVALID_TABLE_DEFINITION,
            "cannot drop column \"{}\" because it is part of the partition key of relation \"{}\"",
            column.name,
            table.name
        );
    }
    targets.push(Dependent::Column(table.id, column.number));
    for child in inheritance::children(draft, table.id, TableMode::AccessExclusive)? {
        if reach == Reach::Only && table.partitioning.is_some() {
            return Err(only_on_partitioned("drop column from"));
        }
        let child = draft.relation(child)?;
        let own = column_of(&child, &column.name)?;
        if reach == Reach::Family && own.inherited == 1 && !own.local {
            collect_dropped_columns(draft, &child, own, reach, targets)?;
            continue;
        }
        draft.change_relation(child.id, |child| {
            let own = child.column_mut(own.number);
            own.inherited = own.inherited.saturating_sub(1);
            own.local |= reach == Reach::Only;
        })?;
    }
    Ok(())
}

/// The tables that must all change a column's name or type together.
pub(super) fn tables_sharing_column(
    draft: &mut Draft,
    table: &Relation,
    name: &str,
    reach: Reach,
    verb: &str,
) -> Result<Vec<Oid>> {
    let family = inheritance::family(draft, table.id, false, TableMode::AccessExclusive);
    for member in &family {
        let member = draft.relation(*member)?;
        if column_of(&member, name)?.inherited > parents_among(&member, &family) {
            bail!(INVALID_TABLE_DEFINITION, "cannot {verb} inherited column \"{name}\"");
        }
    }
    if reach == Reach::Only && family.len() > 1 {
        bail!(
            INVALID_TABLE_DEFINITION,
            "cannot {verb} inherited column \"{name}\" without changing its child tables too"
        );
    }
    Ok(family)
}

pub(super) fn rename_column(
    draft: &mut Draft,
    table: &Relation,
    from: &str,
    to: &str,
    reach: Reach,
) -> Result<()> {
    for id in tables_sharing_column(draft, table, from, reach, "rename")? {
        let member = draft.relation(id)?;
        check_column_name(&member, to)?;
        let column = column_of(&member, from)?;
        draft.change_relation(id, |member| {
            member.column_mut(column.number).name = to.to_owned();
            member.view.iter_mut().for_each(|view| view.query.columns[column.position()].name = to.into());
        })?;
    }
    Ok(())
}

pub(super) fn alter_column(
    draft: &mut Draft,
    table: &Relation,
    name: &str,
    change: &ColumnChange,
    reach: Reach,
) -> Result<()> {
    let column = column_of(table, name)?;
    match change {
        ColumnChange::SetType { ty, collation, using } => {
            retype::set_type(draft, table, name, (ty, collation.as_ref()), using.as_ref(), reach)
        }
        ColumnChange::SetDefault(value) => set_default(draft, table, name, value.as_ref(), reach),
        ColumnChange::SetNotNull(true) => set_not_null(draft, table.id, name, reach),
        ColumnChange::SetNotNull(false) => drop_not_null(draft, table, name, reach),
        ColumnChange::DropExpression { if_exists } => {
            drop_generation(draft, table, column, *if_exists, reach)
        }
        ColumnChange::AddIdentity(definition) => add_identity(draft, table, column, definition),
        ColumnChange::SetIdentity { always, options } => set_identity(draft, table, column, *always, options),
        ColumnChange::DropIdentity { if_exists } => match identity_of(table, column) {
            Ok(identity) => {
                draft.change_relation(table.id, |table| table.column_mut(column.number).default = None)?;
                drop::drop_all(draft, &[Dependent::Object(identity.sequence)], Cascade::Restrict)
            }
            Err(error) => skip_if(draft, *if_exists, error),
        },
        ColumnChange::SetStorage(word) => check_storage(draft.catalog(), column.ty, word),
        ColumnChange::SetCompression(word) => check_compression(draft.catalog(), column.ty, word),
        ColumnChange::SetStatistics(target) => check_statistics_target(*target),
        ColumnChange::SetOptions(_) | ColumnChange::ResetOptions(_) => Ok(()),
    }
}

fn skip_if(draft: &mut Draft, if_exists: bool, error: Error) -> Result<()> {
    if !if_exists {
        return Err(error);
    }
    draft.messages_mut().notice(format!("{}, skipping", error.message));
    Ok(())
}

fn set_default(
    draft: &mut Draft,
    table: &Relation,
    name: &str,
    value: Option<&ast::Expr>,
    reach: Reach,
) -> Result<()> {
    for id in inheritance::family(draft, table.id, reach == Reach::Only, TableMode::AccessExclusive) {
        let member = draft.relation(id)?;
        let column = column_of(&member, name)?;
        if column.identity().is_some() || column.generated().is_some() {
            let noun = if column.generated().is_some() { "a generated" } else { "an identity" };
            bail!(SYNTAX_ERROR, "column \"{name}\" of relation \"{}\" is {noun} column", member.name);
        }
        let default =
            value.map(|value| column::default_value(draft, name, column.ty, value)).transpose()?.flatten();
        draft.change_relation(id, |member| {
            member.column_mut(column.number).default = default.map(ColumnDefault::Expression)
        })?;
    }
    Ok(())
}

pub(super) fn set_not_null(draft: &mut Draft, table: Oid, name: &str, reach: Reach) -> Result<()> {
    let is_partitioned = draft.relation(table)?.kind == RelationKind::PartitionedTable;
    for id in
        inheritance::family(draft, table, reach == Reach::Only && !is_partitioned, TableMode::AccessExclusive)
    {
        let member = draft.relation(id)?;
        let column = column_of(&member, name)?;
        if column.not_null {
            continue;
        } else if reach == Reach::Only && id != table {
            return Err(error!(INVALID_TABLE_DEFINITION, "constraint must be added to child tables too")
                .with_detail(format!(
                    "Column \"{name}\" of relation \"{}\" is not already NOT NULL.",
                    member.name
                )));
        }
        draft.work_mut().validate(id, Validation::NotNull(column.number));
        draft.change_relation(id, |member| member.column_mut(column.number).not_null = true)?;
    }
    Ok(())
}

fn drop_not_null(draft: &mut Draft, table: &Relation, name: &str, reach: Reach) -> Result<()> {
    if reach == Reach::Only
        && table.partitioning.is_some()
        && draft.catalog().children(table.id).next().is_some()
    {
        return Err(only_on_partitioned("remove constraint from"));
    }
    for id in inheritance::family(draft, table.id, reach == Reach::Only, TableMode::AccessExclusive) {
        let member = draft.relation(id)?;
        let column = column_of(&member, name)?;
        let has_column = |index: &&quorate_catalog::Index| {
            index.keys.iter().any(|key| key.part.column() == Some(column.number))
        };
        let parent = draft.catalog().ancestors(id).next();
        if column.identity().is_some() {
            bail!(SYNTAX_ERROR, "column \"{name}\" of relation \"{}\" is an identity column", member.name);
        } else if member.primary_key().filter(has_column).is_some() {
            bail!(INVALID_TABLE_DEFINITION, "column \"{name}\" is in a primary key");
        } else if member
            .indexes
            .iter()
            .filter(has_column)
            .any(|index| member.replica_identity == ReplicaIdentity::Index(index.id))
        {
            bail!(INVALID_TABLE_DEFINITION, "column \"{name}\" is in index used as replica identity");
        } else if parent.and_then(|parent| parent.column_named(name)).is_some_and(|column| column.not_null) {
            bail!(INVALID_TABLE_DEFINITION, "column \"{name}\" is marked NOT NULL in parent table");
        }
        draft.change_relation(id, |member| member.column_mut(column.number).not_null = false)?;
    }
    Ok(())
}

fn drop_generation(
    draft: &mut Draft,
    table: &Relation,
    column: &Column,
    if_exists: bool,
    reach: Reach,
) -> Result<()> {
    let family = inheritance::family(draft, table.id, false, TableMode::AccessExclusive);
    if reach == Reach::Only && family.len() > 1 {
        bail!(FEATURE_NOT_SUPPORTED, "ALTER TABLE / DROP EXPRESSION must be applied to child tables too");
    } else if column.inherited > 0 {
        bail!(INVALID_TABLE_DEFINITION, "cannot drop generation expression from inherited column");
    } else if column.generated().is_none() {
        return skip_if(draft, if_exists, wrong_state(table, column, "is not a stored generated column"));
    }
    for id in family {
        let number = column_of(&*draft.relation(id)?, &column.name)?.number;
        draft.change_relation(id, |member| member.column_mut(number).default = None)?;
    }
    Ok(())
}

fn add_identity(
    draft: &mut Draft,
    table: &Relation,
    column: &Column,
    definition: &IdentityDefinition,
) -> Result<()> {
    super::sequence::check_identity_type(column.ty)?;
    let obstacle = match column.default {
        _ if !column.not_null => "must be declared NOT NULL before identity can be added",
        Some(ColumnDefault::Identity(_)) => "is already an identity column",
        Some(_) => "already has a default value",
        None => {
            let default = Some(ColumnDefault::Identity(sequence::create_identity(
                draft,
                table,
                column.number,
                definition,
            )?));
            return draft
                .change_relation(table.id, |table| table.column_mut(column.number).default = default);
        }
    };
    Err(wrong_state(table, column, obstacle))
}

fn set_identity(
    draft: &mut Draft,
    table: &Relation,
    column: &Column,
    always: Option<bool>,
    options: &[SequenceOption],
) -> Result<()> {
    let mut identity = identity_of(table, column)?;
    if options.iter().any(|option| matches!(option, SequenceOption::As(_) | SequenceOption::SequenceName(_)))
    {
        bail!(SYNTAX_ERROR, "sequence option not supported here");
    }
    identity.always = always.unwrap_or(identity.always);
    draft.change_relation(table.id, |table| {
        table.column_mut(column.number).default = Some(ColumnDefault::Identity(identity))
    })?;
    sequence::change_sequence(draft, identity.sequence, None, options)
}

fn identity_of(table: &Relation, column: &Column) -> Result<Identity> {
    column.identity().ok_or_else(|| wrong_state(table, column, "is not an identity column"))
}

fn wrong_state(table: &Relation, column: &Column, predicate: &str) -> Error {
    error!(
        OBJECT_NOT_IN_PREREQUISITE_STATE,
        "column \"{}\" of relation \"{}\" {predicate}", column.name, table.name
    )
}
