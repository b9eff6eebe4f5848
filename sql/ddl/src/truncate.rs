//! TRUNCATE, which gives tables new, empty spaces.

use quorate_catalog::{Oid, Privileges, RelationKind};
use quorate_syntax::ddl::{ObjectKind, TableName};
use quorate_txn::TableMode;
use quorate_values::{Result, bail, error};

use super::draft::Draft;
use super::lookup::{self, wrong_kind};
use super::{inheritance, sequence, temporary};

/// Gives a relation new, empty spaces.
pub(super) fn empty(draft: &mut Draft, id: Oid) {
    inheritance::family(draft, id, true, TableMode::AccessExclusive);
    draft.work_mut().empty(id);
    draft.touch(id);
}

pub(super) fn truncate(
    draft: &mut Draft,
    names: &[TableName],
    restart_identity: bool,
    cascade: bool,
) -> Result<()> {
    let mut tables = Vec::new();
    for TableName { name, only } in names {
        let table = lookup::relation_named(draft, name)?;
        if table.kind == RelationKind::Computed {
            lookup::require_owner(draft, table.id)?;
        } else if !table.is_table() {
            return Err(wrong_kind(&table.name, ObjectKind::Table));
        } else if *only && table.partitioning.is_some() {
            bail!(WRONG_OBJECT_TYPE, "cannot truncate only a partitioned table");
        }
        lookup::require(draft, table.id, Privileges::TRUNCATE)?;
        temporary::check_not_foreign_temporary(draft, &table, "truncate")?;
        let members =
            draft.catalog().descendants(table.id).into_iter().take(if *only { 1 } else { usize::MAX });
        for member in members.filter(|it| !draft.search_path().is_foreign(it)).cloned().collect::<Vec<_>>() {
            draft.locks_mut().table(&member, TableMode::AccessExclusive);
            tables.push(member.id);
        }
    }
    add_referencing_tables(draft, &mut tables, cascade)?;
    for id in tables {
        let table = draft.relation(id)?;
        temporary::check_not_foreign_temporary(draft, &table, "truncate")?;
        quorate_execute::write::forbid_pending_checks(draft.cx(), &table, "TRUNCATE")?;
        empty(draft, id);
        for sequence in
            sequence::owned_sequences(draft.catalog(), id).into_iter().filter(|_| restart_identity)
        {
            lookup::require_owner(draft, sequence)?;
            sequence::restart_sequence(draft, sequence, None)?;
        }
    }
    Ok(())
}

/// Every table that refers to one being truncated must be truncated too.
fn add_referencing_tables(draft: &mut Draft, tables: &mut Vec<Oid>, cascade: bool) -> Result<()> {
    let mut next = 0;
    while let Some(&id) = tables.get(next) {
        let targets = draft.catalog().ancestors(id).map(|ancestor| ancestor.id).chain([id]);
        let keys = targets.flat_map(|target| draft.catalog().foreign_keys_to(target));
        for from in keys.map(|(from, ..)| from.clone()).collect::<Vec<_>>() {
            if tables.contains(&from.id) {
                continue;
            } else if !cascade {
                return Err(error!(
                    FEATURE_NOT_SUPPORTED,
                    "cannot truncate a table referenced in a foreign key constraint"
                )
                .with_detail(format!("Table \"{}\" references \"{}\".", from.name, draft.relation(id)?.name))
                .with_hint(format!(
                    "Truncate table \"{}\" at the same time, or use TRUNCATE ... CASCADE.",
                    from.name
                )));
            }
            lookup::require(draft, from.id, Privileges::TRUNCATE)?;
            draft.messages_mut().notice(format!("truncate cascades to table \"{}\"", from.name));
            tables.push(from.id);
        }
        next += 1;
    }
    Ok(())
}
