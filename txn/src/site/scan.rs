//! Reads one page of a scan.
//!
//! A scan with a program is read in *parts*. The first is short, and for a session of this node a brief
//! program runs it in place, so that a small range costs no change of thread. The others run as
//! [`compute`] jobs, on all cores if the program is divisible. Parts read at one snapshot, or under one
//! range lock, and their outputs are joined in key order, so the page is what one core would have made.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use quorate_latch::{Mutex, private};
use quorate_storage::blobs::lacking_bytes;
use quorate_storage::{BatchId, Read, Store};

use super::act::Visit;
use crate::hooks::compute;
use crate::protocol::{Output, Refusal, ScanAction};
use crate::{Error, KeyRange, Omit, Page, Program, SpaceId, Timestamp};

/// A page of stored rows, or a first part, ends once it holds this much.
const PAGE_BYTES: usize = 256 << 10;
/// A page of stored rows also ends after this many keys, wanted or not, so that no call runs for long.
const PAGE_KEYS: usize = 16 << 10;
/// A first part is this many times shorter than the others.
const FIRST_PART_DIVISOR: usize = 16;
/// A part also ends once it has examined this many keys for each row that it may take.
const KEYS_PER_ROW: usize = 4;
/// A longer program takes too long to make ready in place.
const IN_PLACE_PROGRAM_BYTES: usize = 16 << 10;
/// About how much of the rows file one part covers, if its rows are wide.
const PART_STORED_BYTES: usize = 512 << 10;
/// A part ends once it has put out this much, and no part begins once all have together.
const OUTPUT_BYTES: usize = 1 << 20;
/// No part begins after this long, so that scans take turns and a gateway that has left is not served.
const TURN: Duration = Duration::from_millis(50);
/// Parts that are still running this long after that are cut short, which wastes all but the first.
const OVERTIME: Duration = Duration::from_millis(450);

fn stop_if(stops: bool) -> ControlFlow<()> {
    if stops { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
}

/// What the parts of one page read.
struct Source {
    store: Arc<Store>,
    space: SpaceId,
    reverse: bool,
    at: Timestamp,
    own_batches: Vec<BatchId>,
    omit: Omit,
    /// Parts end at their next row, because nobody waits for the page any more, or it is long overdue.
    stopping: AtomicBool,
    abandoned: Arc<AtomicBool>,
}

/// Stops the jobs of an action that is dropped.
struct Waiting(Arc<Source>);

impl Drop for Waiting {
    fn drop(&mut self) {
        self.0.stopping.store(true, Relaxed);
        self.0.abandoned.store(true, Relaxed);
    }
}

/// When a part ends before its range does.
#[derive(Clone, Copy)]
struct Limits {
    rows: usize,
    output_rows: usize,
    output_bytes: usize,
}

struct Part {
    /// The part's page, or the program's error.
    output: Result<Page, Bytes>,
    /// The last key examined, if a limit ended the part.
    cut_after: Option<Vec<u8>>,
    log_index: u64,
}

type PartRead = quorate_storage::Result<Part>;

impl Source {
    fn read(&self, program: &dyn Program, range: &KeyRange, limits: Limits) -> PartRead {
        let (mut running, mut page, mut failure) = (program.start(), Page::default(), None);
        let (keys, mut rows) = (range.scan(self.reverse, limits.rows * KEYS_PER_ROW), 0);
        let read = Read { at: self.at, own_batches: &self.own_batches };
        let end = self.store.scan_lazily(self.space, keys, read, |key, found, blobs| {
            let value = found.value.unwrap_or_default();
            let outcome = match lacking_bytes(value, self.omit) {
                0 => running.row(key, value, &mut page),
                _ if running.rejects(value) => Ok(()),
                _ => running.row(key, blobs.fill(value, self.omit)?.as_deref().unwrap_or(value), &mut page),
            };
            if let Err(error) = outcome {
                failure = Some(error);
                return Ok(ControlFlow::Break(()));
            }
            let is_full = page.len() >= limits.output_rows || page.size() >= limits.output_bytes;
            rows += 1;
            Ok(stop_if(is_full || rows == limits.rows || self.stopping.load(Relaxed)))
        })?;
        let output = failure.map_or_else(|| running.finish(&mut page), Err).map(|()| page);
        Ok(Part { output, cut_after: end.resume_after, log_index: end.log_index })
    }
}

/// Hands out the parts of a range to jobs, as each comes free.
struct Division {
    source: Arc<Source>,
    program: Arc<dyn Program>,
    part_keys: usize,
    progress: Mutex<Progress>,
    /// Once this is set, no further part may begin, unless it is the first.
    closing: AtomicBool,
}

struct Progress {
    /// The keys that no part has yet.
    rest: Option<KeyRange>,
    /// The parts in key order, each with its last key unless it reaches the end of the range.
    parts: Vec<(Option<PartRead>, Option<Vec<u8>>)>,
    output_bytes: usize,
}

impl Division {
    fn work(&self) {
        // A part may have its share of keys in each of the store's three layers, and the rest of a block.
        let limits = Limits { rows: 4 * self.part_keys, output_rows: usize::MAX, output_bytes: OUTPUT_BYTES };
        while let Some((number, range)) = self.claim() {
            let part = range.and_then(|range| self.source.read(&*self.program, &range, limits));
            let mut progress = self.progress.lock();
            match &part {
                Ok(Part { output: Ok(page), cut_after: None, .. }) => progress.output_bytes += page.size(),
                _ => progress.rest = None,
            }
            progress.parts[number].0 = Some(part);
        }
    }

    fn claim(&self) -> Option<(usize, quorate_storage::Result<KeyRange>)> {
        let (source, mut progress) = (&self.source, self.progress.lock());
        let number = progress.parts.len();
        let has_enough = progress.output_bytes >= OUTPUT_BYTES || (number > 0 && self.closing.load(Relaxed));
        let mut range = progress.rest.take().filter(|_| !has_enough && !source.stopping.load(Relaxed))?;
        progress.parts.push((None, None));
        let last = source.store.part_end(source.space, &range.start, self.part_keys, PART_STORED_BYTES);
        let range = last.map(|last| {
            if let Some(last) = last.filter(|last| range.contains(last)) {
                let mut rest = range.clone();
                rest.pass(&last, false);
                range.end = Some(rest.start.clone());
                (progress.rest, progress.parts[number].1) = (Some(rest), Some(last));
            }
            range
        });
        Some((number, range))
    }
}

impl Visit<'_> {
    pub(super) fn read_page(&mut self, scan: &ScanAction, read: Read<'_>) -> Result<Output, Refusal> {
        let (page, resume_after) = self.read_range(scan, &scan.range, read)?;
        Ok(Output::Page { page, resume_after })
    }

    /// A page of the scan's own range and of each of the `others`, until there is enough for one answer.
    pub(super) fn read_pages(
        &mut self,
        scan: &ScanAction,
        others: &[KeyRange],
        read: Read<'_>,
    ) -> Result<Output, Refusal> {
        let (mut pages, mut bytes) = (Vec::with_capacity(1 + others.len()), 0);
        for range in std::iter::once(&scan.range).chain(others) {
            let (page, resume_after) = self.read_range(scan, range, read)?;
            let took_long = resume_after.is_some() && page.len() < scan.max_rows;
            bytes += page.size();
            pages.push((page, resume_after));
            if took_long || self.has_enough(bytes) {
                break;
            }
        }
        Ok(Output::Pages(pages))
    }

    fn read_range(
        &mut self,
        scan: &ScanAction,
        range: &KeyRange,
        read: Read<'_>,
    ) -> Result<(Page, Option<Bytes>), Refusal> {
        let (keys, mut page) = (range.scan(scan.reverse, PAGE_KEYS), Page::default());
        let end = self.site.store().scan_omitting(scan.space, keys, read, self.omit, |key, found| {
            page.push(key, found.value.unwrap_or_default());
            stop_if(page.len() >= scan.max_rows || page.size() >= PAGE_BYTES)
        });
        let end = end.map_err(|error| self.site.read_failed(error))?;
        self.depends_on = self.depends_on.max(end.log_index);
        Ok((page, end.resume_after.map(Bytes::from)))
    }

    pub(super) async fn run_program(
        &mut self,
        scan: &ScanAction,
        encoded: &Bytes,
        read: Read<'_>,
    ) -> Result<Output, Refusal> {
        let waiting = Waiting(Arc::new(Source {
            store: self.site.leadership.store().clone(),
            space: scan.space,
            reverse: scan.reverse,
            at: read.at,
            own_batches: read.own_batches.to_vec(),
            omit: self.omit,
            stopping: AtomicBool::new(false),
            abandoned: Arc::default(),
        }));
        let (program, first) = self.first_part(scan, encoded, &waiting.0).await?;
        let first = self.reveal(first)?;
        let (mut page, mut resume_after) = match first.output {
            Ok(page) => (page, first.cut_after),
            Err(error) => return Ok(failed(error)),
        };
        if let Some(last) = &resume_after
            && page.len() < scan.max_rows
            && page.size() < PAGE_BYTES
        {
            let mut rest = scan.range.clone();
            rest.pass(last, scan.reverse);
            let parts = Box::pin(self.later_parts(rest, program, &waiting.0)).await?;
            for (number, (part, last)) in parts.into_iter().enumerate() {
                let Some(part) = part else { break };
                let Part { output, cut_after, .. } = self.reveal(part)?;
                match output {
                    Ok(output) => page.append(&output),
                    Err(error) if number == 0 => return Ok(failed(error)),
                    // The gateway may never ask for rows that lie so far ahead.
                    Err(_) => break,
                }
                let is_cut = cut_after.is_some();
                resume_after = cut_after.or(last);
                if is_cut {
                    break;
                }
            }
        }
        Ok(Output::Page { page, resume_after: resume_after.map(Bytes::from) })
    }

    /// Notes what a part has seen. A program's error may reveal a row, so it counts too.
    fn reveal(&mut self, part: PartRead) -> Result<Part, Refusal> {
        let part = part.map_err(|error| self.site.read_failed(error))?;
        self.depends_on = self.depends_on.max(part.log_index);
        Ok(part)
    }

    async fn first_part(
        &self,
        scan: &ScanAction,
        encoded: &Bytes,
        source: &Arc<Source>,
    ) -> Result<(Arc<dyn Program>, PartRead), Error> {
        let node = &self.site.node;
        let rows = node.options.scan_part_keys.div_ceil(FIRST_PART_DIVISOR);
        let limits = Limits { rows, output_rows: scan.max_rows, output_bytes: PAGE_BYTES };
        let read = move |program: Arc<dyn Program>, source: &Source, range: &KeyRange| {
            let part = source.read(&*program, range, limits);
            (program, part)
        };
        // Another node's call is served by the thread that also sends heartbeats.
        if self.header.txn.run() == node.cluster.run() && encoded.len() <= IN_PLACE_PROGRAM_BYTES {
            // The site has nothing half done here, so a panic in the program is the statement's alone.
            let program = private(|| node.program(encoded, source.abandoned.clone()))?;
            if program.is_brief() {
                return Ok(private(|| read(program, source, &scan.range)));
            }
        }
        let (owner, encoded, source, range) =
            (node.clone(), encoded.clone(), source.clone(), scan.range.clone());
        compute(&**node.lent_hooks()?, move || {
            Ok(read(owner.program(&encoded, source.abandoned.clone())?, &source, &range))
        })
        .await?
    }

    async fn later_parts(
        &self,
        rest: KeyRange,
        program: Arc<dyn Program>,
        source: &Arc<Source>,
    ) -> Result<Vec<(Option<PartRead>, Option<Vec<u8>>)>, Error> {
        let (hooks, part_keys) = (&**self.site.node.lent_hooks()?, self.site.node.options.scan_part_keys);
        let source = source.clone();
        if rest.is_empty() {
            return Ok(Vec::new());
        } else if source.reverse || !program.is_divisible() {
            let limits = Limits { rows: part_keys, output_rows: usize::MAX, output_bytes: OUTPUT_BYTES };
            return Ok(vec![(
                Some(compute(hooks, move || source.read(&*program, &rest, limits)).await?),
                None,
            )]);
        }
        let progress = Mutex::new(Progress { rest: Some(rest), parts: Vec::new(), output_bytes: 0 });
        let division =
            Arc::new(Division { source, program, part_keys, progress, closing: AtomicBool::new(false) });
        let mut jobs = Vec::new();
        for division in std::iter::repeat_n(division.clone(), hooks.cores()) {
            jobs.push(compute(hooks, move || division.work()));
        }
        let hurry = async {
            tokio::time::sleep(TURN).await;
            division.closing.store(true, Relaxed);
            tokio::time::sleep(OVERTIME).await;
            division.source.stopping.store(true, Relaxed);
            std::future::pending().await
        };
        let outcomes = tokio::select! {
            biased;
            outcomes = join_all(jobs) => outcomes,
            never = hurry => never,
        };
        outcomes.into_iter().collect::<Result<(), _>>()?;
        Ok(std::mem::take(&mut division.progress.lock().parts))
    }
}

fn failed(error: Bytes) -> Output {
    Output::Failed(Box::new(Error::Pushdown(error)))
}
