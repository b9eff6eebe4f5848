//! What each part of a statement may contain.

use quorate_values::{Result, bail};

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Clause {
    /// As in "aggregate functions are not allowed in WHERE".
    pub name: &'static str,
    aggregates: bool,
    windows: bool,
    sets: bool,
    subqueries: bool,
    columns: bool,
}

impl Clause {
    pub const SELECT: Self = Self::output("SELECT");
    pub const ORDER_BY: Self = Self::output("ORDER BY");
    pub const DISTINCT_ON: Self = Self::output("DISTINCT ON");
    pub const HAVING: Self = Self { aggregates: true, ..Self::scalar("HAVING") };
    pub const WINDOW: Self = Self { aggregates: true, ..Self::scalar("window definitions") };
    pub const FROM_FUNCTION: Self = Self { sets: true, ..Self::scalar("functions in FROM") };
    /// The only row of an `INSERT`.
    pub const INSERTED_ROW: Self = Self { sets: true, ..Self::VALUES };
    pub const FROM: Self = Self::scalar("FROM clause of their own query level");
    pub const SAMPLE: Self = Self::scalar("TABLESAMPLE");
    pub const JOIN: Self = Self::scalar("JOIN conditions");
    pub const WHERE: Self = Self::scalar("WHERE");
    pub const GROUP_BY: Self = Self { sets: true, ..Self::scalar("GROUP BY") };
    pub const FILTER: Self = Self::scalar("FILTER");
    pub const FRAME: Self = Self::scalar("window frames");
    pub const LIMIT: Self = Self::scalar("LIMIT");
    pub const OFFSET: Self = Self::scalar("OFFSET");
    pub const VALUES: Self = Self::scalar("VALUES");
    pub const UPDATE: Self = Self::scalar("UPDATE");
    pub const RETURNING: Self = Self::scalar("RETURNING");
    pub const RETURN: Self = Self { sets: true, ..Self::scalar("RETURN") };
    pub const POLICY: Self = Self::scalar("policy expressions");
    pub const MERGE_WHEN: Self = Self::scalar("MERGE WHEN conditions");

    const fn output(name: &'static str) -> Self {
        Self { name, aggregates: true, windows: true, sets: true, subqueries: true, columns: true }
    }

    const fn scalar(name: &'static str) -> Self {
        Self { name, aggregates: false, windows: false, sets: false, subqueries: true, columns: true }
    }

    /// An expression that is computed from one row alone.
    pub const fn standalone(name: &'static str) -> Self {
        Self { subqueries: false, ..Self::scalar(name) }
    }

    /// An expression that is computed from no row at all.
    pub const fn constant(name: &'static str) -> Self {
        Self { columns: false, ..Self::standalone(name) }
    }

    pub fn allow_column(self) -> Result<()> {
        if !self.columns {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "cannot use column reference in {}",
                self.name.trim_end_matches('s')
            );
        }
        Ok(())
    }

    pub fn allow_aggregate(self) -> Result<()> {
        if !self.aggregates {
            bail!(GROUPING_ERROR, "aggregate functions are not allowed in {}", self.name);
        }
        Ok(())
    }

    pub fn allow_window(self) -> Result<()> {
        if !self.windows {
            bail!(WINDOWING_ERROR, "window functions are not allowed in {}", self.name);
        }
        Ok(())
    }

    pub fn allow_set(self) -> Result<()> {
        if !self.sets {
            bail!(FEATURE_NOT_SUPPORTED, "set-returning functions are not allowed in {}", self.name);
        }
        Ok(())
    }

    pub fn allow_subquery(self) -> Result<()> {
        if !self.subqueries {
            bail!(FEATURE_NOT_SUPPORTED, "cannot use subquery in {}", self.name.trim_end_matches('s'));
        }
        Ok(())
    }
}
