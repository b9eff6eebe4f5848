//! The catalog as it was, with the privileges that hold now.
//!
//! Roles, owners and grants are always taken from the present, and for a dropped object from its last moment,
//! so going back in time never gives back what was revoked.

use std::sync::Arc;

use bytes::Bytes;
use quorate_catalog::{Catalog, Object, RelationKind, oids};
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
            (Some(earlier), _) => catalog.put(protected_like(earlier.clone(), latest)),
            (None, _) => {}
        }
    }
    catalog
}

fn protected_like(mut object: Object, latest: &Object) -> Object {
    let Some((kind, owner, acl)) = latest.protection() else { return object };
    set_owner(&mut object, owner);
    object.set_acl(acl.clone());
    // What runs with its owner's privileges may have been replaced precisely in order to show less.
    let was_replaced = match (&object, latest) {
        (Object::Relation(then), Object::Relation(now)) => {
            then.kind == RelationKind::View && then.view != now.view
        }
        (Object::Function(then), Object::Function(now)) => {
            then.security_definer
                && !(now.security_definer && then.body == now.body && then.settings == now.settings)
        }
        _ => false,
    };
    if was_replaced {
        object.set_acl(Some(
            kind.default_grants(owner).into_iter().filter(|grant| grant.grantee == owner).collect(),
        ));
    }
    if let (Object::Relation(then), Object::Relation(now)) = (&mut object, latest) {
        for (position, column) in Arc::make_mut(then).columns.iter_mut().enumerate() {
            let same = now.columns.get(position).filter(|column| !column.dropped && !was_replaced);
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
        Object::Role(_) => {}
        Object::Database(database) => Arc::make_mut(database).owner = owner,
        Object::Schema(schema) => Arc::make_mut(schema).owner = owner,
        Object::Relation(relation) => Arc::make_mut(relation).owner = owner,
        Object::Type(ty) => Arc::make_mut(ty).owner = owner,
        Object::Function(function) => Arc::make_mut(function).owner = owner,
    }
}
