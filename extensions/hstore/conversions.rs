//! Between an `hstore` and arrays, rows and JSON.

use std::sync::Arc;

use quorate_values::encoding::text;
use quorate_values::growth::{try_append, try_collect};
use quorate_values::json::{Quoted, is_number};
use quorate_values::registry::ScalarFn;
use quorate_values::{
    Array, Call, Dimension, Field, Record, Registry, Result, RowType, Text, Type, Value, bail, ok, rows,
};

use super::{Hstore, Pair, required_key};

pub(super) fn declare(r: &mut Registry) {
    for name in ["hstore", "tconvert"] {
        r.function(&format!("{name}(text, text) -> hstore"), |c| match c.args[0] {
            Value::Null => Ok(Value::Null),
            _ => from_pairs([(&c.args[0], &c.args[1])]),
        })
        .accepts_null();
    }
    r.function("hstore(text[]) -> hstore", from_array);
    r.function("hstore(text[], text[]) -> hstore", from_keys_and_values).accepts_null();
    // The fields of a row are read and printed by the session's settings and domains.
    r.function("hstore(record) -> hstore", from_record).stable().accepts_null();
    r.function("populate_record(anyelement, hstore) -> anyelement", populate).stable().accepts_null();
    r.operator("anyelement #= hstore -> anyelement", populate).stable().accepts_null();
    r.function("akeys(hstore) -> text[]", |c| ok(Array::from(keys(c)?)));
    r.function("avals(hstore) -> text[]", |c| ok(Array::from(values(c)?)));
    r.set_function("skeys(hstore) -> setof text", |c| rows(keys(c)?));
    r.set_function("svals(hstore) -> setof text", |c| rows(values(c)?));
    r.set_function("each(hs hstore) -> setof (key text, value text)", |c| {
        let shape =
            Arc::new(RowType { fields: ["key", "value"].map(|name| Field::new(name, Type::TEXT)).into() });
        let row = |pair: &[Value]| Record { shape: shape.clone(), values: pair.to_vec() }.into();
        rows(items(c)?.chunks(2).map(row).collect())
    });
    let arrays: [(&str, &str, ScalarFn); 2] =
        [("%%", "array", |c| ok(Array::from(items(c)?))), ("%#", "matrix", matrix)];
    for (symbol, name, body) in arrays {
        r.operator(&format!("{symbol} hstore -> text[]"), body);
        r.function(&format!("hstore_to_{name}(hstore) -> text[]"), body);
    }
    for ty in ["json", "jsonb"] {
        r.function(&format!("hstore_to_{ty}(hstore) -> {ty}"), |c| to_json(c, false));
        r.function(&format!("hstore_to_{ty}_loose(hstore) -> {ty}"), |c| to_json(c, true));
    }
}

fn from_pairs<'a>(pairs: impl IntoIterator<Item = (&'a Value, &'a Value)>) -> Result<Value> {
    let text = |value: &Value| value.as_str().map(Text::new);
    let pairs = pairs.into_iter().map(|(key, value)| Ok((required_key(text(key))?, text(value))));
    Hstore::new(try_collect(pairs)?).map(Value::custom)
}

pub(super) fn from_array(call: &Call) -> Result<Value> {
    let array = call.array(0)?;
    match array.dimensions() {
        [only] if only.length % 2 == 1 => {
            bail!(ARRAY_SUBSCRIPT_ERROR, "array must have even number of elements")
        }
        [_, inner] if inner.length != 2 => bail!(ARRAY_SUBSCRIPT_ERROR, "array must have two columns"),
        [_, _, _, ..] => bail!(ARRAY_SUBSCRIPT_ERROR, "wrong number of array subscripts"),
        _ => from_pairs(array.elements().as_chunks().0.iter().map(|[key, value]| (key, value))),
    }
}

fn from_keys_and_values(call: &Call) -> Result<Value> {
    let (Some(keys), values) = (call.args[0].as_array(), call.args[1].as_array()) else {
        return Ok(Value::Null);
    };
    if [keys].into_iter().chain(values).any(|array| array.dimensions().len() > 1) {
        bail!(ARRAY_SUBSCRIPT_ERROR, "wrong number of array subscripts");
    } else if values.is_some_and(|values| values.dimensions() != keys.dimensions()) {
        bail!(ARRAY_SUBSCRIPT_ERROR, "arrays must have same bounds");
    }
    let null = Value::Null;
    let values = values.into_iter().flat_map(Array::elements).chain(std::iter::repeat(&null));
    from_pairs(keys.elements().iter().zip(values))
}

/// The first argument as a row. A null one has nulls for fields.
fn record(call: &Call) -> Result<Record> {
    match (call.args[0].as_record(), call.types[0].row_type(call.env)) {
        (Some(record), _) => Ok(record.as_type(call.types[0], call.env).into_owned()),
        (None, Some(shape)) => Ok(Record { values: vec![Value::Null; shape.fields.len()], shape }),
        (None, None) if call.types[0].is(Type::RECORD) => {
            bail!(WRONG_OBJECT_TYPE, "record type has not been registered")
        }
        (None, None) => bail!(DATATYPE_MISMATCH, "first argument must be a rowtype"),
    }
}

fn from_record(call: &Call) -> Result<Value> {
    let record = record(call)?;
    let pair = |(field, value): (&Field, &Value)| -> Result<Pair> {
        let printed = (!value.is_null()).then(|| text::to_string(value, field.ty, call.env)).transpose()?;
        Ok((field.name.clone(), printed.map(Text::from)))
    };
    Hstore::new(try_collect(record.shape.fields.iter().zip(&record.values).map(pair))?).map(Value::custom)
}

fn populate(call: &Call) -> Result<Value> {
    let mut record = record(call)?;
    let Some(hstore) = call.args[1].as_custom::<Hstore>() else { return Ok(call.args[0].clone()) };
    let is_domain = |ty: Type| !ty.base(call.env).is(ty);
    for (field, value) in record.shape.fields.iter().zip(&mut record.values) {
        *value = match hstore.get(&field.name) {
            Some(Some(written)) => text::parse(written, field.ty, call.env)?,
            None if !call.args[0].is_null() => continue,
            _ if is_domain(field.ty) => {
                call.env.check_domain(field.ty, &Value::Null).map(|()| Value::Null)?
            }
            _ => Value::Null,
        };
    }
    let value = Record::new(record.shape, record.values)?.into();
    if is_domain(call.result) {
        call.env.check_domain(call.result, &value)?;
    }
    Ok(value)
}

fn items(call: &Call) -> Result<Vec<Value>> {
    try_collect(call.custom::<Hstore>(0)?.items().map(|item| ok(item.cloned())))
}

fn keys(call: &Call) -> Result<Vec<Value>> {
    Ok(items(call)?.into_iter().step_by(2).collect())
}

fn values(call: &Call) -> Result<Vec<Value>> {
    Ok(items(call)?.into_iter().skip(1).step_by(2).collect())
}

fn matrix(call: &Call) -> Result<Value> {
    let items = items(call)?;
    let dimensions = [items.len() as i32 / 2, 2].map(|length| Dimension { length, lower: 1 });
    ok(if items.is_empty() { Array::default() } else { Array::new(&dimensions, items)? })
}

/// If `is_loose`, values that look like numbers or booleans become those.
pub(super) fn to_json(call: &Call, is_loose: bool) -> Result<Value> {
    let mut json = String::from("{");
    for (index, (key, value)) in call.custom::<Hstore>(0)?.0.iter().enumerate() {
        try_append(&mut json, format_args!("{}{}: ", if index == 0 { "" } else { ", " }, Quoted(key)))?;
        match value.as_deref() {
            None => json += "null",
            Some("t") if is_loose => json += "true",
            Some("f") if is_loose => json += "false",
            Some(number) if is_loose && is_number(number) => json += number,
            Some(other) => try_append(&mut json, Quoted(other))?,
        }
    }
    text::parse(&(json + "}"), call.result, call.env)
}
