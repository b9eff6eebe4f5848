//! Replacing views with their queries, and listing what a statement uses.

use quorate_catalog::tree::{
    Action, Assignment, Expr, MergeAction, Modify, Node, NodeMut, Query, Source, SourceKind,
};
use quorate_catalog::{Catalog, KeyPart, Oid, Privileges, Relation, RelationKind, View};
use quorate_values::{Result, bail};

use super::binding::Binding;
use super::from::relation_columns;
use super::sources::source_read;
use super::{RelationUse, Usage, large_objects, locking, trigger};

/// The role whose privileges apply inside a view, unless it is the current user.
pub(super) fn owner_within(relation: &Relation, view: &View) -> Option<Oid> {
    (!view.security_invoker).then_some(relation.owner)
}

/// The barrier of a source that stands for the view's query.
pub(super) fn barrier_of(view: &View) -> Option<Expr> {
    view.security_barrier.then(|| Expr::boolean(true))
}

pub(super) fn check_not_open(relation: &Relation, open: &[Oid]) -> Result<()> {
    if open.contains(&relation.id) {
        bail!(
            INVALID_OBJECT_DEFINITION,
            "infinite recursion detected in rules for relation \"{}\"",
            relation.name
        );
    }
    Ok(())
}

/// Notes the need to read each column that a tree refers to.
pub(super) fn record_reads(binding: &mut Binding, node: Node) {
    node.walk(&mut |node| {
        if let Node::Expr(expr) = node
            && let Some(source) = source_read(expr)
        {
            binding.need(source, Privileges::SELECT, expr.as_column().map(|column| column.position));
        }
    });
}

/// Lists each relation beneath a node that is not listed yet as used by `owner`, and expands it if it is
/// a view. `open` holds the views that the node lies in.
pub(super) fn expand(
    binding: &mut Binding,
    mut node: NodeMut,
    owner: Option<Oid>,
    open: &mut Vec<Oid>,
) -> Result<()> {
    quorate_fiber::check_stack()?;
    match &mut node {
        NodeMut::Source(source) if binding.sources().get(source.id).usage.is_some() => return Ok(()),
        NodeMut::Source(source) if matches!(source.kind, SourceKind::Relation { .. }) => {
            if let Some(sample) = &mut source.sample {
                for argument in [&mut sample.percent].into_iter().chain(&mut sample.seed) {
                    expand(binding, NodeMut::Expr(argument), owner, open)?;
                }
            }
            return expand_relation(binding, source, owner, open);
        }
        NodeMut::Modify(modify) if binding.sources().get(modify.target.id).usage.is_none() => {
            list_writes(binding, modify, owner)
        }
        _ => {}
    }
    if let NodeMut::Modify(modify) = &mut node {
        trigger::read_target_view(binding, modify, open)?;
    }
    let mut outcome = Ok(());
    node.for_each_child(&mut |child| {
        if outcome.is_ok() {
            outcome = expand(binding, child, owner, open);
        }
    });
    outcome
}

fn expand_relation(
    binding: &mut Binding,
    source: &mut Source,
    owner: Option<Oid>,
    open: &mut Vec<Oid>,
) -> Result<()> {
    let SourceKind::Relation { id, only, lock } = source.kind else { return Ok(()) };
    let relation = binding.binder().relation_with_id(id)?;
    let mut needs = vec![(Privileges::SELECT, None)];
    needs.extend(lock.map(|_| (Privileges::UPDATE, None)));
    let usage = if lock.is_some() { Usage::LockRows } else { Usage::Read };
    binding.add_use(source.id, RelationUse { relation: id, only, usage, owner, needs });
    // A stored tree lacks the columns that were added after it was made.
    if source.columns.len() < relation.columns.len() {
        source.columns.extend(relation_columns(relation).drain(source.columns.len()..));
    }
    let of_system = match relation.kind {
        RelationKind::Computed if !open.contains(&id) => large_objects::system_view(binding.binder(), id)?,
        _ => None,
    };
    let of_system = of_system.map(|query| View::new(query, true));
    let view = relation.view.as_ref().filter(|_| relation.kind == RelationKind::View);
    let Some(view) = view.or(of_system.as_ref()) else { return Ok(()) };
    check_not_open(relation, open)?;
    let mut query = view_query(binding, relation, view)?;
    if let Some(lock) = lock {
        locking::lock_query(binding.binder(), &mut query, lock, None)?;
    }
    open.push(id);
    expand(binding, NodeMut::Query(&mut query), owner_within(relation, view), open)?;
    open.pop();
    source.alias.get_or_insert_with(|| relation.name.clone());
    source.kind = SourceKind::Subquery(query);
    source.barriers.extend(barrier_of(view));
    Ok(())
}

/// A copy of a view's query, with sources of its own.
pub(super) fn view_query(binding: &mut Binding, relation: &Relation, view: &View) -> Result<Query> {
    if relation.id >= quorate_catalog::oids::FIRST_USER && binding.binder().context.settings().restricts_views
    {
        bail!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "access to non-system view \"{}\" is restricted",
            relation.name
        );
    }
    binding.binder().environment.check_interrupts()?;
    let mut query = view.query.clone();
    binding.sources_mut().adopt(NodeMut::Query(&mut query))?;
    Ok(query)
}

/// The positions of the columns by which an index of `ON CONFLICT` finds a row.
pub(super) fn arbiter_columns(catalog: &Catalog, index: Oid) -> Vec<usize> {
    let mut positions = Vec::new();
    let Some((table, index)) = catalog.index(index) else { return positions };
    for key in &index.keys {
        match &key.part {
            KeyPart::Column(number) => positions.push(table.column(*number).position()),
            KeyPart::Expression { expression, .. } => Node::Expr(expression).walk(&mut |node| {
                if let Node::Expr(expr) = node {
                    positions.extend(expr.as_column().map(|column| column.position));
                }
            }),
        }
    }
    positions
}

/// Lists the target of a stored write, which no longer tells the given columns from the defaulted.
fn list_writes(binding: &mut Binding, modify: &Modify, owner: Option<Oid>) {
    let width = binding.catalog().relation(modify.target.table).map_or(0, |table| table.columns.len());
    let inserts = || (0..width).map(|column| (Privileges::INSERT, Some(column))).collect::<Vec<_>>();
    let updates = |list: &[Assignment]| {
        list.iter().map(|set| (Privileges::UPDATE, Some(set.column))).collect::<Vec<_>>()
    };
    let needs = match &modify.action {
        Action::Insert(insert) => {
            let update = insert.on_conflict.as_ref().and_then(|conflict| conflict.update.as_ref());
            let arbiters = insert.on_conflict.iter().flat_map(|conflict| &conflict.arbiters);
            let reads = arbiters.flat_map(|index| arbiter_columns(binding.catalog(), *index));
            let reads: Vec<_> = reads.map(|column| (Privileges::SELECT, Some(column))).collect();
            [inserts(), update.map(|update| updates(&update.assignments)).unwrap_or_default(), reads].concat()
        }
        Action::Update { assignments, .. } => updates(assignments),
        Action::Delete { .. } => vec![(Privileges::DELETE, None)],
        Action::Merge(merge) => {
            let needs = merge.clauses.iter().flat_map(|clause| match &clause.action {
                MergeAction::Insert(_) => inserts(),
                MergeAction::Update(assignments) => updates(assignments),
                MergeAction::Delete => vec![(Privileges::DELETE, None)],
                MergeAction::Nothing => vec![],
            });
            needs.collect()
        }
    };
    let (relation, only) = (modify.target.table, modify.target.only);
    binding.add_use(modify.target.id, RelationUse { relation, only, usage: Usage::Write, owner, needs });
}
