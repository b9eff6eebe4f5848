//! A connection that takes replication commands and COPY in both directions, which the client library lacks.

use std::io;
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{self, SCRAM_SHA_256, SCRAM_SHA_256_PLUS, ScramSha256};
use postgres_protocol::message::frontend;
use quorate_values::{Error, Result, SqlState, error, sqlstate};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio_postgres::config::{ChannelBinding, Host, SslMode};
use tokio_rustls::rustls::pki_types::ServerName;

use super::Target;
use crate::address::DEFAULT_SQL_PORT;

/// PostgreSQL's own limit.
const MAX_MESSAGE_BYTES: usize = 1 << 30;
const READ_BYTES: usize = 64 << 10;
/// How soon the system begins to probe a silent server, so that a copy from a dead one ends.
const KEEPALIVE_TIME: Duration = Duration::from_secs(60);
/// Values must be written in forms that read back exactly, and a policy must not hide rows from a copy.
const PREAMBLE: &str = "SET datestyle = 'ISO'; SET intervalstyle = 'postgres'; SET extra_float_digits = 3;
    SET search_path = ''; SET row_security = off; SET statement_timeout = 0;
    SET idle_in_transaction_session_timeout = 0";

trait Stream: AsyncRead + AsyncWrite + Unpin {}

impl<T: AsyncRead + AsyncWrite + Unpin> Stream for T {}

pub struct Publisher {
    stream: Box<dyn Stream>,
    input: BytesMut,
}

/// Marks an error as another server's, so that it does not end the session that reports it.
fn foreign(mut error: Error) -> Error {
    error.is_raised = true;
    error
}

fn broken(cause: impl std::fmt::Display) -> Error {
    foreign(error!(CONNECTION_FAILURE, "the connection to the publisher failed: {cause}"))
}

fn malformed() -> Error {
    broken("it sent a message that makes no sense")
}

fn refusal(body: &[u8]) -> Error {
    let field = |kind: u8| {
        let text = body.split(|byte| *byte == 0).find_map(|field| field.strip_prefix(&[kind]));
        text.map(|text| String::from_utf8_lossy(text).into_owned())
    };
    let code = field(b'C').and_then(|code| SqlState::parse(&code)).unwrap_or(sqlstate::CONNECTION_FAILURE);
    let mut error = Error::new(code, format!("the publisher says: {}", field(b'M').unwrap_or_default()));
    (error.detail, error.hint) = (field(b'D'), field(b'H'));
    foreign(error)
}

impl Publisher {
    /// Tries each host in turn. `name` is the `application_name`, unless the target has one.
    pub async fn connect(target: &Target, name: &str, is_replication: bool) -> Result<Self> {
        let (config, mut failure) = (&target.0, broken("it has no host"));
        let limit = config.get_connect_timeout().copied().unwrap_or(KEEPALIVE_TIME);
        for (place, host) in config.get_hosts().iter().enumerate() {
            let attempt = async {
                let (stream, binding) = open(target, host, place).await.map_err(broken)?;
                let mut publisher = Self { stream, input: BytesMut::new() };
                publisher.log_in(target, name, is_replication, binding).await?;
                publisher.query(PREAMBLE).await.map(|_| publisher)
            };
            match tokio::time::timeout(limit, attempt).await {
                Ok(Ok(publisher)) => return Ok(publisher),
                Ok(Err(error)) => failure = error,
                Err(_) => failure = broken("it did not answer in time"),
            }
        }
        failure.code = sqlstate::CONNECTION_FAILURE;
        Err(failure)
    }

    async fn log_in(
        &mut self,
        Target(config, _): &Target,
        name: &str,
        is_replication: bool,
        binding: Option<Vec<u8>>,
    ) -> Result<()> {
        let user = config.get_user().unwrap_or_default();
        let mut parameters = vec![
            ("user", user),
            ("database", config.get_dbname().unwrap_or(user)),
            ("application_name", config.get_application_name().unwrap_or(name)),
            ("client_encoding", "UTF8"),
        ];
        parameters.extend(config.get_options().map(|options| ("options", options)));
        parameters.extend(is_replication.then_some(("replication", "database")));
        self.send(|out| frontend::startup_message(parameters, out)).await?;
        let binding = binding.filter(|_| config.get_channel_binding() != ChannelBinding::Disable);
        let password =
            || config.get_password().ok_or_else(|| broken("it wants a password, and none was given"));
        loop {
            let (code, body) = self.challenge().await?;
            let offers_binding = body.split(|byte| *byte == 0).any(|it| it == SCRAM_SHA_256_PLUS.as_bytes());
            let is_bound = code == 10 && offers_binding && binding.is_some();
            if config.get_channel_binding() == ChannelBinding::Require && !is_bound {
                return Err(broken("channel binding is required, and it offers none"));
            }
            match code {
                0 => break,
                3 => {
                    let password = password()?;
                    self.send(|out| frontend::password_message(password, out)).await?
                }
                5 => {
                    let salt = body[..].try_into().map_err(|_| malformed())?;
                    let hash = md5_hash(user.as_bytes(), password()?, salt);
                    self.send(|out| frontend::password_message(hash.as_bytes(), out)).await?
                }
                10 => {
                    let (mechanism, binding) = match binding {
                        Some(data) if is_bound => {
                            (SCRAM_SHA_256_PLUS, sasl::ChannelBinding::tls_server_end_point(data))
                        }
                        Some(_) => (SCRAM_SHA_256, sasl::ChannelBinding::unrequested()),
                        None => (SCRAM_SHA_256, sasl::ChannelBinding::unsupported()),
                    };
                    self.scram(mechanism, ScramSha256::new(password()?, binding)).await?;
                    break;
                }
                _ => return Err(broken("it wants a kind of authentication that is not supported")),
            }
        }
        while self.receive().await?.0 != b'Z' {}
        Ok(())
    }

    async fn challenge(&mut self) -> Result<(u32, Bytes)> {
        match self.receive().await? {
            (b'R', mut body) if body.len() >= 4 => Ok((body.get_u32(), body)),
            _ => Err(malformed()),
        }
    }

    async fn scram(&mut self, mechanism: &str, mut scram: ScramSha256) -> Result<()> {
        self.send(|out| frontend::sasl_initial_response(mechanism, scram.message(), out)).await?;
        scram.update(&self.challenge().await?.1).map_err(broken)?;
        self.send(|out| frontend::sasl_response(scram.message(), out)).await?;
        scram.finish(&self.challenge().await?.1).map_err(broken)
    }

    async fn send(&mut self, write: impl FnOnce(&mut BytesMut) -> io::Result<()>) -> Result<()> {
        let mut out = BytesMut::new();
        write(&mut out).map_err(broken)?;
        self.stream.write_all(&out).await.map_err(broken)?;
        self.stream.flush().await.map_err(broken)
    }

    /// The kind and body of the next message that is not a notice. Nothing is lost if the future is dropped.
    async fn receive(&mut self) -> Result<(u8, Bytes)> {
        loop {
            if let [kind, a, b, c, d, ..] = self.input[..] {
                let length = u32::from_be_bytes([a, b, c, d]) as usize;
                if !(4..=MAX_MESSAGE_BYTES).contains(&length) {
                    return Err(malformed());
                } else if self.input.len() > length {
                    let body = self.input.split_to(1 + length).freeze().slice(5..);
                    match kind {
                        b'E' => return Err(refusal(&body)),
                        b'N' | b'S' => continue,
                        _ => return Ok((kind, body)),
                    }
                }
            }
            self.input.reserve(READ_BYTES);
            if self.stream.read_buf(&mut self.input).await.map_err(broken)? == 0 {
                return Err(broken("it was closed"));
            }
        }
    }

    /// The rows of some statements, as text. After any error the connection is of no more use.
    pub async fn query(&mut self, text: &str) -> Result<Vec<Vec<Option<String>>>> {
        self.send(|out| frontend::query(text, out)).await?;
        let mut rows = Vec::new();
        loop {
            match self.receive().await? {
                (b'D', body) => rows.push(fields(&body).ok_or_else(malformed)?),
                (b'Z', _) => return Ok(rows),
                _ => {}
            }
        }
    }

    /// Runs `COPY ... TO STDOUT` or `START_REPLICATION`.
    pub async fn start_copy(&mut self, text: &str) -> Result<()> {
        self.send(|out| frontend::query(text, out)).await?;
        if matches!(self.receive().await?.0, b'H' | b'W') { Ok(()) } else { Err(malformed()) }
    }

    /// The next piece of COPY data, or `None` once the command has succeeded. Nothing is lost if the future is dropped.
    pub async fn read_copy(&mut self) -> Result<Option<Bytes>> {
        loop {
            match self.receive().await? {
                (b'd', data) => return Ok(Some(data)),
                (b'Z', _) => return Ok(None),
                _ => {}
            }
        }
    }

    pub async fn write_copy(&mut self, data: &[u8]) -> Result<()> {
        self.send(|out| frontend::CopyData::new(data).map(|message| message.write(out))).await
    }
}

fn fields(mut row: &[u8]) -> Option<Vec<Option<String>>> {
    let count = row.try_get_u16().ok()?;
    let field = |_| match usize::try_from(row.try_get_i32().ok()?) {
        Ok(length) => String::from_utf8(row.split_off(..length)?.to_vec()).ok().map(Some),
        Err(_) => Some(None),
    };
    (0..count).map(field).collect()
}

/// A stream to one of the target's hosts, with what binds a login to it if it is encrypted.
async fn open(
    Target(config, tls): &Target,
    host: &Host,
    place: usize,
) -> io::Result<(Box<dyn Stream>, Option<Vec<u8>>)> {
    let ports = config.get_ports();
    let port = ports.get(place).or(ports.first()).copied().unwrap_or(DEFAULT_SQL_PORT);
    let name = match host {
        Host::Tcp(name) => name,
        Host::Unix(folder) => {
            return Ok((Box::new(UnixStream::connect(folder.join(format!(".s.PGSQL.{port}"))).await?), None));
        }
    };
    let mut stream = match config.get_hostaddrs().get(place) {
        Some(address) => TcpStream::connect((*address, port)).await?,
        None => TcpStream::connect((name.as_str(), port)).await?,
    };
    stream.set_nodelay(true)?;
    let probing = socket2::TcpKeepalive::new().with_time(KEEPALIVE_TIME).with_interval(KEEPALIVE_TIME / 6);
    socket2::SockRef::from(&stream).set_tcp_keepalive(&probing)?;
    if config.get_ssl_mode() != SslMode::Disable {
        let mut request = BytesMut::new();
        frontend::ssl_request(&mut request);
        stream.write_all(&request).await?;
        if stream.read_u8().await? == b'S' {
            let name = ServerName::try_from(name.clone()).map_err(io::Error::other)?;
            let stream = tls.0.connect(name, stream).await?;
            let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
            let binding = certificate.and_then(|certificate| crate::tls::channel_binding(certificate));
            return Ok((Box::new(stream), binding));
        } else if config.get_ssl_mode() == SslMode::Require {
            return Err(io::Error::other("it does not speak TLS, which sslmode requires"));
        }
    }
    Ok((Box::new(stream), None))
}
