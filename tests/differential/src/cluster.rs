//! Quorate nodes for a long run, on free loopback ports.

use std::fs::File;
use std::net::TcpListener;
use std::path::Path;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use postgres::{Config, NoTls};
use tempfile::TempDir;

const START_TIMEOUT: Duration = Duration::from_secs(90);

/// Stops, and loses its data, when dropped.
pub struct Cluster {
    pub nodes: Vec<Config>,
    processes: Vec<Child>,
    folder: TempDir,
}

impl Cluster {
    pub fn start(binary: &Path, size: usize, password: &str) -> Result<Self> {
        // All are held at once so that they differ.
        let listeners: Vec<_> = (0..3 * size).map(|_| TcpListener::bind("127.0.0.1:0")).collect();
        let addresses: Vec<_> =
            listeners.into_iter().map(|port| port?.local_addr()).collect::<Result<_, _>>()?;
        let peers: Vec<_> = addresses.chunks(3).map(|own| own[1].to_string()).collect();
        let mut cluster = Self { nodes: Vec::new(), processes: Vec::new(), folder: tempfile::tempdir()? };
        for (number, own) in addresses.chunks(3).enumerate() {
            let name = format!("n{number}");
            let mut command = Command::new(binary);
            command.env_clear().env("QUORATE_PASSWORD", password).args(["start", "--name", &name]);
            command.arg("--data").arg(cluster.folder.path().join(&name));
            for (flag, address) in ["--listen", "--peer-listen", "--http"].into_iter().zip(own) {
                command.args([flag, &address.to_string()]);
            }
            if size > 1 {
                command.args(["--join", &peers.join(",")]);
            }
            let log = File::options().create(true).append(true).open(cluster.folder.path().join("log"))?;
            let process = command.stdout(log.try_clone()?).stderr(log).spawn();
            cluster.processes.push(process.with_context(|| format!("cannot run {}", binary.display()))?);
            let mut config = Config::new();
            config.host("127.0.0.1").port(own[0].port()).user("postgres").password(password);
            cluster.nodes.push(config);
        }
        let start = Instant::now();
        while !cluster.nodes.iter().all(|node| is_healthy(node, size).unwrap_or(false)) {
            ensure!(start.elapsed() < START_TIMEOUT, "Quorate did not start:\n{}", cluster.log());
            std::thread::sleep(Duration::from_millis(100));
        }
        Ok(cluster)
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.folder.path().join("log")).unwrap_or_default()
    }
}

/// Whether both built-in tablespaces have a current copy on every node.
fn is_healthy(node: &Config, size: usize) -> Result<bool> {
    let current = node.connect(NoTls)?.query("SELECT FROM quorate.copies WHERE state = 'current'", &[])?;
    Ok(current.len() == 2 * size)
}

impl Drop for Cluster {
    fn drop(&mut self) {
        for process in &mut self.processes {
            _ = process.kill();
            _ = process.wait();
        }
    }
}
