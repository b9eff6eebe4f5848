//! Statements about subscriptions.

use quorate_values::Result;

use super::{Ddl, Options, Parser, RoleName};

#[derive(Clone, Debug)]
pub enum SubscriptionCommand {
    Create { name: String, connection: String, publications: Vec<String>, options: Options },
    Alter { name: String, change: SubscriptionChange },
    Drop { name: String, if_exists: bool },
}

#[derive(Clone, Debug)]
pub enum SubscriptionChange {
    Connection(String),
    Publications { edit: PublicationEdit, names: Vec<String>, options: Options },
    Refresh(Options),
    Enable(bool),
    Options(Options),
    Skip(Options),
    Rename(String),
    Owner(RoleName),
    Comment(Option<String>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PublicationEdit {
    Set,
    Add,
    Drop,
}

impl SubscriptionCommand {
    pub fn tag(&self) -> &'static str {
        match self {
            Self::Create { .. } => "CREATE SUBSCRIPTION",
            Self::Alter { change: SubscriptionChange::Comment(_), .. } => "COMMENT",
            Self::Alter { .. } => "ALTER SUBSCRIPTION",
            Self::Drop { .. } => "DROP SUBSCRIPTION",
        }
    }
}

/// If the statement is of another kind, consumes nothing.
pub(super) fn parse(p: &mut Parser) -> Result<Option<Ddl>> {
    let command = if p.eat("create subscription") {
        let name = p.identifier()?;
        p.expect("connection")?;
        let connection = p.string()?;
        p.expect("publication")?;
        let publications = p.list(Parser::identifier)?;
        SubscriptionCommand::Create { name, connection, publications, options: with_options(p)? }
    } else if p.eat("alter subscription") {
        SubscriptionCommand::Alter { name: p.identifier()?, change: change(p)? }
    } else if p.eat("drop subscription") {
        let (if_exists, name) = (p.eat("if exists"), p.identifier()?);
        super::cascade(p);
        SubscriptionCommand::Drop { name, if_exists }
    } else if p.eat("comment on subscription") {
        let name = p.identifier()?;
        SubscriptionCommand::Alter { name, change: SubscriptionChange::Comment(super::trigger::comment(p)?) }
    } else {
        return Ok(None);
    };
    Ok(Some(Ddl::Subscription(command)))
}

fn with_options(p: &mut Parser) -> Result<Options> {
    Ok(p.after("with", super::options)?.unwrap_or_default())
}

fn change(p: &mut Parser) -> Result<SubscriptionChange> {
    let edits = [
        ("set publication", PublicationEdit::Set),
        ("add publication", PublicationEdit::Add),
        ("drop publication", PublicationEdit::Drop),
    ];
    if let Some(edit) = p.eat_one_of(&edits) {
        let names = p.list(Parser::identifier)?;
        Ok(SubscriptionChange::Publications { edit, names, options: with_options(p)? })
    } else if let Some(enabled) = p.eat_one_of(&[("enable", true), ("disable", false)]) {
        Ok(SubscriptionChange::Enable(enabled))
    } else if p.eat("connection") {
        p.string().map(SubscriptionChange::Connection)
    } else if p.eat("refresh publication") {
        with_options(p).map(SubscriptionChange::Refresh)
    } else if p.eat("skip") {
        super::options(p).map(SubscriptionChange::Skip)
    } else if p.eat("rename to") {
        p.identifier().map(SubscriptionChange::Rename)
    } else if p.eat("owner to") {
        super::role_name(p).map(SubscriptionChange::Owner)
    } else {
        p.expect("set")?;
        super::options(p).map(SubscriptionChange::Options)
    }
}
