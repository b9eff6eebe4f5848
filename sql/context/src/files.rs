//! The files that statements open, which must leave descriptors to peers and to storage.

use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;

use quorate_storage::descriptors::{self, Purpose};

/// Closes a file that was just opened, if the process is short of descriptors.
pub fn keep(file: File) -> io::Result<File> {
    if Purpose::TemporaryFile.may_keep(&file) { Ok(file) } else { Err(descriptors::exhausted()) }
}

/// An unnamed file for its owner alone, which goes when it is dropped or the process ends.
pub fn temporary() -> io::Result<File> {
    let file = keep(tempfile::tempfile()?)?;
    // Some filesystems have no modes to change.
    _ = file.set_permissions(Permissions::from_mode(0o600));
    Ok(file)
}
