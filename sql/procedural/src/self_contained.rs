//! Finds the trigger functions that only compute on their rows, such as one that sets `updated_at`.
//!
//! Such a function cannot tell which rows have been written, so the write that fires it may keep its batches. Every
//! doubt counts against a function.

use quorate_bind::Binder;
use quorate_catalog::tree::{Body, Callee, Expr, ExprKind, Node};
use quorate_catalog::{Catalog, Relation};
use quorate_context::Context;
use quorate_context::functions::registry;
use quorate_syntax::Statement as Parsed;
use quorate_values::{self as values, Kind, Result, Type, Volatility};

use crate::program::{Action, Program, Statement, Step, Target};
use crate::query::Query;
use crate::slot::Slot;

pub fn is_self_contained(cx: &Context, program: &Program, table: &Relation) -> Result<bool> {
    let mut slots: Vec<_> = program.variables.iter().map(|variable| Slot::null(variable.ty)).collect();
    slots[program.specials..][..2].fill(Slot::null(Type::new(table.row_type)));
    let has_fixed_type = |slot: &Slot| slot.ty != Type::RECORD && slot.ty != Type::UNKNOWN;
    if !slots.iter().all(|slot| has_fixed_type(slot) && runs_no_function(cx.catalog(), slot.ty)) {
        return Ok(false);
    }
    let search = Search { cx, program, slots };
    Ok(search.queries(program.variables.iter().flat_map(|variable| &variable.default))?
        && search.statements(std::slice::from_ref(&program.body))?)
}

/// Each method tells whether all that it is given is self-contained.
struct Search<'a> {
    cx: &'a Context,
    program: &'a Program,
    /// The variables, with the types that they keep.
    slots: Vec<Slot>,
}

impl Search<'_> {
    fn statements(&self, statements: &[Statement]) -> Result<bool> {
        quorate_fiber::check_stack()?;
        all(statements, |statement| {
            Ok(match &statement.action {
                Action::Block(block) => block.handlers.is_none() && self.statements(&block.statements)?,
                Action::Assign(target, value) => self.keeps_type(target) && self.queries([value])?,
                Action::Choose { operand: None, arms, otherwise } => {
                    self.queries(arms.iter().map(|(test, _)| test))?
                        && all(arms.iter().map(|(_, arm)| arm).chain(otherwise), |arm| self.statements(arm))?
                }
                Action::Return(value) => self.queries(value)?,
                // A notice would be sent for rows after one that turns out to be a duplicate.
                Action::Raise(raise) if raise.level.is_none() => {
                    self.queries(raise.arguments.iter().chain(raise.options.iter().map(|(_, value)| value)))?
                }
                _ => false,
            })
        })
    }

    fn keeps_type(&self, target: &Target) -> bool {
        target.path.iter().all(|step| matches!(step, Step::Field(_)))
            && !(target.path.is_empty() && self.program.variables[target.variable].takes_any_type())
    }

    fn queries<'q>(&self, queries: impl IntoIterator<Item = &'q Query>) -> Result<bool> {
        all(queries, |query| {
            let instance = query.instantiate(self.program, &self.slots, self.cx, &mut Vec::new())?;
            let Parsed::Dml(body) = &*instance.sql.statement else { return Ok(false) };
            let binder = Binder { variables: Some(&instance.sql.variables), ..Binder::new(self.cx) };
            let mut is_plain = true;
            Node::from(&binder.statement(body, None)?.statement).walk(&mut |node| {
                is_plain &= match node {
                    Node::Expr(expr) => is_computation(self.cx.catalog(), expr),
                    Node::Query(query) => {
                        matches!(&query.body, Body::Select(select) if select.grouping.is_none() && select.windows.is_empty())
                    }
                    Node::Source(_) | Node::Modify(_) => false,
                }
            });
            Ok(is_plain)
        })
    }
}

fn all<T>(items: impl IntoIterator<Item = T>, test: impl Fn(T) -> Result<bool>) -> Result<bool> {
    items.into_iter().map(test).find(|outcome| *outcome != Ok(true)).unwrap_or(Ok(true))
}

fn is_computation(catalog: &Catalog, expr: &Expr) -> bool {
    let has_effect = |function: &values::Function| {
        matches!(function.body, values::Body::Host(_)) && function.volatility == Volatility::Volatile
    };
    runs_no_function(catalog, expr.ty)
        && match &expr.kind {
            ExprKind::Call(call) => match &call.callee {
                Callee::Builtin(signature) => {
                    !call.returns_set && !registry().get(signature).is_none_or(has_effect)
                }
                Callee::User(_) => false,
            },
            _ => !calls_user(expr),
        }
}

fn calls_user(expr: &Expr) -> bool {
    matches!(expr.callee(), Some(Callee::User(_)))
}

/// Whether making a value of the type calls no function of a user's, as a domain's check may.
fn runs_no_function(catalog: &Catalog, ty: Type) -> bool {
    let mut checks =
        catalog.defined_type(ty.oid).and_then(|it| it.domain()).into_iter().flat_map(|it| &it.checks);
    ty.builtin().is_some()
        || quorate_fiber::check_stack().is_ok()
            && !checks.any(|check| check.condition.any(calls_user))
            && ty.info(catalog).is_ok_and(|info| match &info.kind {
                Kind::Array { element } => runs_no_function(catalog, Type::new(*element)),
                Kind::Domain { base } => runs_no_function(catalog, *base),
                Kind::Composite(row) => row.fields.iter().all(|field| runs_no_function(catalog, field.ty)),
                _ => true,
            })
}
