//! `pg_operator`, and the estimators that it names.

use std::borrow::Cow;

use quorate_bind::{AnyOperator, Binder};
use quorate_catalog::{Oid, Operator, oids};
use quorate_context::Context;
use quorate_context::functions::{Functions, HostFn};
use quorate_context::schema::computed::{ComputedRelation, computed};
use quorate_values::Error;

use super::callee_id;
use super::routines::builtins;
use crate::is_in_database;

pub const RELATIONS: &[ComputedRelation] = computed! { in PG_CATALOG from Catalog |cx|
    pg_operator = 2617 for (operator, result) in operators(cx) => {
        oid: OID = operator.id,
        oprname: NAME = &operator.name,
        oprnamespace: OID = operator.schema,
        oprowner: OID = operator.owner,
        oprkind: CHAR = if operator.operands.len() == 2 { 'b' } else { 'l' },
        oprcanmerge: BOOL = operator.merges,
        oprcanhash: BOOL = operator.hashes,
        oprleft: OID = operator.operands.iter().rev().nth(1).map_or(0, |ty| ty.oid),
        oprright: OID = operator.operands.last().map_or(0, |ty| ty.oid),
        oprresult: OID = result,
        oprcom: OID = unless_dropped(cx, operator.commutator),
        oprnegate: OID = unless_dropped(cx, operator.negator),
        oprcode: REGPROC = callee_id(operator.function.as_ref().map(|(callee, _)| callee)),
        oprrest: REGPROC = callee_id(operator.restrict_estimator.as_ref()),
        oprjoin: REGPROC = callee_id(operator.join_estimator.as_ref()),
    }
};

/// Every operator, with the type of its result.
fn operators(cx: &Context) -> impl Iterator<Item = (Cow<'_, Operator>, Oid)> {
    let builtin = builtins(cx).filter(|(_, each, _)| each.is_operator).map(|(id, function, schema)| {
        let is_equality = function.comparison.is_some() && function.name == "=";
        let operator = Operator {
            id,
            schema,
            name: function.name.to_string(),
            owner: oids::POSTGRES_ROLE,
            operands: function.arguments.clone(),
            hashes: is_equality,
            merges: is_equality,
            ..Operator::default()
        };
        (Cow::Owned(operator), function.result.oid)
    });
    let defined = cx.catalog().operators().filter(|operator| is_in_database(cx, operator.schema));
    builtin.chain(defined.map(|it| (Cow::Borrowed(&**it), it.function.as_ref().map_or(0, |(_, ty)| ty.oid))))
}

fn unless_dropped(cx: &Context, operator: Option<Oid>) -> Oid {
    operator.filter(|id| AnyOperator::with_id(Binder::new(cx), *id).is_some()).unwrap_or(0)
}

/// Declares PostgreSQL's selectivity estimators, so that an operator can name them. The planner has its own.
pub fn declare_estimators(functions: &mut Functions) {
    let refuse: HostFn = |_, _| Err(Error::unsupported("calling a selectivity estimator"));
    let stems = "eq neq scalarlt scalarle scalargt scalarge area position cont matching arraycont network range \
        like nlike iclike icnlike regexeq regexne icregexeq icregexne prefix";
    for stem in stems.split(' ') {
        functions.host(&format!("{stem}sel(internal, oid, internal, int4) -> float8"), refuse).stable();
        if stem != "range" {
            let declaration = format!("{stem}joinsel(internal, oid, internal, int2, internal) -> float8");
            functions.host(&declaration, refuse).stable();
        }
    }
}
