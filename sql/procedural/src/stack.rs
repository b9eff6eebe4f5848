//! The session's running PL/pgSQL functions, as the context of a message describes them.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use quorate_context::SessionState;

use crate::program::Program;

/// What a function is doing.
#[derive(Clone, Copy)]
pub enum Place {
    Outside,
    /// A line, and the name of its statement.
    At(u32, &'static str),
    Initializing(u32),
    Returning,
}

pub struct Activation {
    pub program: Rc<Program>,
    pub place: Cell<Place>,
    /// The statement of SQL that it is running.
    pub sql: RefCell<Option<Rc<str>>>,
}

#[derive(Default)]
struct Stack(RefCell<Vec<Rc<Activation>>>);

/// Keeps an activation on its session's stack.
pub struct Entered<'a> {
    stack: &'a Stack,
    pub activation: Rc<Activation>,
}

impl Activation {
    pub fn describe(&self) -> String {
        let place = match self.place.get() {
            Place::Outside => String::new(),
            Place::At(line, statement) => format!(" line {line} at {statement}"),
            Place::Initializing(line) => {
                format!(" line {line} during statement block local variable initialization")
            }
            Place::Returning => " while casting return value to function's return type".to_owned(),
        };
        format!("PL/pgSQL function {}{place}", self.program.signature)
    }
}

pub fn describe_sql(text: &str) -> String {
    format!("SQL statement \"{text}\"")
}

impl<'a> Entered<'a> {
    pub fn new(session: &'a SessionState, program: Rc<Program>) -> Self {
        let stack = session.thread_parts.get::<Stack>();
        let activation =
            Rc::new(Activation { program, place: Cell::new(Place::Outside), sql: RefCell::default() });
        stack.0.borrow_mut().push(activation.clone());
        Self { stack, activation }
    }

    /// A line for each function and statement, from the innermost outwards, after the first `skipped` functions.
    pub fn describe(&self, skipped: usize) -> Vec<String> {
        let stack = self.stack.0.borrow();
        let lines = |activation: &Rc<Activation>| {
            activation.sql.borrow().as_deref().map(describe_sql).into_iter().chain([activation.describe()])
        };
        stack.iter().rev().skip(skipped).flat_map(lines).collect()
    }
}

impl Drop for Entered<'_> {
    fn drop(&mut self) {
        self.stack.0.borrow_mut().pop();
    }
}
