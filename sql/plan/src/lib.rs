//! Turns a bound statement into a plan that any number of sessions can run, with any parameters.
//!
//! A query is first *translated* into a tree of steps, as it was written. The *optimizer* then pushes
//! conditions down, chooses indexes and orders joins, by estimated cost. Last, *finishing* works out which
//! slots each step must decode or carry, and what can run beside the data. Estimates never decide a
//! result, only its cost.

mod barrier;
mod callable;
mod collation;
mod compile;
mod defined_aggregate;
mod evaluator;
mod finish;
mod fragment;
mod generic;
mod guard;
mod identity;
mod implication;
mod interval;
mod key_filter;
mod letter_case;
mod literals;
mod modify;
mod nearest;
mod node;
mod optimize;
mod partition_match;
mod pruning;
mod reach;
mod reentry;
mod rehearsal;
mod restriction;
mod row_bound;
mod scalar;
mod scan;
mod search;
mod shared;
mod site_join;
mod slots;
mod source;
pub mod statistics;
mod translate;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use quorate_catalog::tree::{ColumnRef, Expr, SourceId, Statement, SystemColumn};
use quorate_catalog::{Catalog, Oid, Relation};
use quorate_context::Context;
use quorate_txn::{TableLock, TableMode, TablespaceId};
use quorate_values::{Environment, Error, Result, Text, TypeCatalog, TypeInfo, Value};
use rustc_hash::FxHashMap;
use tokio::time::Instant;

pub use self::callable::{Arithmetic, Builtin, Routine};
pub use self::collation::as_collated;
use self::collation::{collated, uncollated};
pub use self::defined_aggregate::DefinedAggregate;
use self::evaluator::Folder;
pub use self::evaluator::{Evaluate, Evaluator, Inputs};
pub use self::fragment::{Fragment, FragmentOutput, Probe, Stage};
pub use self::identity::Identity;
pub use self::interval::{AFTER_NULL, BEFORE_NULL, Edge, Interval, intervals};
pub use self::key_filter::KeyFilter;
pub use self::literals::LiteralExpressions;
pub use self::modify::{
    Action, Assignments, Change, Clause, Command, ConflictUpdate, Effect, Insert, ModifyPlan, OnConflict,
};
pub use self::nearest::{Approach, Nearest};
pub use self::node::*;
pub use self::optimize::HashedFilter;
pub use self::partition_match::matching_partitions;
pub(crate) use self::pruning::Partition;
pub use self::pruning::Pruning;
pub use self::reach::Reach;
pub use self::reentry::Reentry;
pub(crate) use self::restriction::{Restriction, Widening};
pub use self::row_bound::RowBound;
pub use self::scalar::{HashKeys, Operation, Scalar, Subplan, SubplanKind, Subscript, Test};
pub(crate) use self::scan::Pushdown;
pub use self::scan::{Columns, Path, Scan, table_space};
pub(crate) use self::scan::{EntryColumns, SystemSlots};
pub use self::search::{KeySearch, KeyTest};
pub use self::shared::shared_plan;
pub use self::site_join::{SiteJoin, stages};
use self::slots::SlotSet;
pub use self::slots::{Slot, store_integer};
pub use self::source::TargetRows;
pub use self::source::{Lock, Recheck, RecheckStep, Source};

/// How long a plan that rests on estimates is used, at least. A slow one is kept for longer, so that
/// planning again takes no more than one part in [`LIFETIME_PER_PLANNING_TIME`] of the time.
const MIN_LIFETIME: Duration = Duration::from_secs(1);
const LIFETIME_PER_PLANNING_TIME: u32 = 100;

pub struct Plan {
    pub root: Root,
    /// The queries of `WITH` that are not inlined.
    pub ctes: Vec<Cte>,
    /// The name of each slot.
    pub labels: Vec<Label>,
    tables: Vec<TableLock>,
    partitions: Vec<generic::PartitionLocks>,
    /// The tablespaces that its functions may read in its snapshot.
    reach: Vec<TablespaceId>,
    /// Kept if other plans may be better for some parameters.
    alternatives: Option<Box<generic::Alternatives>>,
    locks_rows: bool,
    /// Whether a row lock may be awaited before the first read, which would otherwise take the snapshot.
    pub reads_after_locking: bool,
    /// Whether rows may be locked before the earlier ones have been used, since no function could change them between.
    pub may_lock_ahead: bool,
    pub has_subqueries: bool,
    /// When to plan again, if it rests on statistics, and the summaries that it used.
    expiry: Option<Instant>,
    summaries: Vec<Arc<statistics::Summary>>,
    /// Whether a parameter's value could let it use another index, or fewer partitions.
    needs_literals: bool,
    evaluator: Evaluator,
}

pub enum Root {
    Query { node: PlanNode, outputs: Vec<Scalar> },
    Modify(Box<ModifyPlan>),
}

pub struct Cte {
    pub name: Text,
    pub root: Root,
    pub free: Vec<Slot>,
}

/// What `EXPLAIN` calls a slot.
#[derive(Clone, Default)]
pub struct Label {
    pub source: Text,
    pub column: Text,
}

pub fn plan(statement: &Statement, cx: &Context, evaluator: Evaluator) -> Result<Plan> {
    Planner::new(cx.catalog(), Some(cx), evaluator).plan(statement, cx)
}

impl Plan {
    pub fn writes(&self) -> bool {
        matches!(self.root, Root::Modify(_))
            || self.ctes.iter().any(|cte| matches!(cte.root, Root::Modify(_)))
    }

    /// Whether it has `FOR UPDATE` or the like.
    pub fn locks_rows(&self) -> bool {
        self.locks_rows
    }

    /// Whether it rests on no estimate, so that no value of a parameter could have led to a better one.
    pub fn is_point(&self) -> bool {
        self.expiry.is_none()
    }

    /// Whether it is as good with parameters in place of literals, given that [`Plan::for_parameters`] is asked.
    pub fn suits_parameters(&self) -> bool {
        !self.needs_literals
    }

    /// Whether a cached plan should be made anew, because its tables may have grown or changed.
    #[inline]
    pub fn is_outdated(&self) -> bool {
        self.expiry.is_some_and(|time| {
            Instant::now() > time || self.summaries.iter().any(|it| it.is_superseded.load(Relaxed))
        })
    }
}

impl Root {
    pub fn outputs(&self) -> &[Scalar] {
        match self {
            Root::Query { outputs, .. } => outputs,
            Root::Modify(modify) => modify.returning(),
        }
    }
}

/// The slots of a source's columns.
#[derive(Clone, Default)]
struct Binding {
    slots: Vec<Slot>,
    table: Option<Slot>,
    identity: Identity,
    /// True, or null where an outer join found no row of the source.
    present: Option<Slot>,
}

/// The state of planning one statement.
pub struct Planner<'a> {
    catalog: &'a Catalog,
    /// The statement's context, or `None` for lone expressions, which read no table.
    context: Option<&'a Context>,
    environment: CatalogOnly<'a>,
    evaluator: Evaluator,
    labels: Vec<Label>,
    sources: FxHashMap<SourceId, Binding>,
    /// The columns of subqueries that are computed where they are used, by the slots that they would fill.
    inlined: FxHashMap<Slot, Scalar>,
    /// The columns of subqueries that hold a failing constant, which is an error only if they are used.
    failed: FxHashMap<Slot, Error>,
    /// The `tableoid` of [`SourceId::ROW`].
    pub row_table: Option<Oid>,
    routines: Vec<Arc<Routine>>,
    /// The calls whose bodies are being translated, innermost last.
    inlined_calls: Vec<translate::InlinedCall>,
    /// The slots that any expression names.
    referenced: SlotSet,
    tables: Vec<TableLock>,
    partitions: Vec<generic::PartitionLocks>,
    reach: Reach,
    /// The values of the parameters, if the plan is for one run.
    parameters: &'a [Value],
    depends_on_parameters: bool,
    needs_literals: bool,
    locks_rows: bool,
    ctes: Vec<Cte>,
    subplans: usize,
    case_operand: Option<Scalar>,
    case_slots: Vec<(Scalar, Slot)>,
    survey: translate::Survey,
    scope: translate::Scope,
    named_queries: FxHashMap<SourceId, translate::NamedQuery>,
    profiles: FxHashMap<Slot, optimize::Profile>,
    knowledge: optimize::Knowledge,
    /// How many subtrees have been optimized a second time, as the inner side of a loop.
    probes_tried: usize,
    /// Whether every node knows the statement's types and functions, so that parts of it may run beside the data.
    may_push_down: bool,
}

impl<'a> Planner<'a> {
    pub fn new(catalog: &'a Catalog, context: Option<&'a Context>, evaluator: Evaluator) -> Self {
        Planner {
            evaluator,
            catalog,
            context,
            environment: CatalogOnly(catalog, context),
            labels: Vec::new(),
            sources: FxHashMap::default(),
            inlined: FxHashMap::default(),
            failed: FxHashMap::default(),
            row_table: None,
            routines: Vec::new(),
            inlined_calls: Vec::new(),
            referenced: SlotSet::default(),
            tables: Vec::new(),
            partitions: Vec::new(),
            reach: Reach::default(),
            parameters: &[],
            depends_on_parameters: false,
            needs_literals: false,
            locks_rows: false,
            ctes: Vec::new(),
            subplans: 0,
            case_operand: None,
            case_slots: Vec::new(),
            survey: translate::Survey::default(),
            scope: translate::Scope::default(),
            named_queries: FxHashMap::default(),
            profiles: FxHashMap::default(),
            knowledge: optimize::Knowledge::default(),
            probes_tried: 0,
            may_push_down: false,
        }
    }

    fn plan(mut self, statement: &Statement, cx: &Context) -> Result<Plan> {
        let started = Instant::now();
        self.survey = translate::Survey::of(statement.into());
        self.may_push_down = quorate_context::versions::is_known_to_all(cx, statement.into());
        self.reach = Reach::of_statement(cx, statement.into())?;
        let root = self.root(statement)?;
        let summaries = self.knowledge.summaries();
        let expiry = (!summaries.is_empty())
            .then(|| started + MIN_LIFETIME.max(started.elapsed() * LIFETIME_PER_PLANNING_TIME));
        let sensitivities = if expiry.is_some() { self.knowledge.sensitivities.take() } else { Vec::new() };
        let alternatives = generic::Alternatives::new(statement, sensitivities, self.depends_on_parameters);
        let needs_literals = self.needs_literals || self.depends_on_parameters;
        let may_lock_ahead =
            !self.reach.writes && self.routines.iter().all(|routine| routine.formula.is_some());
        let Planner { evaluator, ctes, labels, mut tables, partitions, reach, locks_rows, subplans, .. } =
            self;
        let writes = |root: &Root| matches!(root, Root::Modify(_));
        let reads_after_locking = (locks_rows || writes(&root) || ctes.iter().any(|cte| writes(&cte.root)))
            && (subplans > 0 || !ctes.is_empty() || !reach.tablespaces.is_empty());
        tables.sort();
        tables.dedup();
        Ok(Plan {
            evaluator,
            root,
            ctes,
            labels,
            tables,
            partitions,
            reach: reach.tablespaces,
            alternatives,
            summaries,
            needs_literals,
            locks_rows,
            reads_after_locking,
            may_lock_ahead,
            has_subqueries: subplans > 0,
            expiry,
        })
    }

    pub fn catalog(&self) -> &'a Catalog {
        self.catalog
    }

    /// Whether a function that the statement calls, however indirectly, may write.
    pub(crate) fn calls_writer(&self) -> bool {
        self.reach.writes
    }

    fn root(&mut self, statement: &Statement) -> Result<Root> {
        match statement {
            Statement::Query(query) => {
                let translate::Rows { node, outputs } = self.query(query)?;
                let node = self.complete(node, scalar::slots_of(&outputs), None)?;
                Ok(Root::Query { node, outputs })
            }
            Statement::Modify(modify) => {
                self.with(&modify.with, None)?;
                Ok(Root::Modify(Box::new(modify::plan(modify, self)?)))
            }
        }
    }

    /// Optimizes and finishes a tree, of which `needed` and perhaps only the first `rows` will be read.
    fn complete(&mut self, mut node: PlanNode, needed: SlotSet, rows: Option<f64>) -> Result<PlanNode> {
        self.rewrite_joins(&mut node, &needed)?;
        let mut node = self.optimize(node, Vec::new(), &optimize::Goal::first(rows))?;
        let repeats = !node.free().is_empty();
        node.walk(&mut |node| {
            if let Step::Scan(scan) = &node.step {
                self.depends_on_parameters |= scan.depends_on_parameters(node.estimate);
                self.needs_literals |= scan.table.bound.is_some() || !scan.conditional_columns().is_empty();
            }
            self.needs_literals |= matches!(node.step, Step::Expand(_));
        });
        self.finish(&mut node, needed, repeats)?;
        self.declare_scans(&node);
        Ok(node)
    }

    /// Declares a table's lock and tablespace.
    pub(crate) fn uses_table(&mut self, table: &Relation, mode: TableMode) {
        self.tables.push(TableLock { tablespace: TablespaceId(table.tablespace), table: table.id, mode });
    }

    fn relation(&self, id: Oid) -> Result<&'a Arc<Relation>> {
        self.catalog.relation(id).ok_or_else(|| Error::internal(format!("relation {id} does not exist")))
    }

    pub fn slot_count(&self) -> usize {
        self.labels.len()
    }

    fn new_slot(&mut self, column: impl Into<Text>) -> Slot {
        self.new_column(&Text::default(), column)
    }

    fn new_column(&mut self, source: &Text, column: impl Into<Text>) -> Slot {
        self.labels.push(Label { source: source.clone(), column: column.into() });
        Slot(self.labels.len() as u32 - 1)
    }

    /// Gives a source its slots, in place of any that an earlier copy of the same query had.
    fn bind(&mut self, source: SourceId, slots: Vec<Slot>) {
        self.sources.insert(source, Binding { slots, ..Binding::default() });
    }

    /// The slots of a source that stands for a row of `table`, by column position.
    pub(crate) fn relation_slots(&mut self, source: SourceId, table: &Relation) -> Vec<Slot> {
        if self.sources.get(&source).is_none_or(|binding| binding.slots.is_empty()) {
            let name = Text::new(&table.name);
            let slots = table.columns.iter().map(|column| self.new_column(&name, &column.name)).collect();
            self.sources.entry(source).or_default().slots = slots;
        }
        self.sources[&source].slots.clone()
    }

    /// The slot of a source's `tableoid`.
    pub fn table_slot(&mut self, source: SourceId) -> Slot {
        let known = self.sources.get(&source).and_then(|binding| binding.table);
        let slot = known.unwrap_or_else(|| self.new_slot("tableoid"));
        self.sources.entry(source).or_default().table = Some(slot);
        slot
    }

    /// Gives slots to those system columns of a table's rows that the statement names.
    fn add_system_slots(&mut self, source: SourceId) {
        for column in SystemColumn::ALL {
            if self.survey.system_columns.contains(&(source, column)) {
                let slot = self.new_slot(column.name());
                *self.sources.entry(source).or_default().identity.slot_mut(column) = Some(slot);
                self.referenced.insert(slot);
            }
        }
    }

    /// The slots that a source's system columns have, if it is a table.
    fn identity(&self, source: SourceId) -> Identity {
        self.sources.get(&source).map(|binding| binding.identity).unwrap_or_default()
    }

    fn column(&mut self, column: ColumnRef) -> Result<Scalar> {
        let slot = self.sources.get(&column.source).and_then(|binding| binding.slots.get(column.position));
        let slot =
            *slot.ok_or_else(|| Error::internal("a column is used where its source is not in scope"))?;
        if let Some(error) = self.failed.get(&slot).filter(|_| !self.scope.defers_errors) {
            return Err(error.clone());
        }
        self.referenced.insert(slot);
        Ok(self.inlined.get(&slot).cloned().unwrap_or(Scalar::Slot(slot)))
    }

    /// Compiles an expression that is stored with a table, for a row that lies in `slots`.
    pub fn row_scalar(&mut self, expr: &Expr, slots: &[Slot]) -> Result<Scalar> {
        let referenced = self.referenced.clone();
        self.bind(SourceId::ROW, slots.to_vec());
        let scalar = self.scalar(expr);
        self.referenced = referenced;
        scalar
    }

    /// Allocates the slots of a row that is not part of any statement.
    pub fn row_slots(&mut self, width: usize) -> Vec<Slot> {
        (0..width).map(|_| self.new_slot("")).collect()
    }

    /// Evaluates scalars that are made of constants and immutable operations.
    fn constants(&self) -> Folder<'_> {
        Folder(self.evaluator, Inputs::Immutable { environment: &self.environment, parameters: &[] })
    }

    fn is_enabled(&self, setting: &str) -> bool {
        self.context.is_none_or(|cx| cx.settings().flag(setting))
    }
}

/// Keeps a session's settings out of plans that other sessions will run. The statement can still be cancelled.
struct CatalogOnly<'a>(&'a Catalog, Option<&'a Context>);

impl TypeCatalog for CatalogOnly<'_> {
    fn user_type(&self, oid: Oid) -> Option<TypeInfo> {
        self.0.user_type(oid)
    }

    fn text_search(&self, oid: Oid) -> Option<&quorate_values::text_search::Definition> {
        self.0.text_search(oid)
    }
}

impl Environment for CatalogOnly<'_> {
    fn notice(&self, notice: Error) {
        if let Some(cx) = self.1 {
            cx.notice(notice);
        }
    }

    fn check_interrupts(&self) -> Result<()> {
        self.1.map_or(Ok(()), Context::check_interrupts)
    }
}
