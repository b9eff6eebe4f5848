//! Starts a planned write, and moves its rows in and out of the run's slots.

use std::ops::Deref;

use quorate_catalog::{Oid, Operation};
use quorate_context::Context;
use quorate_plan::{Action, Assignments, Effect, Insert, ModifyPlan, OnConflict, Reentry, Scalar, Slot};
use quorate_txn::Omit;
use quorate_values::{Result, Value};

use super::conflict::Arbiters;
use super::insert::Insertion;
use super::modify::Modification;
use super::target::{Target, Written};
use super::triggers::{self, Writing};
use super::violation;
use crate::{Operator, Run};

/// What all runs of a plan share.
struct Compiled {
    target: Target,
    arbiters: Arbiters,
    omit: Omit,
}

impl Compiled {
    /// A failure is not kept with the plan, since it may be this run's alone, as a lack of stack is.
    #[inline]
    fn of<'p>(plan: &'p ModifyPlan, cx: &Context) -> Result<&'p Self> {
        if let Some(compiled) = plan.compiled.find() {
            return Ok(compiled);
        }
        let compiled = Self::new(plan, cx)?;
        Ok(plan.compiled.get_or_init(|| compiled))
    }

    fn new(plan: &ModifyPlan, cx: &Context) -> Result<Self> {
        let catalog = cx.catalog();
        let mut target =
            Target::new(catalog, plan.table.id, plan.with_heirs)?.with_triggers(cx, writing(&plan.action))?;
        // The named table is tested even if no row changes. Others are when one of their rows does.
        let operations = writing(&plan.action).operations.into_iter();
        for operation in operations.filter(|it| *it != Operation::Insert && target.root.space.is_some()) {
            catalog.check_replica_identity(&target.root, operation)?;
        }
        target.reentry = target.reentry.max(plan.reentry);
        let arbiters = match &plan.action {
            Action::Insert(Insert { on_conflict: Some(clause), .. }) => {
                Arbiters::new(catalog, &target, &clause.arbiters, clause.update.is_some())
            }
            _ => Arbiters::new(catalog, &target, &[], false),
        };
        Ok(Self { omit: unneeded_values(cx, plan, &target)?, target, arbiters })
    }
}

/// The large values that the write can leave where they are. Triggers and partitions see whole rows.
fn unneeded_values(cx: &Context, plan: &ModifyPlan, target: &Target) -> Result<Omit> {
    let is_plain = target.triggers.is_none() && target.reentry == Reentry::None && plan.table.bound.is_none();
    let mut tables = target.tables();
    match (tables.next(), tables.next()) {
        (Some(table), None) if is_plain && table.id == plan.table.id => {
            Ok(target.prepared(cx, table.id)?.table.omit(plan.unread, &writing(&plan.action).assigned))
        }
        _ => Ok(Omit::NONE),
    }
}

fn writing(action: &Action) -> Writing {
    let mut found: Vec<(Operation, Option<&Assignments>)> = Vec::new();
    match action {
        Action::Insert(insert) => {
            found.push((Operation::Insert, None));
            let update = insert.on_conflict.as_ref().and_then(|clause| clause.update.as_ref());
            found.extend(update.map(|update| (Operation::Update, Some(&update.assignments))));
        }
        Action::Change(change) => {
            found.extend(change.clauses.iter().filter_map(|clause| match &clause.effect {
                Effect::Insert(_) => Some((Operation::Insert, None)),
                Effect::Update(assignments) => Some((Operation::Update, Some(assignments))),
                Effect::Delete => Some((Operation::Delete, None)),
                Effect::Nothing => None,
            }))
        }
    }
    let mut operations = vec![Operation::Insert, Operation::Update, Operation::Delete];
    operations.retain(|operation| found.iter().any(|(own, _)| own == operation));
    let assignments = found.iter().filter_map(|(_, assignments)| *assignments).flat_map(|it| &it.0);
    Writing { operations, assigned: assignments.map(|(position, _)| *position).collect() }
}

/// A plan that is ready to run.
#[derive(Clone, Copy)]
pub(super) struct Write<'p> {
    plan: &'p ModifyPlan,
    pub target: &'p Target,
    pub arbiters: &'p Arbiters,
    /// The large values that the locks of an `UPDATE`, `DELETE` or `MERGE` need not fetch.
    pub omit: Omit,
}

impl Deref for Write<'_> {
    type Target = ModifyPlan;

    fn deref(&self) -> &ModifyPlan {
        self.plan
    }
}

/// Each row of the operator is one for `RETURNING`. It must be run to its end.
pub fn start<'p>(plan: &'p ModifyPlan, run: &mut Run) -> Result<Box<dyn Operator + 'p>> {
    let Compiled { target, arbiters, omit } = Compiled::of(plan, run.context())?;
    let write = Write { plan, target, arbiters, omit: *omit };
    match &target.triggers {
        Some(triggers) => triggers::start(write, triggers, run, |run| start_rows(write, run)),
        None => start_rows(write, run),
    }
}

#[inline]
fn start_rows<'p>(write: Write<'p>, run: &mut Run) -> Result<Box<dyn Operator + 'p>> {
    Ok(match &write.plan.action {
        Action::Insert(Insert { on_conflict: Some(OnConflict { lacks_arbiter: true, .. }), .. }) => {
            return Err(quorate_bind::no_arbiter());
        }
        Action::Insert(insert) => Box::new(Insertion::start(write, insert, run)?),
        Action::Change(change) => Box::new(Modification::start(write, change, run)?),
    })
}

/// The new version of the row that is in `slots`.
pub(super) fn assign(assignments: &Assignments, run: &mut Run, slots: &[Slot]) -> Result<Vec<Value>> {
    let mut row = read_slots(run, slots);
    for (position, value) in &assignments.0 {
        row[*position] = run.evaluate(value)?;
    }
    Ok(row)
}

pub(super) fn read_slots(run: &Run, slots: &[Slot]) -> Vec<Value> {
    slots.iter().map(|&slot| run.get(slot).clone()).collect()
}

pub(super) fn fill_slots(run: &mut Run, slots: &[Slot], row: Vec<Value>) {
    slots.iter().zip(row).for_each(|(&slot, value)| run.set(slot, value));
}

pub(super) fn evaluate_row(run: &mut Run, values: &[Scalar]) -> Result<Vec<Value>> {
    let mut row = Vec::with_capacity(values.len());
    for value in values {
        row.push(run.evaluate(value)?);
    }
    Ok(row)
}

impl<'p> Write<'p> {
    pub fn source(&self) -> &'p quorate_plan::Source {
        &self.plan.source
    }

    /// Makes a row of `table` the one that the statement's expressions see.
    pub(super) fn show(&self, run: &mut Run, table: Oid, row: Vec<Value>) {
        run.set(self.table_slot, table.into());
        fill_slots(run, &self.slots, row);
    }

    /// Counts a written row and tests the views' conditions. Returns whether the row is to be returned.
    pub(super) fn report(&self, run: &mut Run, written: Written) -> Result<bool> {
        run.count_rows(1);
        if self.returning.is_none() && self.view_checks.is_empty() {
            return Ok(false);
        }
        if !self.identity.is_empty() {
            super::identity::show_written(&self.identity, run, &written)?;
        }
        self.show(run, written.table, written.row);
        for (view, condition) in self.view_checks.iter().filter(|_| !written.is_deleted) {
            if !run.holds(condition)? {
                let row = read_slots(run, &self.slots);
                return Err(violation::failed_view_check(run.context(), view, &self.target.root, &row));
            }
        }
        Ok(self.returning.is_some())
    }
}
