//! Tests that drive the real `quorate` binary over its sockets.

mod access;
mod clients;
mod durability;
mod harness;
mod protocol;
mod raw;
mod scripts;
mod sessions;
mod startup;
