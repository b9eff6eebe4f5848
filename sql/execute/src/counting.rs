//! Counts scans for `pg_stat_all_tables` and `pg_stat_all_indexes`.
//!
//! Only the node that runs a scan's program knows how many rows went in. So the program is sent behind a [`ScanLabel`],
//! and that node counts them.

use quorate_context::counts::{ScanLabel, Scanned};
use quorate_context::{Context, versions};
use quorate_plan::Scan;
use quorate_values::{Error, Result};

use super::Run;

/// The first byte of a program that has a label.
const LABELLED_FORMAT: u8 = 0x81;

/// `None` for a scan by `ctid`, which PostgreSQL does not count either.
#[inline]
pub(super) fn scanned(scan: &Scan) -> Option<Scanned> {
    (!scan.path.by_ctid).then(|| Scanned::new(&scan.table, scan.index()))
}

/// A rehearsal is not counted, since its reads are made again.
#[inline]
pub(super) fn count_scans(scan: &Scan, run: &Run, scans: usize, read: usize) {
    if let Some(scanned) = scanned(scan)
        && run.prefetched().is_none_or(|held| !held.is_rehearsing())
    {
        scanned.count(run.context(), scans, read);
    }
}

/// What goes before a scan's program.
pub(super) fn label(cx: &Context, scan: &Scan) -> Result<Vec<u8>> {
    let Some(scanned) = scanned(scan).filter(|_| versions::has_v2(cx)) else { return Ok(Vec::new()) };
    let label = ScanLabel { database: cx.session().backend.database, scanned };
    postcard::to_io(&label, vec![LABELLED_FORMAT]).map_err(|error| Error::internal(error.to_string()))
}

pub(super) fn split_label(encoded: &[u8]) -> Result<(Option<ScanLabel>, &[u8])> {
    let Some((&LABELLED_FORMAT, rest)) = encoded.split_first() else { return Ok((None, encoded)) };
    let (label, program) = postcard::take_from_bytes::<ScanLabel>(rest)
        .map_err(|error| Error::internal(format!("malformed scan program: {error}")))?;
    Ok((Some(label), program))
}
