//! A connection's first messages: encryption, cancel requests, start-up options and authentication.

use std::io::Write;
use std::net::{SocketAddr, TcpStream};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::{BufMut, BytesMut};
use pgwire::messages::startup::{
    Authentication, BackendKeyData, GssEncRequest, NegotiateProtocolVersion, SecretKey, SslRequest, Startup,
};
use pgwire::messages::{DecodeContext, Message};
use quorate_catalog::Catalog;
use quorate_context::{LoginCatalog, SqlNode};
use quorate_fiber as fiber;
use quorate_latch::RwLock;
use quorate_session::{Client, Login, Session};
use quorate_storage::descriptors::Purpose;
use quorate_values::{Result, bail, error};

use super::reader::Reader;
use super::scram;
use super::wire::Wire;
use crate::admission::{Admission, accepts_proof};
use crate::host_rules::Attempt;

const LOGIN_TIMEOUT: Duration = Duration::from_secs(30);
const REFUSAL_TIMEOUT: Duration = Duration::from_secs(2);
const NO_ROOM: &str = "sorry, too many clients already";
const MAX_STARTUP_BYTES: usize = 10_000;
const PROTOCOL_3_0: i32 = 3 << 16;
const CANCEL_REQUEST: i32 = 80_877_102;

/// What a node needs to decide who gets a session.
pub struct Gate {
    /// The SQL layer, once the node can run statements.
    pub node: OnceLock<Arc<SqlNode>>,
    admission: RwLock<Arc<Admission>>,
    pub is_witness: bool,
}

#[derive(Default)]
struct Request {
    user: String,
    database: String,
    settings: Vec<(String, String)>,
    is_replication: bool,
}

impl Gate {
    pub fn new(admission: Admission, is_witness: bool) -> Self {
        Self { node: OnceLock::new(), admission: RwLock::new(Arc::new(admission)), is_witness }
    }

    pub fn admission(&self) -> Arc<Admission> {
        self.admission.read().clone()
    }

    pub fn set_admission(&self, admission: Admission) {
        *self.admission.write() = Arc::new(admission);
    }

    /// `None` if the client came only to cancel a statement.
    pub(super) fn admit(&self, wire: &mut Wire, client: SocketAddr) -> Result<Option<Session>> {
        let has_room = Purpose::Session.may_keep(&wire.socket.descriptor);
        let timeout = if has_room { LOGIN_TIMEOUT } else { REFUSAL_TIMEOUT };
        wire.socket.deadline = Some(Box::pin(tokio::time::sleep(timeout)));
        let admission = self.admission();
        let Some(request) = self.read_request(wire, &admission)? else { return Ok(None) };
        if !has_room {
            return Err(error!(TOO_MANY_CONNECTIONS, "{NO_ROOM}")
                .with_hint("The node is near its limit on open files. Raise that, as with ulimit -n."));
        }
        let encrypted = wire.socket.is_encrypted;
        if admission.requires_tls && !encrypted {
            return Err(error!(INVALID_AUTHORIZATION_SPECIFICATION, "this server requires TLS")
                .with_hint("Connect with sslmode=require."));
        } else if self.is_witness {
            return Err(
                error!(CANNOT_CONNECT_NOW, "this node is a witness").with_hint("Connect to a data node.")
            );
        }
        let node = self
            .node
            .get()
            .ok_or_else(|| error!(CANNOT_CONNECT_NOW, "the database system is starting up"))?;
        let LoginCatalog { catalog, is_current: is_catalog_current } = fiber::wait(node.login_catalog());
        authenticate(wire, &admission, &catalog, &request, client)?;
        wire.send_message(&Authentication::Ok)?;

        let Request { user, database, settings, is_replication } = &request;
        let open = if *is_replication { Session::open_for_replication } else { Session::open };
        let mut session = open(
            node,
            &Login { catalog: &catalog, is_catalog_current, user, database, settings, client, encrypted },
        )?;
        let backend = session.backend().clone();
        if let Some(address) = wire.socket.local_address() {
            backend.server.get_or_init(|| address);
        }
        if let Some(encryption) = wire.socket.encryption() {
            backend.encryption.get_or_init(|| Box::new(encryption));
        }
        session.report_settings(wire);
        wire.send_message(&BackendKeyData::new(backend.process, SecretKey::I32(backend.secret)))?;
        wire.socket.deadline = None;
        Ok(Some(session))
    }

    /// Tells a client that has not spoken yet that there is no room, if that takes no waiting.
    pub fn refuse_unheard(mut stream: TcpStream) {
        let fields = format!("SFATAL\0VFATAL\0C53300\0M{NO_ROOM}\0\0");
        let length = (fields.len() as u32 + 4).to_be_bytes();
        _ = stream.write(&[&b"E"[..], &length, fields.as_bytes()].concat());
    }

    fn read_request(&self, wire: &mut Wire, admission: &Admission) -> Result<Option<Request>> {
        let mut has_asked_for_gss = false;
        loop {
            let (length, mut body) = (wire.socket.read_array()?, Vec::new());
            wire.socket.read_body(length, MAX_STARTUP_BYTES, &mut body)?;
            let mut reader = Reader::new(&body, Default::default());
            match reader.integer()? {
                SslRequest::BODY_MAGIC_NUMBER if !wire.socket.is_encrypted => {
                    wire.socket.output.push(b'S');
                    wire.flush()?;
                    wire.socket.start_tls(&admission.tls.sql)?;
                }
                GssEncRequest::BODY_MAGIC_NUMBER if !std::mem::replace(&mut has_asked_for_gss, true) => {
                    wire.socket.output.push(b'N');
                    wire.flush()?;
                }
                CANCEL_REQUEST => {
                    if let Some(node) = self.node.get() {
                        fiber::wait(quorate_system::peers::cancel(
                            node,
                            reader.integer()?,
                            reader.integer()?,
                        ));
                    }
                    return Ok(None);
                }
                version if version >> 16 == 3 => {
                    let mut message = BytesMut::from(&length[..]);
                    message.put_slice(&body);
                    let startup = Startup::decode(&mut message, &DecodeContext::default()).ok().flatten();
                    let startup =
                        startup.ok_or_else(|| error!(PROTOCOL_VIOLATION, "invalid startup packet layout"))?;
                    return interpret(startup, wire).map(Some);
                }
                version => {
                    let (major, minor) = (version >> 16, version as u16);
                    bail!(
                        FEATURE_NOT_SUPPORTED,
                        "unsupported frontend protocol {major}.{minor}: server supports 3.0"
                    )
                }
            }
        }
    }
}

fn authenticate(
    wire: &mut Wire,
    admission: &Admission,
    catalog: &Catalog,
    request: &Request,
    client: SocketAddr,
) -> Result<()> {
    let (user, is_encrypted) = (&request.user, wire.socket.is_encrypted);
    let attempt = Attempt { address: client.ip(), is_encrypted, database: &request.database, user };
    let verifier = admission.verifier(catalog, &attempt, wire.socket.client_certificate());
    let verifier = verifier
        .inspect_err(|error| tracing::warn!(%client, reason = ?error.message, "connection refused"))?;
    let Some(verifier) = verifier else { return Ok(()) };
    let binding = admission.tls.channel_binding.as_deref().filter(|_| is_encrypted);
    if !accepts_proof(catalog, user, client, scram::authenticate(wire, &verifier, binding)?) {
        bail!(INVALID_PASSWORD, "password authentication failed for user \"{user}\"");
    }
    Ok(())
}

fn interpret(startup: Startup, wire: &mut Wire) -> Result<Request> {
    let (mut request, mut extensions, mut named) = (Request::default(), Vec::new(), Vec::new());
    for (name, value) in startup.parameters {
        match name.as_str() {
            "user" => request.user = value,
            "database" => request.database = value,
            "options" => request.settings = parse_options(&value)?,
            "replication" if matches!(value.as_str(), "false" | "off" | "no" | "0") => {}
            "replication" if value == "database" => request.is_replication = true,
            "replication" => {
                return Err(error!(FEATURE_NOT_SUPPORTED, "physical replication is not supported")
                    .with_hint(
                        "For logical replication, name a database and connect with replication=database.",
                    ));
            }
            _ if name.starts_with("_pq_.") => extensions.push(name),
            _ => named.push((name, value)),
        }
    }
    request.settings.extend(named);
    if startup.protocol_number_minor > 0 || !extensions.is_empty() {
        wire.send_message(&NegotiateProtocolVersion::new(PROTOCOL_3_0, extensions))?;
    }
    if request.user.is_empty() {
        bail!(INVALID_AUTHORIZATION_SPECIFICATION, "no PostgreSQL user name specified in startup packet");
    } else if request.database.is_empty() {
        request.database = request.user.clone();
    }
    Ok(request)
}

/// Reads `-c name=value` and `--name=value`, separated by spaces that no backslash escapes.
fn parse_options(options: &str) -> Result<Vec<(String, String)>> {
    let (mut words, mut characters) = (vec![String::new()], options.chars());
    while let Some(character) = characters.next() {
        match (character, words.last_mut()) {
            ('\\', Some(word)) => word.extend(characters.next()),
            (character, Some(word)) if !character.is_whitespace() => word.push(character),
            _ => words.push(String::new()),
        }
    }
    let (mut words, mut settings) = (words.iter().filter(|word| !word.is_empty()), Vec::new());
    while let Some(word) = words.next() {
        let assignment = match word.as_str() {
            "-c" => words.next().map(String::as_str),
            _ => word.strip_prefix("--").or_else(|| word.strip_prefix("-c")),
        };
        let Some((name, value)) = assignment.and_then(|assignment| assignment.split_once('=')) else {
            bail!(SYNTAX_ERROR, "invalid command-line argument for server process: {word}");
        };
        settings.push((name.replace('-', "_"), value.to_owned()));
    }
    Ok(settings)
}

#[cfg(test)]
mod tests {
    use super::parse_options;

    #[test]
    fn options_have_three_spellings_and_escaped_spaces() {
        let settings = parse_options(r" -c a=1  -cb=x\ y --lock-timeout=2s").unwrap();
        let settings: Vec<_> = settings.iter().map(|(name, value)| format!("{name}:{value}")).collect();
        assert_eq!(settings, ["a:1", "b:x y", "lock_timeout:2s"]);
        assert!(parse_options("-c a").is_err() && parse_options("-x").is_err());
    }
}
