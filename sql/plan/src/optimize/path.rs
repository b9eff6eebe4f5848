//! Chooses how to scan a table: whole, or through ranges of one of its indexes.

use quorate_catalog::tree::BooleanTest;
use quorate_catalog::{Deferral, Index};
use quorate_context::indexing;
use quorate_context::layout::key_order;
use quorate_values::Result;
use quorate_values::encoding::key::{self, Order};

use super::estimate::{DISABLED_COST, SEEK_COST, conditions_cost, late_match_cost};
use super::inverted::{InvertedIndex, searched_share};
use super::{Goal, concatenate, order_conditions};
use crate::*;

/// Tables are costed as if they had at least this many rows. A small one may grow while its plan is in use,
/// and a scan by key locks less under SERIALIZABLE.
const MIN_COSTED_ROWS: f64 = 200.0;

/// A scan needs one more round trip for each so many rows that it reads, or fetches through an index.
const ROWS_PER_PAGE: f64 = 8192.0;
const ROWS_PER_FETCH: f64 = 512.0;

/// A comparison of rows is estimated by its first field, but the others may [narrow](crate::RowBound) its range further.
const ROW_BOUND_SHARE: f64 = 0.9;

const MAX_SCANNED_ARMS: usize = 8;

struct Candidate {
    path: Path,
    filter: Vec<Scalar>,
    ordered: bool,
    /// The index's keys, as far as `path` restricts them, or all of them if it is a search.
    keys: Vec<Scalar>,
    /// The conditions that the index's predicate settles or narrows.
    predicate: Vec<Scalar>,
    /// Whether each combination of listed values matches at most one row.
    unique: bool,
}

impl Planner<'_> {
    /// One scan or, for an `OR` whose arms suit different indexes, one for each arm.
    pub(super) fn best_scans(
        &mut self,
        scan: Scan,
        conditions: Vec<Scalar>,
        goal: &Goal,
    ) -> Result<PlanNode> {
        let is_short_or =
            |it: &Scalar| matches!(it, Scalar::Apply(Operation::Or, arms) if arms.len() <= MAX_SCANNED_ARMS);
        let Some(position) =
            conditions.iter().position(is_short_or).filter(|_| !scan.table.indexes.is_empty())
        else {
            return self.best_scan(scan, conditions, goal);
        };
        let single = self.best_scan(scan.clone(), conditions.clone(), goal)?;
        let mut others = conditions;
        let mut scans = Vec::new();
        for arm in others.remove(position).operands() {
            scans.push(self.best_scan(
                scan.clone(),
                [arm.clone().conjuncts(), others.clone()].concat(),
                &goal.unordered(),
            )?);
            // A row that several arms admit comes from the first of them.
            others.push(Scalar::unary(
                Operation::Not,
                Scalar::unary(Operation::Is(BooleanTest::True), arm.clone()),
            ));
        }
        let several = concatenate(scan.filled().collect(), None, scans, Goal::ALL);
        let is_cheaper =
            goal.cost(several.estimate, false) < goal.cost(single.estimate, single.ordered) / 2.0;
        Ok(if is_cheaper { several } else { single })
    }

    fn best_scan(&mut self, mut scan: Scan, mut conditions: Vec<Scalar>, goal: &Goal) -> Result<PlanNode> {
        let own: SlotSet = scan.filled().collect();
        order_conditions(&mut conditions);
        let mut candidates = Vec::new();
        if self.is_enabled("enable_indexscan") {
            for position in 0..scan.table.indexes.len() {
                candidates.extend(self.through_index(&scan, position, &conditions, &own, goal)?);
            }
        }
        candidates.extend(scan.system.identity.path(&conditions, &own).map(|path| Candidate {
            filter: conditions.iter().filter(|it| !path.conditions.contains(it)).cloned().collect(),
            path,
            ordered: false,
            keys: Vec::from_iter(scan.system.identity.ctid.map(Scalar::Slot)),
            predicate: Vec::new(),
            unique: true,
        }));
        // One primary key cannot be bettered, so the commonest statements need no statistics.
        let is_one_row = |candidate: &Candidate| {
            candidate.is_one_row()
                && candidate.path.index.is_some_and(|index| scan.table.indexes[index].clusters())
        };
        let (best, estimate) = match candidates.iter().position(is_one_row) {
            Some(point) => {
                (candidates.swap_remove(point), Estimate { rows: 1.0, startup: SEEK_COST, cost: SEEK_COST })
            }
            None => {
                let table_rows = self.study(&scan)?;
                let rows = (table_rows * self.selectivity(&conditions, &own)).max(1.0);
                let (keys, predicate) = Default::default();
                let whole = Candidate {
                    path: Path::default(),
                    filter: conditions,
                    ordered: false,
                    keys,
                    predicate,
                    unique: false,
                };
                let stops_early = goal.rows.is_some() && !goal.order.is_empty();
                let cost = |(candidate, estimate): &(Candidate, Estimate)| {
                    let hopes = stops_early && candidate.ordered && !candidate.filter.is_empty();
                    let kept = if hopes { self.selectivity(&candidate.filter, &own) } else { 1.0 };
                    goal.cost(*estimate, candidate.ordered) + late_match_cost(*estimate, kept)
                };
                let costed = |candidate| {
                    let estimate = self.estimate(&scan, &candidate, &own, table_rows, rows);
                    (candidate, estimate)
                };
                let whole = costed(whole);
                candidates
                    .into_iter()
                    .map(costed)
                    .fold(whole, |best, next| if cost(&next) < cost(&best) { next } else { best })
            }
        };
        let share = self.selectivity(&best.filter, &own);
        let wanted = goal.rows.filter(|_| best.ordered || goal.order.is_empty());
        scan.expected = wanted.map(|rows| (rows / share.max(f64::EPSILON)).ceil() as usize);
        (scan.path, scan.filter) = (best.path, best.filter);
        Ok(PlanNode {
            estimate,
            ordered: best.ordered,
            ..PlanNode::new(Step::Scan(Box::new(scan)), Vec::new())
        })
    }

    fn estimate(
        &self,
        scan: &Scan,
        candidate: &Candidate,
        own: &SlotSet,
        table_rows: f64,
        rows: f64,
    ) -> Estimate {
        let restricted =
            || candidate.keys.iter().zip(&candidate.path.keys).map(|(key, (_, known))| (key, known));
        let listed = |known: &[Restriction]| known.iter().map(|it| self.listed_now(it)).fold(1.0, f64::max);
        let seeks: f64 = restricted().map(|(_, known)| listed(known)).product();
        let share = self.keys_share(restricted().map(|(key, known)| (key, &known[..])));
        let mut read = table_rows * share * self.selectivity(&candidate.predicate, own);
        if let Some(search) = &candidate.path.search {
            let counted = candidate.path.conditions.iter().map(|it| self.term_share(it, own));
            read *= counted.product::<Option<f64>>().unwrap_or_else(|| {
                searched_share(search, &|position, known| self.key_share(&candidate.keys[position], known))
            });
        } else if candidate.path.keys.is_empty() {
            read = read.max(MIN_COSTED_ROWS);
        } else if candidate
            .path
            .conditions
            .iter()
            .any(|it| matches!(it, Scalar::Apply(Operation::CompareRows(_), _)))
        {
            read *= ROW_BOUND_SHARE;
        }
        let most = if candidate.unique { seeks } else { f64::MAX };
        let index = candidate.path.index.map(|position| &scan.table.indexes[position]);
        let needed = own.intersection(&self.referenced);
        let fetches = index
            .is_some_and(|index| index.space.is_some() && self.entry_columns(scan, index, &needed).is_none());
        let round_trip = self.round_trip(scan);
        let (waiting, fetching) = match fetches {
            true => (2.0 * round_trip, SEEK_COST + round_trip / ROWS_PER_FETCH),
            false => (round_trip, 0.0),
        };
        let per_row = 1.0 + conditions_cost(&candidate.filter) + round_trip / ROWS_PER_PAGE + fetching;
        let penalty = if index.is_none() && !candidate.path.by_ctid && !self.is_enabled("enable_seqscan") {
            DISABLED_COST
        } else {
            0.0
        };
        let penalty = penalty + candidate.path.nearest.as_ref().map_or(0.0, |it| it.startup_cost(read));
        Estimate {
            rows: rows.min(most),
            startup: penalty + waiting + SEEK_COST,
            cost: penalty + waiting + seeks * SEEK_COST + read.min(most) * per_row,
        }
    }

    /// A scan through an index, if it has all the wanted rows and helps to find or to order them.
    fn through_index(
        &mut self,
        scan: &Scan,
        position: usize,
        conditions: &[Scalar],
        own: &SlotSet,
        goal: &Goal,
    ) -> Result<Option<Candidate>> {
        let index = &scan.table.indexes[position];
        if index.incomplete || index.collations.is_outdated() || self.catalog.is_late(index.space) {
            return Ok(None);
        }
        let predicate = self.predicate(index, &scan.slots)?;
        if !self.implies(conditions, &predicate, own) {
            return Ok(None);
        }
        let filter = conditions.iter().filter(|condition| !predicate.contains(condition)).cloned().collect();
        let path = Path { index: Some(position), ..Path::default() };
        let keys = index
            .keys
            .iter()
            .enumerate()
            .map(|(at, key)| {
                Ok(collated(self.key_scalar(&key.part, &scan.slots)?, index.collations.of_key(at)))
            })
            .collect::<Result<Vec<_>>>()?;
        let mut candidate =
            Candidate { path, filter, ordered: false, keys: Vec::new(), predicate, unique: false };
        if let Some(classes) = indexing::inverted_classes(self.catalog, &scan.table, index)? {
            let env = self.context.map(|cx| cx as &dyn quorate_values::Environment);
            let inverted = InvertedIndex { keys: &keys, classes: &classes, own, env };
            if classes[0].sketching.is_none() {
                candidate.path.search = inverted.search(conditions, &mut candidate.path.conditions)?;
            }
            if candidate.path.search.is_none() {
                candidate.path.nearest = Nearest::giving(&goal.order, &classes, &keys, own).map(Box::new);
                (candidate.ordered, candidate.filter) = (true, conditions.to_vec());
                return Ok(candidate.path.nearest.is_some().then_some(candidate));
            }
            // Rows come in the order of their own keys. The search may read the table, so the predicate is tested too.
            let direction = direction(scan, index, Vec::new(), conditions, own, &goal.order);
            (candidate.ordered, candidate.path.reverse) = (direction.is_some(), direction == Some(true));
            (candidate.keys, candidate.filter) = (keys, conditions.to_vec());
            return Ok(Some(candidate));
        }
        self.restrict_keys(&mut candidate, index, &keys, own);
        let direction = if candidate.is_one_row() {
            Some(false)
        } else {
            direction(scan, index, keys, conditions, own, &goal.order)
        };
        (candidate.ordered, candidate.path.reverse) = (direction.is_some(), direction == Some(true));
        let helps = !candidate.keys.is_empty()
            || !candidate.predicate.is_empty()
            || (candidate.ordered && !goal.order.is_empty());
        Ok(helps.then_some(candidate))
    }

    /// Moves conditions from the filter into the path, key by key, until one is not bound to listed values.
    fn restrict_keys(&self, candidate: &mut Candidate, index: &Index, keys: &[Scalar], own: &SlotSet) {
        // After a list, the executor may leave out a key that would make too many ranges.
        let mut follows_list = false;
        let mut names_values = true;
        for (key, declared) in keys.iter().zip(&index.keys) {
            let mut known = Vec::new();
            candidate.filter.retain(|condition| {
                let Some((restriction, exact)) = Restriction::of(key, condition, own) else { return true };
                known.push(restriction);
                candidate.path.conditions.push(condition.clone());
                !exact || follows_list
            });
            if known.is_empty() {
                break;
            }
            let is_list = known.iter().any(Restriction::is_list);
            follows_list |= !known.iter().any(Restriction::is_single);
            names_values &= known
                .iter()
                .any(|it| it.is_list() && !matches!(it, Restriction::Null | Restriction::Union(_)));
            candidate.path.keys.push((key_order(declared), known));
            candidate.keys.push(key.clone());
            if !is_list {
                break;
            }
        }
        candidate.unique = index.unique
            && index.deferral == Deferral::NotDeferrable
            && names_values
            && candidate.keys.len() == keys.len();
        candidate.path.points = candidate.unique;
    }

    /// How to take the `needed` slots from an index's entries, if they are all there.
    pub(crate) fn entry_columns(&self, scan: &Scan, index: &Index, needed: &SlotSet) -> Option<EntryColumns> {
        if !matches!(indexing::inverted_classes(self.catalog, &scan.table, index), Ok(None)) {
            return None;
        }
        let mut missing = needed.intersection(
            &scan.slots.iter().copied().chain(scan.system.row).chain(scan.system.identity.xmin).collect(),
        );
        let mut claim = |number: Option<i16>| {
            let slot = Some(scan.slots[number? as usize - 1]).filter(|slot| missing.contains(*slot))?;
            missing = missing.difference(&SlotSet::from_iter([slot]));
            Some(slot)
        };
        let stored =
            index.keys.iter().map(|key| key.part.column()).chain(index.include.iter().copied().map(Some));
        let stored = Columns::in_order(stored.map(&mut claim));
        // A sort key cannot be read back as text.
        let primary = scan.table.clustering_index().filter(|index| index.collations.is_empty());
        let primary = primary.into_iter().flat_map(|index| &index.keys);
        let is_readable = |number: &i16| key::is_lossless(scan.table.column(*number).ty, self.catalog);
        let mut from_key: Vec<_> = primary.map(|key| claim(key.part.column().filter(is_readable))).collect();
        from_key.truncate(from_key.iter().rposition(Option::is_some).map_or(0, |last| last + 1));
        (missing.is_empty() && self.is_enabled("enable_indexonlyscan"))
            .then_some(EntryColumns { stored, from_key })
    }
}

impl Candidate {
    fn is_one_row(&self) -> bool {
        self.unique
            && self.path.keys.iter().all(|(_, known)| known.iter().any(|it| it.as_equality().is_some()))
    }
}

/// If scanning the index gives rows in the `wanted` order, whether it must be scanned backwards.
fn direction(
    scan: &Scan,
    index: &Index,
    keys: Vec<Scalar>,
    conditions: &[Scalar],
    own: &SlotSet,
    wanted: &[SortKey],
) -> Option<bool> {
    let is_fixed = |key: &Scalar| {
        (!key.reads(own) && !key.is_volatile())
            || Restriction::all_of(key, conditions, own).iter().any(|it| it.as_equality().is_some())
    };
    let is_never_null = |key: &Scalar| {
        let key = as_collated(key).map_or(key, |(_, text)| text);
        let column = scan.slots.iter().position(|slot| key.as_slot() == Some(*slot));
        column.is_some_and(|position| scan.table.columns[position].not_null)
            || key
                .as_slot()
                .is_some_and(|slot| conditions.iter().any(|it| it.rejects_null(&SlotSet::from_iter([slot]))))
    };
    // Entries with equal keys lie in the order of their rows' keys.
    let primary = scan.table.clustering_index().filter(|index| !index.collations.is_outdated());
    let row_key = primary.into_iter().flat_map(|index| {
        index.key_columns().into_iter().flatten().enumerate().map(|(at, number)| {
            let column = Scalar::Slot(scan.slots[number as usize - 1]);
            (collated(column, index.collations.of_key(at)), Order::ASCENDING)
        })
    });
    let mut stored: Vec<(Scalar, Order)> = Vec::new();
    for (key, order) in keys.into_iter().zip(index.keys.iter().map(key_order)).chain(row_key) {
        if !is_fixed(&key) && stored.iter().all(|(earlier, _)| *earlier != key) {
            stored.push((key, order));
        }
    }
    let wanted: Vec<_> = wanted.iter().filter(|key| !is_fixed(&key.scalar)).collect();
    if wanted.len() > stored.len() && primary.is_none() {
        return None;
    }
    [false, true].into_iter().find(|&reverse| {
        wanted.iter().zip(&stored).all(|(want, (key, order))| {
            want.scalar == *key
                && (want.order.descending != order.descending) == reverse
                && ((want.order.nulls_first != order.nulls_first) == reverse || is_never_null(key))
        })
    })
}
