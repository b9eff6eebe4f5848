//! Operators and functions of arrays.

use rustc_hash::FxHashSet;

use super::ok;
use crate::encoding::text;
use crate::registry::Rows;
use crate::value::check_length;
use crate::{Array, Call, Dimension, Registry, Result, Type, Value, bail, error};

/// Containment searches the shorter array directly, up to this length, and otherwise hashes.
const MAX_LINEAR_SEARCH: usize = 8;

pub(super) fn declare(r: &mut Registry) {
    const A: &str = "anycompatiblearray";
    r.operator(&format!("{A} || anycompatible -> {A}"), |c| push(c, 0, 1)).accepts_null();
    r.operator(&format!("anycompatible || {A} -> {A}"), |c| push(c, 1, 0)).accepts_null();
    r.operator(&format!("{A} || {A} -> {A}"), concatenate).accepts_null();
    r.function(&format!("array_append({A}, anycompatible) -> {A}"), |c| push(c, 0, 1)).accepts_null();
    r.function(&format!("array_prepend(anycompatible, {A}) -> {A}"), |c| push(c, 1, 0)).accepts_null();
    r.function(&format!("array_cat({A}, {A}) -> {A}"), concatenate).accepts_null();
    r.function(&format!("array_position({A}, anycompatible) -> int4"), position).accepts_null();
    r.function(&format!("array_position({A}, anycompatible, int4) -> int4"), position).accepts_null();
    r.function(&format!("array_positions({A}, anycompatible) -> int4[]"), |c| {
        ok(positions(c)?.map(Array::from_iter))
    })
    .accepts_null();
    r.function(&format!("array_remove({A}, anycompatible) -> {A}"), remove).accepts_null();
    r.function(&format!("array_replace({A}, anycompatible, anycompatible) -> {A}"), replace).accepts_null();
    r.function(&format!("width_bucket(anycompatible, {A}) -> int4"), width_bucket);
    r.operator("anyarray @> anyarray -> bool", |c| ok(search(c, 1, 0, false)?));
    r.operator("anyarray <@ anyarray -> bool", |c| ok(search(c, 0, 1, false)?));
    r.operator("anyarray && anyarray -> bool", |c| ok(search(c, 0, 1, true)?));
    r.function("cardinality(anyarray) -> int4", |c| ok(c.array(0)?.elements().len() as i64));
    r.function("array_ndims(anyarray) -> int4", |c| {
        ok(Some(c.array(0)?.dimensions().len() as i64).filter(|&count| count > 0))
    });
    r.function("array_dims(anyarray) -> text", |c| {
        ok(Some(c.array(0)?.bounds_text()).filter(|text| !text.is_empty()))
    });
    r.function("array_length(anyarray, int4) -> int4", |c| {
        ok(dimension(c)?.map(|dimension| dimension.length))
    });
    r.function("array_lower(anyarray, int4) -> int4", |c| ok(dimension(c)?.map(|dimension| dimension.lower)));
    r.function("array_upper(anyarray, int4) -> int4", |c| ok(dimension(c)?.map(Dimension::upper)));
    r.function("array_fill(anyelement, int4[]) -> anyarray", fill).accepts_null();
    r.function("array_fill(anyelement, int4[], int4[]) -> anyarray", fill).accepts_null();
    r.function("trim_array(anyarray, int4) -> anyarray", trim);
    r.function("array_to_string(anyarray, text) -> text", to_string).stable();
    r.function("array_to_string(anyarray, text, text) -> text", to_string).stable().accepts_null();
    r.set_function("unnest(anyarray) -> setof anyelement", unnest);
    r.set_function("generate_subscripts(anyarray, int4) -> setof int4", subscripts);
    r.set_function("generate_subscripts(anyarray, int4, bool) -> setof int4", subscripts);
}

fn dimension(call: &Call) -> Result<Option<Dimension>> {
    Ok(call.array(0)?.dimensions().get((call.int(1)? - 1) as usize).copied())
}

fn lower_bound(array: &Array) -> i32 {
    array.dimensions().first().map_or(1, |dimension| dimension.lower)
}

/// A one-dimensional array with the lower bound of `model`.
fn listed_like(model: &Array, elements: Vec<Value>) -> Result<Value> {
    ok(Array::new(&[Dimension { length: elements.len() as i32, lower: lower_bound(model) }], elements)?)
}

/// Appends or prepends, according to which argument comes first.
fn push(call: &Call, array_index: usize, element_index: usize) -> Result<Value> {
    let empty = Array::default();
    let (array, element) =
        (call.args[array_index].as_array().unwrap_or(&empty), &call.args[element_index..=element_index]);
    if array.dimensions().len() > 1 {
        bail!(DATA_EXCEPTION, "argument must be empty or one-dimensional array");
    }
    listed_like(
        array,
        if array_index == 0 { [array.elements(), element] } else { [element, array.elements()] }.concat(),
    )
}

/// An array with one dimension fewer than the other joins it as one more element.
fn concatenate(call: &Call) -> Result<Value> {
    let (Some(a), Some(b)) = (call.args[0].as_array(), call.args[1].as_array()) else {
        return Ok(call.args[usize::from(call.args[0].is_null())].clone());
    };
    let (outer, inner, added) = match (a.dimensions(), b.dimensions()) {
        ([], _) => return Ok(call.args[1].clone()),
        (_, []) => return Ok(call.args[0].clone()),
        ([outer, inner @ ..], [other, other_inner @ ..]) if inner == other_inner => {
            (outer, inner, other.length)
        }
        ([outer, inner @ ..], element) | (element, [outer, inner @ ..]) if inner == element => {
            (outer, inner, 1)
        }
        _ => {
            return Err(error!(ARRAY_SUBSCRIPT_ERROR, "cannot concatenate incompatible arrays")
                .with_detail("Arrays with differing dimensions are not compatible for concatenation."));
        }
    };
    let dimensions = [&[Dimension { length: outer.length + added, ..*outer }], inner].concat();
    ok(Array::new(&dimensions, [a.elements(), b.elements()].concat())?)
}

fn check_equality(call: &Call) -> Result<()> {
    if !call.types[0].is_ordered(call.env) {
        let element = call.types[0].element(call.env).unwrap_or(call.types[0]);
        bail!(
            UNDEFINED_FUNCTION,
            "could not identify an equality operator for type {}",
            element.name(call.env)
        );
    }
    Ok(())
}

/// Whether any, or else all, of one argument's elements are in the other. NULL is in nothing.
fn search(call: &Call, needles: usize, haystack: usize, any: bool) -> Result<bool> {
    check_equality(call)?;
    let (needles, haystack) = (call.array(needles)?.elements(), call.array(haystack)?.elements());
    let hashed =
        (needles.len().min(haystack.len()) > MAX_LINEAR_SEARCH).then(|| FxHashSet::from_iter(haystack));
    let is_found = |needle: &Value| {
        !needle.is_null()
            && hashed.as_ref().map_or_else(|| haystack.contains(needle), |set| set.contains(needle))
    };
    Ok(if any { needles.iter().any(is_found) } else { needles.iter().all(is_found) })
}

fn positions<'a>(call: &Call<'a>) -> Result<Option<impl Iterator<Item = i64> + use<'a>>> {
    let args = call.args;
    let Some(array) = args[0].as_array() else { return Ok(None) };
    if array.dimensions().len() > 1 {
        bail!(FEATURE_NOT_SUPPORTED, "searching for elements in multidimensional arrays is not supported");
    }
    check_equality(call)?;
    let numbered = array.elements().iter().zip(i64::from(lower_bound(array))..);
    Ok(Some(numbered.filter(move |(element, _)| **element == args[1]).map(|(_, position)| position)))
}

fn position(call: &Call) -> Result<Value> {
    let Some(mut positions) = positions(call)? else { return Ok(Value::Null) };
    if call.args.get(2).is_some_and(Value::is_null) {
        bail!(NULL_VALUE_NOT_ALLOWED, "initial position must not be null");
    }
    ok(positions.find(|&position| Some(position) >= call.optional_int(2)))
}

fn remove(call: &Call) -> Result<Value> {
    let Some(array) = call.args[0].as_array() else { return Ok(Value::Null) };
    if array.dimensions().len() > 1 {
        bail!(FEATURE_NOT_SUPPORTED, "removing elements from multidimensional arrays is not supported");
    }
    check_equality(call)?;
    listed_like(array, array.elements().iter().filter(|element| **element != call.args[1]).cloned().collect())
}

fn replace(call: &Call) -> Result<Value> {
    check_equality(call)?;
    let replace = |element: &Value| if *element == call.args[1] { &call.args[2] } else { element }.clone();
    ok(call.args[0]
        .as_array()
        .map(|array| Array::new(array.dimensions(), array.elements().iter().map(replace).collect()))
        .transpose()?)
}

fn width_bucket(call: &Call) -> Result<Value> {
    let thresholds = call.array(1)?;
    if thresholds.dimensions().len() > 1 {
        bail!(ARRAY_SUBSCRIPT_ERROR, "thresholds must be one-dimensional array");
    }
    if thresholds.elements().iter().any(Value::is_null) {
        bail!(NULL_VALUE_NOT_ALLOWED, "thresholds array must not contain NULLs");
    }
    ok(thresholds.elements().partition_point(|threshold| *threshold <= call.args[0]) as i64)
}

fn fill(call: &Call) -> Result<Value> {
    let numbers = |argument: &Value| -> Result<Vec<i32>> {
        let Some(array) = argument.as_array() else {
            bail!(NULL_VALUE_NOT_ALLOWED, "dimension array or low bound array cannot be null");
        };
        if array.dimensions().len() > 1 {
            bail!(ARRAY_SUBSCRIPT_ERROR, "wrong number of array subscripts");
        }
        let numbers = array.elements().iter().map(|number| number.as_int().map(|number| number as i32));
        numbers
            .collect::<Option<_>>()
            .ok_or_else(|| error!(NULL_VALUE_NOT_ALLOWED, "dimension values cannot be null"))
    };
    let lengths = numbers(&call.args[1])?;
    let lowers = call.args.get(2).map_or_else(|| Ok(vec![1; lengths.len()]), numbers)?;
    if lowers.len() != lengths.len() {
        return Err(error!(ARRAY_SUBSCRIPT_ERROR, "wrong number of array subscripts")
            .with_detail("Low bound array has different size than dimensions array."));
    }
    let dimensions =
        Vec::from_iter(lengths.into_iter().zip(lowers).map(|(length, lower)| Dimension { length, lower }));
    ok(Array::new(&dimensions, vec![call.args[0].clone(); Array::element_count(&dimensions)?])?)
}

fn trim(call: &Call) -> Result<Value> {
    let (array, count) = (call.array(0)?, call.int(1)?);
    let first = array.dimensions().first().copied().unwrap_or(Dimension { length: 0, lower: 1 });
    if !(0..=first.length.into()).contains(&count) {
        bail!(ARRAY_SUBSCRIPT_ERROR, "number of elements to trim must be between 0 and {}", first.length);
    }
    ok(array.slice(&[(None, Some(first.upper() - count))]))
}

fn to_string(call: &Call) -> Result<Value> {
    let (Some(array), Some(separator)) = (call.args[0].as_array(), call.optional_text(1)) else {
        return Ok(Value::Null);
    };
    let (element_type, null) =
        (call.types[0].element(call.env).unwrap_or(Type::UNKNOWN), call.optional_text(2));
    let mut out = Vec::new();
    for (index, element) in
        array.elements().iter().filter(|element| !element.is_null() || null.is_some()).enumerate()
    {
        out.extend(if index > 0 { separator } else { "" }.as_bytes());
        out.extend(null.filter(|_| element.is_null()).unwrap_or("").as_bytes());
        text::write(element, element_type, call.env, &mut out)?;
        check_length(out.len())?;
    }
    ok(text::utf8(&out)?)
}

fn unnest(call: &Call) -> Result<Rows> {
    let (array, count) = (call.args[0].clone(), call.array(0)?.elements().len());
    Ok(Box::new(
        (0..count).map(move |index| ok(array.as_array().map(|array| array.elements()[index].clone()))),
    ))
}

fn subscripts(call: &Call) -> Result<Rows> {
    let subscripts = dimension(call)?
        .into_iter()
        .flat_map(|dimension| i64::from(dimension.lower)..=dimension.upper())
        .map(ok);
    Ok(if call.args.get(2) == Some(&Value::Bool(true)) {
        Box::new(subscripts.rev())
    } else {
        Box::new(subscripts)
    })
}
