//! The threads that run sessions. [`seats`](crate::seats) says which serves a connection.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use quorate_fiber as fiber;
use quorate_latch::poll_private;
use quorate_storage::descriptors::Purpose;
use tokio::net::TcpListener;
use tokio::runtime::{Builder, LocalOptions};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use crate::cores;
use crate::protocol::{self, Gate, Visitor};
use crate::seats::{Seat, Seats};

pub const THREAD_NAME: &str = "sessions";
/// Beyond this many unauthenticated connections, new connections wait in the listen queue.
const MAX_UNAUTHENTICATED: usize = 1024;
/// How many clients are told at once that there is no descriptor for their sessions.
const MAX_REFUSALS: usize = 8;
/// While that many are, a further one is not waited for unless it speaks this soon.
const SILENCE_TIME: Duration = Duration::from_millis(10);
/// A busy thread looks for new input after this many turns, of which a statement takes three.
const TURNS_PER_POLL: u32 = 255;
const SPARE_STACK_TIME: Duration = Duration::from_secs(5);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

struct Arrival {
    visitor: Visitor,
    client: SocketAddr,
    seat: Seat,
}

pub struct Workers {
    gate: Arc<Gate>,
    seats: Seats,
    refusals: Arc<Semaphore>,
    /// The queues of new connections, one for each thread.
    arrivals: Vec<mpsc::UnboundedSender<Arrival>>,
}

impl Workers {
    pub fn start(count: usize, gate: &Arc<Gate>) -> Result<Arc<Self>> {
        let (arrivals, receivers): (_, Vec<_>) = (0..count).map(|_| mpsc::unbounded_channel()).unzip();
        let (seats, refusals) = (Seats::new(cores::assign(count)), Arc::new(Semaphore::new(MAX_REFUSALS)));
        let workers = Arc::new(Self { gate: gate.clone(), seats, refusals, arrivals });
        for receiver in receivers {
            let workers = workers.clone();
            std::thread::Builder::new().name(THREAD_NAME.to_owned()).spawn(move || workers.work(receiver))?;
        }
        Ok(workers)
    }

    pub async fn accept(self: Arc<Self>, listener: TcpListener) {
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
        let has_room = Purpose::Session.may_keep(&stream);
        if !has_room
            && self.refusals.available_permits() == 0
            && tokio::time::timeout(SILENCE_TIME, stream.readable()).await.is_err()
        {
            Gate::refuse_unheard(stream.into_std()?);
            return Ok(());
        }
        let permit = if has_room { permit } else { self.refusals.clone().acquire_owned().await? };
        let visitor = Visitor::New { stream: stream.into_std()?, permit };
        self.send(Arrival { visitor, client, seat: self.seats.take_least_used() })
    }

    fn send(&self, arrival: Arrival) -> Result<()> {
        self.arrivals[arrival.seat.thread].send(arrival).map_err(|_| anyhow!("a session thread has stopped"))
    }

    fn work(self: Arc<Self>, mut arrivals: mpsc::UnboundedReceiver<Arrival>) {
        quorate_memory::recycle_on_this_thread();
        let runtime = Builder::new_current_thread()
            .event_interval(TURNS_PER_POLL)
            .enable_all()
            .build_local(LocalOptions::default());
        runtime.expect("a session thread can have a runtime").block_on(async {
            tokio::task::spawn_local(free_unused_stacks());
            while let Some(arrival) = arrivals.recv().await {
                tokio::task::spawn_local(self.clone().serve(arrival));
            }
        })
    }

    async fn serve(self: Arc<Self>, Arrival { visitor, client, mut seat }: Arrival) {
        let thread = seat.thread;
        self.seats.bind_if_busy(thread);
        let served = poll_private(pin!(protocol::serve(self.gate.clone(), visitor, client, &mut seat))).await;
        drop(seat);
        self.seats.bind_if_busy(thread);
        let outcome = match served {
            Ok(Some((visitor, seat))) => {
                tracing::debug!(%client, "a connection moves to session thread {}", seat.thread);
                self.send(Arrival { visitor, client, seat })
            }
            Ok(None) => Ok(()),
            Err(error) => Err(error.into()),
        };
        if let Err(error) = outcome {
            tracing::warn!(%client, "could not serve a connection: {error}");
        }
    }
}

async fn free_unused_stacks() {
    loop {
        tokio::time::sleep(SPARE_STACK_TIME).await;
        fiber::free_unused_stacks();
    }
}
