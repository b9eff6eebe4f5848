//! `CALL`, and the types that a call gives to a function's polymorphic parameters.

use std::sync::Arc;

use quorate_catalog::Function;
use quorate_catalog::collation::CollationId;
use quorate_catalog::tree::{Body, Callee, ExprKind, OutputColumn, Statement};
use quorate_values::{Error, Result, RowType, Type, error};

use super::{Binder, Bound, calls, polymorphic};

pub struct ProcedureCall {
    pub procedure: Arc<Function>,
    /// The types of its inputs.
    pub types: Vec<Type>,
    pub outputs: Option<Arc<RowType>>,
    pub collation: Option<CollationId>,
}

/// Takes the procedure out of a bound `CALL`, leaving a query of its inputs.
pub fn take_procedure(binder: Binder, bound: &mut Bound) -> Result<ProcedureCall> {
    if let Statement::Query(query) = &mut bound.statement
        && let Body::Select(select) = &mut query.body
        && let Some(ExprKind::Call(call)) = select.outputs.pop().map(|output| output.kind)
        && let Callee::User(id) = call.callee
        && let Some(procedure) = binder.catalog.function(id)
    {
        let types: Vec<_> = call.arguments.iter().map(|argument| argument.ty).collect();
        let outputs =
            calls::concrete_fields(binder, calls::output_fields(procedure), &types, &procedure.input_types());
        query.columns = types.iter().map(|ty| OutputColumn::new("", *ty)).collect();
        select.outputs = call.arguments;
        return Ok(ProcedureCall { procedure: procedure.clone(), types, outputs, collation: call.collation });
    }
    Err(Error::internal("a CALL has no procedure"))
}

/// What one of a function's declared types stands for, given the types of its inputs.
pub fn concrete_type(binder: Binder, function: &Function, inputs: &[Type], declared: Type) -> Result<Type> {
    let solution = polymorphic::instantiate(binder.catalog, inputs, &function.input_types());
    polymorphic::concrete(binder, declared, solution.unwrap_or_default())
}

/// The error for calling a function with `CALL`, or a procedure in an expression.
pub(super) fn wrong_kind(call: &str, is_procedure: bool) -> Error {
    match is_procedure {
        true => {
            error!(WRONG_OBJECT_TYPE, "{call} is a procedure").with_hint("To call a procedure, use CALL.")
        }
        false => error!(WRONG_OBJECT_TYPE, "{call} is not a procedure")
            .with_hint("To call a function, use SELECT."),
    }
}
