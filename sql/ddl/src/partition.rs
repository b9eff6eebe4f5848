//! Partition keys and bounds, ATTACH and DETACH. No key ever belongs to two partitions, and no row
//! stays in a partition that its key does not belong to.

use quorate_bind::Place;
use quorate_catalog::tree::ExprKind;
use quorate_catalog::{
    Catalog, ColumnNumber, KeyOrdering, KeyPart, Oid, PartitionBound, PartitionStrategy, Partitioning,
    RangeEdge, Relation,
};
use quorate_replication::ClusterVersion;
use quorate_syntax::ast;
use quorate_syntax::ast::{IndexElement, Name};
use quorate_syntax::ddl::{Bound, Edge};
use quorate_txn::TableMode;
use quorate_values::{Category, Result, Type, Value, bail, error};

use super::draft::{Draft, vanished};
use super::index::MAX_KEY_COLUMNS;
use super::inheritance::{self, check_lifetimes};
use super::work::{self, Validation};
use super::{foreign_key, index_key, lookup, partitioned_index};

/// Whether the table's partition key reads this column.
pub(super) fn is_key_column(table: &Relation, column: ColumnNumber) -> bool {
    table.partitioning.iter().flat_map(|partitioning| &partitioning.keys).any(|part| match part {
        KeyPart::Column(number) => *number == column,
        KeyPart::Expression { expression, .. } => expression.row_columns().contains(&column),
    })
}

pub(super) fn set_partition_key(
    draft: &mut Draft,
    id: Oid,
    strategy: PartitionStrategy,
    elements: &[IndexElement],
) -> Result<()> {
    if elements.len() > MAX_KEY_COLUMNS {
        bail!(TOO_MANY_COLUMNS, "cannot partition using more than {MAX_KEY_COLUMNS} columns");
    } else if strategy == PartitionStrategy::List && elements.len() > 1 {
        bail!(INVALID_OBJECT_DEFINITION, "cannot use \"list\" partition strategy with more than one column");
    }
    let table = draft.relation(id)?;
    let (mut keys, mut orderings) = (Vec::new(), Vec::new());
    for element in elements {
        let (part, ordering) = index_key::key_part(
            draft,
            &table,
            element,
            Place::PartitionKey(&table),
            quorate_context::indexing::btree(),
        )?;
        if let KeyPart::Expression { expression, .. } = &part
            && !expression.any(|part| matches!(part.kind, ExprKind::Column(_)))
        {
            bail!(INVALID_OBJECT_DEFINITION, "cannot use constant expression as partition key");
        }
        keys.push(part);
        orderings.push(ordering);
    }
    let is_upgraded = draft.cx().cluster().version() >= ClusterVersion::V2;
    if !is_upgraded || orderings.iter().all(|ordering| *ordering == KeyOrdering::default()) {
        orderings.clear();
    }
    let has_two_hashes = |key: &KeyPart| {
        let ty = key.ty(&table).base(draft.catalog()).unmodified();
        matches!(ty, Type::TIMETZ | Type::INET | Type::CIDR | Type::JSONB)
            || matches!(ty.category(draft.catalog()), Category::Array | Category::Composite)
    };
    let portable_hash = strategy == PartitionStrategy::Hash && keys.iter().any(has_two_hashes) && is_upgraded;
    let mut partitioning =
        Partitioning { strategy, keys, portable_hash, orderings, collations: Default::default() };
    partitioning.collations = super::key_collations::of_partitioning(draft.catalog(), &table, &partitioning)?;
    draft.change_relation(id, |table| table.partitioning = Some(partitioning))
}

/// Gives a table that is already a child its bound, and its parts of the parent's indexes and keys.
pub(super) fn become_partition(draft: &mut Draft, id: Oid, parent: Oid, bound: &Bound) -> Result<()> {
    let parent = draft.relation(parent)?;
    let bound = bind_bound(draft, &parent, bound)?;
    check_siblings(draft.catalog(), &parent, &draft.relation(id)?.name, &bound)?;
    // The new partition takes its keys from the default one, which must have none of them.
    let is_default = |table: &&std::sync::Arc<Relation>| table.bound == Some(PartitionBound::Default);
    let default = draft.catalog().children(parent.id).find(is_default).map(|table| table.id);
    for changed in default.into_iter().chain([id]) {
        for member in inheritance::family(draft, changed, false, TableMode::AccessExclusive) {
            draft.work_mut().validate(member, Validation::PartitionBound);
        }
    }
    draft.change_relation(id, |table| table.bound = Some(bound))?;
    for index in &parent.indexes {
        partitioned_index::pass_index_down(draft, &parent, index, id)?;
    }
    for (constraint, key) in parent.foreign_keys() {
        foreign_key::lock_referenced_table(draft, key.referenced_table)?;
        foreign_key::pass_foreign_key_down(draft, &parent, constraint, id)?;
    }
    super::trigger::pass_all_down(draft, &parent, id)?;
    lock_referencing_tables(draft, parent.id);
    Ok(())
}

/// Locks the tables whose foreign keys look for rows in this table's partitions, since their
/// writers must learn that the partitions have changed.
fn lock_referencing_tables(draft: &mut Draft, table: Oid) {
    let targets = draft.catalog().ancestors(table).map(|ancestor| ancestor.id).chain([table]);
    let keys = targets.flat_map(|target| draft.catalog().foreign_keys_to(target));
    for from in keys.map(|(from, ..)| from.clone()).collect::<Vec<_>>() {
        draft.locks_mut().table(&from, TableMode::ShareRowExclusive);
    }
}

fn bind_bound(draft: &Draft, parent: &Relation, bound: &Bound) -> Result<PartitionBound> {
    let partitioning = parent.partitioning.as_ref().ok_or_else(|| vanished(parent.id))?;
    Ok(match (partitioning.strategy, bound) {
        (PartitionStrategy::Hash, Bound::Default) => {
            bail!(INVALID_TABLE_DEFINITION, "a hash-partitioned table may not have a default partition")
        }
        (_, Bound::Default) => PartitionBound::Default,
        (PartitionStrategy::Hash, Bound::Hash { modulus, remainder }) => hash_bound(*modulus, *remainder)?,
        (PartitionStrategy::List, Bound::List(items)) => {
            let mut values = Vec::new();
            for item in items {
                let value = bound_value(draft, parent, &partitioning.keys[0], item)?;
                if !values.contains(&value) {
                    values.push(value);
                }
            }
            PartitionBound::List(values)
        }
        (PartitionStrategy::Range, Bound::Range { from, to }) => PartitionBound::Range {
            from: range_edges(draft, parent, &partitioning.keys, from, "FROM")?,
            to: range_edges(draft, parent, &partitioning.keys, to, "TO")?,
        },
        (strategy, _) => {
            let strategy = format!("{strategy:?}").to_lowercase();
            bail!(INVALID_TABLE_DEFINITION, "invalid bound specification for a {strategy} partition")
        }
    })
}

fn range_edges(
    draft: &Draft,
    parent: &Relation,
    keys: &[KeyPart],
    edges: &[Edge],
    clause: &str,
) -> Result<Vec<RangeEdge>> {
    if edges.len() != keys.len() {
        bail!(INVALID_TABLE_DEFINITION, "{clause} must specify exactly one value per partitioning column");
    }
    let mut bound: Vec<RangeEdge> = Vec::new();
    for (edge, key) in edges.iter().zip(keys) {
        let edge = match edge {
            Edge::Min => RangeEdge::Min,
            Edge::Max => RangeEdge::Max,
            Edge::Value(value) => match bound_value(draft, parent, key, value)? {
                Value::Null => bail!(INVALID_OBJECT_DEFINITION, "cannot specify NULL in range bound"),
                value => RangeEdge::Value(value),
            },
        };
        if let Some(last @ (RangeEdge::Min | RangeEdge::Max)) = bound.last().filter(|last| **last != edge) {
            let word = if *last == RangeEdge::Min { "MINVALUE" } else { "MAXVALUE" };
            bail!(DATATYPE_MISMATCH, "every bound following {word} must also be {word}");
        }
        bound.push(edge);
    }
    Ok(bound)
}

fn bound_value(draft: &Draft, parent: &Relation, key: &KeyPart, value: &ast::Expr) -> Result<Value> {
    let (binder, ty) = (draft.binder(), key.ty(parent));
    let Some(value) = binder.assign(binder.expression(value, Place::PartitionBound)?, ty)? else {
        let column = key.column().map_or("expression", |number| &parent.column(number).name);
        bail!(
            DATATYPE_MISMATCH,
            "specified value cannot be cast to type {} for column \"{column}\"",
            ty.name(draft.catalog())
        )
    };
    work::evaluate(draft.cx(), &value)
}

fn check_siblings(catalog: &Catalog, parent: &Relation, name: &str, bound: &PartitionBound) -> Result<()> {
    let collations = &parent.partitioning.as_ref().ok_or_else(|| vanished(parent.id))?.collations;
    let bound = &bound.collated(collations)?;
    if matches!(bound, PartitionBound::Range { from, to } if from >= to) {
        bail!(INVALID_OBJECT_DEFINITION, "empty range bound specified for partition \"{name}\"");
    }
    let siblings = catalog.children(parent.id).filter_map(|table| Some((&table.name, table.bound.as_ref()?)));
    let siblings =
        siblings.map(|(name, bound)| Ok((name, bound.collated(collations)?))).collect::<Result<Vec<_>>>()?;
    for (_, other) in &siblings {
        if let (PartitionBound::Hash { modulus: a, .. }, PartitionBound::Hash { modulus: b, .. }) =
            (bound, other)
            && a.max(b) % a.min(b) != 0
        {
            bail!(
                INVALID_OBJECT_DEFINITION,
                "every hash partition modulus must be a factor of the next larger modulus"
            );
        }
    }
    match siblings.iter().find(|(_, other)| bound.overlaps(other)) {
        Some((other, PartitionBound::Default)) => {
            bail!(
                INVALID_OBJECT_DEFINITION,
                "partition \"{name}\" conflicts with existing default partition \"{other}\""
            )
        }
        Some((other, _)) => {
            bail!(INVALID_OBJECT_DEFINITION, "partition \"{name}\" would overlap partition \"{other}\"")
        }
        None => Ok(()),
    }
}

pub(super) fn attach_partition(
    draft: &mut Draft,
    parent: &Relation,
    name: &Name,
    bound: &Bound,
) -> Result<()> {
    require_partitioned(parent)?;
    bind_bound(draft, parent, bound)?;
    let table = lookup::own_table(draft, name)?;
    draft.locks_mut().table(&table, TableMode::AccessExclusive);
    if table.bound.is_some() {
        bail!(WRONG_OBJECT_TYPE, "\"{}\" is already a partition", table.name);
    } else if table.of_type.is_some() {
        bail!(WRONG_OBJECT_TYPE, "cannot attach a typed table as partition");
    } else if !table.parents.is_empty() {
        bail!(WRONG_OBJECT_TYPE, "cannot attach inheritance child as partition");
    } else if table.partitioning.is_none() && draft.catalog().children(table.id).next().is_some() {
        bail!(WRONG_OBJECT_TYPE, "cannot attach inheritance parent as partition");
    }
    check_lifetimes(parent, &table, true)?;
    if let Some(extra) = table.live_columns().find(|column| parent.column_named(&column.name).is_none()) {
        let (table, extra, parent) = (&table.name, &extra.name, &parent.name);
        return Err(error!(
            DATATYPE_MISMATCH,
            "table \"{table}\" contains column \"{extra}\" not found in parent \"{parent}\""
        )
        .with_detail("The new partition may contain only the columns present in parent."));
    }
    inheritance::adopt(draft, parent, table.id)?;
    become_partition(draft, table.id, parent.id, bound)
}

pub(super) fn detach_partition(draft: &mut Draft, parent: &Relation, name: &Name) -> Result<()> {
    require_partitioned(parent)?;
    let table = lookup::relation_named(draft, name)?;
    if table.partition_of() != Some(parent.id) {
        bail!(
            UNDEFINED_TABLE,
            "relation \"{}\" is not a partition of relation \"{}\"",
            table.name,
            parent.name
        );
    }
    inheritance::family(draft, table.id, false, TableMode::AccessExclusive);
    lock_referencing_tables(draft, parent.id);
    // A check that a writer of the referenced table has deferred would no longer look in this table.
    for (_, key) in parent.foreign_keys() {
        foreign_key::lock_referenced_table(draft, key.referenced_table)?;
    }
    super::trigger::drop_copies(draft, &table)?;
    draft.work_mut().detach(table.id);
    inheritance::disown(draft, parent, table.id)
}

fn require_partitioned(table: &Relation) -> Result<()> {
    if table.partitioning.is_none() {
        bail!(INVALID_OBJECT_DEFINITION, "table \"{}\" is not partitioned", table.name);
    }
    Ok(())
}

fn hash_bound(modulus: i64, remainder: i64) -> Result<PartitionBound> {
    let Some(modulus) = u32::try_from(modulus).ok().filter(|modulus| *modulus > 0) else {
        bail!(
            INVALID_TABLE_DEFINITION,
            "modulus for hash partition must be an integer value greater than zero"
        )
    };
    match u32::try_from(remainder) {
        Ok(remainder) if remainder < modulus => Ok(PartitionBound::Hash { modulus, remainder }),
        _ => bail!(INVALID_TABLE_DEFINITION, "remainder for hash partition must be less than modulus"),
    }
}
