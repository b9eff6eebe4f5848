//! A node's lease on the catalog's version.
//!
//! While the lease lasts, no change to the catalog is acknowledged before this node has heard of it.
//! The changing transaction's gateway tells every holder, or waits until the holder's lease has run
//! out. A holder counts its lease from when it asked, and renews it only while it is used.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use bytes::Bytes;
use futures::future::join_all;
use tokio::time::Instant;

use crate::calls::CallTimeout;
use crate::node::TxnNode;
use crate::protocol::{Answer, Query, Request, unexpected};
use crate::{CatalogVersion, Isolation, KeyRange, Result, Scan, Session, Space, TablespaceId, Timestamp};

/// A holder gives up this fraction of its lease, in case its clock runs slow.
const DRIFT_DIVISOR: u32 = 16;

/// The catalog rows that differ between two versions.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct CatalogChanges {
    pub version: CatalogVersion,
    /// `rows` is the whole catalog, not a difference: forget every other row.
    pub complete: bool,
    /// The changed rows, in key order. `None` is a deletion.
    pub rows: Vec<(Bytes, Option<Bytes>)>,
}

pub(crate) struct CatalogLease {
    origin: Instant,
    version: AtomicU64,
    /// When the lease ends, in microseconds after `origin`.
    expires: AtomicU64,
    used: AtomicBool,
    renewing: AtomicBool,
}

impl CatalogLease {
    pub fn new() -> CatalogLease {
        CatalogLease {
            origin: Instant::now(),
            version: AtomicU64::new(0),
            expires: AtomicU64::new(0),
            used: AtomicBool::new(false),
            renewing: AtomicBool::new(false),
        }
    }

    pub fn version(&self) -> Option<CatalogVersion> {
        // Reading first keeps the cache line shared between threads.
        if !self.used.load(Ordering::Relaxed) {
            self.used.store(true, Ordering::Relaxed);
        }
        self.lasts_until(Instant::now()).then(|| self.known())
    }

    pub fn known(&self) -> CatalogVersion {
        CatalogVersion(self.version.load(Ordering::Acquire))
    }

    /// Notes that the catalog has reached `version`, which must be durable.
    pub fn learn(&self, version: CatalogVersion) {
        self.version.fetch_max(version.0, Ordering::AcqRel);
    }

    fn lasts_until(&self, time: Instant) -> bool {
        self.microseconds(time) < self.expires.load(Ordering::Acquire)
    }

    fn microseconds(&self, time: Instant) -> u64 {
        time.duration_since(self.origin).as_micros() as u64
    }
}

impl TxnNode {
    pub async fn renew_catalog_lease(&self) -> Result<CatalogVersion> {
        // An earlier run may have promised to commit above a snapshot. No statement runs before the first lease.
        if self.catalog.expires.load(Ordering::Acquire) == 0
            && let Answer::Timestamp(clock) = self.call_global(&Request::Clock).await?
        {
            self.raise_floor(clock);
        }
        let (asked, term) = (Instant::now(), self.options.catalog_lease);
        match self.call_global(&Request::LeaseCatalog(self.cluster.id())).await? {
            Answer::CatalogVersion(version) => {
                self.catalog.learn(version);
                let expires = self.catalog.microseconds(asked + term - term / DRIFT_DIVISOR);
                self.catalog.expires.fetch_max(expires, Ordering::AcqRel);
                Ok(self.catalog.known())
            }
            other => Err(unexpected(other)),
        }
    }

    /// Renews early, so that most of a lease is left to ride out a view change of `pg_global`.
    pub fn renew_catalog_lease_if_used(self: &Arc<Self>, now: Instant) {
        let lease = &self.catalog;
        if !lease.lasts_until(now + self.options.catalog_lease * 3 / 4)
            && lease.used.swap(false, Ordering::Relaxed)
            && !lease.renewing.swap(true, Ordering::AcqRel)
        {
            let node = self.clone();
            self.spawn(async move {
                // On failure the lease lapses, and the next statement reports why.
                _ = node.renew_catalog_lease().await;
                node.catalog.renewing.store(false, Ordering::Release);
            });
        }
    }

    /// Returns once no node can act on a catalog older than `version`, which is durable.
    pub async fn announce_catalog(&self, version: CatalogVersion) {
        self.catalog.learn(version);
        let tell_holders = async {
            let Ok(Answer::CatalogHolders(holders)) = self.call_global(&Request::CatalogHolders).await else {
                return std::future::pending().await;
            };
            let query = Query::CatalogChanged(version);
            join_all(holders.into_iter().map(|(node, left)| self.query_within(node, &query, left))).await;
        };
        // Every lease on an older version was granted before now.
        let term = self.options.catalog_lease;
        _ = tokio::time::timeout(term + term / DRIFT_DIVISOR, tell_holders).await;
    }

    pub async fn catalog_changes(self: &Arc<Self>, since: CatalogVersion) -> Result<CatalogChanges> {
        let changes = match self.call_global(&Request::CatalogChanges(since)).await? {
            Answer::CatalogDelta { version, rows } => CatalogChanges { version, complete: false, rows },
            Answer::CatalogSnapshot { version, at } => {
                CatalogChanges { version, complete: true, rows: self.read_catalog(at).await? }
            }
            other => return Err(unexpected(other)),
        };
        self.catalog.learn(changes.version);
        Ok(changes)
    }

    async fn read_catalog(self: &Arc<Self>, at: Timestamp) -> Result<Vec<(Bytes, Option<Bytes>)>> {
        let session = Session::new(self.clone(), 0);
        let transaction = session.begin(Isolation::ReadCommitted);
        let statement = transaction.statement_at(TablespaceId::GLOBAL, at);
        let (mut scan, mut rows) = (Scan::new(Space::CATALOG, KeyRange::all()), Vec::new());
        while let Some(page) = statement.next_page(&mut scan).await? {
            let copy = Bytes::copy_from_slice;
            rows.extend(page.iter().map(|(key, value)| (copy(key), Some(copy(value)))));
        }
        Ok(rows)
    }

    async fn call_global(&self, request: &Request) -> Result<Answer> {
        let reply = self.call(TablespaceId::GLOBAL, request, &mut CallTimeout::usual(&self.options)).await;
        reply.map_err(|refusal| self.explain(TablespaceId::GLOBAL, refusal))
    }
}
