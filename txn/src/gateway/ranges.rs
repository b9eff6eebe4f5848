//! Reading many short ranges of one space in one action.

use quorate_replication::ClusterVersion;

use crate::protocol::{Action, Output, ScanAction, unexpected};
use crate::{Isolation, KeyRange, Page, Result, Scan, Statement};

/// How many ranges are read side by side where each needs an action of its own.
const MAX_SEPARATE_RANGES: usize = 32;

impl Statement {
    /// The next page of each of the first scans, of at least one, in one round trip. The others are left as they are.
    /// The scans must read at the snapshot, and be alike but for their ranges. A page may be empty before its scan is done.
    pub async fn pages_together(&self, scans: &mut [Scan]) -> Result<Vec<Page>> {
        let first = match scans {
            [] => return Ok(Vec::new()),
            [only] => return Ok(vec![self.next_page(only).await?.unwrap_or_default()]),
            [first, ..] => first.clone(),
        };
        if !self.needs_only_site(&first)? || scans.iter().any(Scan::is_done) {
            let count = scans.len().min(MAX_SEPARATE_RANGES);
            let pages = self.next_pages(&mut scans[..count]).await?;
            return Ok(pages.into_iter().map(Option::unwrap_or_default).collect());
        }
        let space = first.space;
        self.take_lasting_snapshot(Some(space.tablespace)).await?;
        let tables = self.tables_for(space.tablespace).await?;
        let mut view = self.read_view(space)?;
        view.omit = first.omit;
        let (asked, range, reverse, max_rows) = (view.at, first.range, first.reverse, first.page_rows);
        let scan = ScanAction { space: space.id, range, reverse, max_rows, program: None, view };
        let others = scans[1..].iter().map(|scan| scan.range.clone()).collect();
        let acted = self.core().act(space.tablespace, tables, Action::ScanRanges(scan, others)).await?;
        self.adopt_snapshot(space, asked, &acted);
        let Output::Pages(pages) = acted.output else { return Err(unexpected(acted.output)) };
        let mut taken = Vec::with_capacity(pages.len());
        for (scan, (page, resume_after)) in scans.iter_mut().zip(pages) {
            scan.keep_snapshot(acted.at);
            scan.advance(resume_after.as_deref());
            taken.push(page);
        }
        Ok(taken)
    }

    /// Whether a scan's pages are just what the lock site has at the snapshot, so that it takes no lock and has no
    /// writes to merge in.
    fn needs_only_site(&self, scan: &Scan) -> Result<bool> {
        let state = self.core().active()?;
        Ok(self.core().node().cluster.version() >= ClusterVersion::V2
            && self.past.is_none()
            && scan.program.is_none()
            && state.isolation != Isolation::Serializable
            && !state.is_all_buffered(scan.space)
            && state.buffer.range(scan.space, &KeyRange::all(), self.step()).next().is_none())
    }
}
