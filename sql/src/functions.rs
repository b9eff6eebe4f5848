//! Every built-in function: those of `quorate-values`, and those that need a running statement.

use std::sync::LazyLock;

use quorate_values::{Body, Call, Function, Registry, Result, Value};

use crate::context::Context;

/// A function that reaches the session, the transaction or the catalog. One that is declared
/// `setof` returns all its rows as one array.
pub type HostFn = fn(&Context, &Call) -> Result<Value>;

pub struct Functions {
    registry: Registry,
    hosted: Vec<HostFn>,
}

impl Functions {
    /// Declares a function, volatile and strict unless the caller then says otherwise.
    pub fn host(&mut self, declaration: &str, body: HostFn) -> &mut Function {
        self.hosted.push(body);
        self.registry.declare(declaration, Body::Host(self.hosted.len() - 1)).volatile()
    }
}

static FUNCTIONS: LazyLock<Functions> = LazyLock::new(|| {
    let mut functions = Functions { registry: Registry::builtin(), hosted: Vec::new() };
    crate::monitor::declare(&mut functions);
    crate::backup::declare(&mut functions);
    crate::cluster::declare(&mut functions);
    crate::execute::declare_as_of(&mut functions);
    crate::sequence::functions::declare(&mut functions);
    crate::session::functions::declare(&mut functions);
    crate::system::declare(&mut functions);
    functions
});

pub fn registry() -> &'static Registry {
    &FUNCTIONS.registry
}

/// The body of a function that is declared as [`Body::Host`]`(index)`.
pub fn hosted(index: usize) -> HostFn {
    FUNCTIONS.hosted[index]
}
