//! Gives a table's rows in the order of their distance from an operand, through an index of sketches.
//!
//! The [`shortlist`] names the rows whose distances have the least lower bounds. They are fetched in that order, in
//! batches, and measured. A measured row goes out once no bound that remains is below its distance, so the order is
//! exactly that of a sort. If the list runs out first, a longer one is made of the rows that follow it. This is the
//! VA-file of Weber, Schek and Blott.

mod shortlist;

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use quorate_context::Context;
use quorate_plan::{Nearest, Scan, table_space};
use quorate_values::encoding::key;
use quorate_values::{Error, Result, Value};

use self::shortlist::{Candidate, Rank, Request};
pub(crate) use self::shortlist::{FORMAT, Shortlister};
use super::stream::operator;
use super::{Rows, Run, reader};

/// The first shortlist is this many times as long as the rows expected, and each next one as the last.
const LIST_GROWTH: usize = 8;
const MIN_LISTED_ROWS: usize = 128;
const MAX_LISTED_ROWS: usize = 1 << 18;
const MIN_FETCHED_ROWS: usize = 8;
const MAX_FETCHED_ROWS: usize = 256;

/// A measured row's place: its distance, its other sort keys, and its own key.
type Place = (Rank, Vec<u8>, Vec<u8>);

struct Search<'p> {
    scan: &'p Scan,
    nearest: &'p Nearest,
    /// For the next shortlist. `None` once the last has been made.
    request: Option<Request>,
    /// The rows that are listed and not yet fetched.
    listed: VecDeque<Candidate>,
    appetite: usize,
    /// The rows that passed the filter. Those that did not fit in `work_mem` are fetched again.
    measured: BTreeMap<Place, Option<Bytes>>,
    held_bytes: usize,
    /// The next rows to go out, with their keys.
    ready: VecDeque<(Vec<u8>, Option<Bytes>)>,
}

pub(super) fn start<'p>(scan: &'p Scan, nearest: &'p Nearest, run: &mut Run) -> Result<Rows<'p>> {
    let expected = scan.expected.unwrap_or(MAX_FETCHED_ROWS).min(MAX_LISTED_ROWS);
    let request = Request {
        class: nearest.class.oid,
        operand: run.evaluate(&nearest.operand)?,
        count: (expected * LIST_GROWTH).clamp(MIN_LISTED_ROWS, MAX_LISTED_ROWS),
        after: None,
    };
    let mut search = Search {
        scan,
        nearest,
        request: Some(request),
        listed: VecDeque::new(),
        appetite: (2 * expected).clamp(MIN_FETCHED_ROWS, MAX_FETCHED_ROWS),
        measured: BTreeMap::new(),
        held_bytes: 0,
        ready: VecDeque::new(),
    };
    Ok(operator(move |run| search.next(run)))
}

impl Search<'_> {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        let cx = run.context();
        loop {
            cx.check_interrupts()?;
            if let Some((_, None)) = self.ready.front() {
                self.fetch_again(cx)?;
            } else if let Some((key, Some(row))) = self.ready.pop_front() {
                if reader::load(self.scan, &key, &row, run)? {
                    return Ok(true);
                }
            } else if self.release() {
                continue;
            } else if !self.listed.is_empty() {
                self.measure(run)?;
            } else if let Some(request) = self.request.take() {
                self.listed = request.send(cx, self.scan.space())?.into();
                let count = (request.count * LIST_GROWTH).min(MAX_LISTED_ROWS);
                self.request = (self.listed.len() == request.count).then(|| Request {
                    count,
                    after: self.listed.back().cloned(),
                    ..request
                });
            } else {
                return Ok(false);
            }
        }
    }

    /// Makes ready the measured rows that no other can precede. Returns whether there were any.
    fn release(&mut self) -> bool {
        let next = self.listed.front().or_else(|| self.request.as_ref()?.after.as_ref());
        let (bound, breaks_ties) = (next.map(|(bound, _)| *bound), self.nearest.order.len() > 1);
        while self.ready.len() < MAX_FETCHED_ROWS
            && let Some(first) = self.measured.first_entry()
            && bound.is_none_or(|bound| first.key().0 < bound || (first.key().0 == bound && !breaks_ties))
        {
            let ((.., key), row) = first.remove_entry();
            self.held_bytes -= row.as_ref().map_or(0, Bytes::len);
            self.ready.push_back((key, row));
        }
        !self.ready.is_empty()
    }

    fn measure(&mut self, run: &mut Run) -> Result<()> {
        let cx = run.context();
        let keys: Vec<&[u8]> = self.listed.iter().take(self.appetite).map(|(_, key)| &key[..]).collect();
        let rows = cx.wait(cx.statement().get_some(table_space(&self.scan.table), &keys))?;
        self.appetite = (self.appetite * 2).min(MAX_FETCHED_ROWS);
        for ((_, row_key), row) in self.listed.drain(..rows.len()).zip(rows) {
            cx.check_interrupts()?;
            let Some(row) = row else { continue };
            if !reader::load(self.scan, &row_key, &row, run)? {
                continue;
            }
            let (mut distance, mut ties) = (Value::Null, Vec::new());
            for (position, sort_key) in self.nearest.order.iter().enumerate() {
                match (position, run.evaluate(&sort_key.scalar)?) {
                    (0, value) => distance = value,
                    (_, value) => key::write(&value, sort_key.order, &mut ties),
                }
            }
            let held = Some(row).filter(|row| self.held_bytes + row.len() <= cx.settings().work_mem);
            self.held_bytes += held.as_ref().map_or(0, Bytes::len);
            self.measured.insert((Rank::of(distance.as_float()), ties, row_key), held);
        }
        Ok(())
    }

    fn fetch_again(&mut self, cx: &Context) -> Result<()> {
        let keys: Vec<&[u8]> = self.ready.iter().filter(|it| it.1.is_none()).map(|it| &it.0[..]).collect();
        let rows = cx.wait(cx.statement().get_some(table_space(&self.scan.table), &keys))?;
        for ((_, place), row) in self.ready.iter_mut().filter(|it| it.1.is_none()).zip(rows) {
            *place = Some(row.ok_or_else(|| Error::internal("a row vanished from its snapshot"))?);
        }
        Ok(())
    }
}
