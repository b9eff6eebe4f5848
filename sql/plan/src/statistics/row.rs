//! Reduces a stored row to what a summary needs of it.

use quorate_catalog::tree::Expr;
use quorate_catalog::{KeyPart, Oid, Relation};
use quorate_context::{Context, indexing, layout};
use quorate_values::encoding::hash::{hash_bytes, hash_value};
use quorate_values::encoding::row;
use quorate_values::index::{OperatorClass, Section, Term, Terms};
use quorate_values::{Result, Value, Volatility};

use super::{Subjects, term_hash};
use crate::{CatalogOnly, Evaluator, Inputs, Operation, Planner, Scalar};

/// A larger value is only counted.
const MAX_VALUE_BYTES: usize = 256;
/// A larger value is given to no expression, and is not split into terms.
const MAX_COMPUTED_BYTES: usize = 32 << 10;

/// One value of a sampled row.
pub struct Cell {
    /// `None` if it is too large to keep.
    pub value: Option<Value>,
    pub hash: u64,
    pub width: u32,
}

pub struct SampledRow {
    /// Rows that were read as neighbours have the same number.
    pub run: u32,
    /// The table's columns by position, and then its [expressions](Subjects::expressions).
    pub cells: Vec<Cell>,
    /// The [hashes](term_hash) of its terms in all inverted indexes, each once.
    pub terms: Vec<u64>,
}

impl Cell {
    pub fn of(value: Value) -> Cell {
        let size = value.memory_size();
        let (hash, width) = (hash_value(&value, 0), size.saturating_sub(size_of::<Value>()).max(8) as u32);
        Cell { value: Some(value).filter(|_| size <= MAX_VALUE_BYTES), hash, width }
    }

    pub fn is_null(&self) -> bool {
        matches!(self.value, Some(Value::Null))
    }
}

impl SampledRow {
    pub fn memory_size(&self) -> usize {
        let values = self.cells.iter().filter_map(|cell| cell.value.as_ref());
        let apart: usize = values.map(|value| value.memory_size().saturating_sub(size_of::<Value>())).sum();
        size_of_val(&self.cells[..]) + size_of_val(&self.terms[..]) + apart
    }
}

/// A key of an inverted index.
struct TermSource {
    index: Oid,
    position: usize,
    class: &'static OperatorClass,
    key: Scalar,
}

/// Its scalars take the row's columns as their parameters.
pub struct RowReader<'a> {
    cx: &'a Context,
    table: &'a Relation,
    evaluator: Evaluator,
    expressions: Vec<Option<Scalar>>,
    term_sources: Vec<TermSource>,
    /// Whether a scalar reads the column at each position.
    is_computed_from: Vec<bool>,
}

impl<'a> RowReader<'a> {
    pub fn new(
        cx: &'a Context,
        table: &'a Relation,
        subjects: &Subjects,
        evaluator: Evaluator,
    ) -> Result<Self> {
        let mut planner = Planner::new(cx.catalog(), None, evaluator);
        let slots = planner.row_slots(table.columns.len());
        let as_parameters: Vec<_> =
            slots.iter().enumerate().map(|(at, slot)| (*slot, Scalar::Parameter(at))).collect();
        // A user's function would run with the rights of whoever happened to need a plan.
        let mut compile = |expr: &Expr| {
            let scalar = planner.row_scalar(expr, &slots).ok()?.substitute(&as_parameters)?;
            let needs_a_run = scalar.any(&mut |part| match part {
                Scalar::Apply(Operation::Let(_), _) => true,
                Scalar::Apply(operation, _) => {
                    operation.routine().is_some() || operation.volatility() != Volatility::Immutable
                }
                Scalar::Slot(_) | Scalar::Subquery(_) => true,
                Scalar::Constant(_) | Scalar::Parameter(_) => false,
            });
            (!needs_a_run).then_some(scalar)
        };
        let expressions: Vec<_> = subjects.expressions.iter().map(|(_, expr)| compile(expr)).collect();
        let mut term_sources = Vec::new();
        for index in &table.indexes {
            let classes = indexing::inverted_classes(cx.catalog(), table, index)?.unwrap_or_default();
            for (position, (key, class)) in index.keys.iter().zip(classes).enumerate() {
                let key = match &key.part {
                    KeyPart::Column(number) => Some(Scalar::Parameter(layout::position(*number))),
                    KeyPart::Expression { expression, .. } => compile(expression),
                };
                let key = key.filter(|_| !class.is_ordered() && class.sketching.is_none());
                term_sources.extend(key.map(|key| TermSource { index: index.id, position, class, key }));
            }
        }
        let mut is_computed_from = vec![false; slots.len()];
        for scalar in expressions.iter().flatten().chain(term_sources.iter().map(|source| &source.key)) {
            scalar.any(&mut |part| {
                if let Scalar::Parameter(position) = part {
                    is_computed_from[*position] = true;
                }
                false
            });
        }
        Ok(RowReader { cx, table, evaluator, expressions, term_sources, is_computed_from })
    }

    /// Whether each of the [expressions](Subjects::expressions) can be computed here.
    pub fn computed(&self) -> Vec<bool> {
        self.expressions.iter().map(Option::is_some).collect()
    }

    pub fn read(&self, stored: &[u8], run: u32) -> Result<SampledRow> {
        let mut reader = row::Reader::new(stored);
        let mut cells = Vec::with_capacity(self.table.columns.len() + self.expressions.len());
        let computes = !self.expressions.is_empty() || !self.term_sources.is_empty();
        let mut parameters = Vec::new();
        for (column, &is_read) in self.table.columns.iter().zip(&self.is_computed_from) {
            let field = reader.skip()?;
            let value = match field.len() {
                _ if column.dropped => Some(Value::Null),
                0 => Some(column.missing.clone()),
                length if length <= MAX_VALUE_BYTES || (is_read && length <= MAX_COMPUTED_BYTES) => {
                    row::Reader::new(field).read()?
                }
                _ => None,
            };
            if computes {
                parameters.push(value.as_ref().filter(|_| is_read).cloned().unwrap_or_default());
            }
            let large = || Cell { value: None, hash: hash_bytes(field, 0), width: 0 };
            let cell = value.map_or_else(large, Cell::of);
            cells.push(if field.is_empty() { cell } else { Cell { width: field.len() as u32, ..cell } });
        }
        // An expression may fail for a row that a partial index leaves out.
        let environment = CatalogOnly(self.cx.catalog(), Some(self.cx));
        let inputs = Inputs::Immutable { environment: &environment, parameters: &parameters };
        let compute = |scalar: &Scalar| (self.evaluator)(scalar, inputs).unwrap_or_default();
        cells
            .extend(self.expressions.iter().map(|it| Cell::of(it.as_ref().map(compute).unwrap_or_default())));
        let mut terms = Vec::new();
        for TermSource { index, position, class, key } in &self.term_sources {
            let (value, section) = (compute(key), Section::of_key(*position));
            let take = &mut |term: Term| terms.push(term_hash(*index, &section.start(term)));
            if !value.is_null() {
                class.add_terms(&value, &mut Terms { position: *position, env: self.cx, take }).ok();
            }
        }
        terms.sort_unstable();
        terms.dedup();
        Ok(SampledRow { run, cells, terms })
    }
}
