//! Reading deleted rows.
//!
//! A flush moves a deleted row out of its block, to a *tombstone* among blocks of their own, so that scans of the
//! present never meet it. A key that is written again takes over its tombstone's chain. The tombstone may then be
//! outdated, so it is consulted only where the other layers find no version.

use std::cmp::Ordering;
use std::ops::{Bound, ControlFlow, Range};

use bytes::Bytes;

use super::base::{Entries, Guard};
use super::block::Block;
use super::file::{Raw, ReadTable};
use super::keys::Shelf;
use super::memory::Key;
use super::reader::Reader;
use crate::{Found, Result, Scan, ScanEnd, SpaceId};

/// Whether a search ended at a version that still matters.
pub(super) fn is_settled<V>(found: &Found<V>) -> bool {
    found.value.is_some() || found.timestamp != 0 || found.own
}

/// Scans a space's rows, and its tombstones too if the scan could see anything in them.
#[inline]
pub(super) fn scan(
    reader: &Reader<'_>,
    space: SpaceId,
    scan: Scan<'_>,
    mut visit: impl FnMut(&[u8], Found<&[u8]>) -> ControlFlow<()>,
) -> Result<ScanEnd> {
    match reader.tombstones(space, scan.include_absent)? {
        Some(entries) => scan_with_tombstones(reader, entries, space, scan, &mut visit),
        None => super::scan::scan(reader, space, scan, visit),
    }
}

type Visitor<'a> = dyn FnMut(&[u8], Found<&[u8]>) -> ControlFlow<()> + 'a;

fn scan_with_tombstones(
    reader: &Reader<'_>,
    entries: Entries<'_, ReadTable>,
    space: SpaceId,
    scan: Scan<'_>,
    visit: &mut Visitor<'_>,
) -> Result<ScanEnd> {
    let tombstones = Tombstones::new(entries, Shelf::tombstones(space), scan)?;
    let mut merge = Merge { reader, tombstones, scan, visit, examined: 0, stopped_at: None };
    let mut flow = Ok(ControlFlow::Continue(()));
    let end = super::scan::scan(reader, space, Scan { include_absent: true, ..scan }, |key, found| {
        flow = merge.visit_row(key, found);
        flow.as_ref().map_or(ControlFlow::Break(()), |flow| *flow)
    })?;
    if flow?.is_continue() {
        _ = merge.visit_tombstones(end.resume_after.as_deref(), Ordering::is_le)?;
    }
    Ok(ScanEnd { resume_after: merge.stopped_at.or(end.resume_after), log_index: end.log_index })
}

struct Merge<'a, 'v> {
    reader: &'a Reader<'a>,
    tombstones: Tombstones<'a>,
    scan: Scan<'a>,
    visit: &'a mut Visitor<'v>,
    examined: usize,
    stopped_at: Option<Vec<u8>>,
}

impl Merge<'_, '_> {
    fn visit_row(&mut self, key: &[u8], found: Found<&[u8]>) -> Result<ControlFlow<()>> {
        if self.visit_tombstones(Some(key), Ordering::is_lt)?.is_break() {
            return Ok(ControlFlow::Break(()));
        }
        match self.tombstones.next_if(|tombstone| tombstone == key, self.reader)? {
            Some((_, deleted)) if !is_settled(&found) => {
                let deleted = deleted.with_value(deleted.value.as_deref());
                Ok(self.report(key, Found { staged_by: found.staged_by, ..deleted }))
            }
            _ => Ok(self.report(key, found)),
        }
    }

    /// Visits tombstones while their order against `limit` is `wanted`.
    fn visit_tombstones(
        &mut self,
        limit: Option<&[u8]>,
        wanted: fn(Ordering) -> bool,
    ) -> Result<ControlFlow<()>> {
        let reverse = self.scan.reverse;
        let is_due = |key: &[u8]| {
            limit.is_none_or(|limit| wanted(if reverse { limit.cmp(key) } else { key.cmp(limit) }))
        };
        while let Some((key, found)) = self.tombstones.next_if(is_due, self.reader)? {
            if self.report(&key, found.with_value(found.value.as_deref())).is_break() {
                return Ok(ControlFlow::Break(()));
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    fn report(&mut self, key: &[u8], found: Found<&[u8]>) -> ControlFlow<()> {
        self.examined += 1;
        let wanted = found.value.is_some()
            || self.scan.include_absent && (is_settled(&found) || found.staged_by.is_some());
        if wanted && (self.visit)(key, found).is_break() || self.examined >= self.scan.max_keys {
            self.stopped_at = Some(key.to_vec());
            return ControlFlow::Break(());
        }
        ControlFlow::Continue(())
    }
}

/// The tombstones within a scan's bounds, in its order.
struct Tombstones<'a> {
    entries: Entries<'a, ReadTable>,
    cursor: redb::Cursor<'a, Raw, Raw>,
    shelf: Shelf,
    scan: Scan<'a>,
    /// The current block and its slots still to come, of which there is at least one. `None` at the end.
    block: Option<(Guard<'a>, Range<usize>)>,
}

impl<'a> Tombstones<'a> {
    fn new(entries: Entries<'a, ReadTable>, shelf: Shelf, scan: Scan<'a>) -> Result<Tombstones<'a>> {
        let start = match if scan.reverse { scan.upper } else { scan.lower } {
            Bound::Included(key) | Bound::Excluded(key) => shelf.key(key),
            Bound::Unbounded if scan.reverse => shelf.end(),
            Bound::Unbounded => shelf.key(&[]),
        };
        let mut cursor = entries.cursor(Bound::Included(&start))?;
        // Blocks go by their last key, so the one after the cursor may begin within the bounds.
        if scan.reverse
            && entries.file.check(cursor.peek_next())?.is_some_and(|(key, _)| shelf.holds(key.value()))
        {
            entries.file.check(cursor.next())?;
        }
        let mut tombstones = Tombstones { entries, cursor, shelf, scan, block: None };
        // The first block may lie just outside the bounds.
        tombstones.next_block()?;
        if tombstones.block.is_none() {
            tombstones.next_block()?;
        }
        Ok(tombstones)
    }

    fn next_block(&mut self) -> Result<()> {
        self.block = None;
        let next = if self.scan.reverse { self.cursor.prev() } else { self.cursor.next() };
        if let Some((key, block)) = self.entries.file.check(next)?
            && self.shelf.holds(key.value())
        {
            let slots = Block::parse(block.value())?.slots(self.scan.lower, self.scan.upper)?;
            self.block = (!slots.is_empty()).then_some((block, slots));
        }
        Ok(())
    }

    /// The next tombstone's key and what the reader finds in it, if that key is `wanted`.
    fn next_if(
        &mut self,
        wanted: impl Fn(&[u8]) -> bool,
        reader: &Reader<'_>,
    ) -> Result<Option<(Key, Found<Bytes>)>> {
        let Some((block, slots)) = &mut self.block else { return Ok(None) };
        let row =
            Block::parse(block.value())?.row(if self.scan.reverse { slots.end - 1 } else { slots.start })?;
        if !wanted(row.key) {
            return Ok(None);
        }
        let tombstone = (row.key.into(), reader.search_row(row.chain, None)?);
        _ = if self.scan.reverse { slots.next_back() } else { slots.next() };
        if slots.start == slots.end {
            self.next_block()?;
        }
        Ok(Some(tombstone))
    }
}
