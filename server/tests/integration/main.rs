//! Tests that drive the real `quorate` binary over its sockets.

mod access;
mod clients;
mod harness;
mod scripts;
