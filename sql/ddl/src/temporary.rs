//! Temporary objects. They are ordinary objects in a schema that belongs to one session, so they are
//! transactional and replicated like the rest. Other sessions' catalogs usually lack them: see `private`.

use quorate_catalog::{Dependent, Oid, OnCommit, Persistence, Privileges, Relation, Schema, TemporaryOwner};
use quorate_context::schema::private::PRIVATE_SPACE;
use quorate_context::{Context, SessionState};
use quorate_txn::{KeyRange, Scan, Space};
use quorate_values::{Result, bail, error};

use super::draft::Draft;
use super::drop::{self, Cascade};
use super::locking::change_catalog;
use super::{lookup, truncate};

/// The session's temporary schema, created if it has none.
pub(super) fn temporary_schema(draft: &mut Draft) -> Result<Oid> {
    draft.cx().forbid_as_owner("create temporary objects")?;
    if let Some(id) = draft.search_path().temporary {
        return Ok(id);
    }
    let (cx, database) = (draft.cx(), draft.cx().database());
    lookup::require(draft, database, Privileges::TEMPORARY)?;
    let reserved = cx.session_catalog().reserved_temporary_schema();
    let id = reserved.map_or_else(|| draft.new_oid(), Ok)?;
    cx.session_catalog().reserve_temporary_schema(id);
    let temporary = Some(TemporaryOwner { run: cx.engine().cluster().run().0 });
    draft.put(Schema {
        id,
        database,
        name: format!("pg_temp_{id}"),
        owner: cx.user(),
        temporary,
        ..Schema::default()
    })?;
    draft.set_temporary_schema(id);
    Ok(id)
}

/// Fails if the relation belongs to another session.
pub(super) fn check_not_foreign_temporary(draft: &Draft, table: &Relation, action: &str) -> Result<()> {
    if draft.search_path().is_foreign(table) {
        bail!(FEATURE_NOT_SUPPORTED, "cannot {action} temporary tables of other sessions");
    }
    Ok(())
}

/// Carries out the ON COMMIT clauses of the session's temporary tables. If that leaves the catalog as the transaction
/// found it, the commit writes no definition at all.
pub fn before_commit(cx: &Context) -> Result<()> {
    apply_on_commit(cx)?;
    if cx.session_catalog().has_only_transient_changes() {
        cx.transaction().discard_writes(&[Space::CATALOG, PRIVATE_SPACE]);
    }
    Ok(())
}

fn apply_on_commit(cx: &Context) -> Result<()> {
    let Some(schema) = cx.search_path().temporary else { return Ok(()) };
    let (mut dropped, mut emptied) = (Vec::new(), Vec::new());
    for table in cx.catalog().objects_in(schema).filter_map(|object| cx.catalog().relation(object.id())) {
        match table.persistence {
            Persistence::Temporary(OnCommit::Drop) => dropped.push(Dependent::Object(table.id)),
            Persistence::Temporary(OnCommit::DeleteRows) => {
                check_unreferenced(cx, table)?;
                // It was empty when the transaction began, so it is enough that nothing is written.
                let spaces: Vec<_> =
                    table.spaces().map(|id| quorate_context::schema::space(table, id)).collect();
                if !cx.transaction().discard_writes(&spaces) && has_new_rows(cx, table)? {
                    emptied.push(table.id);
                }
            }
            _ => {}
        }
    }
    if dropped.is_empty() && emptied.is_empty() {
        return Ok(());
    }
    change_catalog(cx, |draft| {
        for table in &emptied {
            truncate::empty(draft, *table);
        }
        drop::drop_all(draft, &dropped, Cascade::Silently)
    })
}

/// Fails if emptying the table at commit could leave references to its rows behind.
fn check_unreferenced(cx: &Context, table: &Relation) -> Result<()> {
    let mut referencing = cx.catalog().foreign_keys_to(table.id).map(|(from, ..)| from);
    let Some(from) =
        referencing.find(|from| from.persistence == Persistence::Temporary(OnCommit::PreserveRows))
    else {
        return Ok(());
    };
    let detail = format!(
        "Table \"{}\" references \"{}\", but they do not have the same ON COMMIT setting.",
        from.name, table.name
    );
    Err(error!(FEATURE_NOT_SUPPORTED, "unsupported ON COMMIT and foreign key combination")
        .with_detail(detail))
}

/// Whether a table that was empty when the transaction began now has rows. Emptying outdates the
/// session's plans, which is too costly to do at every commit.
fn has_new_rows(cx: &Context, table: &Relation) -> Result<bool> {
    let Some(space) = quorate_context::schema::row_space(table).filter(|_| cx.transaction().has_writes())
    else {
        return Ok(false);
    };
    let (reader, mut scan) = (cx.step(Vec::new()), Scan::new(space, KeyRange::all()).expecting(1));
    while let Some(page) = cx.wait(reader.declare_fresh(&[]).next_page(&mut scan))? {
        if !page.is_empty() {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Drops the session's temporary objects, and any that lost sessions have left in the catalog.
pub fn drop_temporary(cx: &Context) -> Result<()> {
    change_catalog(cx, |draft| {
        let own = draft.search_path().temporary;
        let is_garbage = |schema: &Schema| Some(schema.id) == own || cx.node().schema.is_abandoned(schema);
        let schemas = draft.catalog().schemas().filter(|schema| is_garbage(schema));
        let schemas: Vec<_> = schemas.map(|schema| Dependent::Object(schema.id)).collect();
        drop::drop_all(draft, &schemas, Cascade::Silently)
    })
}

/// Whether [`drop_temporary`] may find anything to drop. Sends no message.
pub fn has_temporary_garbage(session: &SessionState) -> bool {
    let catalog = session.catalog.borrow();
    let mut schemas = catalog.catalog().schemas_of(session.backend.database);
    catalog.reserved_temporary_schema().is_some()
        || schemas.any(|schema| session.node.schema.is_abandoned(schema))
}
