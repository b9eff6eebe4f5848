//! The tree of a plan. Translation builds it as written; the optimizer rebuilds it with the same steps.

use std::sync::Arc;

use quorate_catalog::Relation;
use quorate_catalog::tree::{FrameBound, FrameExclusion, FrameUnits};
use quorate_values::encoding::key::Order;
use quorate_values::registry::WindowFunction;
use quorate_values::{Text, Type};
use serde::{Deserialize, Serialize};

use super::DefinedAggregate;
use super::callable::{Builtin, Routine};
use super::scalar::HashKeys;
use super::{HashedFilter, KeyFilter, Lock, Pruning, Scalar, Scan, SiteJoin, Slot, SlotSet};

#[derive(Clone)]
pub struct PlanNode {
    pub step: Step,
    pub inputs: Vec<PlanNode>,
    pub estimate: Estimate,
    /// Whether its rows come in the order that the optimizer asked of it.
    pub ordered: bool,
}

/// The rows and costs expected of a plan. Costs are in units of scanning one row.
#[derive(Clone, Copy, Debug, Default)]
pub struct Estimate {
    pub rows: f64,
    /// The cost of the first row.
    pub startup: f64,
    pub cost: f64,
}

#[derive(Clone)]
pub enum Step {
    Scan(Box<Scan>),
    Computed(Computed),
    Values {
        slots: Vec<Slot>,
        rows: Vec<Vec<Scalar>>,
    },
    /// Reads [`Plan::ctes`](super::Plan)`[id]`, which reads the `free` slots.
    Cte {
        id: usize,
        slots: Vec<Slot>,
        free: Vec<Slot>,
    },
    /// The previous round of the [`Recursive`] step that counts its rounds in `round`.
    WorkTable {
        round: Slot,
        slots: Vec<Slot>,
    },
    Filter(Vec<Scalar>),
    /// Only a finished tree has one.
    HashedFilter(Box<HashedFilter>),
    /// Conditions that read nothing of the input, and so are tested once, before it starts.
    Gate(Vec<Scalar>),
    Sample(Box<Sample>),
    /// Lets only [leakproof](super::barrier) conditions into its input. Only a translated tree has one.
    Barrier {
        /// If not empty, what a [recheck](super::Recheck) tests in place of the input's conditions and joins.
        recheck: Vec<Scalar>,
    },
    Project(Vec<(Slot, Scalar)>),
    Expand(Expand),
    Join(Box<Join>),
    Aggregate(Box<Aggregate>),
    Window(Box<Window>),
    Sort(Box<Sort>),
    Limit(Box<Limit>),
    /// Keeps the first of each run of rows with equal keys.
    Unique(Vec<Scalar>),
    /// Ends `INTERSECT` or `EXCEPT`, given how often each side had the row.
    SetOperation {
        intersect: bool,
        all: bool,
        counts: [Slot; 2],
    },
    /// The rows of each input in turn. All inputs fill `slots`.
    Append {
        slots: Vec<Slot>,
        pruning: Option<Box<Pruning>>,
    },
    Recursive(Recursive),
    Lock(Box<Lock>),
}

/// The rows of a system relation or a sequence.
#[derive(Clone)]
pub struct Computed {
    pub relation: Arc<Relation>,
    /// The positions of the wanted columns, each with its slot.
    pub columns: Vec<(usize, Slot)>,
    pub lookup: Option<Lookup>,
}

/// Takes only the rows that have the value, or one of its elements if it is a list, in the column at this position.
#[derive(Clone)]
pub struct Lookup {
    pub column: usize,
    pub value: Scalar,
    pub is_list: bool,
}

/// Passes on a share of a table's rows, chosen by the seed and by each row's key.
#[derive(Clone)]
pub struct Sample {
    pub percent: Scalar,
    pub seed: Scalar,
    pub key: Slot,
}

/// Set-returning calls side by side, for each input row; those that end early give nulls.
#[derive(Clone)]
pub struct Expand {
    pub calls: Vec<SetCall>,
    pub ordinality: Option<Slot>,
}

#[derive(Clone)]
pub struct SetCall {
    pub callee: SetCallee,
    pub arguments: Vec<Scalar>,
    /// One slot, or one for each of `fields`.
    pub slots: Vec<Slot>,
    pub fields: Option<Vec<Type>>,
}

#[derive(Clone)]
pub enum SetCallee {
    Builtin(Builtin),
    Routine(Arc<Routine>),
    /// Gives its one argument.
    Single,
}

/// Joins an outer input with an inner one.
#[derive(Clone)]
pub struct Join {
    pub kind: JoinKind,
    pub method: JoinMethod,
    /// What a pair of rows must satisfy, besides having equal `keys`.
    pub conditions: Vec<Scalar>,
    pub keys: HashKeys,
    /// The slots of each input that are read later, and so are saved with its rows or set to null.
    pub carried: [Vec<Slot>; 2],
    /// Whether the join starts many times, and can keep the same hash table.
    pub keeps_table: bool,
    pub key_filters: Vec<KeyFilter>,
    /// For a semi or anti loop of which nothing else is wanted, the outer slots that decide whether there is a match.
    pub decided_by: Option<Vec<Slot>>,
    /// The condition that a semi or anti join stands for, if a [recheck](super::Recheck) must evaluate it afresh.
    pub subquery: Option<Scalar>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum JoinKind {
    Inner,
    Left,
    Right,
    Full,
    /// Each outer row that has a match, with its first match.
    Semi,
    Anti,
}

impl JoinKind {
    /// Whether an outer row is done with after its first match.
    pub fn stops_at_match(self) -> bool {
        matches!(self, JoinKind::Semi | JoinKind::Anti)
    }

    pub fn keeps_unmatched_outer(self) -> bool {
        matches!(self, JoinKind::Left | JoinKind::Full | JoinKind::Anti)
    }

    pub fn keeps_unmatched_inner(self) -> bool {
        matches!(self, JoinKind::Right | JoinKind::Full)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JoinMethod {
    /// Runs the inner input anew for each outer row, whose slots it reads.
    Loop,
    /// Like `Loop` over a scan by key, but looks up many outer rows in one action.
    Lookup,
    /// Runs the inner input once, into a hash table. Without keys, it tries every pair.
    Hash,
}

impl Join {
    pub(super) fn new(kind: JoinKind, conditions: Vec<Scalar>) -> Join {
        let (keys, carried, key_filters, decided_by) = Default::default();
        Join {
            kind,
            method: JoinMethod::Loop,
            conditions,
            keys,
            carried,
            keeps_table: false,
            key_filters,
            decided_by,
            subquery: None,
        }
    }
}

#[derive(Clone)]
pub struct Aggregate {
    pub keys: Vec<(Slot, Scalar)>,
    /// The grouping sets, as positions in `keys`.
    pub sets: Vec<Vec<usize>>,
    pub calls: Vec<AggregateCall>,
    /// `GROUPING(...)` of the keys at these positions.
    pub groupings: Vec<(Slot, Vec<usize>)>,
    /// The input rows are groups already, with a partial state in each call's slot.
    pub combines: bool,
    /// The input's slots that it reads, which are saved with a row that has to wait on disk.
    pub carried: Vec<Slot>,
    /// Another way to run it, with the joins beneath it, beside the data.
    pub site: Option<Box<SiteJoin>>,
    /// The keys that the input is in the order of. Each run of rows in which they are equal is grouped by itself.
    pub presorted: Vec<Scalar>,
    /// How many rows a run is to have at least, by taking in those after it. With more than one, groups may lose their order.
    pub least_run_rows: usize,
}

impl Aggregate {
    /// What it computes from every input row.
    pub fn row_values(&self) -> impl Iterator<Item = &Scalar> {
        let unfiltered =
            self.calls.iter().filter(|call| call.filter.is_none()).flat_map(|call| &call.arguments);
        let filters = self.calls.iter().filter_map(|call| call.filter.as_ref());
        self.keys.iter().map(|(_, key)| key).chain(unfiltered).chain(filters)
    }

    /// A plain `GROUP BY`.
    pub(super) fn new(keys: Vec<(Slot, Scalar)>, calls: Vec<AggregateCall>) -> Aggregate {
        let sets = vec![(0..keys.len()).collect()];
        Aggregate {
            keys,
            sets,
            calls,
            groupings: Vec::new(),
            combines: false,
            carried: Vec::new(),
            site: None,
            presorted: Vec::new(),
            least_run_rows: 1,
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct AggregateCall {
    pub slot: Slot,
    pub builtin: Builtin,
    pub arguments: Vec<Scalar>,
    pub filter: Option<Scalar>,
    #[serde(skip)]
    pub sorting: Option<Box<AggregateSorting>>,
    /// Set for a user's aggregate, whose state `builtin` only holds.
    #[serde(skip)]
    pub defined: Option<Arc<DefinedAggregate>>,
}

/// How the rows of an aggregate with `DISTINCT`, `ORDER BY` or `WITHIN GROUP` reach it.
#[derive(Clone)]
pub struct AggregateSorting {
    pub keys: Vec<SortKey>,
    /// Whether only one of the rows with equal keys is taken.
    pub distinct: bool,
    pub direct_arguments: Vec<Scalar>,
}

/// Computes window functions over an input that is sorted by partition and then by order.
#[derive(Clone)]
pub struct Window {
    pub partition: Vec<Slot>,
    pub order: Vec<(Slot, Order)>,
    pub units: FrameUnits,
    pub start: FrameBound<Scalar>,
    pub end: FrameBound<Scalar>,
    pub exclusion: FrameExclusion,
    pub range: Option<RangeKey>,
    pub calls: Vec<WindowCall>,
    pub carried: Vec<Slot>,
}

/// The sort key of a `RANGE` frame with offsets, in a type that the offsets can be added to.
#[derive(Clone)]
pub struct RangeKey {
    pub slot: Slot,
    pub add: Builtin,
    pub subtract: Builtin,
}

#[derive(Clone)]
pub struct WindowCall {
    pub slot: Slot,
    pub builtin: Builtin,
    /// The window function, or `None` for an aggregate.
    pub function: Option<WindowFunction>,
    pub arguments: Vec<Slot>,
    pub filter: Option<Slot>,
    pub late: Option<LateArguments>,
    /// Set for a user's aggregate, whose state `builtin` only holds.
    pub defined: Option<Arc<DefinedAggregate>>,
}

/// What a window call computes anew each time that it takes a row, in place of reading slots: the arguments
/// and filter of an aggregate, if any is volatile; or the value that a function such as `lag` fetches and its
/// default, if either is volatile or can fail.
#[derive(Clone)]
pub struct LateArguments {
    pub arguments: Vec<Scalar>,
    pub filter: Option<Scalar>,
}

#[derive(Clone, PartialEq)]
pub struct SortKey {
    pub scalar: Scalar,
    pub order: Order,
}

#[derive(Clone)]
pub struct Sort {
    pub keys: Vec<SortKey>,
    pub carried: Vec<Slot>,
    /// The limit above it, if only that many rows will be read.
    pub limit: Option<Limit>,
    /// The first keys, if the input is in their order. Each run of rows in which they are equal is sorted by itself.
    pub presorted: Vec<Scalar>,
}

#[derive(Clone)]
pub struct Limit {
    pub count: Scalar,
    pub offset: Scalar,
    /// If not set, the rows before the offset are passed on too, for a later step to skip.
    pub skips: bool,
    /// The sort keys, if `WITH TIES`.
    pub ties: Option<Vec<Scalar>>,
}

/// Runs its first input, then its second again and again until a round gives no rows. Both fill `slots`.
#[derive(Clone)]
pub struct Recursive {
    pub name: Text,
    /// Holds a number that no other round of the statement has.
    pub round: Slot,
    pub slots: Vec<Slot>,
    pub distinct: bool,
}

impl PlanNode {
    pub(super) fn new(step: Step, inputs: Vec<PlanNode>) -> PlanNode {
        PlanNode { step, inputs, estimate: Estimate::default(), ordered: false }
    }

    /// One row with no columns.
    pub(super) fn unit() -> PlanNode {
        PlanNode::new(Step::Values { slots: Vec::new(), rows: vec![Vec::new()] }, Vec::new())
    }

    pub(super) fn under(self, step: Step) -> PlanNode {
        PlanNode::new(step, vec![self])
    }

    pub(super) fn filter(self, conditions: Vec<Scalar>) -> PlanNode {
        if conditions.is_empty() { self } else { self.under(Step::Filter(conditions)) }
    }

    pub(super) fn project(self, columns: Vec<(Slot, Scalar)>) -> PlanNode {
        if columns.is_empty() { self } else { self.under(Step::Project(columns)) }
    }

    pub(super) fn sort(self, keys: Vec<SortKey>) -> PlanNode {
        if keys.is_empty() {
            return self;
        }
        self.under(Step::Sort(Box::new(Sort {
            keys,
            carried: Vec::new(),
            limit: None,
            presorted: Vec::new(),
        })))
    }

    pub(super) fn join(self, kind: JoinKind, inner: PlanNode, conditions: Vec<Scalar>) -> PlanNode {
        PlanNode::new(Step::Join(Box::new(Join::new(kind, conditions))), vec![self, inner])
    }

    /// Visits this node and all beneath it, but not those of subqueries.
    pub(crate) fn walk<'a>(&'a self, visit: &mut impl FnMut(&'a PlanNode)) {
        visit(self);
        self.inputs.iter().for_each(|input| input.walk(visit));
    }

    /// The slots that it, or any node beneath it, fills.
    pub(super) fn filled(&self) -> SlotSet {
        let mut slots = SlotSet::default();
        self.walk(&mut |node| node.step.add_filled(&mut slots));
        slots
    }

    /// The slots that it reads and something outside it fills.
    pub(super) fn free(&self) -> SlotSet {
        let mut read = SlotSet::default();
        self.walk(&mut |node| node.step.add_read(&mut read));
        read.difference(&self.filled())
    }

    /// Whether running it twice could give other rows, or have other effects, than running it once.
    pub(super) fn is_volatile(&self) -> bool {
        let mut volatile = false;
        self.walk(&mut |node| {
            node.step.for_each_scalar(&mut |scalar| volatile |= scalar.is_volatile());
            volatile |= match &node.step {
                Step::Lock(_) => true,
                Step::Expand(expand) => expand.calls.iter().any(|call| call.callee.is_volatile()),
                _ => false,
            };
        });
        volatile
    }
}

impl SetCallee {
    pub fn name(&self) -> &str {
        match self {
            SetCallee::Builtin(builtin) => &builtin.function.name,
            SetCallee::Routine(routine) => &routine.function.name,
            SetCallee::Single => "",
        }
    }

    fn is_volatile(&self) -> bool {
        let volatility = match self {
            SetCallee::Builtin(builtin) => builtin.function.volatility,
            SetCallee::Routine(routine) => routine.function.volatility,
            SetCallee::Single => return false,
        };
        volatility == quorate_values::Volatility::Volatile
    }
}

impl Step {
    pub(super) fn add_filled(&self, filled: &mut SlotSet) {
        match self {
            Step::Scan(scan) => filled.extend(scan.filled()),
            Step::Computed(computed) => filled.extend(computed.columns.iter().map(|(_, slot)| *slot)),
            Step::Values { slots, .. }
            | Step::Cte { slots, .. }
            | Step::WorkTable { slots, .. }
            | Step::Append { slots, .. } => filled.extend(slots.iter().copied()),
            Step::Project(columns) => filled.extend(columns.iter().map(|(slot, _)| *slot)),
            Step::Expand(expand) => {
                filled.extend(
                    expand.calls.iter().flat_map(|call| &call.slots).copied().chain(expand.ordinality),
                );
            }
            Step::Aggregate(aggregate) => {
                filled.extend(aggregate.keys.iter().map(|(slot, _)| *slot));
                filled.extend(aggregate.calls.iter().map(|call| call.slot));
                filled.extend(aggregate.groupings.iter().map(|(slot, _)| *slot));
            }
            Step::Window(window) => filled.extend(window.calls.iter().map(|call| call.slot)),
            Step::Recursive(recursive) => filled.insert(recursive.round),
            Step::Filter(_)
            | Step::HashedFilter(_)
            | Step::Gate(_)
            | Step::Sample(_)
            | Step::Barrier { .. }
            | Step::Join(_)
            | Step::Sort(_)
            | Step::Limit(_)
            | Step::Unique(_)
            | Step::SetOperation { .. }
            | Step::Lock(_) => {}
        }
    }

    pub(super) fn add_read(&self, read: &mut SlotSet) {
        self.for_each_scalar(&mut |scalar| scalar.add_slots(read));
        match self {
            Step::Cte { free, .. } => read.extend(free.iter().copied()),
            Step::Sample(sample) => read.insert(sample.key),
            Step::WorkTable { round, .. } => read.insert(*round),
            Step::SetOperation { counts, .. } => read.extend(*counts),
            Step::Recursive(recursive) => read.extend(recursive.slots.iter().copied()),
            Step::Lock(lock) => read.extend(lock.tables.iter().flat_map(|(rows, _)| [rows.key, rows.table])),
            Step::Window(window) => {
                read.extend(window.partition.iter().copied());
                read.extend(window.order.iter().map(|(slot, _)| *slot));
                read.extend(window.range.as_ref().map(|range| range.slot));
                read.extend(
                    window.calls.iter().flat_map(|call| call.arguments.iter().copied().chain(call.filter)),
                );
            }
            _ => {}
        }
    }

    pub fn for_each_scalar<'a>(&'a self, visit: &mut dyn FnMut(&'a Scalar)) {
        match self {
            Step::Scan(scan) => scan.for_each_scalar(visit),
            Step::Computed(computed) => computed.lookup.iter().map(|lookup| &lookup.value).for_each(visit),
            Step::Values { rows, .. } => rows.iter().flatten().for_each(visit),
            Step::Filter(scalars) | Step::Gate(scalars) | Step::Unique(scalars) => {
                scalars.iter().for_each(visit)
            }
            Step::HashedFilter(filter) => filter.conditions.iter().for_each(visit),
            Step::Sample(sample) => [&sample.percent, &sample.seed].into_iter().for_each(visit),
            Step::Project(columns) => columns.iter().map(|(_, scalar)| scalar).for_each(visit),
            Step::Expand(expand) => expand.calls.iter().flat_map(|call| &call.arguments).for_each(visit),
            Step::Join(join) => {
                join.keys.outer.iter().chain(&join.keys.inner).chain(&join.conditions).for_each(visit)
            }
            Step::Aggregate(aggregate) => {
                aggregate.keys.iter().for_each(|(_, key)| visit(key));
                aggregate.calls.iter().flat_map(AggregateCall::scalars).for_each(visit);
            }
            Step::Window(window) => {
                let arguments = window.calls.iter().flat_map(WindowCall::scalars);
                [&window.start, &window.end]
                    .into_iter()
                    .filter_map(offset_of)
                    .chain(arguments)
                    .for_each(visit)
            }
            Step::Sort(sort) => sort.keys.iter().map(|key| &key.scalar).for_each(visit),
            Step::Limit(limit) => {
                [&limit.count, &limit.offset].into_iter().chain(limit.ties.iter().flatten()).for_each(visit);
            }
            Step::Append { pruning: Some(pruning), .. } => pruning.for_each_scalar(visit),
            Step::Lock(lock) => lock.recheck.scalars().for_each(visit),
            Step::Append { pruning: None, .. }
            | Step::Barrier { .. }
            | Step::Cte { .. }
            | Step::WorkTable { .. }
            | Step::SetOperation { .. }
            | Step::Recursive(_) => {}
        }
    }
}

impl WindowCall {
    pub(super) fn scalars(&self) -> impl Iterator<Item = &Scalar> {
        self.late.iter().flat_map(|late| late.arguments.iter().chain(&late.filter))
    }
}

impl AggregateCall {
    pub(super) fn scalars(&self) -> impl Iterator<Item = &Scalar> {
        let sorting = self.sorting.iter();
        let sorted_by =
            sorting.flat_map(|by| by.keys.iter().map(|key| &key.scalar).chain(&by.direct_arguments));
        self.arguments.iter().chain(&self.filter).chain(sorted_by)
    }
}

pub fn offset_of<Offset>(bound: &FrameBound<Offset>) -> Option<&Offset> {
    match bound {
        FrameBound::Preceding(offset) | FrameBound::Following(offset) => Some(offset),
        _ => None,
    }
}
