//! What a generic plan leaves until its parameters are known: which partitions to lock, and whether another plan is
//! better.
//!
//! A *variant* is a plan whose estimates were made with one call's values. It is right for any values, and is kept for
//! all that lead to about as many rows. A *custom* plan has the values as constants, and serves one call.

use quorate_catalog::KeyPart;
use quorate_latch::Mutex;
use quorate_txn::TableLock;
use quorate_values::Volatility;

use super::statistics::TableStatistics;
use super::*;

/// The least cost of a scan that is worth planning anew for, in the hope of avoiding it.
const MIN_REPLANNED_COST: f64 = 2000.0;
const MAX_SENSITIVITIES: usize = 16;
const MAX_VARIANTS: usize = 16;
/// Calls share a variant if their estimates lie between the same two powers of this.
const CLASS_FACTOR: f64 = 8.0;

/// An estimate that would have been better had a parameter's value been known.
pub(super) enum Sensitivity {
    /// The rows within restrictions, in a distribution of a table's summary.
    Values { table: Arc<TableStatistics>, number: usize, restrictions: Vec<Restriction> },
    /// The rows that an inverted index finds.
    Terms { profile: Arc<optimize::TermProfile>, search: KeySearch },
    /// A limit, or the length of an array.
    Count(Scalar),
}

pub(super) struct Alternatives {
    statement: Statement,
    sensitivities: Vec<Sensitivity>,
    /// Each has the classes of its estimates, four bits to each.
    variants: Mutex<Vec<(u64, Arc<Plan>)>>,
    wants_custom: bool,
}

pub(super) fn has_parameter(part: &Scalar) -> bool {
    matches!(part, Scalar::Parameter(_))
}

pub(super) fn count_of(value: &Value) -> Option<f64> {
    let count = value.as_int().map(|count| count.max(0) as f64);
    count.or_else(|| Some(value.as_array()?.elements().len() as f64))
}

impl Sensitivity {
    /// The partitions of a table have the same scalars, so the first stands for them all.
    pub fn add_to(self, known: &mut Vec<Sensitivity>) {
        if known.len() < MAX_SENSITIVITIES && known.iter().all(|other| other.subject() != self.subject()) {
            known.push(self);
        }
    }

    fn subject(&self) -> (Option<usize>, Vec<&Scalar>) {
        match self {
            Sensitivity::Count(operand)
            | Sensitivity::Terms { search: KeySearch::Operator { operand, .. }, .. } => (None, vec![operand]),
            Sensitivity::Terms { .. } => (None, Vec::new()),
            Sensitivity::Values { number, restrictions, .. } => {
                let mut scalars = Vec::new();
                restrictions.iter().for_each(|it| it.for_each_scalar(&mut |scalar| scalars.push(scalar)));
                (Some(*number), scalars)
            }
        }
    }

    fn rows(&self, cx: &Context, evaluator: Evaluator) -> Option<f64> {
        let run = &mut Folder(evaluator, Inputs::Statement(cx));
        match self {
            Sensitivity::Terms { profile, search } => {
                Some(profile.summary.rows * profile.share(search, cx, evaluator)?)
            }
            Sensitivity::Count(scalar) => count_of(&run.evaluate(scalar).ok()?),
            Sensitivity::Values { table, number, restrictions } => {
                let (distribution, intervals) =
                    (table.summary.distribution(*number)?, intervals(restrictions, run).ok()?);
                Some(
                    table.rows
                        * intervals.iter().map(|it| distribution.share(it, table.growth())).sum::<f64>(),
                )
            }
        }
    }
}

impl Alternatives {
    pub fn new(
        statement: &Statement,
        sensitivities: Vec<Sensitivity>,
        wants_custom: bool,
    ) -> Option<Box<Self>> {
        (wants_custom || !sensitivities.is_empty()).then(|| {
            Box::new(Self {
                statement: statement.clone(),
                sensitivities,
                variants: Mutex::default(),
                wants_custom,
            })
        })
    }

    fn variant(&self, cx: &Context, evaluator: Evaluator) -> Option<Arc<Plan>> {
        let class = |it: &Sensitivity| {
            it.rows(cx, evaluator).map_or(15, |rows| (rows.log(CLASS_FACTOR) as u64).min(14))
        };
        let classes = self.sensitivities.iter().map(class).reduce(|all, class| all << 4 | class)?;
        if let Some((_, known)) = self.variants.lock().iter().find(|(own, _)| *own == classes) {
            return Some(known.clone());
        }
        let mut planner = Planner::new(cx.catalog(), Some(cx), evaluator);
        planner.knowledge.peeks = true;
        let plan = Arc::new(planner.plan(&self.statement, cx).ok()?);
        let mut variants = self.variants.lock();
        if variants.len() >= MAX_VARIANTS {
            variants.remove(0);
        }
        variants.push((classes, plan.clone()));
        Some(plan)
    }
}

/// The locks of the partitions that parameters choose among. Leaving out the others keeps their lock sites out
/// of the statement.
pub(super) struct PartitionLocks {
    pub pruning: Pruning,
    /// The locks for each input of the `Append`.
    pub locks: Vec<Vec<TableLock>>,
}

impl Pruning {
    /// Whether it can be done before the statement starts, with the outcome that it will have later.
    pub(super) fn needs_only_parameters(&self) -> bool {
        let mut is_known = true;
        self.for_each_scalar(&mut |scalar| {
            is_known &= !scalar.any(&mut |part| match part {
                Scalar::Constant(_) | Scalar::Parameter(_) => false,
                Scalar::Apply(operation, _) => operation.volatility() != Volatility::Immutable,
                Scalar::Slot(_) | Scalar::Subquery(_) => true,
            });
        });
        is_known
    }
}

impl Scan {
    /// Whether it is costly, and might not be if its parameters were constants. Those could settle a choice, as in
    /// `$1 IS NULL OR id = $1`, or match a partial or an expression index.
    pub(super) fn depends_on_parameters(&self, estimate: Estimate) -> bool {
        let is_choice = |part: &Scalar| matches!(part, Scalar::Apply(operation, _) if operation.is_lazy());
        let mut open = self.filter.iter().filter(|condition| condition.any(&mut has_parameter));
        estimate.cost >= MIN_REPLANNED_COST
            && !self.table.indexes.is_empty()
            && open.any(|condition| {
                condition.any(&mut &is_choice) || condition.reads(&self.conditional_columns())
            })
    }

    /// The columns that the predicates and expressions of its table's indexes read. Only constants can match those.
    pub(super) fn conditional_columns(&self) -> SlotSet {
        let expressions = self.table.indexes.iter().flat_map(|index| {
            let keys = index.keys.iter().filter_map(|key| match &key.part {
                KeyPart::Expression { expression, .. } => Some(expression),
                KeyPart::Column(_) => None,
            });
            keys.chain(&index.predicate)
        });
        let slot = |number: i16| self.slots.get(usize::try_from(number).ok()?.checked_sub(1)?).copied();
        expressions.flat_map(Expr::row_columns).filter_map(slot).collect()
    }
}

impl Plan {
    /// Declares the tables that the plan will use with the parameters of `cx`.
    #[inline]
    pub fn declare(&self, cx: &Context) {
        if self.partitions.is_empty() {
            cx.declare_reaching(&self.tables, &self.reach);
        } else {
            cx.declare_reaching(&self.tables_for(cx), &self.reach);
        }
    }

    fn tables_for(&self, cx: &Context) -> Vec<TableLock> {
        let mut tables = self.tables.clone();
        for PartitionLocks { pruning, locks } in &self.partitions {
            // An error here is raised again if the scan is ever started.
            let inputs =
                crate::matching_partitions(pruning, &mut Folder(self.evaluator, Inputs::Statement(cx)))
                    .unwrap_or_default();
            tables.extend(inputs.into_iter().flat_map(|input| &locks[input]));
        }
        tables.sort();
        tables.dedup();
        tables
    }

    /// Every table that it may use, whatever its parameters.
    pub fn possible_tables(&self) -> Vec<TableLock> {
        let partitions = self.partitions.iter().flat_map(|partitions| partitions.locks.iter().flatten());
        self.tables.iter().chain(partitions).copied().collect()
    }

    /// Whether it reads nothing, not even through a function.
    #[inline]
    pub fn needs_no_snapshot(&self) -> bool {
        self.tables.is_empty() && self.partitions.is_empty() && self.reach.is_empty()
    }

    /// The tablespaces that its functions may read in its snapshot.
    pub fn reach(&self) -> &[TablespaceId] {
        &self.reach
    }

    /// A plan for these parameters, if one might be much better. It uses no table that this one would not.
    #[inline]
    pub fn for_parameters(&self, cx: &Context) -> Option<Arc<Plan>> {
        let alternatives = self.alternatives.as_ref().filter(|_| !cx.parameters().is_empty())?;
        if let Some(variant) = alternatives.variant(cx, self.evaluator) {
            return variant.for_parameters(cx).or(Some(variant));
        }
        let planner =
            Planner { parameters: cx.parameters(), ..Planner::new(cx.catalog(), Some(cx), self.evaluator) };
        alternatives.wants_custom.then(|| planner.plan(&alternatives.statement, cx).ok().map(Arc::new))?
    }
}
