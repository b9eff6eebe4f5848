//! `ON CONFLICT`, and which unique indexes it is about.

use quorate_catalog::tree::{ConflictUpdate, Expr, ExprKind, Node, NodeMut, OnConflict, SourceId};
use quorate_catalog::{Deferral, Index, KeyPart, Oid, Relation};
use quorate_values::{Result, bail, error};

use super::clause::Clause;
use super::scope::ScopeItem;
use super::state::Binding;
use super::target::WriteTarget;
use super::{at, bail_at};
use crate::parse::ast::{self, Arbiter};

impl<'a> Binding<'a> {
    pub fn on_conflict(&mut self, target: &WriteTarget<'a>, written: &ast::OnConflict) -> Result<OnConflict> {
        let table = target.table().relation;
        let indexes = match &written.arbiter {
            Arbiter::Any if written.update.is_some() => {
                let error = error!(
                    SYNTAX_ERROR,
                    "ON CONFLICT DO UPDATE requires inference specification or constraint name"
                );
                return Err(at(written.position)(error.with_hint("For example, ON CONFLICT (column_name).")));
            }
            Arbiter::Any => vec![],
            Arbiter::Constraint(name) => vec![constraint_index(table, name)?],
            Arbiter::Index { elements, predicate } => {
                self.infer_indexes(target, elements, predicate.as_ref())?
            }
        };
        let considered = |index: &&Index| index.unique && (indexes.is_empty() || indexes.contains(&index.id));
        if table.indexes.iter().filter(considered).any(|index| index.deferral != Deferral::NotDeferrable) {
            bail!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "ON CONFLICT does not support deferrable unique constraints/exclusion constraints as arbiters"
            );
        }
        let update = written
            .update
            .as_ref()
            .map(|(assignments, filter)| self.conflict_update(target, assignments, filter.as_ref()));
        Ok(OnConflict { arbiters: indexes, update: update.transpose()? })
    }

    fn conflict_update(
        &mut self,
        target: &WriteTarget<'a>,
        assignments: &[ast::Assignment],
        filter: Option<&ast::Expr>,
    ) -> Result<ConflictUpdate> {
        let excluded = self.new_source(self.depth())?;
        let item = ScopeItem::of_relation(excluded, target.named().relation, Some("excluded"));
        self.level().items.push(ScopeItem { stored: false, ..item });
        let assignments = self.assignments(target, assignments)?;
        let filter = self.condition(Clause::WHERE, filter)?;
        self.level().items.pop();
        Ok(ConflictUpdate { excluded, assignments, filter })
    }

    /// The unique indexes on exactly these keys, in any order, that cover the rows passing the predicate.
    fn infer_indexes(
        &mut self,
        target: &WriteTarget,
        elements: &[ast::IndexElement],
        predicate: Option<&ast::Expr>,
    ) -> Result<Vec<Oid>> {
        let mut keys = Vec::with_capacity(elements.len());
        for element in elements {
            if element.descending.is_some() || element.nulls_first.is_some() {
                let clause = if element.descending.is_some() { "ASC/DESC" } else { "NULLS FIRST/LAST" };
                bail_at!(
                    element.expr.position,
                    INVALID_COLUMN_REFERENCE,
                    "{clause} is not allowed in ON CONFLICT clause"
                );
            }
            keys.push(
                self.in_clause(Clause::standalone("index expressions"), |binding| {
                    binding.expr(&element.expr)
                })?,
            );
        }
        let mut predicate = self.condition(Clause::standalone("index predicates"), predicate)?;
        for expr in keys.iter_mut().chain(&mut predicate) {
            self.lower(target, NodeMut::Expr(expr), None)?;
            self.record_reads(Node::Expr(expr));
        }
        let (table, id) = (target.table().relation, target.table().id);
        let matches = |index: &&Index| {
            let own: Vec<_> = index.keys.iter().map(|key| key_expr(table, &key.part, id)).collect();
            let declared = |(key, element): (&Expr, &ast::IndexElement)| {
                let agrees = |name: &Option<ast::Name>, own: &Option<String>| {
                    name.as_ref().is_none_or(|name| own.as_ref().is_none_or(|own| *own == name.name))
                };
                index.keys.iter().zip(&own).any(|(part, own)| {
                    own == key
                        && agrees(&element.collation, &part.collation)
                        && agrees(&element.operator_class, &part.operator_class)
                })
            };
            index.unique
                && !index.incomplete
                && keys.iter().zip(elements).all(declared)
                && own.iter().all(|own| keys.contains(own))
                && index
                    .predicate
                    .as_ref()
                    .is_none_or(|own| predicate.as_ref().is_some_and(|given| implies(given, &own.over(id))))
        };
        let indexes: Vec<_> = table.indexes.iter().filter(matches).map(|index| index.id).collect();
        if indexes.is_empty() {
            bail!(
                INVALID_COLUMN_REFERENCE,
                "there is no unique or exclusion constraint matching the ON CONFLICT specification"
            );
        }
        Ok(indexes)
    }
}

fn constraint_index(table: &Relation, name: &str) -> Result<Oid> {
    match table.constraint_named(name).map(|constraint| constraint.index()) {
        Some(Some(index)) => Ok(index),
        Some(None) => bail!(WRONG_OBJECT_TYPE, "constraint in ON CONFLICT clause has no associated index"),
        None => bail!(UNDEFINED_OBJECT, "constraint \"{name}\" for table \"{}\" does not exist", table.name),
    }
}

fn key_expr(table: &Relation, part: &KeyPart, source: SourceId) -> Expr {
    match part {
        KeyPart::Column(number) => {
            Expr::column(source, table.column(*number).position(), table.column(*number).ty)
        }
        KeyPart::Expression { expression, .. } => expression.over(source),
    }
}

/// Whether the one condition makes the other true, going by their `AND` and `OR` alone.
fn implies(given: &Expr, wanted: &Expr) -> bool {
    match (&given.kind, &wanted.kind) {
        _ if given == wanted => true,
        (_, ExprKind::And(parts)) => parts.iter().all(|part| implies(given, part)),
        (ExprKind::Or(parts), _) => parts.iter().all(|part| implies(part, wanted)),
        (ExprKind::And(parts), _) if parts.iter().any(|part| implies(part, wanted)) => true,
        (_, ExprKind::Or(parts)) => parts.iter().any(|part| implies(given, part)),
        _ => false,
    }
}
