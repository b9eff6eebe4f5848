//! Operators and functions of inet and cidr.

use super::ok;
use crate::{Call, Error, Inet, Registry, Result, Value, bail, error};

pub(super) fn declare(r: &mut Registry) {
    r.operator("inet << inet -> bool", |c| ok(strictly_contains(c.inet(1)?, c.inet(0)?)));
    r.operator("inet >> inet -> bool", |c| ok(strictly_contains(c.inet(0)?, c.inet(1)?)));
    r.operator("inet <<= inet -> bool", |c| ok(c.inet(1)?.contains(c.inet(0)?)));
    r.operator("inet >>= inet -> bool", |c| ok(c.inet(0)?.contains(c.inet(1)?)));
    r.operator("inet && inet -> bool", |c| {
        ok(c.inet(0)?.contains(c.inet(1)?) || c.inet(1)?.contains(c.inet(0)?))
    });
    r.operator("~ inet -> inet", |c| c.inet(0).and_then(|inet| ok(inet.with_number(!inet.number()))));
    r.operator("inet & inet -> inet", |c| combine(c, "AND", |a, b| a & b));
    r.operator("inet | inet -> inet", |c| combine(c, "OR", |a, b| a | b));
    r.operator("inet + int8 -> inet", |c| advance(c.inet(0)?, c.int(1)?.into()));
    r.operator("int8 + inet -> inet", |c| advance(c.inet(1)?, c.int(0)?.into()));
    r.operator("inet - int8 -> inet", |c| advance(c.inet(0)?, -i128::from(c.int(1)?)));
    r.operator("inet - inet -> int8", difference);
    r.function("host(inet) -> text", |c| ok(c.inet(0)?.host_text()));
    r.function("text(inet) -> text", |c| ok(c.inet(0)?.with_prefix_shown()));
    r.function("abbrev(inet) -> text", |c| ok(c.inet(0)?.to_string()));
    r.function("abbrev(cidr) -> text", |c| ok(abbreviate(c.inet(0)?)));
    r.function("family(inet) -> int4", |c| ok(if c.inet(0)?.address.is_ipv4() { 4 } else { 6 }));
    r.function("masklen(inet) -> int4", |c| ok(i64::from(c.inet(0)?.prefix)));
    r.function("network(inet) -> cidr", |c| ok(c.inet(0)?.network()));
    r.function("broadcast(inet) -> inet", |c| {
        c.inet(0).and_then(|inet| ok(inet.with_number(inet.number() | inet.host_mask())))
    });
    r.function("netmask(inet) -> inet", |c| {
        c.inet(0).and_then(|inet| ok(inet.with_number(!inet.host_mask()).with_prefix(inet.width())))
    });
    r.function("hostmask(inet) -> inet", |c| {
        c.inet(0).and_then(|inet| ok(inet.with_number(inet.host_mask()).with_prefix(inet.width())))
    });
    r.function("set_masklen(inet, int4) -> inet", |c| ok(with_prefix(c)?));
    r.function("set_masklen(cidr, int4) -> cidr", |c| ok(with_prefix(c)?.network()));
    r.function("inet_same_family(inet, inet) -> bool", |c| ok(c.inet(0)?.width() == c.inet(1)?.width()));
    r.function("inet_merge(inet, inet) -> cidr", merge);
}

fn strictly_contains(outer: Inet, inner: Inet) -> bool {
    outer.prefix < inner.prefix && outer.contains(inner)
}

fn of_one_family(call: &Call, verb: &str) -> Result<(Inet, Inet)> {
    let (a, b) = (call.inet(0)?, call.inet(1)?);
    if a.width() != b.width() {
        bail!(INVALID_PARAMETER_VALUE, "cannot {verb} inet values of different sizes");
    }
    Ok((a, b))
}

fn combine(call: &Call, verb: &str, operation: fn(u128, u128) -> u128) -> Result<Value> {
    let (a, b) = of_one_family(call, verb)?;
    ok(a.with_number(operation(a.number(), b.number())).with_prefix(a.prefix.max(b.prefix)))
}

fn out_of_range() -> Error {
    error!(NUMERIC_VALUE_OUT_OF_RANGE, "result is out of range")
}

fn advance(inet: Inet, distance: i128) -> Result<Value> {
    let number = inet
        .number()
        .checked_add_signed(distance)
        .filter(|&number| inet.with_number(number).number() == number);
    ok(inet.with_number(number.ok_or_else(out_of_range)?))
}

fn difference(call: &Call) -> Result<Value> {
    let (a, b) = of_one_family(call, "subtract")?;
    ok(i64::try_from(a.number().wrapping_sub(b.number()) as i128).map_err(|_| out_of_range())?)
}

fn with_prefix(call: &Call) -> Result<Inet> {
    match (call.inet(0)?, call.int(1)?) {
        (inet, -1) => Ok(inet.with_prefix(inet.width())),
        (inet, prefix) if (0..=inet.width().into()).contains(&prefix) => Ok(inet.with_prefix(prefix as u8)),
        (_, prefix) => bail!(INVALID_PARAMETER_VALUE, "invalid mask length: {prefix}"),
    }
}

fn merge(call: &Call) -> Result<Value> {
    let (a, b) = of_one_family(call, "merge")?;
    let common = (a.number() ^ b.number()).leading_zeros() as u8 - (128 - a.width());
    ok(a.with_prefix(common.min(a.prefix).min(b.prefix)).network())
}

/// Leaves out the octets or groups beyond the prefix.
fn abbreviate(cidr: Inet) -> String {
    let address = match cidr.address {
        std::net::IpAddr::V4(_) => Vec::from_iter(
            cidr.octets().take(cidr.prefix.div_ceil(8).max(1).into()).map(|octet| octet.to_string()),
        )
        .join("."),
        std::net::IpAddr::V6(address) => {
            let groups = &address.segments()[..cidr.prefix.div_ceil(16).max(2).into()];
            if groups.contains(&0) {
                cidr.host_text()
            } else {
                Vec::from_iter(groups.iter().map(|group| format!("{group:x}"))).join(":")
            }
        }
    };
    format!("{address}/{}", cidr.prefix)
}
