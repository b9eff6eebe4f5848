//! The storage of large objects.
//!
//! A database keeps them as rows of three ordinary tables, in a hidden schema that its first large object brings. So
//! they are transactional, replicated, backed up and copied with a template as any rows are, and none is in the catalog.
//! Whoever changes an object first locks its row of `metadata`.

mod metadata;
mod pages;

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use quorate_bind::{Binder, large_object_statement};
use quorate_catalog::{Oid, Schema};
use quorate_context::{CatalogView, Context, layout};
use quorate_plan::Plan;
use quorate_txn::{Statement, TableLock, TableMode};
use quorate_values::{Error, Result, Value, error};
use rustc_hash::FxHashMap;

pub use self::metadata::Metadata;
pub use self::pages::MAX_OBJECT_BYTES;
use crate::Cursor;

/// The statements that make the tables.
pub const TABLES: &str = "\
    CREATE TABLE pg_large_objects.metadata (oid oid PRIMARY KEY, owner oid NOT NULL, grants oid[]); \
    CREATE TABLE pg_large_objects.pages (loid oid, pageno int4, data bytea NOT NULL, PRIMARY KEY (loid, pageno)); \
    CREATE TABLE pg_large_objects.comments (oid oid PRIMARY KEY, description text NOT NULL)";

/// The moment at which a reader sees the objects.
#[derive(Clone)]
pub struct Snapshot(Rc<Statement>);

/// A session's plans for its own database, each with the view that it was made with.
#[derive(Default)]
struct KeptPlans(RefCell<FxHashMap<&'static str, KeptPlan>>);

type KeptPlan = (Arc<CatalogView>, Arc<Plan>);

/// The large objects of one database. It checks no privilege.
pub struct Store<'a> {
    cx: &'a Context,
    database: Oid,
    schema: Oid,
    /// Without one, each step reads as a new statement would.
    snapshot: Option<Snapshot>,
    /// Whether a step sees every commit so far, even under REPEATABLE READ.
    is_fresh: bool,
}

pub fn missing(id: Oid) -> Error {
    error!(UNDEFINED_OBJECT, "large object {id} does not exist")
}

impl<'a> Store<'a> {
    /// `None` if the database has never had a large object.
    pub fn of_database(cx: &'a Context, database: Oid) -> Result<Option<Self>> {
        let schema =
            cx.nested_view()?.catalog.schema_named(database, Schema::LARGE_OBJECTS).map(|schema| schema.id);
        Ok(schema.map(|schema| Self { cx, database, schema, snapshot: None, is_fresh: false }))
    }

    /// That of the current database, in which the object with this id is sought.
    pub fn holding(cx: &'a Context, id: Oid) -> Result<Self> {
        Self::of_database(cx, cx.database())?.ok_or_else(|| missing(id))
    }

    /// A snapshot that is fixed by its first read, and lacks the transaction's later writes.
    pub fn take_snapshot(&self) -> Result<Snapshot> {
        let cx = self.cx.nested(Vec::new())?;
        let snapshot = Snapshot(cx.lend_snapshot(&self.table_locks(&cx, TableMode::AccessShare)));
        cx.start().map(|()| snapshot)
    }

    fn table_locks(&self, cx: &Context, mode: TableMode) -> Vec<TableLock> {
        let tables =
            cx.catalog().objects_in(self.schema).filter_map(|object| cx.catalog().relation(object.id()));
        tables.map(|table| layout::table_lock(table, mode)).collect()
    }

    /// For a schema statement, which must see the objects as it sees the catalog.
    pub fn fresh(self) -> Self {
        Self { is_fresh: true, ..self }
    }

    pub fn reading_in(self, snapshot: Option<Snapshot>) -> Self {
        Self { snapshot, ..self }
    }

    fn plan(&self, cx: &Context, text: &'static str) -> Result<Arc<Plan>> {
        let (kept, is_own) =
            (&cx.session().thread_parts.get::<KeptPlans>().0, self.database == cx.database());
        if let Some((view, plan)) = kept.borrow().get(text)
            && is_own
            && view.plans_like(cx.view())
            && !plan.is_outdated()
        {
            return Ok(plan.clone());
        }
        let bound = large_object_statement(Binder { database: self.database, ..Binder::new(cx) }, text)?;
        let plan = Arc::new(crate::plan(&bound.statement, cx)?);
        if is_own {
            kept.borrow_mut().insert(text, (cx.view().clone(), plan.clone()));
        }
        Ok(plan)
    }

    fn for_each_row(
        &self,
        text: &'static str,
        parameters: Vec<Value>,
        mut visit: impl FnMut(&[Value]) -> Result<()>,
    ) -> Result<()> {
        let cx = self.cx.nested(parameters)?;
        let plan = self.plan(&cx, text)?;
        if let Some(Snapshot(statement)) = &self.snapshot {
            cx.borrow_snapshot(statement);
        } else if self.is_fresh {
            cx.declare_fresh(&self.table_locks(&cx, TableMode::RowExclusive));
        }
        plan.declare(&cx);
        let mut rows = Cursor::start(&plan, &cx)?;
        while let Some(row) = rows.next()? {
            visit(row)?;
        }
        cx.finish()
    }

    /// Runs a statement that gives one row at most.
    fn run(&self, text: &'static str, parameters: Vec<Value>) -> Result<Option<Vec<Value>>> {
        let mut found = None;
        self.for_each_row(text, parameters, |row| {
            found = Some(row.to_vec());
            Ok(())
        })?;
        Ok(found)
    }
}
