//! Records the collations that indexes and partitions are arranged by.
//!
//! An index gets them when its entries are about to be written for the first time, or all over again. In between
//! they never change, so whatever an earlier release built, or a backup brought, is read as it lies.

use quorate_bind::collation::order_of_key;
use quorate_catalog::collation::{CollationId, KeyCollations};
use quorate_catalog::{Catalog, Index, IndexKey, KeyPart, Oid, PartitionStrategy, Partitioning, Relation};
use quorate_context::indexing;
use quorate_values::collation::Collation;
use quorate_values::{Result, bail, error};

use super::draft::Draft;
use super::work::Validation;

/// Does so for the indexes that a finished draft is going to build.
pub(super) fn settle(draft: &mut Draft) -> Result<()> {
    for id in draft.changed().clone() {
        let Some(table) = draft.catalog().relation(id).cloned() else { continue };
        let old = draft.cx().catalog().relation(id);
        let is_copy = old.is_none() && table.space.is_some();
        for (position, index) in table.indexes.iter().enumerate() {
            let is_new = !is_copy && old.is_none_or(|old| old.index(index.id).is_none());
            if !is_new && !draft.work().is_rewritten(id) {
                continue;
            }
            let collations = of_index(draft.catalog(), &table, index)?;
            check_equal_keys_meet(&table, index, &collations)?;
            if collations != index.collations {
                draft.change_relation(id, |table| table.indexes[position].collations = collations)?;
            }
        }
    }
    Ok(())
}

fn of_index(catalog: &Catalog, table: &Relation, index: &Index) -> Result<KeyCollations> {
    // A class that makes terms of its own is given the text itself.
    let is_plain =
        |key: &IndexKey| indexing::key_class(catalog, table, index, key).is_some_and(|it| !it.is_ordered());
    let keys = index.keys.iter().map(|key| (&key.part, key.collation, key.operator_class.as_deref()));
    let all = of_keys(catalog, table, keys, indexing::method(index).can_order)?;
    let kept =
        index.keys.iter().enumerate().map(|(at, key)| all.of_key(at).filter(|_| !is_plain(key)).cloned());
    Ok(KeyCollations::new(kept.collect()))
}

pub(super) fn of_partitioning(
    catalog: &Catalog,
    table: &Relation,
    by: &Partitioning,
) -> Result<KeyCollations> {
    of_keys(catalog, table, by.declared_keys(), by.strategy == PartitionStrategy::Range)
}

/// Each key comes with the collation and the operator class that it declares. Keys that need not be `ordered`, and
/// those of the classes for patterns, are collated only if equality needs that.
fn of_keys<'a>(
    catalog: &Catalog,
    table: &Relation,
    keys: impl Iterator<Item = (&'a KeyPart, Option<CollationId>, Option<&'a str>)>,
    ordered: bool,
) -> Result<KeyCollations> {
    let mut collations = Vec::new();
    for (part, declared, class) in keys {
        let for_patterns = class.filter(|class| class.contains("_pattern_"));
        let collation = order_of_key(catalog, table, part, declared, for_patterns.is_some())?;
        let is_deterministic = collation.as_ref().is_none_or(Collation::is_deterministic);
        if let (Some(class), false) = (for_patterns, is_deterministic) {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "nondeterministic collations are not supported for operator class \"{class}\""
            );
        }
        collations.push(collation.filter(|_| !is_deterministic || (ordered && for_patterns.is_none())));
    }
    Ok(KeyCollations::new(collations))
}

/// Each partition enforces uniqueness alone, so keys that the index takes for equal must be routed alike.
fn check_equal_keys_meet(table: &Relation, index: &Index, collations: &KeyCollations) -> Result<()> {
    let Some(partitioning) = table.partitioning.as_ref().filter(|_| index.unique) else { return Ok(()) };
    for (position, part) in partitioning.keys.iter().enumerate() {
        let routes_alike = |at: usize| {
            let equality = collations.of_key(at).and_then(Collation::for_equality);
            equality.is_none() || equality == partitioning.collations.of_key(position)
        };
        if !index.keys.iter().enumerate().any(|(at, key)| key.part == *part && routes_alike(at)) {
            let message = "unique constraint on partitioned table must include all partitioning columns";
            return Err(error!(FEATURE_NOT_SUPPORTED, "{message}")
                .with_detail("The index has a nondeterministic collation that the partition key lacks."));
        }
    }
    Ok(())
}

/// Has a table that was arranged by another version of the sort keys copied, and its partitions' rows checked.
pub(super) fn renew(draft: &mut Draft, id: Oid) -> Result<()> {
    let table = draft.relation(id)?;
    if table.indexes.iter().any(|index| index.collations.is_outdated()) {
        draft.work_mut().rewrite(id);
    }
    if table.partitioning.as_ref().is_some_and(|by| by.collations.is_outdated()) {
        draft.change_relation(id, |table| {
            table.partitioning.iter_mut().for_each(|by| by.collations = by.collations.renewed())
        })?;
        let members: Vec<_> = draft.catalog().descendants(id).iter().map(|member| member.id).collect();
        members.into_iter().for_each(|member| draft.work_mut().validate(member, Validation::PartitionBound));
    }
    Ok(())
}
