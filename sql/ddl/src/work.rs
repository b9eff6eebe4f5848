//! Carries out a draft whose locks are held: gives relations their spaces, writes the catalog's rows,
//! and then brings the stored rows into line.
//!
//! Nothing is changed in place. A rewritten table or a new index gets a new space, and the spaces that
//! no definition names any more are dropped at commit, so rolling back needs no work of ours.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use quorate_catalog::tree::Expr;
use quorate_catalog::{ColumnNumber, ConstraintKind, Oid, Relation, RelationKind};
use quorate_context::schema::{object_key, space};
use quorate_context::{Context, TableUse};
use quorate_execute::{RowExpressions, write};
use quorate_txn::{Space, TablespaceId};
use quorate_values::{Error, Result, Value};

use super::draft::Draft;
use super::reshape::Reshaper;

/// What has to be done to stored data, beyond what the definitions imply.
#[derive(Default)]
pub(super) struct Work {
    /// Tables to copy, with the columns whose values change; the expressions read the old row.
    pub rewrites: BTreeMap<Oid, BTreeMap<ColumnNumber, Expr>>,
    /// New relations that start with the rows or the counter of another.
    pub copies: BTreeMap<Oid, Oid>,
    /// Tables that start again with no rows.
    pub emptied: BTreeSet<Oid>,
    /// Sequences whose parameters change, with the value to restart at, if any.
    pub altered_sequences: BTreeMap<Oid, Option<i64>>,
    /// Partitions that leave their parents, so nothing may refer to their rows any more.
    pub detached: Vec<Oid>,
    /// Tablespaces named by the statement, which must still exist once their locks are held.
    pub tablespaces: BTreeSet<quorate_catalog::TablespaceId>,
    validations: Vec<(Oid, Validation)>,
}

/// Something that a table's existing rows must satisfy.
#[derive(PartialEq)]
pub(super) enum Validation {
    NotNull(ColumnNumber),
    /// A check or a foreign key.
    Constraint(Oid),
    PartitionBound,
    /// A condition that no row may make false, and the error if one does. If it was stored before this statement,
    /// the id of the domain that it belongs to.
    Condition(Expr, Error, Option<Oid>),
}

impl Work {
    pub(super) fn validate(&mut self, table: Oid, validation: Validation) {
        self.validations.push((table, validation));
    }

    /// Whether a copy of the table may hold other values, or be bound by other constraints, than the original.
    fn retests(&self, table: Oid) -> bool {
        self.rewrites.contains_key(&table) || self.validations.iter().any(|(id, _)| *id == table)
    }

    /// Whether all the relation's spaces are given up.
    pub(super) fn replaces_storage(&self, old: &Relation, new: Option<&Relation>) -> bool {
        let Some(new) = new else { return true };
        let row_key = |table: &Relation| {
            table
                .clustering_index()
                .map(|index| index.keys.iter().map(|key| key.part.column()).collect::<Vec<_>>())
        };
        old.tablespace != new.tablespace
            || self.rewrites.contains_key(&old.id)
            || self.emptied.contains(&old.id)
            || self.altered_sequences.contains_key(&old.id)
            || row_key(old) != row_key(new)
    }
}

/// A relation before and after the statement.
struct Change {
    old: Option<Arc<Relation>>,
    new: Option<Arc<Relation>>,
}

impl Draft<'_> {
    /// The value of an expression that reads no row.
    pub(super) fn evaluate(&self, expression: &Expr) -> Result<Value> {
        let cx = self.cx.step(Vec::new());
        RowExpressions::compile(&[expression], cx.catalog())?.evaluate(0, &[], &cx)
    }

    pub(super) fn carry_out(mut self) -> Result<()> {
        self.check_tablespaces_exist()?;
        let before = self.cx;
        // Rewrites, builds and validations may call functions.
        let tables = self.changed.iter().chain(self.table_locks.iter().map(|lock| &lock.table));
        before.mark_in_use(tables.map(|&table| TableUse { table, writes: false }));
        for partition in self.work.detached.iter().filter_map(|id| before.catalog().relation(*id)) {
            write::validate_detach(before, partition)?;
        }
        for table in self.changed.iter().filter_map(|id| before.catalog().relation(*id)) {
            if self
                .catalog
                .relation(table.id)
                .is_none_or(|new| new.constraints.len() < table.constraints.len())
            {
                write::forbid_pending_checks(before, table, "drop or alter")?;
            }
        }
        let mut changes = Vec::new();
        for id in self.changed.clone() {
            changes.push(self.assign_spaces(id)?);
        }
        self.write_rows()?;
        let after = before.nested(Vec::new())?;
        // A rewrite may draw on a new sequence.
        changes
            .sort_by_key(|change| change.new.as_ref().is_none_or(|new| new.kind != RelationKind::Sequence));
        for change in &changes {
            self.fill_spaces(&after, change)?;
        }
        self.validate_rows(&after)?;
        for Change { old, new } in &changes {
            let kept: Vec<_> = new.iter().flat_map(|new| new.spaces()).collect();
            let Some(old) = old else { continue };
            old.spaces()
                .filter(|id| !kept.contains(id))
                .for_each(|id| after.transaction().drop_space(space(old, id)));
        }
        Ok(())
    }

    fn assign_spaces(&mut self, id: Oid) -> Result<Change> {
        let old = self.cx.catalog().relation(id).cloned();
        let Some(new) = self.catalog.relation(id) else { return Ok(Change { old, new: None }) };
        if matches!(new.kind, RelationKind::Table | RelationKind::MaterializedView | RelationKind::Sequence) {
            let is_fresh = old.as_ref().is_none_or(|old| self.work.replaces_storage(old, Some(new)));
            let (transaction, tablespace) = (self.cx.transaction(), TablespaceId(new.tablespace));
            let keep_or_create = |space: Option<u64>| {
                space.filter(|_| !is_fresh).or_else(|| Some(transaction.create_space(tablespace).id.0))
            };
            self.change_relation(id, |relation| {
                relation.space = keep_or_create(relation.space);
                for index in &mut relation.indexes {
                    // A rewrite builds every index whole.
                    index.incomplete &= !is_fresh;
                    index.space = if index.clusters() { None } else { keep_or_create(index.space) };
                }
            })?;
        }
        Ok(Change { old, new: self.catalog.relation(id).cloned() })
    }

    fn write_rows(&self) -> Result<()> {
        if self.changed.is_empty() {
            return Ok(());
        }
        let cx = self.cx.step(Vec::new());
        let statement = cx.declare_fresh(&[]);
        for id in &self.changed {
            match self.catalog.object(*id) {
                Some(object) => statement.put(Space::CATALOG, &object_key(*id), object.encode()?.into()),
                None => statement.delete(Space::CATALOG, &object_key(*id)),
            }
        }
        cx.finish()?;
        cx.session_catalog().record(self.changed.iter().map(|id| (*id, self.catalog.object(*id).cloned())));
        Ok(())
    }

    fn fill_spaces(&self, cx: &Context, change: &Change) -> Result<()> {
        let Some(new) = &change.new else { return Ok(()) };
        let original = self.work.copies.get(&new.id).and_then(|id| self.cx.catalog().relation(*id));
        let old = change.old.as_ref().or(original).map(|old| &**old);
        if new.kind == RelationKind::Sequence {
            return self.start_counter(cx, old, new);
        }
        let Some(old) = old.filter(|_| !self.work.emptied.contains(&new.id)) else { return Ok(()) };
        if old.space != new.space {
            let values = self.work.rewrites.get(&new.id).into_iter().flatten();
            let values: Vec<_> =
                values.map(|(number, value)| (new.column(*number).position(), value)).collect();
            let reshaper = Reshaper { from: self.cx.catalog(), to: cx.catalog() };
            let rewrite = write::Rewrite { values: &values, author: cx, retests: self.work.retests(new.id) };
            return cx.as_owner(new, |cx| {
                write::rewrite_table(cx, old, new, rewrite, |row| reshaper.row(row, old, new))
            });
        }
        let mut added = new
            .secondary_indexes()
            .filter(|index| !index.incomplete && !old.spaces().any(|space| index.space == Some(space)));
        added.try_for_each(|index| cx.as_owner(new, |cx| write::build_index(cx, new, index)))
    }

    fn validate_rows(&self, cx: &Context) -> Result<()> {
        for (id, validation) in &self.work.validations {
            let Some(table) = cx.catalog().relation(*id).filter(|table| table.space.is_some()) else {
                continue;
            };
            let Some(old) = self.cx.catalog().relation(*id) else { continue };
            // A rewrite has already tested each row against the table's own constraints.
            let was_copied = old.space != table.space;
            match validation {
                Validation::NotNull(_) if was_copied => {}
                Validation::NotNull(column) => write::validate_not_null(cx, table, &[*column])?,
                Validation::PartitionBound => {
                    let parent = cx.catalog().ancestors(*id).next().unwrap_or(table);
                    cx.as_owner(parent, |cx| write::validate_partition(cx, table))?
                }
                Validation::Condition(condition, error, domain) => {
                    let validate = |cx: &Context| validate_condition(cx, table, condition, error);
                    match domain.and_then(|id| cx.catalog().defined_type(id)) {
                        Some(domain) => cx.as_owner_in(domain.schema, domain.owner, validate)?,
                        None => validate(cx)?,
                    }
                }
                Validation::Constraint(id) => match table.constraint(*id) {
                    Some(key @ quorate_catalog::Constraint { kind: ConstraintKind::ForeignKey(_), .. }) => {
                        write::validate_foreign_key(cx, table, key)?
                    }
                    Some(_) if was_copied => {}
                    // A check that the statement adds is the user's own code.
                    Some(check) if old.constraint(*id).is_none() => write::validate_check(cx, table, check)?,
                    Some(check) => cx.as_owner(table, |cx| write::validate_check(cx, table, check))?,
                    None => {}
                },
            }
        }
        Ok(())
    }
}

fn validate_condition(cx: &Context, table: &Relation, condition: &Expr, error: &Error) -> Result<()> {
    let condition = RowExpressions::compile(&[condition], cx.catalog())?;
    write::scan_table(cx, table, |_, row| match condition.evaluate(0, &row, cx)?.as_bool() {
        Some(false) => Err(error.clone()),
        _ => Ok(()),
    })
}
