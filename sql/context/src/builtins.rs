//! The built-in functions and relations. Each layer declares its own, and all are installed together.
//!
//! They are the process's, not a node's, since plans refer to them and are decoded with nothing else at hand.

use std::sync::OnceLock;

use crate::functions::Functions;
use crate::schema::computed::ComputedRelation;

#[derive(Default)]
pub struct Builtins {
    pub functions: Functions,
    pub relations: Vec<&'static [ComputedRelation]>,
}

static BUILTINS: OnceLock<Builtins> = OnceLock::new();

/// Only the first call has an effect.
pub fn install(declare: impl FnOnce() -> Builtins) {
    BUILTINS.get_or_init(declare);
}

#[inline]
pub(crate) fn installed() -> &'static Builtins {
    BUILTINS.get().expect("the built-ins are installed before any SQL is bound")
}
