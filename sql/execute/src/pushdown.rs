//! Runs a plan's [`Fragment`] over parts of a scan, at the node that stores the rows.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;
use quorate_context::counts::ScanLabel;
use quorate_memory::Account;
use quorate_plan::{Fragment, FragmentOutput, Slot, Stage};
use quorate_txn::{Page, Program, Pushdown};
use quorate_values::encoding::row;
use quorate_values::{Environment, Error, Oid, Result, TypeCatalog, TypeInfo, Value, error};

use super::Run;
use super::aggregate::Groups;
use super::batch::{Batches, Decoder, Pipeline, SiteTable};
use super::counting;
use super::nearest::{self, Shortlister};

struct Prepared {
    fragment: Fragment,
    inputs: Vec<(Slot, Value)>,
    environment: Sessionless,
    /// What one part may hold.
    memory_limit: usize,
    is_divisible: bool,
    is_brief: bool,
    /// The program in batch form, or `None` if it runs a row at a time.
    pipeline: Option<Pipeline>,
    report_reads: Box<dyn Fn(u64) + Send + Sync>,
}

/// Default settings and no catalog, and a flag that is set once nobody waits for the scan.
struct Sessionless(Arc<AtomicBool>);

impl TypeCatalog for Sessionless {
    fn user_type(&self, _: Oid) -> Option<TypeInfo> {
        None
    }
}

impl Environment for Sessionless {
    fn check_interrupts(&self) -> Result<()> {
        if self.0.load(Relaxed) { Err(error!(QUERY_CANCELED, "the scan was abandoned")) } else { Ok(()) }
    }
}

/// Serves [`Hooks::program`](quorate_txn::Hooks::program). `count_reads` is told how many rows each part took in.
pub fn prepare_program(
    encoded: &Bytes,
    abandoned: Arc<AtomicBool>,
    count_reads: impl Fn(ScanLabel, u64) + Send + Sync + 'static,
) -> Result<Arc<dyn Program>, Bytes> {
    if let Some((&nearest::FORMAT, request)) = encoded.split_first() {
        return Ok(Arc::new(Shortlister::new(request).map_err(for_gateway)?));
    }
    let (label, program) = counting::split_label(encoded).map_err(for_gateway)?;
    let report_reads =
        Box::new(move |rows: u64| label.into_iter().for_each(|label| count_reads(label, rows)));
    Ok(Arc::new(Prepared::new(program, Sessionless(abandoned), report_reads).map_err(for_gateway)?))
}

#[cold]
pub(super) fn for_gateway(error: Error) -> Bytes {
    postcard::to_stdvec(&error).unwrap_or_default().into()
}

impl Prepared {
    fn new(
        encoded: &[u8],
        environment: Sessionless,
        report_reads: Box<dyn Fn(u64) + Send + Sync>,
    ) -> Result<Prepared> {
        let (mut fragment, rest) = Fragment::decode(encoded)?;
        let (limit, inputs) =
            rest.split_first_chunk().ok_or_else(|| Error::internal("a scan program lacks its limit"))?;
        let memory_limit = usize::try_from(u64::from_le_bytes(*limit)).unwrap_or(usize::MAX);
        let mut inputs: Vec<_> = fragment.inputs.iter().copied().zip(row::decode(inputs)?).collect();
        let (is_divisible, is_brief) = (fragment.is_divisible(), fragment.is_brief());
        let uses_batches = fragment.uses_batches();
        let stages = fragment.stages.take().filter(|_| uses_batches);
        let pipeline = stages.map(|stages| pipeline(&fragment, stages, &mut inputs)).transpose()?;
        Ok(Prepared {
            fragment,
            inputs,
            environment,
            memory_limit,
            is_divisible,
            is_brief,
            pipeline,
            report_reads,
        })
    }
}

/// Takes the joins' inner rows out of `inputs`.
fn pipeline(fragment: &Fragment, stages: Vec<Stage>, inputs: &mut Vec<(Slot, Value)>) -> Result<Pipeline> {
    let mut tables = Vec::new();
    for stage in &stages {
        let Stage::Join(probe) = stage else { continue };
        let input = inputs.extract_if(.., |(slot, _)| *slot == probe.table).next();
        let rows = input.as_ref().and_then(|(_, rows)| rows.as_bytes());
        let rows = rows.ok_or_else(|| Error::internal("a scan program lacks a join's rows"))?;
        tables.push(SiteTable::new(probe, rows)?);
    }
    Ok(Pipeline { decoder: Decoder::new(&fragment.tested), stages, tables })
}

impl Program for Prepared {
    fn start(&self) -> Box<dyn Pushdown + '_> {
        let (fragment, mut run) =
            (&self.fragment, Run::detached(&self.environment, self.fragment.slot_count));
        self.inputs.iter().for_each(|(slot, value)| run.set(*slot, value.clone()));
        let width = if let FragmentOutput::Groups { keys, .. } = &fragment.output { keys.len() } else { 0 };
        let running =
            Running { fragment, run, groups: Groups::new(width), key: Vec::new(), encoded: Vec::new() };
        let account = Account::limited(self.memory_limit);
        let reads = Reads { rows: 0, report: &*self.report_reads };
        match &self.pipeline {
            Some(pipeline) => Box::new(Metered(account, Batches::new(pipeline, running), reads)),
            None => Box::new(Metered(account, running, reads)),
        }
    }

    fn is_divisible(&self) -> bool {
        self.is_divisible
    }

    fn is_brief(&self) -> bool {
        self.is_brief
    }
}

/// One way to run a fragment over the rows of a part.
pub(super) trait Part {
    fn take(&mut self, key: &[u8], value: &[u8], out: &mut Page) -> Result<()>;

    fn end(&mut self, out: &mut Page) -> Result<()>;

    /// Whether the filter refuses a row without needing the large values that it lacks.
    fn rejects(&mut self, value: &[u8]) -> bool;
}

/// The state of one part. By itself, it is the row path.
pub(super) struct Running<'p> {
    pub fragment: &'p Fragment,
    pub run: Run<'p>,
    pub groups: Groups,
    key: Vec<Value>,
    encoded: Vec<u8>,
}

impl Running<'_> {
    /// Puts out a row that has passed the filter.
    #[inline]
    pub fn send(&mut self, key: &[u8], value: &[u8], out: &mut Page) -> Result<()> {
        if let FragmentOutput::Columns(columns) = &self.fragment.output {
            self.encoded.clear();
            columns.copy(value, &mut self.encoded)?;
            out.push(&[], &self.encoded);
        } else {
            out.push(key, value);
        }
        Ok(())
    }
}

impl Part for Running<'_> {
    #[inline]
    fn take(&mut self, key: &[u8], value: &[u8], out: &mut Page) -> Result<()> {
        let (fragment, run) = (self.fragment, &mut self.run);
        fragment.tested.decode(value, &mut run.frame)?;
        if !run.all_hold(&fragment.filter)? {
            return Ok(());
        }
        let FragmentOutput::Groups { keys, calls } = &fragment.output else {
            return self.send(key, value, out);
        };
        let group = self.groups.group(run.values(keys, &mut self.key)?, calls)?;
        self.groups.add(group, calls, run)
    }

    fn rejects(&mut self, value: &[u8]) -> bool {
        let (fragment, run) = (self.fragment, &mut self.run);
        !fragment.filter.is_empty()
            && fragment.tested.decode(value, &mut run.frame).is_ok()
            && matches!(run.all_hold(&fragment.filter), Ok(false))
    }

    fn end(&mut self, out: &mut Page) -> Result<()> {
        let FragmentOutput::Groups { calls, .. } = &self.fragment.output else { return Ok(()) };
        for group in 0..self.groups.keys.len() {
            quorate_memory::check()?;
            self.encoded.clear();
            row::encode(self.groups.keys.key(group), &mut self.encoded);
            for state in self.groups.states(group, calls) {
                row::write(&state.partial()?, &mut self.encoded);
            }
            out.push(&[], &self.encoded);
        }
        Ok(())
    }
}

/// The rows that a part has taken in, which are reported however it ends.
struct Reads<'p> {
    rows: u64,
    report: &'p (dyn Fn(u64) + Send + Sync),
}

impl Drop for Reads<'_> {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            (self.report)(self.rows);
        }
    }
}

/// Holds a part to its statement's limit on memory, and to the node's.
struct Metered<'p, P>(Account, P, Reads<'p>);

impl<P: Part> Pushdown for Metered<'_, P> {
    fn row(&mut self, key: &[u8], value: &[u8], out: &mut Page) -> Result<(), Bytes> {
        self.2.rows += 1;
        self.0.enter(|| self.1.take(key, value, out)).map_err(for_gateway)
    }

    fn rejects(&mut self, value: &[u8]) -> bool {
        let rejects = self.0.enter(|| self.1.rejects(value));
        self.2.rows += u64::from(rejects);
        rejects
    }

    fn finish(&mut self, out: &mut Page) -> Result<(), Bytes> {
        self.0.enter(|| self.1.end(out)).map_err(for_gateway)
    }
}
