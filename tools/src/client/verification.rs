//! What libpq's `ssl*` parameters ask of a connection: how far the server is verified, and the client's certificate.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use tokio_postgres::config::SslMode;
use tokio_rustls::rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use tokio_rustls::rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use tokio_rustls::rustls::crypto::{self, WebPkiSupportedAlgorithms};
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::ParsedCertificate;
use tokio_rustls::rustls::version::{TLS12, TLS13};
use tokio_rustls::rustls::{
    self, CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
};

use super::parameters::{HomeFile, Parameters};
use crate::tls::{self, Identity};

const VERSIONS: [&str; 4] = ["TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3"];

/// Takes the parameters that concern TLS.
pub(super) fn configure(parameters: &mut Parameters, home_file: HomeFile) -> Result<(SslMode, ClientConfig)> {
    let has_system_roots = parameters.get("sslrootcert") == Some("system");
    parameters.set_default("sslmode", if has_system_roots { "verify-full" } else { "prefer" });
    let mode = parameters.take("sslmode").unwrap_or_default();
    let (encryption, needs_roots) = match mode.as_str() {
        "disable" => (SslMode::Disable, false),
        "allow" | "prefer" => (SslMode::Prefer, false),
        "require" => (SslMode::Require, false),
        "verify-ca" | "verify-full" => (SslMode::Require, true),
        _ => bail!("sslmode must be disable, allow, prefer, require, verify-ca or verify-full"),
    };
    ensure!(!has_system_roots || mode == "verify-full", "sslrootcert=system needs sslmode=verify-full");
    let mut file = |key, usual| {
        let path =
            parameters.take(key).map(PathBuf::from).or_else(|| home_file(usual).filter(|path| path.exists()));
        path.filter(|_| encryption != SslMode::Disable)
    };
    let (roots, certificate) =
        (file("sslrootcert", ".postgresql/root.crt"), file("sslcert", ".postgresql/postgresql.crt"));
    let key = file("sslkey", ".postgresql/postgresql.key");
    let authorities = match roots.filter(|_| encryption == SslMode::Require) {
        Some(_) if has_system_roots => Some(rustls_native_certs::load_native_certs().certs),
        Some(path) => Some(tls::read_certificates(&path)?),
        None if needs_roots => {
            bail!("sslmode={mode} needs sslrootcert: a file of certificates, or \"system\"")
        }
        None => None,
    };

    let provider = tls::provider();
    let verifier =
        Verifier::new(authorities, mode == "verify-full", provider.signature_verification_algorithms);
    let config =
        ClientConfig::builder_with_provider(provider).with_protocol_versions(&versions(parameters)?)?;
    let config = config.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
    let config = match certificate {
        Some(certificate) => {
            let key: &Path = key.as_ref().context("sslcert needs sslkey")?;
            let Identity { chain, key } = Identity::read(&certificate, key)?;
            config.with_client_auth_cert(chain, key)?
        }
        None => config.with_no_client_auth(),
    };
    Ok((encryption, config))
}

fn versions(parameters: &mut Parameters) -> Result<Vec<&'static rustls::SupportedProtocolVersion>> {
    let mut place = |key, usual| match parameters.take(key) {
        Some(name) => VERSIONS
            .iter()
            .position(|it| it.eq_ignore_ascii_case(&name))
            .with_context(|| format!("{key} is not a TLS version")),
        None => Ok(usual),
    };
    let allowed = place("ssl_min_protocol_version", 0)?..=place("ssl_max_protocol_version", 3)?;
    let spoken = [(3, &TLS13), (2, &TLS12)].into_iter().filter(|(place, _)| allowed.contains(place));
    Ok(spoken.map(|(_, version)| version).collect())
}

#[derive(Debug)]
struct Verifier {
    /// The certificates to trust, also as authorities. Without any list, every server is accepted.
    trusted: Option<(Vec<CertificateDer<'static>>, RootCertStore)>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    fn new(
        trusted: Option<Vec<CertificateDer<'static>>>,
        checks_name: bool,
        algorithms: WebPkiSupportedAlgorithms,
    ) -> Self {
        let trusted = trusted.map(|certificates| {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(certificates.iter().cloned());
            (certificates, roots)
        });
        Self { trusted, checks_name, algorithms }
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if let Some((listed, roots)) = &self.trusted {
            let parsed = ParsedCertificate::try_from(certificate)?;
            match verify_server_cert_signed_by_trust_anchor(
                &parsed,
                roots,
                intermediates,
                now,
                self.algorithms.all,
            ) {
                // OpenSSL marks a self-signed certificate as an authority, which the library takes for a misuse.
                Err(rustls::Error::InvalidCertificate(CertificateError::Other(_)))
                    if listed.iter().any(|listed| listed.as_ref() == certificate.as_ref()) => {}
                outcome => outcome?,
            }
            if self.checks_name {
                verify_server_name(&parsed, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
