//! The last pass over a tree: each step learns which slots are read after it, and so which it must decode,
//! compute or carry.

use quorate_fiber as fiber;
use quorate_values::Result;

use super::generic::PartitionLocks;
use super::scalar::slots_of;
use super::*;

/// Rows that are grouped in the order of their keys are taken so many at a time, which keeps the groups in the cache.
const CLUSTERED_RUN_ROWS: usize = 1024;

impl Planner<'_> {
    /// `repeats` tells whether the node may be started many times in one statement.
    pub(super) fn finish(&mut self, node: &mut PlanNode, needed: SlotSet, repeats: bool) -> Result<()> {
        fiber::check_stack()?;
        if repeats {
            self.decorrelate(node);
        } else {
            self.add_key_filters(node);
        }
        match &mut node.step {
            Step::Scan(scan) => return self.finish_scan(scan, &needed, node.estimate, repeats),
            Step::Join(join) => return self.finish_join(join, &mut node.inputs, needed, repeats),
            Step::Computed(computed) => computed.columns.retain(|(_, slot)| needed.contains(*slot)),
            Step::Project(columns) => {
                columns.retain(|(slot, scalar)| needed.contains(*slot) || scalar.is_volatile())
            }
            Step::Aggregate(aggregate) => aggregate
                .calls
                .retain(|call| needed.contains(call.slot) || call.scalars().any(Scalar::is_volatile)),
            Step::Window(window) => window
                .calls
                .retain(|call| needed.contains(call.slot) || call.scalars().any(Scalar::is_volatile)),
            _ => {}
        }
        let (mut read, mut own) = (SlotSet::default(), SlotSet::default());
        node.step.add_read(&mut read);
        node.step.add_filled(&mut own);
        let below = match node.step {
            Step::Append { .. } => needed.clone(),
            Step::Aggregate(_) => read,
            _ => needed.difference(&own).union(&read),
        };
        let of_input = |slots: &SlotSet| slots.intersection(&node.inputs[0].filled()).to_vec();
        match &mut node.step {
            Step::Sort(sort) => sort.carried = of_input(&needed),
            Step::HashedFilter(filter) => {
                filter.carried = of_input(&below);
                // The input soon stops being started, so a scan is worth a program.
                let repeats = !node.inputs[0].inputs.is_empty();
                return self.finish(&mut node.inputs[0], below, repeats);
            }
            Step::Window(window) => {
                window.carried =
                    of_input(&below).into_iter().chain(outer_inputs(window, &node.inputs[0])).collect()
            }
            Step::Aggregate(aggregate) => {
                aggregate.carried = of_input(&below);
                return self.finish_aggregate(aggregate, &mut node.inputs[0], below, node.estimate, repeats);
            }
            Step::Lock(lock) => lock.affected.retain(|slot| below.contains(*slot)),
            _ => {}
        }
        let recurs = matches!(node.step, Step::Recursive(_));
        for (position, input) in node.inputs.iter_mut().enumerate() {
            self.finish(input, below.clone(), repeats || (recurs && position > 0))?;
        }
        Ok(())
    }

    /// Declares the locks of a finished tree's scans.
    pub(super) fn declare_scans(&mut self, node: &PlanNode) {
        match &node.step {
            Step::Append { pruning: Some(pruning), .. } if pruning.needs_only_parameters() => {
                let certain = std::mem::take(&mut self.tables);
                let locks_of = |input| {
                    self.declare_scans(input);
                    std::mem::take(&mut self.tables)
                };
                let locks = node.inputs.iter().map(locks_of).collect();
                self.partitions.push(PartitionLocks { pruning: (**pruning).clone(), locks });
                self.tables = certain;
            }
            Step::Scan(scan) => self.uses_table(&scan.table, scan.mode),
            _ => node.inputs.iter().for_each(|input| self.declare_scans(input)),
        }
    }

    fn finish_aggregate(
        &mut self,
        aggregate: &mut Aggregate,
        input: &mut PlanNode,
        needed: SlotSet,
        estimate: Estimate,
        repeats: bool,
    ) -> Result<()> {
        if !aggregate.presorted.is_empty() {
            return self.finish(input, needed, repeats);
        } else if let Some((slot, key)) =
            clustering_key(aggregate, input).filter(|_| estimate.rows > fragment::MAX_GROUPS)
        {
            (aggregate.presorted, aggregate.least_run_rows) = (vec![key], CLUSTERED_RUN_ROWS);
            if repeats || !self.push_aggregate(aggregate, &[], input, estimate.rows)? {
                return self.finish(input, needed, repeats);
            }
            aggregate.presorted = vec![Scalar::Slot(slot)];
            return Ok(());
        } else if !repeats && self.push_aggregate(aggregate, &[], input, estimate.rows)? {
            return Ok(());
        }
        let scans = if repeats { None } else { self.scans_beneath(aggregate, input) };
        self.finish(input, needed, repeats)?;
        if let Some(scans) = scans {
            aggregate.site = self.site_join(aggregate, input, scans, estimate.rows)?;
        }
        Ok(())
    }

    fn finish_join(
        &mut self,
        join: &mut Join,
        inputs: &mut [PlanNode],
        needed: SlotSet,
        repeats: bool,
    ) -> Result<()> {
        let [outer, inner] = inputs else { return Ok(()) };
        let kept = needed.union(&slots_of(&join.conditions));
        join.keeps_table = repeats && join.method == JoinMethod::Hash && optimize::is_invariant(inner);
        let inner_repeats = join.method != JoinMethod::Hash || (repeats && !join.keeps_table);
        self.finish(inner, kept.union(&slots_of(&join.keys.inner)), inner_repeats)?;
        let free = inner.free();
        let kept = kept.union(&free);
        self.finish(outer, kept.union(&slots_of(&join.keys.outer)), repeats)?;
        let inner_kept = kept.intersection(&inner.filled());
        join.carried = [kept.intersection(&outer.filled()).to_vec(), inner_kept.to_vec()];
        // Reading ahead in the outer input must have no effect that a limit would have spared.
        if let (JoinMethod::Loop, Step::Scan(scan)) = (join.method, &inner.step)
            && scan.path.is_restricted()
            && (scan.path.points || scan.expected.is_none() || join.kind.stops_at_match())
            && !outer.is_volatile()
        {
            join.method = JoinMethod::Lookup;
        }
        if join.method == JoinMethod::Loop
            && join.kind.stops_at_match()
            && !needed.overlaps(&inner.filled())
            && !inner.is_volatile()
            && !join.conditions.iter().any(Scalar::is_volatile)
        {
            join.decided_by =
                Some(free.union(&slots_of(&join.conditions)).intersection(&outer.filled()).to_vec());
        }
        Ok(())
    }

    fn finish_scan(
        &mut self,
        scan: &mut Scan,
        needed: &SlotSet,
        estimate: Estimate,
        repeats: bool,
    ) -> Result<()> {
        self.add_row_bounds(scan)?;
        let SystemSlots { table, key, row, identity } = &mut scan.system;
        let ordering = scan.path.nearest.iter().flat_map(|nearest| nearest.scalars());
        let read = needed.union(&slots_of(scan.filter.iter().chain(ordering)));
        identity.retain(&read);
        for slot in [table, key, row] {
            *slot = slot.filter(|slot| read.contains(*slot));
        }
        scan.columns.0.retain(|column| read.contains(column.slot));
        scan.path.index_only =
            scan.secondary_index().and_then(|index| self.entry_columns(scan, index, &read));
        if !repeats && fragment::is_worthwhile(scan, estimate) {
            self.push_filter(scan, needed)?;
        }
        Ok(())
    }
}

/// The key of a plain grouping that leads the primary key of the table that it scans, so that each group's rows come
/// together.
fn clustering_key(aggregate: &Aggregate, input: &PlanNode) -> Option<(Slot, Scalar)> {
    let (Step::Scan(scan), [set]) = (&input.step, &aggregate.sets[..]) else { return None };
    let is_in_key_order =
        scan.secondary_index().is_none() && !scan.path.by_ctid && scan.path.nearest.is_none();
    let primary =
        scan.table.clustering_index().filter(|index| is_in_key_order && index.collations.is_empty())?;
    let first = Scalar::Slot(scan.slots[primary.keys.first()?.part.column()? as usize - 1]);
    set.iter().map(|&key| &aggregate.keys[key]).find(|(_, key)| *key == first).cloned()
}

/// The slots that a window reads of its rows, but that belong to an enclosing query.
fn outer_inputs(window: &Window, input: &PlanNode) -> Vec<Slot> {
    let keys = window.partition.iter().copied().chain(window.order.iter().map(|(slot, _)| *slot));
    let arguments = window.calls.iter().flat_map(|call| call.arguments.iter().copied().chain(call.filter));
    let read: SlotSet = keys.chain(arguments).chain(window.range.as_ref().map(|range| range.slot)).collect();
    read.difference(&input.filled()).to_vec()
}
