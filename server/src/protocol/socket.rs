//! A client's socket, buffered in both directions, and cut into messages.

use std::future::poll_fn;
use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{self, Poll, ready};
use std::time::{Duration, Instant};

use quorate_context::{Backend, Encryption};
use quorate_fiber as fiber;
use quorate_values::{Error, Result, bail, error};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::Sleep;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConnection;
use tokio_rustls::server::TlsStream;

use super::outbox::Outbox;
use super::watch::Stall;

/// The input buffer starts small, so that idle connections are cheap, and grows for a busy one.
const FIRST_INPUT_BYTES: usize = 2 << 10;
const MAX_INPUT_BYTES: usize = 128 << 10;
/// A buffer that one large message has grown past this is given back.
pub const KEPT_BYTES: usize = 256 << 10;
/// A client that vanishes without a word frees its locks after about a minute.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(30))
    .with_interval(Duration::from_secs(5))
    .with_retries(6);

trait Stream: AsyncRead + AsyncWrite + Unpin + Send {
    /// The connection beneath any encryption. `None` after a failed handshake.
    fn tcp(&mut self) -> Option<&mut TcpStream>;

    fn tls(&self) -> Option<&ServerConnection> {
        None
    }
}

impl Stream for TcpStream {
    fn tcp(&mut self) -> Option<&mut TcpStream> {
        Some(self)
    }
}

impl Stream for TlsStream<Box<dyn Stream>> {
    fn tcp(&mut self) -> Option<&mut TcpStream> {
        self.get_mut().0.tcp()
    }

    fn tls(&self) -> Option<&ServerConnection> {
        Some(self.get_ref().1)
    }
}

impl Stream for tokio::io::Empty {
    fn tcp(&mut self) -> Option<&mut TcpStream> {
        None
    }
}

/// A socket on its way to another thread, with nothing left to write.
pub struct ParkedSocket {
    stream: Box<dyn Stream>,
    descriptor: RawFd,
    is_encrypted: bool,
    unread: Vec<u8>,
}

impl ParkedSocket {
    pub fn resume(mut self) -> Socket {
        // Without a descriptor to spare, the old thread goes on watching the socket, which costs only speed.
        if let Some(tcp) = self.stream.tcp()
            && let Ok(watched_here) =
                tcp.as_fd().try_clone_to_owned().and_then(|copy| TcpStream::from_std(copy.into()))
        {
            (self.descriptor, *tcp) = (watched_here.as_raw_fd(), watched_here);
        }
        let mut socket = Socket::over(self.stream, self.descriptor);
        (socket.is_encrypted, socket.unread) = (self.is_encrypted, 0..self.unread.len());
        socket.input.resize(FIRST_INPUT_BYTES.max(self.unread.len()), 0);
        socket.input[..self.unread.len()].copy_from_slice(&self.unread);
        socket
    }
}

pub struct Socket {
    /// The outbox comes before `stream`, so that it is dropped first.
    outbox: Outbox,
    stream: Box<dyn Stream>,
    pub descriptor: RawFd,
    pub is_encrypted: bool,
    input: Vec<u8>,
    unread: std::ops::Range<usize>,
    pub output: Vec<u8>,
    /// How much of `output` has been written.
    written: usize,
    /// Every wait fails once this has passed.
    pub deadline: Option<Pin<Box<Sleep>>>,
    /// Every wait fails once this session is told to end.
    pub backend: Option<Arc<Backend>>,
    pub stall: Stall,
}

fn lost(error: io::Error) -> Error {
    error!(CONNECTION_FAILURE, "connection to client lost: {error}")
}

impl Socket {
    /// Has this thread watch a new connection.
    pub fn adopt(stream: std::net::TcpStream) -> Result<Self> {
        stream.set_nodelay(true).map_err(lost)?;
        SockRef::from(&stream).set_tcp_keepalive(&KEEPALIVE).map_err(lost)?;
        let descriptor = stream.as_raw_fd();
        Ok(Self::over(Box::new(TcpStream::from_std(stream).map_err(lost)?), descriptor))
    }

    fn over(stream: Box<dyn Stream>, descriptor: RawFd) -> Self {
        Self {
            outbox: Outbox::new(descriptor),
            stream,
            descriptor,
            is_encrypted: false,
            input: vec![0; FIRST_INPUT_BYTES],
            unread: 0..0,
            output: Vec::new(),
            written: 0,
            deadline: None,
            backend: None,
            stall: Stall::default(),
        }
    }

    /// Detaches the socket so that another thread can take it. Its output must have been flushed.
    pub fn park(self) -> ParkedSocket {
        assert!(self.output.is_empty(), "a socket was parked with a reply unsent");
        let Self { stream, descriptor, is_encrypted, input, unread, .. } = self;
        ParkedSocket { stream, descriptor, is_encrypted, unread: input[unread].to_vec() }
    }

    /// The core on which the client's latest packet arrived.
    pub fn incoming_core(&mut self) -> Option<usize> {
        crate::cores::incoming(self.stream.tcp()?)
    }

    /// The certificate that the client showed, which the handshake has verified.
    pub fn client_certificate(&self) -> Option<&[u8]> {
        Some(self.stream.tls()?.peer_certificates()?.first()?.as_ref())
    }

    pub fn local_address(&mut self) -> Option<std::net::SocketAddr> {
        self.stream.tcp()?.local_addr().ok()
    }

    pub fn encryption(&self) -> Option<Encryption> {
        crate::tls::describe(self.stream.tls()?)
    }

    pub fn start_tls(&mut self, acceptor: &TlsAcceptor) -> Result<()> {
        if self.has_input() {
            bail!(PROTOCOL_VIOLATION, "received unencrypted data after SSL request");
        }
        let plain = std::mem::replace(&mut self.stream, Box::new(tokio::io::empty()));
        let mut handshake = acceptor.accept(plain);
        // The client gets only an alert, so the log must say what was wrong with its certificate.
        let note = |error: &io::Error| {
            if error.kind() == io::ErrorKind::InvalidData {
                tracing::warn!("TLS handshake failed: {error}");
            }
        };
        let finished = self
            .until(|_, task| Pin::new(&mut handshake).poll(task).map(|outcome| outcome.inspect_err(note)));
        self.stream = Box::new(fiber::wait(finished)?);
        self.is_encrypted = true;
        Ok(())
    }

    #[inline]
    fn until<T>(
        &mut self,
        mut poll: impl FnMut(&mut Self, &mut task::Context<'_>) -> Poll<io::Result<T>>,
    ) -> impl Future<Output = Result<T>> {
        poll_fn(move |task| {
            if let Poll::Ready(outcome) = poll(self, task) {
                return Poll::Ready(outcome.map_err(lost));
            }
            self.backend.as_ref().map_or(Ok(()), |backend| backend.check_terminated())?;
            let Some(deadline) = &mut self.deadline else { return Poll::Pending };
            deadline.as_mut().poll(task).map(|()| Err(lost(io::ErrorKind::TimedOut.into())))
        })
    }

    pub fn has_input(&self) -> bool {
        !self.unread.is_empty()
    }

    /// The input that has arrived and is yet to be taken.
    pub fn unread(&self) -> &[u8] {
        &self.input[self.unread.clone()]
    }

    /// Reads into the input buffer, which must be empty.
    #[inline]
    fn poll_read(&mut self, task: &mut task::Context<'_>) -> Poll<io::Result<()>> {
        if self.unread.end == self.input.len() && self.input.len() < MAX_INPUT_BYTES {
            self.input.resize(2 * self.input.len(), 0);
        }
        let mut buffer = ReadBuf::new(&mut self.input);
        ready!(Pin::new(&mut self.stream).poll_read(task, &mut buffer))?;
        self.unread = 0..buffer.filled().len();
        Poll::Ready(if self.has_input() { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) })
    }

    /// Ready once there is input.
    #[inline]
    pub fn poll_input(&mut self, task: &mut task::Context<'_>) -> Poll<Result<()>> {
        if self.has_input() { Poll::Ready(Ok(())) } else { self.poll_read(task).map_err(lost) }
    }

    /// Passes the next `count` bytes to `take`, in pieces, so that memory follows what really arrives.
    #[inline]
    fn consume(&mut self, mut count: usize, mut take: impl FnMut(&[u8])) -> Result<()> {
        while count > 0 {
            if !self.has_input() {
                fiber::wait(self.until(Self::poll_read))?;
            }
            let piece = self.unread.len().min(count);
            take(&self.input[self.unread.start..][..piece]);
            self.unread.start += piece;
            count -= piece;
        }
        Ok(())
    }

    #[inline]
    pub fn read_array<const N: usize>(&mut self) -> Result<[u8; N]> {
        if let Some(array) = self.input[self.unread.clone()].first_chunk() {
            self.unread.start += N;
            return Ok(*array);
        }
        let (mut array, mut filled) = ([0; N], 0);
        self.consume(N, |piece| {
            array[filled..][..piece.len()].copy_from_slice(piece);
            filled += piece.len();
        })?;
        Ok(array)
    }

    /// Appends the body of a message, given its length field.
    #[inline]
    pub fn read_body(&mut self, length: [u8; 4], limit: usize, body: &mut Vec<u8>) -> Result<()> {
        match (u32::from_be_bytes(length) as usize).checked_sub(length.len()) {
            Some(count) if count <= limit => self.consume(count, |piece| body.extend_from_slice(piece)),
            Some(count) => {
                bail!(PROTOCOL_VIOLATION, "a message of {count} bytes exceeds the limit of {limit}")
            }
            None => bail!(PROTOCOL_VIOLATION, "invalid message length"),
        }
    }

    #[inline]
    fn poll_flush(&mut self, task: &mut task::Context<'_>) -> Poll<io::Result<()>> {
        while self.written < self.output.len() {
            match ready!(Pin::new(&mut self.stream).poll_write(task, &self.output[self.written..]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => self.written += count,
            }
            self.stall.set(None);
        }
        Pin::new(&mut self.stream).poll_flush(task)
    }

    /// Begins a [flush](Self::flush) together with the thread's other sockets that do so during `pause`.
    #[inline]
    pub async fn send_batched(&mut self, pause: impl Future<Output = ()>) {
        if self.is_encrypted || self.written > 0 {
            return pause.await;
        }
        self.outbox.post(std::mem::take(&mut self.output));
        pause.await;
        (self.output, self.written) = self.outbox.collect();
    }

    #[inline]
    pub async fn flush(&mut self) -> Result<()> {
        self.until(|socket, task| {
            let flushed = socket.poll_flush(task);
            socket.stall.update(|since| flushed.is_pending().then(|| since.unwrap_or_else(Instant::now)));
            flushed
        })
        .await?;
        self.written = 0;
        self.output.clear();
        self.output.shrink_to(KEPT_BYTES);
        Ok(())
    }

    /// Sends what is buffered and closes, giving a client that does not read only a moment.
    pub fn close(&mut self) {
        const LAST_WORDS: Duration = Duration::from_secs(1);
        (self.backend, self.deadline) = (None, Some(Box::pin(tokio::time::sleep(LAST_WORDS))));
        // The connection is over whether or not this works.
        let _ = fiber::wait(async {
            self.flush().await?;
            self.until(|socket, task| Pin::new(&mut socket.stream).poll_shutdown(task)).await
        });
    }
}
