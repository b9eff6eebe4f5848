//! Saves a correlated subquery or a `LATERAL` item its round trips for each outer row, when the lock site is another
//! node.
//!
//! The work for a batch of outer rows is first *rehearsed*: run as usual, except that a read of anything not yet fetched
//! notes what it wants and abandons that row. All that was noted is fetched together, and the abandoned rows are
//! rehearsed again, which takes each one read further. Then the work is run for real, and finds its reads done.
//!
//! A rehearsal has no effect and its errors are ignored, so it cannot change a result. It passes the same guards as the
//! real run, so it reads little that the same row will not need.

mod prefetched;

use std::rc::Rc;

use quorate_context::Failure;
use quorate_plan::{PlanNode, Scalar, Slot, Step};
use quorate_txn::Isolation;
use quorate_values::{Error, Result, Value};

pub(super) use self::prefetched::Prefetched;
use super::{Operator, Rows, Run};

/// A batch has this many rows at first, since a limit may want few, and then more each time.
const FIRST_BATCH_ROWS: usize = 16;
const MAX_BATCH_ROWS: usize = 256;
/// A batch also ends once its rows come to this much.
const MAX_BATCH_BYTES: usize = 1 << 20;
/// How many reads, each depending on the one before, are made together for the rows of a batch.
const MAX_ROUNDS: usize = 8;
/// How many partitions of a table are read from in one round.
const MAX_SCANS_AHEAD: usize = 32;

/// The size of the batch that follows one of `rows`, or of the first if that is zero.
pub(super) fn next_batch_rows(rows: usize) -> usize {
    rows.saturating_mul(4).clamp(FIRST_BATCH_ROWS, MAX_BATCH_ROWS)
}

impl Run<'_> {
    /// Whether rehearsing could save round trips. Under SERIALIZABLE it would lock rows that may never be read.
    pub(super) fn gains_by_rehearsal(&mut self) -> bool {
        let Some((plan, cx)) = self.plan.zip(self.context) else { return false };
        *self.shared().gains_by_rehearsal.get_or_insert_with(|| {
            let cluster = cx.engine().cluster();
            let is_remote =
                |tablespace| cluster.route(tablespace).is_some_and(|it| it.lock_site != cluster.id());
            cx.transaction().isolation() != Isolation::Serializable
                && plan.possible_tables().iter().any(|table| is_remote(table.tablespace))
        })
    }

    /// Whether a row's conditions are worth rehearsing.
    #[inline]
    pub(super) fn rehearses_conditions(&mut self, conditions: &[Scalar]) -> bool {
        self.plan.is_some_and(|plan| plan.has_subqueries)
            && conditions.iter().any(Scalar::is_correlated)
            && self.gains_by_rehearsal()
            && conditions.iter().all(Scalar::can_rehearse)
    }

    /// Those of a row's values that are worth rehearsing.
    #[inline]
    pub(crate) fn rehearsed_values<'p>(
        &mut self,
        values: impl Iterator<Item = &'p Scalar>,
    ) -> Vec<&'p Scalar> {
        if !self.plan.is_some_and(|plan| plan.has_subqueries) {
            return Vec::new();
        }
        values.filter(|it| it.is_correlated() && self.gains_by_rehearsal() && it.can_rehearse()).collect()
    }

    /// What rehearsals have fetched, if there has been one.
    #[inline]
    pub(super) fn prefetched(&self) -> Option<Rc<Prefetched>> {
        self.shared.as_ref()?.prefetched.clone()
    }

    /// Within a rehearsal, notes the first read of each scan, so that each does not take a round of its own.
    pub(super) fn rehearse_scans(&mut self, inputs: &[&PlanNode]) -> Result<()> {
        if !self.prefetched().is_some_and(|it| it.is_rehearsing()) {
            return Ok(());
        }
        for input in inputs.iter().take(MAX_SCANS_AHEAD).filter(|input| matches!(input.step, Step::Scan(_))) {
            let outcome = super::start(input, self).and_then(|mut rows| rows.next(self));
            outcome.map(drop).or_else(|error| self.ignore(error))?;
        }
        Ok(())
    }

    /// Drops a rehearsal's error, unless the statement must hear of it now.
    fn ignore(&self, error: Error) -> Result<()> {
        if self.context().session().classify(&error) == Failure::Ordinary { Ok(()) } else { Err(error) }
    }

    /// Fetches what `work` will read for each of `count` tasks. Within another rehearsal it does nothing.
    pub(crate) fn rehearse(
        &mut self,
        count: usize,
        mut work: impl FnMut(&mut Run, usize) -> Result<()>,
    ) -> Result<()> {
        let prefetched = self.shared().prefetched.get_or_insert_default().clone();
        if count < 2 || prefetched.is_rehearsing() {
            return Ok(());
        }
        prefetched.make_room();
        // `EXPLAIN ANALYZE` counts only the real run, which must then find no result remembered.
        let shared = self.shared();
        let measured = shared.actuals.take().map(|actuals| (actuals, std::mem::take(&mut shared.subqueries)));
        let mut waiting: Vec<usize> = (0..count).collect();
        for _ in 0..MAX_ROUNDS {
            for task in std::mem::take(&mut waiting) {
                self.check_interrupts()?;
                let (outcome, has_missed) = prefetched.attempt(|| work(self, task));
                outcome.or_else(|error| self.ignore(error))?;
                waiting.extend(has_missed.then_some(task));
            }
            if waiting.is_empty() || !prefetched.fetch_wanted(self.context())? {
                break;
            }
        }
        if let Some((actuals, subqueries)) = measured {
            (self.shared().actuals, self.shared().subqueries) = (Some(actuals), subqueries);
        }
        Ok(())
    }
}

/// Rows that have been read from an operator before its consumer asked for them.
pub(super) struct ReadAhead<'p> {
    /// The rows, until they have ended.
    input: Option<Rows<'p>>,
    slots: Vec<Slot>,
    saved: Vec<Value>,
    count: usize,
    position: usize,
    /// An error in computing the row after these, which may never be asked for.
    failure: Option<Error>,
}

impl<'p> ReadAhead<'p> {
    pub fn new(node: &PlanNode, input: Rows<'p>) -> Self {
        let slots = node.row_slots();
        ReadAhead { input: Some(input), slots, saved: Vec::new(), count: 0, position: 0, failure: None }
    }

    pub fn is_spent(&self) -> bool {
        self.position == self.count
    }

    /// Replaces the batch by one of up to `rows` rows, and tells how many it has. `note` sees each in its slots.
    pub fn fill(&mut self, rows: usize, run: &mut Run, mut note: impl FnMut(&Run)) -> Result<usize> {
        self.failure.take().map_or(Ok(()), Err)?;
        if let Some(last) = self.count.checked_sub(1) {
            self.show(last, run);
        }
        self.saved.clear();
        (self.count, self.position) = (0, 0);
        let mut bytes = 0;
        while self.count < rows
            && bytes < MAX_BATCH_BYTES
            && let Some(input) = &mut self.input
        {
            match input.next(run) {
                Ok(true) => {
                    note(run);
                    self.saved.extend(run.saved(&self.slots).inspect(|value| bytes += value.memory_size()));
                    self.count += 1;
                }
                Ok(false) => self.input = None,
                Err(error) if self.count > 0 && can_wait(&error, run) => {
                    (self.input, self.failure) = (None, Some(error))
                }
                Err(error) => return Err(error),
            }
        }
        Ok(self.count)
    }

    fn show(&self, row: usize, run: &mut Run) {
        run.restore(&self.slots, &self.saved[row * self.slots.len()..]);
    }

    /// Puts the next row of a batch that is not spent in its slots.
    pub fn advance(&mut self, run: &mut Run) {
        self.show(self.position, run);
        self.position += 1;
    }
}

/// Whether the error is about a row's values, and has left nothing half done that the statement may yet use.
fn can_wait(error: &Error, run: &Run) -> bool {
    ["21", "22"].iter().any(|class| error.code.as_str().starts_with(class))
        && run.plan.is_some_and(|plan| plan.ctes.is_empty())
}

/// Passes rows on, having rehearsed each of the `tasks` that the consumer has for each.
struct Rehearsing<'p, Work> {
    rows: ReadAhead<'p>,
    batch_rows: usize,
    tasks: usize,
    work: Work,
}

impl<Work: FnMut(&mut Run, usize) -> Result<()>> Operator for Rehearsing<'_, Work> {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        let Rehearsing { rows, batch_rows, tasks, work } = self;
        if rows.is_spent() {
            *batch_rows = next_batch_rows(*batch_rows);
            let count = rows.fill(*batch_rows, run, |_| {})?;
            if count == 0 {
                return Ok(false);
            }
            run.rehearse(count * *tasks, |run, task| {
                rows.show(task / *tasks, run);
                work(run, task % *tasks)
            })?;
        }
        rows.advance(run);
        Ok(true)
    }
}

fn rehearsing<'p>(
    node: &PlanNode,
    rows: Rows<'p>,
    run: &Run,
    tasks: usize,
    work: impl FnMut(&mut Run, usize) -> Result<()> + 'p,
) -> Rows<'p> {
    if !run.plan.is_some_and(|plan| node.can_read_ahead(&plan.ctes)) {
        return rows;
    }
    Box::new(Rehearsing { rows: ReadAhead::new(node, rows), batch_rows: 0, tasks, work })
}

/// The `rows` of `node`, for a consumer that will test the conditions on each.
#[inline]
pub(super) fn for_conditions<'p>(
    conditions: &'p [Scalar],
    node: &PlanNode,
    rows: Rows<'p>,
    run: &mut Run,
) -> Rows<'p> {
    if !run.rehearses_conditions(conditions) {
        return rows;
    }
    rehearsing(node, rows, run, 1, move |run, _| run.all_hold(conditions).map(drop))
}

/// The `rows` of `node`, for a consumer that will compute the values for each.
#[inline]
pub(super) fn for_values<'p>(
    values: impl Iterator<Item = &'p Scalar>,
    node: &PlanNode,
    rows: Rows<'p>,
    run: &mut Run,
) -> Rows<'p> {
    let values = run.rehearsed_values(values);
    if values.is_empty() {
        return rows;
    }
    rehearsing(node, rows, run, values.len(), move |run, task| run.evaluate(values[task]).map(drop))
}

/// The outer `rows` of a join that will run its inner input for each, to its end or else to its `first` row.
pub(super) fn for_join<'p>(inputs: &'p [PlanNode], first: bool, rows: Rows<'p>, run: &mut Run) -> Rows<'p> {
    if !run.gains_by_rehearsal() || !inputs[1].reads_table() || !inputs[1].can_rehearse() {
        return rows;
    }
    rehearsing(&inputs[0], rows, run, 1, move |run, _| {
        let mut inner = super::start(&inputs[1], run)?;
        // The join may stop long before an inner input that computes many rows does.
        for _ in 0..if first { 1 } else { MAX_BATCH_ROWS } {
            if !inner.next(run)? {
                break;
            }
        }
        Ok(())
    })
}
