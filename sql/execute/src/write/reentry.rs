//! Keeps a write from overwriting what something else in its statement has changed; see [`Reentry`].

use quorate_context::Context;
use quorate_plan::Reentry;
use quorate_txn::Space;
use quorate_values::{Error, Result, error};

use super::batch::CLAIM;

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
    if !locked.written_by_statement && locked.row.as_deref() == Some(stored) {
        return Ok(true);
    }
    allow_skipping(reentry).map(|()| false)
}

/// Fails unless a row that something else in the statement has written may be left as it is.
pub(super) fn allow_skipping(reentry: Reentry) -> Result<()> {
    if reentry == Reentry::Function { Err(already_modified()) } else { Ok(()) }
}

pub(super) fn already_modified() -> Error {
    error!(
        TRIGGERED_DATA_CHANGE_VIOLATION,
        "tuple to be updated was already modified by an operation triggered by the current command"
    )
}
