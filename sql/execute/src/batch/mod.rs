//! Runs a [`Fragment`] over batches of rows, a column at a time, in Arrow arrays.
//!
//! Its answers are the row path's. A kernel gives up wherever the row evaluator might fail or do something
//! unusual, and that evaluator then computes the expression for the batch. If that fails, the batch is run
//! again one row at a time, so the error is that of the first row to have one.

mod aggregate;
mod decode;
mod frame;
mod join;
mod kernels;
mod keys;
mod vector;

use quorate_memory::Account;
use quorate_plan::{Fragment, FragmentOutput, Stage};
use quorate_txn::Page;
use quorate_values::Result;

use self::aggregate::Grouping;
pub(super) use self::decode::Decoder;
use self::frame::Frame;
pub(super) use self::join::{SiteTable, TableWriter};
use super::Run;
use super::pushdown::{Part, Running};

/// A batch and its columns stay within the processor's cache.
const BATCH_ROWS: usize = 1024;
const BATCH_BYTES: usize = 64 << 10;
/// A batch that computes more than this fails, and so runs again with one row's values at a time.
const COMPUTED_BYTES: usize = 32 << 20;

/// What all the parts of a scan share.
pub(super) struct Pipeline {
    pub decoder: Decoder,
    pub stages: Vec<Stage>,
    /// The inner rows of each [`Stage::Join`].
    pub tables: Vec<SiteTable>,
}

pub(super) struct Batches<'p> {
    pipeline: &'p Pipeline,
    running: Running<'p>,
    /// The stored rows that wait for their batch to fill.
    gathered: Page,
}

/// What a batch comes to, before anything is changed for it.
enum Outcome {
    /// The positions of the rows that pass.
    Rows(Vec<u32>),
    Groups(Grouping),
}

impl<'p> Batches<'p> {
    pub fn new(pipeline: &'p Pipeline, running: Running<'p>) -> Self {
        Batches { pipeline, running, gathered: Page::default() }
    }

    #[inline(never)]
    fn flush(&mut self, out: &mut Page) -> Result<()> {
        let rows: Vec<_> = self.gathered.iter().collect();
        if !rows.is_empty() {
            self.pipeline.run(&rows, &mut self.running, out)?;
        }
        self.gathered.clear();
        Ok(())
    }
}

impl Part for Batches<'_> {
    #[inline]
    fn take(&mut self, key: &[u8], value: &[u8], out: &mut Page) -> Result<()> {
        let needs_key = matches!(self.running.fragment.output, FragmentOutput::Rows);
        self.gathered.push(if needs_key { key } else { &[] }, value);
        if self.gathered.len() < BATCH_ROWS && self.gathered.size() < BATCH_BYTES {
            return Ok(());
        }
        self.flush(out)
    }

    fn rejects(&mut self, value: &[u8]) -> bool {
        self.running.rejects(value)
    }

    fn end(&mut self, out: &mut Page) -> Result<()> {
        self.flush(out)?;
        self.running.end(out)
    }
}

impl Pipeline {
    fn run(&self, rows: &[(&[u8], &[u8])], running: &mut Running, out: &mut Page) -> Result<()> {
        running.run.environment.check_interrupts()?;
        let mut compute = || self.compute(rows, running.fragment, &mut running.run);
        match if rows.len() == 1 { compute() } else { Account::limited(COMPUTED_BYTES).enter(compute) } {
            Ok(Outcome::Rows(passed)) => passed.into_iter().try_for_each(|row| {
                let (key, value) = rows[row as usize];
                running.send(key, value, out)
            }),
            Ok(Outcome::Groups(grouping)) => {
                grouping.add_to(running)?;
                Ok(quorate_memory::check()?)
            }
            Err(error) if rows.len() == 1 => Err(error),
            Err(_) => rows.chunks(1).try_for_each(|row| self.run(row, running, out)),
        }
    }

    fn compute(&self, rows: &[(&[u8], &[u8])], fragment: &Fragment, run: &mut Run) -> Result<Outcome> {
        let mut frame = self.decoder.decode(rows.iter().map(|(_, value)| *value))?;
        let passed = frame.filter(&fragment.filter, run)?;
        let FragmentOutput::Groups { keys, calls } = &fragment.output else {
            return Ok(Outcome::Rows(passed.unwrap_or_else(|| (0..rows.len() as u32).collect())));
        };
        let mut tables = self.tables.iter();
        for stage in &self.stages {
            apply(stage, &mut tables, &mut frame, run)?;
        }
        Grouping::compute(&frame, keys, calls, run).map(Outcome::Groups)
    }
}

fn apply<'t>(
    stage: &Stage,
    tables: &mut impl Iterator<Item = &'t SiteTable>,
    frame: &mut Frame,
    run: &mut Run,
) -> Result<()> {
    match stage {
        Stage::Filter(conditions) => frame.filter(conditions, run).map(drop),
        Stage::Compute(slot, scalar) => frame.evaluate(scalar, run).map(|vector| frame.set(*slot, vector)),
        Stage::Join(probe) => tables.next().map_or(Ok(()), |table| table.join(probe, frame, run)),
    }
}
