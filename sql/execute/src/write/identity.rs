//! The system columns of a row that has just been written, for `RETURNING`.

use quorate_context::layout;
use quorate_plan::{Identity, Slot};
use quorate_values::{Result, Value, tid};

use super::target::Written;
use crate::Run;

/// Changes the slots from the version that was replaced, if any, to the one that was written.
pub(super) fn show_written(identity: &Identity, run: &mut Run, written: &Written) -> Result<()> {
    if let Some((slot, key)) = identity.ctid.zip(written.new_key.as_ref()) {
        run.set(slot, tid::of_key(key));
    }
    for slot in identity.command.into_iter().flatten() {
        let stamp = layout::stamp(run.context())?;
        run.set(slot, stamp.map_or(Value::Null, |stamp| Value::Int(stamp.command.into())));
    }
    show_own_id(if written.is_deleted { identity.xmax } else { identity.xmin }, run)
}

/// As in PostgreSQL, the `xmax` of an upsert's row is zero if it was inserted, and else names the writer.
#[inline]
pub(super) fn show_upsert(identity: &Identity, run: &mut Run, is_update: bool) -> Result<()> {
    match identity.xmax {
        Some(slot) if !is_update => {
            run.set(slot, Value::Int(0));
            Ok(())
        }
        slot => show_own_id(slot, run),
    }
}

#[inline]
fn show_own_id(slot: Option<Slot>, run: &mut Run) -> Result<()> {
    if let Some(slot) = slot {
        let stamp = layout::stamp(run.context())?;
        run.set(slot, stamp.map_or(Value::Null, |stamp| Value::Int(stamp.xid.into())));
    }
    Ok(())
}
