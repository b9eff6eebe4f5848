//! Text to statements, by PostgreSQL 15's grammar.
//!
//! sqlparser supplies the token type and the cursor. The scanner, the rules and the syntax trees are here, since
//! sqlparser's trees have no place for `FOR KEY SHARE`, `ON CONFLICT (expression)`, `SET a[1] = ...` or a
//! frame's `EXCLUDE`, and its hooks do not reach inside a query. Parsing takes time linear in the text, and no
//! tree is taller than [`MAX_NESTING`].

pub mod access;
pub mod ast;
mod calls;
pub mod cluster;
pub mod ddl;
mod escapes;
mod explain;
mod from;
pub mod keywords;
mod modify;
mod nesting;
mod operators;
mod parser;
mod primary;
pub mod quel;
mod query;
pub mod replication;
pub mod scan;
pub mod session;
#[cfg(test)]
mod tests;
mod tokens;
mod types;

use quorate_values::Result;

pub use explain::Explain;
pub use parser::{MAX_NESTING, Parser};
pub use tokens::MAX_IDENTIFIER_BYTES;

#[derive(Clone, Debug)]
pub enum Statement {
    Dml(ast::Dml),
    Ddl(Box<ddl::Ddl>),
    Cluster(cluster::ClusterStatement),
    Explain(Box<Explain>),
    Session(session::Command),
    /// QUEL's `range`.
    Range(crate::quel::Ranges),
}

/// A statement and the part of the text that it was read from.
#[derive(Clone, Debug)]
pub struct Parsed<'a> {
    pub statement: Statement,
    pub text: &'a str,
}

/// PostgreSQL's statements that no grammar here claims.
const MISSING_STATEMENTS: [&str; 3] = ["import foreign schema", "load", "security label"];

/// Parses statements separated by semicolons, skipping empty ones.
pub fn parse(text: &str) -> Result<Vec<Parsed<'_>>> {
    Parser::new(text)?.statements(Parser::terminated_statement)
}

/// Parses a text that must be exactly one thing, such as a type name.
pub fn parse_with<'a, T>(text: &'a str, rule: impl FnOnce(&mut Parser<'a>) -> Result<T>) -> Result<T> {
    let mut parser = Parser::new(text)?;
    let parsed = rule(&mut parser)?;
    if parser.written(0).is_empty() { Ok(parsed) } else { Err(parser.syntax_error()) }
}

impl<'a> Parser<'a> {
    pub fn statements(
        &mut self,
        mut statement: impl FnMut(&mut Self) -> Result<Statement>,
    ) -> Result<Vec<Parsed<'a>>> {
        let mut statements = vec![];
        loop {
            while self.eat(";") {}
            if self.at_end() {
                return Ok(statements);
            }
            let start = self.index();
            statements.push(Parsed { statement: statement(self)?, text: self.text_since(start) });
        }
    }

    pub(crate) fn terminated_statement(&mut self) -> Result<Statement> {
        let statement = self.statement()?;
        if self.at_end() { Ok(statement) } else { Err(self.syntax_error()) }
    }

    /// One statement of any kind. Each grammar consumes nothing unless the statement is its own.
    pub fn statement(&mut self) -> Result<Statement> {
        self.nested(|p| {
            if p.at_dml() {
                return p.dml().map(ddl::dml_or_select_into);
            }
            if let Some(statement) = cluster::parse(p)? {
                return Ok(Statement::Cluster(statement));
            }
            if let Some(statement) = ddl::parse(p)? {
                return Ok(Statement::Ddl(Box::new(statement)));
            }
            if p.eat("explain") {
                return Ok(Statement::Explain(Box::new(p.explain()?)));
            }
            if let Some(command) = session::parse(p)? {
                return Ok(Statement::Session(command));
            }
            if let Some(missing) = MISSING_STATEMENTS.iter().find(|words| p.at(words)) {
                return Err(p.unsupported(&missing.to_uppercase()));
            }
            // The verb is right, so the fault lies after it.
            p.eat_one_of(&[("create", ()), ("alter", ()), ("drop", ()), ("comment", ())]);
            Err(p.syntax_error())
        })
    }
}
