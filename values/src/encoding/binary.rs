//! PostgreSQL's binary form of every type. Text, at whatever depth, is in the client's encoding.

use std::sync::Arc;

use super::bytes::Cursor;
use super::text::{self, null_of};
use crate::array::check_dimension_count;
use crate::cast::apply_modifier;
use crate::datetime::{Date, Interval, Time, TimeTz, Timestamp};
use crate::growth::try_collect;
use crate::{
    Array, Bits, Dimension, Environment, Error, Inet, Kind, Numeric, Record, Result, RowType, Type, Value,
    bail, error,
};

/// The first byte of a jsonb or jsonpath, which text follows.
const JSON_VERSION: u8 = 1;
const FAMILY_IPV4: u8 = 2;
const FAMILY_IPV6: u8 = 3;

/// Reads a value, applying the type's modifier as an assignment would and checking its domain.
pub fn parse(bytes: &[u8], ty: Type, env: &dyn Environment) -> Result<Value> {
    let mut reader = Reader(Cursor(bytes));
    let value = reader.value(ty, env)?;
    if !reader.rest().is_empty() {
        bail!(INVALID_BINARY_REPRESENTATION, "incorrect binary data format");
    }
    Ok(value)
}

fn too_short() -> Error {
    error!(PROTOCOL_VIOLATION, "insufficient data left in message")
}

/// Takes bytes off the front of a binary form.
pub fn take<'a>(bytes: &mut &'a [u8], length: usize) -> Result<&'a [u8]> {
    bytes.split_off(..length).ok_or_else(too_short)
}

/// Like [`take`], for the bytes of a number.
pub fn take_array<const N: usize>(bytes: &mut &[u8]) -> Result<[u8; N]> {
    take(bytes, N)?.try_into().map_err(|_| too_short())
}

/// Appends text in the client's encoding.
pub fn write_text(text: &str, env: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
    let start = out.len();
    out.extend_from_slice(text.as_bytes());
    env.client_encoding().encode_from(out, start)
}

struct Reader<'a>(Cursor<'a>);

impl<'a> Reader<'a> {
    fn take<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.0.array().ok_or_else(too_short)
    }

    fn int4(&mut self) -> Result<i32> {
        self.take().map(i32::from_be_bytes)
    }

    fn int8(&mut self) -> Result<i64> {
        self.take().map(i64::from_be_bytes)
    }

    fn oid(&mut self) -> Result<u32> {
        self.take().map(u32::from_be_bytes)
    }

    fn rest(&mut self) -> &'a [u8] {
        std::mem::take(&mut self.0.0)
    }

    fn text(&mut self, ty: Type, env: &dyn Environment) -> Result<Value> {
        text::parse(&env.client_encoding().decode(self.rest())?, ty, env)
    }

    fn value(&mut self, ty: Type, env: &dyn Environment) -> Result<Value> {
        let value = match ty.unmodified() {
            Type::BOOL => (self.take()? != [0]).into(),
            Type::CHAR => Value::Char(self.take::<1>()?[0]),
            Type::INT2 => i16::from_be_bytes(self.take()?).into(),
            Type::INT4 => self.int4()?.into(),
            Type::INT8 => self.int8()?.into(),
            ty if matches!(ty, Type::OID | Type::XID | Type::CID) || ty.is_object_name() => {
                self.oid()?.into()
            }
            Type::TID => (i64::from(self.oid()?) << 16 | i64::from(u16::from_be_bytes(self.take()?))).into(),
            Type::FLOAT4 => f32::from_be_bytes(self.take()?).into(),
            Type::FLOAT8 => f64::from_be_bytes(self.take()?).into(),
            Type::NUMERIC => Numeric::read_binary(|| self.take().map(u16::from_be_bytes))?.into(),
            Type::BYTEA => self.rest().into(),
            Type::DATE => Date(self.int4()?).validated()?.into(),
            Type::TIME => Time(self.int8()?).validated()?.into(),
            Type::TIMETZ => {
                TimeTz { time: Time(self.int8()?), offset: self.int4()?.wrapping_neg() }.validated()?.into()
            }
            Type::TIMESTAMP | Type::TIMESTAMPTZ => Timestamp(self.int8()?).validated()?.into(),
            Type::INTERVAL => {
                Interval { micros: self.int8()?, days: self.int4()?, months: self.int4()? }.into()
            }
            Type::UUID => Value::Uuid(self.take()?),
            Type::INET | Type::CIDR => self.inet(ty)?.into(),
            Type::BIT | Type::VARBIT => {
                let length = self.oid()? as usize;
                let bits = Bits::from_bytes(self.rest().to_vec(), length);
                bits.ok_or_else(|| {
                    error!(INVALID_BINARY_REPRESENTATION, "invalid length in external bit string")
                })?
                .into()
            }
            Type::JSONB | Type::JSONPATH => match self.take()? {
                [JSON_VERSION] => self.text(ty, env)?,
                [version] => bail!(INTERNAL_ERROR, "unsupported {} version number {version}", ty.name(env)),
            },
            Type::INT2VECTOR => self.vector(Type::INT2, env)?.into(),
            Type::OIDVECTOR => self.vector(Type::OID, env)?.into(),
            _ => return self.value_by_kind(ty, env),
        };
        apply_modifier(value, ty, false)
    }

    fn value_by_kind(&mut self, ty: Type, env: &dyn Environment) -> Result<Value> {
        let info = ty.info(env)?;
        Ok(match &info.kind {
            _ if let Some(form) = info.form => {
                apply_modifier((form.receive)(&mut self.0.0, ty, env)?, ty, false)?
            }
            Kind::Array { element } => self.array(Type { oid: *element, ..ty }, env)?.into(),
            Kind::Composite(shape) => self.record(shape, env)?.into(),
            Kind::Domain { base } => {
                let value = self.value(*base, env)?;
                env.check_domain(ty, &value)?;
                value
            }
            Kind::Base | Kind::Pseudo | Kind::Enum(_) | Kind::Range(_) | Kind::Multirange(_) => {
                self.text(ty, env)?
            }
        })
    }

    /// An array with no more to it than a vector's text can show.
    fn vector(&mut self, element: Type, env: &dyn Environment) -> Result<Array> {
        let array = self.array(element, env)?;
        let is_flat = matches!(array.dimensions(), [] | [Dimension { lower: 0, .. }]);
        if !is_flat || array.elements().iter().any(Value::is_null) {
            bail!(INVALID_BINARY_REPRESENTATION, "invalid vector data");
        }
        Ok(array)
    }

    fn inet(&mut self, ty: Type) -> Result<Inet> {
        let [family, prefix, _is_cidr, length] = self.take()?;
        let inet = Inet::address_from(self.rest()).map(|address| Inet { address, prefix });
        let is_valid = |inet: &Inet| {
            (family, length) == (family_of(inet), inet.width() / 8)
                && prefix <= inet.width()
                && (ty.is(Type::INET) || inet.network() == *inet)
        };
        inet.filter(is_valid)
            .ok_or_else(|| error!(INVALID_BINARY_REPRESENTATION, "invalid external \"inet\" value"))
    }

    fn item(&mut self, ty: Type, env: &dyn Environment) -> Result<Value> {
        match self.int4()? {
            -1 => null_of(ty, env),
            length => match self.0.take(length as usize) {
                Some(bytes) => parse(bytes, ty, env),
                None => bail!(INVALID_BINARY_REPRESENTATION, "insufficient data left in message"),
            },
        }
    }

    /// Checks the type that a client claims. Oids of user types mean nothing across databases.
    fn expect_type(&mut self, expected: Type, env: &dyn Environment) -> Result<()> {
        let claimed = Type::new(self.oid()?);
        let is_fixed = |ty: Type| ty.builtin().is_some() && ty.extension().is_none();
        if !claimed.is(expected) && is_fixed(claimed) && is_fixed(expected) {
            let (claimed, expected) = (claimed.name(env), expected.name(env));
            bail!(DATATYPE_MISMATCH, "binary data has type {claimed} instead of expected {expected}");
        }
        Ok(())
    }

    fn array(&mut self, element: Type, env: &dyn Environment) -> Result<Array> {
        let (count @ 0.., 0 | 1) = (self.int4()?, self.int4()?) else {
            bail!(INVALID_BINARY_REPRESENTATION, "invalid array header");
        };
        check_dimension_count(count as usize)?;
        self.expect_type(element, env)?;
        let dimensions: Vec<Dimension> = (0..count)
            .map(|_| Ok(Dimension { length: self.int4()?, lower: self.int4()? }))
            .collect::<Result<_>>()?;
        let elements = (0..Array::element_count(&dimensions)?).map(|_| self.item(element, env));
        Array::new(&dimensions, try_collect(elements)?)
    }

    fn record(&mut self, shape: &Arc<RowType>, env: &dyn Environment) -> Result<Record> {
        let count = self.int4()?;
        if count as usize != shape.fields.len() {
            bail!(DATATYPE_MISMATCH, "wrong number of columns: {count}, expected {}", shape.fields.len());
        }
        let values = shape
            .fields
            .iter()
            .map(|field| self.expect_type(field.ty, env).and_then(|()| self.item(field.ty, env)));
        Ok(Record { shape: shape.clone(), values: try_collect(values)? })
    }
}

fn family_of(inet: &Inet) -> u8 {
    if inet.address.is_ipv4() { FAMILY_IPV4 } else { FAMILY_IPV6 }
}

/// Appends a value, without its length. NULL appends nothing.
pub fn write(value: &Value, ty: Type, env: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
    let ty = if ty.builtin().is_some() { ty.unmodified() } else { ty.base(env).unmodified() };
    match value {
        Value::Bool(truth) => out.push(u8::from(*truth)),
        Value::Char(byte) => out.push(*byte),
        Value::Int(integer) => {
            let length = ty.builtin().map_or(8, |info| (info.length as usize).min(8));
            out.extend(&integer.to_be_bytes()[8 - length..]);
        }
        Value::Float(float) if ty == Type::FLOAT4 => out.extend((*float as f32).to_be_bytes()),
        Value::Float(float) => out.extend(float.to_be_bytes()),
        Value::Numeric(numeric) => numeric.write_binary(out),
        Value::Bytea(bytes) => out.extend_from_slice(bytes),
        Value::Date(date) => out.extend(date.0.to_be_bytes()),
        Value::Time(Time(micros)) | Value::Timestamp(Timestamp(micros)) => out.extend(micros.to_be_bytes()),
        Value::TimeTz(TimeTz { time, offset }) => {
            out.extend(time.0.to_be_bytes());
            write_words(&[-offset], out);
        }
        Value::Interval(interval) => {
            out.extend(interval.micros.to_be_bytes());
            write_words(&[interval.days, interval.months], out);
        }
        Value::Uuid(uuid) => out.extend(uuid),
        Value::Inet(inet) => {
            out.extend([family_of(inet), inet.prefix, u8::from(ty == Type::CIDR), inet.width() / 8]);
            out.extend(inet.octets());
        }
        Value::Bits(bits) => {
            write_words(&[bits.length() as i32], out);
            out.extend_from_slice(bits.bytes());
        }
        Value::Array(array) => {
            let element = ty.element(env).unwrap_or(Type::UNKNOWN);
            let has_nulls = array.elements().iter().any(Value::is_null);
            write_words(&[array.dimensions().len() as i32, has_nulls.into(), element.oid as i32], out);
            array
                .dimensions()
                .iter()
                .for_each(|dimension| write_words(&[dimension.length, dimension.lower], out));
            array.elements().iter().try_for_each(|value| write_item(value, element, env, out))?;
        }
        Value::Record(record) => {
            let record = record.as_type(ty, env);
            write_words(&[record.values.len() as i32], out);
            for (field, value) in record.shape.fields.iter().zip(&record.values) {
                out.extend(field.ty.oid.to_be_bytes());
                write_item(value, field.ty, env, out)?;
            }
        }
        Value::Custom(custom) => custom.0.send(ty, env, out)?,
        Value::Null => {}
        Value::Text(_) | Value::Bpchar(_) | Value::Jsonb(_) | Value::Enum(_) => {
            out.extend(matches!(ty, Type::JSONB | Type::JSONPATH).then_some(JSON_VERSION));
            let start = out.len();
            text::write(value, ty, env, out)?;
            env.client_encoding().encode_from(out, start)?;
        }
    }
    Ok(())
}

fn write_words(words: &[i32], out: &mut Vec<u8>) {
    out.extend(words.iter().flat_map(|word| word.to_be_bytes()));
}

fn write_item(value: &Value, ty: Type, env: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
    write_words(&[-1], out);
    if !value.is_null() {
        let start = out.len();
        write(value, ty, env, out)?;
        quorate_memory::check()?;
        let length = (out.len() - start) as i32;
        out[start - 4..start].copy_from_slice(&length.to_be_bytes());
    }
    Ok(())
}
