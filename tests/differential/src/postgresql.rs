//! A PostgreSQL server of the test's own, in a temporary folder.

use std::fs::{self, File};
use std::net::TcpListener;
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use postgres::Config;
use tempfile::TempDir;

/// Where Debian keeps the programs of the version that Quorate follows. Elsewhere the `PATH` is searched.
const DEBIAN_PROGRAMS: &str = "/usr/lib/postgresql/15/bin";
/// The user and group `nobody`, which stand in for root because PostgreSQL refuses to run as that.
const NOBODY: u32 = 65534;
/// Another process may take a free port before the server does.
const PORT_ATTEMPTS: usize = 5;

const SETTINGS: [&str; 13] = [
    "listen_addresses=127.0.0.1",
    "unix_socket_directories=",
    "fsync=off",
    "max_prepared_transactions=10",
    "wal_level=logical",
    "wal_retrieve_retry_interval=100ms",
    "jit=off",
    "autovacuum=off",
    "max_parallel_workers_per_gather=0",
    // PostgreSQL 15.18 can prune a default partition that has matching rows, under a range in a list.
    "enable_partition_pruning=off",
    "timezone=UTC",
    "password_encryption=scram-sha-256",
    "shared_preload_libraries=pg_stat_statements",
];

/// Stops, and loses its data, when dropped.
pub struct PostgreSql {
    folder: TempDir,
    user: Option<u32>,
    password: String,
    port: u16,
    process: Option<Child>,
}

impl PostgreSql {
    /// Starts a server on a free loopback port, whose superuser `postgres` has this password.
    pub fn start(password: &str) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let user = (folder.path().metadata()?.uid() == 0).then_some(NOBODY);
        let password_file = folder.path().join("password");
        fs::write(&password_file, password)?;
        chown(&password_file, user, user)?;
        chown(folder.path(), user, user)?;
        let mut server = Self { folder, user, password: password.to_owned(), port: 0, process: None };

        // Quorate sorts as the locale C does, and changes case as C.UTF-8 does.
        let output = server
            .command("initdb")
            .args(["--no-sync", "--encoding=UTF8", "--locale=C", "--lc-ctype=C.UTF-8"])
            .args(["--username=postgres", "--auth=md5", "--pwfile=password"])
            .output()
            .context("cannot run initdb; is PostgreSQL's server installed?")?;
        ensure!(output.status.success(), "initdb failed: {}", String::from_utf8_lossy(&output.stderr));
        for _ in 0..PORT_ATTEMPTS {
            if server.listen()? {
                return Ok(server);
            }
        }
        bail!("PostgreSQL did not start: {}", fs::read_to_string(server.folder.path().join("log"))?)
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn config(&self) -> Config {
        let mut config = Config::new();
        config.host("127.0.0.1").port(self.port).user("postgres").dbname("postgres").password(&self.password);
        config
    }

    /// Returns whether the server came up. It stays a child, so that Ctrl-C ends it with the test.
    fn listen(&mut self) -> Result<bool> {
        self.port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
        let mut command = self.command("postgres");
        command.args(["-p", &self.port.to_string()]).args(SETTINGS.map(|setting| format!("--{setting}")));
        let log = File::create(self.folder.path().join("log"))?;
        let process = self.process.insert(command.stdout(log.try_clone()?).stderr(log).spawn()?);
        let status = self.folder.path().join("data/postmaster.pid");
        while process.try_wait()?.is_none() {
            if fs::read_to_string(&status).is_ok_and(|text| text.lines().any(|line| line.trim() == "ready")) {
                return Ok(true);
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(false)
    }

    fn command(&self, program: &str) -> Command {
        let debian = Path::new(DEBIAN_PROGRAMS).join(program);
        let mut command = if debian.exists() { Command::new(debian) } else { Command::new(program) };
        command.current_dir(self.folder.path()).env("PGDATA", self.folder.path().join("data"));
        if let Some(user) = self.user {
            command.uid(user).gid(user);
        }
        command
    }
}

impl Drop for PostgreSql {
    fn drop(&mut self) {
        let Some(mut process) = self.process.take() else { return };
        let stop = self.command("pg_ctl").args(["stop", "--no-wait", "--mode=immediate"]).output();
        if !stop.is_ok_and(|output| output.status.success()) {
            _ = process.kill();
        }
        _ = process.wait();
    }
}
