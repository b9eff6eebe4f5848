//! Values as clients send them, and the little languages inside arguments: patterns, templates and paths.
//!
//! An input's first line names a type or a function's signature. The rest is the value, or one line of
//! text for each argument.

use std::cell::Cell;
use std::sync::LazyLock;

use quorate_values::encoding::key::{self, Order};
use quorate_values::encoding::{binary, row, text};
use quorate_values::types::registered_types;
use quorate_values::{
    Body, Call, Environment, Function, Oid, Registry, Result, Standalone, Type, TypeCatalog, TypeInfo, Value,
    error, sqlstate,
};

const MAX_STATEMENT_BYTES: usize = 4 << 20;
const MAX_INTERRUPT_CHECKS: u32 = 20;
const MAX_ROWS: usize = 100;

static REGISTRY: LazyLock<Registry> = LazyLock::new(|| {
    quorate_extensions::install();
    Registry::builtin()
});

const SAMPLES: &[(&str, &[&str])] = &[
    ("bool", &["yes"]),
    ("int2", &["-3"]),
    ("int4", &["2", "-2147483648"]),
    ("int8", &["3", "9223372036854775807"]),
    ("float4", &["1.5e-3"]),
    ("float8", &["0.5", "-Infinity"]),
    ("numeric", &["-12.345", "1e40", "NaN"]),
    (
        "text",
        &[
            "a,é b",
            "(a|b*?)\\1[[:alpha:]]{1,2}(?=c)$",
            "FMDay DD Mon YYYY HH12:MI:SS.US TZH",
            "S9G990D00PR",
            "%1$-5s %I",
            "week",
            "Asia/Tokyo",
        ],
    ),
    ("bpchar", &["a  "]),
    ("name", &["latin1"]),
    ("char", &["\\101"]),
    ("bytea", &["\\x00ff", "a\\001\\\\"]),
    ("date", &["2024-02-29", "January 8, 99 BC", "J2451187"]),
    ("time", &["04:05:06.789 PM", "allballs"]),
    ("timetz", &["04:05:06-08:30"]),
    ("timestamp", &["2004-10-19T10:23:54.5", "19990108 040506", "infinity"]),
    ("timestamptz", &["2024-03-31 02:30 Europe/Berlin", "Wed Dec 17 07:37:16 1997 PST"]),
    ("interval", &["1 year 2.5 mons -3 days 04:05:06 ago", "P1Y2M3DT4H5M6.5S", "1-2 3 4:05"]),
    ("uuid", &["{a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11}"]),
    ("tid", &["(1,2)"]),
    ("oid", &["7"]),
    ("inet", &["192.168.1.5/24", "::ffff:1.2.3.4/120"]),
    ("cidr", &["10.1/16"]),
    ("bit", &["101"]),
    ("varbit", &["x1F"]),
    ("json", &[r#"{"a": [1, -2.5e3, null], "b": "\u00e9\n"}"#]),
    ("jsonb", &[r#"{"a": [1, -2.5e3, {"b": true}], "c": "\ud83d\ude00"}"#, r#"[1, "a", []]"#]),
    (
        "jsonpath",
        &[
            r#"strict $.a[0 to last] ? (@ > 1 && !(@ like_regex "a" flag "i")).abs()"#,
            "$.**{1 to 2}.keyvalue() + -$x",
        ],
    ),
    ("int2vector", &["1 2"]),
    ("_int4", &["{1,NULL,3}", "[0:1][-1:0]={{1,2},{3,4}}"]),
    ("_text", &[r#"{a,"0"}"#, r#"{{a,"b \" c"},{NULL,""}}"#]),
    ("_jsonb", &[r#"{"[1]",2}"#]),
];

/// Cancels what runs long, as a statement timeout would. A loop that never asks shows up as a hang.
#[derive(Default)]
struct Impatient(Cell<u32>);

impl TypeCatalog for Impatient {
    fn user_type(&self, _: Oid) -> Option<TypeInfo> {
        None
    }
}

impl Environment for Impatient {
    fn check_interrupts(&self) -> Result<()> {
        self.0.update(|checks| checks + 1);
        if self.0.get() > MAX_INTERRUPT_CHECKS { Err(error!(QUERY_CANCELED, "too long")) } else { Ok(()) }
    }
}

fn builtin_named(name: &str) -> Option<Type> {
    quorate_extensions::install();
    quorate_values::types::builtin_named(name)
}

fn heading(input: &[u8]) -> Option<(&str, &[u8])> {
    let end = input.iter().position(|byte| *byte == b'\n')?;
    Some((str::from_utf8(&input[..end]).ok()?, &input[end + 1..]))
}

fn typed(input: &[u8]) -> Option<(Type, &[u8])> {
    let (name, rest) = heading(input)?;
    Some((builtin_named(name)?, rest))
}

fn accepted<T>(outcome: Result<T>) -> Option<T> {
    outcome.inspect_err(|error| assert_ne!(error.code, sqlstate::INTERNAL_ERROR, "{error}")).ok()
}

/// Whatever is accepted must survive being stored, dumped and restored.
fn check_round_trips(value: &Value, ty: Type) {
    let mut bytes = Vec::new();
    row::write(value, &mut bytes);
    assert!(row::decode(&bytes).unwrap()[0].is_identical(value), "{value:?}");
    bytes.clear();
    key::write(value, Order::ASCENDING, &mut bytes);
    let mut rest = &bytes[..];
    key::skip(&mut rest, Order::ASCENDING).unwrap();
    assert!(rest.is_empty(), "{value:?}");
    let printed = text::to_string(value, ty, &Standalone).unwrap();
    if !ty.is_object_name() && ty.element(&Standalone).is_none_or(|element| !element.is_object_name()) {
        assert_eq!(text::parse(&printed, ty, &Standalone).as_ref(), Ok(value), "{printed}");
    }
    bytes.clear();
    if accepted(binary::write(value, ty, &Standalone, &mut bytes)).is_some() {
        assert_eq!(binary::parse(&bytes, ty, &Standalone).as_ref(), Ok(value), "{printed}");
    }
}

pub fn text_value(input: &[u8]) {
    if let Some((ty, rest)) = typed(input)
        && let Ok(written) = text::utf8(rest)
        && let Some(value) = accepted(text::parse(written, ty, &Standalone))
    {
        check_round_trips(&value, ty);
    }
}

/// Any error will do: as in PostgreSQL, an unknown version of jsonb is an internal one.
pub fn binary_value(input: &[u8]) {
    if let Some((ty, rest)) = typed(input)
        && let Ok(value) = binary::parse(rest, ty, &Standalone)
    {
        check_round_trips(&value, ty);
    }
}

/// The type that stands in for a declared one.
fn concrete(ty: Type) -> Type {
    match ty {
        Type::ANY | Type::ANYELEMENT | Type::ANYNONARRAY | Type::ANYCOMPATIBLE => Type::INT4,
        Type::ANYARRAY | Type::ANYCOMPATIBLEARRAY => Type::INT4_ARRAY,
        Type::ANYRANGE => quorate_values::types::builtin_named("int4range").unwrap_or(ty),
        Type::ANYMULTIRANGE => quorate_values::types::builtin_named("int4multirange").unwrap_or(ty),
        _ => ty,
    }
}

pub fn function(input: &[u8]) {
    let Some((signature, rest)) = heading(input) else { return };
    let (Some(function), Ok(lines)) = (REGISTRY.get(signature), text::utf8(rest)) else { return };
    let types: Vec<Type> = function.arguments.iter().copied().map(concrete).collect();
    let parse = |(line, ty): (&str, &Type)| text::parse(line, *ty, &Standalone).ok();
    let arguments = lines.split('\n').zip(&types).map(parse).collect::<Option<Vec<_>>>();
    let Some(args) = arguments.filter(|arguments| arguments.len() == types.len()) else { return };
    let (env, result) = (&Impatient::default(), concrete(function.result));
    let call = Call { args: &args, types: &types, result, env };
    let results = quorate_memory::Account::default().enter(|| {
        quorate_memory::begin_statement(MAX_STATEMENT_BYTES);
        match function.body {
            Body::Scalar(body) => body(&call).map(|value| vec![value]),
            Body::Set(body) => body(&call).and_then(|rows| rows.take(MAX_ROWS).collect()),
            _ => Ok(Vec::new()),
        }
    });
    for value in accepted(results).unwrap_or_default() {
        accepted(text::to_string(&value, result, env));
    }
}

fn samples_by_type() -> impl Iterator<Item = (&'static str, &'static [&'static str])> {
    quorate_extensions::install();
    SAMPLES.iter().copied().chain(registered_types().map(|ty| (ty.info.name.as_str(), ty.samples)))
}

fn samples() -> impl Iterator<Item = (&'static str, &'static str)> {
    samples_by_type().flat_map(|(name, samples)| samples.iter().map(move |sample| (name, *sample)))
}

pub fn text_seeds() -> Vec<Vec<u8>> {
    samples().map(|(name, sample)| format!("{name}\n{sample}").into()).collect()
}

pub fn binary_seeds() -> Vec<Vec<u8>> {
    let seed = |(name, sample)| {
        let (ty, mut seed) =
            (builtin_named(name).expect("samples name their types"), Vec::from(format!("{name}\n")));
        let value = text::parse(sample, ty, &Standalone).expect("samples are valid");
        binary::write(&value, ty, &Standalone, &mut seed).ok().map(|()| seed)
    };
    samples().filter_map(seed).collect()
}

/// For each function, calls that between them use every sample of every argument's type.
pub fn function_seeds() -> Vec<Vec<u8>> {
    let samples_of = |ty: &Type| {
        samples_by_type()
            .find(|(name, _)| builtin_named(name) == Some(concrete(*ty)))
            .map(|(_, samples)| samples)
    };
    let calls = |function: &Function| {
        let choices: Vec<_> = function.arguments.iter().map(samples_of).collect::<Option<_>>()?;
        let call = |turn: usize| {
            let lines: Vec<_> = choices.iter().map(|samples| samples[turn % samples.len()]).collect();
            Vec::from(format!("{}\n{}", function.signature, lines.join("\n")))
        };
        Some((0..choices.iter().map(|samples| samples.len()).max()?).map(call).collect::<Vec<_>>())
    };
    REGISTRY.all().iter().filter_map(calls).flatten().collect()
}
