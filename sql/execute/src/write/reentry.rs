//! Keeps a write from overwriting what something else in its statement has changed; see [`Reentry`].

use std::cell::RefCell;

use quorate_context::Context;
use quorate_context::large_values::{Omit, is_same_version};
use quorate_context::layout::Key;
use quorate_plan::Reentry;
use quorate_txn::Space;
use quorate_values::{Error, Result, error};
use rustc_hash::FxHashSet;

use super::batch::CLAIM;
use super::table::Version;

/// Whether a locked row is still the version `stored`, so that the statement may change it.
pub(super) fn confirm(
    reentry: Reentry,
    cx: &Context,
    space: Space,
    key: &[u8],
    stored: &[u8],
) -> Result<bool> {
    if reentry == Reentry::None {
        return Ok(true);
    }
    let locked = cx.wait(cx.statement().lock(space, key, CLAIM))?;
    if !locked.written_by_statement && is_same_version(locked.row.as_deref(), Some(stored)) {
        return Ok(true);
    }
    allow_skipping(reentry, cx, space, &[key]).map(|()| false)
}

/// Like [`confirm`], for a row whose stored form is not at hand.
pub(super) fn is_untouched(reentry: Reentry, cx: &Context, old: Version) -> Result<bool> {
    let space = old.table.space;
    if reentry == Reentry::None
        || !cx.wait(cx.statement().lock(space, old.key, CLAIM.omitting(Omit::ALL)))?.written_by_statement
    {
        return Ok(true);
    }
    allow_skipping(reentry, cx, space, &[old.key]).map(|()| false)
}

/// The keys of the rows that a statement has changed itself, and not through a function or a trigger. It has no more
/// entries than the transaction has row locks.
#[derive(Default)]
struct OwnRows(RefCell<FxHashSet<(Space, Key)>>);

/// Call it after changing a row, if the statement may come to the row again.
pub(super) fn note_own(reentry: Reentry, cx: &Context, space: Space, key: &[u8]) {
    if reentry == Reentry::Function {
        cx.parts().get::<OwnRows>().0.borrow_mut().insert((space, key.to_vec()));
    }
}

/// Fails unless a row that was written during the statement, and has had these keys, may be left as it is.
pub(super) fn allow_skipping(reentry: Reentry, cx: &Context, space: Space, keys: &[&[u8]]) -> Result<()> {
    let is_own = |key: &&[u8]| cx.parts().get::<OwnRows>().0.borrow().contains(&(space, key.to_vec()));
    if reentry == Reentry::Function && !keys.iter().any(is_own) { Err(already_modified()) } else { Ok(()) }
}

pub(super) fn already_modified() -> Error {
    error!(
        TRIGGERED_DATA_CHANGE_VIOLATION,
        "tuple to be updated was already modified by an operation triggered by the current command"
    )
}
