//! Event triggers, which fire around the schema statements of a database.

mod definition;
mod firing;
mod functions;
mod objects;
mod report;
mod tags;

pub(super) use definition::{drop_owned, plan, reassign_owned, tag};
pub(super) use firing::{around, before_work};
pub use functions::declare;
