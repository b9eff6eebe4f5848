//! TRUNCATE, which gives tables new, empty spaces.

use std::sync::Arc;

use quorate_catalog::{Oid, Operation, Privileges, Relation, RelationKind, Timing};
use quorate_context::Context;
use quorate_execute::write::{fire_truncate, forbid_pending_checks};
use quorate_syntax::ddl::{ObjectKind, TableName};
use quorate_txn::TableMode;
use quorate_values::{Result, bail, error};

use super::draft::Draft;
use super::locking::change_catalog;
use super::lookup::{self, wrong_kind};
use super::messages::Messages;
use super::{inheritance, sequence, temporary};

/// Gives a relation new, empty spaces.
pub(super) fn empty(draft: &mut Draft, id: Oid) {
    inheritance::family(draft, id, true, TableMode::AccessExclusive);
    draft.work_mut().empty(id);
    draft.touch(id);
}

pub(super) fn run(cx: &Context, names: &[TableName], restart_identity: bool, cascade: bool) -> Result<()> {
    let fire = |tables: &[Arc<Relation>], timing| {
        let mut triggered = tables.iter().filter(|table| !table.triggers.is_empty());
        triggered.try_for_each(|table| fire_truncate(&cx.nested(Vec::new())?, table, timing))
    };
    // Triggers must find the tables locked and still full, so a draft of its own takes the locks.
    let (mut tables, has_triggers) = change_catalog(cx, |draft| {
        let tables = lock_tables(draft, names, cascade)?;
        let mut triggers = tables.iter().flat_map(|table| &table.triggers);
        let has_triggers =
            triggers.any(|it| it.timing == Timing::Before && it.operations.contains(&Operation::Truncate));
        if !has_triggers {
            truncate(draft, &tables, restart_identity)?;
        }
        Ok((tables, has_triggers))
    })?;
    if has_triggers {
        fire(&tables, Timing::Before)?;
        tables = change_catalog(cx, |draft| {
            let tables = lock_tables(draft, names, cascade)?;
            *draft.messages_mut() = Messages::default();
            truncate(draft, &tables, restart_identity).map(|()| tables)
        })?;
    }
    let ids: Vec<_> = tables.iter().map(|table| table.id).collect();
    quorate_context::capture::record_truncation(&cx.nested(Vec::new())?, &ids, cascade, restart_identity)?;
    fire(&tables, Timing::After)
}

/// The tables that the statement empties, each once.
fn lock_tables(draft: &mut Draft, names: &[TableName], cascade: bool) -> Result<Vec<Arc<Relation>>> {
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
            if !tables.contains(&member.id) {
                tables.push(member.id);
            }
        }
    }
    add_referencing_tables(draft, &mut tables, cascade)?;
    let tables = tables.into_iter().map(|id| draft.relation(id)).collect::<Result<Vec<_>>>()?;
    for table in &tables {
        temporary::check_not_foreign_temporary(draft, table, "truncate")?;
        forbid_pending_checks(draft.cx(), table, "TRUNCATE")?;
        draft.locks_mut().table(table, TableMode::AccessExclusive);
    }
    Ok(tables)
}

fn truncate(draft: &mut Draft, tables: &[Arc<Relation>], restart_identity: bool) -> Result<()> {
    for id in tables.iter().map(|table| table.id) {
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
