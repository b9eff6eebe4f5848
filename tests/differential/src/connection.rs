//! A connection that sends a statement without waiting for its answer.
//!
//! The `postgres` client will not do: it blocks, and hides command tags and the types of text results.

use std::collections::HashMap;
use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use bytes::BytesMut;
use postgres::Config;
use postgres::config::Host;
use postgres::fallible_iterator::FallibleIterator;
use postgres_protocol::IsNull;
use postgres_protocol::authentication::{md5_hash, sasl};
use postgres_protocol::message::backend::{ErrorResponseBody, Message};
use postgres_protocol::message::frontend;

use crate::answer::{Answer, Column, Reply};
use crate::script::Statement;

/// Only a hang should reach this.
pub const HANG_TIMEOUT: Duration = Duration::from_secs(60);

/// Each server numbers the types of users and extensions in its own way, so all of them are reported as this.
const FIRST_USER_OID: u32 = 14000;

#[derive(Clone, Copy, PartialEq)]
pub enum Status {
    Idle,
    InTransaction,
    Failed,
    Running,
}

pub struct Connection {
    pub process_id: i32,
    pub status: Status,
    socket: TcpStream,
    input: BytesMut,
    /// The names of prepared statements by their text, so that a statement sent again meets its cached plan.
    prepared: HashMap<String, String>,
    /// The text and name of the statement that the server has been asked to prepare.
    preparing: Option<(String, String)>,
    reply: Reply,
    error: Option<Answer>,
}

impl Connection {
    pub fn open(config: &Config) -> Result<Self> {
        let Some(Host::Tcp(host)) = config.get_hosts().first() else { bail!("the URL must name a TCP host") };
        let port = config.get_ports().first().copied().unwrap_or(5432);
        let socket = TcpStream::connect((host.as_str(), port))
            .with_context(|| format!("cannot connect to {host}:{port}"))?;
        socket.set_nodelay(true)?;
        let mut connection = Self {
            process_id: 0,
            status: Status::Idle,
            socket,
            input: BytesMut::new(),
            prepared: HashMap::new(),
            preparing: None,
            reply: Reply::default(),
            error: None,
        };
        connection.log_in(config)?;
        Ok(connection)
    }

    fn log_in(&mut self, config: &Config) -> Result<()> {
        let user = config.get_user().unwrap_or("postgres");
        let password = config.get_password().unwrap_or_default();
        let database = config.get_dbname().unwrap_or(user);
        let mut scram = sasl::ScramSha256::new(password, sasl::ChannelBinding::unsupported());
        let mut output = BytesMut::new();
        frontend::startup_message([("user", user), ("database", database)], &mut output)?;
        loop {
            self.socket.write_all(&output.split())?;
            match self.read(Instant::now() + HANG_TIMEOUT)?.context("no answer to a login")? {
                Message::AuthenticationMd5Password(body) => {
                    let hash = md5_hash(user.as_bytes(), password, body.salt());
                    frontend::password_message(hash.as_bytes(), &mut output)?;
                }
                Message::AuthenticationSasl(_) => {
                    frontend::sasl_initial_response(sasl::SCRAM_SHA_256, scram.message(), &mut output)?;
                }
                Message::AuthenticationSaslContinue(body) => {
                    scram.update(body.data())?;
                    frontend::sasl_response(scram.message(), &mut output)?;
                }
                Message::AuthenticationSaslFinal(body) => scram.finish(body.data())?,
                Message::BackendKeyData(body) => self.process_id = body.process_id(),
                Message::ErrorResponse(body) => bail!("cannot log in: {}", error(&body)?),
                Message::ReadyForQuery(_) => return Ok(()),
                _ => {}
            }
        }
    }

    pub fn send(&mut self, statement: &Statement) -> Result<()> {
        let mut output = BytesMut::new();
        match &statement.parameters {
            None => frontend::query(&statement.sql, &mut output)?,
            Some(parameters) => {
                let known = self.prepared.get(&statement.sql).cloned();
                let name = known.clone().unwrap_or_else(|| format!("s{}", self.prepared.len()));
                if known.is_none() {
                    frontend::parse(&name, &statement.sql, [], &mut output)?;
                    self.preparing = Some((statement.sql.clone(), name.clone()));
                }
                let as_text = |value: &String, buffer: &mut BytesMut| {
                    buffer.extend_from_slice(value.as_bytes());
                    Ok(IsNull::No)
                };
                frontend::bind("", &name, [], parameters, as_text, [], &mut output)
                    .map_err(|_| anyhow!("too many parameters"))?;
                frontend::describe(b'P', "", &mut output)?;
                frontend::execute("", 0, &mut output)?;
                frontend::sync(&mut output);
            }
        }
        self.status = Status::Running;
        Ok(self.socket.write_all(&output)?)
    }

    /// The answer to the statement last sent, if it is complete within `timeout`.
    pub fn receive(&mut self, timeout: Duration) -> Result<Option<Answer>> {
        let deadline = Instant::now() + timeout;
        while let Some(message) = self.read(deadline)? {
            match message {
                Message::ParseComplete => self.prepared.extend(self.preparing.take()),
                Message::RowDescription(body) => {
                    let columns = body.fields().map(|field| {
                        let name = field.name().to_owned();
                        // The modifier of an expression depends on how far PostgreSQL's planner folded it.
                        let modifier = if field.table_oid() == 0 { -1 } else { field.type_modifier() };
                        Ok(Column { name, type_oid: field.type_oid().min(FIRST_USER_OID), modifier })
                    });
                    self.reply.columns = columns.collect()?;
                }
                Message::DataRow(body) => {
                    let text = |range| String::from_utf8_lossy(&body.buffer()[range]).into_owned();
                    self.reply.rows.push(body.ranges().map(|range| Ok(range.map(text))).collect()?);
                }
                Message::CommandComplete(body) => self.reply.tag = body.tag()?.to_owned(),
                Message::ErrorResponse(body) => self.error = Some(error(&body)?),
                Message::ReadyForQuery(body) => {
                    self.status = match body.status() {
                        b'T' => Status::InTransaction,
                        b'E' => Status::Failed,
                        _ => Status::Idle,
                    };
                    let reply = std::mem::take(&mut self.reply);
                    return Ok(Some(self.error.take().unwrap_or(Answer::Done(reply))));
                }
                _ => {}
            }
        }
        Ok(None)
    }

    pub fn ask(&mut self, statement: &Statement) -> Result<Answer> {
        self.send(statement)?;
        self.receive(HANG_TIMEOUT)?.with_context(|| format!("no answer to {}", statement.sql))
    }

    /// Runs SQL that must succeed.
    pub fn execute(&mut self, sql: &str) -> Result<Reply> {
        match self.ask(&Statement { sql: sql.to_owned(), parameters: None })? {
            Answer::Done(reply) => Ok(reply),
            other => bail!("{sql}: {other}"),
        }
    }

    fn read(&mut self, deadline: Instant) -> Result<Option<Message>> {
        let mut buffer = [0; 16 * 1024];
        loop {
            if let Some(message) = Message::parse(&mut self.input)? {
                return Ok(Some(message));
            }
            let left = deadline.saturating_duration_since(Instant::now());
            self.socket.set_read_timeout(Some(left.max(Duration::from_micros(1))))?;
            match self.socket.read(&mut buffer) {
                Ok(0) => bail!("the server closed the connection"),
                Ok(length) => self.input.extend_from_slice(&buffer[..length]),
                Err(error) => match error.kind() {
                    ErrorKind::WouldBlock | ErrorKind::TimedOut => return Ok(None),
                    ErrorKind::Interrupted => {}
                    _ => return Err(error.into()),
                },
            }
        }
    }
}

fn error(body: &ErrorResponseBody) -> Result<Answer> {
    let field = |letter| -> Result<String> {
        let found = body.fields().find(|field| Ok(field.type_() == letter))?;
        Ok(found.map(|field| String::from_utf8_lossy(field.value_bytes()).into_owned()).unwrap_or_default())
    };
    let (sqlstate, message, context) = (field(b'C')?, field(b'M')?, field(b'W')?);
    // Whose statement lacked a privilege is told only by the context.
    let message =
        if sqlstate == "42501" && !context.is_empty() { format!("{message}, in {context}") } else { message };
    Ok(Answer::Error { sqlstate, message })
}
