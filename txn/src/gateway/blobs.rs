//! Completes buffered rows for their own transaction's reads.
//!
//! A buffered row omits the [blobs](quorate_storage::blobs) that it shares with the newest version at the lock site.
//! The row's lock keeps that version the newest, so they are fetched from it.

use bytes::Bytes;
use quorate_storage::blobs::{Composite, Omit, lacking_bytes};

use crate::ids::Key;
use crate::protocol::{Action, Output, ROWS_BYTES, ReadAt, ReadView, TableRequest, unexpected};
use crate::{Error, Page, Result, Space, Statement};

/// Whether a row lacks blobs that its reader wants.
#[inline]
pub(super) fn is_lacking(row: &Option<Bytes>, omit: Omit) -> bool {
    row.as_ref().is_some_and(|row| lacking_bytes(row, omit) > 0)
}

impl Statement {
    /// Completes the first rows in one round trip, and returns how many are now whole: at least one, and no more
    /// once their blobs come to about a megabyte.
    pub(super) async fn fill_blobs(
        &self,
        space: Space,
        rows: Vec<(&[u8], &mut Option<Bytes>)>,
        omit: Omit,
    ) -> Result<usize> {
        let (count, mut lacking, mut bytes) = (rows.len(), Vec::new(), 0);
        for (place, (key, row)) in rows.into_iter().enumerate() {
            if let Some(row) = row
                && let wanted @ 1.. = lacking_bytes(row, omit)
            {
                lacking.push((place, key, row, bytes < ROWS_BYTES));
                bytes += wanted;
            }
        }
        if lacking.is_empty() {
            return Ok(count);
        }
        let keys =
            lacking.iter().filter(|(.., fits)| *fits).map(|(_, key, ..)| Key::from_slice(key)).collect();
        let own_batches = self.core().active()?.branch(space.tablespace).map(|it| it.batches_where(|_| true));
        let view = ReadView { at: ReadAt::Newest, own_batches: own_batches.unwrap_or_default(), omit };
        let action = Action::Get { space: space.id, keys, view };
        let acted = self.core().act(space.tablespace, TableRequest::default(), action).await?;
        let Output::Rows(stored) = acted.output else { return Err(unexpected(acted.output)) };
        for ((_, _, row, _), stored) in lacking.iter_mut().zip(&stored) {
            let whole = graft(row, stored.as_deref(), omit);
            **row = whole.ok_or_else(|| Error::Io("a row's large value is no longer stored".into()))?.into();
        }
        Ok(lacking.get(stored.len()).map_or(count, |(place, ..)| *place))
    }

    pub(super) async fn fill_page(&self, space: Space, page: Page, omit: Omit) -> Result<Page> {
        if page.iter().all(|(_, row)| lacking_bytes(row, omit) == 0) {
            return Ok(page);
        }
        let mut rows: Vec<_> =
            page.iter().map(|(key, row)| (key, Some(Bytes::copy_from_slice(row)))).collect();
        let mut done = 0;
        while done < rows.len() {
            let rest = rows[done..].iter_mut().map(|(key, row)| (*key, row)).collect();
            done += Box::pin(self.fill_blobs(space, rest, omit)).await?;
        }
        let mut whole = Page::default();
        rows.iter().for_each(|(key, row)| whole.push(key, row.as_deref().unwrap_or_default()));
        Ok(whole)
    }
}

/// `row` with the blobs that it lacks, if `stored` has them.
fn graft(row: &[u8], stored: Option<&[u8]>, omit: Omit) -> Option<Vec<u8>> {
    let (row, stored) = (Composite::parse(row)?, Composite::parse(stored?)?);
    let found = row.lacking(omit).map(|wanted| stored.blobs.iter().find(|blob| blob.id == wanted.id)?.bytes);
    Some(row.filled(omit, &found.collect::<Option<Vec<_>>>()?))
}
