//! `quorate backup --verify` and `--list`, which read only the archive.

use std::collections::{BTreeMap, BTreeSet};
use std::pin::pin;

use anyhow::{Context, Result, bail};
use futures::{StreamExt, TryStreamExt};
use indicatif::HumanBytes;
use quorate_backup::chain::{self, Extent};
use quorate_backup::{Timestamp, chunk};

use super::archive::Archive;
use super::{progress, show_time};
use crate::terminal::printable;

/// One line for each stretch of time that can be restored.
pub fn describe_windows(extents: &[Extent]) -> String {
    let describe = |(first, last): (Timestamp, Timestamp)| match first == last {
        true => format!("\n  {}", show_time(first)),
        false => format!("\n  {} to {}", show_time(first), show_time(last)),
    };
    format!("The archive covers:{}", chain::windows(extents).into_iter().map(describe).collect::<String>())
}

pub async fn list(archive: &Archive) -> Result<()> {
    let extents = archive.existing_extents().await?;
    println!("{}", describe_windows(&extents));
    let (mut manifests, mut points) = (pin!(archive.manifests(extents)), BTreeSet::new());
    while let Some(manifest) = manifests.try_next().await? {
        if manifest.extent.is_base() {
            let size = HumanBytes(manifest.chunks().map(|chunk| chunk.bytes).sum());
            println!("Base at {}, {size}", show_time(manifest.extent.through));
        }
        points.extend(manifest.restore_points.into_iter().map(|point| (point.at, point.name)));
    }
    // A name may hold control characters, which a terminal would obey.
    points.iter().for_each(|(at, name)| println!("Restore point at {}: {}", show_time(*at), printable(name)));
    Ok(())
}

/// Reports every fault that it finds, and not just the first.
pub async fn verify(archive: &Archive) -> Result<()> {
    let (extents, mut faults) = (archive.existing_extents().await?, 0);
    let mut report = |fault: anyhow::Error| {
        eprintln!("quorate: {fault:#}");
        faults += 1;
    };
    let windows = chain::windows(&extents);
    let is_reachable =
        |extent: &&Extent| windows.iter().any(|(first, last)| (*first..=*last).contains(&extent.through));
    if let Some(stranded) = extents.iter().find(|extent| !is_reachable(extent)) {
        report(anyhow::anyhow!("a manifest is missing: no backup leads up to {}", stranded.file_name()));
    }
    let (mut manifests, mut chunks) = (pin!(archive.manifests(extents.clone())), BTreeMap::new());
    while let Some(manifest) = manifests.next().await {
        match manifest {
            Ok(manifest) => {
                chunks.extend(manifest.chunks().map(|chunk| (chunk.digest.clone(), chunk.clone())))
            }
            Err(fault) => report(fault),
        }
    }
    let progress = progress("Verifying", chunks.values().map(|chunk| chunk.entries).sum());
    let mut files = pin!(archive.chunks(chunks.values()));
    while let Some(file) = files.next().await {
        let checked = file.and_then(|(listed, contents)| {
            progress.inc(listed.entries);
            let decoded = chunk::unpack(&contents)
                .and_then(|bytes| chunk::entries(&bytes).try_for_each(|it| it.map(drop)));
            decoded.with_context(|| format!("cannot decode the chunk {}", listed.digest))
        });
        checked.unwrap_or_else(&mut report);
    }
    progress.finish_and_clear();
    if faults > 0 {
        bail!("{} is not sound. Faults found: {faults}", archive.location);
    }
    let size = HumanBytes(chunks.values().map(|chunk| chunk.bytes).sum());
    println!("Verified {} manifests and {} chunks, {size}.", extents.len(), chunks.len());
    println!("{}", describe_windows(&extents));
    Ok(())
}
