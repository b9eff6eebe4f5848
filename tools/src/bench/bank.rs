//! The tables, the choice of each transaction's rows, and the audit.

use std::ops::Range;

use anyhow::{Context, Result, ensure};
use indicatif::ProgressBar;
use quorate_values::encoding::text::quote_identifier;
use tokio_postgres::Client;

use super::BenchOptions;
use crate::client::explain;

const TELLERS_PER_BRANCH: i32 = 10;
const ACCOUNTS_PER_BRANCH: i32 = 100_000;
const MAX_AMOUNT: i32 = 5000;

/// Each table's name, columns, partition key, and keys per branch. Rows are about 100 bytes, and 50
/// in the history, as DebitCredit specifies.
const TABLES: [(&str, &str, &str, i32); 4] = [
    ("branches", "id int PRIMARY KEY, branch int, balance bigint, filler char(84)", "id", 1),
    ("tellers", "id int PRIMARY KEY, branch int, balance bigint, filler char(84)", "id", TELLERS_PER_BRANCH),
    (
        "accounts",
        "id int PRIMARY KEY, branch int, balance bigint, filler char(84)",
        "id",
        ACCOUNTS_PER_BRANCH,
    ),
    (
        "history",
        "branch int, teller int, account int, amount int, at timestamp, filler char(22)",
        "branch",
        1,
    ),
];

#[derive(Clone, Copy)]
pub struct Bank {
    branches: i32,
    /// How many tablespaces, or partitions, the branches are divided among.
    regions: i32,
    skew_percent: u8,
    remote_percent: u8,
}

pub struct Posting {
    pub branch: i32,
    pub teller: i32,
    pub account: i32,
    pub amount: i32,
}

pub struct Books {
    /// The sums over branches, tellers, accounts and history.
    totals: [i64; 4],
    postings: u64,
}

impl Bank {
    pub const ONE_BRANCH: Self = Self { branches: 1, regions: 1, skew_percent: 0, remote_percent: 0 };

    pub fn new(options: &BenchOptions) -> Result<Self> {
        let regions = i32::try_from(options.spread.len().max(1))?;
        ensure!(regions <= options.scale, "--spread needs a branch for each tablespace: raise --scale");
        Ok(Self {
            branches: options.scale,
            regions,
            skew_percent: options.skew,
            remote_percent: options.remote,
        })
    }

    fn branches_of(&self, region: i32) -> Range<i32> {
        region * self.branches / self.regions..(region + 1) * self.branches / self.regions
    }

    pub fn choose(&self, random: &mut fastrand::Rng) -> Posting {
        let branch = if random.u8(..100) < self.skew_percent { 0 } else { random.i32(0..self.branches) };
        let home = (0..self.regions).find(|&region| self.branches_of(region).contains(&branch)).unwrap_or(0);
        let is_remote = self.regions > 1 && random.u8(..100) < self.remote_percent;
        let region = if is_remote { (home + random.i32(1..self.regions)) % self.regions } else { home };
        Posting {
            branch,
            teller: branch * TELLERS_PER_BRANCH + random.i32(0..TELLERS_PER_BRANCH),
            account: random.i32(self.branches_of(region)) * ACCOUNTS_PER_BRANCH
                + random.i32(0..ACCOUNTS_PER_BRANCH),
            amount: random.i32(-MAX_AMOUNT..=MAX_AMOUNT),
        }
    }

    fn schema(&self, tablespaces: &[String]) -> String {
        let place = |region: i32| match tablespaces.get(region as usize) {
            Some(name) => format!("TABLESPACE {}", quote_identifier(name)),
            None => String::new(),
        };
        let mut sql =
            String::from("DROP SCHEMA IF EXISTS quorate_bench CASCADE; CREATE SCHEMA quorate_bench;");
        for (table, columns, key, per_branch) in TABLES {
            if self.regions == 1 {
                sql += &format!("CREATE TABLE quorate_bench.{table} ({columns}) {};", place(0));
                continue;
            }
            sql += &format!("CREATE TABLE quorate_bench.{table} ({columns}) PARTITION BY RANGE ({key});");
            for region in 0..self.regions {
                let Range { start, end } = self.branches_of(region);
                let (from, to, place) = (start * per_branch, end * per_branch, place(region));
                sql += &format!(
                    "CREATE TABLE quorate_bench.{table}_{region} PARTITION OF quorate_bench.{table} \
                     FOR VALUES FROM ({from}) TO ({to}) {place};"
                );
            }
        }
        sql
    }

    pub async fn load(&self, client: &Client, tablespaces: &[String]) -> Result<()> {
        client.batch_execute(&self.schema(tablespaces)).await.map_err(explain)?;
        eprintln!("Loading {} accounts", self.branches * ACCOUNTS_PER_BRANCH);
        let progress = ProgressBar::new(self.branches as u64);
        for branch in 0..self.branches {
            for (table, _, _, per_branch) in &TABLES[..3] {
                let (first, last) = (branch * per_branch, (branch + 1) * per_branch - 1);
                let rows = format!("SELECT id, {branch}, 0, '' FROM generate_series({first}, {last}) id");
                client
                    .batch_execute(&format!("INSERT INTO quorate_bench.{table} {rows}"))
                    .await
                    .map_err(explain)?;
            }
            progress.inc(1);
        }
        progress.finish_and_clear();
        let tables = TABLES.map(|(table, ..)| format!("quorate_bench.{table}")).join(", ");
        client.batch_execute(&format!("VACUUM ANALYZE {tables}")).await.map_err(explain)
    }

    /// Reads the books in one snapshot.
    pub async fn books(&self, client: &Client) -> Result<Books> {
        let sum =
            |column, table| format!("(SELECT coalesce(sum({column}), 0)::bigint FROM quorate_bench.{table})");
        let sums = [
            sum("balance", "branches"),
            sum("balance", "tellers"),
            sum("balance", "accounts"),
            sum("amount", "history"),
            sum("1", "history"),
            sum("1", "branches"),
        ];
        let row = client.query_one(&format!("SELECT {}", sums.join(", ")), &[]).await;
        let row = row.map_err(explain).context("cannot read the books")?;
        let branches: i64 = row.get(5);
        ensure!(branches == i64::from(self.branches), "the tables were loaded with --scale {branches}");
        Ok(Books {
            totals: [0, 1, 2, 3].map(|column| row.get(column)),
            postings: row.get::<_, i64>(4) as u64,
        })
    }
}

impl Books {
    /// What is wrong, if anything, after `committed` postings and `unknown` others that may have been.
    pub fn audit(&self, before: &Books, committed: u64, unknown: u64) -> Option<String> {
        let least = before.postings + committed;
        if self.totals.iter().any(|total| *total != self.totals[0]) {
            Some(format!("branches, tellers, accounts and history sum to {:?}", self.totals))
        } else if !(least..=least + unknown).contains(&self.postings) {
            Some(format!("the history has {} rows, not {least} to {}", self.postings, least + unknown))
        } else {
            None
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_audit_notices_lost_invented_and_partial_postings() {
        let books = |totals, postings| Books { totals, postings };
        let audit = |after: Books| after.audit(&books([0; 4], 10), 5, 1).is_none();
        assert!(audit(books([7; 4], 15)) && audit(books([7; 4], 16)));
        assert!(!audit(books([7; 4], 14)) && !audit(books([7; 4], 17)) && !audit(books([7, 7, 0, 7], 15)));
    }

    #[test]
    fn the_remote_share_crosses_regions() {
        let bank = Bank { branches: 7, regions: 3, skew_percent: 0, remote_percent: 15 };
        let region = |branch| (0..3).find(|&region| bank.branches_of(region).contains(&branch)).unwrap();
        let mut random = fastrand::Rng::with_seed(1);
        let postings = (0..10_000).map(|_| bank.choose(&mut random));
        let remote =
            postings.filter(|it| region(it.branch) != region(it.account / ACCOUNTS_PER_BRANCH)).count();
        assert!((1400..1600).contains(&remote), "{remote}");
    }
}
