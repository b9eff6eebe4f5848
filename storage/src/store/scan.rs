//! Ordered scans: the keys in memory, merged with the rows of the blocks on disk.

use std::cmp::Ordering;
use std::ops::{Bound, ControlFlow, RangeBounds};

use super::block::{Block, Row};
use super::keys::{PREFIX_BYTES, after_blocks, block_key, is_block_of};
use super::layers::Layers;
use super::leaps::Leaper;
use super::memory::DeadRange;
use super::reader::Reader;
use super::recent_keys::{RecentKeys, in_scan_order};
use crate::{Found, Result, Scan, ScanEnd, SpaceId};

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
    let mut reporter = Reporter { scan, visit, examined: 0, end, leaper: Leaper::new(reader, space) };
    let mut leapt: Option<DeadRange> = None;
    loop {
        let rest = match &leapt {
            None => scan,
            Some(range) if scan.reverse => Scan { upper: Bound::Excluded(&range.start[..]), ..scan },
            Some(range) => Scan { lower: Bound::Included(&range.end[..]), ..scan },
        };
        let recent = RecentKeys::new(reader, space, rest);
        Scanner { reader, scan: rest, recent, reporter: &mut reporter }.visit_all(space)?;
        let Some(range) = reporter.leaper.leap.take() else { break };
        reporter.end.log_index = reporter.end.log_index.max(range.log_index);
        leapt = Some(range);
    }
    reporter.leaper.land();
    Ok(reporter.end)
}

pub(super) fn part_end(
    layers: &Layers,
    space: SpaceId,
    from: &[u8],
    mut keys: usize,
    mut bytes: usize,
) -> Result<Option<Vec<u8>>> {
    let ends = layers.recent().filter_map(|recent| {
        let layer = recent.rows.read();
        let mut entries = layer.spaces.get(&space)?.keys.ascending(Bound::Included(from));
        entries.nth(keys.saturating_sub(1)).map(|entry| entry.key.to_vec())
    });
    let in_memory = ends.min();
    let Some(entries) = layers.base.entries() else { return Ok(in_memory) };
    let mut cursor = entries.cursor(Bound::Included(&block_key(space, from)))?;
    while let Some((key, block)) = entries.file.check(cursor.next())?
        && is_block_of(space, key.value())
        && let last = &key.value()[PREFIX_BYTES..]
        && in_memory.as_deref().is_none_or(|end| last < end)
    {
        keys = keys.saturating_sub(Block::parse(block.value())?.len());
        bytes = bytes.saturating_sub(block.value().len());
        if keys == 0 || bytes == 0 {
            return Ok(Some(last.to_vec()));
        }
    }
    Ok(in_memory)
}

/// Reads as far as the scan's end or its next leap.
struct Scanner<'a, 'r, F> {
    reader: &'a Reader<'a>,
    scan: Scan<'a>,
    recent: RecentKeys<'a>,
    reporter: &'a mut Reporter<'r, F>,
}

impl<F: FnMut(&[u8], Found<&[u8]>) -> ControlFlow<()>> Scanner<'_, '_, F> {
    fn visit_all(mut self, space: SpaceId) -> Result<()> {
        if self.visit_blocks(space)?.is_continue() {
            while let Some(recent) = self.recent.peek()
                && self.reporter.report(recent.key, recent.found).is_continue()
            {
                self.recent.advance();
            }
        }
        Ok(())
    }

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
    #[inline(always)]
    fn visit_row(&mut self, row: Row<'_>) -> Result<ControlFlow<()>> {
        let mut found = Found::default();
        while let Some(recent) = self.recent.peek()
            && let order @ (Ordering::Less | Ordering::Equal) =
                in_scan_order(self.scan.reverse, recent.key, row.key)
        {
            if order.is_eq() && !recent.finished {
                found.staged_by = recent.found.staged_by;
                self.recent.advance();
                break;
            }
            let flow = self.reporter.report(recent.key, recent.found);
            self.recent.advance();
            if order.is_eq() || flow.is_break() {
                return Ok(flow);
            }
        }
        if let Some(link) = self.reader.search_chain(row.chain, &mut found)? {
            let older = self.reader.search_history(link, found.staged_by)?;
            return Ok(self.reporter.report(row.key, older.with_value(older.value.as_deref())));
        }
        Ok(self.reporter.report(row.key, found))
    }
}

struct Reporter<'a, F> {
    scan: Scan<'a>,
    visit: F,
    examined: usize,
    end: ScanEnd,
    leaper: Leaper<'a>,
}

impl<F: FnMut(&[u8], Found<&[u8]>) -> ControlFlow<()>> Reporter<'_, F> {
    #[inline(always)]
    fn report(&mut self, key: &[u8], found: Found<&[u8]>) -> ControlFlow<()> {
        self.end.log_index = self.end.log_index.max(found.log_index);
        self.examined += 1;
        let wanted = found.value.is_some()
            || self.scan.include_absent && (found.timestamp != 0 || found.own || found.staged_by.is_some());
        if wanted && (self.visit)(key, found).is_break() || self.examined >= self.scan.max_keys {
            self.end.resume_after = Some(key.to_vec());
            return ControlFlow::Break(());
        }
        if found.value.is_some() || found.own || found.staged_by.is_some() || self.scan.include_absent {
            self.leaper.land();
            return ControlFlow::Continue(());
        }
        self.leaper.pass(key)
    }
}
