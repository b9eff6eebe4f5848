//! A [`Disk`] on the operating system's files. What it creates is for its owner alone.

use std::fs::{self, DirBuilder, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use super::{Capacity, Disk, File};
use crate::descriptors::await_descriptor;
use crate::{Error, Result};

#[derive(Debug)]
pub struct FileDisk {
    path: PathBuf,
}

impl FileDisk {
    /// Opens a folder, durably creating it and its parents if they are missing.
    pub fn new(path: impl AsRef<Path>) -> Result<FileDisk> {
        let path = std::path::absolute(path)?;
        if let Some(parent) = path.parent().filter(|_| !path.is_dir()) {
            let parent = FileDisk::new(parent)?;
            create_folder(&path)?;
            parent.sync()?;
        }
        Ok(FileDisk { path })
    }
}

impl Disk for FileDisk {
    fn open(&self, name: &str) -> Result<Option<Arc<dyn File>>> {
        let path = self.path.join(name);
        match await_descriptor(|| OpenOptions::new().read(true).write(true).open(&path)) {
            Ok(file) => Ok(Some(Arc::new(RealFile { file, path, sync_failure: OnceLock::new() }))),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(describe_read(&path, error)),
        }
    }

    fn create(&self, name: &str) -> Result<Arc<dyn File>> {
        // Unlinking rather than truncating leaves the old file intact for whoever has it open.
        self.remove(name)?;
        let path = self.path.join(name);
        let create = || OpenOptions::new().read(true).write(true).create_new(true).mode(0o600).open(&path);
        let file = await_descriptor(create).map_err(|error| describe(&path, error))?;
        Ok(Arc::new(RealFile { file, path, sync_failure: OnceLock::new() }))
    }

    fn list(&self) -> Result<Vec<String>> {
        let mut names = Vec::new();
        let unreadable = |error| describe_read(&self.path, error);
        for entry in await_descriptor(|| fs::read_dir(&self.path)).map_err(unreadable)? {
            names.push(entry.map_err(unreadable)?.file_name().to_string_lossy().into_owned());
        }
        names.sort();
        Ok(names)
    }

    fn remove(&self, name: &str) -> Result<()> {
        let path = self.path.join(name);
        match if path.is_dir() {
            await_descriptor(|| fs::remove_dir_all(&path))
        } else {
            fs::remove_file(&path)
        } {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(describe(&path, error)),
            _ => Ok(()),
        }
    }

    fn rename(&self, from: &str, to: &str) -> Result<()> {
        let from = self.path.join(from);
        fs::rename(&from, self.path.join(to)).map_err(|error| describe(&from, error))
    }

    fn subfolder(&self, name: &str) -> Result<Arc<dyn Disk>> {
        let path = self.path.join(name);
        create_folder(&path)?;
        // Even if it exists: the process that made it may have died before syncing.
        self.sync()?;
        Ok(Arc::new(FileDisk { path }))
    }

    fn sync(&self) -> Result<()> {
        let synced = await_descriptor(|| fs::File::open(&self.path)).and_then(|folder| folder.sync_all());
        synced.map_err(|error| sync_failure(&self.path, &error))
    }

    fn capacity(&self) -> Result<Capacity> {
        // Some filesystems cannot say, or say zero. Their writes still tell when they are full.
        let known = rustix::fs::statvfs(&self.path).ok().filter(|blocks| blocks.f_blocks > 0);
        let (total_bytes, free_bytes) = known.map_or((u64::MAX, u64::MAX), |blocks| {
            (blocks.f_blocks.saturating_mul(blocks.f_frsize), blocks.f_bavail.saturating_mul(blocks.f_frsize))
        });
        Ok(Capacity { total_bytes, free_bytes })
    }
}

#[derive(Debug)]
struct RealFile {
    file: fs::File,
    path: PathBuf,
    sync_failure: OnceLock<Error>,
}

impl RealFile {
    fn remember_failure(&self, sync: impl FnOnce() -> io::Result<()>) -> Result<()> {
        if let Some(failure) = self.sync_failure.get() {
            return Err(failure.clone());
        }
        sync().map_err(|error| self.sync_failure.get_or_init(|| sync_failure(&self.path, &error)).clone())
    }
}

impl File for RealFile {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        self.file.read_exact_at(buffer, offset).map_err(|error| match error.kind() {
            ErrorKind::UnexpectedEof => Error::Corrupt(format!("{} is cut short", self.path.display())),
            _ => describe_read(&self.path, error),
        })
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> Result<()> {
        self.file.write_all_at(data, offset).map_err(|error| describe(&self.path, error))
    }

    fn sync(&self) -> Result<()> {
        self.remember_failure(|| self.file.sync_data())
    }

    #[cfg(target_os = "linux")]
    #[allow(unsafe_code)]
    fn write_back(&self, bytes: std::ops::Range<u64>) -> Result<()> {
        use std::os::fd::AsRawFd;
        const FLAGS: libc::c_uint = libc::SYNC_FILE_RANGE_WAIT_BEFORE
            | libc::SYNC_FILE_RANGE_WRITE
            | libc::SYNC_FILE_RANGE_WAIT_AFTER;
        let (start, length) = (bytes.start as _, (bytes.end - bytes.start) as _);
        // The kernel reports a failed write only once, so the next sync would not.
        self.remember_failure(|| {
            // SAFETY: the call takes only integers.
            if unsafe { libc::sync_file_range(self.file.as_raw_fd(), start, length, FLAGS) } == 0 {
                return Ok(());
            }
            let error = io::Error::last_os_error();
            // Some sandboxes lack or forbid the call.
            let is_missing = matches!(error.raw_os_error(), Some(libc::ENOSYS | libc::EPERM));
            if is_missing { self.file.sync_data() } else { Err(error) }
        })
    }

    fn size(&self) -> Result<u64> {
        Ok(self.file.metadata().map_err(|error| describe_read(&self.path, error))?.len())
    }

    fn set_size(&self, size: u64) -> Result<()> {
        self.file.set_len(size).map_err(|error| describe(&self.path, error))
    }

    fn allocate(&self, size: u64) -> Result<()> {
        rustix::fs::fallocate(&self.file, rustix::fs::FallocateFlags::empty(), 0, size)
            .or_else(|_unsupported| super::write_zeros(self, size))
    }
}

fn create_folder(path: &Path) -> Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(|error| describe(path, error))
}

/// How a device reports a bad sector, and a filesystem a failed checksum or a structure that makes no sense.
#[cfg(target_os = "linux")]
const DAMAGE: &[i32] = &[libc::EIO, libc::ENODATA, libc::EILSEQ, libc::EBADMSG, libc::EUCLEAN];
#[cfg(not(target_os = "linux"))]
const DAMAGE: &[i32] = &[libc::EIO, libc::EBADMSG];

/// A failed read leaves no doubt about what was written, and a restart would only meet it again.
fn describe_read(path: &Path, error: io::Error) -> Error {
    match error.raw_os_error() {
        Some(code) if DAMAGE.contains(&code) => {
            Error::Corrupt(format!("cannot read {}: {error}", path.display()))
        }
        _ => describe(path, error),
    }
}

fn describe(path: &Path, error: io::Error) -> Error {
    match Error::from(error) {
        Error::Io(reason) => Error::Io(format!("{}: {reason}", path.display())),
        other => other,
    }
}

/// Never [`Error::Full`], whatever the cause: a failed sync cannot be retried.
fn sync_failure(path: &Path, error: &io::Error) -> Error {
    Error::Io(format!("syncing {}: {error}", path.display()))
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn a_read_that_fails_with_eio_is_damage() {
        // Nothing is mapped at the start of a process's memory.
        let file = fs::File::open("/proc/self/mem").unwrap();
        let file = RealFile { file, path: "rows".into(), sync_failure: OnceLock::new() };
        assert!(matches!(file.read_at(0, &mut [0; 8]), Err(Error::Corrupt(_))));
        assert!(matches!(file.write_at(0, &[0; 8]), Err(Error::Io(_))));
    }

    #[test]
    fn a_failed_write_back_fails_every_later_sync() {
        let file = RealFile {
            file: tempfile::tempfile().unwrap(),
            path: "rows".into(),
            sync_failure: OnceLock::new(),
        };
        file.write_at(0, &[7; 8192]).unwrap();
        assert_eq!((file.write_back(0..1 << 20), file.sync()), (Ok(()), Ok(())));

        let pipe = std::os::fd::OwnedFd::from(io::pipe().unwrap().1).into();
        let broken = RealFile { file: pipe, path: "rows".into(), sync_failure: OnceLock::new() };
        let failure = broken.write_back(0..4096).unwrap_err();
        assert!(matches!(failure, Error::Io(_)), "{failure}");
        assert_eq!(RealFile { file: file.file, ..broken }.sync(), Err(failure));
    }
}
