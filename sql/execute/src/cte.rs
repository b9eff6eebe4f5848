//! `WITH` queries. Each runs only as far as its readers ask, and keeps its rows for the others.

use std::rc::Rc;

use quorate_plan::{Cte, PlanNode, Recursive, Root, Slot};
use quorate_values::{Error, Result, Value};

use super::key_table::KeyTable;
use super::stream::operator;
use super::{Demand, EVERY_ROW, Operator, RowStore, Rows, Run, start, start_root};

pub(super) struct Stored<'c> {
    /// The values of the query's free slots that these rows are for.
    inputs: Vec<Value>,
    rows: RowStore,
    /// The query's rows, until they have ended.
    source: Option<Rows<'c>>,
    scratch: Vec<Value>,
}

impl<'c> Run<'c> {
    fn ctes(&self) -> &'c [Cte] {
        self.plan.map_or(&[], |plan| &plan.ctes)
    }

    /// Starts a query, unless it has been started for the same outer values.
    fn open_cte(&mut self, id: usize, demand: Demand) -> Result<()> {
        let cte = &self.ctes()[id];
        let inputs: Vec<Value> = self.saved(&cte.free).collect();
        let is_for_these =
            |stored: &Stored| stored.inputs.iter().zip(&inputs).all(|(old, new)| old.is_identical(new));
        if !self.shared().ctes.get(&id).is_some_and(is_for_these) {
            let rows = RowStore::new(cte.root.outputs().len(), self.budget());
            let source = Some(self.uncounted(|run| start_root(&cte.root, demand, run))?);
            self.shared().ctes.insert(id, Stored { inputs, rows, source, scratch: Vec::new() });
        }
        Ok(())
    }

    /// What a `WITH` query writes is not part of the statement's count.
    fn uncounted<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let counted = self.affected_rows;
        let output = work(self);
        self.affected_rows = counted;
        output
    }

    /// Puts the row at `position` in `slots`, if the query has one. Rows must be asked for in order.
    fn cte_row(&mut self, id: usize, position: usize, slots: &[Slot]) -> Result<bool> {
        let stored = self.shared().ctes.remove(&id);
        let mut stored = stored.ok_or_else(|| Error::internal("a WITH query reads itself"))?;
        if let Some(source) = stored.source.as_mut().filter(|_| position == stored.rows.len()) {
            if self.uncounted(|run| source.next(run))? {
                self.evaluate_all(self.ctes()[id].root.outputs(), &mut stored.scratch)?;
                stored.rows.push(stored.scratch.drain(..))?;
            } else {
                stored.source = None;
            }
        }
        let has_row = position < stored.rows.len();
        if has_row {
            stored.rows.read(position, |row| self.restore(slots, row))?;
        }
        self.shared().ctes.insert(id, stored);
        self.check_interrupts().map(|()| has_row)
    }
}

pub(super) fn read<'p>(id: usize, slots: &'p [Slot], demand: Demand, run: &mut Run) -> Result<Rows<'p>> {
    run.open_cte(id, demand)?;
    let mut positions = 0..;
    Ok(operator(move |run| run.cte_row(id, positions.next().unwrap_or_default(), slots)))
}

/// Runs the writes of `WITH` to their ends, whether or not anything read them. PostgreSQL takes the last first.
pub(super) fn finish_writes(run: &mut Run) -> Result<()> {
    for (id, _) in run.ctes().iter().enumerate().rev().filter(|(_, cte)| matches!(cte.root, Root::Modify(_)))
    {
        let mut rows = read(id, &[], EVERY_ROW, run)?;
        while rows.next(run)? {}
    }
    Ok(())
}

pub(super) fn work_table<'p>(round: Slot, slots: &'p [Slot], run: &mut Run) -> Result<Rows<'p>> {
    let rows = run.shared().work_tables.get(&round).cloned();
    let rows = rows.ok_or_else(|| Error::internal("a work table is read outside its recursion"))?;
    let mut positions = 0..rows.len();
    Ok(operator(move |run| {
        run.check_interrupts()?;
        positions
            .next()
            .map_or(Ok(false), |position| rows.read(position, |row| run.restore(slots, row)).map(|()| true))
    }))
}

struct Recursion<'p> {
    step: &'p Recursive,
    recursive_term: &'p PlanNode,
    current: Rows<'p>,
    /// The rows of this round, which the next one reads.
    found: RowStore,
    /// The rows of all rounds, kept only for a `UNION` without `ALL`.
    seen: Option<KeyTable>,
    row: Vec<Value>,
}

pub(super) fn recursive<'p>(step: &'p Recursive, terms: &'p [PlanNode], run: &mut Run) -> Result<Rows<'p>> {
    let (current, found) = (start(&terms[0], run)?, RowStore::new(step.slots.len(), run.budget()));
    let seen = step.distinct.then(|| KeyTable::new(step.slots.len()));
    Ok(Box::new(Recursion { step, recursive_term: &terms[1], current, found, seen, row: Vec::new() }))
}

impl Operator for Recursion<'_> {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        loop {
            if self.current.next(run)? {
                self.row.clear();
                self.row.extend(run.saved(&self.step.slots));
                if self.seen.as_mut().is_none_or(|seen| seen.insert(&self.row).1) {
                    run.check_unspillable(
                        self.seen.as_ref().map_or(0, KeyTable::bytes),
                        "a recursive UNION",
                    )?;
                    return self.found.push(self.row.drain(..)).map(|()| true);
                }
            } else if self.found.is_empty() {
                return Ok(false);
            } else {
                let found =
                    std::mem::replace(&mut self.found, RowStore::new(self.step.slots.len(), run.budget()));
                let shared = run.shared();
                shared.work_tables.insert(self.step.round, Rc::new(found));
                shared.rounds += 1;
                let round = Value::Int(shared.rounds);
                run.set(self.step.round, round);
                self.current = start(self.recursive_term, run)?;
            }
        }
    }
}
