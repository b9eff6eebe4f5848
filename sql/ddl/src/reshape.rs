//! Following a row type whose fields change.
//!
//! A record value carries its fields' names and types, and an expression picks a field by position. So
//! when a relation gains, loses or renames a column, the tables that store values of its row type are
//! rewritten, the stored expressions that take such values apart are corrected, and the indexes
//! computed from them are built again.

use std::collections::BTreeSet;
use std::sync::Arc;

use quorate_catalog::tree::{Expr, ExprKind, NodeMut, OutputColumn, Row, Source, SourceId, SourceKind};
use quorate_catalog::{Catalog, Column, Index, KeyPart, NamedType, Object, Relation};
use quorate_values::{Error, Field, Record, Result, RowType, Type, Value, bail};

use super::draft::Draft;
use super::{describe, index, types};

/// Turns values of a type in one catalog into values of its counterpart in another.
#[derive(Clone, Copy)]
pub(super) struct Reshaper<'a> {
    pub from: &'a Catalog,
    pub to: &'a Catalog,
}

fn row_relation(catalog: &Catalog, ty: Type) -> Option<&Arc<Relation>> {
    match catalog.named_type(ty.base(catalog).oid)? {
        NamedType::Row(relation) if relation.row_type == ty.base(catalog).oid => Some(relation),
        _ => None,
    }
}

/// The place, among the fields of `relation`, of the column with the same number.
fn field_position(relation: &Relation, column: &Column) -> Option<usize> {
    relation.live_columns().position(|other| other.number == column.number)
}

impl Reshaper<'_> {
    pub(super) fn value(self, value: &Value, from: Type, to: Type) -> Result<Value> {
        quorate_fiber::check_stack()?;
        match value {
            Value::Array(array) => match from.element(self.from).zip(to.element(self.to)) {
                Some((from, to)) if to.builtin().is_none() => {
                    Ok(array.map(|element| self.value(element, from, to))?.into())
                }
                _ => Ok(value.clone()),
            },
            Value::Record(record) => match row_relation(self.from, from).zip(row_relation(self.to, to)) {
                Some((from, to)) => self.record(record, from, to),
                None => Ok(value.clone()),
            },
            _ => Ok(value.clone()),
        }
    }

    fn record(self, record: &Record, from: &Relation, to: &Relation) -> Result<Value> {
        let field = |column: &Column| match field_position(from, column)
            .and_then(|position| record.values.get(position))
        {
            Some(value) => self.value(value, from.column(column.number).ty, column.ty),
            None => Ok(Value::Null),
        };
        let shape =
            RowType { fields: to.live_columns().map(|column| Field::new(&column.name, column.ty)).collect() };
        Ok(Record { shape: Arc::new(shape), values: to.live_columns().map(field).collect::<Result<_>>()? }
            .into())
    }

    /// Reshapes the columns that two versions of a table share, and whose type has not been altered.
    pub(super) fn row(self, row: &mut [Value], from: &Relation, to: &Relation) -> Result<()> {
        for (old, new) in from.columns.iter().zip(&to.columns).filter(|(_, new)| new.ty.builtin().is_none()) {
            if from.id != to.id || old.ty == new.ty {
                row[new.position()] = self.value(&row[new.position()], old.ty, new.ty)?;
            }
        }
        Ok(())
    }
}

/// Brings everything into line with the row types that the statement has changed.
pub(super) fn follow_row_types(draft: &mut Draft) -> Result<()> {
    let before = draft.cx().catalog();
    let shape = |relation: &Relation| {
        relation
            .live_columns()
            .map(|column| (column.number, column.name.clone(), column.ty))
            .collect::<Vec<_>>()
    };
    for old in draft.changed().clone().into_iter().filter_map(|id| before.relation(id)) {
        let Some(new) = draft.catalog().relation(old.id).filter(|new| shape(new) != shape(old)).cloned()
        else {
            continue;
        };
        let holders = types::columns_holding(draft.catalog(), old.row_type);
        if let Some((table, number)) = holders.first().filter(|_| changes_values(old, &new)) {
            let (noun, user) = (new.kind.noun(), format!("{}.{}", table.name, table.column(*number).name));
            bail!(
                FEATURE_NOT_SUPPORTED,
                "cannot alter {noun} \"{}\" because column \"{user}\" uses its row type",
                new.name
            );
        }
        for (table, number) in holders {
            draft.work_mut().rewrite(table.id);
            draft.change_relation(table.id, |table| table.column_mut(number).missing = Value::Null)?;
        }
        correct_trees(draft, old, &new)?;
        let field = |column: &Column| (column.number, column.ty);
        if !old.live_columns().map(field).eq(new.live_columns().map(field)) {
            rebuild_indexes_over(draft, &new)?;
        }
    }
    Ok(())
}

/// Has the indexes built again whose keys or predicates are computed from values of the relation's row type.
fn rebuild_indexes_over(draft: &mut Draft, relation: &Relation) -> Result<()> {
    let has_row_type = |expr: &Expr| {
        let ty = expr.ty.element(draft.catalog()).unwrap_or(expr.ty);
        ty.base(draft.catalog()).oid == relation.row_type
    };
    let is_stale = |index: &&Index| {
        let keys = index.keys.iter().filter_map(|key| match &key.part {
            KeyPart::Expression { expression, .. } => Some(expression),
            KeyPart::Column(_) => None,
        });
        keys.chain(&index.predicate).any(|expression| expression.any(has_row_type))
    };
    let users = users_of_row_type(draft.catalog(), relation);
    let tables = users.iter().filter_map(|user| draft.catalog().relation(user.id()));
    let stale: Vec<_> =
        tables.flat_map(|table| &table.indexes).filter(is_stale).map(|index| index.id).collect();
    stale
        .into_iter()
        .try_for_each(|id| index::change_index(draft, id, super::index::discard_entries).map(drop))
}

/// The objects that can reach a value of the relation's row type: by naming that type, or through a
/// query on something that does.
fn users_of_row_type(catalog: &Catalog, relation: &Relation) -> Vec<Object> {
    let mut users = Vec::from_iter(catalog.object(relation.id).cloned());
    let (mut seen, mut next) = (BTreeSet::from([relation.id]), 0);
    while let Some(object) = users.get(next).cloned() {
        let is_table = |id| catalog.relation(id).is_some_and(|relation| relation.is_table());
        for id in object.part_ids().into_iter().chain([object.id()]) {
            let is_foreign_key = |user: &Object| {
                let has_policies = |table: &Arc<Relation>| !table.row_security.policies.is_empty();
                is_table(user.id())
                    && is_table(object.id())
                    && catalog.named_type(id).is_none()
                    && !catalog.relation(user.id()).is_some_and(has_policies)
            };
            users.extend(
                catalog.referrers(id).filter(|user| !is_foreign_key(user) && seen.insert(user.id())).cloned(),
            );
        }
        next += 1;
    }
    users
}

fn correct_trees(draft: &mut Draft, old: &Relation, new: &Relation) -> Result<()> {
    for mut object in users_of_row_type(draft.catalog(), new) {
        let reshaper = Reshaper { from: draft.cx().catalog(), to: draft.catalog() };
        let mut correction = Correction {
            old,
            new,
            reshaper,
            sources: vec![SourceId::ROW, SourceId::OLD_ROW],
            changed: Ok(false),
        };
        object.for_each_tree(&mut |root| root.walk(&mut |node| correction.visit(node)));
        let about = |error: Error| {
            error.with_detail(format!("It is used by {}.", describe::describe_object(draft, &object)))
        };
        if correction.changed.map_err(about)? {
            draft.put(object)?;
        }
    }
    Ok(())
}

/// Whether existing records would need more than NULL for a new field, or a field's value converted.
fn changes_values(old: &Relation, new: &Relation) -> bool {
    new.live_columns().any(|column| match old.columns.get(column.position()) {
        Some(before) => before.ty != column.ty,
        None => column.default.is_some(),
    })
}

/// Corrects one object's trees for the new shape of a row type.
struct Correction<'a> {
    old: &'a Relation,
    new: &'a Relation,
    reshaper: Reshaper<'a>,
    /// The sources met so far that read the relation itself.
    sources: Vec<SourceId>,
    changed: Result<bool>,
}

impl Correction<'_> {
    fn visit(&mut self, node: NodeMut) {
        let own = self.new.id;
        let reads_relation =
            |kind: &SourceKind| matches!(kind, SourceKind::Relation { id, .. } if *id == own);
        match node {
            NodeMut::Source(source) if reads_relation(&source.kind) => {
                let added = self.new.columns.iter().skip(source.columns.len());
                source.columns.extend(added.map(|column| OutputColumn::new(&column.name, column.ty)));
                self.sources.push(source.id);
            }
            NodeMut::Source(source) => {
                self.changed =
                    self.changed.clone().and_then(|changed| Ok(self.function_source(source)? || changed))
            }
            NodeMut::Expr(expr) => {
                self.changed = self.changed.clone().and_then(|changed| Ok(self.expression(expr)? || changed))
            }
            _ => {}
        }
    }

    /// A function's records are spread over columns by position, so only the last columns can be added to.
    fn function_source(&self, source: &mut Source) -> Result<bool> {
        let SourceKind::Functions { calls, ordinality } = &mut source.kind else { return Ok(false) };
        let (call_count, mut changed) = (calls.len(), false);
        let is_kept =
            |old: &Column| self.new.live_columns().any(|new| (new.number, new.ty) == (old.number, old.ty));
        for (place, function) in calls.iter_mut().enumerate() {
            let has_row_type = function.call.ty.base(self.reshaper.from).oid == self.old.row_type;
            let Some(fields) = function.fields.as_mut().filter(|_| has_row_type) else { continue };
            let added: Vec<_> = self.new.live_columns().skip(fields.len()).collect();
            let is_last = place + 1 == call_count && !*ordinality;
            if !self.old.live_columns().all(is_kept) || !(added.is_empty() || is_last) {
                return Err(Error::unsupported(format_args!(
                    "this change to the columns of \"{}\"",
                    self.old.name
                )));
            }
            fields.extend(added.iter().map(|column| column.ty));
            source.columns.extend(added.iter().map(|column| OutputColumn::new(&column.name, column.ty)));
            changed |= !added.is_empty();
        }
        Ok(changed)
    }

    /// Tells whether the node changed. One that this statement bound already has the new shape.
    fn expression(&self, expr: &mut Expr) -> Result<bool> {
        let Self { old, new, reshaper, .. } = *self;
        let is_row_type = |ty: Type| ty.base(reshaper.from).oid == old.row_type;
        match &mut expr.kind {
            ExprKind::Field { record, position, name } if is_row_type(record.ty) => {
                let Some(column) = old.live_columns().nth(*position).filter(|column| column.name == *name)
                else {
                    return Ok(false);
                };
                let Some(moved) = field_position(new, column) else {
                    bail!(
                        DEPENDENT_OBJECTS_STILL_EXIST,
                        "cannot drop column {name} of \"{}\" because other objects depend on it",
                        old.name
                    );
                };
                let column = new.column(column.number);
                if column.ty != expr.ty {
                    bail!(
                        FEATURE_NOT_SUPPORTED,
                        "cannot alter type of column \"{name}\" of \"{}\"",
                        old.name
                    );
                }
                (*position, *name) = (moved, (&column.name).into());
            }
            ExprKind::Row(row)
                if is_row_type(expr.ty)
                    && row.names.iter().eq(old.live_columns().map(|column| &column.name)) =>
            {
                **row = self.row(row);
            }
            ExprKind::Constant(value @ (Value::Record(_) | Value::Array(_)))
                if expr.ty.builtin().is_none() =>
            {
                *value = reshaper.value(value, expr.ty, expr.ty)?;
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// A new field is NULL, as in a stored record, unless this is a whole row of the relation.
    fn row(&self, row: &Row) -> Row {
        let source = row.whole.filter(|source| self.sources.contains(source));
        let field = |column: &Column| match (field_position(self.old, column), source) {
            (_, Some(source)) => Expr::column(source, column.position(), column.ty),
            (Some(position), None) => row.fields[position].clone(),
            (None, None) => Expr::null(column.ty),
        };
        let names = self.new.live_columns().map(|column| (&column.name).into()).collect();
        Row { fields: self.new.live_columns().map(field).collect(), names, whole: row.whole }
    }
}
