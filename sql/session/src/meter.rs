//! Times the session's statements for the node's [`monitor`](quorate_system::monitor).

use std::time::{Duration, Instant};

use quorate_context::log::{self, StatementClass};
use quorate_syntax::Statement;
use quorate_syntax::ast::Dml;
use quorate_syntax::session::Command;
use quorate_system::monitor::Stripe;
use quorate_values::datetime::Timestamp;

use super::Session;
use super::prepared::Prepared;

pub(super) struct Meter {
    stripe: Stripe,
    /// A statement has been run whose latency is not yet recorded, since its commit may be still to come.
    is_unanswered: bool,
}

impl Meter {
    pub(super) fn new() -> Self {
        Self { stripe: Stripe::of_this_thread(), is_unanswered: false }
    }

    #[inline]
    pub(super) fn start(&mut self) -> Instant {
        self.is_unanswered = true;
        Instant::now()
    }
}

/// A statement that only names another, or code, counts as a write, since it may be one.
pub(super) fn class_of(statement: Option<&Statement>) -> StatementClass {
    match statement {
        Some(Statement::Ddl(_) | Statement::Cluster(_)) => StatementClass::Schema,
        Some(
            Statement::Dml(Dml::Modify(_))
            | Statement::Explain(_)
            | Statement::Session(
                Command::Execute { .. } | Command::Copy { .. } | Command::Call { .. } | Command::Do { .. },
            ),
        ) => StatementClass::Write,
        _ => StatementClass::Other,
    }
}

impl Session {
    /// Records the last statement's latency, now that it is answered or the next of its pipeline begins.
    #[inline]
    pub(super) fn record_latency(&mut self, now: Timestamp) {
        if std::mem::take(&mut self.meter.is_unanswered) {
            let micros = u64::try_from(now.0 - self.state.statement_start().0).unwrap_or(0);
            quorate_system::monitor::Monitor::of(&self.state.node)
                .latencies
                .record(self.meter.stripe, micros);
            log::duration(&self.state, Duration::from_micros(micros));
        }
    }

    /// Counts a statement that has succeeded in `pg_stat_statements`.
    #[inline]
    pub(super) fn count(&self, prepared: &Prepared, started: Instant, is_call: bool, rows: Option<u64>) {
        let (milliseconds, user) =
            (started.elapsed().as_secs_f64() * 1e3, self.state.borrow_settings().current_user());
        if let Some(entry) = prepared.entry.lock().as_ref().filter(|entry| entry.serves(user)) {
            return entry.record(self.meter.stripe, is_call, milliseconds, rows.unwrap_or(0));
        }
        self.count_first(prepared, started, is_call, rows);
    }

    /// Counts a statement that has no entry in the statistics yet. As in PostgreSQL, an EXECUTE counts as the
    /// statement that it names, and PREPARE is no call of that.
    #[cold]
    fn count_first(&self, prepared: &Prepared, started: Instant, is_call: bool, rows: Option<u64>) {
        let milliseconds = started.elapsed().as_secs_f64() * 1e3;
        let is_query = match &prepared.statement {
            Some(Statement::Session(Command::Prepare { .. })) => return,
            Some(Statement::Session(Command::Execute { name, .. })) => {
                if let Some(named) = self.find_prepared(name).ok().filter(|named| named.body().is_some()) {
                    self.count(&named, started, is_call, rows);
                }
                return;
            }
            statement => !matches!(statement, Some(Statement::Ddl(_) | Statement::Cluster(_))),
        };
        let (user, database) = (self.state.settings().current_user(), self.backend().database);
        let entry = quorate_system::monitor::Monitor::of(&self.state.node).statements.entry(
            user,
            database,
            &prepared.text,
            is_query,
        );
        entry.record(self.meter.stripe, is_call, milliseconds, rows.unwrap_or(0));
        *prepared.entry.lock() = Some(entry);
    }
}
