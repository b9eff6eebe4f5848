//! What would block a move, or behave differently after it.

use anyhow::{Result, ensure};

use super::server::Server;
use crate::terminal::printable;

/// Queries of the source, each row of which is a reason.
const OBSTACLES: &[&str] = &[
    "SELECT 'the source is older than PostgreSQL 15' WHERE current_setting('server_version_num')::int < 150000",
    "SELECT 'the source needs wal_level = logical, and then a restart' WHERE current_setting('wal_level') <> 'logical'",
    "SELECT 'the source needs two free replication slots; raise max_replication_slots'
     WHERE current_setting('max_replication_slots')::int - (SELECT count(*) FROM pg_replication_slots) < 2",
    "SELECT format('role %I needs REPLICATION at the source', rolname) FROM pg_roles
     WHERE rolname = current_user AND NOT (rolsuper OR rolreplication)",
    "SELECT format('%s large objects: logical replication does not carry them', count(*))
     FROM pg_largeobject_metadata HAVING count(*) > 0",
];
const DIFFERENCES: &[&str] = &[
    "SELECT format('the database''s setting %s is not moved; use ALTER DATABASE', unnest(setconfig))
     FROM pg_db_role_setting JOIN pg_database d ON d.oid = setdatabase WHERE datname = current_database()",
    "SELECT 'the database''s own grants are not moved' FROM pg_database WHERE datname = current_database() AND datacl IS NOT NULL",
    "SELECT format('the database is in %s, and will be in UTF8', pg_encoding_to_char(encoding))
     FROM pg_database WHERE datname = current_database() AND pg_encoding_to_char(encoding) <> 'UTF8'",
    "SELECT format('publication %I is not moved', pubname) FROM pg_publication WHERE pubname !~ '^quorate_migrate'",
    "SELECT format('subscription %I is not moved', subname)
     FROM pg_subscription JOIN pg_database d ON d.oid = subdbid WHERE datname = current_database()",
    "SELECT format('column %I of %s has the collation %I, whose order may differ slightly', attname, attrelid::regclass, collname)
     FROM pg_attribute JOIN pg_collation o ON o.oid = attcollation JOIN pg_class c ON c.oid = attrelid
     WHERE relkind IN ('r', 'p') AND collname NOT IN ('default', 'C', 'POSIX', 'ucs_basic')",
];
/// Conditions on the source's relations, and what they mean.
const RELATION_DIFFERENCES: &[(&str, &str)] = &[
    ("c.relkind = 'r' AND c.relpersistence = 'u'", "is unlogged, so its rows are not moved"),
    ("c.reltablespace <> 0", "will be in the database's default tablespace"),
];
const LOCALE: &str = "SELECT datcollate FROM pg_database WHERE datname = current_database()";

#[derive(Default)]
pub struct Findings {
    pub obstacles: Vec<String>,
    pub differences: Vec<String>,
}

impl Findings {
    /// All but what only loading the schema shows.
    pub async fn survey(source: &Server, target: &Server) -> Result<Self> {
        let mut found = Self::default();
        for query in OBSTACLES {
            found.obstacles.extend(source.column(query).await?);
        }
        if target.value("SHOW is_superuser").await? != "on" {
            found.obstacles.push("only a superuser of the cluster can move a database in".to_owned());
        }
        for query in DIFFERENCES {
            found.differences.extend(source.column(query).await?);
        }
        for (condition, meaning) in RELATION_DIFFERENCES {
            found
                .differences
                .extend(source.relations(condition).await?.iter().map(|name| format!("{name} {meaning}")));
        }
        for table in source.tables().await?.iter().filter(|table| !table.has_identity) {
            found.differences.push(format!(
                "{} has no replica identity, so only its inserts are followed, and an update or delete fails the cutover",
                table.name
            ));
        }
        let (old, new) = (source.value(LOCALE).await?, target.value(LOCALE).await?);
        if old != new {
            found.differences.push(format!(
                "text sorts by the locale {old} at the source, and by {new} in the cluster's database"
            ));
        }
        Ok(found)
    }

    /// Prints them, and fails if any blocks the move.
    pub fn report(&self) -> Result<()> {
        for (kind, lines) in [("differs", &self.differences), ("blocks", &self.obstacles)] {
            lines.iter().for_each(|line| println!("{kind}: {}", printable(line)));
        }
        ensure!(self.obstacles.is_empty(), "the move is blocked. Nothing was changed");
        Ok(())
    }
}
