//! PL/pgSQL, as PostgreSQL 15 has it.
//!
//! A body is compiled once for each session into a tree of statements, which is then interpreted. The SQL in it is run by
//! the session, like a client's prepared statements, with the variables as its parameters. An expression that needs
//! neither a table nor the session is computed on the spot.
//!
//! A handler catches only ordinary errors. Unlike PostgreSQL's, it cannot catch a cancellation.

mod cache;
mod checks;
mod compile;
mod conditions;
mod convert;
mod host;
mod lexer;
mod program;
mod query;
mod run;
mod self_contained;
mod slot;
mod stack;
mod triggers;

use std::rc::Rc;

use quorate_bind::Binder;
use quorate_catalog::{Function, Relation};
use quorate_context::Context;
use quorate_context::settings::Settings;
use quorate_execute::language::{EventTriggerData, Language, ResultSink, TriggerData};
use quorate_plan::Routine;
use quorate_values::{Result, Type, Value, bail};

pub use self::host::{Caller, Footing, Host, Outcome, Request, RowSink, Sql, Transactions};

use self::compile::{NoCatalog, Unit, compile};
use self::program::Program;
use self::run::Frame;
use self::slot::Slot;

/// Finds the syntax errors of a `DO` block, without a session.
pub fn check_syntax(source: &str) -> Result<()> {
    let unit = Unit { source, function: None, arguments: None, transition_tables: Vec::new() };
    compile(&NoCatalog(Settings::new(0)), unit).map(drop)
}

pub struct Interpreter(pub &'static dyn Host);

/// A procedure or a `DO` block that is ready to run.
pub struct Procedure(Rc<Program>);

impl Procedure {
    pub fn of_routine(cx: &Context, routine: &Routine) -> Result<Self> {
        cache::program(cx, routine, None).map(Self)
    }

    pub fn of_block(cx: &Context, source: &str) -> Result<Self> {
        let unit = Unit { source, function: None, arguments: Some(&[]), transition_tables: Vec::new() };
        compile(&Binder::new(cx), unit).map(|program| Self(Rc::new(program)))
    }
}

impl Interpreter {
    /// Returns the row of the procedure's output parameters, if it has any.
    pub fn run(
        &self,
        caller: Caller,
        procedure: &Procedure,
        types: &[Type],
        arguments: &[Value],
    ) -> Result<Value> {
        let mut frame = Frame::new(self.0, caller, &procedure.0, None);
        frame.pass(types, arguments);
        frame.run(|frame, result| run::result(frame, result))
    }
}

impl Language for Interpreter {
    fn check(&self, binder: Binder, function: &Function) -> Result<()> {
        let source = cache::source(function)?;
        compile(
            &binder,
            Unit { source, function: Some(function), arguments: None, transition_tables: Vec::new() },
        )
        .map(drop)
    }

    fn call(&self, cx: &Context, routine: &Routine, arguments: &[Value], sink: ResultSink) -> Result<()> {
        if routine.function.is_trigger() {
            bail!(FEATURE_NOT_SUPPORTED, "trigger functions can only be called as triggers");
        }
        let (program, mut sink) = (cache::program(cx, routine, None)?, |value| sink(value));
        let mut frame = Frame::new(self.0, Caller::Statement(cx), &program, Some(&mut sink));
        frame.pass(&routine.types, arguments);
        frame.run(|frame, result| match frame.program.returns_set {
            true => Ok(()),
            false => run::result(frame, result).and_then(|value| frame.emit(value)),
        })
    }

    fn trigger(&self, cx: &Context, routine: &Routine, data: &TriggerData) -> Result<Option<Vec<Value>>> {
        let (program, shape) = (cache::program(cx, routine, Some(data))?, triggers::shape_of(data.table));
        let mut frame = Frame::new(self.0, Caller::Statement(cx), &program, None);
        triggers::set_variables(cx, data, &shape, &mut frame.slots[program.specials..]);
        frame.run(|_, result| match result {
            Some(Slot { value, .. }) => triggers::stored_row(cx, data, &shape, value),
            None => bail!(
                FUNCTION_EXECUTED_NO_RETURN_STATEMENT,
                "control reached end of trigger procedure without RETURN"
            ),
        })
    }

    fn is_self_contained(&self, cx: &Context, routine: &Routine, table: &Relation) -> Result<bool> {
        self_contained::is_self_contained(cx, &*cache::program(cx, routine, None)?, table)
    }

    fn event_trigger(&self, cx: &Context, routine: &Routine, data: &EventTriggerData) -> Result<()> {
        let program = cache::program(cx, routine, None)?;
        let mut frame = Frame::new(self.0, Caller::Statement(cx), &program, None);
        triggers::set_event_variables(data, &mut frame.slots[program.specials..]);
        frame.run(|_, _| Ok(()))
    }
}
