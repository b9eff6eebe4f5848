//! The log and versioned rows on one disk.
//!
//! A copy of a tablespace is a [`Log`] of opaque records and a [`Store`] of the rows those records wrote.
//! Both reach the outside world only through a [`Disk`], start no threads and read no clocks, so they
//! behave identically on a [`FileDisk`] and on a [`SimulatedDisk`]. Everything read from disk is verified
//! against a checksum first. `docs/storage.md` describes the formats.

pub mod blobs;
pub mod descriptors;
mod disk;
mod envelope;
mod error;
mod log;
mod small_file;
mod store;
pub mod varint;

pub use disk::{Capacity, Disk, File, FileDisk, Reserve, SimulatedDisk};
pub use error::{Error, Result};
pub use log::{Log, LogOptions, MAX_RECORD_BYTES, Position, Record};
pub use small_file::{SmallFile, Soundness};
pub use store::{
    BatchId, BlobReader, Changes, Chunk, Estimate, Export, Found, Import, MAX_KEY_BYTES, MAX_VALUE_BYTES,
    Outcome, Read, Scan, ScanEnd, SpaceId, Store, StoreOptions, Timestamp,
};
