//! A node's copy of the committed catalog. It only moves forward, one stored difference at a time.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use quorate_catalog::{Catalog, Object, Oid};
use quorate_latch::{Mutex, RwLock};
use quorate_txn::stream::slots::CAPTURE_KEY;
use quorate_txn::{CatalogChanges, CatalogVersion, Engine, Error, Result};

use super::oid_counter::OidCounter;
use super::{OBJECT_KEY, computed};
use crate::settings::system;

/// The catalog as of one commit.
#[derive(Clone)]
pub struct Committed {
    pub version: CatalogVersion,
    pub catalog: Arc<Catalog>,
}

pub struct SchemaCache {
    pub(super) engine: Engine,
    pub(super) oids: OidCounter,
    newest: RwLock<Committed>,
    system_setting_changes: AtomicU64,
    /// Catalogs that were read at earlier timestamps, oldest read first.
    pub(super) past: Mutex<VecDeque<Committed>>,
    /// Held while fetching, so that many sessions cause one fetch.
    fetching: tokio::sync::Mutex<()>,
    /// The temporary schemas of this node's open sessions.
    pub(super) temporary_schemas: Mutex<BTreeSet<Oid>>,
    /// How many of its sessions have ended without dropping their private objects, and word of each.
    pub(super) abandoned_count: AtomicUsize,
    pub(super) abandonment: tokio::sync::Notify,
}

impl SchemaCache {
    /// Starts with only the built-in objects.
    pub fn new(engine: Engine) -> Arc<Self> {
        let catalog = Arc::new(computed::builtin_catalog());
        Arc::new(Self {
            engine,
            oids: OidCounter::default(),
            newest: RwLock::new(Committed { version: CatalogVersion::default(), catalog }),
            system_setting_changes: AtomicU64::new(0),
            past: Mutex::default(),
            fetching: tokio::sync::Mutex::new(()),
            temporary_schemas: Mutex::default(),
            abandoned_count: AtomicUsize::new(0),
            abandonment: tokio::sync::Notify::new(),
        })
    }

    /// The newest catalog that this node has seen, which may be outdated. It serves logins and the
    /// cluster's views while `pg_global` has no quorum.
    pub fn last_known(&self) -> Committed {
        self.newest.read().clone()
    }

    /// How often the settings of `ALTER SYSTEM` have changed in [`Self::last_known`].
    #[inline]
    pub(crate) fn system_setting_changes(&self) -> u64 {
        self.system_setting_changes.load(Ordering::Acquire)
    }

    /// A catalog with every change whose commit has been acknowledged. Sends no message while the
    /// node's lease holds.
    pub async fn current(&self) -> Result<Committed> {
        let version = self.engine.lease_catalog().await?;
        self.at_least(version).await
    }

    pub async fn at_least(&self, version: CatalogVersion) -> Result<Committed> {
        loop {
            let known = self.last_known();
            if known.version >= version {
                return Ok(known);
            }
            let _fetching = self.fetching.lock().await;
            if self.last_known().version < version {
                self.fetch().await?;
            }
        }
    }

    /// Asks `pg_global` for its newest catalog, so it includes every commit that has released a lock
    /// on a catalog row.
    pub async fn fetch(&self) -> Result<Committed> {
        let base = self.last_known();
        let changes = self.engine.catalog_changes(base.version).await?;
        if changes.version > base.version {
            let catalog = Arc::new(apply(&base.catalog, &changes)?);
            let mut newest = self.newest.write();
            if changes.version > newest.version {
                if system::stored(&catalog) != system::stored(&newest.catalog) {
                    self.system_setting_changes.fetch_add(1, Ordering::Release);
                }
                *newest = Committed { version: changes.version, catalog };
            }
        }
        Ok(self.last_known())
    }

    /// Whether a session of this node is still using this temporary schema.
    pub fn is_temporary_schema_in_use(&self, schema: Oid) -> bool {
        self.temporary_schemas.lock().contains(&schema)
    }
}

pub(super) fn corrupt(error: quorate_values::Error) -> Error {
    Error::Corrupt(error.message.clone())
}

/// The catalog that some changed rows make of `base`.
pub fn apply(base: &Catalog, changes: &CatalogChanges) -> Result<Catalog> {
    let mut catalog = if changes.complete { computed::builtin_catalog() } else { base.clone() };
    for (key, row) in &changes.rows {
        if let [CAPTURE_KEY, a, b, c, d] = key[..] {
            catalog.set_captured(Oid::from_be_bytes([a, b, c, d]), row.is_some());
        }
        let [OBJECT_KEY, a, b, c, d] = key[..] else { continue };
        match row {
            Some(row) => catalog.put(Object::decode(row).map_err(corrupt)?),
            None => catalog.remove(Oid::from_be_bytes([a, b, c, d])),
        }
    }
    Ok(catalog)
}
