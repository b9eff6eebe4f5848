//! Applies a step that takes all of its input, such as a sort, to each run of rows with equal keys in turn. So a limit
//! above it leaves the later runs unread.

use std::cell::RefCell;
use std::rc::Rc;

use quorate_plan::{Scalar, Slot};
use quorate_values::{Result, Value};

use super::stream::operator;
use super::{Rows, Run};

struct Input<'p> {
    rows: Rows<'p>,
    keys: &'p [Scalar],
    carried: &'p [Slot],
    least_rows: usize,
    /// How many rows the current run has had, and the keys of the last, once there is one.
    run_rows: usize,
    current: Option<Vec<Value>>,
    /// The last row read, if it begins a run that has yet to take it.
    pending: Option<Vec<Value>>,
    scratch: Vec<Value>,
}

impl Input<'_> {
    /// Reads a row, and returns whether it belongs to the current run.
    fn read(&mut self, run: &mut Run) -> Result<bool> {
        if !self.rows.next(run)? {
            return Ok(false);
        }
        let keys = run.values(self.keys, &mut self.scratch)?;
        self.run_rows += 1;
        if self.current.as_deref() == Some(keys) {
            return Ok(true);
        }
        let goes_on = self.current.is_some() && self.run_rows <= self.least_rows;
        keys.clone_into(self.current.get_or_insert_default());
        if goes_on {
            return Ok(true);
        }
        self.run_rows = 1;
        self.pending = Some(run.saved(self.carried).collect());
        Ok(false)
    }

    fn next_in_run(&mut self, run: &mut Run) -> Result<bool> {
        let Some(first) = self.pending.take() else { return self.read(run) };
        run.restore(self.carried, &first);
        Ok(true)
    }
}

/// `step` must read each run to its end, and may overwrite only the `carried` slots of the input. Without keys, all
/// rows are one run. A run of fewer than `least_rows` takes in the next.
pub(super) fn start<'p>(
    (keys, least_rows): (&'p [Scalar], usize),
    carried: &'p [Slot],
    rows: Rows<'p>,
    run: &mut Run,
    step: impl Fn(Rows<'p>, &mut Run) -> Result<Rows<'p>> + 'p,
) -> Result<Rows<'p>> {
    if keys.is_empty() {
        return step(rows, run);
    }
    let mut input = Input {
        rows,
        keys,
        carried,
        least_rows,
        run_rows: 0,
        current: None,
        pending: None,
        scratch: Vec::new(),
    };
    input.read(run)?;
    let (input, mut output) = (Rc::new(RefCell::new(input)), None::<Rows>);
    Ok(operator(move |run| {
        loop {
            if let Some(rows) = &mut output
                && rows.next(run)?
            {
                return Ok(true);
            } else if input.borrow().pending.is_none() {
                return Ok(false);
            }
            let input = input.clone();
            output = Some(step(operator(move |run| input.borrow_mut().next_in_run(run)), run)?);
        }
    }))
}
