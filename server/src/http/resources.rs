//! What the process takes of its machine. A figure that the system does not give is left out.

use std::path::Path;

use quorate_storage::{Capacity, Disk, FileDisk};

/// Deeper than any folder that a node makes, and a stop to a loop of mounts.
const MAX_FOLDER_DEPTH: u32 = 4;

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

pub fn disk_capacity(folder: &Path) -> Option<Capacity> {
    FileDisk::new(folder).and_then(|disk| disk.capacity()).ok().filter(|disk| disk.total_bytes < u64::MAX)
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
