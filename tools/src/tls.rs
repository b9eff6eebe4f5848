//! What every TLS connection shares, as a client or as a server: the cryptography, and reading certificates.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use ring::digest::{self, SHA256, SHA384, SHA512};
use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use x509_parser::oid_registry as oids;
use x509_parser::parse_x509_certificate;
use x509_parser::signature_algorithm::SignatureAlgorithm;
use x509_parser::x509::X509Version;

#[expect(deprecated, reason = "ring lacks post-quantum key exchange, but the peer links use it too")]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(tokio_rustls::rustls::crypto::ring::default_provider())
}

/// The certificates in a PEM file, of which there is at least one.
pub fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let certificates: Result<Vec<_>, _> = CertificateDer::pem_file_iter(path).and_then(Iterator::collect);
    let certificates = certificates.with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(!certificates.is_empty(), "{} holds no certificate in PEM", path.display());
    Ok(certificates)
}

/// A certificate chain with the key of its first member.
pub struct Identity {
    pub chain: Vec<CertificateDer<'static>>,
    pub key: PrivateKeyDer<'static>,
}

impl Identity {
    pub fn read(certificate: &Path, key: &Path) -> Result<Self> {
        let chain = read_certificates(certificate)?;
        check_supported(&chain[0]).with_context(|| format!("cannot use {}", certificate.display()))?;
        let unreadable = || format!("cannot read a key without a passphrase, in PEM, from {}", key.display());
        Ok(Self { chain, key: PrivateKeyDer::from_pem_file(key).with_context(unreadable)? })
    }
}

/// Names what the library would refuse without saying why.
fn check_supported(certificate: &[u8]) -> Result<()> {
    let (_, certificate) = parse_x509_certificate(certificate).context("it is not an X.509 certificate")?;
    ensure!(
        certificate.version() == X509Version::V3,
        "it is an X.509 version {} certificate, and only version 3 is supported. Issue it again with an extension, \
         such as subjectAltName",
        certificate.version().0.saturating_add(1)
    );
    let key = certificate.public_key();
    let parameters = key
        .algorithm
        .parameters
        .as_ref()
        .filter(|_| key.algorithm.algorithm == oids::OID_KEY_TYPE_EC_PUBLIC_KEY);
    let curve = parameters.and_then(|parameters| parameters.as_oid().ok());
    let kind = match (&key.algorithm.algorithm, curve) {
        (_, Some(curve)) if curve == oids::OID_EC_P256 || curve == oids::OID_NIST_EC_P384 => return Ok(()),
        (_, Some(curve)) if curve == oids::OID_NIST_EC_P521 => "on the curve P-521".to_owned(),
        (_, Some(curve)) => format!("on the curve {curve}"),
        (kind, _) if *kind == oids::OID_SIG_ED25519 => return Ok(()),
        (kind, _) if *kind == oids::OID_PKCS1_RSAENCRYPTION => match key.parsed()?.key_size() {
            2040..=4096 => return Ok(()),
            bits => format!("RSA of {bits} bits"),
        },
        (kind, _) => format!("of the kind {kind}"),
    };
    bail!("its key is {kind}, which is not supported. Use P-256, P-384, Ed25519, or RSA of 2048 to 4096 bits")
}

/// The common name of a certificate's subject.
pub fn common_name(certificate: &[u8]) -> Option<String> {
    let (_, certificate) = parse_x509_certificate(certificate).ok()?;
    let name = certificate.subject().iter_common_name().next()?;
    name.as_str().ok().map(str::to_owned)
}

/// A certificate's subject, its serial number in decimal, and its issuer. Names are written as `/O=Acme/CN=alice`.
pub fn describe(certificate: &[u8]) -> Option<(String, String, String)> {
    let (_, certificate) = parse_x509_certificate(certificate).ok()?;
    let written = |name: &x509_parser::x509::X509Name| -> String {
        let parts = name.iter_attributes().map(|part| {
            let kind =
                x509_parser::objects::oid2abbrev(part.attr_type(), x509_parser::objects::oid_registry());
            let kind = kind.map_or_else(|_| part.attr_type().to_id_string(), str::to_owned);
            format!("/{kind}={}", String::from_utf8_lossy(part.as_slice()).replace('\0', ""))
        });
        parts.collect()
    };
    Some((written(certificate.subject()), certificate.serial.to_string(), written(certificate.issuer())))
}

/// What binds a SCRAM exchange to a server's certificate: its `tls-server-end-point` (RFC 5929), which is its digest
/// by the hash of its own signature. A signature without a hash, as Ed25519's, gives none.
pub fn channel_binding(certificate: &[u8]) -> Option<Vec<u8>> {
    let (_, parsed) = parse_x509_certificate(certificate).ok()?;
    let named = match SignatureAlgorithm::try_from(&parsed.signature_algorithm) {
        Ok(SignatureAlgorithm::RSASSA_PSS(parameters)) => parameters.hash_algorithm_oid().to_owned(),
        _ => parsed.signature_algorithm.algorithm.to_owned(),
    };
    let hashes = [
        (
            &SHA256,
            [oids::OID_PKCS1_SHA256WITHRSA, oids::OID_SIG_ECDSA_WITH_SHA256, oids::OID_NIST_HASH_SHA256],
        ),
        (
            &SHA384,
            [oids::OID_PKCS1_SHA384WITHRSA, oids::OID_SIG_ECDSA_WITH_SHA384, oids::OID_NIST_HASH_SHA384],
        ),
        (
            &SHA512,
            [oids::OID_PKCS1_SHA512WITHRSA, oids::OID_SIG_ECDSA_WITH_SHA512, oids::OID_NIST_HASH_SHA512],
        ),
        // The standard replaces the broken hashes.
        (&SHA256, [oids::OID_PKCS1_SHA1WITHRSA, oids::OID_PKCS1_MD5WITHRSAENC, oids::OID_HASH_SHA1]),
    ];
    let (hash, _) = hashes.iter().find(|(_, names)| names.contains(&named))?;
    Some(digest::digest(hash, certificate).as_ref().to_vec())
}
