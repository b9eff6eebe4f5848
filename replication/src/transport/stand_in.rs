//! Repeats a node's last heartbeats while its runtime is too busy to send new ones.
//!
//! Applying a large record, or waiting behind one, can hold that runtime up for longer than peers wait,
//! and a view change would only make the work begin again. The stand-in has a thread and connections of
//! its own, so it shares nothing that could be held up. It renews no lease.

use std::io;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use quorate_latch::Mutex;
use tokio::runtime::Builder;

use super::network::{Addressed, Lane};
use super::noise::Key;
use super::tcp::Outbox;
use crate::surveillance::TICK;

/// Heartbeats are repeated once they are this old, which is before a link counts as broken.
const LATE: Duration = TICK.saturating_mul(2);
/// A runtime that is silent for longer than this is stuck, and its node had better count as down.
const STUCK: Duration = Duration::from_secs(3);

type Heartbeats = Mutex<(Instant, Vec<Addressed>)>;

/// A thread that repeats heartbeats while the runtime is stuck. It ends when this is dropped.
pub(super) struct StandIn(Arc<Heartbeats>);

impl StandIn {
    pub fn start(key: Key) -> io::Result<Self> {
        let heartbeats = Arc::new(Mutex::new((Instant::now(), Vec::new())));
        let (watched, runtime) =
            (Arc::downgrade(&heartbeats), Builder::new_current_thread().enable_all().build()?);
        let outbox = Outbox::new(key, runtime.handle().clone());
        std::thread::Builder::new()
            .name("stand-in".into())
            .spawn(move || runtime.block_on(watch(watched, outbox)))?;
        Ok(Self(heartbeats))
    }

    pub fn note(&self, heartbeats: Vec<Addressed>) {
        *self.0.lock() = (Instant::now(), heartbeats);
    }
}

async fn watch(heartbeats: Weak<Heartbeats>, outbox: Outbox) {
    while let Some(heartbeats) = heartbeats.upgrade() {
        let (sent_at, last) = heartbeats.lock().clone();
        let age = sent_at.elapsed();
        if (LATE..STUCK).contains(&age) {
            last.into_iter().for_each(|(address, datagram)| outbox.send(&address, Lane::Express, datagram));
        }
        tokio::time::sleep(LATE.checked_sub(age).unwrap_or(TICK)).await;
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;
    use tokio::sync::mpsc;

    use crate::{Inbound, Network, TcpNetwork};

    #[tokio::test]
    async fn heartbeats_go_on_while_their_runtime_is_held_up() {
        let peer = TcpNetwork::bind("127.0.0.1:0", None).await.unwrap();
        let (inbox, mut arrivals) = mpsc::channel(16);
        peer.listen(inbox);
        let (address, heartbeat) = (peer.local_address().to_string(), Bytes::from_static(b"alive"));
        let sent = vec![(address.into(), heartbeat.clone())];
        // This runtime never runs again, so it cannot even connect.
        let start_held_up = || {
            let runtime = super::Builder::new_current_thread().enable_all().build().unwrap();
            let network = runtime.block_on(TcpNetwork::bind("127.0.0.1:0", None)).unwrap();
            network.send_heartbeats(sent);
            (network, runtime)
        };
        let (_network, runtime) = tokio::task::spawn_blocking(start_held_up).await.unwrap();
        for _ in 0..2 {
            let arrival = tokio::time::timeout(10 * super::STUCK, arrivals.recv()).await;
            assert!(matches!(arrival, Ok(Some(Inbound::Datagram(_, datagram))) if datagram == heartbeat));
        }
        runtime.shutdown_background();
    }
}
