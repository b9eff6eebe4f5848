//! Ends the sessions whose clients have gone, or have stopped reading while others wait for their locks.
//!
//! A session notices its client only when it reads or writes, which a long statement or a wait for a lock
//! does not. So one task on each thread looks over that thread's sockets, and statements pay nothing.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::os::fd::RawFd;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quorate_context::{Backend, Signal, SqlNode};

const ROUND: Duration = Duration::from_millis(500);
/// How long a client may take none of its result, once another session waits for it.
const STALL_LIMIT: Duration = Duration::from_secs(15);
/// Asking TCP about each socket costs a system call, so it is done in one of this many rounds.
const ROUNDS_PER_TCP_CHECK: u64 = 20;

/// Since when a socket has been too full to take any more of a reply.
pub type Stall = Rc<Cell<Option<Instant>>>;

struct Watched {
    backend: Arc<Backend>,
    stall: Stall,
    has_hung_up: bool,
}

thread_local! {
    static WATCHED: RefCell<BTreeMap<RawFd, Watched>> = const { RefCell::new(BTreeMap::new()) };
    static IS_PATROLLED: Cell<bool> = const { Cell::new(false) };
}

/// Keeps a session watched. It must be dropped before the socket is closed.
pub struct Watch(RawFd);

impl Watch {
    pub fn begin(node: &Arc<SqlNode>, socket: RawFd, backend: Arc<Backend>, stall: Stall) -> Self {
        WATCHED.with_borrow_mut(|all| all.insert(socket, Watched { backend, stall, has_hung_up: false }));
        if !IS_PATROLLED.replace(true) {
            tokio::task::spawn_local(patrol(node.clone()));
        }
        Self(socket)
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        WATCHED.with_borrow_mut(|all| all.remove(&self.0));
    }
}

async fn patrol(node: Arc<SqlNode>) {
    for round in 0.. {
        tokio::time::sleep(ROUND).await;
        WATCHED.with_borrow_mut(|all| end_the_gone(all, round % ROUNDS_PER_TCP_CHECK == 0));
        if WATCHED.with_borrow(|all| all.values().any(Watched::has_stalled)) {
            end_stalled_blockers(&node).await;
        }
    }
}

impl Watched {
    fn has_stalled(&self) -> bool {
        self.stall.get().is_some_and(|since| since.elapsed() > STALL_LIMIT)
    }
}

/// A session gets one more round after its client hangs up, to finish what was sent before.
fn end_the_gone(all: &mut BTreeMap<RawFd, Watched>, asks_tcp: bool) {
    let hang_ups = hang_ups(all.keys().copied());
    for ((socket, watched), has_hung_up) in all.iter_mut().zip(hang_ups) {
        if std::mem::replace(&mut watched.has_hung_up, has_hung_up) || (asks_tcp && is_unreachable(*socket)) {
            watched.backend.signal(Signal::Terminate);
        }
    }
}

async fn end_stalled_blockers(node: &SqlNode) {
    let blockers = node.engine.blockers().await;
    WATCHED.with_borrow(|all| {
        for Watched { backend, .. } in all.values().filter(|watched| watched.has_stalled()) {
            if blockers.include(backend.process) {
                tracing::warn!(
                    process = backend.process,
                    "ending a session that holds up another, since its client has stopped reading"
                );
                backend.signal(Signal::Terminate);
            }
        }
    });
}

#[allow(unsafe_code)]
fn hang_ups(sockets: impl Iterator<Item = RawFd>) -> Vec<bool> {
    #[cfg(target_os = "linux")]
    const HANG_UP: libc::c_short = libc::POLLRDHUP;
    #[cfg(not(target_os = "linux"))]
    const HANG_UP: libc::c_short = libc::POLLHUP;
    let mut polled: Vec<_> = sockets.map(|fd| libc::pollfd { fd, events: HANG_UP, revents: 0 }).collect();
    // SAFETY: the call uses only the array, and does not block. If it fails, it reports no events.
    unsafe { libc::poll(polled.as_mut_ptr(), polled.len() as libc::nfds_t, 0) };
    polled.iter().map(|socket| socket.revents != 0).collect()
}

/// Keepalives stop while a reply is unacknowledged, and TCP then resends it for a quarter of an hour.
/// `TCP_USER_TIMEOUT` would cut that short, but would also drop a live client that pauses its reading.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
fn is_unreachable(socket: RawFd) -> bool {
    /// A peer may be silent for as long as keepalives take to give up.
    const MAX_SILENCE_MILLISECONDS: u32 = 60_000;
    // SAFETY: the structure is all integers, and the call writes at most `length` bytes of it.
    let info = unsafe {
        let mut info: libc::tcp_info = std::mem::zeroed();
        let mut length = size_of_val(&info) as libc::socklen_t;
        libc::getsockopt(socket, libc::IPPROTO_TCP, libc::TCP_INFO, (&raw mut info).cast(), &mut length);
        info
    };
    info.tcpi_retransmits > 1 && info.tcpi_last_ack_recv >= MAX_SILENCE_MILLISECONDS
}

#[cfg(not(target_os = "linux"))]
fn is_unreachable(_: RawFd) -> bool {
    false
}
