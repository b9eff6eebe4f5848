//! The columns of a batch, by slot, and the evaluation of scalars over them.

use quorate_plan::{Scalar, Slot};
use quorate_values::{Result, Value, bail};

use super::kernels;
use super::vector::{Vector, gather};
use crate::Run;

/// A batch whose computed values take more than this is run one row at a time instead.
const MAX_COMPUTED_BYTES: usize = 8 << 20;
/// The most rows that one stored row becomes, by joins.
pub(super) const MAX_FAN_OUT: usize = 16;

/// Slots that it lacks hold the same value for all rows, in the run.
#[derive(Clone)]
pub(super) struct Frame {
    pub len: usize,
    columns: Vec<(Slot, Vector)>,
}

impl Frame {
    pub fn new(len: usize) -> Frame {
        Frame { len, columns: Vec::new() }
    }

    pub fn set(&mut self, slot: Slot, vector: Vector) {
        self.columns.retain(|(known, _)| *known != slot);
        self.columns.push((slot, vector));
    }

    fn column(&self, slot: Slot) -> Option<&(Slot, Vector)> {
        self.columns.iter().find(|(known, _)| *known == slot)
    }

    /// Keeps the rows at these positions, which may repeat.
    pub fn keep(&mut self, rows: &[u32]) {
        self.len = rows.len();
        self.columns.iter_mut().for_each(|(_, vector)| *vector = vector.take(rows));
    }

    /// Keeps the rows that pass, and returns their former positions unless that is all of them. A condition
    /// sees only the rows that passed those before it.
    pub fn filter(&mut self, conditions: &[Scalar], run: &mut Run) -> Result<Option<Vec<u32>>> {
        let mut kept: Option<Vec<u32>> = None;
        for condition in conditions {
            let holds = self.evaluate(condition, run)?.is(true, self.len);
            let count = holds.count_set_bits();
            if count < self.len {
                let mut rows = Vec::with_capacity(count);
                rows.extend(holds.set_indices_u32());
                self.keep(&rows);
                kept = Some(kept.map(|earlier| gather(&earlier, &rows)).unwrap_or(rows));
            }
        }
        Ok(kept)
    }

    pub fn evaluate_all(&self, scalars: &[Scalar], run: &mut Run) -> Result<Vec<Vector>> {
        scalars.iter().map(|scalar| self.evaluate(scalar, run)).collect()
    }

    pub fn evaluate(&self, scalar: &Scalar, run: &mut Run) -> Result<Vector> {
        self.by_kernels(scalar, run).map_or_else(|| self.by_rows(scalar, run), Ok)
    }

    /// Kernels are cheap, and give up instead of failing, so `AND`, `OR` and `CASE` may compute all their
    /// operands for all rows.
    fn by_kernels(&self, scalar: &Scalar, run: &Run) -> Option<Vector> {
        match scalar {
            Scalar::Slot(slot) if let Some((_, vector)) = self.column(*slot) => Some(vector.clone()),
            Scalar::Apply(operation, operands) => {
                let operands = operands.iter().map(|operand| self.by_kernels(operand, run));
                kernels::apply(operation, &operands.collect::<Option<Vec<_>>>()?, self.len)
            }
            _ => run.plain(scalar).cloned().map(Vector::Constant),
        }
    }

    fn by_rows(&self, scalar: &Scalar, run: &mut Run) -> Result<Vector> {
        let reads = |slot| scalar.any(&mut |part| part.as_slot() == Some(slot));
        let read: Vec<_> = self.columns.iter().filter(|(slot, _)| reads(*slot)).collect();
        let (mut values, mut bytes) = (Vec::<Value>::with_capacity(self.len), 0);
        for row in 0..self.len {
            read.iter().for_each(|(slot, vector)| run.set(*slot, vector.value(row).into_owned()));
            let value = run.evaluate(scalar)?;
            bytes += value.memory_size();
            if bytes > MAX_COMPUTED_BYTES && self.len > MAX_FAN_OUT {
                bail!(OUT_OF_MEMORY, "the values of a batch are too large");
            }
            values.push(value);
        }
        Ok(Vector::of(values))
    }
}
