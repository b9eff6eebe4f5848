//! Reads a whole table at one snapshot, and compares each index with the entries that its rows call for.
//!
//! Entries are counted and their hashes summed, so memory does not grow with the table.

use std::hash::{DefaultHasher, Hash, Hasher};

use quorate_catalog::Relation;
use quorate_context::{Context, engine_error, layout};
use quorate_txn::{Access, Isolation, KeyRange, Scan, Space, Statement, TableMode};
use quorate_values::Result;

use super::index::SecondaryIndex;

#[derive(Clone, Copy, Default, PartialEq)]
struct Tally {
    entries: u64,
    hashes: u64,
}

impl Tally {
    fn add(&mut self, key: &[u8], value: &[u8]) {
        let mut hasher = DefaultHasher::new();
        (key, value).hash(&mut hasher);
        (self.entries, self.hashes) = (self.entries + 1, self.hashes.wrapping_add(hasher.finish()));
    }
}

/// Describes the indexes that disagree with the table. `pace` is told the size of each page read.
pub fn verify_table(cx: &Context, table: &Relation, pace: &dyn Fn(usize)) -> Result<Vec<String>> {
    // A long lock would hold up schema changes, so one is taken only to rule them out as the cause.
    let suspicions = Verifier { cx, table, pace }.run(false)?;
    if suspicions.is_empty() { Ok(suspicions) } else { Verifier { cx, table, pace: &|_| pace(0) }.run(true) }
}

struct Verifier<'a> {
    cx: &'a Context,
    table: &'a Relation,
    pace: &'a dyn Fn(usize),
}

impl Verifier<'_> {
    fn run(&self, locks: bool) -> Result<Vec<String>> {
        let lock = locks.then(|| layout::table_lock(self.table, TableMode::AccessShare));
        let session = self.cx.engine().session(self.cx.process());
        let transaction = session.begin(Isolation::RepeatableRead);
        // The snapshot must follow the lock.
        let access = Access { tables: lock.as_slice(), catalog: self.cx.catalog_version(), fresh: locks };
        let differences = self.compare(&transaction.statement(access))?;
        self.cx.wait_for(transaction.commit())?.map_err(engine_error)?;
        Ok(differences)
    }

    fn compare(&self, statement: &Statement) -> Result<Vec<String>> {
        let Self { cx, table, .. } = *self;
        let mut indexes = Vec::new();
        for index in table.indexes.iter().filter(|index| index.space.is_some() && !index.incomplete) {
            indexes.push((&index.name, SecondaryIndex::new(cx.catalog(), table, index)?, Tally::default()));
        }
        self.scan(statement, layout::stored_space(table)?, |key, stored| {
            let row = layout::decode_row(table, stored)?;
            for (_, index, expected) in &mut indexes {
                index.entries(cx, key, &row)?.iter().for_each(|entry| expected.add(&entry.key, &entry.value));
            }
            Ok(())
        })?;
        let mut differences = Vec::new();
        for (name, index, expected) in indexes {
            let mut found = Tally::default();
            self.scan(statement, index.space, |key, value| {
                found.add(key, value);
                Ok(())
            })?;
            if found != expected {
                differences.push(format!(
                    "index \"{name}\" does not match table \"{}\": it has {} entries, and the rows call for {}",
                    table.name, found.entries, expected.entries
                ));
            }
        }
        Ok(differences)
    }

    fn scan(
        &self,
        statement: &Statement,
        space: Space,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut scan = Scan::new(space, KeyRange::all());
        while let Some(page) = self.cx.wait_for(statement.next_page(&mut scan))?.map_err(engine_error)? {
            for (key, value) in page.iter() {
                self.cx.check_interrupts()?;
                visit(key, value)?;
            }
            (self.pace)(page.size());
        }
        Ok(())
    }
}
