//! One end of a move.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio_postgres::{Client, SimpleQueryMessage};

use crate::client::{Address, Target, explain};

/// Both ends must spell values alike, and a policy must not hide rows from the comparison.
const PREAMBLE: &str =
    "SET search_path = ''; SET timezone = 'UTC'; SET datestyle = 'ISO'; SET intervalstyle = 'postgres';
    SET extra_float_digits = 3; SET bytea_output = 'hex'; SET row_security = off; SET synchronous_commit = on;
    SET statement_timeout = 0; SET idle_in_transaction_session_timeout = 0; SET idle_session_timeout = 0";
const RECONNECT_ATTEMPTS: u32 = 30;
const RECONNECT_PAUSE: Duration = Duration::from_secs(1);

/// The relations of users, as `c`.
pub const RELATIONS: &str = "pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    AND n.nspname !~ '^pg_' AND n.nspname <> 'information_schema'
    AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e')";

pub struct Server {
    /// What errors call it.
    name: &'static str,
    pub address: Address,
    target: Target,
    client: RefCell<Rc<Client>>,
}

/// A table whose rows move.
pub struct Table {
    /// With its schema, and quoted.
    pub name: String,
    pub has_identity: bool,
}

/// The statements that make a publication of some tables anew, up to its options.
pub fn publication<'a>(name: &str, tables: impl Iterator<Item = &'a Table>) -> String {
    let tables: Vec<_> = tables.map(|table| format!("ONLY {}", table.name)).collect();
    let members = if tables.is_empty() { String::new() } else { format!("FOR TABLE {}", tables.join(", ")) };
    format!("DROP PUBLICATION IF EXISTS {name}; CREATE PUBLICATION {name} {members}")
}

async fn open(target: &Target) -> Result<Rc<Client>> {
    let client = target.connect().await?;
    client.batch_execute(PREAMBLE).await.map_err(explain)?;
    Ok(Rc::new(client))
}

impl Server {
    pub async fn connect(name: &'static str, url: Option<&str>) -> Result<Self> {
        let connect = async {
            let (target, address) = (Target::new(url)?, Address::resolve(url)?);
            anyhow::Ok(Self { name, address, client: open(&target).await?.into(), target })
        };
        connect.await.with_context(|| format!("at {name}"))
    }

    /// Like [`Self::run`], but tells a statement's refusal from the loss of the server.
    pub async fn attempt(&self, sql: &str) -> Result<Option<String>> {
        let client = self.client.borrow().clone();
        match client.batch_execute(sql).await {
            Ok(()) => Ok(None),
            Err(ref error) if let Some(refusal) = error.as_db_error() => {
                Ok(Some(refusal.message().to_owned()))
            }
            Err(error) => Err(error).with_context(|| format!("at {}", self.name)),
        }
    }

    /// As text, in which a null is empty.
    pub async fn rows(&self, sql: &str) -> Result<Vec<Vec<String>>> {
        let client = self.client.borrow().clone();
        let messages =
            client.simple_query(sql).await.map_err(explain).with_context(|| format!("at {}", self.name))?;
        let row = |message: &SimpleQueryMessage| match message {
            SimpleQueryMessage::Row(row) => {
                Some((0..row.len()).map(|place| row.get(place).unwrap_or_default().to_owned()).collect())
            }
            _ => None,
        };
        Ok(messages.iter().filter_map(row).collect())
    }

    /// Like [`Self::rows`], but connects again for a while if that fails.
    pub async fn rows_patiently(&self, sql: &str) -> Result<Vec<Vec<String>>> {
        for _ in 0..RECONNECT_ATTEMPTS {
            if let Ok(rows) = self.rows(sql).await {
                return Ok(rows);
            }
            tokio::time::sleep(RECONNECT_PAUSE).await;
            if let Ok(client) = open(&self.target).await {
                self.client.replace(client);
            }
        }
        self.rows(sql).await
    }

    pub async fn run(&self, sql: &str) -> Result<()> {
        self.rows(sql).await.map(drop)
    }

    pub async fn column(&self, sql: &str) -> Result<Vec<String>> {
        Ok(self.rows(sql).await?.into_iter().filter_map(|row| row.into_iter().next()).collect())
    }

    pub async fn value(&self, sql: &str) -> Result<String> {
        self.column(sql).await?.pop().with_context(|| format!("{} gave no answer to {sql}", self.name))
    }

    /// The names of the users' relations that meet a condition on `c`, oldest first.
    pub async fn relations(&self, condition: &str) -> Result<Vec<String>> {
        self.column(&format!("SELECT c.oid::regclass FROM {RELATIONS} WHERE {condition} ORDER BY c.oid"))
            .await
    }

    pub async fn tables(&self) -> Result<Vec<Table>> {
        let query = format!(
            "SELECT c.oid::regclass, c.relreplident = 'f' OR pg_get_replica_identity_index(c.oid) IS NOT NULL
             FROM {RELATIONS} WHERE c.relkind = 'r' AND c.relpersistence = 'p' ORDER BY c.oid"
        );
        let table = |row: Vec<String>| Table { has_identity: row[1] == "t", name: row[0].clone() };
        Ok(self.rows(&query).await?.into_iter().map(table).collect())
    }

    /// A name for a slot of this database. All of a server's databases share their names.
    pub async fn slot_name(&self, prefix: &str) -> Result<String> {
        self.value(&format!("SELECT '{prefix}_' || oid FROM pg_database WHERE datname = current_database()"))
            .await
    }

    /// Drops what an interrupted run may have left.
    pub async fn drop_slot(&self, name: &str) -> Result<()> {
        self.run(&format!(
            "SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots WHERE slot_name = '{name}'"
        ))
        .await
    }
}
