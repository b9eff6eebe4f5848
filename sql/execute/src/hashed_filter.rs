//! A filter that is started for each of many outer rows, and that hashes its input once scanning it has cost about as
//! much as that would.

use std::cell::{Cell, OnceCell};
use std::rc::Rc;

use quorate_plan::{HashedFilter, PlanNode, Step};
use quorate_values::{Result, Value};

use super::hash_join::{END, Table};
use super::stream::operator;
use super::{Rows, Run};

/// How many times the input is read before it is hashed.
const SCANS_BEFORE_HASHING: u32 = 2;
/// The keys may take this many times `work_mem`. The rows spill.
const KEY_MEMORY_FACTOR: usize = 8;
/// About how many rows a scan's first page holds, without a program and with one.
const FIRST_PAGE_ROWS: usize = 512;
const PROGRAM_PAGE_ROWS: usize = 32 << 10;

/// What the starts of one filter have done so far.
#[derive(Default)]
pub(super) struct History {
    /// Includes rows that were fetched but not asked for.
    rows_read: Cell<u64>,
    ends_reached: Cell<u32>,
    /// Holds `None` if the keys did not fit.
    table: OnceCell<Option<Rc<Table>>>,
}

impl History {
    fn is_worth_hashing(&self, step: &HashedFilter, input: &PlanNode) -> bool {
        let has_read_much =
            self.rows_read.get() as f64 > f64::from(SCANS_BEFORE_HASHING) * input.estimate.rows;
        // An input that has been read to its end has no error left to raise.
        let ends = self.ends_reached.get();
        ends >= SCANS_BEFORE_HASHING || (has_read_much && (step.is_harmless || ends > 0))
    }
}

pub(super) fn start<'p>(step: &'p HashedFilter, input: &'p PlanNode, run: &mut Run) -> Result<Rows<'p>> {
    let history = run.shared().filters.entry(std::ptr::from_ref(step).addr()).or_default().clone();
    if history.table.get().is_none() && history.is_worth_hashing(step, input) {
        let table = build(step, input, run)?;
        history.table.get_or_init(|| table);
    }
    let mut key = Vec::new();
    // An outer value that cannot be computed is an error only if a row gets as far as being compared with it.
    if let Some(Some(table)) = history.table.get()
        && run.evaluate_all(&step.keys.outer, &mut key).is_ok()
    {
        return Ok(matches(step, table.clone(), &key));
    }
    let mut rows = super::start(input, run)?;
    let (mut taken, fetched) = (0, rows_fetched_at_start(input));
    history.rows_read.set(history.rows_read.get() + fetched);
    Ok(operator(move |run| {
        while rows.next(run)? {
            taken += 1;
            history.rows_read.set(history.rows_read.get() + u64::from(taken > fetched));
            if run.all_hold(&step.conditions)? {
                return Ok(true);
            }
        }
        history.ends_reached.set(history.ends_reached.get().saturating_add(1));
        Ok(false)
    }))
}

/// A start pays for the first page of each scan, even if it stops at the first row.
fn rows_fetched_at_start(node: &PlanNode) -> u64 {
    let rows = match &node.step {
        Step::Scan(scan) if scan.pushdown.is_some() => PROGRAM_PAGE_ROWS as u64,
        Step::Scan(scan) => scan.expected.unwrap_or(FIRST_PAGE_ROWS).min(PROGRAM_PAGE_ROWS) as u64,
        _ => node.inputs.iter().map(rows_fetched_at_start).sum(),
    };
    rows.min(node.estimate.rows as u64)
}

fn build(step: &HashedFilter, input: &PlanNode, run: &mut Run) -> Result<Option<Rc<Table>>> {
    let settings = run.context().settings();
    let most_bytes =
        settings.work_mem.saturating_mul(KEY_MEMORY_FACTOR).min(settings.max_statement_memory / 4);
    let mut table = Table::new(step.keys.inner.len(), &step.carried, run);
    let (mut rows, mut key) = (super::start(input, run)?, Vec::new());
    while rows.next(run)? {
        run.evaluate_all(&step.keys.inner, &mut key)?;
        if !key.iter().any(Value::is_null) {
            table.add(&key, &step.carried, run)?;
        }
        if table.key_bytes() > most_bytes {
            return Ok(None);
        }
    }
    Ok(Some(Rc::new(table)))
}

/// The rows come in the input's order.
fn matches<'p>(step: &'p HashedFilter, table: Rc<Table>, key: &[Value]) -> Rows<'p> {
    let mut candidate = table.first_match(key);
    operator(move |run| {
        while candidate != END {
            run.check_interrupts()?;
            table.restore(candidate as usize, &step.carried, run)?;
            candidate = table.next_match(candidate);
            if run.all_hold(&step.conditions)? {
                return Ok(true);
            }
        }
        Ok(false)
    })
}
