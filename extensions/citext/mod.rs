//! `citext`: text that keeps its spelling, and compares as its lower case does.

mod matching;

use std::cmp::Ordering;
use std::hash::Hasher;

use quorate_values::encoding::binary;
use quorate_values::encoding::hash::hash_bytes;
use quorate_values::regex::to_lower;
use quorate_values::registry::Comparison;
use quorate_values::types::Types;
use quorate_values::{
    Call, CastContext, Category, Datum, Environment, Extension, Registry, Result, Text, Type, Value, ok,
};

pub static EXTENSION: Extension = Extension {
    oid: 14_000,
    name: "citext",
    versions: &["1.4", "1.5", "1.6"],
    comment: "data type for case-insensitive character strings",
    types,
    functions,
    ..Extension::DEFAULT
};

const CITEXT: Type = Type::new(14_001);

#[derive(Debug)]
struct Citext(Text);

impl Citext {
    fn value(text: &str) -> Result<Value> {
        Ok(Value::custom(Citext(text.into())))
    }

    fn folded(&self) -> impl Iterator<Item = char> {
        self.0.chars().map(to_lower)
    }

    fn lower(&self) -> String {
        self.folded().collect()
    }
}

impl Datum for Citext {
    const TAG: u32 = CITEXT.oid;

    fn parse(text: &str, _: Type, _: &dyn Environment) -> Result<Self> {
        Ok(Citext(text.into()))
    }

    fn print(&self, _: Type, _: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        self.store(out);
        Ok(())
    }

    fn receive(bytes: &mut &[u8], ty: Type, env: &dyn Environment) -> Result<Self> {
        Self::parse(&env.client_encoding().decode(std::mem::take(bytes))?, ty, env)
    }

    fn send(&self, _: Type, env: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        binary::write_text(&self.0, env, out)
    }

    fn store(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.0.as_bytes());
    }

    fn load(bytes: &[u8]) -> Option<Self> {
        Some(Citext(str::from_utf8(bytes).ok()?.into()))
    }

    fn key(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.lower().as_bytes());
    }

    fn compare(&self, other: &Self) -> Ordering {
        self.folded().cmp(other.folded())
    }

    fn hash(&self, state: &mut dyn Hasher) {
        self.folded().for_each(|character| state.write_u32(character.into()));
    }

    fn caseless_text(&self) -> Option<&str> {
        Some(&self.0)
    }

    fn heap_size(&self) -> usize {
        self.0.len()
    }
}

fn types(t: &mut Types) {
    use CastContext::{Assignment, Implicit};
    let samples = &["", "a", "A", "a ", "aB", "Ab", "_", "É", "é", "İ", "ΟΔΟΣ", "οδοσ", "\u{1}", "🚆"];
    let citext = t.add::<Citext>(CITEXT, "citext", 14_002, samples);
    (citext.info.category, citext.function_stem) = (Category::String, "citext".into());
    for ty in [Type::TEXT, Type::VARCHAR] {
        t.cast(CITEXT, ty, Implicit, |c| ok(c.custom::<Citext>(0)?.0.clone()));
    }
    t.cast(CITEXT, Type::BPCHAR, Assignment, |c| Ok(Value::Bpchar(c.custom::<Citext>(0)?.0.clone())));
    for ty in [Type::TEXT, Type::VARCHAR, Type::BPCHAR, Type::BOOL, Type::INET] {
        t.cast(ty, CITEXT, Assignment, convert);
    }
}

/// Spells the argument as its cast to `text` does.
fn convert(call: &Call) -> Result<Value> {
    let to_text = quorate_values::Conversion::new(call.types[0], Type::TEXT, false, call.env)?;
    Citext::value(to_text.apply(call.args[0].clone(), call.env)?.as_str().unwrap_or_default())
}

fn functions(r: &mut Registry) {
    r.comparisons("citext", "citext_");
    r.extremes("citext");
    // These compare by code point, as the ordinary ones do.
    for (symbol, suffix, comparison) in [
        ("<", "lt", Comparison::Less),
        ("<=", "le", Comparison::LessOrEqual),
        (">", "gt", Comparison::Greater),
        (">=", "ge", Comparison::GreaterOrEqual),
    ] {
        let body = comparison.body();
        r.operator(&format!("citext ~{symbol}~ citext -> bool"), body).comparison = Some(comparison);
        r.function(&format!("citext_pattern_{suffix}(citext, citext) -> bool"), body);
    }
    r.function("citext_pattern_cmp(citext, citext) -> int4", |c| ok(c.args[0].cmp(&c.args[1]) as i32));
    r.function("citext_smaller(citext, citext) -> citext", |c| ok((&c.args[1]).min(&c.args[0]).clone()));
    r.function("citext_larger(citext, citext) -> citext", |c| ok((&c.args[0]).max(&c.args[1]).clone()));
    r.function("citext_hash(citext) -> int4", |c| ok(hash(c, 0)? as i32));
    r.function("citext_hash_extended(citext, int8) -> int8", |c| ok(hash(c, c.int(1)?)?));
    for ty in ["bpchar", "bool", "inet"] {
        r.function(&format!("citext({ty}) -> citext"), convert);
    }
    r.class("btree", "citext_pattern_ops", "citext");
    matching::declare(r);
}

fn hash(call: &Call, seed: i64) -> Result<i64> {
    Ok(hash_bytes(call.custom::<Citext>(0)?.lower().as_bytes(), seed as u64) as i64)
}
