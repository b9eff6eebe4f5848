//! The flags and variables of `quorate start`, and the rules between them.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use clap::builder::BoolishValueParser;
use quorate_tools::address::{DEFAULT_HTTP_PORT, DEFAULT_PEER_PORT, DEFAULT_SQL_PORT, resolve};
use tracing::level_filters::LevelFilter;

pub const MIN_SIZE_BYTES: u64 = 16 << 20;
/// A shorter window would end snapshots before their gateways have reported them.
const MIN_RETENTION_SECONDS: u64 = 15;
const MAX_RETENTION_DAYS: u64 = 30;

pub fn loopback(port: u16) -> String {
    format!("127.0.0.1:{port}")
}

#[derive(Args, Clone)]
#[command(
    args_override_self = true,
    after_help = "\
Variables:
  QUORATE_PASSWORD  The first password of user postgres. Needed to listen beyond loopback.
  QUORATE_SECRET    Authenticates and encrypts traffic between nodes. Needed for peers beyond loopback.

Examples:
  quorate start
  QUORATE_PASSWORD=... QUORATE_SECRET=... quorate start \\
      --listen 0.0.0.0:5432 --peer-listen 10.0.0.1:7432 --join 10.0.0.1:7432,10.0.0.2:7432,10.0.0.3:7432"
)]
pub struct StartOptions {
    /// The node's name in the cluster [default: n0, or with --join its peer address, such as 10.0.0.1]
    #[arg(long, env = "QUORATE_NAME", value_parser = parse_name)]
    name: Option<String>,

    /// The node's folder, created if missing
    #[arg(long, env = "QUORATE_DATA", value_name = "DIR", default_value = "quorate-data")]
    pub data: PathBuf,

    /// The address for SQL clients
    #[arg(long, env = "QUORATE_LISTEN", value_name = "HOST:PORT", default_value_t = loopback(DEFAULT_SQL_PORT))]
    listen: String,

    /// The address for other nodes
    #[arg(long, env = "QUORATE_PEER_LISTEN", value_name = "HOST:PORT", default_value_t = loopback(DEFAULT_PEER_PORT))]
    peer_listen: String,

    /// The address for the console, health checks and metrics
    #[arg(long, env = "QUORATE_HTTP", value_name = "HOST:PORT", default_value_t = loopback(DEFAULT_HTTP_PORT))]
    http: String,

    /// The peer address that others should use, if not --peer-listen
    #[arg(long, env = "QUORATE_ADVERTISE", value_name = "HOST:PORT", value_parser = parse_peer)]
    advertise: Option<String>,

    /// Peer addresses, which may include this node's own; the first founds the cluster
    #[arg(long, env = "QUORATE_JOIN", value_name = "A,B,C", value_delimiter = ',', value_parser = parse_peer)]
    pub join: Vec<String>,

    /// Vote in Raft, but hold no rows
    #[arg(long, env = "QUORATE_WITNESS", value_parser = BoolishValueParser::new())]
    pub witness: bool,

    /// The memory budget for data, such as 256MB or 8GB [default: 1GB, or a quarter of the machine's if less]
    #[arg(long, env = "QUORATE_CACHE_SIZE", value_name = "SIZE", value_parser = parse_size)]
    pub cache_size: Option<u64>,

    /// The most memory that all sessions' statements may hold together [default: up to half of the machine's]
    #[arg(long, env = "QUORATE_QUERY_MEMORY", value_name = "SIZE", value_parser = parse_size)]
    pub query_memory: Option<u64>,

    /// How far back tables can be read, such as 30s, 10min, 1h or 7d; give every node the same
    #[arg(long, env = "QUORATE_RETENTION", value_name = "TIME", default_value = "1h", value_parser = parse_retention)]
    pub retention: Duration,

    /// A replication slot that holds back more of one tablespace's changes is invalidated; give every node the same
    #[arg(long, env = "QUORATE_MAX_SLOT_SIZE", value_name = "SIZE", default_value = "16GB", value_parser = parse_size)]
    pub max_slot_size: u64,

    /// How long a stopping node fails its readiness check and yet serves as usual, so that load balancers notice
    #[arg(long, env = "QUORATE_STOP_DELAY", value_name = "TIME", default_value = "0s", value_parser = parse_stop_time)]
    pub stop_delay: Duration,

    /// How long a stopping node then lets open transactions finish
    #[arg(long, env = "QUORATE_DRAIN_TIME", value_name = "TIME", default_value = "3s", value_parser = parse_stop_time)]
    pub drain_time: Duration,

    /// The most sessions that this node serves at once
    #[arg(long, env = "QUORATE_MAX_CONNECTIONS", value_name = "N", default_value = "5000")]
    pub max_connections: NonZeroUsize,

    /// Threads for sessions [default: one less than the cores, but both of two]
    #[arg(long, env = "QUORATE_THREADS", value_name = "N")]
    threads: Option<NonZeroUsize>,

    /// The certificate chain for clients, in PEM [default: a generated one]
    #[arg(long, env = "QUORATE_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,

    /// The certificate's private key, in PEM
    #[arg(long, env = "QUORATE_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,

    /// The authorities that sign clients' certificates, in PEM
    #[arg(long, env = "QUORATE_TLS_CA", value_name = "FILE")]
    pub tls_ca: Option<PathBuf>,

    /// Who may connect from where, and how, in the format of pg_hba.conf [default: anyone with a password]
    #[arg(long, env = "QUORATE_HBA_FILE", value_name = "FILE")]
    pub hba_file: Option<PathBuf>,

    /// Refuse clients that decline TLS
    #[arg(long, env = "QUORATE_REQUIRE_TLS", value_parser = BoolishValueParser::new())]
    pub require_tls: bool,

    /// Extra waits for a missing vote or decision in two-phase commit; 0 gives the basic protocol
    #[arg(long, env = "QUORATE_SECOND_CHANCES", value_name = "N", default_value_t = quorate_txn::Options::default().second_chances)]
    pub second_chances: u32,

    /// One of error, warn, info, debug and trace
    #[arg(long, env = "QUORATE_LOG_LEVEL", value_name = "LEVEL", default_value = "info")]
    pub log_level: LevelFilter,

    /// How the log on standard error is written
    #[arg(long, env = "QUORATE_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    pub log_format: LogFormat,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

/// Only ever read from the environment, since other users can see a command line.
pub struct Credentials {
    pub password: Option<String>,
    pub secret: Option<String>,
}

impl Credentials {
    pub fn from_environment() -> Result<Self> {
        let read = |name| match std::env::var(name) {
            Err(std::env::VarError::NotUnicode(_)) => bail!("{name} must be valid UTF-8"),
            value => Ok(value.ok().filter(|value| !value.is_empty())),
        };
        Ok(Self { password: read("QUORATE_PASSWORD")?, secret: read("QUORATE_SECRET")? })
    }
}

pub struct Addresses {
    pub sql: SocketAddr,
    pub peer: SocketAddr,
    pub http: SocketAddr,
}

impl StartOptions {
    /// A newcomer that has a down member's name replaces it. So a default comes from the peer address,
    /// which no two nodes share, and never from the host's name, which clones of a machine do.
    pub fn name(&self) -> Result<String> {
        match &self.name {
            Some(name) => Ok(name.clone()),
            None if self.join.is_empty() => Ok("n0".to_owned()),
            None => {
                let address = self.advertise.as_ref().unwrap_or(&self.peer_listen);
                name_for(address).with_context(|| format!("{address} cannot name this node. Set --name"))
            }
        }
    }

    pub fn threads(&self) -> usize {
        let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        // A core is left to the log and the peers, unless that would idle half of the machine.
        self.threads.map_or(if cores > 2 { cores - 1 } else { cores }, NonZeroUsize::get)
    }

    /// Resolves the addresses, and refuses to open a port to other machines without its credential.
    pub fn addresses(&self, credentials: &Credentials) -> Result<Addresses> {
        let addresses = Addresses {
            sql: resolve("--listen", &self.listen)?,
            peer: resolve("--peer-listen", &self.peer_listen)?,
            http: resolve("--http", &self.http)?,
        };
        ensure!(
            addresses.sql.ip().is_loopback() || credentials.password.is_some() || self.witness,
            "--listen {} would let in anyone who can reach it. Set QUORATE_PASSWORD, or listen on 127.0.0.1",
            self.listen
        );
        ensure!(
            addresses.peer.ip().is_loopback() || credentials.secret.is_some(),
            "--peer-listen {} would take anyone who can reach it for a node. \
             Set QUORATE_SECRET to the same long random string on every node, or listen on 127.0.0.1",
            self.peer_listen
        );
        ensure!(!self.witness || !self.join.is_empty(), "a witness holds no rows, so it needs --join");
        Ok(addresses)
    }

    /// The names by which the flags suggest that clients reach this node.
    pub fn host_names(&self) -> Vec<String> {
        let addresses = [&self.listen, &self.peer_listen].into_iter().chain(&self.advertise);
        let hosts =
            addresses.filter_map(|address| Some(address.rsplit_once(':')?.0.trim_matches(['[', ']'])));
        let hosts = hosts
            .filter(|host| host.is_ascii() && !host.parse::<IpAddr>().is_ok_and(|ip| ip.is_unspecified()));
        let names: BTreeSet<_> = hosts.chain(["localhost", "127.0.0.1", "::1"]).collect();
        names.into_iter().map(String::from).collect()
    }

    /// The peer address for others, if the flags tell it. `bound` is where the node listens.
    pub fn advertised(&self, bound: SocketAddr) -> Option<String> {
        let host =
            self.peer_listen.rsplit_once(':').map(|(host, _)| host).filter(|_| !bound.ip().is_unspecified());
        self.advertise.clone().or_else(|| host.map(|host| format!("{host}:{}", bound.port())))
    }
}

fn parse_peer(address: &str) -> Result<String> {
    let parts = address.trim().rsplit_once(':');
    ensure!(
        parts.is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok()),
        "expected HOST:PORT"
    );
    Ok(address.trim().to_owned())
}

fn parse_name(name: &str) -> Result<String> {
    quorate_replication::check_name(name)?;
    Ok(name.to_owned())
}

/// `None` for a wildcard or a port that the system picks, which tell no node from another.
fn name_for(address: &str) -> Option<String> {
    let (host, port) = address.rsplit_once(':')?;
    let (host, port) = (host.trim_matches(['[', ']']), port.parse::<u16>().ok().filter(|port| *port != 0)?);
    if host.parse::<IpAddr>().is_ok_and(|host| host.is_unspecified()) {
        return None;
    }
    let name = if port == DEFAULT_PEER_PORT { host.to_owned() } else { format!("{host}-{port}") };
    parse_name(&name.replace(':', "_")).ok()
}

fn parse_size(size: &str) -> Result<u64> {
    let digits = size.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let unit = size[digits.len()..].to_ascii_lowercase();
    let power = ["", "k", "m", "g", "t"]
        .iter()
        .position(|prefix| *prefix == unit.trim_end_matches('b').trim_end_matches('i'));
    let (Some(power), Ok(amount)) = (power, digits.trim().parse::<f64>()) else {
        bail!("expected a size such as 256MB")
    };
    let bytes = (amount * 1024f64.powi(power as i32)) as u64;
    ensure!(bytes >= MIN_SIZE_BYTES, "the least is {}MB", MIN_SIZE_BYTES >> 20);
    Ok(bytes)
}

fn parse_seconds(time: &str) -> Result<u64> {
    let digits = time.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let units = [("s", 1), ("m", 60), ("min", 60), ("h", 3600), ("d", 86_400)];
    let unit = units.iter().find(|(name, _)| *name == &time[digits.len()..]);
    let (Some((_, unit)), Ok(amount)) = (unit, digits.trim().parse::<u64>()) else {
        bail!("expected a time such as 30s, 10min, 1h or 7d")
    };
    Ok(amount.saturating_mul(*unit))
}

fn parse_stop_time(time: &str) -> Result<Duration> {
    let seconds = parse_seconds(time)?;
    ensure!(seconds <= 86_400, "the most is 1d");
    Ok(Duration::from_secs(seconds))
}

fn parse_retention(time: &str) -> Result<Duration> {
    let seconds = parse_seconds(time)?;
    ensure!(
        (MIN_RETENTION_SECONDS..=MAX_RETENTION_DAYS * 86_400).contains(&seconds),
        "the least is {MIN_RETENTION_SECONDS}s and the most {MAX_RETENTION_DAYS}d"
    );
    Ok(Duration::from_secs(seconds))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_address_that_is_one_nodes_own_names_it() {
        for (address, name) in [
            ("10.0.0.1:7432", Some("10.0.0.1")),
            ("db.example.com:7433", Some("db.example.com-7433")),
            ("[fd00::1]:7432", Some("fd00__1")),
            ("0.0.0.0:7432", None),
            ("[::]:7432", None),
            ("10.0.0.1:0", None),
        ] {
            assert_eq!(name_for(address).as_deref(), name);
        }
    }

    #[test]
    fn retention_takes_a_unit_and_has_limits() {
        for time in ["7200s", "120min", "120 m", "2h"] {
            assert_eq!(parse_retention(time).unwrap(), Duration::from_secs(7200), "{time}");
        }
        for time in ["", "60", "14s", "31d", "-1h", "18446744073709551615d", "1 fortnight"] {
            assert!(parse_retention(time).is_err(), "{time}");
        }
    }

    #[test]
    fn sizes_take_units_in_any_usual_spelling() {
        for size in ["512MB", "512m", "512 MiB", "0.5GB", "536870912"] {
            assert_eq!(parse_size(size).unwrap(), 512 << 20, "{size}");
        }
        for size in ["", "MB", "1MB", "-1GB", "3 parsecs"] {
            assert!(parse_size(size).is_err(), "{size}");
        }
    }
}
