//! Compares the rows of a tablespace's copies, a range of keys at a time.
//!
//! Copies flush and collect at different moments, so their files differ. What a read returns at a settled
//! timestamp does not, on any copy that has applied the log as far as it then went.

use std::ops::{Bound, ControlFlow};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use quorate_storage::{Error, Read, Result, Scan, SpaceId, Store, Timestamp};
use ring::digest::{Context, SHA256};
use tokio::time::{Instant, sleep};

use super::ask::{POLL_INTERVAL, ask};
use crate::config::NodeId;
use crate::copy::LocalCopy;
use crate::findings::FindingKind;
use crate::pass::{Pass, STEP_BYTES};
use crate::site::Leadership;
use crate::transport::message::{Inspection, Sample, Subject};

/// How long a copy is given to catch up with a sample.
const CATCH_UP: Duration = Duration::from_secs(5);
/// How often a step is tried with a new timestamp, in case the horizon has passed the last.
const ATTEMPTS: u32 = 3;

type Digest = Vec<u8>;

/// Stops after about `max_bytes`, and then narrows the sample to what was read. Returns that size too.
fn hash_rows(sample: &mut Sample, store: &Store, max_bytes: u64) -> Result<(Digest, u64)> {
    let scan = Scan {
        lower: sample.after.as_deref().map_or(Bound::Unbounded, Bound::Excluded),
        upper: sample.through.as_deref().map_or(Bound::Unbounded, Bound::Included),
        ..Scan::ALL
    };
    let (mut hash, mut bytes) = (Context::new(&SHA256), 0);
    let end = store.scan(sample.space, scan, Read::at(sample.at), |key, found| {
        for part in [key, found.value.unwrap_or_default()] {
            hash.update(&(part.len() as u32).to_le_bytes());
            hash.update(part);
            bytes += part.len() as u64;
        }
        if bytes < max_bytes { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    sample.through = end.resume_after.map(Bytes::from);
    Ok((hash.finish().as_ref().to_vec(), bytes))
}

async fn digest(copy: &LocalCopy, mut sample: Sample, max_bytes: u64) -> Option<(Sample, Digest, u64)> {
    let store = copy.store.clone();
    let read =
        move || hash_rows(&mut sample, &store, max_bytes).map(|(digest, bytes)| (sample, digest, bytes));
    let outcome = copy.node.blocking(read).await;
    if let Err(error @ Error::Corrupt(_)) = &outcome {
        copy.impair(FindingKind::Rows, error);
    }
    outcome.ok()
}

pub(super) async fn answer(copy: &LocalCopy, sample: Sample) -> Option<Digest> {
    let deadline = Instant::now() + CATCH_UP;
    while copy.durable_index().min(copy.store.applied().index) < sample.index {
        (Instant::now() < deadline).then_some(())?;
        sleep(POLL_INTERVAL).await;
    }
    Some(digest(copy, sample, u64::MAX).await?.1)
}

pub(super) fn condemn(copy: &LocalCopy) {
    copy.impair(FindingKind::Difference, "this copy's rows differ from those of the other copies");
}

pub(super) async fn with_others(copy: &Arc<LocalCopy>, leadership: &Leadership, pass: &mut Pass) {
    let config = copy.node.config();
    let Some(tablespace) = config.tablespaces.get(&copy.tablespace) else { return };
    let subject = |node| Subject {
        tablespace: copy.tablespace,
        generation: tablespace.holders[&node].generation,
        view: leadership.view(),
    };
    let others = tablespace.assignment.copies().filter(|node| *node != copy.node.id);
    let others = others.map(|node| (node, subject(node))).collect();
    let mut comparison = Comparison { copy, leadership, pass, others, moment: None };
    let store = copy.store.clone();
    let Ok(spaces) = copy.node.blocking(move || store.spaces()).await else {
        return copy.note(comparison.pass, FindingKind::Unchecked, "the spaces to compare cannot be listed");
    };
    for space in spaces {
        if !comparison.others.is_empty() && comparison.compare_space(space).await.is_none() {
            return copy.note(comparison.pass, FindingKind::Unchecked, "comparing the copies was cut short");
        }
    }
}

struct Comparison<'a> {
    copy: &'a LocalCopy,
    leadership: &'a Leadership,
    pass: &'a mut Pass,
    /// The copies that have answered and agreed so far.
    others: Vec<(NodeId, Subject)>,
    /// A settled timestamp and its index. Keeping it spares each step the wait for the others to catch up.
    moment: Option<(Timestamp, u64)>,
}

impl Comparison<'_> {
    async fn compare_space(&mut self, space: SpaceId) -> Option<()> {
        let mut after = None;
        loop {
            after = self.step(space, after).await?;
            if after.is_none() || self.others.is_empty() {
                return Some(());
            }
        }
    }

    async fn settled_moment(&mut self) -> Option<(Timestamp, u64)> {
        if self.moment.is_none() {
            let at = self.copy.service.settled_timestamp(self.leadership)?;
            let index = self.leadership.end_index();
            tokio::time::timeout(CATCH_UP, self.leadership.durable(index)).await.ok()?.ok()?;
            self.moment = Some((at, index));
        }
        self.moment
    }

    /// Compares the next range, and returns its last key unless it ends the space.
    async fn step(&mut self, space: SpaceId, after: Option<Bytes>) -> Option<Option<Bytes>> {
        let transport = &self.copy.node.transport;
        for attempt in 1..=ATTEMPTS {
            let ((at, index), subject) = (self.settled_moment().await?, self.others[0].1);
            let sample = Sample { subject, index, at, space, after: after.clone(), through: None };
            if let Some((sample, own, bytes)) = digest(self.copy, sample, STEP_BYTES).await {
                let answers = self.others.iter().map(|(other, subject)| {
                    let question = Inspection::Digest(Sample { subject: *subject, ..sample.clone() });
                    async move { ask::<Option<Digest>>(transport, *other, question).await.flatten() }
                });
                let answers = join_all(answers).await;
                // Only a later view makes a copy take back what it has applied.
                self.leadership.has_lease().then_some(())?;
                if attempt == ATTEMPTS || answers.iter().all(Option::is_some) {
                    self.judge(space, &own, &answers).await;
                    self.pass.pace(bytes).await;
                    return Some(sample.through);
                }
            }
            self.moment = None;
        }
        None
    }

    /// Where most copies agree, each of the rest is rebuilt. Without a majority nothing is touched.
    async fn judge(&mut self, space: SpaceId, own: &Digest, answers: &[Option<Digest>]) {
        let (copy, config) = (self.copy, self.copy.node.config());
        let all = || answers.iter().flatten().chain([own]);
        let majority = all().find(|one| 2 * all().filter(|it| it == one).count() > answers.len() + 1);
        for ((other, subject), answer) in std::mem::take(&mut self.others).into_iter().zip(answers) {
            let name = config.node_name(other);
            match answer {
                Some(digest) if digest == own => self.others.push((other, subject)),
                Some(digest) => {
                    let detail = format!("the rows of space {} differ from those on {name}", space.0);
                    copy.note(self.pass, FindingKind::Difference, detail);
                    if majority.is_some_and(|majority| majority != digest) {
                        ask::<()>(&copy.node.transport, other, Inspection::Condemn(subject)).await;
                    }
                }
                None => copy.note(self.pass, FindingKind::Unchecked, format!("not compared with {name}")),
            }
        }
        if majority.is_some_and(|majority| majority != own) {
            condemn(copy);
        }
    }
}
