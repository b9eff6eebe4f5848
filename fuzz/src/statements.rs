//! The tokenizer and the grammars of SQL and QUEL, starting from the statements of the SQL scripts.

use std::collections::BTreeSet;
use std::path::Path;

use quorate_syntax::quel::Ranges;
use quorate_syntax::{Parsed, quel};
use quorate_values::{Result, sqlstate};

/// An error must point into the text.
fn check(text: &str, outcome: &Result<Vec<Parsed>>) {
    if let Err(error) = outcome {
        assert_ne!(error.code, sqlstate::INTERNAL_ERROR, "{error}");
        assert!(error.position.is_none_or(|position| position <= text.chars().count() + 1), "{error}");
    }
}

/// Prepared statements and functions keep a statement's own text, so that must parse by itself too.
pub fn sql(input: &[u8]) {
    let Ok(text) = str::from_utf8(input) else { return };
    _ = quorate_syntax::replication::parse(text);
    let outcome = quorate_syntax::parse(text);
    check(text, &outcome);
    for Parsed { text, .. } in outcome.unwrap_or_default() {
        assert_eq!(quorate_syntax::parse(text).map(|alone| alone.len()), Ok(1), "{text}");
    }
}

pub fn quel(input: &[u8]) {
    let Ok(text) = str::from_utf8(input) else { return };
    let text = format!("range of e is emp range of d is dept {text}");
    check(&text, &quel::parse(&text, &Ranges::default(), true));
}

pub fn sql_seeds() -> Vec<Vec<u8>> {
    statements_of_scripts(false)
}

pub fn quel_seeds() -> Vec<Vec<u8>> {
    statements_of_scripts(true)
}

fn statements_of_scripts(wants_quel: bool) -> Vec<Vec<u8>> {
    let scripts = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/sql");
    let mut statements = BTreeSet::new();
    for file in scripts.read_dir().expect("the SQL scripts are in the checkout").flatten() {
        if file.file_name().to_string_lossy().contains("quel") != wants_quel {
            continue;
        }
        for record in std::fs::read_to_string(file.path()).unwrap_or_default().split("\n\n") {
            let is_heading = |line: &&str| line.starts_with("statement ") || line.starts_with("query ");
            let lines = record.lines().skip_while(|line| !is_heading(line)).skip(1);
            statements.insert(lines.take_while(|line| *line != "----").collect::<Vec<_>>().join("\n"));
        }
    }
    statements.into_iter().map(String::into_bytes).collect()
}
