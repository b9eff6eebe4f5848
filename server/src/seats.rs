//! Which session thread serves a connection.
//!
//! A new one goes to the thread that has fewest. Where threads keep to [cores](crate::cores), a connection then
//! follows its packets: on the core where they arrive, a request and its reply wake no other core, and the
//! socket stays in one cache. No move leaves a thread with more than two connections above the one it left.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::cores;

/// With fewer, the thread is more likely to run long statements, which should go to whichever core is free.
const MIN_BOUND_CONNECTIONS: usize = 4;
/// A look at where packets arrive is a system call.
const REQUESTS_PER_LOOK: u32 = 7;
/// How many looks in a row must agree, so that a client that has no usual core is seldom followed.
const AGREEING_LOOKS: u32 = 4;

thread_local! {
    static IS_BOUND: Cell<bool> = const { Cell::new(false) };
}

struct Thread {
    core: Option<usize>,
    connections: AtomicUsize,
}

#[derive(Clone)]
pub struct Seats(Arc<[Thread]>);

impl Seats {
    /// Counts connections for threads that have these cores.
    pub fn new(cores: impl Iterator<Item = Option<usize>>) -> Self {
        Self(cores.map(|core| Thread { core, connections: AtomicUsize::new(0) }).collect())
    }

    pub fn take_least_used(&self) -> Seat {
        self.take((0..self.0.len()).min_by_key(|&thread| self.connections(thread)).unwrap_or(0))
    }

    fn take(&self, thread: usize) -> Seat {
        self.0[thread].connections.fetch_add(1, Relaxed);
        Seat { seats: self.clone(), thread, requests: 0, last_core: None, agreeing_looks: 0 }
    }

    fn connections(&self, thread: usize) -> usize {
        self.0[thread].connections.load(Relaxed)
    }

    /// For `thread` to call whenever it has gained or lost a connection.
    pub fn bind_if_busy(&self, thread: usize) {
        let is_busy = self.connections(thread) >= MIN_BOUND_CONNECTIONS;
        match self.0[thread].core.filter(|_| IS_BOUND.replace(is_busy) != is_busy) {
            Some(core) if is_busy => cores::bind(core),
            Some(_) => cores::unbind(),
            None => {}
        }
    }
}

/// Counts one connection for a thread, until it is dropped.
pub struct Seat {
    seats: Seats,
    pub thread: usize,
    /// The requests since the connection's core was last looked up.
    requests: u32,
    last_core: Option<usize>,
    agreeing_looks: u32,
}

impl Seat {
    /// Counts a request, and now and then returns a seat on a better thread. `look` gives the core that its packets
    /// came to, if the connection could move now.
    #[inline]
    pub fn find_better(&mut self, look: impl FnOnce() -> Option<usize>) -> Option<Seat> {
        self.requests = self.requests.saturating_add(1);
        if self.requests < REQUESTS_PER_LOOK { None } else { self.follow(look) }
    }

    fn follow(&mut self, look: impl FnOnce() -> Option<usize>) -> Option<Seat> {
        let (seats, here) = (&self.seats, self.seats.connections(self.thread));
        if seats.0[self.thread].core.is_none() || here <= MIN_BOUND_CONNECTIONS {
            self.requests = 0;
            return None;
        }
        let core = Some(look()?);
        self.requests = 0;
        let agrees = std::mem::replace(&mut self.last_core, core) == core;
        self.agreeing_looks = if agrees { AGREEING_LOOKS.min(self.agreeing_looks + 1) } else { 1 };
        let there = seats.0.iter().position(|thread| thread.core == core)?;
        let is_better =
            there != self.thread && self.agreeing_looks == AGREEING_LOOKS && seats.connections(there) <= here;
        is_better.then(|| seats.take(there))
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.seats.0[self.thread].connections.fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[cfg(target_os = "linux")]
    #[test]
    fn a_thread_is_bound_only_while_it_has_several_connections() {
        let allowed = || rustix::thread::sched_getaffinity(None).unwrap().count() as usize;
        let all = allowed();
        let seats = Seats::new(cores::assign(all).take(1));
        let mut connections = Vec::new();
        for (count, cores) in [(3, all), (4, 1), (9, 1), (4, 1), (3, all)] {
            connections.resize_with(count, || seats.take_least_used());
            seats.bind_if_busy(0);
            assert_eq!(allowed(), cores, "with {count} connections");
        }
    }

    /// Connections spread evenly over two threads, which have cores 10 and 11.
    fn seated(count: usize) -> (Seats, Vec<Seat>) {
        let seats = Seats::new([Some(10), Some(11)].into_iter());
        (seats.clone(), (0..count).map(|_| seats.take_least_used()).collect())
    }

    /// Sends enough requests for one look at each of `cores`, and returns how often that moved the connection.
    fn moves(seat: &mut Seat, cores: &[Option<usize>]) -> usize {
        let requests = cores.iter().flat_map(|core| [*core; REQUESTS_PER_LOOK as usize]);
        requests.filter(|core| seat.find_better(|| *core).map(|better| *seat = better).is_some()).count()
    }

    #[test]
    fn connections_gather_where_their_packets_arrive() {
        let (_, mut connections) = seated(16);
        for _ in 0..8 {
            for (number, seat) in connections.iter_mut().enumerate() {
                moves(seat, &[Some(10 + number / 8); AGREEING_LOOKS as usize]);
            }
        }
        let threads: Vec<_> = connections.iter().map(|seat| seat.thread).collect();
        assert_eq!(threads, [[0; 8], [1; 8]].concat());
    }

    #[test]
    fn packets_that_all_arrive_on_one_core_leave_the_threads_balanced() {
        let (seats, mut connections) = seated(100);
        connections.iter_mut().for_each(|seat| _ = moves(seat, &[Some(10); 20]));
        assert_eq!([seats.connections(0), seats.connections(1)], [51, 49]);
        drop(connections);
        assert_eq!([seats.connections(0), seats.connections(1)], [0, 0]);
    }

    #[test]
    fn a_connection_stays_unless_it_is_free_and_has_a_usual_core_with_a_thread() {
        let (_, mut connections) = seated(16);
        let seat = &mut connections[0];
        assert_eq!(moves(seat, &[Some(11), Some(11), Some(11), Some(10)].repeat(10)), 0);
        assert_eq!(moves(seat, &[Some(12); 20]), 0);
        assert_eq!(moves(seat, &[None; 20]), 0);
        assert_eq!(moves(seat, &[Some(11); 20]), 1);
        assert_eq!(moves(&mut seated(2 * MIN_BOUND_CONNECTIONS).1[0], &[Some(11); 20]), 0);
    }
}
