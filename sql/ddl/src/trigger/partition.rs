//! The copies of a partitioned table's row triggers, which each partition has for as long as it is one.

use std::sync::Arc;

use quorate_catalog::tree::{Callee, Expr, ExprKind};
use quorate_catalog::{Dependent, Oid, Relation, Trigger};
use quorate_values::{Error, Result, Type, error};

use crate::column::column_moved;
use crate::draft::Draft;
use crate::drop::{self, Cascade};

/// A trigger of `parent` as a partition gets it, but for its ids.
pub(super) fn copy(parent: &Relation, trigger: &Trigger, partition: &Relation) -> Result<Trigger> {
    let columns = trigger.columns.iter().map(|number| column_moved(parent, partition, *number)).collect();
    let condition =
        trigger.condition.as_ref().map(|it| condition_moved(parent, partition, it)).transpose()?;
    Ok(Trigger { columns, condition, parent: Some(trigger.id), ..trigger.clone() })
}

/// A whole row becomes one of the partition, so that it follows the partition's columns as they change.
fn condition_moved(from: &Relation, to: &Relation, condition: &Expr) -> Result<Expr> {
    let is_whole_row = |expr: &Expr| matches!(&expr.kind, ExprKind::Row(row) if row.whole.is_some());
    let relies_on_order = condition.any(|part| match &part.kind {
        ExprKind::Call(call) => {
            matches!(call.callee, Callee::User(_)) && call.arguments.iter().any(is_whole_row)
        }
        ExprKind::Field { record, .. } => is_whole_row(record),
        _ => false,
    });
    if relies_on_order && from.live_columns().map(|it| &it.name).ne(to.live_columns().map(|it| &it.name)) {
        return Err(Error::unsupported(format_args!(
            "passing a whole row to a function in WHEN, while the columns of \"{}\" are in another order,",
            to.name
        )));
    }
    let mut moved = condition.clone();
    moved.rewrite(|expr| match &mut expr.kind {
        ExprKind::Column(column) => {
            column.position =
                to.column(column_moved(from, to, from.columns[column.position].number)).position()
        }
        ExprKind::Row(row) if let Some(source) = row.whole => {
            row.fields = to.live_columns().map(|it| Expr::column(source, it.position(), it.ty)).collect();
            row.names = to.live_columns().map(|it| (&it.name).into()).collect();
            expr.ty = Type::new(to.row_type);
        }
        _ => {}
    });
    Ok(moved)
}

/// A trigger of `table` and then its copies at any depth, each with its table.
pub(super) fn copies(draft: &Draft, table: Oid, trigger: Oid) -> Vec<(Arc<Relation>, Oid)> {
    let mut found: Vec<(Arc<Relation>, Oid)> = Vec::new();
    for member in draft.catalog().descendants(table) {
        let is_copy =
            |each: &&Trigger| each.id == trigger || found.iter().any(|(_, id)| each.parent == Some(*id));
        let copy = member.triggers.iter().find(is_copy);
        found.extend(copy.map(|copy| (member.clone(), copy.id)));
    }
    found
}

/// Gives a new partition, and those beneath it, the row triggers of its parent.
pub fn pass_all_down(draft: &mut Draft, parent: &Relation, partition: Oid) -> Result<()> {
    for trigger in parent.triggers.iter().filter(|trigger| trigger.for_each_row) {
        let deferral = trigger.constraint.and_then(|id| parent.constraint(id)).map(|it| it.deferral);
        let copy = copy(parent, trigger, &*draft.relation(partition)?)?;
        super::add(draft, partition, copy, deferral, false)?;
    }
    Ok(())
}

/// Takes from a table that is being detached the triggers that it had from its parent.
pub fn drop_copies(draft: &mut Draft, partition: &Relation) -> Result<()> {
    let copies = partition.triggers.iter().filter(|trigger| trigger.parent.is_some());
    drop::drop_all(
        draft,
        &copies.map(|copy| Dependent::Trigger(copy.id)).collect::<Vec<_>>(),
        Cascade::Silently,
    )
}

/// A child's row trigger could not have transition tables, which are in the layout of the table that is named.
pub fn check_may_inherit(parent: &Relation, child: &Relation) -> Result<()> {
    let Some(trigger) = child.triggers.iter().find(|it| it.for_each_row && it.has_transition_tables()) else {
        return Ok(());
    };
    let role = if parent.partitioning.is_some() { "a partition" } else { "an inheritance child" };
    Err(error!(
        FEATURE_NOT_SUPPORTED,
        "trigger \"{}\" prevents table \"{}\" from becoming {role}", trigger.name, child.name
    )
    .with_detail("ROW triggers with transition tables are not supported on such tables."))
}
