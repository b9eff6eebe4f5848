//! The source's roles and schema, as PostgreSQL's own tools spell them.
//!
//! Each object is tried under a savepoint of its own, so one pass finds everything that the cluster refuses.

use std::process::Command;

use anyhow::{Context, Result, ensure};
use ring::digest::{SHA256, digest};

use super::findings::Findings;
use super::server::Server;

/// What `pg_dump` puts before each object.
const HEADING: &str = "\n--\n-- Name: ";

fn run_tool(name: &str, source: &Server, arguments: &[&str]) -> Result<String> {
    let mut command = Command::new(name);
    command.args(["--no-password", "--encoding=UTF8", "--dbname", &source.address.shown]).args(arguments);
    // Other users can read a command line.
    command.envs(source.address.password.iter().map(|password| ("PGPASSWORD", password)));
    let output = command.output().with_context(|| {
        format!("cannot run {name}. Install PostgreSQL's client programs, at least as new as the source, on the PATH")
    })?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
    let text = String::from_utf8(output.stdout)?;
    // These lines are for psql, or differ between runs.
    let is_noise =
        |line: &&str| ["\\restrict ", "\\unrestrict ", "-- Dumped "].iter().any(|it| line.starts_with(it));
    Ok(text.split_inclusive('\n').filter(|line| !is_noise(line)).collect())
}

/// Runs statements in the open transaction. If they are refused, undoes them and returns the reason.
async fn try_out(target: &Server, sql: &str) -> Result<Option<String>> {
    target.run("SAVEPOINT object").await?;
    let refusal = target.attempt(sql).await?;
    target
        .run(if refusal.is_some() { "ROLLBACK TO object; RELEASE object" } else { "RELEASE object" })
        .await?;
    Ok(refusal)
}

pub struct Dump(String);

impl Dump {
    pub fn take(source: &Server) -> Result<Self> {
        let arguments = ["--schema-only", "--no-publications", "--no-subscriptions", "--no-tablespaces"];
        run_tool("pg_dump", source, &arguments).map(Self)
    }

    pub fn fingerprint(&self) -> String {
        digest(&SHA256, self.0.as_bytes()).as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
    }

    pub fn require(&self, fingerprint: &str) -> Result<()> {
        ensure!(
            self.fingerprint() == fingerprint,
            "the source's schema has changed since the move began. Undo the change there; or run DROP SUBSCRIPTION {} \
             in the cluster, and begin again in an empty database",
            super::MOVE
        );
        Ok(())
    }

    pub async fn load(&self, target: &Server, findings: &mut Findings) -> Result<()> {
        let mut entries = self.0.split(HEADING);
        target.run(entries.next().unwrap_or_default()).await?;
        for entry in entries {
            let (heading, sql) = entry.split_once('\n').unwrap_or_default();
            if let Some(refusal) = try_out(target, sql).await? {
                let (name, rest) = heading.split_once("; Type: ").unwrap_or((heading, ""));
                let (kind, rest) = rest.split_once("; Schema: ").unwrap_or_default();
                let schema = rest.split(';').next().filter(|schema| *schema != "-");
                let place = schema.map(|schema| format!(" in {schema}")).unwrap_or_default();
                findings.obstacles.push(format!("{} {name}{place}: {refusal}", kind.to_lowercase()));
            }
        }
        Ok(())
    }
}

/// Creates the roles that the cluster lacks. Those that it has keep their attributes and passwords.
pub async fn load_roles(source: &Server, target: &Server, findings: &mut Findings) -> Result<()> {
    let database = format!("--database={}", source.value("SELECT current_database()").await?);
    let mut arguments = vec!["--roles-only", &database];
    if source.value("SELECT has_table_privilege('pg_authid', 'SELECT')").await? != "t" {
        findings.differences.push("passwords are not moved, since the source does not show them".to_owned());
        arguments.push("--no-role-passwords");
    }
    let script = run_tool("pg_dumpall", source, &arguments)?;
    let existing = target.column("SELECT quote_ident(rolname) FROM pg_roles").await?;
    for mut statement in statements(&script) {
        let is_of = |role: &String| {
            statement == format!("CREATE ROLE {role};")
                || statement.starts_with(&format!("ALTER ROLE {role} "))
        };
        if existing.iter().any(is_of) {
            continue;
        }
        // What follows may be a password's verifier.
        let subject = statement.split(" WITH ").next().unwrap_or_default().to_owned();
        if let Some((start, rest)) =
            statement.split_once(" PASSWORD 'md5").filter(|_| subject.starts_with("ALTER ROLE"))
        {
            findings
                .differences
                .push(format!("{subject}: its MD5 password is not moved, so give it a new one"));
            statement = format!("{start}{}", rest.split_once('\'').unwrap_or_default().1);
        } else if subject.starts_with("GRANT") {
            // Later versions spell out the default.
            statement = statement
                .replace(" WITH INHERIT TRUE GRANTED", " GRANTED")
                .replace(", INHERIT TRUE GRANTED", " GRANTED");
        }
        findings
            .obstacles
            .extend(try_out(target, &statement).await?.map(|refusal| format!("{subject}: {refusal}")));
    }
    Ok(())
}

/// Cuts a script at each semicolon that ends a line outside quotes, and leaves out the comments between statements.
fn statements(script: &str) -> Vec<String> {
    let (mut all, mut statement, mut quote) = (Vec::new(), String::new(), None);
    for line in script.split_inclusive('\n') {
        if statement.is_empty() && (line.starts_with("--") || line.trim().is_empty()) {
            continue;
        }
        for mark in line.chars().filter(|it| matches!(it, '\'' | '"')) {
            quote = quote.map_or(Some(mark), |open| (open != mark).then_some(open));
        }
        statement += line;
        if quote.is_none() && line.trim_end().ends_with(';') {
            all.push(std::mem::take(&mut statement).trim_end().to_owned());
        }
    }
    all
}

#[test]
fn a_statement_ends_only_outside_quotes() {
    let script = "--\n-- It's roles\n\nCREATE ROLE \"a'\";\nCOMMENT ON ROLE b IS 'x;\n-- y''s';\n";
    assert_eq!(statements(script), ["CREATE ROLE \"a'\";", "COMMENT ON ROLE b IS 'x;\n-- y''s';"]);
}
