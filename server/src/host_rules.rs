//! Who may connect from where, and how they must prove who they are, in the format of PostgreSQL's `pg_hba.conf`.
//!
//! The first rule that fits a connection decides, and one that none fits is refused. A file with a line that cannot be
//! obeyed is refused whole, since leaving a rule out could let in someone whom it would have stopped.

use std::net::IpAddr;

use anyhow::{Context, Result, anyhow, bail, ensure};
use ipnet::IpNet;
use quorate_catalog::{Catalog, oids};

pub struct HostRules(Vec<Rule>);

struct Rule {
    /// Whether the connection must be encrypted, or must not be.
    encryption: Option<bool>,
    databases: Vec<Word>,
    users: Vec<Word>,
    /// `None` for every address.
    network: Option<IpNet>,
    demand: Demand,
}

/// What a rule asks of a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Demand {
    pub method: Method,
    pub certificate: CertificateCheck,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Trust,
    Reject,
    Password,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CertificateCheck {
    None,
    /// The client has a certificate from a trusted authority.
    Authority,
    /// Its common name is also the role's name.
    Name,
}

pub struct Attempt<'a> {
    pub address: IpAddr,
    pub is_encrypted: bool,
    pub database: &'a str,
    pub user: &'a str,
}

#[derive(Default)]
struct Word {
    text: String,
    /// Quotes make a keyword a plain name.
    is_quoted: bool,
}

impl Word {
    fn keyword(&self) -> &str {
        if self.is_quoted { "" } else { &self.text }
    }
}

impl HostRules {
    /// `checks_certificates` says whether the node has an authority for clients' certificates.
    pub fn parse(file: &str, checks_certificates: bool) -> Result<Self> {
        let (mut rules, mut lines) = (Vec::new(), file.trim_start_matches('\u{feff}').lines().zip(1..));
        while let Some((first, number)) = lines.next() {
            let mut line = first.to_owned();
            while line.ends_with('\\') {
                line.pop();
                line.extend(lines.next().map(|(more, _)| more));
            }
            let rule = Rule::parse(&line, checks_certificates);
            rules.extend(rule.with_context(|| format!("line {number}"))?);
        }
        ensure!(!rules.is_empty(), "it has no rule for TCP connections, so nobody could connect");
        Ok(Self(rules))
    }

    pub fn demand(&self, attempt: &Attempt, catalog: &Catalog) -> Option<Demand> {
        self.0.iter().find(|rule| rule.fits(attempt, catalog)).map(|rule| rule.demand)
    }
}

impl Rule {
    /// `None` for a line that no connection to this server can fit.
    fn parse(line: &str, checks_certificates: bool) -> Result<Option<Self>> {
        let mut fields = split(line)?.into_iter();
        let Some(kind) = fields.next() else { return Ok(None) };
        let encryption = match single(kind)?.as_str() {
            "local" | "hostgssenc" => return Ok(None),
            "host" | "hostnogssenc" => None,
            "hostssl" => Some(true),
            "hostnossl" => Some(false),
            other => bail!("{other:?} is not a connection type"),
        };
        let mut next = |what: &str| fields.next().with_context(|| format!("it ends before its {what}"));
        let (databases, users) = (next("database")?, next("user")?);
        if let Some(word) = databases.iter().chain(&users).find(|word| word.keyword().starts_with(['@', '/']))
        {
            bail!("{:?}: files of names and regular expressions are not supported", word.text);
        }
        let address = single(next("address")?)?;
        let network = match (address.as_str(), address.parse::<IpAddr>()) {
            ("all", _) => None,
            (_, Ok(address)) => {
                let mask = single(next("mask")?)?.parse().context("an address needs a /length or a mask")?;
                Some(IpNet::with_netmask(address, mask).context("the mask does not fit the address")?)
            }
            (other, _) => Some(other.parse().map_err(|_| anyhow!("{other:?} is not an address such as 10.0.0.0/8. Host names, samehost and samenet are not supported"))?),
        };
        let (method, mut certificate) = match single(next("method")?)?.as_str() {
            "trust" => (Method::Trust, CertificateCheck::None),
            "reject" => (Method::Reject, CertificateCheck::None),
            "scram-sha-256" | "md5" | "password" => (Method::Password, CertificateCheck::None),
            "cert" => (Method::Trust, CertificateCheck::Name),
            other => bail!("the method {other:?} is not supported. Use scram-sha-256, cert, trust or reject"),
        };
        for option in fields {
            certificate = match single(option)?.as_str() {
                "clientcert=verify-full" => CertificateCheck::Name,
                "clientcert=verify-ca" if certificate == CertificateCheck::None => {
                    CertificateCheck::Authority
                }
                "clientname=CN" => certificate,
                other => bail!("the option {other:?} is not supported here"),
            };
        }
        if certificate != CertificateCheck::None {
            ensure!(encryption == Some(true), "only a hostssl rule can ask for a certificate");
            ensure!(checks_certificates, "it asks for a certificate, which needs --tls-ca");
        }
        Ok(Some(Self { encryption, databases, users, network, demand: Demand { method, certificate } }))
    }

    fn fits(&self, attempt: &Attempt, catalog: &Catalog) -> bool {
        let belongs_to = |group: &str| {
            let roles = catalog.role_named(attempt.user).zip(catalog.role_named(group));
            roles.is_some_and(|(member, group)| catalog.is_member(member.id, group.id, oids::EVERY_DATABASE))
        };
        let is_database = |word: &Word| match word.keyword() {
            "all" => true,
            "sameuser" => attempt.database == attempt.user,
            "samerole" | "samegroup" => belongs_to(attempt.database),
            // It stands for physical replication.
            "replication" => false,
            _ => word.text == attempt.database,
        };
        let is_user = |word: &Word| match word.keyword().strip_prefix('+') {
            Some(group) => belongs_to(group),
            None => word.keyword() == "all" || word.text == attempt.user,
        };
        self.encryption.is_none_or(|wanted| wanted == attempt.is_encrypted)
            && self.network.is_none_or(|network| network.contains(&attempt.address.to_canonical()))
            && self.databases.iter().any(is_database)
            && self.users.iter().any(is_user)
    }
}

fn single(mut field: Vec<Word>) -> Result<String> {
    ensure!(field.len() == 1, "only databases and users can be lists");
    Ok(field.remove(0).text)
}

/// A line's fields, each of which is a list of words with commas between them.
fn split(line: &str) -> Result<Vec<Vec<Word>>> {
    let (mut fields, mut characters, mut continues_list) =
        (Vec::<Vec<Word>>::new(), line.chars().peekable(), false);
    loop {
        while characters.next_if(|character| character.is_whitespace()).is_some() {}
        if matches!(characters.peek(), None | Some('#')) {
            return Ok(fields);
        }
        let (mut word, mut is_in_quotes) =
            (Word { is_quoted: characters.peek() == Some(&'"'), ..Word::default() }, false);
        while let Some(character) =
            characters.next_if(|c| is_in_quotes || !(c.is_whitespace() || matches!(c, ',' | '#')))
        {
            if character != '"' || is_in_quotes && characters.next_if_eq(&'"').is_some() {
                word.text.push(character);
            } else {
                is_in_quotes = !is_in_quotes;
            }
        }
        ensure!(!is_in_quotes, "a quote is never closed");
        match fields.last_mut() {
            Some(list) if continues_list => list.push(word),
            _ => fields.push(vec![word]),
        }
        continues_list = characters.next_if_eq(&',').is_some();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_rule_that_fits_decides() {
        let file = "\u{feff}# TYPE DATABASE USER\r\nlocal all all peer\r\n\
            host replication all all trust\n\
            hostnossl all all 10.0.0.0 255.0.0.0 reject # no plain text\n\
            host \"all\",sameuser a, \"b \"\"c\" \\\n 10.1.0.0/16 trust\n\
            hostssl shop all ::1/128 cert\n\
            host all all 10.0.0.0/8 md5";
        let rules = HostRules::parse(file, true).unwrap();
        for (address, is_encrypted, database, user, expected) in [
            ("10.1.2.3", false, "a", "a", Some(Method::Reject)),
            ("::ffff:10.1.2.3", true, "a", "a", Some(Method::Trust)),
            ("10.1.2.3", true, "all", "b \"c", Some(Method::Trust)),
            ("10.1.2.3", true, "shop", "a", Some(Method::Password)),
            ("::1", true, "shop", "z", Some(Method::Trust)),
            ("::1", false, "shop", "z", None),
            ("11.0.0.1", true, "replication", "a", None),
        ] {
            let attempt = Attempt { address: address.parse().unwrap(), is_encrypted, database, user };
            let demand = rules.demand(&attempt, &Catalog::default());
            assert_eq!(demand.map(|demand| demand.method), expected, "{address} {database} {user}");
        }
    }

    #[test]
    fn a_line_that_cannot_be_obeyed_is_named() {
        for (line, reason) in [
            ("host all all db.example.com md5", "Host names"),
            ("host all all 10.0.0.1 md5", "needs a /length"),
            ("host all all all ldap", "\"ldap\" is not supported"),
            ("host all @admins all trust", "files of names"),
            ("host all all all cert", "only a hostssl"),
            ("hostssl all all all md5 clientcert=verify-ca", "needs --tls-ca"),
            ("hostssl all all all cert map=m", "\"map=m\" is not supported"),
            ("host all \"a all trust", "never closed"),
            ("host all all", "ends before its address"),
        ] {
            let error = HostRules::parse(&format!("host all all all md5\n{line}"), false).err().unwrap();
            let message = format!("{error:#}");
            assert!(message.starts_with("line 2: ") && message.contains(reason), "{message}");
        }
    }
}
