//! One client's statements and transactions.
//!
//! A [`Session`] has a method for each message of PostgreSQL's protocol, and answers through a
//! [`Client`]. When one fails, the server passes the error to [`Session::fail`].
//!
//! The session owns the protocol's state and the transaction block. Statements are run by the `runner`, which
//! functions enter again for theirs.
//!
//! No row or error leaves before the commits that it depends on are durable. A statement that meets
//! a newer catalog, or loses a lock site before it holds anything, is run again unseen.

mod client;
mod concurrent_index;
mod copy;
mod cursor;
mod dispatch;
mod extended;
mod function_call;
pub(crate) mod functions;
#[cfg(test)]
mod golden;
mod login;
mod meter;
pub(crate) mod notify;
mod output;
mod parked;
mod parts;
mod portal;
pub(crate) mod prepared;
mod runner;
mod shape;
mod start;
mod subtransaction;
mod transaction;
mod two_phase;
mod unconfirmed;
mod views;
mod waits;
mod walsender;
mod xid;

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use quorate_context::settings::{DEFINITIONS, Settings, follow_system_settings};
use quorate_context::{Backend, SessionState, Severity, Signal, SqlNode, State, log};
use quorate_fiber as fiber;
use quorate_system::monitor::Usage;
use quorate_values::encoding::charset::Charset;
use quorate_values::{Error, Result, error, sqlstate};

pub use client::{Client, Column, Data, Format, Formats, Reply};
pub use copy::formats::{
    ColumnarFormats, ColumnarReader, ColumnarWriter, Container, supply_columnar_formats,
};
pub use function_call::call_function;
pub use login::{Login, may_connect};
pub use parked::Parked;
pub use prepared::RESULT_TYPE_CHANGED;
pub use start::{start_node, start_node_lending};

use crate::parts::SessionParts;
use output::{Output, send_notices};
use prepared::Prepared;
use shape::Shapes;
use transaction::{Block, Savepoint};

pub struct Session {
    state: Rc<SessionState>,
    block: Block,
    savepoints: Vec<Savepoint>,
    unnamed: Option<Arc<Prepared>>,
    shapes: Shapes,
    meter: meter::Meter,
    ranges: quorate_syntax::quel::Ranges,
    /// The settings that the client was last told of.
    reported: Option<Arc<Settings>>,
    /// A message has been handled since the client was last told that the session is ready.
    is_busy: bool,
    /// The client may send replication commands.
    is_replication: bool,
}

impl Session {
    fn new(state: SessionState) -> Self {
        Self {
            state: Rc::new(state),
            block: Block::None,
            savepoints: Vec::new(),
            unnamed: None,
            shapes: Default::default(),
            meter: meter::Meter::new(),
            ranges: Default::default(),
            reported: None,
            is_busy: false,
            is_replication: false,
        }
    }

    pub fn node(&self) -> &Arc<SqlNode> {
        &self.state.node
    }

    pub fn backend(&self) -> &Arc<Backend> {
        &self.state.backend
    }

    /// Starts the clocks and shows the statement in `pg_stat_activity`.
    #[inline]
    fn start_statement(&mut self, text: &str) {
        let now = self.node().now();
        self.record_latency(now);
        let state = &self.state;
        if self.block == Block::None {
            follow_system_settings(state);
        }
        if !std::mem::replace(&mut self.is_busy, true) {
            // A cancel request that finds the session idle has nothing to cancel.
            state.backend.take(Signal::Cancel);
        }
        quorate_memory::begin_statement(state.borrow_settings().max_statement_memory);
        state.start_statement(now);
        let transaction_start = if self.block == Block::None { now } else { state.status.start() };
        state.backend.report_active(text, now, transaction_start);
        state.counts.borrow_mut().enter(State::Active, now);
    }

    /// Runs a string of statements, in one implicit transaction unless they say otherwise.
    pub fn simple_query(&mut self, text: &str, client: &mut dyn Client) -> Result<()> {
        self.start_statement(text);
        self.unnamed = None;
        self.state.portals().borrow_mut().close("");
        self.start_portals()?;
        if self.is_replication && self.run_replication_command(text, client)? {
            return Ok(());
        }
        if let Some((prepared, parameters)) = self.recognise(text)? {
            log::statement(&self.state, text, || meter::class_of(prepared.statement.as_ref()));
            return self.run_simple(&prepared, parameters, true, client);
        }
        let statements = self.parse_text(text)?;
        let classes = statements.iter().map(|parsed| meter::class_of(Some(&parsed.statement)));
        log::statement(&self.state, text, || classes.min().unwrap_or(log::StatementClass::Other));
        let count = statements.len();
        if count == 0 {
            client.send(Reply::EmptyQuery);
            return self.leave_implicit();
        }
        for (index, statement) in statements.into_iter().enumerate() {
            if count > 1 && matches!(self.block, Block::None | Block::Implicit) {
                self.enter_transaction()?;
                self.state.status.enter_block();
            }
            self.state.interrupts.arm(self.state.settings().statement_timeout);
            quorate_memory::begin_statement(self.state.settings().max_statement_memory);
            self.state.interrupts.begin_statement()?;
            let prepared = Prepared::once(text, count, statement);
            self.run_simple(&prepared, Vec::new(), index + 1 == count, client)?;
            if client.is_full() {
                client.flush()?;
            }
        }
        Ok(())
    }

    /// Returns false if the text is SQL.
    #[cold]
    fn run_replication_command(&mut self, text: &str, client: &mut dyn Client) -> Result<bool> {
        walsender::withdraw_snapshot(&self.state);
        let Some(command) = quorate_syntax::replication::parse(text)? else { return Ok(false) };
        self.enter_transaction()?;
        let tag = walsender::run(&self.state, &command, client)?;
        self.leave_implicit()?;
        self.complete(Reply::Complete(&tag), client);
        Ok(true)
    }

    #[inline]
    fn run_simple(
        &mut self,
        prepared: &Prepared,
        parameters: Vec<quorate_values::Value>,
        is_last: bool,
        client: &mut dyn Client,
    ) -> Result<()> {
        let mut output = Output { describes: true, ..Output::new(client, &Formats::TEXT) };
        let started = self.meter.start();
        let tag = self.run(prepared, parameters, &mut output)?;
        self.count(prepared, started, true, tag.rows);
        if is_last {
            self.leave_implicit()?;
        }
        self.complete(Reply::Complete(&tag), client);
        Ok(())
    }

    #[inline]
    fn complete(&mut self, reply: Reply<'_>, client: &mut dyn Client) {
        self.state.interrupts.disarm();
        send_notices(&self.state, client);
        client.send(reply);
        client.mark();
    }

    /// Reports an error and undoes what it spoils. Gives it back if it ends the session.
    pub fn fail(&mut self, mut error: Error, client: &mut dyn Client) -> Result<()> {
        client.retract();
        self.state.interrupts.disarm();
        if is_fatal(&error) || self.state.backend.has(Signal::Terminate) {
            return Err(if is_fatal(&error) { error } else { Backend::terminated() });
        }
        if self.state.has_transaction()
            && error.code != sqlstate::QUERY_CANCELED
            && let Err(lost) = fiber::wait(self.state.transaction().await_durable())
        {
            self.state.retract_notices(0);
            error = self.state.note_failure(lost);
        }
        log::report(&self.state, Severity::Error, &error);
        self.abort();
        self.complete(Reply::Report(Severity::Error, &error), client);
        Ok(())
    }

    /// Tells the client of changed settings and notifications, and that the session awaits it.
    pub fn ready(&mut self, client: &mut dyn Client) {
        let state = match self.block {
            Block::None | Block::Implicit => State::Idle,
            Block::Explicit => State::IdleInTransaction,
            Block::Failed => State::IdleInFailedTransaction,
        };
        self.is_busy = false;
        self.state.interrupts.rest();
        let now = self.node().now();
        self.record_latency(now);
        self.state.backend.report_idle(state, now);
        self.state.counts.borrow_mut().enter(state, now);
        if state == State::Idle {
            Usage::collect(&self.state);
        }
        self.report_settings(client);
        self.send_notifications(client);
        self.complete(Reply::Ready(state), client);
    }

    #[inline]
    pub fn report_settings(&mut self, client: &mut dyn Client) {
        let current = &*self.state.borrow_settings();
        if self.reported.as_ref().is_some_and(|reported| Arc::ptr_eq(reported, current)) {
            return;
        }
        client.set_encoding(current.client_encoding);
        for name in
            DEFINITIONS.iter().filter(|definition| definition.reported).map(|definition| definition.name)
        {
            let value = current.get(name).unwrap_or_default();
            if self.reported.as_ref().is_none_or(|reported| reported.get(name) != Some(value)) {
                client.send(Reply::Setting { name, value });
            }
        }
        current
            .get("application_name")
            .unwrap_or_default()
            .clone_into(&mut self.backend().activity.lock().application_name);
        self.reported = Some(current.clone());
    }

    fn is_between_transactions(&self) -> bool {
        self.block == Block::None && !self.is_busy
    }

    /// Sends the notifications that have arrived, unless a transaction is open.
    #[inline]
    pub fn send_notifications(&self, client: &mut dyn Client) {
        if self.has_notifications() {
            for notification in self.state.backend.take_notifications() {
                client.send(Reply::Notification(&notification));
            }
            client.mark();
        }
    }

    #[inline]
    pub fn has_notifications(&self) -> bool {
        self.state.backend.has(Signal::Notified) && self.is_between_transactions()
    }

    /// Fails if the session should end instead of waiting for its client.
    #[inline]
    pub fn check_idle(&self) -> Result<()> {
        if self.state.backend.has(Signal::Drain) && self.is_between_transactions() {
            return Err(Backend::terminated());
        }
        self.state.backend.check_terminated()
    }

    /// How long the client may stay silent now, and the error that ends the session after that.
    #[inline]
    pub fn idle_limit(&self) -> Option<(Duration, fn() -> Error)> {
        let settings = &*self.state.borrow_settings();
        match self.block {
            Block::None if self.is_busy => None,
            Block::None => Some((settings.idle_session_timeout?, || {
                error!(IDLE_SESSION_TIMEOUT, "terminating connection due to idle-session timeout")
            })),
            _ => Some((settings.idle_in_transaction_timeout?, || {
                error!(
                    IDLE_IN_TRANSACTION_SESSION_TIMEOUT,
                    "terminating connection due to idle-in-transaction timeout"
                )
            })),
        }
    }

    pub fn encoding(&self) -> Charset {
        self.state.borrow_settings().client_encoding
    }

    /// Counts and logs the error that ends the session. As in PostgreSQL, a client that has merely gone is not worth a line.
    pub fn log_end(&self, cause: &Error) {
        if cause.code == sqlstate::CONNECTION_FAILURE {
            self.state.counts.borrow_mut().database.abandoned_sessions += 1;
            return;
        }
        log::report(&self.state, Severity::Fatal, cause);
        let counts = &mut self.state.counts.borrow_mut().database;
        if cause.code == sqlstate::ADMIN_SHUTDOWN {
            counts.killed_sessions += 1;
        } else {
            counts.failed_sessions += 1;
        }
    }

    /// Rolls back and drops the session's temporary objects. Merely dropping the session frees its
    /// locks too, but leaves those objects to be collected later.
    pub fn close(mut self) {
        log::disconnection(&self.state);
        self.roll_back();
        self.state.counts.borrow_mut().enter(State::Idle, self.node().now());
        Usage::collect(&self.state);
        // If they were lost, no transaction of the session could commit.
        self.state.slot.unlock_all_advisory();
        self.state.interrupts.ignore_signals();
        quorate_memory::begin_statement(usize::MAX);
        if let Err(error) = self
            .enter_transaction()
            .and_then(|()| self.runner().drop_temporary())
            .and_then(|()| self.leave_implicit())
        {
            tracing::warn!("could not drop a session's temporary objects: {error}");
            self.roll_back();
        }
    }
}

/// The client is gone, or has been told to go.
fn is_fatal(error: &Error) -> bool {
    [sqlstate::ADMIN_SHUTDOWN, sqlstate::CONNECTION_FAILURE].contains(&error.code) && !error.is_raised
}

impl Drop for Session {
    fn drop(&mut self) {
        // A cursor's context points back at the state, so the cycle must be broken here.
        drop(self.state.portals().take());
    }
}
