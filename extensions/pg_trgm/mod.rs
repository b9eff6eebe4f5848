//! `pg_trgm`: the similarity of texts by their trigrams, and indexes for that and for patterns.

mod search;
mod similarity;
mod trigram;

use quorate_values::extension::{Setting, SettingKind};
use quorate_values::index::{Operand, Parameter, Search, Side};
use quorate_values::registry::ScalarFn;
use quorate_values::{Array, Call, Environment, Extension, Registry, Result, Value, ok};

pub static EXTENSION: Extension = Extension {
    oid: 14_200,
    name: "pg_trgm",
    versions: &["1.3", "1.4", "1.5", "1.6"],
    comment: "text similarity measurement and index searching based on trigrams",
    functions,
    settings: &THRESHOLDS,
    ..Extension::DEFAULT
};

const fn threshold(name: &'static str, default: &'static str) -> Setting {
    Setting { name, default, kind: SettingKind::Real(0.0, 1.0) }
}

/// The three measures, as positions in [`THRESHOLDS`].
const WHOLE: usize = 0;
const WORD: usize = 1;
const STRICT_WORD: usize = 2;
static THRESHOLDS: [Setting; 3] = [
    threshold("pg_trgm.similarity_threshold", "0.3"),
    threshold("pg_trgm.word_similarity_threshold", "0.6"),
    threshold("pg_trgm.strict_word_similarity_threshold", "0.5"),
];

/// `SOUGHT` is the position of the argument that is looked for in the other.
fn measure<const MEASURE: usize, const SOUGHT: usize>(call: &Call) -> Result<f32> {
    let (sought, text) = (call.text(SOUGHT)?, call.text(1 - SOUGHT)?);
    match MEASURE {
        WHOLE => similarity::of_texts(sought, text, call.env),
        _ => similarity::within(sought, text, MEASURE == STRICT_WORD, call.env),
    }
}

fn score<const MEASURE: usize>(call: &Call) -> Result<Value> {
    Ok(Value::Float(measure::<MEASURE, 0>(call)?.into()))
}

fn distance<const MEASURE: usize, const SOUGHT: usize>(call: &Call) -> Result<Value> {
    Ok(Value::Float((1.0 - measure::<MEASURE, SOUGHT>(call)?).into()))
}

fn is_similar<const MEASURE: usize, const SOUGHT: usize>(call: &Call) -> Result<Value> {
    ok(f64::from(measure::<MEASURE, SOUGHT>(call)?) >= THRESHOLDS[MEASURE].value(call.env))
}

fn show_trgm(call: &Call) -> Result<Value> {
    let mut all = trigram::set_of(call.text(0)?, call.env)?;
    all.sort_unstable_by_key(|trigram| trigram.map(u8::cast_signed));
    let shown = all.into_iter().map(|trigram @ [a, b, c]| {
        match trigram.iter().all(|byte| byte.is_ascii_alphanumeric() || *byte == b' ') {
            true => Value::text(String::from_utf8_lossy(&trigram)),
            false => Value::text(format!("0x{a:02x}{b:02x}{c:02x}")),
        }
    });
    Ok(shown.collect::<Array>().into())
}

fn limit(env: &dyn Environment) -> Value {
    Value::Float((THRESHOLDS[WHOLE].value(env) as f32).into())
}

fn functions(registry: &mut Registry) {
    registry.function("similarity(text, text) -> float4", score::<WHOLE>);
    registry.function("word_similarity(text, text) -> float4", score::<WORD>);
    registry.function("strict_word_similarity(text, text) -> float4", score::<STRICT_WORD>);
    let tests: [(_, _, ScalarFn); 5] = [
        ("%", "similarity_op", is_similar::<WHOLE, 0>),
        ("<%", "word_similarity_op", is_similar::<WORD, 0>),
        ("%>", "word_similarity_commutator_op", is_similar::<WORD, 1>),
        ("<<%", "strict_word_similarity_op", is_similar::<STRICT_WORD, 0>),
        ("%>>", "strict_word_similarity_commutator_op", is_similar::<STRICT_WORD, 1>),
    ];
    for (symbol, name, body) in tests {
        registry.operator(&format!("text {symbol} text -> bool"), body).stable();
        registry.function(&format!("{name}(text, text) -> bool"), body).stable();
    }
    let distances: [(_, _, ScalarFn); 5] = [
        ("<->", "similarity_dist", distance::<WHOLE, 0>),
        ("<<->", "word_similarity_dist_op", distance::<WORD, 0>),
        ("<->>", "word_similarity_dist_commutator_op", distance::<WORD, 1>),
        ("<<<->", "strict_word_similarity_dist_op", distance::<STRICT_WORD, 0>),
        ("<->>>", "strict_word_similarity_dist_commutator_op", distance::<STRICT_WORD, 1>),
    ];
    for (symbol, name, body) in distances {
        registry.operator(&format!("text {symbol} text -> float4"), body);
        registry.function(&format!("{name}(text, text) -> float4"), body);
    }
    registry.function("show_trgm(text) -> text[]", show_trgm);
    registry.function("show_limit() -> float4", |call| Ok(limit(call.env))).stable();
    let set_limit = |call: &Call| {
        call.env.set_setting(THRESHOLDS[WHOLE].name, &(call.float(0)? as f32).to_string())?;
        Ok(call.args[0].clone())
    };
    registry.function("set_limit(float4) -> float4", set_limit).volatile();
    declare_class(registry, "gin", &[]);
    declare_class(registry, "gist", crate::SIGNATURE_LENGTH);
}

fn declare_class(registry: &mut Registry, method: &str, parameters: &'static [Parameter]) {
    fn similar<const MEASURE: usize>(operand: &Operand) -> Result<Search> {
        search::similar(operand, THRESHOLDS[MEASURE].value(operand.env))
    }
    registry
        .class(method, &format!("{method}_trgm_ops"), "text")
        .terms(|value, terms| {
            let all = trigram::set_of(value.as_str().unwrap_or_default(), terms.env)?;
            all.into_iter().for_each(|trigram| terms.add(trigram));
            Ok(())
        })
        .left("~~(text,text)", search::like)
        .left("~~*(text,text)", search::like)
        .left("~(text,text)", |operand| search::regex(operand, false))
        .left("~*(text,text)", |operand| search::regex(operand, true))
        .left("%(text,text)", similar::<WHOLE>)
        .right("%(text,text)", similar::<WHOLE>)
        .left("%>(text,text)", similar::<WORD>)
        .right("<%(text,text)", similar::<WORD>)
        .left("%>>(text,text)", similar::<STRICT_WORD>)
        .right("<<%(text,text)", similar::<STRICT_WORD>)
        .distance("<->(text,text)", Side::Left, search::ring)
        .distance("<->(text,text)", Side::Right, search::ring)
        .distance("<->>(text,text)", Side::Left, search::ring)
        .distance("<<->(text,text)", Side::Right, search::ring)
        .distance("<->>>(text,text)", Side::Left, search::ring)
        .distance("<<<->(text,text)", Side::Right, search::ring)
        .parameters = parameters;
}
