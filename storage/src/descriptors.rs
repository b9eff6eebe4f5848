//! Shares out the process's file descriptors, so that clients cannot take those that storage needs.
//!
//! The system always hands out the lowest free number. So whoever gives back at once any descriptor near the
//! limit leaves that many to others, and nothing has to be counted. The limit may change while the node runs.

use std::io;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

/// A quarter of the limit is kept from sessions, within these bounds, but never more than half.
const MIN_RESERVE: u64 = 96;
const MAX_RESERVE: u64 = 4096;
/// How long storage waits for a descriptor before it fails. The node then stops, which frees them all.
const MAX_WAIT: Duration = Duration::from_secs(60);
const RETRY_INTERVAL: Duration = Duration::from_millis(10);

/// What a descriptor is for, from the first to be refused to the last. Storage may take any.
#[derive(Clone, Copy, Debug)]
pub enum Purpose {
    Session,
    Http,
    TemporaryFile,
    Peer,
}

impl Purpose {
    /// Whether a descriptor that was just opened leaves enough to the later purposes.
    pub fn may_keep(self, descriptor: &impl AsRawFd) -> bool {
        (descriptor.as_raw_fd() as u64) < self.ceiling(limit())
    }

    /// How many descriptors the process may have open before this purpose gets no more.
    pub fn ceiling(self, limit: u64) -> u64 {
        let sixteenths_left = match self {
            Purpose::Session => 16,
            Purpose::Http => 14,
            Purpose::TemporaryFile => 9,
            Purpose::Peer => 7,
        };
        limit - (limit / 4).clamp(MIN_RESERVE, MAX_RESERVE).min(limit / 2) * sixteenths_left / 16
    }
}

/// The process's limit on open files.
#[allow(unsafe_code)]
pub fn limit() -> u64 {
    let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: libc::RLIM_INFINITY };
    // SAFETY: the call writes only to the structure that it is given.
    unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) };
    limit.rlim_cur as _
}

/// Whether the process, or the whole system, has no descriptor left.
pub fn are_exhausted(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE))
}

/// The error for a descriptor that may not be kept.
pub fn exhausted() -> io::Error {
    io::Error::from_raw_os_error(libc::EMFILE)
}

/// Repeats `open` while there is no descriptor for it. Nothing has been changed by then, so waiting is safe.
pub(crate) fn await_descriptor<T>(open: impl Fn() -> io::Result<T>) -> io::Result<T> {
    let began = Instant::now();
    loop {
        match open() {
            Err(error) if are_exhausted(&error) && began.elapsed() < MAX_WAIT => {
                std::thread::sleep(RETRY_INTERVAL)
            }
            outcome => return outcome,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_purpose_leaves_descriptors_to_the_next() {
        use Purpose::*;
        for limit in [64, 256, 1024, 1 << 20, u64::MAX] {
            let ceilings = [Session, Http, TemporaryFile, Peer].map(|purpose| purpose.ceiling(limit));
            assert!(ceilings.is_sorted_by(|one, next| one < next), "{ceilings:?}");
            assert!(ceilings[0] >= limit / 2 && ceilings[3] < limit, "{ceilings:?}");
        }
    }
}
