//! Allows transparent huge pages only while a node is large and still within its memory budget.
//!
//! The allocator asks for them, which spares a large heap many page faults and address translations. But they
//! double the size of an idle heap, and the kernel slowly refills whatever a busy one gives back.

#![allow(unsafe_code)]

use std::time::Duration;

const LARGE_BYTES: u64 = 128 << 20;
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// Keeps huge pages off until it is dropped.
pub struct Deferral {
    were_off: bool,
}

impl Deferral {
    /// Best called before anything is allocated, since the first blocks take three huge pages.
    pub fn begin() -> Self {
        Self { were_off: set_off(true) }
    }

    pub async fn allow_within(self, budget_bytes: u64) {
        peak_reaches(LARGE_BYTES).await;
        drop(self);
        peak_reaches(budget_bytes).await;
        set_off(true);
    }
}

async fn peak_reaches(bytes: u64) {
    while (peak_kilobytes() as u64) << 10 < bytes {
        tokio::time::sleep(CHECK_INTERVAL).await;
    }
}

impl Drop for Deferral {
    fn drop(&mut self) {
        set_off(self.were_off);
    }
}

/// Returns the previous setting, which may be the operator's.
#[cfg(target_os = "linux")]
fn set_off(is_off: bool) -> bool {
    const UNUSED: libc::c_ulong = 0;
    // SAFETY: both calls take only integers. If they fail, the setting stays as it is.
    unsafe {
        let was_off = libc::prctl(libc::PR_GET_THP_DISABLE, UNUSED, UNUSED, UNUSED, UNUSED) > 0;
        libc::prctl(libc::PR_SET_THP_DISABLE, libc::c_ulong::from(is_off), UNUSED, UNUSED, UNUSED);
        was_off
    }
}

#[cfg(not(target_os = "linux"))]
fn set_off(_: bool) -> bool {
    true
}

fn peak_kilobytes() -> libc::c_long {
    // SAFETY: the structure is all integers, and the call only fills it in.
    unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_SELF, &mut usage);
        usage.ru_maxrss
    }
}
