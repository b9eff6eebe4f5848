//! A network that delays, drops, doubles and reorders datagrams, and whose links can be cut.

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};
use std::ops::RangeInclusive;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use quorate_replication::{Inbound, Lane, Network};
use rustc_hash::FxHasher;
use tokio::sync::mpsc;

/// How the links that are not cut behave.
#[derive(Clone, Debug)]
pub struct Weather {
    pub delay_ms: RangeInclusive<u64>,
    pub loss: f64,
    pub duplication: f64,
    /// The share of datagrams that are held up for as long as `straggle_ms`.
    pub straggling: f64,
    pub straggle_ms: u64,
    /// The speed of each lane of each link.
    pub bytes_per_ms: u64,
}

impl Weather {
    pub const FAIR: Self = Self {
        delay_ms: 1..=2,
        loss: 0.0,
        duplication: 0.0,
        straggling: 0.0,
        straggle_ms: 0,
        bytes_per_ms: u64::MAX,
    };
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cut {
    Silent,
    /// Like a firewall that rejects connections: the sender takes the other end for dead at once.
    Rejecting,
}

pub(crate) struct Wires {
    pub weather: Weather,
    pub cuts: BTreeMap<(usize, usize), Cut>,
    /// What the links from one machine to another add to every delay, whatever the weather.
    pub lags_ms: BTreeMap<(usize, usize), u64>,
    now_ms: u64,
    random: fastrand::Rng,
    inboxes: BTreeMap<usize, mpsc::Sender<Inbound>>,
    /// The datagrams on their way, keyed by arrival time, then by order of sending.
    in_transit: BTreeMap<(u64, u64), (usize, Inbound)>,
    /// When each lane from one machine to another will have sent what it was given, in microseconds.
    busy_until: BTreeMap<(usize, usize, Lane), u64>,
    sent: u64,
    traffic: FxHasher,
}

pub(crate) fn address(machine: usize) -> String {
    format!("n{machine}")
}

impl Wires {
    pub fn new(seed: u64) -> Self {
        Self {
            weather: Weather::FAIR,
            cuts: BTreeMap::new(),
            lags_ms: BTreeMap::new(),
            now_ms: 0,
            random: fastrand::Rng::with_seed(seed),
            inboxes: BTreeMap::new(),
            in_transit: BTreeMap::new(),
            busy_until: BTreeMap::new(),
            sent: 0,
            traffic: FxHasher::default(),
        }
    }

    /// A hash of every datagram and its time, equal for equal runs.
    pub fn fingerprint(&self) -> u64 {
        self.traffic.finish()
    }

    pub fn unplug(&mut self, machine: usize) {
        self.inboxes.remove(&machine);
    }

    pub fn deliver_until(&mut self, now_ms: u64) {
        self.now_ms = now_ms;
        while let Some(entry) = self.in_transit.first_entry().filter(|entry| entry.key().0 <= now_ms) {
            let (to, inbound) = entry.remove();
            if let Some(inbox) = self.inboxes.get(&to) {
                let _ = inbox.try_send(inbound);
            }
        }
    }

    fn send(&mut self, from: usize, to: usize, lane: Lane, datagram: Bytes) {
        (self.now_ms, from, to, &datagram).hash(&mut self.traffic);
        match self.cuts.get(&(from, to)) {
            Some(Cut::Silent) => {}
            None if self.inboxes.contains_key(&to) => {
                let copies = 1 + usize::from(self.random.f64() < self.weather.duplication);
                let busy_until = self.busy_until.entry((from, to, lane)).or_default();
                *busy_until = (*busy_until).max(self.now_ms * 1000)
                    + datagram.len() as u64 * 1000 / self.weather.bytes_per_ms;
                let leaves = *busy_until / 1000 + self.lags_ms.get(&(from, to)).unwrap_or(&0);
                (0..copies).for_each(|_| self.launch(leaves, to, Inbound::Datagram(lane, datagram.clone())));
            }
            Some(Cut::Rejecting) | None => self.launch(self.now_ms, from, Inbound::Refused(address(to))),
        }
    }

    fn launch(&mut self, leaves_ms: u64, to: usize, inbound: Inbound) {
        let Self { weather, random, .. } = self;
        if random.f64() < weather.loss {
            return;
        }
        let straggle = if random.f64() < weather.straggling { random.u64(..=weather.straggle_ms) } else { 0 };
        let arrival = leaves_ms + random.u64(weather.delay_ms.clone()) + straggle;
        self.sent += 1;
        self.in_transit.insert((arrival, self.sent), (to, inbound));
    }
}

/// One machine's connection to the wires.
pub(crate) struct Port {
    pub machine: usize,
    pub wires: Arc<Mutex<Wires>>,
}

impl Network for Port {
    fn listen(&self, inbox: mpsc::Sender<Inbound>) {
        self.wires.lock().inboxes.insert(self.machine, inbox);
    }

    fn send(&self, address: &str, lane: Lane, datagram: Bytes) {
        let to = address[1..].parse().expect("addresses are n0, n1, ...");
        self.wires.lock().send(self.machine, to, lane, datagram);
    }
}
