//! From the type of a file's column to that of the table's.

use arrow_array::Array;
use arrow_schema::FieldRef;
use quorate_values::encoding::text;
use quorate_values::{
    CastContext, Conversion, Environment, Result, Standalone, Type, Value, bail, cast_context, error,
};

use crate::decode::{self, Shape};

enum Method {
    Cast(Conversion),
    /// A cast that could drop a fraction or a time of day, and the cast back that shows whether it did.
    ExactCast(Conversion, Conversion),
    TextInput,
}

pub(crate) struct Assignment {
    field: FieldRef,
    /// Whether each value is taken as one JSON text, whatever it holds.
    is_json: bool,
    from: Shape,
    column: Type,
    /// The column's type or, for a list, that of its elements.
    to: Type,
    method: Method,
}

impl Assignment {
    pub(crate) fn new(name: &str, field: FieldRef, column: Type, env: &dyn Environment) -> Result<Self> {
        let (shape, base) = (Shape::of(&field)?, column.base(env));
        let takes_json = matches!(base.unmodified(), Type::JSON | Type::JSONB | Type::TEXT | Type::VARCHAR);
        let is_json = takes_json && (shape.is_json() || shape.dimensions > 0);
        let from = if is_json { Shape { scalar: Type::TEXT, dimensions: 0 } } else { shape };
        let to = if from.dimensions > 0 { base.element(env) } else { Some(column) };
        let Some(to) = to.filter(|_| !from.is_json()) else {
            let (ty, held) = (column.name(env), if from.is_json() { "structs or maps" } else { "lists" });
            return Err(error!(
                DATATYPE_MISMATCH,
                "column \"{name}\" is of type {ty} but the file has {held}"
            )
            .with_hint("A jsonb column can hold them."));
        };
        let (source, target) = (from.scalar.unmodified(), to.base(env).unmodified());
        let cast = |from, to| Conversion::new(from, to, false, env);
        let method = match (source, target) {
            (Type::FLOAT4 | Type::FLOAT8 | Type::NUMERIC, Type::INT2 | Type::INT4 | Type::INT8)
            | (Type::TIMESTAMP | Type::TIMESTAMPTZ, Type::DATE) => {
                Method::ExactCast(cast(source, to)?, cast(target, source)?)
            }
            (Type::BYTEA, Type::BYTEA) => Method::Cast(cast(source, to)?),
            // The cast from a float to numeric keeps only 15 digits.
            (Type::TEXT | Type::BYTEA, _) | (Type::FLOAT4 | Type::FLOAT8, Type::NUMERIC) => Method::TextInput,
            _ => match cast_context(source, target, env) {
                None | Some(CastContext::Explicit) => Method::TextInput,
                Some(_) => Method::Cast(cast(source, to)?),
            },
        };
        Ok(Self { field, is_json, from, column, to, method })
    }

    pub(crate) fn read(&self, array: &dyn Array, row: usize, env: &dyn Environment) -> Result<Value> {
        if self.is_json {
            let text = crate::json::text_of(&self.field, array, row)?;
            return self.convert(text.map_or(Value::Null, |text| Value::text(&text)), env);
        }
        let value = decode::cell(&self.field, array, row, &|value| self.convert(value, env))?;
        if self.from.dimensions > 0 { check_domain(value, self.column, env) } else { Ok(value) }
    }

    fn convert(&self, value: Value, env: &dyn Environment) -> Result<Value> {
        let source = self.from.scalar;
        if let Some(Ok(uuid)) = value.as_bytes().map(<[u8; 16]>::try_from)
            && self.to.base(env).is(Type::UUID)
        {
            return check_domain(Value::Uuid(uuid), self.to, env);
        }
        match (&self.method, &value) {
            (Method::Cast(cast), _) => cast.apply(value, env),
            (Method::ExactCast(cast, back), _) => {
                let converted = cast.apply(value.clone(), env)?;
                if back.apply(converted.clone(), env)? != value {
                    let (text, ty) = (text::to_string(&value, source, env)?, self.to.name(env));
                    bail!(INVALID_TEXT_REPRESENTATION, "type {ty} cannot hold {text} exactly");
                }
                Ok(converted)
            }
            (Method::TextInput, Value::Null) => check_domain(value, self.to, env),
            (Method::TextInput, Value::Text(text)) => text::parse(text, self.to, env),
            // Some writers do not mark their strings as such.
            (Method::TextInput, Value::Bytea(bytes)) => match std::str::from_utf8(bytes) {
                Ok(text) => self.convert(decode::string(text)?, env),
                Err(_) => bail!(CHARACTER_NOT_IN_REPERTOIRE, "invalid byte sequence for encoding \"UTF8\""),
            },
            (Method::TextInput, _) => {
                text::parse(&text::to_string(&value, source, &Standalone)?, self.to, env)
            }
        }
    }
}

fn check_domain(value: Value, ty: Type, env: &dyn Environment) -> Result<Value> {
    if ty.builtin().is_none() && !ty.base(env).is(ty) {
        env.check_domain(ty, &value)?;
    }
    Ok(value)
}
