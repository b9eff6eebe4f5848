//! Which casts exist, where they may be applied, and how they are carried out.

mod builtin;
mod modifier;

pub(crate) use builtin::{fit_float, fit_int};
pub(crate) use modifier::apply_modifier;

use crate::encoding::text;
use crate::registry::ScalarFn;
use crate::{Call, Category, Environment, Kind, Record, Result, Type, TypeCatalog, Value, Volatility, error};

/// Where a cast may be applied. A cast is allowed in its own context and in all greater ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
pub enum CastContext {
    Implicit,
    Assignment,
    Explicit,
}

#[derive(Clone, Debug)]
enum Method {
    /// The value is already one of the target type.
    Keep,
    Function(ScalarFn, Volatility),
    /// Print the value, and read that as the target type.
    ViaText,
    /// Convert each element of an array.
    Elements,
    /// Convert each field of a record.
    Fields,
}

/// The least context in which `from` casts to `to`, if it does. Sees through domains and arrays, and
/// includes casts by way of text, from `unknown`, and between `record` and composite types.
pub fn cast_context(from: Type, to: Type, types: &dyn TypeCatalog) -> Option<CastContext> {
    find(from.base(types).unmodified(), to.base(types).unmodified(), types).map(|cast| cast.0)
}

/// The context of the cast between two built-in types, if `pg_cast` lists one.
pub fn listed_cast(from: Type, to: Type) -> Option<CastContext> {
    builtin::find(from, to).filter(|_| from != to).map(|cast| cast.0)
}

fn find(from: Type, to: Type, types: &dyn TypeCatalog) -> Option<(CastContext, Method)> {
    if from == to || to == Type::ANY || to.is_polymorphic() && from != Type::UNKNOWN {
        return Some((CastContext::Implicit, Method::Keep));
    }
    if let Some(cast) = builtin::find(from, to) {
        return Some(cast);
    }
    let (source, target) = (from.info(types).ok()?, to.info(types).ok()?);
    Some(match (&source.kind, &target.kind) {
        _ if from == Type::UNKNOWN => (CastContext::Implicit, Method::ViaText),
        (Kind::Composite(_), _) if to == Type::RECORD => (CastContext::Implicit, Method::Keep),
        (_, Kind::Composite(_)) if from == Type::RECORD => (CastContext::Implicit, Method::Fields),
        (Kind::Range(from), Kind::Multirange(to)) if from == to => {
            (CastContext::Explicit, Method::Function(crate::range::to_multirange, Volatility::Immutable))
        }
        (Kind::Array { element: from }, Kind::Array { element })
            if !matches!(to, Type::INT2VECTOR | Type::OIDVECTOR) =>
        {
            (cast_context(Type::new(*from), Type::new(*element), types)?, Method::Elements)
        }
        _ if target.category == Category::String => (CastContext::Assignment, Method::ViaText),
        _ if source.category == Category::String => (CastContext::Explicit, Method::ViaText),
        _ => return None,
    })
}

/// Whether a type's text form depends on settings or on the catalog.
fn text_volatility(ty: Type, types: &dyn TypeCatalog) -> Volatility {
    use Category::{Array, Composite, DateTime, Enum, Pseudo, Range, Timespan};
    let is_stable =
        matches!(ty.category(types), Array | Composite | DateTime | Enum | Pseudo | Range | Timespan);
    if is_stable || ty.is_object_name() { Volatility::Stable } else { Volatility::Immutable }
}

/// A cast made ready to run: it converts, applies the target's modifier, and checks its domain.
#[derive(Clone, Debug)]
pub struct Conversion {
    from: Type,
    /// The target beneath any domain, with a modifier only if it must be applied.
    to: Type,
    domain: Option<Type>,
    explicit: bool,
    method: Method,
    elements: Option<Box<Conversion>>,
    declared_volatility: Volatility,
}

impl Conversion {
    /// An `explicit` cast cuts a string that is too long, where any other fails.
    pub fn new(from: Type, to: Type, explicit: bool, types: &dyn TypeCatalog) -> Result<Conversion> {
        let (source, mut target) = (from.base(types), to.base(types));
        let domain = (!target.is(to) && !from.is(to)).then_some(to);
        let (_, mut method) = find(source.unmodified(), target.unmodified(), types).ok_or_else(|| {
            error!(CANNOT_COERCE, "cannot cast type {} to {}", from.name(types), to.name(types))
        })?;
        if source == target {
            target = target.unmodified();
        }
        let mut elements = None;
        if let (Some(from), Some(to)) = (source.element(types), target.element(types))
            && matches!(method, Method::Keep | Method::Elements)
        {
            elements = Some(Box::new(Conversion::new(from, to, explicit, types)?))
                .filter(|inner| !inner.is_identity());
            method = if elements.is_some() { Method::Elements } else { Method::Keep };
            target = target.unmodified();
        }
        let declared_volatility = match method {
            Method::Keep | Method::Elements => {
                elements.as_ref().map_or(Volatility::Immutable, |inner| inner.declared_volatility)
            }
            Method::Function(_, volatility) => volatility,
            // No setting changes how a time of day is printed.
            Method::ViaText if source.is(Type::TIME) || source.is(Type::TIMETZ) => {
                text_volatility(target, types)
            }
            Method::ViaText => text_volatility(source, types).max(text_volatility(target, types)),
            Method::Fields => Volatility::Immutable,
        };
        Ok(Conversion { from: source, to: target, domain, explicit, method, elements, declared_volatility })
    }

    /// Whether every value comes out as it went in, as from int4 to int8 or from varchar to text.
    pub fn is_identity(&self) -> bool {
        matches!(self.method, Method::Keep) && self.to.modifier < 0 && self.domain.is_none()
    }

    /// Immutable only if the conversion needs no session, and so may be run early or on another node.
    pub fn volatility(&self) -> Volatility {
        let is_styled = matches!(self.from.unmodified(), Type::FLOAT4 | Type::FLOAT8 | Type::BYTEA);
        match (&self.method, &self.elements) {
            _ if self.domain.is_some() => Volatility::Stable,
            (_, Some(inner)) => inner.volatility(),
            (Method::Fields, _) => Volatility::Stable,
            (Method::ViaText, _) if is_styled => Volatility::Stable,
            _ => self.declared_volatility,
        }
    }

    /// What PostgreSQL declares, which decides whether an index or a generated column may use the cast.
    /// It overlooks domain checks, `extra_float_digits` and `bytea_output`.
    pub fn declared_volatility(&self) -> Volatility {
        self.declared_volatility
    }

    /// NULL must be passed too, since a domain may refuse it.
    pub fn apply(&self, value: Value, env: &dyn Environment) -> Result<Value> {
        let value = if value.is_null() {
            value
        } else {
            apply_modifier(self.convert(value, env)?, self.to, self.explicit)?
        };
        if let Some(domain) = self.domain {
            env.check_domain(domain, &value)?;
        }
        Ok(value)
    }

    fn convert(&self, value: Value, env: &dyn Environment) -> Result<Value> {
        match (&self.method, &value, &self.elements) {
            (Method::Function(convert, _), ..) => convert(&Call {
                args: std::slice::from_ref(&value),
                types: &[self.from],
                result: self.to,
                env,
            }),
            (Method::ViaText, ..) => {
                // Only an interval's modifier changes how it is read. Others apply afterwards.
                let to = if self.to.is(Type::INTERVAL) { self.to } else { self.to.unmodified() };
                match value.as_str() {
                    Some(string) => text::parse(string, to, env),
                    None => text::parse(&text::to_string(&value, self.from, env)?, to, env),
                }
            }
            (_, Value::Array(array), Some(inner)) => {
                Ok(array.map(|element| inner.apply(element.clone(), env))?.into())
            }
            (Method::Fields, Value::Record(record), _) => Ok(self.convert_fields(record, env)?.into()),
            _ => Ok(value),
        }
    }

    fn convert_fields(&self, record: &Record, env: &dyn Environment) -> Result<Record> {
        let shape = self.to.row_type(env).unwrap_or_default();
        if shape.fields.len() != record.values.len() {
            let amount = if record.values.len() < shape.fields.len() { "few" } else { "many" };
            return Err(error!(
                CANNOT_COERCE,
                "cannot cast type {} to {}",
                self.from.name(env),
                self.to.name(env)
            )
            .with_detail(format!("Input has too {amount} columns.")));
        }
        let fields = record.shape.fields.iter().zip(&shape.fields).zip(&record.values);
        let values = fields.map(|((from, to), value)| {
            Conversion::new(from.ty, to.ty, self.explicit, env)?.apply(value.clone(), env)
        });
        Ok(Record { values: crate::growth::try_collect(values)?, shape })
    }
}
