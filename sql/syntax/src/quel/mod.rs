//! QUEL, the language of Ingres.
//!
//! A QUEL statement is parsed into the syntax tree of the SQL statement that means the same, so the two
//! languages share their types, functions, privileges and plans. Expressions are SQL's, with QUEL's strings,
//! column references and aggregates in place of SQL's own.

mod expr;
mod schema;
mod statements;

use std::collections::BTreeMap;

use quorate_values::{Result, bail};

pub use expr::Scope;

use crate::ast::Name;
use crate::{Parsed, Parser, Statement};

const MAX_RANGE_VARIABLES: usize = 1000;

/// Range variables, and the relation that each ranges over.
#[derive(Clone, Debug, Default)]
pub struct Ranges(BTreeMap<String, Name>);

impl Ranges {
    pub fn relations(&self) -> impl Iterator<Item = &Name> {
        self.0.values()
    }

    /// Carries out a `range` statement, whose relations the caller has found to exist.
    pub fn declare(&mut self, declared: &Ranges) -> Result<()> {
        let added = declared.0.keys().filter(|variable| !self.0.contains_key(*variable)).count();
        if self.0.len() + added > MAX_RANGE_VARIABLES {
            bail!(PROGRAM_LIMIT_EXCEEDED, "a session can have at most {MAX_RANGE_VARIABLES} range variables");
        }
        self.0.extend(declared.0.clone());
        Ok(())
    }
}

/// Parses a session's text, in which QUEL and SQL may be mixed. Where a statement could be mistaken SQL, it is
/// taken for QUEL only if `preferred`.
pub fn parse<'a>(text: &'a str, ranges: &Ranges, preferred: bool) -> Result<Vec<Parsed<'a>>> {
    let mut ranges = std::borrow::Cow::Borrowed(ranges);
    Parser::new(text)?.statements(|p| {
        if !is_quel(p, &ranges, preferred) {
            return p.terminated_statement();
        }
        let statement = statements::statement(p, &ranges)?;
        if let Statement::Range(declared) = &statement {
            ranges.to_mut().0.extend(declared.0.clone());
        }
        // QUEL needs no semicolons.
        if p.at_end() || is_quel(p, &ranges, preferred) { Ok(statement) } else { Err(p.syntax_error()) }
    })
}

fn is_quel(p: &Parser, ranges: &Ranges, preferred: bool) -> bool {
    match p.word(0) {
        "range" | "retrieve" | "append" | "replace" | "destroy" => true,
        // SQL's `DELETE users`, with its `FROM` forgotten, must not empty the table.
        "delete" => !p.at("delete from") && (preferred || ranges.0.contains_key(p.word(1))),
        "create" => {
            let open = if p.at_offset(2, ".") { 4 } else { 2 };
            p.at_offset(open, "(") && (p.at_offset(open + 2, "=") || p.at_offset(open + 2, "is"))
        }
        _ => false,
    }
}
