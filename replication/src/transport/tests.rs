//! Whole nodes of different releases and clusters, on an in-memory network and a paused clock.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use quorate_latch::Mutex;
use quorate_storage::SimulatedDisk;
use tokio::sync::mpsc;

use super::message::{Header, Message};
use super::{Inbound, Lane, Network, Protocols, Transport};
use crate::surveillance::Hop;
use crate::{Cluster, ClusterOptions, ClusterVersion, Error, Host, NodeId, Tuning};

const NAMES: [&str; 3] = ["a", "b", "c"];

/// Delivers by address, and remembers the last version that went over each link.
#[derive(Default)]
struct Wires {
    inboxes: Mutex<BTreeMap<String, mpsc::Sender<Inbound>>>,
    versions: Mutex<BTreeMap<(String, String), u8>>,
}

/// One run's connection, which goes dead when the node stops reading its inbox.
struct Plug {
    wires: Arc<Wires>,
    address: String,
    inbox: OnceLock<mpsc::Sender<Inbound>>,
}

fn plug(wires: &Arc<Wires>, address: &str) -> Arc<Plug> {
    Arc::new(Plug { wires: wires.clone(), address: address.to_owned(), inbox: OnceLock::new() })
}

impl Network for Plug {
    fn listen(&self, inbox: mpsc::Sender<Inbound>) {
        self.wires.inboxes.lock().insert(self.address.clone(), self.inbox.get_or_init(|| inbox).clone());
    }

    fn send(&self, address: &str, lane: Lane, datagram: Bytes) {
        if self.inbox.get().is_none_or(mpsc::Sender::is_closed) {
            return;
        }
        self.wires.versions.lock().insert((self.address.clone(), address.to_owned()), datagram[0]);
        if let Some(inbox) = self.wires.inboxes.lock().get(address) {
            let _ = inbox.try_send(Inbound::Datagram(lane, datagram));
        }
    }
}

struct InlineHost;

impl Host for InlineHost {
    fn wall_clock(&self) -> Duration {
        Duration::ZERO
    }

    fn run_blocking(&self, work: crate::Work) {
        work();
    }

    fn run_blocking_within(&self, _: Duration, work: crate::Work) -> crate::Hurry {
        tokio::spawn(async { work() });
        Box::new(|| ())
    }
}

fn speaking(oldest: u8, newest: u8) -> Protocols {
    Protocols { oldest, newest }
}

async fn start(
    wires: &Arc<Wires>,
    name: &str,
    disk: &SimulatedDisk,
    protocols: Protocols,
) -> Result<Arc<Cluster>, Error> {
    let starting = Cluster::start(ClusterOptions {
        name: name.to_owned(),
        advertise: Some(name.to_owned()),
        join: NAMES.map(String::from).into(),
        witness: false,
        cache_bytes: 16 << 20,
        seed: name.as_bytes()[0].into(),
        tuning: Tuning { protocols, ..Tuning::default() },
        disk: Arc::new(disk.clone()),
        network: plug(wires, name),
        host: Arc::new(InlineHost),
    });
    tokio::time::timeout(Duration::from_secs(60), starting).await.expect("the node starts or says why not")
}

async fn settle() {
    tokio::time::sleep(Duration::from_secs(2)).await;
}

#[tokio::test(start_paused = true)]
async fn a_cluster_is_upgraded_a_node_at_a_time_and_then_refuses_the_oldest_release() {
    let (wires, disks) = (Arc::<Wires>::default(), [0, 1, 2].map(SimulatedDisk::new));
    let mut ranges = [speaking(1, 1); 3];
    let founders = (0..3).map(|n| start(&wires, NAMES[n], &disks[n], ranges[n]));
    let mut nodes = futures::future::try_join_all(founders).await.unwrap();
    settle().await;

    for (release, n) in
        [speaking(1, 2), speaking(2, 3)].into_iter().flat_map(|to| (0..3).map(move |n| (to, n)))
    {
        nodes[n].node.halt(Error::Setup("stopped".into()));
        (nodes[n], ranges[n]) = (start(&wires, NAMES[n], &disks[n], release).await.unwrap(), release);
        settle().await;
        let version = if n == 2 { release.newest } else { release.oldest };
        for (from, to) in (0..9).map(|pair| (pair / 3, pair % 3)) {
            let (seen, highest) =
                (&nodes[from].status().nodes[to], ranges[from].newest.min(ranges[to].newest));
            let stated = speaking(version, ranges[to].newest);
            assert_eq!((seen.up, seen.protocol, seen.protocols), (true, Some(highest), Some(stated)));
            assert_eq!(nodes[from].version(), ClusterVersion(version));
            let link = (NAMES[from].to_owned(), NAMES[to].to_owned());
            assert!(from == to || wires.versions.lock()[&link] == highest, "{link:?} with {ranges:?}");
        }
    }

    nodes[1].node.halt(Error::Setup("stopped".into()));
    let refusal = start(&wires, NAMES[1], &disks[1], speaking(1, 2)).await.err().unwrap().to_string();
    assert!(refusal.contains("raft") && refusal.contains("format"), "{refusal}");

    for (name, release, advice) in [
        ("d", speaking(1, 2), "speaks peer protocol 3 and this node speaks 1 to 2. Upgrade this node"),
        ("e", speaking(4, 5), "and this node speaks 4 to 5. Upgrade that node"),
    ] {
        let refusal = start(&wires, name, &SimulatedDisk::new(3), release).await.err().unwrap().to_string();
        assert!(refusal.contains(advice), "{refusal}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_version_waits_for_a_member_that_is_down_and_a_node_may_go_back_until_then() {
    let (wires, disks) = (Arc::<Wires>::default(), [0, 1, 2].map(SimulatedDisk::new));
    let founders = (0..3).map(|n| start(&wires, NAMES[n], &disks[n], speaking(1, 1)));
    let mut nodes = futures::future::try_join_all(founders).await.unwrap();
    settle().await;
    let mut restart = async |n: usize, newest, stays: bool| {
        nodes[n].node.halt(Error::Setup("stopped".into()));
        nodes[n] = start(&wires, NAMES[n], &disks[n], speaking(1, newest)).await.unwrap();
        settle().await;
        let version = nodes[n].version();
        if !stays {
            nodes[n].node.halt(Error::Setup("stopped".into()));
        }
        version
    };
    assert_eq!(restart(0, 2, true).await, ClusterVersion::V1);
    assert_eq!(restart(0, 1, true).await, ClusterVersion::V1);
    assert_eq!(restart(1, 2, true).await, ClusterVersion::V1);
    assert_eq!(restart(2, 2, true).await, ClusterVersion::V1);
    assert_eq!(restart(2, 2, false).await, ClusterVersion::V1);
    assert_eq!(restart(0, 2, true).await, ClusterVersion::V1);
    assert_eq!(restart(2, 2, true).await, ClusterVersion::V2);
}

#[test]
fn only_a_shared_version_is_read_and_a_peer_that_states_no_range_speaks_one() {
    let (me, peer) = (NodeId(1), NodeId(2));
    let transport = Transport::new(me, 1, plug(&Arc::default(), "a"), 0, speaking(1, 2));
    transport.enter(7);
    let heartbeat = |version, range| {
        let header = Header { version, hop: Hop::Direct, cluster: 7, from: peer, to: me };
        header.encode(&Message::Heartbeat(Default::default()), range)
    };
    let agreed = || transport.negotiation.agreed_with(peer);

    assert!(transport.open(Lane::Express, &heartbeat(1, speaking(1, 3))).is_some());
    assert_eq!(agreed(), Some(2));
    let without_range = heartbeat(1, speaking(1, 3));
    assert!(transport.open(Lane::Express, &without_range[..without_range.len() - 2]).is_some());
    assert_eq!(agreed(), Some(1));
    assert!(transport.open(Lane::Express, &heartbeat(3, speaking(3, 4))).is_none());
    assert_eq!((agreed(), transport.negotiation.range_of(peer)), (None, Some(speaking(3, 4))));
}
