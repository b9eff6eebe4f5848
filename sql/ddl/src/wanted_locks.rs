//! The locks that a draft asks for. `locking` takes them.

use std::collections::BTreeMap;

use quorate_catalog::{Namespace, Oid, Relation};
use quorate_context::schema::private::Sight;
use quorate_context::schema::{name_key, object_key, table_lock};
use quorate_txn::{RowMode, TableLock, TableMode};

#[derive(Default)]
pub struct WantedLocks {
    tables: Vec<TableLock>,
    keys: BTreeMap<Vec<u8>, RowMode>,
    sight: Sight,
}

impl WantedLocks {
    /// Asks for a table lock. One that keeps other DDL out also takes the table's catalog row.
    pub fn table(&mut self, table: &Relation, mode: TableMode) {
        self.tables.push(table_lock(table, mode));
        if mode >= TableMode::ShareUpdateExclusive {
            self.object(table.id, RowMode::NoKeyUpdate);
        }
    }

    /// Asks for the lock on the row of an object that the draft relies on without depending on it.
    pub fn object(&mut self, id: Oid, mode: RowMode) {
        self.key(object_key(id), mode);
    }

    pub fn name(&mut self, namespace: Namespace, name: &str) {
        self.key(name_key(namespace, name), RowMode::Update);
    }

    pub fn key(&mut self, key: Vec<u8>, mode: RowMode) {
        let wanted = self.keys.entry(key).or_insert(mode);
        *wanted = mode.max(*wanted);
    }

    /// Asks to be made again with private schemas of other sessions in the catalog, once the locks are held.
    pub fn see(&mut self, sight: Sight) {
        self.sight = self.sight.max(sight);
    }

    pub fn sight(&self) -> Sight {
        self.sight
    }

    pub fn forget_keys(&mut self) {
        self.keys.clear();
    }

    /// The table locks, in the order asked for.
    pub fn tables(&self) -> &[TableLock] {
        &self.tables
    }

    /// The catalog's keys, each with the strongest mode asked for.
    pub fn keys(&self) -> &BTreeMap<Vec<u8>, RowMode> {
        &self.keys
    }
}
