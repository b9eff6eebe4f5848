//! `PREPARE TRANSACTION`, `COMMIT PREPARED` and `ROLLBACK PREPARED`, over [parked] transactions.

use quorate_catalog::Persistence;
use quorate_context::{Context, SessionState, versions};
use quorate_fiber as fiber;
use quorate_txn::Transaction;
use quorate_txn::parked::{self, MAX_PARKED, Obstacle};
use quorate_values::{Error, Result, bail, error};

use crate::notify;
use crate::parts::SessionParts;

const MAX_NAME_BYTES: usize = 199;

fn cannot_prepare(what: &str) -> Error {
    error!(FEATURE_NOT_SUPPORTED, "cannot PREPARE a transaction that has {what}")
}

/// Fails if the transaction has something that cannot outlive its session.
pub(super) fn check(cx: &Context, name: &str) -> Result<()> {
    versions::require_v2(cx, "PREPARE TRANSACTION")?;
    let is_temporary = |id: &u32| {
        cx.catalog().relation(*id).is_some_and(|table| matches!(table.persistence, Persistence::Temporary(_)))
    };
    if name.len() > MAX_NAME_BYTES {
        bail!(INVALID_PARAMETER_VALUE, "transaction identifier \"{name}\" is too long");
    } else if cx.transaction().locked_tables().iter().any(is_temporary)
        || cx.session_catalog().has_private_changes()
    {
        Err(cannot_prepare("operated on temporary objects"))
    } else if notify::has_pending(&cx.local()) {
        Err(cannot_prepare("executed LISTEN, UNLISTEN, or NOTIFY"))
    } else if cx.session().portals().borrow().has_new_held_cursor() {
        Err(cannot_prepare("created a cursor WITH HOLD"))
    } else {
        Ok(())
    }
}

/// Like a commit, this cannot be cancelled.
pub(super) fn prepare(state: &SessionState, transaction: Transaction, name: &str) -> Result<()> {
    let parking = parked::park(transaction, name, state.settings().current_user(), state.backend.database);
    Err(match fiber::wait(parking).map_err(|error| state.note_failure(error))? {
        None => return Ok(()),
        Some(Obstacle::NameInUse) => {
            error!(DUPLICATE_OBJECT, "transaction identifier \"{name}\" is already in use")
        }
        Some(Obstacle::TooMany) => error!(OUT_OF_MEMORY, "maximum number of prepared transactions reached")
            .with_detail(format!("The cluster can have {MAX_PARKED}.")),
        Some(Obstacle::ChangesCatalog) => cannot_prepare("changed the schema"),
        Some(Obstacle::HasStagedRows) => cannot_prepare("written more than its gateway buffers"),
    })
}

pub(super) fn finish(cx: &Context, name: &str, commits: bool, command: &str) -> Result<()> {
    cx.forbid_transaction_block(command)?;
    cx.autonomous(|transaction| {
        let found = match name.len() <= MAX_NAME_BYTES {
            true => cx.wait(parked::claim(transaction, name))?,
            false => None,
        };
        let Some(found) = found else {
            bail!(UNDEFINED_OBJECT, "prepared transaction with identifier \"{name}\" does not exist")
        };
        // If its database has been dropped, it could otherwise never be finished.
        let is_elsewhere = found.database != cx.database() && cx.catalog().database(found.database).is_some();
        if found.owner != cx.user() && !cx.is_superuser() {
            return Err(error!(INSUFFICIENT_PRIVILEGE, "permission denied to finish prepared transaction")
                .with_hint("Must be superuser or the user that prepared the transaction."));
        } else if is_elsewhere {
            return Err(error!(FEATURE_NOT_SUPPORTED, "prepared transaction belongs to another database")
                .with_hint("Connect to the database where the transaction was prepared to finish it."));
        }
        cx.wait(parked::finish(transaction, &found, commits))
    })
}
