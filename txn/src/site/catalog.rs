//! What lock sites know about the catalog.
//!
//! Every site *fences* the tables that a catalog-changing transaction had locked: a statement
//! planned with an older catalog is turned back when it locks one of them. The site of `pg_global`
//! also grants leases on the catalog's version, and remembers recent changes so that nodes need not
//! read the whole catalog again. Catalog changes commit one at a time, so versions only grow.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use rustc_hash::FxHashMap;
use tokio::time::Instant;

use super::Site;
use crate::locks::Resource;
use crate::node::TxnNode;
use crate::protocol::{Answer, Reply};
use crate::writes::Writes;
use crate::{CatalogVersion, NodeId, Space};

/// Beyond this many fences, one fence covers every table.
const MAX_TABLE_FENCES: usize = 4096;
const MAX_HISTORY_BYTES: usize = 1 << 20;

pub(super) struct CatalogState {
    pub version: CatalogVersion,
    /// The log record that made `version`.
    index: u64,
    table_fences: FxHashMap<u32, CatalogVersion>,
    /// The fence of every other table.
    common_fence: CatalogVersion,
    history: VecDeque<Change>,
    history_bytes: usize,
    /// When each node's lease ends at the latest.
    holders: BTreeMap<NodeId, Instant>,
}

struct Change {
    from: CatalogVersion,
    rows: Vec<(Bytes, Option<Bytes>)>,
    bytes: usize,
}

impl CatalogState {
    /// Assumes that the previous view has just granted every node a lease.
    pub fn new(version: CatalogVersion, node: &TxnNode, now: Instant) -> CatalogState {
        let holders = node.data_nodes().into_iter();
        CatalogState {
            version,
            index: 0,
            table_fences: FxHashMap::default(),
            common_fence: version,
            history: VecDeque::new(),
            history_bytes: 0,
            holders: holders.map(|holder| (holder, now + node.options.catalog_lease)).collect(),
        }
    }

    /// The version needed to use the tables, and a log record that makes it durable.
    pub fn fence(&self, tables: impl Iterator<Item = u32>) -> (CatalogVersion, u64) {
        let fences = tables.filter_map(|table| self.table_fences.get(&table).copied());
        (fences.fold(self.common_fence, Ord::max), self.index)
    }

    /// Turns back every statement that was planned before `version`.
    pub fn fence_all(&mut self, version: CatalogVersion) {
        self.common_fence = self.common_fence.max(version);
    }

    pub fn changed(&mut self, version: CatalogVersion, index: u64, locked: &[Resource], writes: &Writes) {
        let catalog_writes = writes.iter().filter(|write| write.space == Space::CATALOG.id);
        let copy = Bytes::copy_from_slice;
        let rows: Vec<_> = catalog_writes.map(|write| (copy(write.key), write.value.map(copy))).collect();
        let bytes = size_of::<Change>()
            + rows.iter().map(|(key, value)| key.len() + value.as_ref().map_or(0, Bytes::len)).sum::<usize>();
        self.history.push_back(Change { from: self.version, rows, bytes });
        self.history_bytes += bytes;
        (self.version, self.index) = (self.version.max(version), index);

        let mut staged = false;
        for resource in locked {
            match resource {
                Resource::Table(table) => _ = self.table_fences.insert(*table, self.version),
                Resource::Staged(space, _) => staged |= *space == Space::CATALOG.id,
                _ => {}
            }
        }
        if self.table_fences.len() > MAX_TABLE_FENCES {
            self.table_fences.clear();
            self.common_fence = self.version;
        }
        // Staged rows are not among `writes`, so no difference can span this change.
        while (staged || self.history_bytes > MAX_HISTORY_BYTES)
            && let Some(oldest) = self.history.pop_front()
        {
            self.history_bytes -= oldest.bytes;
        }
    }

    fn rows_since(&self, since: CatalogVersion) -> Option<Vec<(Bytes, Option<Bytes>)>> {
        if since == self.version {
            return Some(Vec::new());
        }
        let first = self.history.iter().rposition(|change| change.from == since)?;
        let mut rows = BTreeMap::new();
        rows.extend(self.history.range(first..).flat_map(|change| change.rows.iter().cloned()));
        Some(rows.into_iter().collect())
    }
}

impl Site {
    pub(super) async fn lease_catalog(&self, holder: NodeId) -> Reply {
        let (version, index) = {
            let catalog = &mut self.state.lock().catalog;
            catalog.holders.insert(holder, Instant::now() + self.node.options.catalog_lease);
            (catalog.version, catalog.index)
        };
        self.reveal(index, Answer::CatalogVersion(version)).await
    }

    pub(super) async fn catalog_holders(&self) -> Reply {
        let holders = {
            let (holders, now) = (&mut self.state.lock().catalog.holders, Instant::now());
            holders.retain(|_, until| *until > now);
            holders.iter().map(|(holder, until)| (*holder, *until - now)).collect()
        };
        self.reveal(0, Answer::CatalogHolders(holders)).await
    }

    pub(super) async fn catalog_changes(&self, since: CatalogVersion) -> Reply {
        loop {
            let known = {
                let state = self.state.lock();
                let (version, index) = (state.catalog.version, state.catalog.index);
                // A prepared change could yet commit below the clock, and so be part of a snapshot.
                let undecided = state.prepared.values().any(|doubt| doubt.prepared.effects.changes_catalog);
                match state.catalog.rows_since(since) {
                    Some(rows) => Some((index, Answer::CatalogDelta { version, rows })),
                    None if undecided => None,
                    None => Some((index, Answer::CatalogSnapshot { version, at: state.clock.now() })),
                }
            };
            match known {
                Some((index, answer)) => return self.reveal(index, answer).await,
                None => _ = self.settled_clock().await?,
            }
        }
    }

    async fn reveal(&self, index: u64, answer: Answer) -> Reply {
        self.leadership.durable(index).await?;
        self.check_lease().await?;
        Ok(answer)
    }
}
