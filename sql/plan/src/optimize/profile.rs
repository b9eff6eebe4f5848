//! Ties a table's summary to the scalars of one plan.

use std::cell::RefCell;
use std::sync::Arc;

use quorate_catalog::{Index, Oid, SpaceId};
use quorate_context::indexing;
use quorate_values::Result;
use quorate_values::index::OperatorClass;
use rustc_hash::{FxHashMap, FxHashSet};

use super::estimate::{GUESSED_DISTINCT, GUESSED_ROWS};
use crate::generic::Sensitivity;
use crate::statistics::{Distribution, Statistics, Subjects, Summary, TableStatistics};
use crate::*;

/// What is known of a column or an expression, in the partition or table that was studied last.
pub struct Profile {
    pub(super) table: Arc<TableStatistics>,
    /// The first slot of this mention of the table.
    mention: Slot,
    /// Its number in the table's summary.
    number: Option<usize>,
    unique: bool,
    /// Whether row security hides some of the values from the user.
    pub(super) is_secret: bool,
    /// The rows and the distinct values of all the partitions that have been studied.
    pub(super) total_rows: f64,
    pub(super) total_distinct: f64,
}

/// An inverted index whose terms have been counted.
pub struct TermProfile {
    pub summary: Arc<Summary>,
    pub index: Oid,
    pub keys: Vec<Scalar>,
    pub classes: Vec<&'static OperatorClass>,
}

/// What the planner has learnt for its estimates, besides the profiles of slots.
#[derive(Default)]
pub struct Knowledge {
    tables: FxHashMap<SpaceId, Arc<TableStatistics>>,
    /// How many partitions have been sampled for this plan.
    sampled: usize,
    studied: FxHashSet<(Slot, SpaceId)>,
    expressions: Vec<(Scalar, Profile)>,
    pub(super) terms: Vec<Arc<TermProfile>>,
    /// The shares of conditions that have been tried on a table's kept values.
    pub(super) tried: RefCell<Vec<(SpaceId, Scalar, Option<f64>)>>,
    /// Whether estimates may use the values of the statement's parameters. The plan stays right for any others.
    pub peeks: bool,
    pub sensitivities: RefCell<Vec<Sensitivity>>,
}

impl Knowledge {
    pub fn summaries(&self) -> Vec<Arc<Summary>> {
        self.tables.values().map(|table| table.summary.clone()).collect()
    }
}

impl Profile {
    pub(super) fn distribution(&self) -> Option<&Distribution> {
        self.table.summary.distribution(self.number?)
    }

    pub(super) fn distinct(&self) -> f64 {
        let rows = self.table.rows;
        match self.distribution() {
            Some(known) if self.unique => rows * (1.0 - known.null_share),
            Some(known) => known.distinct_after(self.table.growth()).min(rows),
            None if self.unique => rows,
            None => GUESSED_DISTINCT.min(rows),
        }
        .max(1.0)
    }

    pub(super) fn not_null_share(&self) -> f64 {
        1.0 - self.distribution().map_or(0.0, |known| known.null_share)
    }

    /// The share of rows with a value that is not known.
    pub(super) fn one_value(&self) -> f64 {
        (self.not_null_share() / self.distinct()).max(0.5 / self.table.rows)
    }

    pub(super) fn sensitivity(&self, restrictions: &[Restriction]) -> Option<Sensitivity> {
        let (table, restrictions) = (self.table.clone(), restrictions.to_vec());
        Some(Sensitivity::Values { table, number: self.number?, restrictions })
    }

    /// Counts in the partitions that were studied before. They share their values, unless they have many.
    fn after(mut self, earlier: Option<&Profile>, is_new: bool) -> Profile {
        let (rows, distinct) = (self.table.rows, self.distinct());
        let has_many = self.unique || self.distribution().is_some_and(|it| it.distinct_share().is_some());
        (self.total_rows, self.total_distinct) = match earlier {
            None => (rows, distinct),
            Some(earlier) if !is_new => (earlier.total_rows, earlier.total_distinct),
            Some(earlier) if has_many => (earlier.total_rows + rows, earlier.total_distinct + distinct),
            Some(earlier) => (earlier.total_rows + rows, earlier.total_distinct.max(distinct)),
        };
        self
    }
}

/// By what factor these have fewer combinations of values than if they were independent.
pub(super) fn correlation(profiles: &[&Profile]) -> f64 {
    if profiles.len() < 2 {
        return 1.0;
    }
    let mut sorted = profiles.to_vec();
    sorted.sort_by_key(|profile| (profile.mention, profile.number));
    let of_table = |members: &[&Profile]| {
        let (table, mut rest, mut together) = (&members[0].table, members.to_vec(), 1.0);
        for (group, distinct) in &table.summary.groups {
            if group.iter().all(|number| rest.iter().any(|profile| profile.number == Some(*number))) {
                let grouped =
                    rest.extract_if(.., |it| it.number.is_some_and(|number| group.contains(&number)));
                together *= grouped.map(Profile::distinct).fold(*distinct, f64::max);
            }
        }
        let product = |profiles: &[&Profile]| profiles.iter().map(|it| it.distinct()).product::<f64>();
        (product(members) / (together * product(&rest)).min(table.rows)).clamp(1.0, 1e100)
    };
    sorted.chunk_by(|a, b| a.mention == b.mention).map(of_table).product()
}

impl Planner<'_> {
    /// Learns what there is to know of a scan's columns, and returns its table's rows.
    pub(super) fn study(&mut self, scan: &Scan) -> Result<f64> {
        let (Some(cx), space) = (self.context, table_space(&scan.table).id.0) else {
            return Ok(GUESSED_ROWS);
        };
        let table = match self.knowledge.tables.get(&space) {
            Some(known) => known.clone(),
            None => {
                Statistics::of_node(cx).of(cx, &scan.table, self.evaluator, &mut self.knowledge.sampled)?
            }
        };
        self.knowledge.tables.insert(space, table.clone());
        let Some(&mention) = scan.slots.first() else { return Ok(table.rows) };
        if self.profiles.get(&mention).is_some_and(|known| known.table.space == space) {
            return Ok(table.rows);
        }
        let is_new = self.knowledge.studied.insert((mention, space));
        let is_secret = quorate_context::access::row_security_applies(cx, &scan.table);
        let profile = |number, unique| Profile {
            table: table.clone(),
            mention,
            number,
            unique,
            is_secret,
            total_rows: 0.0,
            total_distinct: 0.0,
        };
        for (column, &slot) in scan.table.columns.iter().zip(&scan.slots) {
            let is_key = |index: &Index| {
                index.unique
                    && index.predicate.is_none()
                    && matches!(&index.keys[..], [key] if key.part.column() == Some(column.number))
            };
            let number = table.summary.column_number(&scan.table, column.position());
            let new = profile(number, scan.table.indexes.iter().any(is_key))
                .after(self.profiles.get(&slot), is_new);
            self.profiles.insert(slot, new);
        }
        for (id, expression) in Subjects::of(self.catalog, &scan.table).expressions {
            let number =
                table.summary.expression_number(id).filter(|&at| table.summary.distribution(at).is_some());
            let Some(scalar) = number.and_then(|_| self.row_scalar(expression, &scan.slots).ok()) else {
                continue;
            };
            let earlier = self.knowledge.expressions.extract_if(.., |(known, _)| *known == scalar).next();
            let new = profile(number, false).after(earlier.as_ref().map(|(_, earlier)| earlier), is_new);
            self.knowledge.expressions.push((scalar, new));
        }
        for index in scan.table.indexes.iter().filter(|index| table.summary.has_terms(index.id)) {
            let Some(classes) = indexing::inverted_classes(self.catalog, &scan.table, index)? else {
                continue;
            };
            let keys = index.keys.iter().map(|key| self.key_scalar(&key.part, &scan.slots));
            let keys = keys.collect::<Result<Vec<_>>>()?;
            self.knowledge.terms.retain(|known| known.keys != keys || known.classes[0].oid != classes[0].oid);
            let summary = table.summary.clone();
            self.knowledge.terms.push(Arc::new(TermProfile { summary, index: index.id, keys, classes }));
        }
        Ok(table.rows)
    }

    /// The profile of just this scalar, whose values its distribution holds.
    pub(super) fn exact_profile(&self, scalar: &Scalar) -> Option<&Profile> {
        match scalar {
            Scalar::Slot(slot) => self.profiles.get(slot),
            _ => self
                .knowledge
                .expressions
                .iter()
                .find(|(known, _)| known == scalar)
                .map(|(_, profile)| profile),
        }
    }

    /// A profile that tells how many values the scalar has.
    pub(super) fn profile(&self, scalar: &Scalar) -> Option<&Profile> {
        self.exact_profile(scalar).or_else(|| match scalar {
            Scalar::Apply(Operation::Cast(_) | Operation::Collate(_), operands) => self.profile(&operands[0]),
            _ => None,
        })
    }
}
