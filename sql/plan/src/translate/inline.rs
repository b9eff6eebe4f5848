//! Writes the body of a SQL function out in place of a call, so that indexes, joins and lock sites see into it.
//!
//! A plan is used only with the catalog, search path and role that it was made with, so the privileges that a call
//! would check are checked here. A body that cannot be bound, or may not be run, is left for the call to report.

use quorate_bind::BodyStatement;
use quorate_catalog::tree::{self, Body, Callee, ExprKind, FunctionSource, Query, Statement};
use quorate_catalog::{Function, Oid};
use quorate_context::{access, versions};
use quorate_values::{Result, Type, Value, Volatility};

use super::cte::is_pure;
use super::{Rows, Survey};
use crate::*;

/// How deep in each other's bodies functions are still inlined.
const MAX_DEPTH: usize = 8;

/// A call whose body is being translated.
pub struct InlinedCall {
    function: Oid,
    pub arguments: Vec<Scalar>,
}

/// The query of a function whose body is nothing else.
pub(crate) fn only_query(body: &[BodyStatement]) -> Option<&Query> {
    let [BodyStatement::Bound(only)] = body else { return None };
    if let Statement::Query(query) = &only.statement { Some(query) } else { None }
}

impl Planner<'_> {
    /// The expression that a formula comes to with these arguments.
    pub(crate) fn inline_formula(
        &mut self,
        routine: &Routine,
        arguments: &[Scalar],
    ) -> Result<Option<Scalar>> {
        let query = routine.formula.and_then(|_| self.inlinable_body(routine, arguments));
        let Some(query) = query else { return Ok(None) };
        let Rows { node, mut outputs } =
            match self.in_body(&routine.function, &query, arguments, |planner| planner.query(&query)) {
                Err(error) if error.code.as_str().starts_with("22") => return Ok(None),
                rows => rows?,
            };
        let is_alone = matches!(&node.step, Step::Values { slots, .. } if slots.is_empty());
        let Some(value) = outputs.pop().filter(|value| is_alone && value.is_small()) else {
            return Ok(None);
        };
        let needs_test = |argument: &&Scalar| {
            routine.function.strict
                && argument.as_constant().is_none_or(Value::is_null)
                && !value.is_null_with(&|part| part == *argument)
        };
        // `IS NULL` would look at the fields of a record.
        let is_given = |it: &Scalar| Scalar::Apply(Operation::IsDistinct, vec![it.clone(), Scalar::NULL]);
        let tests: Vec<_> = arguments.iter().filter(needs_test).map(is_given).collect();
        Ok(Some(match tests.is_empty() {
            true => value,
            false => Scalar::Apply(
                Operation::Case,
                vec![Scalar::Apply(Operation::And, tests), value, Scalar::NULL],
            ),
        }))
    }

    /// The rows of a set-returning function in `FROM`, as those of a subquery.
    pub(super) fn inline_source(
        &mut self,
        source: &tree::Source,
        FunctionSource { call: expr, fields }: &FunctionSource,
        nullable: bool,
    ) -> Result<Option<PlanNode>> {
        let ExprKind::Call(call) = &expr.kind else { return Ok(None) };
        let (Callee::User(id), true) = (&call.callee, call.returns_set) else { return Ok(None) };
        let routine =
            self.routine(*id, call.arguments.iter().map(|it| it.ty).collect(), expr.ty, call.collation)?;
        let function = &routine.function;
        let has_subquery = |it: &tree::Expr| it.any(|part| matches!(part.kind, ExprKind::Subquery(_)));
        if function.volatility == Volatility::Volatile
            || function.strict
            || expr.ty.is(Type::VOID)
            || call.arguments.iter().any(has_subquery)
        {
            return Ok(None);
        }
        let arguments = self.scalars(&call.arguments)?;
        let query = self.inlinable_body(&routine, &arguments).filter(|query| is_pure(query, self.catalog));
        let Some(query) = query.and_then(|query| with_columns(query, fields.as_deref(), source)) else {
            return Ok(None);
        };
        let (node, binding) = self.in_body(function, &query, &arguments, |planner| {
            let node = planner.subquery_source(source, &query, nullable)?;
            Ok((node, planner.sources.remove(&source.id).unwrap_or_default()))
        })?;
        self.sources.insert(source.id, binding);
        Ok(Some(node))
    }

    fn inlinable_body(&self, routine: &Routine, arguments: &[Scalar]) -> Option<Query> {
        let (cx, function) = (self.context?, &routine.function);
        if function.is_procedural()
            || function.security_definer
            || !function.settings.is_empty()
            || self.inlined_calls.len() >= MAX_DEPTH
            || self.inlined_calls.iter().any(|call| call.function == function.id)
            || arguments.iter().any(|it| it.is_volatile() || !it.is_small() || as_collated(it).is_some())
        {
            return None;
        }
        let body = routine.binder(cx).function_body(function, &routine.types, routine.result).ok()?;
        let bound = body.first()?.bound().filter(|bound| bound.repeatable)?;
        access::require_execute(cx, function.id)
            .and_then(|()| quorate_bind::check_privileges(cx, bound))
            .ok()?;
        only_query(&body).cloned()
    }

    /// A body numbers its sources and parameters afresh, so those of its caller are set aside meanwhile.
    fn in_body<T>(
        &mut self,
        function: &Function,
        query: &Query,
        arguments: &[Scalar],
        translate: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let tree = tree::Node::Query(query);
        self.may_push_down &= self.context.is_some_and(|cx| versions::is_known_to_all(cx, tree));
        let survey = std::mem::replace(&mut self.survey, Survey::of(tree));
        let (sources, named) = (std::mem::take(&mut self.sources), std::mem::take(&mut self.named_queries));
        let case_operand = self.case_operand.take();
        self.inlined_calls.push(InlinedCall { function: function.id, arguments: arguments.to_vec() });
        let translated = translate(self);
        self.inlined_calls.pop();
        (self.survey, self.sources, self.named_queries, self.case_operand) =
            (survey, sources, named, case_operand);
        translated
    }
}

/// Makes a body, which yields one value, yield the columns of `source`: that value, or else its `fields`.
fn with_columns(mut query: Query, fields: Option<&[Type]>, source: &tree::Source) -> Option<Query> {
    let Body::Select(select) = &mut query.body else { return None };
    if let Some(types) = fields {
        let ExprKind::Row(row) = select.outputs.pop()?.kind else { return None };
        let fits = |(field, ty): (&tree::Expr, &Type)| field.ty.is(*ty) && field.collation.is_none();
        if row.whole.is_some() || row.fields.len() != types.len() || !row.fields.iter().zip(types).all(fits) {
            return None;
        }
        select.outputs = row.fields;
    }
    let fits = select.outputs.len() == source.columns.len();
    fits.then(|| Query { columns: source.columns.clone(), ..query })
}
