//! `vector`: pgvector's types and distances, and indexes that give the nearest rows first.

mod dense;
mod distance;
mod functions;
mod index;
mod sketch;
mod sparse;

use quorate_values::encoding::text;
use quorate_values::extension::{Setting, SettingKind};
use quorate_values::types::Types;
use quorate_values::{Extension, Result, Standalone, Type, Value, bail, error, invalid_input};

pub static EXTENSION: Extension = Extension {
    oid: 14_260,
    name: "vector",
    versions: &["0.5.0", "0.5.1", "0.6.0", "0.6.1", "0.6.2", "0.7.0", "0.7.4", "0.8.0", "0.8.1"],
    comment: "vector data type and ivfflat and hnsw access methods",
    types,
    functions: |registry| {
        functions::declare(registry);
        index::declare(registry);
    },
    settings: SETTINGS,
    ..Extension::DEFAULT
};

const VECTOR: Type = Type::new(14_261);
const HALFVEC: Type = Type::new(14_263);
const SPARSEVEC: Type = Type::new(14_265);

/// The most elements that a value of any of the types holds.
const MAX_ELEMENTS: usize = 16_000;

/// In pgvector these trade recall for speed. Searches here are exact, so none has an effect.
const SETTINGS: &[Setting] = &[
    setting("hnsw.ef_search", "40", SettingKind::Integer(1, 1000)),
    setting("hnsw.iterative_scan", "off", SettingKind::Choice(&["off", "relaxed_order", "strict_order"])),
    setting("hnsw.max_scan_tuples", "20000", SettingKind::Integer(1, i32::MAX as i64)),
    setting("hnsw.scan_mem_multiplier", "1", SettingKind::Real(1.0, 1000.0)),
    setting("ivfflat.iterative_scan", "off", SettingKind::Choice(&["off", "relaxed_order"])),
    setting("ivfflat.max_probes", "32768", SettingKind::Integer(1, 32_768)),
    setting("ivfflat.probes", "1", SettingKind::Integer(1, 32_768)),
];

const fn setting(name: &'static str, default: &'static str, kind: SettingKind) -> Setting {
    Setting { name, default, kind }
}

fn types(t: &mut Types) {
    let dense = &["[0]", "[-0]", "[1]", "[1,0]", "[-1.5,2,3]", "[1,2,3]", "[ 1e-7 , 65504 , 0.1 ]"];
    t.add::<dense::Vector>(VECTOR, "vector", 14_262, dense);
    t.add::<dense::HalfVector>(HALFVEC, "halfvec", 14_264, dense);
    let sparse =
        &["{}/1", "{}/3", "{1:1}/3", "{1:-1}/3", "{2:1}/3", "{2:-1}/3", "{3:2,1:1}/3", "{1:1,2:0}/9"];
    t.add::<sparse::SparseVector>(SPARSEVEC, "sparsevec", 14_266, sparse);
    functions::declare_casts(t);
}

/// Checks the number of dimensions of a value of the type with this name.
fn check_dimensions(name: &str, dimensions: i64, most: usize) -> Result<usize> {
    if dimensions < 1 {
        bail!(DATA_EXCEPTION, "{name} must have at least 1 dimension");
    } else if dimensions > most as i64 {
        bail!(PROGRAM_LIMIT_EXCEEDED, "{name} cannot have more than {most} dimensions");
    }
    Ok(dimensions as usize)
}

fn check_element(name: &str, element: f32) -> Result<()> {
    if element.is_nan() {
        bail!(DATA_EXCEPTION, "NaN not allowed in {name}");
    } else if element.is_infinite() {
        bail!(DATA_EXCEPTION, "infinite value not allowed in {name}");
    }
    Ok(())
}

fn check_modifier(dimensions: usize, ty: Type) -> Result<()> {
    if i64::from(ty.modifier) != dimensions as i64 {
        bail!(DATA_EXCEPTION, "expected {} dimensions, not {dimensions}", ty.modifier);
    }
    Ok(())
}

fn check_same_dimensions(name: &str, a: usize, b: usize) -> Result<()> {
    if a != b {
        bail!(DATA_EXCEPTION, "different {name} dimensions {a} and {b}");
    }
    Ok(())
}

fn modifier(name: &str, arguments: &[i64], most: usize) -> Result<i32> {
    match *arguments {
        [..1] => bail!(INVALID_PARAMETER_VALUE, "dimensions for type {name} must be at least 1"),
        [dimensions] if dimensions <= most as i64 => Ok(dimensions as i32),
        [_] => bail!(INVALID_PARAMETER_VALUE, "dimensions for type {name} cannot exceed {most}"),
        _ => bail!(INVALID_PARAMETER_VALUE, "invalid type modifier"),
    }
}

/// Reads one number of the text `whole`.
fn parse_element(name: &str, written: &str, whole: &str) -> Result<f32> {
    let written = text::trim_space(written);
    let element: f32 = written.parse().map_err(|_| invalid_input(name, whole))?;
    if element.is_infinite() && written.contains(|character: char| character.is_ascii_digit()) {
        return Err(out_of_range(name, written));
    }
    check_element(name, element).map(|()| element)
}

fn out_of_range(name: &str, written: &str) -> quorate_values::Error {
    error!(NUMERIC_VALUE_OUT_OF_RANGE, "\"{written}\" is out of range for type {name}")
}

/// Writes the shortest digits that read back, whatever `extra_float_digits` says.
fn print_element(element: f32, out: &mut Vec<u8>) -> Result<()> {
    text::write(&Value::from(element), Type::FLOAT4, &Standalone, out)
}

/// Bytes that sort as the elements do. Both zeros have the same.
fn element_key(element: f32) -> [u8; 4] {
    if element < 0.0 { !element.to_bits() } else { element.to_bits() | 1 << 31 }.to_be_bytes()
}
