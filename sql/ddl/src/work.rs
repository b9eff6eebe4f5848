//! Carries out a draft whose locks are held: gives relations their spaces, writes the catalog's rows,
//! and then brings the stored rows into line.
//!
//! Nothing is changed in place. A rewritten table or a new index gets a new space, and the spaces that
//! no definition names any more are dropped at commit, so rolling back needs no work of ours.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use quorate_catalog::tree::Expr;
use quorate_catalog::{ColumnNumber, ConstraintKind, Dependent, Oid, Relation, RelationKind};
use quorate_context::schema::space;
use quorate_context::{Context, TableUse};
use quorate_execute::{RowExpressions, write};
use quorate_txn::TablespaceId;
use quorate_values::{Error, Result, Value};

use super::draft::Draft;
use super::reshape::Reshaper;
use super::{placement, private, sequence};

/// What has to be done to stored data, beyond what the definitions imply.
#[derive(Default)]
pub struct Work {
    /// Tables to copy, with the columns whose values change; the expressions read the old row.
    rewrites: BTreeMap<Oid, BTreeMap<ColumnNumber, Expr>>,
    /// New relations that start with the rows or the counter of another.
    copies: BTreeMap<Oid, Oid>,
    /// Tables that start again with no rows.
    emptied: BTreeSet<Oid>,
    /// Sequences whose parameters change, with the value to restart at, if any.
    altered_sequences: BTreeMap<Oid, Option<i64>>,
    /// Partitions that leave their parents, so nothing may refer to their rows any more.
    detached: Vec<Oid>,
    /// Tablespaces named by the statement, which must still exist once their locks are held.
    tablespaces: BTreeSet<quorate_catalog::TablespaceId>,
    validations: Vec<(Oid, Validation)>,
    /// What is dropped, which event triggers may ask about.
    drops: Vec<DropReason>,
}

pub(super) struct DropReason {
    pub dependent: Dependent,
    pub is_named: bool,
    pub needs_cascade: bool,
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
    /// Has a table copied, with its values as they are unless [`Self::rewrite_column`] says otherwise.
    pub(super) fn rewrite(&mut self, table: Oid) {
        self.rewrites.entry(table).or_default();
    }

    /// Has a table copied, with a column's value computed from the old row.
    pub(super) fn rewrite_column(&mut self, table: Oid, column: ColumnNumber, value: Expr) {
        self.rewrites.entry(table).or_default().insert(column, value);
    }

    pub(super) fn is_rewritten(&self, table: Oid) -> bool {
        self.rewrites.contains_key(&table)
    }

    pub(super) fn rewritten_columns(&self, table: Oid) -> impl Iterator<Item = ColumnNumber> {
        self.rewrites.get(&table).into_iter().flat_map(|columns| columns.keys().copied())
    }

    pub(super) fn note_drops(&mut self, drops: impl Iterator<Item = DropReason>) {
        self.drops.extend(drops);
    }

    pub(super) fn drops(&self) -> &[DropReason] {
        &self.drops
    }

    pub(super) fn copy(&mut self, new: Oid, original: Oid) {
        self.copies.insert(new, original);
    }

    pub(super) fn empty(&mut self, table: Oid) {
        self.emptied.insert(table);
    }

    pub(super) fn alter_sequence(&mut self, sequence: Oid) {
        self.altered_sequences.entry(sequence).or_default();
    }

    pub(super) fn restart_sequence(&mut self, sequence: Oid, at: i64) {
        self.altered_sequences.insert(sequence, Some(at));
    }

    pub(super) fn detach(&mut self, partition: Oid) {
        self.detached.push(partition);
    }

    pub(super) fn require_tablespace(&mut self, id: quorate_catalog::TablespaceId) {
        self.tablespaces.insert(id);
    }

    pub(super) fn validate(&mut self, table: Oid, validation: Validation) {
        self.validations.push((table, validation));
    }

    /// Whether a copy of the table may hold other values, or be bound by other constraints, than the original.
    fn retests(&self, table: Oid) -> bool {
        self.is_rewritten(table) || self.validations.iter().any(|(id, _)| *id == table)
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
            || self.is_rewritten(old.id)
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

/// The value of an expression that reads no row.
pub(super) fn evaluate(cx: &Context, expression: &Expr) -> Result<Value> {
    let cx = cx.step(Vec::new());
    RowExpressions::compile(&[expression], cx.catalog())?.evaluate(0, &[], &cx)
}

pub(super) fn carry_out(mut draft: Draft) -> Result<()> {
    placement::check_tablespaces_exist(draft.cx(), &draft.work().tablespaces)?;
    let before = draft.cx();
    // Rewrites, builds and validations may call functions.
    let tables = draft.changed().iter().chain(draft.locks().tables().iter().map(|lock| &lock.table));
    before.mark_in_use(tables.map(|&table| TableUse { table, writes: false }));
    super::event_trigger::before_work(&draft)?;
    for partition in draft.work().detached.iter().filter_map(|id| before.catalog().relation(*id)) {
        write::validate_detach(before, partition)?;
    }
    for table in draft.changed().iter().filter_map(|id| before.catalog().relation(*id)) {
        if draft
            .catalog()
            .relation(table.id)
            .is_none_or(|new| checked_constraints(new) < checked_constraints(table))
        {
            write::forbid_pending_checks(before, table, "drop or alter")?;
        }
    }
    let mut changes = Vec::new();
    for id in draft.changed().clone() {
        changes.push(assign_spaces(&mut draft, id)?);
    }
    write_rows(&draft)?;
    let after = before.nested(Vec::new())?;
    // A rewrite may draw on a new sequence.
    changes.sort_by_key(|change| change.new.as_ref().is_none_or(|new| new.kind != RelationKind::Sequence));
    for change in &changes {
        fill_spaces(&draft, &after, change)?;
    }
    validate_rows(&draft, &after)?;
    for Change { old, new } in &changes {
        let kept: Vec<_> = new.iter().flat_map(|new| new.spaces()).collect();
        let Some(old) = old else { continue };
        old.spaces()
            .filter(|id| !kept.contains(id))
            .for_each(|id| after.transaction().drop_space(space(old, id)));
    }
    Ok(())
}

/// The events of a constraint trigger that is dropped are simply forgotten, so those do not count.
fn checked_constraints(table: &Relation) -> usize {
    table.constraints.iter().filter(|constraint| constraint.kind != ConstraintKind::Trigger).count()
}

fn assign_spaces(draft: &mut Draft, id: Oid) -> Result<Change> {
    let old = draft.cx().catalog().relation(id).cloned();
    let Some(new) = draft.catalog().relation(id) else { return Ok(Change { old, new: None }) };
    if matches!(new.kind, RelationKind::Table | RelationKind::MaterializedView | RelationKind::Sequence) {
        let is_fresh = old.as_ref().is_none_or(|old| draft.work().replaces_storage(old, Some(new)));
        let (transaction, tablespace) = (draft.cx().transaction(), TablespaceId(new.tablespace));
        let keep_or_create = |space: Option<u64>| {
            space.filter(|_| !is_fresh).or_else(|| Some(transaction.create_space(tablespace).id.0))
        };
        draft.change_relation(id, |relation| {
            relation.space = keep_or_create(relation.space);
            for index in &mut relation.indexes {
                // A rewrite builds every index whole.
                index.incomplete &= !is_fresh;
                index.space = if index.clusters() { None } else { keep_or_create(index.space) };
            }
        })?;
    }
    Ok(Change { old, new: draft.catalog().relation(id).cloned() })
}

fn write_rows(draft: &Draft) -> Result<()> {
    if draft.changed().is_empty() {
        return Ok(());
    }
    for object in draft.changed().iter().filter_map(|id| draft.catalog().object(*id)) {
        quorate_context::versions::check_storable(draft.cx(), object)?;
    }
    for id in draft.changed() {
        quorate_context::capture::record_definition(draft.cx(), draft.catalog(), *id)?;
    }
    private::write_rows(draft)
}

fn fill_spaces(draft: &Draft, cx: &Context, change: &Change) -> Result<()> {
    let Some(new) = &change.new else { return Ok(()) };
    let original = draft.work().copies.get(&new.id).and_then(|id| draft.cx().catalog().relation(*id));
    let old = change.old.as_ref().or(original).map(|old| &**old);
    if new.kind == RelationKind::Sequence {
        let restart = draft.work().altered_sequences.get(&new.id).copied().flatten();
        return sequence::start_counter(draft.cx(), cx, old, new, restart);
    }
    let Some(old) = old.filter(|_| !draft.work().emptied.contains(&new.id)) else { return Ok(()) };
    if old.space != new.space {
        let values = draft.work().rewrites.get(&new.id).into_iter().flatten();
        let values: Vec<_> = values.map(|(number, value)| (new.column(*number).position(), value)).collect();
        let reshaper = Reshaper { from: draft.cx().catalog(), to: cx.catalog() };
        let rewrite = write::Rewrite { values: &values, author: cx, retests: draft.work().retests(new.id) };
        return cx.as_owner(new, |cx| {
            write::rewrite_table(cx, old, new, rewrite, |row| reshaper.row(row, old, new))
        });
    }
    let mut added = new
        .secondary_indexes()
        .filter(|index| !index.incomplete && !old.spaces().any(|space| index.space == Some(space)));
    added.try_for_each(|index| cx.as_owner(new, |cx| write::build_index(cx, new, index)))
}

fn validate_rows(draft: &Draft, cx: &Context) -> Result<()> {
    for (id, validation) in &draft.work().validations {
        let Some(table) = cx.catalog().relation(*id).filter(|table| table.space.is_some()) else {
            continue;
        };
        let Some(old) = draft.cx().catalog().relation(*id) else { continue };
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

fn validate_condition(cx: &Context, table: &Relation, condition: &Expr, error: &Error) -> Result<()> {
    let condition = RowExpressions::compile(&[condition], cx.catalog())?;
    write::scan_table(cx, table, |_, row| match condition.evaluate(0, &row, cx)?.as_bool() {
        Some(false) => Err(error.clone()),
        _ => Ok(()),
    })
}
