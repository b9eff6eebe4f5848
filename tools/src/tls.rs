//! The cryptography behind every TLS connection, as a client or as a server.

use std::sync::Arc;

use tokio_rustls::rustls::crypto::CryptoProvider;

#[expect(deprecated, reason = "ring lacks post-quantum key exchange, but the peer links use it too")]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(tokio_rustls::rustls::crypto::ring::default_provider())
}
