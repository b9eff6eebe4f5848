//! Blocks, conditionals and the ends of transactions, and the choice among all statements.

use quorate_values::{Error, Result, Type, Value, bail, error};

use super::{Frame, assign, cursors, evaluate, loops, raise, results, sql};
use crate::conditions::catches;
use crate::convert::checked;
use crate::host::Caller;
use crate::program::{Action, Block, Flow, Handlers, Statement, VariableId};
use crate::query::Query;
use crate::slot::Slot;
use crate::stack::Place;

#[inline]
pub(super) fn statements(f: &mut Frame, list: &[Statement]) -> Result<Flow> {
    for each in list {
        let flow = statement(f, each)?;
        if flow != Flow::Next {
            return Ok(flow);
        }
    }
    Ok(Flow::Next)
}

pub(super) fn statement(f: &mut Frame, statement: &Statement) -> Result<Flow> {
    let outer = f.move_to(Place::At(statement.line, statement.name));
    let flow = act(f, &statement.action).map_err(|error| f.place(error));
    f.move_to(outer);
    flow
}

// Each arm is one call, which keeps this frame small: it is on the stack once for each level of nesting.
fn act(f: &mut Frame, action: &Action) -> Result<Flow> {
    quorate_fiber::check_stack()?;
    f.caller.session().interrupts.tick()?;
    match action {
        Action::Block(inner) => return block(f, inner),
        Action::Choose { operand, arms, otherwise } => return choose(f, operand, arms, otherwise.as_deref()),
        Action::Loop(repetition) => return loops::repeat(f, repetition),
        Action::Jump(flow, None) => return Ok(*flow),
        Action::Jump(flow, Some(condition)) => {
            return evaluate::holds(f, condition).map(|holds| if holds { *flow } else { Flow::Next });
        }
        Action::Return(value) => return results::return_value(f, value.as_ref()),
        Action::Assign(target, value) => assign::assignment(f, target, value),
        Action::ReturnNext(value) => results::return_next(f, value.as_ref()),
        Action::ReturnQuery(source) => results::return_query(f, source),
        Action::Raise(written) => raise::raise(f, written),
        Action::Assert(condition, message) => raise::assert(f, condition, message.as_ref()),
        Action::Diagnostics { is_stacked, items } => raise::diagnostics(f, *is_stacked, items),
        Action::Sql(source, into) => sql::statement(f, source, into.as_ref()),
        Action::Perform(query) => sql::perform(f, query),
        Action::Call(query) => sql::call(f, query),
        Action::Open(cursor, opening) => cursors::open(f, *cursor, opening),
        Action::Fetch { cursor, movement, targets } => {
            cursors::fetch(f, *cursor, movement, targets.as_deref())
        }
        Action::Close(cursor) => cursors::close(f, *cursor),
        Action::End { commit, chain } => end_transaction(f, *commit, *chain),
    }
    .map(|()| Flow::Next)
}

fn block(f: &mut Frame, block: &Block) -> Result<Flow> {
    for &variable in &block.declared {
        let outer = f.move_to(Place::Initializing(f.program.variables[variable].line));
        initialize(f, variable)?;
        f.move_to(outer);
    }
    let flow = match &block.handlers {
        None => statements(f, &block.statements)?,
        Some(handlers) => guarded(f, &block.statements, handlers)?,
    };
    Ok(if flow == Flow::Exit(block.id) { Flow::Next } else { flow })
}

fn initialize(f: &mut Frame, id: VariableId) -> Result<()> {
    let variable = &f.program.variables[id];
    f.slots[id] = Slot::null(variable.ty);
    if let Some(default) = &variable.default {
        return assign::assignment(f, &id.into(), default);
    } else if variable.cursor.is_some() {
        f.slots[id].value = cursors::value(&variable.name);
    } else if variable.ty.builtin().is_none() {
        checked(&*f.cx()?, Value::Null, variable.ty)?;
    }
    Ok(())
}

fn guarded(f: &mut Frame, body: &[Statement], handlers: &Handlers) -> Result<Flow> {
    let (host, mut flow) = (f.host, Flow::Next);
    let failure = host.subtransaction(&*f.cx()?, &mut || statements(f, body).map(|next| flow = next));
    f.may_be_stale = true;
    match failure? {
        None => Ok(flow),
        Some(error) => handle(f, error, handlers),
    }
}

#[cold]
fn handle(f: &mut Frame, error: Error, handlers: &Handlers) -> Result<Flow> {
    let mut arms = handlers.arms.iter();
    let Some((_, body)) = arms.find(|(conditions, _)| conditions.iter().any(|it| catches(*it, error.code)))
    else {
        return Err(error);
    };
    f.has_placed = false;
    f.slots[handlers.sqlstate] = Slot::new(error.code.as_str(), Type::TEXT);
    f.slots[handlers.sqlerrm] = Slot::new(error.message.as_str(), Type::TEXT);
    let outer = f.caught.replace(error);
    let flow = statements(f, body);
    f.caught = outer;
    flow
}

fn choose(
    f: &mut Frame,
    operand: &Option<(VariableId, Query)>,
    arms: &[(Query, Vec<Statement>)],
    otherwise: Option<&[Statement]>,
) -> Result<Flow> {
    if let Some((variable, value)) = operand {
        f.slots[*variable] = evaluate::value(f, value)?;
    }
    for (condition, body) in arms {
        if evaluate::holds(f, condition)? {
            return statements(f, body);
        }
    }
    let missing =
        || error!(CASE_NOT_FOUND, "case not found").with_hint("CASE statement is missing ELSE part.");
    statements(f, otherwise.ok_or_else(missing)?)
}

fn end_transaction(f: &mut Frame, commit: bool, chain: bool) -> Result<()> {
    let Caller::Client(transactions) = f.caller else {
        bail!(INVALID_TRANSACTION_TERMINATION, "invalid transaction termination");
    };
    f.cx = None;
    transactions.end(commit, chain)?;
    f.is_first = true;
    Ok(())
}
