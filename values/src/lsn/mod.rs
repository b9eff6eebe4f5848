//! `pg_lsn`: a position in a log.

use crate::encoding::{binary, hash};
use crate::types::Types;
use crate::{Call, Datum, Environment, Numeric, Registry, Result, Type, Value, bail, invalid_input, ok};

impl Type {
    pub const PG_LSN: Type = Type::new(3220);
}

#[derive(Debug)]
pub struct Lsn(pub u64);

impl Lsn {
    pub fn from_text(text: &str) -> Option<Lsn> {
        let half = |digits: &str| {
            u64::from_str_radix(digits, 16).ok().filter(|_| digits.len() <= 8 && !digits.starts_with('+'))
        };
        text.split_once('/').and_then(|(high, low)| Some(Lsn(half(high)? << 32 | half(low)?)))
    }
}

impl Datum for Lsn {
    const TAG: u32 = Type::PG_LSN.oid;

    fn parse(text: &str, _: Type, _: &dyn Environment) -> Result<Self> {
        Lsn::from_text(text).ok_or_else(|| invalid_input("pg_lsn", text))
    }

    fn print(&self, _: Type, _: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        out.extend(format!("{:X}/{:X}", self.0 >> 32, self.0 as u32).bytes());
        Ok(())
    }

    fn receive(bytes: &mut &[u8], _: Type, _: &dyn Environment) -> Result<Self> {
        Ok(Lsn(u64::from_be_bytes(binary::take_array(bytes)?)))
    }

    fn send(&self, _: Type, _: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        self.store(out);
        Ok(())
    }

    fn store(&self, out: &mut Vec<u8>) {
        out.extend(self.0.to_be_bytes());
    }

    fn load(bytes: &[u8]) -> Option<Self> {
        Some(Lsn(u64::from_be_bytes(bytes.try_into().ok()?)))
    }

    fn partition_hash(&self, seed: u64) -> u64 {
        hash::hash_integer(self.0 as i64, seed)
    }
}

pub(crate) fn types(t: &mut Types) {
    t.add::<Lsn>(Type::PG_LSN, "pg_lsn", 3221, &["0/0", "16/B374D848", "0/ffffffff", "FFFFFFFF/FFFFFFFF"])
        .info
        .length = 8;
}

pub(crate) fn functions(r: &mut Registry) {
    r.comparisons("pg_lsn", "pg_lsn_");
    r.extremes("pg_lsn");
    r.operator("pg_lsn - pg_lsn -> numeric", distance);
    r.function("pg_wal_lsn_diff(pg_lsn, pg_lsn) -> numeric", distance);
    r.operator("pg_lsn + numeric -> pg_lsn", |c| position(&number(c, 0)?.add(c.numeric(1)?)?));
    r.operator("numeric + pg_lsn -> pg_lsn", |c| position(&number(c, 1)?.add(c.numeric(0)?)?));
    r.operator("pg_lsn - numeric -> pg_lsn", |c| position(&number(c, 0)?.sub(c.numeric(1)?)?));
    r.function("pg_lsn(numeric) -> pg_lsn", |c| position(c.numeric(0)?));
}

fn number(call: &Call, index: usize) -> Result<Numeric> {
    call.custom::<Lsn>(index)?.0.to_string().parse()
}

fn distance(call: &Call) -> Result<Value> {
    ok(number(call, 0)?.sub(&number(call, 1)?)?)
}

fn position(number: &Numeric) -> Result<Value> {
    if !number.is_finite() {
        bail!(FEATURE_NOT_SUPPORTED, "cannot convert {number} to pg_lsn");
    }
    match number.round(0)?.to_string().parse() {
        Ok(position) => Ok(Value::custom(Lsn(position))),
        Err(_) => bail!(INVALID_PARAMETER_VALUE, "pg_lsn out of range"),
    }
}
