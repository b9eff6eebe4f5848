//! Indexes of partitioned tables. Such an index stores nothing: each partition has an equal index that
//! names it as its parent.

use quorate_catalog::{Index, Oid, Relation};
use quorate_syntax::ast::Name;
use quorate_syntax::ddl::{ObjectKind, ObjectName};
use quorate_txn::TableMode;
use quorate_values::{Result, bail, error};

use super::constraint::{self, Reach};
use super::draft::Draft;
use super::index::{self, Enforces, index_moved};
use super::lookup;

/// Gives a partition its part of an index, or lets an equal index of its own serve.
pub(super) fn pass_index_down(
    draft: &mut Draft,
    parent: &Relation,
    index: &Index,
    partition: Oid,
) -> Result<()> {
    let table = draft.relation(partition)?;
    let wanted = index_moved(parent, &table, index)?;
    let enforces = Enforces::of(parent, index);
    let serves =
        |own: &&Index| own.parent.is_none() && !own.incomplete && can_serve(&table, own, &wanted, enforces);
    let part = match table.indexes.iter().find(serves) {
        Some(own) => own.id,
        None => index::define_index(draft, partition, wanted, enforces, Reach::Family)?,
    };
    link_index(draft, parent, index.id, part)
}

fn link_index(draft: &mut Draft, parent: &Relation, whole: Oid, part: Oid) -> Result<()> {
    let table = index::change_index(draft, part, |part| part.parent = Some(whole))?;
    let table = draft.relation(table)?;
    let Some((own, key)) = table.constraint_of_index(part).zip(parent.constraint_of_index(whole)) else {
        return Ok(());
    };
    constraint::change_constraint(draft, own.id, |own| {
        (own.parent, own.inherited, own.local) = (Some(key.id), 1, false)
    })
}

/// ALTER INDEX ... ATTACH PARTITION.
pub(super) fn attach_index(draft: &mut Draft, whole: Oid, part: &Name) -> Result<()> {
    let (parent, whole) = index::index_with_table(draft.catalog(), whole)?;
    if parent.partitioning.is_none() {
        bail!(
            WRONG_OBJECT_TYPE,
            "ALTER action ATTACH PARTITION cannot be performed on relation \"{}\"",
            whole.name
        );
    }
    let part =
        lookup::resolve(draft, &ObjectName { kind: ObjectKind::Index, name: part.clone(), arguments: None })?;
    let (table, part) = index::index_with_table(draft.catalog(), part)?;
    draft.locks_mut().table(&table, TableMode::ShareUpdateExclusive);
    if part.parent == Some(whole.id) {
        return Ok(());
    }
    let message = format!("cannot attach index \"{}\" as a partition of index \"{}\"", part.name, whole.name);
    let has_part = table.indexes.iter().any(|index| index.parent == Some(whole.id));
    if table.partition_of() != Some(parent.id) || part.parent.is_some() || has_part {
        bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "{message}");
    }
    if !can_serve(&table, &part, &index_moved(&parent, &table, &whole)?, Enforces::of(&parent, &whole)) {
        return Err(
            error!(INVALID_OBJECT_DEFINITION, "{message}").with_detail("The index definitions do not match.")
        );
    }
    link_index(draft, &parent, whole.id, part.id)?;
    complete_index(draft, whole.id)
}

/// Marks an index complete if every partition has its part, and then its own parent likewise.
fn complete_index(draft: &mut Draft, id: Oid) -> Result<()> {
    let (table, index) = index::index_with_table(draft.catalog(), id)?;
    let is_part = |part: &Index| part.parent == Some(id) && !part.incomplete;
    if !draft.catalog().children(table.id).all(|partition| partition.indexes.iter().any(is_part)) {
        return Ok(());
    }
    index::change_index(draft, id, |index| index.incomplete = false)?;
    index.parent.map_or(Ok(()), |parent| complete_index(draft, parent))
}

/// Whether a partition's own index can be its part of the parent's.
fn can_serve(table: &Relation, own: &Index, wanted: &Index, enforces: Enforces) -> bool {
    (&own.keys, &own.include, &own.predicate) == (&wanted.keys, &wanted.include, &wanted.predicate)
        && (own.unique, own.nulls_not_distinct, &own.method, &own.exclusion, own.deferral)
            == (wanted.unique, wanted.nulls_not_distinct, &wanted.method, &wanted.exclusion, wanted.deferral)
        && (enforces == Enforces::Nothing || Enforces::of(table, own) == enforces)
}
