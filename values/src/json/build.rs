//! Makes JSON from SQL values: `to_json`, the constructors and the aggregates.
//!
//! All of them write text, spaced as PostgreSQL spaces it; their jsonb forms parse that text.

use std::fmt::Write;

use super::binary::MAX_BYTES;
use super::parse::is_number;
use super::print::Quoted;
use super::typed;
use crate::datetime::xsd;
use crate::encoding::text;
use crate::growth::try_append;
use crate::{Accumulator, Array, Call, Dimension, Environment, Registry, Result, Type, Value, bail};

pub(super) fn declare(registry: &mut Registry) {
    for ty in ["json", "jsonb"] {
        registry.function(&format!("to_{ty}(anyelement) -> {ty}"), to_json).stable();
        for arguments in ["", "variadic any"] {
            registry
                .function(&format!("{ty}_build_array({arguments}) -> {ty}"), build_array)
                .stable()
                .accepts_null();
            registry
                .function(&format!("{ty}_build_object({arguments}) -> {ty}"), build_object)
                .stable()
                .accepts_null();
        }
        registry.function(&format!("{ty}_object(text[]) -> {ty}"), object_from_pairs);
        registry.function(&format!("{ty}_object(text[], text[]) -> {ty}"), object_from_keys_and_values);
        let start = || Box::<Collected>::default() as Box<dyn Accumulator>;
        registry.aggregate(&format!("{ty}_agg(anyelement) -> {ty}"), start).stable().accepts_null();
        registry.aggregate(&format!("{ty}_object_agg(any, any) -> {ty}"), start).stable().accepts_null();
    }
    for head in ["array_to_json(anyarray", "row_to_json(record"] {
        registry.function(&format!("{head}) -> json"), to_json).stable();
        registry.function(&format!("{head}, bool) -> json"), to_json).stable();
    }
}

struct Writer<'a> {
    out: &'a mut String,
    env: &'a dyn Environment,
}

impl Writer<'_> {
    fn quoted(&mut self, text: &str) -> Result<()> {
        try_append(self.out, Quoted(text))
    }

    fn list<T>(
        &mut self,
        [open, separator, close]: [&str; 3],
        items: impl IntoIterator<Item = T>,
        mut write: impl FnMut(&mut Self, T) -> Result<()>,
    ) -> Result<()> {
        self.out.push_str(open);
        for (index, item) in items.into_iter().enumerate() {
            self.out.push_str(if index > 0 { separator } else { "" });
            write(self, item)?;
        }
        self.out.push_str(close);
        Ok(())
    }

    /// Writes a value as JSON. `separator` goes between the outermost elements or fields.
    fn value(&mut self, value: &Value, ty: Type, separator: &str) -> Result<()> {
        let ty = ty.base(self.env);
        match value {
            Value::Null => self.out.push_str("null"),
            Value::Jsonb(jsonb) => drop(write!(self.out, "{jsonb}")),
            Value::Text(json) if ty.is(Type::JSON) => self.out.push_str(json),
            Value::Custom(_) if let Some(cast) = crate::types::registered_cast(ty, Type::JSON) => {
                let call = Call {
                    args: std::slice::from_ref(value),
                    types: &[ty],
                    result: Type::JSON,
                    env: self.env,
                };
                self.out.push_str((cast.body)(&call)?.as_str().unwrap_or("null"));
            }
            Value::Array(array) => {
                let element = ty.element(self.env).unwrap_or(Type::TEXT);
                self.array(array.elements(), array.dimensions(), element, separator)?;
            }
            Value::Record(record) => {
                let fields = record.shape.fields.iter().zip(&record.values);
                self.list(["{", separator, "}"], fields, |writer, (field, value)| {
                    writer.quoted(&field.name)?;
                    writer.out.push(':');
                    writer.value(value, field.ty, ",")
                })?;
            }
            _ => {
                let text = self.scalar_text(value, ty)?;
                let is_bare = match ty.unmodified() {
                    Type::INT2 | Type::INT4 | Type::INT8 | Type::BOOL => true,
                    Type::FLOAT4 | Type::FLOAT8 | Type::NUMERIC => is_number(&text),
                    _ => false,
                };
                if is_bare { self.out.push_str(&text) } else { self.quoted(&text)? }
            }
        }
        if self.out.len() > MAX_BYTES {
            bail!(PROGRAM_LIMIT_EXCEEDED, "JSON value exceeds the maximum of {MAX_BYTES} bytes");
        }
        Ok(quorate_memory::check()?)
    }

    fn array(
        &mut self,
        elements: &[Value],
        dimensions: &[Dimension],
        ty: Type,
        separator: &str,
    ) -> Result<()> {
        let brackets = ["[", separator, "]"];
        match dimensions {
            [] | [_] => self.list(brackets, elements, |writer, element| writer.value(element, ty, ",")),
            [outer, inner @ ..] => {
                let slices = elements.chunks(elements.len() / outer.length as usize);
                self.list(brackets, slices, |writer, slice| writer.array(slice, inner, ty, ","))
            }
        }
    }

    /// Dates and times take the ISO 8601 form, whatever the session's style.
    fn scalar_text(&self, value: &Value, ty: Type) -> Result<String> {
        match value {
            Value::Bool(value) => Ok(value.to_string()),
            _ => xsd(value, ty, self.env).map_or_else(|| text::to_string(value, ty, self.env), Ok),
        }
    }

    fn member(&mut self, key: (&Value, Type), value: (&Value, Type)) -> Result<()> {
        let key_type = key.1.base(self.env);
        if key.0.is_null() {
            bail!(INVALID_PARAMETER_VALUE, "key must not be null");
        }
        if matches!(key.0, Value::Array(_) | Value::Record(_) | Value::Jsonb(_)) || key_type.is(Type::JSON) {
            bail!(INVALID_PARAMETER_VALUE, "key value must be scalar, not array, composite, or json");
        }
        self.quoted(&self.scalar_text(key.0, key_type)?)?;
        self.out.push_str(" : ");
        self.value(value.0, value.1, ",")
    }
}

/// Appends what `to_json` makes of a value.
pub fn write_value(out: &mut String, value: &Value, ty: Type, env: &dyn Environment) -> Result<()> {
    Writer { out, env }.value(value, ty, ",")
}

fn written(call: &Call, write: impl FnOnce(&mut Writer) -> Result<()>) -> Result<Value> {
    let mut out = String::new();
    write(&mut Writer { out: &mut out, env: call.env })?;
    typed(out, call.result)
}

fn to_json(call: &Call) -> Result<Value> {
    let separator = if call.args.get(1) == Some(&Value::Bool(true)) { ",\n " } else { "," };
    written(call, |writer| writer.value(&call.args[0], call.types[0], separator))
}

fn build_array(call: &Call) -> Result<Value> {
    let arguments = call.args.iter().zip(call.types);
    written(call, |writer| {
        writer.list(["[", ", ", "]"], arguments, |writer, (value, &ty)| writer.value(value, ty, ","))
    })
}

fn build_object(call: &Call) -> Result<Value> {
    if !call.args.len().is_multiple_of(2) {
        bail!(INVALID_PARAMETER_VALUE, "argument list must have even number of elements");
    }
    let argument = |index: usize| (&call.args[index], call.types[index]);
    written(call, |writer| {
        let keys = (0..call.args.len()).step_by(2);
        writer.list(["{", ", ", "}"], keys, |writer, key| writer.member(argument(key), argument(key + 1)))
    })
}

fn text_object<'a>(call: &Call, pairs: impl Iterator<Item = (&'a Value, &'a Value)>) -> Result<Value> {
    written(call, |writer| {
        writer.list(["{", ", ", "}"], pairs, |writer, (key, value)| {
            if key.is_null() {
                bail!(NULL_VALUE_NOT_ALLOWED, "null value not allowed for object key");
            }
            writer.member((key, Type::TEXT), (value, Type::TEXT))
        })
    })
}

fn object_from_pairs(call: &Call) -> Result<Value> {
    let array = call.array(0)?;
    match array.dimensions() {
        [list] if list.length % 2 != 0 => {
            bail!(ARRAY_SUBSCRIPT_ERROR, "array must have even number of elements")
        }
        [_, row] if row.length != 2 => bail!(ARRAY_SUBSCRIPT_ERROR, "array must have two columns"),
        [_, _, _, ..] => bail!(ARRAY_SUBSCRIPT_ERROR, "wrong number of array subscripts"),
        _ => text_object(call, array.elements().chunks_exact(2).map(|pair| (&pair[0], &pair[1]))),
    }
}

fn object_from_keys_and_values(call: &Call) -> Result<Value> {
    let (keys, values): (&Array, &Array) = (call.array(0)?, call.array(1)?);
    if keys.dimensions().len() > 1 || keys.dimensions().len() != values.dimensions().len() {
        bail!(ARRAY_SUBSCRIPT_ERROR, "wrong number of array subscripts");
    }
    if keys.elements().len() != values.elements().len() {
        bail!(ARRAY_SUBSCRIPT_ERROR, "mismatched array dimensions");
    }
    text_object(call, keys.elements().iter().zip(values.elements()))
}

/// The elements, or with two arguments the members, gathered so far.
#[derive(Default)]
struct Collected {
    text: String,
    is_object: bool,
}

impl Accumulator for Collected {
    fn add(&mut self, row: &Call) -> Result<()> {
        let is_first = self.text.is_empty();
        let mut writer = Writer { out: &mut self.text, env: row.env };
        writer.out.push_str(if is_first { "" } else { ", " });
        if let [key, value] = row.args {
            self.is_object = true;
            return writer.member((key, row.types[0]), (value, row.types[1]));
        }
        if !is_first && matches!(row.args[0], Value::Array(_) | Value::Record(_)) {
            writer.out.push_str("\n ");
        }
        writer.value(&row.args[0], row.types[0], ",")
    }

    fn finish(&self, call: &Call) -> Result<Value> {
        match (self.text.as_str(), self.is_object) {
            ("", _) => Ok(Value::Null),
            (members, true) => typed(format!("{{ {members} }}"), call.result),
            (elements, false) => typed(format!("[{elements}]"), call.result),
        }
    }
}
