//! `WITH`. As in PostgreSQL, a query without side effects that is read once is inlined.

use std::rc::Rc;
use std::sync::Arc;

use quorate_catalog::Catalog;
use quorate_catalog::tree::{self, Body, Callee, ExprKind, Query, SourceId, SourceKind, Statement};
use quorate_context::functions;
use quorate_values::collation::Collation;
use quorate_values::{Error, Result, Text, Type, Volatility};
use rustc_hash::{FxHashMap, FxHashSet};

use super::{Rows, read_uncollated};
use crate::scalar::slots_of;
use crate::*;

/// What translation must know of a source before it meets the source's uses.
#[derive(Default)]
pub struct Survey {
    cte_uses: FxHashMap<SourceId, usize>,
    pub whole_rows: FxHashSet<SourceId>,
    pub table_oids: FxHashSet<SourceId>,
    pub sampled: FxHashSet<SourceId>,
    pub system_columns: FxHashSet<(SourceId, tree::SystemColumn)>,
    /// The target of each write.
    written_tables: Vec<quorate_catalog::Oid>,
}

impl Survey {
    pub fn of(statement: tree::Node) -> Survey {
        let mut survey = Survey::default();
        statement.walk(&mut |node| match node {
            tree::Node::Source(tree::Source { kind: SourceKind::Cte(id), .. }) => {
                *survey.cte_uses.entry(*id).or_default() += 1;
            }
            tree::Node::Source(source) if source.sample.is_some() => survey.sampled.extend([source.id]),
            tree::Node::Modify(modify) => survey.written_tables.push(modify.target.table),
            tree::Node::Expr(expr) => match &expr.kind {
                ExprKind::Row(row) => survey.whole_rows.extend(row.whole),
                ExprKind::TableOid(source) => survey.table_oids.extend([*source]),
                ExprKind::System(source, column) => survey.system_columns.extend([(*source, *column)]),
                _ => {}
            },
            _ => {}
        });
        survey
    }
}

/// What the name of a `WITH` query stands for.
#[derive(Clone)]
pub enum NamedQuery {
    Inlined(Rc<Query>),
    /// A position in [`Plan::ctes`].
    Stored(usize),
    /// The query is being read within its own recursive term.
    WorkTable {
        round: Slot,
        /// What its columns are collated by, so that `UNION` can tell which rows are new.
        collations: Vec<Option<Collation>>,
    },
}

impl Planner<'_> {
    /// The tables that the statement's writes name, once for each write.
    pub fn written_tables(&self) -> &[quorate_catalog::Oid] {
        &self.survey.written_tables
    }

    /// Translates a query that has a `WITH`. A stored query keeps its rows while the outer values that it reads
    /// stay the same. A volatile one must not, so it also reads a token that is new each time this query starts.
    pub(super) fn under_with(
        &mut self,
        ctes: &[tree::Cte],
        translate: impl FnOnce(&mut Self) -> Result<Rows>,
    ) -> Result<Rows> {
        let (token, first) = ((!ctes.is_empty()).then(|| self.new_slot("token")), self.ctes.len());
        self.with(ctes, token)?;
        let renewed = self.ctes[first..].iter().filter(|cte| token.is_some_and(|it| cte.free.contains(&it)));
        let inputs: SlotSet = renewed.flat_map(|cte| cte.free.iter().copied()).collect();
        let Rows { node, outputs } = translate(self)?;
        let Some(token) = token.filter(|_| !inputs.is_empty()) else { return Ok(Rows { node, outputs }) };
        let draw = Operation::Call(Arc::new(Builtin::resolve("gen_random_uuid()", Vec::new(), Type::UUID)?));
        let (mut slots, mut row) = (vec![token], vec![Scalar::Apply(draw, Vec::new())]);
        // Reading the outer values keeps the draw after the tables that give them, whatever the order of joins.
        for input in inputs.iter().filter(|input| *input != token) {
            slots.push(self.new_slot(""));
            row.push(Scalar::Slot(input));
        }
        let start = Step::Values { slots, rows: vec![row] };
        Ok(Rows { node: PlanNode::new(start, Vec::new()).join(JoinKind::Inner, node, Vec::new()), outputs })
    }

    pub fn with(&mut self, ctes: &[tree::Cte], token: Option<Slot>) -> Result<()> {
        for cte in ctes {
            let uses = self.survey.cte_uses.get(&cte.id).copied().unwrap_or(0);
            let root = match &cte.body {
                Statement::Query(_) if uses == 0 => continue,
                Statement::Query(query) if cte.recursive => {
                    self.nested(|planner| planner.recursive(cte, query))?
                }
                Statement::Query(query)
                    if !cte.materialized.unwrap_or(uses > 1) && is_pure(query, self.catalog) =>
                {
                    self.named_queries.insert(cte.id, NamedQuery::Inlined(Rc::new((**query).clone())));
                    continue;
                }
                statement => self.nested(|planner| planner.root(statement))?,
            };
            let mut free = match &root {
                Root::Query { node, outputs } => {
                    node.free().union(&slots_of(outputs).difference(&node.filled()))
                }
                Root::Modify(_) => SlotSet::default(),
            };
            if !free.is_empty()
                && matches!(&cte.body, Statement::Query(query) if !is_pure(query, self.catalog))
            {
                free.extend(token);
            }
            self.named_queries.insert(cte.id, NamedQuery::Stored(self.ctes.len()));
            self.ctes.push(Cte { name: Text::new(&cte.name), root, free: free.to_vec() });
        }
        Ok(())
    }

    fn recursive(&mut self, cte: &tree::Cte, query: &Query) -> Result<Root> {
        let Body::SetOperation(union) = &query.body else {
            return Err(Error::internal("a recursive query is not a UNION"));
        };
        let name = Text::new(&cte.name);
        let (slots, round) = (self.column_slots(&name, &cte.columns), self.new_column(&name, "round"));
        let collations = (0..slots.len()).map(|at| query.equality(at).cloned()).collect();
        self.named_queries.insert(cte.id, NamedQuery::WorkTable { round, collations });
        self.with(&query.with, None)?;
        let mut terms = Vec::new();
        for term in [&union.left, &union.right] {
            let Rows { node, outputs } = self.query(term)?;
            let outputs =
                outputs.into_iter().enumerate().map(|(at, output)| collated(output, query.equality(at)));
            terms.push(node.project(slots.iter().copied().zip(outputs).collect()));
        }
        let outputs = read_uncollated(query, slots.iter().copied());
        let node =
            PlanNode::new(Step::Recursive(Recursive { name, round, slots, distinct: !union.all }), terms);
        Ok(Root::Query { node: self.complete(node, slots_of(&outputs), None)?, outputs })
    }

    pub(super) fn cte_source(
        &mut self,
        source: &tree::Source,
        cte: SourceId,
        nullable: bool,
    ) -> Result<PlanNode> {
        let named = self.named_queries.get(&cte).cloned();
        let named = named.ok_or_else(|| Error::internal("a WITH query is used where it is not in scope"))?;
        let mut columns = || {
            let slots =
                self.column_slots(&source.alias.as_ref().map(Text::new).unwrap_or_default(), &source.columns);
            self.bind(source.id, slots.clone());
            slots
        };
        let step = match named {
            NamedQuery::Inlined(query) => return self.subquery_source(source, &query, nullable),
            NamedQuery::Stored(id) => Step::Cte { id, slots: columns(), free: self.ctes[id].free.clone() },
            NamedQuery::WorkTable { round, collations } => {
                let slots = columns();
                slots.iter().zip(&collations).for_each(|(slot, it)| self.uncollate_slot(*slot, it.as_ref()));
                Step::WorkTable { round, slots }
            }
        };
        Ok(PlanNode::new(step, Vec::new()))
    }
}

/// Whether the query calls no volatile function and locks no rows.
pub(super) fn is_pure(query: &Query, catalog: &Catalog) -> bool {
    let mut pure = true;
    tree::Node::Query(query).walk(&mut |node| match node {
        tree::Node::Source(tree::Source { kind: SourceKind::Relation { lock: Some(_), .. }, .. }) => {
            pure = false
        }
        tree::Node::Source(tree::Source { sample: Some(sample), .. }) => pure &= sample.seed.is_some(),
        tree::Node::Expr(expr) => pure &= !is_volatile_call(expr, catalog),
        _ => {}
    });
    pure
}

pub(super) fn is_volatile_call(expr: &tree::Expr, catalog: &Catalog) -> bool {
    let Some(callee) = expr.callee() else { return false };
    let volatility = match callee {
        Callee::Builtin(signature) => {
            functions::registry().get(signature).map(|function| function.volatility)
        }
        Callee::User(id) => catalog.function(*id).map(|function| function.volatility),
    };
    volatility == Some(Volatility::Volatile)
}
