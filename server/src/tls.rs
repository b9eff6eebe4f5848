//! The certificate that clients are shown: the operator's, or one generated on first start.

use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use quorate_tools::tls::provider;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::options::StartOptions;

const GENERATED_CERTIFICATE: &str = "server.crt";
const GENERATED_KEY: &str = "server.key";

pub fn acceptor(options: &StartOptions) -> Result<TlsAcceptor> {
    if let (Some(certificate), Some(key)) = (&options.tls_cert, &options.tls_key) {
        return load(certificate, key).context("check --tls-cert and --tls-key, which must be PEM files");
    }
    let (certificate, key) = (options.data.join(GENERATED_CERTIFICATE), options.data.join(GENERATED_KEY));
    // A pair that a crash left incomplete is simply replaced.
    load(&certificate, &key).or_else(|_| {
        let names = ["localhost", "127.0.0.1", "::1"].map(String::from);
        let generated = rcgen::generate_simple_self_signed(names)?;
        write(&key, &generated.signing_key.serialize_pem())?;
        write(&certificate, &generated.cert.pem())?;
        load(&certificate, &key)
    })
}

fn write(path: &Path, contents: &str) -> Result<()> {
    let file = std::fs::File::options().write(true).create(true).truncate(true).mode(0o600).open(path);
    file.and_then(|mut file| file.write_all(contents.as_bytes()))
        .with_context(|| format!("cannot write {}", path.display()))
}

fn load(certificate: &Path, key: &Path) -> Result<TlsAcceptor> {
    let unreadable = |path: &Path| format!("cannot read {}", path.display());
    let chain = CertificateDer::pem_file_iter(certificate).and_then(Iterator::collect);
    let chain = chain.with_context(|| unreadable(certificate))?;
    let key = PrivateKeyDer::from_pem_file(key).with_context(|| unreadable(key))?;
    let config = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
    Ok(Arc::new(config.with_no_client_auth().with_single_cert(chain, key)?).into())
}
