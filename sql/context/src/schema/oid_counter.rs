//! Object ids. A node reserves a range durably before it uses any of it, so an id is never reused.

use std::ops::Range;

use quorate_catalog::{Oid, oids};
use quorate_txn::{Access, Error, Isolation, LockRequest, ProcessId, Result, Space};

use super::SchemaCache;

/// Apart from the catalog's space, because a reservation must not make a new catalog version.
const COUNTER_SPACE: Space = Space::global(2);
const COUNTER_KEY: &[u8] = b"oid";
const IDS_PER_RESERVATION: Oid = 1024;

#[derive(Default)]
pub(super) struct OidCounter {
    reserved: tokio::sync::Mutex<Range<Oid>>,
}

impl SchemaCache {
    /// A new object id, or `None` if the cluster has used them all.
    pub async fn new_oid(&self, process: ProcessId) -> Result<Option<Oid>> {
        let mut reserved = self.oids.reserved.lock().await;
        if reserved.is_empty() {
            *reserved = self.reserve_oids(process).await?;
        }
        Ok(reserved.next())
    }

    async fn reserve_oids(&self, process: ProcessId) -> Result<Range<Oid>> {
        let session = self.engine.session(process);
        let transaction = session.begin(Isolation::ReadCommitted);
        let statement = transaction.statement(Access::default());
        let start = match statement.lock(COUNTER_SPACE, COUNTER_KEY, LockRequest::CLAIM).await?.row {
            None => oids::FIRST_USER,
            Some(row) => Oid::from_be_bytes(
                row[..].try_into().map_err(|_| Error::Corrupt("the object id counter".to_owned()))?,
            ),
        };
        let end = (start + IDS_PER_RESERVATION).min(oids::FIRST_COMPUTED_TYPE);
        statement.put(COUNTER_SPACE, COUNTER_KEY, end.to_be_bytes().to_vec().into());
        statement.finish().await?;
        transaction.commit().await?;
        Ok(start..end)
    }
}
