//! A node's usual ports, and addresses as flags spell them.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};

use anyhow::{Context, Result};

pub const DEFAULT_SQL_PORT: u16 = 5432;
pub const DEFAULT_PEER_PORT: u16 = 7432;
pub const DEFAULT_HTTP_PORT: u16 = 8432;

pub fn resolve(flag: &str, address: &str) -> Result<SocketAddr> {
    let advice = || format!("{flag} {address} is not a usable HOST:PORT, such as 127.0.0.1:5432");
    let found = address.to_socket_addrs().with_context(advice)?;
    found.min_by_key(SocketAddr::is_ipv6).with_context(advice)
}

/// Where this machine reaches a port that listens on `address`.
pub fn reachable(mut address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    address
}
