//! Statements about tablespaces and nodes.

use quorate_values::Result;

use super::Parser;
use super::ddl::{Options, options};

#[derive(Clone, Debug)]
pub enum ClusterStatement {
    CreateTablespace { name: String, options: Options },
    SetOptions { name: String, options: Options },
    ResetOptions { name: String, options: Vec<String> },
    RenameTablespace { name: String, new_name: String },
    DropTablespace { name: String, if_exists: bool },
    DropNode { name: String },
}

/// Consumes nothing unless the statement is one of these.
pub(super) fn parse(p: &mut Parser) -> Result<Option<ClusterStatement>> {
    Ok(Some(if p.eat("create tablespace") {
        let name = p.identifier()?;
        refuse_owner(p)?;
        if p.at("location") {
            let hint = "A tablespace is placed on nodes, not in a folder: WITH (copies = 'a,b,c').";
            return Err(p.unsupported("CREATE TABLESPACE with LOCATION").with_hint(hint));
        }
        ClusterStatement::CreateTablespace { name, options: p.after("with", options)?.unwrap_or_default() }
    } else if p.eat("alter tablespace") {
        let name = p.identifier()?;
        refuse_owner(p)?;
        if p.eat("set") {
            ClusterStatement::SetOptions { name, options: options(p)? }
        } else if p.eat("reset") {
            ClusterStatement::ResetOptions { name, options: p.parenthesized(|p| p.list(Parser::label))? }
        } else {
            p.expect("rename to")?;
            ClusterStatement::RenameTablespace { name, new_name: p.identifier()? }
        }
    } else if p.eat("drop tablespace") {
        let if_exists = p.eat("if exists");
        ClusterStatement::DropTablespace { name: p.identifier()?, if_exists }
    } else if p.eat("drop node") {
        ClusterStatement::DropNode { name: p.identifier()? }
    } else {
        return Ok(None);
    }))
}

fn refuse_owner(p: &Parser) -> Result<()> {
    if p.at("owner") { Err(p.unsupported("an owner for a tablespace")) } else { Ok(()) }
}
