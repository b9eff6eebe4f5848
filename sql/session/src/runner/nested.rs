//! The runner as functions see it.

use std::cell::RefCell;
use std::sync::Arc;

use quorate_context::{CatalogView, Context, Failure};
use quorate_execute::runner::{Bind, NestedSource, NestedStatement, RowSink, StatementRunner};
use quorate_procedural::Footing;
use quorate_syntax::Statement;
use quorate_syntax::session::Command;
use quorate_values::encoding::charset::Charset;
use quorate_values::{Error, Result, Value, bail, error};

use super::Runner;
use crate::client::{Client, Data, Formats, Reply};
use crate::output::{Output, Receiver};
use crate::prepared::{Planned, Prepared};
use crate::subtransaction::Subtransaction;

pub(crate) struct Nested;

impl StatementRunner for Nested {
    fn run(
        &self,
        caller: &Context,
        statement: &NestedStatement,
        parameters: Vec<Value>,
        sink: RowSink,
    ) -> Result<Option<u64>> {
        caller.check_interrupts()?;
        caller.session().nest(|| run(caller, statement, parameters, sink))
    }

    fn subtransaction(
        &self,
        caller: &Context,
        body: &mut dyn FnMut() -> Result<()>,
    ) -> Result<Option<Error>> {
        // Locks that the caller took inside the subtransaction would be freed with it.
        caller.start()?;
        let state = caller.session();
        let subtransaction = Subtransaction::begin(state)?;
        let outcome = match body() {
            Err(error) if state.classify(&error) == Failure::Ordinary => {
                subtransaction.roll_back(state).map(|()| Some(error))
            }
            outcome => outcome.map(|()| None),
        };
        subtransaction.release(state);
        outcome
    }
}

fn run(
    caller: &Context,
    nested: &NestedStatement,
    parameters: Vec<Value>,
    sink: RowSink,
) -> Result<Option<u64>> {
    let (runner, mut client) = (Runner::within(caller, Footing::Own), NoClient);
    let mut output =
        Output { receiver: Some(Receiver::Function(&mut *sink)), ..Output::new(&mut client, &Formats::TEXT) };
    let tag = match &nested.source {
        NestedSource::Bound(bind) => {
            let kept = nested.parts.get::<KeptPlan>();
            runner.run_planned(caller.nested_view()?, parameters, &mut output, |cx| kept.plan(cx, bind))
        }
        NestedSource::Parsed { statement, text, parameters: types, function } => {
            admit(caller, statement)?;
            let prepared = nested.parts.get_or_init(|| {
                let mut prepared =
                    Prepared::unplanned(text, Some(Statement::clone(statement)), types.clone());
                prepared.function = Some(function.clone());
                prepared
            });
            runner.run(prepared, parameters, &mut output)
        }
    };
    Ok(tag?.rows)
}

/// Has a function's query or write read in its caller's snapshot, if it should.
#[inline]
pub(super) fn choose_snapshot(
    cx: &Context,
    caller: &Context,
    planned: &Planned,
    footing: Footing,
) -> Result<()> {
    if footing == Footing::Shared {
        require_read_only(planned)?;
    }
    if planned.plan.needs_no_snapshot() {
        // Whatever it does that cannot be undone must start its caller first.
        cx.share_snapshot(caller);
    } else if footing == Footing::Shared {
        let tables = planned.plan.possible_tables();
        if caller.has_snapshot_of(&tables) {
            tables.into_iter().try_for_each(|table| caller.lock_for_reading(table))?;
            cx.share_snapshot(caller);
        }
    }
    Ok(())
}

pub(super) fn require_read_only(planned: &Planned) -> Result<()> {
    if planned.plan.writes() || planned.plan.locks_rows() {
        let command =
            if planned.plan.writes() { planned.command.trim_end_matches(" 0") } else { "SELECT FOR UPDATE" };
        bail!(FEATURE_NOT_SUPPORTED, "{command} is not allowed in a non-volatile function");
    }
    Ok(())
}

/// Readies the caller for a statement that may change the session or the schema.
pub(super) fn admit(caller: &Context, statement: &Statement) -> Result<()> {
    match statement {
        Statement::Dml(_)
        | Statement::Explain(_)
        | Statement::Session(Command::Call(_) | Command::Do { .. })
        | Statement::Session(
            Command::Set(..) | Command::SetTransaction(_) | Command::Reset(_) | Command::Show(_),
        ) => Ok(()),
        // With its locks held, the caller is not restarted just because this statement fetches a newer catalog.
        _ => caller.require_present("a utility statement").and_then(|()| caller.start()),
    }
}

/// The plan of a function's query or write, with the view that it was made with.
#[derive(Default)]
struct KeptPlan(RefCell<Option<(Arc<CatalogView>, Arc<Planned>)>>);

impl KeptPlan {
    fn plan(&self, cx: &Context, bind: &Bind) -> Result<Arc<Planned>> {
        if let Some((view, planned)) = &*self.0.borrow()
            && (Arc::ptr_eq(view, cx.view()) || view.plans_like(cx.view()))
            && !planned.plan.is_outdated()
        {
            return Ok(planned.clone());
        }
        let planned = Arc::new(Planned::of(cx, bind(cx)?, false)?);
        self.0.replace(planned.is_repeatable.then(|| (cx.view().clone(), planned.clone())));
        Ok(planned)
    }
}

/// Stands in for the client, which is in the middle of the caller's answer.
pub(super) struct NoClient;

fn no_client() -> Error {
    error!(FEATURE_NOT_SUPPORTED, "cannot COPY to/from client in a function")
}

impl Client for NoClient {
    fn set_encoding(&mut self, _: Charset) {}

    fn send(&mut self, _: Reply<'_>) {}

    fn send_data(&mut self, _: Data, _: &mut dyn FnMut(&mut Vec<u8>) -> Result<()>) -> Result<()> {
        Err(no_client())
    }

    fn is_full(&self) -> bool {
        false
    }

    fn flush(&mut self) -> Result<()> {
        Err(no_client())
    }

    fn mark(&mut self) {}

    fn retract(&mut self) {}

    fn read_copy_data(&mut self, _: &mut Vec<u8>) -> Result<bool> {
        Err(no_client())
    }
}
