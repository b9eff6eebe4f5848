//! The rows that a write or a `FOR UPDATE` acts on, and how a newer version of one is tested again.
//!
//! Under READ COMMITTED a row may have changed by the time its lock is granted. As in PostgreSQL, the
//! conditions are then evaluated on the new version, with the same rows of all other tables. A subquery is run
//! again, unless it is of the simple kinds that PostgreSQL turns into joins.

use std::sync::Arc;

use quorate_catalog::tree::{self, Action, ExprKind, Modify, Query, RowLock};
use quorate_catalog::{Oid, Relation};
use quorate_txn::TableMode;
use quorate_values::{Error, Result, Text};
use rustc_hash::FxHashMap;

use super::scalar::slots_of;
use super::translate::Rows;
use super::*;

/// The rows that drive a write.
pub struct Source {
    pub node: PlanNode,
    is_point: bool,
    /// The target's rows, and the slot of each as it is stored. `None` for an `INSERT`.
    pub target: Option<(TargetRows, Slot)>,
    /// The slots, other than the target's, that the write reads.
    pub carried: Vec<Slot>,
    pub recheck: Recheck,
}

/// Identifies the stored row behind some slots.
#[derive(Clone)]
pub struct TargetRows {
    pub table: Slot,
    pub key: Slot,
    pub identity: Identity,
    /// Each table that stores such rows, and how to decode all their columns.
    pub members: FxHashMap<Oid, (Arc<Relation>, Columns)>,
    pub columns: Vec<Slot>,
}

#[derive(Clone)]
pub struct Lock {
    pub tables: Vec<(TargetRows, RowLock)>,
    pub recheck: Recheck,
    /// The slots that a recheck may change.
    pub affected: Vec<Slot>,
}

#[derive(Clone, Default)]
pub struct Recheck(pub Vec<RecheckStep>);

#[derive(Clone)]
pub enum RecheckStep {
    Require(Scalar),
    Compute(Slot, Scalar),
    /// What the nullable side of an outer join must pass, and its slots.
    NullUnless(Recheck, Vec<Slot>),
}

impl TargetRows {
    pub(super) fn of(scans: &PlanNode, system: SystemSlots) -> Result<TargetRows> {
        let (table, key) =
            system.table.zip(system.key).ok_or_else(|| Error::internal("a scan yields no keys"))?;
        let (mut members, mut columns) = (FxHashMap::default(), SlotSet::default());
        scans.walk(&mut |node| {
            if let Step::Scan(scan) = &node.step {
                columns.extend(scan.columns.slots());
                members.insert(scan.table.id, (scan.table.clone(), scan.columns.clone()));
            }
        });
        columns.extend(system.identity.slots());
        Ok(TargetRows { table, key, identity: system.identity, members, columns: columns.to_vec() })
    }
}

impl Lock {
    pub(super) fn new(tables: Vec<(TargetRows, RowLock)>, input: &PlanNode) -> Lock {
        let mut affected = tables.iter().flat_map(|(rows, _)| rows.columns.iter().copied()).collect();
        let mut recheck = Recheck::default();
        recheck.gather(input, &mut affected);
        Lock { tables, recheck, affected: affected.to_vec() }
    }
}

impl Recheck {
    /// Adds what a translated `FROM` and `WHERE` do with the `changed` slots, and adds to those what it computes.
    fn gather(&mut self, node: &PlanNode, changed: &mut SlotSet) {
        if let Step::Barrier { recheck } = &node.step
            && !recheck.is_empty()
        {
            return self.require(recheck, changed);
        }
        if matches!(node.step, Step::Filter(_) | Step::Project(_) | Step::Join(_) | Step::Barrier { .. }) {
            self.gather(&node.inputs[0], changed);
        }
        match &node.step {
            Step::Filter(conditions) => self.require(conditions, changed),
            Step::Join(join) => self.gather_join(join, &node.inputs[1], changed),
            Step::Project(columns) => {
                for (slot, scalar) in columns {
                    if scalar.reads(changed) {
                        changed.insert(*slot);
                        self.0.push(RecheckStep::Compute(*slot, scalar.clone()));
                    }
                }
            }
            _ => {}
        }
    }

    fn gather_join(&mut self, join: &Join, inner: &PlanNode, changed: &mut SlotSet) {
        match (join.kind, &join.subquery) {
            (_, Some(subquery)) => self.require(std::slice::from_ref(subquery), changed),
            (JoinKind::Inner | JoinKind::Semi, None) => {
                self.gather(inner, changed);
                self.require(&join.conditions, changed);
            }
            (JoinKind::Left, None) => {
                let mut nullable = Recheck::default();
                nullable.gather(inner, changed);
                if nullable.0.is_empty() && !slots_of(&join.conditions).overlaps(changed) {
                    return;
                }
                // Where the join had found no row, its other conditions tell.
                *changed = changed.union(&inner.filled());
                nullable.require(&join.conditions, changed);
                self.0.push(RecheckStep::NullUnless(nullable, inner.filled().to_vec()));
            }
            (JoinKind::Right | JoinKind::Full, None) => self.gather(inner, changed),
            (JoinKind::Anti, None) => {}
        }
    }

    pub(super) fn require(&mut self, conditions: &[Scalar], changed: &SlotSet) {
        self.0.extend(conditions.iter().filter(|it| it.reads(changed)).cloned().map(RecheckStep::Require));
    }

    pub(super) fn scalars(&self) -> impl Iterator<Item = &Scalar> {
        self.0.iter().flat_map(|step| match step {
            RecheckStep::Require(scalar) | RecheckStep::Compute(_, scalar) => vec![scalar],
            RecheckStep::NullUnless(nullable, _) => nullable.scalars().collect(),
        })
    }
}

impl Source {
    /// Whether the only condition names one primary key of the target, so that locking it needs no read.
    pub fn is_point(&self) -> bool {
        self.is_point
    }
}

fn names_one_row(node: &PlanNode) -> bool {
    match &node.step {
        Step::Scan(scan) => scan.is_point() && scan.filter.is_empty(),
        // Pruning usually leaves one partition, but a partition's own primary key need not include the partition key.
        Step::Append { pruning: Some(_), .. } => node.inputs.iter().all(names_one_row),
        _ => false,
    }
}

impl Planner<'_> {
    /// The rows to be inserted, and their columns.
    pub fn query_source(&mut self, query: &Query) -> Result<(Source, Vec<Scalar>)> {
        let Rows { node, outputs } = self.query(query)?;
        let node = self.complete(node, slots_of(&outputs), None)?;
        Ok((
            Source { node, is_point: false, target: None, carried: Vec::new(), recheck: Recheck::default() },
            outputs,
        ))
    }

    /// The rows of an `UPDATE`, `DELETE` or `MERGE`, joined with their targets.
    pub fn target_source(&mut self, modify: &Modify) -> Result<Source> {
        let target = &modify.target;
        let table = self.relation(target.table)?;
        let alias = Text::new(target.alias.as_ref().unwrap_or(&table.name));
        let (scans, system) = self.table(target.id, table, alias, target.only, TableMode::RowExclusive)?;
        let rows = TargetRows::of(&scans, system)?;
        let stored = system.row.ok_or_else(|| Error::internal("a scan yields no stored rows"))?;
        let own = scans.filled();
        let scans = self.behind_barriers(scans, &target.barriers, true)?;
        let mut recheck = Recheck::default();
        let node = match &modify.action {
            Action::Update { from: others, filter, .. } | Action::Delete { using: others, filter } => {
                let joined = match others[..] {
                    [] => scans,
                    _ => scans.join(JoinKind::Inner, self.joined_items(others)?, Vec::new()),
                };
                let node = self.restrict(joined, filter.as_ref())?;
                recheck.gather(&node, &mut own.clone());
                node
            }
            Action::Merge(merge) => {
                let source = self.item(&merge.source, false)?;
                let conditions = self.conditions(Some(&merge.condition))?;
                recheck.gather(&scans, &mut own.clone());
                recheck.require(&conditions, &own);
                let inserts = merge.clauses.iter().any(|clause| !clause.matched);
                source.join(if inserts { JoinKind::Left } else { JoinKind::Inner }, scans, conditions)
            }
            Action::Insert(_) => return Err(Error::internal("an INSERT reads no target rows")),
        };
        let read = self.slots_named(modify).union(&slots_of(recheck.scalars()));
        let carried = read.intersection(&node.filled()).difference(&own);
        // The write needs whole rows, which no index holds.
        self.referenced.insert(stored);
        let mut needed: SlotSet = carried.iter().chain([rows.table, rows.key, stored]).collect();
        if let Action::Merge(_) = modify.action {
            // Its clauses are chosen before the lock fetches the large values that the scan has left out.
            needed = needed.union(&read.intersection(&own));
        }
        let node = self.complete(node, needed, None)?;
        Ok(Source {
            is_point: names_one_row(&node),
            node,
            target: Some((rows, stored)),
            carried: carried.to_vec(),
            recheck,
        })
    }

    /// The rows of an `UPDATE` or a `DELETE` of a view, which is the first item of its `FROM`, and their columns.
    pub fn view_source(&mut self, modify: &Modify) -> Result<(Source, Vec<Scalar>)> {
        let (Action::Update { from: items, filter, .. } | Action::Delete { using: items, filter }) =
            &modify.action
        else {
            return Err(Error::internal("only UPDATE and DELETE read a view's rows"));
        };
        let Some(tree::FromItem::Source(view)) = items.first() else {
            return Err(Error::internal("a view's write lacks its query"));
        };
        let joined = self.joined_items(items)?;
        let node = self.restrict(joined, filter.as_ref())?;
        let columns =
            (0..view.columns.len()).map(|position| self.column(ColumnRef { source: view.id, position }));
        let columns = columns.collect::<Result<Vec<_>>>()?;
        self.relation_slots(modify.target.id, self.relation(modify.target.table)?);
        let needed = self.slots_named(modify).union(&slots_of(&columns)).intersection(&node.filled());
        let node = self.complete(node, needed, None)?;
        Ok((
            Source { node, is_point: false, target: None, carried: Vec::new(), recheck: Recheck::default() },
            columns,
        ))
    }

    /// The slots, of the sources known so far, that a write's assignments, clauses and `RETURNING` name.
    fn slots_named(&mut self, modify: &Modify) -> SlotSet {
        let mut exprs: Vec<&tree::Expr> =
            modify.returning.iter().flat_map(|returning| &returning.outputs).collect();
        match &modify.action {
            Action::Update { assignments, .. } => {
                exprs.extend(assignments.iter().map(|assignment| &assignment.value))
            }
            Action::Merge(merge) => {
                for clause in &merge.clauses {
                    exprs.extend(&clause.condition);
                    match &clause.action {
                        tree::MergeAction::Insert(row) => exprs.extend(row),
                        tree::MergeAction::Update(assignments) => {
                            exprs.extend(assignments.iter().map(|it| &it.value))
                        }
                        tree::MergeAction::Delete | tree::MergeAction::Nothing => {}
                    }
                }
            }
            Action::Insert(_) | Action::Delete { .. } => {}
        }
        let mut slots = SlotSet::default();
        for expr in exprs {
            tree::Node::Expr(expr).walk(&mut |node| {
                let tree::Node::Expr(expr) = node else { return };
                let slot = match &expr.kind {
                    ExprKind::Column(column) => {
                        return self.column(*column).iter().for_each(|value| value.add_slots(&mut slots));
                    }
                    ExprKind::TableOid(source) => self.sources.get(source).and_then(|binding| binding.table),
                    ExprKind::System(source, column) => *self.identity(*source).slot_mut(*column),
                    ExprKind::Row(row) => row.whole.and_then(|source| self.sources.get(&source)?.present),
                    _ => None,
                };
                slots.extend(slot);
            });
        }
        slots
    }
}

impl TargetRows {
    pub fn member(&self, table: Oid) -> Result<(&Relation, &Columns)> {
        let member = self.members.get(&table).map(|(relation, columns)| (&**relation, columns));
        member.ok_or_else(|| Error::internal("a row comes from a table that was not scanned"))
    }
}
