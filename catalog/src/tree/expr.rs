//! Typed expressions.

use quorate_values::collation::Collation;
use quorate_values::registry::Comparison;
use quorate_values::{Oid, Text, Type, Value};
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::{Body, Node, NodeMut, Query};
use crate::collation::CollationId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SourceId(pub u32);

impl SourceId {
    /// The row of the table with which an expression is stored or, in a domain's check, a row of just `VALUE`.
    /// Statements do not use it.
    pub const ROW: Self = Self(0);
    /// `OLD` in a trigger's condition.
    pub const OLD_ROW: Self = Self(u32::MAX);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ColumnRef {
    pub source: SourceId,
    /// The column's position, from 0. A table's dropped columns keep their positions.
    pub position: usize,
}

/// Two expressions are equal if they compute the same thing in the same way, wherever they were written.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Expr {
    pub kind: ExprKind,
    pub ty: Type,
    /// Where it was written, in characters from 1; 0 if unknown.
    #[serde(skip)]
    pub position: usize,
    /// Set if what encloses it compares its value, and not by code point.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub collation: Option<Collation>,
}

impl PartialEq for Expr {
    fn eq(&self, other: &Self) -> bool {
        self.ty == other.ty
            && match (&self.kind, &other.kind) {
                (ExprKind::Constant(a), ExprKind::Constant(b)) => a.is_identical(b),
                // Being explicit matters only to a cast that applies a modifier.
                (ExprKind::Cast { operand: a, .. }, ExprKind::Cast { operand: b, .. })
                    if self.ty.modifier < 0 =>
                {
                    a == b
                }
                (a, b) => a == b,
            }
    }
}

/// Where two operands are compared without naming an operator, [`Value`]'s own order is the right one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub enum ExprKind {
    Constant(Value),
    /// A parameter, numbered from 0.
    Parameter(usize),
    Column(ColumnRef),
    /// `tableoid`: the table, or partition, that the source's row is from.
    TableOid(SourceId),
    /// A function or an operator.
    Call(Box<Call>),
    /// A [`Conversion`](quorate_values::Conversion) to the expression's type, with its modifier and domain.
    Cast {
        operand: Box<Expr>,
        explicit: bool,
    },
    /// Gives its operand's value. It matters only in deriving [`Expr::collation`].
    Collate {
        operand: Box<Expr>,
        collation: CollationId,
    },
    /// A comparison, which is null if either side is.
    Compare {
        comparison: Comparison,
        left: Box<Expr>,
        right: Box<Expr>,
    },
    /// `(a, b) < (x, y)`: decided by the first pair that is unequal, or null at an earlier null. Equality
    /// and inequality of rows are spelled out with `And` and `Or` instead.
    CompareRows {
        comparison: Comparison,
        left: Vec<Expr>,
        right: Vec<Expr>,
    },
    /// Like `<>`, but null equals only null.
    IsDistinct {
        left: Box<Expr>,
        right: Box<Expr>,
        negated: bool,
    },
    And(Vec<Expr>),
    Or(Vec<Expr>),
    Not(Box<Expr>),
    /// A record IS NULL if it or all its fields are, and IS NOT NULL if none of them is.
    IsNull {
        operand: Box<Expr>,
        negated: bool,
    },
    Is {
        operand: Box<Expr>,
        test: BooleanTest,
        negated: bool,
    },
    /// `operand = a OR operand = b ...`, or its negation. No item refers to a column.
    InList {
        operand: Box<Expr>,
        list: Vec<Expr>,
        negated: bool,
    },
    Quantified(Box<Quantified>),
    Case(Box<Case>),
    /// In a condition of a [`Case`], the value of the nearest enclosing one's operand.
    CaseOperand,
    Coalesce(Vec<Expr>),
    NullIf(Box<Expr>, Box<Expr>),
    /// `GREATEST` or `LEAST`, which ignore nulls.
    Extreme {
        greatest: bool,
        operands: Vec<Expr>,
    },
    /// `ARRAY[...]`. If `nested`, the items are arrays, which are stacked.
    Array {
        items: Vec<Expr>,
        nested: bool,
    },
    Row(Box<Row>),
    /// A field of a record, which is null if the record is.
    Field {
        record: Box<Expr>,
        position: usize,
        name: Text,
    },
    Subscripted(Box<Subscripted>),
    Subquery(Box<Subquery>),
    /// A system column of the source's row. Needs version 2.
    System(SourceId, SystemColumn),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum SystemColumn {
    Ctid,
    Xmin,
    Xmax,
    Cmin,
    Cmax,
}

impl SystemColumn {
    pub const ALL: [SystemColumn; 5] = [Self::Ctid, Self::Xmin, Self::Xmax, Self::Cmin, Self::Cmax];

    pub fn name(self) -> &'static str {
        match self {
            Self::Ctid => "ctid",
            Self::Xmin => "xmin",
            Self::Xmax => "xmax",
            Self::Cmin => "cmin",
            Self::Cmax => "cmax",
        }
    }

    pub fn ty(self) -> Type {
        match self {
            Self::Ctid => Type::TID,
            Self::Xmin | Self::Xmax => Type::XID,
            Self::Cmin | Self::Cmax => Type::CID,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum BooleanTest {
    True,
    False,
    Unknown,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Call {
    pub callee: Callee,
    /// The arguments in declared order, with defaults filled in and variadic arguments gathered.
    pub arguments: Vec<Expr>,
    /// Whether it yields any number of values of the expression's type, instead of one.
    pub returns_set: bool,
    pub style: CallStyle,
    /// The collation that a user's function gives its parameters, if that orders otherwise than the database's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub collation: Option<CollationId>,
}

impl Call {
    /// A call that yields one value.
    pub fn new(callee: Callee, arguments: Vec<Expr>, style: CallStyle) -> Self {
        Self { callee, arguments, returns_set: false, style, collation: None }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Callee {
    /// A built-in function, by its signature in the [`Registry`](quorate_values::Registry).
    Builtin(Text),
    User(Oid),
}

impl Callee {
    pub fn user(&self) -> Option<Oid> {
        if let Self::User(id) = self { Some(*id) } else { None }
    }

    pub(crate) fn user_mut(&mut self) -> Option<&mut Oid> {
        if let Self::User(id) = self { Some(id) } else { None }
    }
}

/// How a call was written, for deparsing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub enum CallStyle {
    Function,
    Operator,
    /// The call is written with keywords, as `EXTRACT(year FROM x)` and `CURRENT_TIMESTAMP` are.
    Special,
    /// The operator with this id, whose function is the callee.
    UserOperator(Oid),
    /// A user's cast of the first argument.
    Cast {
        explicit: bool,
    },
}

impl CallStyle {
    /// Whether it is written as a name and its arguments.
    pub fn is_named(self) -> bool {
        matches!(self, Self::Function | Self::Special)
    }
}

/// `left test ANY (array)`, or `ALL`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Quantified {
    pub left: Expr,
    pub test: Test,
    pub array: Expr,
    pub all: bool,
    /// As for a [`Call`], if it calls a user's function.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub collation: Option<CollationId>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub enum Test {
    Compare(Comparison),
    /// The signature of an operator that yields a boolean.
    Operator(Text),
    /// A user's operator that yields a boolean, and its function.
    UserOperator {
        operator: Oid,
        callee: Callee,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Case {
    /// The operand, which is computed once and read by the conditions as [`ExprKind::CaseOperand`].
    pub operand: Option<Expr>,
    /// Conditions and their results.
    pub arms: Vec<(Expr, Expr)>,
    pub otherwise: Expr,
}

/// A record made of values.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Row {
    pub fields: Vec<Expr>,
    pub names: Vec<Text>,
    /// Set if this is a source's whole row. It is then null where an outer join found no such row.
    pub whole: Option<SourceId>,
}

/// A part of an array or of a `jsonb`, or the whole with that part replaced.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Subscripted {
    pub container: Expr,
    pub subscripts: Subscripts,
    pub replacement: Option<Expr>,
}

/// Each is an `int4`, or for `jsonb` perhaps a `text`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Subscripts {
    Element(Vec<Expr>),
    /// Lower and upper bounds; a missing one is the array's own.
    Slice(Vec<(Option<Expr>, Option<Expr>)>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Subquery {
    /// Stands for a row of `query` in the condition of `Any` or `All`.
    pub id: SourceId,
    pub kind: SubqueryKind,
    pub query: Query,
}

/// Two copies of one subquery are equal, though each has ids of its own for the sources that it defines.
impl PartialEq for Subquery {
    fn eq(&self, other: &Self) -> bool {
        if self.id == other.id {
            return self.kind == other.kind && self.query == other.query;
        } else if self.query.columns != other.query.columns {
            return false;
        }
        let (ours, theirs) = (self.defined_sources(), other.defined_sources());
        if ours.len() != theirs.len() {
            return false;
        }
        let counterparts: FxHashMap<_, _> = theirs.into_iter().zip(ours).collect();
        let mut copy = Expr::new(ExprKind::Subquery(Box::new(other.clone())), Type::UNKNOWN);
        NodeMut::Expr(&mut copy).walk_source_ids(&mut |id| *id = *counterparts.get(id).unwrap_or(id));
        matches!(copy.kind, ExprKind::Subquery(copy) if self.kind == copy.kind && self.query == copy.query)
    }
}

impl Subquery {
    /// The sources that the subquery defines, in an order that depends only on the tree's shape.
    fn defined_sources(&self) -> Vec<SourceId> {
        let mut ids = vec![self.id];
        let mut add = |node| match node {
            Node::Expr(Expr { kind: ExprKind::Subquery(inner), .. }) => ids.push(inner.id),
            Node::Source(source) => ids.push(source.id),
            Node::Query(query) => {
                ids.extend(query.with.iter().map(|cte| cte.id));
                if let Body::Select(select) = &query.body {
                    ids.extend(select.grouping.iter().map(|grouping| grouping.id));
                    ids.extend(select.windows.iter().map(|window| window.id));
                }
            }
            Node::Expr(_) | Node::Modify(_) => {}
        };
        Node::Query(&self.query).walk(&mut add);
        if let SubqueryKind::Any(test) | SubqueryKind::All(test) = &self.kind {
            Node::Expr(test).walk(&mut add);
        }
        ids
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum SubqueryKind {
    /// The only column of the only row; null without a row, and 21000 with several.
    Scalar,
    Exists,
    /// The only column, gathered into an array, or stacked if it is itself an array.
    Array,
    /// The condition's `OR` over all rows. `x IN (query)` is `Any(x = column 0)`.
    Any(Expr),
    /// The condition's `AND` over all rows.
    All(Expr),
}

impl Expr {
    pub fn new(kind: ExprKind, ty: Type) -> Self {
        Self { kind, ty, position: 0, collation: None }
    }

    pub fn constant(value: impl Into<Value>, ty: Type) -> Self {
        Self::new(ExprKind::Constant(value.into()), ty)
    }

    pub fn null(ty: Type) -> Self {
        Self::constant(Value::Null, ty)
    }

    pub fn boolean(value: bool) -> Self {
        Self::constant(value, Type::BOOL)
    }

    pub fn column(source: SourceId, position: usize, ty: Type) -> Self {
        Self::new(ExprKind::Column(ColumnRef { source, position }), ty)
    }

    pub fn compare(comparison: Comparison, left: Expr, right: Expr) -> Self {
        Self::new(ExprKind::Compare { comparison, left: Box::new(left), right: Box::new(right) }, Type::BOOL)
    }

    /// The conjunction of the conditions, which is true if there are none.
    pub fn and(conditions: Vec<Expr>) -> Self {
        Self::junction(conditions, ExprKind::And, true)
    }

    /// The disjunction of the conditions, which is false if there are none.
    pub fn or(conditions: Vec<Expr>) -> Self {
        Self::junction(conditions, ExprKind::Or, false)
    }

    fn junction(mut conditions: Vec<Expr>, kind: fn(Vec<Expr>) -> ExprKind, empty: bool) -> Self {
        if conditions.len() > 1 {
            return Self::new(kind(conditions), Type::BOOL);
        }
        conditions.pop().unwrap_or_else(|| Self::boolean(empty))
    }

    /// Moves the expression out, leaving a null.
    pub fn take(&mut self) -> Self {
        std::mem::replace(self, Self::null(self.ty))
    }

    /// The function of a call, or of a user's operator with `ANY` or `ALL`.
    pub fn callee(&self) -> Option<&Callee> {
        match &self.kind {
            ExprKind::Call(call) => Some(&call.callee),
            ExprKind::Quantified(each) if let Test::UserOperator { callee, .. } = &each.test => Some(callee),
            _ => None,
        }
    }

    /// The user's operator that it applies, with or without `ANY` or `ALL`.
    pub fn user_operator(&self) -> Option<Oid> {
        match &self.kind {
            ExprKind::Call(call) if let CallStyle::UserOperator(id) = call.style => Some(id),
            ExprKind::Quantified(each) if let Test::UserOperator { operator, .. } = each.test => {
                Some(operator)
            }
            _ => None,
        }
    }

    pub fn as_constant(&self) -> Option<&Value> {
        match &self.kind {
            ExprKind::Constant(value) => Some(value),
            _ => None,
        }
    }

    pub fn as_column(&self) -> Option<ColumnRef> {
        match self.kind {
            ExprKind::Column(column) => Some(column),
            _ => None,
        }
    }
}
