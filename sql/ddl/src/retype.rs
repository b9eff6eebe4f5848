//! ALTER COLUMN TYPE. The table is rewritten unless every stored value is already a value of the new
//! type, and whatever reads the column is bound again.

use quorate_bind::Place;
use quorate_catalog::collation::{CollationId, collation_with_id, column_collation};
use quorate_catalog::tree::{Expr, ExprKind, SourceId};
use quorate_catalog::{
    Catalog, Column, ColumnDefault, ColumnNumber, ConstraintKind, Dependent, KeyPart, Oid, Relation,
};
use quorate_syntax::ast::{Name, TypeName};
use quorate_syntax::{Parser, ast, parse_with};
use quorate_txn::TableMode;
use quorate_values::{Error, Result, Type, Value, bail, error};

use super::column::{self, expression_moved};
use super::constraint::Reach;
use super::draft::{Draft, vanished};
use super::lookup::column_of;
use super::work::Validation;
use super::{alter_column, describe, drop, foreign_key, index_key, inheritance, sequence};

pub(super) fn set_type(
    draft: &mut Draft,
    table: &Relation,
    name: &str,
    (ty, collation): (&TypeName, Option<&Name>),
    using: Option<&ast::Expr>,
    reach: Reach,
) -> Result<()> {
    let family = alter_column::tables_sharing_column(draft, table, name, reach, "alter")?;
    let ty = draft.binder().type_name(ty)?;
    let collation = column::collation_named(draft, collation, ty)?;
    column::check_column_type(draft.catalog(), table, name, ty)?;
    // USING reads the row as it was before the statement.
    let original = draft.cx().catalog().relation(table.id).ok_or_else(|| vanished(table.id))?;
    let column = column_of(original, name)?;
    if column.ty != column_of(table, name)?.ty {
        bail!(FEATURE_NOT_SUPPORTED, "cannot alter type of column \"{name}\" twice");
    }
    let value = new_value(draft, original, column, ty, using)?;
    for id in family {
        let member = draft.cx().catalog().relation(id).ok_or_else(|| vanished(id))?;
        let column = Column { ty, collation, ..column_of(&*draft.relation(id)?, name)?.clone() };
        retype(draft, id, column, expression_moved(original, member, &value)?)?;
    }
    Ok(())
}

fn new_value(
    draft: &Draft,
    table: &Relation,
    column: &Column,
    ty: Type,
    using: Option<&ast::Expr>,
) -> Result<Expr> {
    let value = match using {
        Some(_) if column.generated().is_some() => {
            bail!(INVALID_COLUMN_DEFINITION, "cannot specify USING when altering type of generated column")
        }
        Some(using) => draft.binder().expression(using, Place::Transform(table))?,
        None => Expr::column(SourceId::ROW, column.position(), column.ty),
    };
    draft.binder().assign(value, ty)?.ok_or_else(|| match using {
        Some(_) => not_castable(draft.catalog(), "result of USING clause for column", column, ty)
            .with_hint("You might need to add an explicit cast."),
        None => not_castable(draft.catalog(), "column", column, ty).with_hint(format!(
            "You might need to specify \"USING {}::{}\".",
            column.name,
            ty.full_name(draft.catalog())
        )),
    })
}

fn not_castable(catalog: &Catalog, what: &str, column: &Column, ty: Type) -> Error {
    error!(
        DATATYPE_MISMATCH,
        "{what} \"{}\" cannot be cast automatically to type {}",
        column.name,
        ty.name(catalog)
    )
}

/// Replaces a column of one table. `value` gives its new value from the old row.
fn retype(draft: &mut Draft, id: Oid, mut column: Column, value: Expr) -> Result<()> {
    let (old, number) = (draft.relation(id)?, column.number);
    if super::partition::is_key_column(&old, number) {
        bail!(
            INVALID_TABLE_DEFINITION,
            "cannot alter column \"{}\" because it is part of the partition key of relation \"{}\"",
            column.name,
            old.name
        );
    }
    check_readers(draft, &old, number)?;
    column.default = retyped_default(draft, &column)?;
    let order = |id: Option<CollationId>| {
        collation_with_id(draft.catalog(), id?)?.order(draft.catalog(), draft.cx().database())
    };
    let [before, after] =
        [old.column(number), &column].map(|it| order(column_collation(draft.catalog(), it)));
    if before != after || !keeps_stored_value(&value, &column) {
        column.missing = Value::Null;
        draft.work_mut().rewrite_column(id, number, value);
    }
    draft.change_relation(id, |table| *table.column_mut(number) = column)?;
    rebind_readers(draft, &old, number)?;
    super::define::statistics::follow_retyping(draft, &old, number)?;
    recheck_foreign_keys(draft, id, number)
}

/// Fails if the column is read by something whose own shape depends on its type.
fn check_readers(draft: &Draft, table: &Relation, number: ColumnNumber) -> Result<()> {
    for dependency in drop::dependencies_on(draft.catalog(), Dependent::Column(table.id, number)) {
        let user = match (dependency.dependent, draft.catalog().relation(dependency.dependent.id())) {
            (Dependent::Column(..), _) => "a generated column",
            (Dependent::Published(_), _) => "a publication",
            (Dependent::Trigger(_), _) => "a trigger definition",
            (Dependent::Policy(_), _) => "a policy definition",
            (Dependent::Object(id), None) if draft.catalog().statistics(id).is_some() => continue,
            (Dependent::Object(_), None) => "a function or procedure",
            (Dependent::Object(_), Some(relation)) if relation.view.is_some() => "a view or rule",
            _ => continue,
        };
        let detail = format!(
            "{} depends on column \"{}\"",
            describe::describe(draft, dependency.dependent),
            table.column(number).name
        );
        return Err(
            error!(FEATURE_NOT_SUPPORTED, "cannot alter type of a column used by {user}").with_detail(detail)
        );
    }
    Ok(())
}

/// The default of a column that has just been given a new type.
fn retyped_default(draft: &mut Draft, column: &Column) -> Result<Option<ColumnDefault>> {
    let recast = |mut value: Expr, what| {
        while let ExprKind::Cast { operand, explicit: false } = &mut value.kind {
            value = operand.take();
        }
        draft
            .binder()
            .assign(value, column.ty)?
            .ok_or_else(|| not_castable(draft.catalog(), what, column, column.ty))
    };
    Ok(match column.default.clone() {
        None => None,
        Some(ColumnDefault::Expression(value)) => {
            Some(ColumnDefault::Expression(recast(value, "default for column")?))
        }
        Some(ColumnDefault::Generated(value)) => {
            Some(ColumnDefault::Generated(recast(value, "generation expression for column")?))
        }
        Some(ColumnDefault::Identity(identity)) => {
            super::sequence::check_identity_type(column.ty)?;
            sequence::change_sequence(draft, identity.sequence, Some(column.ty), &[])?;
            Some(ColumnDefault::Identity(identity))
        }
    })
}

/// Binds the checks and index expressions that read the column again, for its new type.
/// Their results may then differ even for the same stored values, so they are tested or built again.
fn rebind_readers(draft: &mut Draft, old: &Relation, number: ColumnNumber) -> Result<()> {
    let new = draft.relation(old.id)?;
    let rebind = |expression: &mut Expr, place: Place| -> Result<bool> {
        let reads_column = expression.named_row_columns().contains(&number);
        if reads_column {
            *expression = rebind_expression(draft, expression, old, place)?;
        }
        Ok(reads_column)
    };
    let (mut table, mut to_test) = (Relation::clone(&new), Vec::new());
    for constraint in &mut table.constraints {
        if let ConstraintKind::Check(condition) = &mut constraint.kind
            && rebind(condition, Place::Check(&new))?
            && constraint.validated
        {
            to_test.push(constraint.id);
        }
    }
    for index in &mut table.indexes {
        let (mut is_stale, method) = (false, quorate_context::indexing::method(index));
        if let Some(predicate) = &mut index.predicate {
            is_stale |= rebind(predicate, Place::IndexPredicate(&new))?;
        }
        for key in &mut index.keys {
            if let KeyPart::Expression { expression, ty } = &mut key.part {
                is_stale |= rebind(expression, Place::IndexKey(&new))?;
                *ty = expression.ty;
            }
            index_key::settle_class(draft, &new, method, key)?;
        }
        super::exclusion::check_operators(draft.catalog(), &new, index)?;
        if is_stale {
            super::index::discard_entries(index);
        }
    }
    to_test.into_iter().for_each(|check| draft.work_mut().validate(old.id, Validation::Constraint(check)));
    draft.put(table)
}

pub(super) fn rebind_expression(
    draft: &Draft,
    expression: &Expr,
    old: &Relation,
    place: Place,
) -> Result<Expr> {
    let text = quorate_deparse::expression_text(draft.binder(), expression, old)?;
    let rebound = draft.binder().expression(&parse_with(&text, Parser::expr)?, place);
    // A position would be in the wrong text.
    rebound.map_err(|mut error| {
        error.position = None;
        error
    })
}

fn recheck_foreign_keys(draft: &mut Draft, id: Oid, number: ColumnNumber) -> Result<()> {
    let table = draft.relation(id)?;
    let own = table
        .foreign_keys()
        .filter(|(_, key)| key.columns.contains(&number))
        .map(|(constraint, key)| (&table, constraint, key));
    let others =
        draft.catalog().foreign_keys_to(id).filter(|(.., key)| key.referenced_columns.contains(&number));
    let keys: Vec<_> = own
        .chain(others)
        .map(|(from, constraint, key)| (from.clone(), constraint.clone(), key.clone()))
        .collect();
    for (from, constraint, key) in keys {
        foreign_key::check_key_types(draft.catalog(), &from, &constraint.name, &key)?;
        draft.locks_mut().table(&from, TableMode::AccessExclusive);
        inheritance::family(draft, key.referenced_table, false, TableMode::AccessExclusive);
        if constraint.validated && draft.work().is_rewritten(id) {
            draft.work_mut().validate(from.id, Validation::Constraint(constraint.id));
        }
    }
    Ok(())
}

/// Whether `value` is the column's own stored value, under casts that cannot change or refuse it.
fn keeps_stored_value(value: &Expr, column: &Column) -> bool {
    match &value.kind {
        ExprKind::Cast { operand, .. } => widens(operand.ty, value.ty) && keeps_stored_value(operand, column),
        _ => value.as_column().is_some_and(|read| read.position == column.position()),
    }
}

/// Whether every value of `from` is stored just as the same value of `to` is.
fn widens(from: Type, to: Type) -> bool {
    let is_text = |ty: Type| ty.is(Type::TEXT) || ty.is(Type::VARCHAR);
    match (from.unmodified(), to.unmodified()) {
        (Type::INT2, Type::INT4 | Type::INT8) | (Type::INT4, Type::INT8) => true,
        _ if is_text(from) && is_text(to) => to
            .declared_length()
            .is_none_or(|room| from.declared_length().is_some_and(|length| length <= room)),
        (Type::NUMERIC, Type::NUMERIC) => to.precision_and_scale().is_none_or(|(room, scale)| {
            from.precision_and_scale().is_some_and(|(digits, old_scale)| digits <= room && scale == old_scale)
        }),
        _ => from == to,
    }
}
