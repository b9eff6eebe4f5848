//! One connection, and the DebitCredit transaction: seven statements, each a round trip, or one call of a procedure.

use anyhow::Result;
use tokio_postgres::{Client, Error, Statement};

use super::bank::Posting;
use crate::client::{Target, explain};

/// The transaction's statements, as [`Mode::Call`] runs them in the server.
pub const PROCEDURE: &str = "
CREATE OR REPLACE PROCEDURE quorate_bench.post(
    branch_id int, teller_id int, account_id int, amount int, INOUT new_balance bigint
) LANGUAGE plpgsql AS $$
BEGIN
    UPDATE quorate_bench.accounts SET balance = balance + amount WHERE id = account_id
        RETURNING balance INTO new_balance;
    UPDATE quorate_bench.tellers SET balance = balance + amount WHERE id = teller_id;
    UPDATE quorate_bench.branches SET balance = balance + amount WHERE id = branch_id;
    INSERT INTO quorate_bench.history VALUES (branch_id, teller_id, account_id, amount, now(), '');
END $$";

/// How a teller sends a transaction.
#[derive(Clone, Copy)]
pub enum Mode {
    Statements,
    Call,
}

pub enum Outcome {
    Committed,
    /// The transaction certainly did not commit, for this cause.
    Retry(&'static str),
    Unknown,
}

pub struct Teller {
    client: Client,
    prepared: Prepared,
}

enum Prepared {
    Statements(Statements),
    Call(Statement),
}

struct Statements {
    update_account: Statement,
    read_balance: Statement,
    update_teller: Statement,
    update_branch: Statement,
    record: Statement,
}

impl Teller {
    pub async fn connect(server: &Target, mode: Mode) -> Result<Self> {
        let client = server.connect().await?;
        let prepare = async |sql: &str| client.prepare(sql).await.map_err(explain);
        let update =
            |table| format!("UPDATE quorate_bench.{table} SET balance = balance + $1::int WHERE id = $2");
        let prepared = match mode {
            Mode::Call => Prepared::Call(prepare("CALL quorate_bench.post($1, $2, $3, $4, NULL)").await?),
            Mode::Statements => Prepared::Statements(Statements {
                update_account: prepare(&update("accounts")).await?,
                read_balance: prepare("SELECT balance FROM quorate_bench.accounts WHERE id = $1").await?,
                update_teller: prepare(&update("tellers")).await?,
                update_branch: prepare(&update("branches")).await?,
                record: prepare("INSERT INTO quorate_bench.history VALUES ($1, $2, $3, $4, now(), '')")
                    .await?,
            }),
        };
        Ok(Self { client, prepared })
    }

    pub fn is_lost(&self) -> bool {
        self.client.is_closed()
    }

    /// Fails only for errors that trying again would not cure.
    pub async fn post(&self, posting: &Posting) -> Result<Outcome> {
        let Posting { branch, teller, account, amount } = posting;
        let commit = match &self.prepared {
            Prepared::Call(call) => {
                self.client.query(call, &[branch, teller, account, amount]).await.map(drop)
            }
            Prepared::Statements(statements) => {
                if let Err(error) = statements.write(&self.client, posting).await {
                    // If this fails too, the connection is gone, and the transaction with it.
                    let _ = self.client.batch_execute("ROLLBACK").await;
                    return cause(error).map(Outcome::Retry);
                }
                self.client.batch_execute("COMMIT").await
            }
        };
        match commit {
            Ok(()) => Ok(Outcome::Committed),
            Err(error) if error.code().is_none_or(|code| matches!(code.code(), "40003" | "57P01")) => {
                Ok(Outcome::Unknown)
            }
            Err(error) => cause(error).map(Outcome::Retry),
        }
    }
}

impl Statements {
    async fn write(&self, client: &Client, posting: &Posting) -> Result<(), Error> {
        let Posting { branch, teller, account, amount } = posting;
        client.batch_execute("BEGIN").await?;
        client.execute(&self.update_account, &[amount, account]).await?;
        client.query(&self.read_balance, &[account]).await?;
        client.execute(&self.update_teller, &[amount, teller]).await?;
        client.execute(&self.update_branch, &[amount, branch]).await?;
        client.execute(&self.record, &[branch, teller, account, amount]).await.map(drop)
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
