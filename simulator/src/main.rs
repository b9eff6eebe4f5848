//! Runs a range of seeds, and prints the command that repeats each one that fails.

use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use clap::Parser;
use quorate_simulator::{Experiment, Planted, log_prefix, run, run_failover, run_sql, watched};
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::prelude::*;

/// Runs Quorate's real node code through seeded faults.
#[derive(Parser)]
struct Arguments {
    /// The first seed.
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// How many seeds to run.
    #[arg(long, default_value_t = 1)]
    count: u64,
    /// How many to run at a time.
    #[arg(long, default_value_t = 1)]
    jobs: usize,
    /// How many real seconds one seed may take. A seed that hangs ends the whole run.
    #[arg(long, default_value_t = 120)]
    timeout: u64,
    /// Run SQL sessions, in place of the workloads on keys and values.
    #[arg(long)]
    sql: bool,
    /// Only take lock sites away, one at a time, and demand that the clients of another node do not notice.
    #[arg(long, conflicts_with = "sql")]
    failover: bool,
    /// For how many simulated seconds faults strike the SQL sessions.
    #[arg(long, default_value_t = 15, requires = "sql")]
    fault_seconds: u64,
    /// Plant a bug, to see which seeds expose it.
    #[arg(long)]
    plant: Option<Planted>,
    /// Instead, measure an experiment with the first seed and print its table.
    #[arg(long)]
    experiment: Option<Experiment>,
    /// Print the faults and the nodes' logs at this level.
    #[arg(long, default_value_t = LevelFilter::OFF)]
    log: LevelFilter,
    /// Print the logs of openraft at this level.
    #[arg(long, default_value_t = LevelFilter::OFF)]
    raft_log: LevelFilter,
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let prefix: fn(&mut Writer) -> std::fmt::Result = |writer| writer.write_str(&log_prefix());
    let lines = tracing_subscriber::fmt::layer().with_timer(prefix).with_target(false);
    tracing_subscriber::registry()
        .with(lines)
        .with(
            Targets::new().with_target("quorate", arguments.log).with_target("openraft", arguments.raft_log),
        )
        .init();

    if let Some(experiment) = arguments.experiment {
        let measured = experiment.run(arguments.seed, |row| println!("{row}"));
        return measured
            .inspect_err(|why| eprintln!("{why}"))
            .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS);
    }

    let (next, failures, commits) = (AtomicU64::new(0), AtomicU64::new(0), AtomicU64::new(0));
    let (sql, failover, seconds) = (arguments.sql, arguments.failover, arguments.fault_seconds);
    let flags = match sql {
        true => format!("--sql --fault-seconds {seconds} "),
        false if failover => "--failover ".into(),
        false => String::new(),
    };
    let simulate = move |seed, plant| match sql {
        true => run_sql(seed, plant, Duration::from_secs(seconds)).map(|(summary, _)| summary),
        false if failover => run_failover(seed, plant),
        false => run(seed, plant),
    };
    let work = || {
        while let Some(offset) = Some(next.fetch_add(1, Relaxed)).filter(|offset| *offset < arguments.count) {
            let seed = arguments.seed + offset;
            let plant = arguments.plant;
            let Some(outcome) =
                watched(Duration::from_secs(arguments.timeout), move || simulate(seed, plant))
            else {
                println!(
                    "{flags}--seed {seed} fails: it hangs, and has not ended after {} s",
                    arguments.timeout
                );
                // Nothing else stops the thread that spins.
                std::process::exit(1);
            };
            match outcome {
                Ok(summary) => drop(commits.fetch_add(summary.commits, Relaxed)),
                Err(violation) => {
                    failures.fetch_add(1, Relaxed);
                    println!("{flags}--seed {seed} fails: {violation}");
                }
            }
        }
    };
    std::thread::scope(|scope| (0..arguments.jobs).for_each(|_| drop(scope.spawn(work))));
    let failures = failures.into_inner();
    println!("{} commits acknowledged", commits.into_inner());
    println!("{} passed, {failures} failed", arguments.count - failures);
    if failures == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
