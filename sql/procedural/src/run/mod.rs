//! The interpreter. A [`Frame`] is one call of a function; the statements are run by the modules beside it.

mod assign;
mod control;
mod cursors;
mod evaluate;
mod loops;
mod raise;
mod results;
mod sql;

use std::rc::Rc;
use std::sync::Arc;

use quorate_context::Context;
use quorate_execute::language::ResultSink;
use quorate_values::{Error, Result, Type, Value};

pub use self::results::{not_composite, result};
use crate::host::{Caller, Footing, Host};
use crate::program::Program;
use crate::slot::Slot;
use crate::stack::{Entered, Place};

pub struct Frame<'a> {
    pub program: &'a Program,
    pub slots: Vec<Slot>,
    host: &'static dyn Host,
    caller: Caller<'a>,
    /// For computing expressions, and as the caller of statements.
    cx: Option<Rc<Context>>,
    /// Whether a statement has run since `cx` was made, and may have changed the catalog or the settings.
    may_be_stale: bool,
    /// Whether the transaction was begun here, and has done nothing but set its modes.
    is_first: bool,
    /// Kept only to reuse its memory.
    scratch: Vec<Value>,
    row_count: u64,
    /// The error whose handler is running.
    caught: Option<Error>,
    /// Whether the context of the error in flight already names this call.
    has_placed: bool,
    returned: Option<Slot>,
    sink: Option<ResultSink<'a>>,
    entered: Entered<'a>,
}

impl<'a> Frame<'a> {
    pub fn new(
        host: &'static dyn Host,
        caller: Caller<'a>,
        program: &'a Rc<Program>,
        sink: Option<ResultSink<'a>>,
    ) -> Self {
        let mut slots: Vec<_> = program.variables.iter().map(|variable| Slot::null(variable.ty)).collect();
        slots[program.found].value = Value::Bool(false);
        Self {
            program,
            slots,
            host,
            caller,
            cx: None,
            may_be_stale: false,
            is_first: false,
            scratch: Vec::new(),
            row_count: 0,
            caught: None,
            has_placed: false,
            returned: None,
            sink,
            entered: Entered::new(caller.session(), program.clone()),
        }
    }

    pub fn pass(&mut self, types: &[Type], arguments: &[Value]) {
        for ((&input, &ty), value) in self.program.inputs.iter().zip(types).zip(arguments) {
            let slot = &mut self.slots[input];
            slot.value = value.clone();
            if slot.ty == Type::RECORD && ty != Type::UNKNOWN {
                slot.ty = ty;
            }
        }
    }

    /// Runs the body, and then `finish` on the value of its `RETURN`.
    pub fn run<T>(&mut self, finish: impl FnOnce(&mut Self, Option<Slot>) -> Result<T>) -> Result<T> {
        control::statement(self, &self.program.body)?;
        let returned = self.returned.take();
        self.move_to(if returned.is_some() { Place::Returning } else { Place::Outside });
        finish(self, returned).map_err(|error| self.place(error))
    }

    /// Hands the caller a result.
    pub fn emit(&mut self, value: Value) -> Result<()> {
        self.sink.as_mut().map_or(Ok(()), |sink| sink(value).map(drop))
    }

    #[inline]
    fn cx(&mut self) -> Result<Rc<Context>> {
        match &self.cx {
            Some(cx) if !self.may_be_stale => Ok(cx.clone()),
            _ => self.refresh(),
        }
    }

    fn refresh(&mut self) -> Result<Rc<Context>> {
        let session = self.caller.session();
        let view = match self.caller {
            Caller::Client(_) => session.catalog_view()?,
            Caller::Statement(outer) if !self.program.is_read_only => outer.nested_view()?,
            Caller::Statement(outer) if Arc::ptr_eq(&outer.view().settings, &session.borrow_settings()) => {
                outer.view().clone()
            }
            Caller::Statement(outer) => outer.with_current_settings().view().clone(),
        };
        self.may_be_stale = false;
        if let Some(cx) = self.cx.as_ref().filter(|cx| Arc::ptr_eq(cx.view(), &view)) {
            return Ok(cx.clone());
        }
        let cx = Context::new(session, view, Vec::new());
        if let Caller::Statement(outer) = self.caller {
            cx.share_snapshot(outer);
        }
        Ok(self.cx.insert(Rc::new(cx)).clone())
    }

    /// How the next statement is to run. Asking counts as running it.
    #[inline]
    fn footing(&mut self, sets_modes: bool) -> Footing {
        self.may_be_stale = true;
        self.is_first &= sets_modes;
        match self.caller {
            _ if self.program.is_read_only => Footing::Shared,
            _ if self.is_first => Footing::First,
            Caller::Client(transactions) if transactions.has_ended_one() => Footing::Alone,
            _ => Footing::Own,
        }
    }

    #[inline]
    fn set_found(&mut self, found: bool) {
        self.slots[self.program.found].value = Value::Bool(found);
    }

    #[inline]
    fn move_to(&self, place: Place) -> Place {
        self.entered.activation.place.replace(place)
    }

    /// Names this call in the context of an error, unless a statement further in has.
    #[cold]
    fn place(&mut self, error: Error) -> Error {
        match std::mem::replace(&mut self.has_placed, true) {
            true => error,
            false => error.within(&self.entered.activation.describe()),
        }
    }
}
