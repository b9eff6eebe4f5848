//! Connects a node's detector to its lock sites and to the network.

use tokio::time::Instant;

use super::detector::Turn;
use super::{AgentId, AgentMessage, Detector, Message, Report};
use crate::node::TxnNode;
use crate::protocol;

impl TxnNode {
    pub fn create_agent(&self) -> AgentId {
        self.stats.agents_created.add(1);
        self.detector.lock().name_agent(self.wall_clock())
    }

    pub fn send_detection(&self, messages: Vec<Message>) {
        for message in messages {
            if let Some(node) = self.cluster.config().node_of(message.destination()) {
                self.stats.deadlock_messages.add(1);
                self.cluster.send(node, protocol::Message::Deadlock(message).encode());
            }
        }
    }

    pub fn receive_detection(&self, message: Message) {
        if message.destination() != self.cluster.run() {
            return;
        }
        let now = Instant::now();
        match message {
            Message::ToAgent(agent, message) => {
                self.detect(now, |detector, turn| detector.deliver(agent, message, turn))
            }
            Message::Join { txn, agent, absorbed } => {
                self.detect(now, |detector, turn| detector.join(txn, agent, absorbed, turn));
            }
            Message::Check { wait, agent, round } => {
                let site = self.site(wait.tablespace, wait.view).filter(|site| !site.has_ended());
                let over = Report { id: wait, version: u64::MAX, wait: None };
                let report = site.map_or(over, |site| site.check_wait(wait));
                self.send_detection(vec![Message::ToAgent(agent, AgentMessage::Checked { round, report })]);
            }
            Message::Break { wait, remedy } => {
                if let Some(site) = self.site(wait.tablespace, wait.view) {
                    site.break_wait(wait, remedy);
                }
            }
        }
    }

    pub fn tick_detection(&self, now: Instant) {
        self.detect(now, Detector::tick);
    }

    fn detect(&self, now: Instant, step: impl FnOnce(&mut Detector, &mut Turn<'_>)) {
        let mut turn = Turn { now, is_running: &|run| self.cluster.is_running(run), out: Vec::new() };
        {
            let mut detector = self.detector.lock();
            step(&mut detector, &mut turn);
            self.stats.agents_merged.add(std::mem::take(&mut detector.merges));
        }
        self.send_detection(turn.out);
    }
}
