//! The server's side of SCRAM-SHA-256 (RFC 5802), with channel binding over TLS.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::BytesMut;
use pgwire::messages::startup::{
    Authentication, MESSAGE_TYPE_BYTE_PASSWORD_MESSAGE_FAMILY, SASLInitialResponse,
};
use pgwire::messages::{DecodeContext, Message};
use quorate_context::password::{Verifier, random_bytes};
use quorate_session::Client;
use quorate_values::{Error, Result, bail, error};

use super::wire::Wire;

const MECHANISM: &str = "SCRAM-SHA-256";
const BOUND_MECHANISM: &str = "SCRAM-SHA-256-PLUS";
const BOUND_FLAG: &str = "p=tls-server-end-point";
const MAX_MESSAGE_BYTES: usize = 4096;
const NONCE_BYTES: usize = 18;

fn malformed() -> Error {
    error!(PROTOCOL_VIOLATION, "malformed SCRAM message")
}

fn ask(wire: &mut Wire, question: &Authentication) -> Result<Vec<u8>> {
    wire.send_message(question)?;
    wire.flush()?;
    let mut body = Vec::new();
    match wire.receive(MAX_MESSAGE_BYTES, &mut body)? {
        MESSAGE_TYPE_BYTE_PASSWORD_MESSAGE_FAMILY => Ok(body),
        kind => bail!(PROTOCOL_VIOLATION, "expected SASL response, got message type {kind}"),
    }
}

/// Returns whether the client knows the password behind `verifier`. `binding` is that of the connection's certificate.
pub fn authenticate(wire: &mut Wire, verifier: &Verifier, binding: Option<&[u8]>) -> Result<bool> {
    let offered = binding.map(|_| BOUND_MECHANISM).into_iter().chain([MECHANISM]);
    let body = ask(wire, &Authentication::SASL(offered.map(str::to_owned).collect()))?;
    let initial = SASLInitialResponse::decode_body(
        &mut BytesMut::from(&body[..]),
        body.len() + 4,
        &DecodeContext::default(),
    );
    let initial = initial.map_err(|_| malformed())?;
    let first = std::str::from_utf8(initial.data.as_deref().unwrap_or_default()).map_err(|_| malformed())?;
    let (flag, first_bare, client_nonce) = parse_first(first).ok_or_else(malformed)?;
    let bound = match (initial.auth_method.as_str(), flag, binding) {
        (BOUND_MECHANISM, BOUND_FLAG, Some(binding)) => binding,
        (MECHANISM, "n", _) | (MECHANISM, "y", None) => &[],
        // The client would have bound the exchange, so the offer was removed on its way.
        (MECHANISM, "y", Some(_)) => {
            bail!(INVALID_AUTHORIZATION_SPECIFICATION, "SCRAM channel binding negotiation error")
        }
        (MECHANISM, ..) | (BOUND_MECHANISM, _, Some(_)) => return Err(malformed()),
        _ => bail!(PROTOCOL_VIOLATION, "client selected an invalid SASL authentication mechanism"),
    };

    let nonce = format!("{client_nonce}{}", BASE64_STANDARD.encode(random_bytes::<NONCE_BYTES>()));
    let challenge =
        format!("r={nonce},s={},i={}", BASE64_STANDARD.encode(&verifier.salt), verifier.iterations);
    let last = ask(wire, &Authentication::SASLContinue(challenge.clone().into()))?;
    let last = std::str::from_utf8(&last).map_err(|_| malformed())?;
    let (last_bare, channel, proof) = parse_last(last, &nonce).ok_or_else(malformed)?;
    if channel != [flag.as_bytes(), b",,", bound].concat() {
        bail!(INVALID_AUTHORIZATION_SPECIFICATION, "SCRAM channel binding check failed");
    }

    let Some(signature) = verifier.verify(format!("{first_bare},{challenge},{last_bare}").as_bytes(), &proof)
    else {
        return Ok(false);
    };
    let confirmation = format!("v={}", BASE64_STANDARD.encode(signature));
    wire.send_message(&Authentication::SASLFinal(confirmation.into())).map(|()| true)
}

/// Returns the channel binding flag, the message without its header, and the client's nonce.
fn parse_first(message: &str) -> Option<(&str, &str, &str)> {
    let (flag, rest) = message.split_once(',')?;
    let bare = rest.strip_prefix(',')?;
    let mut attributes = bare.split(',');
    attributes.next()?.strip_prefix("n=")?;
    Some((flag, bare, attributes.next()?.strip_prefix("r=")?))
}

/// Returns the message without its proof, the channel as the client sees it, and the proof.
fn parse_last<'a>(message: &'a str, nonce: &str) -> Option<(&'a str, Vec<u8>, Vec<u8>)> {
    let (bare, proof) = message.rsplit_once(",p=")?;
    let mut attributes = bare.split(',');
    let channel = BASE64_STANDARD.decode(attributes.next()?.strip_prefix("c=")?).ok()?;
    (attributes.next()?.strip_prefix("r=")? == nonce).then_some((
        bare,
        channel,
        BASE64_STANDARD.decode(proof).ok()?,
    ))
}
