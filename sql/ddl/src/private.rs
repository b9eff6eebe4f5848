//! What [private schemas](quorate_context::schema::private) ask of a statement: seeing those of other sessions where
//! they may depend on what it changes, publishing them, and writing each changed object where it belongs.

use std::collections::BTreeSet;

use quorate_catalog::{Catalog, Object, Oid, Schema, oids};
use quorate_context::Context;
use quorate_context::schema::private::{self, PrivateSchemas, Sight, temporary_schema_of};
use quorate_context::schema::{Change, object_key};
use quorate_replication::ClusterVersion;
use quorate_txn::{RowMode, Space};
use quorate_values::Result;

use super::draft::Draft;

/// The private schemas of other sessions, which are in the session's catalog until this is dropped.
pub(super) struct OtherSessions<'a> {
    cx: &'a Context,
    sight: Sight,
    /// What a calling statement had there.
    outer: Option<PrivateSchemas>,
}

impl<'a> OtherSessions<'a> {
    pub fn new(cx: &'a Context) -> Self {
        Self { cx, sight: Sight::None, outer: None }
    }

    /// Reads them if the draft must see more of them, or if it has waited for locks since they were read. Tells
    /// whether it did.
    pub fn read(&mut self, wanted: Sight, has_locked: bool) -> Result<bool> {
        let is_outdated = wanted > self.sight || (has_locked && self.sight > Sight::None);
        if !is_outdated || self.cx.cluster().version() < ClusterVersion::V2 {
            return Ok(false);
        }
        self.sight = self.sight.max(wanted);
        let schemas = self.cx.wait(self.cx.node().schema.private_schemas(self.cx.process(), self.sight))?;
        let replaced = self.cx.session_catalog().borrow_schemas(schemas);
        self.outer.get_or_insert(replaced);
        Ok(true)
    }
}

impl Drop for OtherSessions<'_> {
    fn drop(&mut self) {
        if let Some(outer) = self.outer.take() {
            self.cx.session_catalog().borrow_schemas(outer);
        }
    }
}

/// The temporary schema that a changed object is in, or was in.
fn schema_of(draft: &Draft, id: Oid) -> Option<Oid> {
    let within = |catalog: &Catalog| temporary_schema_of(catalog, catalog.object(id)?);
    within(draft.catalog()).or_else(|| within(draft.cx().catalog()))
}

fn is_private(cx: &Context, schema: Oid) -> bool {
    cx.cluster().version() >= ClusterVersion::V2 && !cx.session_catalog().is_published(schema)
}

/// The private schemas that the draft changes although they are another session's, or makes something else depend on.
fn to_publish(draft: &Draft) -> BTreeSet<Oid> {
    let (catalog, own) = (draft.catalog(), draft.cx().session_catalog().reserved_temporary_schema());
    let mut schemas = BTreeSet::new();
    for &id in draft.changed() {
        let home = schema_of(draft, id);
        schemas.extend(home.filter(|_| home != own));
        let targets = catalog.object(id).map(Object::referenced_ids).unwrap_or_default();
        let reached =
            targets.into_iter().filter_map(|id| temporary_schema_of(catalog, catalog.container(id)?));
        schemas.extend(reached.filter(|schema| Some(*schema) != home));
    }
    schemas.retain(|schema| is_private(draft.cx(), *schema));
    schemas
}

/// Completes a draft with the locks and the sight that its changes call for.
pub(super) fn settle(draft: &mut Draft) -> Result<()> {
    let (cx, own) = (draft.cx(), draft.cx().session_catalog().reserved_temporary_schema());
    for id in draft.changed().clone() {
        if let Some(schema) = own.filter(|_| schema_of(draft, id) == own) {
            draft.locks_mut().object(schema, RowMode::KeyShare);
            continue;
        }
        let is_dropped = draft.catalog().object(id).is_none();
        match cx.catalog().object(id) {
            None => {}
            Some(Object::Role(_) | Object::Database(_)) if !is_dropped => {}
            Some(Object::Role(_) | Object::Database(_)) => draft.locks_mut().see(Sight::All),
            // A session finds out that its objects were taken from it only by its schema in the catalog.
            Some(Object::Schema(schema)) if is_dropped && is_in_use(draft, schema) => {
                draft.put(Schema { owner: oids::POSTGRES_ROLE, acl: None, ..Schema::clone(schema) })?;
                draft.locks_mut().see(Sight::Attached);
            }
            Some(_) => draft.locks_mut().see(Sight::Attached),
        }
    }
    for schema in to_publish(draft) {
        draft.locks_mut().object(schema, RowMode::Update);
    }
    Ok(())
}

/// Whether it is the temporary schema of a session that may go on.
fn is_in_use(draft: &Draft, schema: &Schema) -> bool {
    schema.temporary.is_some()
        && draft.catalog().database(schema.database).is_some()
        && !draft.cx().node().schema.is_abandoned(schema)
}

/// Writes the rows of the objects that the draft changes or publishes.
pub(super) fn write_rows(draft: &Draft) -> Result<()> {
    let (published, mut ids) = (to_publish(draft), draft.changed().clone());
    for &schema in &published {
        ids.extend(draft.cx().catalog().objects_in(schema).map(Object::id).chain([schema]));
    }
    let (cx, mut changes) = (draft.cx().step(Vec::new()), Vec::new());
    let statement = cx.declare_fresh(&[]);
    for id in ids {
        let object = draft.catalog().object(id).cloned();
        let home = schema_of(draft, id).filter(|schema| is_private(&cx, *schema));
        let stays = home.filter(|schema| !published.contains(schema));
        if let Some(schema) = stays {
            private::write(statement, draft.catalog(), schema, id)?;
        } else {
            if let Some(schema) = home {
                private::delete(statement, schema, id);
            }
            match &object {
                Some(object) => statement.put(Space::CATALOG, &object_key(id), object.encode()?.into()),
                None => statement.delete(Space::CATALOG, &object_key(id)),
            }
        }
        changes.push(Change { id, object, is_private: stays.is_some() });
    }
    cx.finish()?;
    cx.session_catalog().record(changes);
    Ok(())
}
