//! The statements that act on the session: settings, cursors, PREPARE, LOCK, LISTEN and COPY.

use std::sync::Arc;

use quorate_bind::{Binder, Place};
use quorate_catalog::RelationKind;
use quorate_context::settings::{Definition, Scope, SetFor, join_values, spell_bool, unrecognized};
use quorate_context::{Context, Severity, schema};
use quorate_ddl as ddl;
use quorate_execute::RowExpressions;
use quorate_syntax::Statement;
use quorate_syntax::ast::{Dml, Expr};
use quorate_syntax::session::{Command, CursorOptions, Direction, Discard, LockedTable, Mode};
use quorate_txn::{TableMode, Wait};
use quorate_values::{Error, Result, Value, bail, error, sqlstate};

use super::{Runner, Traces};
use crate::client::{Column, Format, Formats, Tag};
use crate::cursor::Cursor;
use crate::output::Output;
use crate::parts::SessionParts;
use crate::portal::{Portal, Progress, no_cursor};
use crate::prepared::{Columns, Planned, Prepared};
use crate::transaction::outside_block;
use crate::{copy, notify};

impl Runner<'_> {
    pub(crate) fn run_command(
        &self,
        prepared: &Prepared,
        command: &Command,
        parameters: Vec<Value>,
        output: &mut Output,
    ) -> Result<Tag> {
        if let Some(action) = lasting_action(command).filter(|_| self.caller.is_some()) {
            self.offline_context().forbid_as_owner(action)?;
        }
        let (outcome, tag) = match command {
            Command::Begin { .. }
            | Command::Commit { .. }
            | Command::Rollback { .. }
            | Command::PrepareTransaction(_)
            | Command::FinishPrepared { .. }
            | Command::Savepoint(_)
            | Command::Release(_)
            | Command::RollbackTo(_) => return Err(Error::unsupported("transaction control in a function")),
            Command::SetTransaction(modes) => {
                self.warn_outside_block("SET TRANSACTION");
                (self.set_transaction(modes), "SET")
            }
            Command::SetSnapshot(identifier) => {
                self.warn_outside_block("SET TRANSACTION");
                (quorate_stream::snapshots::import(&self.offline_context(), identifier), "SET")
            }
            Command::SetCharacteristics(modes, duration) => {
                (self.set_characteristics(modes, *duration), "SET")
            }
            Command::SetConstraints { names, deferred } => {
                self.warn_outside_block("SET CONSTRAINTS");
                (
                    self.run_quietly(|cx| {
                        quorate_execute::write::set_constraints(cx, names.as_deref(), *deferred)
                    }),
                    "SET CONSTRAINTS",
                )
            }
            Command::Set(assignment, duration) => {
                let value = assignment.value.as_ref().map(|values| join_values(&assignment.name, values));
                (self.set(&assignment.name, value.transpose()?.as_deref(), *duration), "SET")
            }
            Command::Reset(Some(name)) => (self.set(name, None, SetFor::Session), "RESET"),
            Command::Reset(None) => (self.state.reset_all(), "RESET"),
            Command::Show(name) => (self.show(name.as_deref(), output), "SHOW"),
            Command::Discard(what) => return self.discard(*what),
            Command::Prepare { name, types, body } => {
                let made = self.run_for(body, |cx| {
                    let declared =
                        types.iter().map(|ty| Binder::new(cx).type_name(ty)).collect::<Result<Vec<_>>>()?;
                    Prepared::planned(cx, &prepared.text, body.clone(), &declared)
                })?;
                Traces::note_prepared(self.state);
                (self.state.keep_prepared(name, made.for_sql()), "PREPARE")
            }
            Command::Execute { name, arguments } => return self.execute_prepared(name, arguments, output),
            Command::Deallocate(Some(name)) => {
                self.state.find_prepared(name)?;
                Traces::note_prepared(self.state);
                self.state.prepared().borrow_mut().remove(name);
                (Ok(()), "DEALLOCATE")
            }
            Command::Deallocate(None) => {
                Traces::note_prepared(self.state);
                self.state.prepared().take();
                (Ok(()), "DEALLOCATE ALL")
            }
            Command::Declare { name, options, query } => {
                (self.declare(name, *options, query, prepared, parameters), "DECLARE CURSOR")
            }
            Command::Fetch { cursor, direction, returns_rows } => {
                return self.fetch_cursor(cursor, *direction, *returns_rows, output);
            }
            Command::Close(Some(name)) => (self.close_cursor(name), "CLOSE CURSOR"),
            Command::Close(None) => {
                self.close_all_cursors();
                (Ok(()), "CLOSE CURSOR ALL")
            }
            Command::Lock { tables, mode, nowait } => (self.lock(tables, *mode, *nowait), "LOCK TABLE"),
            Command::Listen(channel) => (notify::listen(self.state, channel), "LISTEN"),
            Command::Unlisten(channel) => (notify::unlisten(self.state, channel.clone()), "UNLISTEN"),
            Command::Notify { channel, payload } => (notify::notify(self.state, channel, payload), "NOTIFY"),
            Command::Copy(statement) => {
                let rows = match statement.is_load {
                    true => self.run_query(parameters, output, |cx, output| {
                        cx.require_present("COPY FROM").and_then(|()| copy::run(cx, statement, output))
                    }),
                    false => {
                        self.run_reading(parameters, output, |cx, output| copy::run(cx, statement, output))
                    }
                }?;
                return Ok(Tag::counted("COPY", rows));
            }
            Command::Call(_) | Command::Do { .. } => {
                return super::call::run(*self, prepared, parameters, output);
            }
            // Every commit is already durable.
            Command::Checkpoint => (Ok(()), "CHECKPOINT"),
        };
        outcome.map(|()| tag.into())
    }

    /// A context for work that does not depend on the catalog being current.
    fn offline_context(&self) -> Context {
        Context::new(self.state, self.state.last_known_view(), Vec::new())
    }

    /// Whether further statements may follow in this one's transaction.
    fn shares_transaction(&self) -> bool {
        self.state.status.in_block() || self.caller.is_some()
    }

    fn warn_outside_block(&self, command: &str) {
        if !self.shares_transaction() {
            self.state.report(Severity::Warning, outside_block(command));
        }
    }

    fn require_block(&self, command: &str) -> Result<()> {
        if self.shares_transaction() { Ok(()) } else { Err(outside_block(command)) }
    }

    pub(crate) fn set_transaction(&self, changes: &[Mode]) -> Result<()> {
        changes.iter().try_for_each(|change| {
            let mut modes = self.state.status.modes();
            match *change {
                Mode::Isolation(level) => modes.isolation = level,
                Mode::ReadOnly(on) => modes.read_only = on,
                Mode::Deferrable(on) => modes.deferrable = on,
            }
            self.state.change_modes(modes)
        })
    }

    pub(crate) fn set_characteristics(&self, changes: &[Mode], duration: SetFor) -> Result<()> {
        changes.iter().try_for_each(|change| {
            let (name, value) = match *change {
                Mode::Isolation(level) => ("default_transaction_isolation", level.name()),
                Mode::ReadOnly(on) => ("default_transaction_read_only", spell_bool(on)),
                Mode::Deferrable(on) => ("default_transaction_deferrable", spell_bool(on)),
            };
            self.state.set(name, Some(value), duration)
        })
    }

    fn set(&self, name: &str, value: Option<&str>, duration: SetFor) -> Result<()> {
        if duration == SetFor::Transaction {
            self.warn_outside_block("SET LOCAL");
        }
        let scope = Definition::named(name).map(|known| known.scope);
        if matches!(scope, Some(Scope::Identity | Scope::Superuser)) {
            self.state.catalog_view()?;
        }
        self.state.set(name, value, duration)?;
        if scope == Some(Scope::Transaction)
            && self.caller.is_none()
            && !self.state.portals().borrow().any_running()
        {
            self.state.relax_isolation();
        }
        Ok(())
    }

    fn show(&self, name: Option<&str>, output: &mut Output) -> Result<()> {
        let value = |name| self.state.show(name).map(Value::text).ok_or_else(|| unrecognized(name));
        let rows = match name {
            Some(name) => vec![vec![value(name)?]],
            None => {
                let mut names: Vec<_> = Definition::all().map(|definition| definition.name).collect();
                names.sort_by_key(|name| name.to_ascii_lowercase());
                let row = |name| Ok(vec![Value::text(name), value(name)?, Value::Null]);
                names.into_iter().map(row).collect::<Result<_>>()?
            }
        };
        let (cx, columns) = (self.offline_context(), show_columns(name));
        output.begin(&columns);
        rows.iter().try_for_each(|row| output.row(&cx, &columns, row))
    }

    fn discard(&self, what: Discard) -> Result<Tag> {
        let all = what == Discard::All;
        if all {
            self.offline_context().forbid_transaction_block("DISCARD ALL")?;
            self.state.portals().borrow_mut().named.clear();
            self.state.prepared().take();
            for identity in ["session_authorization", "role"] {
                self.set(identity, None, SetFor::Session)?;
            }
            self.state.reset_all()?;
            notify::unlisten(self.state, None)?;
            self.state.wait(self.state.transaction().unlock_all_advisory())?;
        }
        if what == Discard::Plans {
            self.state.prepared().borrow().values().for_each(|prepared| prepared.forget_plan());
        }
        if all || what == Discard::Sequences {
            quorate_execute::sequence::discard(self.state);
        }
        if all || what == Discard::Temporary {
            self.drop_temporary()?;
        }
        Ok(Tag::from(match what {
            Discard::All => "DISCARD ALL",
            Discard::Plans => "DISCARD PLANS",
            Discard::Sequences => "DISCARD SEQUENCES",
            Discard::Temporary => "DISCARD TEMP",
        }))
    }

    pub(crate) fn drop_temporary(&self) -> Result<()> {
        if !ddl::has_temporary_garbage(self.state) {
            return Ok(());
        }
        self.run_quietly(ddl::drop_temporary)
    }

    fn execute_prepared(&self, name: &str, arguments: &[Expr], output: &mut Output) -> Result<Tag> {
        let prepared = self.state.find_prepared(name)?;
        let Some(body) = prepared.body() else {
            return Err(Error::unsupported("EXECUTE of a statement that PREPARE could not have made"));
        };
        let parameters = self.run_for(body, |cx| evaluate_arguments(cx, name, &prepared, arguments))?;
        self.run(&prepared, parameters, output)
    }

    fn declare(
        &self,
        name: &str,
        mut options: CursorOptions,
        query: &Dml,
        statement: &Prepared,
        parameters: Vec<Value>,
    ) -> Result<()> {
        if !options.hold {
            self.require_block("DECLARE CURSOR")?;
        }
        let (prepared, cursor) = self.run_reading(parameters, &mut (), |cx, ()| {
            let planned = Arc::new(Planned::for_cursor(cx, query, statement)?);
            let mut prepared =
                Prepared::unplanned(&statement.text, Some(Statement::Dml(query.clone())), Vec::new());
            prepared.columns = planned.columns.clone();
            if planned.plan.writes() {
                bail!(
                    FEATURE_NOT_SUPPORTED,
                    "DECLARE CURSOR must not contain data-modifying statements in WITH"
                );
            } else if planned.plan.locks_rows() && (options.hold || options.scroll == Some(true)) {
                let kind = if options.hold { "CURSOR WITH HOLD" } else { "SCROLL CURSOR" };
                return Err(Error::unsupported(format_args!("DECLARE {kind} ... FOR UPDATE")));
            }
            options.scroll.get_or_insert(!planned.plan.locks_rows());
            Ok((prepared, Cursor::running(cx, planned, options)?))
        })?;
        let portal = Portal::new(Arc::new(prepared), Formats::TEXT, Progress::Open(Box::new(cursor)));
        self.state.portals().borrow_mut().open(name, portal.with_options(options))
    }

    fn fetch_cursor(
        &self,
        name: &str,
        direction: Direction,
        returns_rows: bool,
        output: &mut Output,
    ) -> Result<Tag> {
        let portal = self.state.portals().borrow().get(name).ok_or_else(|| no_cursor(name))?;
        // In the extended protocol, Bind chooses the formats.
        if portal.options.binary && output.describes {
            output.formats = &Formats::All(Format::Binary);
        }
        let count = self.fetch(name, &portal, direction, returns_rows, output)?;
        Ok(Tag::counted(if returns_rows { "FETCH" } else { "MOVE" }, count))
    }

    fn lock(&self, tables: &[LockedTable], mode: TableMode, nowait: bool) -> Result<()> {
        self.require_block("LOCK TABLE")?;
        self.run_quietly(|cx| tables.iter().try_for_each(|table| lock_table(cx, table, mode, nowait)))
    }
}

/// How to name a command that leaves something in the session, or takes something from it, which outlasts a function.
fn lasting_action(command: &Command) -> Option<&'static str> {
    Some(match command {
        Command::Prepare { .. } => "execute PREPARE",
        Command::Deallocate(_) => "execute DEALLOCATE",
        Command::Declare { options, .. } if options.hold => "create a cursor WITH HOLD",
        Command::Close(_) => "execute CLOSE",
        Command::Listen(_) => "execute LISTEN",
        Command::Unlisten(_) => "execute UNLISTEN",
        Command::Discard(_) => "execute DISCARD",
        _ => return None,
    })
}

pub(crate) fn show_columns(name: Option<&str>) -> Columns {
    match name {
        Some(name) => {
            [Column::text(Definition::named(name).map_or(name, |definition| definition.name))].into()
        }
        None => ["name", "setting", "description"].map(Column::text).into(),
    }
}

pub(crate) fn evaluate_arguments(
    cx: &Context,
    name: &str,
    prepared: &Prepared,
    arguments: &[Expr],
) -> Result<Vec<Value>> {
    let (binder, types) = (Binder::new(cx), prepared.parameters());
    if !types.is_empty() && arguments.len() != types.len() {
        return Err(error!(SYNTAX_ERROR, "wrong number of parameters for prepared statement \"{name}\"")
            .with_detail(format!("Expected {} parameters but got {}.", types.len(), arguments.len())));
    }
    let evaluate = |(index, (argument, &ty)): (usize, (&Expr, _))| {
        let bound = binder.expression(argument, Place::Argument)?;
        let given = bound.ty;
        let Some(coerced) = binder.assign(bound, ty)? else {
            let (number, given, wanted) = (index + 1, given.name(cx), ty.name(cx));
            bail!(
                DATATYPE_MISMATCH,
                "parameter ${number} of type {given} cannot be coerced to the expected type {wanted}"
            );
        };
        RowExpressions::compile(&[&coerced], cx.catalog())?.evaluate(0, &[], cx)
    };
    arguments.iter().zip(types).enumerate().map(evaluate).collect()
}

/// Locks a table with its descendants, or a view with all that it reads.
fn lock_table(cx: &Context, table: &LockedTable, mode: TableMode, nowait: bool) -> Result<()> {
    let (binder, catalog) = (Binder::new(cx), cx.catalog());
    let named = binder.relation(&table.name)?;
    quorate_context::access::check_lock(cx, cx.user(), named.id, mode)?;
    let mut targets = vec![(named.id, table.only)];
    match (named.kind, &named.view) {
        (RelationKind::View, Some(view)) => {
            let relations = binder.relations_in(&view.query)?;
            let reader = if view.security_invoker { cx.user() } else { named.owner };
            for used in &relations {
                quorate_context::access::check_lock(cx, used.owner.unwrap_or(reader), used.relation, mode)?;
            }
            targets.extend(relations.iter().map(|used| (used.relation, used.only)));
        }
        (RelationKind::Table | RelationKind::PartitionedTable | RelationKind::Computed, _) => {}
        _ => bail!(WRONG_OBJECT_TYPE, "cannot lock relation \"{}\"", named.name),
    }
    let wait = if nowait { Wait::Fail } else { Wait::Block };
    for (id, only) in targets {
        let family = catalog.descendants(id).into_iter().take(if only { 1 } else { usize::MAX });
        for relation in family.filter(|relation| relation.kind != RelationKind::Computed) {
            let locking =
                cx.transaction().lock_table(schema::table_lock(relation, mode), wait, cx.catalog_version());
            cx.wait(locking).map_err(|error| match error.code {
                sqlstate::LOCK_NOT_AVAILABLE if nowait => {
                    error!(LOCK_NOT_AVAILABLE, "could not obtain lock on relation \"{}\"", relation.name)
                }
                _ => error,
            })?;
        }
    }
    Ok(())
}
