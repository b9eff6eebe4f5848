//! Taking backups: a base, the changes since the last backup, or those again and again.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use indicatif::{HumanBytes, HumanCount, ProgressBar};
use quorate_backup::chain::Extent;
use quorate_backup::chunk::{self, Packed};
use quorate_backup::protocol::{Batch, Moment, Request};
use quorate_backup::{ChunkFile, Manifest, RestorePoint, Timestamp};
use quorate_txn::TablespaceId;
use tokio::task::JoinSet;

use super::archive::{Archive, TRANSFERS};
use super::connection::{Connection, sqlstate};
use super::{BackupOptions, progress, show_time};
use crate::client::Target;
use crate::signals::Stop;

/// While nothing is committed, a follower writes a manifest only this many microseconds after the last.
const IDLE_MANIFEST_INTERVAL: Timestamp = 10_000_000;

/// A follower tells the cluster how far it has come only this many microseconds after it last did.
const ANNOUNCEMENT_INTERVAL: Timestamp = 5_000_000;
const ANNOUNCEMENT_TIMEOUT: Duration = Duration::from_secs(10);

/// What a node of the first release answers to a request that it does not know.
const UNKNOWN_REQUEST: &str = "22P03";
const SNAPSHOT_TOO_OLD: &str = "72000";
const TABLESPACE_DROPPED: &str = "42704";

struct Taker {
    archive: Archive,
    connection: Connection,
    follows: bool,
    /// The chunks of this backup that are on their way to the archive.
    uploads: JoinSet<Result<()>>,
    written_bytes: u64,
    /// The digests of chunks that the archive has, and that this backup may share.
    stored: BTreeSet<String>,
    /// The moment that the cluster was last told of.
    announced: Timestamp,
}

pub async fn run(archive: Archive, target: Target, options: &BackupOptions) -> Result<()> {
    let mut connection = Connection::open(target).await?;
    // A mistake in the archive's name or credentials shows here, and is not waited out.
    let extents = archive.extents().await?;
    archive.outages.set_tireless(options.follow);
    let last = match extents.last() {
        Some(extent) => Some(archive.manifest(*extent).await?),
        None => None,
    };
    (connection.cluster, connection.tireless) = (last.as_ref().map(|last| last.cluster), options.follow);
    let (uploads, stored) = (JoinSet::new(), BTreeSet::new());
    let mut taker = Taker {
        archive,
        connection,
        follows: options.follow,
        uploads,
        written_bytes: 0,
        stored,
        announced: 0,
    };
    let manifest = taker.take(last.as_ref().filter(|_| !options.full)).await?;
    taker.finish(&manifest).await?;
    taker.report(&manifest);
    if options.follow { taker.follow(manifest, options.interval).await } else { Ok(()) }
}

impl Taker {
    async fn follow(&mut self, mut last: Manifest, interval: Duration) -> Result<()> {
        let mut stop = Stop::listen()?;
        println!("Following. Stop with Ctrl-C.");
        stop.unless_asked(self.take_rounds(&mut last, interval)).await.transpose()?;
        self.connection.tireless = false;
        self.archive.outages.set_tireless(false);
        let last_round = async {
            let manifest = self.take(Some(&last)).await?;
            self.finish(&manifest).await.map(|()| manifest.extent.through)
        };
        let through = stop.unless_asked(last_round).await.transpose()?;
        println!("Archived through {}.", show_time(through.unwrap_or(last.extent.through)));
        Ok(())
    }

    /// Goes on until it fails or is dropped. `last` is always the last manifest written.
    async fn take_rounds(&mut self, last: &mut Manifest, interval: Duration) -> Result<()> {
        // Idle rounds advance this but not the archive, so that each reads only what is new.
        let mut reached = last.clone();
        loop {
            tokio::time::sleep(interval).await;
            reached = self.take(Some(&reached)).await?;
            let is_due = reached.extent.through.saturating_sub(last.extent.through) >= IDLE_MANIFEST_INTERVAL;
            if is_due || reached.chunks().next().is_some() || !has_same_tablespaces(&reached, last) {
                self.finish(&reaching_back(reached.clone(), last)).await?;
                if reached.extent.is_base() {
                    self.report(&reached);
                }
                last.clone_from(&reached);
            }
        }
    }

    /// Uploads the changes since `last`, or a base if there is no `last` or the cluster has forgotten some.
    async fn take(&mut self, mut last: Option<&Manifest>) -> Result<Manifest> {
        loop {
            self.written_bytes = 0;
            let error = match self.try_to_take(last).await {
                Ok(manifest) => return Ok(manifest),
                Err(error) => error,
            };
            match (sqlstate(&error), last) {
                (Some(TABLESPACE_DROPPED), _) => eprintln!("quorate: starting again, because {error:#}"),
                // The archive may have held the base up for longer than the cluster keeps its past.
                (Some(SNAPSHOT_TOO_OLD), None) if self.connection.tireless => {
                    eprintln!("quorate: starting the base again, because {error:#}");
                }
                (Some(SNAPSHOT_TOO_OLD), Some(previous)) => {
                    eprintln!(
                        "quorate: the cluster no longer has the changes since {}, so this is a new base, and \
                         the moments in between cannot be restored",
                        show_time(previous.extent.through)
                    );
                    self.share_with_last_base().await?;
                    last = None;
                }
                _ => return Err(error),
            }
        }
    }

    async fn share_with_last_base(&mut self) -> Result<()> {
        if let Some(extent) = self.archive.extents().await?.into_iter().rfind(Extent::is_base) {
            let base = self.archive.manifest(extent).await?;
            self.stored = base.chunks().map(|chunk| chunk.digest.clone()).collect();
        }
        Ok(())
    }

    async fn try_to_take(&mut self, last: Option<&Manifest>) -> Result<Manifest> {
        let moment: Moment = self.connection.ask(Request::Close { follow: self.follows }).await?;
        self.connection.cluster = Some(moment.cluster);
        let mut manifest = Manifest {
            cluster: moment.cluster,
            extent: Extent { through: moment.at, after: last.map(|last| last.extent.through) },
            row_id_bound: moment.row_id_bound,
            tablespaces: moment.tablespaces,
            late_counters: None,
            restore_points: Vec::new(),
        };
        if let Some(counters) = moment.late_counters {
            manifest.late_counters = Some(self.upload(counters, None).await?);
        }
        match last {
            Some(last) => self.take_changes(&mut manifest, last).await?,
            None => self.take_base(&mut manifest).await?,
        }
        Ok(manifest)
    }

    async fn take_base(&mut self, manifest: &mut Manifest) -> Result<()> {
        let (at, mut spaces) = (manifest.extent.through, Vec::new());
        for tablespace in &manifest.tablespaces {
            spaces.push(
                self.connection
                    .ask::<Vec<(u64, u64)>>(Request::Spaces { tablespace: tablespace.id, at })
                    .await?,
            );
        }
        let progress = progress("Backing up", spaces.iter().flatten().map(|(_, rows)| rows).sum());
        for (tablespace, spaces) in manifest.tablespaces.iter_mut().zip(spaces) {
            for (space, _) in spaces {
                let id = tablespace.id;
                let request = |cursor| Request::Rows { tablespace: id, space, at, cursor };
                tablespace.chunks.extend(self.copy(request, Some(space), &progress, |_| Ok(())).await?);
            }
        }
        Ok(())
    }

    async fn take_changes(&mut self, manifest: &mut Manifest, last: &Manifest) -> Result<()> {
        let (after, through) = (last.extent.through, manifest.extent.through);
        let progress = if self.follows { ProgressBar::hidden() } else { progress("Backing up changes", 0) };
        for tablespace in &mut manifest.tablespaces {
            let (id, is_new) = (tablespace.id, last.tablespace(tablespace.id).is_none());
            let request = |cursor| Request::Changes { tablespace: id, after, through, is_new, cursor };
            let inspect = |packed: &Packed| match TablespaceId(id) {
                TablespaceId::GLOBAL => note_restore_points(packed, &mut manifest.restore_points),
                _ => Ok(()),
            };
            tablespace.chunks = self.copy(request, None, &progress, inspect).await?;
            tablespace.after = if is_new { 0 } else { after };
        }
        Ok(())
    }

    /// Repeats a request until its cursor ends, and uploads the chunks that it gives.
    async fn copy(
        &mut self,
        request: impl Fn(Option<Bytes>) -> Request,
        space: Option<u64>,
        progress: &ProgressBar,
        mut inspect: impl FnMut(&Packed) -> Result<()>,
    ) -> Result<Vec<ChunkFile>> {
        let (mut chunks, mut cursor) = (Vec::new(), None);
        loop {
            let batch: Batch = self.connection.ask(request(cursor)).await?;
            if let Some(packed) = batch.chunk {
                inspect(&packed)?;
                progress.inc(packed.entries);
                progress.set_length(progress.position().max(progress.length().unwrap_or(0)));
                chunks.push(self.upload(packed, space).await?);
            }
            cursor = batch.cursor;
            if cursor.is_none() {
                return Ok(chunks);
            }
        }
    }

    async fn upload(&mut self, packed: Packed, space: Option<u64>) -> Result<ChunkFile> {
        let chunk = ChunkFile::of(&packed, space);
        if !self.stored.contains(&chunk.digest) {
            self.await_uploads(TRANSFERS - 1).await?;
            self.written_bytes += chunk.bytes;
            self.uploads.spawn(self.archive.clone().write_chunk(chunk.clone(), packed.file));
        }
        Ok(chunk)
    }

    async fn await_uploads(&mut self, until_left: usize) -> Result<()> {
        while self.uploads.len() > until_left
            && let Some(upload) = self.uploads.join_next().await
        {
            upload??;
        }
        Ok(())
    }

    /// Makes the backup count.
    async fn finish(&mut self, manifest: &Manifest) -> Result<()> {
        self.await_uploads(0).await?;
        self.stored.clear();
        self.archive.write_manifest(manifest).await?;
        self.announce(manifest.extent.through).await;
        Ok(())
    }

    /// Has the cluster show the backup in its metrics. The backup is good even if this fails.
    async fn announce(&mut self, through: Timestamp) {
        if self.connection.tireless && through.saturating_sub(self.announced) < ANNOUNCEMENT_INTERVAL {
            return;
        }
        self.announced = through;
        let sent = self.connection.send::<()>(Request::Finished { through });
        let error = match tokio::time::timeout(ANNOUNCEMENT_TIMEOUT, sent).await {
            Ok(Ok(())) => return,
            Ok(Err(error)) if sqlstate(&error) == Some(UNKNOWN_REQUEST) => return,
            Ok(Err(error)) => error,
            Err(elapsed) => elapsed.into(),
        };
        eprintln!("quorate: the backup is complete, but the cluster could not be told so: {error:#}");
    }

    fn report(&self, manifest: &Manifest) {
        let entries = HumanCount(manifest.chunks().map(|chunk| chunk.entries).sum());
        let (at, written) = (show_time(manifest.extent.through), HumanBytes(self.written_bytes));
        match manifest.extent.after {
            None => println!("Base at {at}: {entries} entries, {written} written."),
            Some(_) => println!("Changes through {at}: {entries} entries, {written} written."),
        }
    }
}

fn has_same_tablespaces(one: &Manifest, other: &Manifest) -> bool {
    one.tablespaces.iter().map(|it| it.id).eq(other.tablespaces.iter().map(|it| it.id))
}

/// Stretches a manifest of changes back to `last`, over rounds in which nothing changed.
fn reaching_back(mut manifest: Manifest, last: &Manifest) -> Manifest {
    if let Some(after) = &mut manifest.extent.after {
        *after = last.extent.through;
        manifest
            .tablespaces
            .iter_mut()
            .for_each(|tablespace| tablespace.after = tablespace.after.min(*after));
    }
    manifest
}

fn note_restore_points(packed: &Packed, points: &mut Vec<RestorePoint>) -> Result<()> {
    for entry in chunk::entries(&chunk::unpack(&packed.file)?) {
        let entry = entry?;
        if entry.space == u64::from(RestorePoint::SPACE) {
            points.extend(RestorePoint::from_key(entry.key).filter(|point| !points.contains(point)));
        }
    }
    Ok(())
}
