//! Finds the partition that takes a row, and translates rows between a table and its descendants.

use std::borrow::Cow;
use std::sync::Arc;

use quorate_catalog::collation::KeyCollations;
use quorate_catalog::{Catalog, Oid, PartitionBound, RangeEdge, Relation};
use quorate_context::Context;
use quorate_values::encoding::hash::partition_hash;
use quorate_values::{Result, Value};
use rustc_hash::FxHashMap;

use super::index::KeyParts;
use super::violation;

/// The bounds of one table's partitions, arranged for search.
#[derive(Default)]
pub(super) struct Bounds {
    lists: FxHashMap<Value, Oid>,
    /// Each range partition's edges and id, in ascending order.
    ranges: Vec<(Vec<RangeEdge>, Vec<RangeEdge>, Oid)>,
    moduli: Vec<u64>,
    remainders: FxHashMap<(u64, u64), Oid>,
    portable_hash: bool,
    collations: KeyCollations,
    default: Option<Oid>,
}

impl Bounds {
    pub fn of(catalog: &Catalog, table: &Relation) -> Result<Self> {
        let Some(partitioning) = &table.partitioning else { return Ok(Self::default()) };
        let bounds = Self::new(catalog.children(table.id), partitioning.collations.clone())?;
        Ok(Self { portable_hash: partitioning.portable_hash, ..bounds })
    }

    fn new<'a>(
        partitions: impl IntoIterator<Item = &'a Arc<Relation>>,
        collations: KeyCollations,
    ) -> Result<Self> {
        let mut bounds = Self { collations, ..Self::default() };
        for partition in partitions {
            let id = partition.id;
            match partition.bound.as_ref().map(|bound| bound.collated(&bounds.collations)).transpose()? {
                None => {}
                Some(PartitionBound::Default) => bounds.default = Some(id),
                Some(PartitionBound::List(values)) => {
                    bounds.lists.extend(values.into_iter().map(|it| (it, id)))
                }
                Some(PartitionBound::Range { from, to }) => bounds.ranges.push((from, to, id)),
                Some(PartitionBound::Hash { modulus, remainder }) => {
                    bounds.moduli.push(u64::from(modulus));
                    bounds.remainders.insert((u64::from(modulus), u64::from(remainder)), id);
                }
            }
        }
        bounds.ranges.sort();
        bounds.moduli.sort_unstable();
        bounds.moduli.dedup();
        Ok(bounds)
    }

    pub fn find(&self, key: &[Value]) -> Result<Option<Oid>> {
        let key = &*self.collations.all_collated(key)?;
        let found = if !self.moduli.is_empty() {
            let hash = partition_hash(key, self.portable_hash);
            self.moduli.iter().find_map(|&modulus| self.remainders.get(&(modulus, hash % modulus))).copied()
        } else if !self.lists.is_empty() {
            self.lists.get(&key[0]).copied()
        } else if key.iter().any(Value::is_null) {
            None
        } else {
            let next = self.ranges.partition_point(|(_, to, _)| RangeEdge::compare(to, key).is_le());
            self.ranges
                .get(next)
                .filter(|(from, ..)| RangeEdge::compare(from, key).is_le())
                .map(|range| range.2)
        };
        Ok(found.or(self.default))
    }
}

/// Translates rows between two tables that match columns by name.
pub(super) struct ColumnMap {
    /// The position in the other table of each of ours; `None` if the layouts are the same.
    places: Option<Vec<Option<usize>>>,
    other_width: usize,
}

impl ColumnMap {
    pub fn new(ours: &Relation, other: &Relation) -> Self {
        let place = |at: usize| {
            let column = &ours.columns[at];
            other.column_named(&column.name).filter(|_| !column.dropped).map(|found| found.position())
        };
        let is_same = ours.id == other.id
            || (ours.columns.len() == other.columns.len()
                && (0..ours.columns.len()).all(|at| place(at) == Some(at)));
        let places = (!is_same).then(|| (0..ours.columns.len()).map(place).collect());
        Self { places, other_width: other.columns.len() }
    }

    pub fn is_identity(&self) -> bool {
        self.places.is_none()
    }

    /// Puts a row into the other table's layout. Columns that only that table has are taken from `base`, or are
    /// NULL.
    pub fn forward(&self, row: Vec<Value>, base: Option<&[Value]>) -> Vec<Value> {
        let Some(places) = &self.places else { return row };
        let mut other = base.map_or_else(|| vec![Value::Null; self.other_width], <[Value]>::to_vec);
        for (value, place) in row.into_iter().zip(places) {
            if let Some(place) = *place {
                other[place] = value;
            }
        }
        other
    }

    fn forward_borrowed<'a>(&self, row: &'a [Value]) -> Cow<'a, [Value]> {
        if self.is_identity() { row.into() } else { self.forward(row.to_vec(), None).into() }
    }

    /// The other's row in our layout.
    pub fn backward(&self, mut row: Vec<Value>) -> Vec<Value> {
        let Some(places) = &self.places else { return row };
        places.iter().map(|place| place.map_or(Value::Null, |at| std::mem::take(&mut row[at]))).collect()
    }
}

/// Chooses among the partitions of one table, for rows in the layout of a related table.
pub(super) struct Router {
    table: Arc<Relation>,
    columns: ColumnMap,
    key: KeyParts,
    bounds: Bounds,
}

impl Router {
    pub fn new(catalog: &Catalog, table: &Arc<Relation>, layout: &Relation) -> Result<Self> {
        Ok(Self {
            table: table.clone(),
            columns: ColumnMap::new(layout, table),
            key: KeyParts::new(
                catalog,
                table.partitioning.iter().flat_map(|partitioning| &partitioning.keys),
            )?,
            bounds: Bounds::of(catalog, table)?,
        })
    }

    pub fn find(&self, cx: &Context, row: &[Value]) -> Result<Option<Oid>> {
        self.bounds.find(&self.key.values(cx, &self.columns.forward_borrowed(row))?)
    }

    pub fn route(&self, cx: &Context, row: &[Value]) -> Result<Oid> {
        let key = self.key.values(cx, &self.columns.forward_borrowed(row))?;
        self.bounds.find(&key)?.ok_or_else(|| violation::no_partition(cx, &self.table, &key))
    }
}

/// Tests whether a row belongs in a table: whether each ancestor would route it that way.
pub(super) struct PartitionConstraint(Vec<(Router, Oid)>);

impl PartitionConstraint {
    pub fn new(catalog: &Catalog, table: &Relation) -> Result<Self> {
        let mut steps = Vec::new();
        let mut child = table;
        while let Some(parent) = child.partition_of().and_then(|parent| catalog.relation(parent)) {
            steps.push((Router::new(catalog, parent, table)?, child.id));
            child = parent;
        }
        Ok(Self(steps))
    }

    pub fn holds(&self, cx: &Context, row: &[Value]) -> Result<bool> {
        for (router, child) in &self.0 {
            if router.find(cx, row)? != Some(*child) {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// The tables that store the rows of `table` itself: its leaf partitions, but not its heirs.
pub(super) fn leaves<'a>(catalog: &'a Catalog, table: &'a Relation) -> Vec<&'a Relation> {
    if table.partitioning.is_none() {
        return vec![table];
    }
    catalog
        .descendants(table.id)
        .into_iter()
        .map(|member| &**member)
        .filter(|member| member.space.is_some())
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bounds(bounds: impl IntoIterator<Item = PartitionBound>) -> Bounds {
        let partition = |(bound, id)| Arc::new(Relation { id, bound: Some(bound), ..Relation::default() });
        Bounds::new(&bounds.into_iter().zip(1..).map(partition).collect::<Vec<_>>(), KeyCollations::default())
            .unwrap()
    }

    #[test]
    fn ranges_include_their_start_and_leave_gaps_and_nulls_to_the_default() {
        let edge = |value| vec![RangeEdge::Value(Value::Int(value))];
        let bounds = bounds([
            PartitionBound::Range { from: edge(20), to: vec![RangeEdge::Max] },
            PartitionBound::Range { from: edge(0), to: edge(10) },
            PartitionBound::Default,
        ]);
        let found =
            [-1, 0, 9, 10, 19, 20, i64::MAX].map(|key| bounds.find(&[Value::Int(key)]).unwrap().unwrap());
        assert_eq!(found, [3, 2, 2, 3, 3, 1, 1]);
        assert_eq!(bounds.find(&[Value::Null]).unwrap(), Some(3));
    }

    #[test]
    fn mixed_moduli_take_every_key() {
        let hash = |modulus, remainder| PartitionBound::Hash { modulus, remainder };
        let bounds = bounds([hash(2, 0), hash(4, 1), hash(4, 3)]);
        let mut found: Vec<_> = (0..100).map(|key| bounds.find(&[Value::Int(key)]).unwrap()).collect();
        found.sort();
        found.dedup();
        assert_eq!(found, [Some(1), Some(2), Some(3)]);
    }
}
