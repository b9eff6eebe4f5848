//! Connecting to a server as libpq would: by `--url` in either form, then by the `PG*` variables.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context as Task, Poll};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_postgres::config::SslMode;
use tokio_postgres::tls::{ChannelBinding, MakeTlsConnect, TlsConnect, TlsStream};
use tokio_postgres::{Client, Config, Socket};
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use tokio_rustls::rustls::crypto::{self, WebPkiSupportedAlgorithms};
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use tokio_rustls::rustls::{self, ClientConfig, DigitallySignedStruct, SignatureScheme};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// A server to connect to.
#[derive(Clone)]
pub struct Target(Config);

impl Target {
    pub fn new(url: Option<&str>) -> Result<Self> {
        let url = url.unwrap_or_default();
        let mut config: Config = url.parse().context("--url is not a connection string")?;
        let variable = |name| std::env::var(name).ok().filter(|value| !value.is_empty());
        if config.get_hosts().is_empty() && config.get_hostaddrs().is_empty() {
            for host in variable("PGHOST").as_deref().unwrap_or("127.0.0.1").split(',') {
                config.host(host);
            }
        }
        if let (Some(ports), []) = (variable("PGPORT"), config.get_ports()) {
            for port in ports.split(',') {
                config.port(port.parse().context("PGPORT is not a port")?);
            }
        }
        if config.get_user().is_none() {
            config.user(variable("PGUSER").as_deref().unwrap_or("postgres"));
        }
        if let (Some(password), None) = (variable("PGPASSWORD"), config.get_password()) {
            config.password(password);
        }
        if let (Some(database), None) = (variable("PGDATABASE"), config.get_dbname()) {
            config.dbname(database);
        }
        if let (Some(options), None) = (variable("PGOPTIONS"), config.get_options()) {
            config.options(options);
        }
        if let Some(mode) = variable("PGSSLMODE").filter(|_| !url.contains("sslmode")) {
            config.ssl_mode(match mode.as_str() {
                "disable" => SslMode::Disable,
                "allow" | "prefer" => SslMode::Prefer,
                "require" => SslMode::Require,
                _ => anyhow::bail!("PGSSLMODE={mode} is not supported: use disable, prefer or require"),
            });
        }
        if config.get_connect_timeout().is_none() {
            config.connect_timeout(CONNECT_TIMEOUT);
        }
        Ok(Self(config))
    }

    /// Has the hosts tried in random order from now on.
    pub fn shuffle_hosts(&mut self) {
        self.0.load_balance_hosts(tokio_postgres::config::LoadBalanceHosts::Random);
    }

    /// The connection runs as a task of the current runtime until the client is dropped.
    pub async fn connect(&self) -> Result<Client> {
        let connected = self.0.connect(Tls::new()?).await.map_err(explain);
        let (client, connection) = connected.context("cannot connect. Check --url and the PG* variables")?;
        tokio::spawn(connection);
        Ok(client)
    }
}

/// A server's error with its detail and hint, or a connection's with its cause.
pub fn explain(error: tokio_postgres::Error) -> anyhow::Error {
    let Some(refusal) = error.as_db_error() else { return error.into() };
    let parts = [Some(refusal.message()), refusal.detail(), refusal.hint()];
    anyhow!("{}", parts.into_iter().flatten().collect::<Vec<_>>().join("\n  "))
}

/// Runs a command that talks to a server.
pub fn block_on<T>(command: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(command)
}

/// Encryption as `sslmode=require` means it: the certificate is not checked against any authority.
#[derive(Clone)]
struct Tls(TlsConnector);

impl Tls {
    fn new() -> Result<Self> {
        let provider = crate::tls::provider();
        let verifier = Arc::new(AnyCertificate(provider.signature_verification_algorithms));
        let config = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
        let config = config.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth();
        Ok(Self(Arc::new(config).into()))
    }
}

struct Handshake(TlsConnector, String);

struct Encrypted(tokio_rustls::client::TlsStream<Socket>);

impl MakeTlsConnect<Socket> for Tls {
    type Stream = Encrypted;
    type TlsConnect = Handshake;
    type Error = io::Error;

    fn make_tls_connect(&mut self, host: &str) -> io::Result<Handshake> {
        Ok(Handshake(self.0.clone(), host.to_owned()))
    }
}

impl TlsConnect<Socket> for Handshake {
    type Stream = Encrypted;
    type Error = io::Error;
    type Future = Pin<Box<dyn Future<Output = io::Result<Encrypted>> + Send>>;

    fn connect(self, socket: Socket) -> Self::Future {
        Box::pin(async move {
            let name = ServerName::try_from(self.1).map_err(io::Error::other)?;
            self.0.connect(name, socket).await.map(Encrypted)
        })
    }
}

impl TlsStream for Encrypted {
    fn channel_binding(&self) -> ChannelBinding {
        ChannelBinding::none()
    }
}

impl AsyncRead for Encrypted {
    fn poll_read(
        mut self: Pin<&mut Self>,
        task: &mut Task<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(task, into)
    }
}

impl AsyncWrite for Encrypted {
    fn poll_write(mut self: Pin<&mut Self>, task: &mut Task<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(task, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, task: &mut Task<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(task)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, task: &mut Task<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(task)
    }
}

#[derive(Debug)]
struct AnyCertificate(WebPkiSupportedAlgorithms);

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _certificate: &CertificateDer<'_>,
        _intermediates: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp: &[u8],
        _now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.0)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}
