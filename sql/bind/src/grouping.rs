//! `GROUP BY`, and the rule that what follows it reads only keys and aggregates.

use quorate_catalog::tree::{
    Aggregate, AggregateFunction, ColumnRef, Expr, ExprKind, FromItem, FunctionSource, Grouping, NodeMut,
    OutputColumn, Select, SourceId, SourceKind, Window,
};
use quorate_catalog::{ColumnNumber, Index, Oid, Relation};
use quorate_syntax::ast;
use quorate_syntax::ast::GroupItem;
use quorate_values::{Error, Result, bail, error};

use super::binding::Binding;
use super::clause::Clause;
use super::coerce::{self, nests_sets};
use super::containers::MAX_COLUMNS;
use super::scopes::Scopes;
use super::select::{self, position_or_push};
use super::sources::source_read;
use super::{aggregates, bail_at, expr, from, visibility, windows};

const MAX_GROUPING_SETS: usize = 4096;
const MAX_CUBE_UNITS: usize = MAX_GROUPING_SETS.ilog2() as usize;

/// Sets of positions in the list of keys.
type Sets = Vec<Vec<usize>>;

/// What `GROUP BY` lists.
pub(super) struct Groups {
    keys: Vec<Expr>,
    sets: Sets,
    /// The outputs that are keys, each with its position among those. Outputs that are written alike are
    /// separate keys: they may be volatile, or be in different grouping sets.
    outputs: Vec<(usize, usize)>,
}

/// Collects the keys of one `GROUP BY`.
struct Keys<'s> {
    keys: Vec<Expr>,
    of_outputs: Vec<(usize, usize)>,
    outputs: &'s mut [Expr],
    columns: &'s mut [OutputColumn],
}

/// Turns the expressions that follow a grouping into ones over its columns.
struct Regrouper<'b, 'a> {
    binding: &'b Binding<'a>,
    id: SourceId,
    groups: Groups,
    written_keys: usize,
    /// The level's sources that are not the grouping's input: itself, its aggregates and its windows.
    later: Vec<SourceId>,
    primary_keys: Vec<Oid>,
}

fn too_many_sets() -> Error {
    error!(STATEMENT_TOO_COMPLEX, "too many grouping sets present (maximum {MAX_GROUPING_SETS})")
}

pub(super) fn group_by(
    binding: &mut Binding,
    select: &ast::Select,
    outputs: &mut [Expr],
    columns: &mut [OutputColumn],
) -> Result<Option<Groups>> {
    if select.group_by.is_empty() {
        return Ok(None);
    }
    let mut keys = Keys { keys: Vec::new(), of_outputs: Vec::new(), outputs, columns };
    let mut sets: Sets = vec![vec![]];
    for item in &select.group_by {
        let more = grouping_sets(binding, item, &mut keys)?;
        if sets.len() * more.len() > MAX_GROUPING_SETS {
            return Err(too_many_sets());
        }
        sets = sets.iter().flat_map(|set| more.iter().map(move |extra| union(set, extra))).collect();
    }
    if select.distinct_groups {
        let mut seen = std::collections::BTreeSet::new();
        sets.retain(|set| seen.insert(set.clone()));
    }
    Ok(Some(Groups { keys: keys.keys, sets, outputs: keys.of_outputs }))
}

fn grouping_sets(binding: &mut Binding, item: &GroupItem, keys: &mut Keys) -> Result<Sets> {
    let mut units = |units: &[Vec<ast::Expr>]| {
        units.iter().map(|unit| grouping_unit(binding, unit, keys)).collect::<Result<Sets>>()
    };
    Ok(match item {
        GroupItem::Unit(unit) => units(std::slice::from_ref(unit))?,
        GroupItem::Rollup(written) if written.len() >= MAX_GROUPING_SETS => return Err(too_many_sets()),
        GroupItem::Rollup(written) => {
            let units = units(written)?;
            (0..=units.len()).rev().map(|length| units[..length].concat()).collect()
        }
        GroupItem::Cube(written) if written.len() > MAX_CUBE_UNITS => {
            bail!(TOO_MANY_COLUMNS, "CUBE is limited to {MAX_CUBE_UNITS} elements")
        }
        GroupItem::Cube(written) => units(written)?.iter().rev().fold(vec![vec![]], |sets: Sets, unit| {
            sets.iter().map(|set| union(unit, set)).chain(sets.iter().cloned()).collect()
        }),
        GroupItem::Sets(items) => {
            let mut sets = Vec::new();
            for item in items {
                sets.extend(grouping_sets(binding, item, keys)?);
                if sets.len() > MAX_GROUPING_SETS {
                    return Err(too_many_sets());
                }
            }
            sets
        }
    })
}

fn grouping_unit(binding: &mut Binding, written: &[ast::Expr], keys: &mut Keys) -> Result<Vec<usize>> {
    written.iter().map(|key| group_key(binding, key, keys)).collect()
}

/// A key's position among the keys.
fn group_key(binding: &mut Binding, written: &ast::Expr, keys: &mut Keys) -> Result<usize> {
    let (key, output) =
        match select::named_output(binding, Clause::GROUP_BY, written, keys.outputs, keys.columns)? {
            Some(index) => {
                select::make_key(binding, index, false, keys.outputs, keys.columns)?;
                check_groupable(binding.scopes(), &keys.outputs[index])?;
                (keys.outputs[index].clone(), Some(index))
            }
            None => {
                let key = binding.in_clause(Clause::GROUP_BY, |binding| expr::bind_expr(binding, written))?;
                let key = coerce::ordered_key(binding, key, false)?;
                let output = keys.outputs.iter().position(|output| *output == key);
                (key, output)
            }
        };
    if keys.keys.len() >= MAX_COLUMNS {
        bail!(TOO_MANY_COLUMNS, "GROUP BY can have at most {MAX_COLUMNS} entries");
    }
    let Some(output) = output else { return Ok(position_or_push(&mut keys.keys, key)) };
    if let Some(&(_, position)) = keys.of_outputs.iter().find(|(known, _)| *known == output) {
        return Ok(position);
    }
    keys.of_outputs.push((output, keys.keys.len()));
    keys.keys.push(key);
    Ok(keys.keys.len() - 1)
}

fn check_groupable(scopes: &Scopes, output: &Expr) -> Result<()> {
    let checked = if aggregates::has_aggregate(scopes, output, scopes.depth()) {
        Clause::GROUP_BY.allow_aggregate()
    } else if windows::has_window_call(scopes, output) {
        Clause::GROUP_BY.allow_window()
    } else {
        Ok(())
    };
    checked.map_err(super::at(output.position))
}

/// Gives a `SELECT` its grouping, if it has keys, aggregates or `HAVING`.
pub(super) fn finish_grouping(
    binding: &mut Binding,
    select: &mut Select,
    groups: Option<Groups>,
    mut having: Option<Expr>,
) -> Result<()> {
    let (collected, mut aggregates) =
        (binding.level().aggregates_id, std::mem::take(&mut binding.level().aggregates));
    if groups.is_none() && having.is_none() && collected.is_none() {
        return Ok(());
    }
    if collected.is_some() && binding.level().reads_itself {
        bail!(INVALID_RECURSION, "aggregate functions are not allowed in a recursive query's recursive term");
    }
    let id = binding.new_source(binding.depth())?;
    let mut groups = groups.unwrap_or(Groups { keys: vec![], sets: vec![vec![]], outputs: vec![] });
    if binding.level().set_calls > 0 {
        expand_sets_first(binding, select, &mut groups.keys)?;
    }
    // Any other mention of an expression stands for the first key that is written so.
    for &(output, key) in &groups.outputs {
        if groups.keys[..key].contains(&groups.keys[key]) {
            select.outputs[output].kind = ExprKind::Column(ColumnRef { source: id, position: key });
        }
    }
    let later = select.windows.iter().map(|window| window.id).chain(collected).chain([id]).collect();
    let mut regrouper =
        Regrouper { binding, id, written_keys: groups.keys.len(), groups, later, primary_keys: vec![] };
    aggregates.iter_mut().try_for_each(|aggregate| regrouper.grouping_call(aggregate))?;
    let mut following = window_exprs(&mut select.windows);
    following.extend(select.outputs.iter_mut().chain(&mut having));
    following.extend(aggregates.iter_mut().flat_map(|aggregate| &mut aggregate.direct_arguments));
    following.iter_mut().try_for_each(|expr| regrouper.whole(expr))?;
    let Regrouper { groups: Groups { keys, sets, .. }, written_keys, primary_keys, .. } = regrouper;
    for expr in following {
        expr.rewrite(|part| match &mut part.kind {
            ExprKind::Column(column) if Some(column.source) == collected => {
                *column = ColumnRef { source: id, position: keys.len() + column.position };
            }
            _ => {}
        });
    }
    select.grouping = Some(Grouping { id, keys, written_keys, primary_keys, sets, aggregates, having });
    Ok(())
}

/// Moves the set-returning calls in keys to `FROM`, since they multiply rows before those are grouped.
fn expand_sets_first(binding: &mut Binding, select: &mut Select, keys: &mut [Expr]) -> Result<()> {
    let mut calls = Vec::new();
    for key in keys.iter_mut() {
        for_each_set_call(key, &mut |call| _ = position_or_push(&mut calls, call.clone()));
    }
    if calls.is_empty() {
        return Ok(());
    }
    if calls.iter().any(nests_sets) {
        return Err(Error::unsupported("a nested set-returning function in GROUP BY"));
    }
    let columns =
        (1..).zip(&calls).map(|(number, call)| OutputColumn::new(format!("key{number}"), call.ty)).collect();
    let sources = calls.iter().map(|call| FunctionSource { call: call.clone(), fields: None }).collect();
    let kind = SourceKind::Functions { calls: sources, ordinality: false };
    let mut source = from::new_from_source(binding, binding.depth(), kind, columns)?;
    (source.alias, source.has_column_aliases) = (Some("keys".into()), true);
    source.lateral = from::reads_own_level(binding, &source);
    for expr in keys.iter_mut().chain(&mut select.outputs) {
        for_each_set_call(expr, &mut |call| {
            if let Some(position) = calls.iter().position(|moved| moved == call) {
                *call = Expr::column(source.id, position, call.ty);
            }
        });
    }
    select.from.push(FromItem::Source(source));
    Ok(())
}

/// Visits the set-returning calls outside subqueries, inner ones first.
fn for_each_set_call(expr: &mut Expr, visit: &mut dyn FnMut(&mut Expr)) {
    expr.for_each_operand_mut(|operand| for_each_set_call(operand, visit));
    if matches!(&expr.kind, ExprKind::Call(call) if call.returns_set) {
        visit(expr);
    }
}

fn union(a: &[usize], b: &[usize]) -> Vec<usize> {
    let mut set = [a, b].concat();
    set.sort_unstable();
    set.dedup();
    set
}

fn window_exprs(windows: &mut [Window]) -> Vec<&mut Expr> {
    let mut exprs = Vec::new();
    for window in windows {
        NodeMut::window(window, &mut |node| {
            if let NodeMut::Expr(expr) = node {
                exprs.push(expr);
            }
        });
    }
    exprs
}

impl Regrouper<'_, '_> {
    fn grouping_call(&self, aggregate: &mut Aggregate) -> Result<()> {
        let AggregateFunction::Grouping(positions) = &mut aggregate.function else { return Ok(()) };
        for argument in aggregate.arguments.drain(..) {
            let Some(position) = self.groups.keys.iter().position(|key| *key == argument) else {
                bail_at!(
                    argument.position,
                    GROUPING_ERROR,
                    "arguments to GROUPING must be grouping expressions of the associated query level"
                );
            };
            positions.push(position);
        }
        Ok(())
    }

    /// Regroups an output or the like. Only there can a constant be a key, which a grouping set may omit.
    fn whole(&mut self, expr: &mut Expr) -> Result<()> {
        if self.groups.sets.len() > 1 && self.replace_key(expr) {
            return Ok(());
        }
        self.part(NodeMut::Expr(expr), false)
    }

    fn replace_key(&self, expr: &mut Expr) -> bool {
        let position = self.groups.keys.iter().position(|key| key == expr);
        position
            .map(|position| expr.kind = ExprKind::Column(ColumnRef { source: self.id, position }))
            .is_some()
    }

    fn part(&mut self, mut node: NodeMut, in_subquery: bool) -> Result<()> {
        quorate_fiber::check_stack()?;
        if let NodeMut::Expr(expr) = &mut node {
            let read = source_read(expr);
            let comparable = if in_subquery { read.is_some() } else { expr.as_constant().is_none() };
            if comparable && self.replace_key(expr) {
                return Ok(());
            }
            if let Some(source) = read.filter(|&source| self.is_input(source)) {
                return self.ungrouped(expr, source, in_subquery);
            }
            // Kept whole, the row stays null where an outer join found none, and follows its table's columns.
            if let ExprKind::Row(row) = &expr.kind
                && let Some(source) = row.whole.filter(|&source| self.is_input(source))
                && self.grouped_primary_key(source).is_some()
            {
                return if self.replace_key(expr) {
                    Ok(())
                } else {
                    self.ungrouped(expr, source, in_subquery)
                };
            }
            if let ExprKind::Row(row) = &mut expr.kind {
                row.whole.take_if(|source| self.is_input(*source));
            }
        }
        let in_subquery = in_subquery || matches!(node, NodeMut::Query(_));
        let mut outcome = Ok(());
        node.for_each_child(&mut |child| {
            if outcome.is_ok() {
                outcome = self.part(child, in_subquery);
            }
        });
        outcome
    }

    fn is_input(&self, source: SourceId) -> bool {
        self.binding.sources().get(source).level == self.binding.depth() && !self.later.contains(&source)
    }

    /// The index of the source's primary key, if that is in every grouping set.
    fn grouped_primary_key(&self, source: SourceId) -> Option<Oid> {
        let always_grouped = |number: &ColumnNumber| {
            let part = Some(ColumnRef { source, position: *number as usize - 1 });
            let key = self.groups.keys[..self.written_keys].iter().position(|key| key.as_column() == part);
            key.is_some_and(|key| self.groups.sets.iter().all(|set| set.contains(&key)))
        };
        let primary_key = self.binding.sources().get(source).relation.and_then(Relation::clustering_index);
        let is_grouped =
            |key: &&Index| key.key_columns().is_some_and(|numbers| numbers.iter().all(always_grouped));
        primary_key.filter(is_grouped).map(|key| key.id)
    }

    /// A column that is not a key becomes one if its table's primary key is in every grouping set.
    fn ungrouped(&mut self, column: &mut Expr, source: SourceId, in_subquery: bool) -> Result<()> {
        let Some(primary_key) = self.grouped_primary_key(source) else {
            let name = visibility::describe_column(self.binding.scopes(), column);
            if in_subquery {
                bail_at!(
                    column.position,
                    GROUPING_ERROR,
                    "subquery uses ungrouped column \"{name}\" from outer query"
                );
            }
            bail_at!(
                column.position,
                GROUPING_ERROR,
                "column \"{name}\" must appear in the GROUP BY clause or be used in an aggregate function"
            );
        };
        position_or_push(&mut self.primary_keys, primary_key);
        let position = self.groups.keys.len();
        self.groups.keys.push(std::mem::replace(column, Expr::column(self.id, position, column.ty)));
        self.groups.sets.iter_mut().for_each(|set| set.push(position));
        Ok(())
    }
}
