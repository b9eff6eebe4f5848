//! Decodes the wanted columns of stored rows straight into vectors.

use arrow_array::{BinaryViewArray, BooleanArray, Float64Array, Int64Array};
use arrow_buffer::{NullBuffer, NullBufferBuilder};
use quorate_plan::{Columns, Slot};
use quorate_values::encoding::row::{self, Reader};
use quorate_values::{Result, Unit, Value};

use super::frame::Frame;
use super::vector::Vector;

pub struct Decoder(Vec<Column>);

struct Column {
    slot: Slot,
    /// How many columns lie between the previous one and this.
    skipped: usize,
    /// The column's encoded value in stored rows that end before it.
    missing: Vec<u8>,
}

impl Decoder {
    pub fn new(columns: &Columns) -> Decoder {
        let mut next = 0;
        let column = |(position, slot, value): (usize, Slot, &Value)| {
            let mut missing = Vec::new();
            row::write(value, &mut missing);
            Column { slot, skipped: position - std::mem::replace(&mut next, position + 1), missing }
        };
        Decoder(columns.iter().map(column).collect())
    }

    pub(super) fn decode<'a>(&'a self, rows: impl Iterator<Item = &'a [u8]>) -> Result<Frame> {
        let mut readers: Vec<Reader> = rows.map(Reader::new).collect();
        let mut frame = Frame::new(readers.len());
        for column in &self.0 {
            for reader in &mut readers {
                for _ in 0..column.skipped {
                    reader.skip()?;
                }
                if reader.is_empty() {
                    *reader = Reader::new(&column.missing);
                }
            }
            frame.set(column.slot, read_column(&mut readers)?);
        }
        Ok(frame)
    }
}

/// Takes the next value of each reader. The first that is not null suggests the form of all.
fn read_column(readers: &mut [Reader]) -> Result<Vector> {
    let first = readers.iter().find(|&reader| !reader.clone().read_null());
    let first = first.map_or(Ok(None), |reader| reader.clone().read())?.unwrap_or_default();
    let counts = |unit, (counts, nulls): (Vec<i64>, _)| {
        (counts.len(), Vector::Counts(unit, Int64Array::new(counts.into(), nulls)))
    };
    let (taken, vector) = match (Unit::of(&first), &first) {
        (Some((Unit::Integer, _)), _) => counts(Unit::Integer, read_while(readers, Reader::read_integer)),
        (Some((unit, _)), _) => counts(unit, read_while(readers, |reader| reader.read_count(unit))),
        (_, Value::Float(_)) => {
            let (floats, nulls) = read_while(readers, Reader::read_float);
            (floats.len(), Vector::Floats(Float64Array::new(floats.into(), nulls)))
        }
        (_, Value::Bool(_)) => {
            let (truths, nulls) = read_while(readers, Reader::read_bool);
            (truths.len(), Vector::Bools(BooleanArray::new(truths.into(), nulls)))
        }
        (_, Value::Text(_)) => {
            let (texts, _) = read_while(readers, |reader| reader.read_text().map(Some));
            (texts.len(), Vector::Texts(BinaryViewArray::from(texts)))
        }
        (_, Value::Null) => (read_while(readers, |_| None::<()>).0.len(), Vector::Constant(Value::Null)),
        _ => (0, Vector::Constant(Value::Null)),
    };
    if taken == readers.len() {
        return Ok(vector);
    }
    let typed = (0..taken).map(|row| Ok(vector.value(row).into_owned()));
    let others = readers[taken..].iter_mut().map(|reader| Ok(reader.read()?.unwrap_or_default()));
    Ok(Vector::Values(typed.chain(others).collect::<Result<_>>()?))
}

/// Stops at the first value that is not null and that `read` declines.
#[inline(always)]
fn read_while<'a, T: Default>(
    readers: &mut [Reader<'a>],
    read: impl Fn(&mut Reader<'a>) -> Option<T>,
) -> (Vec<T>, Option<NullBuffer>) {
    let (mut items, mut nulls) = (Vec::with_capacity(readers.len()), NullBufferBuilder::new(readers.len()));
    for reader in readers {
        match read(reader) {
            Some(item) => items.push(item),
            None if reader.read_null() => {
                nulls.append_n_non_nulls(items.len() - nulls.len());
                nulls.append_null();
                items.push(T::default());
            }
            None => break,
        }
    }
    nulls.append_n_non_nulls(items.len() - nulls.len());
    (items, nulls.finish())
}
