//! Long runs of the differential tests, and replays of what they find.

mod cluster;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::{Parser, ValueEnum};
use postgres::Config;
use quorate_differential::{Coverage, PostgreSql, Script, Servers, Suite};

use crate::cluster::Cluster;

/// Compares Quorate with a PostgreSQL of its own on generated SQL
#[derive(Parser)]
struct Options {
    /// A quorate binary to start
    #[arg(long, value_name = "PATH", required_unless_present_any = ["url", "print"], conflicts_with = "url")]
    quorate: Option<PathBuf>,
    /// How many nodes of it to start
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=3), conflicts_with = "url")]
    nodes: u8,
    /// A running node, whose schema `differential` is dropped; repeat for further nodes of its cluster
    #[arg(long)]
    url: Vec<Config>,
    /// The suites to run [default: all]
    #[arg(long, value_delimiter = ',')]
    suite: Vec<Suite>,
    /// The first seed [default: random]
    #[arg(long)]
    seed: Option<u32>,
    /// Go on to further seeds for this long
    #[arg(long, default_value_t = 0)]
    seconds: u64,
    /// Stop after this many failures
    #[arg(long, default_value_t = 1)]
    failures: usize,
    /// Run this script, such as a failure's report, instead
    #[arg(long, value_name = "FILE")]
    replay: Option<PathBuf>,
    /// Print the first seed's scripts instead of running them
    #[arg(long)]
    print: bool,
}

fn main() -> Result<ExitCode> {
    let mut options = Options::parse();
    if options.suite.is_empty() {
        options.suite = Suite::value_variants().to_vec();
    }
    let first_seed = options.seed.unwrap_or_else(|| fastrand::u32(..)).into();
    if options.print {
        options.suite.iter().for_each(|suite| println!("{}", suite.script(first_seed)));
        return Ok(ExitCode::SUCCESS);
    }
    let password: String = std::iter::repeat_with(fastrand::alphanumeric).take(24).collect();
    let postgresql = PostgreSql::start(&password)?;
    let start = |binary: &PathBuf| Cluster::start(binary, options.nodes.into(), &password);
    let cluster = options.quorate.as_ref().map(start).transpose()?;
    let quorate = cluster.as_ref().map_or(&options.url, |cluster| &cluster.nodes).clone();
    let servers = Servers { postgresql: postgresql.config(), quorate };
    let agrees = match &options.replay {
        Some(path) => {
            let text = std::fs::read_to_string(path).with_context(|| path.display().to_string())?;
            replay(&servers, &text.parse()?)
        }
        None => explore(&servers, &options, first_seed),
    };
    if let (Err(_), Some(cluster)) = (&agrees, &cluster) {
        eprintln!("Quorate's log:\n{}", cluster.log());
    }
    Ok(if agrees? { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn replay(servers: &Servers, script: &Script) -> Result<bool> {
    let mut coverage = Coverage::default();
    let difference = servers.compare(script, &mut coverage)?;
    match &difference {
        Some(difference) => println!("{difference}"),
        None => println!("No difference in {coverage}"),
    }
    Ok(difference.is_none())
}

fn explore(servers: &Servers, options: &Options, first_seed: u64) -> Result<bool> {
    let deadline = Instant::now() + Duration::from_secs(options.seconds);
    let (mut coverage, mut failures) = (vec![Coverage::default(); options.suite.len()], 0);
    let mut seed = first_seed;
    loop {
        for (suite, coverage) in options.suite.iter().zip(&mut coverage) {
            if let Some(failure) = servers.test(*suite, seed, coverage)? {
                println!("{failure}");
                failures += 1;
            }
        }
        if failures >= options.failures.max(1) || Instant::now() >= deadline {
            break;
        }
        seed += 1;
    }
    for (suite, coverage) in options.suite.iter().zip(coverage) {
        println!("-- {suite}: {coverage}");
    }
    println!("-- Seeds {first_seed} to {seed}: {failures} failed");
    Ok(failures == 0)
}
