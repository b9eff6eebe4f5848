//! A cluster of one, put together as `quorate start` does it: the protocols on one thread, sessions on another.

use std::net::Ipv4Addr;
use std::path::Path;
use std::rc::Rc;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use quorate_context::{LoginCatalog, SqlNode};
use quorate_fiber::{self as fiber, Fiber};
use quorate_memory::Account;
use quorate_replication::{Cluster, ClusterOptions, RealHost, TcpNetwork};
use quorate_scripts::{Answer, Connection, Failure, Server};
use quorate_session::{Login, Session};
use quorate_storage::FileDisk;
use quorate_txn::Engine;
use tempfile::TempDir;
use tokio::runtime::{Builder, Handle, LocalOptions};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::sync::oneshot;

use crate::transcript::{Transcript, failure};

const CACHE_BYTES: u64 = 256 << 20;
const MAX_CONNECTIONS: usize = 5000;
const RETENTION: Duration = Duration::from_secs(3600);
/// That of a process's main thread, on which a real node runs its protocols.
const PROTOCOL_STACK_BYTES: usize = 8 << 20;
const BOOTSTRAP_ATTEMPTS: usize = 1000;
const BOOTSTRAP_PAUSE: Duration = Duration::from_millis(20);

type Outcome = Result<Answer, Failure>;

pub struct Node {
    arrivals: UnboundedSender<Arrival>,
    protocols: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
    _folder: TempDir,
}

/// The session's end of a connection. Its first outcome is that of logging in.
struct Arrival {
    database: String,
    requests: UnboundedReceiver<String>,
    outcomes: mpsc::Sender<Outcome>,
}

/// The script's end of a connection.
struct Link {
    requests: Option<UnboundedSender<String>>,
    outcomes: mpsc::Receiver<Outcome>,
}

impl Node {
    pub fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let (path, (stop, stopped), (announce, ready)) =
            (folder.path().to_owned(), oneshot::channel(), mpsc::channel());
        let run_protocols = move || {
            let runtime = Builder::new_current_thread().enable_all().build().unwrap();
            runtime.block_on(async {
                announce.send(found(&path).await).unwrap();
                _ = stopped.await;
            });
            // As in a real node, tasks are not wound down.
            std::mem::forget(runtime);
        };
        let protocols = thread::Builder::new().stack_size(PROTOCOL_STACK_BYTES).spawn(run_protocols).unwrap();
        let node = ready.recv().expect("the node starts");
        let (arrivals, receiver) = unbounded_channel();
        thread::spawn(move || run_sessions(&node, receiver));
        Self { arrivals, protocols: Some((stop, protocols)), _folder: folder }
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        // The folder can be removed only once nothing adds to it.
        if let Some((stop, protocols)) = self.protocols.take() {
            drop(stop);
            _ = protocols.join();
        }
    }
}

async fn found(folder: &Path) -> Arc<SqlNode> {
    let network = TcpNetwork::bind("127.0.0.1:0", None).await.unwrap();
    let cluster = Cluster::start(ClusterOptions {
        name: "n0".to_owned(),
        advertise: Some(network.local_address().to_string()),
        join: Vec::new(),
        witness: false,
        cache_bytes: CACHE_BYTES,
        seed: 1,
        tuning: Default::default(),
        disk: Arc::new(FileDisk::new(folder).unwrap()),
        network,
        host: Arc::new(RealHost::new(Handle::current())),
    });
    let cluster = cluster.await.unwrap();
    let options = quorate_txn::Options { retention: RETENTION, ..Default::default() };
    let node = quorate_session::start_node(cluster.clone(), Engine::start(cluster, options), MAX_CONNECTIONS);
    for attempt in 1.. {
        let Err(error) = node.schema.bootstrap(None).await else { break };
        assert!(attempt < BOOTSTRAP_ATTEMPTS, "there is no catalog: {error}");
        tokio::time::sleep(BOOTSTRAP_PAUSE).await;
    }
    node
}

fn run_sessions(node: &Arc<SqlNode>, mut arrivals: UnboundedReceiver<Arrival>) {
    quorate_memory::recycle_on_this_thread();
    let runtime = Builder::new_current_thread().enable_all().build_local(LocalOptions::default());
    runtime.unwrap().block_on(async {
        while let Some(arrival) = arrivals.recv().await {
            let node = node.clone();
            let fiber = Fiber::charging(Rc::new(Account::default()), move || serve(&node, arrival));
            tokio::task::spawn_local(fiber.unwrap());
        }
    })
}

fn log_in(node: &Arc<SqlNode>, database: &str) -> quorate_values::Result<Session> {
    let LoginCatalog { catalog, is_current } = fiber::wait(node.login_catalog());
    let login = Login {
        catalog: &catalog,
        is_catalog_current: is_current,
        user: "postgres",
        database,
        settings: &[],
        client: (Ipv4Addr::LOCALHOST, 1).into(),
        encrypted: false,
    };
    Session::open(node, &login)
}

fn serve(node: &Arc<SqlNode>, Arrival { database, mut requests, outcomes }: Arrival) {
    let mut session = match log_in(node, &database) {
        Ok(session) => session,
        Err(error) => return drop(outcomes.send(Err(failure(&error)))),
    };
    let mut transcript = Transcript::default();
    loop {
        session.ready(&mut transcript);
        _ = outcomes.send(transcript.take_outcome());
        let Some(sql) = fiber::wait(requests.recv()) else { break };
        let handled = session.check_idle().and_then(|()| session.simple_query(&sql, &mut transcript));
        if let Err(fatal) = handled.or_else(|error| session.fail(error, &mut transcript)) {
            _ = outcomes.send(Err(failure(&fatal)));
            break;
        }
    }
    session.close();
}

impl Server for Node {
    fn connect(&self, database: Option<&str>) -> Result<Box<dyn Connection>, Failure> {
        let ((ask, requests), (outcomes, hear)) = (unbounded_channel(), mpsc::channel());
        _ = self.arrivals.send(Arrival {
            database: database.unwrap_or("postgres").to_owned(),
            requests,
            outcomes,
        });
        let link = Link { requests: Some(ask), outcomes: hear };
        link.outcome()?;
        Ok(Box::new(link))
    }

    fn is_in_process(&self) -> bool {
        true
    }
}

impl Link {
    fn outcome(&self) -> Outcome {
        let ended = |_| Failure { sqlstate: None, message: "the session has ended".to_owned() };
        self.outcomes.recv().map_err(ended)?
    }
}

impl Connection for Link {
    fn run(&mut self, sql: &str) -> Outcome {
        if let Some(requests) = &self.requests {
            _ = requests.send(sql.to_owned());
        }
        self.outcome()
    }
}

impl Drop for Link {
    /// Waits for the session to close, so that the next script meets none of its locks.
    fn drop(&mut self) {
        self.requests = None;
        self.outcomes.iter().for_each(drop);
    }
}
