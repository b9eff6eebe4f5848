//! The format of backups, and what a restore makes of one. Nothing here does any I/O.
//!
//! An *archive* is a folder of immutable files. A [`chunk`] holds keys and values, and is named by its digest.
//! A [`Manifest`] lists the chunks of a *base* (all rows at one moment) or of the *changes* in a period, and is
//! written after them, so a backup counts only once it is whole. A [`chain`] of manifests leads to the moment
//! to restore, and [`fit`] finds its schema objects a place in a live catalog. The commands and the node that
//! they connect to speak [`protocol`].
//!
//! The decoders take any bytes, and neither panic nor allocate out of proportion to their input.

pub mod chain;
pub mod chunk;
pub mod cipher;
pub mod envelope;
pub mod fit;
#[cfg(test)]
mod golden;
mod manifest;
pub mod protocol;

pub use manifest::{ChunkFile, Manifest, RestorePoint, Tablespace};

/// Microseconds since 1970, by the cluster's clock.
pub type Timestamp = u64;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a file cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("it is damaged: {0}")]
    Damaged(String),

    #[error(
        "it has format {0}, and this release reads formats up to {supported}; use a newer Quorate",
        supported = envelope::NEWEST_FORMAT
    )]
    NewerFormat(u32),

    #[error("it is encrypted; set QUORATE_BACKUP_PASSPHRASE")]
    Encrypted,

    #[error("it is not encrypted, though the archive has a key")]
    NotEncrypted,

    #[error("QUORATE_BACKUP_PASSPHRASE is not this archive's passphrase")]
    WrongPassphrase,
}

fn damaged(why: impl ToString) -> Error {
    Error::Damaged(why.to_string())
}
