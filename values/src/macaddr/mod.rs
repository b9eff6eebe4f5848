//! `macaddr` and `macaddr8`: hardware addresses of six and of eight bytes.

use crate::encoding::binary;
use crate::encoding::text::trim_space;
use crate::types::Types;
use crate::{Call, CastContext, Datum, Environment, Registry, Result, Type, Value, bail, invalid_input};

const MACADDR: Type = Type::new(829);
const MACADDR8: Type = Type::new(774);
/// Goes into the middle of a short address to make a long one.
const FILLER: [u8; 2] = [0xFF, 0xFE];

#[derive(Debug)]
struct Address<const N: usize>([u8; N]);

impl<const N: usize> Address<N> {
    /// A long address may be given as a short one.
    fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let widened = (N == 8 && bytes.len() == 6).then(|| [&bytes[..3], &FILLER, &bytes[3..]].concat());
        widened.as_deref().unwrap_or(bytes).try_into().ok().map(Address)
    }
}

impl<const N: usize> Datum for Address<N> {
    const TAG: u32 = if N == 6 { MACADDR.oid } else { MACADDR8.oid };

    fn parse(text: &str, ty: Type, env: &dyn Environment) -> Result<Self> {
        let bytes = if N == 6 { short_bytes(trim_space(text))? } else { paired_digits(trim_space(text)) };
        bytes.and_then(|bytes| Self::from_bytes(&bytes)).ok_or_else(|| invalid_input(&ty.name(env), text))
    }

    fn print(&self, _: Type, _: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        out.extend(self.0.map(|byte| format!("{byte:02x}")).join(":").bytes());
        Ok(())
    }

    fn receive(bytes: &mut &[u8], _: Type, _: &dyn Environment) -> Result<Self> {
        match Self::from_bytes(bytes) {
            Some(address) => binary::take(bytes, bytes.len()).map(|_| address),
            None => binary::take_array(bytes).map(Address),
        }
    }

    fn send(&self, _: Type, _: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        self.store(out);
        Ok(())
    }

    fn store(&self, out: &mut Vec<u8>) {
        out.extend(self.0);
    }

    fn load(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok().map(Address)
    }
}

fn hexadecimal(digits: &str) -> Option<u64> {
    u64::from_str_radix(digits, 16).ok().filter(|_| !digits.starts_with('+'))
}

/// Six numbers between colons or hyphens, or twelve digits in one of the customary groupings.
fn short_bytes(text: &str) -> Result<Option<Vec<u8>>> {
    let separator = text.chars().find(|character| matches!(character, ':' | '-' | '.')).unwrap_or(':');
    let groups: Vec<&str> = text.split(separator).collect();
    let Some(numbers) = groups.iter().copied().map(hexadecimal).collect::<Option<Vec<_>>>() else {
        return Ok(None);
    };
    Ok(match (groups.len(), separator) {
        (6, ':' | '-') if numbers.iter().any(|&number| number > 0xFF) => {
            bail!(NUMERIC_VALUE_OUT_OF_RANGE, "invalid octet value in \"macaddr\" value: \"{text}\"")
        }
        (6, ':' | '-') => Some(numbers.iter().map(|&number| number as u8).collect()),
        (count @ (1 | 2), ':' | '-') | (count @ 3, '.' | '-')
            if groups.iter().all(|it| it.len() == 12 / count) =>
        {
            paired_digits(text)
        }
        _ => None,
    })
}

/// Pairs of digits, each of which the same separator may follow.
fn paired_digits(mut text: &str) -> Option<Vec<u8>> {
    let separator = text.chars().find(|character| matches!(character, ':' | '-' | '.')).unwrap_or(':');
    let mut bytes = Vec::new();
    while !text.is_empty() && bytes.len() <= 8 {
        let (pair, rest) = text.split_at_checked(2)?;
        bytes.push(hexadecimal(pair)? as u8);
        text = rest.strip_prefix(separator).unwrap_or(rest);
    }
    Some(bytes)
}

pub(crate) fn types(t: &mut Types) {
    t.add::<Address<6>>(MACADDR, "macaddr", 1040, &["08:00:2b:01:02:03", "0800.2B01.0203", "ffffffffffff"])
        .info
        .length = 6;
    t.add::<Address<8>>(MACADDR8, "macaddr8", 775, &["08-00-2b-01-02-03", "08002b:0102030405"]).info.length =
        8;
    t.cast(MACADDR, MACADDR8, CastContext::Implicit, |c| {
        Ok(Address::<8>::from_bytes(&c.custom::<Address<6>>(0)?.0).map(Value::custom).into())
    });
    t.cast(MACADDR8, MACADDR, CastContext::Implicit, |c| match c.custom::<Address<8>>(0)?.0 {
        [a, b, c, 0xFF, 0xFE, d, e, f] => Ok(Value::custom(Address([a, b, c, d, e, f]))),
        _ => bail!(NUMERIC_VALUE_OUT_OF_RANGE, "macaddr8 data out of range to convert to macaddr"),
    });
}

pub(crate) fn functions(r: &mut Registry) {
    declare::<6>(r, "macaddr");
    declare::<8>(r, "macaddr8");
    r.function("macaddr8_set7bit(macaddr8) -> macaddr8", |c| {
        change::<8>(c, |at, byte| if at == 0 { byte | 0x02 } else { byte })
    });
}

fn declare<const N: usize>(r: &mut Registry, ty: &str) {
    r.comparisons(ty, &format!("{ty}_"));
    r.function(&format!("trunc({ty}) -> {ty}"), |c| change::<N>(c, |at, byte| if at < 3 { byte } else { 0 }));
    r.operator(&format!("~ {ty} -> {ty}"), |c| change::<N>(c, |_, byte| !byte));
    r.operator(&format!("{ty} & {ty} -> {ty}"), |c| {
        c.custom::<Address<N>>(1).and_then(|mask| change::<N>(c, |at, byte| byte & mask.0[at]))
    });
    r.operator(&format!("{ty} | {ty} -> {ty}"), |c| {
        c.custom::<Address<N>>(1).and_then(|mask| change::<N>(c, |at, byte| byte | mask.0[at]))
    });
}

/// The first argument, with each byte changed according to its place.
fn change<const N: usize>(call: &Call, new: impl Fn(usize, u8) -> u8) -> Result<Value> {
    let old = call.custom::<Address<N>>(0)?.0;
    Ok(Value::custom(Address::<N>(std::array::from_fn(|at| new(at, old[at])))))
}
