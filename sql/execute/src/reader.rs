//! Reads the rows of a scan's spans in order, with as few actions as it can.

use std::collections::VecDeque;
use std::rc::Rc;

use bytes::Bytes;
use quorate_context::Context;
use quorate_context::layout::split_entry;
use quorate_plan::{Scan, table_space};
use quorate_txn::{Page, Space};
use quorate_values::encoding::key::{self, Order};
use quorate_values::encoding::row;
use quorate_values::{Error, Result, Value};
use rustc_hash::FxHashMap;

use super::matcher::{Found, Matcher};
use super::rehearsal::{Prefetched, next_batch_rows};
use super::span::Span;
use super::{Run, counting};

/// The most keys or ranges that one action asks for.
pub(super) const MAX_KEYS: usize = 256;

/// Keys and values, each with the tag of the span that it came from.
#[derive(Default)]
struct Batch {
    page: Page,
    /// The last one stands for all further rows too.
    tags: Vec<usize>,
    /// Where each row is in the page, if that holds a repeated row only once.
    places: Option<Vec<usize>>,
    position: usize,
    /// How many of the rows have had their filter rehearsed.
    rehearsed: usize,
}

impl Batch {
    /// Reads as many of the tagged keys as one action allows, and tells how many that was. A key that is repeated,
    /// as when many outer rows join one inner row, is read and held once.
    fn read(
        cx: &Context,
        reader: &Reader,
        space: Space,
        wanted: &[(usize, &[u8])],
    ) -> Result<(Batch, usize)> {
        let may_repeat = !wanted.is_sorted_by(|a, b| a.1 < b.1);
        let (mut keys, mut known) = (Vec::with_capacity(wanted.len()), FxHashMap::default());
        let number_of = |&(_, key): &(usize, _)| {
            let number = if may_repeat { *known.entry(key).or_insert(keys.len()) } else { keys.len() };
            keys.extend((number == keys.len()).then_some(key));
            number
        };
        let numbers: Vec<usize> = wanted.iter().map(number_of).collect();
        let held =
            reader.prefetched.as_ref().map_or(Ok(None), |held| held.rows(reader.scan, space, &keys))?;
        let rows = match held {
            Some(rows) => rows,
            None => cx.wait(cx.statement().get_some_omitting(space, &keys, reader.scan.omit()))?,
        };

        let (mut batch, mut places) = (Batch::default(), Vec::new());
        let store = |(key, row): (&&[u8], Option<Bytes>)| {
            batch.page.push(key, &row?);
            Some(batch.page.len() - 1)
        };
        let stored: Vec<Option<usize>> = keys.iter().zip(rows).map(store).collect();
        let count = numbers.iter().take_while(|number| **number < stored.len()).count();
        for ((tag, _), number) in wanted.iter().zip(&numbers[..count]) {
            batch.tags.extend(stored[*number].map(|_| *tag));
            places.extend(stored[*number]);
        }
        Ok((Batch { places: Some(places), ..batch }, count))
    }

    #[inline]
    fn len(&self) -> usize {
        self.places.as_ref().map_or(self.page.len(), Vec::len)
    }

    #[inline]
    fn get(&self, position: usize) -> (&[u8], &[u8]) {
        let place = self.places.as_ref().map_or(position, |places| places[position]);
        self.page.get(place).unwrap_or_default()
    }

    fn push(&mut self, tag: usize, key: &[u8], value: &[u8]) {
        self.page.push(key, value);
        self.tags.push(tag);
    }

    #[inline]
    fn is_spent(&self) -> bool {
        self.position >= self.len()
    }

    fn tag(&self, position: usize) -> usize {
        self.tags.get(position).or(self.tags.last()).copied().unwrap_or(0)
    }
}

pub(super) struct Reader<'p> {
    scan: &'p Scan,
    space: Space,
    program: Option<Bytes>,
    prefetched: Option<Rc<Prefetched>>,
    spans: VecDeque<(usize, Span)>,
    /// Ranges whose first page has been fetched, with that page until it is taken.
    open: VecDeque<(usize, quorate_txn::Scan, Option<Page>)>,
    /// The search that is under way, and its tag.
    matcher: Option<(usize, Box<Matcher>)>,
    /// How many keys or ranges to ask for next. It starts small if a limit may stop the scan.
    appetite: usize,
    /// Index entries whose rows are still to be fetched.
    entries: Batch,
    rows: Batch,
}

impl<'p> Reader<'p> {
    /// Each span comes with a tag, by which the caller knows its rows.
    pub fn new(scan: &'p Scan, spans: VecDeque<(usize, Span)>, run: &mut Run) -> Result<Reader<'p>> {
        let (open, entries, rows) = Default::default();
        let appetite = scan.expected.unwrap_or(MAX_KEYS).clamp(1, MAX_KEYS);
        Ok(Reader {
            scan,
            space: scan.space(),
            program: program(scan, run)?,
            prefetched: run.prefetched(),
            spans,
            open,
            matcher: None,
            appetite,
            entries,
            rows,
        })
    }

    /// Whether there is another row.
    #[inline]
    pub fn has_row(&mut self, cx: &Context) -> Result<bool> {
        if self.rows.is_spent() { self.refill(cx) } else { Ok(true) }
    }

    /// The tag of the next row.
    pub fn tag(&self) -> usize {
        self.rows.tag(self.rows.position)
    }

    pub fn skip(&mut self) {
        self.rows.position += 1;
    }

    /// Takes the next row into the scan's slots, and returns whether it passes the scan's filter.
    #[inline]
    pub fn load(&mut self, run: &mut Run) -> Result<bool> {
        self.rows.position += 1;
        let (key, value) = self.rows.get(self.rows.position - 1);
        load(self.scan, key, value, run)
    }

    /// Rehearses the filter for the next rows, unless that has been done. `batch_rows` is how many it took last time, and
    /// `show` puts the outer row with a tag in its slots. Returns whether it did anything.
    pub fn rehearse_filter(
        &mut self,
        batch_rows: &mut usize,
        run: &mut Run,
        show: impl Fn(usize, &mut Run),
    ) -> Result<bool> {
        let first = self.rows.position;
        if first < self.rows.rehearsed {
            return Ok(false);
        }
        *batch_rows = next_batch_rows(*batch_rows);
        self.rows.rehearsed = self.rows.len().min(first + *batch_rows);
        run.rehearse(self.rows.rehearsed - first, |run, row| {
            let (key, value) = self.rows.get(first + row);
            show(self.rows.tag(first + row), run);
            load(self.scan, key, value, run).map(drop)
        })?;
        Ok(true)
    }

    /// For a caller that wants something of every span, however few rows it expects of each.
    pub fn of_every_span(self) -> Self {
        Reader { appetite: MAX_KEYS, ..self }
    }

    /// Fetches no further page of the spans with this tag, which is that of the row last taken.
    pub fn leave(&mut self, tag: usize) {
        self.matcher.take_if(|(searched, _)| *searched == tag);
        while self.open.pop_front_if(|(open, ..)| *open == tag).is_some() {}
        while self.spans.pop_front_if(|(waiting, _)| *waiting == tag).is_some() {}
    }

    /// Abandons a rehearsal before a read that cannot be made together with others.
    fn allow_read(&self) -> Result<()> {
        self.prefetched.as_ref().map_or(Ok(()), |prefetched| prefetched.allow_read())
    }

    fn refill(&mut self, cx: &Context) -> Result<bool> {
        let fetches_rows = self.scan.secondary_index().is_some() && self.scan.path.index_only.is_none();
        while self.rows.is_spent() {
            cx.check_interrupts()?;
            if !self.entries.is_spent() {
                self.rows = self.fetch_rows(cx)?;
                self.count(cx, 0, self.rows.len());
                continue;
            }
            if let Some((tag, matcher)) = &mut self.matcher {
                let batch = |page| Batch { page, tags: vec![*tag], ..Batch::default() };
                match matcher.next(cx)? {
                    Some(Found::Entries(page)) => self.entries = batch(page),
                    Some(Found::Rows(page)) => self.rows = batch(page),
                    None => self.matcher = None,
                }
                let left = |batch: &Batch| batch.len().saturating_sub(batch.position);
                self.count(cx, left(&self.entries) + left(&self.rows), left(&self.rows));
                continue;
            }
            let Some(batch) = self.next_batch(cx)? else { return Ok(false) };
            // What goes into a program is counted where that runs.
            if self.program.is_none() {
                self.count(cx, batch.len(), 0);
            }
            *(if fetches_rows { &mut self.entries } else { &mut self.rows }) = batch;
        }
        Ok(true)
    }

    fn count(&self, cx: &Context, read: usize, fetched: usize) {
        if let Some(scanned) = counting::scanned(self.scan)
            && self.prefetched.as_ref().is_none_or(|held| !held.is_rehearsing())
        {
            scanned.count(cx, 0, read);
            if fetched > 0 {
                scanned.count_fetched(cx, fetched);
            }
        }
    }

    fn next_appetite(&mut self) -> usize {
        let grown = (self.appetite * 4).min(MAX_KEYS);
        std::mem::replace(&mut self.appetite, grown)
    }

    fn fetch_rows(&mut self, cx: &Context) -> Result<Batch> {
        let (appetite, entries) = (self.next_appetite(), &self.entries);
        let row_key = |position| Ok((entries.tag(position), split_entry(entries.get(position).1)?.0));
        let wanted =
            (entries.position..entries.len()).take(appetite).map(row_key).collect::<Result<Vec<_>>>()?;
        let (batch, count) = Batch::read(cx, self, table_space(&self.scan.table), &wanted)?;
        self.entries.position += count;
        Ok(batch)
    }

    fn next_batch(&mut self, cx: &Context) -> Result<Option<Batch>> {
        if self.open.is_empty() {
            match self.spans.front() {
                None => return Ok(None),
                Some((_, Span::Key(_))) => return self.get_keys(cx).map(Some),
                Some((_, Span::Range(_))) => self.open_ranges(cx)?,
                Some((tag, Span::Search(search))) => {
                    self.allow_read()?;
                    let (table, reverse) = (table_space(&self.scan.table), self.scan.path.reverse);
                    self.matcher = Some((*tag, Box::new(Matcher::new(search, self.space, table, reverse))));
                    self.spans.pop_front();
                }
            }
        }
        // The pages of ranges that ended at once are joined, so that their rows are fetched together.
        let mut batch = Batch::default();
        while let Some((tag, mut scan, fetched)) = self.open.pop_front() {
            let page = match fetched {
                Some(page) => page,
                None => {
                    // Only a scan that expects few rows is rehearsed beyond its first page.
                    let next = self.next_pages(cx, vec![scan], self.scan.expected.is_some())?.pop();
                    let page;
                    (scan, page) = next.ok_or_else(|| Error::internal("a scan gave no page"))?;
                    page
                }
            };
            let is_last = !scan.is_done() || self.open.is_empty();
            if !scan.is_done() {
                self.open.push_front((tag, scan, None));
            }
            if is_last && batch.page.is_empty() {
                return Ok(Some(Batch { page, tags: vec![tag], ..Batch::default() }));
            }
            page.iter().for_each(|(key, value)| batch.push(tag, key, value));
            if is_last {
                break;
            }
        }
        Ok(Some(batch))
    }

    fn get_keys(&mut self, cx: &Context) -> Result<Batch> {
        let appetite = self.next_appetite();
        let keys = self.spans.iter().take(appetite).map_while(|(tag, span)| match span {
            Span::Key(key) => Some((*tag, &key[..])),
            Span::Range(_) | Span::Search(_) => None,
        });
        let (batch, count) = Batch::read(cx, self, self.space, &Vec::from_iter(keys))?;
        self.spans.drain(..count);
        Ok(batch)
    }

    /// The next page of each of the first scans, of at least one, with its position after that.
    fn next_pages(
        &self,
        cx: &Context,
        mut scans: Vec<quorate_txn::Scan>,
        may_prefetch: bool,
    ) -> Result<Vec<(quorate_txn::Scan, Page)>> {
        let held = match &self.prefetched {
            Some(prefetched) if may_prefetch && self.program.is_none() => {
                prefetched.pages(self.scan, &scans)?
            }
            _ => self.allow_read().map(|()| None)?,
        };
        if let Some(held) = held {
            return Ok(held);
        }
        let pages = cx.wait(cx.statement().pages_together(&mut scans))?;
        Ok(scans.into_iter().zip(pages).collect())
    }

    fn open_ranges(&mut self, cx: &Context) -> Result<()> {
        let scans = self.spans.iter().take(self.appetite).map_while(|(_, span)| match span {
            Span::Range(range) => Some(range_scan(self.scan, range.clone(), self.program.clone())),
            Span::Key(_) | Span::Search(_) => None,
        });
        let opened = self.next_pages(cx, scans.collect(), true)?;
        let tags = self.spans.drain(..opened.len()).map(|(tag, _)| tag);
        self.open.extend(tags.zip(opened).map(|(tag, (scan, page))| (tag, scan, Some(page))));
        Ok(())
    }
}

pub(super) fn range_scan(
    scan: &Scan,
    range: quorate_txn::KeyRange,
    program: Option<Bytes>,
) -> quorate_txn::Scan {
    let plain = quorate_txn::Scan::new(scan.space(), range).reverse(scan.path.reverse).omitting(scan.omit());
    match (program, scan.expected) {
        (Some(program), _) => plain.pushdown(program).expecting(usize::MAX),
        (None, Some(rows)) => plain.expecting(rows),
        (None, None) => plain,
    }
}

/// The scan's label and program, followed by the statement's limit on memory and its inputs' values.
pub(super) fn program(scan: &Scan, run: &mut Run) -> Result<Option<Bytes>> {
    let Some(pushdown) = &scan.pushdown else { return Ok(None) };
    let mut program = counting::label(run.context(), scan)?;
    program.extend_from_slice(&pushdown.program);
    program.extend((run.context().settings().max_statement_memory as u64).to_le_bytes());
    for input in &pushdown.inputs {
        row::write(&run.evaluate(input)?, &mut program);
    }
    Ok(Some(program.into()))
}

/// Fills a scan's slots from a row, an index entry or what its program sent, and tests its filter.
#[inline]
pub(super) fn load<'a>(scan: &Scan, mut key: &'a [u8], value: &'a [u8], run: &mut Run) -> Result<bool> {
    match (&scan.pushdown, &scan.path.index_only) {
        (Some(pushdown), _) => pushdown.outputs.decode(value, &mut run.frame)?,
        (None, None) => scan.columns.decode(value, &mut run.frame)?,
        (None, Some(columns)) => {
            let stored;
            (key, stored) = split_entry(value)?;
            columns.stored.decode(stored, &mut run.frame)?;
            let mut rest = key;
            for slot in &columns.from_key {
                match slot {
                    Some(slot) => run.set(*slot, key::read(&mut rest, Order::ASCENDING)?),
                    None => key::skip(&mut rest, Order::ASCENDING)?,
                }
            }
        }
    }
    scan.system.identity.load(key, value, &mut run.frame);
    if let Some(slot) = scan.system.table {
        run.set(slot, scan.table.id.into());
    }
    if !run.all_hold(&scan.filter)? {
        return Ok(false);
    }
    for (slot, bytes) in [(scan.system.key, key), (scan.system.row, value)] {
        if let Some(slot) = slot {
            run.set(slot, Value::from(bytes));
        }
    }
    Ok(true)
}
