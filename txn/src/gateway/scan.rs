//! Scans, a page at a time, with the transaction's own writes merged in.

use std::cmp::Ordering;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;
use futures::future::join_all;
use quorate_replication::ClusterVersion;
use quorate_storage::blobs::lacking_bytes;

use crate::hooks::compute;
use crate::protocol::{Action, Output, ROWS_BYTES, ReadAt, ScanAction, unexpected};
use crate::{Error, Isolation, KeyRange, Omit, Page, Program, Result, Space, Statement};

const FIRST_PAGE_ROWS: usize = 512;
const MAX_PAGE_ROWS: usize = 8192;
const PAGE_GROWTH: usize = 4;

/// A scan's position. Pass it to [`Statement::next_page`] until that returns `None`.
#[derive(Clone)]
pub struct Scan {
    pub(super) space: Space,
    /// The keys not yet covered.
    pub(super) range: KeyRange,
    pub(super) reverse: bool,
    pub(super) page_rows: usize,
    pub(super) program: Option<Bytes>,
    pub(super) omit: Omit,
    /// The program made ready at the gateway, once a page has had to be put through it there.
    own_program: Option<Arc<OwnProgram>>,
    /// How to read, once the first page has fixed a snapshot or locked the range.
    at: Option<ReadAt>,
    done: bool,
    /// The page now asked for is one of many, and so is not wanted if it has a large row.
    is_ahead: bool,
    /// A page with a large row was refused, so the scan is no longer read beside others.
    has_large_rows: bool,
}

struct OwnProgram {
    program: Arc<dyn Program>,
    abandoned: Arc<AtomicBool>,
}

impl Drop for OwnProgram {
    fn drop(&mut self) {
        self.abandoned.store(true, Relaxed);
    }
}

impl Scan {
    pub fn new(space: Space, range: KeyRange) -> Scan {
        let done = range.is_empty();
        Scan {
            space,
            range,
            reverse: false,
            page_rows: FIRST_PAGE_ROWS,
            program: None,
            omit: Omit::NONE,
            own_program: None,
            at: None,
            done,
            is_ahead: false,
            has_large_rows: false,
        }
    }

    pub fn reverse(self, reverse: bool) -> Scan {
        Scan { reverse, ..self }
    }

    /// How many rows the caller expects to want. It sizes the first page; later ones grow.
    pub fn expecting(self, rows: usize) -> Scan {
        Scan { page_rows: rows.clamp(1, MAX_PAGE_ROWS), ..self }
    }

    /// Passes the rows through the [`Program`] that these bytes encode.
    pub fn pushdown(self, program: Bytes) -> Scan {
        Scan { program: Some(program), ..self }
    }

    /// Lets its rows lack these blobs.
    pub fn omitting(self, omit: Omit) -> Scan {
        Scan { omit, ..self }
    }

    /// Reads what has been committed by the time of its first page, and locks nothing, at any isolation level.
    pub fn latest(self) -> Scan {
        Scan { at: Some(ReadAt::Clock), ..self }
    }

    /// The keys that it has yet to cover.
    pub fn range(&self) -> &KeyRange {
        &self.range
    }

    pub fn is_done(&self) -> bool {
        self.done
    }

    /// A site's page, and the last key it covers unless that is the whole range.
    pub(super) fn take_page(&mut self, output: Output) -> Result<(Page, Option<Bytes>)> {
        match output {
            Output::Page { page, resume_after } => Ok((page, resume_after)),
            Output::Skipped if self.is_ahead => {
                self.has_large_rows = true;
                Ok(Default::default())
            }
            other => Err(unexpected(other)),
        }
    }

    /// Has its later pages read at the snapshot of its first.
    pub(super) fn keep_snapshot(&mut self, at: crate::Timestamp) {
        self.at = Some(ReadAt::Snapshot(at));
    }

    /// Moves past `last_key`, or to the end.
    pub(super) fn advance(&mut self, last_key: Option<&[u8]>) {
        if let Some(key) = last_key {
            self.range.pass(key, self.reverse);
        }
        self.done = last_key.is_none() || self.range.is_empty();
        self.page_rows = (self.page_rows * PAGE_GROWTH).min(MAX_PAGE_ROWS);
    }
}

impl Statement {
    /// The next rows of a scan. A page may be empty before the end.
    pub async fn next_page(&self, scan: &mut Scan) -> Result<Option<Page>> {
        if scan.done {
            return Ok(None);
        } else if let Some(past) = &self.past {
            return Box::pin(self.past_page(past, scan)).await.map(Some);
        }
        self.take_lasting_snapshot(Some(scan.space.tablespace)).await?;
        let (has_own_writes, all_buffered) = {
            let state = self.core().active()?;
            let has_own_writes = state.buffer.range(scan.space, &scan.range, self.step()).next().is_some();
            (has_own_writes, state.is_all_buffered(scan.space))
        };
        if !has_own_writes && !all_buffered {
            let (page, last_key) = self.stored_page(scan, scan.program.clone()).await?;
            scan.advance(last_key.as_deref());
            return Ok(Some(page));
        }
        let (stored, last_stored) = match all_buffered {
            true => self.lock_tables(false).await.map(|()| (Page::default(), None))?,
            false => self.stored_page(scan, None).await?,
        };
        let (page, last_key) = {
            let state = self.core().active()?;
            let own = state.buffer.range(scan.space, &scan.range, self.step());
            match scan.reverse {
                true => merge(&stored, last_stored, own.rev(), scan),
                false => merge(&stored, last_stored, own, scan),
            }
        };
        let page = self.fill_page(scan.space, page, scan.omit).await?;
        scan.advance(last_key.as_deref());
        self.run_program_here(scan, page).await.map(Some)
    }

    /// Passes stored rows through the scan's program, if it has one.
    pub(super) async fn run_program_here(&self, scan: &mut Scan, page: Page) -> Result<Page> {
        let node = self.core().node();
        let own = match (&scan.program, &mut scan.own_program) {
            (None, _) => return Ok(page),
            (_, Some(ready)) => ready,
            (Some(encoded), ready) => {
                let abandoned = Arc::<AtomicBool>::default();
                let program = node.program(encoded, abandoned.clone())?;
                ready.insert(Arc::new(OwnProgram { program, abandoned }))
            }
        };
        let (is_brief, program) = (own.program.is_brief(), own.program.clone());
        let run = move || {
            let (mut running, mut output) = (program.start(), Page::default());
            page.iter().try_for_each(|(key, value)| running.row(key, value, &mut output))?;
            running.finish(&mut output).map(|()| output)
        };
        let output = if is_brief { run() } else { compute(&**node.lent_hooks()?, run).await? };
        output.map_err(Error::Pushdown)
    }

    /// The next page of each scan, fetched in parallel. So that large rows are held one at a time, only the first
    /// scan that is not done is sure to advance; another's page may be empty instead.
    pub async fn next_pages(&self, scans: &mut [Scan]) -> Result<Vec<Option<Page>>> {
        self.start().await?;
        let may_wait = self.core().active()?.isolation == Isolation::Serializable;
        let in_turn = may_wait && scans.iter().any(|scan| scan.at.is_none() && !scan.done);
        let first = scans.iter().position(|scan| !scan.done);
        let mut fetches = Vec::with_capacity(scans.len());
        for (place, scan) in scans.iter_mut().enumerate() {
            fetches.push(self.page_among_many(scan, Some(place) == first));
        }
        if !in_turn {
            return join_all(fetches).await.into_iter().collect();
        }
        let mut pages = Vec::with_capacity(fetches.len());
        for fetch in fetches {
            pages.push(fetch.await?);
        }
        Ok(pages)
    }

    async fn page_among_many(&self, scan: &mut Scan, is_first: bool) -> Result<Option<Page>> {
        if scan.has_large_rows && !is_first && !scan.done {
            return Ok(Some(Page::default()));
        }
        let mut trial = Scan { is_ahead: !is_first, ..scan.clone() };
        let page = self.next_page(&mut trial).await?;
        if !is_first && !scan.done && (trial.has_large_rows || page.as_ref().is_some_and(Page::has_large_row))
        {
            scan.has_large_rows = true;
            return Ok(Some(Page::default()));
        }
        *scan = Scan { is_ahead: false, ..trial };
        Ok(page)
    }

    pub(super) fn scan_action(&self, scan: &Scan, action: ScanAction) -> Action {
        match scan.is_ahead && self.core().node().cluster.version() >= ClusterVersion::V2 {
            true => Action::ScanAhead(action),
            false => Action::Scan(action),
        }
    }

    /// A page from the lock site, and the last key it covers unless that is the whole range.
    async fn stored_page(&self, scan: &mut Scan, program: Option<Bytes>) -> Result<(Page, Option<Bytes>)> {
        let tables = self.tables_for(scan.space.tablespace).await?;
        let mut view = self.read_view(scan.space)?;
        (view.at, view.omit) = (scan.at.unwrap_or(view.at), scan.omit);
        let (asked, range) = (view.at, scan.range.clone());
        let action = ScanAction {
            space: scan.space.id,
            range,
            reverse: scan.reverse,
            max_rows: scan.page_rows,
            program,
            view,
        };
        let acted = self.core().act(scan.space.tablespace, tables, self.scan_action(scan, action)).await?;
        self.adopt_snapshot(scan.space, asked, &acted);
        scan.at = Some(match asked {
            ReadAt::Locking | ReadAt::Newest => ReadAt::Newest,
            ReadAt::Clock | ReadAt::Snapshot(_) => ReadAt::Snapshot(acted.at),
        });
        scan.take_page(acted.output)
    }
}

/// Lays `own` writes over a `stored` page that covers the scan's range as far as `last_stored`.
/// Returns the rows, and the last key they cover unless that is the whole range.
fn merge<'a>(
    stored: &'a Page,
    last_stored: Option<Bytes>,
    own: impl Iterator<Item = (&'a [u8], Option<&'a [u8]>)>,
    scan: &Scan,
) -> (Page, Option<Bytes>) {
    let order = |a: &[u8], b: &[u8]| if scan.reverse { b.cmp(a) } else { a.cmp(b) };
    let limit = last_stored.clone();
    let mut own =
        own.take_while(|(key, _)| limit.as_deref().is_none_or(|last| order(key, last).is_le())).peekable();
    let mut stored = stored.iter().map(|(key, value)| (key, Some(value))).peekable();
    let (mut page, mut lacking) = (Page::default(), 0);
    loop {
        let first = match (own.peek(), stored.peek()) {
            (Some((own, _)), Some((stored, _))) => order(own, stored),
            (Some(_), None) => Ordering::Less,
            (None, _) => Ordering::Greater,
        };
        let from_store = if first.is_ge() { stored.next() } else { None };
        let Some((key, value)) = (if first.is_le() { own.next() } else { from_store }) else {
            return (page, last_stored);
        };
        if let Some(value) = value {
            page.push(key, value);
            lacking += lacking_bytes(value, scan.omit);
        }
        if page.len() >= scan.page_rows || lacking >= ROWS_BYTES {
            return (page, Some(Bytes::copy_from_slice(key)));
        }
    }
}
