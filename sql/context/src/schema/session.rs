//! A session's view of the catalog: a committed version, under its private objects, under its transaction's changes.
//!
//! The transaction holds the row lock of every object that it changed, so no other commit can have
//! changed those, and laying them over any newer version gives a consistent catalog.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use quorate_catalog::{Catalog, Object, Oid};
use quorate_txn::CatalogVersion;

use super::private::PrivateSchemas;
use super::serial_reads::SerialReads;
use super::{Committed, SchemaCache};

pub struct SessionCatalog {
    cache: Arc<SchemaCache>,
    committed: Committed,
    /// The committed objects of the session's temporary schema, unless that is published.
    private: BTreeMap<Oid, Object>,
    /// A commit that may have changed `private` had an unknown outcome.
    is_in_doubt: bool,
    /// The committed catalog with `private`.
    lasting: Arc<Catalog>,
    /// The private schemas of other sessions, while a schema statement needs them.
    borrowed: PrivateSchemas,
    /// What the transaction has put or removed, oldest first.
    changes: Vec<Change>,
    visible: Arc<Catalog>,
    /// The committed catalog from just before the transaction took a snapshot that it keeps.
    at_snapshot: Option<Committed>,
    /// The id reserved for the session's temporary schema, which exists only while it is visible.
    temporary_schema: Option<Oid>,
    pub serial_reads: SerialReads,
}

/// An object that a transaction has put or removed.
pub struct Change {
    pub id: Oid,
    pub object: Option<Object>,
    /// It was written to the private schema's rows, and not to the catalog's.
    pub is_private: bool,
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
            private: BTreeMap::new(),
            is_in_doubt: false,
            lasting: visible.clone(),
            borrowed: PrivateSchemas::new(),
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

    /// The same without the transaction's changes.
    pub fn lasting(&self) -> &Arc<Catalog> {
        &self.lasting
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
        let is_transient = |id| self.lasting.object(id).is_none() && self.visible.object(id).is_none();
        self.is_modified() && self.changes.iter().all(|change| is_transient(change.id))
    }

    pub fn has_private_changes(&self) -> bool {
        self.changes.iter().any(|change| change.is_private)
    }

    /// Whether a temporary schema's rows are among the catalog's, or will be once the transaction commits.
    pub fn is_published(&self, schema: Oid) -> bool {
        self.committed.catalog.schema(schema).is_some()
            || self.changes.iter().any(|change| change.id == schema && !change.is_private)
    }

    /// Shows the private schemas of other sessions, in place of those that it returns. The catalog stays the same
    /// `Arc` if nothing differs.
    pub fn borrow_schemas(&mut self, mut schemas: PrivateSchemas) -> PrivateSchemas {
        schemas.retain(|id, _| Some(*id) != self.temporary_schema && !self.is_published(*id));
        let replaced = std::mem::replace(&mut self.borrowed, schemas);
        if replaced != self.borrowed {
            self.rebuild();
        }
        replaced
    }

    /// Notes that nobody knows whether the transaction has committed.
    pub fn doubt_outcome(&mut self) {
        self.is_in_doubt |= self.is_modified() && self.temporary_schema.is_some();
    }

    /// The session's temporary schema, if its objects must be read again.
    pub(crate) fn schema_in_doubt(&self) -> Option<Oid> {
        self.temporary_schema.filter(|_| self.is_in_doubt)
    }

    pub(crate) fn resolve_doubt(&mut self, objects: Vec<Object>) {
        self.private = objects.into_iter().map(|object| (object.id(), object)).collect();
        self.is_in_doubt = false;
        self.rebuild_lasting();
    }

    /// Whether a statement may start without a newer catalog. No lock, no message.
    pub fn is_current(&self) -> bool {
        !self.is_in_doubt
            && self.cache.engine.catalog_version().is_some_and(|version| version <= self.committed.version)
    }

    /// Moves to `committed`, if that is newer. After `StaleCatalog(version)`, pass it the result of
    /// [`SchemaCache::at_least`].
    pub fn advance(&mut self, committed: Committed) {
        if committed.version > self.committed.version {
            self.serial_reads.compare(&self.committed.catalog, &committed.catalog);
            self.committed = committed;
            self.rebuild_lasting();
        }
    }

    /// Notes that the transaction is about to take the one snapshot that it keeps, if it has none yet.
    pub fn note_snapshot(&mut self) {
        self.at_snapshot.get_or_insert_with(|| self.committed.clone());
    }

    /// Like [`Self::note_snapshot`], for a snapshot that was taken earlier, when the catalog was `then`.
    pub fn note_imported_snapshot(&mut self, then: Committed) {
        self.at_snapshot = Some(then);
        self.rebuild();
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

    /// Forgets the transaction's changes. If it committed, the private ones last, and the next version has the rest.
    pub fn end_transaction(&mut self, committed: bool) {
        let was_overtaken = self.is_overtaken();
        self.at_snapshot = None;
        self.serial_reads = SerialReads::default();
        if committed && self.temporary_schema.is_some() && !self.has_only_transient_changes() {
            self.keep_private_changes();
        }
        if was_overtaken || self.is_modified() {
            self.changes.clear();
            self.rebuild();
        }
    }

    fn keep_private_changes(&mut self) {
        for Change { id, object, is_private } in &self.changes {
            match object.as_ref().filter(|_| *is_private) {
                Some(object) => {
                    self.private.insert(*id, object.clone());
                    Arc::make_mut(&mut self.lasting).put(object.clone());
                }
                None if self.private.remove(id).is_some() => Arc::make_mut(&mut self.lasting).remove(*id),
                None => {}
            }
        }
    }

    /// Records changes that the transaction has written.
    pub fn record(&mut self, changes: Vec<Change>) {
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
            catalog.mark_indexes_built_since(&self.lasting, changes.iter().map(|change| change.id));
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

    fn rebuild_lasting(&mut self) {
        let committed = &self.committed.catalog;
        if self.temporary_schema.is_some_and(|id| committed.schema(id).is_some()) {
            self.private.clear();
        }
        self.borrowed.retain(|id, _| committed.schema(*id).is_none());
        self.lasting = committed.clone();
        self.private.values().for_each(|object| Arc::make_mut(&mut self.lasting).put(object.clone()));
        self.rebuild();
    }

    fn rebuild(&mut self) {
        self.visible = self.lasting.clone();
        for object in self.borrowed.values().flatten() {
            Arc::make_mut(&mut self.visible).put(object.clone());
        }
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
        if !self.private.is_empty() || self.is_in_doubt || self.has_private_changes() {
            self.cache.abandoned_count.fetch_add(1, Ordering::Release);
            self.cache.abandonment.notify_one();
        }
    }
}

fn overlay(base: &Catalog, changes: &[Change]) -> Catalog {
    let mut catalog = base.clone();
    for Change { id, object, .. } in changes {
        match object {
            Some(object) => catalog.put(object.clone()),
            None => catalog.remove(*id),
        }
    }
    catalog
}
