//! Transfers that are prepared under a name, and finished by their client or by anybody who finds them waiting.
//!
//! A transfer's number decides its outcome, as a transaction manager's log would. So one that was prepared must reach
//! that outcome through any faults, and its transaction id must tell the same.

use std::time::Duration;

use quorate_txn::xid::{self, Status};
use quorate_txn::{Engine, Error, Isolation, Result, Session, Transaction, parked};
use tokio::time::sleep;

use super::{Bank, Fate};
use crate::Violation;

const RECOVERY_INTERVAL: Duration = Duration::from_millis(300);

fn commits(id: u64) -> bool {
    !id.is_multiple_of(5)
}

/// Ends a transfer that has made its writes. Returns whether it is known to have committed.
pub(super) async fn conclude(
    bank: &Bank,
    session: &Session,
    transaction: Transaction,
    id: u64,
    random: &mut fastrand::Rng,
) -> Result<bool> {
    if random.bool() {
        let xid = xid::announce(&transaction).await?;
        if bank.xids.borrow_mut().insert(xid, id).is_some() {
            bank.roster.complain(format!("transaction id {xid} was announced twice"));
        }
    }
    if random.u8(..3) == 0 {
        return transaction.commit().await.map(|()| true);
    }
    if let Some(obstacle) = parked::park(transaction, &id.to_string(), 0, 0).await? {
        bank.roster.complain(format!("transfer {id} could not be prepared: {obstacle:?}"));
    }
    bank.settle(id, if commits(id) { Fate::Committed } else { Fate::Refused });
    sleep(Duration::from_millis(random.u64(..40))).await;
    Ok(finish(bank, session, id).await && commits(id))
}

/// Tells whether the transfer is no longer prepared.
async fn finish(bank: &Bank, session: &Session, id: u64) -> bool {
    let transaction = session.begin(Isolation::ReadCommitted);
    let outcome = async move {
        if let Some(found) = parked::claim(&transaction, &id.to_string()).await? {
            parked::finish(&transaction, &found, commits(id)).await?;
        }
        transaction.commit().await
    };
    match outcome.await {
        Ok(()) => return true,
        Err(error) if error == Error::OutcomeUnknown || crate::workloads::is_due_to_faults(&error) => {}
        Err(error) => bank.roster.complain(format!("finishing transfer {id} failed with: {error}")),
    }
    false
}

/// Finishes the transfers that it finds prepared, until there are none and `is_done`.
pub(super) async fn recover(bank: &Bank, engine: &Engine, is_done: impl Fn() -> bool) {
    let session = engine.session(-2);
    loop {
        sleep(RECOVERY_INTERVAL).await;
        let is_last = is_done();
        let Ok(waiting) = parked::list(engine).await else { continue };
        if is_last && waiting.is_empty() {
            return;
        }
        for found in waiting {
            finish(bank, &session, found.name.parse().expect("a name is a transfer's number")).await;
        }
    }
}

/// Compares the status of each announced transaction with whether its transfer is in the ledger.
pub(super) async fn judge_ids(
    bank: &Bank,
    engine: &Engine,
    is_present: impl Fn(u64) -> bool,
) -> Result<Result<(), Violation>> {
    let xids = bank.xids.borrow().clone();
    for (xid, id) in xids {
        let mut status = xid::status(engine, xid).await?;
        // A gateway records an abort in the background.
        while status == Status::Running {
            sleep(RECOVERY_INTERVAL).await;
            status = xid::status(engine, xid).await?;
        }
        if status != if is_present(id) { Status::Committed } else { Status::Aborted } {
            return Ok(Err(format!(
                "transaction {xid} is {status:?}, which the ledger denies of transfer {id}"
            )));
        }
    }
    Ok(Ok(()))
}
