//! The statements that tidy up: VACUUM, ANALYZE, REINDEX and CLUSTER.

use std::sync::Arc;

use quorate_catalog::{Oid, Relation, RelationKind};
use quorate_context::Context;
use quorate_syntax::ast::Name;
use quorate_syntax::ddl::{ObjectKind, ObjectName};
use quorate_txn::TableMode;
use quorate_values::{Result, bail, error};

use super::draft::Draft;
use super::locking::change_catalog;
use super::lookup::column_of;

fn stores_rows(relation: &Relation) -> bool {
    relation.is_table() || relation.kind == RelationKind::MaterializedView
}

impl Draft<'_> {
    /// The tables and materialized views of some schemas that the user owns and can reach.
    fn own_tables_in(&self, schemas: &[Oid]) -> Vec<Arc<Relation>> {
        let objects = schemas.iter().flat_map(|schema| self.catalog.objects_in(*schema));
        let tables = objects
            .filter_map(|object| self.catalog.relation(object.id()))
            .filter(|table| stores_rows(table));
        let is_own = |table: &&Arc<Relation>| {
            self.require_owner(table.id).is_ok() && self.check_not_foreign_temporary(table, "").is_ok()
        };
        tables.filter(is_own).cloned().collect()
    }

    fn own_tables(&self) -> Vec<Arc<Relation>> {
        self.own_tables_in(
            &self.catalog.schemas_of(self.cx.database()).map(|schema| schema.id).collect::<Vec<_>>(),
        )
    }

    /// Builds indexes again, in new spaces. A clustering index is the table itself, and is left alone.
    pub(super) fn reindex(&mut self, object: &ObjectName) -> Result<()> {
        let id = if object.kind == ObjectKind::Table {
            self.relation_named(&object.name)?.id
        } else {
            self.resolve(object)?
        };
        self.require_owner(id)?;
        let family = |id| {
            self.catalog
                .descendants(id)
                .into_iter()
                .filter(|table| table.id == id || table.bound.is_some())
                .cloned()
                .collect()
        };
        let tables = match object.kind {
            ObjectKind::Index => family(self.index(id)?.0.id),
            ObjectKind::Table if stores_rows(&*self.relation(id)?) => family(id),
            ObjectKind::Table => {
                bail!(WRONG_OBJECT_TYPE, "\"{}\" is not a table or materialized view", object.name.name)
            }
            ObjectKind::Schema => self.own_tables_in(&[id]),
            _ if id == self.cx.database() => self.own_tables(),
            _ => bail!(FEATURE_NOT_SUPPORTED, "can only reindex the currently open database"),
        };
        let mut chosen = vec![id];
        for table in tables {
            self.check_not_foreign_temporary(&table, "reindex")?;
            self.lock_table(&table, TableMode::AccessExclusive);
            self.change_relation(table.id, |table| {
                for index in &mut table.indexes {
                    if object.kind != ObjectKind::Index
                        || index.id == id
                        || index.parent.is_some_and(|parent| chosen.contains(&parent))
                    {
                        chosen.push(index.id);
                        super::index::discard_entries(index);
                    }
                }
            })?;
        }
        Ok(())
    }

    /// Rows are always in the order of their primary key, so CLUSTER only records its index.
    pub(super) fn cluster(&mut self, name: &Name, index: Option<&str>) -> Result<()> {
        let table = self.relation_named(name)?;
        self.require_owner(table.id)?;
        if index.is_some() {
            return self.cluster_on(&table, index);
        } else if table.indexes.iter().all(|index| !index.cluster_on) {
            bail!(UNDEFINED_OBJECT, "there is no previously clustered index for table \"{}\"", table.name);
        }
        Ok(())
    }

    /// The tables that VACUUM or ANALYZE applies to, with a warning for each that it skips.
    fn vacuum_targets(&self, names: &[(Name, Vec<String>)], verb: &str) -> Result<Vec<Arc<Relation>>> {
        let mut tables = if names.is_empty() { self.own_tables() } else { Vec::new() };
        for (name, columns) in names {
            let id = self.relation_or_index(name)?;
            match self
                .catalog
                .relation(id)
                .filter(|table| stores_rows(table) && self.require_owner(id).is_ok())
            {
                Some(table) => {
                    columns.iter().try_for_each(|column| column_of(table, column).map(drop))?;
                    tables.extend(self.catalog.descendants(id).into_iter().cloned());
                }
                // `vacuumdb` names every system table.
                None if id < quorate_catalog::oids::FIRST_USER => {}
                None => self.cx.warning(error!(
                    WARNING,
                    "skipping \"{}\" --- only a table's owner can {verb} it", name.name
                )),
            }
        }
        Ok(tables)
    }
}

/// Old versions are collected all the time, so only the ANALYZE part has anything to do.
pub(super) fn vacuum(cx: &Context, names: &[(Name, Vec<String>)], analyze: bool) -> Result<()> {
    if !analyze && names.iter().any(|(_, columns)| !columns.is_empty()) {
        bail!(FEATURE_NOT_SUPPORTED, "ANALYZE option must be specified when a column list is provided");
    }
    let tables =
        change_catalog(cx, |draft| draft.vacuum_targets(names, if analyze { "analyze" } else { "vacuum" }))?;
    tables
        .iter()
        .filter(|table| analyze && table.space.is_some())
        .try_for_each(|table| quorate_execute::analyze(&cx.nested(Vec::new())?, table))
}
