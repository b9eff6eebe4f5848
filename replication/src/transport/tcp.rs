//! The real network: one encrypted TCP connection to each address that this node sends to.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{sleep, timeout};

use super::network::{Inbound, Network};
use super::noise::{Key, MAX_DATAGRAM_BYTES, Opener, Sealer};

/// Datagrams for a peer with this much already queued are dropped; their senders retry.
const MAX_QUEUED_BYTES: usize = 32 << 20;
const MAX_HANDSHAKES: usize = 128;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(2);
const RECONNECT_DELAY: Duration = Duration::from_millis(50);
/// Without this, TCP's growing retransmission delay would keep a mended link silent for many seconds.
#[cfg(target_os = "linux")]
const UNACKNOWLEDGED_TIMEOUT: Duration = Duration::from_secs(2);
/// Heartbeats keep every useful connection far from idle.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

pub struct TcpNetwork {
    key: Key,
    runtime: Handle,
    local_address: SocketAddr,
    listener: Mutex<Option<TcpListener>>,
    inbox: OnceLock<mpsc::Sender<Inbound>>,
    queues: Mutex<FxHashMap<String, Queue>>,
}

struct Queue {
    sender: mpsc::UnboundedSender<Bytes>,
    bytes: Arc<AtomicUsize>,
}

impl TcpNetwork {
    /// Binds the peer port. Without a secret, anyone who reaches that port is taken for a peer.
    pub async fn bind(listen: &str, secret: Option<&str>) -> io::Result<Arc<Self>> {
        let listener = TcpListener::bind(listen).await?;
        Ok(Arc::new(Self {
            key: secret.map_or_else(Key::public, Key::derive),
            runtime: Handle::current(),
            local_address: listener.local_addr()?,
            listener: Mutex::new(Some(listener)),
            inbox: OnceLock::new(),
            queues: Mutex::default(),
        }))
    }

    pub fn local_address(&self) -> SocketAddr {
        self.local_address
    }

    fn open_queue(&self, address: &str) -> Queue {
        let (sender, datagrams) = mpsc::unbounded_channel();
        let bytes = Arc::new(AtomicUsize::new(0));
        let (address, inbox) = (address.to_owned(), self.inbox.get().cloned());
        self.runtime.spawn(Dialler { address, key: self.key, datagrams, bytes: bytes.clone(), inbox }.run());
        Queue { sender, bytes }
    }
}

impl Network for TcpNetwork {
    fn listen(&self, inbox: mpsc::Sender<Inbound>) {
        if let Some(listener) = self.listener.lock().take() {
            self.runtime.spawn(accept(listener, self.key, self.inbox.get_or_init(|| inbox).clone()));
        }
    }

    fn send(&self, address: &str, datagram: Bytes) {
        let mut queues = self.queues.lock();
        if queues.get(address).is_none_or(|queue| queue.sender.is_closed()) {
            queues.retain(|_, queue| !queue.sender.is_closed());
            queues.insert(address.to_owned(), self.open_queue(address));
        }
        let queue = &queues[address];
        if queue.bytes.load(Relaxed) < MAX_QUEUED_BYTES && datagram.len() <= MAX_DATAGRAM_BYTES {
            queue.bytes.fetch_add(datagram.len(), Relaxed);
            let _ = queue.sender.send(datagram);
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
        let Ok(permit) = handshakes.clone().try_acquire_owned() else { continue };
        let inbox = inbox.clone();
        tokio::spawn(async move {
            let Ok(Ok(mut opener)) = timeout(HANDSHAKE_TIMEOUT, Opener::accept(stream, key)).await else {
                return;
            };
            drop(permit);
            while let Ok(Ok(datagram)) = timeout(IDLE_TIMEOUT, opener.receive()).await
                && inbox.send(Inbound::Datagram(datagram)).await.is_ok()
            {}
        });
    }
}

/// Carries one queue to its address, reconnecting for as long as there is something to send.
struct Dialler {
    address: String,
    key: Key,
    datagrams: mpsc::UnboundedReceiver<Bytes>,
    bytes: Arc<AtomicUsize>,
    inbox: Option<mpsc::Sender<Inbound>>,
}

impl Dialler {
    async fn run(mut self) {
        let mut failed_handshakes = 0;
        loop {
            match timeout(HANDSHAKE_TIMEOUT, self.connect())
                .await
                .unwrap_or_else(|elapsed| Err(elapsed.into()))
            {
                Ok((stream, sealer)) => {
                    failed_handshakes = 0;
                    // Redialling at once tells a dead process from a broken connection.
                    match self.carry(stream, sealer).await {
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
                    if failed_handshakes == 3 {
                        tracing::warn!(
                            "{} refuses this node; give both the same QUORATE_SECRET",
                            self.address
                        );
                    }
                }
                Err(error) => tracing::debug!("cannot reach {}: {error}", self.address),
            }
            while let Ok(datagram) = self.datagrams.try_recv() {
                self.bytes.fetch_sub(datagram.len(), Relaxed);
            }
            sleep(RECONNECT_DELAY).await;
            if self.datagrams.is_empty() && timeout(IDLE_TIMEOUT, self.take(&mut Vec::new())).await.is_err() {
                return;
            }
        }
    }

    async fn connect(&self) -> io::Result<(TcpStream, Sealer)> {
        let mut stream = TcpStream::connect(&self.address).await?;
        stream.set_nodelay(true)?;
        #[cfg(target_os = "linux")]
        socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(UNACKNOWLEDGED_TIMEOUT))?;
        let sealer = Sealer::connect(&mut stream, self.key).await?;
        Ok((stream, sealer))
    }

    /// Sends until the connection fails, or returns `Ok` when it has gone idle.
    async fn carry(&mut self, mut stream: TcpStream, mut sealer: Sealer) -> io::Result<()> {
        let mut batch = Vec::new();
        loop {
            tokio::select! {
                biased;
                taken = timeout(IDLE_TIMEOUT, self.take(&mut batch)) => match taken {
                    Ok(1..) => sealer.send(&mut stream, &batch).await?,
                    _ => return Ok(()),
                },
                // The peer never writes, so this ends only when the connection does.
                _ = stream.read_u8() => return Err(io::ErrorKind::ConnectionReset.into()),
            }
            batch.clear();
        }
    }

    async fn take(&mut self, batch: &mut Vec<Bytes>) -> usize {
        let count = self.datagrams.recv_many(batch, 1024).await;
        self.bytes.fetch_sub(batch.iter().map(Bytes::len).sum(), Relaxed);
        count
    }
}
