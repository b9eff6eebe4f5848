//! PostgreSQL's protocol, version 3.0: one connection from its first byte to its last.
//!
//! Each request runs on a fiber, and between requests a connection has no stack. Replies gather in one
//! buffer, which is written when the client must hear them: a statement normally costs one read and one write.

mod outbox;
mod reader;
mod scram;
mod socket;
mod startup;
mod watch;
mod wire;

use std::any::Any;
use std::future::poll_fn;
use std::net::{SocketAddr, TcpStream};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::Arc;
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
use quorate_context::Severity;
use quorate_fiber::Fiber;
use quorate_memory::{Account, Exceeded};
use quorate_session::{self as session, Client, Reply, Session};
use quorate_values::{Error, Result, bail};
use tokio::sync::OwnedSemaphorePermit;

pub use startup::Gate;

use crate::seats::Seat;
use reader::Reader;
use socket::{KEPT_BYTES, ParkedSocket, Socket};
use watch::Watch;
use wire::{MAX_MESSAGE_BYTES, Wire};

const FUNCTION_CALL: u8 = b'F';
const USUAL_MESSAGE_BYTES: usize = 256;

/// A client that is handed to a thread.
pub enum Visitor {
    /// `permit` counts it as unauthenticated until it has logged in.
    New {
        stream: TcpStream,
        permit: OwnedSemaphorePermit,
    },
    Moved(Box<Parked>),
}

/// A connection on its way to another thread.
pub struct Parked {
    session: session::Parked,
    socket: ParkedSocket,
    account: Account,
}

/// Serves a client until it has gone, or until `seat` finds it a better one.
pub async fn serve(
    gate: Arc<Gate>,
    visitor: Visitor,
    client: SocketAddr,
    seat: &mut Seat,
) -> Result<Option<(Visitor, Seat)>> {
    let (account, mut open) = match visitor {
        Visitor::New { stream, permit } => {
            let account = Rc::new(Account::default());
            let socket = Socket::adopt(stream)?;
            (account.clone(), Fiber::charging(account, move || log_in(&gate, socket, client, permit))?.await)
        }
        Visitor::Moved(parked) => {
            let task = poll_fn(|task| Poll::Ready(task.waker().clone())).await;
            let (session, mut wire) = (parked.session.resume(task), Wire::new(parked.socket.resume()));
            wire.set_encoding(session.encoding());
            (Rc::new(parked.account), Some(Connection::new(session, wire, client)))
        }
    };
    while let Some(mut connection) = open {
        let waited = connection.await_request().await;
        if waited.is_ok()
            && let Some(better) = seat.find_better(|| connection.core_to_follow())
        {
            let account = Rc::into_inner(account).expect("no fiber is left");
            return Ok(Some((connection.park(account), better)));
        }
        open = Fiber::charging(account.clone(), move || connection.proceed(waited))?.await;
    }
    Ok(None)
}

fn log_in(
    gate: &Gate,
    socket: Socket,
    client: SocketAddr,
    permit: OwnedSemaphorePermit,
) -> Option<Box<Connection>> {
    let mut wire = Wire::new(socket);
    let admitted = catch_unwind(AssertUnwindSafe(|| gate.admit(&mut wire, client)));
    drop(permit);
    match admitted.unwrap_or_else(|payload| Err(panic_error(payload))) {
        Ok(Some(session)) => {
            let mut connection = Connection::new(session, wire, client);
            connection.ready();
            Some(connection)
        }
        refused => {
            hang_up(wire, None, client, refused.err());
            None
        }
    }
}

fn panic_error(payload: Box<dyn Any + Send>) -> Error {
    match payload.downcast::<Exceeded>() {
        Ok(exceeded) => Error::from(*exceeded),
        Err(_) => Error::internal("terminating connection because of an internal error"),
    }
}

#[cold]
fn hang_up(mut wire: Wire, session: Option<Session>, client: SocketAddr, cause: Option<Error>) {
    if let Some(error) = cause {
        tracing::debug!(%client, "a connection ended: {error}");
        session.iter().for_each(|session| session.log_end(&error));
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
fn let_others_catch_up() -> impl Future<Output = ()> {
    let mut has_waited = false;
    poll_fn(move |task| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        task.waker().wake_by_ref();
        Poll::Pending
    })
}

/// The first three fields must be dropped in this order.
struct Connection {
    watch: Watch,
    session: Session,
    wire: Wire,
    client: SocketAddr,
    /// After an error in the extended protocol, messages are ignored until the next Sync.
    is_skipping: bool,
    /// An exchange has ended, and the client has yet to hear of it.
    owes_reply: bool,
}

impl Connection {
    fn new(session: Session, mut wire: Wire, client: SocketAddr) -> Box<Self> {
        let (backend, socket) = (session.backend(), &mut wire.socket);
        socket.backend = Some(backend.clone());
        let watch = Watch::begin(session.node(), socket.descriptor, backend.clone(), socket.stall.clone());
        Box::new(Self { watch, session, wire, client, is_skipping: false, owes_reply: false })
    }

    /// Where the client's packets arrive, if the connection is free to move there now.
    fn core_to_follow(&mut self) -> Option<usize> {
        let is_free = self.session.can_park() && !self.is_skipping && self.wire.socket.output.is_empty();
        if is_free { self.wire.socket.incoming_core() } else { None }
    }

    #[cold]
    fn park(self: Box<Self>, account: Account) -> Visitor {
        let Self { watch, session, wire, .. } = *self;
        drop(watch);
        Visitor::Moved(Box::new(Parked { session: session.park(), socket: wire.socket.park(), account }))
    }

    /// Answers the client and waits for it, meanwhile passing on notifications and minding the idle timeouts.
    #[inline]
    async fn await_request(&mut self) -> Result<()> {
        if std::mem::take(&mut self.owes_reply) {
            self.wire.socket.send_batched(let_others_catch_up()).await;
            self.wire.deliver().await?;
        }
        self.session.check_idle()?;
        if self.wire.socket.has_input() {
            return Ok(());
        }
        let mut limit =
            self.session.idle_limit().map(|(time, error)| (Box::pin(tokio::time::sleep(time)), error));
        loop {
            let has_input = poll_fn(|task| {
                if self.wire.socket.poll_input(task)?.is_ready() {
                    return Poll::Ready(Ok(true));
                }
                self.session.check_idle()?;
                match &mut limit {
                    _ if self.session.has_notifications() => Poll::Ready(Ok(false)),
                    Some((timer, error)) => timer.as_mut().poll(task).map(|()| Err(error())),
                    None => Poll::Pending,
                }
            });
            if has_input.await? {
                let_others_catch_up().await;
                return Ok(());
            }
            self.session.send_notifications(&mut self.wire);
            self.wire.deliver().await?;
        }
    }

    /// Handles what the wait has brought, and gives the connection back unless that has ended it.
    fn proceed(mut self: Box<Self>, waited: Result<()>) -> Option<Box<Self>> {
        let handled = catch_unwind(AssertUnwindSafe(|| waited.and_then(|()| self.handle_input())));
        if let Ok(Ok(true)) = handled {
            return Some(self);
        }
        self.end(handled);
        None
    }

    #[cold]
    #[inline(never)]
    fn end(self: Box<Self>, handled: std::thread::Result<Result<bool>>) {
        let Self { watch, session, wire, client, .. } = *self;
        drop(watch);
        match handled {
            Ok(outcome) => hang_up(wire, Some(session), client, outcome.err()),
            Err(payload) => {
                // Its state may be torn, so it is dropped without running any more of its code.
                drop(session);
                hang_up(wire, None, client, Some(panic_error(payload)));
            }
        }
    }

    /// Goes on until an exchange or the input ends. Returns false if the client has said goodbye.
    fn handle_input(&mut self) -> Result<bool> {
        let mut body = Vec::with_capacity(USUAL_MESSAGE_BYTES);
        loop {
            let kind = self.wire.receive(MAX_MESSAGE_BYTES, &mut body)?;
            let reader = Reader::new(&body, self.session.encoding());
            match kind {
                TERMINATE => return Ok(false),
                SYNC => {
                    self.is_skipping = false;
                    self.finish(|connection| connection.session.sync())?;
                }
                QUERY | FUNCTION_CALL | PARSE | BIND | DESCRIBE | EXECUTE | CLOSE | FLUSH
                    if self.is_skipping => {}
                QUERY => self.finish(|connection| connection.query(reader))?,
                FUNCTION_CALL => self.finish(|connection| connection.call_function(reader))?,
                PARSE | BIND | DESCRIBE | EXECUTE | CLOSE | FLUSH => self.extended(kind, reader)?,
                // The rest of a COPY that has failed.
                COPY_DATA | COPY_DONE | COPY_FAIL => {}
                _ => bail!(PROTOCOL_VIOLATION, "invalid frontend message type {kind}"),
            }
            if self.owes_reply || !self.wire.socket.has_input() {
                return Ok(true);
            }
            self.session.check_idle()?;
            body.clear();
            body.shrink_to(KEPT_BYTES);
        }
    }

    #[inline]
    fn ready(&mut self) {
        self.session.ready(&mut self.wire);
        self.owes_reply = true;
    }

    /// Handles a message that ends an exchange, whether or not it fails.
    #[inline]
    fn finish(&mut self, handle: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        handle(self).or_else(|error| self.session.fail(error, &mut self.wire))?;
        self.ready();
        Ok(())
    }

    fn query(&mut self, mut reader: Reader<'_>) -> Result<()> {
        let text = reader.text()?;
        reader.end()?;
        self.session.simple_query(&text, &mut self.wire)
    }

    fn call_function(&mut self, mut reader: Reader<'_>) -> Result<()> {
        let (function, formats, arguments) = (reader.integer()? as u32, reader.formats()?, reader.values()?);
        let result_format = session::Formats::All(reader.format()?);
        reader.end()?;
        session::call_function(
            &mut self.session,
            function,
            arguments,
            (&formats, &result_format),
            &mut self.wire,
        )
    }

    #[inline]
    fn extended(&mut self, kind: u8, reader: Reader<'_>) -> Result<()> {
        let outcome = match kind {
            PARSE => self.parse(reader),
            BIND => self.bind(reader),
            EXECUTE => self.execute(reader),
            FLUSH => self.session.start_portals(),
            _ => self.describe_or_close(kind, reader),
        };
        if let Err(error) = outcome {
            self.session.fail(error, &mut self.wire)?;
            self.is_skipping = true;
        }
        if kind == FLUSH || self.is_skipping || self.wire.is_full() { self.wire.flush() } else { Ok(()) }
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
        self.session.execute(&portal, u32::try_from(limit).ok().filter(|&limit| limit > 0), &mut self.wire)
    }

    #[inline]
    fn describe_or_close(&mut self, kind: u8, mut reader: Reader<'_>) -> Result<()> {
        let (target, name) = (reader.byte()?, reader.text()?);
        reader.end()?;
        match (kind, target) {
            (DESCRIBE, PORTAL) => self.session.describe_portal(&name, &mut self.wire)?,
            (DESCRIBE, STATEMENT) => self.session.describe_statement(&name, &mut self.wire)?,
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
