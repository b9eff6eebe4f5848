//! Whether a node is ready for clients: its own answer, and how to ask for it.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream};

use anyhow::{Context, Result, ensure};
use quorate_context::Node;
use quorate_replication::TablespaceId;

use super::{MAX_REQUEST_BYTES, TIMEOUT};
use crate::options::resolve;

/// Why a load balancer should not send clients here.
pub(super) fn obstacle(node: &Node) -> Option<&'static str> {
    let unavailable = |tablespace| !node.cluster.is_available(tablespace);
    let obstacles = [
        (node.is_closed(), "stopping"),
        (node.cluster.has_hung_disk(), "the disk does not answer"),
        (unavailable(TablespaceId::GLOBAL), "pg_global has no quorum"),
        (unavailable(TablespaceId::DEFAULT), "pg_default has no quorum"),
    ];
    obstacles.into_iter().find_map(|(holds, obstacle)| holds.then_some(obstacle))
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

/// Asks a node's `/health/ready`, and fails with its reason unless it is ready.
pub fn ask_ready(address: &str) -> Result<()> {
    let target = reachable(resolve("--http", address)?);
    let mut stream = TcpStream::connect_timeout(&target, TIMEOUT)
        .with_context(|| format!("no node answers at {target}"))?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.write_all(b"GET /health/ready HTTP/1.0\r\n\r\n")?;
    let mut response = String::new();
    stream.take(MAX_REQUEST_BYTES as u64).read_to_string(&mut response)?;
    let reason = response.lines().last().unwrap_or_default();
    ensure!(response.split(' ').nth(1) == Some("200"), "the node is not ready: {reason}");
    Ok(())
}
