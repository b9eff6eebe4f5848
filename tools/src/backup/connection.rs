//! Sending requests to a cluster, through whichever of its nodes answers.

use std::time::Duration;

use anyhow::{Context, Result};
use quorate_backup::protocol::{self, Call, Request};
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep, timeout};
use tokio_postgres::Client;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::Type;

use crate::client::{Target, explain};

/// A node that takes longer over one chunk of a backup is taken for frozen.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);
/// How long a request is repeated, unless the connection is `tireless`.
const TIMEOUT: Duration = Duration::from_secs(120);
const RETRY_PAUSE: Duration = Duration::from_millis(250);

/// Limits that a role or a database may have set for its ordinary sessions.
const SET_UP: &str = "SET statement_timeout = 0; SET lock_timeout = 0; SET idle_session_timeout = 0; \
                      SET idle_in_transaction_session_timeout = 0; \
                      SET default_transaction_isolation = 'read committed'";

/// An error that the server sent.
#[derive(Debug)]
pub struct Refusal {
    code: SqlState,
    text: String,
}

impl std::fmt::Display for Refusal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.text)
    }
}

impl std::error::Error for Refusal {}

fn keep_code(error: tokio_postgres::Error) -> anyhow::Error {
    match error.code().cloned() {
        Some(code) => Refusal { code, text: explain(error).to_string() }.into(),
        None => error.into(),
    }
}

/// The SQLSTATE, if it was the server that refused.
pub fn sqlstate(error: &anyhow::Error) -> Option<&str> {
    error.downcast_ref::<Refusal>().map(|refusal| refusal.code.code())
}

pub struct Connection {
    target: Target,
    client: Client,
    /// The cluster's id. Once it is set, a node of any other cluster refuses requests.
    pub cluster: Option<u64>,
    /// Never gives up on a cluster that is out of reach.
    pub tireless: bool,
}

async fn connect(target: &Target) -> Result<Client> {
    let client = target.connect().await?;
    client.batch_execute(SET_UP).await.map_err(keep_code)?;
    Ok(client)
}

impl Connection {
    pub async fn open(target: Target) -> Result<Self> {
        Ok(Self { client: connect(&target).await?, target, cluster: None, tireless: false })
    }

    pub async fn reopen(&mut self) -> Result<()> {
        self.client = connect(&self.target).await?;
        Ok(())
    }

    pub async fn execute(&self, sql: &str) -> Result<()> {
        self.client.batch_execute(sql).await.map_err(keep_code)
    }

    /// Sends a request once.
    pub async fn send<T: DeserializeOwned>(&self, request: Request) -> Result<T> {
        let call = protocol::encode(&Call { cluster: self.cluster, request });
        let rows =
            self.client.query_typed("SELECT pg_catalog.quorate_archive($1)", &[(&call, Type::BYTEA)]).await;
        let rows = rows.map_err(keep_code)?;
        let answer = rows.first().context("the server sent no answer")?.try_get(0)?;
        protocol::decode(answer).context("cannot read the server's answer")
    }

    /// Sends a request that changes nothing, until a node answers it or refuses it for good.
    pub async fn ask<T: DeserializeOwned>(&mut self, request: Request) -> Result<T> {
        let (deadline, mut is_retry) = (Instant::now() + TIMEOUT, false);
        loop {
            let attempt = async {
                if is_retry {
                    self.reopen().await?;
                }
                self.send(request.clone()).await
            };
            let error = match timeout(ANSWER_TIMEOUT, attempt).await.context("the node does not answer") {
                Ok(Ok(answer)) => return Ok(answer),
                Ok(Err(error)) | Err(error) => error,
            };
            let passes = sqlstate(&error).is_none_or(|code| matches!(code, "40001" | "57P01" | "57P03"));
            if !passes || error.is::<quorate_backup::Error>() || (!self.tireless && Instant::now() > deadline)
            {
                return Err(error);
            } else if !is_retry {
                eprintln!("quorate: trying again after: {error:#}");
            }
            is_retry = true;
            // The node may be the one that is cut off.
            self.target.shuffle_hosts();
            sleep(RETRY_PAUSE).await;
        }
    }
}
