//! How a node is set up.

use std::sync::Arc;
use std::time::Duration;

use quorate_storage::Disk;

use crate::host::Host;
use crate::transport::{Network, Protocols};

pub struct ClusterOptions {
    pub name: String,
    /// The address at which others reach this node. If absent, it is the one in `join` that leads here.
    pub advertise: Option<String>,
    pub join: Vec<String>,
    pub witness: bool,
    /// The memory budget for data, shared by this node's copies.
    pub cache_bytes: u64,
    pub seed: u64,
    pub tuning: Tuning,
    pub disk: Arc<dyn Disk>,
    pub network: Arc<dyn Network>,
    pub host: Arc<dyn Host>,
}

#[derive(Clone, Debug)]
pub struct Tuning {
    /// How much log is kept for a copy that is behind. Past this it gets a snapshot.
    pub log_retention_bytes: u64,
    pub log_segment_bytes: u64,
    /// The most that a copy gathers in memory, or in its log, before moving it to the store.
    pub flush_bytes: u64,
    /// The rate at which one snapshot is sent.
    pub copier_bytes_per_second: u64,
    pub copier_chunk_bytes: usize,
    /// How long a node must have been up before it is given a lock site just to even out the load.
    pub rebalance_after: Duration,
    /// The most space that is held back for a full disk. Writes are refused at four times as much.
    pub max_reserve_bytes: u64,
    pub scrub_bytes_per_second: u64,
    /// The rest between two scrubs. Checksums are first verified a sixtieth of this after the start.
    pub scrub_interval: Duration,
    /// Whether heartbeats say where each log ends. That nearly always names the right copy for a new
    /// view, so the simulator turns it off to show that safety rests on seals alone.
    pub report_log_ends: bool,
    /// The peer protocols that the node speaks. Tests change them to stand for other releases.
    pub protocols: Protocols,
    pub planted_fault: Option<PlantedFault>,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            log_retention_bytes: 1 << 30,
            log_segment_bytes: 16 << 20,
            flush_bytes: 128 << 20,
            copier_bytes_per_second: 100 << 20,
            copier_chunk_bytes: 1 << 20,
            rebalance_after: Duration::from_secs(30),
            max_reserve_bytes: 16 << 20,
            scrub_bytes_per_second: 8 << 20,
            scrub_interval: Duration::from_secs(3600),
            report_log_ends: true,
            protocols: Protocols::CURRENT,
            planted_fault: None,
        }
    }
}

/// Deliberate errors, with which the simulator shows that its checks have teeth.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PlantedFault {
    /// A copy vouches for records before it has synced them.
    SkipSync,
    /// A new lock site trusts its own log without sealing the other copies.
    SkipSeal,
    /// A new lock site does not wait for its predecessor's lease to end.
    SkipLeaseWait,
}
