//! Nested values as JSON, which holds the structs, maps and uneven lists that an SQL array cannot.

use arrow_array::Array;
use arrow_array::cast::AsArray;
use arrow_schema::Field;
use quorate_values::encoding::text;
use quorate_values::{Result, Standalone, Type, Value, json};

use crate::decode::{self, Cell, Shape};

/// A struct or a map becomes an object, and any other value what `to_json` makes of it. `None` is null.
pub(crate) fn text_of(field: &Field, array: &dyn Array, row: usize) -> Result<Option<String>> {
    let mut out = String::new();
    write(&mut out, field, array, row)?;
    Ok(Some(out).filter(|out| out != "null"))
}

fn write(out: &mut String, field: &Field, array: &dyn Array, row: usize) -> Result<()> {
    match Cell::at(field, array, row)? {
        Cell::Null => out.push_str("null"),
        Cell::Scalar(value) => json::write_value(out, &value, Shape::of(field)?.scalar, &Standalone)?,
        Cell::List(item, items) => {
            enclose(out, ['[', ']'], items.len(), |out, index| write(out, item, &items, index))?;
        }
        Cell::Struct(fields, columns, row) => enclose(out, ['{', '}'], fields.len(), |out, index| {
            write_key(out, &decode::string(fields[index].name())?)?;
            write(out, &fields[index], &columns[index], row)
        })?,
        Cell::Map(entries) => {
            let entries = entries.as_struct();
            let (fields, columns) = (entries.fields(), entries.columns());
            enclose(out, ['{', '}'], entries.len(), |out, index| {
                write_key(out, &key(&fields[0], &columns[0], index)?)?;
                write(out, &fields[1], &columns[1], index)
            })?;
        }
    }
    Ok(())
}

fn enclose(
    out: &mut String,
    [open, close]: [char; 2],
    count: usize,
    mut write_item: impl FnMut(&mut String, usize) -> Result<()>,
) -> Result<()> {
    out.push(open);
    for index in 0..count {
        out.extend((index > 0).then_some(','));
        write_item(out, index)?;
        decode::check_nested_size(out.len() as u64)?;
    }
    out.push(close);
    Ok(())
}

/// JSON's keys are strings, so any other key of a map is given as its text.
fn key(field: &Field, array: &dyn Array, row: usize) -> Result<Value> {
    let spelled = match Cell::at(field, array, row)? {
        Cell::Scalar(value) => text::to_string(&value, Shape::of(field)?.scalar, &Standalone)?,
        _ => text_of(field, array, row)?.unwrap_or_else(|| "null".to_owned()),
    };
    Ok(Value::text(&spelled))
}

fn write_key(out: &mut String, key: &Value) -> Result<()> {
    json::write_value(out, key, Type::TEXT, &Standalone)?;
    out.push(':');
    Ok(())
}
