//! Seeded round trips, and damaged files.

use std::io::Write;

use fastrand::Rng;
use quorate_values::encoding::text;
use quorate_values::{Result, Standalone, Type, Value};

use crate::{Container, Reader, Writer};

const CONTAINERS: [Container; 2] = [Container::Parquet, Container::Arrow];

fn columns() -> Vec<(&'static str, Type)> {
    let numeric = |precision| Type::NUMERIC.with_arguments(&[precision, 3], &Standalone).unwrap();
    vec![
        ("bool", Type::BOOL),
        ("int", Type::INT4),
        ("float", Type::FLOAT8),
        ("decimal", numeric(30)),
        ("wide", numeric(60)),
        ("text", Type::TEXT),
        ("date", Type::DATE),
        ("instant", Type::TIMESTAMPTZ),
        ("uuid", Type::UUID),
        ("interval", Type::INTERVAL),
        ("list", Type::INT8.array(&Standalone).unwrap()),
    ]
}

fn random_row(rng: &mut Rng) -> Vec<Value> {
    let texts = [
        rng.bool().to_string(),
        rng.i32(..).to_string(),
        rng.f64().to_string(),
        format!("{}.{}", rng.i64(..), rng.u8(..)),
        format!("{}00.5", rng.i128(..)),
        "é".repeat(rng.usize(..40)),
        format!("{:04}-02-28", rng.u16(1..9999)),
        format!("{:04}-12-31 23:59:59.{}+02", rng.u16(1..9999), rng.u16(..)),
        format!("{:032x}", rng.u128(..)),
        format!("{} months 1 second", rng.i8(..)),
        if rng.bool() { format!("{{{},NULL}}", rng.i64(..)) } else { "{}".into() },
    ];
    let value = |(text, (_, ty)): (&String, (&str, Type))| match rng.u8(..8) {
        0 => Value::Null,
        _ => text::parse(text, ty, &Standalone).unwrap(),
    };
    texts.iter().zip(columns()).map(value).collect()
}

fn random_rows(rng: &mut Rng, count: usize) -> Vec<Vec<Value>> {
    (0..count).map(|_| random_row(rng)).collect()
}

fn write(container: Container, rows: &[Vec<Value>]) -> Vec<u8> {
    let mut writer = Writer::new(container, &columns(), &Standalone).unwrap();
    let start: Vec<_> = rows.iter().flat_map(|row| writer.push(row, &Standalone).unwrap()).collect();
    [start, writer.finish(&Standalone).unwrap()].concat()
}

fn read(container: Container, bytes: &[u8]) -> Result<Vec<Vec<Value>>> {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(bytes).unwrap();
    let mut reader = Reader::open(container, file)?;
    columns().into_iter().try_for_each(|(name, ty)| reader.select(name, ty, &Standalone))?;
    std::iter::from_fn(|| reader.next_row(&Standalone).transpose()).collect()
}

#[test]
fn rows_come_back_as_they_were_written() {
    for container in CONTAINERS {
        for count in [0, 1, 6_000] {
            let rows = random_rows(&mut Rng::with_seed(count as u64), count);
            assert_eq!(read(container, &write(container, &rows)).unwrap(), rows, "{container:?}");
        }
    }
}

#[test]
fn a_truncated_file_is_refused() {
    for container in CONTAINERS {
        let bytes = write(container, &random_rows(&mut Rng::with_seed(1), 5));
        for length in (0..bytes.len()).step_by(8) {
            assert_eq!(read(container, &bytes[..length]).unwrap_err().code.as_str(), "22P04");
        }
    }
}

#[test]
fn a_changed_byte_is_never_an_internal_error() {
    let mut rng = Rng::with_seed(2);
    for container in CONTAINERS {
        let whole = write(container, &random_rows(&mut rng, 5));
        for _ in 0..500 {
            let mut bytes = whole.clone();
            bytes[rng.usize(..whole.len())] = rng.u8(..);
            if let Err(error) = read(container, &bytes) {
                assert_ne!(error.code.as_str(), "XX000", "{error:?}");
            }
        }
    }
}

#[test]
fn a_schema_too_deep_for_the_stack_is_refused() {
    // Version 1, then 100,000 required groups named "a", each the only child of the last.
    let footer =
        [&b"\x15\x02\x19\xFC\xA0\x8D\x06"[..], &b"\x35\0\x18\x01a\x15\x02\0".repeat(100_000), b"\0"].concat();
    let file = [&b"PAR1"[..], &footer, &(footer.len() as u32).to_le_bytes(), b"PAR1"].concat();
    let error = read(Container::Parquet, &file).unwrap_err();
    assert!(error.detail.as_ref().is_some_and(|detail| detail.contains("nested")), "{error:?}");
}
