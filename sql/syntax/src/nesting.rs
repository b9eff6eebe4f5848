//! What matters of a statement to whatever it stands inside, such as a function's body.

use super::Statement;
use super::ast::Dml;
use super::ddl::{CreateTableAs, Ddl, TableSource};
use super::session::Command;

impl Statement {
    /// The query or write that takes the statement's parameters.
    pub fn inner_query(&self) -> Option<&Dml> {
        match self {
            Statement::Dml(body) | Statement::Session(Command::Declare { query: body, .. }) => Some(body),
            Statement::Ddl(statement) => match &**statement {
                Ddl::CreateTableAs(CreateTableAs { source: TableSource::Query(body), .. }) => Some(body),
                _ => None,
            },
            Statement::Explain(explain) => explain.statement.inner_query(),
            _ => None,
        }
    }
}
