//! `quorate backup --prune`: deletes what no moment of a recent period needs.
//!
//! Manifests go first, newest to oldest, so whenever this is interrupted every manifest that is left still has its
//! chunks and a base that leads to it.

use std::collections::BTreeSet;
use std::pin::pin;

use anyhow::Result;
use futures::{StreamExt, TryStreamExt};
use indicatif::HumanBytes;
use quorate_backup::Timestamp;
use quorate_backup::chain::{self, Extent};

use super::archive::{Archive, SMALL_TRANSFERS, manifest_file};
use super::inspect::describe_windows;
use super::show_time;

/// A chunk that no manifest lists may belong to a backup that is under way, unless it is older than this.
const ORPHAN_SECONDS: i64 = 24 * 60 * 60;

/// Afterwards every moment from `horizon` on can be restored, if it could be before.
pub async fn run(archive: &Archive, horizon: Timestamp) -> Result<()> {
    let extents = archive.existing_extents().await?;
    let Some(base) = chain::base_before(&extents, horizon) else {
        println!("Nothing was deleted, since no base is as old as {}.", show_time(horizon));
        return Ok(());
    };
    let (expired, kept): (Vec<_>, Vec<_>) =
        extents.into_iter().partition(|extent| extent.through < base.through);
    let (needed, released) = (chunk_files(archive, &kept).await?, chunk_files(archive, &expired).await?);
    // A later base that is under way may have written a released chunk anew.
    let base_written = archive.written(&manifest_file(base)).await?;
    for extent in expired.iter().rev() {
        archive.delete(&manifest_file(*extent)).await?;
    }
    let unneeded = archive.chunk_files().await?.into_iter().filter(|(file, _)| !needed.contains(file));
    let deletions = futures::stream::iter(unneeded).map(async |(file, bytes)| {
        let newest = if released.contains(&file) { base_written } else { base_written - ORPHAN_SECONDS };
        if archive.written(&file).await? > newest {
            return anyhow::Ok(0);
        }
        archive.delete(&file).await.map(|()| bytes)
    });
    let freed =
        deletions.buffer_unordered(SMALL_TRANSFERS).try_fold(0, async |sum, bytes| Ok(sum + bytes)).await?;
    println!("Deleted {} manifests, and {} of chunks.", expired.len(), HumanBytes(freed));
    println!("{}", describe_windows(&kept));
    Ok(())
}

async fn chunk_files(archive: &Archive, extents: &[Extent]) -> Result<BTreeSet<String>> {
    let (mut manifests, mut files) = (pin!(archive.manifests(extents.to_vec())), BTreeSet::new());
    while let Some(manifest) = manifests.try_next().await? {
        files.extend(manifest.chunks().map(|chunk| archive.chunk_file(chunk)));
    }
    Ok(files)
}
