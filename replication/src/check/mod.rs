//! The scrub that each node runs in the background, and the same check on demand.
//!
//! A pass verifies the node's own files, and compares the copies of each tablespace that is locked here. What it
//! finds starts the repair. It holds no lock between its steps, so commits and flushes go on.

mod compare;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::join_all;
use quorate_latch::Mutex;
use quorate_storage::{SmallFile, Soundness};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

use self::compare::Sample;
use crate::cluster::Cluster;
use crate::config::{NodeId, TablespaceId};
use crate::copy::LocalCopies;
use crate::findings::{Finding, FindingKind};
use crate::node::{LocalMember, count};
use crate::transport::Caller;
use crate::transport::message::{Call, Subject};
use crate::{consensus, identity};

/// How much one step of a pass reads.
pub(crate) const STEP_BYTES: u64 = 1 << 20;
const RESEND_INTERVAL: Duration = Duration::from_millis(500);
/// How long a node that seems to be up is given to answer.
const TIMEOUT: Duration = Duration::from_secs(10);
const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// A node remembers this many checks that were asked of it.
const MAX_TICKETS: usize = 16;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Inspection {
    Findings,
    /// Begins a check under this ticket, and is answered with its findings once it has ended.
    Check(u64),
    Digest(Sample),
    /// Tells a copy that it differs from the others, which agree.
    Condemn(Subject),
}

pub(crate) struct Pass {
    pub findings: Vec<Finding>,
    pub is_throttled: bool,
}

impl Pass {
    /// Accounts for a step, and rests after it.
    pub async fn pace(&self, node: &LocalMember, bytes: u64) {
        node.counters.scrubbed_bytes.fetch_add(bytes, Relaxed);
        if self.is_throttled {
            sleep(Duration::from_secs_f64(bytes as f64 / node.options.tuning.scrub_bytes_per_second as f64))
                .await;
        }
    }
}

pub(crate) struct Checker {
    node: Arc<LocalMember>,
    copies: Arc<LocalCopies>,
    tickets: Mutex<VecDeque<(u64, Option<Vec<Finding>>)>>,
    /// Checks on demand run one at a time.
    turn: tokio::sync::Mutex<()>,
    mending: tokio::sync::Mutex<()>,
}

async fn ask<T: DeserializeOwned>(node: &LocalMember, other: NodeId, inspection: Inspection) -> Option<T> {
    let gone = async {
        while node.transport.is_up(other) {
            sleep(POLL_INTERVAL).await;
        }
    };
    tokio::select! {
        biased;
        () = gone => None,
        answer = timeout(TIMEOUT, node.transport.call(other, Call::Inspect(inspection), RESEND_INTERVAL)) => answer.ok()?,
    }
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
        let mut pass = Pass { findings: Vec::new(), is_throttled };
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
            node.insist(move || own.write(&*disk)).await?;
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

    fn findings(&self) -> Vec<Finding> {
        self.node.findings.lock().iter().cloned().collect()
    }

    pub async fn serve(self: Arc<Self>, caller: Caller, inspection: Inspection) {
        let transport = &self.node.transport;
        let copy = |subject: Subject| {
            self.copies
                .get(subject.tablespace)
                .filter(|it| it.generation == subject.generation && it.is_sound())
        };
        match inspection {
            Inspection::Findings => transport.answer(caller, &self.findings()),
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
}

impl Cluster {
    /// The latest findings of every node that answers, oldest first.
    pub async fn findings(&self) -> Vec<Finding> {
        let of = async |id| match id == self.id() {
            true => self.checker.findings(),
            false => ask(&self.node, id, Inspection::Findings).await.unwrap_or_default(),
        };
        let mut findings = join_all(self.up_nodes().into_iter().map(of)).await.concat();
        findings.sort_by_key(|finding| finding.found_at);
        findings
    }

    /// Has every node check itself at full speed, and returns what they find.
    pub async fn check(&self) -> Vec<Finding> {
        let (config, ticket) = (self.config(), self.random());
        let checks = config.active_members().map(|(id, member)| self.check_node(id, &member.name, ticket));
        join_all(checks).await.concat()
    }

    async fn check_node(&self, id: NodeId, name: &str, ticket: u64) -> Vec<Finding> {
        loop {
            let answer = if id == self.id() {
                let _entered = self.runtime().enter();
                Some(self.checker.poll(ticket))
            } else {
                ask(&self.node, id, Inspection::Check(ticket)).await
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

    /// Records what a layer above has found.
    pub fn report(&self, tablespace: TablespaceId, kind: FindingKind, detail: &str) -> Finding {
        self.node.find(Some(tablespace), kind, detail)
    }

    /// The rate and the rest of background checks.
    pub fn scrub_pace(&self) -> (u64, Duration) {
        let tuning = &self.node.options.tuning;
        (tuning.scrub_bytes_per_second, tuning.scrub_interval)
    }
}
