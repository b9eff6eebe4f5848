//! New large objects, and the tables that a database's first one needs.

use quorate_catalog::{Namespace, Object, Oid, Relation, Schema, oids};
use quorate_context::Context;
use quorate_context::schema::{NEW_OBJECTS_KEY, name_key, object_key};
use quorate_context::versions::require_v2;
use quorate_execute::large_object::{Store, TABLES};
use quorate_syntax::Statement;
use quorate_txn::{Access, LockRequest, RowMode, Space, TablespaceId};
use quorate_values::{Error, Result, bail};

use crate::Draft;

/// The most ids that are passed over at once, in looking for one that no restored object has.
const MAX_SKIPPED_IDS: u32 = 1 << 16;

/// Makes an empty object of the current user's, with a new id if `wanted` is 0.
pub(super) fn create(cx: &Context, wanted: Oid) -> Result<Oid> {
    let store = match Store::of_database(cx, cx.database())? {
        Some(store) => store,
        None => create_tables(cx).and_then(|()| Store::holding(cx, wanted))?,
    };
    super::keep_role(cx, cx.user())?;
    if wanted != 0 {
        if !store.create(wanted, cx.user())? {
            bail!(UNIQUE_VIOLATION, "large object {wanted} already exists");
        }
        return Ok(wanted);
    }
    let (draft, mut step) = (Draft::new(cx), 1);
    loop {
        let id = (0..step).try_fold(0, |_, _| draft.new_oid())?;
        if store.create(id, cx.user())? {
            return Ok(id);
        }
        step = MAX_SKIPPED_IDS.min(2 * step);
    }
}

/// Commits the tables in a transaction of their own, so that nobody waits for the one that happened to come first.
fn create_tables(cx: &Context) -> Result<()> {
    require_v2(cx, "large objects")?;
    // With its locks held, the caller is not restarted because of the newer catalog.
    cx.start()?;
    let (database, mut objects) = (cx.database(), define_tables(cx)?);
    cx.autonomous(|transaction| {
        let statement = transaction.statement(Access::default());
        let shared = LockRequest { mode: RowMode::KeyShare, ..LockRequest::CLAIM };
        let name = name_key(Namespace::Schemas(database), Schema::LARGE_OBJECTS);
        for (key, request) in
            [(NEW_OBJECTS_KEY.to_vec(), shared), (object_key(database), shared), (name, LockRequest::CLAIM)]
        {
            cx.wait(statement.lock(Space::CATALOG, &key, request))?;
        }
        if cx.wait(cx.node().schema.fetch())?.catalog.schema_named(database, Schema::LARGE_OBJECTS).is_none()
        {
            for object in &mut objects {
                if let Object::Relation(table) = object {
                    let space = Some(transaction.create_space(TablespaceId(table.tablespace)).id.0);
                    *object = Relation { space, acl: None, ..Relation::clone(table) }.into();
                }
                statement.put(Space::CATALOG, &object_key(object.id()), object.encode()?.into());
            }
        }
        cx.wait(statement.finish())
    })?;
    crate::locking::catch_up(cx, cx.catalog_version()).map(drop)
}

/// The schema and its tables, which have no spaces yet.
fn define_tables(cx: &Context) -> Result<Vec<Object>> {
    let (id, database, owner) = (Draft::new(cx).new_oid()?, cx.database(), oids::POSTGRES_ROLE);
    cx.as_owner_in(id, owner, |cx| {
        let mut draft = Draft::new(cx);
        let name = Schema::LARGE_OBJECTS.to_owned();
        draft.put_verbatim(Schema { id, database, name, owner, ..Schema::default() }.into())?;
        for parsed in quorate_syntax::parse(TABLES)? {
            let Statement::Ddl(statement) = parsed.statement else {
                return Err(Error::internal("not a table"));
            };
            crate::plan_statement(&mut draft, &statement)?;
        }
        crate::key_collations::settle(&mut draft)?;
        Ok(draft.changed().iter().filter_map(|id| draft.catalog().object(*id).cloned()).collect())
    })
}
