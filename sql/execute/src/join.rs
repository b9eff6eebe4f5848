//! Joins that find the matches of each outer row by running their inner input for it.

use std::collections::VecDeque;

use quorate_plan::{Join, JoinKind, PlanNode, Scan, Slot, Step};
use quorate_values::{Error, Result, Value};
use rustc_hash::FxHashMap;

use super::reader::Reader;
use super::span::spans;
use super::stream::{filter, operator};
use super::subquery::ENTRY_BYTES;
use super::{Demand, Operator, Rows, Run, explain, rehearsal, start, start_for};

/// A lookup takes this many outer rows at first, since a limit may want few, and then more each time.
const FIRST_LOOKUP_ROWS: usize = 4;
const MAX_LOOKUP_ROWS: usize = 256;
/// A batch also ends once its outer rows and their keys come to this much.
const MAX_LOOKUP_BYTES: usize = 1 << 20;

pub(super) fn nested_loop<'p>(
    join: &'p Join,
    inputs: &'p [PlanNode],
    demand: Demand,
    run: &mut Run,
) -> Result<Rows<'p>> {
    let outer = start_for(demand, &inputs[0], run)?;
    let mut outer = rehearsal::for_join(inputs, join.kind.stops_at_match(), outer, run);
    if let Some(slots) = &join.decided_by {
        return Ok(remembering_loop(join, slots, outer, &inputs[1]));
    }
    let (mut inner, mut is_matched) = (None::<Rows>, false);
    Ok(operator(move |run| {
        loop {
            let Some(rows) = &mut inner else {
                if !outer.next(run)? {
                    return Ok(false);
                }
                (inner, is_matched) = (Some(start(&inputs[1], run)?), false);
                continue;
            };
            if !rows.next(run)? {
                inner = None;
                if !is_matched && join.kind.keeps_unmatched_outer() {
                    run.clear(&join.carried[1]);
                    return Ok(true);
                }
            } else if run.all_hold(&join.conditions)? {
                is_matched = true;
                inner.take_if(|_| join.kind.stops_at_match());
                if join.kind != JoinKind::Anti {
                    return Ok(true);
                }
            }
        }
    }))
}

/// A semi or anti join that runs its inner input once for each set of values in `slots`, as far as `work_mem` allows.
fn remembering_loop<'p>(
    join: &'p Join,
    slots: &'p [Slot],
    mut outer: Rows<'p>,
    inner: &'p PlanNode,
) -> Rows<'p> {
    let (mut known, mut bytes, mut key) = (FxHashMap::<Vec<u8>, bool>::default(), 0, Vec::new());
    operator(move |run| {
        while outer.next(run)? {
            run.pack(&[], slots, &mut key)?;
            let is_matched = match known.get(&key) {
                Some(is_matched) => *is_matched,
                None => {
                    let is_matched = filter(&join.conditions, start(inner, run)?).next(run)?;
                    if bytes > run.budget().bytes {
                        known.clear();
                        bytes = 0;
                    }
                    bytes += ENTRY_BYTES + key.len();
                    known.insert(key.clone(), is_matched);
                    is_matched
                }
            };
            if is_matched == (join.kind == JoinKind::Semi) {
                return Ok(true);
            }
        }
        Ok(false)
    })
}

struct Lookup<'p> {
    join: &'p Join,
    inner: &'p PlanNode,
    scan: &'p Scan,
    /// The outer rows, until they have ended.
    outer: Option<Rows<'p>>,
    /// A batch of outer rows, one after another, and the rows that their keys found.
    saved: Vec<Value>,
    count: usize,
    reader: Option<Reader<'p>>,
    /// The outer row that is being joined, and whether it is in its slots yet.
    current: usize,
    is_restored: bool,
    is_matched: bool,
    /// How many inner rows last had their filter rehearsed, if that is worth doing.
    rehearsed_rows: Option<usize>,
}

pub(super) fn lookup<'p>(
    join: &'p Join,
    inputs: &'p [PlanNode],
    demand: Demand,
    run: &mut Run,
) -> Result<Rows<'p>> {
    let (inner, outer) = (&inputs[1], Some(start_for(demand, &inputs[0], run)?));
    let Step::Scan(scan) = &inner.step else { return Err(Error::internal("a lookup has no scan")) };
    let (saved, count, reader, current, is_restored, is_matched) = Default::default();
    let rehearsed_rows = run.rehearses_conditions(&scan.filter).then_some(0);
    Ok(Box::new(Lookup {
        join,
        inner,
        scan,
        outer,
        saved,
        count,
        reader,
        current,
        is_restored,
        is_matched,
        rehearsed_rows,
    }))
}

impl Lookup<'_> {
    /// The batch's last row is in the slots by now, as the outer input left it.
    fn next_batch(&mut self, run: &mut Run) -> Result<bool> {
        let wanted = (self.count * 4).clamp(FIRST_LOOKUP_ROWS, MAX_LOOKUP_ROWS);
        let (mut keys, mut bytes) = (VecDeque::new(), 0);
        self.saved.clear();
        (self.count, self.current) = (0, 0);
        while self.count < wanted
            && bytes < MAX_LOOKUP_BYTES
            && let Some(outer) = &mut self.outer
        {
            if outer.next(run)? {
                spans(&self.scan.path, run, |span| {
                    bytes += span.memory_size();
                    keys.push_back((self.count, span));
                })?;
                self.saved
                    .extend(run.saved(&self.join.carried[0]).inspect(|value| bytes += value.memory_size()));
                self.count += 1;
            } else {
                self.outer = None;
            }
        }
        explain::count(self.inner, run, self.count as u64, 0);
        super::counting::count_scans(self.scan, run, self.count, 0);
        self.reader = Some(Reader::new(self.scan, keys, run)?.of_every_span());
        Ok(self.count > 0)
    }
}

impl Operator for Lookup<'_> {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        let (cx, Join { kind, conditions, carried: [outer_slots, inner_slots], .. }) =
            (run.context(), self.join);
        loop {
            cx.check_interrupts()?;
            let Some(reader) = self.reader.as_mut().filter(|_| self.current < self.count) else {
                if self.next_batch(run)? {
                    continue;
                }
                return Ok(false);
            };
            let show =
                |row: usize, run: &mut Run| run.restore(outer_slots, &self.saved[row * outer_slots.len()..]);
            if let Some(batch_rows) = &mut self.rehearsed_rows
                && reader.has_row(cx)?
                && reader.rehearse_filter(batch_rows, run, show)?
            {
                self.is_restored = false;
            }
            if !std::mem::replace(&mut self.is_restored, true) {
                show(self.current, run);
            }
            if !reader.has_row(cx)? || reader.tag() != self.current {
                (self.current, self.is_restored) = (self.current + 1, false);
                if !std::mem::take(&mut self.is_matched) && kind.keeps_unmatched_outer() {
                    run.clear(inner_slots);
                    return Ok(true);
                }
            } else if self.is_matched && kind.stops_at_match() {
                reader.skip();
            } else if reader.load(run)? && run.all_hold(conditions)? {
                explain::count(self.inner, run, 0, 1);
                self.is_matched = true;
                if kind.stops_at_match() {
                    reader.leave(self.current);
                }
                if *kind != JoinKind::Anti {
                    return Ok(true);
                }
            }
        }
    }
}
