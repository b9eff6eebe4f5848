//! libpq's connection parameters: those of a string in either form, then of a service, then of the `PG*` variables.

use std::collections::BTreeMap;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use percent_encoding::percent_decode_str;

const VARIABLES: [(&str, &str); 20] = [
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("port", "PGPORT"),
    ("dbname", "PGDATABASE"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("passfile", "PGPASSFILE"),
    ("options", "PGOPTIONS"),
    ("application_name", "PGAPPNAME"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("sslmode", "PGSSLMODE"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcrl", "PGSSLCRL"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
    ("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("load_balance_hosts", "PGLOADBALANCEHOSTS"),
];

/// Finds a file in the home folder, if that is to be looked at.
pub(super) type HomeFile = fn(&str) -> Option<PathBuf>;

#[derive(Clone, Default)]
pub(super) struct Parameters(BTreeMap<String, String>);

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

pub(super) fn home_file(name: &str) -> Option<PathBuf> {
    variable("HOME").map(|home| PathBuf::from(home).join(name))
}

impl Parameters {
    pub fn gather(text: &str) -> Result<Self> {
        let mut parameters = Self::parse(text).context("--url is not a connection string")?;
        if let Some(service) = parameters.take("service").or_else(|| variable("PGSERVICE")) {
            parameters.add_service(&service)?;
        }
        for (key, name) in VARIABLES {
            variable(name).inspect(|value| parameters.set_default(key, value));
        }
        Ok(parameters)
    }

    /// Takes only what the text itself says.
    pub fn parse_strictly(text: &str) -> Result<Self> {
        ensure!(text.contains('=') || text.contains("://"), "a word has no \"=\" after it");
        let parameters = Self::parse(text)?;
        ensure!(parameters.get("service").is_none(), "the connection parameter service is not supported");
        Ok(parameters)
    }

    /// As for psql, text in neither form names a database.
    fn parse(text: &str) -> Result<Self> {
        let pairs = match text.strip_prefix("postgresql://").or_else(|| text.strip_prefix("postgres://")) {
            Some(rest) => parse_uri(rest)?,
            None if text.contains('=') => parse_keywords(text)?,
            None if text.contains("://") => bail!("it must begin with postgresql://"),
            None => vec![("dbname".to_owned(), text.trim().to_owned())],
        };
        Ok(Self(pairs.into_iter().filter(|(_, value)| !value.is_empty()).collect()))
    }

    fn add_service(&mut self, service: &str) -> Result<()> {
        let path = variable("PGSERVICEFILE").map(PathBuf::from).or_else(|| home_file(".pg_service.conf"));
        let path = path.with_context(|| format!("there is no file to define the service {service:?}"))?;
        let file =
            std::fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))?;
        let heading = format!("[{service}]");
        let mut lines =
            file.trim_start_matches('\u{feff}').lines().map(str::trim).skip_while(|line| *line != heading);
        ensure!(lines.next().is_some(), "{} does not define the service {service:?}", path.display());
        for line in lines.take_while(|line| !line.starts_with('[')).filter(|line| !line.starts_with('#')) {
            line.split_once('=').inspect(|(key, value)| self.set_default(key.trim(), value.trim()));
        }
        Ok(())
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.0.get(key).map(String::as_str)
    }

    pub fn take(&mut self, key: &str) -> Option<String> {
        self.0.remove(key)
    }

    pub fn set_default(&mut self, key: &str, value: &str) {
        self.0.entry(key.to_owned()).or_insert_with(|| value.to_owned());
    }

    pub fn into_pairs(self) -> impl Iterator<Item = (String, String)> {
        self.0.into_iter()
    }

    /// Supplies a missing password from the first line of the password file that fits one of the hosts.
    pub fn use_password_file(&mut self, home_file: HomeFile) {
        let path = self.take("passfile").map(PathBuf::from).or_else(|| home_file(".pgpass"));
        let Some(path) = path.filter(|_| self.get("password").is_none()) else { return };
        let (Ok(metadata), Ok(file)) = (path.metadata(), std::fs::read_to_string(&path)) else { return };
        if metadata.permissions().mode() & 0o077 != 0 {
            return eprintln!("quorate: {} is ignored, since other users can read it", path.display());
        }
        if let Some(password) = self.password_in(&file) {
            self.set_default("password", &password);
        }
    }

    fn password_in(&self, file: &str) -> Option<String> {
        let user = self.get("user")?;
        let ports = self.get("port").unwrap_or_default().split(',').cycle();
        let servers =
            self.get("host")?.split(',').zip(ports.map(|port| if port.is_empty() { "5432" } else { port }));
        let wanted: Vec<_> =
            servers.map(|(host, port)| [host, port, self.get("dbname").unwrap_or(user), user]).collect();
        file.lines().filter(|line| !line.starts_with('#')).map(split_password_line).find_map(|mut fields| {
            let fits = |wanted: &[&str; 4]| {
                fields.iter().zip(wanted).all(|(field, name)| field == "*" || field == name)
            };
            (fields.len() > 4 && wanted.iter().any(fits)).then(|| fields.swap_remove(4))
        })
    }
}

fn split_password_line(line: &str) -> Vec<String> {
    let (mut fields, mut field, mut characters) = (Vec::new(), String::new(), line.chars());
    while let Some(character) = characters.next() {
        match character {
            '\\' => field.extend(characters.next()),
            ':' => fields.push(std::mem::take(&mut field)),
            _ => field.push(character),
        }
    }
    fields.push(field);
    fields
}

/// Reads `key = value`, where a value may be in single quotes, and a backslash escapes. Errors quote no part of the
/// text, since that may be a piece of a password.
fn parse_keywords(mut text: &str) -> Result<Vec<(String, String)>> {
    let mut pairs = Vec::new();
    while !text.trim().is_empty() {
        let (key, rest) = text.split_once('=').context("a word has no \"=\" after it")?;
        ensure!(!key.trim().contains(char::is_whitespace), "a word has no \"=\" after it");
        let quoted = rest.trim_start().strip_prefix('\'');
        let (mut value, mut characters) = (String::new(), quoted.unwrap_or(rest.trim_start()).chars());
        loop {
            match (characters.next(), quoted.is_some()) {
                (Some('\\'), _) => value.extend(characters.next()),
                (None, true) => bail!("a quote is never closed"),
                (Some('\''), true) | (None, false) => break,
                (Some(character), false) if character.is_whitespace() => break,
                (Some(character), _) => value.push(character),
            }
        }
        pairs.push((key.trim().to_owned(), value));
        text = characters.as_str();
    }
    Ok(pairs)
}

/// Reads `user:password@host:port,host:port/dbname?key=value&key=value`, of which every part is optional.
fn parse_uri(text: &str) -> Result<Vec<(String, String)>> {
    let (login, rest) = text.split_once('@').filter(|(login, _)| !login.contains('/')).unwrap_or(("", text));
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (servers, database) = rest.split_once('/').unwrap_or((rest, ""));
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let (hosts, ports): (Vec<_>, Vec<_>) = servers.split(',').map(split_server).unzip();
    let hosts = hosts.join(",");
    let ports = if ports.iter().all(|port| port.is_empty()) { String::new() } else { ports.join(",") };
    let mut pairs = vec![
        ("user", user),
        ("password", password),
        ("host", &hosts),
        ("port", &ports),
        ("dbname", database),
    ];
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        pairs.push(match pair.split_once('=').context("a parameter has no \"=\" after it")? {
            // JDBC's spelling.
            ("ssl", "true") => ("sslmode", "require"),
            pair => pair,
        });
    }
    let decode = |text: &str| anyhow::Ok(percent_decode_str(text).decode_utf8()?.into_owned());
    pairs.into_iter().map(|(key, value)| Ok((decode(key)?, decode(value)?))).collect()
}

fn split_server(server: &str) -> (&str, &str) {
    match server.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((host, port)) => (host, port.trim_start_matches(':')),
        None => server.split_once(':').unwrap_or((server, "")),
    }
}

#[cfg(test)]
mod tests {
    use super::Parameters;

    fn parsed(text: &str) -> String {
        let pairs = Parameters::parse(text).unwrap().into_pairs();
        pairs.map(|(key, value)| format!("{key}={value}")).collect::<Vec<_>>().join("|")
    }

    #[test]
    fn both_forms_give_the_same_parameters() {
        let expected = "dbname=my db|host=a,::1|password=it's @|port=,5433|sslmode=verify-ca|user=u";
        assert_eq!(parsed("postgres://u:it's%20%40@a,[::1]:5433/my%20db?sslmode=verify-ca"), expected);
        let keywords = r"host=a,::1 port = ,5433 dbname=my\ db user='u' password='it\'s @' sslmode=verify-ca";
        assert_eq!(parsed(keywords), expected);
        assert_eq!(
            [parsed("shop"), parsed("postgresql:///shop"), parsed("")],
            ["dbname=shop", "dbname=shop", ""]
        );
        for text in ["host='a", "password=a b user=c", "mysql://a", "postgres://a?b"] {
            assert!(Parameters::parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn the_first_fitting_line_of_a_password_file_counts() {
        let file = "# b:*:*:*:no\nb:5432:*:u:no\nb:*:other:*:no\nb:7:u\nb:7:u:u:y\\:es\r\n*:*:*:*:later";
        assert_eq!(Parameters::parse("host=a,b port=6,7 user=u").unwrap().password_in(file).unwrap(), "y:es");
    }
}
