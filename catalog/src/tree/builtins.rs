//! The types and built-in functions that a tree or an object names.

use quorate_values::Type;

use super::{
    AggregateFunction, Body, Callee, ExprKind, Node, NodeMut, Query, SourceKind, SystemColumn, Test,
};
use crate::{Object, Oid};

#[derive(Clone, Copy)]
pub enum BuiltinUse<'a> {
    /// May also be a user's type.
    Type(Type),
    SystemColumn(SystemColumn),
    /// A relation that is read, with how many columns the tree takes it to have. May also be a user's.
    Relation {
        id: Oid,
        width: usize,
    },
    /// A function, aggregate or operator, by its signature.
    Function(&'a str),
}

impl Node<'_> {
    /// Reports each use, some more than once.
    pub fn builtins(self, report: &mut dyn FnMut(BuiltinUse)) {
        self.walk(&mut |node| {
            node.own_signatures(&mut |signature| report(BuiltinUse::Function(signature)));
            match node {
                Node::Expr(expr) if let ExprKind::System(_, column) = expr.kind => {
                    report(BuiltinUse::SystemColumn(column))
                }
                Node::Expr(expr) => report(BuiltinUse::Type(expr.ty)),
                Node::Source(source) => {
                    if let SourceKind::Relation { id, .. } = source.kind {
                        report(BuiltinUse::Relation { id, width: source.columns.len() });
                    }
                    source.columns.iter().for_each(|each| report(BuiltinUse::Type(each.ty)))
                }
                _ => {}
            }
        });
    }

    /// Reports the built-in functions that this very node calls.
    pub(super) fn own_signatures(self, report: &mut dyn FnMut(&str)) {
        match self {
            Node::Expr(expr) => match &expr.kind {
                _ if let Some(Callee::Builtin(signature)) = expr.callee() => report(signature),
                ExprKind::Quantified(each) if let Test::Operator(signature) = &each.test => report(signature),
                _ => {}
            },
            Node::Query(Query { body: Body::Select(select), .. }) => {
                for aggregate in select.grouping.iter().flat_map(|grouping| &grouping.aggregates) {
                    if let AggregateFunction::Builtin(signature) = &aggregate.function {
                        report(signature);
                    }
                }
                select
                    .windows
                    .iter()
                    .flat_map(|window| &window.calls)
                    .filter(|call| call.aggregate.is_none())
                    .for_each(|call| report(&call.function));
            }
            _ => {}
        }
    }
}

impl Object {
    /// The types of its columns, parameters and result, or the type beneath it.
    pub fn declared_types(&self) -> Vec<Type> {
        match self {
            Object::Relation(relation) => relation.live_columns().map(|column| column.ty).collect(),
            Object::Function(function) => {
                function.parameters.iter().map(|each| each.ty).chain([function.returns]).collect()
            }
            Object::Operator(operator) => operator.types().collect(),
            Object::Cast(cast) => vec![cast.source, cast.target],
            Object::Type(ty) => ty.domain().map(|domain| domain.base).into_iter().collect(),
            _ => Vec::new(),
        }
    }

    /// Reports what it declares, and what its trees use.
    pub fn builtins(&self, report: &mut dyn FnMut(BuiltinUse)) {
        self.declared_types().into_iter().for_each(|ty| report(BuiltinUse::Type(ty)));
        self.clone().for_each_tree(&mut |root| {
            let root = match root {
                NodeMut::Expr(expr) => Node::Expr(expr),
                NodeMut::Query(query) => Node::Query(query),
                NodeMut::Source(source) => Node::Source(source),
                NodeMut::Modify(modify) => Node::Modify(modify),
            };
            root.builtins(report);
        });
    }
}
