//! Databases and schemas.

use quorate_values::collation::Locale;
use serde::{Deserialize, Serialize};

use crate::{Acl, DefaultPrivileges, EventTrigger, Grant, Oid, Privileges, TablespaceId, oids};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Database {
    pub id: Oid,
    pub name: String,
    pub owner: Oid,
    pub acl: Acl,
    /// Where its relations go unless they name another tablespace.
    pub tablespace: TablespaceId,
    pub is_template: bool,
    pub allow_connections: bool,
    pub connection_limit: Option<u32>,
    pub settings: Vec<SettingDefault>,
    pub default_privileges: Vec<DefaultPrivileges>,
    /// In order of name, which is the order in which they fire.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub event_triggers: Vec<EventTrigger>,
    /// In order of name.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub publications: Vec<crate::Publication>,
    /// In order of name.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub subscriptions: Vec<crate::Subscription>,
    /// Who may use the language `plpgsql` in it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub plpgsql_acl: Acl,
    /// That of its default collation, unless that orders by code point. It never changes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub locale: Option<Locale>,
    pub comment: Option<String>,
}

impl Database {
    /// The grants on the language `plpgsql`, which is the first superuser's.
    pub fn plpgsql_grants(&self) -> Vec<Grant> {
        let usage = |grantee| Grant::new(grantee, oids::POSTGRES_ROLE, Privileges::USAGE);
        self.plpgsql_acl.clone().unwrap_or_else(|| [oids::PUBLIC_ROLE, oids::POSTGRES_ROLE].map(usage).into())
    }
}

/// A setting that sessions start with (ALTER DATABASE SET, ALTER ROLE SET).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SettingDefault {
    /// The one database in which a role's setting applies, if it is limited to one.
    pub database: Option<Oid>,
    pub name: String,
    pub value: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Schema {
    pub id: Oid,
    pub database: Oid,
    pub name: String,
    pub owner: Oid,
    pub acl: Acl,
    /// Set on the schema that holds one session's temporary objects.
    pub temporary: Option<TemporaryOwner>,
    pub comment: Option<String>,
}

impl Schema {
    /// The name of the hidden schema whose tables hold a database's large objects.
    pub const LARGE_OBJECTS: &str = "pg_large_objects";
}

/// Where the session that owns a temporary schema runs. The schema is garbage once that session is gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TemporaryOwner {
    /// One start of one node; never reused.
    pub run: u32,
}
