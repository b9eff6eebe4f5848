//! Locks and snapshots that a statement could not declare before it began.

use std::sync::Arc;

use quorate_catalog::Relation;
use quorate_context::{Context, Setback, layout};
use quorate_txn::{Isolation, TableMode, Wait};
use quorate_values::{Error, Result, error};

use super::triggers;

fn met_newer_catalog(cx: &Context) -> bool {
    cx.session().setback() == Some(Setback::StaleCatalog)
}

/// Locks a table in mid-statement. A newer catalog restarts the statement only if it changed this table.
pub(super) fn lock_table_late(cx: &Context, table: &Arc<Relation>, mode: TableMode) -> Result<()> {
    let lock =
        cx.transaction().lock_table(layout::table_lock(table, mode), Wait::Block, cx.catalog_version());
    let Err(error) = cx.wait(lock) else { return Ok(()) };
    if met_newer_catalog(cx) {
        let newest = cx.nested(Vec::new())?;
        let referrers = |cx: &Context| cx.catalog().foreign_keys_to(table.id).count();
        if newest.catalog().relation(table.id) == Some(table) && referrers(&newest) == referrers(cx) {
            cx.session().clear_setback();
            return Ok(());
        }
    }
    Err(error)
}

/// Runs `body` as a statement of its own, with the newest catalog, and again if that proves outdated.
/// `body` declares every table it uses, so that this happens only before it has done anything. A trigger's
/// statements declare their own, so after one has fired only the client's statement can start again.
pub(super) fn in_substatement<T>(cx: &Context, mut body: impl FnMut(&Context) -> Result<T>) -> Result<T> {
    loop {
        let (inner, activity) = (cx.nested(Vec::new())?, triggers::activity(cx));
        match body(&inner) {
            Err(_) if met_newer_catalog(cx) && activity == triggers::activity(cx) => {
                cx.session().clear_setback()
            }
            outcome => return outcome,
        }
    }
}

/// Whether a row that changed after the snapshot must fail the transaction.
pub(super) fn keeps_snapshot(cx: &Context) -> bool {
    cx.transaction().isolation() == Isolation::RepeatableRead
}

pub(super) fn concurrent_update() -> Error {
    error!(SERIALIZATION_FAILURE, "could not serialize access due to concurrent update")
}
