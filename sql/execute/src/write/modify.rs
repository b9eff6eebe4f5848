//! Runs `UPDATE`, `DELETE` and `MERGE`.
//!
//! Rows are read from the snapshot and then locked, a batch at a time. Under READ COMMITTED, one that
//! changed in between is tested again in its newest version, under whatever key it has by then, and the new
//! values are computed from that.
//! A statement that names one row by its primary key skips the read: the lock fetches the row.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use quorate_catalog::Oid;
use quorate_catalog::tree::CheckedRow;
use quorate_context::large_values::{Omit, lacking_bytes};
use quorate_context::layout::Key;
use quorate_context::{Context, layout};
use quorate_plan::{Change, Clause, Command, Effect};
use quorate_txn::{Fate, LockRequest, Locked, Purpose};
use quorate_values::{Result, Value, error};
use rustc_hash::FxHashSet;

use super::batch::BATCH_BYTES;
use super::follow::{followed_key, moved_out_of_reach};
use super::plan::{Write, evaluate_row, read_slots};
use super::table::Version;
use super::target::{Leaf, Writes, Written};
use super::{policy, reentry, triggers};
use crate::{Operator, Point, Run, SourceRow, SourceRows};

/// A row of the source, with what its snapshot version calls for.
struct Candidate<'p> {
    row: SourceRow,
    effect: &'p Effect,
    locked: Locked,
}

enum Input<'p> {
    Point(Oid, Key),
    Rows(SourceRows<'p>),
    Ended,
}

pub(super) struct Modification<'p> {
    plan: Write<'p>,
    change: &'p Change,
    input: Input<'p>,
    writes: Writes,
    candidates: VecDeque<Candidate<'p>>,
    /// The rows written since the candidates were locked, if the source may repeat them.
    written: FxHashSet<(Oid, Bytes)>,
}

impl<'p> Modification<'p> {
    pub fn start(plan: Write<'p>, change: &'p Change, run: &mut Run) -> Result<Self> {
        // A lock would also find a row that a statement trigger has inserted, which the snapshot lacks.
        let is_preceded = plan.target.triggers.as_ref().is_some_and(|it| it.precede_rows);
        let is_point = plan.source.is_point() && change.command != Command::Merge && !is_preceded;
        let (mut writes, candidates, written) = Default::default();
        let input = match if is_point { run.point(plan.source())? } else { Point::Several } {
            Point::None => Input::Ended,
            Point::One(table, key) => Input::Point(table, key),
            Point::Several => {
                plan.target.allow_any_order(&mut writes);
                Input::Rows(SourceRows::start(plan.source(), run)?)
            }
        };
        Ok(Self { plan, change, input, writes, candidates, written })
    }

    fn advance(&mut self, run: &mut Run) -> Result<bool> {
        let (cx, target) = (run.context(), self.plan.target);
        loop {
            let written = match (self.candidates.pop_front(), &self.input) {
                (Some(candidate), _) => self.settle(run, candidate)?,
                (None, Input::Point(..)) => self.change_point(run)?,
                (None, Input::Rows(_)) => {
                    self.gather(run)?;
                    self.lock_candidates(run)?;
                    self.rehearse_assignments(run).map(|()| None)?
                }
                (None, Input::Ended) => return target.finish(cx, &mut self.writes).map(|()| false),
            };
            target.pace(cx, &mut self.writes)?;
            if let Some(written) = written
                && self.plan.report(run, written)?
            {
                return Ok(true);
            }
        }
    }

    fn change_point(&mut self, run: &mut Run) -> Result<Option<Written>> {
        let Input::Point(table, key) = std::mem::replace(&mut self.input, Input::Ended) else {
            return Ok(None);
        };
        let cx = run.context();
        let leaf = self.plan.target.leaf(cx, &mut self.writes, table)?;
        let locked = cx.wait(cx.statement().lock(leaf.table.space, &key, self.request()))?;
        let relation = &leaf.table.relation;
        quorate_context::counts::Scanned::new(relation, relation.clustering_index()).count(
            cx,
            1,
            usize::from(locked.row.is_some()),
        );
        match locked.fate {
            Fate::Left => return Err(moved_out_of_reach()),
            // Under another key the row no longer passes the condition.
            Fate::Moved(_) => return Ok(None),
            Fate::Stayed | Fate::Deleted | Fate::Unknown => {}
        }
        if locked.written_by_statement {
            return self.meet_again(cx, leaf, &[&key]);
        }
        let Some(stored) = locked.row else { return Ok(None) };
        run.load_target(self.plan.source(), table, &key, &stored)?;
        self.apply(run, &self.change.clauses[0].effect, leaf, &key, &stored)
    }

    fn request(&self) -> LockRequest {
        LockRequest {
            purpose: Purpose::Write,
            omit: self.plan.omit,
            ..LockRequest::existing(self.change.lock_mode())
        }
    }

    /// The effect of the first clause that applies to the row in the slots.
    fn choose(&self, run: &mut Run, matched: bool) -> Result<&'p Effect> {
        for clause in self.change.clauses.iter().filter(|clause| clause.matched == matched) {
            if clause.condition.as_ref().map_or(Ok(true), |condition| run.holds(condition))? {
                return Ok(&clause.effect);
            }
        }
        Ok(&Effect::Nothing)
    }

    fn gather(&mut self, run: &mut Run) -> Result<()> {
        let mut bytes = 0;
        while self.candidates.len() < self.plan.target.batch_rows()
            && bytes < BATCH_BYTES
            && let Input::Rows(source) = &mut self.input
        {
            let Some(row) = source.next(run)? else {
                self.input = Input::Ended;
                break;
            };
            if self.change.command == Command::Merge {
                run.restore_row(self.plan.source(), &row)?;
            }
            let effect = self.choose(run, row.target.is_some())?;
            if !matches!(effect, Effect::Nothing) {
                bytes += row.memory_size(self.plan.omit);
                self.candidates.push_back(Candidate { row, effect, locked: Locked::default() });
            }
        }
        Ok(())
    }

    fn lock_candidates(&mut self, run: &mut Run) -> Result<()> {
        let (cx, target) = (run.context(), self.plan.target);
        // The locks then report every row that the statement has written so far.
        target.flush(cx, &mut self.writes)?;
        self.written.clear();
        let request = self.request();
        let mut by_table: BTreeMap<Oid, (Vec<&[u8]>, Vec<&mut Locked>)> = BTreeMap::new();
        for Candidate { row, locked, .. } in &mut self.candidates {
            if let Some(found) = &row.target {
                by_table.entry(found.table).or_default().extend([(&found.key[..], locked)]);
            }
        }
        for (table, (keys, places)) in by_table {
            let space = target.leaf(cx, &mut self.writes, table)?.table.space;
            let answers = cx.wait(cx.statement().lock_many(space, &keys, request))?;
            places.into_iter().zip(answers).for_each(|(place, locked)| *place = locked);
        }
        Ok(())
    }

    /// Fetches together what the subqueries of `SET` will read for the candidates.
    fn rehearse_assignments(&self, run: &mut Run) -> Result<()> {
        let [Clause { effect: Effect::Update(assignments), .. }] = &self.change.clauses[..] else {
            return Ok(());
        };
        let values = run.rehearsed_values(assignments.0.iter().map(|(_, value)| value));
        if values.is_empty() {
            return Ok(());
        }
        run.rehearse(self.candidates.len() * values.len(), |run, task| {
            run.restore_row(self.plan.source(), &self.candidates[task / values.len()].row)?;
            run.evaluate(values[task % values.len()]).map(drop)
        })
    }

    fn settle(&mut self, run: &mut Run, candidate: Candidate<'p>) -> Result<Option<Written>> {
        let Candidate { mut row, mut effect, locked } = candidate;
        let (cx, source) = (run.context(), &self.plan.source);
        let Some(found) = &row.target else {
            run.restore_row(source, &row)?;
            return self.apply_unmatched(run, effect);
        };
        let (table, leaf) = (found.table, self.plan.target.leaf(cx, &mut self.writes, found.table)?);
        let key = match followed_key(cx, leaf.table.space, &found.key, &locked)? {
            key if *key == found.key[..] => found.key.clone(),
            key => Bytes::copy_from_slice(key),
        };
        if locked.written_by_statement
            || self.written.contains(&(table, key.clone()))
            || self.writes.batch.is_postponed(leaf.table.space, &key)
        {
            return self.meet_again(cx, leaf, &[&found.key, &key]);
        }
        let stored = match locked.row {
            Some(stored) if !locked.changed => {
                if let Some(found) = row.target.as_mut().filter(|it| lacking_bytes(&it.row, Omit::NONE) > 0) {
                    found.row = stored.clone();
                }
                run.restore_row(source, &row).map(|()| stored)?
            }
            Some(stored) if run.recheck(source, &row, &key, &stored)? => {
                effect = self.choose(run, true)?;
                stored
            }
            _ => {
                row.target = None;
                run.restore_row(source, &row)?;
                let effect = self.choose(run, false)?;
                return self.apply_unmatched(run, effect);
            }
        };
        let written = self.apply(run, effect, leaf, &key, &stored)?;
        if written.is_some() && self.change.may_repeat {
            self.written.insert((table, key));
        }
        Ok(written)
    }

    /// What becomes of a row that the statement has already written.
    fn meet_again(&self, cx: &Context, leaf: &Leaf, keys: &[&[u8]]) -> Result<Option<Written>> {
        reentry::allow_skipping(self.plan.target.rival(), cx, leaf.table.space, keys)?;
        if self.change.command != Command::Merge {
            return Ok(None);
        }
        Err(error!(CARDINALITY_VIOLATION, "MERGE command cannot affect row a second time")
            .with_hint("Ensure that not more than one source row matches any one target row."))
    }

    fn apply_unmatched(&mut self, run: &mut Run, effect: &Effect) -> Result<Option<Written>> {
        let Effect::Insert(values) = effect else { return Ok(None) };
        let row = evaluate_row(run, values)?;
        let (cx, plan) = (run.context(), self.plan);
        let admit =
            &mut |leaf: &Leaf, row: &[Value]| policy::check_new(plan, run, CheckedRow::Inserted, leaf, row);
        triggers::insert(plan.target, cx, &mut self.writes, row, admit)
    }

    /// Changes a locked row, whose newest version is `stored` and is also in the slots.
    fn apply(
        &mut self,
        run: &mut Run,
        effect: &Effect,
        leaf: &Leaf,
        key: &[u8],
        stored: &[u8],
    ) -> Result<Option<Written>> {
        let (cx, table, slots) = (run.context(), &leaf.table, &self.plan.slots);
        let row = if leaf.columns.is_identity() {
            read_slots(run, slots)
        } else {
            layout::decode_row(&table.relation, stored)?
        };
        let old = Version { table, key, row: &row, stored: Some(stored) };
        let new = match effect {
            Effect::Update(assignments) => {
                policy::check(self.plan, run, CheckedRow::ToUpdate)?;
                Some(super::plan::assign(assignments, run, slots)?)
            }
            Effect::Delete => policy::check(self.plan, run, CheckedRow::ToDelete).map(|()| None)?,
            Effect::Insert(_) | Effect::Nothing => return Ok(None),
        };
        let (plan, target) = (self.plan, self.plan.target);
        let admit =
            &mut |leaf: &Leaf, row: &[Value]| policy::check_new(plan, run, CheckedRow::Updated, leaf, row);
        if new.is_none() && self.change.command == Command::Merge {
            self.writes.batch.strengthen_lock(table.space, key);
        }
        let written = match (&target.triggers, new) {
            (Some(triggers), Some(new)) => triggers::update(
                (target, triggers),
                cx,
                &mut self.writes,
                (leaf, old),
                new,
                || Ok(()),
                admit,
            )?,
            (Some(triggers), None) => {
                triggers::delete((target, triggers), cx, &mut self.writes, (leaf, old))?
            }
            (None, _) if !reentry::confirm(target.reentry, cx, table.space, key, stored)? => None,
            (None, Some(new)) => Some(target.update(cx, &mut self.writes, old, new, admit)?),
            (None, None) => {
                table.delete(cx, &mut self.writes.batch, old)?;
                Some(Written {
                    table: table.relation.id,
                    row: leaf.columns.backward(row),
                    new_key: None,
                    is_deleted: true,
                })
            }
        };
        if written.is_some() && (self.change.may_repeat || self.plan.has_siblings) {
            reentry::note_own(target.rival(), cx, table.space, key);
        }
        Ok(written)
    }
}

impl Operator for Modification<'_> {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        self.advance(run)
            .map_err(|error| self.plan.target.first_error(run.context(), &mut self.writes, error))
    }
}
