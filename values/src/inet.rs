//! IPv4 and IPv6 hosts and networks.

use std::cmp::Ordering;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use serde::{Deserialize, Serialize};

use crate::error::invalid_input;
use crate::value::equality_from_order;
use crate::{Result, error};

/// An address, of which the first `prefix` bits name the network.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Inet {
    pub address: IpAddr,
    pub prefix: u8,
}

impl Inet {
    pub(crate) fn address_from(octets: &[u8]) -> Option<IpAddr> {
        <[u8; 4]>::try_from(octets)
            .map(IpAddr::from)
            .or_else(|_| <[u8; 16]>::try_from(octets).map(IpAddr::from))
            .ok()
    }

    pub(crate) fn octets(self) -> impl Iterator<Item = u8> {
        self.number().to_be_bytes().into_iter().skip(16 - usize::from(self.width() / 8))
    }

    /// The length of the address in bits.
    pub(crate) fn width(self) -> u8 {
        if self.address.is_ipv4() { 32 } else { 128 }
    }

    pub(crate) fn number(self) -> u128 {
        match self.address {
            IpAddr::V4(address) => address.to_bits().into(),
            IpAddr::V6(address) => address.to_bits(),
        }
    }

    /// Another address of the same family. Bits that do not fit are dropped.
    pub(crate) fn with_number(self, number: u128) -> Inet {
        let address = match self.address {
            IpAddr::V4(_) => Ipv4Addr::from_bits(number as u32).into(),
            IpAddr::V6(_) => Ipv6Addr::from_bits(number).into(),
        };
        Inet { address, ..self }
    }

    pub(crate) fn with_prefix(self, prefix: u8) -> Inet {
        Inet { prefix, ..self }
    }

    pub(crate) fn host_mask(self) -> u128 {
        u128::MAX.unbounded_shr(128 - u32::from(self.width().saturating_sub(self.prefix)))
    }

    pub(crate) fn network(self) -> Inet {
        self.with_number(self.number() & !self.host_mask())
    }

    /// Whether `other` is this network or lies within it.
    pub(crate) fn contains(self, other: Inet) -> bool {
        self.prefix <= other.prefix && other.with_prefix(self.prefix).network() == self.network()
    }

    pub(crate) fn parse_inet(input: &str) -> Result<Inet> {
        let inet = parse(input).and_then(|(inet, written_bits, prefix)| match prefix {
            Some(prefix) => (prefix / 8 <= written_bits / 8).then_some(inet.with_prefix(prefix)),
            None => (written_bits == inet.width()).then_some(inet),
        });
        inet.ok_or_else(|| invalid_input("inet", input))
    }

    /// Without a prefix, an IPv4 network has its class's, widened to cover what was written.
    pub(crate) fn parse_cidr(input: &str) -> Result<Inet> {
        let (inet, written_bits, prefix) = parse(input).ok_or_else(|| invalid_input("cidr", input))?;
        let cidr = inet.with_prefix(prefix.unwrap_or_else(|| match inet.octets().next().unwrap_or(0) {
            240.. => written_bits.max(32),
            224 if written_bits == 8 => 4,
            192..224 => written_bits.max(24),
            128..192 => written_bits.max(16),
            _ => written_bits,
        }));
        if cidr.network() != cidr {
            return Err(error!(INVALID_TEXT_REPRESENTATION, "invalid cidr value: \"{input}\"")
                .with_detail("Value has bits set to right of mask."));
        }
        Ok(cidr)
    }

    pub(crate) fn host_text(self) -> String {
        match self.address {
            // An IPv4-compatible address keeps its dotted form.
            IpAddr::V6(address) if (1 << 16..1 << 32).contains(&address.to_bits()) => {
                format!("::{}", Ipv4Addr::from_bits(address.to_bits() as u32))
            }
            address => address.to_string(),
        }
    }

    pub(crate) fn with_prefix_shown(self) -> String {
        format!("{}/{}", self.host_text(), self.prefix)
    }
}

/// An address, how many of its bits were written, and its prefix if that was.
fn parse(input: &str) -> Option<(Inet, u8, Option<u8>)> {
    let number = |digits: &str| digits.parse::<u8>().ok().filter(|_| !digits.starts_with('+'));
    let (address, prefix) = match input.split_once('/') {
        Some((address, prefix)) => (address, Some(number(prefix)?)),
        None => (input, None),
    };
    let (inet, written_bits) = if address.contains(':') {
        (Inet { address: IpAddr::V6(address.parse().ok()?), prefix: 128 }, 128)
    } else {
        let (mut octets, mut count) = ([0; 4], 0);
        for part in address.split('.') {
            *octets.get_mut(usize::from(count))? = number(part)?;
            count += 1;
        }
        (Inet { address: octets.into(), prefix: 32 }, count * 8)
    };
    (prefix <= Some(inet.width())).then_some((inet, written_bits, prefix))
}

impl fmt::Display for Inet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&if self.prefix == self.width() { self.host_text() } else { self.with_prefix_shown() })
    }
}

impl Ord for Inet {
    fn cmp(&self, other: &Inet) -> Ordering {
        let key = |inet: &Inet| (inet.network().address, inet.prefix, inet.address);
        key(self).cmp(&key(other))
    }
}

equality_from_order!(Inet);
