//! The target of a write: a table or a view with an `INSTEAD OF` trigger, or simple views stacked on one.
//!
//! A statement is bound against the relation that it names. Each view's columns are then replaced with that
//! view's expressions, until only the table is left.

use quorate_catalog::tree::{
    Body, Distinct, Expr, ExprKind, FromItem, NodeMut, Query, Source, SourceId, SourceKind, ViewCheck,
};
use quorate_catalog::{
    CheckOption, Column, Oid, Operation, Privileges, Relation, RelationKind, has_instead_trigger,
};
use quorate_syntax::ast;
use quorate_values::{Error, Result, bail, error};

use super::binding::Binding;
use super::coerce::returns_set;
use super::expand::{self, check_not_open, owner_within};
use super::{RelationUse, Usage, at};

pub(super) struct WriteTarget<'a> {
    /// From the relation that was named down to the table.
    layers: Vec<Layer<'a>>,
    pub only: bool,
    /// As in "cannot insert into".
    verb: &'static str,
}

pub(super) struct Layer<'a> {
    pub relation: &'a Relation,
    pub id: SourceId,
    /// A view's columns and filter, over the next layer.
    outputs: Vec<Expr>,
    filter: Option<Expr>,
}

impl<'a> WriteTarget<'a> {
    pub fn named(&self) -> &Layer<'a> {
        &self.layers[0]
    }

    pub fn table(&self) -> &Layer<'a> {
        &self.layers[self.layers.len() - 1]
    }

    /// The place of the outermost `security_barrier` view, or the number of layers.
    fn first_barrier(&self) -> usize {
        let is_barrier =
            |layer: &Layer| layer.relation.view.as_ref().is_some_and(|view| view.security_barrier);
        self.layers.iter().position(is_barrier).unwrap_or(self.layers.len())
    }

    /// A column of the named relation, then the columns that it is in each layer beneath.
    fn lineage(&self, position: usize) -> impl Iterator<Item = (&Layer<'a>, &'a Column)> {
        let mut next = Some(position);
        self.layers.iter().map_while(move |layer| {
            let column = &layer.relation.columns[next?];
            next = layer
                .outputs
                .get(column.position())
                .and_then(Expr::as_column)
                .map(|beneath| beneath.position);
            Some((layer, column))
        })
    }

    /// The table's column that a column of the named relation is, if it is one.
    pub fn stored_column(&self, position: usize) -> Result<&'a Column> {
        match self.lineage(position).last() {
            Some((layer, column)) if layer.id == self.table().id => Ok(column),
            Some((layer, column)) => {
                let (verb, view) = (self.verb, &layer.relation.name);
                Err(error!(
                    FEATURE_NOT_SUPPORTED,
                    "cannot {verb} column \"{}\" of view \"{view}\"", column.name
                )
                .with_detail("View columns that are not columns of their base relation are not updatable."))
            }
            None => Err(Error::internal("a write has no target")),
        }
    }

    /// The columns of the views that stand for a column of the table, outermost first.
    pub fn view_columns(&self, stored: &Column) -> impl Iterator<Item = &'a Column> {
        let (views, position) = (&self.layers[..self.layers.len() - 1], stored.position());
        views.iter().enumerate().flat_map(move |(depth, layer)| {
            layer.relation.columns.iter().filter(move |column| {
                let beneath =
                    |position: usize, layer: &Layer| Some(layer.outputs[position].as_column()?.position);
                views[depth..].iter().try_fold(column.position(), beneath) == Some(position)
            })
        })
    }
}

/// Goes down through the views to the first with a trigger for the operation or, if `views` is given, through that many.
pub(super) fn write_target<'a>(
    binding: &mut Binding<'a>,
    written: &ast::Table,
    operation: Operation,
    views: Option<usize>,
) -> Result<WriteTarget<'a>> {
    let verb = match operation {
        Operation::Insert => "insert into",
        Operation::Update => "update",
        Operation::Delete | Operation::Truncate => "delete from",
    };
    if binding.binder().variables.is_some_and(|it| it.transition_table(&written.name).is_some()) {
        bail!(
            FEATURE_NOT_SUPPORTED,
            "relation \"{}\" cannot be the target of a modifying statement",
            written.name
        );
    }
    let mut relation: &Relation = binding.binder().relation(&written.name)?;
    let mut target = WriteTarget { layers: Vec::new(), only: written.only, verb };
    let (mut id, mut owner, mut open) = (binding.new_source(binding.depth())?, None, Vec::<Oid>::new());
    loop {
        let usage = RelationUse {
            relation: relation.id,
            only: target.only,
            usage: Usage::Write,
            owner,
            needs: vec![],
        };
        binding.add_use(id, usage);
        let mut layer = Layer { relation, id, outputs: vec![], filter: None };
        let is_last = |count| count == target.layers.len() && relation.kind == RelationKind::View;
        if views.map_or_else(|| has_instead_trigger(relation, operation), is_last) {
            target.layers.push(layer);
            return Ok(target);
        }
        let Some(view) = relation.view.as_ref().filter(|_| relation.kind == RelationKind::View) else {
            check_writable(relation).map_err(at(written.name.position))?;
            target.layers.push(layer);
            return Ok(target);
        };
        check_not_open(relation, &open)?;
        open.push(relation.id);
        let not_updatable = |detail| {
            error!(OBJECT_NOT_IN_PREREQUISITE_STATE, "cannot {verb} view \"{}\"", relation.name)
                .with_detail(detail)
        };
        let mut query = expand::view_query(binding, relation, view)?;
        let (source, beneath, only) = binding.binder().updatable_source(&query).map_err(not_updatable)?;
        (id, owner, target.only) = (source.id, owner_within(relation, view), only);
        let depth = binding.depth();
        binding.sources_mut().set_level(id, depth);
        if let Body::Select(select) = &mut query.body {
            select.outputs.truncate(relation.columns.len());
            (layer.outputs, layer.filter) = (std::mem::take(&mut select.outputs), select.filter.take());
        }
        if operation != Operation::Delete && layer.outputs.iter().all(|output| output.as_column().is_none()) {
            return Err(not_updatable(
                "Views that have no updatable columns are not automatically updatable.",
            ));
        }
        for expr in layer.outputs.iter_mut().chain(&mut layer.filter) {
            expand::expand(binding, NodeMut::Expr(expr), owner, &mut open)?;
        }
        target.layers.push(layer);
        relation = beneath;
    }
}

/// Notes a privilege as needed on a column of the named relation, or on any, in every layer.
pub(super) fn need_write(
    binding: &mut Binding,
    target: &WriteTarget,
    privilege: Privileges,
    column: Option<usize>,
) {
    match column {
        Some(position) => {
            target
                .lineage(position)
                .for_each(|(layer, column)| binding.need(layer.id, privilege, Some(column.position())));
        }
        None => target.layers.iter().for_each(|layer| binding.need(layer.id, privilege, None)),
    }
}

/// Makes a tree read the table in place of the views. `twin` is a second source, with the columns of the
/// named relation, that is to get those of the table.
pub(super) fn lower(
    binding: &mut Binding,
    target: &WriteTarget,
    mut node: NodeMut,
    twin: Option<SourceId>,
) -> Result<()> {
    let mut outcome = Ok(());
    for (view, beneath) in target.layers.iter().zip(&target.layers[1..]) {
        node.reborrow().walk_exprs(&mut |expr| match &mut expr.kind {
            ExprKind::Row(row) if row.whole == Some(view.id) => row.whole = Some(beneath.id),
            &mut ExprKind::Column(column) if column.source == view.id || Some(column.source) == twin => {
                binding.need(column.source, Privileges::SELECT, Some(column.position));
                match binding.duplicate(&view.outputs[column.position]) {
                    Ok(replacement) => *expr = replacement,
                    Err(error) => outcome = Err(error),
                }
                if column.source != view.id {
                    NodeMut::Expr(expr)
                        .walk_source_ids(&mut |id| *id = if *id == beneath.id { column.source } else { *id });
                }
            }
            _ => {}
        });
    }
    outcome
}

/// The filters of the views above any `security_barrier`, which rows must pass to be seen.
pub(super) fn view_filters(binding: &mut Binding, target: &WriteTarget) -> Result<Vec<Expr>> {
    filters(binding, &target.layers[..target.first_barrier()])
}

/// The filters of the other views, the innermost first.
pub(super) fn view_barriers(binding: &mut Binding, target: &WriteTarget) -> Result<Vec<Expr>> {
    filters(binding, &target.layers[target.first_barrier()..])
}

fn filters(binding: &mut Binding, layers: &[Layer]) -> Result<Vec<Expr>> {
    layers
        .iter()
        .rev()
        .filter_map(|layer| layer.filter.as_ref())
        .map(|filter| binding.duplicate(filter))
        .collect()
}

/// The filters that new rows must pass, the innermost first.
pub(super) fn view_checks(binding: &mut Binding, target: &WriteTarget) -> Result<Vec<ViewCheck>> {
    let (mut checks, mut cascaded) = (Vec::new(), false);
    for layer in &target.layers {
        let option = layer.relation.view.as_ref().and_then(|view| view.check_option);
        cascaded |= option == Some(CheckOption::Cascaded);
        if let Some(filter) = layer.filter.as_ref().filter(|_| cascaded || option.is_some()) {
            checks.insert(
                0,
                ViewCheck { view: layer.relation.name.clone(), condition: binding.duplicate(filter)? },
            );
        }
    }
    Ok(checks)
}

impl<'a> super::Binder<'a> {
    /// Why rows cannot be written through a view with this query, if they cannot.
    pub fn why_not_updatable(self, query: &Query) -> Option<&'static str> {
        self.updatable_source(query).err()
    }

    /// The one source of an updatable view, its relation, and whether it was named with `ONLY`.
    fn updatable_source(self, query: &Query) -> Result<(&Source, &'a Relation, bool), &'static str> {
        const NOT_SINGLE: &str =
            "Views that do not select from a single table or view are not automatically updatable.";
        let select = match &query.body {
            Body::Select(select) => select,
            Body::Values(_) => return Err(NOT_SINGLE),
            Body::SetOperation(_) => {
                return Err("Views containing UNION, INTERSECT, or EXCEPT are not automatically updatable.");
            }
        };
        let obstacles = [
            (select.distinct != Distinct::No, "Views containing DISTINCT are not automatically updatable."),
            (select.grouping.is_some(), "Views that group or aggregate are not automatically updatable."),
            (!query.with.is_empty(), "Views containing WITH are not automatically updatable."),
            (
                query.limit.is_some() || query.offset.is_some(),
                "Views containing LIMIT or OFFSET are not automatically updatable.",
            ),
            (
                !select.windows.is_empty(),
                "Views that return window functions are not automatically updatable.",
            ),
            (
                select.outputs.iter().any(returns_set),
                "Views that return set-returning functions are not automatically updatable.",
            ),
        ];
        if let Some((_, reason)) = obstacles.into_iter().find(|(present, _)| *present) {
            return Err(reason);
        }
        let [FromItem::Source(source)] = &select.from[..] else { return Err(NOT_SINGLE) };
        let SourceKind::Relation { id, only, .. } = source.kind else { return Err(NOT_SINGLE) };
        if source.sample.is_some() {
            return Err("Views containing TABLESAMPLE are not automatically updatable.");
        }
        match self.catalog.relation(id) {
            Some(relation) if relation.is_table() || relation.kind == RelationKind::View => {
                Ok((source, relation, only))
            }
            _ => Err(NOT_SINGLE),
        }
    }
}

fn check_writable(relation: &Relation) -> Result<()> {
    match relation.kind {
        RelationKind::Table | RelationKind::PartitionedTable => Ok(()),
        RelationKind::Computed => {
            bail!(FEATURE_NOT_SUPPORTED, "changing system catalog \"{}\" is not supported", relation.name)
        }
        kind => bail!(WRONG_OBJECT_TYPE, "cannot change {} \"{}\"", kind.noun(), relation.name),
    }
}
