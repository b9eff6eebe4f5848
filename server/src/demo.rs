//! `quorate demo`: three local nodes in a temporary folder, all removed on exit.

use std::fs::File;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;

use crate::http;
use crate::options::{DEFAULT_HTTP_PORT, DEFAULT_PEER_PORT, DEFAULT_SQL_PORT};

const NODES: usize = 3;
const START_TIMEOUT: Duration = Duration::from_secs(30);
const COMMANDS: &str = "Type `bench` for a minute of DebitCredit, and `kill n1` or `start n1` to stop or revive \
                        a node.\nCtrl-C removes everything.";
const LOAD: &str = "--scale 1 --clients 4 --rate 500 --seconds 60";

/// A child that is killed when this is dropped.
struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        // Either call fails only if the process has already gone.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// This program again, unaffected by the user's variables.
fn quorate() -> Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command.env_clear().stdin(Stdio::null());
    Ok(command)
}

struct Node {
    name: String,
    folder: PathBuf,
    sql: SocketAddr,
    peer: SocketAddr,
    http: SocketAddr,
    process: Option<Process>,
}

impl Node {
    fn log(&self) -> PathBuf {
        self.folder.with_extension("log")
    }

    fn start(&mut self, peers: &str) -> Result<()> {
        self.process = None;
        let log = File::options().create(true).append(true).open(self.log())?;
        let mut command = quorate()?;
        command.args(["start", "--name", &self.name, "--join", peers, "--data"]).arg(&self.folder);
        for (flag, address) in [("--listen", self.sql), ("--peer-listen", self.peer), ("--http", self.http)] {
            command.arg(flag).arg(address.to_string());
        }
        self.process = Some(Process(command.stdout(log.try_clone()?).stderr(log).spawn()?));
        Ok(())
    }

    async fn ready(&self) -> Result<()> {
        let deadline = Instant::now() + START_TIMEOUT;
        while http::ask_ready(&self.http.to_string()).is_err() {
            if Instant::now() > deadline {
                bail!("{} did not start:\n{}", self.name, std::fs::read_to_string(self.log())?);
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        Ok(())
    }
}

/// The first free loopback addresses, counting up from `port`.
fn free_addresses(port: u16) -> Result<[SocketAddr; NODES]> {
    let addresses = (port..=u16::MAX).map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port)));
    let free: Vec<_> = addresses.filter(|address| TcpListener::bind(address).is_ok()).take(NODES).collect();
    free.try_into().ok().context("no free ports on 127.0.0.1")
}

fn plan_nodes(folder: &Path) -> Result<Vec<Node>> {
    let sql = free_addresses(DEFAULT_SQL_PORT)?;
    let peer = free_addresses(DEFAULT_PEER_PORT)?;
    let http = free_addresses(DEFAULT_HTTP_PORT)?;
    let node = |n: usize| {
        let name = format!("n{n}");
        Node { folder: folder.join(&name), name, sql: sql[n], peer: peer[n], http: http[n], process: None }
    };
    Ok((0..NODES).map(node).collect())
}

fn typed_lines() -> mpsc::Receiver<String> {
    let (sender, receiver) = mpsc::channel(1);
    std::thread::spawn(move || {
        std::io::stdin().lines().map_while(Result::ok).try_for_each(|line| sender.blocking_send(line))
    });
    receiver
}

async fn supervise(folder: &Path) -> Result<()> {
    let mut nodes = plan_nodes(folder)?;
    let peers = nodes.iter().map(|node| node.peer.to_string()).collect::<Vec<_>>().join(",");
    nodes.iter_mut().try_for_each(|node| node.start(&peers))?;
    for node in &nodes {
        node.ready().await?;
    }
    println!("Three nodes are running, with data and logs in {}. Connect to any:\n", folder.display());
    for node in &nodes {
        println!("  {}  psql -h {} -p {} -U postgres", node.name, node.sql.ip(), node.sql.port());
    }
    println!("\nLook around with `TABLE quorate.nodes;` and `TABLE quorate.copies;`.\n{COMMANDS}");

    obey(&mut nodes, &peers).await?;
    std::future::pending().await
}

/// Carries out typed commands until the input ends.
async fn obey(nodes: &mut [Node], peers: &str) -> Result<()> {
    let (mut lines, mut load) = (typed_lines(), None);
    while let Some(line) = lines.recv().await {
        let (verb, name) = line.trim().split_once(' ').unwrap_or((line.trim(), ""));
        match (verb, nodes.iter_mut().find(|node| node.name == name.trim())) {
            ("kill", Some(node)) => {
                node.process = None;
                println!("{} is down.", node.name);
            }
            ("start", Some(node)) => {
                node.start(peers)?;
                println!("{} is starting.", node.name);
            }
            ("bench", _) => {
                drop(load.take());
                load = Some(start_load(nodes)?);
            }
            _ => println!("{COMMANDS}"),
        }
    }
    Ok(())
}

fn start_load(nodes: &[Node]) -> Result<Process> {
    let hosts: Vec<_> = nodes.iter().map(|node| node.sql.to_string()).collect();
    let url = format!("postgresql://postgres@{}/postgres", hosts.join(","));
    Ok(Process(quorate()?.args(["bench", "--url", &url]).args(LOAD.split(' ')).spawn()?))
}

pub fn run() -> Result<()> {
    let folder = tempfile::Builder::new().prefix("quorate-demo-").tempdir()?;
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        let mut hangup = signal(SignalKind::hangup())?;
        tokio::select! {
            outcome = supervise(folder.path()) => outcome,
            _ = interrupt.recv() => Ok(()),
            _ = terminate.recv() => Ok(()),
            _ = hangup.recv() => Ok(()),
        }
    })
}
