//! Reading the past: at a time that the client names, or at a recent one that this node's copies can serve.
//!
//! Either is an ordinary snapshot whose timestamp was chosen differently. A lock site that is read at a
//! timestamp never commits at or below it afterwards, so the answer is atomic across tablespaces and never
//! changes, whatever wall clocks do. They only decide which moment a time names.

mod closer;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use quorate_storage::Store;

use self::closer::Cut;
pub(crate) use self::closer::{Cuts, close_continually};
use crate::calls::CallTimeout;
use crate::node::TxnNode;
use crate::protocol::{Answer, Request, unexpected};
use crate::{
    CatalogVersion, Engine, Error, Isolation, KeyRange, Result, Scan, Space, SpaceSize, TablespaceId,
    Timestamp,
};

/// How many catalog rows one call asks for.
const LAST_ROWS_PER_CALL: usize = 256;

/// A moment to read at, with [`Transaction::statement_in`](crate::Transaction::statement_in).
#[derive(Clone, Debug, PartialEq)]
pub struct Past {
    at: Timestamp,
    /// Set if this node's copies are read, instead of the lock sites.
    cut: Option<Arc<Cut>>,
}

impl Past {
    /// The moment of a snapshot or a slot, whose versions are being kept.
    pub fn kept(at: Timestamp) -> Past {
        Past { at, cut: None }
    }

    pub fn at(&self) -> Timestamp {
        self.at
    }

    pub fn is_local(&self) -> bool {
        self.cut.is_some()
    }

    /// Whether the tablespace can be read. If not, reads fail with [`Error::NoLocalCopy`].
    pub fn covers(&self, tablespace: TablespaceId) -> bool {
        self.cut.as_ref().is_none_or(|cut| cut.indexes.contains_key(&tablespace))
    }

    /// A timestamp at which the catalog was as it was at this moment: its version then, if that is known.
    pub fn catalog_version(&self) -> CatalogVersion {
        self.cut.as_ref().map_or(CatalogVersion(self.at), |cut| cut.catalog)
    }
}

impl TxnNode {
    pub(crate) fn no_local_copy(&self, tablespace: TablespaceId) -> Error {
        Error::NoLocalCopy { tablespace: self.tablespace_name(tablespace) }
    }

    /// Reads this node's copy. If that fails in any way, the lock site may still be able to answer.
    pub(crate) fn read_locally<T>(
        &self,
        past: &Past,
        tablespace: TablespaceId,
        read: impl FnOnce(&Store) -> quorate_storage::Result<T>,
    ) -> Result<T> {
        let index = past.cut.as_ref().and_then(|cut| cut.indexes.get(&tablespace));
        let found = index.and_then(|index| self.cluster.read_copy(tablespace, *index, read)?.ok());
        found.ok_or_else(|| self.no_local_copy(tablespace))
    }
}

impl Engine {
    /// The moment at this many microseconds since 1970, if it lies within the retention window.
    pub fn past(&self, time: i64) -> Result<Past> {
        let (now, window) = (self.0.wall_clock(), self.0.options.retention);
        match u64::try_from(time) {
            Ok(at) if at > now => Err(Error::InFuture),
            Ok(at) if Duration::from_micros(now - at) <= window => Ok(Past { at, cut: None }),
            _ => Err(Error::BeforeRetention { seconds: window.as_secs() }),
        }
    }

    /// A moment that this node's copies can serve alone, and that includes every commit acknowledged more than
    /// `max_staleness` ago. No message is sent.
    pub fn recent_past(&self, max_staleness: Duration) -> Option<Past> {
        let cut = self.0.cuts.best_within(max_staleness.min(self.0.options.retention))?;
        Some(Past { at: cut.at, cut: Some(cut) })
    }

    /// The rows of [`Space::CATALOG`] at that moment.
    pub async fn catalog_in(&self, past: &Past) -> Result<Vec<(Bytes, Option<Bytes>)>> {
        let remote = Past { at: past.at, cut: None };
        let past = if past.covers(TablespaceId::GLOBAL) { past } else { &remote };
        let transaction = self.session(0).begin(Isolation::ReadCommitted);
        let statement = transaction.statement_in(past, &[]);
        let (mut scan, mut rows) = (Scan::new(Space::CATALOG, KeyRange::all()), Vec::new());
        while let Some(page) = statement.next_page(&mut scan).await? {
            let copy = Bytes::copy_from_slice;
            rows.extend(page.iter().map(|(key, value)| (copy(key), Some(copy(value)))));
        }
        transaction.await_durable().await?;
        transaction.commit().await.map(|()| rows)
    }

    /// For each key of the catalog, its row now or just before it was deleted, if that is still kept.
    pub async fn last_catalog_rows(&self, keys: &[Bytes]) -> Result<Vec<Option<Bytes>>> {
        let (node, mut rows) = (&self.0, Vec::new());
        for keys in keys.chunks(LAST_ROWS_PER_CALL) {
            let request = Request::LastCatalogRows(keys.to_vec());
            match node.call(TablespaceId::GLOBAL, &request, &mut CallTimeout::usual(&node.options)).await {
                Ok(Answer::Rows(found)) => rows.extend(found),
                Ok(other) => return Err(unexpected(other)),
                Err(refusal) => return Err(node.explain(TablespaceId::GLOBAL, refusal)),
            }
        }
        Ok(rows)
    }

    /// Like [`Engine::space_size`], from wherever `past` is read.
    pub async fn space_size_in(&self, past: &Past, space: Space) -> Result<SpaceSize> {
        if !past.is_local() {
            return self.space_size(space).await;
        }
        let size = self.0.read_locally(past, space.tablespace, |store| Ok(store.estimate(space.id)))?;
        Ok(SpaceSize { rows: size.rows, bytes: size.bytes })
    }
}
