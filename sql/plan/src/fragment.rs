//! The parts of a plan that run beside the data: a scan's filter, its choice of columns, joins with small
//! tables, and partial aggregates.
//!
//! Only immutable operations on built-in types travel, so the node that runs them needs no session or catalog.
//! What else they depend on, such as a parameter or `now()`, is computed first and sent along.

use bytes::Bytes;
use quorate_catalog::oids::FIRST_USER;
use quorate_values::{Error, Result, Type, Volatility};
use serde::{Deserialize, Serialize};

use super::scalar::slots_of;
use super::*;

/// The first byte of a program for the row path, and of one whose fragment is followed by its stages.
const ROW_FORMAT: u8 = 1;
const BATCH_FORMAT: u8 = 2;
/// The least cost of a scan for which sending a program pays.
const MIN_SCAN_COST: f64 = 1000.0;
/// Partial aggregation must reduce the scanned rows by this factor, to at most this many groups.
const MIN_ROWS_PER_GROUP: f64 = 10.0;
pub(super) const MAX_GROUPS: f64 = 2000.0;
/// If each group's rows lie together, there may be any number of groups, and this factor is enough.
const MIN_ROWS_PER_CLUSTERED_GROUP: f64 = 3.0;
/// The deepest expression that is sent to a lock site, where programs run on threads with small stacks.
const MAX_DEPTH: usize = 32;

#[derive(Serialize, Deserialize)]
pub struct Fragment {
    pub slot_count: usize,
    /// The slots that are filled with the values that follow the program.
    pub inputs: Vec<Slot>,
    /// The columns that the filter, the stages and the aggregates read.
    pub tested: Columns,
    pub filter: Vec<Scalar>,
    pub output: FragmentOutput,
    /// What lies between the filter and the groups. `None` if it must take the row path, on one core.
    #[serde(skip)]
    pub stages: Option<Vec<Stage>>,
}

#[derive(Serialize, Deserialize)]
pub enum Stage {
    Filter(Vec<Scalar>),
    Compute(Slot, Scalar),
    Join(Probe),
}

/// The outer side of a hash join.
#[derive(Serialize, Deserialize)]
pub struct Probe {
    pub kind: JoinKind,
    /// The input that holds the inner rows.
    pub table: Slot,
    pub keys: Vec<Scalar>,
    /// The slots of the inner rows' columns.
    pub columns: Vec<Slot>,
}

impl Stage {
    fn scalars(&self) -> &[Scalar] {
        match self {
            Stage::Filter(scalars) | Stage::Join(Probe { keys: scalars, .. }) => scalars,
            Stage::Compute(_, scalar) => std::slice::from_ref(scalar),
        }
    }
}

/// Whether it sums floats, and so rounds differently if its rows are divided differently.
pub(super) fn depends_on_order(call: &AggregateCall) -> bool {
    let Builtin { function, result, .. } = &call.builtin;
    (result.is(Type::FLOAT4) || result.is(Type::FLOAT8)) && !matches!(function.name.as_str(), "min" | "max")
}

#[derive(Serialize, Deserialize)]
pub enum FragmentOutput {
    /// The rows as they are stored, with their keys.
    Rows,
    /// Some columns of the rows.
    Columns(Columns),
    /// For each group of a page, its keys and then each call's partial state.
    Groups { keys: Vec<Scalar>, calls: Vec<AggregateCall> },
}

impl Fragment {
    fn encode(&self) -> Result<Bytes> {
        let encoded = match &self.stages {
            None => postcard::to_extend(self, vec![ROW_FORMAT]),
            Some(stages) => postcard::to_extend(&(self, stages), vec![BATCH_FORMAT]),
        };
        encoded.map(Bytes::from).map_err(|error| Error::internal(error.to_string()))
    }

    /// Returns the fragment and the bytes after it.
    pub fn decode(program: &[u8]) -> Result<(Fragment, &[u8])> {
        let decoded = match program.split_first() {
            Some((&ROW_FORMAT, encoded)) => postcard::take_from_bytes(encoded),
            Some((&BATCH_FORMAT, encoded)) => postcard::take_from_bytes::<(Fragment, _)>(encoded)
                .map(|((fragment, stages), rest)| (Fragment { stages: Some(stages), ..fragment }, rest)),
            _ => return Err(Error::unsupported("the format of this scan program")),
        };
        decoded.map_err(|error| Error::internal(format!("malformed scan program: {error}")))
    }

    /// Merely choosing columns computes nothing, and gains nothing from batches.
    pub fn uses_batches(&self) -> bool {
        self.stages.is_some()
            && (!self.filter.is_empty() || matches!(self.output, FragmentOutput::Groups { .. }))
    }

    /// Whether a row takes it little time whatever the row's values, since it calls nothing but arithmetic.
    pub fn is_brief(&self) -> bool {
        let mut may_be_slow = |scalar: &Scalar| match scalar {
            Scalar::Apply(Operation::Call(builtin), _) => {
                !matches!(builtin.function.name.as_str(), "+" | "-" | "*" | "/" | "%")
            }
            Scalar::Apply(Operation::Quantified { test: Test::Operator(_), .. }, _) => true,
            _ => false,
        };
        !self.scalars().any(|scalar| scalar.any(&mut may_be_slow))
    }

    fn scalars(&self) -> impl Iterator<Item = &Scalar> {
        let (keys, calls) = match &self.output {
            FragmentOutput::Groups { keys, calls } => (&keys[..], &calls[..]),
            _ => Default::default(),
        };
        let stages = self.stages.iter().flatten().flat_map(Stage::scalars);
        self.filter.iter().chain(stages).chain(keys).chain(calls.iter().flat_map(AggregateCall::scalars))
    }

    /// Whether its scan may be cut anywhere, and so be shared among cores.
    pub fn is_divisible(&self) -> bool {
        let rounds = matches!(&self.output, FragmentOutput::Groups { calls, .. } if calls.iter().any(depends_on_order));
        self.stages.is_some() && !rounds
    }
}

pub(super) fn is_worthwhile(scan: &Scan, estimate: Estimate) -> bool {
    estimate.cost >= MIN_SCAN_COST
        && !scan.path.points
        && scan.secondary_index().is_none()
        && scan.expected.is_none()
}

/// Rewrites the scalars of one scan to run elsewhere.
pub(super) struct Exporter<'p, 'a> {
    planner: &'p mut Planner<'a>,
    /// The slots that are filled there, and all that differ from row to row.
    pub columns: SlotSet,
    pub own: SlotSet,
    pub inputs: Vec<(Slot, Scalar)>,
    /// Whether what is being exported may be taken to have rows.
    pub is_reached: bool,
    /// Whether a condition comes before it, which may leave no row.
    is_guarded: bool,
}

impl<'p, 'a> Exporter<'p, 'a> {
    fn new(planner: &'p mut Planner<'a>, scan: &Scan) -> Self {
        Exporter {
            planner,
            columns: scan.slots.iter().copied().collect(),
            own: scan.filled().collect(),
            inputs: Vec::new(),
            is_reached: true,
            is_guarded: scan.path.is_restricted(),
        }
    }

    pub fn export(&mut self, scalar: &Scalar) -> Option<Scalar> {
        let inputs = self.inputs.len();
        let exported = self.rewrite(scalar, self.is_reached, 0);
        if exported.is_none() {
            self.inputs.truncate(inputs);
        }
        exported
    }

    pub fn export_all(&mut self, scalars: &[Scalar]) -> Option<Vec<Scalar>> {
        scalars.iter().map(|scalar| self.export(scalar)).collect()
    }

    /// Exports the next of a scan's conditions.
    fn export_condition(&mut self, condition: &Scalar) -> Option<Scalar> {
        let exported = self.export(condition);
        self.is_guarded = true;
        exported
    }

    /// Where evaluation is not `certain`, nothing that might fail is computed ahead.
    fn rewrite(&mut self, scalar: &Scalar, certain: bool, depth: usize) -> Option<Scalar> {
        let is_plain = matches!(scalar, Scalar::Slot(_) | Scalar::Parameter(_));
        // PostgreSQL computes other expressions early too, when it plans.
        let must_wait =
            self.is_guarded && scalar.any(&mut |it| matches!(it, Scalar::Subquery(_)) && it.may_fail());
        match scalar {
            Scalar::Constant(_) => Some(scalar.clone()),
            Scalar::Slot(slot) if self.columns.contains(*slot) => Some(scalar.clone()),
            _ if ((certain && !must_wait) || is_plain)
                && !scalar.reads(&self.own)
                && !scalar.is_volatile() =>
            {
                let slot = self.planner.new_slot("");
                self.inputs.push((slot, scalar.clone()));
                Some(Scalar::Slot(slot))
            }
            Scalar::Apply(operation, operands) if depth < MAX_DEPTH && is_portable(operation, operands) => {
                let certain = certain && !operation.is_lazy();
                let operands = operands.iter().map(|operand| self.rewrite(operand, certain, depth + 1));
                Some(Scalar::Apply(operation.clone(), operands.collect::<Option<_>>()?))
            }
            _ => None,
        }
    }

    fn export_call(&mut self, call: &AggregateCall) -> Option<AggregateCall> {
        if !call.builtin.is_combinable() || call.sorting.is_some() || !call.builtin.has_builtin_types() {
            return None;
        }
        let filter = match &call.filter {
            Some(filter) => Some(self.export(filter)?),
            None => None,
        };
        let certain = self.is_reached && filter.is_none();
        let arguments = call.arguments.iter().map(|argument| self.rewrite(argument, certain, 0));
        Some(AggregateCall { arguments: arguments.collect::<Option<_>>()?, filter, ..call.clone() })
    }

    /// Makes the program for `filter`, the exported form of `shown`.
    fn finish(
        self,
        scan: &Scan,
        shown: Vec<Scalar>,
        (filter, stages): (Vec<Scalar>, Vec<Stage>),
        output: FragmentOutput,
        outputs: Columns,
    ) -> Result<Pushdown> {
        let mut read = slots_of(filter.iter().chain(stages.iter().flat_map(Stage::scalars)));
        if let FragmentOutput::Groups { keys, calls } = &output {
            read = read.union(&slots_of(keys.iter().chain(calls.iter().flat_map(AggregateCall::scalars))));
        }
        let mut tested = Columns::of_table(&scan.table, &scan.slots);
        tested.0.retain(|column| read.contains(column.slot));
        let aggregates = matches!(output, FragmentOutput::Groups { .. });
        let sent = scan.columns.positions().filter(|_| !aggregates);
        let omit = quorate_txn::Omit::ALL.except(tested.positions().chain(sent));
        let (slots, inputs) = self.inputs.into_iter().unzip();
        let (slot_count, stages) = (self.planner.slot_count(), self.planner.uses_batches().then_some(stages));
        let fragment = Fragment { slot_count, inputs: slots, tested, filter, output, stages };
        let (batches, parallel) = (fragment.uses_batches(), fragment.is_divisible() && !scan.path.reverse);
        Ok(Pushdown {
            program: fragment.encode()?,
            inputs,
            outputs,
            omit,
            filter: shown,
            may_fail: fragment.scalars().any(Scalar::may_fail),
            aggregates,
            batches,
            parallel,
        })
    }
}

fn is_portable(operation: &Operation, operands: &[Scalar]) -> bool {
    // Only the catalog knows a user's text search configuration or dictionary.
    if let Operation::Call(builtin) = operation
        && matches!(builtin.types.first(), Some(&(Type::REGCONFIG | Type::REGDICTIONARY)))
        && operands[0].as_constant().and_then(|id| id.as_int()).is_none_or(|id| id >= i64::from(FIRST_USER))
    {
        return false;
    }
    let needs_no_catalog = match operation {
        Operation::Call(builtin) | Operation::Quantified { test: Test::Operator(builtin), .. } => {
            builtin.has_builtin_types()
        }
        Operation::Cast(cast) => cast.name.from.builtin().is_some() && cast.name.to.builtin().is_some(),
        Operation::Let(_)
        | Operation::Routine(_)
        | Operation::EveryFieldIsNull
        | Operation::NoFieldIsNull => false,
        _ => true,
    };
    needs_no_catalog && operation.volatility() == Volatility::Immutable
}

impl Planner<'_> {
    pub(super) fn uses_batches(&self) -> bool {
        self.is_enabled("quorate.batch_execution")
    }

    /// Has the scan test what conditions it can beside the data, and fetch only the `needed` columns.
    pub(super) fn push_filter(&mut self, scan: &mut Scan, needed: &SlotSet) -> Result<()> {
        if !self.may_push_down {
            return Ok(());
        }
        let mut exporter = Exporter::new(self, scan);
        let (mut filter, mut overtakes) = (Vec::new(), false);
        for KeyFilter { position, slot } in &scan.key_filters {
            exporter.inputs.push((*slot, Scalar::Slot(*slot)));
            filter.push(Scalar::Apply(
                Operation::MayMatch,
                [scan.slots[*position], *slot].map(Scalar::Slot).into(),
            ));
        }
        let shown = scan.filter.extract_if(.., |condition| {
            // A condition that stays here may be the guard of a later one.
            let must_stay = overtakes && condition.may_fail();
            let exported = if must_stay { None } else { exporter.export_condition(condition) };
            overtakes |= exported.is_none();
            exported.map(|it| filter.push(it)).is_some()
        });
        let shown: Vec<Scalar> = shown.collect();
        let read = needed.union(&slots_of(&scan.filter));
        scan.columns.0.retain(|column| read.contains(column.slot));
        let (output, outputs) = if scan.system.key.is_some()
            || scan.system.row.is_some()
            || !scan.system.identity.is_empty()
        {
            (FragmentOutput::Rows, scan.columns.clone())
        } else {
            (FragmentOutput::Columns(scan.columns.clone()), Columns::in_order(scan.columns.slots().map(Some)))
        };
        let changes_nothing =
            matches!(output, FragmentOutput::Rows) || scan.columns.0.len() == scan.slots.len();
        if !filter.is_empty() || !changes_nothing {
            scan.pushdown = Some(exporter.finish(scan, shown, (filter, Vec::new()), output, outputs)?);
        }
        Ok(())
    }

    /// If it can and should, has the scans of `input` aggregate their rows beside the data, and finishes them.
    /// The steps `above` them, if any, run there too.
    pub(super) fn push_aggregate(
        &mut self,
        aggregate: &mut Aggregate,
        above: &[(&PlanNode, Option<Slot>)],
        input: &mut PlanNode,
        groups: f64,
    ) -> Result<bool> {
        let cost = input.estimate.cost;
        let reduces = aggregate.keys.is_empty()
            || (groups <= MAX_GROUPS && groups * MIN_ROWS_PER_GROUP <= cost)
            || (!aggregate.presorted.is_empty()
                && groups * MIN_ROWS_PER_CLUSTERED_GROUP <= input.estimate.rows);
        if !reduces
            || !self.may_push_down
            || cost < MIN_SCAN_COST
            || aggregate.sets.len() > 1
            || aggregate.sets[0].len() < aggregate.keys.len()
        {
            return Ok(false);
        }
        let scans = if let Step::Append { .. } = input.step {
            &mut input.inputs[..]
        } else {
            std::slice::from_mut(input)
        };
        let pushdowns = scans
            .iter()
            .map(|node| self.partial_aggregate(aggregate, above, node))
            .collect::<Result<Option<Vec<_>>>>()?;
        let Some(pushdowns) = pushdowns else { return Ok(false) };
        for (node, pushdown) in scans.iter_mut().zip(pushdowns) {
            if let Step::Scan(scan) = &mut node.step {
                (scan.pushdown, scan.filter, scan.system) =
                    (Some(pushdown), Vec::new(), SystemSlots::default());
            }
        }
        aggregate.combines = true;
        aggregate.carried = aggregate
            .keys
            .iter()
            .map(|key| key.0)
            .chain(aggregate.calls.iter().map(|call| call.slot))
            .collect();
        Ok(true)
    }

    fn partial_aggregate(
        &mut self,
        aggregate: &Aggregate,
        above: &[(&PlanNode, Option<Slot>)],
        node: &PlanNode,
    ) -> Result<Option<Pushdown>> {
        let Step::Scan(scan) = &node.step else { return Ok(None) };
        let mut exporter = Exporter::new(self, scan);
        let filter: Option<Vec<_>> = scan.filter.iter().map(|it| exporter.export_condition(it)).collect();
        let filter = filter.filter(|_| !scan.path.points && scan.secondary_index().is_none());
        let stages = exporter.export_stages(above);
        let keys = aggregate.keys.iter().map(|(_, key)| exporter.export(key)).collect();
        let calls = aggregate.calls.iter().map(|call| exporter.export_call(call)).collect();
        let (Some(before), Some(keys), Some(calls)) = (filter.zip(stages), keys, calls) else {
            return Ok(None);
        };
        let slots =
            aggregate.keys.iter().map(|key| key.0).chain(aggregate.calls.iter().map(|call| call.slot));
        let output = FragmentOutput::Groups { keys, calls };
        exporter
            .finish(scan, scan.filter.clone(), before, output, Columns::in_order(slots.map(Some)))
            .map(Some)
    }
}
