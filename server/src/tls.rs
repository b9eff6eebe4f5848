//! The certificate that clients are shown: the operator's, or one generated on first start.

use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use quorate_context::password::random_bytes;
use quorate_context::{ClientCertificate, Encryption};
use quorate_tools::tls::{Identity, channel_binding, provider, read_certificates};
use rcgen::{CertificateParams, DnType, KeyPair};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{RootCertStore, ServerConfig, ServerConnection};

use crate::options::StartOptions;

const GENERATED_CERTIFICATE: &str = "server.crt";
const GENERATED_KEY: &str = "server.key";

pub struct Tls {
    /// Asks for a client's certificate, if there is an authority to check it by.
    pub sql: TlsAcceptor,
    /// Never asks, since a browser would trouble its user.
    pub http: TlsAcceptor,
    pub channel_binding: Option<Vec<u8>>,
}

impl Tls {
    pub fn load(options: &StartOptions) -> Result<Self> {
        let (identity, origin) = match (&options.tls_cert, &options.tls_key) {
            (Some(certificate), Some(key)) => {
                (Identity::read(certificate, key), "check --tls-cert and --tls-key")
            }
            _ => (generated(options), "cannot use the generated certificate"),
        };
        let Identity { chain, key } = identity.context(origin)?;
        let acceptor = |authorities: Option<&PathBuf>| {
            let config =
                ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
            let config = match authorities {
                Some(path) => {
                    let roots = read_authorities(path).context("check --tls-ca")?;
                    let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider());
                    config.with_client_cert_verifier(verifier.allow_unauthenticated().build()?)
                }
                None => config.with_no_client_auth(),
            };
            anyhow::Ok(TlsAcceptor::from(Arc::new(
                config.with_single_cert(chain.clone(), key.clone_key()).context(origin)?,
            )))
        };
        let (sql, http) = (acceptor(options.tls_ca.as_ref())?, acceptor(None)?);
        Ok(Self { sql, http, channel_binding: channel_binding(&chain[0]) })
    }
}

/// What `pg_stat_ssl` shows of a connection. Ciphers have their standard names, not OpenSSL's.
pub fn describe(connection: &ServerConnection) -> Option<Encryption> {
    let version = connection.protocol_version()?.as_str()?.replace('_', ".");
    let cipher = connection.negotiated_cipher_suite()?.suite().as_str()?.replace("TLS13_", "TLS_");
    let certificate = connection.peer_certificates().and_then(|chain| chain.first());
    let client = certificate
        .and_then(|certificate| quorate_tools::tls::describe(certificate))
        .map(|(subject, serial, issuer)| ClientCertificate { subject, serial, issuer });
    Some(Encryption { version, bits: if cipher.contains("AES_128") { 128 } else { 256 }, cipher, client })
}

fn read_authorities(path: &Path) -> Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    read_certificates(path)?.into_iter().try_for_each(|certificate| roots.add(certificate))?;
    Ok(roots)
}

fn generated(options: &StartOptions) -> Result<Identity> {
    let (certificate, key) = (options.data.join(GENERATED_CERTIFICATE), options.data.join(GENERATED_KEY));
    // A pair that a crash left incomplete is simply replaced.
    Identity::read(&certificate, &key).or_else(|_| {
        let mut parameters = CertificateParams::new(options.host_names())?;
        // A client looks a root up by its subject, so it can trust several nodes only if theirs differ.
        let subject = format!("Quorate node {:016x}", u64::from_ne_bytes(random_bytes()));
        parameters.distinguished_name.push(DnType::CommonName, subject);
        let signing_key = KeyPair::generate()?;
        // Until the new one is whole, the old certificate must not pass for the new key's.
        write(&certificate, "")?;
        write(&key, &signing_key.serialize_pem())?;
        write(&certificate, &parameters.self_signed(&signing_key)?.pem())?;
        Identity::read(&certificate, &key)
    })
}

fn write(path: &Path, contents: &str) -> Result<()> {
    let file = std::fs::File::options().write(true).create(true).truncate(true).mode(0o600).open(path);
    file.and_then(|mut file| file.write_all(contents.as_bytes()).and_then(|()| file.sync_all()))
        .with_context(|| format!("cannot write {}", path.display()))
}
