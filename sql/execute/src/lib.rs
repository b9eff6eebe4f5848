//! Runs plans. Each step becomes an [`Operator`] that its parent pulls rows from, one at a time.
//!
//! A row is not handed up: an operator leaves it in the slots of the run's frame, where the steps above read
//! it. An operator may rely on its slots staying as it left them. So one that reads ahead, and then goes back
//! to an earlier row, puts the last row it read back before it asks its input for another.
//!
//! Whatever holds many rows keeps within the session's `work_mem`, and moves the rest to a temporary file.

mod aggregate;
mod as_of;
mod batch;
mod computed;
mod counting;
mod cte;
mod defined_aggregate;
mod evaluate;
mod expand;
mod explain;
mod hash_join;
mod hashed_filter;
mod integer;
mod join;
mod key_filter;
mod key_table;
pub mod language;
pub mod large_object;
mod lone;
mod matcher;
mod nearest;
pub mod pool;
mod pushdown;
mod reader;
mod recheck;
mod rehearsal;
mod routine;
mod row_lock;
pub mod runner;
mod runs;
mod sample;
mod scan;
pub mod sequence;
mod simple;
mod site_join;
mod sort;
mod span;
mod spill;
mod stream;
mod subquery;
pub mod text_search;
mod window;
pub mod write;

use std::rc::Rc;

use quorate_catalog::{Oid, Relation};
use quorate_context::Context;
use quorate_fiber as fiber;
use quorate_plan::{Evaluate, Inputs, JoinMethod, Plan, PlanNode, Root, Scalar, Slot, Step, store_integer};
use quorate_values::{Environment, Result, Value};
use rustc_hash::FxHashMap;

pub use self::as_of::declare as declare_as_of;
pub use self::explain::{ExplainOptions, explain};
pub use self::lone::{RowExpressions, check_domain};
pub use self::pool::start_scan_threads;
pub use self::pushdown::prepare_program;
pub(crate) use self::recheck::{Point, SourceRow, SourceRows};
pub use self::routine::call_routine;
pub use self::simple::SimpleExpression;
use self::spill::Budget;
pub use self::spill::RowStore;
pub(crate) use self::spill::{Sorted, Sorter};

pub trait Operator {
    /// Puts the next row in its slots, or returns false. It is not called again after that.
    fn next(&mut self, run: &mut Run) -> Result<bool>;
}

type Rows<'p> = Box<dyn Operator + 'p>;

/// How many rows of an operator are certain to be asked for, once any is. Only so many may be locked together.
type Demand = u64;
const EVERY_ROW: Demand = Demand::MAX;

/// One execution of a plan.
pub struct Run<'c> {
    frame: Vec<Value>,
    parameters: &'c [Value],
    environment: &'c dyn Environment,
    /// The statement's context. There is none when constants are folded, or at a lock site.
    context: Option<&'c Context>,
    plan: Option<&'c Plan>,
    affected_rows: u64,
    /// The demand on the operator that is about to start.
    demand: Demand,
    shared: Option<Box<Shared<'c>>>,
}

/// What outlasts the operators that are started anew for each outer row. Simple statements have none.
#[derive(Default)]
struct Shared<'c> {
    subqueries: FxHashMap<usize, subquery::Cache>,
    ctes: FxHashMap<usize, cte::Stored<'c>>,
    work_tables: FxHashMap<Slot, Rc<RowStore>>,
    rounds: i64,
    /// The hash tables that have been built, by the address of their join.
    hash_tables: FxHashMap<usize, Rc<hash_join::Table>>,
    /// What each hashed filter has read, by its address.
    filters: FxHashMap<usize, Rc<hashed_filter::History>>,
    /// The inner rows that were read before their join started, by the address of that join.
    built: FxHashMap<usize, hash_join::Inner>,
    computed: FxHashMap<Oid, computed::Progress>,
    gains_by_rehearsal: Option<bool>,
    prefetched: Option<Rc<rehearsal::Prefetched>>,
    /// What each step has done, which is counted only for `EXPLAIN ANALYZE`.
    actuals: Option<explain::Actuals>,
}

/// What a session keeps compiled between statements.
#[derive(Default)]
struct SessionCache {
    routines: routine::Bodies,
    domains: lone::DomainChecks,
}

/// Plans a statement, folding its constants with this crate's evaluator.
pub fn plan(statement: &quorate_catalog::tree::Statement, cx: &Context) -> Result<Plan> {
    quorate_plan::plan(statement, cx, evaluate)
}

/// The planner's [`Evaluator`](quorate_plan::Evaluator).
pub fn evaluate(scalar: &Scalar, inputs: Inputs) -> Result<Value> {
    match inputs {
        Inputs::Immutable { environment, parameters } => Run { parameters, ..Run::detached(environment, 0) },
        Inputs::Statement(cx) => Run::within(cx, 0),
    }
    .evaluate(scalar)
}

impl Evaluate for Run<'_> {
    #[inline]
    fn evaluate(&mut self, scalar: &Scalar) -> Result<Value> {
        Run::evaluate(self, scalar)
    }
}

impl<'c> Run<'c> {
    fn new(plan: &'c Plan, cx: &'c Context, parameters: &'c [Value]) -> Self {
        Run { plan: Some(plan), parameters, ..Run::within(cx, plan.labels.len()) }
    }

    /// A run of lone expressions.
    pub fn within(cx: &'c Context, slot_count: usize) -> Self {
        Run { context: Some(cx), parameters: cx.parameters(), ..Run::detached(cx, slot_count) }
    }

    /// A run of immutable expressions, which need no statement.
    pub fn detached(environment: &'c dyn Environment, slot_count: usize) -> Self {
        let frame = std::iter::repeat_with(Value::default).take(slot_count).collect();
        Run {
            frame,
            parameters: &[],
            environment,
            context: None,
            plan: None,
            affected_rows: 0,
            demand: 0,
            shared: None,
        }
    }

    #[inline]
    pub fn context(&self) -> &'c Context {
        self.context.expect("only immutable expressions are evaluated outside a statement")
    }

    #[inline]
    pub fn get(&self, slot: Slot) -> &Value {
        &self.frame[slot.index()]
    }

    #[inline]
    pub fn set(&mut self, slot: Slot, value: Value) {
        self.frame[slot.index()] = value;
    }

    /// Adds to the count in the command tag.
    pub(crate) fn count_rows(&mut self, rows: u64) {
        self.affected_rows += rows;
    }

    #[inline]
    fn saved<'a>(&'a self, slots: &'a [Slot]) -> impl Iterator<Item = Value> + 'a {
        slots.iter().map(|&slot| self.get(slot).clone())
    }

    #[inline]
    fn restore(&mut self, slots: &[Slot], values: &[Value]) {
        for (&slot, value) in slots.iter().zip(values) {
            match value {
                Value::Int(integer) => store_integer(&mut self.frame[slot.index()], *integer),
                _ => self.set(slot, value.clone()),
            }
        }
    }

    fn clear(&mut self, slots: &[Slot]) {
        slots.iter().for_each(|&slot| self.set(slot, Value::Null));
    }

    fn shared(&mut self) -> &mut Shared<'c> {
        self.shared.get_or_insert_default()
    }

    fn budget(&self) -> Budget {
        Budget::of_operator(self.context())
    }

    #[inline]
    fn check_interrupts(&self) -> Result<()> {
        self.context.map_or(Ok(()), Context::check_interrupts)
    }
}

fn start<'p>(node: &'p PlanNode, run: &mut Run) -> Result<Rows<'p>> {
    match run.shared.as_ref().and_then(|shared| shared.actuals.as_ref()) {
        Some(_) => explain::measured(node, run, start_step),
        None => start_step(node, run),
    }
}

#[inline]
fn start_for<'p>(demand: Demand, node: &'p PlanNode, run: &mut Run) -> Result<Rows<'p>> {
    run.demand = demand;
    start(node, run)
}

fn start_step<'p>(node: &'p PlanNode, run: &mut Run) -> Result<Rows<'p>> {
    let demand = std::mem::take(&mut run.demand);
    // The demand on the input of a step that may give many rows for one.
    let all_or_none = if demand == EVERY_ROW { demand } else { 0 };
    fiber::check_stack()?;
    let inputs = &node.inputs[..];
    match &node.step {
        Step::Scan(scan) => scan::start(scan, run),
        Step::Computed(computed) => computed::start(computed, run),
        Step::Values { slots, rows } => Ok(stream::values(slots, rows)),
        Step::Cte { id, slots, .. } => cte::read(*id, slots, demand, run),
        Step::WorkTable { round, slots } => cte::work_table(*round, slots, run),
        Step::Recursive(recursive) => cte::recursive(recursive, inputs, run),
        Step::Filter(conditions) => {
            let input = start_for(demand, &inputs[0], run)?;
            Ok(stream::filter(conditions, rehearsal::for_conditions(conditions, &inputs[0], input, run)))
        }
        Step::HashedFilter(step) => hashed_filter::start(step, &inputs[0], run),
        Step::Gate(conditions) if run.all_hold(conditions)? => start_for(demand, &inputs[0], run),
        Step::Barrier { .. } => Err(quorate_values::Error::internal("a barrier was left in a plan")),
        Step::Gate(_) => Ok(stream::values(&[], &[])),
        Step::Project(columns) => {
            let (input, values) =
                (start_for(demand, &inputs[0], run)?, columns.iter().map(|(_, value)| value));
            Ok(stream::project(columns, rehearsal::for_values(values, &inputs[0], input, run)))
        }
        Step::Expand(step) => Ok(expand::start(step, start(&inputs[0], run)?)),
        Step::Join(step) => match step.method {
            JoinMethod::Loop => join::nested_loop(step, inputs, all_or_none, run),
            JoinMethod::Lookup => join::lookup(step, inputs, all_or_none, run),
            JoinMethod::Hash => hash_join::start(step, inputs, all_or_none, run),
        },
        Step::Aggregate(step) if let Some(site) = &step.site => site_join::start(step, site, &inputs[0], run),
        Step::Aggregate(step) => {
            let reads_all = step.presorted.is_empty() && !step.calls.is_empty();
            let input = start_for(if reads_all { EVERY_ROW } else { all_or_none }, &inputs[0], run)?;
            let input = rehearsal::for_values(step.row_values(), &inputs[0], input, run);
            runs::start((&step.presorted, step.least_run_rows), &step.carried, input, run, |rows, run| {
                aggregate::start(step, rows, run)
            })
        }
        Step::Window(step) => window::start(step, start(&inputs[0], run)?, run),
        Step::Sort(step) => {
            let input =
                start_for(if step.presorted.is_empty() { EVERY_ROW } else { demand }, &inputs[0], run)?;
            runs::start((&step.presorted, 1), &step.carried, input, run, |rows, run| {
                sort::start(step, rows, run)
            })
        }
        Step::Limit(step) => stream::limit(step, &inputs[0], demand, run),
        Step::Sample(step) => sample::start(step, start(&inputs[0], run)?, run),
        Step::Unique(keys) => Ok(stream::unique(keys, start(&inputs[0], run)?)),
        Step::SetOperation { intersect, all, counts } => {
            Ok(stream::set_operation(*intersect, *all, *counts, start(&inputs[0], run)?))
        }
        Step::Append { pruning, .. } => scan::append(inputs, pruning.as_deref(), run),
        Step::Lock(step) => row_lock::start(step, &inputs[0], demand, run),
    }
}

fn start_root<'p>(root: &'p Root, demand: Demand, run: &mut Run) -> Result<Rows<'p>> {
    match root {
        Root::Query { node, outputs } => {
            let rows = start_for(demand, node, run)?;
            Ok(rehearsal::for_values(outputs.iter(), node, rows, run))
        }
        Root::Modify(modify) => write::start(modify, run),
    }
}

/// The rows of a running plan.
pub struct Cursor<'c> {
    run: Run<'c>,
    outputs: &'c [Scalar],
    source: CursorSource<'c>,
    row: Vec<Value>,
}

enum CursorSource<'c> {
    Running(Rows<'c>),
    /// The rows of a statement that has run to its end, and the position of the next.
    Stored(Box<RowStore>, usize),
    Ended,
}

impl<'c> Cursor<'c> {
    /// Starts a plan whose tables `cx` has declared. One that writes runs to its end at once.
    pub fn start(plan: &'c Plan, cx: &'c Context) -> Result<Self> {
        Cursor::start_in(plan, Run::new(plan, cx, cx.parameters()))
    }

    /// Like [`start`](Self::start), for a caller that will read every row.
    pub fn start_whole(plan: &'c Plan, cx: &'c Context) -> Result<Self> {
        Cursor::start_in(plan, Run { demand: EVERY_ROW, ..Run::new(plan, cx, cx.parameters()) })
    }

    fn start_in(plan: &'c Plan, mut run: Run<'c>) -> Result<Self> {
        if plan.reads_after_locking {
            run.context().start()?;
        }
        let demand = std::mem::take(&mut run.demand);
        let source = CursorSource::Running(start_root(&plan.root, demand, &mut run)?);
        let mut cursor = Cursor { run, outputs: plan.root.outputs(), source, row: Vec::new() };
        if plan.writes() {
            let mut stored = None;
            while cursor.next()?.is_some() {
                let new = || Box::new(RowStore::new(cursor.row.len(), cursor.run.budget()));
                stored.get_or_insert_with(new).push(cursor.row.drain(..))?;
            }
            cte::finish_writes(&mut cursor.run)?;
            cursor.source = stored.map_or(CursorSource::Ended, |rows| CursorSource::Stored(rows, 0));
        }
        Ok(cursor)
    }

    #[allow(clippy::should_implement_trait, reason = "the row is borrowed from the cursor")]
    pub fn next(&mut self) -> Result<Option<&[Value]>> {
        let has_row = match &mut self.source {
            CursorSource::Running(rows) => {
                let has_row = rows.next(&mut self.run)?;
                if has_row {
                    self.run.evaluate_all(self.outputs, &mut self.row)?;
                }
                has_row
            }
            CursorSource::Stored(rows, position) if *position < rows.len() => {
                rows.read(*position, |row| row.clone_into(&mut self.row))?;
                *position += 1;
                true
            }
            CursorSource::Stored(..) | CursorSource::Ended => false,
        };
        if !has_row {
            self.source = CursorSource::Ended;
        }
        Ok(has_row.then_some(&self.row))
    }

    /// The rows that the statement itself, not a `WITH` query of it, inserted, updated or deleted.
    pub fn affected_rows(&self) -> u64 {
        self.run.affected_rows
    }
}

/// Samples a table and its descendants anew, for `ANALYZE`.
pub fn analyze(cx: &Context, table: &Relation) -> Result<()> {
    let stores_rows = |member: &&std::sync::Arc<Relation>| {
        member.space.is_some() && member.sequence.is_none() && !cx.search_path().is_foreign(member)
    };
    let mut members = cx.catalog().descendants(table.id).into_iter().filter(stores_rows);
    members.try_for_each(|member| {
        quorate_plan::statistics::Statistics::of_node(cx).analyze(cx, member, evaluate)
    })
}
