//! Rewrites one row: adds its new versions, applies batch outcomes, and moves old versions out.
//!
//! A stored row holds its unresolved versions and the committed version beneath them. Older versions go to
//! history, or nowhere if they lie beneath a version at or below the horizon. A row that is left with
//! only a deletion goes to a tombstone.

use smallvec::SmallVec;

use super::Rewrite;
use super::chores::Reason;
use crate::blobs::{Composite, Omit, lacking_bytes};
use crate::store::block::Row;
use crate::store::chain::{self, Chain, Stamp, Version};
use crate::{Outcome, Result, SpaceId};

/// The versions of one row that a reader may still see, newest first.
#[derive(Default)]
struct Survivors<'a> {
    versions: SmallVec<[Version<'a>; 4]>,
    /// Whether the last one hides everything older from all readers.
    complete: bool,
    /// The other versions, if they have blobs.
    discarded: Vec<Version<'a>>,
}

#[inline]
fn has_blobs(version: &Version<'_>) -> bool {
    version.value.and_then(Composite::parse).is_some()
}

/// What the blobs of a row's newest version add to the size of its space.
#[inline]
fn blob_bytes(newest: &Version<'_>) -> i64 {
    lacking_bytes(newest.value.unwrap_or_default(), Omit::NONE) as i64
}

impl Rewrite<'_, '_> {
    /// Whether rewriting the row would change it.
    pub(super) fn is_untidy(&self, mut row: Row<'_>) -> Result<bool> {
        while let Some(version) = row.chain.next_version()? {
            let untidy = match version.stamp {
                Stamp::Committed(timestamp) => version.value.is_none() && timestamp <= self.summary.horizon,
                Stamp::Staged(batch) => self.summary.ledger.resolved.contains_key(&batch),
            };
            if untidy {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Passes on a row that has no new versions.
    pub(super) fn keep_row(&mut self, space: SpaceId, row: Row<'_>) -> Result<()> {
        if self.is_untidy(row)? {
            let chain = self.uncount(row)?;
            return self.write_row(space, row.key, std::iter::empty(), Some(chain));
        }
        self.packer.push(row.key, |output| output.extend_from_slice(row.encoded));
        Ok(())
    }

    /// Takes a row that is to be rewritten out of its space's size, and returns its chain.
    pub(super) fn uncount<'a>(&mut self, row: Row<'a>) -> Result<Chain<'a>> {
        let newest = { row.chain }.next_version()?;
        self.growth.rows -= i64::from(newest.is_some_and(|version| version.value.is_some()));
        self.growth.bytes -= row.encoded.len() as i64 + newest.as_ref().map_or(0, blob_bytes);
        Ok(row.chain)
    }

    /// Passes on the `stored` chain with the `new` versions (newest first) on top, if anything is left of it.
    pub(super) fn write_row<'a>(
        &mut self,
        space: SpaceId,
        key: &[u8],
        new: impl Iterator<Item = Version<'a>>,
        stored: Option<Chain<'a>>,
    ) -> Result<()> {
        let mut survivors = Survivors::default();
        for version in new {
            self.consider(version, &mut survivors);
        }
        // These versions have no chore yet.
        let unnoted = survivors.versions.len();
        let mut link = None;
        if let Some(mut chain) = stored {
            while let Some(version) = chain.next_version()? {
                self.consider(version, &mut survivors);
            }
            link = chain.link()?.filter(|_| !survivors.complete);
        }

        let versions = &survivors.versions[..];
        let oldest_staged = versions.iter().rposition(|version| matches!(version.stamp, Stamp::Staged(_)));
        let (inline, displaced) = versions.split_at(oldest_staged.map_or(1, |at| at + 2).min(versions.len()));
        if !survivors.discarded.is_empty() || displaced.iter().any(has_blobs) {
            let expiry = match inline.last().map(|floor| floor.stamp) {
                Some(Stamp::Committed(at)) => at,
                // Nothing is displaced.
                _ => 0,
            };
            self.release_blobs(space, [inline, displaced, &survivors.discarded], expiry)?;
        }
        let (Some(newest), Some(floor)) = (inline.first(), inline.last()) else { return Ok(()) };
        if let Stamp::Committed(expiry) = floor.stamp {
            link = self.push_history(displaced, link, expiry)?;
        }
        if let [Version { stamp: Stamp::Committed(at), value: None }] = inline {
            self.deleted.push(key, *at, link);
            return Ok(());
        }
        for version in inline.iter().take(unnoted) {
            if let Stamp::Staged(batch) = version.stamp {
                if version.value.is_none() || inline.len() > 1 {
                    self.summary.replacing.insert(batch);
                }
                self.note_chore(Reason::Staged(batch), space, key)?;
            }
        }
        self.growth.rows += i64::from(newest.value.is_some());
        self.growth.bytes += blob_bytes(newest);
        self.packer.push(key, |output| {
            let start = output.len();
            chain::put_bytes(output, key);
            chain::encode(output, inline.iter().copied(), link);
            self.growth.bytes += (output.len() - start) as i64;
        });
        Ok(())
    }

    /// Adds the next older version if it survives.
    fn consider<'a>(&self, mut version: Version<'a>, survivors: &mut Survivors<'a>) {
        if survivors.complete {
            return survivors.discarded.extend(Some(version).filter(has_blobs));
        }
        if let Stamp::Staged(batch) = version.stamp {
            match self.summary.ledger.outcome(batch) {
                Some(Outcome::Committed(timestamp)) => version.stamp = Stamp::Committed(timestamp),
                Some(Outcome::Aborted) => return survivors.discarded.extend(Some(version).filter(has_blobs)),
                None => {}
            }
        }
        survivors.complete = matches!(version.stamp, Stamp::Committed(at) if at <= self.summary.horizon);
        if version.value.is_some() || !survivors.complete {
            survivors.versions.push(version);
        }
    }
}
