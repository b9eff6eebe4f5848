//! `SEARCH` and `CYCLE`, which are spelled out as further columns of a recursive query.

use quorate_catalog::tree::{
    Body, Case, Distinct, Expr, ExprKind, Node, OutputColumn, Query, Row, SetOperation, SourceId, SourceKind,
};
use quorate_syntax::ast;
use quorate_values::{Field, Result, Type, bail};

use super::binding::Binding;
use super::query::{self, take_query};
use super::{calls, coerce, containers, expr, operators};

/// The first field of the sequence of a breadth-first search.
const DEPTH_FIELD: &str = "*DEPTH*";

/// What a recursive query keeps track of.
#[derive(Default)]
pub(super) struct Tracking {
    /// The search's sequence, then the cycle's mark and path.
    pub columns: Vec<OutputColumn>,
    /// Whether it is depth first, and the positions of the columns that it goes by.
    search: Option<(bool, Vec<usize>)>,
    /// The positions of its columns, and the marks for a row that closes a cycle and for any other.
    cycle: Option<(Vec<usize>, [Expr; 2])>,
}

pub(super) fn bind_tracking(
    binding: &mut Binding,
    written: &ast::Cte,
    base: &[OutputColumn],
) -> Result<Tracking> {
    let mut tracking = Tracking::default();
    if let Some(search) = &written.search {
        tracking.search = Some((search.depth_first, positions("search", &search.columns, base)?));
        let ty = if search.depth_first { Type::RECORD_ARRAY } else { Type::RECORD };
        tracking.columns.push(OutputColumn::new(&search.sequence, ty));
    }
    if let Some(cycle) = &written.cycle {
        let mut marks =
            [expr::bind_expr(binding, &cycle.found)?, expr::bind_expr(binding, &cycle.not_found)?];
        let ty = coerce::unify(binding, "CYCLE", &mut marks)?;
        coerce::require_order(binding.catalog(), ty, false)?;
        tracking.cycle = Some((positions("cycle", &cycle.columns, base)?, marks));
        tracking
            .columns
            .extend([OutputColumn::new(&cycle.mark, ty), OutputColumn::new(&cycle.path, Type::RECORD_ARRAY)]);
    }
    for (index, column) in tracking.columns.iter().enumerate() {
        if base.iter().chain(&tracking.columns[..index]).any(|earlier| earlier.name == column.name) {
            bail!(SYNTAX_ERROR, "column name \"{}\" already used in WITH query column list", column.name);
        }
    }
    Ok(tracking)
}

/// Adds the tracked columns to both sides of the recursive query `cte`.
pub(super) fn track(
    binding: &mut Binding,
    union: &mut SetOperation,
    cte: SourceId,
    base: &[OutputColumn],
    tracking: &Tracking,
) -> Result<()> {
    carry_over(binding, &mut union.right, cte, tracking)?;
    query::conform(binding, &mut union.right, base)?;
    for side in [&mut union.left, &mut union.right] {
        *side = query::project(binding, take_query(side), |binding, mut row| {
            let previous = row.split_off(base.len());
            let tracked = tracked_values(binding, base, &row, &previous, tracking)?;
            Ok([row, tracked].concat())
        })?;
        side.columns[base.len()..].clone_from_slice(&tracking.columns);
    }
    Ok(())
}

/// Makes the recursive term also yield the previous round's tracked columns, and stop at cycles.
fn carry_over(binding: &mut Binding, term: &mut Query, cte: SourceId, tracking: &Tracking) -> Result<()> {
    let Body::Select(select) = &mut term.body else {
        bail!(SYNTAX_ERROR, "with a SEARCH or CYCLE clause, the right side of the UNION must be a SELECT");
    };
    let mut previous = None;
    Node::items(&select.from, &mut |node| match node {
        Node::Source(source) if source.kind == SourceKind::Cte(cte) => previous = Some(source.id),
        _ => {}
    });
    let plain = select.grouping.is_none() && select.distinct == Distinct::No && term.order_by.is_empty();
    let Some(previous) = previous.filter(|_| plain) else {
        bail!(
            FEATURE_NOT_SUPPORTED,
            "with a SEARCH or CYCLE clause, the recursive reference must be at the top level of a plain SELECT"
        );
    };
    for column in &tracking.columns {
        select.outputs.push(Expr::column(previous, term.columns.len(), column.ty));
        term.columns.push(column.clone());
    }
    if let Some((_, [found, _])) = &tracking.cycle {
        let mark = select.outputs[select.outputs.len() - 2].clone();
        let open = operators::apply_operator(binding, "<>", vec![mark, found.clone()])?;
        select.filter = Some(Expr::and(select.filter.take().into_iter().chain([open]).collect()));
    }
    Ok(())
}

/// The tracked columns for a row, given those of the row it came from, if any.
fn tracked_values(
    binding: &mut Binding,
    base: &[OutputColumn],
    row: &[Expr],
    previous: &[Expr],
    tracking: &Tracking,
) -> Result<Vec<Expr>> {
    let step = |depth: Option<Expr>, positions: &[usize]| {
        let picked = positions.iter().map(|&position| (base[position].name.clone(), row[position].clone()));
        let (names, fields) =
            depth.map(|depth| (DEPTH_FIELD.into(), depth)).into_iter().chain(picked).unzip();
        Expr::new(ExprKind::Row(Box::new(Row { fields, names, whole: None })), Type::RECORD)
    };
    let mut values = Vec::new();
    match &tracking.search {
        Some((true, positions)) => {
            values.push(extended_path(binding, previous.first(), step(None, positions))?)
        }
        Some((false, positions)) => {
            let mut depth = Expr::constant(0, Type::INT8);
            if let Some(sequence) = previous.first() {
                let before =
                    containers::select_field(sequence.clone(), (0, Field::new(DEPTH_FIELD, Type::INT8)));
                depth = operators::apply_operator(binding, "+", vec![before, Expr::constant(1, Type::INT8)])?;
            }
            values.push(step(Some(depth), positions));
        }
        None => {}
    }
    if let Some((positions, [found, not_found])) = &tracking.cycle {
        let (step, mut mark) = (step(None, positions), not_found.clone());
        if let Some(path) = previous.last() {
            let arms = vec![(
                operators::quantified_array(binding, "=", step.clone(), path.clone(), false)?,
                found.clone(),
            )];
            let case = Case { operand: None, arms, otherwise: mark };
            mark = Expr::new(ExprKind::Case(Box::new(case)), found.ty);
        }
        values.extend([mark, extended_path(binding, previous.last(), step)?]);
    }
    Ok(values)
}

fn extended_path(binding: &mut Binding, path: Option<&Expr>, step: Expr) -> Result<Expr> {
    let step = Expr::new(ExprKind::Array { items: vec![step], nested: false }, Type::RECORD_ARRAY);
    match path {
        Some(path) => {
            calls::call_with(binding, ast::Name::builtin("array_cat", 0), vec![path.clone(), step], false)
        }
        None => Ok(step),
    }
}

fn positions(clause: &str, names: &[String], base: &[OutputColumn]) -> Result<Vec<usize>> {
    let positions = names.iter().enumerate().map(|(index, name)| {
        if names[..index].contains(name) {
            bail!(DUPLICATE_COLUMN, "{clause} column \"{name}\" specified more than once");
        }
        match base.iter().position(|column| column.name == name) {
            Some(position) => Ok(position),
            None => bail!(SYNTAX_ERROR, "{clause} column \"{name}\" not in WITH query column list"),
        }
    });
    positions.collect()
}
