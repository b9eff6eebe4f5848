//! The checks of row-level security on the rows of a write.
//!
//! A new row is checked once its `BEFORE` triggers and generated columns have made it, and before any constraint, whose
//! error could tell of the rows that the user may not see.

use quorate_catalog::tree::CheckedRow;
use quorate_plan::Action;
use quorate_values::{Result, Value, bail};

use super::plan::Write;
use super::target::Leaf;
use crate::Run;

/// Accepts or refuses a new row, which is in the layout of its table.
pub(super) type Admit<'a> = &'a mut dyn FnMut(&Leaf, &[Value]) -> Result<()>;

/// For the writes that no policy binds.
pub(super) fn admit_any(_: &Leaf, _: &[Value]) -> Result<()> {
    Ok(())
}

/// Checks a new row, which then takes the place of the one in the target's slots.
#[inline]
pub(super) fn check_new(
    plan: Write,
    run: &mut Run,
    kind: CheckedRow,
    leaf: &Leaf,
    row: &[Value],
) -> Result<()> {
    if plan.policy_checks.is_empty() {
        return Ok(());
    }
    plan.show(run, leaf.table.relation.id, leaf.columns.backward(row.to_vec()));
    check(plan, run, kind)
}

/// Checks the row that is in the target's slots.
#[inline]
pub(super) fn check(plan: Write, run: &mut Run, kind: CheckedRow) -> Result<()> {
    for check in plan.policy_checks.iter().filter(|check| check.row == kind) {
        if !run.holds(&check.condition)? {
            let row =
                if kind.is_new() || matches!(plan.action, Action::Insert(_)) { "new" } else { "target" };
            let policy = check.policy.as_ref().map(|name| format!(" \"{name}\"")).unwrap_or_default();
            let (clause, table) = (if kind.is_new() { "" } else { " (USING expression)" }, &plan.table.name);
            bail!(
                INSUFFICIENT_PRIVILEGE,
                "{row} row violates row-level security policy{policy}{clause} for table \"{table}\""
            );
        }
    }
    Ok(())
}
