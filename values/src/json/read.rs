//! Functions and operators that look into a document: extraction, expansion and containment.

use std::fmt::Write;
use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::binary::{Jsonb, Kind, Node};
use super::document::Document;
use super::print::Quoted;
use crate::growth::{try_collect, try_print};
use crate::registry::{Rows, ScalarFn};
use crate::{
    Call, Conversion, Environment, Error, Field, Record, Registry, Result, RowType, Standalone, Type, Value,
    bail, error,
};

pub(super) fn declare(registry: &mut Registry) {
    for ty in ["json", "jsonb"] {
        for (suffix, arrow, result) in [("", "", ty), ("_text", ">", "text")] {
            let extractions: [(_, _, _, _, ScalarFn); 3] = [
                ("object_field", "field_name", "->", "text", field),
                ("array_element", "element_index", "->", "int4", element),
                ("extract_path", "variadic path_elems", "#>", "text[]", extract_path),
            ];
            for (name, argument, symbol, step, body) in extractions {
                let declaration =
                    format!("{ty}_{name}{suffix}(from_json {ty}, {argument} {step}) -> {result}");
                registry.function(&declaration, body);
                registry.operator(&format!("{ty} {symbol}{arrow} {step} -> {result}"), body);
            }
            let declaration =
                format!("{ty}_each{suffix}(from_json {ty}) -> setof (key text, value {result})");
            registry.set_function(&declaration, if suffix.is_empty() { each::<false> } else { each::<true> });
            let declaration =
                format!("{ty}_array_elements{suffix}(from_json {ty}) -> setof (value {result})");
            registry.set_function(&declaration, array_elements);
        }
        registry.set_function(&format!("{ty}_object_keys({ty}) -> setof text"), object_keys);
        registry.function(&format!("{ty}_array_length({ty}) -> int4"), array_length);
        registry.function(&format!("{ty}_typeof({ty}) -> text"), |call| {
            Ok(Document::argument(call, 0)?.kind().name().into())
        });
        registry.function(&format!("{ty}_strip_nulls({ty}) -> {ty}"), |call| {
            let mut text = String::new();
            write_without_nulls(Document::argument(call, 0)?, &mut text)?;
            super::typed(text, call.result)
        });
    }
    declare_tests(registry);
    registry.function("jsonb_pretty(jsonb) -> text", |call| {
        try_print(format_args!("{:#}", call.jsonb(0)?)).map(Value::from)
    });
}

fn declare_tests(registry: &mut Registry) {
    let tests: [(_, _, _, ScalarFn); 5] = [
        ("contains", "@>", "jsonb", |call| Ok(contains(call.jsonb(0)?, call.jsonb(1)?, call.env)?.into())),
        ("contained", "<@", "jsonb", |call| Ok(contains(call.jsonb(1)?, call.jsonb(0)?, call.env)?.into())),
        ("exists", "?", "text", |call| Ok(has_key(call.jsonb(0)?.root(), call.text(1)?).into())),
        ("exists_any", "?|", "text[]", |call| Ok(keys_found(call)?.any(|found| found).into())),
        ("exists_all", "?&", "text[]", |call| Ok(keys_found(call)?.all(|found| found).into())),
    ];
    for (name, symbol, right, body) in tests {
        registry.function(&format!("jsonb_{name}(jsonb, {right}) -> bool"), body);
        registry.operator(&format!("jsonb {symbol} {right} -> bool"), body);
    }
}

fn output(part: Option<Document>, as_text: bool) -> Result<Value> {
    Ok(match part {
        None => Value::Null,
        Some(part) if as_text => part.text()?.map_or(Value::Null, Value::text),
        Some(part) => part.to_value(),
    })
}

fn field(call: &Call) -> Result<Value> {
    output(Document::argument(call, 0)?.field(call.text(1)?)?, call.result.is(Type::TEXT))
}

fn element(call: &Call) -> Result<Value> {
    let (document, index) = (Document::argument(call, 0)?, call.int(1)?);
    let found = match document {
        // PostgreSQL keeps a jsonb scalar as an array of one, and this operator shows it.
        Document::Jsonb(node) if node.kind().is_scalar() => matches!(index, 0 | -1).then_some(document),
        _ => document.element(index)?,
    };
    output(found, call.result.is(Type::TEXT))
}

fn extract_path(call: &Call) -> Result<Value> {
    output(Document::argument(call, 0)?.follow(call.array(1)?.elements())?, call.result.is(Type::TEXT))
}

/// `document[a][b]`. The subscripts are integers or text.
pub fn subscript(document: &Jsonb, subscripts: &[Value]) -> Result<Value> {
    output(Document::Jsonb(document.root()).follow(subscripts)?, false)
}

fn rows(values: impl Iterator<Item = Result<Value>>) -> Result<Rows> {
    Ok(Box::new(try_collect(values)?.into_iter().map(Ok)))
}

fn wrong_kind(action: &str, document: Document) -> Error {
    let kind = match document.kind() {
        Kind::Array => "an array",
        Kind::Object => "an object",
        _ => "a scalar",
    };
    error!(INVALID_PARAMETER_VALUE, "cannot {action} {kind}")
}

fn argument_of_kind<'a>(call: &Call<'a>, kind: Kind, action: &str) -> Result<Document<'a>> {
    let document = Document::argument(call, 0)?;
    if document.kind() == kind { Ok(document) } else { Err(wrong_kind(action, document)) }
}

fn each<const AS_TEXT: bool>(call: &Call) -> Result<Rows> {
    let members = argument_of_kind(call, Kind::Object, "extract members from")?.members()?;
    let value_type = if AS_TEXT { Type::TEXT } else { call.types[0] };
    let shape =
        Arc::new(RowType { fields: vec![Field::new("key", Type::TEXT), Field::new("value", value_type)] });
    rows(members.into_iter().map(|(key, value)| {
        let values = vec![Value::text(key), output(Some(value), AS_TEXT)?];
        Ok(Record { shape: shape.clone(), values }.into())
    }))
}

fn array_elements(call: &Call) -> Result<Rows> {
    let elements = argument_of_kind(call, Kind::Array, "extract elements from")?.elements()?;
    rows(elements.into_iter().map(|element| output(Some(element), call.result.is(Type::TEXT))))
}

fn object_keys(call: &Call) -> Result<Rows> {
    let members = argument_of_kind(call, Kind::Object, "extract keys from")?.members()?;
    rows(members.into_iter().map(|(key, _)| Ok(Value::text(key))))
}

fn array_length(call: &Call) -> Result<Value> {
    let length = match argument_of_kind(call, Kind::Array, "get array length of")? {
        Document::Jsonb(node) => node.len(),
        Document::Json(text) => super::parse::length(text)?,
    };
    Ok(Value::Int(length as i64))
}

fn write_without_nulls(document: Document, out: &mut String) -> Result<()> {
    let (open, close) = match document.kind() {
        Kind::Array => ('[', ']'),
        Kind::Object => ('{', '}'),
        Kind::String => {
            let _ = write!(out, "{}", Quoted(&document.text()?.unwrap_or_default()));
            return Ok(());
        }
        _ => {
            out.push_str(&document.json_text());
            return Ok(());
        }
    };
    let elements = document.elements()?.into_iter().map(|element| (None, element));
    let members = document.members()?.into_iter().filter(|(_, value)| value.kind() != Kind::Null);
    out.push(open);
    for (index, (key, child)) in elements.chain(members.map(|(key, value)| (Some(key), value))).enumerate() {
        if index > 0 {
            out.push(',');
        }
        if let Some(key) = key {
            let _ = write!(out, "{}:", Quoted(&key));
        }
        write_without_nulls(child, out)?;
    }
    out.push(close);
    Ok(())
}

fn has_key(node: Node, key: &str) -> bool {
    node.field(key).is_some() || node.unwrapped().any(|element| element.as_str() == Some(key))
}

fn keys_found<'a>(call: &Call<'a>) -> Result<impl Iterator<Item = bool> + 'a> {
    let root = call.jsonb(0)?.root();
    let strings: FxHashSet<&str> = root.unwrapped().filter_map(|element| element.as_str()).collect();
    let keys = call.array(1)?.elements().iter().filter_map(Value::as_str);
    Ok(keys.map(move |key| root.field(key).is_some() || strings.contains(key)))
}

pub(super) fn contains(outer: &Jsonb, inner: &Jsonb, env: &dyn Environment) -> Result<bool> {
    let (outer, inner) = (outer.root(), inner.root());
    // Only at the top level does an array contain a bare scalar.
    if inner.kind().is_scalar() {
        Ok(outer.unwrapped().any(|element| element == inner))
    } else {
        covers(outer, inner, env)
    }
}

fn covers(outer: Node, inner: Node, env: &dyn Environment) -> Result<bool> {
    match (outer.kind(), inner.kind()) {
        (Kind::Object, Kind::Object) => all(inner.members(), |(key, wanted)| {
            outer.field(key).map_or(Ok(false), |found| covers(found, wanted, env))
        }),
        // This takes the product of the two lengths.
        (Kind::Array, Kind::Array) => all(inner.elements(), |wanted| {
            env.check_interrupts()?;
            Ok(!all(outer.elements(), |found| Ok(!covers(found, wanted, env)?))?)
        }),
        _ => Ok(outer == inner),
    }
}

/// Like [`Iterator::all`], with a test that can fail.
fn all<T>(items: impl Iterator<Item = T>, test: impl FnMut(T) -> Result<bool>) -> Result<bool> {
    items.map(test).find(|passed| !matches!(passed, Ok(true))).unwrap_or(Ok(true))
}

/// Casts jsonb to bool or to a number type.
pub(crate) fn cast_scalar(jsonb: &Jsonb, to: Type) -> Result<Value> {
    let root = jsonb.root();
    match (root.as_bool(), root.as_number()) {
        (Some(value), _) if to.is(Type::BOOL) => Ok(value.into()),
        (_, Some(number)) if !to.is(Type::BOOL) => {
            Conversion::new(Type::NUMERIC, to, true, &Standalone)?.apply(number.into(), &Standalone)
        }
        _ => {
            let kind = if root.kind() == Kind::Number { "numeric" } else { root.kind().name() };
            bail!(INVALID_PARAMETER_VALUE, "cannot cast jsonb {kind} to type {}", to.name(&Standalone))
        }
    }
}
