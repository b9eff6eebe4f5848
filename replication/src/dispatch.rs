//! The two loops that keep a node in touch: one hands out what arrives, the other sends heartbeats.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::mpsc;
use tokio::time::{MissedTickBehavior, interval};

use crate::ailments::Ailments;
use crate::check::Checker;
use crate::config::NodeId;
use crate::copy::{Event, LocalCopies};
use crate::error::Error;
use crate::join::Presence;
use crate::node::LocalMember;
use crate::surveillance::{Heartbeat, Report, TICK};
use crate::transport::message::{Call, Header, Message};
use crate::transport::{Caller, Inbound};

pub(crate) struct Dispatcher {
    pub node: Arc<LocalMember>,
    pub copies: Arc<LocalCopies>,
    pub checker: Arc<Checker>,
    pub presences: mpsc::Sender<Presence>,
}

impl Dispatcher {
    pub async fn run(self, mut inbox: mpsc::Receiver<Inbound>) {
        let transport = &self.node.transport;
        while let Some(inbound) = inbox.recv().await {
            match inbound {
                Inbound::Datagram(lane, datagram) => {
                    if let Some((header, message)) = transport.open(lane, &datagram) {
                        self.receive(header, message);
                    }
                }
                Inbound::Refused(address) => {
                    if transport.surveillance.lock().refused(&address) {
                        self.node.news.send_replace(());
                    }
                }
            }
        }
    }

    fn receive(&self, header: Header, message: Message) {
        let (node, from) = (&self.node, header.from);
        match message {
            Message::Service(message) => self.copies.deliver(from, message),
            Message::Append(append) => self.copies.post(append.subject, Event::Append(from, append)),
            Message::Ack(ack) => {
                if let Some(leadership) =
                    self.copies.get(ack.subject.tablespace).and_then(|copy| copy.leadership())
                {
                    leadership.acknowledge(from, &ack);
                }
            }
            Message::Call { id, call } => self.serve(Caller { node: from, id }, call),
            Message::Heartbeat(heartbeat) => self.hear(header, heartbeat),
            Message::Ailments(ailments) => note_ailments(node, from, &ailments),
            Message::Dismissal => node.halt(Error::Removed),
            Message::Probe { asked, reply_to } if from != node.id => {
                if let Some(address) = reply_to {
                    node.transport.send_to_address(&address, &Message::Presence { asked });
                }
            }
            Message::Probe { asked, .. } | Message::Presence { asked } => {
                let cluster = (header.cluster != 0).then_some(header.cluster);
                let _ = self.presences.try_send(Presence { address: asked, node: from, cluster });
            }
            Message::Answer { .. } => {}
        }
    }

    fn serve(&self, caller: Caller, call: Call) {
        match call {
            Call::Consensus(request) => {
                let node = self.node.clone();
                tokio::spawn(async move { node.consensus.get()?.answer(caller, &request).await });
            }
            Call::Inspect(inspection) => self.node.spawn(self.checker.clone().serve(caller, inspection)),
            Call::Seal(subject) => self.copies.post(subject, Event::Seal(caller, subject.view)),
            Call::Chunk(chunk) => self.copies.post(chunk.subject, Event::Chunk(caller, chunk)),
        }
    }

    fn hear(&self, header: Header, heartbeat: Heartbeat) {
        let node = &self.node;
        let config = node.config();
        let removed = heartbeat.report.run.is_some_and(|run| config.has_ended(run))
            && config.members.get(&header.from).is_none_or(|member| member.retired);
        if node.transport.surveillance.lock().hear(header.from, header.hop, heartbeat) {
            node.news.send_replace(());
        }
        if removed {
            node.transport.send(header.from, &Message::Dismissal);
        }
    }
}

/// Sends a heartbeat every tick, and at once when there is news.
pub(crate) async fn beat(node: Arc<LocalMember>, copies: Arc<LocalCopies>) {
    let mut news = node.news.subscribe();
    let mut ticks = interval(TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            biased;
            _ = ticks.tick() => tick(&node),
            _ = news.changed() => {}
        }
        if let (Some(address), Some(consensus)) = (node.address.get(), node.consensus.get()) {
            let (run, stopping) = (node.run.get().copied(), node.stopping.load(Relaxed));
            let report = Report { run, stopping, rules: consensus.is_leading(), copies: copies.reports() };
            let heartbeat = node.transport.surveillance.lock().heartbeat(address.clone(), report);
            node.transport.broadcast(heartbeat);
            tell_ailments(&node, &copies);
        }
    }
}

fn tell_ailments(node: &LocalMember, copies: &LocalCopies) {
    let (full, stalled) = (node.fullness.is_full(), node.is_stalled());
    let ailments = Ailments { full, stalled, impaired: copies.impaired() };
    if ailments != Ailments::default() {
        note_ailments(node, node.id, &ailments);
        let message = Message::Ailments(ailments);
        node.config().active_members().for_each(|(member, _)| node.transport.send(member, &message));
    }
}

fn note_ailments(node: &LocalMember, from: NodeId, ailments: &Ailments) {
    if node.transport.surveillance.lock().hear_ailments(from, ailments) {
        node.news.send_replace(());
    }
}

fn tick(node: &LocalMember) {
    let config = node.config();
    let registered = node.run.get().is_some();
    let is_stranger = |id: NodeId| registered && !config.members.contains_key(&id);
    let went_down = {
        let mut surveillance = node.transport.surveillance.lock();
        for (id, member) in &config.members {
            // Until then the configuration may be older than what probes have found.
            if registered || surveillance.address_of(*id).is_none() {
                surveillance.introduce(*id, &member.address);
            }
        }
        surveillance.tick(is_stranger)
    };
    if went_down {
        node.news.send_replace(());
    }
    if let Some(failure) = node.consensus.get().and_then(|consensus| consensus.failure()) {
        node.halt(failure);
    }
}
