//! The scrub that each node runs in the background, and the same check on demand.
//!
//! A pass verifies the node's own files, and compares the copies of each tablespace that is locked here. What it
//! finds starts the repair. It holds no lock between its steps, so commits and flushes go on.

mod ask;
mod compare;

use std::collections::VecDeque;
use std::sync::Arc;

use quorate_latch::Mutex;
use quorate_storage::{SmallFile, Soundness};
use tokio::runtime::Handle;
use tokio::time::sleep;

use self::ask::{POLL_INTERVAL, ask};
use crate::config::NodeId;
use crate::copy::LocalCopies;
use crate::counters::count;
use crate::findings::{Finding, FindingKind};
use crate::node::LocalMember;
use crate::pass::Pass;
use crate::transport::Caller;
use crate::transport::message::{Inspection, Subject};
use crate::{consensus, identity};

/// A node remembers this many checks that were asked of it.
const MAX_TICKETS: usize = 16;

pub(crate) struct Checker {
    node: Arc<LocalMember>,
    copies: Arc<LocalCopies>,
    tickets: Mutex<VecDeque<(u64, Option<Vec<Finding>>)>>,
    /// Held by a check on demand, so that they run one at a time.
    turn: tokio::sync::Mutex<()>,
    mending: tokio::sync::Mutex<()>,
}

impl Checker {
    pub fn new(node: Arc<LocalMember>, copies: Arc<LocalCopies>) -> Self {
        Self {
            node,
            copies,
            tickets: Mutex::default(),
            turn: Default::default(),
            mending: Default::default(),
        }
    }

    /// The first pass comes soon, so that a node which restarts often is scrubbed too, and only verifies.
    pub async fn scrub_for_ever(self: Arc<Self>) {
        let interval = self.node.options.tuning.scrub_interval;
        sleep(interval / 60).await;
        let mut compares = false;
        loop {
            self.pass(true, std::mem::replace(&mut compares, true)).await;
            sleep(interval).await;
        }
    }

    async fn pass(&self, is_throttled: bool, compares: bool) -> Vec<Finding> {
        let rate = is_throttled.then_some(self.node.options.tuning.scrub_bytes_per_second);
        let mut pass = Pass::new(rate, self.node.counters.clone());
        if let Err(error) = self.scrub_own_files(&mut pass).await {
            self.node.halt(error.into());
        }
        for (id, report) in self.copies.reports() {
            match self.copies.get(id).filter(|_| !report.damaged) {
                Some(copy) => {
                    let (was_impaired, found) = (copy.is_impaired(), pass.findings.len());
                    copy.scrub(&mut pass).await;
                    if let Some(leadership) = copy.leadership().filter(|_| compares && !copy.is_impaired()) {
                        compare::with_others(&copy, &leadership, &mut pass).await;
                    } else if was_impaired && pass.findings.len() == found {
                        copy.note(&mut pass, FindingKind::Rows, "the copy waits to be rebuilt");
                    }
                }
                // The copy has left this node since the pass began.
                None if !report.damaged => {}
                None => {
                    let waits = "the copy is set aside, and waits to be rebuilt";
                    pass.findings.push(self.node.find(Some(id), FindingKind::SetAside, waits));
                }
            }
        }
        count(&self.node.counters.scrubs);
        pass.findings
    }

    /// Memory has all that these files hold, so a damaged one is simply written again.
    async fn scrub_own_files(&self, pass: &mut Pass) -> quorate_storage::Result<()> {
        let node = &self.node;
        let Some(own) = node.identity.get().cloned() else { return Ok(()) };
        let _one_writer = self.mending.lock().await;
        if self.is_damaged(identity::FILE, pass).await? {
            let disk = node.options.disk.clone();
            node.retry_while_full(move || own.write(&*disk)).await?;
        }
        if self.is_damaged(consensus::FILE, pass).await? {
            node.consensus().rewrite_file().await?;
        }
        Ok(())
    }

    async fn is_damaged(&self, file: SmallFile<'static>, pass: &mut Pass) -> quorate_storage::Result<bool> {
        let disk = self.node.options.disk.clone();
        let is_damaged = self.node.blocking(move || file.verify(&*disk)).await? != Soundness::Whole;
        if is_damaged {
            let detail = format!("the file \"{}\" is damaged", file.name);
            pass.findings.push(self.node.find(None, FindingKind::File, detail));
        }
        Ok(is_damaged)
    }

    /// The findings of a check, or `None` while it runs.
    fn poll(self: &Arc<Self>, ticket: u64) -> Option<Vec<Finding>> {
        let mut tickets = self.tickets.lock();
        if let Some((_, findings)) = tickets.iter().find(|(known, _)| *known == ticket) {
            return findings.clone();
        }
        if tickets.len() == MAX_TICKETS {
            // While every one is still running, this check waits to be asked for again.
            let ended = tickets.iter().position(|(_, findings)| findings.is_some())?;
            tickets.remove(ended);
        }
        tickets.push_back((ticket, None));
        let checker = self.clone();
        self.node.spawn(async move {
            let _turn = checker.turn.lock().await;
            let findings = checker.pass(false, true).await;
            if let Some((_, slot)) = checker.tickets.lock().iter_mut().find(|(known, _)| *known == ticket) {
                *slot = Some(findings);
            }
        });
        None
    }

    pub async fn serve(self: Arc<Self>, caller: Caller, inspection: Inspection) {
        let transport = &self.node.transport;
        let copy = |subject: Subject| {
            self.copies
                .get(subject.tablespace)
                .filter(|it| it.generation == subject.generation && it.is_sound())
        };
        match inspection {
            Inspection::Findings => transport.answer(caller, &self.node.findings.all()),
            Inspection::Check(ticket) => transport.answer(caller, &self.poll(ticket)),
            Inspection::Digest(sample) => match copy(sample.subject) {
                Some(copy) => transport.answer(caller, &compare::answer(&copy, sample).await),
                None => transport.answer(caller, &None::<()>),
            },
            Inspection::Condemn(subject) => {
                copy(subject).inspect(|copy| compare::condemn(copy));
                transport.answer(caller, &());
            }
        }
    }

    /// The findings that a node remembers, or none if it does not answer.
    pub async fn findings_of(&self, id: NodeId) -> Vec<Finding> {
        if id == self.node.id {
            return self.node.findings.all();
        }
        ask(&self.node.transport, id, Inspection::Findings).await.unwrap_or_default()
    }

    /// Has a node check itself, and waits for what it finds. This node's own check runs on `runtime`.
    pub async fn check_node(
        self: &Arc<Self>,
        runtime: &Handle,
        id: NodeId,
        name: &str,
        ticket: u64,
    ) -> Vec<Finding> {
        loop {
            let answer = if id == self.node.id {
                let _entered = runtime.enter();
                Some(self.poll(ticket))
            } else {
                ask(&self.node.transport, id, Inspection::Check(ticket)).await
            };
            match answer {
                Some(Some(findings)) => return findings,
                Some(None) => sleep(POLL_INTERVAL).await,
                None => {
                    let silent = self.node.find(None, FindingKind::Unchecked, "the node does not answer");
                    return vec![Finding { node: name.into(), ..silent }];
                }
            }
        }
    }
}
