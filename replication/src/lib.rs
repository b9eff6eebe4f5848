//! Membership, quorums, views and log shipping.
//!
//! Raft holds the [`Config`]: who the members are, and each tablespace's quorum [`Assignment`] and view.
//! Rows never pass through Raft. Each tablespace has a log of its own, which its lock site orders
//! through a [`Leadership`] and ships to the other copies; a [`Service`] gives the records meaning.
//! The disk, the network, the wall clock and randomness are passed in, so that a whole cluster can run
//! on one thread from a seed. `docs/architecture.md` gives the protocol and why it is safe.

mod admin;
mod ailments;
mod check;
mod cluster;
mod config;
mod consensus;
mod controller;
mod copy;
mod counters;
mod dispatch;
mod error;
mod findings;
mod fullness;
#[doc(hidden)]
pub mod fuzz;
#[cfg(test)]
mod golden;
mod host;
mod identity;
mod join;
mod journal;
mod json;
mod links;
mod node;
mod options;
mod pass;
mod salvage;
mod service;
mod site;
mod status;
mod surveillance;
mod survey;
mod transport;
mod watchdog;

pub use cluster::{Cluster, check_name};
pub use config::{
    Assignment, ClusterVersion, Config, Copies, Holder, MAX_VOTES, Member, NodeId, Placement, Route, RunId,
    Tablespace, TablespaceId, View, ViewId, WriteQuorum,
};
pub use error::{Deposed, Error};
pub use findings::{Finding, FindingKind};
pub use host::{Host, Hurry, RealHost, Work};
pub use journal::{Event, EventKind, Journal};
pub use links::{Link, LinkState};
pub use options::{ClusterOptions, PlantedFault, Tuning};
pub use salvage::{Prospect, Salvage};
pub use service::Service;
pub use site::{GroupCommit, Leadership};
pub use status::{CopyState, CopyStatus, NodeStatus, Status, TablespaceStatus};
pub use transport::{Inbound, Lane, Network, Protocols, TcpNetwork};
