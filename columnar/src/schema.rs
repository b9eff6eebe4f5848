//! How a Parquet file's columns are to be decoded, where the library's own choice would lose something.
//!
//! It reads Spark's INT96 as nanoseconds, which wrap around outside 1677 to 2262, and an INTERVAL without its months.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_schema::{DataType, Field, FieldRef, Fields, TimeUnit};
use parquet::arrow::arrow_reader::ArrowReaderMetadata;
use parquet::arrow::{FieldLevels, ProjectionMask, parquet_to_arrow_field_levels};
use parquet::basic::{ConvertedType, Type as Physical};
use parquet::errors::Result;
use parquet::schema::types::{ColumnDescPtr, SchemaDescriptor, Type, TypePtr};

use crate::{EXTENSION_KEY, INTERVAL_EXTENSION};

/// Months, days and milliseconds, in four bytes each.
pub(crate) const INTERVAL_BYTES: i32 = 12;

pub(crate) fn levels(footer: &ArrowReaderMetadata) -> Result<FieldLevels> {
    let stored = footer.parquet_schema();
    let mut leaves = stored.columns().iter();
    let fields: Fields = footer.schema().fields().iter().map(|field| widen(field, &mut leaves)).collect();
    let plain = SchemaDescriptor::new(without_intervals(&stored.root_schema_ptr())?);
    parquet_to_arrow_field_levels(&plain, ProjectionMask::all(), Some(&fields))
}

/// `leaves` are the file's columns from this field's first onwards.
fn widen(field: &Field, leaves: &mut std::slice::Iter<ColumnDescPtr>) -> FieldRef {
    let mut widened = field.clone();
    let data_type = match field.data_type() {
        DataType::List(item) => DataType::List(widen(item, leaves)),
        DataType::LargeList(item) => DataType::LargeList(widen(item, leaves)),
        DataType::ListView(item) => DataType::ListView(widen(item, leaves)),
        DataType::LargeListView(item) => DataType::LargeListView(widen(item, leaves)),
        DataType::FixedSizeList(item, size) => DataType::FixedSizeList(widen(item, leaves), *size),
        DataType::Map(entries, is_sorted) => DataType::Map(widen(entries, leaves), *is_sorted),
        DataType::Struct(fields) => {
            DataType::Struct(fields.iter().map(|field| widen(field, leaves)).collect())
        }
        scalar => match (scalar, leaves.next()) {
            (DataType::Timestamp(_, zone), Some(leaf)) if leaf.physical_type() == Physical::INT96 => {
                DataType::Timestamp(TimeUnit::Microsecond, zone.clone())
            }
            (DataType::Interval(_), _) => {
                let mark = HashMap::from([(EXTENSION_KEY.to_owned(), INTERVAL_EXTENSION.to_owned())]);
                widened = widened.with_metadata(mark);
                DataType::FixedSizeBinary(INTERVAL_BYTES)
            }
            _ => scalar.clone(),
        },
    };
    Arc::new(widened.with_data_type(data_type))
}

/// The same tree, with each interval as its bare bytes.
fn without_intervals(node: &TypePtr) -> Result<TypePtr> {
    let info = node.get_basic_info();
    Ok(match &**node {
        Type::GroupType { fields, .. } => {
            let fields = fields.iter().map(without_intervals).collect::<Result<_>>()?;
            Arc::new(Type::GroupType { basic_info: info.clone(), fields })
        }
        Type::PrimitiveType { .. } if info.converted_type() == ConvertedType::INTERVAL => {
            let bytes = Type::primitive_type_builder(info.name(), Physical::FIXED_LEN_BYTE_ARRAY);
            Arc::new(bytes.with_repetition(info.repetition()).with_length(INTERVAL_BYTES).build()?)
        }
        Type::PrimitiveType { .. } => node.clone(),
    })
}
