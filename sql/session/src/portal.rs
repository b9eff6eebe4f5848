//! Portals: statements that have their parameters. A cursor is a portal that DECLARE made.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use quorate_context::{Context, SessionState};
use quorate_syntax::Statement;
use quorate_syntax::ast::Dml;
use quorate_syntax::session::{Command, CursorOptions, Direction};
use quorate_values::{Call, Error, Oid, Result, RowType, Value, bail, error};

use super::Session;
use super::client::{Client, Formats, Tag};
use super::cursor::{Cursor, new_spool};
use super::output::{Output, Receiver};
use super::prepared::{Columns, Prepared};
use super::runner::{Runner, Traces, explain_columns, show_columns};
use super::transaction::Block;
use crate::parts::SessionParts;

/// An open cursor may hold a stack and a temporary file.
const MAX_PORTALS: usize = 1000;

pub(crate) enum Progress {
    Ready(Vec<Value>),
    Open(Box<Cursor>),
    Finished(Tag),
    /// The portal is running, or failed while it was.
    Spoiled,
}

pub(crate) struct Portal {
    pub prepared: Arc<Prepared>,
    pub formats: Formats,
    pub options: CursorOptions,
    pub progress: RefCell<Progress>,
    /// How many portals the session had opened before this one.
    number: u64,
    /// The portal has outlived the transaction that declared it.
    is_held: Cell<bool>,
    /// An Execute message has named it.
    pub(super) was_executed: Cell<bool>,
    /// A function is looping over it.
    pub is_pinned: Cell<bool>,
    /// Its columns as a function sees them.
    pub shape: OnceCell<Arc<RowType>>,
}

impl Portal {
    pub(super) fn new(prepared: Arc<Prepared>, formats: Formats, progress: Progress) -> Self {
        let options = CursorOptions::default();
        let (is_held, was_executed, is_pinned, shape) = Default::default();
        Self {
            prepared,
            formats,
            options,
            progress: progress.into(),
            number: 0,
            is_held,
            was_executed,
            is_pinned,
            shape,
        }
    }

    pub(super) fn with_options(self, options: CursorOptions) -> Self {
        Self { options, ..self }
    }

    /// Takes the portal's parameters, if it has not begun to run.
    #[inline]
    pub(super) fn take_parameters(&self) -> Option<Vec<Value>> {
        let mut progress = self.progress.borrow_mut();
        let Progress::Ready(parameters) = &mut *progress else { return None };
        let parameters = std::mem::take(parameters);
        *progress = Progress::Spoiled;
        Some(parameters)
    }

    pub(super) fn tag(&self) -> Option<Tag> {
        match &*self.progress.borrow() {
            Progress::Open(cursor) => Some(cursor.tag.clone()),
            Progress::Finished(tag) => Some(tag.clone()),
            Progress::Ready(_) | Progress::Spoiled => None,
        }
    }

    /// Lends out the cursor. If `work` fails, the portal can never be used again.
    fn with_cursor<T>(&self, name: &str, work: impl FnOnce(&mut Cursor) -> Result<T>) -> Result<T> {
        let Progress::Open(mut cursor) = self.progress.replace(Progress::Spoiled) else {
            bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "portal \"{name}\" cannot be run");
        };
        let outcome = work(&mut cursor)?;
        self.progress.replace(Progress::Open(cursor));
        Ok(outcome)
    }
}

#[derive(Default)]
pub(crate) struct Portals {
    unnamed: Option<Rc<Portal>>,
    pub named: BTreeMap<String, Rc<Portal>>,
    opened: u64,
    /// The portals numbered below this have been offered their snapshots.
    offered: u64,
}

impl Portals {
    #[inline]
    pub fn get(&self, name: &str) -> Option<Rc<Portal>> {
        if name.is_empty() { self.unnamed.clone() } else { self.named.get(name).cloned() }
    }

    #[inline]
    pub(super) fn open(&mut self, name: &str, portal: Portal) -> Result<()> {
        let portal = Rc::new(Portal { number: self.opened, ..portal });
        self.opened += 1;
        if name.is_empty() {
            self.unnamed = Some(portal);
        } else if self.named.contains_key(name) {
            bail!(DUPLICATE_CURSOR, "cursor \"{name}\" already exists");
        } else if self.named.len() >= MAX_PORTALS {
            bail!(PROGRAM_LIMIT_EXCEEDED, "a session can have at most {MAX_PORTALS} open cursors");
        } else {
            self.named.insert(name.to_owned(), portal);
        }
        Ok(())
    }

    /// Returns whether there was such a portal.
    #[inline]
    pub(super) fn close(&mut self, name: &str) -> bool {
        if name.is_empty() { self.unnamed.take() } else { self.named.remove(name) }.is_some()
    }

    pub fn is_empty(&self) -> bool {
        self.unnamed.is_none() && self.named.is_empty()
    }

    pub(super) fn opened(&self) -> u64 {
        self.opened
    }

    #[inline]
    fn retain(&mut self, keep: impl Fn(&Portal) -> bool) {
        self.unnamed.take_if(|portal| !keep(portal));
        if !self.named.is_empty() {
            self.named.retain(|_, portal| keep(portal));
        }
    }

    pub(super) fn close_since(&mut self, opened: u64) {
        self.retain(|portal| portal.number < opened);
    }

    /// Closes all but the cursors that outlive the transaction, so that nothing uses it any more. If a procedure
    /// is ending it, its own portal stays, and so do those of its loops.
    #[inline]
    pub(super) fn close_for(&mut self, commit: bool, is_within_call: bool) {
        let serves_call = |portal: &Portal| {
            portal.is_pinned.get()
                || portal.was_executed.get() && matches!(*portal.progress.borrow(), Progress::Spoiled)
        };
        self.retain(|portal| {
            portal.is_held.get() || commit && portal.options.hold || is_within_call && serves_call(portal)
        });
    }

    /// Whether the transaction has declared a cursor that is to outlive it.
    pub(super) fn has_new_held_cursor(&self) -> bool {
        self.named.values().any(|portal| portal.options.hold && !portal.is_held.get())
    }

    #[inline]
    pub(super) fn after_commit(&self) {
        self.named.values().for_each(|portal| portal.is_held.set(portal.options.hold));
    }

    /// The portals that have been bound to queries since the last call and have not begun to run, oldest first.
    #[inline]
    fn take_unstarted(&mut self) -> Vec<Rc<Portal>> {
        let first = std::mem::replace(&mut self.offered, self.opened);
        if first == self.opened {
            return Vec::new();
        }
        let is_unstarted = |portal: &&Rc<Portal>| {
            portal.number >= first
                && matches!(*portal.progress.borrow(), Progress::Ready(_))
                && matches!(portal.prepared.body(), Some(Dml::Query(_)))
        };
        let mut found: Vec<_> =
            self.named.values().chain(&self.unnamed).filter(is_unstarted).cloned().collect();
        found.sort_by_key(|portal| portal.number);
        found
    }

    /// Whether a cursor is still reading through the transaction.
    pub(super) fn any_running(&self) -> bool {
        let mut portals = self.named.values().chain(&self.unnamed);
        portals
            .any(|portal| matches!(&*portal.progress.borrow(), Progress::Open(cursor) if cursor.is_running()))
    }
}

/// How many cursors the session has made up names for.
#[derive(Default)]
struct UnnamedCursors(Cell<u64>);

pub(super) fn unused_name(state: &SessionState) -> String {
    let UnnamedCursors(count) = state.parts.get();
    loop {
        count.set(count.get() + 1);
        let name = format!("<unnamed portal {}>", count.get());
        if state.portals().borrow().get(&name).is_none() {
            return name;
        }
    }
}

pub(super) fn no_cursor(name: &str) -> Error {
    error!(INVALID_CURSOR_NAME, "cursor \"{name}\" does not exist")
}

/// The function that `WHERE CURRENT OF` is bound to. Its value has the type of the column that it is
/// compared with, so it is declared `internal`, which no statement can use.
pub(super) fn cursor_row_part(cx: &Context, call: &Call) -> Result<Value> {
    let (name, table) = (call.text(0)?, cx.catalog().relation(call.int(1)? as Oid));
    let portal = cx.session().portals().borrow().get(name).ok_or_else(|| no_cursor(name))?;
    match (&*portal.progress.borrow(), table) {
        _ if portal.is_held.get() => {
            bail!(INVALID_CURSOR_STATE, "cursor \"{name}\" is held from a previous transaction")
        }
        (Progress::Open(cursor), Some(table)) => cursor.row_part(cx, name, table, call.int(2)? as usize),
        _ => bail!(INVALID_CURSOR_STATE, "cursor \"{name}\" is not positioned on a row"),
    }
}

impl Session {
    /// Gives the queries that have been bound their locks and snapshots.
    ///
    /// PostgreSQL does so at Bind. Here it waits until something could tell the difference, which is another
    /// statement or a reply to the client, so that a portal that is executed straight away needs no cursor.
    #[inline]
    pub fn start_portals(&mut self) -> Result<()> {
        let unstarted = self.state.portals().borrow_mut().take_unstarted();
        unstarted.iter().try_for_each(|portal| self.start_portal(portal))
    }

    #[cold]
    fn start_portal(&mut self, portal: &Portal) -> Result<()> {
        let prepared = &portal.prepared;
        let Some(body) = prepared.body().filter(|_| self.block != Block::Failed) else { return Ok(()) };
        let Some(parameters) = portal.take_parameters() else { return Ok(()) };
        let view = self.runner().view_for(body, prepared.parameters())?;
        let progress = self.runner().run_restartably(view, parameters, &mut (), |cx, ()| {
            let planned = prepared.plan(cx, body)?;
            // A query whose WITH writes takes its snapshot when it runs, as other writes do.
            Ok(match planned.plan.writes() {
                true => Progress::Ready(cx.parameters().to_vec()),
                false => Progress::Open(Box::new(Cursor::running(cx, planned, CursorOptions::default())?)),
            })
        });
        self.state.status.note_query();
        portal.progress.replace(progress?);
        Ok(())
    }
}

impl Runner<'_> {
    /// The columns that running `prepared` would return.
    #[inline]
    pub(super) fn columns_of(&self, prepared: &Prepared) -> Result<Option<Columns>> {
        Ok(match &prepared.statement {
            Some(Statement::Explain(explain)) => Some(explain_columns(explain)?),
            Some(Statement::Session(Command::Show(name))) => Some(show_columns(name.as_deref())),
            Some(Statement::Session(Command::Execute { name, .. })) => {
                self.state.prepared().borrow().get(name).and_then(|target| target.columns.clone())
            }
            Some(Statement::Session(Command::Fetch { cursor, returns_rows: true, .. })) => {
                self.state.portals().borrow().get(cursor).and_then(|portal| portal.prepared.columns.clone())
            }
            _ => prepared.columns.clone(),
        })
    }

    /// Starts a portal's statement. A plain query runs as its rows are wanted; anything else runs to
    /// its end now, and its rows are kept.
    pub(super) fn open_cursor(
        &self,
        prepared: &Prepared,
        columns: Columns,
        parameters: Vec<Value>,
        client: &mut dyn Client,
    ) -> Result<Cursor> {
        if let Some(body @ Dml::Query(_)) = prepared.body() {
            let open =
                |cx: &Context, _: &mut ()| Cursor::running(cx, prepared.plan(cx, body)?, Default::default());
            return self.run_reading(parameters, &mut (), open);
        }
        client.mark();
        let mut spool = new_spool(columns.len());
        let tag = self.run(
            prepared,
            parameters,
            &mut Output {
                receiver: Some(Receiver::Spool(&mut spool)),
                ..Output::new(client, &Formats::TEXT)
            },
        )?;
        Ok(Cursor::finished(columns, spool, tag))
    }

    /// Moves a portal, sending the rows that it passes if `returns_rows`. Returns how many it passed.
    pub(super) fn fetch(
        &self,
        name: &str,
        portal: &Portal,
        direction: Direction,
        returns_rows: bool,
        output: &mut Output,
    ) -> Result<u64> {
        Traces::note_portal(self.state, portal.number);
        let columns = self.columns_of(&portal.prepared)?;
        if let Some(columns) = &columns {
            if let Some(parameters) = portal.take_parameters() {
                let cursor =
                    self.open_cursor(&portal.prepared, columns.clone(), parameters, output.client)?;
                portal.progress.replace(Progress::Open(Box::new(cursor)));
            } else if matches!(*portal.progress.borrow(), Progress::Finished(_)) {
                return Ok(0);
            }
        }
        let cx = Context::new(self.state, self.view_or(SessionState::value_view)?, Vec::new());
        let count = portal.with_cursor(name, |cursor| {
            let columns = cursor.columns.clone();
            if !returns_rows {
                return cursor.travel(direction, &mut |_| cx.check_interrupts());
            }
            output.begin(&columns);
            cursor.travel(direction, &mut |row| output.row(&cx, &columns, row))
        })?;
        output.settle(&cx).map(|()| count)
    }

    pub(super) fn close_cursor(&self, name: &str) -> Result<()> {
        let portal = self.state.portals().borrow().get(name).ok_or_else(|| no_cursor(name))?;
        if self.is_caller(&portal) {
            bail!(INVALID_CURSOR_STATE, "cannot drop active portal \"{name}\"");
        } else if portal.is_pinned.get() {
            bail!(INVALID_CURSOR_STATE, "cannot drop pinned portal \"{name}\"");
        }
        Traces::note_portal(self.state, portal.number);
        self.state.portals().borrow_mut().close(name);
        Ok(())
    }

    pub(super) fn close_all_cursors(&self) {
        self.state.portals().borrow_mut().named.retain(|_, portal| {
            let stays = self.is_caller(portal) || portal.is_pinned.get();
            if !stays {
                Traces::note_portal(self.state, portal.number);
            }
            stays
        });
    }

    /// Whether the portal may be running the function that this statement belongs to.
    fn is_caller(&self, portal: &Portal) -> bool {
        self.caller.is_some() && matches!(*portal.progress.borrow(), Progress::Spoiled)
    }

    /// Runs the queries of a procedure's loops to their ends, so that their transaction can end.
    pub(super) fn read_pinned_cursors(&self) -> Result<()> {
        let is_pinned = |portal: &&Rc<Portal>| portal.is_pinned.get();
        let pinned: Vec<_> =
            self.state.portals().borrow().named.values().filter(is_pinned).cloned().collect();
        pinned.iter().try_for_each(|portal| {
            if !matches!(portal.prepared.body(), Some(Dml::Query(_))) {
                bail!(
                    OBJECT_NOT_IN_PREREQUISITE_STATE,
                    "cannot perform transaction commands inside a cursor loop that is not read-only"
                );
            }
            portal.with_cursor("", Cursor::read_to_end)
        })
    }

    /// Runs the transaction's WITH HOLD cursors to their ends, and any that their functions declare meanwhile.
    #[inline]
    pub(super) fn hold_cursors(&self) -> Result<()> {
        let is_unread = |portal: &&Rc<Portal>| {
            portal.options.hold
                && matches!(&*portal.progress.borrow(), Progress::Open(cursor) if cursor.is_running())
        };
        loop {
            let unread = self.state.portals().borrow().named.values().find(is_unread).cloned();
            let Some(portal) = unread else { return Ok(()) };
            self.state.interrupts.check()?;
            portal.with_cursor("", Cursor::read_to_end)?;
        }
    }
}
