//! The reads of a statement in the [past](crate::past). They take no lock and see none of the transaction's writes.

use std::ops::ControlFlow;

use bytes::Bytes;
use quorate_storage::{Read, Store};
use smallvec::SmallVec;

use crate::ids::Key;
use crate::protocol::{Action, Output, ROWS_BYTES, ReadAt, ReadView, ScanAction, TableRequest, unexpected};
use crate::{Omit, Page, Past, Result, Scan, Space, Statement, TablespaceId};

/// A local page ends after this many bytes or keys, since its reader's thread is shared with other sessions.
const PAGE_BYTES: usize = 256 << 10;
const PAGE_KEYS: usize = 4 << 10;

fn view_of(past: &Past, omit: Omit) -> ReadView {
    ReadView { at: ReadAt::Snapshot(past.at()), own_batches: Vec::new(), omit }
}

impl Statement {
    /// Fails before anything is read if a declared tablespace cannot be, while the statement can still start again.
    pub(super) fn check_coverage(&self, past: &Past) -> Result<()> {
        let uncovered = self.tablespaces.iter().find(|tablespace| !past.covers(**tablespace));
        uncovered.map_or(Ok(()), |tablespace| Err(self.core().node().no_local_copy(*tablespace)))
    }

    async fn ask_lock_site(&self, tablespace: TablespaceId, action: Action) -> Result<Output> {
        Ok(self.core().act(tablespace, TableRequest::default(), action).await?.output)
    }

    pub(super) async fn past_rows<K: AsRef<[u8]>>(
        &self,
        past: &Past,
        space: Space,
        keys: &[K],
        omit: Omit,
    ) -> Result<SmallVec<[Option<Bytes>; 1]>> {
        if past.is_local() {
            self.check_coverage(past)?;
            return self.core().node().read_locally(past, space.tablespace, |store| {
                let (mut rows, mut bytes) = (SmallVec::new(), 0);
                while bytes < ROWS_BYTES
                    && let Some(key) = keys.get(rows.len())
                {
                    let row = store.get_omitting(space.id, key.as_ref(), Read::at(past.at()), omit)?.value;
                    bytes += row.as_ref().map_or(0, Bytes::len);
                    rows.push(row);
                }
                Ok(rows)
            });
        }
        let keys = keys.iter().map(|key| Key::from_slice(key.as_ref())).collect();
        match self
            .ask_lock_site(space.tablespace, Action::Get { space: space.id, keys, view: view_of(past, omit) })
            .await?
        {
            Output::Rows(rows) => Ok(rows),
            other => Err(unexpected(other)),
        }
    }

    pub(super) async fn past_page(&self, past: &Past, scan: &mut Scan) -> Result<Page> {
        if past.is_local() {
            self.check_coverage(past)?;
            let read = |store: &Store| local_page(store, scan, Read::at(past.at()));
            let (page, last_key) = self.core().node().read_locally(past, scan.space.tablespace, read)?;
            scan.advance(last_key.as_deref());
            return self.run_program_here(scan, page).await;
        }
        let action = ScanAction {
            space: scan.space.id,
            range: scan.range.clone(),
            reverse: scan.reverse,
            max_rows: scan.page_rows,
            program: scan.program.clone(),
            view: view_of(past, scan.omit),
        };
        let output = self.ask_lock_site(scan.space.tablespace, self.scan_action(scan, action)).await?;
        let (page, resume_after) = scan.take_page(output)?;
        scan.advance(resume_after.as_deref());
        Ok(page)
    }
}

/// The next stored rows, and the last key that they cover unless that is the whole range.
fn local_page(
    store: &Store,
    scan: &Scan,
    read: Read<'_>,
) -> quorate_storage::Result<(Page, Option<Vec<u8>>)> {
    let keys = scan.range.scan(scan.reverse, PAGE_KEYS);
    let mut page = Page::default();
    let end = store.scan_omitting(scan.space.id, keys, read, scan.omit, |key, found| {
        page.push(key, found.value.unwrap_or_default());
        let is_full = page.len() >= scan.page_rows || page.size() >= PAGE_BYTES;
        if is_full { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })?;
    Ok((page, end.resume_after))
}
