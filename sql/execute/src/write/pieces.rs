//! Reads and locks many keys while holding only a piece of their rows at a time, since any of those may be large.

use quorate_context::Context;
use quorate_txn::{LockRequest, Locked, Omit, Space};
use quorate_values::Result;

/// Locks the keys in order, and passes on each answer with its key's place in the list.
pub(super) fn lock_each<K: AsRef<[u8]>>(
    cx: &Context,
    space: Space,
    keys: &[K],
    request: LockRequest,
    mut visit: impl FnMut(usize, Locked) -> Result<()>,
) -> Result<()> {
    let mut place = 0;
    loop {
        for locked in cx.wait(cx.statement().lock_some(space, &keys[place..], request))? {
            visit(place, locked)?;
            place += 1;
        }
        if place == keys.len() {
            return Ok(());
        }
    }
}

/// Whether the statement's snapshot has a row under each key.
pub(super) fn presence<K: AsRef<[u8]>>(cx: &Context, space: Space, keys: &[K]) -> Result<Vec<bool>> {
    let mut found = Vec::with_capacity(keys.len());
    while found.len() < keys.len() {
        let rows = cx.wait(cx.statement().get_some_omitting(space, &keys[found.len()..], Omit::ALL))?;
        found.extend(rows.iter().map(Option::is_some));
    }
    Ok(found)
}
