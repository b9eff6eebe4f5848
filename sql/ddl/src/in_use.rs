//! Keeps a function's DDL off the tables of the statements that are waiting for that function.
//!
//! Those statements go on with the definitions and spaces that they began with. One that writes would miss a new index
//! or constraint, or put its rows where nobody will look again. It also follows foreign keys with those definitions.

use std::collections::BTreeSet;

use quorate_catalog::{Catalog, Oid};
use quorate_context::TableUse;
use quorate_syntax::ddl::{Ddl, ObjectChange, TableAction};
use quorate_txn::TableMode;
use quorate_values::{Error, Result, error};

use super::draft::Draft;

/// Whether the statement changes only names, comments or triggers. A running plan goes on with those that it has.
pub(super) fn spares_running_plans(statement: &Ddl) -> bool {
    let renames = |action: &TableAction| {
        matches!(action, TableAction::RenameColumn { .. } | TableAction::RenameConstraint { .. })
    };
    match statement {
        Ddl::Comment { .. } | Ddl::Trigger(_) => true,
        Ddl::AlterObject { change, .. } => !matches!(change, ObjectChange::Owner(_)),
        Ddl::AlterTable(statement) => statement.actions.iter().all(renames),
        _ => false,
    }
}

pub(super) fn in_use(what: std::fmt::Arguments) -> Error {
    error!(OBJECT_IN_USE, "cannot change {what} because it is being used by active queries in this session")
}

pub(super) fn check_not_in_use(draft: &Draft) -> Result<()> {
    if !draft.cx().session().is_nested() {
        return Ok(());
    }
    let before = draft.cx().catalog();
    let tables = with_linked_tables(before, &draft.cx().tables_in_use());
    for old in tables.into_iter().filter_map(|id| before.relation(id)) {
        let mode =
            draft.locks().tables().iter().filter(|lock| lock.table == old.id).map(|lock| lock.mode).max();
        let is_altered = draft.changed().contains(&old.id) && mode >= Some(TableMode::ShareUpdateExclusive);
        // A partition comes or goes without a change to its parent. A new foreign key only refers to the table.
        let is_repartitioned = old.partitioning.is_some()
            && mode >= Some(TableMode::ShareUpdateExclusive)
            && mode != Some(TableMode::ShareRowExclusive);
        let new = draft.catalog().relation(old.id).map(|new| &**new);
        if is_altered || is_repartitioned || draft.work().replaces_storage(old, new) {
            return Err(in_use(format_args!("\"{}\"", old.name)));
        }
    }
    Ok(())
}

/// The tables in use, and those that writing to them may read or change through foreign keys.
fn with_linked_tables(catalog: &Catalog, uses: &[TableUse]) -> BTreeSet<Oid> {
    let mut pending: Vec<_> = uses.iter().filter(|used| used.writes).map(|used| used.table).collect();
    let (mut written, mut read) = (BTreeSet::new(), BTreeSet::from_iter(uses.iter().map(|used| used.table)));
    while let Some(id) = pending.pop() {
        let Some(table) = catalog.relation(id).filter(|_| written.insert(id)) else { continue };
        let family = |id| catalog.descendants(id).into_iter().map(|member| member.id);
        read.extend(table.foreign_keys().flat_map(|(_, key)| family(key.referenced_table)));
        let targets = catalog.ancestors(id).map(|ancestor| ancestor.id).chain([id]);
        pending.extend(targets.flat_map(|target| catalog.foreign_keys_to(target)).map(|(from, ..)| from.id));
        if table.partitioning.is_some() {
            pending.extend(family(id));
        }
    }
    read.extend(written);
    read
}
