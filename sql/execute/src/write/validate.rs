//! Tests the rows that a table already has against a new constraint.

use quorate_catalog::tree::Expr;
use quorate_catalog::{Column, ColumnNumber, Constraint, PartitionBound, Relation};
use quorate_context::Context;
use quorate_values::{Result, Value, error};

use super::partition::PartitionConstraint;
use super::rebuild::scan_table;
use super::violation::about;
use crate::RowExpressions;

/// NOT NULL and check constraints, with the errors that DDL gives for them.
pub(super) struct RowTests<'a> {
    table: &'a Relation,
    not_null: Vec<&'a Column>,
    checks: Vec<&'a Constraint>,
    conditions: RowExpressions,
}

impl<'a> RowTests<'a> {
    fn new(
        cx: &Context,
        table: &'a Relation,
        not_null: Vec<&'a Column>,
        checks: impl IntoIterator<Item = (&'a Constraint, &'a Expr)>,
    ) -> Result<Self> {
        let (checks, conditions): (_, Vec<_>) = checks.into_iter().unzip();
        Ok(Self {
            table,
            not_null,
            checks,
            conditions: RowExpressions::for_table(&conditions, table.id, cx.catalog())?,
        })
    }

    /// All that the table's rows are known to satisfy.
    pub fn all(cx: &Context, table: &'a Relation) -> Result<Self> {
        let not_null = table.live_columns().filter(|column| column.not_null).collect();
        Self::new(cx, table, not_null, table.checks().filter(|(check, _)| check.validated))
    }

    pub fn run(&self, cx: &Context, row: &[Value]) -> Result<()> {
        let table = &self.table.name;
        if let Some(Column { name, .. }) =
            self.not_null.iter().find(|column| row[column.position()].is_null())
        {
            let error =
                error!(NOT_NULL_VIOLATION, "column \"{name}\" of relation \"{table}\" contains null values");
            return Err(about(cx, self.table, error).with_column(name));
        }
        for (index, Constraint { name, .. }) in self.checks.iter().enumerate() {
            if self.conditions.evaluate(index, row, cx)?.as_bool() == Some(false) {
                let error = error!(
                    CHECK_VIOLATION,
                    "check constraint \"{name}\" of relation \"{table}\" is violated by some row"
                );
                return Err(about(cx, self.table, error).with_constraint(name));
            }
        }
        Ok(())
    }

    fn run_on_table(&self, cx: &Context) -> Result<()> {
        scan_table(cx, self.table, |_, row| self.run(cx, &row))
    }
}

pub fn validate_not_null(cx: &Context, table: &Relation, columns: &[ColumnNumber]) -> Result<()> {
    RowTests::new(cx, table, columns.iter().map(|&number| table.column(number)).collect(), [])?
        .run_on_table(cx)
}

pub fn validate_check(cx: &Context, table: &Relation, constraint: &Constraint) -> Result<()> {
    let checks = table.checks().filter(|(check, _)| check.id == constraint.id);
    RowTests::new(cx, table, Vec::new(), checks)?.run_on_table(cx)
}

/// Fails unless the table's ancestors, as the context's catalog has them, would route every row to it.
pub fn validate_partition(cx: &Context, table: &Relation) -> Result<()> {
    let constraint = PartitionConstraint::new(cx.catalog(), table)?;
    scan_table(cx, table, |_, row| {
        if constraint.holds(cx, &row)? {
            return Ok(());
        }
        let name = &table.name;
        let error = if table.bound == Some(PartitionBound::Default) {
            error!(
                CHECK_VIOLATION,
                "updated partition constraint for default partition \"{name}\" would be violated by some row"
            )
        } else {
            error!(CHECK_VIOLATION, "partition constraint of relation \"{name}\" is violated by some row")
        };
        Err(about(cx, table, error))
    })
}
