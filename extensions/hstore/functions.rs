//! Reading, testing and changing an `hstore`.

use std::collections::BTreeSet;

use quorate_values::registry::{Comparison, ScalarFn};
use quorate_values::{Call, Datum, Registry, Result, Text, Value, bail, ok};

use super::{Hstore, Pair};

/// Each operator's symbol, the names of its function, its right operand, its result and its body.
const OPERATORS: [(&str, &[&str], &str, &str, ScalarFn); 11] = [
    ("->", &["fetchval"], "text", "text", |c| ok(subject(c)?.get(c.text(1)?).cloned().flatten())),
    ("->", &["slice_array"], "text[]", "text[]", values_of),
    ("?", &["exist", "isexists"], "text", "bool", |c| ok(subject(c)?.get(c.text(1)?).is_some())),
    ("?|", &["exists_any"], "text[]", "bool", |c| ok(presence(c)?.any(|is_there| is_there))),
    ("?&", &["exists_all"], "text[]", "bool", |c| ok(presence(c)?.all(|is_there| is_there))),
    ("-", &["delete"], "text", "hstore", |c| c.text(1).and_then(|key| filter(c, |pair| pair.0 != key))),
    ("-", &["delete"], "text[]", "hstore", |c| filter_keys(c, false)),
    ("-", &["delete"], "hstore", "hstore", |c| {
        c.custom::<Hstore>(1).and_then(|other| filter(c, |pair| !other.has(pair)))
    }),
    ("||", &["hs_concat"], "hstore", "hstore", |c| merged(c.custom::<Hstore>(1)?.0.clone(), &subject(c)?.0)),
    ("@>", &["hs_contains"], "hstore", "bool", |c| ok(contains(subject(c)?, c.custom(1)?))),
    ("<@", &["hs_contained"], "hstore", "bool", |c| ok(contains(c.custom(1)?, subject(c)?))),
];

pub(super) fn declare(r: &mut Registry) {
    for (symbol, names, right, result, body) in OPERATORS {
        r.operator(&format!("hstore {symbol} {right} -> {result}"), body);
        for name in names {
            r.function(&format!("{name}(hstore, {right}) -> {result}"), body);
        }
    }
    for name in ["defined", "isdefined"] {
        r.function(&format!("{name}(hstore, text) -> bool"), |c| {
            ok(subject(c)?.get(c.text(1)?).is_some_and(Option::is_some))
        });
    }
    r.function("slice(hstore, text[]) -> hstore", |c| filter_keys(c, true));
    r.function("hstore_assign(hstore, text, text) -> hstore", assign).accepts_null();
    declare_comparisons(r);
    r.function("hstore_hash(hstore) -> int4", |c| ok(subject(c)?.partition_hash(0) as i32));
    r.function("hstore_hash_extended(hstore, int8) -> int8", |c| {
        ok(subject(c)?.partition_hash(c.int(1)? as u64) as i64)
    });
}

/// Its order means little, so the operators that show it have symbols of their own.
fn declare_comparisons(r: &mut Registry) {
    use Comparison::*;
    for (symbol, suffix, comparison) in [
        ("=", "eq", Equal),
        ("<>", "ne", NotEqual),
        ("#<#", "lt", Less),
        ("#<=#", "le", LessOrEqual),
        ("#>#", "gt", Greater),
        ("#>=#", "ge", GreaterOrEqual),
    ] {
        r.operator(&format!("hstore {symbol} hstore -> bool"), comparison.body()).comparison =
            (symbol == comparison.symbol()).then_some(comparison);
        r.function(&format!("hstore_{suffix}(hstore, hstore) -> bool"), comparison.body());
    }
    r.function("hstore_cmp(hstore, hstore) -> int4", |c| ok(c.args[0].cmp(&c.args[1]) as i32));
}

fn subject<'a>(call: &Call<'a>) -> Result<&'a Hstore> {
    call.custom(0)
}

/// The keys in the second argument, without its nulls.
fn keys<'a>(call: &Call<'a>) -> Result<impl Iterator<Item = &'a str> + use<'a>> {
    Ok(call.array(1)?.elements().iter().filter_map(Value::as_str))
}

fn presence<'a>(call: &Call<'a>) -> Result<impl Iterator<Item = bool> + use<'a>> {
    let hstore = subject(call)?;
    Ok(keys(call)?.map(|key| hstore.get(key).is_some()))
}

fn values_of(call: &Call) -> Result<Value> {
    let hstore = subject(call)?;
    let value_of = |key: &Value| ok(key.as_str().and_then(|key| hstore.get(key)?.clone()));
    ok(call.array(1)?.map(value_of)?)
}

fn filter(call: &Call, keeps: impl Fn(&Pair) -> bool) -> Result<Value> {
    Ok(Value::custom(Hstore(subject(call)?.0.iter().filter(|pair| keeps(pair)).cloned().collect())))
}

fn filter_keys(call: &Call, keeps_listed: bool) -> Result<Value> {
    let listed: BTreeSet<&str> = keys(call)?.collect();
    filter(call, |pair| listed.contains(pair.0.as_str()) == keeps_listed)
}

fn merged(mut newer: Vec<Pair>, older: &[Pair]) -> Result<Value> {
    newer.extend_from_slice(older);
    Hstore::new(newer).map(Value::custom)
}

fn contains(whole: &Hstore, part: &Hstore) -> bool {
    part.0.iter().all(|pair| whole.has(pair))
}

/// `SET h[key] = value`, which takes a null `h` to be empty.
fn assign(call: &Call) -> Result<Value> {
    let Some(key) = call.optional_text(1) else {
        bail!(NULL_VALUE_NOT_ALLOWED, "hstore subscript in assignment must not be null");
    };
    merged(vec![(key.into(), call.optional_text(2).map(Text::new))], super::pairs_of(&call.args[0]))
}
