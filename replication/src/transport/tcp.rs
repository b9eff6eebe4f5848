//! The real network: an encrypted TCP connection for each lane to each address that this node sends to.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use quorate_latch::Mutex;
use quorate_storage::descriptors::Purpose;
use rustc_hash::FxHashMap;
use tokio::io::AsyncReadExt;
use tokio::net::tcp::OwnedWriteHalf;
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{sleep, timeout};

use super::network::{Addressed, Inbound, Lane, Network};
use super::noise::{Key, MAX_DATAGRAM_BYTES, Opener, SILENCE_TIMEOUT, Sealer};
use super::stand_in::StandIn;

/// Datagrams for a peer with this much already queued are dropped; their senders retry.
const MAX_QUEUED_BYTES: usize = 32 << 20;
const MAX_HANDSHAKES: usize = 128;
/// A peer that keeps refusing is reported about once a minute.
const HANDSHAKES_PER_WARNING: u64 = 1000;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(2);
const RECONNECT_DELAY: Duration = Duration::from_millis(50);
/// How long sent data may go unacknowledged before the connection is dropped. Without a limit, TCP's growing
/// retransmission delay would keep a mended link silent for many seconds.
#[cfg(target_os = "linux")]
const UNACKNOWLEDGED_TIMEOUT: Duration = Duration::from_secs(2);
/// The sender closes an idle connection well before its peer would, so that no datagram is lost between them.
const IDLE_TIMEOUT: Duration = Duration::from_secs(SILENCE_TIMEOUT.as_secs() / 3);
/// Opens a connection of the bulk lane. It is too short to be taken for a message, by any release.
const BULK_MARK: Bytes = Bytes::from_static(b"bulk");
/// A datagram of this size is not queued while an equal one waits or is being written. Its sender cannot
/// tell a slow link from a loss, and each copy would make the link slower.
const LARGE_BYTES: usize = 256 << 10;
/// Datagrams that follow each other more closely than this are queued, so that they share writes.
const BURST_GAP: Duration = Duration::from_micros(100);

pub struct TcpNetwork {
    local_address: SocketAddr,
    listener: Mutex<Option<TcpListener>>,
    outbox: Outbox,
    stand_in: StandIn,
}

/// Outgoing connections, whose tasks run on one runtime.
pub(super) struct Outbox {
    key: Key,
    runtime: Handle,
    /// Where refused connections are reported.
    inbox: OnceLock<mpsc::Sender<Inbound>>,
    queues: [Mutex<FxHashMap<String, Arc<Queue>>>; 2],
}

struct Queue {
    sender: mpsc::UnboundedSender<Bytes>,
    line: Arc<Line>,
}

/// What senders share with the task that empties their queue.
#[derive(Default)]
struct Line {
    queued_bytes: AtomicUsize,
    /// The large datagrams that are queued or being written.
    large: Mutex<Vec<Bytes>>,
    /// The connection, while the task has nothing to write to it.
    idle: Mutex<Option<Outlet>>,
}

struct Outlet {
    stream: OwnedWriteHalf,
    sealer: Sealer,
    last_write: Instant,
}

impl Line {
    /// Writes from the calling thread if the line is quiet, which spares waking another. Returns what must
    /// be queued: the datagram, or an empty one to have the task finish a write that did not go through.
    fn write_if_quiet(&self, datagram: Bytes) -> Option<Bytes> {
        let mut idle = self.idle.try_lock().filter(|_| self.queued_bytes.load(Relaxed) == 0);
        match idle.as_deref_mut().and_then(Option::as_mut) {
            Some(Outlet { stream, sealer, last_write })
                if last_write.elapsed() > BURST_GAP && sealer.has_room_for(&datagram) =>
            {
                let is_done = sealer.send_at_once(&datagram, |frame| stream.try_write(frame).unwrap_or(0));
                *last_write = Instant::now();
                (!is_done).then(Bytes::new)
            }
            _ => Some(datagram),
        }
    }

    /// Returns whether the datagram is to be queued, and counts it if so.
    fn admit(&self, datagram: &Bytes) -> bool {
        if self.queued_bytes.load(Relaxed) >= MAX_QUEUED_BYTES || datagram.len() > MAX_DATAGRAM_BYTES {
            return false;
        }
        if datagram.len() >= LARGE_BYTES {
            let mut large = self.large.lock();
            if large.contains(datagram) {
                return false;
            }
            large.push(datagram.clone());
        }
        self.queued_bytes.fetch_add(datagram.len(), Relaxed);
        true
    }

    fn dequeue(&self, datagrams: &[Bytes]) {
        self.queued_bytes.fetch_sub(datagrams.iter().map(Bytes::len).sum(), Relaxed);
    }

    /// Notes that these datagrams have been written or given up.
    fn forget(&self, datagrams: &[Bytes]) {
        for datagram in datagrams.iter().filter(|datagram| datagram.len() >= LARGE_BYTES) {
            self.large.lock().retain(|large| large.as_ptr() != datagram.as_ptr());
        }
    }
}

impl TcpNetwork {
    /// Binds the peer port. Without a secret, anyone who reaches that port is taken for a peer.
    pub async fn bind(listen: &str, secret: Option<&str>) -> io::Result<Arc<Self>> {
        let listener = TcpListener::bind(listen).await?;
        let key = secret.map_or_else(Key::public, Key::derive);
        Ok(Arc::new(Self {
            local_address: listener.local_addr()?,
            listener: Mutex::new(Some(listener)),
            outbox: Outbox::new(key, Handle::current()),
            stand_in: StandIn::start(key)?,
        }))
    }

    pub fn local_address(&self) -> SocketAddr {
        self.local_address
    }
}

impl Network for TcpNetwork {
    fn listen(&self, inbox: mpsc::Sender<Inbound>) {
        let Outbox { key, runtime, .. } = &self.outbox;
        if let Some(listener) = self.listener.lock().take() {
            runtime.spawn(accept(listener, *key, self.outbox.inbox.get_or_init(|| inbox).clone()));
        }
    }

    fn send(&self, address: &str, lane: Lane, datagram: Bytes) {
        self.outbox.send(address, lane, datagram);
    }

    fn send_heartbeats(&self, heartbeats: Vec<Addressed>) {
        heartbeats.iter().for_each(|(address, datagram)| self.send(address, Lane::Express, datagram.clone()));
        self.stand_in.note(heartbeats);
    }
}

impl Outbox {
    pub fn new(key: Key, runtime: Handle) -> Self {
        Self { key, runtime, inbox: OnceLock::new(), queues: Default::default() }
    }

    fn queue_for(&self, address: &str, lane: Lane) -> Arc<Queue> {
        let mut queues = self.queues[lane as usize].lock();
        if let Some(queue) = queues.get(address).filter(|queue| !queue.sender.is_closed()) {
            return queue.clone();
        }
        queues.retain(|_, queue| !queue.sender.is_closed());
        let (sender, datagrams) = mpsc::unbounded_channel();
        let (queue, inbox) = (Arc::new(Queue { sender, line: Arc::default() }), self.inbox.get().cloned());
        queues.insert(address.to_owned(), queue.clone());
        let (address, line) = (address.to_owned(), queue.line.clone());
        self.runtime.spawn(Dialler { address, lane, key: self.key, datagrams, line, inbox }.run());
        queue
    }

    pub fn send(&self, address: &str, lane: Lane, datagram: Bytes) {
        let Queue { sender, line } = &*self.queue_for(address, lane);
        if let Some(datagram) = line.write_if_quiet(datagram)
            && line.admit(&datagram)
        {
            let _ = sender.send(datagram);
        }
    }
}

async fn accept(listener: TcpListener, key: Key, inbox: mpsc::Sender<Inbound>) {
    let handshakes = Arc::new(Semaphore::new(MAX_HANDSHAKES));
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(RECONNECT_DELAY).await;
            continue;
        };
        if !Purpose::Peer.may_keep(&stream) {
            continue;
        }
        let Ok(permit) = handshakes.clone().try_acquire_owned() else { continue };
        let inbox = inbox.clone();
        tokio::spawn(async move {
            let Ok(Ok(mut opener)) = timeout(HANDSHAKE_TIMEOUT, Opener::accept(stream, key)).await else {
                return;
            };
            drop(permit);
            let mut lane = Lane::Express;
            while let Ok(datagram) = opener.receive().await {
                if datagram == BULK_MARK {
                    lane = Lane::Bulk;
                } else if inbox.send(Inbound::Datagram(lane, datagram)).await.is_err() {
                    return;
                }
            }
        });
    }
}

/// Carries one queue to its address, reconnecting for as long as there is something to send.
struct Dialler {
    address: String,
    lane: Lane,
    key: Key,
    datagrams: mpsc::UnboundedReceiver<Bytes>,
    line: Arc<Line>,
    inbox: Option<mpsc::Sender<Inbound>>,
}

impl Dialler {
    async fn run(mut self) {
        let (mut failed_handshakes, mut batch) = (0, Vec::new());
        loop {
            match timeout(HANDSHAKE_TIMEOUT, self.connect())
                .await
                .unwrap_or_else(|elapsed| Err(elapsed.into()))
            {
                Ok((stream, sealer)) => {
                    failed_handshakes = 0;
                    // Redialling at once tells a dead process from a broken connection.
                    match self.carry(stream, sealer, std::mem::take(&mut batch)).await {
                        Ok(()) => return,
                        Err(_) => continue,
                    }
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                    if let Some(inbox) = &self.inbox {
                        let _ = inbox.try_send(Inbound::Refused(self.address.clone()));
                    }
                }
                Err(error)
                    if matches!(
                        error.kind(),
                        io::ErrorKind::UnexpectedEof | io::ErrorKind::PermissionDenied
                    ) =>
                {
                    failed_handshakes += 1;
                    // A peer that is just stopping fails one handshake too.
                    if failed_handshakes % HANDSHAKES_PER_WARNING == 3 {
                        tracing::warn!(
                            "{} refuses this node. Give both the same QUORATE_SECRET, and check that this is its \
                             --peer-listen address",
                            self.address
                        );
                    }
                }
                Err(error) => tracing::debug!("cannot reach {}: {error}", self.address),
            }
            batch.extend(std::iter::from_fn(|| self.datagrams.try_recv().ok()));
            self.line.dequeue(&batch);
            self.line.forget(&std::mem::take(&mut batch));
            sleep(RECONNECT_DELAY).await;
            let Ok(Some(datagram)) = timeout(IDLE_TIMEOUT, self.datagrams.recv()).await else { return };
            batch.push(datagram);
        }
    }

    async fn connect(&self) -> io::Result<(TcpStream, Sealer)> {
        let mut stream = TcpStream::connect(&self.address).await?;
        stream.set_nodelay(true)?;
        #[cfg(target_os = "linux")]
        socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(UNACKNOWLEDGED_TIMEOUT))?;
        let mut sealer = Sealer::connect(&mut stream, self.key).await?;
        if self.lane == Lane::Bulk {
            sealer.send(&mut stream, &[BULK_MARK]).await?;
        }
        Ok((stream, sealer))
    }

    /// Sends `batch` and what follows until the connection fails, or returns `Ok` when it has gone idle.
    async fn carry(&mut self, stream: TcpStream, sealer: Sealer, mut batch: Vec<Bytes>) -> io::Result<()> {
        let (mut incoming, stream) = stream.into_split();
        let mut outlet = Outlet { stream, sealer, last_write: Instant::now() };
        loop {
            if !batch.is_empty() {
                self.line.dequeue(&batch);
                let written = outlet.sealer.send(&mut outlet.stream, &batch).await;
                self.line.forget(&batch);
                written?;
                outlet.last_write = Instant::now();
                batch.clear();
            }
            *self.line.idle.lock() = Some(outlet);
            let taken = tokio::select! {
                biased;
                taken = timeout(IDLE_TIMEOUT, self.datagrams.recv_many(&mut batch, 1024)) => Ok(taken.unwrap_or(0)),
                // The peer never writes, so this ends only when the connection does.
                _ = incoming.read_u8() => Err(io::ErrorKind::ConnectionReset),
            };
            // Before the queue counts as empty, so that no datagram overtakes these.
            outlet = self.line.idle.lock().take().expect("senders leave the outlet in place");
            if taken? == 0 && (outlet.last_write.elapsed() >= IDLE_TIMEOUT || self.datagrams.is_closed()) {
                return Ok(());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn next(opener: &mut Opener<TcpStream>) -> Bytes {
        opener.receive().await.unwrap()
    }

    #[tokio::test]
    async fn a_large_datagram_that_nobody_reads_holds_up_no_heartbeat_and_is_not_queued_twice() {
        let peer = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = peer.local_addr().unwrap().to_string();
        let accept = async || Opener::accept(peer.accept().await.unwrap().0, Key::public()).await.unwrap();
        let outbox = Outbox::new(Key::public(), Handle::current());
        let row = || Bytes::from(vec![7; MAX_QUEUED_BYTES / 2]);

        outbox.send(&address, Lane::Bulk, row());
        outbox.send(&address, Lane::Bulk, row());
        outbox.send(&address, Lane::Bulk, "after".into());
        let mut bulk = accept().await;
        outbox.send(&address, Lane::Express, "heartbeat".into());
        assert_eq!(next(&mut accept().await).await, "heartbeat");

        assert_eq!(next(&mut bulk).await, BULK_MARK);
        assert!(next(&mut bulk).await == row());
        assert!(next(&mut bulk).await == "after");
        outbox.send(&address, Lane::Bulk, row());
        assert!(next(&mut bulk).await == row(), "once it has left, it may be sent again");
    }
}
