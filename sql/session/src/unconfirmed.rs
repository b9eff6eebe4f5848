//! What may run with a catalog that `pg_global` cannot confirm.
//!
//! The views of schema `quorate` must answer during an outage. But that catalog may lack a `REVOKE`, so a statement
//! that is let through with it must be unable to read or change anything else.

use quorate_bind::Binder;
use quorate_catalog::oids;
use quorate_catalog::tree::{Callee, Expr, ExprKind, Node, Statement};
use quorate_context::Context;
use quorate_syntax::ast::Dml;
use quorate_values::{Body, Type, Volatility};

/// Whether a statement reads the views of schema `quorate`, and does nothing else.
pub(super) fn reads_only_cluster_views(cx: &Context, body: &Dml, parameters: &[Type]) -> bool {
    let is_cluster_view =
        |id| cx.catalog().relation(id).is_some_and(|view| view.schema == oids::QUORATE_SCHEMA);
    Binder::new(cx).statement(body, Some(parameters)).is_ok_and(|bound| {
        matches!(bound.statement, Statement::Query(_))
            && !bound.relations.is_empty()
            && bound.relations.iter().all(|used| is_cluster_view(used.relation))
            && !Node::from(&bound.statement).any_expr(&mut reaches_further)
    })
}

/// Whether it may run a user's code, as a domain can, or act on the session or the cluster.
fn reaches_further(expr: &Expr) -> bool {
    let acts = |signature: &str| {
        quorate_context::functions::registry().get(signature).is_none_or(|function| {
            matches!(function.body, Body::Host(_)) && function.volatility == Volatility::Volatile
        })
    };
    expr.ty.oid >= oids::FIRST_USER && expr.ty.oid < oids::FIRST_COMPUTED_TYPE
        || matches!(&expr.kind, ExprKind::Call(call) if match &call.callee {
            Callee::User(_) => true,
            Callee::Builtin(signature) => acts(signature),
        })
}
