//! Expressions over parameters alone, which a function can compute without running a statement.

use quorate_catalog::tree::{Body, Callee, Distinct, Expr, ExprKind, Statement};
use quorate_context::Context;
use quorate_context::functions::registry;
use quorate_plan::{Planner, Scalar};
use quorate_values::{self as values, Result, Type, Value};

use super::Run;

pub struct SimpleExpression {
    pub ty: Type,
    scalar: Scalar,
    /// If it only appends an element to an array that is a parameter: that parameter, and the element.
    appended: Option<(usize, Scalar)>,
    slot_count: usize,
}

/// Whether computing it may read a table, give several values, or change the session.
fn needs_statement(expr: &Expr) -> bool {
    match &expr.kind {
        ExprKind::Subquery(_) | ExprKind::Column(_) => true,
        ExprKind::Call(call) => match &call.callee {
            Callee::Builtin(signature) if !call.returns_set => registry()
                .get(signature)
                .is_none_or(|function| matches!(function.body, values::Body::Host(_))),
            _ => true,
        },
        _ => false,
    }
}

const APPENDS: [&str; 2] =
    ["array_append(anycompatiblearray,anycompatible)", "||(anycompatiblearray,anycompatible)"];

fn as_append(expr: &Expr) -> Option<(usize, &Expr)> {
    let ExprKind::Call(call) = &expr.kind else { return None };
    match (&call.callee, &call.arguments[..]) {
        (Callee::Builtin(signature), [Expr { kind: ExprKind::Parameter(array), .. }, element]) => {
            APPENDS.contains(&signature.as_str()).then_some((*array, element))
        }
        _ => None,
    }
}

impl SimpleExpression {
    /// The only output of a query, if there is nothing else to that.
    pub fn of(statement: &Statement, cx: &Context) -> Result<Option<Self>> {
        if let Statement::Query(query) = statement
            && let Body::Select(select) = &query.body
            && let [output] = &select.outputs[..]
            && query.with.is_empty()
            && query.limit.is_none()
            && query.offset.is_none()
            && select.from.is_empty()
            && select.filter.is_none()
            && select.grouping.is_none()
            && select.distinct == Distinct::No
            && !output.any(needs_statement)
        {
            let mut planner = Planner::new(cx.catalog(), None, super::evaluate);
            let scalar = planner.scalar(output)?;
            let appended =
                as_append(output).map(|(array, element)| planner.scalar(element).map(|it| (array, it)));
            let appended = appended.transpose()?;
            return Ok(Some(Self { ty: output.ty, scalar, appended, slot_count: planner.slot_count() }));
        }
        Ok(None)
    }

    /// The parameter that it appends an element to, if it does nothing else.
    pub fn appends_to(&self) -> Option<usize> {
        self.appended.as_ref().map(|(array, _)| *array)
    }

    /// The element that it appends, if it [does](Self::appends_to).
    pub fn appended(&self, cx: &Context, parameters: &[Value]) -> Result<Value> {
        let mut run = Run { parameters, ..Run::within(cx, self.slot_count) };
        self.appended.as_ref().map_or(Ok(Value::Null), |(_, element)| run.evaluate(element))
    }

    #[inline]
    pub fn evaluate(&self, cx: &Context, parameters: &[Value]) -> Result<Value> {
        Run { parameters, ..Run::within(cx, self.slot_count) }.evaluate(&self.scalar)
    }
}
