//! Keeps each busy session thread on a core of its own, where there is one for each.
//!
//! Session threads sleep and wake thousands of times a second, and Linux then often leaves two of them taking
//! turns on one core while another idles.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::LazyLock;

/// With fewer, the thread is more likely to run long statements, which should go to whichever core is free.
const MIN_CONNECTIONS: usize = 4;

/// The cores that the process was started on. Empty if that is unknown.
static ALLOWED: LazyLock<Vec<usize>> = LazyLock::new(affinity::get);

/// The core of each of `threads` threads. Call it before any of them starts.
pub fn assign(threads: usize) -> impl Iterator<Item = Option<usize>> {
    let has_one_each = ALLOWED.len() == threads;
    (0..threads).map(move |thread| has_one_each.then(|| ALLOWED[thread]))
}

/// For a thread that a session thread may have started, and which would otherwise share its core.
pub fn unbind() {
    if affinity::get().len() == 1 {
        affinity::set(&ALLOWED);
    }
}

/// One session thread's claim on its core.
pub struct Binding {
    core: Option<usize>,
    connections: Cell<usize>,
}

/// Counts a connection until it is dropped.
pub struct Counted(Rc<Binding>);

impl Binding {
    pub fn new(core: Option<usize>) -> Rc<Self> {
        Rc::new(Self { core, connections: Cell::new(0) })
    }

    pub fn count_connection(self: &Rc<Self>) -> Counted {
        self.connections.update(|count| count + 1);
        if let (Some(core), MIN_CONNECTIONS) = (self.core, self.connections.get()) {
            affinity::set(&[core]);
        }
        Counted(self.clone())
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        if let (Some(_), MIN_CONNECTIONS) = (self.0.core, self.0.connections.get()) {
            unbind();
        }
        self.0.connections.update(|count| count - 1);
    }
}

#[cfg(target_os = "linux")]
mod affinity {
    use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

    pub fn get() -> Vec<usize> {
        let set = sched_getaffinity(None).unwrap_or_default();
        (0..CpuSet::MAX_CPU).filter(|core| set.is_set(*core)).collect()
    }

    /// A refusal leaves the thread where it may run now, which costs only speed.
    pub fn set(cores: &[usize]) {
        let mut set = CpuSet::new();
        cores.iter().for_each(|core| set.set(*core));
        _ = sched_setaffinity(None, &set);
    }
}

#[cfg(not(target_os = "linux"))]
mod affinity {
    pub fn get() -> Vec<usize> {
        Vec::new()
    }

    pub fn set(_: &[usize]) {}
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn a_thread_is_bound_only_while_it_has_several_connections() {
        let all = affinity::get();
        assert!(assign(all.len() + 1).all(|core| core.is_none()));
        assert_eq!(assign(all.len()).flatten().collect::<Vec<_>>(), all);

        let binding = Binding::new(Some(all[0]));
        let mut connections: Vec<_> = (1..MIN_CONNECTIONS).map(|_| binding.count_connection()).collect();
        assert_eq!(affinity::get(), all);
        connections.extend([binding.count_connection(), binding.count_connection()]);
        connections.pop();
        assert_eq!(affinity::get(), [all[0]]);
        let started = std::thread::spawn(|| (unbind(), affinity::get()));
        assert_eq!(started.join().unwrap().1, all);
        connections.pop();
        assert_eq!(affinity::get(), all);
    }
}
