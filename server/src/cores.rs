//! How the node's threads share the cores. On other systems than Linux, all is left to the scheduler.
//!
//! Session threads sleep and wake thousands of times a second, and Linux then often leaves two of them taking
//! turns on one core while another idles. So where there is a core for each, a busy one keeps to its own.

use std::sync::LazyLock;

pub use system::{defer_to_sessions, incoming};

/// The cores that the process was started on. Empty if that is unknown.
static ALLOWED: LazyLock<Vec<usize>> = LazyLock::new(system::cores);
/// A scheduling policy that the operator has chosen is left alone.
static HAS_USUAL_POLICY: LazyLock<bool> = LazyLock::new(system::has_usual_policy);

/// The core of each of `threads` threads. Call it before any of them starts.
pub fn assign(threads: usize) -> impl Iterator<Item = Option<usize>> {
    LazyLock::force(&HAS_USUAL_POLICY);
    let has_one_each = ALLOWED.len() == threads;
    (0..threads).map(move |thread| has_one_each.then(|| ALLOWED[thread]))
}

/// Keeps this thread to one core. When woken it lets whoever runs there finish first, so that a client on that
/// core sends all its requests before any is served.
pub fn bind(core: usize) {
    system::set_cores(&[core]);
    if *HAS_USUAL_POLICY {
        system::set_patient(true);
    }
}

/// Lets this thread run on any allowed core. A thread that a bound one started needs this too, since it inherits
/// the binding.
pub fn unbind() {
    if system::cores().len() == 1 {
        system::set_cores(&ALLOWED);
        if *HAS_USUAL_POLICY {
            system::set_patient(false);
        }
    }
}

/// Each call concerns the calling thread. A refusal leaves that as it is, which costs only speed.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
mod system {
    use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
    use tokio::net::TcpStream;

    /// Beside a session thread, a scan then gets about a quarter of the core.
    const SCAN_NICENESS: libc::c_int = 5;

    pub fn cores() -> Vec<usize> {
        let set = sched_getaffinity(None).unwrap_or_default();
        (0..CpuSet::MAX_CPU).filter(|core| set.is_set(*core)).collect()
    }

    pub fn set_cores(cores: &[usize]) {
        let mut set = CpuSet::new();
        cores.iter().for_each(|core| set.set(*core));
        _ = sched_setaffinity(None, &set);
    }

    pub fn has_usual_policy() -> bool {
        // SAFETY: the call takes only an integer.
        unsafe { libc::sched_getscheduler(0) == libc::SCHED_OTHER }
    }

    pub fn set_patient(is_patient: bool) {
        let policy = if is_patient { libc::SCHED_BATCH } else { libc::SCHED_OTHER };
        // SAFETY: the structure is all integers, and the call only reads it.
        unsafe { libc::sched_setscheduler(0, policy, &std::mem::zeroed()) };
    }

    /// For a scan thread, which is always ready to run and would otherwise crowd short transactions out.
    pub fn defer_to_sessions() {
        // SAFETY: the call takes only an integer.
        unsafe { libc::nice(SCAN_NICENESS) };
    }

    /// The core on which a socket's latest packet arrived. From a client on this machine, that is the client's own.
    pub fn incoming(socket: &TcpStream) -> Option<usize> {
        socket2::SockRef::from(socket).cpu_affinity().ok()
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    pub fn cores() -> Vec<usize> {
        Vec::new()
    }

    pub fn set_cores(_: &[usize]) {}

    pub fn has_usual_policy() -> bool {
        false
    }

    pub fn set_patient(_: bool) {}

    pub fn defer_to_sessions() {}

    pub fn incoming(_: &tokio::net::TcpStream) -> Option<usize> {
        None
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn a_binding_can_be_undone_by_its_thread_and_by_those_that_inherit_it() {
        let standing = || (system::cores(), system::has_usual_policy());
        let free = standing();
        assert!(assign(free.0.len() + 1).all(|core| core.is_none()));
        assert_eq!(assign(free.0.len()).flatten().collect::<Vec<_>>(), free.0);

        bind(free.0[0]);
        assert_eq!(standing(), (vec![free.0[0]], false));
        assert_eq!(std::thread::spawn(move || (unbind(), standing()).1).join().unwrap(), free);
        unbind();
        assert_eq!(standing(), free);
    }
}
