//! Subscriptions, which are kept with their database. How far each has come is not part of the catalog.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Catalog, Oid};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Subscription {
    pub id: Oid,
    pub name: String,
    pub owner: Oid,
    /// Rises with each change. An applier that began with another revision can commit nothing.
    pub revision: u64,
    pub enabled: bool,
    pub connection: ConnectionString,
    pub slot: Option<String>,
    pub publications: Vec<String>,
    /// The local tables that take changes, in order. Some may since have been dropped.
    pub tables: Vec<Oid>,
    pub binary: bool,
    pub disable_on_error: bool,
    /// Only recorded: a transaction is always received once it has committed.
    pub streaming: bool,
    /// Only recorded: a commit is always durable.
    pub synchronous_commit: String,
    pub comment: Option<String>,
}

/// A libpq connection string. It may hold a password, so it is never printed.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct ConnectionString(pub String);

impl fmt::Debug for ConnectionString {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("ConnectionString")
    }
}

impl Catalog {
    pub fn subscriptions(&self, database: Oid) -> &[Subscription] {
        self.database(database).map_or(&[], |database| &database.subscriptions)
    }

    pub fn subscription(&self, id: Oid) -> Option<&Subscription> {
        self.subscriptions(self.container(id)?.id()).iter().find(|subscription| subscription.id == id)
    }
}
