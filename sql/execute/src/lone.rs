//! Expressions that are evaluated outside any plan: defaults, checks and index keys, over one row.

use std::rc::Rc;
use std::sync::Arc;

use quorate_catalog::tree::{ColumnRef, Expr, SourceId};
use quorate_catalog::{Catalog, Oid, UserType};
use quorate_context::Context;
use quorate_plan::{Planner, Scalar, Slot};
use quorate_values::{Result, Type, Value, error};
use rustc_hash::FxHashMap;

use super::Run;

const MAX_CACHED_DOMAINS: usize = 256;

/// Expressions over [`SourceId::ROW`].
pub struct RowExpressions {
    /// The expressions, each with the positions that it reads, and their slots.
    scalars: Vec<(Scalar, Vec<(usize, Slot)>)>,
    slot_count: usize,
}

impl RowExpressions {
    pub fn compile(exprs: &[&Expr], catalog: &Catalog) -> Result<RowExpressions> {
        RowExpressions::compile_with(exprs, Planner::new(catalog, None, super::evaluate))
    }

    /// For checks and generated columns, which may read the `tableoid` of the table that stores the row.
    pub fn for_table(exprs: &[&Expr], table: Oid, catalog: &Catalog) -> Result<RowExpressions> {
        let mut planner = Planner::new(catalog, None, super::evaluate);
        planner.row_table = Some(table);
        RowExpressions::compile_with(exprs, planner)
    }

    fn compile_with(exprs: &[&Expr], mut planner: Planner) -> Result<RowExpressions> {
        let positions: Vec<Vec<usize>> = exprs.iter().map(|expr| row_positions(expr)).collect();
        let slots = planner.row_slots(positions.iter().flatten().max().map_or(0, |last| last + 1));
        let compile = |(expr, read): (&&Expr, Vec<usize>)| {
            Ok((
                planner.row_scalar(expr, &slots)?,
                read.into_iter().map(|position| (position, slots[position])).collect(),
            ))
        };
        let scalars = exprs.iter().zip(positions).map(compile).collect::<Result<_>>()?;
        Ok(RowExpressions { scalars, slot_count: planner.slot_count() })
    }

    pub fn evaluate(&self, index: usize, row: &[Value], cx: &Context) -> Result<Value> {
        let (scalar, columns) = &self.scalars[index];
        let mut run = Run::within(cx, self.slot_count);
        columns
            .iter()
            .for_each(|&(position, slot)| run.set(slot, row.get(position).cloned().unwrap_or_default()));
        run.evaluate(scalar)
    }
}

fn row_positions(expr: &Expr) -> Vec<usize> {
    let mut positions = Vec::new();
    expr.any(|part| {
        if let Some(ColumnRef { source: SourceId::ROW, position }) = part.as_column() {
            positions.push(position);
        }
        false
    });
    positions.sort_unstable();
    positions.dedup();
    positions
}

/// Each domain's checks in order of name, with the catalog that they were compiled from.
pub(super) type DomainChecks = FxHashMap<Oid, (Arc<Catalog>, Rc<(Vec<String>, RowExpressions)>)>;

/// Tests a value against a domain and the domains beneath it, innermost first.
pub fn check_domain(cx: &Context, domain: Type, value: &Value) -> Result<()> {
    let mut levels = Vec::new();
    let mut ty = domain;
    while let Some((level, definition)) =
        cx.catalog().defined_type(ty.oid).and_then(|it| Some((it, it.domain()?)))
    {
        if definition.not_null && value.is_null() {
            return Err(about_domain(
                cx,
                domain,
                error!(NOT_NULL_VIOLATION, "domain {} does not allow null values", domain.name(cx)),
            ));
        }
        levels.extend((!definition.checks.is_empty()).then_some(level));
        ty = definition.base;
    }
    for level in levels.into_iter().rev() {
        let (names, conditions) = &*compiled_checks(cx, level)?;
        for (index, name) in names.iter().enumerate() {
            if conditions.evaluate(index, std::slice::from_ref(value), cx)?.as_bool() == Some(false) {
                let error = error!(
                    CHECK_VIOLATION,
                    "value for domain {} violates check constraint \"{name}\"",
                    domain.name(cx)
                );
                return Err(about_domain(cx, domain, error.with_constraint(name)));
            }
        }
    }
    Ok(())
}

fn about_domain(cx: &Context, domain: Type, error: quorate_values::Error) -> quorate_values::Error {
    let named =
        cx.catalog().defined_type(domain.oid).and_then(|it| Some((it, cx.catalog().schema(it.schema)?)));
    named
        .into_iter()
        .fold(error, |error, (ty, schema)| error.with_data_type(&ty.name).with_schema(&schema.name))
}

fn compiled_checks(cx: &Context, domain: &UserType) -> Result<Rc<(Vec<String>, RowExpressions)>> {
    let (catalog, cache) =
        (&cx.view().catalog, cx.session().thread_parts.get::<std::cell::RefCell<super::SessionCache>>());
    if let Some((_, checks)) =
        cache.borrow().domains.get(&domain.id).filter(|(from, _)| Arc::ptr_eq(from, catalog))
    {
        return Ok(checks.clone());
    }
    let mut checks: Vec<_> = domain.domain().into_iter().flat_map(|definition| &definition.checks).collect();
    checks.sort_by_key(|check| &check.name);
    let conditions =
        RowExpressions::compile(&checks.iter().map(|check| &check.condition).collect::<Vec<_>>(), catalog)?;
    let compiled = Rc::new((checks.iter().map(|check| check.name.clone()).collect(), conditions));
    let domains = &mut cache.borrow_mut().domains;
    if domains.len() >= MAX_CACHED_DOMAINS {
        domains.clear();
    }
    domains.insert(domain.id, (catalog.clone(), compiled.clone()));
    Ok(compiled)
}
