//! The change stream as SQL sees it.
//!
//! `txn` keeps the stream and its slots, and knows only bytes. Here [`changes`] reads them as rows, each by the schema
//! of its moment; that layer knows no client. Above it, [`Decoder`] has an output plugin write them as PostgreSQL would,
//! for a replication connection or for the SQL functions.

pub mod changes;
mod decoder;
mod functions;
mod pgoutput;
pub mod slots;
pub mod snapshots;
mod test_decoding;
mod views;

pub use decoder::{Decoder, Sink};
pub use functions::declare;
pub use views::RELATIONS;
