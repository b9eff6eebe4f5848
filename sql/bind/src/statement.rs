//! Whole statements: where binding starts and ends.

use quorate_catalog::tree::{Node, NodeMut, Statement};
use quorate_syntax::ast;
use quorate_values::Result;

use super::binding::Binding;
use super::{Bound, collation, expand, modify, policies, query};

pub(super) fn bind_statement(binding: &mut Binding, statement: &ast::Dml) -> Result<Statement> {
    Ok(match statement {
        ast::Dml::Query(query) => Statement::Query(Box::new(query::bind_query(binding, query)?)),
        ast::Dml::Modify(modify) => Statement::Modify(Box::new(modify::bind_modify(binding, modify)?)),
    })
}

/// Expands the views, applies policies, derives collations, and checks that every parameter has a type.
pub(super) fn finish(mut binding: Binding, mut statement: Statement) -> Result<Bound> {
    expand::expand(&mut binding, NodeMut::from(&mut statement), None, &mut Vec::new())?;
    expand::record_reads(&mut binding, Node::from(&statement));
    if binding.uses_secured_table() {
        policies::apply(&mut binding, NodeMut::from(&mut statement), &mut Vec::new())?;
    }
    let collations = collation::mark_statement(binding.binder(), &mut statement)?;
    binding.into_bound(statement).map(|bound| Bound { collations, ..bound })
}
