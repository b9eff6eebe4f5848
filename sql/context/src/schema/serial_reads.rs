//! The changes to the catalog that alter what a SERIALIZABLE transaction has read, although no lock keeps them out.
//!
//! A table gains an heir without waiting for its readers. And rolling back to a savepoint frees a table's lock, after
//! which the table can be given other spaces than those that are still locked.

use quorate_catalog::{Catalog, Oid};
use quorate_values::{Result, bail};
use rustc_hash::FxHashMap;

#[derive(Default)]
pub struct SerialReads {
    /// Each table that the transaction has used, with how many it had used before.
    tables: FxHashMap<Oid, usize>,
    /// The name of one that another transaction has changed since.
    changed: Option<String>,
}

impl SerialReads {
    pub fn note(&mut self, table: Oid) {
        let earlier = self.tables.len();
        self.tables.entry(table).or_insert(earlier);
    }

    pub fn count(&self) -> usize {
        self.tables.len()
    }

    /// Forgets all but the first `count` tables, for a statement that starts again unseen.
    pub fn truncate(&mut self, count: usize) {
        self.tables.retain(|_, earlier| *earlier < count);
    }

    /// Looks at the step from one committed catalog to a later one.
    pub(super) fn compare(&mut self, old: &Catalog, new: &Catalog) {
        for table in self.tables.keys().filter_map(|id| old.relation(*id)) {
            let is_known =
                |heir: Oid| old.relation(heir).is_some_and(|heir| heir.parents.contains(&table.id));
            if new.children(table.id).any(|heir| !heir.is_temporary() && !is_known(heir.id))
                || new.relation(table.id).is_some_and(|now| now.space != table.space)
            {
                self.changed = Some(table.name.clone());
            }
        }
    }

    #[inline]
    pub fn check(&self) -> Result<()> {
        if let Some(name) = &self.changed {
            bail!(
                SERIALIZATION_FAILURE,
                "could not serialize access due to a concurrent change of \"{name}\""
            );
        }
        Ok(())
    }
}
