//! Keys: bytes that sort as their values do, and are equal exactly when the values are.
//!
//! No value's key is a prefix of another's, so keys of several columns are simply concatenated. A value
//! starts with a tag that names its kind. In descending order every byte is inverted, except a NULL's.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::bytes::corrupt;
use crate::datetime::{Date, Interval, Time, TimeTz, Timestamp};
use crate::value::{float_order, unpadded};
use crate::{
    Array, Bits, Dimension, Error, Inet, Kind, Numeric, Record, Result, RowType, Type, TypeCatalog, Value,
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Order {
    pub descending: bool,
    pub nulls_first: bool,
}

impl Order {
    pub const ASCENDING: Order = Order { descending: false, nulls_first: false };
}

/// No value's key starts with this byte, so a prefix followed by it bounds all keys with that prefix.
pub const AFTER_ALL: u8 = 0xFF;

const NULL_FIRST: u8 = 0x00;
const NULL_LAST: u8 = 0xFE;
/// Ends a string or a list, and so sorts it before any longer one.
const END: u8 = 0x00;
/// Precedes a byte of a string that would otherwise be `END` or `ESCAPE`.
const ESCAPE: u8 = 0x01;
const FALSE: u8 = 0x02;
const TRUE: u8 = 0x03;
/// An integer's tag is this, less or plus its length in bytes.
const ZERO: u8 = 0x18;
const INTS: std::ops::RangeInclusive<u8> = ZERO - 9..=ZERO + 8;
const FLOAT: u8 = 0x30;
const NUMERIC: u8 = 0x31;
const TEXT: u8 = 0x32;
const BPCHAR: u8 = 0x33;
const CHAR: u8 = 0x34;
const BYTEA: u8 = 0x35;
const DATE: u8 = 0x36;
const TIME: u8 = 0x37;
const TIMETZ: u8 = 0x38;
const TIMESTAMP: u8 = 0x39;
const INTERVAL: u8 = 0x3A;
const UUID: u8 = 0x3B;
const INET: u8 = 0x3C;
const BITS: u8 = 0x3D;
const JSONB: u8 = 0x3E;
const ENUM: u8 = 0x3F;
const ARRAY: u8 = 0x40;
const RECORD: u8 = 0x41;
const CUSTOM: u8 = 0x42;

#[inline]
pub fn write(value: &Value, order: Order, out: &mut Vec<u8>) {
    if value.is_null() {
        return out.push(if order.nulls_first { NULL_FIRST } else { NULL_LAST });
    }
    let start = out.len();
    write_ascending(value, out);
    if order.descending {
        out[start..].iter_mut().for_each(|byte| *byte = !*byte);
    }
}

fn write_ascending(value: &Value, out: &mut Vec<u8>) {
    match value {
        Value::Null => out.push(NULL_LAST),
        Value::Bool(truth) => out.push(if *truth { TRUE } else { FALSE }),
        Value::Int(integer) => write_int(*integer, out),
        Value::Float(float) => write_ints(FLOAT, &[float_order(*float)], out),
        Value::Numeric(numeric) => {
            out.push(NUMERIC);
            numeric.write_key(out);
        }
        Value::Text(text) => write_string(TEXT, text.as_bytes(), out),
        Value::Bpchar(text) => write_string(BPCHAR, unpadded(text).as_bytes(), out),
        Value::Char(byte) => out.extend([CHAR, *byte]),
        Value::Bytea(bytes) => write_string(BYTEA, bytes, out),
        Value::Date(date) => write_ints(DATE, &[date.0.into()], out),
        Value::Time(time) => write_ints(TIME, &[time.0], out),
        Value::TimeTz(time) => write_ints(TIMETZ, &[time.sort_key().0, time.sort_key().1.into()], out),
        Value::Timestamp(timestamp) => write_ints(TIMESTAMP, &[timestamp.0], out),
        Value::Interval(interval) => write_ints(INTERVAL, &interval.days_and_micros(), out),
        Value::Enum(rank) => write_ints(ENUM, &[*rank], out),
        Value::Uuid(bytes) => {
            out.push(UUID);
            out.extend(bytes);
        }
        Value::Inet(inet) => {
            out.extend([INET, inet.width() / 8]);
            out.extend(inet.network().octets());
            out.push(inet.prefix);
            out.extend(inet.octets());
        }
        Value::Bits(bits) => {
            write_string(BITS, bits.bytes(), out);
            write_int(bits.length() as i64, out);
        }
        Value::Jsonb(jsonb) => {
            let mut key = Vec::new();
            jsonb.write_key(&mut key);
            write_string(JSONB, &key, out);
        }
        Value::Array(array) => {
            write_list(ARRAY, array.elements(), out);
            array.shape_key().for_each(|number| write_int(number.into(), out));
        }
        Value::Record(record) => write_list(RECORD, &record.values, out),
        Value::Custom(custom) => {
            let mut key = Vec::new();
            custom.0.key(&mut key);
            write_string(CUSTOM, &key, out);
        }
    }
}

#[inline]
fn write_int(integer: i64, out: &mut Vec<u8>) {
    let length = 8 - (integer ^ integer >> 63).leading_zeros() as u8 / 8;
    out.push(if integer < 0 { ZERO - 1 - length } else { ZERO + length });
    out.extend_from_slice(&integer.to_be_bytes()[8 - usize::from(length)..]);
}

fn write_ints(tag: u8, integers: &[i64], out: &mut Vec<u8>) {
    out.push(tag);
    integers.iter().for_each(|&integer| write_int(integer, out));
}

fn write_string(tag: u8, mut bytes: &[u8], out: &mut Vec<u8>) {
    quorate_memory::insist(out.len());
    out.push(tag);
    while let Some(special) = bytes.iter().position(|&byte| byte <= ESCAPE) {
        out.extend_from_slice(&bytes[..special]);
        out.extend([ESCAPE, bytes[special] + 1]);
        bytes = &bytes[special + 1..];
    }
    out.extend_from_slice(bytes);
    out.push(END);
}

fn write_list(tag: u8, values: &[Value], out: &mut Vec<u8>) {
    out.push(tag);
    values.iter().for_each(|value| write_ascending(value, out));
    out.push(END);
}

/// Takes one value off the front of `key`. It equals the value written, but see [`is_lossless`]; a jsonb
/// or a value of a registered type cannot be read back at all.
pub fn read(key: &mut &[u8], order: Order) -> Result<Value> {
    Reader { key, mask: if order.descending { 0xFF } else { 0 }, skipping: false }.column()
}

/// Takes one value of any type off the front of `key` without building it.
pub fn skip(key: &mut &[u8], order: Order) -> Result<()> {
    Reader { key, mask: if order.descending { 0xFF } else { 0 }, skipping: true }.column().map(drop)
}

struct Reader<'k, 'a> {
    key: &'k mut &'a [u8],
    mask: u8,
    /// Whether strings are passed over and read as empty.
    skipping: bool,
}

impl Reader<'_, '_> {
    fn column(&mut self) -> Result<Value> {
        let tag = self.byte()?;
        if matches!(tag ^ self.mask, NULL_FIRST | NULL_LAST) { Ok(Value::Null) } else { self.value(tag) }
    }

    #[inline]
    fn byte(&mut self) -> Result<u8> {
        self.key.split_off_first().map(|byte| byte ^ self.mask).ok_or_else(corrupt)
    }

    fn bytes(&mut self, length: u8) -> Result<Vec<u8>> {
        (0..length).map(|_| self.byte()).collect()
    }

    fn int_after(&mut self, tag: u8) -> Result<i64> {
        let (length, fill) = if tag < ZERO { (ZERO - 1 - tag, -1) } else { (tag - ZERO, 0) };
        (0..length).try_fold(fill, |integer, _| Ok(integer << 8 | i64::from(self.byte()?)))
    }

    fn int(&mut self) -> Result<i64> {
        let tag = self.byte()?;
        self.int_after(tag)
    }

    fn string(&mut self) -> Result<Vec<u8>> {
        let length = self.key.iter().position(|&byte| byte ^ self.mask == END).ok_or_else(corrupt)?;
        let mut stored = self.key[..length].iter().map(|byte| byte ^ self.mask);
        *self.key = &self.key[length + 1..];
        let mut bytes = Vec::with_capacity(if self.skipping { 0 } else { length });
        while let Some(byte) = stored.next().filter(|_| !self.skipping) {
            bytes.push(if byte == ESCAPE { stored.next().ok_or_else(corrupt)? - 1 } else { byte });
        }
        Ok(bytes)
    }

    fn text(&mut self) -> Result<crate::Text> {
        String::from_utf8(self.string()?).map(Into::into).map_err(|_| corrupt())
    }

    fn list(&mut self) -> Result<Vec<Value>> {
        let mut values = Vec::new();
        while let tag @ 1.. = self.byte()? {
            values.push(self.value(tag)?);
        }
        Ok(values)
    }

    fn value(&mut self, tag: u8) -> Result<Value> {
        Ok(match tag {
            _ if INTS.contains(&tag) => Value::Int(self.int_after(tag)?),
            NULL_LAST => Value::Null,
            FALSE | TRUE => Value::Bool(tag == TRUE),
            FLOAT => {
                let order = self.int()?;
                Value::Float(f64::from_bits(if order < 0 { order ^ i64::MAX } else { order } as u64))
            }
            NUMERIC => Numeric::read_key(|| self.byte())?.into(),
            TEXT => Value::Text(self.text()?),
            BPCHAR => Value::Bpchar(self.text()?),
            CHAR => Value::Char(self.byte()?),
            BYTEA => self.string()?.into(),
            DATE => Date(self.int()? as i32).into(),
            TIME => Time(self.int()?).into(),
            TIMETZ => TimeTz::from_sort_key(self.int()?, self.int()? as i32).into(),
            TIMESTAMP => Timestamp(self.int()?).into(),
            INTERVAL => Interval::from_days_and_micros(self.int()?, self.int()?).into(),
            ENUM => Value::Enum(self.int()?),
            UUID => Value::Uuid(self.bytes(16)?.try_into().map_err(|_| corrupt())?),
            INET => {
                let length = self.byte()?;
                let (_network, prefix) = (self.bytes(length)?, self.byte()?);
                Inet { address: Inet::address_from(&self.bytes(length)?).ok_or_else(corrupt)?, prefix }.into()
            }
            BITS => Bits::from_bytes(self.string()?, self.int()? as usize).into(),
            JSONB | CUSTOM if self.skipping => self.string()?.into(),
            JSONB | CUSTOM => return Err(Error::internal("a value of this type cannot be read from a key")),
            ARRAY => {
                let (elements, count) = (self.list()?, self.int()? as usize);
                let bounds = (0..count.saturating_mul(2))
                    .map(|_| Ok(self.int()? as i32))
                    .collect::<Result<Vec<_>>>()?;
                let dimension = |index| Dimension { length: bounds[index], lower: bounds[count + index] };
                Array::new(&(0..count).map(dimension).collect::<Vec<_>>(), elements)?.into()
            }
            RECORD => {
                let values = self.list()?;
                Record { shape: Arc::new(RowType::anonymous(values.iter().map(|_| Type::UNKNOWN))), values }
                    .into()
            }
            _ => return Err(corrupt()),
        })
    }
}

/// Whether [`read`] gives back exactly what was written. Keys drop what comparisons ignore, such as a
/// numeric's scale or a bpchar's padding; such values must be read from the row.
pub fn is_lossless(ty: Type, types: &dyn TypeCatalog) -> bool {
    match ty.info(types).as_deref().map(|info| &info.kind) {
        Ok(Kind::Array { element }) => is_lossless(Type::new(*element), types),
        Ok(Kind::Domain { base }) => is_lossless(*base, types),
        _ if ty.form(types).is_some() => false,
        Ok(Kind::Enum(_)) => true,
        Ok(Kind::Base) => !matches!(
            ty.unmodified(),
            Type::FLOAT4
                | Type::FLOAT8
                | Type::NUMERIC
                | Type::BPCHAR
                | Type::INTERVAL
                | Type::JSONB
                | Type::TID
        ),
        _ => false,
    }
}
