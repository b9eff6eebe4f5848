//! A real session with no socket, and the node that it runs on.

use std::net::SocketAddr;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use quorate_context::{Severity, SqlNode};
use quorate_fiber as fiber;
use quorate_session::{Client, Data, Login, Reply, Session, start_node_lending};
use quorate_txn::{Engine, Hooks, NodeId, ProcessId, Program};
use quorate_values::encoding::charset::Charset;
use quorate_values::{Error, Result};

const MAX_CONNECTIONS: usize = 100;
/// The buffer is so small that an answer often leaves while its statement is still running.
const BUFFERED_ROWS: usize = 50;

/// A row in text form. NULL is the empty string.
pub(super) type Fields = Vec<String>;

/// The SQL layer of one run of one node. It answers other nodes for as long as this is held.
pub(super) struct Gateway {
    pub node: Arc<SqlNode>,
    _hooks: Option<Arc<dyn Hooks>>,
}

impl Gateway {
    pub fn start(engine: Engine) -> Self {
        let mut held = None;
        let node = start_node_lending(engine.cluster().clone(), engine, MAX_CONNECTIONS, |hooks| {
            Arc::new(SimulatedHooks(Arc::downgrade(held.insert(hooks))))
        });
        Self { node, _hooks: held }
    }
}

/// Runs scans' jobs as tasks of the node, where a server has threads. The reference is weak because the real hooks
/// hold the engine, and a simulated crash must free it.
struct SimulatedHooks(Weak<dyn Hooks>);

impl Hooks for SimulatedHooks {
    fn program(&self, encoded: &Bytes, abandoned: Arc<AtomicBool>) -> Result<Arc<dyn Program>, Bytes> {
        self.0.upgrade().ok_or_else(Bytes::new)?.program(encoded, abandoned)
    }

    fn compute(&self, job: Box<dyn FnOnce() + Send>) {
        tokio::spawn(async {
            tokio::time::sleep(Duration::from_millis(1)).await;
            job();
        });
    }

    fn cores(&self) -> usize {
        2
    }

    /// Answers as a node that does not know the question. Monitors ask for figures of the real machine, which would
    /// keep a seed from repeating.
    fn answer(&self, _: NodeId, _: Bytes) -> Bytes {
        Bytes::new()
    }

    fn statement_text(&self, process: ProcessId) -> String {
        self.0.upgrade().map(|hooks| hooks.statement_text(process)).unwrap_or_default()
    }

    fn session_locks_lost(&self, process: ProcessId) {
        if let Some(hooks) = self.0.upgrade() {
            hooks.session_locks_lost(process);
        }
    }
}

/// A client's SQL session. Its methods must be called on a fiber.
pub(super) struct Connection(Session);

impl Connection {
    pub fn open(node: &Arc<SqlNode>, database: &str) -> Result<Self> {
        Self::log_in(node, database, Session::open)
    }

    /// Another connection to the same node, which takes replication commands.
    pub fn for_replication(&self, database: &str) -> Result<Self> {
        Self::log_in(self.0.node(), database, Session::open_for_replication)
    }

    fn log_in(
        node: &Arc<SqlNode>,
        database: &str,
        open: fn(&Arc<SqlNode>, &Login<'_>) -> Result<Session>,
    ) -> Result<Self> {
        let known = fiber::wait(node.login_catalog());
        let login = Login {
            catalog: &known.catalog,
            is_catalog_current: known.is_current,
            user: "postgres",
            database,
            settings: &[],
            client: SocketAddr::from(([127, 0, 0, 1], 0)),
            encrypted: false,
        };
        open(node, &login).map(Self)
    }

    /// Sends a simple query, as the server would on a client's behalf.
    pub fn query(&mut self, text: &str) -> Result<Vec<Fields>> {
        let mut answer = Answer::default();
        if let Err(error) = self.0.simple_query(text, &mut answer) {
            self.0.fail(error, &mut answer)?;
        }
        self.0.ready(&mut answer);
        let (process, shown) = (self.0.backend().process, text.get(..300).unwrap_or(text));
        match &answer.error {
            Some(error) => tracing::debug!("{process}: {shown}: {error}"),
            None => tracing::debug!("{process}: {shown}: {} rows", answer.rows.len()),
        }
        answer.error.map_or(Ok(answer.rows), |error| Err(error.with_context(shown)))
    }

    /// Rolls back to a savepoint after an error. A transaction that loses its locks while it undoes the failed
    /// statement loses its savepoints too.
    pub fn recover_at(&mut self, savepoint: &str) -> Result<()> {
        match self.query(&format!("ROLLBACK TO {savepoint}")) {
            Err(error) if error.code.as_str() == "3B001" => {
                Err(quorate_values::error!(SERIALIZATION_FAILURE, "{error}"))
            }
            outcome => outcome.map(drop),
        }
    }

    /// The first field of the first row.
    pub fn value(&mut self, text: &str) -> Result<String> {
        let first = self.query(text)?.into_iter().flatten().next();
        first.ok_or_else(|| Error::internal(format!("no row came of {text}")))
    }
}

#[derive(Default)]
struct Answer {
    rows: Vec<Fields>,
    /// How many of the rows can no longer be taken back.
    marked: usize,
    error: Option<Error>,
}

impl Client for Answer {
    fn set_encoding(&mut self, _: Charset) {}

    fn send(&mut self, reply: Reply<'_>) {
        if let Reply::Report(Severity::Error, error) = reply {
            self.error = Some(error.clone());
        }
    }

    fn send_data(&mut self, _: Data, write: &mut dyn FnMut(&mut Vec<u8>) -> Result<()>) -> Result<()> {
        let mut body = Vec::new();
        write(&mut body)?;
        // A count of two bytes, and then each field after its length, which is -1 for NULL.
        let (mut rest, mut fields) = (&body[2..], Vec::new());
        while let Some((length, tail)) = rest.split_first_chunk() {
            let (field, tail) = tail.split_at(i32::from_be_bytes(*length).max(0) as usize);
            fields.push(String::from_utf8_lossy(field).into_owned());
            rest = tail;
        }
        self.rows.push(fields);
        Ok(())
    }

    fn is_full(&self) -> bool {
        self.rows.len() - self.marked >= BUFFERED_ROWS
    }

    fn flush(&mut self) -> Result<()> {
        self.mark();
        fiber::yield_now();
        Ok(())
    }

    fn mark(&mut self) {
        self.marked = self.rows.len();
    }

    fn retract(&mut self) {
        self.rows.truncate(self.marked);
    }

    fn read_copy_data(&mut self, _: &mut Vec<u8>) -> Result<bool> {
        Ok(false)
    }
}
