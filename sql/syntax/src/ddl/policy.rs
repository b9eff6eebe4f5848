//! The statements about the policies of row-level security.

use quorate_catalog::PolicyCommand;
use quorate_values::{Result, error};

use super::{RoleName, cascade, role_name};
use crate::Parser;
use crate::ast::{Expr, Name};

#[derive(Clone, Debug)]
pub struct PolicyStatement {
    pub name: String,
    pub table: Name,
    pub action: PolicyAction,
}

#[derive(Clone, Debug)]
pub enum PolicyAction {
    Create { permissive: bool, command: PolicyCommand, clauses: PolicyClauses },
    Alter(PolicyClauses),
    Rename(String),
    Comment(Option<String>),
    Drop { if_exists: bool },
}

/// `TO`, `USING` and `WITH CHECK`, as far as they were written.
#[derive(Clone, Debug)]
pub struct PolicyClauses {
    pub roles: Option<Vec<RoleName>>,
    pub using: Option<Box<Expr>>,
    pub check: Option<Box<Expr>>,
}

const COMMANDS: &[(&str, PolicyCommand)] = &[
    ("all", PolicyCommand::All),
    ("select", PolicyCommand::Select),
    ("insert", PolicyCommand::Insert),
    ("update", PolicyCommand::Update),
    ("delete", PolicyCommand::Delete),
];

impl PolicyStatement {
    pub fn tag(&self) -> &'static str {
        match self.action {
            PolicyAction::Create { .. } => "CREATE POLICY",
            PolicyAction::Alter(_) | PolicyAction::Rename(_) => "ALTER POLICY",
            PolicyAction::Comment(_) => "COMMENT",
            PolicyAction::Drop { .. } => "DROP POLICY",
        }
    }
}

/// Parses a statement about a policy, if one is next.
pub(super) fn parse(p: &mut Parser) -> Result<Option<PolicyStatement>> {
    Ok(Some(if p.eat("create policy") {
        statement(p, create)?
    } else if p.eat("alter policy") {
        statement(p, |p| match p.after("rename to", Parser::identifier)? {
            Some(to) => Ok(PolicyAction::Rename(to)),
            None => clauses(p).map(PolicyAction::Alter),
        })?
    } else if p.eat("drop policy") {
        let if_exists = p.eat("if exists");
        let statement = statement(p, |_| Ok(PolicyAction::Drop { if_exists }))?;
        // Nothing depends on a policy.
        cascade(p);
        statement
    } else if p.eat("comment on policy") {
        statement(p, |p| super::trigger::comment(p).map(PolicyAction::Comment))?
    } else {
        return Ok(None);
    }))
}

/// `name ON table`, and what follows.
fn statement(
    p: &mut Parser,
    rest: impl FnOnce(&mut Parser) -> Result<PolicyAction>,
) -> Result<PolicyStatement> {
    let name = p.identifier()?;
    p.expect("on")?;
    Ok(PolicyStatement { name, table: p.name()?, action: rest(p)? })
}

fn create(p: &mut Parser) -> Result<PolicyAction> {
    let permissive = match p.after("as", Parser::identifier)?.as_deref() {
        None | Some("permissive") => true,
        Some("restrictive") => false,
        Some(other) => {
            return Err(error!(SYNTAX_ERROR, "unrecognized row security option \"{other}\"")
                .with_hint("A policy is PERMISSIVE or RESTRICTIVE."));
        }
    };
    let command = p.after("for", |p| p.eat_one_of(COMMANDS).ok_or_else(|| p.syntax_error()))?;
    Ok(PolicyAction::Create {
        permissive,
        command: command.unwrap_or(PolicyCommand::All),
        clauses: clauses(p)?,
    })
}

fn clauses(p: &mut Parser) -> Result<PolicyClauses> {
    Ok(PolicyClauses {
        roles: p.after("to", |p| p.list(role_name))?,
        using: p.after("using", condition)?,
        check: p.after("with check", condition)?,
    })
}

fn condition(p: &mut Parser) -> Result<Box<Expr>> {
    p.parenthesized(Parser::expr).map(Box::new)
}
