//! Each type's input and output as functions. Drivers tell arrays and records by their names in `pg_type`.

use std::sync::LazyLock;

use quorate_catalog::{Catalog, Oid};
use quorate_context::Context;
use quorate_context::functions::{Functions, builtin_functions};
use quorate_values::encoding::{binary, text};
use quorate_values::types::{builtin_types, registered_type};
use quorate_values::{Call, Error, Kind, Result, Type, TypeInfo, Value};
use rustc_hash::FxHashMap;

/// The stem of each family's names, its type, and the further arguments that its input takes.
const FAMILIES: [(&str, &str, &str); 6] = [
    ("array_", "anyarray", ", oid, int4"),
    ("record_", "record", ", oid, int4"),
    ("enum_", "anyenum", ", oid"),
    ("range_", "anyrange", ", oid, int4"),
    ("multirange_", "anymultirange", ", oid, int4"),
    ("domain_", "any", ", oid, int4"),
];

pub(super) fn declare(functions: &mut Functions) {
    let own = builtin_types().filter(|info| has_own_functions(info));
    let own = own.map(|info| (stem(info), info.name.as_str(), ""));
    for (stem, ty, extra) in own.chain(FAMILIES.map(|(stem, ty, extra)| (stem.to_owned(), ty, extra))) {
        let input = if extra.is_empty() { input } else { refuse };
        functions.host(&format!("{stem}in(cstring{extra}) -> {ty}"), input).stable();
        functions.host(&format!("{stem}recv(internal{extra}) -> {ty}"), refuse).stable();
        if stem != "domain_" {
            functions.host(&format!("{stem}out({ty}) -> cstring"), output).stable();
            functions.host(&format!("{stem}send({ty}) -> bytea"), send).stable();
        }
    }
}

fn has_own_functions(info: &TypeInfo) -> bool {
    info.kind == Kind::Base || matches!(Type::new(info.oid), Type::INT2VECTOR | Type::OIDVECTOR)
}

/// How the names of a type's input and output functions begin. PostgreSQL's older types have no underscore:
/// `int4in`, but `date_in`.
fn stem(info: &TypeInfo) -> String {
    if let Some(registered) = registered_type(info.oid) {
        return registered.function_stem.to_string();
    }
    let is_old =
        info.oid <= Type::OIDVECTOR.oid || info.name.starts_with("reg") || info.name.ends_with("char");
    format!(
        "{}{}",
        info.name,
        if is_old || info.name.starts_with("float") || info.name == "aclitem" { "" } else { "_" }
    )
}

/// The id of a type's `in`, `out`, `recv` or `send` function, or 0.
pub fn conversion_function(catalog: &Catalog, info: &TypeInfo, suffix: &str) -> Oid {
    static IDS: LazyLock<FxHashMap<&str, Oid>> =
        LazyLock::new(|| builtin_functions().map(|(id, function)| (function.name.as_str(), id)).collect());
    let stem = match &info.kind {
        _ if has_own_functions(info) => &stem(info),
        Kind::Array { .. } => "array_",
        Kind::Enum(_) => "enum_",
        Kind::Range(_) => "range_",
        Kind::Multirange(_) => "multirange_",
        Kind::Domain { .. } if matches!(suffix, "in" | "recv") => "domain_",
        Kind::Domain { base } => {
            return base.info(catalog).map_or(0, |base| conversion_function(catalog, &base, suffix));
        }
        Kind::Composite(_) => "record_",
        Kind::Base | Kind::Pseudo if info.oid == Type::RECORD.oid => "record_",
        Kind::Base | Kind::Pseudo => return 0,
    };
    IDS.get(format!("{stem}{suffix}").as_str()).copied().unwrap_or(0)
}

fn input(cx: &Context, call: &Call) -> Result<Value> {
    text::parse(call.text(0)?, call.result, cx)
}

fn output(cx: &Context, call: &Call) -> Result<Value> {
    text::to_string(&call.args[0], call.types[0], cx).map(Value::from)
}

fn send(cx: &Context, call: &Call) -> Result<Value> {
    let mut bytes = Vec::new();
    binary::write(&call.args[0], call.types[0], cx, &mut bytes)?;
    Ok(bytes.into())
}

fn refuse(_: &Context, _: &Call) -> Result<Value> {
    Err(Error::unsupported("calling this input function directly"))
}
