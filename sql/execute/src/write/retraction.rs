//! Removes a row's entry from an index that may not have it where the row says.
//!
//! An entry's key is computed again from the old row, and that can mislead in two ways. While a unique index is being
//! built, the key may hold the entry of a duplicate. And a user's function may have changed its answer, whatever it
//! was declared to be. In such an index an entry is deleted only if it names the row, and one that is not where it
//! should be is searched for. Only the holder of a row's lock changes its entries, so a peek at them stays true.

use std::collections::BTreeMap;

use quorate_context::Context;
use quorate_context::layout::{Key, split_entry};
use quorate_txn::{KeyRange, Space};
use quorate_values::Result;
use rustc_hash::FxHashMap;

use super::batch::PEEK;
use super::claims::{Change, Write};
use super::pieces::lock_each;
use super::rebuild::scan_space;

pub(super) struct Retraction {
    pub row_key: Key,
    /// Whether to read the whole index if the entry is not under the expected key.
    pub searches: bool,
}

/// Replaces each retraction by the deletions that it comes to.
pub(super) fn resolve(cx: &Context, writes: Vec<Write>) -> Result<Vec<Write>> {
    let mut by_space: BTreeMap<Space, Vec<(usize, &Retraction)>> = BTreeMap::new();
    for (position, write) in writes.iter().enumerate() {
        if let Change::Retract(retraction) = &write.change {
            by_space.entry(write.space).or_default().push((position, retraction));
        }
    }
    if by_space.is_empty() {
        return Ok(writes);
    }
    let mut entries: FxHashMap<usize, Vec<Key>> = FxHashMap::default();
    for (space, retractions) in by_space {
        let keys: Vec<&Key> = retractions.iter().map(|(position, _)| &writes[*position].key).collect();
        let mut astray: FxHashMap<&[u8], usize> = FxHashMap::default();
        lock_each(cx, space, &keys, PEEK, |place, locked| {
            let (position, retraction) = retractions[place];
            let named = locked.row.as_deref().map(split_entry).transpose()?.map(|(row_key, _)| row_key);
            if named == Some(&retraction.row_key[..]) {
                entries.insert(position, vec![keys[place].clone()]);
            } else if retraction.searches {
                astray.insert(&retraction.row_key, position);
            }
            Ok(())
        })?;
        if astray.is_empty() {
            continue;
        }
        let reader = cx.step(Vec::new());
        reader.declare_fresh(&[]);
        scan_space(&reader, space, KeyRange::all(), |key, entry| {
            if let Some(position) = astray.get(split_entry(entry)?.0) {
                entries.entry(*position).or_default().push(key.to_vec());
            }
            Ok(())
        })?;
    }
    let mut resolved = Vec::with_capacity(writes.len());
    for (position, write) in writes.into_iter().enumerate() {
        if !matches!(write.change, Change::Retract(_)) {
            resolved.push(write);
            continue;
        }
        let Write { space, update, .. } = write;
        let keys = entries.remove(&position).into_iter().flatten();
        resolved.extend(keys.map(|key| Write { space, key, change: Change::Delete, claim: None, update }));
    }
    Ok(resolved)
}
