//! An archive as of one moment: the manifests that lead to it, and the entries of theirs that count.

use std::collections::{BTreeMap, BTreeSet};
use std::pin::pin;

use anyhow::{Result, bail, ensure};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use quorate_backup::chain::{self, Extent, Replay};
use quorate_backup::fit::Scope;
use quorate_backup::protocol::Restoration;
use quorate_backup::{ChunkFile, Manifest, Tablespace, Timestamp, chunk};
use quorate_catalog::Object;
use quorate_txn::{Space, TablespaceId};
use quorate_values::{Standalone, Type, datetime, encoding};

use super::archive::Archive;
use super::inspect::describe_windows;
use super::{parse_age, progress, show_time};

pub struct Picture {
    pub at: Timestamp,
    /// A base, and then changes.
    manifests: Vec<Manifest>,
}

/// One tablespace's chunks in one manifest.
pub struct Run<'a> {
    pub tablespace: u32,
    pub chunks: &'a [ChunkFile],
    pub replay: Replay,
}

/// Passes each wanted chunk of the runs in turn to `take`, with its file and its run's replay. Files are read ahead
/// across runs, since most of a follower's runs are one small chunk.
pub async fn read_runs<'a>(
    archive: &'a Archive,
    runs: impl Iterator<Item = Run<'a>>,
    is_wanted: impl Fn(&ChunkFile) -> bool,
    mut take: impl AsyncFnMut(&ChunkFile, Bytes, &mut Replay) -> Result<()>,
) -> Result<()> {
    let runs: Vec<_> = runs.collect();
    let chunks: Vec<_> = runs.iter().flat_map(|run| run.chunks).filter(|chunk| is_wanted(chunk)).collect();
    let mut files = pin!(archive.chunks(chunks));
    for mut run in runs {
        let mut own = files.as_mut().take(run.chunks.iter().filter(|chunk| is_wanted(chunk)).count());
        while let Some((listed, file)) = own.try_next().await? {
            take(listed, file, &mut run.replay).await?;
        }
    }
    Ok(())
}

impl Picture {
    /// `at` is a time or the name of a restore point.
    pub async fn find(archive: &Archive, at: Option<&str>) -> Result<Self> {
        let extents = archive.existing_extents().await?;
        let at = match at.map(|at| (at, parse_time(at))) {
            None => extents.last().map_or(0, |extent| extent.through),
            Some((_, Some(time))) => time,
            Some((name, None)) => find_restore_point(archive, &extents, name).await?,
        };
        let Some(chain) = chain::leading_to(&extents, at) else {
            bail!("no backup reaches {}. {}", show_time(at), describe_windows(&extents));
        };
        let manifests: Vec<Manifest> = archive.manifests(chain).try_collect().await?;
        for pair in manifests.windows(2) {
            let (earlier, later) = (&pair[0], &pair[1]);
            let joins =
                |it: &Tablespace| it.after <= earlier.tablespace(it.id).map_or(0, |_| earlier.extent.through);
            ensure!(
                earlier.cluster == later.cluster && later.tablespaces.iter().all(joins),
                "the manifest {} does not continue {}",
                later.extent.file_name(),
                earlier.extent.file_name()
            );
        }
        Ok(Self { at, manifests })
    }

    fn last(&self) -> &Manifest {
        self.manifests.last().expect("a chain begins with a base")
    }

    /// One that was dropped before the last manifest's end took its latest changes with it, so it is absent.
    pub fn tablespace(&self, id: u32) -> Option<&Tablespace> {
        self.last().tablespace(id)
    }

    /// The runs of chunks, in the order in which they apply.
    pub fn runs(&self) -> impl Iterator<Item = Run<'_>> {
        self.manifests.iter().enumerate().flat_map(move |(place, manifest)| {
            let earlier = place.checked_sub(1).map(|place| &self.manifests[place]);
            manifest.tablespaces.iter().map(move |tablespace| {
                let covered = earlier.filter(|earlier| earlier.tablespace(tablespace.id).is_some());
                let replay = Replay::new(covered.map(|earlier| earlier.extent.through), self.at);
                Run { tablespace: tablespace.id, chunks: &tablespace.chunks, replay }
            })
        })
    }

    /// Reads the catalog and the sequences' counters, and checks every file of the chain on the way.
    pub async fn survey(&self, archive: &Archive, scope: Scope) -> Result<Restoration> {
        let catalog = self.catalog(archive).await?;
        let mut sequences = BTreeSet::new();
        for row in &catalog {
            if let Object::Relation(relation) = Object::decode(row)? {
                sequences.extend(relation.space.filter(|_| relation.sequence.is_some()));
            }
        }
        Ok(Restoration {
            scope,
            catalog,
            tablespaces: self.last().tablespaces.iter().map(|it| (it.id, it.name.clone())).collect(),
            counters: self.counters(archive, &sequences).await?,
            row_id_bound: self.last().row_id_bound,
        })
    }

    async fn catalog(&self, archive: &Archive) -> Result<Vec<Bytes>> {
        let (space, mut rows) = (Space::CATALOG.id.0, BTreeMap::new());
        let runs = self.runs().filter(|run| run.tablespace == TablespaceId::GLOBAL.0);
        read_runs(
            archive,
            runs,
            |it| it.space.is_none_or(|id| id == space),
            async |_, file, replay| {
                for entry in chunk::entries(&chunk::unpack(&file)?) {
                    let entry = entry?;
                    // An empty row only says that a database has slots, which a backup does not hold.
                    let is_object = entry.value.is_none_or(|row| !row.is_empty());
                    if entry.space == space && replay.picks(&entry) && is_object {
                        rows.insert(entry.key.to_vec(), entry.value.map(Bytes::copy_from_slice));
                    }
                }
                Ok(())
            },
        )
        .await?;
        Ok(rows.into_values().flatten().collect())
    }

    /// For each sequence, its counter at the moment and the later ones that the chain has.
    async fn counters(&self, archive: &Archive, sequences: &BTreeSet<u64>) -> Result<Vec<(u64, Vec<Bytes>)>> {
        let late = self.last().late_counters.as_slice();
        let late = Run { tablespace: 0, chunks: late, replay: Replay::new(None, self.at) };
        let progress = progress(
            "Verifying",
            self.manifests.iter().flat_map(Manifest::chunks).map(|it| it.entries).sum(),
        );
        let (mut current, mut later) = (BTreeMap::new(), BTreeMap::<u64, Vec<Bytes>>::new());
        read_runs(
            archive,
            self.runs().chain([late]),
            |_| true,
            async |listed, file, replay| {
                progress.inc(listed.entries);
                if listed.space.is_some_and(|space| !sequences.contains(&space)) {
                    return Ok(());
                }
                for entry in chunk::entries(&chunk::unpack(&file)?) {
                    let entry = entry?;
                    let Some(counter) = entry.value.filter(|_| sequences.contains(&entry.space)) else {
                        continue;
                    };
                    if entry.at > self.at {
                        later.entry(entry.space).or_default().push(Bytes::copy_from_slice(counter));
                    } else if replay.picks(&entry) {
                        current.insert(entry.space, Bytes::copy_from_slice(counter));
                    }
                }
                Ok(())
            },
        )
        .await?;
        current.into_iter().for_each(|(space, counter)| later.entry(space).or_default().push(counter));
        Ok(later.into_iter().collect())
    }
}

/// A time begins with its year or ends in "ago", so that no word is ever taken for one. Without a zone it is in UTC.
fn parse_time(text: &str) -> Option<Timestamp> {
    if let Some(age) = text.strip_suffix(" ago") {
        return parse_age(age).ok();
    }
    let (year, _) = text.split_once('-')?;
    (year.len() == 4 && year.bytes().all(|byte| byte.is_ascii_digit())).then_some(())?;
    let time = encoding::text::parse(text, Type::TIMESTAMPTZ, &Standalone).ok()?.as_timestamp()?;
    Some(time.0.saturating_sub(datetime::Timestamp::UNIX_EPOCH.0).max(0) as Timestamp)
}

/// The latest restore point of this name.
async fn find_restore_point(archive: &Archive, extents: &[Extent], name: &str) -> Result<Timestamp> {
    let newest_first = extents.iter().rev().filter(|extent| !extent.is_base()).copied().collect();
    let mut manifests = pin!(archive.manifests(newest_first));
    while let Some(manifest) = manifests.try_next().await? {
        let named = manifest.restore_points.iter().filter(|point| point.name == name);
        if let Some(at) = named.map(|point| point.at).max() {
            return Ok(at);
        }
    }
    bail!(
        "{name:?} is neither a time such as '2025-03-01 14:05:00+00' or '5 min ago', nor a restore point in the archive"
    )
}
