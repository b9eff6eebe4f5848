//! Runs `INSERT`, with its `ON CONFLICT` clause.

use std::collections::VecDeque;

use quorate_catalog::tree::CheckedRow;
use quorate_context::{Context, layout};
use quorate_plan::{ConflictUpdate, Insert, OnConflict};
use quorate_values::{Result, Value, error};

use super::batch::BATCH_BYTES;
use super::conflict::{Conflict, Wanted};
use super::plan::{Write, evaluate_row, fill_slots};
use super::table::Version;
use super::target::{Leaf, Writes, Written};
use super::{policy, reentry, triggers};
use crate::{Operator, Run, SourceRows};

/// A complete row, in its table's layout, that may yet meet a conflict.
struct Proposal<'p> {
    leaf: &'p Leaf,
    row: Vec<Value>,
    wanted: Vec<Wanted<'p>>,
}

pub(super) struct Insertion<'p> {
    plan: Write<'p>,
    insert: &'p Insert,
    /// The rows to insert, until they have ended.
    source: Option<SourceRows<'p>>,
    writes: Writes,
    proposals: VecDeque<Proposal<'p>>,
    /// How many of the first proposals have had their locks taken ahead.
    locked_ahead: usize,
}

impl<'p> Insertion<'p> {
    pub fn start(plan: Write<'p>, insert: &'p Insert, run: &mut Run) -> Result<Self> {
        let source = Some(SourceRows::start(plan.source(), run)?.for_values(&insert.values, run));
        Ok(Self {
            plan,
            insert,
            source,
            writes: Writes::default(),
            proposals: VecDeque::new(),
            locked_ahead: 0,
        })
    }

    fn next_values(&mut self, run: &mut Run) -> Result<Option<Vec<Value>>> {
        if let Some(source) = &mut self.source
            && source.next(run)?.is_some()
        {
            return evaluate_row(run, &self.insert.values).map(Some);
        }
        self.source = None;
        Ok(None)
    }

    fn advance(&mut self, run: &mut Run) -> Result<bool> {
        let (cx, plan, target) = (run.context(), self.plan, self.plan.target);
        loop {
            super::identity::show_upsert(&self.plan.identity, run, false)?;
            let written = if let Some(on_conflict) = &self.insert.on_conflict {
                if self.proposals.is_empty() {
                    self.propose(run)?;
                }
                self.lock_ahead(cx)?;
                let Some(proposal) = self.proposals.pop_front() else { break };
                self.upsert(run, on_conflict, proposal)?
            } else {
                let Some(row) = self.next_values(run)? else { break };
                let admit = &mut |leaf: &Leaf, row: &[Value]| {
                    policy::check_new(plan, run, CheckedRow::Inserted, leaf, row)
                };
                triggers::insert(target, cx, &mut self.writes, row, admit)?
            };
            target.pace(cx, &mut self.writes)?;
            if let Some(written) = written
                && self.plan.report(run, written)?
            {
                return Ok(true);
            }
        }
        target.flush(cx, &mut self.writes).map(|()| false)
    }

    /// Reads the next batch of rows.
    fn propose(&mut self, run: &mut Run) -> Result<()> {
        let (cx, plan, target) = (run.context(), self.plan, self.plan.target);
        let mut bytes = 0;
        while self.proposals.len() < self.plan.target.batch_rows()
            && bytes < BATCH_BYTES
            && let Some(row) = self.next_values(run)?
        {
            bytes += row.iter().map(Value::memory_size).sum::<usize>();
            let admit = &mut |leaf: &Leaf, row: &[Value]| {
                policy::check_new(plan, run, CheckedRow::Inserted, leaf, row)
            };
            let Some((leaf, row)) = triggers::place(target, cx, &mut self.writes, row, admit)? else {
                continue;
            };
            let wanted = self.plan.arbiters.wanted(cx, &leaf.table, &row)?;
            self.proposals.push_back(Proposal { leaf, row, wanted });
        }
        Ok(())
    }

    /// Readies the next proposal, together with as many others as it can.
    fn lock_ahead(&mut self, cx: &Context) -> Result<()> {
        if self.locked_ahead == 0 {
            self.plan.target.flush(cx, &mut self.writes)?;
            self.writes.batch.forget_answers();
            let rows: Vec<_> = self.proposals.iter().map(|it| (&it.leaf.table, &it.wanted[..])).collect();
            self.locked_ahead = self.plan.arbiters.lock_ahead(cx, &mut self.writes.batch, &rows)?;
        }
        self.locked_ahead -= 1;
        Ok(())
    }

    fn upsert(
        &mut self,
        run: &mut Run,
        on_conflict: &OnConflict,
        proposal: Proposal,
    ) -> Result<Option<Written>> {
        let (cx, leaf) = (run.context(), proposal.leaf);
        // An exclusion constraint is tested by reading.
        if leaf.table.indexes.iter().any(|index| index.exclusion.is_some()) {
            self.plan.target.flush(cx, &mut self.writes)?;
        }
        let writes = (self.plan.target, &mut self.writes);
        let conflict = self.plan.arbiters.find(cx, writes, &leaf.table, &proposal.wanted)?;
        match (conflict, &on_conflict.update) {
            (None, None) if !self.plan.arbiters.admit(cx, &leaf.table, &proposal.row)? => Ok(None),
            (None, _) => {
                triggers::store(self.plan.target, cx, &mut self.writes, leaf, proposal.row).map(Some)
            }
            (Some(conflict), Some(update)) => self.update(run, update, proposal, &conflict),
            (Some(_), None) => Ok(None),
        }
    }

    fn update(
        &mut self,
        run: &mut Run,
        update: &ConflictUpdate,
        Proposal { leaf, row: excluded, .. }: Proposal,
        conflict: &Conflict,
    ) -> Result<Option<Written>> {
        if conflict.written_by_statement {
            return Err(error!(CARDINALITY_VIOLATION, "ON CONFLICT DO UPDATE command cannot affect row a second time")
                .with_hint("Ensure that no rows proposed for insertion within the same command have duplicate constrained values."));
        }
        let (cx, table) = (run.context(), &leaf.table);
        let existing = layout::decode_row(&table.relation, &conflict.row)?;
        fill_slots(run, &update.excluded, leaf.columns.backward(excluded));
        self.plan.show(run, table.relation.id, leaf.columns.backward(existing.clone()));
        self.plan.identity.load(&conflict.key, &conflict.row, &mut run.frame);
        if let Some(filter) = &update.filter
            && !run.holds(filter)?
        {
            return Ok(None);
        }
        policy::check(self.plan, run, CheckedRow::ToUpdate)?;
        let row = super::plan::assign(&update.assignments, run, &self.plan.slots)?;
        let plan = self.plan;
        let admit =
            &mut |leaf: &Leaf, row: &[Value]| policy::check_new(plan, run, CheckedRow::Updated, leaf, row);
        let (target, old) = (
            self.plan.target,
            Version { table, key: &conflict.key, row: &existing, stored: Some(&conflict.row) },
        );
        let written = if let Some(triggers) = &target.triggers {
            triggers::update((target, triggers), cx, &mut self.writes, (leaf, old), row, forbid_move, admit)?
        } else if !reentry::confirm(target.reentry, cx, table.space, &conflict.key, &conflict.row)? {
            None
        } else if !target.keeps(cx, table, &row)? {
            forbid_move().map(|()| None)?
        } else {
            Some(leaf.update(cx, &mut self.writes.batch, old, row, admit)?)
        };
        super::identity::show_upsert(&self.plan.identity, run, true)?;
        if written.is_some() && self.plan.has_siblings {
            reentry::note_own(target.rival(), cx, table.space, &conflict.key);
        }
        Ok(written)
    }
}

fn forbid_move() -> Result<()> {
    Err(error!(FEATURE_NOT_SUPPORTED, "invalid ON UPDATE specification")
        .with_detail("The result tuple would appear in a different partition than the original tuple."))
}

impl Operator for Insertion<'_> {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        self.advance(run)
            .map_err(|error| self.plan.target.first_error(run.context(), &mut self.writes, error))
    }
}
