//! The `quorate` command: a node, and the tools that go with it.

mod admission;
mod check;
mod columnar;
mod console;
mod cores;
mod host_rules;
mod http;
mod huge_pages;
mod machine;
mod options;
mod process;
mod protocol;
mod readers;
mod salvage;
mod seats;
mod start;
mod tls;
mod workers;

use std::io::Write;
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use clap_complete::Shell;
use quorate_tools::address::DEFAULT_HTTP_PORT;
use quorate_tools::{self as tools, block_on};

use options::{StartOptions, loopback};

#[derive(Parser)]
#[command(
    version,
    about,
    after_help = "\
Examples:
  quorate start                  # one node; then: psql -h 127.0.0.1 -U postgres
  quorate demo                   # three nodes to try failures on
  quorate help start             # a command's flags, with examples"
)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a node
    Start(Box<StartOptions>),
    /// Run a throwaway cluster of three nodes under load, with nodes to kill and revive
    #[command(after_help = "Examples:\n  quorate demo\n  quorate demo --port 15000 --rate 1000")]
    Demo(tools::DemoOptions),
    /// Show the nodes, the copies, and how many more failures each tablespace can take
    #[command(after_help = "\
Examples:
  quorate status
  PGPASSWORD=... quorate status --url postgresql://postgres@10.0.0.1,10.0.0.2")]
    Status {
        /// A libpq connection string
        #[arg(long)]
        url: Option<String>,
    },
    /// Back up a running cluster to a folder or to S3, once or continuously
    Backup(tools::BackupOptions),
    /// Restore a cluster, a database or a table from a backup, at any archived moment
    Restore(tools::RestoreOptions),
    /// Verify every checksum, compare the copies, and compare indexes with their tables
    #[command(
        after_help = "Examples:\n  quorate check\n  quorate check --url postgresql://postgres@10.0.0.1"
    )]
    Check {
        /// A libpq connection string
        #[arg(long)]
        url: Option<String>,
    },
    /// Begin a new cluster from one surviving node, when a quorum is gone for good
    Salvage(salvage::SalvageOptions),
    /// Measure DebitCredit on any server that speaks PostgreSQL's protocol
    Bench(Box<tools::BenchOptions>),
    /// Load a CSV, TSV, JSON Lines, Parquet or Arrow file into a table
    Import(Box<tools::ImportOptions>),
    /// Move a live PostgreSQL database in, with a way back
    Migrate(tools::MigrateOptions),
    /// Exit with 0 if a node is ready for clients, for health checks
    #[command(after_help = "Examples:\n  quorate ready\n  quorate ready --http 10.0.0.1:8432")]
    Ready {
        /// The node's address for health checks
        #[arg(long, env = "QUORATE_HTTP", value_name = "HOST:PORT", default_value_t = loopback(DEFAULT_HTTP_PORT))]
        http: String,
    },
    /// Print a script that completes commands and flags in a shell
    #[command(after_help = "\
Examples:
  source <(quorate completions bash)
  quorate completions fish > ~/.config/fish/completions/quorate.fish")]
    Completions { shell: Shell },
}

fn print_completions(shell: Shell) -> Result<()> {
    // Buffered, since the generator panics if it cannot write.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "quorate", &mut script);
    Ok(std::io::stdout().write_all(&script)?)
}

fn main() -> ExitCode {
    let huge_pages = huge_pages::Deferral::begin();
    let outcome = match Arguments::parse().command {
        Command::Start(options) => start::run(&options, huge_pages),
        Command::Demo(options) => {
            // Its nodes would inherit the setting, and take it for the operator's.
            drop(huge_pages);
            tools::demo(&options)
        }
        Command::Status { url } => block_on(tools::status(url.as_deref())),
        Command::Backup(options) => block_on(tools::back_up(&options)),
        Command::Restore(options) => block_on(tools::restore(&options)),
        Command::Check { url } => block_on(tools::check(url.as_deref())),
        Command::Salvage(options) => salvage::run(&options),
        Command::Bench(options) => tools::bench(&options),
        Command::Import(options) => block_on(tools::import(&options)),
        Command::Migrate(options) => block_on(tools::migrate(&options)),
        Command::Ready { http } => tools::ready(&http),
        Command::Completions { shell } => print_completions(shell),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("quorate: {error:#}");
            ExitCode::FAILURE
        }
    }
}
