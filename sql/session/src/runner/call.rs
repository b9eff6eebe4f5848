//! `CALL` and `DO`, which may end transactions unless they share theirs with other statements.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use quorate_context::{Context, SessionState};
use quorate_execute as execute;
use quorate_procedural::{Caller, Outcome, Procedure, Request, RowSink, Transactions};
use quorate_syntax::Statement;
use quorate_syntax::session::Command;
use quorate_values::{Error, Result, Value, bail};

use super::procedural::prepared_of;
use super::{INTERPRETER, Runner};
use crate::client::{Client, Tag};
use crate::output::{Output, send_notices};
use crate::prepared::{Planned, Prepared};
use crate::transaction;

/// A `CALL` whose arguments have been computed, or a `DO`.
struct Invocation {
    planned: Option<Arc<Planned>>,
    arguments: Vec<Value>,
    /// The body, if it is one that could end a transaction.
    procedure: Option<Procedure>,
}

impl Invocation {
    fn new(cx: &Context, prepared: &Prepared) -> Result<Self> {
        match &prepared.statement {
            Some(Statement::Session(Command::Call(query))) => Self::of_call(cx, prepared.plan(cx, query)?),
            Some(Statement::Session(Command::Do { language, source })) => {
                match language.as_deref().unwrap_or("plpgsql") {
                    "plpgsql" => quorate_context::access::require_plpgsql(cx)?,
                    name @ ("sql" | "c" | "internal") => {
                        bail!(
                            FEATURE_NOT_SUPPORTED,
                            "language \"{name}\" does not support inline code execution"
                        )
                    }
                    name => bail!(UNDEFINED_OBJECT, "language \"{name}\" does not exist"),
                }
                Ok(Self {
                    planned: None,
                    arguments: Vec::new(),
                    procedure: Some(Procedure::of_block(cx, source)?),
                })
            }
            _ => Err(Error::internal("a statement is neither CALL nor DO")),
        }
    }

    fn of_call(cx: &Context, planned: Arc<Planned>) -> Result<Self> {
        planned.declare(cx)?;
        let arguments = execute::Cursor::start(&planned.plan, cx)?.next()?.unwrap_or_default().to_vec();
        // A role or a setting that lasts only as long as the call cannot be carried into another transaction.
        let may_end = planned.routine.as_ref().filter(|routine| {
            let function = &routine.function;
            function.is_procedural() && !function.security_definer && function.settings.is_empty()
        });
        let procedure = may_end.map(|routine| Procedure::of_routine(cx, routine)).transpose()?;
        Ok(Self { planned: Some(planned), arguments, procedure })
    }

    /// For a caller that may hold no context.
    fn alone(state: &Rc<SessionState>, prepared: &Prepared, parameters: Vec<Value>) -> Result<Self> {
        let cx = Context::new(state, state.catalog_view()?, parameters);
        let invocation = Self::new(&cx, prepared)?;
        cx.finish().map(|()| invocation)
    }

    /// Returns the values of the output parameters.
    fn run(&self, caller: Caller) -> Result<Vec<Value>> {
        let (state, routine) = (caller.session(), self.planned.as_ref().and_then(|it| it.routine.as_ref()));
        let result = match (&self.procedure, routine, caller) {
            (Some(procedure), ..) => {
                INTERPRETER.run(caller, procedure, routine.map_or(&[], |it| &it.types), &self.arguments)?
            }
            (None, Some(routine), Caller::Statement(cx)) => {
                execute::call_routine(cx, routine, &self.arguments)?
            }
            (None, Some(routine), Caller::Client(_)) => {
                let cx = Context::new(state, state.catalog_view()?, Vec::new());
                execute::call_routine(&cx, routine, &self.arguments)?
            }
            (None, None, _) => return Err(Error::internal("a CALL has no procedure")),
        };
        Ok(match result {
            Value::Record(record) => Arc::unwrap_or_clone(record).values,
            _ => vec![Value::Null; self.planned.iter().flat_map(|it| &it.columns).map(|it| it.len()).sum()],
        })
    }

    fn tag(&self) -> Tag {
        if self.planned.is_some() { "CALL" } else { "DO" }.into()
    }

    fn send(&self, cx: &Context, row: &[Value], output: &mut Output) -> Result<()> {
        let Some(columns) = self.planned.as_ref().and_then(|it| it.columns.as_ref()) else { return Ok(()) };
        output.begin(columns);
        output.row(cx, columns, row)
    }

    /// Runs it for a function.
    fn run_into(&self, caller: Caller, sink: RowSink) -> Result<Outcome> {
        let (row, planned) = (self.run(caller)?, self.planned.as_deref());
        let shape = planned.and_then(|planned| planned.shape.clone());
        shape.as_ref().map(|shape| sink(shape, &row)).transpose()?;
        let procedure = planned.and_then(|planned| Some(planned.routine.as_ref()?.function.clone()));
        Ok(Outcome { command: self.tag().command, rows: None, shape, procedure })
    }
}

pub(super) fn run(
    runner: Runner,
    prepared: &Prepared,
    parameters: Vec<Value>,
    output: &mut Output,
) -> Result<Tag> {
    let state = runner.state;
    if runner.caller.is_none() && state.borrow_settings().as_of.is_some() {
        return Err(quorate_context::write_in_past("CALL or DO"));
    } else if runner.caller.is_some() || state.status.in_block() {
        return runner.run_query(parameters, output, |cx, output| {
            let invocation = Invocation::new(cx, prepared)?;
            invocation.send(cx, &invocation.run(Caller::Statement(cx))?, output)?;
            output.settle(cx).map(|()| invocation.tag())
        });
    }
    let has_ended_one = Cell::new(false);
    let outcome = runner.attempt(
        || !has_ended_one.get(),
        output,
        |output| {
            let invocation = Invocation::alone(state, prepared, parameters.clone())?;
            let client = RefCell::new(&mut *output.client);
            let row =
                invocation.run(Caller::Client(&Ending { state, client, has_ended_one: &has_ended_one }))?;
            let cx = Context::new(state, state.last_known_view(), Vec::new());
            invocation.send(&cx, &row, output)?;
            // A commit waits for all that the rows depend on, and frees the locks before it does.
            if output.receiver.is_none() && (output.describes || output.client.is_about_to_sync()) {
                state.status.require_commit_at_once();
            } else {
                output.settle(&cx)?;
            }
            Ok(invocation.tag())
        },
    );
    state.status.note_query();
    outcome
}

/// For a function whose transaction must outlast the call.
pub(super) fn run_within(
    runner: Runner,
    prepared: &Prepared,
    parameters: Vec<Value>,
    sink: RowSink,
) -> Result<Outcome> {
    runner.run_query(parameters, &mut (), |cx, ()| {
        Invocation::new(cx, prepared)?.run_into(Caller::Statement(cx), sink)
    })
}

struct Ending<'a> {
    state: &'a Rc<SessionState>,
    client: RefCell<&'a mut dyn Client>,
    has_ended_one: &'a Cell<bool>,
}

impl Transactions for Ending<'_> {
    fn session(&self) -> &Rc<SessionState> {
        self.state
    }

    fn end(&self, commit: bool, chain: bool) -> Result<()> {
        let state = self.state;
        if state.status.in_subtransaction() {
            let verb = if commit { "commit" } else { "roll back" };
            bail!(INVALID_TRANSACTION_TERMINATION, "cannot {verb} while a subtransaction is active");
        }
        let chained = chain.then(|| state.status.modes());
        Runner::of_client(state).read_pinned_cursors()?;
        self.has_ended_one.set(true);
        if commit {
            transaction::commit(state, true)?;
        } else {
            transaction::roll_back(state, true);
        }
        let modes = chained.unwrap_or(state.borrow_settings().default_modes);
        state.status.begin(modes, state.node.now(), false);
        // No restart can take these back now, and what they tell of is durable.
        if commit && state.notice_count() > 0 {
            let client = &mut **self.client.borrow_mut();
            send_notices(state, client);
            client.flush()?;
        }
        state.interrupts.begin_statement()
    }

    fn has_ended_one(&self) -> bool {
        self.has_ended_one.get()
    }

    fn call(&self, request: Request, sink: RowSink) -> Result<Outcome> {
        let invocation = Invocation::alone(self.state, prepared_of(request.sql), request.parameters)?;
        invocation.run_into(Caller::Client(self), sink)
    }
}
