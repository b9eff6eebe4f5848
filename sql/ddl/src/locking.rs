//! Makes a draft safe to carry out among concurrent transactions.
//!
//! A draft is made on the session's catalog, and says what it needs: table locks, the rows and names
//! that it changes (exclusively), and the rows that its new dependencies name (shared). Once those are
//! held, the catalog is fetched again. If it has moved, the draft is made again, keeping the locks.
//! A draft that needs no further lock was made on a catalog fetched after all its locks were granted,
//! so nothing that it relies on can have changed, however busy unrelated DDL is.

use std::collections::{BTreeMap, BTreeSet};

use quorate_catalog::{Catalog, Namespace, Object, Oid};
use quorate_context::Context;
use quorate_txn::{CatalogVersion, LockRequest, RowMode, Space, TableLock, TableMode, Wait};
use quorate_values::{Error, Result};

use super::draft::Draft;
use super::in_use::in_use;

/// Changes the catalog as `plan` says. `plan` may be called several times; the last call counts.
pub fn change_catalog<T>(cx: &Context, plan: impl Fn(&mut Draft) -> Result<T>) -> Result<T> {
    let mut held = Held::default();
    loop {
        let attempt = cx.nested(Vec::new())?;
        let (mut draft, changes) = (Draft::new(&attempt), cx.session_catalog().savepoint());
        let outcome = plan(&mut draft).and_then(|output| draft.follow_row_types().map(|()| output));
        // The draft would overwrite what a function that it evaluated has changed.
        if outcome.is_ok() && cx.session_catalog().savepoint() != changes {
            return Err(in_use(format_args!("the schema")));
        }
        match &outcome {
            Ok(_) => draft.lock_changes(),
            Err(error) if is_transient(error) => return outcome,
            // The transaction that holds one of the tables may be about to remove the error's cause.
            Err(_) => draft.key_locks.clear(),
        }
        if held.acquire(&draft)? && catch_up(cx, held.newest_seen)? > attempt.catalog_version() {
            continue;
        }
        draft.notices.drain(..).for_each(|notice| cx.notice(notice));
        draft.warnings.drain(..).for_each(|warning| cx.warning(warning));
        let output = outcome?;
        draft.check_not_in_use()?;
        draft.carry_out()?;
        return Ok(output);
    }
}

/// Whether an error is about the cluster or the session, as opposed to the statement.
fn is_transient(error: &Error) -> bool {
    ["40", "53", "55P03", "57", "58"].iter().any(|class| error.code.as_str().starts_with(class))
}

/// Brings the session to the newest catalog, and returns its version.
fn catch_up(cx: &Context, at_least: CatalogVersion) -> Result<CatalogVersion> {
    let cache = &cx.node().schema;
    cx.wait(cache.fetch())?;
    let newest = cx.wait(cache.at_least(at_least))?;
    let mut session = cx.session_catalog();
    session.advance(newest);
    Ok(session.version())
}

/// The locks that the statement has taken so far.
#[derive(Default)]
struct Held {
    tables: BTreeSet<TableLock>,
    keys: BTreeMap<Vec<u8>, RowMode>,
    /// The newest catalog version that a lock site has mentioned.
    newest_seen: CatalogVersion,
}

impl Held {
    /// Takes the draft's locks, and tells whether any was new. Tables come first and in the order
    /// asked for, as in PostgreSQL; then keys, in one order for everyone.
    fn acquire(&mut self, draft: &Draft) -> Result<bool> {
        let (cx, tables_held) = (draft.cx, self.tables.len());
        for lock in &draft.table_locks {
            if self.tables.insert(*lock) {
                let version = cx.wait(lock_table(cx, *lock))?;
                self.newest_seen = self.newest_seen.max(version);
            }
        }
        let is_new = |(key, mode): &(&Vec<u8>, &RowMode)| self.keys.get(*key).is_none_or(|held| held < mode);
        let wanted: Vec<_> = draft.key_locks.iter().filter(is_new).collect();
        let step = cx.step(Vec::new());
        for run in wanted.chunk_by(|a, b| a.1 == b.1) {
            let keys: Vec<_> = run.iter().map(|(key, _)| key).collect();
            let request = LockRequest { mode: *run[0].1, ..LockRequest::CLAIM };
            cx.wait(step.declare_fresh(&[]).lock_many(Space::CATALOG, &keys, request))?;
        }
        self.keys.extend(wanted.iter().map(|(key, mode)| (key.to_vec(), **mode)));
        Ok(self.tables.len() > tables_held || !wanted.is_empty())
    }
}

/// Takes a table lock, and returns the catalog version that its site requires.
async fn lock_table(cx: &Context, lock: TableLock) -> quorate_txn::Result<CatalogVersion> {
    match cx.transaction().lock_table(lock, Wait::Block, cx.catalog_version()).await {
        Ok(_) => Ok(cx.catalog_version()),
        Err(quorate_txn::Error::StaleCatalog(version)) => Ok(version),
        Err(error) => Err(error),
    }
}

impl Draft<'_> {
    /// Asks for the locks that follow from the difference between the two catalogs.
    fn lock_changes(&mut self) {
        let before = self.cx.catalog();
        for id in self.changed.clone() {
            let (old, new) = (before.object(id), self.catalog.object(id).cloned());
            let (old_names, new_names) = (names(old), names(new.as_ref()));
            for (namespace, name) in old_names.symmetric_difference(&new_names) {
                self.lock_name(*namespace, name);
            }
            if let Some(new) = &new {
                self.lock_new_dependencies(before, old, new);
            }
            let Some(old) = old else {
                self.lock_key(quorate_context::schema::NEW_OBJECTS_KEY.to_vec(), RowMode::KeyShare);
                continue;
            };
            self.lock_object(id, if new.is_some() { RowMode::NoKeyUpdate } else { RowMode::Update });
            if let Object::Relation(old) = old
                && self.work.replaces_storage(old, self.catalog.relation(id).map(|new| &**new))
            {
                self.lock_table(old, TableMode::AccessExclusive);
            }
            if let (Object::Relation(old), Some(Object::Relation(new))) = (old, &new)
                && old.tablespace != new.tablespace
            {
                self.lock_table(new, TableMode::AccessExclusive);
            }
        }
    }

    /// Whoever drops or changes an older dependency's target already sees that dependency.
    fn lock_new_dependencies(&mut self, before: &Catalog, old: Option<&Object>, new: &Object) {
        let known = old.into_iter().flat_map(Object::dependencies);
        let known: BTreeSet<_> = known.map(|dependency| (dependency.dependent, dependency.on)).collect();
        for dependency in new.dependencies() {
            if !known.contains(&(dependency.dependent, dependency.on)) {
                self.lock_target(before, dependency.on.id);
            }
        }
    }

    fn lock_target(&mut self, before: &Catalog, id: Oid) {
        match before.container(id) {
            // It is enough that these go on existing.
            Some(target @ (Object::Database(_) | Object::Schema(_) | Object::Role(_))) => {
                self.lock_object(target.id(), RowMode::KeyShare)
            }
            Some(target) => self.lock_object(target.id(), RowMode::Share),
            None => {}
        }
    }
}

/// The names that an object keeps others from taking.
fn names(object: Option<&Object>) -> BTreeSet<(Namespace, &str)> {
    let names = object.into_iter().flat_map(Object::names).map(|(namespace, name, _)| (namespace, name));
    names.filter(|(namespace, _)| !matches!(namespace, Namespace::Constraints(_))).collect()
}
