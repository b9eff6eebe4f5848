//! The threads that run sessions. A connection stays on the one that had fewest when it arrived.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use quorate_sql::fiber;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, LocalOptions};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use crate::cores::{self, Binding, Counted};
use crate::protocol::{self, Gate};

pub const THREAD_NAME: &str = "sessions";
/// Beyond this, new connections wait in the listen queue.
const MAX_UNAUTHENTICATED: usize = 1024;
/// A client that vanishes without a word frees its locks after about a minute.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(30))
    .with_interval(Duration::from_secs(5))
    .with_retries(6);
/// A busy thread looks for new input after this many turns, of which a statement takes three.
const TURNS_PER_POLL: u32 = 255;
const SPARE_STACK_TIME: Duration = Duration::from_secs(5);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

struct Arrival {
    stream: std::net::TcpStream,
    client: SocketAddr,
    permit: OwnedSemaphorePermit,
    share: Arc<()>,
}

struct Worker {
    arrivals: mpsc::UnboundedSender<Arrival>,
    /// Each of its connections holds a clone.
    load: Arc<()>,
}

pub struct Workers(Vec<Worker>);

impl Workers {
    pub fn start(count: usize, gate: &Arc<Gate>) -> Result<Self> {
        let start = |core| {
            let ((arrivals, receiver), gate) = (mpsc::unbounded_channel(), gate.clone());
            std::thread::Builder::new()
                .name(THREAD_NAME.to_owned())
                .spawn(move || work(&gate, core, receiver))?;
            Ok(Worker { arrivals, load: Arc::default() })
        };
        cores::assign(count).map(start).collect::<Result<_>>().map(Self)
    }

    pub async fn accept(self, listener: TcpListener) {
        let unauthenticated = Arc::new(Semaphore::new(MAX_UNAUTHENTICATED));
        while let Ok(permit) = unauthenticated.clone().acquire_owned().await {
            if let Err(error) = self.accept_one(&listener, permit).await {
                tracing::warn!("could not accept a connection: {error}");
                tokio::time::sleep(ACCEPT_RETRY).await;
            }
        }
    }

    async fn accept_one(&self, listener: &TcpListener, permit: OwnedSemaphorePermit) -> Result<()> {
        let (stream, client) = listener.accept().await?;
        let worker =
            self.0.iter().min_by_key(|worker| Arc::strong_count(&worker.load)).expect("there is a worker");
        let arrival = Arrival { stream: stream.into_std()?, client, permit, share: worker.load.clone() };
        worker.arrivals.send(arrival).map_err(|_| anyhow::anyhow!("a session thread has stopped"))
    }
}

fn work(gate: &Arc<Gate>, core: Option<usize>, mut arrivals: mpsc::UnboundedReceiver<Arrival>) {
    quorate_memory::recycle_on_this_thread();
    let runtime = Builder::new_current_thread()
        .event_interval(TURNS_PER_POLL)
        .enable_all()
        .build_local(LocalOptions::default());
    runtime.expect("a session thread can have a runtime").block_on(async {
        tokio::task::spawn_local(free_unused_stacks());
        let binding = Binding::new(core);
        while let Some(arrival) = arrivals.recv().await {
            if let Err(error) = begin(gate.clone(), arrival, binding.count_connection()) {
                tracing::warn!("could not serve a connection: {error}");
            }
        }
        // No more will arrive, but those that have must go on until the process ends.
        std::future::pending().await
    })
}

async fn free_unused_stacks() {
    loop {
        tokio::time::sleep(SPARE_STACK_TIME).await;
        fiber::free_unused_stacks();
    }
}

fn begin(
    gate: Arc<Gate>,
    Arrival { stream, client, permit, share }: Arrival,
    counted: Counted,
) -> Result<()> {
    stream.set_nodelay(true)?;
    SockRef::from(&stream).set_tcp_keepalive(&KEEPALIVE)?;
    let stream = TcpStream::from_std(stream)?;
    tokio::task::spawn_local(async move {
        if let Err(error) = protocol::serve(gate, stream, client, permit).await {
            tracing::warn!(%client, "could not serve a connection: {error}");
        }
        drop((share, counted));
    });
    Ok(())
}
