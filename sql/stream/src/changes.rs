//! One database's committed transactions, as changes to rows.
//!
//! The reader keeps a catalog of its own. It applies the catalog's commits as it passes them, and lays a transaction's
//! own definitions over that as it meets them, so every row is read by the schema that it was written with.

use std::rc::Rc;
use std::sync::Arc;

use quorate_catalog::{Catalog, Object, Oid, Relation};
use quorate_context::capture::{Entry, Event};
use quorate_context::schema::apply_changes;
use quorate_context::{CatalogView, Context, SessionState, engine_error};
use quorate_txn::stream::{Commit, Position, Reader};
use quorate_txn::{CatalogChanges, CatalogVersion, Timestamp};
use quorate_values::{Error, Result, Value};

pub enum Change {
    /// An insert has no old row, and a deletion no new one. Rows have a value for each column position.
    Row {
        table: Arc<Relation>,
        old: Option<Vec<Value>>,
        new: Option<Vec<Value>>,
    },
    Truncate {
        tables: Vec<Arc<Relation>>,
        cascade: bool,
        restart_identity: bool,
    },
    /// One that is not transactional is alone in its commit.
    Message {
        is_transactional: bool,
        prefix: String,
        content: Vec<u8>,
    },
    /// The transaction has changed the schema.
    Definition,
}

/// After an error it must not be used again.
pub struct Changes {
    session: Rc<SessionState>,
    reader: Reader,
    /// The catalog just before the commit that is being read.
    committed: Arc<Catalog>,
    /// Has the catalog of the last change, and the session's settings.
    cx: Context,
}

impl Changes {
    /// Starts at a position that has been closed, and that a slot of the session's database has not passed.
    pub fn open(cx: &Context, position: Position) -> Result<Self> {
        let committed = cx.wait(cx.node().schema.at(position.floor()))?.catalog;
        let reader = Reader::new(cx.engine(), cx.session().backend.database, position);
        Ok(Self { session: cx.session().clone(), reader, cx: with_catalog(cx, committed.clone()), committed })
    }

    /// A context in which the values of the last change can be printed and tested.
    pub fn context(&self) -> &Context {
        &self.cx
    }

    /// Every commit before this has been returned.
    pub fn position(&self) -> Position {
        self.reader.position()
    }

    /// Begins a round, with every commit that has been acknowledged. The last round must have been read to its end.
    pub fn catch_up(&mut self) -> Result<()> {
        self.session.wait(self.reader.catch_up())
    }

    /// The round's next commit.
    pub fn next_commit(&mut self) -> Result<Option<Commit>> {
        self.cx.check_interrupts()?;
        let commit = self.session.wait(self.reader.next_commit())?;
        let changes = self.reader.catalog_changes_before(commit.as_ref().map_or(Timestamp::MAX, |it| it.at));
        if !changes.is_empty() {
            let rows = changes.into_iter().map(|change| (change.key, change.value)).collect();
            let changes = CatalogChanges { version: CatalogVersion::default(), complete: false, rows };
            self.committed = Arc::new(apply_changes(&self.committed, &changes).map_err(engine_error)?);
        }
        if !Arc::ptr_eq(&self.cx.view().catalog, &self.committed) {
            self.cx = with_catalog(&self.cx, self.committed.clone());
        }
        Ok(commit)
    }

    /// The commit's next change, in the order in which its statements made them.
    pub fn next_change(&mut self, commit: &mut Commit) -> Result<Option<(Position, Change)>> {
        self.cx.check_interrupts()?;
        let Some((position, entry)) = self.session.wait(commit.next_entry())? else { return Ok(None) };
        let change = match Entry::decode(&entry)? {
            Entry::Row { table, old, new } => {
                let table = self.table(table)?;
                let [old, new] = [old, new].map(|row| row.map(|row| padded(&table, row)));
                Change::Row { table, old, new }
            }
            Entry::Event(Event::Truncate { tables, cascade, restart_identity }) => {
                let tables = tables.into_iter().map(|id| self.table(id)).collect::<Result<_>>()?;
                Change::Truncate { tables, cascade, restart_identity }
            }
            Entry::Event(Event::Message { is_transactional, prefix, content }) => {
                Change::Message { is_transactional, prefix, content: content.into() }
            }
            Entry::Event(Event::Definition { id, row }) => {
                let mut catalog = self.cx.catalog().clone();
                match row {
                    Some(row) => catalog.put(Object::decode(&row)?),
                    None => catalog.remove(id),
                }
                self.cx = with_catalog(&self.cx, Arc::new(catalog));
                Change::Definition
            }
        };
        Ok(Some((position, change)))
    }

    fn table(&self, id: Oid) -> Result<Arc<Relation>> {
        let unknown = || Error::internal(format!("the change stream names the unknown table {id}"));
        self.cx.catalog().relation(id).cloned().ok_or_else(unknown)
    }
}

/// A statement keeps the catalog that it began with, so its rows may lack columns that its own functions have added.
fn padded(table: &Relation, mut row: Vec<Value>) -> Vec<Value> {
    row.extend(table.columns.iter().skip(row.len()).map(|column| column.missing.clone()));
    row
}

fn with_catalog(cx: &Context, catalog: Arc<Catalog>) -> Context {
    let (version, search_path, settings) =
        (cx.catalog_version(), cx.search_path().clone(), cx.view().settings.clone());
    let view = CatalogView { catalog, version, search_path, settings, past: None };
    Context::new(cx.session(), Arc::new(view), Vec::new())
}

/// What a subscriber is given of a row to find it by: the columns of the replica identity, and null elsewhere. `None`
/// if there is no identity, or if it is a key that the update has kept.
pub(crate) fn identifying(table: &Relation, old: &[Value], new: Option<&[Value]>) -> Option<Vec<Value>> {
    let positions = quorate_context::layout::positions(&table.identity_columns()?);
    let is_kept = |new: &[Value]| positions.iter().all(|&at| old[at].is_identical(&new[at]));
    if table.identity_index().is_some() && new.is_some_and(is_kept) {
        return None;
    }
    let mut key = vec![Value::Null; old.len()];
    positions.iter().for_each(|&at| key[at] = old[at].clone());
    Some(key)
}
