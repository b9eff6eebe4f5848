//! Queries: what they read, and how they filter, group, order and cut it.

use quorate_values::collation::Collation;
use quorate_values::{Oid, Text, Type};
use serde::{Deserialize, Serialize};

use super::{Expr, Modify, SourceId, Window};
use crate::collation::CollationId;

/// A `SELECT`, a `VALUES` list or a set operation, with its `WITH`, `ORDER BY` and `LIMIT`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Query {
    pub with: Vec<Cte>,
    pub body: Body,
    /// The result. A [`Select`] may compute further outputs, which only sorting and `DISTINCT ON` see.
    pub columns: Vec<OutputColumn>,
    pub order_by: Vec<SortKey<usize>>,
    /// A `bigint`; null means no limit.
    pub limit: Option<Expr>,
    pub offset: Option<Expr>,
    /// Rows that sort equal to the last one within the limit are returned too.
    pub with_ties: bool,
    /// What each output is sorted, or told apart from others, by. Empty if that is always code points.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub collations: Vec<Option<Collation>>,
}

impl Query {
    pub fn new(body: Body, columns: Vec<OutputColumn>) -> Self {
        Self {
            with: vec![],
            body,
            columns,
            order_by: vec![],
            limit: None,
            offset: None,
            with_ties: false,
            collations: vec![],
        }
    }

    pub fn collation(&self, output: usize) -> Option<&Collation> {
        self.collations.get(output)?.as_ref()
    }

    /// The output's collation, if a test of equality needs it.
    pub fn equality(&self, output: usize) -> Option<&Collation> {
        self.collation(output)?.for_equality()
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct OutputColumn {
    pub name: Text,
    pub ty: Type,
    /// The relation and column position that this is a plain copy of.
    pub origin: Option<(Oid, usize)>,
}

impl OutputColumn {
    pub fn new(name: impl Into<Text>, ty: Type) -> Self {
        Self { name: name.into(), ty, origin: None }
    }
}

/// A direction of sorting on an output's position or on an expression.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SortKey<Key> {
    pub key: Key,
    pub descending: bool,
    pub nulls_first: bool,
    /// Written with `USING ~<~` or `~>~`, which heed no collation.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub by_code_point: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Body {
    Select(Box<Select>),
    /// Rows already coerced to the query's column types.
    Values(Vec<Vec<Expr>>),
    SetOperation(Box<SetOperation>),
}

/// Both sides yield exactly the enclosing query's column types.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SetOperation {
    pub operator: SetOperator,
    pub all: bool,
    pub left: Query,
    pub right: Query,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SetOperator {
    Union,
    Intersect,
    Except,
}

/// The fields are in the order in which they take effect.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Select {
    /// The items of `FROM`, which are cross-joined. An empty list gives one empty row.
    pub from: Vec<FromItem>,
    pub filter: Option<Expr>,
    /// When present, the later fields see only its columns and no longer those of `from`.
    pub grouping: Option<Grouping>,
    pub windows: Vec<Window>,
    /// The only place where set-returning calls occur, other than [`SourceKind::Functions`].
    pub outputs: Vec<Expr>,
    pub distinct: Distinct,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Distinct {
    #[default]
    No,
    /// `DISTINCT` on all result columns.
    All,
    /// Keeps the first row, in the query's order, for each value of the outputs at these positions.
    On(Vec<usize>),
}

/// A source whose columns are `keys` followed by `aggregates`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Grouping {
    pub id: SourceId,
    pub keys: Vec<Expr>,
    /// How many keys the user wrote. The others are columns that a grouped primary key determines.
    pub written_keys: usize,
    /// The indexes of those primary keys.
    #[serde(default)]
    pub primary_keys: Vec<Oid>,
    /// Each grouping set as positions in `keys`, with `ROLLUP` and `CUBE` spelled out. A plain
    /// `GROUP BY` has one set of all keys. An empty set yields a row even without input.
    pub sets: Vec<Vec<usize>>,
    pub aggregates: Vec<Aggregate>,
    pub having: Option<Expr>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Aggregate {
    pub function: AggregateFunction,
    /// The arguments that are computed for each input row. For an ordered-set aggregate, they are those in `WITHIN
    /// GROUP`.
    pub arguments: Vec<Expr>,
    /// An ordered-set aggregate's other arguments, computed once for each group from its keys.
    pub direct_arguments: Vec<Expr>,
    pub distinct: bool,
    pub order_by: Vec<SortKey<Expr>>,
    pub filter: Option<Expr>,
    pub ty: Type,
    /// As for a [`Call`](super::Call), if it calls a user's functions.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub collation: Option<CollationId>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum AggregateFunction {
    /// A built-in aggregate, by its signature.
    Builtin(Text),
    /// `GROUPING(...)` of the keys at these positions: a bit for each, the last lowest, that is set if the
    /// key is not in the group's set.
    Grouping(Vec<usize>),
    User(Oid),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum FromItem {
    Source(Box<Source>),
    Join(Box<Join>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Join {
    pub kind: JoinKind,
    pub left: FromItem,
    pub right: FromItem,
    /// The condition, or `None` for a cross join. `USING` and `NATURAL` are spelled out here.
    pub condition: Option<Expr>,
    /// The names in `USING`, kept for deparsing.
    pub using: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum JoinKind {
    Inner,
    Left,
    Right,
    Full,
}

/// A leaf of `FROM`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Source {
    pub id: SourceId,
    pub kind: SourceKind,
    /// The name given with `AS`.
    pub alias: Option<String>,
    /// For a relation there is one per column position, dropped columns included.
    pub columns: Vec<OutputColumn>,
    /// Whether the user renamed columns, as in `AS t(a, b)`.
    pub has_column_aliases: bool,
    /// Whether it refers to sources on its left.
    pub lateral: bool,
    /// Only a table has one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sample: Option<Box<Sample>>,
    /// Conditions that a row must pass, in turn, before anything that could reveal it sees it. A `security_barrier`
    /// view has just `true`. Stored trees never have any.
    #[serde(skip)]
    pub barriers: Vec<Expr>,
}

/// `TABLESAMPLE method (percent) REPEATABLE (seed)`
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Sample {
    pub method: SampleMethod,
    /// A `float4`.
    pub percent: Expr,
    /// A `float8`.
    pub seed: Option<Expr>,
}

/// Both choose row by row, since there are no pages to choose.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SampleMethod {
    Bernoulli,
    System,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[expect(clippy::large_enum_variant, reason = "A `Source` is always boxed.")]
pub enum SourceKind {
    /// A table, sequence or computed relation. Only stored trees name views; in a statement to be run
    /// they have become subqueries.
    Relation {
        id: Oid,
        only: bool,
        lock: Option<RowLock>,
    },
    Subquery(Query),
    /// The rows of a [`Cte`]; within its own recursive term, those of the previous round.
    Cte(SourceId),
    /// The calls' results side by side, the shorter padded with nulls, then a row number from 1 if
    /// `ordinality`.
    Functions {
        calls: Vec<FunctionSource>,
        ordinality: bool,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FunctionSource {
    /// A set-returning call, or any other expression, which gives one row.
    pub call: Expr,
    /// If the results are records to be spread over columns, the types of those columns.
    pub fields: Option<Vec<Type>>,
}

/// A `FOR UPDATE` clause or its like, as it applies to one table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RowLock {
    pub strength: LockStrength,
    pub wait: LockWait,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum LockStrength {
    KeyShare,
    Share,
    NoKeyUpdate,
    Update,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum LockWait {
    Block,
    SkipLocked,
    NoWait,
}

/// A query of `WITH`. It refers only to itself and to those listed before it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Cte {
    pub id: SourceId,
    pub name: String,
    pub columns: Vec<OutputColumn>,
    pub body: Statement,
    /// Whether it refers to itself. Then the body is a `UNION` whose right side does so exactly once.
    pub recursive: bool,
    /// `MATERIALIZED` or `NOT MATERIALIZED`, if written.
    pub materialized: Option<bool>,
}

/// Anything that can be planned and run.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Statement {
    Query(Box<Query>),
    Modify(Box<Modify>),
}

impl Statement {
    /// The result's columns, or None for a write without `RETURNING`.
    pub fn columns(&self) -> Option<&[OutputColumn]> {
        match self {
            Self::Query(query) => Some(&query.columns),
            Self::Modify(modify) => modify.returning.as_ref().map(|returning| &returning.columns[..]),
        }
    }
}
