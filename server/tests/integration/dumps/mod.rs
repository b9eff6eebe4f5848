//! Definitions must come back as SQL with the same meaning, here and on PostgreSQL.
//!
//! Generated definitions are created on both servers. Quorate's are then copied to both, once by `pg_dump`
//! and once from the pretty form under an awkward search path. Every copy must give the original's values.

mod grammar;

use std::io::Write;
use std::process::{Command, Stdio};
use std::thread;

use fastrand::Rng;
use postgres::{Client, NoTls, SimpleQueryMessage};

use self::grammar::{Grammar, Scope};
use crate::harness::{Node, PASSWORD, postgresql, rows};

const SCHEMA: &str = include_str!("schema.sql");
/// Made after the definitions, to give their names other meanings.
const LATER_CHANGES: &str = include_str!("later_changes.sql");
const AWKWARD_PATH: &str = r#"SET search_path = "Shadow", pg_catalog, public"#;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    View,
    Default,
    Generated,
    Check,
    Index,
}

/// One view, or one table with one stored expression.
struct Case {
    kind: Kind,
    name: String,
    /// The type of the column that has the expression.
    ty: &'static str,
    definition: String,
}

/// Rows in sorted order, or a SQLSTATE and a message.
type Outcome = Result<Vec<String>, (String, String)>;

fn run(client: &mut Client, sql: &str) -> Outcome {
    let messages = client.simple_query(sql).map_err(|error| {
        let error = error.as_db_error().unwrap_or_else(|| panic!("{sql}: {error:?}"));
        (error.code().code().to_owned(), error.message().to_owned())
    })?;
    let mut rows = Vec::new();
    for message in messages {
        if let SimpleQueryMessage::Row(row) = message {
            rows.push((0..row.len()).map(|n| row.get(n).unwrap_or("NULL")).collect::<Vec<_>>().join("|"));
        }
    }
    rows.sort();
    Ok(rows)
}

impl Case {
    /// Creates the object from a definition in the form that the catalog's functions give.
    fn create(&self, client: &mut Client, definition: &str) -> Outcome {
        let (name, ty) = (format!("public.{}", self.name), self.ty);
        let table = |more: &str| format!("CREATE TABLE {name} (LIKE public.t{more})");
        let sql = match self.kind {
            Kind::View => format!("CREATE VIEW {name} AS {definition}"),
            Kind::Default => {
                table(&format!(", v {ty}"))
                    + &format!("; ALTER TABLE {name} ALTER v SET DEFAULT {definition}")
            }
            Kind::Generated => table(&format!(", v {ty} GENERATED ALWAYS AS ({definition}) STORED")),
            Kind::Check => table(&format!(", {definition}")),
            Kind::Index => format!("{}; {definition}", table("")),
        };
        run(client, &sql)
    }

    fn pretty_definition(&self, client: &mut Client) -> String {
        let (call, table, column) = match self.kind {
            Kind::View => ("pg_get_viewdef(oid, true)", "pg_class", "oid"),
            Kind::Default | Kind::Generated => ("pg_get_expr(adbin, adrelid, true)", "pg_attrdef", "adrelid"),
            Kind::Check => ("pg_get_constraintdef(oid, true)", "pg_constraint", "conrelid"),
            Kind::Index => ("pg_get_indexdef(indexrelid, 0, true)", "pg_index", "indrelid"),
        };
        // A default that is null is not stored.
        rows(
            client,
            &format!("SELECT (SELECT {call} FROM {table} WHERE {column} = '{}'::regclass)", self.name),
        )
        .concat()
    }

    /// What the object does with the rows of `t`.
    fn observe(&self, client: &mut Client) -> Outcome {
        let name = &self.name;
        let mut undone = |sql: String| {
            let outcome = run(client, &format!("BEGIN; {sql}"));
            rows(client, "ROLLBACK");
            outcome
        };
        match self.kind {
            Kind::View => {
                let mut rows = run(client, &format!("TABLE {name}"))?;
                for column in client.prepare(&format!("TABLE {name}")).unwrap().columns() {
                    rows.push(format!("{} {} {}", column.name(), column.type_(), column.type_modifier()));
                }
                Ok(rows)
            }
            Kind::Default | Kind::Generated => undone(format!("INSERT INTO {name} TABLE t RETURNING id, v")),
            Kind::Check => {
                let verdict = |id| match undone(format!("INSERT INTO {name} SELECT * FROM t WHERE id = {id}"))
                {
                    Err((code, message)) if code == "23514" && message.contains(name) => Ok(code),
                    outcome => outcome.map(|_| "passes".to_owned()),
                };
                (1..=3).map(verdict).collect()
            }
            Kind::Index => {
                let parts = format!(
                    "SELECT pg_get_indexdef(indexrelid, 1, false) || ', ' || coalesce(pg_get_expr(indpred, indrelid), 'true') \
                     || ', ' || indoption[0] FROM pg_index WHERE indrelid = '{name}'::regclass"
                );
                let parts = run(client, &parts)?.concat();
                run(client, &format!("SELECT id, {parts} FROM t {name}"))
            }
        }
    }
}

/// Every production is at the top of a view, and of one other kind of definition if it can be.
fn generate(seed: u64) -> Vec<Case> {
    let (grammar, random, mut cases) = (Grammar::new(), &mut Rng::with_seed(seed), Vec::new());
    for (&sort_name, sort) in &grammar.0 {
        for production in &sort.productions {
            let mut add = |kind, random: &mut Rng| {
                let name = format!("case{}", cases.len());
                let scope = match kind {
                    Kind::View => Scope::Query,
                    Kind::Default => Scope::Constants,
                    _ => Scope::Row,
                };
                let text = grammar.fill(production, scope, random.u32(..3), random);
                let definition = match kind {
                    _ if !scope.allows(production) => return,
                    Kind::View if sort.ty.is_empty() => text,
                    Kind::View => format!("SELECT id, {text} AS v FROM t"),
                    Kind::Default | Kind::Generated => text,
                    Kind::Check if sort.ty == "boolean" => format!("CHECK ({text})"),
                    Kind::Check => format!("CHECK (md5(({text})::text) < '8')"),
                    Kind::Index => {
                        let rest = grammar.fill("$Direction) WHERE $bool", scope, 1, random);
                        format!("CREATE INDEX ON {name} (({text}) {rest}")
                    }
                };
                cases.push(Case { kind, name, ty: sort.ty, definition });
            };
            if sort_name == "Query" || !sort.ty.is_empty() {
                add(Kind::View, random);
            }
            if !sort.ty.is_empty() {
                add(
                    random.choice([Kind::Default, Kind::Generated, Kind::Check, Kind::Index]).unwrap(),
                    random,
                );
            }
        }
    }
    cases
}

fn target(port: u16, database: &str) -> String {
    format!("host=127.0.0.1 port={port} user=postgres password={PASSWORD} dbname={database}")
}

fn connect(port: u16, database: &str) -> Client {
    Client::connect(&target(port, database), NoTls).unwrap()
}

fn new_database(port: u16, name: &str, schema: &str) -> Client {
    rows(&mut connect(port, "postgres"), &format!("CREATE DATABASE {name}"));
    let mut client = connect(port, name);
    rows(&mut client, schema);
    client
}

/// Runs one of PostgreSQL's tools, and returns its output and its complaints.
fn tool(name: &str, arguments: &[&str], input: &str) -> [String; 2] {
    let mut script = tempfile::NamedTempFile::new().unwrap();
    script.write_all(input.as_bytes()).unwrap();
    let output =
        Command::new(name).args(arguments).stdin(Stdio::from(script.reopen().unwrap())).output().unwrap();
    [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap())
}

/// A database that should have every case, and what went wrong in making it.
type Restored = (Client, Vec<String>);

fn restore_dump(port: u16, dump: &str) -> Restored {
    let client = new_database(port, "dumped", "");
    let [_, complaints] = tool("psql", &["--no-psqlrc", "--quiet", &target(port, "dumped")], dump);
    (client, Vec::from_iter((!complaints.is_empty()).then_some(complaints)))
}

fn restore_pretty(port: u16, cases: &[Case], definitions: &[String]) -> Restored {
    let mut client = new_database(port, "pretty", &format!("{SCHEMA}; {LATER_CHANGES}; {AWKWARD_PATH}"));
    let refusals = cases.iter().zip(definitions).filter_map(|(case, definition)| {
        Some(format!("{definition}\nis refused: {:?}", case.create(&mut client, definition).err()?))
    });
    let refusals = refusals.collect();
    rows(&mut client, "RESET search_path");
    (client, refusals)
}

#[test]
fn generated_definitions_restore_to_the_same_meaning() {
    let seed = std::env::var("DUMP_SEED").map_or(1, |seed| seed.parse().unwrap());
    let (node, reference) = (Node::single(), postgresql());
    let [mut ours, mut theirs] =
        [node.sql_port, reference.port()].map(|port| new_database(port, "original", SCHEMA));
    let (mut cases, mut faults) = (generate(seed), Vec::new());

    // PostgreSQL decides what is valid. It refuses an index on a stable function, for one.
    let generated = cases.len();
    cases.retain(|case| {
        if case.create(&mut theirs, &case.definition).is_err() {
            return false;
        }
        let refusal = case.create(&mut ours, &case.definition).err();
        // It also folds constants before it asks whether an expression is immutable.
        let fault = refusal.iter().filter(|(code, _)| code != "42P17");
        faults.extend(fault.map(|error| format!("{}\nis refused: {error:?}", case.definition)));
        refusal.is_none()
    });
    for client in [&mut ours, &mut theirs] {
        rows(client, LATER_CHANGES);
    }

    let [dump, complaints] =
        tool("pg_dump", &["--exclude-table-data=case*", &target(node.sql_port, "original")], "");
    assert_eq!(complaints, "");
    rows(&mut ours, AWKWARD_PATH);
    let pretty: Vec<_> = cases.iter().map(|case| case.pretty_definition(&mut ours)).collect();

    // Which of several errors comes first is not defined, so only values are compared.
    let expected: Vec<_> =
        cases.iter().filter_map(|case| Some((case, case.observe(&mut theirs).ok()?))).collect();
    let check = |name: &str, (mut client, mut faults): Restored| {
        for (case, right) in &expected {
            let found = case.observe(&mut client);
            if found.as_ref() != Ok(right) {
                faults.push(format!("{:?} {}\ngives {found:?}\nnot {right:?}", case.kind, case.definition));
            }
        }
        Vec::from_iter(faults.iter().map(|fault| format!("In {name}: {fault}")))
    };
    thread::scope(|scope| {
        let mut checks =
            vec![scope.spawn(|| check("the original", (connect(node.sql_port, "original"), vec![])))];
        for (server, port) in [("Quorate", node.sql_port), ("PostgreSQL", reference.port())] {
            let (check, dump, cases, pretty) = (&check, &dump, &cases, &pretty);
            checks.extend([
                scope.spawn(move || check(&format!("the dump on {server}"), restore_dump(port, dump))),
                scope.spawn(move || {
                    check(&format!("the pretty form on {server}"), restore_pretty(port, cases, pretty))
                }),
            ]);
        }
        faults.extend(checks.into_iter().flat_map(|check| check.join().unwrap()));
    });
    assert!(faults.is_empty(), "{} faults with DUMP_SEED={seed}:\n\n{}", faults.len(), faults.join("\n\n"));
    assert!(expected.len() > generated * 3 / 4, "only {} of {generated} were compared", expected.len());
}
