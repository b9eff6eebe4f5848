//! What matters of a statement to whatever it stands inside, such as a function's body.

use super::Statement;
use super::ast::{Body, Call, Dml, ExprKind};
use super::ddl::{CreateTableAs, Ddl, TableSource};
use super::session::Command;

impl Statement {
    /// The query that a `CALL` is bound as.
    pub fn call_query(&self) -> Option<&Dml> {
        if let Statement::Session(Command::Call(query)) = self { Some(query) } else { None }
    }

    pub fn procedure_call(&self) -> Option<&Call> {
        if let Dml::Query(query) = self.call_query()?
            && let Body::Select(select) = &query.body
            && let ExprKind::Call(call) = &select.items.first()?.expr.kind
        {
            return Some(call);
        }
        None
    }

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
