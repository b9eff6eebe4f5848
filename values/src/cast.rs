//! Which casts exist, where they may be applied, and how they are carried out.

use crate::{Environment, Result, Type, TypeCatalog, Value, Volatility};

/// Where a cast may be applied. A cast is allowed in its own context and in all greater ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum CastContext {
    Implicit,
    Assignment,
    Explicit,
}

/// The least context in which `from` casts to `to`, if it does. Sees through domains and arrays, and
/// includes casts by way of text, from `unknown`, and between `record` and composite types.
pub fn cast_context(_from: Type, _to: Type, _types: &dyn TypeCatalog) -> Option<CastContext> {
    todo!()
}

/// A cast made ready to run: it converts, applies the target's modifier, and checks its domain.
#[derive(Clone, Debug)]
pub struct Conversion;

impl Conversion {
    /// An `explicit` cast cuts a string that is too long, where any other fails.
    pub fn new(_from: Type, _to: Type, _explicit: bool, _types: &dyn TypeCatalog) -> Result<Conversion> {
        todo!()
    }

    /// Whether every value comes out as it went in, as from int4 to int8 or from varchar to text.
    pub fn is_identity(&self) -> bool {
        todo!()
    }

    pub fn volatility(&self) -> Volatility {
        todo!()
    }

    /// NULL must be passed too, since a domain may refuse it.
    pub fn apply(&self, _value: Value, _env: &dyn Environment) -> Result<Value> {
        todo!()
    }
}
