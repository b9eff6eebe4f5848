//! Every built-in function: those of `quorate-values`, and those that need a running statement.
//!
//! `function_oids.txt` gives each its oid. Rows, views and defaults store these, so a line never changes, and the
//! line of a function that is removed stays to keep its oid from being reused. A function that has no line yet
//! takes the next free oid, and a test fails until that is written down.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use quorate_catalog::Oid;
use quorate_values::{Body, Call, Error, Function, Registry, Result, Type, Value};
use rustc_hash::FxHashMap;

use crate::Context;

/// A function that reaches the session, the transaction or the catalog. One that is declared
/// `setof` returns all its rows as one array.
pub type HostFn = fn(&Context, &Call) -> Result<Value>;

pub struct Functions {
    registry: Registry,
    hosted: Vec<HostFn>,
}

/// Those of `quorate-values`.
impl Default for Functions {
    fn default() -> Self {
        Self { registry: Registry::builtin(), hosted: Vec::new() }
    }
}

impl Functions {
    /// Declares a function, volatile and strict unless the caller then says otherwise.
    pub fn host(&mut self, declaration: &str, body: HostFn) -> &mut Function {
        self.hosted.push(body);
        self.registry.declare(declaration, Body::Host(self.hosted.len() - 1)).volatile()
    }

    /// Like [`host`](Self::host), for an operator.
    pub fn host_operator(&mut self, declaration: &str, body: HostFn) -> &mut Function {
        self.hosted.push(body);
        self.registry.declare_operator(declaration, Body::Host(self.hosted.len() - 1)).volatile()
    }
}

/// Calls the function with this signature, which is `VARIADIC "any"`, on the other arguments and the elements of the last.
pub const SPREAD_CALL: &str = "quorate_spread_call(internal,any)";

pub fn declare_spread_call(functions: &mut Functions) {
    functions
        .host("quorate_spread_call(internal, variadic any) -> internal", spread_call)
        .accepts_null()
        .stable();
}

fn spread_call(_: &Context, call: &Call) -> Result<Value> {
    let function = registry().get(call.text(0)?);
    let (Some((function, Body::Scalar(body))), [_, fixed @ .., array], [_, fixed_types @ .., array_type]) =
        (function.map(|function| (function, function.body)), call.args, call.types)
    else {
        return Err(Error::internal("a call with a VARIADIC array names no plain function"));
    };
    let elements = match array.as_array() {
        Some(array) => array.elements(),
        None if takes_null_as_empty(&function.name) => &[],
        None => return Ok(Value::Null),
    };
    let element = array_type.element(call.env).unwrap_or(Type::UNKNOWN);
    let args = [fixed, elements].concat();
    let types = Vec::from_iter(fixed_types.iter().copied().chain(elements.iter().map(|_| element)));
    body(&Call { args: &args, types: &types, result: call.result, env: call.env })
}

/// Whether a function takes a null `VARIADIC` array for an empty one. The others then give null.
pub fn takes_null_as_empty(name: &str) -> bool {
    name == "format"
}

pub fn registry() -> &'static Registry {
    &crate::builtins::installed().functions.registry
}

pub fn pinned_oids() -> impl Iterator<Item = (Oid, &'static str)> {
    include_str!("function_oids.txt").lines().map(|line| {
        let pinned = line.split_once(' ').and_then(|(oid, signature)| Some((oid.parse().ok()?, signature)));
        pinned.expect("a line is an oid and a signature")
    })
}

static OIDS: LazyLock<FxHashMap<&str, Oid>> = LazyLock::new(|| {
    let mut oids: FxHashMap<_, _> = pinned_oids().map(|(oid, signature)| (signature, oid)).collect();
    let mut last = oids.values().copied().max().unwrap_or_default();
    for function in registry().all() {
        oids.entry(function.signature.as_str()).or_insert_with(|| {
            last += 1;
            last
        });
    }
    oids
});

static BY_OID: LazyLock<BTreeMap<Oid, &Function>> = LazyLock::new(|| {
    registry()
        .all()
        .iter()
        .filter_map(|function| Some((function_oid(&function.signature)?, function)))
        .collect()
});

pub fn function_oid(signature: &str) -> Option<Oid> {
    OIDS.get(signature).copied()
}

/// The built-in functions and operators, in the order of their oids.
pub fn builtin_functions() -> impl Iterator<Item = (Oid, &'static Function)> {
    BY_OID.iter().map(|(oid, function)| (*oid, *function))
}

pub fn builtin_function(oid: Oid) -> Option<&'static Function> {
    BY_OID.get(&oid).copied()
}

/// The body of a function that is declared as [`Body::Host`]`(index)`.
pub fn hosted(index: usize) -> HostFn {
    crate::builtins::installed().functions.hosted[index]
}
