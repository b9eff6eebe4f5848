//! What the interpreter needs of the session: statements, cursors and the ends of transactions.

use std::borrow::Cow;
use std::rc::Rc;
use std::sync::Arc;

use quorate_bind::Variables;
use quorate_catalog::Function;
use quorate_context::{Context, LocalParts, SessionState};
use quorate_syntax::Statement;
use quorate_syntax::session::Direction;
use quorate_values::{Error, Result, RowType, Value};

/// Takes a row with its columns, and tells whether it wants another.
pub type RowSink<'a> = &'a mut dyn FnMut(&Arc<RowType>, &[Value]) -> Result<bool>;

/// A statement whose parameters have their types. The host keeps its plan in `parts`.
pub struct Sql {
    pub statement: Rc<Statement>,
    pub text: Rc<str>,
    pub variables: Arc<Variables>,
    pub parts: LocalParts,
}

/// How a statement stands to the one that called its function.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Footing {
    /// It has the newest catalog and a snapshot of its own.
    Own,
    /// It only reads, and sees what the caller sees.
    Shared,
    /// Like `Own`, but the client's `CALL` has ended a transaction and cannot be run again. So the statement is
    /// itself restarted if it meets a newer catalog.
    Alone,
    /// Like `Alone`, and the transaction's modes may still be set.
    First,
}

pub struct Request<'a> {
    pub sql: &'a Sql,
    pub parameters: Vec<Value>,
    pub footing: Footing,
}

pub struct Outcome {
    /// The words of the command tag.
    pub command: Cow<'static, str>,
    pub rows: Option<u64>,
    /// The columns, if it is a statement that returns rows.
    pub shape: Option<Arc<RowType>>,
    /// What a `CALL` called.
    pub procedure: Option<Arc<Function>>,
}

pub trait Host: Sync {
    fn run(&self, cx: &Context, request: Request, sink: RowSink) -> Result<Outcome>;

    /// Opens a cursor, and returns its name, which is made up if none is given.
    fn open(
        &self,
        cx: &Context,
        request: Request,
        name: Option<&str>,
        scroll: Option<bool>,
    ) -> Result<String>;

    /// Moves a cursor, giving `sink` the rows that it passes.
    fn fetch(&self, cx: &Context, name: &str, direction: Direction, sink: Option<RowSink>)
    -> Result<Outcome>;

    fn close(&self, cx: &Context, name: &str) -> Result<()>;

    /// Reserves a cursor for a loop. It cannot be closed, and it outlives its transaction.
    fn pin(&self, session: &SessionState, name: &str);

    /// Closes a pinned cursor.
    fn release(&self, session: &SessionState, name: &str);

    /// As [`StatementRunner::subtransaction`](quorate_execute::runner::StatementRunner::subtransaction).
    fn subtransaction(&self, cx: &Context, body: &mut dyn FnMut() -> Result<()>) -> Result<Option<Error>>;
}

/// What a `CALL` or `DO` may do if it is the whole of its transaction. A [`Context`] keeps its transaction from
/// ending, so whoever calls these methods must hold none.
pub trait Transactions {
    fn session(&self) -> &Rc<SessionState>;

    /// Commits or rolls back, and begins the next transaction.
    fn end(&self, commit: bool, chain: bool) -> Result<()>;

    fn has_ended_one(&self) -> bool;

    /// Runs a `CALL` or `DO` that may end transactions too.
    fn call(&self, request: Request, sink: RowSink) -> Result<Outcome>;
}

#[derive(Clone, Copy)]
pub enum Caller<'a> {
    /// A statement, whose transaction must outlast the call.
    Statement(&'a Context),
    Client(&'a dyn Transactions),
}

impl<'a> Caller<'a> {
    pub fn session(self) -> &'a Rc<SessionState> {
        match self {
            Self::Statement(cx) => cx.session(),
            Self::Client(transactions) => transactions.session(),
        }
    }
}
