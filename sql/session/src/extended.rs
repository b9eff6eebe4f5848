//! The extended protocol: Parse, Bind, Describe, Execute, Close and Sync.

use std::rc::Rc;
use std::sync::Arc;

use quorate_bind::Binder;
use quorate_context::Context;
use quorate_syntax::Statement;
use quorate_syntax::ast::Dml;
use quorate_syntax::session::{Command, Direction};
use quorate_values::{Oid, Result, Type, Value, bail, error};

use super::Session;
use super::client::{Client, Formats, Reply, Tag};
use super::output::{Output, read_field};
use super::portal::{Portal, Progress};
use super::prepared::Prepared;
use super::transaction::Block;
use crate::parts::SessionParts;

impl Session {
    /// Prepares a statement. A type of 0 asks for the parameter's type to be inferred.
    pub fn parse(&mut self, name: &str, text: &str, types: &[Oid]) -> Result<()> {
        self.start_statement(text);
        if !name.is_empty() {
            let prepared = self.prepare(text, types)?;
            return self.state.keep_prepared(name, prepared);
        }
        self.unnamed = None;
        self.unnamed = Some(self.prepare_unnamed(text, types)?);
        Ok(())
    }

    pub(super) fn prepare(&mut self, text: &str, types: &[Oid]) -> Result<Prepared> {
        let mut statements = self.parse_text(text)?;
        if statements.len() > 1 {
            bail!(SYNTAX_ERROR, "cannot insert multiple commands into a prepared statement");
        }
        let statement = statements.pop().map(|parsed| parsed.statement);
        self.admit(statement.as_ref())?;
        let mut declared: Vec<_> =
            types.iter().map(|&oid| if oid == 0 { Type::UNKNOWN } else { Type::new(oid) }).collect();
        if let Some(Statement::Dml(body)) = statement {
            let cx = Context::new(&self.state, self.runner().view_for(&body, &declared)?, Vec::new());
            return Prepared::planned(&cx, text, body, &declared);
        }
        if let Some(Statement::Session(Command::Call(query))) = statement {
            let cx = Context::new(&self.state, self.state.catalog_view()?, Vec::new());
            return Prepared::of_call(&cx, text, query, &declared);
        }
        if let Some(body) = statement.as_ref().and_then(Statement::inner_query) {
            let reads = matches!(body, Dml::Query(_)) && !matches!(statement, Some(Statement::Ddl(_)));
            let view = if reads { self.state.reading_view() } else { self.state.catalog_view() }?;
            let cx = Context::new(&self.state, view, Vec::new());
            declared = Binder::new(&cx).statement(body, Some(&declared))?.parameters;
        }
        Ok(Prepared::unplanned(text, statement, declared))
    }

    #[inline]
    pub(super) fn find_prepared(&self, name: &str) -> Result<Arc<Prepared>> {
        if name.is_empty() {
            let missing = || error!(INVALID_SQL_STATEMENT_NAME, "unnamed prepared statement does not exist");
            return self.unnamed.clone().ok_or_else(missing);
        }
        self.state.find_prepared(name)
    }

    /// Makes a portal of a prepared statement and values for its parameters.
    pub fn bind<'a>(
        &mut self,
        portal: &str,
        statement: &str,
        values: impl ExactSizeIterator<Item = Option<&'a [u8]>>,
        formats: &Formats,
        result_formats: Formats,
    ) -> Result<()> {
        let prepared = self.find_prepared(statement)?;
        self.start_statement(&prepared.text);
        let (given, types) = (values.len(), prepared.parameters());
        if let Some(count) = formats.mismatch(given) {
            bail!(PROTOCOL_VIOLATION, "bind message has {count} parameter formats but {given} parameters");
        } else if given != types.len() {
            let needed = types.len();
            bail!(
                PROTOCOL_VIOLATION,
                "bind message supplies {given} parameters, but prepared statement \"{statement}\" requires {needed}"
            );
        }
        self.admit(prepared.statement.as_ref())?;
        if let Formats::Each(_) = result_formats
            && let Some(columns) = self.runner().columns_of(&prepared)?
            && let Some(count) = result_formats.mismatch(columns.len())
        {
            bail!(
                PROTOCOL_VIOLATION,
                "bind message has {count} result formats but query has {} columns",
                columns.len()
            );
        }
        let parameters = self.read_parameters(types, values, formats)?;
        self.state
            .portals()
            .borrow_mut()
            .open(portal, Portal::new(prepared, result_formats, Progress::Ready(parameters)))
    }

    #[inline]
    pub(super) fn read_parameters<'a>(
        &self,
        types: &[Type],
        values: impl Iterator<Item = Option<&'a [u8]>>,
        formats: &Formats,
    ) -> Result<Vec<Value>> {
        let mut parameters = Vec::with_capacity(types.len());
        if types.is_empty() {
            return Ok(parameters);
        }
        let needs_catalog = types.iter().any(|ty| ty.builtin().is_none() || ty.is_object_name());
        let view = if needs_catalog { self.state.value_view()? } else { self.state.last_known_view() };
        let cx = Context::new(&self.state, view, Vec::new());
        for (index, (bytes, &ty)) in values.zip(types).enumerate() {
            let explain =
                |error: quorate_values::Error| error.with_context(format!("parameter ${}", index + 1));
            parameters.push(read_field(&cx, bytes, ty, formats.get(index)).map_err(explain)?);
        }
        Ok(parameters)
    }

    #[inline]
    fn describe(&mut self, prepared: &Prepared, formats: &Formats, client: &mut dyn Client) -> Result<()> {
        match self.runner().columns_of(prepared)? {
            Some(columns) => {
                self.enter_transaction().map(|()| client.send(Reply::Columns(&columns, formats)))
            }
            None => {
                client.send(Reply::NoColumns);
                Ok(())
            }
        }
    }

    pub fn describe_statement(&mut self, name: &str, client: &mut dyn Client) -> Result<()> {
        let prepared = self.find_prepared(name)?;
        if let (Some(body), Some(_)) = (prepared.body(), &prepared.columns) {
            self.start_statement(&prepared.text);
            self.enter_transaction()?;
            let view = self.runner().view_for(body, prepared.parameters())?;
            prepared.plan(&Context::new(&self.state, view, Vec::new()), body)?;
        }
        client.send(Reply::ParameterTypes(prepared.parameters()));
        self.describe(&prepared, &Formats::TEXT, client)
    }

    pub fn describe_portal(&mut self, name: &str, client: &mut dyn Client) -> Result<()> {
        let portal = self.find_portal(name)?;
        self.describe(&portal.prepared, &portal.formats, client)
    }

    #[inline]
    fn find_portal(&self, name: &str) -> Result<Rc<Portal>> {
        let found = self.state.portals().borrow().get(name);
        found.ok_or_else(|| error!(INVALID_CURSOR_NAME, "portal \"{name}\" does not exist"))
    }

    /// Runs a portal, until it has returned `limit` rows if there is a limit.
    pub fn execute(&mut self, name: &str, limit: Option<u32>, client: &mut dyn Client) -> Result<()> {
        let portal = self.find_portal(name)?;
        let prepared = &portal.prepared;
        if !self.is_busy {
            self.start_statement(&prepared.text);
        }
        self.state.interrupts.arm(self.state.borrow_settings().statement_timeout);
        self.state.interrupts.begin_statement()?;
        if prepared.statement.is_none() {
            self.complete(Reply::EmptyQuery, client);
            return Ok(());
        }
        self.admit(prepared.statement.as_ref())?;
        let mut output = Output::new(client, &portal.formats);
        let parameters = portal.take_parameters();
        self.start_portals()?;
        let (is_call, started) = (!portal.was_executed.replace(true), self.meter.start());
        if is_call {
            quorate_context::log::statement(&self.state, &prepared.text, || {
                crate::meter::class_of(prepared.statement.as_ref())
            });
        }
        let tag = match parameters {
            Some(parameters) => match limit.and(self.runner().columns_of(prepared)?) {
                None => {
                    let tag = self.run(prepared, parameters, &mut output)?;
                    portal.progress.replace(Progress::Finished(tag.clone()));
                    Some(tag)
                }
                Some(columns) => {
                    let cursor = self.runner().open_cursor(prepared, columns, parameters, output.client)?;
                    portal.progress.replace(Progress::Open(Box::new(cursor)));
                    self.execute_part(name, &portal, limit, &mut output)?
                }
            },
            None => self.execute_part(name, &portal, limit, &mut output)?,
        };
        self.count(prepared, started, is_call, tag.as_ref().map_or(limit.map(u64::from), |tag| tag.rows));
        if self.state.status.commits_at_once() {
            self.leave_implicit()?;
        } else if self.block == Block::Implicit {
            self.state.status.enter_block();
        }
        self.complete(tag.as_ref().map_or(Reply::Suspended, Reply::Complete), client);
        Ok(())
    }

    /// Returns the tag if the portal has no more rows.
    fn execute_part(
        &mut self,
        name: &str,
        portal: &Portal,
        limit: Option<u32>,
        output: &mut Output,
    ) -> Result<Option<Tag>> {
        let count = limit.map_or(Direction::ALL, i64::from);
        let fetched = self.runner().fetch(name, portal, Direction::Through(count), true, output)?;
        Ok(portal
            .tag()
            .filter(|_| fetched < count as u64)
            .map(|tag| Tag { rows: tag.rows.map(|_| fetched), ..tag }))
    }

    pub fn close_statement(&mut self, name: &str) {
        if name.is_empty() {
            self.unnamed = None;
        } else {
            self.state.prepared().borrow_mut().remove(name);
        }
    }

    pub fn close_portal(&mut self, name: &str) {
        self.state.portals().borrow_mut().close(name);
    }

    /// Commits the implicit transaction of the messages since the last Sync.
    #[inline]
    pub fn sync(&mut self) -> Result<()> {
        self.leave_implicit()?;
        self.start_portals()
    }
}
