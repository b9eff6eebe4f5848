//! CREATE STATISTICS and ALTER STATISTICS ... SET STATISTICS.

use std::sync::Arc;

use quorate_bind::Place;
use quorate_catalog::tree::{Expr, ExprKind};
use quorate_catalog::{
    Catalog, ColumnNumber, ExtendedStatistics, Namespace, Object, Oid, Relation, RelationKind, StatisticsKind,
};
use quorate_syntax::ast::Name;
use quorate_syntax::ddl::CreateStatistics;
use quorate_txn::TableMode;
use quorate_values::{Result, bail, error};

use crate::draft::vanished;
use crate::retype::rebind_expression;
use crate::{Draft, if_exists, lookup, naming};

const MAX_KEYS: usize = 8;
const MAX_TARGET: i64 = 10_000;

pub(super) fn create(draft: &mut Draft, statement: &CreateStatistics) -> Result<()> {
    let table = lookup::relation_named(draft, &statement.table)?;
    if !table.is_table()
        && table.kind != RelationKind::MaterializedView
        && table.kind != RelationKind::Computed
    {
        bail!(WRONG_OBJECT_TYPE, "cannot define statistics for relation \"{}\"", table.name);
    }
    lookup::require_owner(draft, table.id)?;
    draft.locks_mut().table(&table, TableMode::ShareUpdateExclusive);
    let (schema, name) = (lookup::creation_schema(draft, &statement.name)?, statement.name.name.clone());
    if if_exists::skips_existing(draft, statement.if_not_exists, Namespace::Statistics(schema), &name) {
        return Ok(());
    } else if statement.keys.len() > MAX_KEYS {
        bail!(TOO_MANY_COLUMNS, "cannot have more than {MAX_KEYS} columns in statistics");
    }
    let keys = statement.keys.iter().map(|key| draft.binder().expression(key, Place::Statistics(&table)));
    let keys = keys.collect::<Result<Vec<_>>>()?;
    let kinds = kinds(&statement.kinds, &keys)?;
    check_keys(draft.catalog(), &keys)?;
    let (columns, expressions): (Vec<_>, _) = keys.into_iter().partition(|key| key.as_column().is_some());
    let mut columns: Vec<_> = columns.iter().flat_map(Expr::row_columns).collect();
    columns.sort_unstable();
    draft.put(ExtendedStatistics {
        id: draft.new_oid()?,
        schema,
        name,
        owner: draft.cx().user(),
        table: table.id,
        columns,
        expressions,
        kinds,
        target: -1,
        comment: None,
    })
}

fn kinds(written: &[String], keys: &[Expr]) -> Result<Vec<StatisticsKind>> {
    let is_lone_expression = matches!(keys, [only] if only.as_column().is_none());
    let is_kind = |word: &&String| StatisticsKind::ALL.iter().any(|kind| kind.keyword() == *word);
    if is_lone_expression && !written.is_empty() {
        bail!(
            FEATURE_NOT_SUPPORTED,
            "when building statistics on a single expression, statistics kinds may not be specified"
        );
    } else if let Some(word) = written.iter().find(|word| !is_kind(word)) {
        bail!(SYNTAX_ERROR, "unrecognized statistics kind \"{word}\"");
    }
    let is_wanted =
        |kind: &StatisticsKind| written.is_empty() || written.iter().any(|it| it == kind.keyword());
    Ok(StatisticsKind::ALL.into_iter().filter(|kind| !is_lone_expression && is_wanted(kind)).collect())
}

fn check_keys(catalog: &Catalog, keys: &[Expr]) -> Result<()> {
    let is_whole_row = |part: &Expr| matches!(&part.kind, ExprKind::Row(row) if row.whole.is_some());
    for (place, key) in keys.iter().enumerate() {
        let is_column = key.as_column().is_some();
        if key.any(is_whole_row) {
            bail!(FEATURE_NOT_SUPPORTED, "statistics creation on a whole row is not supported");
        } else if (is_column || keys.len() > 1) && !key.ty.is_ordered(catalog) {
            let ty = key.ty.name(catalog);
            bail!(
                FEATURE_NOT_SUPPORTED,
                "type {ty} cannot be used in statistics: it has no default btree operator class"
            );
        } else if is_column && keys.len() == 1 {
            bail!(INVALID_OBJECT_DEFINITION, "extended statistics require at least 2 columns");
        } else if keys[..place].contains(key) {
            let noun = if is_column { "column name" } else { "expression" };
            bail!(DUPLICATE_COLUMN, "duplicate {noun} in statistics definition");
        }
    }
    Ok(())
}

pub(super) fn set_target(draft: &mut Draft, name: &Name, if_exists: bool, target: i64) -> Result<()> {
    if target < -1 {
        bail!(INVALID_PARAMETER_VALUE, "statistics target {target} is too low");
    } else if target > MAX_TARGET {
        draft
            .messages_mut()
            .warn(error!(INVALID_PARAMETER_VALUE, "lowering statistics target to {MAX_TARGET}"));
    }
    let found = resolve(draft, name);
    let Some(id) = if_exists::unless_missing(draft, if_exists, found)? else { return Ok(()) };
    lookup::require_owner(draft, id)?;
    let old = ExtendedStatistics::clone(draft.catalog().statistics(id).ok_or_else(|| vanished(id))?);
    draft.put(ExtendedStatistics { target: target.min(MAX_TARGET) as i32, ..old })
}

pub(crate) fn resolve(draft: &Draft, name: &Name) -> Result<Oid> {
    let mut schemas = draft.binder().schemas(name)?.iter();
    let found =
        schemas.find_map(|schema| draft.catalog().id_named(Namespace::Statistics(*schema), &name.name));
    found.ok_or_else(|| error!(UNDEFINED_OBJECT, "statistics object \"{name}\" does not exist"))
}

fn of_table(catalog: &Catalog, table: Oid) -> Vec<Arc<ExtendedStatistics>> {
    let all = catalog.referrers(table).filter_map(|object| match object {
        Object::Statistics(statistics) if statistics.table == table => Some(statistics.clone()),
        _ => None,
    });
    all.collect()
}

/// Binds the expressions of statistics on `old` to the columns of the same names in `new`.
fn rebound(
    draft: &Draft,
    statistics: &ExtendedStatistics,
    old: &Relation,
    new: &Relation,
) -> Result<Vec<Expr>> {
    statistics
        .expressions
        .iter()
        .map(|it| rebind_expression(draft, it, old, Place::Statistics(new)))
        .collect()
}

/// Binds the expressions that read a column again, for its new type.
pub(crate) fn follow_retyping(draft: &mut Draft, old: &Relation, number: ColumnNumber) -> Result<()> {
    let new = draft.relation(old.id)?;
    for statistics in of_table(draft.catalog(), old.id) {
        if statistics.expressions.iter().any(|expression| expression.row_columns().contains(&number)) {
            let expressions = rebound(draft, &statistics, old, &new)?;
            draft.put(ExtendedStatistics { expressions, ..ExtendedStatistics::clone(&statistics) })?;
        }
    }
    Ok(())
}

/// LIKE ... INCLUDING STATISTICS.
pub(crate) fn copy(draft: &mut Draft, source: &Relation, table: Oid, with_comments: bool) -> Result<()> {
    let table = draft.relation(table)?;
    for statistics in of_table(draft.catalog(), source.id) {
        let mut names: Vec<_> = statistics.columns.iter().map(|it| source.column(*it).name.clone()).collect();
        let mut columns: Vec<_> =
            names.iter().filter_map(|it| Some(table.column_named(it)?.number)).collect();
        columns.sort_unstable();
        names.extend(statistics.expressions.iter().map(|_| "expr".to_owned()));
        let namespace = [Namespace::Statistics(table.schema)];
        draft.put(ExtendedStatistics {
            id: draft.new_oid()?,
            schema: table.schema,
            name: naming::choose_name(draft.catalog(), &namespace, &table.name, &names, "stat"),
            owner: draft.cx().user(),
            table: table.id,
            columns,
            expressions: rebound(draft, &statistics, source, &table)?,
            kinds: statistics.kinds.clone(),
            target: -1,
            comment: statistics.comment.clone().filter(|_| with_comments),
        })?;
    }
    Ok(())
}
