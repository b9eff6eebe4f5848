//! PostgreSQL's text form of every type.

pub use super::charset::utf8;
pub use super::quote::{quote_identifier, quote_literal, reserved_words, split_identifiers};
use super::{containers, scalars};
use crate::cast::apply_modifier;
use crate::json::{self, Jsonb};
use crate::{
    Bits, ByteaOutput, EnumLabel, Environment, Error, Inet, Kind, Result, Type, Value, bail, datetime, error,
};

/// The longest value of type `name`, in bytes.
pub const MAX_NAME_BYTES: usize = 63;

pub fn is_space(character: char) -> bool {
    matches!(character, ' ' | '\t'..='\r')
}

pub fn trim_space(text: &str) -> &str {
    text.trim_matches(is_space)
}

/// Reads a value, applying the type's modifier as an assignment would and checking its domain.
pub fn parse(text: &str, ty: Type, env: &dyn Environment) -> Result<Value> {
    let value = match ty.unmodified() {
        Type::TEXT | Type::VARCHAR | Type::UNKNOWN | Type::CSTRING | Type::ACLITEM | Type::PG_NODE_TREE => {
            text.into()
        }
        Type::INT2 | Type::INT4 | Type::INT8 | Type::OID => scalars::parse_int(text, ty.unmodified())?.into(),
        Type::XID | Type::CID => scalars::parse_int(text, Type::OID)?.into(),
        Type::BOOL => scalars::parse_bool(text)?.into(),
        Type::FLOAT4 | Type::FLOAT8 => scalars::parse_float(text, ty)?.into(),
        Type::NUMERIC => Value::Numeric(text.parse()?),
        Type::BPCHAR => Value::Bpchar(text.into()),
        Type::NAME => text[..text.floor_char_boundary(MAX_NAME_BYTES)].into(),
        Type::CHAR => Value::Char(scalars::parse_char(text)),
        Type::BYTEA => {
            text.strip_prefix("\\x").map_or_else(|| scalars::parse_escaped(text), scalars::parse_hex)?.into()
        }
        Type::DATE | Type::TIME | Type::TIMETZ | Type::TIMESTAMP | Type::TIMESTAMPTZ | Type::INTERVAL => {
            datetime::parse(text, ty, env)?
        }
        Type::UUID => Value::Uuid(scalars::parse_uuid(text)?),
        Type::TID => crate::tid::parse(text)?,
        Type::INET => Inet::parse_inet(text)?.into(),
        Type::CIDR => Inet::parse_cidr(text)?.into(),
        Type::BIT | Type::VARBIT => Bits::parse(text)?.into(),
        Type::JSON => json::validate(text).map(|()| text.into())?,
        Type::JSONB => Jsonb::parse(text)?.into(),
        Type::JSONPATH => json::normalize_path(text)?.into(),
        Type::INT2VECTOR => containers::parse_vector(text, Type::INT2)?.into(),
        Type::OIDVECTOR => containers::parse_vector(text, Type::OID)?.into(),
        Type::VOID => Value::VOID,
        Type::RECORD => bail!(FEATURE_NOT_SUPPORTED, "input of anonymous composite types is not implemented"),
        _ => return parse_by_kind(text, ty, env),
    };
    apply_modifier(value, ty, false)
}

fn parse_by_kind(text: &str, ty: Type, env: &dyn Environment) -> Result<Value> {
    let info = ty.info(env)?;
    Ok(match &info.kind {
        _ if let Some(form) = info.form => apply_modifier((form.parse)(text, ty, env)?, ty, false)?,
        Kind::Array { element } => containers::parse_array(text, Type { oid: *element, ..ty }, env)?.into(),
        Kind::Composite(shape) => containers::parse_record(text, shape, env)?.into(),
        Kind::Enum(labels) => match labels.iter().find(|label| label.label == text) {
            Some(label) => Value::Enum(label.rank),
            None => bail!(
                INVALID_TEXT_REPRESENTATION,
                "invalid input value for enum {}: \"{text}\"",
                ty.name(env)
            ),
        },
        Kind::Domain { base } => {
            let value = parse(text, *base, env)?;
            env.check_domain(ty, &value)?;
            value
        }
        Kind::Base if text == "-" => Value::Int(0),
        Kind::Base if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()) => {
            scalars::parse_int(text, Type::OID)?.into()
        }
        Kind::Base => env.object_oid(ty, text)?.into(),
        Kind::Pseudo | Kind::Range(_) | Kind::Multirange(_) => {
            bail!(FEATURE_NOT_SUPPORTED, "cannot accept a value of type {}", ty.name(env))
        }
    })
}

/// NULL as a value of `ty`, which a domain may refuse.
pub(super) fn null_of(ty: Type, env: &dyn Environment) -> Result<Value> {
    if matches!(ty.info(env)?.kind, Kind::Domain { .. }) {
        env.check_domain(ty, &Value::Null)?;
    }
    Ok(Value::Null)
}

/// Appends a value's text, as UTF-8. NULL appends nothing.
pub fn write(value: &Value, ty: Type, env: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
    let ty = if ty.builtin().is_some() { ty.unmodified() } else { ty.base(env).unmodified() };
    match value {
        Value::Null | Value::Char(0) => {}
        Value::Int(integer) => write_int(*integer, ty, env, out),
        Value::Text(text) | Value::Bpchar(text) => out.extend_from_slice(text.as_bytes()),
        Value::Bool(truth) => out.push(if *truth { b't' } else { b'f' }),
        Value::Float(float) => {
            scalars::write_float(*float, ty == Type::FLOAT4, env.extra_float_digits(), out)
        }
        Value::Numeric(numeric) => display(numeric, out),
        Value::Char(byte @ ..0x80) => out.push(*byte),
        Value::Char(byte) => scalars::write_escaped(&[*byte], 0..=0, out),
        Value::Bytea(bytes) if env.bytea_output() == ByteaOutput::Escape => {
            scalars::write_escaped(bytes, b' '..=b'~', out)
        }
        Value::Bytea(bytes) => {
            out.extend(b"\\x");
            scalars::write_hex(bytes, out);
        }
        Value::Date(_) | Value::Time(_) | Value::TimeTz(_) | Value::Timestamp(_) | Value::Interval(_) => {
            out.extend(datetime::to_string(value, ty, env).as_bytes());
        }
        Value::Uuid(uuid) => scalars::write_uuid(uuid, out),
        Value::Inet(inet) if ty == Type::CIDR => out.extend(inet.with_prefix_shown().as_bytes()),
        Value::Inet(inet) => display(inet, out),
        Value::Bits(bits) => {
            quorate_memory::admit(bits.length())?;
            out.extend(bits.iter().map(|bit| b'0' + u8::from(bit)));
        }
        Value::Jsonb(jsonb) => display(jsonb, out),
        Value::Enum(rank) => out.extend(enum_label(*rank, ty, env)?.label.as_bytes()),
        Value::Array(array) => containers::write_array(array, ty, env, out)?,
        Value::Record(record) => containers::write_record(&record.as_type(ty, env), env, out)?,
        Value::Custom(custom) => custom.0.print(ty, env, out)?,
    }
    Ok(())
}

fn write_int(integer: i64, ty: Type, env: &dyn Environment, out: &mut Vec<u8>) {
    let name = match ty {
        Type::INT2 | Type::INT4 | Type::INT8 => None,
        Type::TID => Some(format!("({},{})", integer >> 16, integer & 0xFFFF)),
        _ if !ty.is_object_name() => None,
        _ if integer == 0 => {
            Some(if matches!(ty, Type::REGOPER | Type::REGOPERATOR) { "0" } else { "-" }.to_owned())
        }
        _ => env.object_name(ty, integer as u32),
    };
    match name {
        Some(name) => out.extend(name.as_bytes()),
        None => out.extend_from_slice(itoa::Buffer::new().format(integer).as_bytes()),
    }
}

pub(super) fn display(value: &dyn std::fmt::Display, out: &mut Vec<u8>) {
    use std::io::Write;
    // Writing to a vector cannot fail.
    let _ = write!(out, "{value}");
}

fn enum_label(rank: i64, ty: Type, env: &dyn Environment) -> Result<EnumLabel> {
    let labels = ty.enum_labels(env)?;
    match labels.binary_search_by_key(&rank, |label| label.rank) {
        Ok(index) => Ok(labels[index].clone()),
        Err(_) => env
            .later_label(ty.base(env), rank)?
            .ok_or_else(|| error!(INVALID_BINARY_REPRESENTATION, "invalid internal value for enum: {rank}")),
    }
}

pub fn to_string(value: &Value, ty: Type, env: &dyn Environment) -> Result<String> {
    let mut out = Vec::new();
    write(value, ty, env, &mut out)?;
    String::from_utf8(out).map_err(|_| Error::internal("a value printed as invalid UTF-8"))
}
