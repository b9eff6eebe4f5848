//! What a client must prove to be let in, by the files that SIGHUP has read again.

use std::net::SocketAddr;

use anyhow::Context;
use quorate_catalog::{Catalog, oids};
use quorate_context::password::{Verifier, random_bytes};
use quorate_tools::tls::common_name;
use quorate_values::datetime::Timestamp;
use quorate_values::{Result, bail};

use crate::host_rules::{Attempt, CertificateCheck, HostRules, Method};
use crate::options::StartOptions;
use crate::tls::Tls;

pub struct Admission {
    pub tls: Tls,
    pub requires_tls: bool,
    requires_password: bool,
    rules: Option<HostRules>,
    decoy_secret: [u8; 32],
}

impl Admission {
    pub fn load(options: &StartOptions, requires_password: bool) -> anyhow::Result<Self> {
        let read_rules = |path: &std::path::PathBuf| {
            let file = std::fs::read(path).map_err(anyhow::Error::from);
            let rules = file
                .and_then(|file| HostRules::parse(&String::from_utf8_lossy(&file), options.tls_ca.is_some()));
            rules.with_context(|| format!("cannot use --hba-file {}", path.display()))
        };
        Ok(Self {
            tls: Tls::load(options)?,
            requires_tls: options.require_tls,
            requires_password,
            rules: options.hba_file.as_ref().map(read_rules).transpose()?,
            decoy_secret: random_bytes(),
        })
    }

    /// Keeps the decoys, since a salt that changed would show that its role does not exist.
    pub fn reload(&self, options: &StartOptions) -> anyhow::Result<Self> {
        Ok(Self { decoy_secret: self.decoy_secret, ..Self::load(options, self.requires_password)? })
    }

    /// The password that the client must still prove, if any. `certificate` is one that the handshake has verified.
    pub fn verifier(
        &self,
        catalog: &Catalog,
        attempt: &Attempt,
        certificate: Option<&[u8]>,
    ) -> Result<Option<Verifier>> {
        let stored = catalog.role_named(attempt.user).and_then(|role| role.verifier.as_deref());
        let needs_password = match &self.rules {
            Some(rules) => apply(rules, catalog, attempt, certificate)?,
            // A role without a password gets in only from this machine, and only while `postgres` has none either.
            None => {
                let is_open = !self.requires_password
                    && catalog.role(oids::POSTGRES_ROLE).is_some_and(|role| role.verifier.is_none());
                !(stored.is_none() && is_open && attempt.address.to_canonical().is_loopback())
            }
        };
        let decoy = || Verifier::decoy(&self.decoy_secret, attempt.user);
        Ok(needs_password.then(|| stored.and_then(Verifier::parse).unwrap_or_else(decoy)))
    }
}

/// Whether the rules let the client go on only with a password.
fn apply(
    rules: &HostRules,
    catalog: &Catalog,
    attempt: &Attempt,
    certificate: Option<&[u8]>,
) -> Result<bool> {
    let Attempt { address, user, database, is_encrypted } = attempt;
    let demand = rules.demand(attempt, catalog);
    let Some(demand) = demand.filter(|demand| demand.method != Method::Reject) else {
        let verdict =
            if demand.is_some() { "pg_hba.conf rejects connection" } else { "no pg_hba.conf entry" };
        let (host, encryption) =
            (address.to_canonical(), if *is_encrypted { "SSL encryption" } else { "no encryption" });
        bail!(
            INVALID_AUTHORIZATION_SPECIFICATION,
            "{verdict} for host \"{host}\", user \"{user}\", database \"{database}\", {encryption}"
        );
    };
    match (demand.certificate, certificate) {
        (CertificateCheck::Authority | CertificateCheck::Name, None) => {
            bail!(INVALID_AUTHORIZATION_SPECIFICATION, "connection requires a valid client certificate")
        }
        (CertificateCheck::Name, Some(certificate)) if common_name(certificate).as_deref() != Some(*user) => {
            bail!(
                INVALID_AUTHORIZATION_SPECIFICATION,
                "certificate authentication failed for user \"{user}\""
            )
        }
        _ => Ok(demand.method == Method::Password),
    }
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
