//! The ranges that a node has reserved, and the leases under which it hands them out.
//!
//! A lease is granted under the lock on the counter's row and counted from before that lock was asked
//! for. Whoever holds the lock for the length of a lease therefore knows that no node is drawing values.

use std::sync::Arc;
use std::time::Duration;

use quorate_catalog::{Catalog, Oid, Relation, Sequence, SpaceId};
use quorate_context::Context;
use quorate_latch::{Mutex, RwLock};
use quorate_txn::{Access, LockRequest, Space, Statement, TableLock, TableMode, Transaction, Wait};
use quorate_values::Result;
use rustc_hash::FxHashMap;
use tokio::time::Instant;

use super::counter::{Counter, Holders, KEY, Position};

const LEASE: Duration = Duration::from_millis(100);
/// A lease, with room for clocks that run at different rates.
const LEASE_EXPIRY: Duration = Duration::from_millis(110);
/// Ranges start small, and double for as long as each is used up within [`BUSY`].
const MIN_RANGE: i64 = 32;
const MAX_RANGE: i64 = 1 << 16;
const BUSY: Duration = Duration::from_secs(1);

/// A node's ranges, by the space of their counter.
#[derive(Default)]
pub struct Ranges(RwLock<FxHashMap<SpaceId, Arc<Slot>>>);

impl Ranges {
    pub(super) fn slot(&self, cx: &Context, relation: &Relation, space: Space) -> Arc<Slot> {
        if let Some(slot) = self.0.read().get(&space.id.0) {
            return slot.clone();
        }
        let mut slots = self.0.write();
        if slots.len().is_power_of_two() {
            // A counter that the session has replaced is live until that commits.
            let (cache, lasting) = (&cx.node().schema, cx.session_catalog().lasting().clone());
            let committed = cache.last_known().catalog;
            let is_foreign = |schema: Oid| {
                Some(schema) != cx.search_path().temporary && cache.is_temporary_schema_in_use(schema)
            };
            let is_live = |space, slot: &Slot| {
                let catalogs: [&Catalog; 3] = [cx.catalog(), &lasting, &committed];
                catalogs.iter().filter_map(|it| it.relation(slot.sequence)).any(|it| it.space == Some(space))
                    || is_foreign(slot.schema)
            };
            slots.retain(|&space, slot| Arc::strong_count(slot) > 1 || is_live(space, slot));
        }
        let new = || {
            Arc::new(Slot {
                sequence: relation.id,
                schema: relation.schema,
                space,
                range: Mutex::default(),
                turn: Default::default(),
            })
        };
        slots.entry(space.id.0).or_insert_with(new).clone()
    }
}

#[derive(Clone, Copy)]
struct Range {
    /// The last value handed out, and the last that may be.
    drawn: i64,
    end: i64,
    epoch: i64,
    size: i64,
    reserved_at: Instant,
    leased_until: Instant,
}

impl Range {
    fn draw(&mut self, increment: i64) -> Option<i64> {
        (self.drawn != self.end).then(|| {
            self.drawn += increment;
            self.drawn
        })
    }
}

pub(super) struct Slot {
    sequence: Oid,
    /// Tells whether it is a temporary sequence of another session, which no catalog here has.
    schema: Oid,
    space: Space,
    range: Mutex<Option<Range>>,
    /// Held while the counter is used and the range updated, so that ranges arrive in order.
    turn: tokio::sync::Mutex<()>,
}

/// What came of an attempt on a counter.
pub(super) enum Attempt<T> {
    Done(T),
    /// ALTER SEQUENCE or DROP SEQUENCE has taken the counter away.
    Moved,
}

impl Slot {
    fn draw_leased(&self, sequence: &Sequence) -> Option<i64> {
        self.range
            .lock()
            .as_mut()
            .filter(|range| Instant::now() < range.leased_until)?
            .draw(sequence.increment)
    }

    /// Waits for this node's turn on the counter. The sequence's table lock comes first, in the caller's own
    /// transaction: that is where it waits for an ALTER, so that deadlock detection sees the wait.
    fn take_turn(&self, cx: &Context, mode: TableMode) -> Result<tokio::sync::MutexGuard<'_, ()>> {
        let lock = TableLock { tablespace: self.space.tablespace, table: self.sequence, mode };
        cx.wait(async {
            match cx.transaction().lock_table(lock, Wait::Block, cx.catalog_version()).await {
                // The lock is held all the same, and a counter that has moved is followed.
                Err(quorate_txn::Error::StaleCatalog(_)) => Ok(true),
                outcome => outcome,
            }
        })?;
        cx.wait_for(self.turn.lock())
    }

    fn lock_counter(&self, cx: &Context, transaction: &Transaction) -> Result<Option<(Statement, Counter)>> {
        let statement =
            transaction.statement(Access { tables: &[], catalog: cx.catalog_version(), fresh: true });
        let row = cx.wait(statement.lock(self.space, KEY, LockRequest::CLAIM))?.row;
        row.map(|row| Ok((statement, Counter::decode(&row)?))).transpose()
    }

    /// The next value, or `None` if the sequence is used up.
    pub fn next(&self, cx: &Context, sequence: &Sequence) -> Result<Attempt<Option<i64>>> {
        if let Some(value) = self.draw_leased(sequence) {
            return Ok(Attempt::Done(Some(value)));
        }
        let _turn = self.take_turn(cx, TableMode::RowExclusive)?;
        if let Some(value) = self.draw_leased(sequence) {
            return Ok(Attempt::Done(Some(value)));
        }
        let (held, now) = (*self.range.lock(), Instant::now());
        let renewed = cx.autonomous(|transaction| {
            let Some((statement, counter)) = self.lock_counter(cx, transaction)? else {
                return Ok(Attempt::Moved);
            };
            let held = held.filter(|range| range.epoch == counter.epoch);
            if let Some(mut range) = held
                && range.draw(sequence.increment).is_some()
            {
                return Ok(Attempt::Done(Some(Range { leased_until: now + LEASE, ..range })));
            }
            let Some(first) = counter.reserved.next(sequence) else { return Ok(Attempt::Done(None)) };
            let size =
                held.filter(|range| now < range.reserved_at + BUSY).map_or(MIN_RANGE, |range| 2 * range.size);
            let size = size.max(sequence.cache).min(MAX_RANGE);
            let reserved = first.skip(sequence, size - 1);
            let holders = counter.holders.with(cx.engine().node());
            statement.put(self.space, KEY, Counter { reserved, holders, ..counter }.encode());
            cx.wait(statement.finish())?;
            let (drawn, end, epoch) = (first.last_value, reserved.last_value, counter.epoch);
            Ok(Attempt::Done(Some(Range {
                drawn,
                end,
                epoch,
                size,
                reserved_at: now,
                leased_until: now + LEASE,
            })))
        })?;
        let Attempt::Done(range) = renewed else { return Ok(Attempt::Moved) };
        *self.range.lock() = range;
        Ok(Attempt::Done(range.map(|range| range.drawn)))
    }

    /// Stops every node from drawing values for as long as the caller holds the counter's lock.
    fn revoke_leases(&self, cx: &Context, counter: Counter) -> Result<()> {
        if let Some(range) = &mut *self.range.lock() {
            range.leased_until = Instant::now();
        }
        if counter.holders.include_others(cx.engine().node()) {
            cx.wait_for(tokio::time::sleep(LEASE_EXPIRY))?;
        }
        Ok(())
    }

    pub fn set(&self, cx: &Context, position: Position) -> Result<Attempt<()>> {
        let _turn = self.take_turn(cx, TableMode::RowExclusive)?;
        cx.autonomous(|transaction| {
            let Some((statement, counter)) = self.lock_counter(cx, transaction)? else {
                return Ok(Attempt::Moved);
            };
            self.revoke_leases(cx, counter)?;
            let counter = Counter { reserved: position, epoch: counter.epoch + 1, holders: Holders::None };
            statement.put(self.space, KEY, counter.encode());
            cx.wait(statement.finish()).map(Attempt::Done)
        })
    }

    /// Deletes the counter in the caller's own transaction. Until that ends, nobody draws a value.
    pub fn retire(&self, cx: &Context) -> Result<Attempt<Position>> {
        let _turn = self.take_turn(cx, TableMode::ShareRowExclusive)?;
        let Some((statement, counter)) = self.lock_counter(cx, cx.transaction())? else {
            return Ok(Attempt::Moved);
        };
        self.revoke_leases(cx, counter)?;
        statement.delete(self.space, KEY);
        cx.wait(statement.finish())?;
        Ok(Attempt::Done(self.exact_position(counter)))
    }

    pub fn position(&self, cx: &Context) -> Result<Attempt<Position>> {
        let stored = cx.autonomous(|transaction| {
            let statement =
                transaction.statement(Access { catalog: cx.catalog_version(), ..Access::default() });
            cx.wait(statement.get(self.space, KEY))
        })?;
        stored
            .map_or(Ok(Attempt::Moved), |row| Ok(Attempt::Done(self.exact_position(Counter::decode(&row)?))))
    }

    /// Where this node has come to if it reserved the last range, or else the end of that range.
    fn exact_position(&self, counter: Counter) -> Position {
        let is_last = |range: &Range| {
            // In a sequence that cycles, another node's later range may end on the same value; it has
            // then handed out ours again anyway.
            (range.epoch, range.end) == (counter.epoch, counter.reserved.last_value)
        };
        let range = self.range.lock().filter(is_last);
        range.map_or(counter.reserved, |range| Position { last_value: range.drawn, is_called: true })
    }
}
