//! Connecting to a server as libpq would.

mod parameters;
mod publisher;
mod stream;
mod verification;

use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use tokio_postgres::{Client, Config};

use parameters::{HomeFile, Parameters, home_file};
pub use publisher::Publisher;
use stream::Tls;

const CONNECT_TIMEOUT_SECONDS: &str = "10";

/// A server to connect to.
#[derive(Clone)]
pub struct Target(Config, Tls);

impl Target {
    pub fn new(url: Option<&str>) -> Result<Self> {
        Self::with(Parameters::gather(url.unwrap_or_default())?, home_file)
    }

    /// The server that `text` names, without regard to this process's variables or home folder.
    pub fn isolated(text: &str) -> Result<(Self, Address)> {
        let parameters = Parameters::parse_strictly(text)?;
        Ok((Self::with(parameters.clone(), |_| None)?, Address::of(parameters)))
    }

    fn with(mut parameters: Parameters, home_file: HomeFile) -> Result<Self> {
        complete(&mut parameters, home_file);
        let (mode, tls) = verification::configure(&mut parameters, home_file)?;
        let mut spelled = String::new();
        for (key, value) in parameters.into_pairs() {
            if let Some((key, value)) = respell(&key, &value)? {
                spelled += &(spell(key, value) + " ");
            }
        }
        let mut config: Config = spelled.parse().context("the connection string is not valid")?;
        config.ssl_mode(mode);
        Ok(Self(config, Tls(Arc::new(tls).into())))
    }

    /// Has the hosts tried in random order from now on.
    pub fn shuffle_hosts(&mut self) {
        self.0.load_balance_hosts(tokio_postgres::config::LoadBalanceHosts::Random);
    }

    /// The connection runs as a task of the current runtime until the client is dropped.
    pub async fn connect(&self) -> Result<Client> {
        let connected = self.0.connect(self.1.clone()).await.map_err(explain);
        let (client, connection) = connected.context("cannot connect. Check --url and the PG* variables")?;
        tokio::spawn(connection);
        Ok(client)
    }
}

/// A connection string with its password kept apart.
pub struct Address {
    pub shown: String,
    pub password: Option<String>,
}

impl Address {
    /// Spells out what `url` means to this process, so that another program reaches the same server.
    pub fn resolve(url: Option<&str>) -> Result<Self> {
        let mut parameters = Parameters::gather(url.unwrap_or_default())?;
        complete(&mut parameters, home_file);
        Ok(Self::of(parameters))
    }

    fn of(mut parameters: Parameters) -> Self {
        let password = parameters.take("password");
        let pairs: Vec<_> = parameters.into_pairs().map(|(key, value)| spell(&key, &value)).collect();
        Self { shown: pairs.join(" "), password }
    }

    pub fn with_password(&self) -> String {
        let password = self.password.as_ref().map(|password| spell("password", password));
        format!("{} {}", self.shown, password.unwrap_or_default())
    }
}

/// Supplies the defaults, and the password from a file.
fn complete(parameters: &mut Parameters, home_file: HomeFile) {
    let host = parameters.get("hostaddr").unwrap_or("127.0.0.1").to_owned();
    parameters.set_default("host", &host);
    parameters.set_default("user", "postgres");
    parameters.set_default("connect_timeout", CONNECT_TIMEOUT_SECONDS);
    if let Some(name) = parameters.take("fallback_application_name") {
        parameters.set_default("application_name", &name);
    }
    parameters.use_password_file(home_file);
}

/// One parameter of a connection string.
fn spell(key: &str, value: &str) -> String {
    if !value.is_empty() && value.chars().all(|it| it.is_ascii_alphanumeric() || "._-,/:".contains(it)) {
        format!("{key}={value}")
    } else {
        format!("{key}='{}'", value.replace('\\', "\\\\").replace('\'', "\\'"))
    }
}

/// One of libpq's parameters as the client library takes it, or `None` if it makes no difference here.
fn respell<'a>(key: &'a str, value: &'a str) -> Result<Option<(&'a str, &'a str)>> {
    Ok(match (key, value) {
        ("keepalives_count", _) => Some(("keepalives_retries", value)),
        ("target_session_attrs", "primary") => Some((key, "read-write")),
        ("target_session_attrs", "standby") => Some((key, "read-only")),
        ("target_session_attrs", "prefer-standby")
        | ("gssencmode", "disable" | "prefer")
        | ("sslcertmode", "allow")
        | ("client_encoding" | "sslcompression" | "sslsni" | "krbsrvname" | "gsslib" | "gssdelegation", _) => {
            None
        }
        // To ignore any of these would leave out a check that the user asked for.
        (
            "gssencmode" | "sslcertmode" | "sslcrl" | "sslcrldir" | "sslpassword" | "require_auth"
            | "requirepeer",
            _,
        ) => {
            bail!("the connection parameter {key} is not supported")
        }
        _ => Some((key, value)),
    })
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
