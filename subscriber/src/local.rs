//! A worker's session in this cluster, and its thread.

use std::future::poll_fn;
use std::net::{Ipv4Addr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::thread::JoinHandle;

use quorate_catalog::{Catalog, Oid};
use quorate_context::subscriptions::{Progress, Worker, mark_applying};
use quorate_context::{Backend, Context, Signal, engine_error};
use quorate_fiber::{self as fiber, Fiber};
use quorate_session::{Client, Data, Format, Formats, Login, Reply, Session};
use quorate_tools::client::Publisher;
use quorate_values::encoding::charset::Charset;
use quorate_values::{Error, Result, bail, error};
use tokio::runtime::{Builder, LocalOptions};

use crate::Job;

/// They override the defaults of the owner and the database. As in PostgreSQL, no schema is searched, so that nobody
/// can plant a function for the owner to run.
const SETTINGS: [(&str, &str); 9] = [
    ("session_replication_role", "replica"),
    ("search_path", ""),
    ("row_security", "off"),
    ("client_encoding", "UTF8"),
    ("intervalstyle", "postgres"),
    ("statement_timeout", "0"),
    ("lock_timeout", "0"),
    ("default_transaction_isolation", "read committed"),
    ("default_transaction_read_only", "off"),
];

/// Runs `work` on a fiber of a new thread. A panic in it ends only that thread.
pub fn spawn(work: impl FnOnce() -> Result<()> + Send + 'static) -> Result<JoinHandle<Result<()>>> {
    let failed = |cause: std::io::Error| error!(INSUFFICIENT_RESOURCES, "could not start a thread: {cause}");
    let thread = std::thread::Builder::new().name("subscriber".to_owned()).spawn(move || {
        let runtime = Builder::new_current_thread().enable_all().build_local(LocalOptions::default());
        runtime
            .map_err(failed)?
            .block_on(async { quorate_latch::poll_private(pin!(Fiber::new(work)?)).await })
    });
    thread.map_err(failed)
}

/// Waits for the publisher, unless the session is told to end first.
fn wait<T>(backend: &Backend, future: impl Future<Output = Result<T>>) -> Result<T> {
    let mut future = pin!(future);
    fiber::wait(poll_fn(|task| match backend.has(Signal::Terminate) || backend.has(Signal::Drain) {
        true => Poll::Ready(Err(Backend::terminated())),
        false => future.as_mut().poll(task),
    }))
}

/// Takes the session's replies, and feeds a `COPY`.
#[derive(Default)]
struct Replies<'a> {
    rows: u64,
    source: Option<(&'a mut Publisher, Arc<Backend>)>,
}

impl Client for Replies<'_> {
    fn set_encoding(&mut self, _: Charset) {}

    fn send(&mut self, reply: Reply<'_>) {
        if let Reply::Complete(tag) = reply {
            self.rows = tag.rows.unwrap_or(0);
        }
    }

    fn send_data(&mut self, _: Data, _: &mut dyn FnMut(&mut Vec<u8>) -> Result<()>) -> Result<()> {
        Ok(())
    }

    fn is_full(&self) -> bool {
        false
    }

    fn flush(&mut self) -> Result<()> {
        Ok(())
    }

    fn mark(&mut self) {}

    fn retract(&mut self) {}

    fn read_copy_data(&mut self, into: &mut Vec<u8>) -> Result<bool> {
        let Some((publisher, backend)) = &mut self.source else { return Ok(false) };
        let Some(data) = wait(backend, publisher.read_copy())? else {
            self.source = None;
            return Ok(false);
        };
        into.extend_from_slice(&data);
        Ok(true)
    }
}

/// The error of a worker that has been overtaken by another, or by a change to its subscription.
pub fn superseded() -> Error {
    Backend::terminated()
}

pub struct Local<'a> {
    pub job: &'a Job,
    session: Session,
    is_in_transaction: bool,
}

impl<'a> Local<'a> {
    /// Opens a session of the subscription's owner. `table` is the one that it copies.
    pub fn open(job: &'a Job, table: Option<Oid>) -> Result<Self> {
        let catalog = fiber::wait(job.node.schema.current()).map_err(engine_error)?.catalog;
        let owner = catalog.role(job.subscription.owner).ok_or_else(superseded)?;
        if !owner.superuser {
            bail!(
                INSUFFICIENT_PRIVILEGE,
                "the subscription's owner \"{}\" is no longer a superuser",
                owner.name
            );
        }
        let name = Worker { subscription: job.subscription.id, table }.name();
        let settings = SETTINGS.into_iter().chain([("application_name", name.as_str())]);
        let settings: Vec<_> = settings.map(|(name, value)| (name.to_owned(), value.to_owned())).collect();
        let login = Login {
            catalog: &catalog,
            is_catalog_current: true,
            user: &owner.name,
            database: &catalog.database(job.database).ok_or_else(superseded)?.name,
            settings: &settings,
            client: SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0)),
            encrypted: false,
        };
        let mut local = Self { job, session: Session::open(&job.node, &login)?, is_in_transaction: false };
        local.with_context(|cx| {
            mark_applying(cx);
            Ok(())
        })?;
        local.commit().map(|()| local)
    }

    pub fn wait<T>(&self, future: impl Future<Output = Result<T>>) -> Result<T> {
        wait(self.session.backend(), future)
    }

    pub fn connect(&self, is_replication: bool) -> Result<Publisher> {
        let (target, _) = crate::target(&self.job.subscription.connection)?;
        self.wait(Publisher::connect(&target, &self.job.subscription.name, is_replication))
    }

    pub fn catalog(&self) -> Result<Arc<Catalog>> {
        self.wait(async { Ok(self.job.node.schema.current().await.map_err(engine_error)?.catalog) })
    }

    pub fn run(&mut self, statement: &str) -> Result<()> {
        self.session.simple_query(statement, &mut Replies::default())
    }

    /// Runs `COPY ... FROM STDIN` on what the publisher is sending.
    pub fn copy(&mut self, statement: &str, publisher: &mut Publisher) -> Result<()> {
        let source = Some((publisher, self.session.backend().clone()));
        self.session.simple_query(statement, &mut Replies { rows: 0, source })
    }

    pub fn prepare(&mut self, name: &str, text: &str, types: &[Oid]) -> Result<()> {
        self.session.parse(name, text, types)
    }

    /// Runs a prepared statement, and returns how many rows it changed.
    pub fn execute(&mut self, name: &str, values: &[(Option<&[u8]>, Format)]) -> Result<u64> {
        let formats = Formats::Each(values.iter().map(|(_, format)| *format).collect());
        self.session.bind("", name, values.iter().map(|(value, _)| *value), &formats, Formats::TEXT)?;
        let mut replies = Replies::default();
        self.session.execute("", None, &mut replies).map(|()| replies.rows)
    }

    fn with_context<T>(&mut self, body: impl Fn(&Context) -> Result<T>) -> Result<T> {
        self.begin()?;
        self.session.with_context(body)
    }

    /// Begins a transaction, unless one is open.
    pub fn begin(&mut self) -> Result<()> {
        if std::mem::replace(&mut self.is_in_transaction, true) { Ok(()) } else { self.run("BEGIN") }
    }

    /// Locks the progress until the transaction ends. Fails if the subscription has changed.
    pub fn lock_progress(&mut self) -> Result<Progress> {
        let subscription = &self.job.subscription;
        let progress = self.with_context(|cx| Progress::lock(cx, subscription.id))?;
        progress.filter(|progress| progress.revision == subscription.revision).ok_or_else(superseded)
    }

    /// Commits the transaction together with the progress, which must have been locked.
    pub fn commit_with(&mut self, progress: &Progress) -> Result<()> {
        let id = self.job.subscription.id;
        self.with_context(|cx| progress.store(cx, id))?;
        self.commit()
    }

    pub fn commit(&mut self) -> Result<()> {
        self.run("COMMIT")?;
        self.is_in_transaction = false;
        self.session.ready(&mut Replies::default());
        Ok(())
    }
}
