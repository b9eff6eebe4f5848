//! One connection, and the DebitCredit transaction: seven statements, each a round trip.

use anyhow::Result;
use tokio_postgres::{Client, Error, Statement};

use super::bank::Posting;
use crate::client::{Target, explain};

pub enum Outcome {
    Committed,
    /// The transaction certainly did not commit, for this cause.
    Retry(&'static str),
    Unknown,
}

pub struct Teller {
    client: Client,
    update_account: Statement,
    read_balance: Statement,
    update_teller: Statement,
    update_branch: Statement,
    record: Statement,
}

impl Teller {
    pub async fn connect(server: &Target) -> Result<Self> {
        let client = server.connect().await?;
        let prepare = async |sql: &str| client.prepare(sql).await.map_err(explain);
        let update =
            |table| format!("UPDATE quorate_bench.{table} SET balance = balance + $1::int WHERE id = $2");
        Ok(Self {
            update_account: prepare(&update("accounts")).await?,
            read_balance: prepare("SELECT balance FROM quorate_bench.accounts WHERE id = $1").await?,
            update_teller: prepare(&update("tellers")).await?,
            update_branch: prepare(&update("branches")).await?,
            record: prepare("INSERT INTO quorate_bench.history VALUES ($1, $2, $3, $4, now(), '')").await?,
            client,
        })
    }

    pub fn is_lost(&self) -> bool {
        self.client.is_closed()
    }

    /// Fails only for errors that trying again would not cure.
    pub async fn post(&self, posting: &Posting) -> Result<Outcome> {
        if let Err(error) = self.write(posting).await {
            // If this fails too, the connection is gone, and the transaction with it.
            let _ = self.client.batch_execute("ROLLBACK").await;
            return cause(error).map(Outcome::Retry);
        }
        match self.client.batch_execute("COMMIT").await {
            Ok(()) => Ok(Outcome::Committed),
            Err(error) if error.code().is_none_or(|code| matches!(code.code(), "40003" | "57P01")) => {
                Ok(Outcome::Unknown)
            }
            Err(error) => cause(error).map(Outcome::Retry),
        }
    }

    async fn write(&self, Posting { branch, teller, account, amount }: &Posting) -> Result<(), Error> {
        self.client.batch_execute("BEGIN").await?;
        self.client.execute(&self.update_account, &[amount, account]).await?;
        self.client.query(&self.read_balance, &[account]).await?;
        self.client.execute(&self.update_teller, &[amount, teller]).await?;
        self.client.execute(&self.update_branch, &[amount, branch]).await?;
        self.client.execute(&self.record, &[branch, teller, account, amount]).await.map(drop)
    }
}

fn cause(error: Error) -> Result<&'static str> {
    match error.code().map(|code| code.code()) {
        Some("40001") => Ok("serialization failure"),
        Some("40P01") => Ok("deadlock"),
        Some("57P03") => Ok("no quorum"),
        Some("57P01" | "57P02") | None => Ok("connection lost"),
        Some(_) => Err(explain(error)),
    }
}
