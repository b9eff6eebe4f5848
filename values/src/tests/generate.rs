//! Random values that favour extremes and near ties, and an environment with user types.

use std::sync::Arc;

use fastrand::Rng;

use crate::datetime::{DAY, Date, DateStyle, Interval, IntervalStyle, Time, TimeTz, TimeZone, Timestamp};
use crate::encoding::text;
use crate::json::Jsonb;
use crate::types::{registered_type, registered_types};
use crate::{
    Array, Bits, Category, Dimension, EnumLabel, Environment, Field, Inet, Kind, Numeric, Oid, Record,
    RowType, Type, TypeCatalog, TypeInfo, Value,
};

pub const MOOD: Type = Type::new(20_001);
pub const PAIR: Type = Type::new(20_002);
const PAIRS: Type = Type::new(20_003);

pub const TYPES: [Type; 31] = [
    Type::BOOL,
    Type::INT2,
    Type::INT4,
    Type::INT8,
    Type::OID,
    Type::TID,
    Type::FLOAT4,
    Type::FLOAT8,
    Type::NUMERIC,
    Type::TEXT,
    Type::NAME,
    Type::BPCHAR,
    Type::CHAR,
    Type::BYTEA,
    Type::DATE,
    Type::TIME,
    Type::TIMETZ,
    Type::TIMESTAMP,
    Type::TIMESTAMPTZ,
    Type::INTERVAL,
    Type::UUID,
    Type::INET,
    Type::CIDR,
    Type::VARBIT,
    Type::JSONB,
    Type::INT4_ARRAY,
    Type::TEXT_ARRAY,
    Type::NUMERIC_ARRAY,
    MOOD,
    PAIR,
    PAIRS,
];

/// [`TYPES`], and then every registered type.
pub fn all_types() -> impl Iterator<Item = Type> {
    TYPES.into_iter().chain(registered_types().map(|ty| Type::new(ty.info.oid)))
}

#[derive(Default)]
pub struct Session {
    pub zone: Option<TimeZone>,
    pub date_style: DateStyle,
    pub interval_style: IntervalStyle,
}

impl TypeCatalog for Session {
    fn user_type(&self, oid: Oid) -> Option<TypeInfo> {
        let (kind, category) = match Type::new(oid) {
            MOOD => {
                let labels = [("sad", -7), ("so so", 0), ("glad", 1 << 48)];
                (
                    Kind::Enum(labels.map(|(label, rank)| EnumLabel { label: label.into(), rank }).into()),
                    Category::Enum,
                )
            }
            PAIR => {
                let fields = vec![Field::new("name", Type::TEXT), Field::new("scores", Type::INT4_ARRAY)];
                (Kind::Composite(Arc::new(RowType { fields })), Category::Composite)
            }
            PAIRS => (Kind::Array { element: PAIR.oid }, Category::Array),
            _ => return None,
        };
        Some(TypeInfo {
            oid,
            name: "custom".into(),
            kind,
            category,
            preferred: false,
            length: -1,
            array: 0,
            form: None,
        })
    }
}

impl Environment for Session {
    fn time_zone(&self) -> TimeZone {
        self.zone.clone().unwrap_or_else(TimeZone::utc)
    }

    fn date_style(&self) -> DateStyle {
        self.date_style
    }

    fn interval_style(&self) -> IntervalStyle {
        self.interval_style
    }
}

pub fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

/// An integer that fits in `bits`: tiny, extreme, or of any length.
fn integer(rng: &mut Rng, bits: u32) -> i64 {
    match rng.u8(..6) {
        0..3 => rng.i64(-3..4),
        3 => pick(rng, &[i64::MIN, i64::MAX]) >> (64 - bits),
        _ => rng.i64(..) >> rng.u32(64 - bits..64),
    }
}

fn text(rng: &mut Rng) -> String {
    let pieces =
        ["a", "b", " ", "\u{1}", "é", "🚆", "\"", "\\", ",", "{", ")", "NULL", "%", "1", "-", ":", "."];
    (0..rng.usize(..4)).map(|_| pick(rng, &pieces)).collect()
}

pub fn numeric(rng: &mut Rng) -> Numeric {
    let length = pick(rng, &[1, 1, 2, 5, 19, 38, 39, 60]);
    let digits: String = (0..length).map(|_| pick(rng, &['0', '0', '1', '5', '9'])).collect();
    format!("{}{digits}e{}", pick(rng, &["", "-"]), pick(rng, &[0, 0, -1, -2, -7, -45, 3])).parse().unwrap()
}

fn float(rng: &mut Rng) -> f64 {
    let random = Some(f64::from_bits(rng.u64(..))).filter(|float| !float.is_nan()).unwrap_or(f64::NAN);
    pick(
        rng,
        &[0.0, -0.0, 1.5, -1.5, f64::NAN, f64::INFINITY, f64::NEG_INFINITY, random, random, random, random],
    )
}

fn inet(rng: &mut Rng) -> Inet {
    let octets: Vec<u8> = (0..pick(rng, &[4, 16])).map(|_| pick(rng, &[0, 0, 0, 1, 128, 255])).collect();
    Inet { address: Inet::address_from(&octets).unwrap(), prefix: rng.u8(..=octets.len() as u8 * 8) }
}

fn array(rng: &mut Rng, element: Type) -> Array {
    let dimensions: Vec<_> = (0..rng.usize(..3))
        .map(|_| Dimension { length: rng.i32(1..3), lower: pick(rng, &[1, 1, -2]) })
        .collect();
    let elements = (0..Array::element_count(&dimensions).unwrap()).map(|_| nullable(rng, element)).collect();
    Array::new(&dimensions, elements).unwrap()
}

pub fn nullable(rng: &mut Rng, ty: Type) -> Value {
    if rng.u8(..8) == 0 { Value::Null } else { value(rng, ty) }
}

pub fn value(rng: &mut Rng, ty: Type) -> Value {
    let infinity = pick(rng, &[Timestamp::INFINITY, Timestamp::NEGATIVE_INFINITY]);
    match ty {
        Type::BOOL => rng.bool().into(),
        Type::INT2 => integer(rng, 16).into(),
        Type::INT4 => integer(rng, 32).into(),
        Type::INT8 => integer(rng, 64).into(),
        Type::OID | Type::TID => (integer(rng, 32) as u32).into(),
        Type::FLOAT4 => (float(rng) as f32).into(),
        Type::FLOAT8 => float(rng).into(),
        Type::NUMERIC if rng.u8(..8) == 0 => {
            Numeric::from_f64(pick(rng, &[f64::NAN, f64::INFINITY, f64::NEG_INFINITY])).into()
        }
        Type::NUMERIC => numeric(rng).into(),
        Type::TEXT if rng.u8(..16) == 0 => text(rng).repeat(100).into(),
        Type::TEXT | Type::NAME => text(rng).into(),
        Type::BPCHAR => Value::Bpchar(text(rng).into()),
        Type::CHAR => Value::Char(rng.u8(..)),
        Type::BYTEA => Vec::from_iter((0..rng.usize(..4)).map(|_| pick(rng, &[0, 1, 2, b'\\', 255]))).into(),
        Type::DATE => Date(integer(rng, 32) as i32).validated().unwrap_or(infinity.date()).into(),
        Type::TIME => Time(integer(rng, 64).rem_euclid(DAY + 1)).into(),
        Type::TIMETZ => {
            TimeTz { time: Time(rng.i64(0..=4) * DAY / 4), offset: pick(rng, &[0, 21600, -21600, 19845]) }
                .into()
        }
        Type::TIMESTAMP | Type::TIMESTAMPTZ => {
            Timestamp(integer(rng, 64)).validated().unwrap_or(infinity).into()
        }
        Type::INTERVAL => Interval {
            months: integer(rng, 31) as i32,
            days: integer(rng, 31) as i32,
            micros: integer(rng, 50),
        }
        .into(),
        Type::UUID => Value::Uuid(rng.u128(..).to_be_bytes()),
        Type::INET => inet(rng).into(),
        Type::CIDR => inet(rng).network().into(),
        Type::VARBIT | Type::BIT => Bits::from_iter((0..rng.usize(..18)).map(|_| rng.u8(..4) == 0)).into(),
        Type::JSONB => {
            Jsonb::parse(pick(rng, &["null", "1", "1.0", "[]", "[1, \"a\"]", "{\"a\": {}}", "\"\"", "true"]))
                .unwrap()
                .into()
        }
        MOOD => Value::Enum(pick(rng, &[-7, 0, 1 << 48])),
        PAIR => {
            let shape = PAIR.row_type(&Session::default()).unwrap();
            Record { values: shape.fields.iter().map(|field| nullable(rng, field.ty)).collect(), shape }
                .into()
        }
        _ if let Some(registered) = registered_type(ty.oid).filter(|it| it.info.oid == ty.oid) => {
            text::parse(pick(rng, registered.samples), ty, &Session::default()).unwrap()
        }
        _ => array(rng, ty.element(&Session::default()).unwrap()).into(),
    }
}
