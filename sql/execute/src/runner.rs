//! The one way back up: how code that a statement calls has the session run further statements.

use std::sync::Arc;

use quorate_bind::Bound;
use quorate_catalog::Function;
use quorate_context::{Context, LocalParts, SqlNode};
use quorate_syntax::Statement;
use quorate_values::{Error, Result, Type, Value};

/// Takes a row, and tells whether it wants another.
pub type RowSink<'a> = &'a mut dyn FnMut(&[Value]) -> Result<bool>;

/// Binds a query or a write in the context that it is about to run in.
pub type Bind = Box<dyn Fn(&Context) -> Result<Bound>>;

/// Implemented by the session layer, with the code that runs the client's statements.
pub trait StatementRunner: Sync {
    /// Runs a statement inside `caller`, in its transaction, with the newest catalog and a snapshot of its own.
    /// Returns the count of its command tag. The statement is never restarted by itself.
    fn run(
        &self,
        caller: &Context,
        statement: &NestedStatement,
        parameters: Vec<Value>,
        sink: RowSink,
    ) -> Result<Option<u64>>;

    /// Runs `body` in a subtransaction. If it meets an [ordinary](quorate_context::Failure) error, all that it did
    /// is undone and that error is returned in `Ok`. Any other must be passed on.
    fn subtransaction(&self, caller: &Context, body: &mut dyn FnMut() -> Result<()>)
    -> Result<Option<Error>>;
}

/// A statement of a function. Keep it between calls, since its plan is kept with it.
pub struct NestedStatement {
    pub source: NestedSource,
    /// What the runner keeps for it.
    pub parts: LocalParts,
}

pub enum NestedSource {
    /// A query or a write, whose names the function's language resolves.
    Bound(Bind),
    /// Any statement. Its parameters have these types, and the names of the function's arguments.
    Parsed { statement: Box<Statement>, text: String, parameters: Vec<Type>, function: Arc<Function> },
}

impl From<NestedSource> for NestedStatement {
    fn from(source: NestedSource) -> Self {
        Self { source, parts: LocalParts::default() }
    }
}

struct Installed(&'static dyn StatementRunner);

pub fn install_runner(node: &SqlNode, runner: &'static dyn StatementRunner) {
    node.parts.get_or_init(|| Installed(runner));
}

pub(crate) fn runner(cx: &Context) -> Result<&'static dyn StatementRunner> {
    let installed = cx.node().parts.find::<Installed>();
    installed.map(|installed| installed.0).ok_or_else(|| Error::internal("the node has no statement runner"))
}
