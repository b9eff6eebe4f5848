//! Inserts rows that come from outside a plan, as in COPY and CREATE TABLE AS, in bounded memory.

use std::sync::Arc;

use quorate_catalog::tree::Node;
use quorate_catalog::{ColumnDefault, Oid, Operation};
use quorate_context::progress::Progress;
use quorate_context::{Context, counts, large_values, layout};
use quorate_plan::Reentry;
use quorate_values::{Result, Value};

use super::fresh::FreshRows;
use super::policy::admit_any;
use super::target::{Target, Writes};
use super::triggers::{self, Queue, Writing};
use crate::RowExpressions;

pub struct RowWriter {
    target: Target,
    writes: Writes,
    /// The positions of the values that the caller gives, unless that is all of them in order.
    given: Option<Vec<usize>>,
    defaulted: Vec<usize>,
    defaults: RowExpressions,
    filter: Option<RowExpressions>,
    rows: u64,
    progress: Option<Arc<Progress>>,
    /// Set if storing a row entails nothing else, with room to encode one.
    bare: Option<(FreshRows, Vec<u8>)>,
}

impl RowWriter {
    /// Takes the table locks. Columns whose positions are not in `given` get their defaults.
    pub fn new(cx: &Context, table: Oid, given: &[usize]) -> Result<Self> {
        let writing = Writing { operations: vec![Operation::Insert], assigned: Vec::new() };
        let mut target = Target::new(cx.catalog(), table, false)?.with_triggers(cx, writing)?;
        let writes = target.declare_all(cx)?;
        cx.start()?;
        if let Some(triggers) = &target.triggers {
            triggers::begin(cx, triggers, &Queue::of(cx))?;
        }

        let root = target.root.clone();
        let omitted = root.live_columns().filter(|column| !given.contains(&column.position()));
        let omitted: Vec<_> = omitted.filter(|column| column.generated().is_none()).collect();
        let defaults = super::compile_defaults(cx, &omitted)?;
        for column in &omitted {
            if let Some(ColumnDefault::Expression(default)) = &column.default {
                target.reentry =
                    target.reentry.max(Reentry::through_calls(cx.catalog(), Node::Expr(default)));
            }
        }
        let defaulted = omitted.iter().map(|column| column.position()).collect();
        let is_whole = given.iter().copied().eq(0..target.root.columns.len());
        let given = (!is_whole).then(|| given.to_vec());
        let is_alone =
            target.reentry == Reentry::None && root.partitioning.is_none() && target.triggers.is_none();
        let only =
            target.tables().find(|_| is_alone).map(|table| target.prepared(cx, table.id)).transpose()?;
        let bare = only.map(|leaf| &leaf.table).filter(|table| table.is_bare());
        let bare = bare.map(|table| (FreshRows::new(cx, table.space), Vec::new()));
        Ok(Self { target, writes, given, defaulted, defaults, filter: None, rows: 0, progress: None, bare })
    }

    /// Skips the rows for which this condition, on the whole row, is not true.
    pub fn with_filter(self, filter: Option<RowExpressions>) -> Self {
        Self { filter, ..self }
    }

    pub fn with_progress(self, progress: Arc<Progress>) -> Self {
        Self { progress: Some(progress), ..self }
    }

    /// Takes the values of one row, which have their columns' types.
    pub fn push(&mut self, cx: &Context, values: Vec<Value>, line: u64) -> Result<()> {
        self.writes.batch.line = line;
        let before = self.rows;
        self.insert(cx, values).map_err(|error| self.target.first_error(cx, &mut self.writes, error))?;
        if let Some(progress) = &self.progress {
            let figure = if self.rows > before { &progress.rows } else { &progress.excluded_rows };
            figure.add(1);
        }
        if self.bare.is_some() { cx.check_interrupts() } else { self.target.pace(cx, &mut self.writes) }
    }

    fn insert(&mut self, cx: &Context, values: Vec<Value>) -> Result<()> {
        let row = self.whole_row(cx, values)?;
        if let Some(filter) = &self.filter
            && filter.evaluate(0, &row, cx)?.as_bool() != Some(true)
        {
            return Ok(());
        }
        let Some((fresh, encoded)) = &mut self.bare else {
            self.rows += u64::from(
                triggers::insert(&self.target, cx, &mut self.writes, row, &mut admit_any)?.is_some(),
            );
            return Ok(());
        };
        self.rows += 1;
        let (leaf, row) = self.target.place(cx, &mut self.writes, row, &mut admit_any)?;
        counts::count(cx, leaf.table.relation.id, |counts| counts.inserted += 1);
        encoded.clear();
        let stamp = layout::stamp(cx)?;
        crate::spill::within_memory(|| layout::write_row(stamp, &row, encoded))?;
        let apart = large_values::set_apart(cx, encoded)?;
        fresh.put(cx, &leaf.table.new_key(cx, &row)?, apart.as_deref().unwrap_or(encoded))
    }

    fn whole_row(&self, cx: &Context, values: Vec<Value>) -> Result<Vec<Value>> {
        let Some(given) = &self.given else { return Ok(values) };
        let mut row = vec![Value::Null; self.target.root.columns.len()];
        given.iter().zip(values).for_each(|(&position, value)| row[position] = value);
        for (index, &position) in self.defaulted.iter().enumerate() {
            row[position] = self.defaults.evaluate(index, &row, cx)?;
        }
        Ok(row)
    }

    /// Writes what is still gathered, and returns the number of rows.
    pub fn finish(&mut self, cx: &Context) -> Result<u64> {
        self.bare.take().map_or(Ok(()), |(fresh, _)| fresh.finish(cx))?;
        self.target.flush(cx, &mut self.writes)?;
        if let Some(triggers) = &self.target.triggers {
            triggers::end(cx, triggers, &Queue::of(cx))?;
        }
        Ok(self.rows)
    }

    /// After a duplicate key, the line that had it, which may be before the last one pushed.
    pub fn failed_line(&self) -> Option<u64> {
        self.writes.batch.failed_line
    }
}
