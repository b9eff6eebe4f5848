//! Keeps rows, keys and password verifiers from the machine's other users, whatever their folder's mode.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

const OF_OTHERS: u32 = 0o077;
/// Marks a folder that many users share, such as `/tmp`.
const STICKY: u32 = 0o1000;

/// Makes private whatever this process creates from now on, also through libraries.
#[allow(unsafe_code)]
pub fn hide_new_files() {
    // SAFETY: the call takes only an integer, and cannot fail.
    unsafe { libc::umask(OF_OTHERS as _) };
}

/// Makes private the entries of `folder` that `is_ours` picks by name, and what they hold. The folder may be
/// the user's own, so it is left as it is, and so are its other entries and whatever links point at.
pub fn hide_existing(folder: &Path, is_ours: &dyn Fn(&str) -> bool) -> io::Result<()> {
    let mut outcome = Ok(());
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if entry.file_name().to_str().is_some_and(is_ours) {
            outcome = outcome.and(hide(&entry.path()));
        }
    }
    outcome
}

fn hide(path: &Path) -> io::Result<()> {
    let found = match fs::symlink_metadata(path) {
        // Another backup may be renaming its files.
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        found => found?,
    };
    let mode = found.permissions().mode();
    if found.is_symlink() || mode & STICKY != 0 {
        return Ok(());
    }
    if mode & OF_OTHERS != 0 {
        fs::set_permissions(path, Permissions::from_mode(mode & !OF_OTHERS))?;
    }
    if found.is_dir() { hide_existing(path, &|_| true) } else { Ok(()) }
}
