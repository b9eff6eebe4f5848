//! The type `tid`, which names a row by the key that it is stored under.
//!
//! A key that is one small integer makes a `tid` of PostgreSQL's 48 bits. Any other key is carried whole, so two rows of
//! a table never share one. It is then written with a block number of as many digits as it takes.

use crate::encoding::key::{self, Order};
use crate::encoding::scalars;
use crate::{Datum, Environment, Error, Result, Type, Value, error, invalid_input};

const SHORT_TIDS: std::ops::Range<i64> = 0..1 << 48;
/// Precedes the key in a block number, to keep its leading zeros and to lift it above 32 bits.
const MARK: [u8; 5] = [1, 0, 0, 0, 0];
/// More digits than the longest key needs.
const MAX_DIGITS: usize = 19_750;
/// The base in which block numbers are converted.
const BILLION: u64 = 1_000_000_000;

#[derive(Debug)]
pub(crate) struct LongTid(Box<[u8]>);

pub fn of_key(row_key: &[u8]) -> Value {
    if row_key.len() <= size_of::<i64>()
        && let Ok(Value::Int(integer)) = key::read(&mut &*row_key, Order::ASCENDING)
        && SHORT_TIDS.contains(&integer)
        && to_key(&Value::Int(integer)) == row_key
    {
        return Value::Int(integer);
    }
    Value::custom(LongTid(row_key.into()))
}

pub fn to_key(tid: &Value) -> Vec<u8> {
    let mut row_key = Vec::new();
    match tid.as_custom::<LongTid>() {
        Some(long) => row_key.extend_from_slice(&long.0),
        None => key::write(tid, Order::ASCENDING, &mut row_key),
    }
    row_key
}

pub(crate) fn parse(text: &str) -> Result<Value> {
    scalars::parse_tid(text)
        .map(Value::Int)
        .or_else(|error| parse_long(text).map(|key| of_key(&key)).ok_or(error))
}

fn parse_long(text: &str) -> Option<Vec<u8>> {
    let digits = text.trim().strip_prefix('(')?.strip_suffix(",1)")?;
    if digits.len() > MAX_DIGITS {
        return None;
    }
    let parts = digits.as_bytes().rchunks(9).rev().map(|part| {
        part.iter().try_fold(0, |sum, digit| Some(sum * 10 + u64::from(char::from(*digit).to_digit(10)?)))
    });
    let words = convert(parts.collect::<Option<Vec<_>>>()?, BILLION, 1 << 32);
    let bytes = words.into_iter().flat_map(|word| (word as u32).to_be_bytes()).skip_while(|byte| *byte == 0);
    Vec::from_iter(bytes).strip_prefix(&MARK).filter(|key| !key.is_empty()).map(<[u8]>::to_vec)
}

/// Rewrites a number, most significant digit first, in another base. Neither base exceeds 32 bits.
fn convert(digits: Vec<u64>, from: u64, to: u64) -> Vec<u64> {
    let mut converted = Vec::new();
    for mut carry in digits {
        for digit in &mut converted {
            let sum = *digit * from + carry;
            (*digit, carry) = (sum % to, sum / to);
        }
        while carry > 0 {
            converted.push(carry % to);
            carry /= to;
        }
    }
    converted.reverse();
    converted
}

fn no_binary_form() -> Error {
    error!(FEATURE_NOT_SUPPORTED, "the ctid of a row with this primary key has no binary form")
        .with_hint("Cast it to text.")
}

impl Datum for LongTid {
    const TAG: u32 = Type::TID.oid;

    fn parse(text: &str, _: Type, _: &dyn Environment) -> Result<Self> {
        parse_long(text).map(|key| LongTid(key.into())).ok_or_else(|| invalid_input("tid", text))
    }

    fn print(&self, _: Type, _: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        let bytes = [&MARK[..], &self.0].concat();
        let words =
            bytes.rchunks(4).rev().map(|word| word.iter().fold(0, |sum, byte| sum << 8 | u64::from(*byte)));
        let digits: String =
            convert(words.collect(), 1 << 32, BILLION).iter().map(|part| format!("{part:09}")).collect();
        out.extend(format!("({},1)", digits.trim_start_matches('0')).bytes());
        Ok(())
    }

    fn receive(_: &mut &[u8], _: Type, _: &dyn Environment) -> Result<Self> {
        Err(no_binary_form())
    }

    fn send(&self, _: Type, _: &dyn Environment, _: &mut Vec<u8>) -> Result<()> {
        Err(no_binary_form())
    }

    fn store(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.0);
    }

    fn load(bytes: &[u8]) -> Option<Self> {
        Some(LongTid(bytes.into()))
    }

    fn compare(&self, other: &Self) -> std::cmp::Ordering {
        self.0.cmp(&other.0)
    }

    fn heap_size(&self) -> usize {
        self.0.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Standalone;
    use crate::encoding::text;

    #[test]
    fn any_key_comes_back_through_text() {
        let mut rng = fastrand::Rng::with_seed(1);
        for length in (1..40).cycle().take(2000).chain([8191]) {
            let row_key: Vec<u8> = (0..length).map(|_| [0, 0x19, 0xFF, rng.u8(..)][rng.usize(..4)]).collect();
            let printed = text::to_string(&of_key(&row_key), Type::TID, &Standalone).unwrap();
            assert_eq!(to_key(&parse(&printed).unwrap()), row_key);
        }
    }
}
