//! All that is kept of a table's sample.

use std::sync::atomic::AtomicBool;

use quorate_catalog::tree::Expr;
use quorate_catalog::{Catalog, ExtendedStatistics, KeyPart, Object, Oid, Relation, SpaceId};
use quorate_context::{Context, layout};
use quorate_txn::{SpaceSize, TxnId};
use quorate_values::Result;
use quorate_values::encoding::hash::{hash_bytes, hash_integer};
use serde::{Deserialize, Serialize};

use super::distribution::{Distribution, distinct_values};
use super::sample::Sample;
use crate::table_space;

const MAX_COMMON_TERMS: usize = 2000;
const MAX_GROUPS: usize = 256;

/// An expression's index or statistics object, and its position there.
type ExpressionId = (Oid, usize);

/// What a table's definition makes worth summarizing, besides its columns.
#[derive(Default)]
pub struct Subjects<'a> {
    /// Each is *numbered* after the table's columns, which have their positions.
    pub expressions: Vec<(ExpressionId, &'a Expr)>,
    /// Sorted sets of numbers, each with whether it is a unique key.
    groups: Vec<(Vec<usize>, bool)>,
}

fn statistics_objects(catalog: &Catalog, table: Oid) -> impl Iterator<Item = &ExtendedStatistics> {
    catalog.referrers(table).filter_map(move |object| match object {
        Object::Statistics(object) if object.table == table && object.target != 0 => Some(&**object),
        _ => None,
    })
}

fn object_ids<'a>(catalog: &'a Catalog, table: &'a Relation) -> impl Iterator<Item = Oid> {
    let indexes = table.indexes.iter().map(|index| index.id);
    indexes.chain(statistics_objects(catalog, table.id).map(|object| object.id))
}

impl<'a> Subjects<'a> {
    /// The keys of indexes with their prefixes, and those of statistics objects with their subsets.
    pub fn of(catalog: &'a Catalog, table: &'a Relation) -> Self {
        let mut subjects = Subjects::default();
        for index in &table.indexes {
            let mut numbers = Vec::new();
            for (at, key) in index.keys.iter().enumerate() {
                numbers.push(match &key.part {
                    KeyPart::Column(number) => layout::position(*number),
                    KeyPart::Expression { expression, .. } => {
                        subjects.number(table, (index.id, at), expression)
                    }
                });
                let is_key = index.unique && index.predicate.is_none() && numbers.len() == index.keys.len();
                subjects.add_group(numbers.clone(), is_key);
            }
        }
        for object in statistics_objects(catalog, table.id) {
            let mut numbers = layout::positions(&object.columns);
            for (at, expression) in object.expressions.iter().enumerate() {
                numbers.push(subjects.number(table, (object.id, at), expression));
            }
            for subset in (1..1u32 << numbers.len()).rev() {
                let members = numbers.iter().enumerate().filter(|(at, _)| subset >> at & 1 == 1);
                subjects.add_group(members.map(|(_, number)| *number).collect(), false);
            }
        }
        subjects
    }

    fn number(&mut self, table: &Relation, id: ExpressionId, expression: &'a Expr) -> usize {
        let known = self.expressions.iter().position(|(_, known)| *known == expression);
        table.columns.len()
            + known.unwrap_or_else(|| {
                self.expressions.push((id, expression));
                self.expressions.len() - 1
            })
    }

    fn add_group(&mut self, mut members: Vec<usize>, is_key: bool) {
        members.sort_unstable();
        members.dedup();
        if let Some((_, known_as_key)) = self.groups.iter_mut().find(|(known, _)| *known == members) {
            *known_as_key |= is_key;
        } else if members.len() > 1 && self.groups.len() < MAX_GROUPS {
            self.groups.push((members, is_key));
        }
    }
}

/// Names a term, given what the keys of its entries start with.
pub fn term_hash(index: Oid, start: &[u8]) -> u64 {
    hash_bytes(start, index.into())
}

/// It is stored by position: a change of its fields needs a new key in the store.
#[derive(Default, Serialize, Deserialize)]
pub struct Summary {
    pub(super) space: SpaceId,
    /// In microseconds, or zero if the table has not been sampled.
    pub(super) taken_at: i64,
    /// What the store reported then, and the rows that the sample counted.
    pub(super) size: SpaceSize,
    pub rows: f64,
    /// The indexes and statistics objects that the table had.
    objects: Vec<Oid>,
    /// The type of each column, by position.
    types: Vec<Oid>,
    expressions: Vec<ExpressionId>,
    /// By [number](Subjects::expressions). There are none if the table was empty.
    distributions: Vec<Option<Distribution>>,
    /// Sorted sets of numbers, the largest first, each with how many distinct combinations it has.
    pub(crate) groups: Vec<(Vec<usize>, f64)>,
    /// The share of rows that have each common term, in order of [hash](term_hash), and of those that have another.
    common_terms: Vec<(u64, f32)>,
    rare_term: f32,
    /// The transaction whose uncommitted rows may be among those sampled.
    #[serde(skip)]
    pub(super) writer: Option<TxnId>,
    /// Set once the node has a newer one, which outdates the plans that used this.
    #[serde(skip)]
    pub(crate) is_superseded: AtomicBool,
}

impl Summary {
    pub(super) fn unsampled(table: &Relation, size: SpaceSize) -> Summary {
        Summary { space: table_space(table).id.0, size, rows: size.rows as f64, ..Summary::default() }
    }

    pub(super) fn new(
        cx: &Context,
        table: &Relation,
        subjects: &Subjects,
        sample: &Sample,
        size: SpaceSize,
    ) -> Result<Summary> {
        let rows = sample.table_rows;
        let mut summary = Summary {
            rows,
            objects: object_ids(cx.catalog(), table).collect(),
            types: table.columns.iter().map(|column| column.ty.oid).collect(),
            expressions: subjects.expressions.iter().map(|(id, _)| *id).collect(),
            ..Summary::unsampled(table, size)
        };
        if sample.rows.is_empty() {
            return Ok(summary);
        }
        let prefix = &sample.prefixes.positions;
        let improved = |members: &[usize], guess: f64| match prefix.get(..members.len()) {
            Some(leading) if leading.iter().all(|position| members.contains(position)) => {
                sample.prefixes.distinct(members.len(), rows, guess)
            }
            _ => guess,
        };
        let is_live = table.columns.iter().map(|column| !column.dropped);
        for (number, is_known) in is_live.chain(sample.computed.iter().copied()).enumerate() {
            cx.session().interrupts.share_thread()?;
            let cells = sample.rows.iter().map(|row| (&row.cells[number], row.run));
            let distribution =
                || Distribution::new(cells.collect(), rows, |guess| improved(&[number], guess));
            summary.distributions.push(is_known.then(distribution));
        }
        for (members, is_key) in &subjects.groups {
            cx.session().interrupts.share_thread()?;
            if members.iter().all(|&number| summary.distribution(number).is_some()) {
                let combinations = sample.rows.iter().map(|row| {
                    let add =
                        |hash, number: &usize| hash_integer(row.cells[*number].hash.cast_signed(), hash);
                    (members.iter().fold(0, add), row.run)
                });
                let counted =
                    || improved(members, distinct_values(combinations.collect(), sample.rows.len(), rows));
                summary.groups.push((members.clone(), if *is_key { rows } else { counted() }));
            }
        }
        summary.groups.sort_by_key(|(members, _)| std::cmp::Reverse(members.len()));
        summary.count_terms(sample);
        Ok(summary)
    }

    fn count_terms(&mut self, sample: &Sample) {
        let mut terms: Vec<u64> = sample.rows.iter().flat_map(|row| &row.terms).copied().collect();
        terms.sort_unstable();
        let mut counts: Vec<_> = terms.chunk_by(|a, b| a == b).map(|same| (same[0], same.len())).collect();
        counts.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
        let common = counts.partition_point(|(_, count)| *count > 1).min(MAX_COMMON_TERMS);
        let share = |count: usize| count as f32 / sample.rows.len() as f32;
        self.rare_term = counts.get(common).map_or(share(1), |(_, count)| share(*count)) / 2.0;
        self.common_terms = counts[..common].iter().map(|(term, count)| (*term, share(*count))).collect();
        self.common_terms.sort_unstable_by_key(|(term, _)| *term);
    }

    pub(super) fn is_sampled(&self) -> bool {
        self.taken_at != 0
    }

    /// Whether the table has no column, index or statistics object that it lacked when it was sampled.
    pub(super) fn covers(&self, catalog: &Catalog, table: &Relation) -> bool {
        table.columns.len() <= self.types.len()
            && object_ids(catalog, table).all(|id| self.objects.contains(&id))
    }

    pub(crate) fn distribution(&self, number: usize) -> Option<&Distribution> {
        self.distributions.get(number)?.as_ref()
    }

    /// The number of the column at a position, if the table had it then with the same type.
    pub(crate) fn column_number(&self, table: &Relation, position: usize) -> Option<usize> {
        (*self.types.get(position)? == table.columns[position].ty.oid).then_some(position)
    }

    pub(crate) fn expression_number(&self, id: ExpressionId) -> Option<usize> {
        Some(self.types.len() + self.expressions.iter().position(|known| *known == id)?)
    }

    pub fn column(&self, table: &Relation, position: usize) -> Option<&Distribution> {
        self.distribution(self.column_number(table, position)?)
    }

    /// Whether it tells of the terms of this index.
    pub(crate) fn has_terms(&self, index: Oid) -> bool {
        !self.distributions.is_empty() && self.objects.contains(&index)
    }

    /// The share of rows that have the term with this [hash](term_hash).
    pub(crate) fn term_share(&self, hash: u64) -> f64 {
        let found = self.common_terms.binary_search_by_key(&hash, |(term, _)| *term);
        found.map_or(self.rare_term, |at| self.common_terms[at].1).into()
    }
}
