//! Runs the sqllogictest scripts in `tests/sql`, each in a new database.
//!
//! Values are compared as the server's text, with `NULL` and `(empty)` spelled out. An error is expected as
//! `statement error (SQLSTATE)` or by a pattern for its message.
//!
//! A server has the label `quorate` or `postgres`, and perhaps `in-process` too. `onlyif` and `skipif` choose single
//! records by these. A line such as `# not on: postgres` keeps a whole script from a server, which `halt` cannot do,
//! since sqllogictest ignores its condition.

mod wire;

use std::path::{Path, PathBuf};

use sqllogictest::{DB, DBOutput, DefaultColumnType, Runner};

const EXCLUSION: &str = "# not on:";
const LABELS: [&str; 3] = ["quorate", "postgres", "in-process"];

pub trait Server {
    /// Connects as a superuser, to the usual database unless one is named.
    fn connect(&self, database: Option<&str>) -> Result<Box<dyn Connection>, Failure>;

    fn is_in_process(&self) -> bool {
        false
    }
}

pub trait Connection: Send {
    /// Runs `sql` as the simple protocol does.
    fn run(&mut self, sql: &str) -> Result<Answer, Failure>;
}

/// The last result and the last count that a string of statements gave.
#[derive(Default)]
pub struct Answer {
    /// The number of columns, if a statement returned rows.
    pub width: Option<usize>,
    pub rows: Vec<Vec<Option<String>>>,
    pub count: u64,
}

#[derive(Debug)]
pub struct Failure {
    /// `None` if the connection failed.
    pub sqlstate: Option<String>,
    pub message: String,
}

impl std::fmt::Display for Failure {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.sqlstate {
            Some(sqlstate) => write!(out, "{sqlstate}: {}", self.message),
            None => self.message.fmt(out),
        }
    }
}

impl std::error::Error for Failure {}

/// Runs the scripts that `SLT` names, or all of them, and panics unless they pass. With `is_recording` it rewrites
/// their expected results with the server's answers instead.
pub fn run(server: &dyn Server, is_recording: bool) {
    let scripts = chosen_scripts();
    assert!(!scripts.is_empty(), "no script has that name");
    let version = server.connect(None).unwrap().run("SHOW server_version").unwrap();
    let is_quorate = version.rows[0][0].as_ref().is_some_and(|version| version.contains("Quorate"));
    let mut labels = vec![if is_quorate { "quorate" } else { "postgres" }];
    labels.extend(server.is_in_process().then_some("in-process"));
    let failures: Vec<_> = scripts
        .iter()
        .filter(|script| !is_excluded(&std::fs::read_to_string(script).unwrap(), &labels))
        .filter_map(|script| run_script(server, &labels, script, is_recording))
        .collect();
    assert!(
        failures.is_empty(),
        "{} of {} scripts failed\n\n{}",
        failures.len(),
        scripts.len(),
        failures.join("\n")
    );
}

/// Whether `SLT_RECORD` is set.
pub fn is_recording() -> bool {
    std::env::var_os("SLT_RECORD").is_some()
}

fn stem(path: &Path) -> &str {
    path.file_stem().and_then(|stem| stem.to_str()).unwrap()
}

fn chosen_scripts() -> Vec<PathBuf> {
    let chosen = std::env::var("SLT").ok();
    let mut scripts: Vec<_> = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../sql"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().is_some_and(|extension| extension == "slt"))
        .filter(|path| chosen.as_ref().is_none_or(|names| names.split(',').any(|name| name == stem(path))))
        .collect();
    scripts.sort();
    scripts
}

fn is_excluded(script: &str, labels: &[&str]) -> bool {
    assert!(!script.lines().any(|line| line == "halt"), "`halt` stops on every server. Use `{EXCLUSION}`");
    let lists = script.lines().filter_map(|line| line.strip_prefix(EXCLUSION));
    lists.flat_map(|list| list.split(',')).map(str::trim).any(|label| {
        assert!(LABELS.contains(&label), "no server has the label {label}");
        labels.contains(&label)
    })
}

/// Returns a report of the script's first disagreement, if it has one.
fn run_script(server: &dyn Server, labels: &[&str], script: &Path, is_recording: bool) -> Option<String> {
    let database = format!("slt_{}", stem(script));
    let mut admin = server.connect(None).unwrap();
    admin.run(&format!("DROP DATABASE IF EXISTS \"{database}\"")).unwrap();
    admin.run(&format!("CREATE DATABASE \"{database}\"")).unwrap();
    let mut runner = Runner::new(|| std::future::ready(server.connect(Some(&database)).map(Adapter)));
    labels.iter().for_each(|label| runner.add_label(label));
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

/// A connection as sqllogictest sees it.
struct Adapter(Box<dyn Connection>);

impl DB for Adapter {
    type Error = Failure;
    type ColumnType = DefaultColumnType;

    fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>, Failure> {
        let Answer { width, rows, count } = self.0.run(sql)?;
        let rows = rows.into_iter().map(|row| row.into_iter().map(spell).collect()).collect();
        Ok(match width {
            Some(width) => DBOutput::Rows { types: vec![DefaultColumnType::Text; width], rows },
            None => DBOutput::StatementComplete(count),
        })
    }

    fn error_sql_state(failure: &Failure) -> Option<String> {
        failure.sqlstate.clone()
    }
}

fn spell(value: Option<String>) -> String {
    match value {
        None => "NULL".to_owned(),
        Some(text) if text.is_empty() => "(empty)".to_owned(),
        Some(text) => text,
    }
}

#[test]
fn a_script_is_kept_only_from_the_servers_that_it_names() {
    let script = "# About.\n# not on: postgres, in-process\n";
    assert!(is_excluded(script, &["postgres"]) && is_excluded(script, &["quorate", "in-process"]));
    assert!(!is_excluded(script, &["quorate"]) && !is_excluded("# About.\n", &["postgres"]));
}
