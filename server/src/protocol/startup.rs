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
use quorate_catalog::{Catalog, oids};
use quorate_context::password::{Verifier, random_bytes};
use quorate_context::{LoginCatalog, SqlNode};
use quorate_fiber as fiber;
use quorate_session::{Client, Login, Session};
use quorate_storage::descriptors::Purpose;
use quorate_values::datetime::Timestamp;
use quorate_values::{Result, bail, error};
use tokio_rustls::TlsAcceptor;

use super::reader::Reader;
use super::scram;
use super::wire::Wire;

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
    pub tls: TlsAcceptor,
    pub requires_tls: bool,
    requires_password: bool,
    pub is_witness: bool,
    decoy_secret: [u8; 32],
}

#[derive(Default)]
struct Request {
    user: String,
    database: String,
    settings: Vec<(String, String)>,
}

impl Gate {
    pub fn new(tls: TlsAcceptor, requires_tls: bool, requires_password: bool, is_witness: bool) -> Self {
        Self {
            node: OnceLock::new(),
            tls,
            requires_tls,
            requires_password,
            is_witness,
            decoy_secret: random_bytes(),
        }
    }

    /// `None` if the client came only to cancel a statement.
    pub(super) fn admit(&self, wire: &mut Wire, client: SocketAddr) -> Result<Option<Session>> {
        let has_room = Purpose::Session.may_keep(&wire.socket.descriptor);
        let timeout = if has_room { LOGIN_TIMEOUT } else { REFUSAL_TIMEOUT };
        wire.socket.deadline = Some(Box::pin(tokio::time::sleep(timeout)));
        let Some(request) = self.read_request(wire)? else { return Ok(None) };
        if !has_room {
            return Err(error!(TOO_MANY_CONNECTIONS, "{NO_ROOM}")
                .with_hint("The node is near its limit on open files. Raise that, as with ulimit -n."));
        }
        let encrypted = wire.socket.is_encrypted;
        if self.requires_tls && !encrypted {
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
        self.authenticate(wire, &catalog, &request.user, client)?;
        wire.send_message(&Authentication::Ok)?;

        let Request { user, database, settings } = &request;
        let mut session = Session::open(
            node,
            &Login { catalog: &catalog, is_catalog_current, user, database, settings, client, encrypted },
        )?;
        let backend = session.backend().clone();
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

    fn read_request(&self, wire: &mut Wire) -> Result<Option<Request>> {
        let mut has_asked_for_gss = false;
        loop {
            let (length, mut body) = (wire.socket.read_array()?, Vec::new());
            wire.socket.read_body(length, MAX_STARTUP_BYTES, &mut body)?;
            let mut reader = Reader::new(&body, Default::default());
            match reader.integer()? {
                SslRequest::BODY_MAGIC_NUMBER if !wire.socket.is_encrypted => {
                    wire.socket.output.push(b'S');
                    wire.flush()?;
                    wire.socket.start_tls(&self.tls)?;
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

    fn authenticate(&self, wire: &mut Wire, catalog: &Catalog, user: &str, client: SocketAddr) -> Result<()> {
        let Some(verifier) = self.verifier(catalog, user, client) else { return Ok(()) };
        if !Self::accepts_proof(catalog, user, client, scram::authenticate(wire, &verifier)?) {
            bail!(INVALID_PASSWORD, "password authentication failed for user \"{user}\"");
        }
        Ok(())
    }

    /// What the client must satisfy, if anything. A role with a password must always prove it. One without
    /// gets in only from this machine, and only while `postgres` has none either.
    pub fn verifier(&self, catalog: &Catalog, user: &str, client: SocketAddr) -> Option<Verifier> {
        let stored = catalog.role_named(user).and_then(|role| role.verifier.as_deref());
        let is_open = !self.requires_password
            && catalog.role(oids::POSTGRES_ROLE).is_some_and(|role| role.verifier.is_none());
        if stored.is_none() && is_open && client.ip().to_canonical().is_loopback() {
            return None;
        }
        Some(stored.and_then(Verifier::parse).unwrap_or_else(|| Verifier::decoy(&self.decoy_secret, user)))
    }

    /// Whether the password was right and has not expired. Logs a failure.
    pub fn accepts_proof(catalog: &Catalog, user: &str, client: SocketAddr, is_right: bool) -> bool {
        let expiry = catalog.role_named(user).and_then(|role| role.valid_until);
        let is_accepted = is_right && expiry.is_none_or(|until| Timestamp(until) >= Timestamp::now());
        if !is_accepted {
            tracing::warn!(%client, ?user, "password authentication failed");
        }
        is_accepted
    }
}

fn interpret(startup: Startup, wire: &mut Wire) -> Result<Request> {
    let (mut request, mut extensions, mut named) = (Request::default(), Vec::new(), Vec::new());
    for (name, value) in startup.parameters {
        match name.as_str() {
            "user" => request.user = value,
            "database" => request.database = value,
            "options" => request.settings = parse_options(&value)?,
            "replication" if matches!(value.as_str(), "false" | "off" | "no" | "0") => {}
            "replication" => bail!(FEATURE_NOT_SUPPORTED, "replication connections are not supported"),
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
