//! Taking paths apart, joining them, and testing them alone or in arrays.

use quorate_values::registry::ScalarFn;
use quorate_values::{Call, Environment, Error, Registry, Result, Value, bail, check_length, ok};

use super::{Held, Path, Pattern, WordQuery, Written};

/// How a path may stand to the other operand.
type Test = fn(&Path, &Value, &dyn Environment) -> Result<bool>;

const IS_ANCESTOR: Test = |path, other, _| Ok(path.leads_to(held(other)?));
const IS_DESCENDANT: Test = |path, other, _| Ok(held::<Path>(other)?.leads_to(path));
const FITS: Test =
    |path, patterns, env| Ok(find(patterns, |each| held::<Pattern>(each)?.matches(path, env))?.is_some());
const HAS_WORDS: Test = |path, query, env| held::<WordQuery>(query)?.matches(path, env);

/// A test of a path or of an array of them, written with the paths on the left and with them on the right.
struct Operator {
    symbols: [&'static str; 2],
    /// The names of its functions for one path, and then for an array. An empty one does not exist.
    names: [[&'static str; 2]; 2],
    other: &'static str,
    bodies: [ScalarFn; 2],
}

const OPERATORS: [Operator; 5] = [
    Operator {
        symbols: ["@>", "<@"],
        names: [["ltree_isparent", ""], ["_ltree_isparent", "_ltree_r_isparent"]],
        other: "ltree",
        bodies: [|c| holds(c, 0, IS_ANCESTOR), |c| holds(c, 1, IS_ANCESTOR)],
    },
    Operator {
        symbols: ["<@", "@>"],
        names: [["ltree_risparent", ""], ["_ltree_risparent", "_ltree_r_risparent"]],
        other: "ltree",
        bodies: [|c| holds(c, 0, IS_DESCENDANT), |c| holds(c, 1, IS_DESCENDANT)],
    },
    Operator {
        symbols: ["~", "~"],
        names: [["ltq_regex", "ltq_rregex"], ["_ltq_regex", "_ltq_rregex"]],
        other: "lquery",
        bodies: [|c| holds(c, 0, FITS), |c| holds(c, 1, FITS)],
    },
    Operator {
        symbols: ["?", "?"],
        names: [["lt_q_regex", "lt_q_rregex"], ["_lt_q_regex", "_lt_q_rregex"]],
        other: "lquery[]",
        bodies: [|c| holds(c, 0, FITS), |c| holds(c, 1, FITS)],
    },
    Operator {
        symbols: ["@", "@"],
        names: [["ltxtq_exec", "ltxtq_rexec"], ["_ltxtq_exec", "_ltxtq_rexec"]],
        other: "ltxtquery",
        bodies: [|c| holds(c, 0, HAS_WORDS), |c| holds(c, 1, HAS_WORDS)],
    },
];

/// Each gives the first path of an array that passes a test.
const EXTRACTIONS: [(&str, &str, &str, ScalarFn); 4] = [
    ("?@>", "_ltree_extract_isparent", "ltree", |c| ok(first(c, 0, IS_ANCESTOR)?.cloned())),
    ("?<@", "_ltree_extract_risparent", "ltree", |c| ok(first(c, 0, IS_DESCENDANT)?.cloned())),
    ("?~", "_ltq_extract_regex", "lquery", |c| ok(first(c, 0, FITS)?.cloned())),
    ("?@", "_ltxtq_extract_exec", "ltxtquery", |c| ok(first(c, 0, HAS_WORDS)?.cloned())),
];

pub(super) fn declare(r: &mut Registry) {
    r.comparisons("ltree", "ltree_");
    OPERATORS.iter().for_each(|operator| declare_operator(r, operator));
    for (symbol, name, other, body) in EXTRACTIONS {
        r.operator(&format!("ltree[] {symbol} {other} -> ltree"), body);
        r.function(&format!("{name}(ltree[], {other}) -> ltree"), body);
    }
    for (name, left, right) in
        [("addltree", "ltree", "ltree"), ("addtext", "ltree", "text"), ("textadd", "text", "ltree")]
    {
        r.operator(&format!("{left} || {right} -> ltree"), concatenate);
        r.function(&format!("ltree_{name}({left}, {right}) -> ltree"), concatenate);
    }
    r.function("nlevel(ltree) -> int4", |c| ok(labels(&c.args[0])?.len() as i64));
    r.function("text2ltree(text) -> ltree", |c| path(c.text(0)?));
    r.function("ltree2text(ltree) -> text", |c| ok(held::<Path>(&c.args[0])?.text()));
    r.function("subltree(ltree, int4, int4) -> ltree", |c| slice(&labels(&c.args[0])?, c.int(1)?, c.int(2)?));
    for last in ["", ", int4"] {
        r.function(&format!("subpath(ltree, int4{last}) -> ltree"), subpath);
        r.function(&format!("index(ltree, ltree{last}) -> int4"), index);
    }
    r.function("lca(ltree[]) -> ltree", |c| common_ancestor(elements(&c.args[0])?));
    for count in 2..=8 {
        r.function(&format!("lca({}) -> ltree", vec!["ltree"; count].join(", ")), |c| {
            common_ancestor(c.args)
        });
    }
}

fn declare_operator(r: &mut Registry, Operator { symbols, names, other, bodies }: &Operator) {
    for (paths, names) in ["ltree", "ltree[]"].into_iter().zip(names) {
        for (side, [left, right]) in [[paths, other], [other, paths]].into_iter().enumerate() {
            if !names[side].is_empty() {
                r.function(&format!("{}({left}, {right}) -> bool", names[side]), bodies[side]);
                r.operator(&format!("{left} {} {right} -> bool", symbols[side]), bodies[side]);
                // No index answers this one.
                r.operator(&format!("{left} ^{} {right} -> bool", symbols[side]), bodies[side]);
            }
        }
    }
}

pub(super) fn held<T: Written>(value: &Value) -> Result<&T> {
    value
        .as_custom()
        .map(|Held(held)| held)
        .ok_or_else(|| Error::internal("an ltree value has the wrong type"))
}

/// The elements of an array, or any other value by itself.
fn elements(value: &Value) -> Result<&[Value]> {
    match value.as_array() {
        None => Ok(std::slice::from_ref(value)),
        Some(array) if array.dimensions().len() > 1 => {
            bail!(ARRAY_SUBSCRIPT_ERROR, "array must be one-dimensional")
        }
        Some(array) if array.elements().iter().any(Value::is_null) => {
            bail!(NULL_VALUE_NOT_ALLOWED, "array must not contain nulls")
        }
        Some(array) => Ok(array.elements()),
    }
}

fn find(values: &Value, test: impl Fn(&Value) -> Result<bool>) -> Result<Option<&Value>> {
    elements(values)?
        .iter()
        .find_map(|each| test(each).map(|passes| passes.then_some(each)).transpose())
        .transpose()
}

/// The first of the paths in argument `side` that passes the test against the other argument.
fn first<'a>(call: &Call<'a>, side: usize, test: Test) -> Result<Option<&'a Value>> {
    find(&call.args[side], |path| test(held(path)?, &call.args[1 - side], call.env))
}

fn holds(call: &Call, side: usize, test: Test) -> Result<Value> {
    ok(first(call, side, test)?.is_some())
}

fn path(text: &str) -> Result<Value> {
    Path::read(text).map(|path| Value::custom(Held(path)))
}

fn labels(value: &Value) -> Result<Vec<&str>> {
    Ok(held::<Path>(value)?.labels().collect())
}

fn concatenate(call: &Call) -> Result<Value> {
    let text =
        |side: usize| call.optional_text(side).map_or_else(|| held(&call.args[side]).map(Path::text), Ok);
    let (left, right) = (text(0)?, text(1)?);
    check_length(left.len() + right.len())?;
    path(&[left, if left.is_empty() || right.is_empty() { "" } else { "." }, right].concat())
}

fn slice(labels: &[&str], start: i64, end: i64) -> Result<Value> {
    if start < 0 || start >= labels.len() as i64 || start > end {
        bail!(INVALID_PARAMETER_VALUE, "invalid positions");
    }
    path(&labels[start as usize..labels.len().min(end as usize)].join("."))
}

fn subpath(call: &Call) -> Result<Value> {
    let labels = labels(&call.args[0])?;
    let count = labels.len() as i64;
    let from_end = |position: i64| if position < 0 { position + count } else { position };
    // PostgreSQL counts back from the end a second time if once is not enough.
    let start = from_end(from_end(call.int(1)?));
    let end =
        call.optional_int(2).map_or(count, |length| if length < 0 { count + length } else { start + length });
    slice(&labels, start, end)
}

fn index(call: &Call) -> Result<Value> {
    let (whole, part, offset) =
        (labels(&call.args[0])?, labels(&call.args[1])?, call.optional_int(2).unwrap_or(0));
    let start = if offset < 0 { (whole.len() as i64 + offset).max(0) } else { offset } as usize;
    for at in (start..whole.len()).take_while(|_| !part.is_empty()) {
        call.env.check_interrupts()?;
        if whole[at..].starts_with(&part) {
            return ok(at as i64);
        }
    }
    ok(-1)
}

/// The longest path that is an ancestor of all, and is none of them.
fn common_ancestor(paths: &[Value]) -> Result<Value> {
    let mut common: Option<Vec<&str>> = None;
    for value in paths {
        let mut parent = labels(value)?;
        if parent.pop().is_none() {
            return Ok(Value::Null);
        }
        if let Some(common) = &common {
            parent.truncate(parent.iter().zip(common).take_while(|(a, b)| a == b).count());
        }
        common = Some(parent);
    }
    common.map_or(Ok(Value::Null), |labels| path(&labels.join(".")))
}
