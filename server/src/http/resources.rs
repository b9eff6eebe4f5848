//! What the process takes of its machine. A figure that the system does not give is left out.

use std::ffi::CString;
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// Deeper than any folder that a node makes, and a stop to a loop of mounts.
const MAX_FOLDER_DEPTH: u32 = 4;

pub struct DiskSpace {
    pub total_bytes: f64,
    pub available_bytes: f64,
}

pub fn resident_bytes() -> Option<f64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(line.trim_end_matches("kB").trim().parse::<f64>().ok()? * 1024.0)
}

#[allow(unsafe_code)]
pub fn cpu_seconds() -> Option<f64> {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the call writes only to the structure that it is given.
    let status = unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) };
    (status == 0).then_some(time.tv_sec as f64 + time.tv_nsec as f64 / 1e9)
}

#[allow(unsafe_code)]
pub fn disk_space(folder: &Path) -> Option<DiskSpace> {
    let (path, mut found) = (CString::new(folder.as_os_str().as_bytes()).ok()?, MaybeUninit::uninit());
    // SAFETY: the path ends in a NUL, and the call fills the structure whenever it returns 0.
    let found =
        unsafe { (libc::statvfs(path.as_ptr(), found.as_mut_ptr()) == 0).then(|| found.assume_init()) }?;
    let block = found.f_frsize as f64;
    Some(DiskSpace {
        total_bytes: found.f_blocks as f64 * block,
        available_bytes: found.f_bavail as f64 * block,
    })
}

pub fn folder_bytes(folder: &Path) -> u64 {
    bytes_within(folder, MAX_FOLDER_DEPTH)
}

fn bytes_within(folder: &Path, depth: u32) -> u64 {
    let size = |entry: std::fs::DirEntry| match entry.metadata() {
        Ok(found) if found.is_dir() && depth > 0 => bytes_within(&entry.path(), depth - 1),
        found => found.map_or(0, |found| found.len()),
    };
    std::fs::read_dir(folder).into_iter().flatten().flatten().map(size).sum()
}
