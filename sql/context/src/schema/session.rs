//! A session's view of the catalog: a committed version, under its transaction's own changes.
//!
//! The transaction holds the row lock of every object that it changed, so no other commit can have
//! changed those, and laying them over any newer version gives a consistent catalog.

use std::sync::Arc;

use quorate_catalog::{Catalog, Object, Oid};
use quorate_txn::CatalogVersion;

use super::serial_reads::SerialReads;
use super::{Committed, SchemaCache};

pub struct SessionCatalog {
    cache: Arc<SchemaCache>,
    committed: Committed,
    /// What the transaction has put or removed, oldest first.
    changes: Vec<(Oid, Option<Object>)>,
    visible: Arc<Catalog>,
    /// The committed catalog from just before the transaction took a snapshot that it keeps.
    at_snapshot: Option<Committed>,
    /// The id reserved for the session's temporary schema, which exists only while it is visible.
    temporary_schema: Option<Oid>,
    pub serial_reads: SerialReads,
}

/// The transaction's changes up to some point. Free to take.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CatalogSavepoint(usize);

impl SessionCatalog {
    /// Starts from the node's last known catalog.
    pub fn new(cache: Arc<SchemaCache>) -> Self {
        let committed = cache.last_known();
        let visible = committed.catalog.clone();
        Self {
            cache,
            committed,
            changes: Vec::new(),
            visible,
            at_snapshot: None,
            temporary_schema: None,
            serial_reads: SerialReads::default(),
        }
    }

    pub fn cache(&self) -> &Arc<SchemaCache> {
        &self.cache
    }

    /// What the session's statements see. Any change makes it another `Arc`, so a plan or a search
    /// path that was made from this very one is still right.
    pub fn catalog(&self) -> &Arc<Catalog> {
        &self.visible
    }

    /// The committed version beneath, which statements declare to the lock sites.
    pub fn version(&self) -> CatalogVersion {
        self.committed.version
    }

    /// Whether the transaction has changed the catalog, so that its plans must not be shared.
    pub fn is_modified(&self) -> bool {
        !self.changes.is_empty()
    }

    /// Whether the transaction has changed nothing but objects that it made and dropped again.
    pub fn has_only_transient_changes(&self) -> bool {
        let is_transient =
            |id| self.committed.catalog.object(id).is_none() && self.visible.object(id).is_none();
        self.is_modified() && self.changes.iter().all(|(id, _)| is_transient(*id))
    }

    /// Whether a statement may start without a newer catalog. No lock, no message.
    pub fn is_current(&self) -> bool {
        self.cache.engine.catalog_version().is_some_and(|version| version <= self.committed.version)
    }

    /// Moves to `committed`, if that is newer. After `StaleCatalog(version)`, pass it the result of
    /// [`SchemaCache::at_least`].
    pub fn advance(&mut self, committed: Committed) {
        if committed.version > self.committed.version {
            self.serial_reads.compare(&self.committed.catalog, &committed.catalog);
            self.committed = committed;
            self.rebuild();
        }
    }

    /// Notes that the transaction is about to take the one snapshot that it keeps, if it has none yet.
    pub fn note_snapshot(&mut self) {
        self.at_snapshot.get_or_insert_with(|| self.committed.clone());
    }

    /// Notes that the transaction goes on without the snapshot that it kept.
    pub fn forget_snapshot(&mut self) {
        if self.at_snapshot.take().is_some() {
            self.rebuild();
        }
    }

    /// Whether the catalog has changed since that snapshot.
    fn is_overtaken(&self) -> bool {
        self.at_snapshot.as_ref().is_some_and(|earlier| earlier.version < self.committed.version)
    }

    pub fn savepoint(&self) -> CatalogSavepoint {
        CatalogSavepoint(self.changes.len())
    }

    pub fn rollback_to(&mut self, savepoint: CatalogSavepoint) {
        if savepoint.0 < self.changes.len() {
            self.changes.truncate(savepoint.0);
            self.rebuild();
        }
    }

    /// Forgets the transaction's changes. If it committed, the next version has them.
    pub fn end_transaction(&mut self) {
        let was_overtaken = self.is_overtaken();
        self.at_snapshot = None;
        self.serial_reads = SerialReads::default();
        if was_overtaken || self.is_modified() {
            self.changes.clear();
            self.rebuild();
        }
    }

    /// Records changes that the transaction has written to the catalog's space.
    pub fn record(&mut self, changes: impl IntoIterator<Item = (Oid, Option<Object>)>) {
        let known = self.changes.len();
        self.changes.extend(changes);
        self.lay_over(known);
    }

    /// Makes the transaction's changes visible, from the `first` on.
    fn lay_over(&mut self, first: usize) {
        let changes = &self.changes[first..];
        let mut catalog = overlay(&self.visible, changes);
        // An index is built from the newest rows, so it lacks those that only the snapshot still has.
        if self.at_snapshot.is_some() {
            catalog.mark_indexes_built_since(&self.committed.catalog, changes.iter().map(|(id, _)| *id));
        }
        self.visible = Arc::new(catalog);
    }

    /// The session's temporary schema, if it has one.
    pub fn temporary_schema(&self) -> Option<Oid> {
        self.temporary_schema.filter(|id| self.visible.schema(*id).is_some())
    }

    pub fn reserved_temporary_schema(&self) -> Option<Oid> {
        self.temporary_schema
    }

    /// Marks the schema with this id as in use until the session ends.
    pub fn reserve_temporary_schema(&mut self, id: Oid) {
        self.cache.temporary_schemas.lock().insert(id);
        self.temporary_schema = Some(id);
    }

    fn rebuild(&mut self) {
        self.visible = self.committed.catalog.clone();
        if let Some(earlier) = self.at_snapshot.as_ref().filter(|_| self.is_overtaken()) {
            Arc::make_mut(&mut self.visible).mark_spaces_built_since(&earlier.catalog);
        }
        if self.is_modified() {
            self.lay_over(0);
        }
    }
}

impl Drop for SessionCatalog {
    fn drop(&mut self) {
        if let Some(id) = self.temporary_schema {
            self.cache.temporary_schemas.lock().remove(&id);
        }
    }
}

fn overlay(base: &Catalog, changes: &[(Oid, Option<Object>)]) -> Catalog {
    let mut catalog = base.clone();
    for (id, object) in changes {
        match object {
            Some(object) => catalog.put(object.clone()),
            None => catalog.remove(*id),
        }
    }
    catalog
}
