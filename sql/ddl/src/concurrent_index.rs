//! CREATE INDEX CONCURRENTLY, as a series of short transactions.
//!
//! The first publishes the index as incomplete: writers keep it up from then on, and nothing reads
//! it. The next ones each enter a batch of rows, under their row locks. The last marks it complete.
//!
//! A writer leaves alone the entry of another row with the same unique key. One of the first release may remove it,
//! so a unique index is gone over again, until a whole pass finds no entry missing.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use quorate_catalog::{Dependent, Index, Oid, Relation};
use quorate_context::Context;
use quorate_context::progress::Tracker;
use quorate_context::schema::{row_space, table_lock};
use quorate_execute::write;
use quorate_syntax::ddl::{CreateIndex, Ddl};
use quorate_txn::{KeyRange, Scan, TableMode, Wait};
use quorate_values::{Result, error, sqlstate};

use super::draft::Draft;
use super::drop::{self, Cascade};
use super::locking::change_catalog;
use super::{event_trigger, index};

/// How many rows one transaction keeps from writers.
const BATCH_ROWS: usize = 1024;
/// How long a failed build waits to drop its index. Every new user of the table waits behind it.
const DROP_TIMEOUT: Duration = Duration::from_millis(500);

/// Where a build stands between two of its transactions.
#[derive(Clone)]
pub struct IndexBuild {
    index: Oid,
    /// Where the pass goes on; `None` once it has reached the end of the table.
    next_key: Option<Bytes>,
    /// Rows that the pass went by because they were locked.
    busy: Vec<Vec<u8>>,
    pass_wrote: bool,
    /// Shows how far the pass has come, from its first step on.
    tracker: Option<Rc<Tracker>>,
}

impl IndexBuild {
    /// Publishes the index, unless it exists or is on a temporary table, which nobody else writes.
    pub fn start(cx: &Context, statement: &CreateIndex) -> Result<Option<Self>> {
        cx.require_writable("CREATE INDEX")?;
        cx.forbid_transaction_block("CREATE INDEX CONCURRENTLY")?;
        let publish = |draft: &mut Draft| {
            let Some(index) = index::create_index(draft, statement)? else { return Ok(None) };
            if index::index_with_table(draft.catalog(), index)?.0.is_temporary() {
                return Ok(None);
            }
            index::change_index(draft, index, |index| index.incomplete = true)?;
            Ok(Some(Self::new_pass(index)))
        };
        event_trigger::around(cx, &Ddl::CreateIndex(statement.clone()), "CREATE INDEX", || {
            change_catalog(cx, publish)
        })
    }

    fn new_pass(index: Oid) -> Self {
        Self { index, next_key: Some(Bytes::new()), busy: Vec::new(), pass_wrote: false, tracker: None }
    }

    /// Does the work of one transaction, and returns what is left to do after it has committed.
    pub fn step(mut self, cx: &Context) -> Result<Option<Self>> {
        let dropped = || error!(UNDEFINED_OBJECT, "the index was dropped while it was being built");
        let (table, index) = cx.catalog().index(self.index).ok_or_else(dropped)?;
        if !index.incomplete {
            // A rewrite of the table has built it.
            return Ok(None);
        }
        cx.declare_fresh(&[table_lock(table, TableMode::RowExclusive)]);
        if self.tracker.is_none() {
            self.tracker = Some(Rc::new(write::track_build(cx, table, index, true)?));
        }
        let keys = match self.busy.pop() {
            Some(key) => vec![key],
            None if self.next_key.is_some() => self.next_keys(cx, table)?,
            None => return self.end_pass(cx, index),
        };
        let done = cx.as_owner(table, |owner| {
            owner.share_snapshot(cx);
            write::backfill(owner, table, index, &keys)
        })?;
        if let Some(tracker) = &self.tracker {
            tracker.progress.rows.add(keys.len().saturating_sub(done.busy.len()));
        }
        self.busy.extend(done.busy);
        self.pass_wrote |= done.wrote;
        Ok(Some(self))
    }

    fn next_keys(&mut self, cx: &Context, table: &Relation) -> Result<Vec<Vec<u8>>> {
        let Some((space, start)) = row_space(table).zip(self.next_key.take()) else { return Ok(Vec::new()) };
        let mut scan = Scan::new(space, KeyRange { start, end: None }).expecting(BATCH_ROWS);
        while let Some(page) = cx.wait(cx.statement().next_page(&mut scan))? {
            let keys: Vec<_> = page.iter().take(BATCH_ROWS).map(|(key, _)| key.to_vec()).collect();
            if let Some(last) = keys.last() {
                self.next_key = Some([last, &[0][..]].concat().into());
                return Ok(keys);
            }
        }
        Ok(Vec::new())
    }

    fn end_pass(self, cx: &Context, index: &Index) -> Result<Option<Self>> {
        if index.unique && self.pass_wrote {
            return Ok(Some(Self::new_pass(self.index)));
        }
        change_catalog(cx, |draft| match draft.catalog().index(self.index) {
            Some(_) => index::change_index(draft, self.index, |index| index.incomplete = false).map(|_| None),
            None => Ok(Some(self.clone())),
        })
    }

    /// Drops the index of a build that failed, or leaves it invalid if the table stays in use.
    pub fn abandon(&self, cx: &Context) -> Result<()> {
        let Some((table, index)) = cx.catalog().index(self.index) else { return Ok(()) };
        let (lock, slot) = (table_lock(table, TableMode::AccessExclusive), &cx.session().slot);
        slot.set_lock_timeout(Some(DROP_TIMEOUT));
        let locked = cx.wait(cx.transaction().lock_table(lock, Wait::Block, cx.catalog_version()));
        slot.set_lock_timeout(cx.settings().lock_timeout);
        if locked.as_ref().is_err_and(|error| error.code == sqlstate::LOCK_NOT_AVAILABLE) {
            cx.warning(
                error!(
                    OBJECT_IN_USE,
                    "invalid index \"{}\" is left, because its table is in use", index.name
                )
                .with_hint("Remove it with DROP INDEX."),
            );
            return Ok(());
        }
        locked?;
        change_catalog(cx, |draft| match draft.catalog().index(self.index) {
            Some((_, index)) if index.incomplete => {
                drop::drop_all(draft, &[Dependent::Index(self.index)], Cascade::Restrict)
            }
            _ => Ok(()),
        })
    }
}
