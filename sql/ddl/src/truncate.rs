//! TRUNCATE, which gives tables new, empty spaces.

use quorate_catalog::{Oid, Privileges, RelationKind};
use quorate_syntax::ddl::{ObjectKind, TableName};
use quorate_txn::TableMode;
use quorate_values::{Result, bail, error};

use super::draft::Draft;
use super::lookup::wrong_kind;

impl Draft<'_> {
    /// Gives a relation new, empty spaces.
    pub(super) fn empty(&mut self, id: Oid) {
        self.family(id, true, TableMode::AccessExclusive);
        self.work.emptied.insert(id);
        self.changed.insert(id);
    }

    pub(super) fn truncate(
        &mut self,
        names: &[TableName],
        restart_identity: bool,
        cascade: bool,
    ) -> Result<()> {
        let mut tables = Vec::new();
        for TableName { name, only } in names {
            let table = self.relation_named(name)?;
            if table.kind == RelationKind::Computed {
                self.require_owner(table.id)?;
            } else if !table.is_table() {
                return Err(wrong_kind(&table.name, ObjectKind::Table));
            } else if *only && table.partitioning.is_some() {
                bail!(WRONG_OBJECT_TYPE, "cannot truncate only a partitioned table");
            }
            self.require(table.id, Privileges::TRUNCATE)?;
            self.check_not_foreign_temporary(&table, "truncate")?;
            let members =
                self.catalog.descendants(table.id).into_iter().take(if *only { 1 } else { usize::MAX });
            for member in members.filter(|it| !self.search_path.is_foreign(it)).cloned().collect::<Vec<_>>() {
                self.lock_table(&member, TableMode::AccessExclusive);
                tables.push(member.id);
            }
        }
        self.add_referencing_tables(&mut tables, cascade)?;
        for id in tables {
            let table = self.relation(id)?;
            self.check_not_foreign_temporary(&table, "truncate")?;
            quorate_execute::write::forbid_pending_checks(self.cx, &table, "TRUNCATE")?;
            self.empty(id);
            for sequence in self.owned_sequences(id).into_iter().filter(|_| restart_identity) {
                self.require_owner(sequence)?;
                self.restart_sequence(sequence, None)?;
            }
        }
        Ok(())
    }

    /// Every table that refers to one being truncated must be truncated too.
    fn add_referencing_tables(&mut self, tables: &mut Vec<Oid>, cascade: bool) -> Result<()> {
        let mut next = 0;
        while let Some(&id) = tables.get(next) {
            let targets = self.catalog.ancestors(id).map(|ancestor| ancestor.id).chain([id]);
            let keys = targets.flat_map(|target| self.catalog.foreign_keys_to(target));
            for from in keys.map(|(from, ..)| from.clone()).collect::<Vec<_>>() {
                if tables.contains(&from.id) {
                    continue;
                } else if !cascade {
                    return Err(error!(
                        FEATURE_NOT_SUPPORTED,
                        "cannot truncate a table referenced in a foreign key constraint"
                    )
                    .with_detail(format!(
                        "Table \"{}\" references \"{}\".",
                        from.name,
                        self.relation(id)?.name
                    ))
                    .with_hint(format!(
                        "Truncate table \"{}\" at the same time, or use TRUNCATE ... CASCADE.",
                        from.name
                    )));
                }
                self.require(from.id, Privileges::TRUNCATE)?;
                self.notice(format!("truncate cascades to table \"{}\"", from.name));
                tables.push(from.id);
            }
            next += 1;
        }
        Ok(())
    }
}
