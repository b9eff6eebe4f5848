//! Which expressions can fail, and so must not run before the conditions that may be there to guard them.
//!
//! PostgreSQL tests a row's cheap conditions first and the others as they were written, and applications rely
//! on both. Here a condition overtakes an earlier one only if it cannot fail, or if that one is expensive.

use std::sync::Arc;

use quorate_catalog::Oid;
use quorate_catalog::collation::CollationId;
use quorate_catalog::tree::{self, ExprKind, Query, SourceKind};
use quorate_values::{Error, Result, Type};

use super::callable::{Cast, Formula};
use super::translate::{Rows, only_query};
use super::*;

/// Functions and operators that have a result for any arguments, short of exhausting memory.
const TOTAL_FUNCTIONS: &str = "-> ->> #> #>> ? ?| ?& @> <@ && ^@ array_length array_lower array_ndims \
    array_upper ascii btrim cardinality ceil char_length character_length concat concat_ws current_setting floor \
    isfinite json_typeof jsonb_exists jsonb_typeof left length lower ltrim md5 now num_nonnulls num_nulls \
    octet_length position replace reverse right rtrim sign starts_with strpos translate upper";
/// The functions and operators that fail only for a bad pattern.
const PATTERN_FUNCTIONS: &str = "~ ~* !~ !~* ~~ ~~* !~~ !~~* regexp_like regexp_match";

/// When a condition is tested, among those on the same row.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Turn {
    Harmless,
    /// The condition cannot fail because of the row, but calls a function or reads a subquery's remembered result.
    Indirect,
    Fallible,
    /// The condition runs a query for each row.
    Expensive,
}

/// Sorts conditions into the order in which they are tested.
pub(super) fn order_conditions(conditions: &mut [Scalar]) {
    conditions.sort_by_cached_key(turn);
}

fn turn(scalar: &Scalar) -> Turn {
    let own = match scalar {
        Scalar::Constant(_) | Scalar::Slot(_) | Scalar::Parameter(_) => Turn::Harmless,
        Scalar::Apply(operation, _) if let Some(routine) = operation.routine() => match routine.formula {
            Some(Formula { may_fail: false }) => Turn::Indirect,
            Some(_) => Turn::Fallible,
            None => Turn::Expensive,
        },
        Scalar::Apply(operation, operands) if can_fail(operation, operands) => Turn::Fallible,
        Scalar::Apply(..) => Turn::Harmless,
        Scalar::Subquery(subplan) => match &subplan.kind {
            _ if !subplan.free.is_empty() => Turn::Expensive,
            SubplanKind::Any { hashed: None, .. } => Turn::Expensive,
            SubplanKind::Any { test, .. } => turn(test).max(Turn::Indirect),
            _ => Turn::Indirect,
        },
    };
    scalar.operands().iter().map(turn).fold(own, Turn::max)
}

/// Whether the operation itself can fail, once its operands have values.
fn can_fail(operation: &Operation, operands: &[Scalar]) -> bool {
    match operation {
        Operation::Call(builtin) => !is_total(builtin, operands),
        Operation::Cast(cast) => !widens(cast),
        _ if let Some(routine) = operation.routine() => {
            routine.formula.is_none_or(|formula| formula.may_fail)
        }
        Operation::Subscript(subscript) => subscript.assigns,
        Operation::Quantified { test: Test::Operator(operator), .. } => !is_total(operator, operands),
        Operation::Stack => true,
        _ => false,
    }
}

fn is_total(builtin: &Builtin, operands: &[Scalar]) -> bool {
    let name = builtin.function.name.as_str();
    let is_among = |names: &str| names.split(' ').any(|listed| listed == name);
    let gives_integer = [Type::INT2, Type::INT4, Type::INT8].contains(&builtin.result);
    match (name, operands) {
        ("&" | "|" | "#", _) => gives_integer,
        ("/" | "%" | "mod", [_, divisor]) if gives_integer => {
            divisor.as_constant().and_then(Value::as_int).is_some_and(|divisor| divisor > 0)
        }
        ("+" | "-" | "*", _) => builtin.result.is(Type::NUMERIC),
        ("||", _) => builtin.result.is(Type::TEXT),
        ("substr" | "substring", [_, bounds @ ..]) => {
            bounds.iter().all(|bound| bound.as_constant().and_then(Value::as_int).is_some_and(|it| it >= 0))
        }
        (_, [_, Scalar::Constant(_) | Scalar::Parameter(_)]) if is_among(PATTERN_FUNCTIONS) => true,
        _ => is_among(TOTAL_FUNCTIONS),
    }
}

pub(super) fn widens(cast: &Cast) -> bool {
    matches!(
        (cast.name.from.unmodified(), cast.name.to),
        (_, Type::TEXT | Type::VARCHAR)
            | (Type::INT2 | Type::INT4 | Type::INT8, Type::NUMERIC | Type::FLOAT8)
            | (
                Type::DATE | Type::TIMESTAMP | Type::TIMESTAMPTZ,
                Type::DATE | Type::TIMESTAMP | Type::TIMESTAMPTZ
            )
    )
}

impl Scalar {
    /// Whether evaluating it where the statement does not ask for it could raise an error, or have an effect.
    pub(super) fn may_fail(&self) -> bool {
        self.any(&mut |part| match part {
            Scalar::Apply(operation, operands) => can_fail(operation, operands),
            Scalar::Subquery(subplan) => subplan.may_fail(),
            _ => false,
        })
    }
}

impl Subplan {
    fn may_fail(&self) -> bool {
        let may_fail = match &self.kind {
            SubplanKind::Exists => false,
            SubplanKind::Scalar(output) => output.may_fail() || !has_one_row_at_most(&self.node),
            SubplanKind::Array { element, stacks } => *stacks || element.may_fail(),
            SubplanKind::Any { test, .. } => test.may_fail(),
        };
        may_fail || self.node.may_fail()
    }
}

impl PlanNode {
    /// Whether reading its rows could raise an error, or have an effect.
    pub(super) fn may_fail(&self) -> bool {
        let mut may_fail = false;
        self.walk(&mut |node| {
            node.step.for_each_scalar(&mut |scalar| may_fail = may_fail || scalar.may_fail());
            may_fail |= match &node.step {
                Step::Cte { .. } | Step::Expand(_) | Step::Lock(_) => true,
                Step::Scan(scan) => scan.pushdown.as_ref().is_some_and(|pushdown| pushdown.may_fail),
                _ => false,
            };
        });
        may_fail
    }
}

fn has_one_row_at_most(node: &PlanNode) -> bool {
    match &node.step {
        Step::Scan(scan) => scan.path.points && scan.path.has_only_equalities(),
        Step::Values { rows, .. } => rows.len() <= 1,
        Step::Aggregate(aggregate) => aggregate.keys.is_empty() && aggregate.sets.len() == 1,
        Step::Limit(limit) if limit.ties.is_none() && limit.count == Scalar::Constant(1.into()) => true,
        Step::Filter(_)
        | Step::HashedFilter(_)
        | Step::Gate(_)
        | Step::Project(_)
        | Step::Sort(_)
        | Step::Limit(_) => has_one_row_at_most(&node.inputs[0]),
        _ => false,
    }
}

impl Planner<'_> {
    /// A user's function, with what is known of its body.
    pub(super) fn routine(
        &mut self,
        id: Oid,
        types: Vec<Type>,
        result: Type,
        collation: Option<CollationId>,
    ) -> Result<Arc<Routine>> {
        let is_same = |it: &&Arc<Routine>| {
            it.function.id == id && it.types == types && it.result == result && it.collation == collation
        };
        if let Some(known) = self.routines.iter().find(is_same) {
            return Ok(known.clone());
        }
        let function = self.catalog.function(id).cloned();
        let function = function.ok_or_else(|| Error::internal(format!("function {id} does not exist")))?;
        let mut routine = Routine { collation, ..Routine::new(function, types, result) };
        routine.formula = self.formula(&routine);
        let routine = Arc::new(routine);
        self.routines.push(routine.clone());
        Ok(routine)
    }

    /// Whether the statement's calls of a function have all proved to be formulas, which neither read nor write.
    pub(super) fn is_formula(&self, id: Oid) -> bool {
        let mut calls = self.routines.iter().filter(|routine| routine.function.id == id).peekable();
        calls.peek().is_some() && calls.all(|routine| routine.formula.is_some())
    }

    /// Looks into a function that PostgreSQL would inline. An error in its body is left for a call to raise.
    fn formula(&self, routine: &Routine) -> Option<Formula> {
        let function = &routine.function;
        if function.is_procedural()
            || function.returns_set
            || function.security_definer
            || !function.settings.is_empty()
        {
            return None;
        }
        let body =
            routine.binder(self.context?).function_body(function, &routine.types, routine.result).ok()?;
        let query = only_query(&body).filter(|query| !reads_rows(query))?;
        let Rows { node, outputs } = Planner::new(self.catalog, None, self.evaluator).query(query).ok()?;
        let is_formula = matches!(&node.step, Step::Values { slots, .. } if slots.is_empty())
            && !outputs.iter().any(Scalar::is_volatile);
        is_formula.then(|| Formula { may_fail: outputs.iter().any(Scalar::may_fail) })
    }
}

/// Whether the query has a table, a `WITH` or a subquery in an expression.
fn reads_rows(query: &Query) -> bool {
    let mut found = false;
    tree::Node::Query(query).walk(&mut |node| {
        found |= match node {
            tree::Node::Source(source) => !matches!(source.kind, SourceKind::Subquery(_)),
            tree::Node::Expr(expr) => matches!(expr.kind, ExprKind::Subquery(_)),
            tree::Node::Query(query) => !query.with.is_empty(),
            tree::Node::Modify(_) => true,
        }
    });
    found
}
