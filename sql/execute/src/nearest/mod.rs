//! Gives a table's rows in the order of their distance from an operand, through an index.
//!
//! A [`Lister`] names rows in the order of lower bounds on their distances. They are fetched in batches, and measured. A
//! measured row goes out once no bound that remains is below its distance, so the order is exactly that of a sort.

mod rings;
mod shortlist;

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use quorate_context::Context;
use quorate_plan::{Approach, Nearest, Scan, table_space};
use quorate_values::encoding::key;
use quorate_values::{Error, Result, Value};

use self::rings::Rings;
use self::shortlist::Shortlists;
pub(crate) use self::shortlist::{FORMAT, Shortlister};
use super::stream::operator;
use super::{Rows, Run, reader};

const MIN_FETCHED_ROWS: usize = 8;
const MAX_FETCHED_ROWS: usize = 256;

/// A distance that compares as in SQL: NaN follows every other number, and null follows that.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Rank(u64);

impl Rank {
    fn of(distance: Option<f64>) -> Rank {
        Rank(match distance {
            None => u64::MAX,
            Some(distance) if distance.is_nan() => u64::MAX - 1,
            Some(distance) if distance < 0.0 => !distance.to_bits(),
            Some(distance) => distance.to_bits() | 1 << 63,
        })
    }
}

/// The lower bound of a row's distance, and the row's key.
type Candidate = (Rank, Vec<u8>);

trait Lister {
    /// The least bound that a row not yet listed can have. `None` once there is no such row.
    fn floor(&self) -> Option<Rank>;

    /// The next candidates in order, which may be none before the end.
    fn more(&mut self, cx: &Context) -> Result<Vec<Candidate>>;
}

/// A measured row's place: its distance, its other sort keys, and its own key.
type Place = (Rank, Vec<u8>, Vec<u8>);

struct Search<'p> {
    scan: &'p Scan,
    nearest: &'p Nearest,
    lister: Box<dyn Lister + 'p>,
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
    let (expected, operand) = (scan.expected.unwrap_or(MAX_FETCHED_ROWS), run.evaluate(&nearest.operand)?);
    let lister: Box<dyn Lister + 'p> = match nearest.approach {
        Approach::Sketches(class) => Box::new(Shortlists::new(scan.space(), class, operand, expected)),
        Approach::Rings(position, ring) => Box::new(Rings::new(scan, ring, position, operand)),
    };
    let mut search = Search {
        scan,
        nearest,
        lister,
        listed: VecDeque::new(),
        appetite: expected.saturating_mul(2).clamp(MIN_FETCHED_ROWS, MAX_FETCHED_ROWS),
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
            } else if self.lister.floor().is_some() {
                self.listed = self.lister.more(cx)?.into();
            } else {
                return Ok(false);
            }
        }
    }

    /// Makes ready the measured rows that no other can precede. Returns whether there were any.
    fn release(&mut self) -> bool {
        let bound = self.listed.front().map(|(bound, _)| *bound).or(self.lister.floor());
        let breaks_ties = self.nearest.order.len() > 1;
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
        if let Some(scanned) = crate::counting::scanned(self.scan) {
            scanned.count(cx, 0, rows.len());
            scanned.count_fetched(cx, rows.len());
        }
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
