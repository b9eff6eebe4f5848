//! Plans `INSERT`, `UPDATE`, `DELETE` and `MERGE`. The planner finds their rows; this says what is done to each.

use std::sync::Arc;

use quorate_catalog::tree::{self, Modify, PolicyCheck};
use quorate_catalog::{Oid, Operation, Relation, has_instead_trigger};
use quorate_context::SharedParts;
use quorate_txn::{Omit, RowMode, TableMode};
use quorate_values::{Result, bail};

use super::{Identity, Planner, Reentry, Scalar, Slot, Source};

pub struct ModifyPlan {
    pub table: Arc<Relation>,
    /// Whether the rows of the table's heirs may be changed too.
    pub with_heirs: bool,
    pub reentry: Reentry,
    /// Whether the statement has other writes.
    pub has_siblings: bool,
    /// What the executor makes of the table, once for all runs.
    pub compiled: SharedParts,
    pub source: Source,
    /// Hold the target's row: the existing one, and after a write the one to return.
    pub slots: Vec<Slot>,
    /// The large values of the existing row that no expression reads.
    pub unread: Omit,
    pub table_slot: Slot,
    pub identity: Identity,
    /// The existing row, if the target is a view that is updated or deleted from.
    pub view_row: Vec<Scalar>,
    pub action: Action,
    pub view_checks: Vec<(String, Scalar)>,
    pub policy_checks: Vec<PolicyCheck<Scalar>>,
    pub returning: Option<Vec<Scalar>>,
}

pub enum Action {
    Insert(Insert),
    Change(Change),
}

pub struct Insert {
    pub values: Vec<Scalar>,
    pub on_conflict: Option<OnConflict>,
}

pub struct OnConflict {
    /// The indexes that were named, or none for every unique one.
    pub arbiters: Vec<Oid>,
    /// Set if no index is known to have the keys and predicate that were written.
    pub lacks_arbiter: bool,
    pub update: Option<ConflictUpdate>,
}

pub struct ConflictUpdate {
    pub excluded: Vec<Slot>,
    pub filter: Option<Scalar>,
    pub assignments: Assignments,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Command {
    Update,
    Delete,
    Merge,
}

/// A `MERGE`. An `UPDATE` or `DELETE` is one with a single clause, which may meet a row twice.
pub struct Change {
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

pub struct Clause {
    pub matched: bool,
    pub condition: Option<Scalar>,
    pub effect: Effect,
}

pub enum Effect {
    Insert(Vec<Scalar>),
    Update(Assignments),
    Delete,
    Nothing,
}

pub struct Assignments(pub Vec<(usize, Scalar)>);

impl Assignments {
    fn new(planner: &mut Planner, assignments: &[tree::Assignment]) -> Result<Self> {
        let compiled = assignments.iter().map(|it| Ok((it.column, planner.scalar(&it.value)?)));
        let mut compiled = compiled.collect::<Result<Vec<_>>>()?;
        compiled.sort_by_key(|(position, _)| *position);
        Ok(Self(compiled))
    }
}

pub fn plan(modify: &Modify, planner: &mut Planner) -> Result<ModifyPlan> {
    let is_insert = matches!(modify.action, tree::Action::Insert(_));
    let table = planner.relation(modify.target.table)?;
    let by_siblings = Reentry::through_siblings(planner.catalog(), table.id, planner.written_tables());
    planner.uses_table(table, TableMode::RowExclusive);
    let has_siblings = planner.written_tables().len() > 1;
    let by_triggers = Reentry::through_sibling_triggers(planner.catalog(), planner.written_tables());
    if table.view.is_some() {
        check_takes_writes(table, modify)?;
    }
    let (source, mut values) = match &modify.action {
        tree::Action::Insert(insert) => planner.query_source(&insert.rows)?,
        _ if table.view.is_some() => planner.view_source(modify)?,
        _ => (planner.target_source(modify)?, Vec::new()),
    };
    let slots = planner.relation_slots(modify.target.id, table);
    if is_insert {
        planner.add_system_slots(modify.target.id);
    }
    let single = |command, effect, others: &[tree::FromItem]| {
        let clauses = vec![Clause { matched: true, condition: None, effect }];
        Action::Change(Change { command, clauses, may_repeat: !others.is_empty() })
    };
    let action = match &modify.action {
        tree::Action::Insert(insert) => {
            let on_conflict = insert.on_conflict.as_ref().filter(|_| table.view.is_none());
            let on_conflict = on_conflict.map(|it| plan_on_conflict(planner, table, it));
            Action::Insert(Insert {
                values: std::mem::take(&mut values),
                on_conflict: on_conflict.transpose()?,
            })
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
    let policy_checks = modify.policy_checks.iter().map(|PolicyCheck { row, policy, condition }| {
        Ok(PolicyCheck { row: *row, policy: policy.clone(), condition: planner.scalar(condition)? })
    });
    let policy_checks = policy_checks.collect::<Result<_>>()?;
    let returning =
        modify.returning.as_ref().map(|returning| planner.scalars(&returning.outputs)).transpose()?;
    let table_slot = planner.table_slot(modify.target.id);
    let by_calls = match planner.calls_writer() {
        true => Reentry::Function,
        false => Reentry::through_calls_except(planner.catalog(), tree::Node::Modify(modify), |id| {
            planner.is_formula(id)
        }),
    };
    Ok(ModifyPlan {
        table: table.clone(),
        with_heirs: !is_insert && !modify.target.only,
        reentry: by_calls.max(by_siblings).max(by_triggers),
        has_siblings,
        view_row: values,
        compiled: SharedParts::default(),
        source,
        unread: Omit::ALL.except((0..slots.len()).filter(|&at| planner.referenced.contains(slots[at]))),
        slots,
        table_slot,
        identity: planner.identity(modify.target.id),
        action,
        view_checks,
        policy_checks,
        returning,
    })
}

/// A function's stored body may outlast the trigger that it was bound to write through.
fn check_takes_writes(view: &Relation, modify: &Modify) -> Result<()> {
    let operation = match modify.action {
        tree::Action::Insert(_) => Operation::Insert,
        tree::Action::Delete { .. } => Operation::Delete,
        tree::Action::Update { .. } | tree::Action::Merge(_) => Operation::Update,
    };
    if !has_instead_trigger(view, operation) {
        bail!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "view \"{}\" has no INSTEAD OF {} trigger",
            view.name,
            operation.keyword()
        );
    }
    Ok(())
}

fn plan_on_conflict(
    planner: &mut Planner,
    table: &Relation,
    clause: &tree::OnConflict,
) -> Result<OnConflict> {
    let arbiters = planner.arbiters(table, clause)?;
    let lacks_arbiter = arbiters.is_empty() && !clause.arbiters.is_empty();
    let Some(update) = &clause.update else {
        return Ok(OnConflict { arbiters, lacks_arbiter, update: None });
    };
    let update = ConflictUpdate {
        excluded: planner.relation_slots(update.excluded, table),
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

impl ModifyPlan {
    pub fn returning(&self) -> &[Scalar] {
        self.returning.as_deref().unwrap_or_default()
    }

    pub fn source(&self) -> &Source {
        &self.source
    }

    /// The write's line in `EXPLAIN`.
    pub fn describe(&self) -> String {
        match &self.action {
            Action::Insert(_) => format!("Insert on {}", self.table.name),
            Action::Change(change) => format!("{:?} on {}", change.command, self.table.name),
        }
    }
}
