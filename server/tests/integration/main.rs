//! Tests that drive the real `quorate` binary over its sockets.

mod access;
mod backup;
mod batches;
mod clients;
mod columnar;
mod concurrent_writes;
mod console;
mod demo;
mod durability;
mod formats;
mod harness;
mod limits;
mod monitoring;
mod placement;
mod plans;
mod protocol;
mod raw;
mod repair;
mod schema_changes;
mod scripts;
mod sessions;
mod startup;
mod threads;
mod time_travel;
mod tools;
mod web;
