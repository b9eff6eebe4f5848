//! `quorate demo`: three local nodes under a bank's load, to kill and revive. All is removed on exit.

mod node;
mod relay;
mod tour;

use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Args;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

use crate::address::{DEFAULT_HTTP_PORT, DEFAULT_PEER_PORT, DEFAULT_SQL_PORT};
use crate::bench::SteadyLoad;
use crate::client::{self, Target};
use crate::signals::Stop;
use node::Node;
use tour::Tour;

const NODES: usize = 3;
const TELLERS: u32 = 6;
const MAX_LOAD_ATTEMPTS: u32 = 5;
const LOAD_TIMEOUT: Duration = Duration::from_secs(300);
const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// The bank's history only grows, so a forgotten demo must not run until the disk is full.
const LIFETIME: Duration = Duration::from_secs(4 * 3600);

#[derive(Args)]
pub struct DemoOptions {
    /// Take the first ten free ports from this one on [default: from 5432, 7432 and 8432]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    port: Option<u16>,

    /// The bank's transactions a second
    #[arg(long, default_value = "300")]
    rate: NonZeroU32,
}

pub fn run(options: &DemoOptions) -> Result<()> {
    let folder = tempfile::Builder::new().prefix("quorate-demo-").tempdir()?;
    client::block_on(async {
        let (mut stop, mut hangup) = (Stop::listen()?, signal(SignalKind::hangup())?);
        tokio::select! {
            biased;
            () = stop.asked() => Ok(()),
            _ = hangup.recv() => Ok(()),
            () = tokio::time::sleep(LIFETIME) => Ok(()),
            outcome = show(options, folder.path()) => outcome,
        }
    })
}

/// Holds on to each port that it finds, so that it finds none twice.
async fn free_ports(first: u16, count: usize) -> Result<Vec<TcpListener>> {
    let (mut ports, mut listeners) = (first..=u16::MAX, Vec::new());
    while listeners.len() < count {
        let port =
            ports.next().with_context(|| format!("too few ports are free from {first} on. Try --port"))?;
        listeners.extend(TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await);
    }
    Ok(listeners)
}

/// The nodes, and the console's port.
async fn plan(options: &DemoOptions, folder: &Path) -> Result<(Vec<Node>, TcpListener)> {
    let sql = free_ports(options.port.unwrap_or(DEFAULT_SQL_PORT), NODES).await?;
    let peer = free_ports(options.port.unwrap_or(DEFAULT_PEER_PORT), NODES).await?;
    let mut http = free_ports(options.port.unwrap_or(DEFAULT_HTTP_PORT), NODES + 1).await?;
    let console = http.remove(0);
    let node = |n: usize| {
        Node::new(
            format!("n{n}"),
            folder,
            [sql[n].local_addr()?, peer[n].local_addr()?, http[n].local_addr()?],
        )
    };
    Ok(((0..NODES).map(node).collect::<Result<_>>()?, console))
}

fn joined(nodes: &[Node], address: fn(&Node) -> SocketAddr) -> String {
    nodes.iter().map(|node| address(node).to_string()).collect::<Vec<_>>().join(",")
}

/// On a busy machine a starved node can count as down, which aborts the loading. That starts afresh.
async fn open_bank(cluster: &Target, rate: NonZeroU32) -> Result<SteadyLoad> {
    let mut attempts = 1;
    loop {
        tour::await_full_strength(cluster).await?;
        match SteadyLoad::start(cluster, TELLERS, rate, LIFETIME).await {
            Err(error) if attempts < MAX_LOAD_ATTEMPTS => eprintln!("{error:#}. Trying again."),
            outcome => return outcome,
        }
        attempts += 1;
    }
}

async fn show(options: &DemoOptions, folder: &Path) -> Result<()> {
    println!("Starting three nodes, with data and logs in {}", folder.display());
    let (mut nodes, console) = plan(options, folder).await?;
    let peers = joined(&nodes, |node| node.peer);
    nodes.iter_mut().try_for_each(|node| node.start(&peers))?;
    for node in &mut nodes {
        node.ready().await?;
    }
    let url = format!("postgresql://postgres@{}/postgres", joined(&nodes, |node| node.sql));
    let cluster = Target::new(Some(&format!("{url}?load_balance_hosts=random&sslmode=disable")))?;
    let load = tokio::time::timeout(LOAD_TIMEOUT, open_bank(&cluster, options.rate)).await;
    let load = load.context("the bank did not load in time. Is this machine very busy?")??;

    println!("\nA bank is running {} DebitCredit transactions a second on them.\n", options.rate);
    println!("  Console  http://{}/\n  SQL      psql {url}\n", console.local_addr()?);
    let (narrator, consoles) = watch::channel(nodes[0].http);
    tokio::spawn(relay::run(console, consoles));
    Tour::new(nodes, cluster, load, narrator)?.run().await
}
