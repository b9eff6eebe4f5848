//! One run of a subscription's applier: the first copy, then the stream, and the record of what ended it.

use std::time::Duration;

use quorate_context::subscriptions::{Failure, Progress};
use quorate_pgoutput::{Frame, Message};
use quorate_values::encoding::text::quote_identifier;
use quorate_values::{Error, Result, bail, error, sqlstate};
use tokio::time::{Instant, timeout};

use crate::batch::Batch;
use crate::local::Local;
use crate::supervisor::note_source_time;
use crate::{Job, first_copy};

/// How often the position is stored and reported, even if nothing arrives.
const STATUS_INTERVAL: Duration = Duration::from_secs(1);
/// How often, at most, the position is stored when it moves past nothing that is published.
const NEWS_INTERVAL: Duration = Duration::from_millis(200);
/// A publisher that answers no status for this long is taken for lost.
const SILENCE_LIMIT: Duration = Duration::from_secs(60);
/// How long a batch waits for another transaction.
const BATCH_PAUSE: Duration = Duration::from_millis(2);
const MAX_MESSAGE_BYTES: usize = 4096;

/// Where a run was when it failed.
#[derive(Default)]
struct Stage {
    is_copying: bool,
    /// The position that was last committed.
    position: Option<u64>,
    /// The first and last of the publisher's transactions that were undone.
    span: Option<(u64, u64)>,
}

pub fn run(job: &Job) -> Result<()> {
    let (mut stage, subscription) = (Stage::default(), &job.subscription.name);
    let Err(error) = follow(job, &mut stage) else { return Ok(()) };
    let is_stopped = error.code == sqlstate::ADMIN_SHUTDOWN && !error.is_raised;
    if !is_stopped && let Err(other) = record(job, &stage, &error) {
        tracing::warn!(%subscription, "a subscription failed, and could not record it: {error}; {other}");
    }
    Ok(())
}

fn load(local: &mut Local) -> Result<Progress> {
    let progress = local.lock_progress()?;
    local.commit().map(|()| progress)
}

fn follow(job: &Job, stage: &mut Stage) -> Result<()> {
    let mut local = Local::open(job, None)?;
    let mut progress = load(&mut local)?;
    progress.source_time.inspect(|time| note_source_time(&job.node, job.subscription.id, *time));
    if !progress.uncopied.is_empty() {
        stage.is_copying = true;
        first_copy::run(&local, &progress.uncopied)?;
        stage.is_copying = false;
        progress = load(&mut local)?;
    }
    let mut batch = Batch::new(local, progress)?;
    let outcome = stream(&mut batch);
    (stage.position, stage.span) = (Some(batch.stored.position), batch.span());
    outcome
}

fn start_command(job: &Job, position: u64) -> String {
    let subscription = &job.subscription;
    let quoted = |name: &str| format!("\"{}\"", name.replace('"', "\"\""));
    let names: Vec<_> = subscription.publications.iter().map(|name| quoted(name)).collect();
    format!(
        "START_REPLICATION SLOT {} LOGICAL {} (proto_version '1', publication_names '{}'{})",
        quoted(subscription.slot.as_deref().unwrap_or_default()),
        spell(position),
        names.join(",").replace('\'', "''"),
        if subscription.binary { ", binary 'true'" } else { "" }
    )
}

fn spell(position: u64) -> String {
    format!("{:X}/{:X}", position >> 32, position as u32)
}

/// Returns only with an error.
fn stream(batch: &mut Batch) -> Result<()> {
    let (job, mut publisher) = (batch.local.job, batch.local.connect(true)?);
    batch.local.wait(publisher.start_copy(&start_command(job, batch.stored.position)))?;
    let malformed = || error!(PROTOCOL_VIOLATION, "the publisher sent a malformed change");
    let (mut heard, mut reported, mut is_asked) = (Instant::now(), Instant::now(), true);
    loop {
        if is_asked || reported.elapsed() >= STATUS_INTERVAL {
            batch.commit()?;
            // The publisher may forget only what has been committed here.
            let (position, time, mut status) = (batch.stored.position, job.node.now().0, Vec::new());
            Frame::Status {
                written: position,
                flushed: position,
                applied: position,
                time,
                wants_reply: !is_asked,
            }
            .encode(&mut status);
            batch.local.wait(publisher.write_copy(&status))?;
            (reported, is_asked) = (Instant::now(), false);
        }
        let patience =
            if batch.is_ripe() { BATCH_PAUSE } else { STATUS_INTERVAL.saturating_sub(reported.elapsed()) };
        let data = match batch
            .local
            .wait(async { timeout(patience, publisher.read_copy()).await.ok().transpose() })?
        {
            Some(Some(data)) => data,
            Some(None) => bail!(CONNECTION_FAILURE, "the publisher ended the stream"),
            None if batch.is_ripe() => {
                batch.commit()?;
                continue;
            }
            None if heard.elapsed() > SILENCE_LIMIT => {
                bail!(CONNECTION_FAILURE, "the publisher has gone silent")
            }
            None => continue,
        };
        match Frame::decode(&data).ok_or_else(malformed)? {
            Frame::Data { data, .. } => batch.apply(&Message::decode(data).ok_or_else(malformed)?)?,
            Frame::Keepalive { lsn, time, wants_reply } => {
                batch.advance(lsn, time);
                is_asked =
                    wants_reply || (lsn > batch.stored.position && reported.elapsed() >= NEWS_INTERVAL);
            }
            _ => return Err(malformed()),
        }
        heard = Instant::now();
    }
}

/// Whether the error says nothing of the data: it concerns a connection, a race, resources, or a busy slot.
fn is_transient(error: &Error) -> bool {
    ["08", "40", "53", "55006", "57"].iter().any(|class| error.code.as_str().starts_with(class))
}

/// Stores why the run ended, in a new session, since the run's own may be beyond use.
fn record(job: &Job, stage: &Stage, error: &Error) -> Result<()> {
    let (subscription, mut local) = (&job.subscription, Local::open(job, None)?);
    let mut progress = local.lock_progress()?;
    if stage.position.is_some_and(|position| position != progress.position) {
        // Either the commit took effect after all, or another applier's did.
        return local.commit();
    }
    let span = stage.span.filter(|_| !is_transient(error));
    if let Some((first, last)) = span {
        progress.suspect = last;
        if first != last {
            // The next run commits them one by one, and so stops just before the culprit.
            return local.commit_with(&progress);
        }
    }
    let transaction = span.map(|(lsn, _)| lsn);
    let parts = [Some(&error.message), error.detail.as_ref(), error.context.as_ref()];
    let mut message = parts.into_iter().flatten().cloned().collect::<Vec<_>>().join("\n");
    message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));
    if progress.failure.as_ref().is_none_or(|known| known.message != message) {
        let lsn = transaction.map(spell);
        tracing::warn!(subscription = %subscription.name, lsn, "a subscription has stopped: {message}");
    }
    *(if stage.is_copying { &mut progress.copy_errors } else { &mut progress.apply_errors }) += 1;
    progress.failure =
        Some(Failure { code: error.code.to_string(), message, transaction, time: job.node.now().0 });
    local.commit_with(&progress)?;
    if subscription.disable_on_error && !is_transient(error) {
        local.run(&format!("ALTER SUBSCRIPTION {} DISABLE", quote_identifier(&subscription.name)))?;
    }
    Ok(())
}
