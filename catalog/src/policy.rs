//! Row-level security: the policies of a table, and whom they bind.

use serde::{Deserialize, Serialize};

use crate::tree::Expr;
use crate::{Authority, Catalog, Oid, Relation, oids};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RowSecurity {
    /// Whether the policies are in force. With none, no row is shown.
    pub enabled: bool,
    /// Whether they bind the table's owner too.
    pub forced: bool,
    /// In order of name.
    pub policies: Vec<Policy>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Policy {
    pub id: Oid,
    pub name: String,
    /// A row must pass one of the permissive policies, and all of the others.
    pub permissive: bool,
    pub command: PolicyCommand,
    pub roles: Vec<Oid>,
    /// The condition on existing rows, over [`SourceId::ROW`](crate::tree::SourceId::ROW).
    pub using: Option<Expr>,
    /// The condition on new rows, if it is not `using`.
    pub check: Option<Expr>,
    pub comment: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum PolicyCommand {
    All,
    Select,
    Insert,
    Update,
    Delete,
}

impl PolicyCommand {
    pub fn keyword(self) -> &'static str {
        match self {
            Self::All => "ALL",
            Self::Select => "SELECT",
            Self::Insert => "INSERT",
            Self::Update => "UPDATE",
            Self::Delete => "DELETE",
        }
    }
}

impl RowSecurity {
    pub fn is_unused(&self) -> bool {
        !self.enabled && !self.forced && self.policies.is_empty()
    }

    pub fn policy_named(&self, name: &str) -> Option<&Policy> {
        self.policies.iter().find(|policy| policy.name == name)
    }
}

impl Policy {
    pub fn conditions(&self) -> impl Iterator<Item = &Expr> {
        self.using.iter().chain(&self.check)
    }

    /// Whether it has a say in a command that is run with this authority.
    pub fn governs(&self, command: PolicyCommand, authority: &Authority) -> bool {
        (self.command == command || self.command == PolicyCommand::All)
            && self.roles.iter().any(|&role| role == oids::PUBLIC_ROLE || authority.acts_as(role))
    }
}

impl Catalog {
    /// A policy, with its table.
    pub fn policy(&self, id: Oid) -> Option<(&Relation, &Policy)> {
        let table = self.relation(self.container(id)?.id())?;
        Some((table, table.row_security.policies.iter().find(|policy| policy.id == id)?))
    }

    /// Whether a role reaches the table's rows only through its policies. `BYPASSRLS` is not inherited.
    pub fn row_security_applies(&self, table: &Relation, role: Oid, database: Oid) -> bool {
        table.row_security.enabled
            && !self.role(role).is_some_and(|role| role.superuser || role.bypass_row_security)
            && (table.row_security.forced || !self.authority(role, database).acts_as(table.owner))
    }
}
