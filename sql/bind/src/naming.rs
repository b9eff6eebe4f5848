//! The name of a result column that was given none.

use quorate_catalog::tree::{Expr, ExprKind};
use quorate_syntax::ast;
use quorate_syntax::ast::ExprKind as Syntax;
use quorate_values::Text;

pub(super) fn column_name(written: &ast::Expr, bound: &Expr) -> Text {
    let fallback = || match &written.kind {
        Syntax::Cast(_, ty) => Some(&ty.name.name[..]),
        Syntax::Case { .. } => Some("case"),
        Syntax::Collate(operand, _) | Syntax::Subscript(operand, _) => match &operand.kind {
            Syntax::Cast(_, ty) => Some(&ty.name.name[..]),
            _ => None,
        },
        _ => None,
    };
    own_name(written, bound).or_else(fallback).unwrap_or("?column?").into()
}

/// A name that survives being cast.
fn own_name<'e>(mut written: &'e ast::Expr, bound: &'e Expr) -> Option<&'e str> {
    loop {
        written = match &written.kind {
            Syntax::Cast(inner, _) | Syntax::Collate(inner, _) | Syntax::Subscript(inner, _) => inner,
            Syntax::Case { otherwise, .. } => otherwise.as_ref()?,
            Syntax::Column(names) | Syntax::Star(names) => return names.last().map(String::as_str),
            Syntax::Field(_, name) => return Some(name),
            Syntax::Call(call) => return Some(&call.name.name),
            Syntax::Current { keyword, .. } => return Some(keyword),
            Syntax::Subquery(_) => return subquery_name(bound),
            Syntax::Exists(_) => return Some("exists"),
            Syntax::Array(_) | Syntax::ArrayQuery(_) => return Some("array"),
            Syntax::Row(_) => return Some("row"),
            Syntax::Coalesce(_) => return Some("coalesce"),
            Syntax::NullIf(..) => return Some("nullif"),
            Syntax::Grouping(_) => return Some("grouping"),
            Syntax::Extreme { greatest, .. } => return Some(if *greatest { "greatest" } else { "least" }),
            _ => return None,
        }
    }
}

fn subquery_name(mut bound: &Expr) -> Option<&str> {
    loop {
        bound = match &bound.kind {
            ExprKind::Cast { operand, .. } | ExprKind::Collate { operand, .. } => operand,
            ExprKind::Subscripted(part) => &part.container,
            ExprKind::Case(case) => &case.otherwise,
            ExprKind::Subquery(subquery) => return Some(&subquery.query.columns.first()?.name),
            _ => return None,
        }
    }
}
