//! Lists the rows near an operand through an inverted index, by searching ever wider rings around it.

use quorate_context::{Context, layout};
use quorate_plan::{Scan, table_space};
use quorate_values::index::{Operand, RingFn, Search};
use quorate_values::{Result, Value};
use rustc_hash::FxHashSet;

use super::{Candidate, Lister, Rank};
use crate::matcher::{Found, Matcher};

pub(super) struct Rings<'p> {
    scan: &'p Scan,
    ring: RingFn,
    /// The position of the searched key in its index.
    position: usize,
    operand: Value,
    /// The number of the next ring, and how far the last one was beyond its predecessor.
    step: u32,
    stride: u32,
    /// The search under way and its radius, which is `None` if it reads the whole table.
    current: Option<(Matcher, Option<f64>)>,
    floor: Option<Rank>,
    /// The rows that have been listed, since each search finds those of the last again.
    seen: FxHashSet<Vec<u8>>,
    seen_before: usize,
}

impl<'p> Rings<'p> {
    pub fn new(scan: &'p Scan, ring: RingFn, position: usize, operand: Value) -> Self {
        let (floor, seen) = (Some(Rank::of(Some(f64::NEG_INFINITY))), FxHashSet::default());
        Rings {
            scan,
            ring,
            position,
            operand,
            step: 0,
            stride: 1,
            current: None,
            floor,
            seen,
            seen_before: 0,
        }
    }

    fn widen(&self, cx: &Context) -> Result<(Matcher, Option<f64>)> {
        let operand = Operand { value: &self.operand, position: self.position, env: cx };
        let ring = if self.operand.is_null() { None } else { (self.ring)(&operand, self.step)? };
        let (radius, search) = ring.unzip();
        let search = search.unwrap_or(Search::All).of_key(self.position);
        Ok((Matcher::new(&search, self.scan.space(), table_space(&self.scan.table), false), radius))
    }
}

impl Lister for Rings<'_> {
    fn floor(&self) -> Option<Rank> {
        self.floor
    }

    fn more(&mut self, cx: &Context) -> Result<Vec<Candidate>> {
        let (mut matcher, radius) = self.current.take().map_or_else(|| self.widen(cx), Ok)?;
        let (Some(floor), Some(found)) = (self.floor, matcher.next(cx)?) else {
            // Empty space is crossed quickly, and ever more so once each ring has rows to read again.
            self.stride = match self.seen.len() {
                0 => 2,
                count if count == self.seen_before => self.stride.saturating_mul(2),
                _ => 1,
            };
            (self.step, self.seen_before) = (self.step.saturating_add(self.stride), self.seen.len());
            self.floor = radius.map(|radius| Rank::of(Some(radius)));
            return Ok(Vec::new());
        };
        self.current = Some((matcher, radius));
        let (Found::Entries(page) | Found::Rows(page)) = &found;
        let mut listed = Vec::new();
        for (key, value) in page.iter() {
            let key = if matches!(found, Found::Rows(_)) { key } else { layout::split_entry(value)?.0 };
            if self.seen.insert(key.to_vec()) {
                listed.push((floor, key.to_vec()));
            }
        }
        Ok(listed)
    }
}
