//! A compiled body. Variables and labels are resolved; the SQL inside is bound when it first runs.

use std::sync::Arc;

use quorate_bind::Conflict;
use quorate_catalog::Oid;
use quorate_catalog::collation::CollationId;
use quorate_context::Severity;
use quorate_values::{Result, RowType, SqlState, Type, bail};

use crate::query::Query;

/// A place in [`Program::variables`].
pub type VariableId = usize;
/// Tells a block or loop from the others of its program.
pub type ScopeId = usize;

pub struct Program {
    /// As error contexts name it, such as `f(integer)`.
    pub signature: String,
    pub variables: Vec<Variable>,
    pub body: Statement,
    pub inputs: Vec<VariableId>,
    pub outputs: Vec<VariableId>,
    /// The row that the outputs make, unless the result is the only output.
    pub output_shape: Option<Arc<RowType>>,
    pub found: VariableId,
    /// The first of a trigger's own variables.
    pub specials: VariableId,
    pub result: Type,
    pub returns_set: bool,
    pub is_read_only: bool,
    pub conflict: Conflict,
    pub prints_parameters: bool,
    pub transition_tables: Vec<(String, Oid)>,
    /// Whether another catalog could give a variable another type.
    pub rests_on_catalog: bool,
}

pub struct Variable {
    pub name: String,
    /// A variable of type `record` or `unknown` takes the type of each value that it is given.
    pub ty: Type,
    pub is_composite: bool,
    pub is_constant: bool,
    pub not_null: bool,
    /// Its collation, unless it has its type's.
    pub collation: Option<CollationId>,
    pub default: Option<Query>,
    pub cursor: Option<BoundCursor>,
    pub line: u32,
}

pub struct BoundCursor {
    pub arguments: Vec<VariableId>,
    pub query: Query,
    pub scroll: Option<bool>,
}

pub struct Statement {
    pub line: u32,
    /// As error contexts name it.
    pub name: &'static str,
    pub action: Action,
}

pub enum Action {
    Block(Block),
    Assign(Target, Query),
    /// `IF`, or `CASE`, which fails if it has no `ELSE`. The operand is that of a simple `CASE`.
    Choose {
        operand: Option<(VariableId, Query)>,
        arms: Vec<(Query, Vec<Statement>)>,
        otherwise: Option<Vec<Statement>>,
    },
    Loop(Box<Loop>),
    /// `EXIT` or `CONTINUE`.
    Jump(Flow, Option<Query>),
    Return(Option<Query>),
    ReturnNext(Option<Query>),
    ReturnQuery(Source),
    Raise(Box<Raise>),
    Assert(Query, Option<Query>),
    Sql(Source, Option<Into>),
    Perform(Query),
    /// `CALL` or `DO`.
    Call(Query),
    Diagnostics {
        is_stacked: bool,
        items: Vec<(Target, Diagnostic)>,
    },
    Open(VariableId, Opening),
    /// It is a `MOVE` if it has no targets.
    Fetch {
        cursor: VariableId,
        movement: Movement,
        targets: Option<Vec<Target>>,
    },
    Close(VariableId),
    End {
        commit: bool,
        chain: bool,
    },
}

/// Where control goes after a statement.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Flow {
    Next,
    Exit(ScopeId),
    Continue(ScopeId),
    Return,
}

pub struct Block {
    pub id: ScopeId,
    pub declared: Vec<VariableId>,
    pub statements: Vec<Statement>,
    pub handlers: Option<Handlers>,
}

pub struct Handlers {
    pub sqlstate: VariableId,
    pub sqlerrm: VariableId,
    /// A condition of `None` is `OTHERS`.
    pub arms: Vec<(Vec<Option<SqlState>>, Vec<Statement>)>,
}

pub struct Loop {
    pub id: ScopeId,
    pub over: Iteration,
    pub body: Vec<Statement>,
    /// Whether the body has a `COMMIT`, `ROLLBACK`, `CALL` or `DO`.
    pub may_end_transaction: bool,
}

pub enum Iteration {
    While(Option<Query>),
    Integers { variable: VariableId, from: Query, to: Query, step: Option<Box<Query>>, is_reverse: bool },
    Rows(Vec<Target>, Source),
    Cursor { target: Target, cursor: VariableId, arguments: Vec<Query> },
    Elements { targets: Vec<Target>, slice: usize, array: Query },
}

pub enum Source {
    Static(Query),
    /// `EXECUTE text USING ...`
    Dynamic(Query, Vec<Query>),
}

pub struct Into {
    pub targets: Vec<Target>,
    pub is_strict: bool,
}

pub enum Opening {
    /// The arguments of a bound cursor, in the order of its declaration.
    Bound(Vec<Query>),
    For(Source, Option<bool>),
}

pub struct Movement {
    pub kind: MovementKind,
    pub count: Count,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum MovementKind {
    Forward,
    Backward,
    Absolute,
    Relative,
}

pub enum Count {
    Fixed(i64),
    Computed(Query),
}

/// A variable, or a part of one.
pub struct Target {
    pub variable: VariableId,
    pub path: Vec<Step>,
}

pub enum Step {
    Field(String),
    Element(Vec<Query>),
    Slice(Vec<(Option<Query>, Option<Query>)>),
}

#[derive(Default)]
pub struct Raise {
    /// `None` for an exception.
    pub level: Option<Severity>,
    /// The condition, as it was written and as a code.
    pub condition: Option<(String, SqlState)>,
    /// The texts around the arguments.
    pub format: Option<Vec<String>>,
    pub arguments: Vec<Query>,
    pub options: Vec<(Diagnostic, Query)>,
}

/// What `GET DIAGNOSTICS` reads, and `RAISE ... USING` sets.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Diagnostic {
    RowCount,
    Stack,
    Code,
    Message,
    Detail,
    Hint,
    Context,
    Column,
    Constraint,
    DataType,
    Table,
    Schema,
}

impl From<VariableId> for Target {
    fn from(variable: VariableId) -> Self {
        Self { variable, path: Vec::new() }
    }
}

impl Variable {
    pub fn require_assignable(&self) -> Result<()> {
        if self.is_constant {
            bail!(ERROR_IN_ASSIGNMENT, "variable \"{}\" is declared CONSTANT", self.name);
        }
        Ok(())
    }

    pub fn takes_any_type(&self) -> bool {
        self.ty == Type::RECORD || self.ty == Type::UNKNOWN
    }
}
