//! Bound trees: queries, writes and expressions with every name resolved and every cast made explicit.
//!
//! They resemble the parser's syntax trees but share no node with them: these carry types and oids, and are
//! a stored format that must not move when the grammar does.
//!
//! The binder makes them, the planner runs them, and the catalog stores them as defaults, checks, index
//! expressions and views. They name objects by id and built-in functions by signature, so renaming changes
//! nothing here. Stored trees name fields and variants: add to them, but never rename one.
//!
//! Whatever yields columns (a table, a subquery, a grouping, a window, a write's target) is a *source*, with
//! an id that is unique in the statement. A column is a source and a position, at any depth of nesting.

mod builtins;
mod expr;
mod indirect;
mod modify;
mod query;
mod references;
mod walk;
mod window;

pub use builtins::BuiltinUse;
pub use expr::{
    BooleanTest, Call, CallStyle, Callee, Case, ColumnRef, Expr, ExprKind, Quantified, Row, SourceId,
    Subquery, SubqueryKind, Subscripted, Subscripts, SystemColumn, Test,
};
pub(crate) use indirect::defined_ids_mut;
pub use indirect::{Invocation, defined_aggregates, indirect_calls};
pub use modify::{
    Action, Assignment, CheckedRow, ConflictTarget, ConflictUpdate, Insert, Merge, MergeAction, MergeClause,
    Modify, OnConflict, PolicyCheck, Returning, Target, ViewCheck,
};
pub use query::{
    Aggregate, AggregateFunction, Body, Cte, Distinct, FromItem, FunctionSource, Grouping, Join, JoinKind,
    LockStrength, LockWait, OutputColumn, Query, RowLock, Sample, SampleMethod, Select, SetOperation,
    SetOperator, SortKey, Source, SourceKind, Statement,
};
pub use walk::{Node, NodeMut};
pub use window::{Frame, FrameBound, FrameExclusion, FrameUnits, Window, WindowCall};
