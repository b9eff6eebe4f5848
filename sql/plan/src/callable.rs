//! Functions and casts, resolved once at planning. They travel between nodes by signature.

use std::sync::Arc;

use quorate_bind::Binder;
use quorate_catalog::collation::CollationId;
use quorate_context::{Context, access, functions};
use quorate_values::{
    Body, Call, Conversion, Environment, Error, Function, Result, Standalone, Type, Value, Volatility, bail,
};
use serde::{Deserialize, Serialize};

/// A built-in function, operator or aggregate, with the types it is called on.
#[derive(Clone, Serialize, Deserialize)]
#[serde(into = "BuiltinName", try_from = "BuiltinName")]
pub struct Builtin {
    pub function: &'static Function,
    pub types: Vec<Type>,
    pub result: Type,
    /// Set for an operator on two integers, with the bits of its result.
    pub arithmetic: Option<(Arithmetic, u32)>,
}

#[derive(Clone, Copy)]
pub enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
}

impl Arithmetic {
    pub fn named(symbol: &str) -> Option<Arithmetic> {
        Some(match symbol {
            "+" => Arithmetic::Add,
            "-" => Arithmetic::Subtract,
            "*" => Arithmetic::Multiply,
            "/" => Arithmetic::Divide,
            "%" => Arithmetic::Remainder,
            _ => return None,
        })
    }
}

fn arithmetic(function: &Function) -> Option<(Arithmetic, u32)> {
    let bits =
        |ty: Type| [(Type::INT2, 16), (Type::INT4, 32), (Type::INT8, 64)].into_iter().find(|it| it.0 == ty);
    let operator = Arithmetic::named(&function.name)?;
    let takes_integers =
        matches!(function.arguments[..], [left, right] if bits(left).and(bits(right)).is_some());
    Some((operator, bits(function.result).filter(|_| takes_integers)?.1))
}

#[derive(Serialize, Deserialize)]
struct BuiltinName(String, Vec<Type>, Type);

impl Builtin {
    pub fn resolve(signature: &str, types: Vec<Type>, result: Type) -> Result<Builtin> {
        let function = functions::registry().get(signature);
        let function = function.ok_or_else(|| Error::unsupported(format_args!("function {signature}")))?;
        Ok(Builtin { function, types, result, arithmetic: arithmetic(function) })
    }

    #[inline]
    pub fn call<'a>(&'a self, args: &'a [Value], env: &'a dyn Environment) -> Call<'a> {
        Call { args, types: &self.types, result: self.result, env }
    }

    /// Whether strictness spares the function this call.
    #[inline]
    pub fn skips(&self, args: &[Value]) -> bool {
        self.function.strict && args.iter().any(Value::is_null)
    }

    /// Whether it is an aggregate whose partial states can be combined.
    #[inline]
    pub fn is_combinable(&self) -> bool {
        matches!(self.function.body, Body::Aggregate(aggregate) if aggregate.combinable)
    }

    pub(super) fn needs_session(&self) -> bool {
        matches!(self.function.body, Body::Host(_))
    }

    pub(super) fn has_builtin_types(&self) -> bool {
        self.types.iter().chain([&self.result]).all(|ty| ty.builtin().is_some())
    }
}

impl PartialEq for Builtin {
    fn eq(&self, other: &Builtin) -> bool {
        std::ptr::eq(self.function, other.function)
            && self.types == other.types
            && self.result == other.result
    }
}

impl From<Builtin> for BuiltinName {
    fn from(builtin: Builtin) -> BuiltinName {
        BuiltinName(builtin.function.signature.to_string(), builtin.types, builtin.result)
    }
}

impl TryFrom<BuiltinName> for Builtin {
    type Error = Error;

    fn try_from(BuiltinName(signature, types, result): BuiltinName) -> Result<Builtin> {
        Builtin::resolve(&signature, types, result)
    }
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(into = "CastName", try_from = "CastName")]
pub struct Cast {
    pub name: CastName,
    pub conversion: Conversion,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct CastName {
    pub from: Type,
    pub to: Type,
    pub explicit: bool,
}

impl PartialEq for Cast {
    fn eq(&self, other: &Cast) -> bool {
        let (ours, theirs) = (self.name, other.name);
        // Only a modifier makes an explicit cast differ from an implicit one.
        ours.from == theirs.from
            && ours.to == theirs.to
            && (ours.explicit == theirs.explicit || ours.to.modifier < 0)
    }
}

impl From<Cast> for CastName {
    fn from(cast: Cast) -> CastName {
        cast.name
    }
}

impl TryFrom<CastName> for Cast {
    type Error = Error;

    fn try_from(name: CastName) -> Result<Cast> {
        Ok(Cast { name, conversion: Conversion::new(name.from, name.to, name.explicit, &Standalone)? })
    }
}

/// A user's function, with the types it is called on.
pub struct Routine {
    pub function: Arc<quorate_catalog::Function>,
    pub types: Vec<Type>,
    pub result: Type,
    /// Set if its body is one expression, which reads no table and calls nothing volatile.
    pub formula: Option<Formula>,
    /// That of its parameters, if the call gives them one.
    pub collation: Option<CollationId>,
}

#[derive(Clone, Copy)]
pub struct Formula {
    pub may_fail: bool,
}

impl Routine {
    pub fn new(function: Arc<quorate_catalog::Function>, types: Vec<Type>, result: Type) -> Self {
        Self { function, types, result, formula: None, collation: None }
    }

    /// Binds its body. One that was stored as a tree has the collations that it was created with.
    pub fn binder<'a>(&self, cx: &'a Context) -> Binder<'a> {
        Binder {
            collation: self.collation.filter(|_| self.function.body.source().is_some()),
            ..Binder::new(cx)
        }
    }

    /// A formula is not volatile, though by default it is declared so. None counts as
    /// immutable, since a call needs a session.
    pub(super) fn volatility(&self) -> Volatility {
        match self.formula {
            Some(_) => Volatility::Stable,
            None => self.function.volatility.max(Volatility::Stable),
        }
    }
}

impl Routine {
    /// PostgreSQL inlines a formula, so that it sees what its caller sees however it is declared.
    pub fn takes_snapshots(&self) -> bool {
        self.function.volatility == Volatility::Volatile && self.formula.is_none()
    }

    /// Gives `body` a context with the function's role and settings, and with its caller's catalog and snapshot.
    pub fn enter<T>(&self, cx: &Context, body: impl FnOnce(&Context) -> Result<T>) -> Result<T> {
        let function = &self.function;
        if cx.is_unconfirmed() {
            bail!(CANNOT_CONNECT_NOW, "a function cannot be called until the catalog is confirmed");
        } else if !function.security_definer && function.settings.is_empty() {
            return body(cx);
        }
        // The right to call a trigger's function is checked when the trigger is created.
        if !function.is_trigger() {
            access::require_execute(cx, function.id)?;
        }
        cx.session().as_function(function, || {
            let inner = cx.with_current_settings();
            inner.share_snapshot(cx);
            body(&inner)
        })
    }
}

impl PartialEq for Routine {
    fn eq(&self, other: &Routine) -> bool {
        self.function.id == other.function.id
            && self.types == other.types
            && self.collation == other.collation
    }
}
