//! Holds the locks of [parked](crate::parked) transactions, for as long as the store has their rows.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use quorate_replication::RunId;
use quorate_storage::{Read, Store};

use crate::ids::SlotId;
use crate::locks::LockTable;
use crate::parked::{Locks, MAX_LOCKS, PARTS, Part};
use crate::protocol::{Answer, Reply};
use crate::record::{decode, encode};
use crate::writes::Writes;
use crate::{Error, KeyRange, Timestamp, TxnId};

/// No session has this slot. Its transactions stand for the parked ones, and are numbered by their xids.
const SLOT: SlotId = SlotId { run: RunId(0), number: u32::MAX };

#[derive(Default)]
pub(super) struct Holders(BTreeSet<TxnId>);

impl Holders {
    /// Takes the locks that an earlier view held.
    pub fn restore(&mut self, store: &Store, locks: &mut LockTable) -> quorate_storage::Result<()> {
        let (all, read) = (KeyRange::all(), Read { at: Timestamp::MAX, own_batches: &[] });
        let mut outcome = Ok(());
        store.scan(PARTS, all.scan(false, usize::MAX), read, |key, found| {
            outcome = self.apply(key, found.value, locks);
            if outcome.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        outcome
    }

    pub fn iter(&self) -> impl Iterator<Item = TxnId> {
        self.0.iter().copied()
    }

    /// Follows a commit, before its own locks are freed.
    #[inline]
    pub fn committed(&mut self, writes: &Writes, locks: &mut LockTable) {
        for write in writes.iter().take_while(|write| write.space == PARTS) {
            if let Err(error) = self.apply(write.key, write.value, locks) {
                tracing::error!(%error, "a prepared transaction's locks cannot be read");
            }
        }
    }

    fn apply(
        &mut self,
        key: &[u8],
        row: Option<&[u8]>,
        locks: &mut LockTable,
    ) -> quorate_storage::Result<()> {
        let xid = key
            .try_into()
            .map_err(|_| quorate_storage::Error::Corrupt("a prepared transaction's id".into()))?;
        let holder = TxnId { slot: SLOT, sequence: u64::from_be_bytes(xid) };
        let Some(row) = row else {
            self.0.remove(&holder);
            locks.release_all(holder);
            return Ok(());
        };
        for (resource, mode) in decode::<Part>(row)?.locks {
            let claim = locks.claim(holder, mode, 0);
            locks.grant(&resource, claim);
        }
        self.0.insert(holder);
        Ok(())
    }

    /// Tells a transaction that wants to park how many have, and what locks it holds.
    pub fn describe(&self, txn: TxnId, locks: &LockTable) -> Reply {
        if locks.held(txn).len() > MAX_LOCKS {
            return Err(Error::TooManyLocks { limit: MAX_LOCKS }.into());
        }
        let held: Locks = locks.grants(txn).map(|(resource, claim)| (resource.clone(), claim.mode)).collect();
        Ok(Answer::Bytes(encode(&(self.0.len(), held), 0).into()))
    }
}
