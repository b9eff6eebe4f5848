//! `quorate ready`: a health check that needs no other program.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::address::{reachable, resolve};

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_RESPONSE_BYTES: u64 = 16 << 10;

/// Asks a node's `/health/ready`, and fails with its reason unless it is ready.
pub fn run(address: &str) -> Result<()> {
    let target = reachable(resolve("--http", address)?);
    let mut stream = TcpStream::connect_timeout(&target, TIMEOUT)
        .with_context(|| format!("no node answers at {target}"))?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.write_all(b"GET /health/ready HTTP/1.0\r\n\r\n")?;
    let mut response = String::new();
    stream.take(MAX_RESPONSE_BYTES).read_to_string(&mut response)?;
    let reason = response.lines().last().unwrap_or_default();
    ensure!(response.split(' ').nth(1) == Some("200"), "the node is not ready: {reason}");
    Ok(())
}
