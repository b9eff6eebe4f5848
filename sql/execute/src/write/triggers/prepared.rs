//! The triggers that one write may fire, with their conditions compiled. All runs of a plan share them.

use std::sync::Arc;

use quorate_catalog::tree::{Expr, ExprKind, NodeMut, SourceId};
use quorate_catalog::{Catalog, ColumnNumber, Firing, Oid, Operation, Relation, Timing, Trigger};
use quorate_context::Context;
use quorate_values::{Result, Value};
use rustc_hash::FxHashMap;

use super::call::Occasion;
use super::reentry::may_reenter;
use crate::RowExpressions;
use crate::text_search::keeps_document;
use crate::write::target::Target;

/// What a statement does to its target.
pub struct Writing {
    /// In the order in which their `BEFORE` statement triggers fire.
    pub operations: Vec<Operation>,
    /// The positions of the columns that its updates assign.
    pub assigned: Vec<usize>,
}

pub struct Triggers {
    pub(super) operations: Vec<Operation>,
    pub(super) root: TableTriggers,
    /// Those of the members that store rows, apart from the root.
    members: FxHashMap<Oid, TableTriggers>,
    /// Whether a user's statements may run before the first row, and between rows.
    pub precede_rows: bool,
    pub interrupt_rows: bool,
}

/// One table's triggers, in order of name.
pub(super) struct TableTriggers {
    pub table: Arc<Relation>,
    /// Each trigger's place among the table's, and its condition.
    triggers: Vec<(usize, Option<RowExpressions>)>,
    /// The columns that count as updated.
    updated: Vec<ColumnNumber>,
}

impl Triggers {
    /// `None` if the write can fire none.
    pub fn new(cx: &Context, target: &Target, writing: Writing) -> Result<Option<Box<Self>>> {
        let (catalog, root) = (cx.catalog(), &target.root);
        // A row that moves to another partition is deleted from one and inserted into the other.
        let may_move = root.partitioning.is_some() && writing.operations.contains(&Operation::Update);
        let applies = |table: &Relation, trigger: &Trigger| match trigger.for_each_row {
            true if may_move => true,
            false if table.id != root.id => false,
            _ => trigger.operations.iter().any(|operation| writing.operations.contains(operation)),
        };
        let prepare = |table: &Arc<Relation>| {
            let updated = || updated_columns(table, root, &writing.assigned);
            TableTriggers::new(catalog, table, |trigger| applies(table, trigger), updated)
        };
        let members = target.tables().filter(|table| table.id != root.id && !table.triggers.is_empty());
        let members: FxHashMap<_, _> =
            members.map(|table| Ok((table.id, prepare(table)?))).collect::<Result<_>>()?;
        let root = prepare(root)?;
        let (mut is_empty, mut precede_rows, mut interrupt_rows) = (true, false, false);
        for own in members.values().chain([&root]) {
            for trigger in own.all() {
                let flag = if trigger.for_each_row { &mut interrupt_rows } else { &mut precede_rows };
                (*flag, is_empty) = (*flag || may_reenter(cx, &own.table, trigger)?, false);
            }
        }
        let triggers = Self { operations: writing.operations, root, members, precede_rows, interrupt_rows };
        Ok((!is_empty).then(|| Box::new(triggers)))
    }

    pub(super) fn of(&self, table: Oid) -> Option<&TableTriggers> {
        if table == self.root.table.id { Some(&self.root) } else { self.members.get(&table) }
    }

    pub fn conditions(&self) -> impl Iterator<Item = &Expr> {
        self.members
            .values()
            .chain([&self.root])
            .flat_map(TableTriggers::all)
            .filter_map(|trigger| trigger.condition.as_ref())
    }
}

impl TableTriggers {
    pub fn new(
        catalog: &Catalog,
        table: &Arc<Relation>,
        applies: impl Fn(&Trigger) -> bool,
        updated: impl FnOnce() -> Vec<ColumnNumber>,
    ) -> Result<Self> {
        let mut chosen: Vec<_> = table.triggers.iter().enumerate().collect();
        chosen.retain(|(_, trigger)| trigger.firing != Firing::Disabled && applies(trigger));
        chosen.sort_by_key(|(_, trigger)| &trigger.name);
        let compile =
            |condition| RowExpressions::for_table(&[&side_by_side(condition, table)], table.id, catalog);
        let updated = if chosen.is_empty() { Vec::new() } else { updated() };
        let triggers = chosen
            .into_iter()
            .map(|(place, it)| Ok((place, it.condition.as_ref().map(compile).transpose()?)));
        Ok(Self { table: table.clone(), triggers: triggers.collect::<Result<_>>()?, updated })
    }

    fn all(&self) -> impl Iterator<Item = &Trigger> {
        self.triggers.iter().map(|(place, _)| &self.table.triggers[*place])
    }

    /// The triggers of one kind that are enabled and that concern the updated columns.
    pub fn matching(
        &self,
        cx: &Context,
        (timing, for_each_row): (Timing, bool),
        operation: Operation,
    ) -> impl Iterator<Item = Candidate<'_>> + Clone {
        let is_replica = cx.settings().is_replica;
        let all = self.triggers.iter().map(|(place, condition)| Candidate {
            trigger: &self.table.triggers[*place],
            condition: condition.as_ref(),
        });
        all.filter(move |Candidate { trigger, .. }| {
            let is_concerned = operation != Operation::Update
                || trigger.columns.is_empty()
                || trigger.columns.iter().any(|column| self.updated.contains(column));
            (trigger.timing, trigger.for_each_row) == (timing, for_each_row)
                && trigger.operations.contains(&operation)
                && trigger.firing.applies(is_replica)
                && is_concerned
                && !(operation == Operation::Update && keeps_document(trigger, &self.table, &self.updated))
        })
    }
}

/// A trigger that fires if its condition holds.
#[derive(Clone, Copy)]
pub(super) struct Candidate<'a> {
    pub trigger: &'a Trigger,
    condition: Option<&'a RowExpressions>,
}

impl Candidate<'_> {
    pub fn fires(self, cx: &Context, occasion: Occasion) -> Result<bool> {
        let Some(condition) = self.condition else { return Ok(true) };
        let mut rows = occasion.new.unwrap_or_default().to_vec();
        rows.resize(occasion.table.columns.len(), Value::Null);
        rows.extend_from_slice(occasion.old.unwrap_or_default());
        Ok(condition.evaluate(0, &rows, cx)?.as_bool() == Some(true))
    }
}

/// The condition over one row, which has the new values and then the old.
fn side_by_side(condition: &Expr, table: &Relation) -> Expr {
    let mut condition = condition.clone();
    condition.rewrite(|expr| {
        if let ExprKind::Column(column) = &mut expr.kind
            && column.source == SourceId::OLD_ROW
        {
            column.position += table.columns.len();
        }
    });
    NodeMut::Expr(&mut condition).walk_source_ids(&mut |source| *source = SourceId::ROW);
    condition
}

/// The assigned columns of the root, as `table` numbers them, and the generated columns that may change with them.
fn updated_columns(table: &Relation, root: &Relation, assigned: &[usize]) -> Vec<ColumnNumber> {
    let own = assigned.iter().filter_map(|&position| table.column_named(&root.columns[position].name));
    let own: Vec<_> = own.map(|column| column.number).collect();
    let may_change_any = table.triggers.iter().any(|trigger| {
        trigger.timing == Timing::Before
            && trigger.for_each_row
            && trigger.operations.contains(&Operation::Update)
    });
    let follows =
        |expression: &Expr| may_change_any || expression.row_columns().iter().any(|it| own.contains(it));
    let generated = table.live_columns().filter(|column| column.generated().is_some_and(follows));
    generated.map(|column| column.number).chain(own.iter().copied()).collect()
}
