//! Table constraints. NOT NULL is a property of the column.

use serde::{Deserialize, Serialize};

use crate::tree::Expr;
use crate::{ColumnNumber, Oid};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Constraint {
    pub id: Oid,
    pub name: String,
    pub kind: ConstraintKind,
    pub deferral: Deferral,
    /// False after NOT VALID: writes obey it, but older rows may not.
    pub validated: bool,
    /// On a partition, the parent's key or foreign key that this is a copy of.
    pub parent: Option<Oid>,
    /// How many parents have this constraint. Checks are matched by name.
    pub inherited: u16,
    /// Whether the table also declared it itself.
    pub local: bool,
    pub no_inherit: bool,
    pub comment: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub enum ConstraintKind {
    Check(Expr),
    PrimaryKey {
        index: Oid,
    },
    Unique {
        index: Oid,
    },
    ForeignKey(ForeignKey),
    /// That of a constraint trigger.
    Trigger,
    /// Needs version 2. The index has the operators.
    Exclusion {
        index: Oid,
    },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Deferral {
    #[default]
    NotDeferrable,
    InitiallyImmediate,
    InitiallyDeferred,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ForeignKey {
    pub columns: Vec<ColumnNumber>,
    /// May be partitioned; the key then protects the rows of all its partitions.
    pub referenced_table: Oid,
    /// Paired with `columns`; the index may have them in another order.
    pub referenced_columns: Vec<ColumnNumber>,
    /// The unique index of the referenced table on exactly those columns.
    pub referenced_index: Oid,
    pub match_full: bool,
    pub on_update: ReferentialAction,
    pub on_delete: ReferentialAction,
    /// The columns that ON DELETE SET NULL or SET DEFAULT changes; empty means all of `columns`.
    pub on_delete_columns: Vec<ColumnNumber>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum ReferentialAction {
    #[default]
    NoAction,
    Restrict,
    Cascade,
    SetNull,
    SetDefault,
}

impl Constraint {
    /// A validated, immediate constraint of the table's own.
    pub fn new(id: Oid, name: String, kind: ConstraintKind) -> Self {
        Self {
            id,
            name,
            kind,
            deferral: Deferral::NotDeferrable,
            validated: true,
            parent: None,
            inherited: 0,
            local: true,
            no_inherit: false,
            comment: None,
        }
    }

    /// The index that enforces a primary key, or a unique or exclusion constraint.
    pub fn index(&self) -> Option<Oid> {
        match self.kind {
            ConstraintKind::PrimaryKey { index }
            | ConstraintKind::Unique { index }
            | ConstraintKind::Exclusion { index } => Some(index),
            _ => None,
        }
    }
}
