//! Patterns and searches that ignore case. Each passes its arguments on to a function of `text`.

use std::sync::LazyLock;

use quorate_values::registry::{Rows, ScalarFn};
use quorate_values::{Body, Call, Error, Registry, Result, Type, Value, bail};

use super::Citext;

static BUILTIN: LazyLock<Registry> = LazyLock::new(Registry::builtin);

const OPERATORS: [(&str, &str, ScalarFn); 4] = [
    ("~", "texticregexeq", |c| scalar("~*(text,text)", &texts(c), c)),
    ("!~", "texticregexne", |c| scalar("!~*(text,text)", &texts(c), c)),
    ("~~", "texticlike", |c| scalar("~~*(text,text)", &texts(c), c)),
    ("!~~", "texticnlike", |c| scalar("!~~*(text,text)", &texts(c), c)),
];

const REPLACE: &str = "regexp_replace(text,text,text,text)";
const SPLIT: &str = "regexp_split_to_array(text,text,text)";

pub(super) fn declare(r: &mut Registry) {
    for (symbol, name, body) in OPERATORS {
        for pattern in ["citext", "text"] {
            r.operator(&format!("citext {symbol} {pattern} -> bool"), body);
            r.operator(&format!("citext {symbol}* {pattern} -> bool"), body);
            r.function(&format!("{name}(citext, {pattern}) -> bool"), body);
        }
    }
    for flags in ["", ", text"] {
        r.function(&format!("regexp_match(citext, citext{flags}) -> text[]"), |c| {
            scalar("regexp_match(text,text,text)", &flagged(c, 2), c)
        });
        r.set_function(&format!("regexp_matches(citext, citext{flags}) -> setof text[]"), |c| {
            set("regexp_matches(text,text,text)", &flagged(c, 2), c)
        });
        r.function(&format!("regexp_replace(citext, citext, text{flags}) -> text"), |c| {
            scalar(REPLACE, &flagged(c, 3), c)
        });
        r.function(&format!("regexp_split_to_array(citext, citext{flags}) -> text[]"), |c| {
            scalar(SPLIT, &flagged(c, 2), c)
        });
        r.set_function(&format!("regexp_split_to_table(citext, citext{flags}) -> setof text"), |c| {
            set("regexp_split_to_table(text,text,text)", &flagged(c, 2), c)
        });
    }
    r.function("strpos(citext, citext) -> int4", |c| {
        scalar("strpos(text,text)", &[lower(c, 0)?, lower(c, 1)?], c)
    });
    r.function("replace(citext, citext, citext) -> text", |c| {
        let args = texts(c);
        scalar(REPLACE, &[args[0].clone(), literal_pattern(c)?, args[2].clone(), "gi".into()], c)
    });
    r.function("split_part(citext, citext, int4) -> text", split_part);
    r.function("translate(citext, citext, text) -> text", translate);
}

fn scalar(signature: &str, args: &[Value], call: &Call) -> Result<Value> {
    match BUILTIN.get(signature).map(|function| (function, function.body)) {
        Some((function, Body::Scalar(body))) => {
            body(&Call { args, types: &function.arguments, result: function.result, env: call.env })
        }
        _ => Err(Error::internal(format!("{signature} is not a plain function"))),
    }
}

fn set(signature: &str, args: &[Value], call: &Call) -> Result<Rows> {
    match BUILTIN.get(signature).map(|function| function.body) {
        Some(Body::Set(body)) => body(&Call { args, types: &[Type::TEXT; 3], ..*call }),
        _ => bail!(INTERNAL_ERROR, "{signature} does not return a set"),
    }
}

/// The arguments, with each `citext` as `text`.
fn texts(call: &Call) -> Vec<Value> {
    let text = |arg: &Value| arg.as_custom().map_or_else(|| arg.clone(), |Citext(text)| text.clone().into());
    call.args.iter().map(text).collect()
}

/// Like [`texts`], with flags at `index` that ignore case unless the caller's have `c`.
fn flagged(call: &Call, index: usize) -> Vec<Value> {
    let (mut args, flags) = (texts(call), call.optional_text(index).unwrap_or_default());
    args.truncate(index);
    args.push(if flags.contains('c') { flags.into() } else { format!("{flags}i").into() });
    args
}

fn lower(call: &Call, index: usize) -> Result<Value> {
    Ok(call.custom::<Citext>(index)?.lower().into())
}

/// A regular expression that matches just the second argument.
fn literal_pattern(call: &Call) -> Result<Value> {
    let escaped = |character: char| {
        let is_special = character.is_ascii() && !character.is_ascii_alphanumeric();
        is_special.then_some('\\').into_iter().chain([character])
    };
    Ok(String::from_iter(call.custom::<Citext>(1)?.0.chars().flat_map(escaped)).into())
}

/// Unlike that of `text`, it gives null for a part that is not there.
fn split_part(call: &Call) -> Result<Value> {
    let parts = scalar(SPLIT, &[texts(call).swap_remove(0), literal_pattern(call)?, "i".into()], call)?;
    let index = usize::try_from(call.int(2)? - 1).ok();
    Ok(parts.as_array().and_then(|parts| parts.elements().get(index?)).cloned().unwrap_or_default())
}

/// Translates the lower case of the characters, and then their upper case.
fn translate(call: &Call) -> Result<Value> {
    const TRANSLATE: &str = "translate(text,text,text)";
    let args = texts(call);
    let once = scalar(TRANSLATE, &[args[0].clone(), lower(call, 1)?, args[2].clone()], call)?;
    scalar(TRANSLATE, &[once, scalar("upper(text)", &args[1..2], call)?, args[2].clone()], call)
}
