//! Joins, and the columns that `USING` and `NATURAL` merge.

use quorate_catalog::tree::{Expr, ExprKind, FromItem, Join, JoinKind};
use quorate_syntax::ast;
use quorate_syntax::ast::JoinCondition;
use quorate_values::{Result, Type, bail};

use super::binding::Binding;
use super::clause::Clause;
use super::from::{self, Names};
use super::visibility::{Reach, ScopeColumn, ScopeItem, check_distinct_names};
use super::{coerce, expr, operators};

const MAX_JOIN_COLUMNS: usize = i16::MAX as usize;

pub(super) fn bind_join<'a>(binding: &mut Binding<'a>, written: &ast::Join) -> Result<(FromItem, Names<'a>)> {
    let kind = written.kind;
    let barrier = |nullable: bool| nullable.then_some("an outer join");
    let left_nullable = matches!(kind, JoinKind::Right | JoinKind::Full);
    let (left, mut names) =
        binding.behind_barrier(barrier(left_nullable), |binding| from::table_expr(binding, &written.left))?;

    let outer = binding.level().items.len();
    let reach = if left_nullable { Reach::Forbidden } else { Reach::Lateral };
    binding.level().items.extend(names.drain(..).map(|name| ScopeItem { reach, ..name }));
    let right_nullable = matches!(kind, JoinKind::Left | JoinKind::Full);
    let (right, right_names) = binding
        .behind_barrier(barrier(right_nullable), |binding| from::table_expr(binding, &written.right))?;
    names.extend(binding.level().items.drain(outer..).map(|name| ScopeItem { reach: Reach::Always, ..name }));
    check_distinct_names(&names, &right_names)?;

    let whole = |names: &Names| names.last().map(|item| item.columns.clone()).unwrap_or_default();
    let sides = [whole(&names), whole(&right_names)];
    names.extend(right_names);
    let join = Join { kind, left, right, condition: None, using: vec![] };
    finish_join(binding, Box::new(join), written, sides, names)
}

fn finish_join<'a>(
    binding: &mut Binding<'a>,
    mut join: Box<Join>,
    written: &ast::Join,
    mut sides: [Vec<ScopeColumn>; 2],
    mut names: Names<'a>,
) -> Result<(FromItem, Names<'a>)> {
    match &written.condition {
        JoinCondition::Cross => {}
        JoinCondition::On(condition) => join.condition = join_condition(binding, condition, &mut names)?,
        JoinCondition::Using { columns, .. } => join.using.clone_from(columns),
        JoinCondition::Natural => {
            let shared = sides[0].iter().filter(|left| sides[1].iter().any(|right| right.name == left.name));
            join.using = shared.map(|column| column.name.to_string()).collect();
        }
    }
    let mut columns = merge_columns(binding, &mut join, &mut sides)?;
    names.iter_mut().for_each(|name| name.columns_visible = false);
    if let JoinCondition::Using { alias: Some(alias), .. } = &written.condition {
        let merged =
            ScopeItem { columns_visible: false, ..ScopeItem::new(Some(alias.into()), columns.clone()) };
        check_distinct_names(&names, std::slice::from_ref(&merged))?;
        names.push(merged);
    }
    columns.extend(sides.into_iter().flatten());
    if columns.len() > MAX_JOIN_COLUMNS {
        bail!(PROGRAM_LIMIT_EXCEEDED, "joins can have at most {MAX_JOIN_COLUMNS} columns");
    }
    let mut whole = ScopeItem::new(None, columns);
    if let Some(alias) = &written.alias {
        whole.name = Some((&alias.name).into());
        whole.rename_columns(&alias.columns)?;
        names.clear();
    }
    names.retain(|item| item.name.is_some());
    names.push(whole);
    Ok((FromItem::Join(join), names))
}

/// `ON` sees the join's two sides and the outer queries, but not the join's neighbours.
fn join_condition<'a>(
    binding: &mut Binding<'a>,
    condition: &ast::Expr,
    names: &mut Names<'a>,
) -> Result<Option<Expr>> {
    let neighbours = binding.level().items.len();
    let reaches: Vec<_> = binding
        .level()
        .items
        .iter_mut()
        .map(|item| std::mem::replace(&mut item.reach, Reach::Hidden))
        .collect();
    binding.level().items.append(names);
    let condition = expr::bind_condition(binding, Clause::JOIN, Some(condition))?;
    names.extend(binding.level().items.drain(neighbours..));
    binding.level().items.iter_mut().zip(reaches).for_each(|(item, reach)| item.reach = reach);
    Ok(condition)
}

/// Takes the columns of `USING` out of both sides, equates them, and gives the merged columns.
fn merge_columns(
    binding: &mut Binding,
    join: &mut Join,
    sides: &mut [Vec<ScopeColumn>; 2],
) -> Result<Vec<ScopeColumn>> {
    let (mut merged, mut equalities) = (Vec::<ScopeColumn>::new(), Vec::new());
    for name in &join.using {
        if merged.iter().any(|column| column.name == name) {
            bail!(DUPLICATE_COLUMN, "column name \"{name}\" appears more than once in USING clause");
        }
        let mut pair =
            [take_column(&mut sides[0], name, "left")?, take_column(&mut sides[1], name, "right")?];
        let operands = vec![binding.duplicate(&pair[0])?, binding.duplicate(&pair[1])?];
        let ty = coerce::unify(binding, "JOIN/USING", &mut pair)?;
        let equality = operators::apply_operator(binding, "=", operands)?;
        equalities.push(coerce::argument_of(binding, "JOIN/USING", equality, Type::BOOL)?);
        let [left, right] = pair;
        let expr = match join.kind {
            JoinKind::Full => Expr::new(ExprKind::Coalesce(vec![left, right]), ty),
            JoinKind::Inner if left.as_column().is_none() && right.as_column().is_some() => right,
            JoinKind::Inner | JoinKind::Left => left,
            JoinKind::Right => right,
        };
        merged.push(ScopeColumn { name: name.into(), expr, starred: true });
    }
    if !equalities.is_empty() {
        join.condition = Some(Expr::and(equalities));
    }
    Ok(merged)
}

fn take_column(columns: &mut Vec<ScopeColumn>, name: &str, side: &str) -> Result<Expr> {
    let mut matching = columns.extract_if(.., |column| column.name == name);
    match (matching.next(), matching.next()) {
        (Some(column), None) => Ok(column.expr),
        (Some(_), Some(_)) => {
            bail!(AMBIGUOUS_COLUMN, "common column name \"{name}\" appears more than once in {side} table")
        }
        (None, _) => bail!(
            UNDEFINED_COLUMN,
            "column \"{name}\" specified in USING clause does not exist in {side} table"
        ),
    }
}
