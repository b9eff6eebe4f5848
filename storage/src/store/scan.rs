//! Ordered scans: the keys in memory, merged with the rows of the blocks on disk.

use std::cmp::Ordering;
use std::collections::VecDeque;
use std::ops::{Bound, ControlFlow, RangeBounds};

use parking_lot::RwLock;
use smallvec::SmallVec;

use super::block::{Block, Row};
use super::keys::{PREFIX_BYTES, after_blocks, block_key, is_block_of};
use super::memory::{Entry, Key, Layer, VersionId};
use super::reader::{Reader, Search};
use crate::{Found, Result, Scan, ScanEnd, SpaceId};

/// Keys are copied out of a layer in runs that double in length: a short scan copies little, and a long
/// one never holds the layer's lock for long.
const FIRST_RUN_KEYS: usize = 4;
const LONGEST_RUN_KEYS: usize = 256;

pub(super) fn scan(
    reader: &Reader<'_>,
    space: SpaceId,
    scan: Scan<'_>,
    visit: impl FnMut(&[u8], Found<&[u8]>) -> ControlFlow<()>,
) -> Result<ScanEnd> {
    let end = ScanEnd { resume_after: None, log_index: 0 };
    if reader.is_dropped(space) {
        return Ok(end);
    }
    let mut recent = RecentKeys::new(reader, space, scan);
    let mut scanner = Scanner { reader, scan, next_recent: recent.next(), recent, visit, examined: 0, end };
    if scanner.visit_blocks(space)?.is_continue() {
        while let Some((key, search)) = scanner.take_recent()
            && scanner.report_recent(&key, &search).is_continue()
        {}
    }
    Ok(scanner.end)
}

fn in_scan_order(reverse: bool, left: &[u8], right: &[u8]) -> Ordering {
    if reverse { right.cmp(left) } else { left.cmp(right) }
}

struct Scanner<'a, F> {
    reader: &'a Reader<'a>,
    scan: Scan<'a>,
    recent: RecentKeys<'a>,
    next_recent: Option<(Key, Search)>,
    visit: F,
    examined: usize,
    end: ScanEnd,
}

impl<F: FnMut(&[u8], Found<&[u8]>) -> ControlFlow<()>> Scanner<'_, F> {
    fn visit_blocks(&mut self, space: SpaceId) -> Result<ControlFlow<()>> {
        let Some(entries) = self.reader.entries(space)? else {
            return Ok(ControlFlow::Continue(()));
        };
        let Scan { lower, upper, reverse, .. } = self.scan;
        let start = match if reverse { upper } else { lower } {
            Bound::Included(key) | Bound::Excluded(key) => block_key(space, key),
            Bound::Unbounded if reverse => after_blocks(space),
            Bound::Unbounded => block_key(space, &[]),
        };
        let mut cursor = entries.cursor(Bound::Included(&start))?;
        // Blocks go by their last key, so the one after the cursor may begin within the bounds.
        if reverse
            && entries.file.check(cursor.peek_next())?.is_some_and(|(key, _)| is_block_of(space, key.value()))
        {
            entries.file.check(cursor.next())?;
        }
        while let Some((key, block)) =
            entries.file.check(if reverse { cursor.prev() } else { cursor.next() })?
            && is_block_of(space, key.value())
        {
            let block = Block::parse(block.value())?;
            let (first, last) = (block.row(0)?.key, &key.value()[PREFIX_BYTES..]);
            let (starts_inside, ends_inside) = (
                RangeBounds::<[u8]>::contains(&(lower, Bound::Unbounded), first),
                RangeBounds::<[u8]>::contains(&(Bound::Unbounded, upper), last),
            );
            let mut slots = block.slots(
                if starts_inside { Bound::Unbounded } else { lower },
                if ends_inside { Bound::Unbounded } else { upper },
            )?;
            while let Some(slot) = if reverse { slots.next_back() } else { slots.next() } {
                if self.visit_row(block.row(slot)?)?.is_break() {
                    return Ok(ControlFlow::Break(()));
                }
            }
            if !(if reverse { starts_inside } else { ends_inside }) {
                break;
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    /// Visits the keys in memory that come before a stored row, and then that row.
    #[inline]
    fn visit_row(&mut self, row: Row<'_>) -> Result<ControlFlow<()>> {
        let mut found = Found::default();
        while let Some((key, _)) = &self.next_recent
            && let order @ (Ordering::Less | Ordering::Equal) = in_scan_order(self.scan.reverse, key, row.key)
            && let Some((key, search)) = self.take_recent()
        {
            if order.is_eq() && !search.finished {
                found.staged_by = search.found.staged_by;
                break;
            }
            let flow = self.report_recent(&key, &search);
            if order.is_eq() || flow.is_break() {
                return Ok(flow);
            }
        }
        if let Some(link) = self.reader.search_chain(row.chain, &mut found)? {
            let older = self.reader.search_history(link, found.staged_by)?;
            return Ok(self.report(row.key, older.with_value(older.value.as_deref())));
        }
        Ok(self.report(row.key, found))
    }

    fn take_recent(&mut self) -> Option<(Key, Search)> {
        std::mem::replace(&mut self.next_recent, self.recent.next())
    }

    fn report_recent(&mut self, key: &[u8], search: &Search) -> ControlFlow<()> {
        self.report(key, search.found.with_value(search.found.value.as_deref()))
    }

    #[inline]
    fn report(&mut self, key: &[u8], found: Found<&[u8]>) -> ControlFlow<()> {
        self.end.log_index = self.end.log_index.max(found.log_index);
        self.examined += 1;
        let wanted = found.value.is_some()
            || self.scan.include_absent && (found.timestamp != 0 || found.own || found.staged_by.is_some());
        if wanted && (self.visit)(key, found).is_break() || self.examined >= self.scan.max_keys {
            self.end.resume_after = Some(key.to_vec());
            return ControlFlow::Break(());
        }
        ControlFlow::Continue(())
    }
}

/// The keys of all layers in memory, in scan order, each with the result of searching those layers.
struct RecentKeys<'a> {
    /// Newest layer first.
    cursors: SmallVec<[LayerCursor<'a>; 2]>,
    reverse: bool,
}

impl<'a> RecentKeys<'a> {
    fn new(reader: &'a Reader<'a>, space: SpaceId, scan: Scan<'a>) -> RecentKeys<'a> {
        let cursors = reader.current.layers.recent().map(|recent| {
            let mut cursor = LayerCursor {
                reader,
                layer: &recent.rows,
                space,
                scan,
                run: VecDeque::new(),
                run_keys: FIRST_RUN_KEYS,
                has_more: false,
            };
            cursor.copy_run(if scan.reverse { scan.upper } else { scan.lower });
            cursor
        });
        RecentKeys { cursors: cursors.collect(), reverse: scan.reverse }
    }

    fn next(&mut self) -> Option<(Key, Search)> {
        let (active, frozen) = match &mut self.cursors[..] {
            [active, frozen] => (active, frozen),
            cursors => return cursors.first_mut()?.next(),
        };
        let order = match (active.run.front(), frozen.run.front()) {
            (Some((newer, _)), Some((older, _))) => in_scan_order(self.reverse, newer, older),
            (Some(_), None) => Ordering::Less,
            (None, _) => Ordering::Greater,
        };
        match order {
            Ordering::Less => active.next(),
            Ordering::Greater => frozen.next(),
            Ordering::Equal => {
                let ((key, newer), (_, mut older)) = (active.next()?, frozen.next()?);
                older.found.staged_by = newer.found.staged_by.or(older.found.staged_by);
                Some((key, if newer.finished { newer } else { older }))
            }
        }
    }
}

struct LayerCursor<'a> {
    reader: &'a Reader<'a>,
    layer: &'a RwLock<Layer>,
    space: SpaceId,
    scan: Scan<'a>,
    /// Empty only at the end.
    run: VecDeque<(Key, Search)>,
    run_keys: usize,
    has_more: bool,
}

impl LayerCursor<'_> {
    fn next(&mut self) -> Option<(Key, Search)> {
        let (key, search) = self.run.pop_front()?;
        if self.run.is_empty() && self.has_more {
            self.run_keys = (self.run_keys * 2).min(LONGEST_RUN_KEYS);
            self.copy_run(Bound::Excluded(&key));
        }
        Some((key, search))
    }

    fn copy_run(&mut self, from: Bound<&[u8]>) {
        let layer = self.layer.read();
        let Some(space) = layer.spaces.get(&self.space) else { return };
        if self.scan.reverse {
            self.copy(&layer, space.keys.descending(from), (self.scan.lower, Bound::Unbounded));
        } else {
            self.copy(&layer, space.keys.ascending(from), (Bound::Unbounded, self.scan.upper));
        }
    }

    fn copy<'b>(
        &mut self,
        layer: &Layer,
        entries: impl Iterator<Item = &'b Entry<VersionId>>,
        bounds: impl RangeBounds<[u8]>,
    ) {
        for entry in entries.take(self.run_keys).take_while(|entry| bounds.contains(&*entry.key)) {
            let mut search = Search::default();
            self.reader.search_layer(layer, entry.value, &mut search);
            self.run.push_back((Key::from_slice(&entry.key), search));
        }
        self.has_more = self.run.len() == self.run_keys;
    }
}
