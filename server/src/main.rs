//! The `quorate` command: a node, and the tools that go with it.

mod bench;
mod client;
mod demo;
mod http;
mod huge_pages;
mod import;
mod options;
mod process;
mod protocol;
mod salvage;
mod start;
mod status;
mod tls;
mod workers;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use options::{DEFAULT_HTTP_PORT, StartOptions, loopback};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Parser)]
#[command(version, about)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a node
    Start(Box<StartOptions>),
    /// Run a throwaway cluster of three nodes on this machine
    Demo,
    /// Show the nodes, the copies, and how many more failures each tablespace can take
    Status {
        /// A libpq connection string
        #[arg(long)]
        url: Option<String>,
    },
    /// Begin a new cluster from one surviving node, when a quorum is gone for good
    Salvage(salvage::SalvageOptions),
    /// Measure DebitCredit on any server that speaks PostgreSQL's protocol
    Bench(Box<bench::BenchOptions>),
    /// Load a CSV, TSV or JSON Lines file into a table
    Import(Box<import::ImportOptions>),
    /// Exit with 0 if a node is ready for clients, for health checks
    Ready {
        /// The node's address for health checks
        #[arg(long, env = "QUORATE_HTTP", value_name = "HOST:PORT", default_value_t = loopback(DEFAULT_HTTP_PORT))]
        http: String,
    },
}

fn main() -> ExitCode {
    let outcome = match Arguments::parse().command {
        Command::Start(options) => start::run(&options),
        Command::Demo => demo::run(),
        Command::Status { url } => client::block_on(status::run(url.as_deref())),
        Command::Salvage(options) => salvage::run(&options),
        Command::Bench(options) => bench::run(&options),
        Command::Import(options) => client::block_on(import::run(&options)),
        Command::Ready { http } => http::ask_ready(&http),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("quorate: {error:#}");
            ExitCode::FAILURE
        }
    }
}
