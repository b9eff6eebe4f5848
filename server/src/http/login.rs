//! Who may see the console: whoever could log in to SQL from the same address, as the same role.
//!
//! The browser sends the password with every request (RFC 7617), so there is no session to steal or to
//! outlive the role. Unlike SCRAM that reveals the password, so it is asked for only over TLS or loopback.

use std::net::IpAddr;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use hyper::http::request::Parts;
use hyper::http::uri::Authority as Host;
use hyper::{StatusCode, header};
use quorate_catalog::{Authority, Catalog, oids};
use quorate_session::may_connect;

use super::{Client, Response, text, with_header};
use crate::admission::accepts_proof;
use crate::host_rules::Attempt;
use crate::protocol::Gate;

pub(super) enum Refusal {
    NeedsTls(Host),
    NeedsPassword,
    Forbidden(&'static str),
}

impl Refusal {
    pub(super) fn response(self) -> Response {
        match self {
            Self::NeedsTls(host) => {
                let response =
                    text(StatusCode::TEMPORARY_REDIRECT, "the console needs HTTPS, on this same port");
                with_header(response, header::LOCATION, &format!("https://{host}/"))
            }
            Self::NeedsPassword => {
                let response = text(StatusCode::UNAUTHORIZED, "log in with the name and password of a role");
                with_header(response, header::WWW_AUTHENTICATE, "Basic realm=\"Quorate\", charset=\"UTF-8\"")
            }
            Self::Forbidden(reason) => text(StatusCode::FORBIDDEN, reason),
        }
    }
}

pub(super) async fn admit(
    gate: &Gate,
    catalog: &Catalog,
    request: &Parts,
    client: Client,
) -> Result<Authority, Refusal> {
    let host = request.headers.get(header::HOST).and_then(|host| Host::try_from(host.as_bytes()).ok());
    let host = host.ok_or(Refusal::Forbidden("the request names no host"))?;
    let admission = gate.admission();
    if !client.is_encrypted && (admission.requires_tls || !client.address.ip().to_canonical().is_loopback()) {
        return Err(Refusal::NeedsTls(host));
    }
    let credentials = credentials(request);
    let first_user = catalog.role(oids::POSTGRES_ROLE).map_or("", |role| &role.name);
    let user = credentials.as_ref().map_or(first_user, |(user, _)| user);
    let role = catalog.role_named(user);
    // An unknown role goes through the same steps, so that the time taken does not give it away.
    let open = catalog
        .databases()
        .filter(|database| role.is_none_or(|role| may_connect(catalog, role, database).is_ok()));
    let mut demands = open.filter_map(|database| {
        let attempt = Attempt {
            address: client.address.ip(),
            is_encrypted: client.is_encrypted,
            database: &database.name,
            user,
        };
        admission.verifier(catalog, &attempt, None).ok()
    });
    let demand = demands.next().ok_or(Refusal::NeedsPassword)?;
    drop(demands);
    if let Some(verifier) = demand {
        let (_, password) = credentials.clone().ok_or(Refusal::NeedsPassword)?;
        let is_right =
            tokio::task::spawn_blocking(move || verifier.accepts(&password)).await.unwrap_or(false);
        if !accepts_proof(catalog, user, client.address, is_right) {
            return Err(Refusal::NeedsPassword);
        }
    } else if !is_this_machine(host.host()) {
        // Or any web site could read the console, by pointing a name of its own at the loopback address.
        return Err(Refusal::Forbidden("without a password, the console answers only to localhost"));
    }
    Ok(catalog.authority(role.ok_or(Refusal::NeedsPassword)?.id, oids::EVERY_DATABASE))
}

fn credentials(request: &Parts) -> Option<(String, String)> {
    let (scheme, encoded) = request.headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    let decoded = String::from_utf8(BASE64_STANDARD.decode(encoded.trim()).ok()?).ok()?;
    let (user, password) = decoded.split_once(':')?;
    scheme.eq_ignore_ascii_case("basic").then(|| (user.to_owned(), password.to_owned()))
}

fn is_this_machine(host: &str) -> bool {
    let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
    address.map_or(host.eq_ignore_ascii_case("localhost"), |address| address.is_loopback())
}
