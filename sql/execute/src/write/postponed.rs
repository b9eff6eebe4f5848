//! Updates that want a key which another row still has, as in `SET id = id + 1`.
//!
//! PostgreSQL tests each row as it comes, in an order that depends on its heap. So that whatever succeeds there
//! succeeds here, such a row waits for the end of the statement, and the rows are then written in any order that
//! works. If there is none, as when two rows swap keys, it is a duplicate here too.

use quorate_context::Context;
use quorate_context::layout::Key;
use quorate_plan::Reentry;
use quorate_txn::Space;
use quorate_values::{Result, bail};
use rustc_hash::{FxHashMap, FxHashSet};

use super::batch::{BATCH_ROWS, CLAIM, Duplicate, spill_if_needed};
use super::checks::Checks;
use super::claims::{Claims, Write};
use super::pieces::lock_each;
use super::reentry::already_modified;

/// How much memory one statement's postponed rows may take.
const MAX_BYTES: usize = 256 << 20;
/// Roughly what a write costs besides its key and value.
const WRITE_OVERHEAD_BYTES: usize = 192;

/// All that the update of one row does.
pub(super) struct RowUpdate {
    space: Space,
    old_key: Key,
    pub is_postponed: bool,
    pub writes: Vec<Write>,
    pub checks: Checks,
}

impl RowUpdate {
    pub fn new(space: Space, old_key: &[u8]) -> Self {
        let (is_postponed, writes, checks) = Default::default();
        Self { space, old_key: old_key.to_vec(), is_postponed, writes, checks }
    }
}

pub(super) struct Postponed {
    reentry: Reentry,
    updates: Vec<RowUpdate>,
    old_keys: FxHashMap<Space, FxHashSet<Key>>,
    awaited: FxHashSet<(Space, Key)>,
    bytes: usize,
}

impl Postponed {
    pub fn new(reentry: Reentry) -> Self {
        let (updates, old_keys, awaited, bytes) = Default::default();
        Self { reentry, updates, old_keys, awaited, bytes }
    }

    pub fn has_row(&self, space: Space, key: &[u8]) -> bool {
        self.old_keys.get(&space).is_some_and(|keys| keys.contains(key))
    }

    /// Notes that a row will wait for a key. Returns false if another already does, since both cannot have it.
    pub fn reserve(&mut self, claim: &Write) -> bool {
        self.awaited.insert((claim.space, claim.key.clone()))
    }

    pub fn add(&mut self, update: RowUpdate) -> Result<()> {
        self.bytes += update.writes.iter().map(|write| WRITE_OVERHEAD_BYTES + write.size()).sum::<usize>();
        if self.bytes > MAX_BYTES {
            bail!(
                PROGRAM_LIMIT_EXCEEDED,
                "more than {} MB of updated rows are waiting for keys that other rows have",
                MAX_BYTES >> 20
            );
        }
        self.old_keys.entry(update.space).or_default().insert(update.old_key.clone());
        self.updates.push(update);
        Ok(())
    }

    pub fn write(self, cx: &Context) -> Result<Option<Duplicate>> {
        if self.reentry != Reentry::None {
            self.confirm(cx)?;
        }
        let order = match order(cx, &self.updates)? {
            Ok(order) => order,
            Err(duplicate) => return Ok(Some(duplicate)),
        };
        let mut updates: Vec<_> = self.updates.into_iter().map(Some).collect();
        for update in order.into_iter().filter_map(|number| updates[number].take()) {
            update.writes.into_iter().for_each(|write| write.change.apply(cx, write.space, &write.key));
            crate::write::checks::pending(cx).absorb(update.checks)?;
            cx.check_interrupts()?;
            spill_if_needed(cx)?;
        }
        Ok(None)
    }

    /// Fails if something else in the statement has changed a row while it waited. It is too late to skip the row.
    fn confirm(&self, cx: &Context) -> Result<()> {
        self.old_keys.iter().try_for_each(|(space, keys)| {
            let keys = Vec::from_iter(keys);
            keys.chunks(BATCH_ROWS).try_for_each(|keys| {
                lock_each(cx, *space, keys, CLAIM, |_, locked| {
                    if locked.written_by_statement { Err(already_modified()) } else { Ok(()) }
                })
            })
        })
    }
}

/// An order of the updates in which each finds its keys free.
fn order(cx: &Context, updates: &[RowUpdate]) -> Result<Result<Vec<usize>, Duplicate>> {
    let mut claims = Claims::lock(cx, updates.iter().flat_map(|update| &update.writes))?;
    let (mut ready, mut order): (Vec<usize>, Vec<usize>) = ((0..updates.len()).collect(), Vec::new());
    let mut waiting = FxHashMap::default();
    while let Some(number) = ready.pop() {
        cx.check_interrupts()?;
        let writes = &updates[number].writes;
        if let Err(refused) = claims.try_writes(writes) {
            if waiting.insert(refused.place(), (number, refused)).is_some() {
                return Ok(Err(refused.duplicate()));
            }
            continue;
        }
        order.push(number);
        let woken =
            writes.iter().filter(|write| write.frees()).filter_map(|write| waiting.remove(&write.place()));
        ready.extend(woken.map(|(number, _)| number));
    }
    let stuck = waiting.into_values().min_by_key(|(number, _)| *number);
    Ok(stuck.map_or(Ok(order), |(_, refused)| Err(refused.duplicate())))
}
