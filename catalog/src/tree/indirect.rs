//! The functions that a tree runs without having a [`Call`](super::Call) of them.

use quorate_values::Type;

use super::{AggregateFunction, Body, Callee, Expr, ExprKind, Node, NodeMut, Query, Test};
use crate::{AggregateSteps, Catalog, Oid};

/// A function, with the types that it is called on.
pub struct Invocation {
    pub callee: Callee,
    pub types: Vec<Type>,
    pub result: Type,
}

impl Invocation {
    /// The given types need no conversion to the declared ones, which a user's function is told of where it can be.
    pub(crate) fn new(catalog: &Catalog, callee: &Callee, mut types: Vec<Type>, result: Type) -> Self {
        if let Some(function) = callee.user().and_then(|id| catalog.function(id)) {
            let pairs = types.iter_mut().zip(function.inputs());
            let fixed = pairs.filter(|(_, input)| !input.ty.is_polymorphic() && input.ty != Type::RECORD);
            fixed.for_each(|(ty, input)| *ty = input.ty);
        }
        Self { callee: callee.clone(), types, result }
    }
}

/// Reports the id, arguments and result of each user's aggregate that this very node calls.
pub fn defined_aggregates(node: Node, report: &mut dyn FnMut(Oid, &[Expr], Type)) {
    let Node::Query(Query { body: Body::Select(select), .. }) = node else { return };
    for call in select.grouping.iter().flat_map(|grouping| &grouping.aggregates) {
        if let AggregateFunction::User(id) = call.function {
            report(id, &call.arguments, call.ty);
        }
    }
    for call in select.windows.iter().flat_map(|window| &window.calls) {
        call.aggregate.into_iter().for_each(|id| report(id, &call.arguments, call.ty));
    }
}

/// The steps of the users' aggregates that this very node calls, or the function of its `ANY` or `ALL`.
pub fn indirect_calls(catalog: &Catalog, node: Node) -> Vec<Invocation> {
    let mut found = Vec::new();
    defined_aggregates(node, &mut |id, arguments, result| {
        let types: Vec<_> = arguments.iter().map(|argument| argument.ty).collect();
        if let Some(steps) = AggregateSteps::new(catalog, id, &types, result) {
            found.extend([steps.transition].into_iter().chain(steps.finish));
        }
    });
    if let Node::Expr(Expr { kind: ExprKind::Quantified(each), .. }) = node
        && let Test::UserOperator { callee, .. } = &each.test
    {
        let element = each.array.ty.element(catalog).unwrap_or(Type::UNKNOWN);
        found.push(Invocation {
            callee: callee.clone(),
            types: vec![each.left.ty, element],
            result: Type::BOOL,
        });
    }
    found
}

/// The ids by which this very node names users' aggregates and operators, and the functions of those in `ANY`.
pub(crate) fn defined_ids_mut<'a>(node: &'a mut NodeMut) -> Vec<&'a mut Oid> {
    let mut ids = Vec::new();
    match node {
        NodeMut::Expr(expr) => match &mut expr.kind {
            ExprKind::Call(call) => {
                if let super::CallStyle::UserOperator(id) = &mut call.style {
                    ids.push(id);
                }
            }
            ExprKind::Quantified(each) => {
                if let Test::UserOperator { operator, callee } = &mut each.test {
                    ids.extend(callee.user_mut().into_iter().chain([operator]));
                }
            }
            _ => {}
        },
        NodeMut::Query(Query { body: Body::Select(select), .. }) => {
            for call in select.grouping.iter_mut().flat_map(|grouping| &mut grouping.aggregates) {
                if let AggregateFunction::User(id) = &mut call.function {
                    ids.push(id);
                }
            }
            let calls = select.windows.iter_mut().flat_map(|window| &mut window.calls);
            ids.extend(calls.filter_map(|call| call.aggregate.as_mut()));
        }
        _ => {}
    }
    ids
}
