//! `pg_ls_waldir`: the segments of the logs in this node's folder.

use std::fs::DirEntry;
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use quorate_context::{Context, SqlNode};
use quorate_values::datetime::Timestamp;
use quorate_values::{Call, Result, Value};

struct DataFolder(PathBuf);

/// Without it, as on simulated disks, no segment is listed.
pub fn supply_data_folder(node: &SqlNode, folder: &Path) {
    node.parts.get_or_init(|| DataFolder(folder.to_owned()));
}

/// The entries whose names have a prefix, each with the rest of its name. Files come and go meanwhile.
fn entries(folder: &Path, prefix: &str) -> Vec<(DirEntry, String)> {
    let entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
    let named = entries.filter_map(|entry| {
        let rest = entry.file_name().to_str()?.strip_prefix(prefix)?.to_owned();
        Some((entry, rest))
    });
    named.collect()
}

/// Tools count only names of 24 hexadecimal digits, so each is its tablespace's id and then its number.
fn row(copy: &str, segment: &DirEntry, number: &str) -> Option<[Value; 3]> {
    let (tablespace, file) = (copy.split('-').next()?.parse::<u32>().ok()?, segment.metadata().ok()?);
    let modified = file.modified().ok()?.duration_since(UNIX_EPOCH).ok()?;
    Some([
        Value::text(format!("{tablespace:08X}{}", number.to_ascii_uppercase())),
        Value::Int(file.len() as i64),
        Value::Timestamp(Timestamp::from_unix_micros(modified.as_micros() as i64)),
    ])
}

pub(super) fn list(cx: &Context, _: &Call) -> Result<Value> {
    super::functions::require_monitor(cx, "pg_ls_waldir")?;
    let mut rows = Vec::new();
    if let Some(DataFolder(folder)) = cx.node().parts.find::<DataFolder>() {
        for (entry, copy) in entries(folder, "tablespace-") {
            cx.check_interrupts()?;
            let segments = entries(&entry.path(), "log-");
            rows.extend(segments.iter().filter_map(|(segment, number)| row(&copy, segment, number)));
        }
    }
    Ok(crate::table("pg_ls_waldir", rows))
}
