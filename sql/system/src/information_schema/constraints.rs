//! Constraints. As in PostgreSQL, each NOT NULL column appears as a check with a made-up name.

use quorate_bind::Binder;
use quorate_catalog::{
    Column, ColumnNumber, Constraint, ConstraintKind, Deferral, ForeignKey, Oid, Relation, RelationKind,
};
use quorate_context::Context;
use quorate_context::schema::computed::{ComputedRelation, computed};
use quorate_deparse::Deparser;
use quorate_deparse::definition::action_words;
use quorate_values::Result;

use super::tables::domains;
use super::{database, known_relations, owns, yes_or_no};
use crate::pg_catalog::constraints::columns;
use crate::{name_of, with_parts};

pub const RELATIONS: &[ComputedRelation] = computed! { in INFORMATION_SCHEMA from Statement |cx|
    table_constraints = 13020
    for (table, (name, constraint)) in with_parts(tables(cx), named_constraints) => {
        constraint_catalog: NAME = database(cx),
        constraint_schema: NAME = name_of(cx, table.schema),
        constraint_name: NAME = name,
        table_catalog: NAME = database(cx),
        table_schema: NAME = name_of(cx, table.schema),
        table_name: NAME = &table.name,
        constraint_type: VARCHAR = match constraint.map(|constraint| &constraint.kind) {
            None | Some(ConstraintKind::Check(_) | ConstraintKind::Trigger) => "CHECK",
            Some(ConstraintKind::PrimaryKey { .. }) => "PRIMARY KEY",
            Some(ConstraintKind::Unique { .. }) => "UNIQUE",
            Some(ConstraintKind::ForeignKey(_)) => "FOREIGN KEY",
            Some(ConstraintKind::Exclusion { .. }) => "EXCLUDE",
        },
        is_deferrable: VARCHAR =
            yes_or_no(constraint.is_some_and(|own| own.deferral != Deferral::NotDeferrable)),
        initially_deferred: VARCHAR =
            yes_or_no(constraint.is_some_and(|own| own.deferral == Deferral::InitiallyDeferred)),
        enforced: VARCHAR = "YES",
        nulls_distinct: VARCHAR =
            constraint.and_then(|own| table.index(own.index()?)).filter(|index| !index.primary)
            .map(|index| yes_or_no(!index.nulls_not_distinct)),
    }

    key_column_usage = 13021
    for ((table, key), (place, number))
        in with_parts(keys(cx), |(table, key)| columns(table, key).into_iter().enumerate()) => {
        constraint_catalog: NAME = database(cx),
        constraint_schema: NAME = name_of(cx, table.schema),
        constraint_name: NAME = &key.name,
        table_catalog: NAME = database(cx),
        table_schema: NAME = name_of(cx, table.schema),
        table_name: NAME = &table.name,
        column_name: NAME = &table.column(number).name,
        ordinal_position: INT4 = place + 1,
        position_in_unique_constraint: INT4 = referenced_position(cx, key, place),
    }

    referential_constraints = 13022
    for (table, (constraint, key)) in with_parts(tables(cx), Relation::foreign_keys) => {
        constraint_catalog: NAME = database(cx),
        constraint_schema: NAME = name_of(cx, table.schema),
        constraint_name: NAME = &constraint.name,
        unique_constraint_catalog: NAME = referenced_constraint(cx, key).and(database(cx)),
        unique_constraint_schema: NAME =
            referenced_constraint(cx, key).and_then(|(schema, _)| name_of(cx, schema)),
        unique_constraint_name: NAME = referenced_constraint(cx, key).map(|(_, unique)| &unique.name),
        match_option: VARCHAR = if key.match_full { "FULL" } else { "NONE" },
        update_rule: VARCHAR = action_words(key.on_update),
        delete_rule: VARCHAR = action_words(key.on_delete),
    }

    constraint_column_usage = 13023
    for ((table, constraint, used), number) in with_parts(usages(cx), used_columns) => {
        table_catalog: NAME = database(cx),
        table_schema: NAME = name_of(cx, used.schema),
        table_name: NAME = &used.name,
        column_name: NAME = &used.column(number).name,
        constraint_catalog: NAME = database(cx),
        constraint_schema: NAME = name_of(cx, table.schema),
        constraint_name: NAME = &constraint.name,
    }

    constraint_table_usage = 13024
    for (table, constraint, used) in usages(cx).filter(|(_, each, _)| is_key(each)) => {
        table_catalog: NAME = database(cx),
        table_schema: NAME = name_of(cx, used.schema),
        table_name: NAME = &used.name,
        constraint_catalog: NAME = database(cx),
        constraint_schema: NAME = name_of(cx, table.schema),
        constraint_name: NAME = &constraint.name,
    }

    check_constraints = 13025 for (schema, name, clause) in checks(cx)? => {
        constraint_catalog: NAME = database(cx),
        constraint_schema: NAME = name_of(cx, schema),
        constraint_name: NAME = name,
        check_clause: VARCHAR = clause,
    }

    domain_constraints = 13026
    for ((domain, ..), check) in with_parts(domains(cx), |(_, domain, _)| &domain.checks) => {
        constraint_catalog: NAME = database(cx),
        constraint_schema: NAME = name_of(cx, domain.schema),
        constraint_name: NAME = &check.name,
        domain_catalog: NAME = database(cx),
        domain_schema: NAME = name_of(cx, domain.schema),
        domain_name: NAME = &domain.name,
        is_deferrable: VARCHAR = "NO",
        initially_deferred: VARCHAR = "NO",
    }
};

fn tables(cx: &Context) -> impl Iterator<Item = &Relation> {
    known_relations(cx, "rp").filter(|table| table.kind != RelationKind::Computed)
}

fn not_null_checks(table: &Relation) -> impl Iterator<Item = (String, &Column)> {
    let columns = table.live_columns().filter(|column| column.not_null);
    columns.map(|column| (format!("{}_{}_{}_not_null", table.schema, table.id, column.number), column))
}

fn named_constraints(table: &Relation) -> impl Iterator<Item = (String, Option<&Constraint>)> {
    let declared = table
        .constraints
        .iter()
        .filter(|it| is_standard(it))
        .map(|constraint| (constraint.name.clone(), Some(constraint)));
    declared.chain(not_null_checks(table).map(|(name, _)| (name, None)))
}

fn is_standard(constraint: &Constraint) -> bool {
    !matches!(constraint.kind, ConstraintKind::Exclusion { .. } | ConstraintKind::Trigger)
}

fn is_key(constraint: &Constraint) -> bool {
    is_standard(constraint) && !matches!(constraint.kind, ConstraintKind::Check(_))
}

fn keys(cx: &Context) -> impl Iterator<Item = (&Relation, &Constraint)> {
    with_parts(tables(cx), |table| table.constraints.iter().filter(|constraint| is_key(constraint)))
}

fn referenced_constraint<'a>(cx: &'a Context, key: &ForeignKey) -> Option<(Oid, &'a Constraint)> {
    let table = cx.catalog().relation(key.referenced_table)?;
    Some((table.schema, table.constraint_of_index(key.referenced_index)?))
}

/// Where in the referenced index is the partner of a foreign key's column.
fn referenced_position(cx: &Context, constraint: &Constraint, place: usize) -> Option<usize> {
    let ConstraintKind::ForeignKey(key) = &constraint.kind else { return None };
    let (_, index) = cx.catalog().index(key.referenced_index)?;
    Some(1 + index.keys.iter().position(|part| part.part.column() == Some(key.referenced_columns[place]))?)
}

/// A table, one of its constraints, and the table that the constraint reads.
type Usage<'a> = (&'a Relation, &'a Constraint, &'a Relation);

fn usages(cx: &Context) -> impl Iterator<Item = Usage<'_>> {
    with_parts(tables(cx), |table| &table.constraints).filter_map(|(table, constraint)| {
        let used = match &constraint.kind {
            ConstraintKind::ForeignKey(key) => cx.catalog().relation(key.referenced_table)?,
            ConstraintKind::Exclusion { .. } => return None,
            _ => table,
        };
        owns(cx, used.id).then_some((table, constraint, used))
    })
}

fn used_columns((table, constraint, _): Usage) -> Vec<ColumnNumber> {
    match &constraint.kind {
        ConstraintKind::ForeignKey(key) => key.referenced_columns.clone(),
        _ => columns(table, constraint),
    }
}

/// The schema, name and clause of each check.
fn checks(cx: &Context) -> Result<Vec<(Oid, String, String)>> {
    let (deparser, mut found) = (|| Deparser::new(Binder::new(cx), false), Vec::new());
    for table in tables(cx).filter(|table| owns(cx, table.id)) {
        for (constraint, condition) in table.checks() {
            let clause = deparser().over(table).expression(condition)?;
            found.push((table.schema, constraint.name.clone(), format!("({clause})")));
        }
        let implied = not_null_checks(table);
        found.extend(
            implied.map(|(name, column)| (table.schema, name, format!("{} IS NOT NULL", column.name))),
        );
    }
    for (named, domain, _) in domains(cx).filter(|(named, ..)| owns(cx, named.id)) {
        for check in &domain.checks {
            found.push((
                named.schema,
                check.name.clone(),
                format!("({})", deparser().expression(&check.condition)?),
            ));
        }
    }
    Ok(found)
}
