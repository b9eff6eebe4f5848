//! Files as other programs write them.

use std::io::Write;
use std::sync::Arc;

use arrow_array::builder::{Int32Builder, ListBuilder, MapBuilder, StringBuilder};
use arrow_array::{ArrayRef, IntervalYearMonthArray, RecordBatch, StringArray, StructArray};
use arrow_ipc::CompressionType;
use arrow_ipc::writer::{FileWriter, IpcWriteOptions};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::ArrowWriterOptions;
use parquet::basic::{Compression, Encoding};
use parquet::file::properties::{WriterProperties, WriterVersion};
use quorate_values::encoding::text;
use quorate_values::{Result, Standalone, Type};

use crate::{Container, Reader};

/// Version 2 delta-encodes strings. Without Arrow's schema, the types are only Parquet's.
fn parquet(column: ArrayRef, version: WriterVersion, encoding: Option<Encoding>) -> Vec<u8> {
    let batch = RecordBatch::try_from_iter([("c", column)]).unwrap();
    let properties = WriterProperties::builder().set_writer_version(version).set_dictionary_enabled(false);
    let properties =
        encoding.into_iter().fold(properties, |properties, encoding| properties.set_encoding(encoding));
    let properties = properties.set_compression(Compression::ZSTD(Default::default())).build();
    let options = ArrowWriterOptions::new().with_properties(properties).with_skip_arrow_metadata(true);
    let mut writer = ArrowWriter::try_new_with_options(Vec::new(), batch.schema(), options).unwrap();
    writer.write(&batch).unwrap();
    writer.into_inner().unwrap()
}

fn arrow_file(column: ArrayRef) -> Vec<u8> {
    let batch = RecordBatch::try_from_iter([("c", column)]).unwrap();
    let options = IpcWriteOptions::default().try_with_compression(Some(CompressionType::ZSTD)).unwrap();
    let mut writer = FileWriter::try_new_with_options(Vec::new(), &batch.schema(), options).unwrap();
    writer.write(&batch).unwrap();
    writer.into_inner().unwrap()
}

fn open(bytes: &[u8]) -> Result<Reader> {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(bytes).unwrap();
    Reader::open(Container::beginning_with(*bytes.first_chunk().unwrap()).unwrap(), file)
}

/// The values as text, in a column of type `ty` or else of the file's natural type.
fn read(bytes: &[u8], ty: Option<Type>) -> Result<Vec<String>> {
    let (ty, mut reader) = (ty.unwrap_or(open(bytes)?.natural_types()?[0]), open(bytes)?);
    reader.select("c", ty, &Standalone)?;
    let rows = std::iter::from_fn(|| reader.next_row(&Standalone).transpose());
    rows.map(|row| match &row?[0] {
        value if value.is_null() => Ok("NULL".to_owned()),
        value => text::to_string(value, ty, &Standalone),
    })
    .collect()
}

fn both_files(column: ArrayRef) -> [Vec<u8>; 2] {
    [parquet(column.clone(), WriterVersion::PARQUET_2_0, None), arrow_file(column)]
}

fn lists(rows: &[&[&[i32]]]) -> ArrayRef {
    let mut builder = ListBuilder::new(ListBuilder::new(Int32Builder::new()));
    for row in rows {
        builder.append_value(row.iter().map(|inner| Some(inner.iter().copied().map(Some))));
    }
    Arc::new(builder.finish())
}

#[test]
fn delta_encoded_strings_are_read() {
    let words: Vec<_> = (0..700).map(|number| (number % 5 > 0).then(|| format!("word {number}"))).collect();
    let expected: Vec<_> = words.iter().map(|word| word.as_deref().unwrap_or("NULL")).collect();
    for version in [WriterVersion::PARQUET_1_0, WriterVersion::PARQUET_2_0] {
        for encoding in [Encoding::DELTA_BYTE_ARRAY, Encoding::DELTA_LENGTH_BYTE_ARRAY] {
            let file = parquet(Arc::new(StringArray::from(words.clone())), version, Some(encoding));
            assert_eq!(read(&file, None).unwrap(), expected);
        }
    }
}

#[test]
fn structs_and_maps_become_json_and_intervals_keep_their_months() {
    let mut map = MapBuilder::new(None, Int32Builder::new(), StringBuilder::new());
    map.keys().append_value(1);
    map.values().append_value("a\"");
    map.append(true).unwrap();
    map.append(false).unwrap();
    let months: ArrayRef = Arc::new(IntervalYearMonthArray::from(vec![Some(14), None]));
    let fields =
        StructArray::try_from(vec![("m", Arc::new(map.finish()) as ArrayRef), ("i", months.clone())]);
    for file in both_files(Arc::new(fields.unwrap())) {
        let expected = [r#"{"i": "1 year 2 mons", "m": {"1": "a\""}}"#, r#"{"i": null, "m": null}"#];
        assert_eq!(read(&file, None).unwrap(), expected);
        assert_eq!(read(&file, Some(Type::INT4)).unwrap_err().code.as_str(), "42804");
    }
    for file in both_files(months) {
        assert_eq!(read(&file, None).unwrap(), ["1 year 2 mons", "NULL"]);
    }
}

#[test]
fn lists_of_lists_are_arrays_only_if_nothing_is_lost() {
    for file in both_files(lists(&[&[&[1], &[2]], &[]])) {
        assert_eq!(read(&file, None).unwrap(), ["{{1},{2}}", "{}"]);
    }
    for (uneven, json) in [(&[&[][..], &[]], "[[], []]"), (&[&[1], &[2, 3]], "[[1], [2, 3]]")] {
        for file in both_files(lists(&[&[&[1]], uneven])) {
            assert_eq!(read(&file, None).unwrap(), ["[[1]]", json]);
            assert_eq!(read(&file, Type::INT4.array(&Standalone)).unwrap_err().code.as_str(), "2202E");
        }
    }
}

#[test]
fn a_damaged_file_is_never_an_internal_error() {
    let mut rng = fastrand::Rng::with_seed(3);
    for whole in both_files(Arc::new(StringArray::from(vec!["one", "once", "only"]))) {
        for _ in 0..300 {
            let mut bytes = whole.clone();
            bytes[rng.usize(6..whole.len())] = rng.u8(..);
            assert!(read(&bytes, None).err().is_none_or(|error| error.code.as_str() != "XX000"));
        }
    }
}
