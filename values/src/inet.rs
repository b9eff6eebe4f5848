//! IPv4 and IPv6 hosts and networks.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Inet {
    pub address: IpAddr,
    pub prefix: u8,
}
