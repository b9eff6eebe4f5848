//! The tables that a session's unfinished statements are using.
//!
//! Locks keep other transactions' DDL away from those tables. This list keeps away that of the statements' own
//! functions, since a statement goes on with the definitions and the spaces that it began with.

use quorate_catalog::Oid;

use super::Context;

#[derive(Default)]
pub(super) struct TablesInUse {
    uses: Vec<(ContextNumber, TableUse)>,
    last_number: ContextNumber,
}

/// Tells apart the contexts that use tables. It is 0 for one that uses none.
pub(super) type ContextNumber = u64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct TableUse {
    pub table: Oid,
    pub writes: bool,
}

impl Context {
    /// Counts the tables as in use until this context is dropped.
    #[inline]
    pub fn mark_in_use(&self, tables: impl IntoIterator<Item = TableUse>) {
        let list = &mut *self.session.tables_in_use.borrow_mut();
        let is_first = self.number.get() == 0;
        for table in tables {
            if self.number.get() == 0 {
                list.last_number += 1;
                self.number.set(list.last_number);
            }
            // A function that is called for each row names its tables each time.
            let entry = (self.number.get(), table);
            if is_first || !list.uses.contains(&entry) {
                list.uses.push(entry);
            }
        }
    }

    /// What all the session's contexts use, those of its cursors included.
    pub fn tables_in_use(&self) -> Vec<TableUse> {
        self.session.tables_in_use.borrow().uses.iter().map(|(_, table)| *table).collect()
    }
}

impl Drop for Context {
    #[inline]
    fn drop(&mut self) {
        let number = self.number.get();
        if number != 0 {
            self.session.tables_in_use.borrow_mut().uses.retain(|(user, _)| *user != number);
        }
    }
}
