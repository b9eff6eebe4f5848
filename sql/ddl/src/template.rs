//! CREATE DATABASE copies its template: every object under new ids, and every row into new spaces.

use std::collections::BTreeMap;
use std::sync::Arc;

use quorate_catalog::tree::{ExprKind, NodeMut};
use quorate_catalog::{Cast, Database, Object, Oid};
use quorate_txn::{RowMode, TableMode};
use quorate_values::{Result, Type, Value};

use super::draft::Draft;
use super::reshape::Reshaper;

pub(super) fn copy_database(draft: &mut Draft, template: &Database, database: &Database) -> Result<()> {
    let originals = lock_contents(draft, template);
    let mut new_ids = BTreeMap::from([(template.id, database.id)]);
    for id in originals.iter().flat_map(|object| [object.id()].into_iter().chain(object.part_ids())) {
        new_ids.insert(id, draft.new_oid()?);
    }
    for trigger in &template.event_triggers {
        new_ids.insert(trigger.id, draft.new_oid()?);
    }
    for id in template.publications.iter().flat_map(|publication| publication.ids()) {
        new_ids.insert(id, draft.new_oid()?);
    }
    let mut database_copy = Object::from(Database {
        event_triggers: template.event_triggers.clone(),
        publications: template.publications.clone(),
        plpgsql_acl: template.plpgsql_acl.clone(),
        ..database.clone()
    });
    database_copy.renumber(&|id| new_ids.get(&id).copied().unwrap_or(id));
    draft.put(database_copy)?;
    for original in &originals {
        let mut copy = original.clone();
        copy.renumber(&|id| new_ids.get(&id).copied().unwrap_or(id));
        if let Object::Relation(relation) = &mut copy {
            let relation = Arc::make_mut(relation);
            if relation.tablespace == template.tablespace {
                relation.tablespace = database.tablespace;
            }
            relation.columns.iter_mut().for_each(|column| column.missing = Value::Null);
            draft.work_mut().copy(relation.id, original.id());
        }
        draft.put(copy)?;
    }
    originals.iter().try_for_each(|original| renumber_records(draft, new_ids[&original.id()]))
}

/// The permanent objects of a database, locked against changes to their definitions and rows.
fn lock_contents(draft: &mut Draft, database: &Database) -> Vec<Object> {
    let schemas = draft
        .catalog()
        .schemas_of(database.id)
        .filter(|schema| schema.database == database.id && schema.temporary.is_none());
    let with_contents = |id| draft.catalog().object(id).into_iter().chain(draft.catalog().objects_in(id));
    let extensions = draft.catalog().extensions_of(database.id).map(|extension| extension.id);
    let casts = Cast::all_of(draft.catalog(), database.id).map(|cast| cast.id);
    let objects: Vec<_> = schemas
        .map(|schema| schema.id)
        .chain(extensions)
        .chain(casts)
        .flat_map(with_contents)
        .cloned()
        .collect();
    draft.locks_mut().object(database.id, RowMode::Share);
    for object in &objects {
        draft.locks_mut().object(object.id(), RowMode::Share);
        if let Object::Relation(relation) = object {
            draft.locks_mut().table(relation, TableMode::Share);
        }
    }
    objects
}

/// Gives the record constants in a copied object the ids of the copied types.
fn renumber_records(draft: &mut Draft, id: Oid) -> Result<()> {
    let mut object = draft.catalog().object(id).cloned().ok_or_else(|| super::draft::vanished(id))?;
    let (reshaper, mut outcome) = (Reshaper { from: draft.catalog(), to: draft.catalog() }, Ok(()));
    object.for_each_tree(&mut |root: NodeMut| {
        root.walk_exprs(&mut |expr| {
            let ty: Type = expr.ty;
            if let ExprKind::Constant(value) = &mut expr.kind {
                outcome =
                    outcome.clone().and(reshaper.value(value, ty, ty).map(|reshaped| *value = reshaped));
            }
        })
    });
    outcome.and_then(|()| draft.put(object))
}
