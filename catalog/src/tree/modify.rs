//! `INSERT`, `UPDATE`, `DELETE` and `MERGE`.
//!
//! The target is a table, or a view with an `INSTEAD OF` trigger. A write to any other view has been turned into one
//! on the table beneath.
//! Defaults are filled in, and every value is coerced to its column's type, length and domain. Generated
//! columns and constraints are left to the writer.

use quorate_values::Oid;
use serde::{Deserialize, Serialize};

use super::{Cte, Expr, FromItem, NodeMut, OutputColumn, Query, SourceId, Statement};
use crate::{Catalog, Operation, has_instead_trigger};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Modify {
    pub with: Vec<Cte>,
    pub target: Target,
    pub action: Action,
    /// Conditions on each inserted or updated row, from views `WITH CHECK OPTION`.
    pub view_checks: Vec<ViewCheck>,
    /// What row-level security demands. Stored trees never have any.
    #[serde(skip)]
    pub policy_checks: Vec<PolicyCheck>,
    pub returning: Option<Returning>,
    /// In a stored write through views, what it becomes if one of them has an `INSTEAD OF` trigger, outermost first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub alternatives: Vec<Modify>,
}

impl Modify {
    pub fn operation(&self) -> Operation {
        match self.action {
            Action::Insert(_) => Operation::Insert,
            Action::Delete { .. } => Operation::Delete,
            Action::Update { .. } | Action::Merge(_) => Operation::Update,
        }
    }
}

impl Statement {
    /// Makes each write of a stored statement the one that the views' triggers now call for.
    pub fn choose_writes(&mut self, catalog: &Catalog) {
        let has_trigger = |write: &Modify| {
            catalog
                .relation(write.target.table)
                .is_some_and(|view| has_instead_trigger(view, write.operation()))
        };
        NodeMut::from(self).walk(&mut |node| {
            if let NodeMut::Modify(modify) = node
                && let Some(chosen) = std::mem::take(&mut modify.alternatives).into_iter().find(has_trigger)
            {
                *modify = chosen;
            }
        });
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Target {
    /// Stands for the new row in `returning` and `view_checks` (the old one if it was deleted), and for
    /// the existing row everywhere else.
    pub id: SourceId,
    pub table: Oid,
    pub alias: Option<String>,
    pub only: bool,
    /// As for a [`Source`](super::Source).
    #[serde(skip)]
    pub barriers: Vec<Expr>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[expect(clippy::large_enum_variant, reason = "A statement has one, in its boxed `Modify`.")]
pub enum Action {
    Insert(Insert),
    Update { from: Vec<FromItem>, filter: Option<Expr>, assignments: Vec<Assignment> },
    Delete { using: Vec<FromItem>, filter: Option<Expr> },
    Merge(Merge),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Insert {
    /// Whole rows, one value per column position; null for dropped and generated columns.
    pub rows: Query,
    pub on_conflict: Option<OnConflict>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct OnConflict {
    /// The unique indexes whose conflicts are handled; empty for all of them.
    pub arbiters: Vec<Oid>,
    /// Set if the values of parameters decide which of `arbiters` count. Stored trees never have one.
    #[serde(skip)]
    pub open_target: Option<ConflictTarget>,
    /// The `DO UPDATE` clause, or `None` for `DO NOTHING`.
    pub update: Option<ConflictUpdate>,
}

/// `ON CONFLICT (keys) WHERE predicate`, over [`SourceId::ROW`].
#[derive(Clone, Debug, PartialEq)]
pub struct ConflictTarget {
    pub keys: Vec<Expr>,
    pub predicate: Expr,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ConflictUpdate {
    /// Stands for the row that could not be inserted.
    pub excluded: SourceId,
    pub assignments: Vec<Assignment>,
    pub filter: Option<Expr>,
}

/// A column's whole new value. A list of assignments names no column twice.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Assignment {
    pub column: usize,
    pub value: Expr,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Merge {
    pub source: FromItem,
    pub condition: Expr,
    /// For each source row and its match, the first clause that applies is carried out.
    pub clauses: Vec<MergeClause>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct MergeClause {
    pub matched: bool,
    pub condition: Option<Expr>,
    pub action: MergeAction,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum MergeAction {
    /// A whole row, as in [`Insert::rows`].
    Insert(Vec<Expr>),
    Update(Vec<Assignment>),
    Delete,
    Nothing,
}

/// A row for which `condition` is not true fails with 44000.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ViewCheck {
    pub view: String,
    pub condition: Expr,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Returning {
    pub outputs: Vec<Expr>,
    pub columns: Vec<OutputColumn>,
}

/// A row for which `condition`, over the target, is not true fails with 42501.
#[derive(Clone, Debug, PartialEq)]
pub struct PolicyCheck<Condition = Expr> {
    pub row: CheckedRow,
    /// The name of a restrictive policy, or `None` for the permissive ones together.
    pub policy: Option<String>,
    pub condition: Condition,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CheckedRow {
    Inserted,
    /// The new version of a row.
    Updated,
    /// The existing row that an upsert or a `MERGE` is about to update.
    ToUpdate,
    /// The row that a `MERGE` is about to delete.
    ToDelete,
}

impl CheckedRow {
    pub fn is_new(self) -> bool {
        matches!(self, Self::Inserted | Self::Updated)
    }
}
