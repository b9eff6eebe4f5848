//! Triggers on the rows of a table or a view, and on the schema statements of a database.

use serde::{Deserialize, Serialize};

use crate::tree::{Callee, Expr};
use crate::{ColumnNumber, Oid, Relation};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Trigger {
    pub id: Oid,
    pub name: String,
    pub function: Callee,
    pub arguments: Vec<String>,
    pub timing: Timing,
    /// In order, and each once.
    pub operations: Vec<Operation>,
    pub for_each_row: bool,
    /// The columns of `UPDATE OF`. If there are none, every update fires it.
    pub columns: Vec<ColumnNumber>,
    /// `WHEN`, in which [`SourceId::ROW`](crate::tree::SourceId::ROW) is the new row and
    /// [`SourceId::OLD_ROW`](crate::tree::SourceId::OLD_ROW) the old.
    pub condition: Option<Expr>,
    /// The names of its transition tables.
    pub old_table: Option<String>,
    pub new_table: Option<String>,
    pub firing: Firing,
    /// For a constraint trigger, the table's constraint that says whether it is deferred.
    pub constraint: Option<Oid>,
    /// The table that a constraint trigger names with `FROM`.
    pub referenced_table: Option<Oid>,
    /// On a partition, the parent's trigger that this is a copy of.
    pub parent: Option<Oid>,
    pub comment: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Timing {
    Before,
    After,
    InsteadOf,
}

/// The variants are in the order in which PostgreSQL lists them in a definition.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Operation {
    Insert,
    Delete,
    Update,
    Truncate,
}

/// Under which `session_replication_role` a trigger fires.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Firing {
    Origin,
    Replica,
    Always,
    Disabled,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct EventTrigger {
    pub id: Oid,
    pub name: String,
    pub owner: Oid,
    pub event: DdlEvent,
    /// The command tags that fire it, in upper case. If there are none, all do.
    pub tags: Vec<String>,
    pub function: Oid,
    pub firing: Firing,
    pub comment: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum DdlEvent {
    CommandStart,
    CommandEnd,
    Drop,
    TableRewrite,
}

impl Timing {
    pub fn keywords(self) -> &'static str {
        match self {
            Self::Before => "BEFORE",
            Self::After => "AFTER",
            Self::InsteadOf => "INSTEAD OF",
        }
    }
}

impl Operation {
    pub const ALL: [Self; 4] = [Self::Insert, Self::Delete, Self::Update, Self::Truncate];

    pub fn keyword(self) -> &'static str {
        match self {
            Self::Insert => "INSERT",
            Self::Delete => "DELETE",
            Self::Update => "UPDATE",
            Self::Truncate => "TRUNCATE",
        }
    }
}

impl Firing {
    pub fn applies(self, is_replica: bool) -> bool {
        self == Self::Always || self == if is_replica { Self::Replica } else { Self::Origin }
    }
}

impl DdlEvent {
    pub const ALL: [Self; 4] = [Self::CommandStart, Self::CommandEnd, Self::Drop, Self::TableRewrite];

    pub fn name(self) -> &'static str {
        match self {
            Self::CommandStart => "ddl_command_start",
            Self::CommandEnd => "ddl_command_end",
            Self::Drop => "sql_drop",
            Self::TableRewrite => "table_rewrite",
        }
    }
}

impl Trigger {
    pub fn has_transition_tables(&self) -> bool {
        self.old_table.is_some() || self.new_table.is_some()
    }

    /// Whether it can run a user's statements before the statement that fires it has ended.
    pub fn interrupts_statement(&self) -> bool {
        self.timing != Timing::After
            && self.firing != Firing::Disabled
            && matches!(self.function, Callee::User(_))
    }
}

/// Whether a view takes this operation through a trigger, and not through the table beneath it.
pub fn has_instead_trigger(view: &Relation, operation: Operation) -> bool {
    view.triggers.iter().any(|each| each.timing == Timing::InsteadOf && each.operations.contains(&operation))
}
