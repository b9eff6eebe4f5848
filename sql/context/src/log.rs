//! What sessions write to the node's log, under PostgreSQL's `log_*` settings.
//!
//! Every line lies in a span that names its session and transaction. Text from a client is written quoted and escaped,
//! so it cannot forge a line, and without anything that may be a password.

use std::borrow::Cow;
use std::time::Duration;

use quorate_syntax::scan::{Kind, Lexeme, Scanner};
use quorate_values::Error;
use tokio::time::Instant;

use crate::{SessionState, Severity};

const MAX_TEXT_BYTES: usize = 16 << 10;
const HIDDEN: &str = "'***'";
/// Text with one of these may hold a password or a key: a role's, a connection string's, or one for `pgcrypto`.
const SECRET_WORDS: [&str; 6] = ["password", "passwd", "crypt", "hmac", "subscription", "pgp_"];

/// In the order of `log_min_messages`, where LOG outranks ERROR.
pub(crate) const LEVELS: [&str; 12] = [
    "debug5", "debug4", "debug3", "debug2", "debug1", "info", "notice", "warning", "error", "log", "fatal",
    "panic",
];
pub(crate) const STATEMENT_CLASSES: [&str; 4] = ["none", "ddl", "mod", "all"];

/// The first value of `log_statement` under which a statement is logged.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum StatementClass {
    Schema = 1,
    Write = 2,
    Other = 3,
}

#[derive(Clone, Default)]
pub struct LogSettings {
    /// Places in [`LEVELS`].
    pub(crate) message_level: u8,
    pub(crate) statement_level: u8,
    /// A place in [`STATEMENT_CLASSES`].
    pub(crate) statements: u8,
    pub(crate) durations: bool,
    pub(crate) slow: Option<Duration>,
    pub(crate) sampled: Option<Duration>,
    pub(crate) lock_waits: bool,
}

fn level(severity: Severity) -> u8 {
    match severity {
        Severity::Debug => 4,
        Severity::Info => 5,
        Severity::Notice => 6,
        Severity::Warning => 7,
        Severity::Error => 8,
        Severity::Log => 9,
        Severity::Fatal => 10,
    }
}

impl LogSettings {
    pub(crate) fn takes(&self, severity: Severity) -> bool {
        level(severity) >= self.message_level
    }
}

/// Of the highest level, so that it goes with every line that the node's own level lets through.
fn span(state: &SessionState) -> tracing::Span {
    let (catalog, backend) = (state.node.schema.last_known().catalog, &state.backend);
    let (client, settings) = (backend.activity.lock().client, state.settings());
    let transaction =
        state.transaction.try_borrow().ok().and_then(|open| open.as_ref().map(|open| open.id()));
    tracing::error_span!(
        "session",
        pid = backend.process,
        user = catalog.role(backend.user).map(|role| role.name.as_str()),
        database = catalog.database(backend.database).map(|database| database.name.as_str()),
        application = settings.get("application_name"),
        client = client.map(tracing::field::display),
        transaction = transaction.map(tracing::field::display),
    )
}

/// An error or a notice.
#[cold]
pub fn report(state: &SessionState, severity: Severity, content: &Error) {
    let settings = state.settings();
    if !settings.log.takes(severity) {
        return;
    }
    let query = state.backend.current_query();
    let is_secret =
        [Some(&query), content.context.as_ref()].into_iter().flatten().any(|text| may_hold_secret(text));
    let is_terse = is_secret || settings.get("log_error_verbosity") == Some("terse");
    let [detail, hint, context] = [&content.detail, &content.hint, &content.context]
        .map(|part| part.as_deref().filter(|_| !is_terse).map(cut));
    let text = if is_secret { without_quotations(&content.message) } else { content.message.clone() };
    let shown =
        (level(severity) >= settings.log.statement_level && !query.is_empty()).then(|| censored(&query));
    let (sqlstate, text, statement) = (content.code.as_str(), cut(&text), shown.as_deref().map(cut));
    let (_span, name) = (span(state).entered(), LEVELS[usize::from(level(severity))]);
    // A client's error is no fault of the node's, so it is at most a warning.
    if severity >= Severity::Warning {
        tracing::warn!(sqlstate, text, detail, hint, context, statement, "{name}");
    } else {
        tracing::info!(sqlstate, text, detail, hint, context, statement, "{name}");
    }
}

/// A statement that is about to run.
#[inline]
pub fn statement(state: &SessionState, text: &str, class: impl FnOnce() -> StatementClass) {
    let logged = state.borrow_settings().log.statements;
    if logged > 0 && class() as u8 <= logged {
        span(state).in_scope(|| tracing::info!(statement = cut(&censored(text)), "statement"));
    }
}

/// The time that the last statement took.
#[inline]
pub fn duration(state: &SessionState, taken: Duration) {
    let log = &state.borrow_settings().log;
    if log.durations || log.slow.is_some() || log.sampled.is_some() {
        consider_duration(state, taken);
    }
}

#[cold]
fn consider_duration(state: &SessionState, taken: Duration) {
    let settings = state.settings();
    let rate = || settings.get("log_statement_sample_rate").and_then(|rate| rate.parse().ok()).unwrap_or(1.0);
    let reaches = |limit: Option<Duration>| limit.is_some_and(|limit| taken >= limit);
    let is_slow = reaches(settings.log.slow) || reaches(settings.log.sampled) && fastrand::f64() < rate();
    if is_slow || settings.log.durations {
        let query = is_slow.then(|| censored(&state.backend.current_query()).into_owned());
        let statement = query.as_deref().map(cut);
        span(state).in_scope(|| tracing::info!(milliseconds = milliseconds(taken), statement, "duration"));
    }
}

pub fn connection(state: &SessionState) {
    if state.settings().flag("log_connections") {
        let encrypted = state.backend.activity.lock().encrypted;
        span(state).in_scope(|| tracing::info!(encrypted, "connection authorized"));
    }
}

pub fn disconnection(state: &SessionState) {
    if state.settings().flag("log_disconnections") {
        let began = state.backend.activity.lock().backend_start;
        let seconds = (quorate_values::datetime::Timestamp::now().0 - began.0) as f64 / 1e6;
        span(state).in_scope(|| tracing::info!(seconds, "disconnection"));
    }
}

/// Runs beside a wait, and never ends. Once a lock has held the session up for `deadlock_timeout`, it says so, and
/// when it is dropped it says for how long.
pub(crate) async fn watch_for_lock_wait(state: &SessionState) {
    let (began, patience) = (Instant::now(), state.settings().deadlock_timeout);
    let holders = loop {
        tokio::time::sleep(patience).await;
        let holders = state.node.engine.blockers().await.of(state.backend.process);
        if !holders.is_empty() {
            break holders;
        }
    };
    let query = censored(&state.backend.current_query()).into_owned();
    span(state).in_scope(|| {
        let milliseconds = milliseconds(began.elapsed());
        tracing::info!(milliseconds, blocked_by = ?holders, statement = cut(&query), "still waiting for a lock");
    });
    let _wait = LockWait { span: span(state), began };
    std::future::pending().await
}

struct LockWait {
    span: tracing::Span,
    began: Instant,
}

impl Drop for LockWait {
    fn drop(&mut self) {
        let milliseconds = milliseconds(self.began.elapsed());
        self.span.in_scope(|| tracing::info!(milliseconds, "stopped waiting for a lock"));
    }
}

fn milliseconds(time: Duration) -> f64 {
    time.as_micros() as f64 / 1e3
}

fn cut(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_TEXT_BYTES)]
}

fn may_hold_secret(text: &str) -> bool {
    let text = text.to_ascii_lowercase();
    SECRET_WORDS.iter().any(|word| text.contains(word)) || has_stray_role_string(&text)
}

/// Whether a lower-case statement about a role has a string that is neither a time nor a setting, as one does that
/// misspells PASSWORD or says IDENTIFIED BY.
fn has_stray_role_string(text: &str) -> bool {
    let (mut is_about_role, mut previous) = (false, "");
    for Lexeme { kind, bytes } in Scanner::new(text).filter(|it| !matches!(it.kind, Kind::Comment)) {
        let written = &text[bytes];
        match (kind, previous, written) {
            (_, "create" | "alter", "role" | "user" | "group") => is_about_role = true,
            (_, _, "set" | ";") => is_about_role = false,
            (Kind::String(_) | Kind::DollarString | Kind::Unterminated(_), _, _)
                if is_about_role && previous != "until" =>
            {
                return true;
            }
            _ => {}
        }
        previous = written;
    }
    false
}

/// A statement without its strings and comments, if any of them may be a secret. In a statement about a role all that
/// follows PASSWORD goes too, since a password that is wrongly quoted is not a string.
fn censored(statement: &str) -> Cow<'_, str> {
    if !may_hold_secret(statement) {
        return statement.into();
    }
    let (mut shown, mut copied, mut is_about_role, mut previous) = (String::new(), 0, false, "");
    for Lexeme { kind, bytes } in Scanner::new(statement) {
        let written = &statement[bytes.clone()];
        let is = |word: &str, among: &[&str]| among.iter().any(|other| other.eq_ignore_ascii_case(word));
        is_about_role |= is(previous, &["create", "alter"]) && is(written, &["role", "user", "group"]);
        shown.push_str(&statement[copied..bytes.start]);
        match kind {
            Kind::Word if is_about_role && is(written, &["password"]) => {
                return format!("{shown}{written} ...").into();
            }
            Kind::String(_) | Kind::DollarString | Kind::Unterminated(_) => shown.push_str(HIDDEN),
            Kind::Comment => shown.push(' '),
            _ => shown.push_str(written),
        }
        (copied, previous) = (bytes.end, if matches!(kind, Kind::Comment) { previous } else { written });
    }
    shown.into()
}

/// A message up to its first quotation, which may be a piece of the statement.
fn without_quotations(message: &str) -> String {
    message.split_once(['"', '\'']).map_or(message.to_owned(), |(start, _)| format!("{start}{HIDDEN}"))
}

#[cfg(test)]
mod tests {
    use super::censored;

    #[test]
    fn nothing_that_may_be_a_password_is_shown() {
        for (statement, shown) in [
            ("SELECT 'kept' /* too */", "SELECT 'kept' /* too */"),
            ("CREATE USER a LOGIN password 'x' VALID UNTIL 'y'", "CREATE USER a LOGIN password ..."),
            ("alter /* x */ role a PASSWORD it's-x", "alter   role a PASSWORD ..."),
            ("CREATE USER a IDENTIFIED BY 'x'", "CREATE USER a IDENTIFIED BY '***'"),
            ("ALTER ROLE a PASWORD 'x'", "ALTER ROLE a PASWORD '***'"),
            ("ALTER ROLE a SET work_mem = '1MB'", "ALTER ROLE a SET work_mem = '1MB'"),
            ("DO $$ BEGIN ALTER ROLE a PASSWORD 'x'; END $$", "DO '***'"),
            ("UPDATE u SET password = crypt(E'x', 'x", "UPDATE u SET password = crypt('***', '***'"),
            ("CREATE SUBSCRIPTION s CONNECTION 'postgres://u:x@h'", "CREATE SUBSCRIPTION s CONNECTION '***'"),
        ] {
            assert_eq!(censored(statement), shown);
        }
    }
}
