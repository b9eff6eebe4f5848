//! Puts each step of a plan in words, with PostgreSQL's names where it has the same thing.

use quorate_context::Context;
use quorate_fiber as fiber;
use quorate_plan::{
    Aggregate, Computed, Join, JoinKind, JoinMethod, Plan, PlanNode, Root, Scalar, Scan, Slot, Step,
};
use quorate_txn::TablespaceId;
use quorate_values::Result;
use rustc_hash::{FxHashMap, FxHashSet};

use super::render::Entry;
use super::{Actual, Actuals};
use crate::scan::is_parallel;

pub(super) struct Describer<'a> {
    pub plan: &'a Plan,
    pub cx: &'a Context,
    verbose: bool,
    /// Whether columns are shown with their tables.
    pub qualifies: bool,
    actuals: Option<&'a Actuals>,
    /// What the slots that have no name hold.
    pub definitions: FxHashMap<Slot, String>,
    shown_subplans: FxHashSet<usize>,
}

impl<'a> Describer<'a> {
    pub fn new(plan: &'a Plan, cx: &'a Context, verbose: bool, actuals: Option<&'a Actuals>) -> Self {
        let sources: FxHashSet<_> =
            plan.labels.iter().map(|label| &label.source).filter(|it| !it.is_empty()).collect();
        let (definitions, shown_subplans) = Default::default();
        Describer {
            plan,
            cx,
            verbose,
            qualifies: verbose || sources.len() > 1,
            actuals,
            definitions,
            shown_subplans,
        }
    }

    pub fn plan(mut self) -> Result<Entry> {
        let mut ctes = Vec::new();
        for cte in &self.plan.ctes {
            ctes.push(Entry { heading: Some(format!("CTE {}", cte.name)), ..self.root(&cte.root)? });
        }
        let mut root = self.root(&self.plan.root)?;
        root.children.splice(..0, ctes);
        Ok(root)
    }

    fn root(&mut self, root: &Root) -> Result<Entry> {
        let mut entry = match root {
            Root::Query { node, .. } => self.node(node)?,
            Root::Modify(modify) => {
                let source = self.node(&modify.source().node)?;
                let mut entry =
                    Entry { kind: modify.describe(), estimate: source.estimate, ..Entry::default() };
                // The lock fetches the row of a point write, so its scan never runs.
                let actual = source.actual.filter(|_| !modify.source().is_point());
                entry.children.push(Entry { actual, ..source });
                entry
            }
        };
        if self.verbose && !root.outputs().is_empty() {
            entry.details.insert(0, ("Output", self.list(root.outputs())));
        }
        root.outputs().iter().try_for_each(|output| self.add_subplans(output, &mut entry))?;
        Ok(entry)
    }

    fn add_subplans(&mut self, scalar: &Scalar, entry: &mut Entry) -> Result<()> {
        if let Scalar::Subquery(subplan) = scalar
            && self.shown_subplans.insert(subplan.id)
        {
            entry.children.push(Entry {
                heading: Some(format!("SubPlan {}", subplan.id)),
                ..self.node(&subplan.node)?
            });
        }
        scalar.operands().iter().try_for_each(|operand| self.add_subplans(operand, entry))
    }

    fn node(&mut self, node: &PlanNode) -> Result<Entry> {
        fiber::check_stack()?;
        if let Step::Aggregate(aggregate) = &node.step
            && let Some(site) = &aggregate.site
            && self.actual(&node.inputs[0]).is_none_or(|usual| usual.loops == 0)
        {
            let input = self.stage(&node.inputs[0], &site.input)?;
            let entry = self.entry(node, vec![input], self.actual(node))?;
            return Ok(Entry { kind: self.grouping(&site.finish).kind, ..entry });
        }
        let children = node.inputs.iter().map(|input| self.node(input)).collect::<Result<_>>()?;
        self.entry(node, children, self.actual(node))
    }

    fn actual(&self, node: &PlanNode) -> Option<Actual> {
        self.actuals.map(|all| all.get(&std::ptr::from_ref(node).addr()).copied().unwrap_or_default())
    }

    /// A step that runs beside the data, as part of the program of `scans`. Its rows are not counted.
    fn stage(&mut self, node: &PlanNode, scans: &PlanNode) -> Result<Entry> {
        fiber::check_stack()?;
        if !node.is_stage() {
            return self.node(scans);
        }
        let mut children = vec![self.stage(&node.inputs[0], scans)?];
        children.extend(node.inputs.get(1).map(|inner| self.node(inner)).transpose()?);
        let mut entry = self.entry(node, children, None)?;
        match (&node.step, entry.details.last_mut()) {
            (Step::Join(_), _) => entry.kind.insert_str(0, "Site "),
            (Step::Filter(_), Some((name, _))) => *name = "Site Filter",
            _ => {}
        }
        Ok(entry)
    }

    fn entry(&mut self, node: &PlanNode, mut children: Vec<Entry>, actual: Option<Actual>) -> Result<Entry> {
        self.define(&node.step);
        // Steps that only compute or test are shown as part of their input.
        let mut entry = match &node.step {
            Step::Project(_) => children.remove(0),
            Step::Filter(conditions) | Step::Gate(conditions) => {
                let mut entry = Entry { estimate: node.estimate, actual, ..children.remove(0) };
                let name = if let Step::Gate(_) = node.step { "One-Time Filter" } else { "Filter" };
                entry.details.push((name, self.conjunction(conditions)));
                entry
            }
            step => {
                if let Step::Expand(_) = step {
                    children.retain(|child| {
                        child.kind != "Result" || !child.details.is_empty() || !child.children.is_empty()
                    });
                }
                Entry { estimate: node.estimate, actual, children, ..self.step(node) }
            }
        };
        entry.details.retain(|(_, detail)| !detail.is_empty());
        let mut scalars = Vec::new();
        node.step.for_each_scalar(&mut |scalar| scalars.push(scalar));
        scalars.into_iter().try_for_each(|scalar| self.add_subplans(scalar, &mut entry))?;
        Ok(entry)
    }

    fn define(&mut self, step: &Step) {
        let definitions: Vec<_> = match step {
            Step::Project(columns) => {
                columns.iter().map(|(slot, scalar)| (*slot, self.scalar(scalar))).collect()
            }
            Step::Aggregate(aggregate) => {
                let keys = aggregate.keys.iter().map(|(slot, key)| (*slot, self.scalar(key)));
                let groupings = aggregate.groupings.iter().map(|(slot, _)| (*slot, "GROUPING()".to_owned()));
                keys.chain(groupings)
                    .chain(aggregate.calls.iter().map(|call| (call.slot, self.aggregate(call))))
                    .collect()
            }
            _ => Vec::new(),
        };
        self.definitions.extend(definitions);
    }

    fn step(&self, node: &PlanNode) -> Entry {
        let on = |name: &str| format!("on {name}");
        let (kind, object, details) = match &node.step {
            Step::Scan(scan) => return self.scan(scan),
            Step::Join(join) => return self.join(join),
            Step::Aggregate(aggregate) => return self.grouping(aggregate),
            Step::Computed(Computed { relation, lookup, .. }) => {
                let condition = |lookup: &quorate_plan::Lookup| {
                    let (column, value) = (&relation.columns[lookup.column].name, self.scalar(&lookup.value));
                    let value = if lookup.is_list { format!("ANY ({value})") } else { value };
                    ("Index Cond", format!("({column} = {value})"))
                };
                ("System Scan", on(&relation.name), lookup.iter().map(condition).collect())
            }
            Step::Values { rows, .. } if rows.is_empty() => {
                ("Result", String::new(), vec![("One-Time Filter", "false".to_owned())])
            }
            Step::Values { slots, .. } => {
                (if slots.is_empty() { "Result" } else { "Values Scan" }, String::new(), vec![])
            }
            Step::Cte { id, .. } => ("CTE Scan", on(&self.plan.ctes[*id].name), vec![]),
            Step::WorkTable { round, .. } => {
                ("WorkTable Scan", on(&self.plan.labels[round.index()].source), vec![])
            }
            Step::Recursive(_) => ("Recursive Union", String::new(), vec![]),
            Step::Expand(expand) => {
                let calls = expand
                    .calls
                    .iter()
                    .map(|call| format!("{}({})", call.callee.name(), self.list(&call.arguments)));
                ("Function Scan", on(&calls.collect::<Vec<_>>().join(", ")), vec![])
            }
            Step::HashedFilter(filter) => {
                let key = ("Hash Key", self.list(&filter.keys.inner));
                let kind = if filter.keys.inner.is_empty() { "Materialize" } else { "Hashed Filter" };
                (kind, String::new(), vec![key, ("Filter", self.conjunction(&filter.conditions))])
            }
            Step::Window(_) => ("WindowAgg", String::new(), vec![]),
            Step::Sort(sort) => {
                let kind = if sort.limit.is_some() { "Top-N Sort" } else { "Sort" };
                let kind = if sort.presorted.is_empty() { kind } else { "Incremental Sort" };
                let presorted = ("Presorted Key", self.list(&sort.presorted));
                (kind, String::new(), vec![("Sort Key", self.sort_keys(&sort.keys)), presorted])
            }
            Step::Sample(sample) => {
                ("Sample", String::new(), vec![("Percent", self.list(std::slice::from_ref(&sample.percent)))])
            }
            Step::Limit(_) => ("Limit", String::new(), vec![]),
            Step::Unique(keys) => ("Unique", String::new(), vec![("Key", self.list(keys))]),
            Step::SetOperation { intersect, all, .. } => (
                "SetOp",
                format!(
                    "{}{}",
                    if *intersect { "Intersect" } else { "Except" },
                    if *all { " All" } else { "" }
                ),
                vec![],
            ),
            Step::Append { pruning, .. } => {
                let kind = if is_parallel(node.inputs.iter()) { "Parallel Append" } else { "Append" };
                (
                    kind,
                    String::new(),
                    Vec::from_iter(pruning.as_ref().map(|_| ("Pruning", "at each start".to_owned()))),
                )
            }
            Step::Lock(_) => ("LockRows", String::new(), vec![]),
            Step::Filter(_) | Step::Gate(_) | Step::Barrier { .. } | Step::Project(_) => {
                ("Result", String::new(), vec![])
            }
        };
        Entry { kind: kind.to_owned(), object, details, ..Entry::default() }
    }

    fn scan(&self, scan: &Scan) -> Entry {
        let alias = if scan.alias == scan.table.name { "" } else { &scan.alias };
        let table = format!("on {} {alias}", scan.table.name).trim_end().to_owned();
        let (kind, object) = match scan.index() {
            None if scan.path.by_ctid => ("Tid Scan", table),
            None => ("Seq Scan", table),
            Some(index) => {
                let kind = if scan.path.index_only.is_some() { "Index Only Scan" } else { "Index Scan" };
                (
                    kind,
                    format!(
                        "{}using {} {table}",
                        if scan.path.reverse { "Backward " } else { "" },
                        index.name
                    ),
                )
            }
        };
        let mut details = vec![("Index Cond", self.conjunction(&scan.path.conditions))];
        if let Some(nearest) = &scan.path.nearest {
            details.push(("Order By", self.conjunction(std::slice::from_ref(&nearest.order[0].scalar))));
        }
        if let Some(pushdown) = &scan.pushdown {
            let filtered = scan.key_filters.iter().map(|it| self.slot(scan.slots[it.position]));
            details.push(("Site Key Filter", filtered.collect::<Vec<_>>().join(", ")));
            details.push(("Site Filter", self.conjunction(&pushdown.filter)));
            details.extend(pushdown.aggregates.then(|| ("Site Aggregate", "partial".to_owned())));
            let modes = [pushdown.batches.then_some("batches"), pushdown.parallel.then_some("all cores")];
            details.push(("Site Execution", modes.into_iter().flatten().collect::<Vec<_>>().join(", ")));
        }
        details.extend([
            ("Filter", self.conjunction(&scan.filter)),
            ("Site", self.site(TablespaceId(scan.table.tablespace))),
        ]);
        Entry { kind: kind.to_owned(), object, details, ..Entry::default() }
    }

    /// The node that serves a tablespace's reads at present.
    fn site(&self, tablespace: TablespaceId) -> String {
        let cluster = self.cx.engine().cluster();
        let config = cluster.config();
        let name = config.tablespaces.get(&tablespace).map_or("?", |tablespace| &tablespace.name);
        match cluster.route(tablespace).map(|route| route.lock_site) {
            Some(node) if node == cluster.id() => {
                format!("{} (this node), tablespace {name}", config.node_name(node))
            }
            Some(node) => format!("{}, tablespace {name}", config.node_name(node)),
            None => format!("none yet, tablespace {name}"),
        }
    }

    fn join(&self, join: &Join) -> Entry {
        let side = if join.kind == JoinKind::Inner { String::new() } else { format!(" {:?}", join.kind) };
        let kind = match join.method {
            JoinMethod::Hash if !join.keys.outer.is_empty() => format!("Hash{side} Join"),
            JoinMethod::Lookup => format!("Lookup{side} Join"),
            _ if side.is_empty() => "Nested Loop".to_owned(),
            _ => format!("Nested Loop{side} Join"),
        };
        let pairs = join.keys.outer.iter().zip(&join.keys.inner);
        let pairs: Vec<_> = pairs
            .map(|(outer, inner)| format!("({} = {})", self.scalar(outer), self.scalar(inner)))
            .collect();
        let details =
            vec![("Hash Cond", pairs.join(" AND ")), ("Join Filter", self.conjunction(&join.conditions))];
        Entry { kind, details, ..Entry::default() }
    }

    fn grouping(&self, aggregate: &Aggregate) -> Entry {
        let kind = if aggregate.presorted.is_empty() { "HashAggregate" } else { "GroupAggregate" };
        let kind = if aggregate.keys.is_empty() { "Aggregate" } else { kind };
        let sets = aggregate.sets.iter().map(|set| self.list(set.iter().map(|&key| &aggregate.keys[key].1)));
        let sets: Vec<_> = if aggregate.sets.len() > 1 {
            sets.map(|keys| format!("({keys})")).collect()
        } else {
            sets.collect()
        };
        let kind = format!("{}{kind}", if aggregate.combines { "Finalize " } else { "" });
        let details =
            vec![("Group Key", sets.join(", ")), ("Presorted Key", self.list(&aggregate.presorted))];
        Entry { kind, details, ..Entry::default() }
    }
}
