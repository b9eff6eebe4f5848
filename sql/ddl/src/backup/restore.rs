//! Restoring, as part of the session's transaction: the objects are created as DDL would, and their rows are
//! staged in their new spaces. Others see nothing until the commit, and then everything.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use quorate_backup::chunk;
use quorate_backup::fit::{self, Scope};
use quorate_backup::protocol::{Created, Destination, Restoration};
use quorate_catalog::{Catalog, Object, Oid, Relation, Schema, oids};
use quorate_context::Context;
use quorate_context::large_values::adopt;
use quorate_context::layout::{self, split_entry};
use quorate_execute::large_object::Metadata;
use quorate_txn::{Space, SpaceId, TablespaceId};
use quorate_values::encoding::row;
use quorate_values::{Result, bail};

use super::unreadable;
use crate::{change_catalog, restore};

fn source_catalog(restoration: &Restoration) -> Result<Catalog> {
    let mut catalog = Catalog::default();
    for row in &restoration.catalog {
        let mut object = Object::decode(row)?;
        // A subscription's slot has moved on since the backup, and may still feed the original.
        if let Object::Database(database) = &mut object {
            std::sync::Arc::make_mut(database).subscriptions.clear();
        }
        catalog.put(object);
    }
    Ok(catalog)
}

/// Returns the backup's tablespaces that the restore needs.
pub(super) fn check(cx: &Context, restoration: &Restoration) -> Result<BTreeSet<u32>> {
    cx.require_writable("a restore")?;
    let mut last_id = oids::FIRST_COMPUTED_TYPE;
    let mut stand_in = || {
        last_id -= 1;
        Ok(last_id)
    };
    let fitted = fit::fit(
        &source_catalog(restoration)?,
        cx.catalog(),
        &restoration.scope,
        cx.database(),
        &mut stand_in,
    )?;
    let tablespace = |object: &Object| match object {
        Object::Relation(relation) => Some(relation.tablespace),
        Object::Database(database) => Some(database.tablespace),
        _ => None,
    };
    Ok(fitted.objects.iter().filter_map(tablespace).collect())
}

pub(super) fn create(cx: &Context, restoration: &Restoration) -> Result<Created> {
    cx.require_writable("a restore")?;
    let source = source_catalog(restoration)?;
    let fitted = change_catalog(cx, |draft| {
        let fitted = fit::fit(&source, draft.cx().catalog(), &restoration.scope, cx.database(), &mut || {
            draft.new_oid()
        })?;
        if matches!(restoration.scope, Scope::Cluster) {
            restore::lock_out_new_objects(draft);
        }
        restore::restore(draft, &fitted, restoration)?;
        Ok(fitted)
    })?;
    let after = cx.nested(Vec::new())?;
    let roles = source.roles().filter_map(|role| Some((role.id, after.catalog().role_named(&role.name)?.id)));
    cx.session().parts.get::<super::SessionBackup>().roles.replace(roles.collect());
    let counters: BTreeMap<_, _> =
        restoration.counters.iter().map(|(space, counters)| (*space, counters)).collect();
    let mut destinations = Vec::new();
    for object in &fitted.objects {
        // It has its live id, and still the backup's spaces.
        let (Object::Relation(old), Some(new)) = (object, after.catalog().relation(object.id())) else {
            continue;
        };
        if new.sequence.is_some() {
            let stored = old.space.and_then(|space| counters.get(&space));
            quorate_execute::sequence::restore(
                &after,
                new,
                stored.map_or(&[][..], |stored| stored.as_slice()),
            )?;
        } else {
            destinations.extend(destinations_of(old, new, &field_types(&after, new, &fitted.ids)));
        }
    }
    Ok(Created { destinations, notes: fitted.notes })
}

/// The old and new ids of the types that the table's records name.
fn field_types(cx: &Context, table: &Relation, ids: &BTreeMap<Oid, Oid>) -> Vec<(Oid, Oid)> {
    let named = fit::field_types(cx.catalog(), table);
    if named.is_empty() {
        return Vec::new();
    }
    ids.iter().filter(|(old, new)| old != new && named.contains(new)).map(|(old, new)| (*old, *new)).collect()
}

fn destinations_of(old: &Relation, new: &Relation, field_types: &[(Oid, Oid)]) -> Vec<(u64, Destination)> {
    let destination = |space| Destination {
        tablespace: new.tablespace,
        space,
        is_index: Some(space) != new.space,
        field_types: field_types.to_vec(),
    };
    old.spaces().zip(new.spaces().map(destination)).collect()
}

pub(super) fn add_piece(cx: &Context, piece: &[u8]) -> Result<()> {
    let mut pieces = cx.session().parts.get::<super::SessionBackup>().pieces.borrow_mut();
    if pieces.len() + piece.len() > chunk::MAX_UNPACKED_BYTES {
        bail!(PROGRAM_LIMIT_EXCEEDED, "a chunk has at most {} bytes", chunk::MAX_UNPACKED_BYTES);
    }
    pieces.extend_from_slice(piece);
    Ok(())
}

pub(super) fn load(cx: &Context, destination: &Destination, last_piece: &[u8]) -> Result<()> {
    let space = Space { tablespace: TablespaceId(destination.tablespace), id: SpaceId(destination.space) };
    if !cx.transaction().is_private(space) {
        bail!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "rows can only be restored into a table of the same transaction"
        );
    }
    let writer = cx.step(Vec::new());
    let statement = writer.statement();
    // What earlier statements left joins one batch. Each statement that staged its own writes would begin
    // another, and a store sweeps its rows a second time once it has many.
    if statement.should_spill() {
        cx.wait(statement.spill())?;
    }
    add_piece(cx, last_piece)?;
    let whole = Bytes::from(
        chunk::unpack(&cx.session().parts.get::<super::SessionBackup>().pieces.take()).map_err(unreadable)?,
    );
    let large_objects = large_object_metadata(cx, destination.space);
    for entry in chunk::entries(&whole) {
        cx.check_interrupts()?;
        let entry = entry.map_err(unreadable)?;
        let Some(value) = entry.value else {
            statement.delete(space, entry.key);
            continue;
        };
        let value = match destination.field_types.is_empty() {
            _ if let Some(table) = large_objects => with_live_roles(cx, table, value)?,
            true => whole.slice_ref(value),
            false => renumbered(destination, value)?,
        };
        // The row's own stamp may be an id of another cluster, which this one has yet to issue.
        let value = if destination.is_index { value } else { adopt(cx, &value)? };
        statement.put(space, entry.key, value);
    }
    writer.finish()
}

/// The table that has this space, if it holds the owners and grants of a database's large objects.
fn large_object_metadata(cx: &Context, space: u64) -> Option<&Relation> {
    let catalog = cx.catalog();
    let schemas = catalog.databases().filter_map(|it| catalog.schema_named(it.id, Schema::LARGE_OBJECTS));
    let mut tables = schemas.filter_map(|schema| catalog.relation_named(schema.id, "metadata"));
    tables.find(|table| table.space == Some(space)).map(|table| &**table)
}

fn with_live_roles(cx: &Context, table: &Relation, stored: &[u8]) -> Result<Bytes> {
    let (row, roles) =
        (layout::decode_row(table, stored)?, &cx.session().parts.get::<super::SessionBackup>().roles);
    let mut metadata = Metadata::decode(&row[1], &row[2]);
    crate::large_object::match_roles(&mut metadata, |role| roles.borrow().get(&role).copied());
    let [owner, grants] = metadata.encode();
    Ok(layout::encode_row(None, &[row[0].clone(), owner, grants]))
}

fn renumbered(destination: &Destination, stored: &[u8]) -> Result<Bytes> {
    let new_id = |id| destination.field_types.iter().find(|(old, _)| *old == id).map_or(id, |(_, new)| *new);
    let values = if destination.is_index { split_entry(stored)?.1 } else { stored };
    let mut renumbered = stored[..stored.len() - values.len()].to_vec();
    for value in row::decode(values)? {
        row::write(&fit::renumber_records(&value, &new_id)?, &mut renumbered);
    }
    Ok(renumbered.into())
}
