//! The stored form of a row: its values one after another, each describing itself.
//!
//! A value starts with a tag, from which its length follows without knowing its type:
//!
//! | Tag | Value |
//! |---|---|
//! | `00`-`02` | NULL, false, true |
//! | `03` | not a value: at the start of a table's row, the four bytes of its *stamp*, which names its writer |
//! | `04` | not a value: before the stamp, the store's list of the row's [large values](super::large) |
//! | `06`, `07` | like `03`, followed by the number of the writer's command in one byte or four |
//! | `08`-`0F` | an integer of 1 to 8 bytes |
//! | `10`-`3F` | any other kind: a length, then that many bytes. Tags not yet used are for new kinds |
//! | `40`-`7F` | the integers 0 to 63 |
//! | `80`-`FF` | text of 0 to 127 bytes |

use std::net::IpAddr;
use std::sync::Arc;

use super::bytes::{Cursor, corrupt, sign_extend, significant_bytes, write_varint};
use super::large;
use crate::datetime::{Date, Interval, Time, TimeTz, Timestamp};
use crate::json::Jsonb;
use crate::value::{padded, unpadded};
use crate::{
    Array, Bits, Custom, Dimension, Field, Inet, Numeric, Record, Result, RowType, Type, Unit, Value,
};

const NULL: u8 = 0x00;
const FALSE: u8 = 0x01;
const TRUE: u8 = 0x02;
const STAMP: u8 = 0x03;
const BLOBS: u8 = 0x04;
/// Stamps that also hold a command's number, in one byte or in four.
const SHORT_COMMAND_STAMP: u8 = 0x06;
const LONG_COMMAND_STAMP: u8 = 0x07;
const INT: u8 = 0x08;
const FLOAT: u8 = 0x10;
const NUMERIC: u8 = 0x11;
const TEXT: u8 = 0x12;
const BPCHAR: u8 = 0x13;
const CHAR: u8 = 0x14;
const BYTEA: u8 = 0x15;
const DATE: u8 = 0x16;
const TIME: u8 = 0x17;
const TIMETZ: u8 = 0x18;
const TIMESTAMP: u8 = 0x19;
const INTERVAL: u8 = 0x1A;
const UUID: u8 = 0x1B;
const INET: u8 = 0x1C;
const BITS: u8 = 0x1D;
const JSONB: u8 = 0x1E;
const ENUM: u8 = 0x1F;
const ARRAY: u8 = 0x20;
const RECORD: u8 = 0x21;
const CUSTOM: u8 = 0x22;
const SMALL_INT: u8 = 0x40;
const SHORT_TEXT: u8 = 0x80;

/// Appends one value.
pub fn write(value: &Value, out: &mut Vec<u8>) {
    match value {
        Value::Null => out.push(NULL),
        Value::Bool(truth) => out.push(if *truth { TRUE } else { FALSE }),
        Value::Int(integer) => write_int(*integer, out),
        Value::Text(text) if text.len() < 0x80 => {
            out.push(SHORT_TEXT + text.len() as u8);
            out.extend_from_slice(text.as_bytes());
        }
        Value::Text(text) => write_sized(TEXT, text.as_bytes(), out),
        Value::Float(float) => write_sized(FLOAT, &float.to_le_bytes(), out),
        Value::Numeric(numeric) => write_built(NUMERIC, out, |out| numeric.write_stored(out)),
        Value::Bpchar(text) => write_built(BPCHAR, out, |out| {
            let content = unpadded(text);
            write_varint((text.len() - content.len()) as u64, out);
            out.extend_from_slice(content.as_bytes());
        }),
        Value::Char(byte) => write_sized(CHAR, &[*byte], out),
        Value::Bytea(bytes) => write_sized(BYTEA, bytes, out),
        Value::Date(date) => write_count(DATE, date.0.into(), out),
        Value::Time(time) => write_count(TIME, time.0, out),
        Value::Timestamp(timestamp) => write_count(TIMESTAMP, timestamp.0, out),
        Value::Enum(rank) => write_count(ENUM, *rank, out),
        Value::TimeTz(TimeTz { time, offset }) => write_built(TIMETZ, out, |out| {
            write_int(time.0, out);
            write_int((*offset).into(), out);
        }),
        Value::Interval(interval) => write_built(INTERVAL, out, |out| {
            [interval.months.into(), interval.days.into(), interval.micros]
                .into_iter()
                .for_each(|n| write_int(n, out));
        }),
        Value::Uuid(bytes) => write_sized(UUID, bytes, out),
        Value::Inet(inet) => write_built(INET, out, |out| {
            out.push(inet.prefix);
            out.extend(inet.octets());
        }),
        Value::Bits(bits) => write_built(BITS, out, |out| {
            write_varint(bits.length() as u64, out);
            out.extend_from_slice(bits.bytes());
        }),
        Value::Jsonb(jsonb) => write_sized(JSONB, jsonb.as_bytes(), out),
        Value::Array(array) => write_built(ARRAY, out, |out| {
            write_int(array.dimensions().len() as i64, out);
            array
                .dimensions()
                .iter()
                .flat_map(|d| [d.length, d.lower])
                .for_each(|n| write_int(n.into(), out));
            encode(array.elements(), out);
        }),
        Value::Custom(Custom(datum)) => write_built(CUSTOM, out, |out| {
            write_varint(datum.tag().into(), out);
            datum.store(out);
        }),
        Value::Record(record) => write_built(RECORD, out, |out| {
            for (field, value) in record.shape.fields.iter().zip(&record.values) {
                encode(
                    [&field.name.clone().into(), &field.ty.oid.into(), &field.ty.modifier.into(), value],
                    out,
                );
            }
        }),
    }
}

#[inline]
fn write_int(integer: i64, out: &mut Vec<u8>) {
    if (0..0x40).contains(&integer) {
        return out.push(SMALL_INT + integer as u8);
    }
    let length = significant_bytes(integer.into());
    out.push(INT + length as u8 - 1);
    out.extend_from_slice(&integer.to_le_bytes()[..length]);
}

fn write_count(tag: u8, count: i64, out: &mut Vec<u8>) {
    write_sized(tag, &count.to_le_bytes()[..significant_bytes(count.into())], out);
}

fn write_sized(tag: u8, body: &[u8], out: &mut Vec<u8>) {
    quorate_memory::insist(out.len());
    out.push(tag);
    write_varint(body.len() as u64, out);
    out.extend_from_slice(body);
}

/// Writes a body whose length is known only afterwards, and usually fits one byte.
fn write_built(tag: u8, out: &mut Vec<u8>, build: impl FnOnce(&mut Vec<u8>)) {
    quorate_memory::insist(out.len());
    out.extend([tag, 0]);
    let start = out.len();
    build(out);
    let length = out.len() - start;
    if length < 0x80 {
        out[start - 1] = length as u8;
    } else {
        let mut prefix = Vec::new();
        write_varint(length as u64, &mut prefix);
        out.splice(start - 1..start, prefix);
    }
}

pub fn encode<'a>(values: impl IntoIterator<Item = &'a Value>, out: &mut Vec<u8>) {
    values.into_iter().for_each(|value| write(value, out));
}

pub fn decode(bytes: &[u8]) -> Result<Vec<Value>> {
    let mut reader = Reader::new(bytes);
    std::iter::from_fn(|| reader.read().transpose()).collect()
}

/// Who wrote a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    pub xid: u32,
    /// How many statements of that transaction had begun to write before.
    pub command: u32,
}

/// Begins a row with its stamp, if it has one.
#[inline]
pub fn write_stamp(stamp: Option<Stamp>, out: &mut Vec<u8>) {
    let Some(Stamp { xid, command }) = stamp else { return };
    let ([a, b, c, d], [e, f, g, h]) = (xid.to_le_bytes(), command.to_le_bytes());
    match command {
        0 => out.extend_from_slice(&[STAMP, a, b, c, d]),
        1..=255 => out.extend_from_slice(&[SHORT_COMMAND_STAMP, a, b, c, d, e]),
        _ => out.extend_from_slice(&[LONG_COMMAND_STAMP, a, b, c, d, e, f, g, h]),
    }
}

/// A row's stamp, and its values.
#[inline(always)]
pub fn split_stamp(stored: &[u8]) -> (Option<Stamp>, &[u8]) {
    let (xid, command, values) = match *stored {
        [STAMP, a, b, c, d, ref values @ ..] => ([a, b, c, d], [0; 4], values),
        [SHORT_COMMAND_STAMP, a, b, c, d, e, ref values @ ..] => ([a, b, c, d], [e, 0, 0, 0], values),
        [LONG_COMMAND_STAMP, a, b, c, d, e, f, g, h, ref values @ ..] => ([a, b, c, d], [e, f, g, h], values),
        [BLOBS, ..] => return split_after_blobs(stored),
        _ => return (None, stored),
    };
    (Some(Stamp { xid: u32::from_le_bytes(xid), command: u32::from_le_bytes(command) }), values)
}

/// The list of blobs begins with six fixed bytes, and its length.
#[inline(never)]
fn split_after_blobs(stored: &[u8]) -> (Option<Stamp>, &[u8]) {
    let list = stored.split_first_chunk::<8>();
    let row =
        list.and_then(|(&[.., low, high], rest)| rest.get(usize::from(u16::from_le_bytes([low, high]))..));
    row.filter(|row| row.first() != Some(&BLOBS)).map_or((None, stored), split_stamp)
}

/// Walks a stored row. A row written before a column was added simply ends early.
#[derive(Clone)]
pub struct Reader<'a>(Cursor<'a>);

impl<'a> Reader<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Reader<'a> {
        Reader(Cursor(split_stamp(bytes).1))
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.0.is_empty()
    }

    /// The next value, or `None` at the end of the row.
    #[inline]
    pub fn read(&mut self) -> Result<Option<Value>> {
        if self.is_empty() { Ok(None) } else { self.value().map(Some).ok_or_else(corrupt) }
    }

    /// Takes the next value only if it is an integer, which is quicker than [`read`](Self::read).
    #[inline(always)]
    pub fn read_integer(&mut self) -> Option<i64> {
        let (&tag, rest) = self.0.0.split_first()?;
        let (integer, rest) = match tag {
            SMALL_INT..SHORT_TEXT => (i64::from(tag - SMALL_INT), rest),
            INT..FLOAT => {
                let (body, after) = rest.split_at_checked(usize::from(tag - INT) + 1)?;
                let spare = 64 - 8 * body.len() as u32;
                let widened = rest.first_chunk().map(|word| i64::from_le_bytes(*word) << spare >> spare);
                (widened.unwrap_or_else(|| sign_extend(body) as i64), after)
            }
            _ => return None,
        };
        self.0.0 = rest;
        Some(integer)
    }

    /// Takes the next value only if it is a count of this unit.
    #[inline(always)]
    pub fn read_count(&mut self, unit: Unit) -> Option<i64> {
        let count = |digits: &[u8]| (1..=8).contains(&digits.len()).then(|| sign_extend(digits) as i64);
        self.read_if(|tag, body| match (unit, tag) {
            (Unit::Integer, SMALL_INT..SHORT_TEXT) => Some((tag - SMALL_INT).into()),
            (Unit::Integer, INT..FLOAT)
            | (Unit::Date, DATE)
            | (Unit::Time, TIME)
            | (Unit::Timestamp, TIMESTAMP) => count(body),
            (Unit::Decimal(scale), NUMERIC) => {
                let mut rest = Cursor(body);
                rest.varint().filter(|&stored| stored == u64::from(scale)).and_then(|_| count(rest.0))
            }
            _ => None,
        })
    }

    #[inline(always)]
    pub fn read_float(&mut self) -> Option<f64> {
        self.read_if(|tag, body| body.try_into().ok().filter(|_| tag == FLOAT).map(f64::from_le_bytes))
    }

    #[inline(always)]
    pub fn read_bool(&mut self) -> Option<bool> {
        self.read_if(|tag, _| matches!(tag, FALSE | TRUE).then_some(tag == TRUE))
    }

    /// Takes the next value only if it is text, and does not check its encoding.
    #[inline(always)]
    pub fn read_text(&mut self) -> Option<&'a [u8]> {
        self.read_if(|tag, body| matches!(tag, SHORT_TEXT.. | TEXT).then_some(body))
    }

    /// Takes the next value only if it is NULL.
    #[inline(always)]
    pub fn read_null(&mut self) -> bool {
        self.read_if(|tag, _| (tag == NULL).then_some(())).is_some()
    }

    /// Takes the next value only if it is a large one that the read has omitted.
    pub fn read_omitted(&mut self) -> bool {
        self.read_if(|tag, body| (tag == large::TAG && body.is_empty()).then_some(())).is_some()
    }

    /// Takes the next value only if `accept` makes something of its tag and body.
    #[inline(always)]
    fn read_if<T>(&mut self, accept: impl FnOnce(u8, &'a [u8]) -> Option<T>) -> Option<T> {
        let mut ahead = self.clone();
        let tag = ahead.0.byte()?;
        let accepted = accept(tag, ahead.body(tag)?)?;
        *self = ahead;
        Some(accepted)
    }

    /// Passes over the next value without building it, and returns its bytes (none at the end of the row).
    #[inline(always)]
    pub fn skip(&mut self) -> Result<&'a [u8]> {
        let before = self.0.0;
        if let Some(tag) = self.0.byte() {
            self.body(tag).ok_or_else(corrupt)?;
        }
        Ok(&before[..before.len() - self.0.0.len()])
    }

    #[inline(always)]
    fn body(&mut self, tag: u8) -> Option<&'a [u8]> {
        let length = match tag {
            ..INT | SMALL_INT..SHORT_TEXT => 0,
            INT..FLOAT => usize::from(tag - INT) + 1,
            FLOAT..SMALL_INT => self.0.varint()? as usize,
            SHORT_TEXT.. => usize::from(tag - SHORT_TEXT),
        };
        self.0.take(length)
    }

    #[inline]
    fn value(&mut self) -> Option<Value> {
        let tag = self.0.byte()?;
        let body = self.body(tag)?;
        Some(match tag {
            NULL => Value::Null,
            FALSE | TRUE => Value::Bool(tag == TRUE),
            SMALL_INT..SHORT_TEXT => Value::Int((tag - SMALL_INT).into()),
            INT..FLOAT => Value::Int(sign_extend(body) as i64),
            SHORT_TEXT.. | TEXT => Value::text(str::from_utf8(body).ok()?),
            _ => Reader(Cursor(body)).whole(tag)?,
        })
    }

    fn int<T: TryFrom<i64>>(&mut self) -> Option<T> {
        self.value()?.as_int()?.try_into().ok()
    }

    /// Reads all that is left as the body of a value.
    fn whole(mut self, tag: u8) -> Option<Value> {
        let body = self.0.0;
        Some(match tag {
            FLOAT => Value::Float(f64::from_le_bytes(body.try_into().ok()?)),
            NUMERIC => Value::Numeric(Numeric::from_stored(body).ok()?),
            BPCHAR => {
                let padding = u32::try_from(self.0.varint()?).ok()?;
                Value::Bpchar(padded(str::from_utf8(self.0.0).ok()?, padding as usize))
            }
            CHAR => Value::Char(*body.first()?),
            BYTEA => body.into(),
            DATE => Date(sign_extend(body) as i32).into(),
            TIME => Time(sign_extend(body) as i64).into(),
            TIMESTAMP => Timestamp(sign_extend(body) as i64).into(),
            ENUM => Value::Enum(sign_extend(body) as i64),
            TIMETZ => TimeTz { time: Time(self.int()?), offset: self.int()? }.into(),
            INTERVAL => Interval { months: self.int()?, days: self.int()?, micros: self.int()? }.into(),
            UUID => Value::Uuid(body.try_into().ok()?),
            INET => {
                let prefix = self.0.byte()?;
                let address: IpAddr = Inet::address_from(self.0.0)?;
                Inet { address, prefix }.into()
            }
            BITS => {
                let length = self.0.varint()?;
                Bits::from_bytes(self.0.0.to_vec(), length as usize)?.into()
            }
            JSONB => Jsonb::from_bytes(body).ok()?.into(),
            ARRAY => {
                let dimensions: Vec<Dimension> = (0..self.int::<u8>()?)
                    .map(|_| Some(Dimension { length: self.int()?, lower: self.int()? }))
                    .collect::<Option<_>>()?;
                Array::new(&dimensions, decode(self.0.0).ok()?).ok()?.into()
            }
            large::TAG => Reader(Cursor(&large::unpack(body)?)).value()?,
            CUSTOM => {
                let tag = self.0.varint()?.try_into().ok()?;
                Value::Custom(Custom::load(tag, self.0.0)?)
            }
            RECORD => {
                let (mut fields, mut values) = (Vec::new(), Vec::new());
                while !self.is_empty() {
                    let Value::Text(name) = self.value()? else { return None };
                    fields.push(Field {
                        name,
                        ty: Type { oid: self.int()?, modifier: self.int()? },
                        collation: None,
                    });
                    values.push(self.value()?);
                }
                Record { shape: Arc::new(RowType { fields }), values }.into()
            }
            _ => return None,
        })
    }
}
