//! Storage errors, sorted by what the caller does next.

use std::io;

use crate::Timestamp;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// A write or a sync failed. What the disk holds is unknown until the files are reopened, so the node stops.
    #[error("disk failure: {0}")]
    Io(String),
    /// Nothing was lost, and the same call succeeds once there is space.
    #[error("no space left on the disk")]
    Full,
    /// Stored data failed verification, or cannot be read. The copy must be rebuilt from a good one.
    #[error("damaged data: {0}")]
    Corrupt(String),
    #[error("{what} has format version {found}, but this release reads only versions up to {supported}")]
    NewerFormat { what: String, found: u32, supported: u32 },
    /// The versions that the read needs may have been collected.
    #[error("cannot read at timestamp {at}: versions are kept only from {horizon} on")]
    BelowHorizon { at: Timestamp, horizon: Timestamp },
    /// The record is no longer in the log.
    #[error("log record {index} has been trimmed")]
    Trimmed { index: u64 },
}

impl Error {
    pub(crate) fn check_format(what: &str, found: u32, supported: u32) -> Result<()> {
        if found > supported {
            return Err(Error::NewerFormat { what: what.to_owned(), found, supported });
        }
        Ok(())
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        // Our own errors come back wrapped after passing through redb.
        if let Some(inner) = error.get_ref().and_then(|inner| inner.downcast_ref::<Error>()) {
            return inner.clone();
        }
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Error::Full,
            _ => Error::Io(error.to_string()),
        }
    }
}
