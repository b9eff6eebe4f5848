//! `quorate bench`: DebitCredit over the wire, against any server that speaks PostgreSQL's protocol.
//!
//! Only acknowledged commits count. At a fixed rate, latency is measured from when a transaction was
//! due, so a stall is charged to all that it delays. Every run ends with an audit of the books.

mod bank;
mod drive;
mod html;
mod report;
mod steady;
mod teller;

use std::num::NonZeroU32;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::{Args, value_parser};

pub use steady::SteadyLoad;

use crate::client::Target;
use bank::Bank;
use report::Report;

#[derive(Args)]
#[command(after_help = "\
The tables are made in schema quorate_bench, which is dropped first.

Examples:
  quorate bench --scale 10 --clients 16 --seconds 30 --html report.html
  quorate bench --against postgresql://postgres@127.0.0.1:5433 --rounds 3
  quorate bench --spread eu,us,asia --remote 15")]
pub struct BenchOptions {
    /// A libpq connection string; with several hosts, clients fail over between them
    #[arg(long)]
    url: Option<String>,

    /// Alternate with this server, and give the ratio
    #[arg(long, value_name = "URL")]
    against: Option<String>,

    /// Branches, each with 10 tellers and 100,000 accounts
    #[arg(long, default_value_t = 10, value_parser = value_parser!(i32).range(1..=20_000))]
    scale: i32,

    /// Concurrent connections
    #[arg(long, default_value = "16")]
    clients: NonZeroU32,

    /// The length of one run
    #[arg(long, default_value = "10")]
    seconds: NonZeroU32,

    /// Runs on each server
    #[arg(long, default_value = "1")]
    rounds: NonZeroU32,

    /// Start this many transactions a second, instead of as many as possible
    #[arg(long)]
    rate: Option<NonZeroU32>,

    /// The percentage of transactions that go to the first branch, beyond its fair share
    #[arg(long, default_value_t = 0, value_name = "PERCENT", value_parser = value_parser!(u8).range(0..=100))]
    skew: u8,

    /// Divide the branches among these tablespaces (with --against, among as many partitions)
    #[arg(long, value_name = "A,B,C", value_delimiter = ',')]
    spread: Vec<String>,

    /// With --spread, the percentage of transactions whose account is in another tablespace
    #[arg(long, default_value_t = 15, value_name = "PERCENT", value_parser = value_parser!(u8).range(0..=100))]
    remote: u8,

    /// Send each transaction as one call of a procedure, instead of seven statements
    #[arg(long)]
    call: bool,

    /// Use the tables of an earlier run at the same scale
    #[arg(long)]
    no_load: bool,

    /// Print the results as JSON
    #[arg(long)]
    json: bool,

    /// Write a self-contained page that plots throughput and latency over time
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

pub fn run(options: &BenchOptions) -> Result<()> {
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(threads()).enable_all().build()?;
    let report = runtime.block_on(measure(options))?;
    if options.json {
        println!("{:#}", serde_json::to_value(&report)?);
    } else {
        print!("{report}");
    }
    if let Some(path) = &options.html {
        std::fs::write(path, html::page(&report))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    ensure!(report.runs.iter().all(|run| run.audit_failure.is_none()), "the books do not balance");
    Ok(())
}

/// Leaves half the cores to a server on the same machine.
fn threads() -> usize {
    std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2))
}

async fn measure(options: &BenchOptions) -> Result<Report> {
    let bank = Bank::new(options)?;
    let mut servers = vec![(Target::new(options.url.as_deref())?, &options.spread[..])];
    if let Some(url) = &options.against {
        servers.push((Target::new(Some(url))?, &[]));
    }
    for (server, tablespaces) in servers.iter().filter(|_| !options.no_load) {
        bank.load(&server.connect().await?, tablespaces).await?;
    }
    let mut runs = Vec::new();
    for _ in 0..options.rounds.get() {
        for (server, _) in &servers {
            runs.push(drive::run(server, bank, options).await?);
        }
    }
    Ok(Report::new(options, runs))
}
