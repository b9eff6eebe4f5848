//! PostgreSQL's protocol, version 3.0: one connection from its first byte to its last.
//!
//! A connection runs on a fiber of its own. Replies gather in one buffer, which is written when the
//! client must hear them: a statement normally costs one read and one write.

mod reader;
mod scram;
mod socket;
mod startup;
mod watch;
mod wire;

use std::future::poll_fn;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::task::Poll;

use pgwire::messages::copy::{
    MESSAGE_TYPE_BYTE_COPY_DATA as COPY_DATA, MESSAGE_TYPE_BYTE_COPY_DONE as COPY_DONE,
    MESSAGE_TYPE_BYTE_COPY_FAIL as COPY_FAIL,
};
use pgwire::messages::extendedquery::{
    MESSAGE_TYPE_BYTE_BIND as BIND, MESSAGE_TYPE_BYTE_BIND_COMPLETE as BIND_COMPLETE,
    MESSAGE_TYPE_BYTE_CLOSE as CLOSE, MESSAGE_TYPE_BYTE_CLOSE_COMPLETE as CLOSE_COMPLETE,
    MESSAGE_TYPE_BYTE_DESCRIBE as DESCRIBE, MESSAGE_TYPE_BYTE_EXECUTE as EXECUTE,
    MESSAGE_TYPE_BYTE_FLUSH as FLUSH, MESSAGE_TYPE_BYTE_PARSE as PARSE,
    MESSAGE_TYPE_BYTE_PARSE_COMPLETE as PARSE_COMPLETE, MESSAGE_TYPE_BYTE_SYNC as SYNC,
    TARGET_TYPE_BYTE_PORTAL as PORTAL, TARGET_TYPE_BYTE_STATEMENT as STATEMENT,
};
use pgwire::messages::simplequery::MESSAGE_TYPE_BYTE_QUERY as QUERY;
use pgwire::messages::terminate::MESSAGE_TYPE_BYTE_TERMINATE as TERMINATE;
use quorate_memory::Exceeded;
use quorate_sql::context::Severity;
use quorate_sql::fiber;
use quorate_sql::session::{Client, Reply, Session};
use quorate_values::{Error, Result, bail};
use tokio::net::TcpStream;
use tokio::sync::OwnedSemaphorePermit;

pub use startup::Gate;

use reader::Reader;
use socket::{KEPT_BYTES, Socket};
use watch::Watch;
use wire::{MAX_MESSAGE_BYTES, Wire};

const FUNCTION_CALL: u8 = b'F';

/// Serves one client. `permit` counts it as unauthenticated until it has logged in.
pub fn serve(gate: &Gate, stream: TcpStream, client: SocketAddr, permit: OwnedSemaphorePermit) {
    let descriptor = stream.as_raw_fd();
    let mut wire = Wire::new(Socket::new(stream));
    let mut session = None;
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        session = gate.admit(&mut wire, client)?;
        drop(permit);
        let (Some(session), Some(node)) = (&mut session, gate.node.get()) else { return Ok(()) };
        let _watch = Watch::begin(node, descriptor, session.backend().clone(), wire.socket.stall.clone());
        Connection { wire: &mut wire, session, is_skipping: false }.run()
    }));
    let outcome = outcome.unwrap_or_else(|payload| {
        // Its state may be torn, so it is dropped without running any more of its code.
        session = None;
        Err(match payload.downcast::<Exceeded>() {
            Ok(exceeded) => Error::from(*exceeded),
            Err(_) => Error::internal("terminating connection because of an internal error"),
        })
    });
    if let Err(error) = outcome {
        tracing::debug!(%client, "a connection ended: {error}");
        wire.retract();
        wire.send(Reply::Report(Severity::Fatal, &error));
    }
    // Locks go first: a client that has seen the connection close may rely on that.
    if let Some(session) = session {
        session.close();
    }
    wire.socket.close();
}

/// Goes to the back of the thread's queue, without looking for new input.
///
/// Connections that are ready together thereby all read, then all run, then all write. Each kind of work
/// then finds its code in the processor's caches, and a client with many connections wakes once for them all.
#[inline]
fn let_others_catch_up() {
    let mut has_waited = false;
    fiber::wait(poll_fn(|task| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        task.waker().wake_by_ref();
        Poll::Pending
    }));
}

struct Connection<'a> {
    wire: &'a mut Wire,
    session: &'a mut Session,
    /// After an error in the extended protocol, messages are ignored until the next Sync.
    is_skipping: bool,
}

impl Connection<'_> {
    fn run(&mut self) -> Result<()> {
        let mut body = Vec::new();
        self.ready()?;
        loop {
            self.await_input()?;
            body.clear();
            body.shrink_to(KEPT_BYTES);
            let kind = self.wire.receive(MAX_MESSAGE_BYTES, &mut body)?;
            let reader = Reader::new(&body, self.session.encoding());
            match kind {
                TERMINATE => return Ok(()),
                SYNC => {
                    self.is_skipping = false;
                    self.finish(|connection| connection.session.sync())?;
                }
                QUERY | FUNCTION_CALL | PARSE | BIND | DESCRIBE | EXECUTE | CLOSE | FLUSH
                    if self.is_skipping => {}
                QUERY => self.finish(|connection| connection.query(reader))?,
                FUNCTION_CALL => self.finish(|_| Err(Error::unsupported("the protocol's function call")))?,
                PARSE | BIND | DESCRIBE | EXECUTE | CLOSE => self.extended(kind, reader)?,
                FLUSH => self.wire.flush()?,
                // The rest of a COPY that has failed.
                COPY_DATA | COPY_DONE | COPY_FAIL => {}
                _ => bail!(PROTOCOL_VIOLATION, "invalid frontend message type {kind}"),
            }
        }
    }

    /// Waits for the client, meanwhile passing on notifications and minding the idle timeouts.
    #[inline]
    fn await_input(&mut self) -> Result<()> {
        self.session.check_idle()?;
        if self.wire.socket.has_input() {
            return Ok(());
        }
        let mut limit =
            self.session.idle_limit().map(|(time, error)| (Box::pin(tokio::time::sleep(time)), error));
        loop {
            let has_input = fiber::wait(poll_fn(|task| {
                if self.wire.socket.poll_input(task)?.is_ready() {
                    return Poll::Ready(Ok(true));
                }
                self.session.check_idle()?;
                match &mut limit {
                    _ if self.session.has_notifications() => Poll::Ready(Ok(false)),
                    Some((timer, error)) => timer.as_mut().poll(task).map(|()| Err(error())),
                    None => Poll::Pending,
                }
            }))?;
            if has_input {
                let_others_catch_up();
                return Ok(());
            }
            self.session.send_notifications(self.wire);
            self.wire.flush()?;
        }
    }

    #[inline]
    fn ready(&mut self) -> Result<()> {
        self.session.ready(self.wire);
        let_others_catch_up();
        self.wire.flush()
    }

    /// Handles a message that ends an exchange, whether or not it fails.
    #[inline]
    fn finish(&mut self, handle: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        handle(self).or_else(|error| self.session.fail(error, self.wire))?;
        self.ready()
    }

    fn query(&mut self, mut reader: Reader<'_>) -> Result<()> {
        let text = reader.text()?;
        reader.end()?;
        self.session.simple_query(&text, self.wire)
    }

    #[inline]
    fn extended(&mut self, kind: u8, reader: Reader<'_>) -> Result<()> {
        let outcome = match kind {
            PARSE => self.parse(reader),
            BIND => self.bind(reader),
            EXECUTE => self.execute(reader),
            _ => self.describe_or_close(kind, reader),
        };
        if let Err(error) = outcome {
            self.session.fail(error, self.wire)?;
            self.is_skipping = true;
        }
        if self.is_skipping || self.wire.is_full() { self.wire.flush() } else { Ok(()) }
    }

    fn parse(&mut self, mut reader: Reader<'_>) -> Result<()> {
        let (name, text) = (reader.text()?, reader.text()?);
        let types = (0..reader.count()?)
            .map(|_| reader.integer().map(|oid| oid as u32))
            .collect::<Result<Vec<_>>>()?;
        reader.end()?;
        self.session.parse(&name, &text, &types).map(|()| self.wire.acknowledge(PARSE_COMPLETE))
    }

    #[inline]
    fn bind(&mut self, mut reader: Reader<'_>) -> Result<()> {
        let (portal, statement) = (reader.text()?, reader.text()?);
        let (formats, values, result_formats) = (reader.formats()?, reader.values()?, reader.formats()?);
        reader.end()?;
        self.session.bind(&portal, &statement, values, &formats, result_formats)?;
        self.wire.acknowledge(BIND_COMPLETE);
        Ok(())
    }

    #[inline]
    fn execute(&mut self, mut reader: Reader<'_>) -> Result<()> {
        let (portal, limit) = (reader.text()?, reader.integer()?);
        reader.end()?;
        self.session.execute(&portal, u32::try_from(limit).ok().filter(|&limit| limit > 0), self.wire)
    }

    #[inline]
    fn describe_or_close(&mut self, kind: u8, mut reader: Reader<'_>) -> Result<()> {
        let (target, name) = (reader.byte()?, reader.text()?);
        reader.end()?;
        match (kind, target) {
            (DESCRIBE, PORTAL) => self.session.describe_portal(&name, self.wire)?,
            (DESCRIBE, STATEMENT) => self.session.describe_statement(&name, self.wire)?,
            (CLOSE, PORTAL) => self.session.close_portal(&name),
            (CLOSE, STATEMENT) => self.session.close_statement(&name),
            _ => bail!(PROTOCOL_VIOLATION, "invalid message subtype {target}"),
        }
        if kind == CLOSE {
            self.wire.acknowledge(CLOSE_COMPLETE);
        }
        self.wire.mark();
        Ok(())
    }
}
