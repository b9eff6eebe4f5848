//! A statement's changes to the catalog, made in memory before anything is locked or written.

use std::collections::BTreeSet;
use std::sync::Arc;

use quorate_bind::Binder;
use quorate_catalog::{Authority, Catalog, Namespace, Object, Oid, Relation, SearchPath};
use quorate_context::Context;
use quorate_values::{Error, Result, error, sqlstate};

use super::messages::Messages;
use super::wanted_locks::WantedLocks;
use super::work::Work;

/// Making a draft has no effect that matters, so it can be thrown away and made again.
pub struct Draft<'a> {
    cx: &'a Context,
    catalog: Catalog,
    search_path: SearchPath,
    changed: BTreeSet<Oid>,
    locks: WantedLocks,
    messages: Messages,
    work: Work,
}

impl<'a> Draft<'a> {
    pub fn new(cx: &'a Context) -> Self {
        Self {
            cx,
            catalog: cx.catalog().clone(),
            search_path: cx.search_path().clone(),
            changed: BTreeSet::new(),
            locks: WantedLocks::default(),
            messages: Messages::default(),
            work: Work::default(),
        }
    }

    /// The statement's context, whose catalog is the one that the draft started from.
    pub fn cx(&self) -> &'a Context {
        self.cx
    }

    /// The ids of the objects that were added, replaced or removed.
    pub fn changed(&self) -> &BTreeSet<Oid> {
        &self.changed
    }

    pub fn locks(&self) -> &WantedLocks {
        &self.locks
    }

    pub fn locks_mut(&mut self) -> &mut WantedLocks {
        &mut self.locks
    }

    pub fn messages_mut(&mut self) -> &mut Messages {
        &mut self.messages
    }

    pub fn work(&self) -> &Work {
        &self.work
    }

    pub fn work_mut(&mut self) -> &mut Work {
        &mut self.work
    }

    pub fn search_path(&self) -> &SearchPath {
        &self.search_path
    }

    /// Makes a schema the first to be searched, and the one that new objects go in.
    pub fn enter_schema(&mut self, id: Oid) {
        self.search_path.schemas.insert(0, id);
        self.search_path.explicit.insert(0, id);
    }

    /// Puts the session's new temporary schema on the search path.
    pub fn set_temporary_schema(&mut self, id: Oid) {
        self.search_path.temporary = Some(id);
        self.search_path.schemas.insert(0, id);
    }

    /// The catalog with the changes so far.
    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    pub fn binder(&self) -> Binder<'_> {
        Binder { catalog: &self.catalog, search_path: &self.search_path, ..Binder::new(self.cx) }
    }

    pub fn authority(&self) -> Authority {
        self.catalog.authority(self.cx.user(), self.cx.database())
    }

    pub fn new_oid(&self) -> Result<Oid> {
        loop {
            let id = self.cx.wait(self.cx.node().schema.new_oid(self.cx.process()))?;
            let id =
                id.ok_or_else(|| error!(PROGRAM_LIMIT_EXCEEDED, "the cluster has used all its object ids"))?;
            // A restored cluster has objects whose ids its own counter never issued.
            if self.catalog.container(id).is_none() {
                return Ok(id);
            }
        }
    }

    /// Adds or replaces an object. Fails if it takes a name that is taken.
    pub fn put(&mut self, object: impl Into<Object>) -> Result<()> {
        self.cx.check_interrupts()?;
        let mut object = object.into();
        crate::access::admit(self, &mut object)?;
        self.changed.insert(object.id());
        self.catalog.put(object.clone());
        for (namespace, name, _) in object.names() {
            if self.catalog.ids_named(namespace, name).len() > 1 {
                name_taken(namespace, name).map_or(Ok(()), Err)?;
            }
        }
        Ok(())
    }

    /// Like [`Self::put`], but a new object keeps its privileges and gets none of the defaults.
    pub fn put_verbatim(&mut self, object: Object) -> Result<()> {
        self.put(object.clone())?;
        self.catalog.put(object);
        Ok(())
    }

    /// Counts a relation as changed although its definition is not, so that it can get new spaces.
    pub fn touch(&mut self, id: Oid) {
        self.changed.insert(id);
    }

    /// Removes an object, whatever depends on it.
    pub fn remove(&mut self, id: Oid) {
        self.changed.insert(id);
        self.catalog.remove(id);
    }

    pub fn relation(&self, id: Oid) -> Result<Arc<Relation>> {
        relation_in(&self.catalog, id)
    }

    pub fn change_relation<T>(&mut self, id: Oid, change: impl FnOnce(&mut Relation) -> T) -> Result<T> {
        let mut relation = Relation::clone(&*self.relation(id)?);
        let output = change(&mut relation);
        self.put(relation)?;
        Ok(output)
    }
}

/// A relation that the catalog should have.
pub(super) fn relation_in(catalog: &Catalog, id: Oid) -> Result<Arc<Relation>> {
    catalog.relation(id).cloned().ok_or_else(|| vanished(id))
}

/// The error for an id that the catalog should have.
pub(super) fn vanished(id: Oid) -> Error {
    Error::internal(format!("the catalog has no object {id}"))
}

/// The error for taking a name twice, in a namespace that forbids it.
pub(super) fn name_taken(namespace: Namespace, name: &str) -> Option<Error> {
    let (code, noun) = match namespace {
        Namespace::Databases => (sqlstate::DUPLICATE_DATABASE, "database"),
        Namespace::Roles => (sqlstate::DUPLICATE_OBJECT, "role"),
        Namespace::Schemas(_) => (sqlstate::DUPLICATE_SCHEMA, "schema"),
        Namespace::Relations(_) => (sqlstate::DUPLICATE_TABLE, "relation"),
        Namespace::Types(_) => (sqlstate::DUPLICATE_OBJECT, "type"),
        Namespace::Extensions(_) => (sqlstate::DUPLICATE_OBJECT, "extension"),
        Namespace::Collations(_) => (sqlstate::DUPLICATE_OBJECT, "collation"),
        Namespace::Configurations(_) => (sqlstate::DUPLICATE_OBJECT, "text search configuration"),
        Namespace::Dictionaries(_) => (sqlstate::DUPLICATE_OBJECT, "text search dictionary"),
        Namespace::Statistics(_) => (sqlstate::DUPLICATE_OBJECT, "statistics object"),
        Namespace::Functions(_)
        | Namespace::Constraints(_)
        | Namespace::Operators(_)
        | Namespace::Casts(_) => return None,
    };
    Some(Error::new(code, format!("{noun} \"{name}\" already exists")))
}
