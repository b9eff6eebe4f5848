//! Keeps summaries in a space of `pg_global`, apart from the catalog, so that storing one makes no catalog version.
//!
//! A table has two rows: its summary, and a short *label*. A node reads all labels now and then, and a summary only if
//! its label is newer than what the node has. Any failure or delay here leaves the node with what it had.

use std::sync::Arc;
use std::time::Duration;

use quorate_catalog::{Oid, Relation, SpaceId};
use quorate_context::{Context, SqlNode, versions};
use quorate_latch::Mutex;
use quorate_txn::{Access, Isolation, KeyRange, ProcessId, Scan, Space, TablespaceId};
use quorate_values::Result;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout};

use super::Summary;

const SPACE: Space = Space::global(30);
/// The first bytes of keys. A new form of either row takes a new letter.
const LABEL_KEY: u8 = b'l';
const SUMMARY_KEY: u8 = b's';
const MAX_SUMMARY_BYTES: usize = 1 << 20;
/// How many dropped tables' rows are deleted with each summary that is stored.
const MAX_SWEPT_TABLES: usize = 64;
const SAVE_TIMEOUT: Duration = Duration::from_secs(5);

/// Who wants the stored summaries, which decides how old they may be and how long they are waited for.
#[derive(Clone, Copy, PartialEq)]
pub enum Urgency {
    Planning,
    /// A query of `pg_class`, or one of many tables that are analyzed.
    Catalog,
    /// `ANALYZE` or `pg_stats`.
    Asked,
}

impl Urgency {
    fn label_lifetime(self) -> Duration {
        match self {
            Urgency::Planning => Duration::from_secs(5),
            Urgency::Catalog => Duration::from_secs(1),
            Urgency::Asked => Duration::ZERO,
        }
    }

    fn timeout(self) -> Duration {
        if self == Urgency::Asked { SAVE_TIMEOUT } else { Duration::from_millis(500) }
    }
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Label {
    space: SpaceId,
    pub taken_at: i64,
    pub rows: f64,
}

#[derive(Default)]
pub struct Store(Mutex<Labels>);

#[derive(Default)]
struct Labels {
    tables: FxHashMap<Oid, Label>,
    read_at: Option<Instant>,
    generation: u64,
}

fn key(kind: u8, table: Oid) -> Vec<u8> {
    [&[kind][..], &table.to_be_bytes()].concat()
}

/// A statement in the past may have to do without other nodes.
fn is_usable(cx: &Context) -> bool {
    cx.past().is_none() && cx.cluster().is_available(TablespaceId::GLOBAL) && versions::has_v2(cx)
}

impl Store {
    /// Counts the changes of the labels.
    pub fn generation(&self) -> u64 {
        self.0.lock().generation
    }

    /// The table's label, if it describes the table's present rows and is dated after `taken_at`.
    pub fn newer(&self, table: &Relation, taken_at: i64) -> Option<Label> {
        let label = self.0.lock().tables.get(&table.id).copied();
        label.filter(|label| Some(label.space) == table.space && label.taken_at > taken_at)
    }

    /// Reads the labels again, if they are too old.
    pub fn refresh(&self, cx: &Context, urgency: Urgency) -> Result<()> {
        {
            let mut labels = self.0.lock();
            if labels.read_at.is_some_and(|at| at.elapsed() < urgency.label_lifetime()) || !is_usable(cx) {
                return Ok(());
            }
            labels.read_at = Some(Instant::now());
        }
        if let Ok(Ok(tables)) =
            cx.wait_for(timeout(urgency.timeout(), read_labels(cx.node(), cx.process())))?
        {
            let mut labels = self.0.lock();
            labels.generation += u64::from(labels.tables != tables);
            labels.tables = tables;
        }
        Ok(())
    }

    /// The table's stored summary, if its label is dated after `taken_at`.
    pub fn load(
        &self,
        cx: &Context,
        table: &Relation,
        taken_at: i64,
        urgency: Urgency,
    ) -> Result<Option<Summary>> {
        if self.newer(table, taken_at).is_none() || !is_usable(cx) {
            return Ok(None);
        }
        let session = cx.engine().session(cx.process());
        let transaction = session.begin(Isolation::ReadCommitted);
        let (statement, key) = (transaction.statement(Access::default()), key(SUMMARY_KEY, table.id));
        let stored = cx.wait_for(timeout(urgency.timeout(), statement.get(SPACE, &key)))?;
        let stored = stored.ok().and_then(|stored| stored.ok()?);
        let summary = stored.and_then(|stored| postcard::from_bytes::<Summary>(&stored).ok());
        let summary =
            summary.filter(|summary| Some(summary.space) == table.space && summary.taken_at > taken_at);
        if summary.is_none() {
            // It is not asked for again until the labels have been.
            self.0.lock().tables.remove(&table.id);
        }
        Ok(summary)
    }

    /// Stores a summary. A statement that only needed it for its plan does not wait for that.
    pub fn save(&self, cx: &Context, table: &Relation, summary: &Summary, urgency: Urgency) -> Result<()> {
        if table.is_temporary() || !is_usable(cx) {
            return Ok(());
        }
        let label = Label { space: summary.space, taken_at: summary.taken_at, rows: summary.rows };
        let encoded = postcard::to_stdvec(summary).ok().filter(|encoded| encoded.len() <= MAX_SUMMARY_BYTES);
        let Some((encoded_label, encoded)) = postcard::to_stdvec(&label).ok().zip(encoded) else {
            return Ok(());
        };
        let mut rows = vec![
            (key(LABEL_KEY, table.id), Some(encoded_label)),
            (key(SUMMARY_KEY, table.id), Some(encoded)),
        ];
        let committed = cx.node().schema.last_known().catalog;
        let is_dropped = |id: &Oid, _: &mut Label| *id != table.id && committed.relation(*id).is_none();
        for (dropped, _) in self.0.lock().tables.extract_if(is_dropped).take(MAX_SWEPT_TABLES) {
            rows.extend([LABEL_KEY, SUMMARY_KEY].map(|kind| (key(kind, dropped), None)));
        }
        rows.sort();
        self.0.lock().tables.insert(table.id, label);
        let writing = write(cx.node().clone(), cx.process(), rows);
        let task = cx.cluster().runtime().spawn(async move { drop(timeout(SAVE_TIMEOUT, writing).await) });
        if urgency == Urgency::Asked { cx.wait_for(task).map(drop) } else { Ok(()) }
    }
}

async fn read_labels(node: &SqlNode, process: ProcessId) -> quorate_txn::Result<FxHashMap<Oid, Label>> {
    let session = node.engine.session(process);
    let transaction = session.begin(Isolation::ReadCommitted);
    let statement = transaction.statement(Access::default());
    let (mut scan, mut labels) = (Scan::new(SPACE, KeyRange::prefix(&[LABEL_KEY])), FxHashMap::default());
    while let Some(page) = statement.next_page(&mut scan).await? {
        labels.extend(page.iter().filter_map(|(key, label)| {
            Some((
                Oid::from_be_bytes(key.get(1..)?.try_into().ok()?),
                postcard::from_bytes::<Label>(label).ok()?,
            ))
        }));
    }
    Ok(labels)
}

async fn write(
    node: Arc<SqlNode>,
    process: ProcessId,
    rows: Vec<(Vec<u8>, Option<Vec<u8>>)>,
) -> quorate_txn::Result<()> {
    let session = node.engine.session(process);
    let transaction = session.begin(Isolation::ReadCommitted);
    let statement = transaction.statement(Access::default());
    for (key, row) in rows {
        match row {
            Some(row) => statement.put(SPACE, &key, row.into()),
            None => statement.delete(SPACE, &key),
        }
    }
    statement.finish().await?;
    transaction.commit().await
}
