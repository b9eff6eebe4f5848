//! Runs the sqllogictest scripts in `tests/sql`, each in a new database.
//!
//! | Variable | Effect |
//! |---|---|
//! | `SLT=joins,copy` | Runs only these scripts |
//! | `SLT_URL=...` | Uses that server, such as a PostgreSQL, in place of a new node; the protocol tests do too |
//! | `SLT_RECORD=1` | Rewrites the expected results with the server's answers |
//!
//! Values are compared as the server's text, with `NULL` and `(empty)` spelled out. An error is
//! expected as `statement error (SQLSTATE)` or by a pattern for its message. The scripts run on
//! PostgreSQL too, except for records marked `onlyif quorate` and what follows `onlyif postgres` and `halt`.

use std::path::{Path, PathBuf};

use postgres::{Client, Config, NoTls, SimpleQueryMessage};
use sqllogictest::{DB, DBOutput, DefaultColumnType, Runner};

use crate::harness::{Subject, postgresql, rows};

struct Connection {
    client: Client,
    engine: &'static str,
}

#[derive(Debug)]
struct Failure(postgres::Error);

impl std::fmt::Display for Failure {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.0.as_db_error() {
            Some(error) => write!(out, "{}: {}", error.code().code(), error.message()),
            None => self.0.fmt(out),
        }
    }
}

impl std::error::Error for Failure {}

impl Connection {
    fn open(config: &Config) -> Result<Self, Failure> {
        let mut client = config.connect(NoTls).map_err(Failure)?;
        let is_quorate = rows(&mut client, "SHOW server_version")[0].contains("Quorate");
        Ok(Self { client, engine: if is_quorate { "quorate" } else { "postgres" } })
    }
}

impl DB for Connection {
    type Error = Failure;
    type ColumnType = DefaultColumnType;

    fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>, Failure> {
        let (mut width, mut rows, mut count) = (None, Vec::new(), 0);
        for message in self.client.simple_query(sql).map_err(Failure)? {
            match message {
                SimpleQueryMessage::RowDescription(columns) => {
                    (width, rows) = (Some(columns.len()), Vec::new())
                }
                SimpleQueryMessage::Row(row) => {
                    rows.push((0..row.len()).map(|n| spell(row.get(n))).collect())
                }
                SimpleQueryMessage::CommandComplete(affected) => count = affected,
                _ => {}
            }
        }
        Ok(match width {
            Some(width) => DBOutput::Rows { types: vec![DefaultColumnType::Text; width], rows },
            None => DBOutput::StatementComplete(count),
        })
    }

    fn engine_name(&self) -> &str {
        self.engine
    }

    fn error_sql_state(failure: &Failure) -> Option<String> {
        failure.0.code().map(|state| state.code().to_owned())
    }
}

fn spell(value: Option<&str>) -> String {
    match value {
        None => "NULL",
        Some("") => "(empty)",
        Some(text) => text,
    }
    .to_owned()
}

fn stem(path: &Path) -> &str {
    path.file_stem().and_then(|stem| stem.to_str()).unwrap()
}

fn chosen_scripts() -> Vec<PathBuf> {
    let chosen = std::env::var("SLT").ok();
    let mut scripts: Vec<_> = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/sql"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().is_some_and(|extension| extension == "slt"))
        .filter(|path| chosen.as_ref().is_none_or(|names| names.split(',').any(|name| name == stem(path))))
        .collect();
    scripts.sort();
    scripts
}

/// Returns a report of the script's first disagreement, if it has one.
fn run_script(server: &Config, script: &Path, is_recording: bool) -> Option<String> {
    let database = format!("slt_{}", stem(script));
    let mut admin = server.connect(NoTls).unwrap();
    admin.batch_execute(&format!("DROP DATABASE IF EXISTS \"{database}\"")).unwrap();
    admin.batch_execute(&format!("CREATE DATABASE \"{database}\"")).unwrap();
    let mut config = server.clone();
    config.dbname(&database);
    let mut runner = Runner::new(|| std::future::ready(Connection::open(&config)));
    if !is_recording {
        return runner.run_file(script).err().map(|error| error.display(false).to_string());
    }
    let (rows, columns) = (sqllogictest::default_validator, sqllogictest::default_column_validator);
    let recording = runner.update_test_file(script, " ", rows, sqllogictest::default_normalizer, columns);
    finish(recording).err().map(|error| error.to_string())
}

/// Completes a future that never waits, as the runner's do over a blocking connection.
fn finish<F: Future>(future: F) -> F::Output {
    let mut task = std::task::Context::from_waker(std::task::Waker::noop());
    match std::pin::pin!(future).poll(&mut task) {
        std::task::Poll::Ready(output) => output,
        std::task::Poll::Pending => panic!("a script that is being recorded cannot wait"),
    }
}

#[test]
fn sql_scripts() {
    run_scripts(&Subject::new().config, std::env::var_os("SLT_RECORD").is_some());
}

#[test]
fn postgresql_gives_the_recorded_answers() {
    run_scripts(&postgresql().config(), false);
}

fn run_scripts(server: &Config, is_recording: bool) {
    let scripts = chosen_scripts();
    assert!(!scripts.is_empty(), "no script has that name");
    let failures: Vec<_> =
        scripts.iter().filter_map(|script| run_script(server, script, is_recording)).collect();
    assert!(
        failures.is_empty(),
        "{} of {} scripts failed\n\n{}",
        failures.len(),
        scripts.len(),
        failures.join("\n")
    );
}
