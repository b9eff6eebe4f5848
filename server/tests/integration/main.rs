//! Tests that drive the real `quorate` binary over its sockets.

mod harness;
mod scripts;
