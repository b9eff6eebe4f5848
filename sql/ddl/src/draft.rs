//! A statement's changes to the catalog, made in memory before anything is locked or written.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use quorate_bind::Binder;
use quorate_catalog::{Authority, Catalog, Namespace, Object, Oid, Relation, SearchPath};
use quorate_context::Context;
use quorate_context::schema::{name_key, object_key, table_lock};
use quorate_txn::{RowMode, TableLock, TableMode};
use quorate_values::{Error, Result, error, sqlstate};

use super::work::Work;

/// Making a draft has no effect that matters, so it can be thrown away and made again.
pub struct Draft<'a> {
    /// Its catalog is the one that the draft started from.
    pub cx: &'a Context,
    pub(super) catalog: Catalog,
    pub(super) search_path: SearchPath,
    pub(super) changed: BTreeSet<Oid>,
    pub(super) table_locks: Vec<TableLock>,
    pub(super) key_locks: BTreeMap<Vec<u8>, RowMode>,
    pub(super) notices: Vec<Error>,
    pub(super) warnings: Vec<Error>,
    pub(super) work: Work,
    /// It changes names or comments and nothing else.
    pub(super) only_relabels: bool,
}

impl<'a> Draft<'a> {
    pub(super) fn new(cx: &'a Context) -> Self {
        Self {
            cx,
            catalog: cx.catalog().clone(),
            search_path: cx.search_path().clone(),
            changed: BTreeSet::new(),
            table_locks: Vec::new(),
            key_locks: BTreeMap::new(),
            notices: Vec::new(),
            warnings: Vec::new(),
            work: Work::default(),
            only_relabels: false,
        }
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

    /// Removes an object, whatever depends on it.
    pub fn remove(&mut self, id: Oid) {
        self.changed.insert(id);
        self.catalog.remove(id);
    }

    pub fn relation(&self, id: Oid) -> Result<Arc<Relation>> {
        self.catalog.relation(id).cloned().ok_or_else(|| vanished(id))
    }

    pub fn change_relation<T>(&mut self, id: Oid, change: impl FnOnce(&mut Relation) -> T) -> Result<T> {
        let mut relation = Relation::clone(&*self.relation(id)?);
        let output = change(&mut relation);
        self.put(relation)?;
        Ok(output)
    }

    /// The ids of a table's partitions or direct heirs, each locked.
    pub(super) fn children(&mut self, table: Oid, mode: TableMode) -> Result<Vec<Oid>> {
        quorate_fiber::check_stack()?;
        let children = self.catalog.children(table).cloned().collect();
        Ok(self.lock_all(children, mode))
    }

    /// The ids of the table and, unless `only`, of all that descend from it, each locked.
    pub(super) fn family(&mut self, table: Oid, only: bool, mode: TableMode) -> Vec<Oid> {
        let members = self.catalog.descendants(table).into_iter().take(if only { 1 } else { usize::MAX });
        self.lock_all(members.cloned().collect(), mode)
    }

    fn lock_all(&mut self, tables: Vec<Arc<Relation>>, mode: TableMode) -> Vec<Oid> {
        tables.iter().for_each(|table| self.lock_table(table, mode));
        tables.iter().map(|table| table.id).collect()
    }

    /// Asks for a table lock. One that keeps other DDL out also takes the table's catalog row.
    pub fn lock_table(&mut self, table: &Relation, mode: TableMode) {
        self.table_locks.push(table_lock(table, mode));
        if mode >= TableMode::ShareUpdateExclusive {
            self.lock_object(table.id, RowMode::NoKeyUpdate);
        }
    }

    /// Asks for the lock on the row of an object that the draft relies on without depending on it.
    pub fn lock_object(&mut self, id: Oid, mode: RowMode) {
        self.lock_key(object_key(id), mode);
    }

    pub(super) fn lock_name(&mut self, namespace: Namespace, name: &str) {
        self.lock_key(name_key(namespace, name), RowMode::Update);
    }

    pub(super) fn lock_key(&mut self, key: Vec<u8>, mode: RowMode) {
        let wanted = self.key_locks.entry(key).or_insert(mode);
        *wanted = mode.max(*wanted);
    }

    pub fn notice(&mut self, message: String) {
        self.notices.push(Error::new(sqlstate::SUCCESSFUL_COMPLETION, message));
    }

    pub fn warn(&mut self, warning: Error) {
        self.warnings.push(warning);
    }

    /// Whether IF NOT EXISTS skips the statement, because the name is taken.
    pub(super) fn skips_existing(&mut self, if_not_exists: bool, namespace: Namespace, name: &str) -> bool {
        let skips = if_not_exists && self.catalog.id_named(namespace, name).is_some();
        if skips && let Some(taken) = name_taken(namespace, name) {
            self.notices.push(skipping(taken));
        }
        skips
    }

    /// With IF EXISTS, turns the error of a failed lookup into a notice.
    pub fn unless_missing<T>(&mut self, if_exists: bool, found: Result<T>) -> Result<Option<T>> {
        use sqlstate::*;
        let missing = [
            UNDEFINED_TABLE,
            UNDEFINED_COLUMN,
            UNDEFINED_OBJECT,
            UNDEFINED_FUNCTION,
            INVALID_SCHEMA_NAME,
            INVALID_CATALOG_NAME,
        ];
        match found {
            Err(error) if if_exists && missing.contains(&error.code) => {
                self.notice(format!("{}, skipping", error.message));
                Ok(None)
            }
            found => found.map(Some),
        }
    }
}

/// The notice that IF NOT EXISTS makes of an error.
pub(super) fn skipping(error: Error) -> Error {
    Error::new(error.code, format!("{}, skipping", error.message))
}

/// The error for an id that the catalog should have.
pub(super) fn vanished(id: Oid) -> Error {
    Error::internal(format!("the catalog has no object {id}"))
}

/// The error for taking a name twice, in a namespace that forbids it.
fn name_taken(namespace: Namespace, name: &str) -> Option<Error> {
    let (code, noun) = match namespace {
        Namespace::Databases => (sqlstate::DUPLICATE_DATABASE, "database"),
        Namespace::Roles => (sqlstate::DUPLICATE_OBJECT, "role"),
        Namespace::Schemas(_) => (sqlstate::DUPLICATE_SCHEMA, "schema"),
        Namespace::Relations(_) => (sqlstate::DUPLICATE_TABLE, "relation"),
        Namespace::Types(_) => (sqlstate::DUPLICATE_OBJECT, "type"),
        Namespace::Functions(_) | Namespace::Constraints(_) => return None,
    };
    Some(Error::new(code, format!("{noun} \"{name}\" already exists")))
}
