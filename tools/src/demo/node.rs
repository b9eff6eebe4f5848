//! One of the demo's nodes: a child process, its addresses and its log.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};

use super::POLL_INTERVAL;
use crate::ready;

const START_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Node {
    pub name: String,
    pub sql: SocketAddr,
    pub peer: SocketAddr,
    pub http: SocketAddr,
    folder: PathBuf,
    process: Option<(Child, Instant)>,
    log: BufReader<File>,
    /// What has been read of a line that the node is still writing.
    unfinished: Vec<u8>,
}

impl Node {
    pub fn new(name: String, parent: &Path, [sql, peer, http]: [SocketAddr; 3]) -> Result<Self> {
        let folder = parent.join(&name);
        let log = BufReader::new(File::create_new(folder.with_extension("log"))?);
        Ok(Self { name, sql, peer, http, folder, process: None, log, unfinished: Vec::new() })
    }

    /// Runs this program again, unaffected by the user's variables.
    pub fn start(&mut self, peers: &str) -> Result<()> {
        let log = File::options().append(true).open(self.folder.with_extension("log"))?;
        let mut command = Command::new(std::env::current_exe()?);
        command.env_clear().stdin(Stdio::null()).stdout(Stdio::null()).stderr(log);
        command.args(["start", "--log-format", "json", "--name", &self.name, "--join", peers]);
        for (flag, address) in [("--listen", self.sql), ("--peer-listen", self.peer), ("--http", self.http)] {
            command.arg(flag).arg(address.to_string());
        }
        self.process = Some((command.arg("--data").arg(&self.folder).spawn()?, Instant::now()));
        Ok(())
    }

    /// Ends the node's process without warning, as a power cut would.
    pub fn kill(&mut self) {
        if let Some((mut child, _)) = self.process.take() {
            // Either call fails only if the process has already gone.
            let _ = child.kill();
            let _ = child.wait();
        }
    }

    /// `None` if it is down, by the demo's doing or anyone else's.
    pub fn running_since(&mut self) -> Option<Instant> {
        self.process.take_if(|(child, _)| !matches!(child.try_wait(), Ok(None)));
        self.process.as_ref().map(|(_, started)| *started)
    }

    pub async fn ready(&mut self) -> Result<()> {
        while ready::run(&self.http.to_string()).is_err() {
            if self.running_since().is_none_or(|started| started.elapsed() > START_TIMEOUT) {
                let log = std::fs::read_to_string(self.folder.with_extension("log"))?;
                bail!("{} did not start:\n{log}", self.name);
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        Ok(())
    }

    /// The entries that its journal has gained since the last call.
    pub fn news(&mut self) -> Result<Vec<String>> {
        let mut news = Vec::new();
        while self.log.read_until(b'\n', &mut self.unfinished)? > 0 && self.unfinished.ends_with(b"\n") {
            let entry: serde_json::Value = serde_json::from_slice(&self.unfinished).unwrap_or_default();
            news.extend(entry.get("event").and(entry["message"].as_str()).map(str::to_owned));
            self.unfinished.clear();
        }
        Ok(news)
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.kill();
    }
}
