//! The catalog as it was, with the privileges that hold now.
//!
//! Roles, owners, grants and policies are always taken from the present, and for a dropped object from its last moment,
//! so going back in time never gives back what was revoked.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use quorate_catalog::{Catalog, Function, LaterChange, Object, RelationKind, oids};
use quorate_txn::{CatalogChanges, Past, Result};

use super::cache::{apply, corrupt};
use super::{Committed, SchemaCache, object_key};

/// How many past catalogs a node keeps, so that a session need not read one for each statement.
const MAX_PAST_CATALOGS: usize = 4;

impl SchemaCache {
    /// The catalog exactly as it was.
    pub(crate) async fn as_it_was(&self, past: &Past) -> Result<Arc<Catalog>> {
        let (version, newest) = (past.catalog_version(), self.last_known());
        let kept = self.past.lock().iter().chain([&newest]).rfind(|kept| kept.version == version).cloned();
        if let Some(kept) = kept {
            return Ok(kept.catalog);
        }
        let changes = CatalogChanges { version, complete: true, rows: self.engine.catalog_in(past).await? };
        let catalog = Arc::new(apply(&newest.catalog, &changes)?);
        let mut kept = self.past.lock();
        if kept.len() == MAX_PAST_CATALOGS {
            kept.pop_front();
        }
        kept.push_back(Committed { version, catalog: catalog.clone() });
        Ok(catalog)
    }

    /// The catalog at a timestamp that has been closed, and whose versions are being kept.
    pub async fn at(&self, at: quorate_txn::Timestamp) -> Result<Committed> {
        let (newest, past) = (self.fetch().await?, Past::kept(at));
        if newest.version <= past.catalog_version() {
            return Ok(newest);
        }
        Ok(Committed { version: past.catalog_version(), catalog: self.as_it_was(&past).await? })
    }

    /// The last state of the objects of `then` that `now` lacks. One that is no longer kept gets no grants.
    pub(crate) async fn dropped_since(&self, then: &Catalog, now: &Catalog) -> Result<Vec<Object>> {
        let is_dropped = |object: &&Object| now.object(object.id()).is_none() && object.owner().is_some();
        let dropped: Vec<&Object> = then.objects().filter(is_dropped).collect();
        let keys: Vec<Bytes> = dropped.iter().map(|object| object_key(object.id()).into()).collect();
        let rows = self.engine.last_catalog_rows(&keys).await?;
        let last = |(object, row): (&Object, Option<Bytes>)| match row {
            Some(row) => Object::decode(&row).map_err(corrupt),
            None => Ok(sealed(object.clone())),
        };
        dropped.into_iter().zip(rows).map(last).collect()
    }
}

/// `then`, with the roles of `now` and each object protected as it is in `now` or among the `dropped`.
pub(crate) fn with_privileges_of(then: &Catalog, now: &Catalog, dropped: &[Object]) -> Catalog {
    let mut catalog = then.clone();
    then.roles().filter(|role| now.role(role.id).is_none()).for_each(|role| catalog.remove(role.id));
    for latest in now.objects().chain(dropped) {
        match (then.object(latest.id()), latest) {
            (Some(earlier), _) if earlier == latest => {}
            (_, Object::Role(_)) => catalog.put(latest.clone()),
            (Some(earlier), _) => {
                catalog.put(protected_like(earlier.clone(), latest));
                let moved_to = latest.schema().filter(|_| latest.schema() != earlier.schema());
                let last_state = |id| now.object(id).or_else(|| dropped.iter().find(|it| it.id() == id));
                let schema = moved_to.and_then(last_state).cloned();
                // Nothing tells who could use a schema that has come and gone.
                let replaced = may_show_less(then, earlier, latest) || moved_to.is_some() && schema.is_none();
                catalog.note_later_change(latest.id(), LaterChange { replaced, schema });
            }
            (None, _) => {}
        }
    }
    catalog
}

/// Whether it was replaced, and had a say in what others were shown with somebody else's privileges.
fn may_show_less(then: &Catalog, earlier: &Object, latest: &Object) -> bool {
    match (earlier, latest) {
        (Object::Relation(old), Object::Relation(new)) => {
            old.kind == RelationKind::View && old.view != new.view
        }
        (Object::Function(old), Object::Function(new)) => {
            (&old.body, &old.settings, &old.parameters, old.strict, old.security_definer)
                != (&new.body, &new.settings, &new.parameters, new.strict, new.security_definer)
                && serves_an_owner(then, earlier)
        }
        _ => false,
    }
}

/// Whether a function is `SECURITY DEFINER`, or may be reached from one that is or from a view. A body that is kept
/// as text is taken to use whatever it mentions.
fn serves_an_owner<'a>(catalog: &'a Catalog, function: &'a Object) -> bool {
    let (mut pending, mut seen) = (vec![function], BTreeSet::from([function.id()]));
    while let Some(used) = pending.pop() {
        match used {
            Object::Function(function) if function.security_definer => return true,
            Object::Relation(relation) if relation.kind == RelationKind::View => return true,
            _ => {}
        }
        let name = used.name().to_lowercase();
        let mentions = |function: &&Arc<Function>| {
            function.body.source().is_some_and(|text| text.to_lowercase().contains(&name))
        };
        let by_name = catalog.functions().filter(mentions).filter_map(|function| catalog.object(function.id));
        pending.extend(catalog.referrers(used.id()).chain(by_name).filter(|user| seen.insert(user.id())));
    }
    false
}

fn protected_like(mut object: Object, latest: &Object) -> Object {
    let Some((_, owner, acl)) = latest.protection() else { return object };
    set_owner(&mut object, owner);
    object.set_acl(acl.clone());
    if let (Object::Relation(then), Object::Relation(now)) = (&mut object, latest) {
        Arc::make_mut(then).row_security.clone_from(&now.row_security);
        for (position, column) in Arc::make_mut(then).columns.iter_mut().enumerate() {
            let same = now.columns.get(position).filter(|column| !column.dropped);
            column.acl = same.and_then(|column| column.acl.clone());
        }
    }
    object
}

/// The object as only a superuser may use it.
fn sealed(mut object: Object) -> Object {
    set_owner(&mut object, oids::POSTGRES_ROLE);
    object.set_acl(Some(Vec::new()));
    if let Object::Relation(relation) = &mut object {
        Arc::make_mut(relation).columns.iter_mut().for_each(|column| column.acl = None);
    }
    object
}

fn set_owner(object: &mut Object, owner: quorate_catalog::Oid) {
    match object {
        Object::Role(_) | Object::Cast(_) => {}
        Object::Operator(operator) => Arc::make_mut(operator).owner = owner,
        Object::Statistics(statistics) => Arc::make_mut(statistics).owner = owner,
        Object::Database(database) => Arc::make_mut(database).owner = owner,
        Object::Schema(schema) => Arc::make_mut(schema).owner = owner,
        Object::Relation(relation) => Arc::make_mut(relation).owner = owner,
        Object::Type(ty) => Arc::make_mut(ty).owner = owner,
        Object::Function(function) => Arc::make_mut(function).owner = owner,
        Object::Extension(extension) => Arc::make_mut(extension).owner = owner,
        Object::Collation(collation) => Arc::make_mut(collation).owner = owner,
        Object::TextSearch(object) => Arc::make_mut(object).owner = owner,
    }
}
