//! The keys of all layers in memory, in scan order, each with the result of searching those layers.

use std::cmp::Ordering;
use std::ops::{Bound, RangeBounds};

use quorate_latch::RwLock;
use smallvec::SmallVec;

use super::memory::{Entry, Key, Layer, VersionId};
use super::reader::Reader;
use crate::{Found, Scan, SpaceId};

/// Rows are copied out of a layer in runs that grow: a short scan copies little, and a long one never holds
/// the layer's lock for long.
const FIRST_RUN_KEYS: usize = 8;
const RUN_GROWTH: usize = 4;
const LONGEST_RUN_KEYS: usize = 256;
const LONGEST_RUN_BYTES: usize = 32 << 10;
const USUAL_ROW_BYTES: usize = 32;

#[inline]
pub(super) fn in_scan_order(reverse: bool, left: &[u8], right: &[u8]) -> Ordering {
    if reverse { right.cmp(left) } else { left.cmp(right) }
}

pub(super) struct RecentKey<'r> {
    pub key: &'r [u8],
    pub found: Found<&'r [u8]>,
    /// Whether older layers no longer matter.
    pub finished: bool,
}

pub(super) struct RecentKeys<'a> {
    /// The cursors that have keys left, newest layer first.
    cursors: SmallVec<[LayerCursor<'a>; 2]>,
    /// The one that has the next key.
    leader: usize,
}

impl<'a> RecentKeys<'a> {
    pub fn new(reader: &'a Reader<'a>, space: SpaceId, scan: Scan<'a>) -> RecentKeys<'a> {
        let cursors = reader.current.layers.recent().map(|recent| {
            let mut cursor = LayerCursor { reader, layer: &recent.rows, space, scan, run: Run::default() };
            cursor.copy_run(if scan.reverse { scan.upper } else { scan.lower }, FIRST_RUN_KEYS);
            cursor
        });
        let mut keys = RecentKeys { cursors: cursors.collect(), leader: 0 };
        keys.choose_leader();
        keys
    }

    #[inline(always)]
    pub fn peek(&self) -> Option<RecentKey<'_>> {
        self.cursors.get(self.leader)?.run.peek()
    }

    #[inline]
    pub fn advance(&mut self) {
        let has_more = self.cursors[self.leader].advance();
        if !has_more || self.cursors.len() > 1 {
            self.choose_leader();
        }
    }

    /// Finds the cursor that has the next key. If both layers have that key, only the entry that counts is kept.
    fn choose_leader(&mut self) {
        self.cursors.retain(|cursor| cursor.run.peek().is_some());
        self.leader = 0;
        let [active, frozen] = &mut self.cursors[..] else { return };
        let (Some(newer), Some(older)) = (active.run.peek(), frozen.run.peek()) else { return };
        match in_scan_order(active.scan.reverse, newer.key, older.key) {
            Ordering::Less => {}
            Ordering::Greater => self.leader = 1,
            Ordering::Equal if newer.finished => _ = frozen.advance(),
            Ordering::Equal => {
                let staged_by = newer.found.staged_by.or(older.found.staged_by);
                frozen.run.rows[frozen.run.position].found.staged_by = staged_by;
                active.advance();
                self.leader = 1;
            }
        }
    }
}

/// Keys and values are copied rather than shared, since counting references costs more than a usual row does.
#[derive(Default)]
struct Run {
    bytes: Vec<u8>,
    rows: Vec<CopiedRow>,
    position: usize,
    has_more: bool,
}

struct CopiedRow {
    key: std::ops::Range<usize>,
    /// What was found for the key. In place of the value it has the value's length; the bytes follow the key.
    found: Found<usize>,
    finished: bool,
}

impl Run {
    #[inline(always)]
    fn peek(&self) -> Option<RecentKey<'_>> {
        let CopiedRow { key, found, finished } = self.rows.get(self.position)?;
        let value = found.value.map(|length| &self.bytes[key.end..key.end + length]);
        Some(RecentKey { key: &self.bytes[key.clone()], found: found.with_value(value), finished: *finished })
    }
}

struct LayerCursor<'a> {
    reader: &'a Reader<'a>,
    layer: &'a RwLock<Layer>,
    space: SpaceId,
    scan: Scan<'a>,
    /// The rows copied out of the layer. It is used up only at the end of the scan.
    run: Run,
}

impl LayerCursor<'_> {
    /// Returns whether there is another key.
    #[inline]
    fn advance(&mut self) -> bool {
        self.run.position += 1;
        if self.run.position == self.run.rows.len() && self.run.has_more {
            let last = Key::from_slice(&self.run.bytes[self.run.rows[self.run.position - 1].key.clone()]);
            self.copy_run(Bound::Excluded(&last), (self.run.rows.len() * RUN_GROWTH).min(LONGEST_RUN_KEYS));
        }
        self.run.position < self.run.rows.len()
    }

    fn copy_run(&mut self, from: Bound<&[u8]>, keys: usize) {
        self.run.bytes.clear();
        self.run.rows.clear();
        (self.run.position, self.run.has_more) = (0, false);
        let layer = self.layer.read();
        let Some(space) = layer.spaces.get(&self.space) else { return };
        if self.scan.reverse {
            self.copy(&layer, space.keys.descending(from), (self.scan.lower, Bound::Unbounded), keys);
        } else {
            self.copy(&layer, space.keys.ascending(from), (Bound::Unbounded, self.scan.upper), keys);
        }
    }

    fn copy<'b>(
        &mut self,
        layer: &Layer,
        entries: impl Iterator<Item = &'b Entry<VersionId>>,
        bounds: impl RangeBounds<[u8]>,
        keys: usize,
    ) {
        let Run { bytes, rows, has_more, .. } = &mut self.run;
        for entry in entries.take_while(|entry| bounds.contains(&*entry.key)) {
            if rows.is_empty() {
                rows.reserve(keys);
                bytes.reserve(keys * USUAL_ROW_BYTES);
            }
            let (key, mut found) = (bytes.len()..bytes.len() + entry.key.len(), Found::default());
            bytes.extend_from_slice(&entry.key);
            let version = self.reader.recent_version(layer, entry.value, &mut found);
            if let Some(value) = version.and_then(|version| version.value.as_deref()) {
                bytes.extend_from_slice(value);
                found.value = Some(value.len());
            }
            rows.push(CopiedRow { key, found, finished: version.is_some() });
            if rows.len() == keys || bytes.len() >= LONGEST_RUN_BYTES {
                *has_more = true;
                return;
            }
        }
    }
}
