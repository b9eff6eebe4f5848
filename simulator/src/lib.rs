//! A whole cluster on one thread, repeatable from a seed.
//!
//! Each node runs the real storage, replication and transaction code, openraft included, on a tokio
//! runtime whose clock moves only when the [`World`] steps it. The disks, the network and the wall clocks
//! are simulated. [`run`] drives a [`Workload`] through seeded faults, stops the faults, demands that
//! the cluster recovers, and has the workload judge what its clients saw. [`run_sql`] does the same with
//! the SQL layer on every data node. [`run_failover`] only takes lock sites away, and demands that clients do not notice.

mod experiments;
mod failover_run;
mod machine;
mod nemesis;
mod network;
mod operator;
#[cfg(test)]
mod repairs;
mod rot;
mod run;
#[cfg(test)]
mod scenarios;
mod sql_run;
#[cfg(test)]
mod stalls;
#[cfg(test)]
mod transactions;
mod watchdog;
pub mod workloads;
mod world;

pub use experiments::Experiment;
pub use failover_run::run_failover;
pub use network::Weather;
pub use run::{Planted, Summary, run};
pub use sql_run::run_sql;
pub use watchdog::watched;
pub use workloads::Workload;
pub use world::{Setup, World, log_prefix};

/// Why a run failed.
pub type Violation = String;
