//! Makes a draft safe to carry out among concurrent transactions.
//!
//! A draft is made on the session's catalog, and says what it needs: table locks, the rows and names
//! that it changes (exclusively), and the rows that its new dependencies name (shared). Once those are
//! held, the catalog is fetched again. If it has moved, the draft is made again, keeping the locks.
//! A draft that needs no further lock was made on a catalog fetched after all its locks were granted,
//! so nothing that it relies on can have changed, however busy unrelated DDL is.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use quorate_catalog::{Catalog, Namespace, Object, Oid};
use quorate_context::Context;
use quorate_txn::{CatalogVersion, LockRequest, RowMode, Space, TableLock, TableMode, Wait};
use quorate_values::{Error, Result};

use super::draft::Draft;
use super::in_use::{check_not_in_use, in_use};
use super::private::{self, OtherSessions};
use super::wanted_locks::WantedLocks;
use super::{key_collations, reshape, work};

/// Changes the catalog as `plan` says. `plan` may be called several times; the last call counts.
pub fn change_catalog<T>(cx: &Context, plan: impl Fn(&mut Draft) -> Result<T>) -> Result<T> {
    draft_until_locked(cx, plan, check_not_in_use)
}

/// Like [`change_catalog`] for a change that running statements do not stand in the way of.
pub(super) fn change_beside_queries(cx: &Context, plan: impl Fn(&mut Draft) -> Result<()>) -> Result<()> {
    draft_until_locked(cx, plan, |_| Ok(()))
}

fn draft_until_locked<T>(
    cx: &Context,
    plan: impl Fn(&mut Draft) -> Result<T>,
    check_locked: fn(&Draft) -> Result<()>,
) -> Result<T> {
    let (mut held, mut others) = (Held::default(), OtherSessions::new(cx));
    loop {
        let attempt = cx.nested(Vec::new())?;
        let (mut draft, changes) = (Draft::new(&attempt), cx.session_catalog().savepoint());
        let outcome = plan(&mut draft).and_then(|output| {
            reshape::follow_row_types(&mut draft)?;
            key_collations::settle(&mut draft)?;
            private::settle(&mut draft).map(|()| output)
        });
        // The draft would overwrite what a function that it evaluated has changed.
        if outcome.is_ok() && cx.session_catalog().savepoint() != changes {
            return Err(in_use(format_args!("the schema")));
        }
        match &outcome {
            Ok(_) => lock_changes(&mut draft),
            Err(error) if is_transient(error) => return outcome,
            // The transaction that holds one of the tables may be about to remove the error's cause.
            Err(_) => draft.locks_mut().forget_keys(),
        }
        let has_locked = held.acquire(&attempt, draft.locks())?;
        let seen = cx.session_catalog().catalog().clone();
        // The catalog is fetched last, so that a schema which is published meanwhile is not missed in both places.
        if (others.read(draft.locks().sight(), has_locked)? || has_locked)
            && (catch_up(cx, held.newest_seen)? > attempt.catalog_version()
                || !Arc::ptr_eq(&seen, cx.session_catalog().catalog()))
        {
            continue;
        }
        draft.messages_mut().send(cx);
        let output = outcome?;
        check_locked(&draft)?;
        work::carry_out(draft)?;
        return Ok(output);
    }
}

/// Whether an error is about the cluster or the session, as opposed to the statement.
fn is_transient(error: &Error) -> bool {
    ["40", "53", "55P03", "57", "58"].iter().any(|class| error.code.as_str().starts_with(class))
}

/// Brings the session to the newest catalog, and returns its version.
pub(super) fn catch_up(cx: &Context, at_least: CatalogVersion) -> Result<CatalogVersion> {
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
    fn acquire(&mut self, cx: &Context, locks: &WantedLocks) -> Result<bool> {
        let tables_held = self.tables.len();
        for lock in locks.tables() {
            if self.tables.insert(*lock) {
                let version = cx.wait(lock_table(cx, *lock))?;
                self.newest_seen = self.newest_seen.max(version);
            }
        }
        let is_new = |(key, mode): &(&Vec<u8>, &RowMode)| self.keys.get(*key).is_none_or(|held| held < mode);
        let wanted: Vec<_> = locks.keys().iter().filter(is_new).collect();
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

/// Asks for the locks that follow from the difference between the two catalogs.
fn lock_changes(draft: &mut Draft) {
    let before = draft.cx().catalog();
    for id in draft.changed().clone() {
        let (old, new) = (before.object(id), draft.catalog().object(id).cloned());
        let (old_names, new_names) = (names(old), names(new.as_ref()));
        for (namespace, name) in old_names.symmetric_difference(&new_names) {
            draft.locks_mut().name(*namespace, name);
        }
        if let Some(new) = &new {
            lock_new_dependencies(draft, before, old, new);
        }
        let Some(old) = old else {
            draft.locks_mut().key(quorate_context::schema::NEW_OBJECTS_KEY.to_vec(), RowMode::KeyShare);
            continue;
        };
        draft.locks_mut().object(id, if new.is_some() { RowMode::NoKeyUpdate } else { RowMode::Update });
        if let Object::Relation(old) = old
            && draft.work().replaces_storage(old, draft.catalog().relation(id).map(|new| &**new))
        {
            draft.locks_mut().table(old, TableMode::AccessExclusive);
        }
        if let (Object::Relation(old), Some(Object::Relation(new))) = (old, &new)
            && old.tablespace != new.tablespace
        {
            draft.locks_mut().table(new, TableMode::AccessExclusive);
        }
    }
}

/// Whoever drops or changes an older dependency's target already sees that dependency.
fn lock_new_dependencies(draft: &mut Draft, before: &Catalog, old: Option<&Object>, new: &Object) {
    let known = old.into_iter().flat_map(Object::dependencies);
    let known: BTreeSet<_> = known.map(|dependency| (dependency.dependent, dependency.on)).collect();
    for dependency in new.dependencies() {
        if !known.contains(&(dependency.dependent, dependency.on)) {
            lock_target(draft, before, dependency.on.id);
        }
    }
}

fn lock_target(draft: &mut Draft, before: &Catalog, id: Oid) {
    let id = before.extension_providing(draft.cx().database(), id).map_or(id, |extension| extension.id);
    match before.container(id) {
        // It is enough that these go on existing.
        Some(target @ (Object::Database(_) | Object::Schema(_) | Object::Role(_))) => {
            draft.locks_mut().object(target.id(), RowMode::KeyShare)
        }
        Some(target) => draft.locks_mut().object(target.id(), RowMode::Share),
        None => {}
    }
}

/// The names that an object keeps others from taking.
fn names(object: Option<&Object>) -> BTreeSet<(Namespace, &str)> {
    let names = object.into_iter().flat_map(Object::names).map(|(namespace, name, _)| (namespace, name));
    names.filter(|(namespace, _)| !matches!(namespace, Namespace::Constraints(_))).collect()
}
