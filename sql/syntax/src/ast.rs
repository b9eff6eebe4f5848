//! Queries, writes, expressions and type names as they were written, with identifiers already folded.

use quorate_catalog::tree::{
    BooleanTest, FrameBound, FrameExclusion, FrameUnits, JoinKind, LockStrength, LockWait, SetOperator,
};
use quorate_values::types::IntervalField;

/// Where something starts in the query text, in characters from 1.
pub type Position = usize;

/// A name of up to three parts.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Name {
    pub database: Option<String>,
    pub schema: Option<String>,
    pub name: String,
    pub position: Position,
}

impl Name {
    pub fn plain(name: impl Into<String>, position: Position) -> Self {
        Self { database: None, schema: None, name: name.into(), position }
    }

    /// A name in `pg_catalog`, which the search path cannot redirect.
    pub fn builtin(name: &str, position: Position) -> Self {
        Self { schema: Some("pg_catalog".into()), ..Self::plain(name, position) }
    }
}

impl std::fmt::Display for Name {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        for qualifier in [&self.database, &self.schema].into_iter().flatten() {
            write!(f, "{qualifier}.")?;
        }
        f.write_str(&self.name)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Identifier {
    pub name: String,
    pub position: Position,
}

/// A type as a statement names it. SQL's spellings are resolved: `double precision` is `pg_catalog.float8`.
#[derive(Clone, Debug, PartialEq)]
pub struct TypeName {
    pub name: Name,
    pub modifiers: Vec<i64>,
    /// The first and last field in `interval day to second`.
    pub interval_fields: Option<(IntervalField, IntervalField)>,
    pub array: bool,
}

impl TypeName {
    pub fn new(name: Name, modifiers: Vec<i64>) -> Self {
        Self { name, modifiers, interval_fields: None, array: false }
    }

    pub fn builtin(name: &str, position: Position) -> Self {
        Self::new(Name::builtin(name, position), vec![])
    }
}

#[derive(Clone, Debug)]
pub struct Expr {
    pub kind: ExprKind,
    pub position: Position,
}

#[derive(Clone, Debug)]
pub enum Literal {
    Null,
    Boolean(bool),
    /// The digits as written, with a minus sign if one was applied.
    Number(String),
    String(String),
    /// `b` or `x`, then the digits.
    Bits(String),
}

#[derive(Clone, Debug)]
pub enum ExprKind {
    Literal(Literal),
    /// A parameter, numbered from 1.
    Parameter(usize),
    /// `a`, `t.a`, `s.t.a`.
    Column(Vec<String>),
    /// `*`, `t.*`, `s.t.*`.
    Star(Vec<String>),
    Default,
    /// `CURRENT OF cursor`, as the whole condition of an `UPDATE` or `DELETE`.
    CurrentOf(String),
    Field(Box<Expr>, String),
    /// `(record).*`
    AllFields(Box<Expr>),
    Subscript(Box<Expr>, Vec<Subscript>),
    Cast(Box<Expr>, Box<TypeName>),
    Collate(Box<Expr>, Box<Name>),
    /// `LIKE` and `SIMILAR TO` are operators too. A prefix operator has no left side.
    Operator {
        operator: Box<Name>,
        left: Option<Box<Expr>>,
        right: Box<Expr>,
    },
    And(Vec<Expr>),
    Or(Vec<Expr>),
    Not(Box<Expr>),
    IsNull {
        operand: Box<Expr>,
        negated: bool,
    },
    Is {
        operand: Box<Expr>,
        test: BooleanTest,
        negated: bool,
    },
    IsDistinct {
        left: Box<Expr>,
        right: Box<Expr>,
        negated: bool,
    },
    Between {
        operand: Box<Expr>,
        low: Box<Expr>,
        high: Box<Expr>,
        symmetric: bool,
        negated: bool,
    },
    InList {
        operand: Box<Expr>,
        list: Vec<Expr>,
        negated: bool,
    },
    /// `left operator ANY (array)`, or `ALL`.
    QuantifiedArray {
        operator: Box<Name>,
        left: Box<Expr>,
        array: Box<Expr>,
        all: bool,
    },
    /// `left operator ANY (query)`, or `ALL`. `IN` is `= ANY`.
    QuantifiedQuery {
        operator: Box<Name>,
        left: Box<Expr>,
        query: Box<Query>,
        all: bool,
    },
    Subquery(Box<Query>),
    Exists(Box<Query>),
    ArrayQuery(Box<Query>),
    Array(Vec<Expr>),
    Row(Vec<Expr>),
    Case {
        operand: Option<Box<Expr>>,
        arms: Vec<(Expr, Expr)>,
        otherwise: Option<Box<Expr>>,
    },
    Coalesce(Vec<Expr>),
    NullIf(Box<Expr>, Box<Expr>),
    Extreme {
        greatest: bool,
        operands: Vec<Expr>,
    },
    Grouping(Vec<Expr>),
    /// `CURRENT_DATE`, `CURRENT_USER` and their like.
    Current {
        keyword: &'static str,
        precision: Option<i64>,
    },
    Call(Box<Call>),
}

#[derive(Clone, Debug)]
pub enum Subscript {
    Index(Expr),
    Slice(Option<Expr>, Option<Expr>),
}

#[derive(Clone, Debug, Default)]
pub struct Call {
    pub name: Name,
    pub arguments: Vec<Expr>,
    /// The names given to the last arguments.
    pub argument_names: Vec<String>,
    /// Written in SQL's own syntax, as `EXTRACT(year FROM x)` is.
    pub special_syntax: bool,
    pub star: bool,
    pub distinct: bool,
    /// The last argument is marked `VARIADIC`.
    pub variadic: bool,
    pub order_by: Vec<OrderBy>,
    /// `order_by` was written in `WITHIN GROUP`.
    pub within_group: bool,
    pub filter: Option<Expr>,
    pub over: Option<Over>,
    /// It is the whole of a `CALL`.
    pub is_procedure: bool,
}

#[derive(Clone, Debug)]
pub enum Over {
    Named(Identifier),
    Inline(Window),
}

#[derive(Clone, Debug, Default)]
pub struct Window {
    /// The named window that this one extends.
    pub base: Option<Identifier>,
    pub partition_by: Vec<Expr>,
    pub order_by: Vec<OrderBy>,
    pub frame: Option<Frame>,
    pub position: Position,
}

#[derive(Clone, Debug)]
pub struct Frame {
    pub units: FrameUnits,
    pub start: FrameBound<Expr>,
    pub end: FrameBound<Expr>,
    pub exclusion: FrameExclusion,
}

#[derive(Clone, Debug)]
pub struct OrderBy {
    pub expr: Expr,
    pub descending: bool,
    pub nulls_first: Option<bool>,
    /// The operator after `USING`.
    pub operator: Option<String>,
}

#[derive(Clone, Debug)]
pub struct Query {
    pub with: Option<With>,
    pub body: Body,
    pub order_by: Vec<OrderBy>,
    pub limit: Option<Expr>,
    pub offset: Option<Expr>,
    pub with_ties: bool,
    pub locks: Vec<LockClause>,
}

impl Query {
    pub fn new(body: Body) -> Self {
        Self {
            with: None,
            body,
            order_by: vec![],
            limit: None,
            offset: None,
            with_ties: false,
            locks: vec![],
        }
    }

    /// The body, if there is nothing else to the query.
    pub fn bare_body(&self) -> Option<&Body> {
        let cut = self.limit.is_some() || self.offset.is_some();
        (self.with.is_none() && self.order_by.is_empty() && !cut && self.locks.is_empty())
            .then_some(&self.body)
    }

    /// Removes the `INTO` clause that makes this a `SELECT INTO`.
    pub fn take_into(&mut self) -> Option<SelectInto> {
        let mut body = &mut self.body;
        loop {
            match body {
                Body::Select(select) => return select.into.take(),
                Body::Values(_) => return None,
                Body::SetOperation { left, .. } => body = &mut left.body,
            }
        }
    }
}

#[derive(Clone, Debug)]
pub enum Body {
    Select(Box<Select>),
    Values(Vec<Vec<Expr>>),
    SetOperation { operator: SetOperator, all: bool, left: Box<Query>, right: Box<Query> },
}

#[derive(Clone, Debug)]
pub struct With {
    pub recursive: bool,
    pub ctes: Vec<Cte>,
}

#[derive(Clone, Debug)]
pub struct Cte {
    pub name: Identifier,
    pub columns: Vec<String>,
    pub materialized: Option<bool>,
    pub body: Dml,
    pub search: Option<Search>,
    pub cycle: Option<Box<Cycle>>,
}

/// `SEARCH DEPTH FIRST BY columns SET sequence`
#[derive(Clone, Debug)]
pub struct Search {
    pub depth_first: bool,
    pub columns: Vec<String>,
    pub sequence: String,
}

/// `CYCLE columns SET mark TO found DEFAULT not_found USING path`
#[derive(Clone, Debug)]
pub struct Cycle {
    pub columns: Vec<String>,
    pub mark: String,
    pub found: Expr,
    pub not_found: Expr,
    pub path: String,
}

#[derive(Clone, Debug, Default)]
pub struct Select {
    /// The expressions of `DISTINCT ON`; none for a plain `DISTINCT`.
    pub distinct: Option<Vec<Expr>>,
    pub items: Vec<SelectItem>,
    pub into: Option<SelectInto>,
    pub from: Vec<FromItem>,
    pub filter: Option<Expr>,
    pub group_by: Vec<GroupItem>,
    /// `GROUP BY DISTINCT`
    pub distinct_groups: bool,
    pub having: Option<Expr>,
    pub windows: Vec<(Identifier, Window)>,
}

#[derive(Clone, Debug)]
pub struct SelectItem {
    pub expr: Expr,
    pub alias: Option<String>,
}

#[derive(Clone, Debug)]
pub struct SelectInto {
    pub name: Name,
    pub temporary: bool,
    pub unlogged: bool,
}

#[derive(Clone, Debug)]
pub enum GroupItem {
    /// Keys that are grouped together: one, several in parentheses, or none.
    Unit(Vec<Expr>),
    Rollup(Vec<Vec<Expr>>),
    Cube(Vec<Vec<Expr>>),
    Sets(Vec<GroupItem>),
}

#[derive(Clone, Debug)]
pub struct LockClause {
    pub strength: LockStrength,
    pub wait: LockWait,
    /// The tables after `OF`. An empty list means every table.
    pub tables: Vec<Name>,
}

#[derive(Clone, Debug)]
pub struct Alias {
    pub name: String,
    pub columns: Vec<String>,
}

#[derive(Clone, Debug)]
pub struct Table {
    pub name: Name,
    pub only: bool,
    pub alias: Option<Alias>,
}

/// `TABLESAMPLE method (arguments) REPEATABLE (seed)`
#[derive(Clone, Debug)]
pub struct Sample {
    pub method: Name,
    pub arguments: Vec<Expr>,
    pub seed: Option<Expr>,
}

#[derive(Clone, Debug)]
pub enum FromItem {
    Table(Table),
    /// `table AS OF SYSTEM TIME time`
    TableAsOf(Table, Box<Expr>),
    Sampled(Table, Box<Sample>),
    Subquery {
        query: Box<Query>,
        lateral: bool,
        alias: Alias,
    },
    Functions {
        calls: Vec<FromFunction>,
        ordinality: bool,
        alias: Option<Alias>,
    },
    Join(Box<Join>),
}

#[derive(Clone, Debug)]
pub struct FromFunction {
    pub call: Expr,
    /// The column definition list, for a function that returns `record`.
    pub definitions: Vec<(String, TypeName)>,
}

#[derive(Clone, Debug)]
pub struct Join {
    pub kind: JoinKind,
    pub left: FromItem,
    pub right: FromItem,
    pub condition: JoinCondition,
    pub alias: Option<Alias>,
}

#[derive(Clone, Debug)]
pub enum JoinCondition {
    Cross,
    Natural,
    On(Expr),
    Using { columns: Vec<String>, alias: Option<String> },
}

/// A statement that reads or writes rows.
#[derive(Clone, Debug)]
pub enum Dml {
    Query(Box<Query>),
    Modify(Box<Modify>),
}

#[derive(Clone, Debug)]
pub struct Modify {
    pub with: Option<With>,
    pub table: Table,
    pub action: Action,
    pub returning: Vec<SelectItem>,
}

#[derive(Clone, Debug)]
pub enum Action {
    /// `rows` is None for `DEFAULT VALUES`.
    Insert {
        columns: InsertColumns,
        rows: Option<Box<Query>>,
        on_conflict: Option<Box<OnConflict>>,
    },
    Update {
        assignments: Vec<Assignment>,
        from: Vec<FromItem>,
        filter: Option<Expr>,
    },
    Delete {
        using: Vec<FromItem>,
        filter: Option<Expr>,
    },
    Merge {
        source: Box<FromItem>,
        condition: Expr,
        clauses: Vec<MergeClause>,
    },
}

#[derive(Clone, Debug, Default)]
pub struct InsertColumns {
    /// The columns that were listed. An empty list means all the table's columns, in order.
    pub targets: Vec<ColumnTarget>,
    pub overriding: Option<Overriding>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overriding {
    SystemValue,
    UserValue,
}

/// A column to be written, or a part of one: `a`, `a[1]`, `a.b`.
#[derive(Clone, Debug)]
pub struct ColumnTarget {
    pub column: Identifier,
    pub path: Vec<PathStep>,
}

#[derive(Clone, Debug)]
pub enum PathStep {
    Field(String),
    Subscripts(Vec<Subscript>),
}

#[derive(Clone, Debug)]
pub enum Assignment {
    Single(ColumnTarget, Expr),
    /// `(a, b) = row or subquery`
    Multiple(Vec<ColumnTarget>, Expr),
}

#[derive(Clone, Debug)]
pub struct OnConflict {
    pub arbiter: Arbiter,
    /// The assignments and filter of `DO UPDATE`.
    pub update: Option<(Vec<Assignment>, Option<Expr>)>,
    pub position: Position,
}

#[derive(Clone, Debug)]
pub enum Arbiter {
    Any,
    Constraint(String),
    Index { elements: Vec<IndexElement>, predicate: Option<Expr> },
}

/// A key in `CREATE INDEX` or `ON CONFLICT`. A bare column is an [`ExprKind::Column`].
#[derive(Clone, Debug)]
pub struct IndexElement {
    pub expr: Expr,
    pub collation: Option<Name>,
    pub operator_class: Option<Name>,
    pub class_options: Vec<(String, String)>,
    pub descending: Option<bool>,
    pub nulls_first: Option<bool>,
}

#[derive(Clone, Debug)]
pub struct MergeClause {
    pub matched: bool,
    pub condition: Option<Expr>,
    pub action: MergeAction,
}

#[derive(Clone, Debug)]
pub enum MergeAction {
    /// No values means `DEFAULT VALUES`.
    Insert(InsertColumns, Vec<Expr>),
    Update(Vec<Assignment>),
    Delete,
    Nothing,
}
