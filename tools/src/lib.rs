//! What the `quorate` binary does as a client of a running cluster.
//!
//! Each command is a function, with its flags beside it. None needs the SQL layer, so an edit there does not rebuild
//! this crate. The public modules are the plumbing that a node uses too.

pub mod address;
mod backup;
mod bench;
mod check;
pub mod client;
mod demo;
pub mod html;
mod import;
mod migrate;
pub mod privacy;
mod ready;
pub mod signals;
mod status;
pub mod terminal;
pub mod tls;

pub use backup::{BackupOptions, RestoreOptions, back_up, restore};
pub use bench::{BenchOptions, run as bench};
pub use check::run as check;
pub use client::block_on;
pub use demo::{DemoOptions, run as demo};
pub use import::{ImportOptions, run as import};
pub use migrate::{MigrateOptions, run as migrate};
pub use ready::run as ready;
pub use status::run as status;
