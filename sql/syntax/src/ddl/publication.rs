//! Statements about publications.

use quorate_values::{Result, bail, sqlstate};

use super::{Ddl, Options, Parser, RoleName, TableName};
use crate::ast::Expr;

#[derive(Clone, Debug)]
pub enum PublicationCommand {
    Create { name: String, all_tables: bool, members: Vec<PublicationMember>, options: Options },
    Alter { name: String, change: PublicationChange },
    Drop { names: Vec<String>, if_exists: bool },
}

#[derive(Clone, Debug)]
pub enum PublicationChange {
    Add(Vec<PublicationMember>),
    Set(Vec<PublicationMember>),
    Drop(Vec<PublicationMember>),
    Options(Options),
    Rename(String),
    Owner(RoleName),
    Comment(Option<String>),
}

#[derive(Clone, Debug)]
pub enum PublicationMember {
    /// No columns stands for all.
    Table { name: TableName, columns: Vec<String>, filter: Option<Box<Expr>> },
    /// `None` is the current schema.
    Schema(Option<String>),
}

impl PublicationCommand {
    pub fn tag(&self) -> &'static str {
        match self {
            Self::Create { .. } => "CREATE PUBLICATION",
            Self::Alter { change: PublicationChange::Comment(_), .. } => "COMMENT",
            Self::Alter { .. } => "ALTER PUBLICATION",
            Self::Drop { .. } => "DROP PUBLICATION",
        }
    }
}

/// If the statement is of another kind, consumes nothing.
pub(super) fn parse(p: &mut Parser) -> Result<Option<Ddl>> {
    let command = if p.eat("create publication") {
        let (name, all_tables) = (p.identifier()?, p.eat("for all tables"));
        let members = if !all_tables && p.eat("for") { members(p)? } else { Vec::new() };
        let options = p.after("with", super::options)?.unwrap_or_default();
        PublicationCommand::Create { name, all_tables, members, options }
    } else if p.eat("alter publication") {
        PublicationCommand::Alter { name: p.identifier()?, change: change(p)? }
    } else if p.eat("drop publication") {
        let (if_exists, names) = (p.eat("if exists"), p.list(Parser::identifier)?);
        super::cascade(p);
        PublicationCommand::Drop { names, if_exists }
    } else if p.eat("comment on publication") {
        let name = p.identifier()?;
        PublicationCommand::Alter { name, change: PublicationChange::Comment(super::trigger::comment(p)?) }
    } else {
        return Ok(None);
    };
    Ok(Some(Ddl::Publication(command)))
}

fn change(p: &mut Parser) -> Result<PublicationChange> {
    if p.eat("add") {
        members(p).map(PublicationChange::Add)
    } else if p.eat("drop") {
        members(p).map(PublicationChange::Drop)
    } else if p.eat("rename to") {
        p.identifier().map(PublicationChange::Rename)
    } else if p.eat("owner to") {
        super::role_name(p).map(PublicationChange::Owner)
    } else {
        p.expect("set")?;
        if p.at("(") {
            super::options(p).map(PublicationChange::Options)
        } else {
            members(p).map(PublicationChange::Set)
        }
    }
}

/// A member without keywords is of the same kind as the one before.
fn members(p: &mut Parser) -> Result<Vec<PublicationMember>> {
    let mut is_table = None;
    p.list(|p| {
        is_table = p.eat_one_of(&[("table", true), ("tables in schema", false)]).or(is_table);
        match is_table {
            None => Err(p.error(sqlstate::SYNTAX_ERROR, "invalid publication object list")),
            Some(true) => {
                let (name, columns) = (super::table_name(p)?, p.optional_identifiers()?);
                let filter = p.after("where", |p| p.parenthesized(Parser::expr))?.map(Box::new);
                Ok(PublicationMember::Table { name, columns, filter })
            }
            Some(false) => {
                let name = if p.eat("current_schema") { None } else { Some(p.identifier()?) };
                if p.at("where") {
                    bail!(SYNTAX_ERROR, "WHERE clause not allowed for schema");
                } else if p.at("(") {
                    bail!(SYNTAX_ERROR, "column specification not allowed for schema");
                }
                Ok(PublicationMember::Schema(name))
            }
        }
    })
}
