//! Real `quorate` processes on free loopback ports, with their data in temporary folders.

use std::fs::File;
use std::io::Write;
use std::net::{TcpListener, UdpSocket};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus};
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::{Duration, Instant};

use postgres::{Client, Config, NoTls, SimpleQueryMessage};
use quorate_differential::PostgreSql;
use tempfile::TempDir;

/// Only a hang should ever reach this.
pub const TIMEOUT: Duration = Duration::from_secs(90);
pub const PASSWORD: &str = "integration-password";

/// Keeps other test runs off a TCP port while its node is down, by holding the UDP port of that number.
pub struct Reservation {
    pub port: u16,
    _socket: UdpSocket,
}

impl Reservation {
    /// The first of `ports` that is neither reserved nor in use.
    pub fn among(ports: impl IntoIterator<Item = u16>) -> Self {
        let reserve = |port| {
            let _socket = UdpSocket::bind(("127.0.0.1", port)).ok()?;
            TcpListener::bind(("127.0.0.1", port)).is_ok().then_some(Self { port, _socket })
        };
        ports.into_iter().find_map(reserve).expect("a port is free")
    }

    /// Below the ephemeral range, so that no outgoing connection takes it while a node restarts.
    fn for_node() -> Self {
        static NEXT: AtomicU16 = AtomicU16::new(10_000);
        Self::among(std::iter::repeat_with(|| NEXT.fetch_add(1, Ordering::Relaxed)))
    }
}

/// Repeats `attempt` until it gives a value.
pub fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        if let Some(value) = attempt() {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(25));
    }
}

/// Says that a test cannot run on this machine, or fails it under `REQUIRE_TOOLS`, which CI sets.
pub fn missing_tool(reason: &str) {
    assert!(std::env::var_os("REQUIRE_TOOLS").is_none(), "{reason}");
    // Written past the test harness, which hides what a passing test prints.
    _ = writeln!(std::io::stderr(), "NOT TESTED: {reason}");
}

pub fn postgresql() -> PostgreSql {
    PostgreSql::start(PASSWORD).unwrap()
}

/// The rows of `sql` as text, with `|` between columns.
pub fn rows(client: &mut Client, sql: &str) -> Vec<String> {
    let messages = client.simple_query(sql).unwrap_or_else(|error| panic!("{sql}: {error:?}"));
    let text = |message: &SimpleQueryMessage| match message {
        SimpleQueryMessage::Row(row) => {
            Some((0..row.len()).map(|column| row.get(column).unwrap_or("NULL")).collect::<Vec<_>>().join("|"))
        }
        _ => None,
    };
    messages.iter().filter_map(text).collect()
}

/// The SQLSTATE with which `outcome` failed.
pub fn sqlstate<T>(outcome: Result<T, postgres::Error>) -> String {
    let error = outcome.err().expect("the statement should fail");
    error.code().unwrap_or_else(|| panic!("no SQLSTATE in {error:?}")).code().to_owned()
}

pub struct Node {
    pub name: String,
    pub sql_port: u16,
    pub peer_port: u16,
    pub http_port: u16,
    /// Further flags for `quorate start`.
    pub flags: Vec<String>,
    pub password: Option<&'static str>,
    folder: TempDir,
    process: Option<Child>,
    _ports: [Reservation; 3],
}

impl Node {
    /// A node that has not been started. With an empty name it chooses its own.
    pub fn new(name: &str) -> Self {
        let ports = [(); 3].map(|()| Reservation::for_node());
        Self {
            name: name.to_owned(),
            sql_port: ports[0].port,
            peer_port: ports[1].port,
            http_port: ports[2].port,
            flags: Vec::new(),
            password: None,
            folder: tempfile::tempdir().unwrap(),
            process: None,
            _ports: ports,
        }
    }

    /// A cluster of one.
    pub fn single() -> Self {
        Self::new("n0").started()
    }

    pub fn single_with(flag: &str) -> Self {
        let mut node = Self::new("n0");
        node.flags.push(flag.to_owned());
        node.started()
    }

    pub fn started(mut self) -> Self {
        self.start();
        self.connect();
        self
    }

    pub fn data(&self) -> PathBuf {
        self.folder.path().join("data")
    }

    pub fn log(&self) -> PathBuf {
        self.folder.path().join("log")
    }

    /// The command line that starts this node. Later flags override its own.
    pub fn command(&self) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_quorate"));
        command.env_clear().args(["start", "--data"]).arg(self.data());
        if !self.name.is_empty() {
            command.args(["--name", &self.name]);
        }
        for (flag, port) in
            [("--listen", self.sql_port), ("--peer-listen", self.peer_port), ("--http", self.http_port)]
        {
            command.args([flag, &format!("127.0.0.1:{port}")]);
        }
        command.args(&self.flags).envs(self.password.map(|password| ("QUORATE_PASSWORD", password)));
        command
    }

    pub fn start(&mut self) {
        self.start_with(self.command());
    }

    pub fn start_with(&mut self, mut command: Command) {
        assert!(self.process.is_none(), "{} is already running", self.name);
        let log = File::options().create(true).append(true).open(self.log()).unwrap();
        self.process = Some(command.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap());
    }

    #[cfg(target_os = "linux")]
    pub fn process_id(&self) -> u32 {
        self.process.as_ref().expect("the node is running").id()
    }

    /// Sends SIGKILL.
    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().unwrap();
            process.wait().unwrap();
        }
    }

    pub fn signal(&self, name: &str) {
        let process = self.process.as_ref().expect("the node is running");
        Command::new("sh").args(["-c", &format!("kill -{name} {}", process.id())]).status().unwrap();
    }

    /// Sends SIGTERM and waits for the exit.
    pub fn terminate(&mut self) -> ExitStatus {
        self.signal("TERM");
        let process = self.process.as_mut().expect("the node is running");
        let status = eventually("the node exits", || process.try_wait().unwrap());
        self.process = None;
        status
    }

    pub fn config(&self) -> Config {
        let mut config = Config::new();
        config.host("127.0.0.1").port(self.sql_port).user("postgres").dbname("postgres").password(PASSWORD);
        config
    }

    /// Connects as `postgres`, waiting for the node to accept.
    pub fn connect(&self) -> Client {
        eventually("the node accepts a connection", || self.config().connect(NoTls).ok())
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!(
                "--- log of {}\n{}",
                self.name,
                std::fs::read_to_string(self.log()).unwrap_or_default()
            );
        }
    }
}

/// Three nodes, `n0` to `n2`, each with a current copy of every tablespace.
pub fn cluster() -> [Node; 3] {
    let mut nodes = ["n0", "n1", "n2"].map(Node::new);
    let peers = nodes.each_ref().map(|node| format!("127.0.0.1:{}", node.peer_port)).join(",");
    for node in &mut nodes {
        node.flags = vec!["--join".to_owned(), peers.clone()];
        node.start();
    }
    wait_healthy(&nodes);
    nodes
}

pub fn wait_healthy(nodes: &[Node]) {
    let sql = "SELECT (SELECT count(*) FROM quorate.copies WHERE state = 'current'), \
               (SELECT count(*) FROM quorate.nodes WHERE state = 'up' AND voter)";
    let healthy = [format!("{}|{}", 2 * nodes.len(), nodes.len())];
    for node in nodes {
        let mut client = node.connect();
        eventually("all copies are current", || (rows(&mut client, sql) == healthy).then_some(()));
    }
}

/// The index of the node that holds the locks of `pg_default`.
pub fn lock_site(nodes: &[Node]) -> usize {
    let sql = "SELECT lock_site FROM quorate.tablespaces WHERE name = 'pg_default'";
    let name = rows(&mut nodes[0].connect(), sql).remove(0);
    nodes.iter().position(|node| node.name == name).unwrap()
}

/// A new node, or the server that `SLT_URL` names, to check expectations against PostgreSQL.
pub struct Subject {
    pub config: Config,
    _node: Option<Node>,
}

impl Subject {
    pub fn new() -> Self {
        if let Ok(url) = std::env::var("SLT_URL") {
            return Self { config: url.parse().expect("SLT_URL is a connection string"), _node: None };
        }
        let node = Node::single();
        Self { config: node.config(), _node: Some(node) }
    }

    pub fn port(&self) -> u16 {
        self.config.get_ports()[0]
    }
}

#[test]
fn the_ports_of_a_node_that_is_down_are_not_given_out() {
    let node = Node::new("n0");
    let own = [node.sql_port, node.peer_port, node.http_port];
    assert!(!own.contains(&Reservation::among(own.into_iter().chain(9_000..10_000)).port));
}
