//! Errors, sorted by what the caller does next.

/// The view has ended at this lock site.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the lock site's view has ended")]
pub struct Deposed;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// This node's disk failed it, and it must stop.
    #[error("{0}")]
    Storage(String),
    /// The node cannot run as it was started; the message says what to change.
    #[error("{0}")]
    Setup(String),
    #[error("this node was removed from the cluster; to join again, start it with an empty data folder")]
    Removed,
    /// A change was proposed and not confirmed in time. It may still take effect.
    #[error("the cluster's configuration has no quorum; voters that are down: [{}]", .missing.join(", "))]
    NoQuorum { missing: Vec<String> },
    #[error("{kind} \"{name}\" does not exist")]
    NotFound { kind: &'static str, name: String },
    #[error("tablespace \"{0}\" already exists")]
    Exists(String),
    /// A request that the cluster cannot meet, and why.
    #[error("{0}")]
    Impossible(String),
}

impl From<quorate_storage::Error> for Error {
    fn from(error: quorate_storage::Error) -> Self {
        Self::Storage(error.to_string())
    }
}
