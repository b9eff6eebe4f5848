//! Plans `INSERT`, `UPDATE`, `DELETE` and `MERGE`. The planner finds their rows; this says what is done to each.

use quorate_catalog::Oid;
use quorate_catalog::tree::{self, Modify};
use quorate_txn::{RowMode, TableMode};
use quorate_values::{Result, Value};

use super::conflict::Arbiters;
use super::insert::Insertion;
use super::modify::Modification;
use super::reentry::Reentry;
use super::target::{Target, Written};
use super::violation;
use crate::execute::{Operator, Run};
use crate::plan::{Planner, Scalar, Slot, Source};

pub struct ModifyPlan {
    pub(super) target: Target,
    pub(super) source: Source,
    /// Hold the target's row: the existing one, and after a write the one to return.
    pub(super) slots: Vec<Slot>,
    table_slot: Slot,
    action: Action,
    view_checks: Vec<(String, Scalar)>,
    returning: Option<Vec<Scalar>>,
}

enum Action {
    Insert(Insert),
    Change(Change),
}

pub(super) struct Insert {
    pub values: Vec<Scalar>,
    pub on_conflict: Option<OnConflict>,
}

pub(super) struct OnConflict {
    pub arbiters: Arbiters,
    /// Set if no index is known to have the keys and predicate that were written.
    lacks_arbiter: bool,
    pub update: Option<ConflictUpdate>,
}

pub(super) struct ConflictUpdate {
    pub excluded: Vec<Slot>,
    pub filter: Option<Scalar>,
    pub assignments: Assignments,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Command {
    Update,
    Delete,
    Merge,
}

/// A `MERGE`. An `UPDATE` or `DELETE` is one with a single clause, which may meet a row twice.
pub(super) struct Change {
    pub command: Command,
    pub clauses: Vec<Clause>,
    /// Whether the source is a join, which may give one row of the target several times.
    pub may_repeat: bool,
}

impl Change {
    /// An update that turns out to change a key raises its lock then.
    pub fn lock_mode(&self) -> RowMode {
        if self.command == Command::Delete { RowMode::Update } else { RowMode::NoKeyUpdate }
    }
}

pub(super) struct Clause {
    pub matched: bool,
    pub condition: Option<Scalar>,
    pub effect: Effect,
}

pub(super) enum Effect {
    Insert(Vec<Scalar>),
    Update(Assignments),
    Delete,
    Nothing,
}

pub(super) struct Assignments(Vec<(usize, Scalar)>);

impl Assignments {
    fn new(planner: &mut Planner, assignments: &[tree::Assignment]) -> Result<Self> {
        let compiled = assignments.iter().map(|it| Ok((it.column, planner.scalar(&it.value)?)));
        let mut compiled = compiled.collect::<Result<Vec<_>>>()?;
        compiled.sort_by_key(|(position, _)| *position);
        Ok(Self(compiled))
    }

    /// The new version of the row that is in `slots`.
    pub fn apply(&self, run: &mut Run, slots: &[Slot]) -> Result<Vec<Value>> {
        let mut row = read_slots(run, slots);
        for (position, value) in &self.0 {
            row[*position] = run.evaluate(value)?;
        }
        Ok(row)
    }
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

pub fn plan(modify: &Modify, planner: &mut Planner) -> Result<ModifyPlan> {
    let is_insert = matches!(modify.action, tree::Action::Insert(_));
    let mut target = Target::new(planner.catalog(), modify.target.table, !is_insert && !modify.target.only)?;
    let by_calls = match planner.calls_writer() {
        true => Reentry::Function,
        false => Reentry::through_calls(planner.catalog(), tree::Node::Modify(modify)),
    };
    let by_siblings = Reentry::through_siblings(planner.catalog(), target.root.id, planner.written_tables());
    target.reentry = target.reentry.max(by_calls).max(by_siblings);
    planner.uses_table(&target.root, TableMode::RowExclusive);
    let (source, values) = match &modify.action {
        tree::Action::Insert(insert) => planner.query_source(&insert.rows)?,
        _ => (planner.target_source(modify)?, Vec::new()),
    };
    let slots = planner.relation_slots(modify.target.id, &target.root);
    let single = |command, effect, others: &[tree::FromItem]| {
        let clauses = vec![Clause { matched: true, condition: None, effect }];
        Action::Change(Change { command, clauses, may_repeat: !others.is_empty() })
    };
    let action = match &modify.action {
        tree::Action::Insert(insert) => {
            let on_conflict = insert.on_conflict.as_ref().map(|it| plan_on_conflict(planner, &target, it));
            Action::Insert(Insert { values, on_conflict: on_conflict.transpose()? })
        }
        tree::Action::Update { from, assignments, .. } => {
            single(Command::Update, Effect::Update(Assignments::new(planner, assignments)?), from)
        }
        tree::Action::Delete { using, .. } => single(Command::Delete, Effect::Delete, using),
        tree::Action::Merge(merge) => {
            let clauses =
                merge.clauses.iter().map(|clause| plan_clause(planner, clause)).collect::<Result<_>>()?;
            Action::Change(Change { command: Command::Merge, clauses, may_repeat: true })
        }
    };
    let view_checks =
        modify.view_checks.iter().map(|check| Ok((check.view.clone(), planner.scalar(&check.condition)?)));
    let view_checks = view_checks.collect::<Result<_>>()?;
    let returning =
        modify.returning.as_ref().map(|returning| planner.scalars(&returning.outputs)).transpose()?;
    let table_slot = planner.table_slot(modify.target.id);
    Ok(ModifyPlan { target, source, slots, table_slot, action, view_checks, returning })
}

fn plan_on_conflict(planner: &mut Planner, target: &Target, clause: &tree::OnConflict) -> Result<OnConflict> {
    let chosen = planner.arbiters(&target.root, clause)?;
    let lacks_arbiter = chosen.is_empty() && !clause.arbiters.is_empty();
    let arbiters = Arbiters::new(planner.catalog(), target, &chosen, clause.update.is_some());
    let Some(update) = &clause.update else {
        return Ok(OnConflict { arbiters, lacks_arbiter, update: None });
    };
    let update = ConflictUpdate {
        excluded: planner.relation_slots(update.excluded, &target.root),
        filter: update.filter.as_ref().map(|filter| planner.scalar(filter)).transpose()?,
        assignments: Assignments::new(planner, &update.assignments)?,
    };
    Ok(OnConflict { arbiters, lacks_arbiter, update: Some(update) })
}

fn plan_clause(planner: &mut Planner, clause: &tree::MergeClause) -> Result<Clause> {
    let condition = clause.condition.as_ref().map(|condition| planner.scalar(condition)).transpose()?;
    let effect = match &clause.action {
        tree::MergeAction::Insert(values) => Effect::Insert(planner.scalars(values)?),
        tree::MergeAction::Update(assignments) => Effect::Update(Assignments::new(planner, assignments)?),
        tree::MergeAction::Delete => Effect::Delete,
        tree::MergeAction::Nothing => Effect::Nothing,
    };
    Ok(Clause { matched: clause.matched, condition, effect })
}

/// Each row of the operator is one for `RETURNING`. It must be run to its end.
pub fn start<'p>(plan: &'p ModifyPlan, run: &mut Run) -> Result<Box<dyn Operator + 'p>> {
    Ok(match &plan.action {
        Action::Insert(Insert { on_conflict: Some(OnConflict { lacks_arbiter: true, .. }), .. }) => {
            return Err(crate::bind::no_arbiter());
        }
        Action::Insert(insert) => Box::new(Insertion::start(plan, insert, run)?),
        Action::Change(change) => Box::new(Modification::start(plan, change, run)?),
    })
}

impl ModifyPlan {
    pub fn returning(&self) -> &[Scalar] {
        self.returning.as_deref().unwrap_or_default()
    }

    pub fn source(&self) -> &Source {
        &self.source
    }

    /// Its line in `EXPLAIN`.
    pub fn describe(&self) -> String {
        match &self.action {
            Action::Insert(_) => format!("Insert on {}", self.target.root.name),
            Action::Change(change) => format!("{:?} on {}", change.command, self.target.root.name),
        }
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
