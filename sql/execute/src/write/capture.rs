//! What logical replication asks of a table's writers: entries for the change stream, and a replica identity.

use std::sync::Arc;

use quorate_catalog::{Catalog, Oid, Operation, Relation};
use quorate_context::{Context, capture, layout};
use quorate_values::{Error, Result, Value};

use super::batch::Batch;
use super::claims::Change;
use super::table::Table;
use crate::spill::within_memory;

pub(super) struct Capture {
    /// The table's database, if that has a slot.
    database: Option<Oid>,
    update: Result<()>,
    delete: Result<()>,
}

impl Capture {
    pub fn new(catalog: &Catalog, table: &Arc<Relation>) -> Self {
        let [update, delete] =
            [Operation::Update, Operation::Delete].map(|it| catalog.check_replica_identity(table, it));
        Self { database: capture::database_of(catalog, table), update, delete }
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.database.is_some()
    }

    /// Fails if the table's publications do not allow the operation.
    #[inline]
    pub fn admit(&self, operation: Operation) -> Result<()> {
        match operation {
            Operation::Update => self.update.as_ref().copied().map_err(Error::clone),
            Operation::Delete => self.delete.as_ref().copied().map_err(Error::clone),
            Operation::Insert | Operation::Truncate => Ok(()),
        }
    }
}

/// Records a change to a row. It goes through the batch, so that a row which is postponed takes its entry along.
#[inline]
pub(super) fn record(
    cx: &Context,
    batch: &mut Batch,
    table: &Table,
    old: Option<&[Value]>,
    new: Option<&[Value]>,
) -> Result<()> {
    let Some(database) = table.capture.database else { return Ok(()) };
    layout::stamp(cx)?;
    let entry = within_memory(|| capture::encode_row(table.relation.id, old, new))?;
    batch.add(cx, table.space, &[], Change::Record(entry, database));
    Ok(())
}
