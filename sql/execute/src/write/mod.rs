//! Changes rows, keeping indexes and constraints true.
//!
//! A statement locks the rows that its snapshot showed, in batches, and works on their newest versions.
//! A new row goes through a `target`, which picks its partition, to a `table`, which tests it and turns
//! it into keys and values by the [layout](quorate_context::layout). A `batch` locks the keys that must be free and buffers the
//! writes in the transaction. Foreign keys and deferrable constraints follow as `checks`, and
//! `triggers` fire around all that.
//!
//! Every row is locked before its index entries, so statements on one row never deadlock over them.

mod backfill;
mod batch;
mod capture;
mod checks;
mod claims;
mod conflict;
mod exclusion;
mod follow;
mod fresh;
mod identity;
mod index;
mod insert;
mod load;
mod lock;
mod modify;
mod partition;
mod pieces;
mod plan;
mod policy;
mod postponed;
mod rebuild;
mod reentry;
mod retraction;
mod table;
mod target;
mod triggers;
mod validate;
mod verify;
mod violation;

use quorate_bind::Binder;
use quorate_catalog::Column;
use quorate_context::{Context, SessionState};
use quorate_values::Result;

pub use backfill::{Backfilled, backfill};
pub use checks::{forbid_pending_checks, set_constraints, validate_detach, validate_foreign_key};
pub use follow::{current_key, followed_key, shares_keys};
pub use load::RowWriter;
pub use plan::start;
pub use rebuild::{Rewrite, build_index, rewrite_table, scan_table, track_build};
pub(crate) use triggers::transition_rows;
pub use triggers::{declare as declare_triggers, fire_truncate};
pub use validate::{validate_check, validate_not_null, validate_partition};
pub use verify::verify_table;

use crate::{RowExpressions, sequence};

/// Whether [`before_commit`] has anything to do.
#[inline]
pub fn has_commit_work(session: &SessionState) -> bool {
    session.local.borrow().find().is_some_and(checks::Deferred::has_checks)
        || sequence::has_new_counters(session)
}

/// Runs the deferred checks and writes the counters of new sequences.
pub fn before_commit(cx: &Context) -> Result<()> {
    checks::run_deferred(cx)?;
    sequence::write_new_counters(cx)
}

fn compile_defaults(cx: &Context, columns: &[&Column]) -> Result<RowExpressions> {
    let defaults = columns.iter().map(|column| Binder::new(cx).column_default(column));
    RowExpressions::compile(&defaults.collect::<Result<Vec<_>>>()?.iter().collect::<Vec<_>>(), cx.catalog())
}
