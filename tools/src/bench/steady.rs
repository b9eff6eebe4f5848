//! DebitCredit at a steady rate in the background, for the demo.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::task::JoinSet;

use super::bank::{Bank, Books};
use super::drive::Driver;
use super::teller::Mode;
use crate::client::Target;

pub struct SteadyLoad {
    driver: Arc<Driver>,
    tellers: JoinSet<Result<()>>,
    before: Books,
}

impl SteadyLoad {
    /// Loads a bank of one branch, and posts `rate` transactions a second to it until this is dropped.
    pub async fn start(server: &Target, clients: u32, rate: NonZeroU32, length: Duration) -> Result<Self> {
        let (bank, client) = (Bank::ONE_BRANCH, server.connect().await?);
        bank.load(&client, &[]).await?;
        let before = bank.books(&client).await?;
        let (driver, tellers) =
            Driver::start(server, bank, Mode::Statements, clients, Some(rate), length).await?;
        Ok(Self { driver, tellers, before })
    }

    /// How many commits have been acknowledged. Fails if a teller has given up.
    pub fn committed(&mut self) -> Result<u64> {
        while let Some(finished) = self.tellers.try_join_next() {
            finished??;
        }
        Ok(self.driver.outcomes().0)
    }

    /// How many acknowledged commits were looked for in the books, and what is wrong, if anything.
    pub async fn audit(&mut self) -> Result<(u64, Option<String>)> {
        let acknowledged = self.committed()?;
        let books = Bank::ONE_BRANCH.books(&self.driver.server.connect().await?).await?;
        // The tellers have gone on meanwhile, and each may have committed one more than it knows of.
        let (committed, unknown) = self.driver.outcomes();
        let possible = committed - acknowledged + unknown + self.tellers.len() as u64;
        Ok((acknowledged, books.audit(&self.before, acknowledged, possible)))
    }
}
