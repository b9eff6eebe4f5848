//! Parsing, binding, planning and running SQL.
//!
//! A [`session`] takes each statement through [`parse`], [`bind`], [`plan`] and [`execute`], which
//! issues actions to the transaction engine. It does so on a [`fiber`] of its own, so all of the code
//! here is synchronous. What a running statement can reach is its [`context`].
//!
//! A statement means what it means in PostgreSQL 15, or is refused with 0A000.

pub mod access;
mod backup;
pub mod bind;
pub mod cluster;
pub mod context;
mod copy;
pub mod ddl;
pub mod execute;
pub mod fiber;
mod files;
pub mod functions;
#[cfg(test)]
mod golden;
pub mod monitor;
pub mod parse;
pub mod plan;
pub mod quel;
pub mod schema;
pub mod sequence;
pub mod session;
pub mod system;
pub mod write;
