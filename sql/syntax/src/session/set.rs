//! SET, and the names that RESET and SHOW take.

use quorate_values::Result;

use super::{Command, modes};
use crate::Parser;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum IsolationLevel {
    ReadUncommitted,
    #[default]
    ReadCommitted,
    RepeatableRead,
    Serializable,
}

impl IsolationLevel {
    const ALL: [Self; 4] =
        [Self::ReadUncommitted, Self::ReadCommitted, Self::RepeatableRead, Self::Serializable];
    pub const NAMES: [&str; 4] = ["read uncommitted", "read committed", "repeatable read", "serializable"];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|level| level.name() == name)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetFor {
    Session,
    Transaction,
}

/// One of the comma-separated values of a `SET`.
#[derive(Clone, Debug)]
pub enum SetValue {
    Number(String),
    /// A string or a name.
    Text(String),
}

#[derive(Clone, Debug)]
pub struct Assignment {
    pub name: String,
    /// The values, or `None` for `DEFAULT`.
    pub value: Option<Vec<SetValue>>,
}

pub(super) fn set(p: &mut Parser) -> Result<Command> {
    let is_scope = !["session authorization", "session characteristics"].iter().any(|words| p.at(words))
        && !matches!(p.written(1), "." | "=")
        && !p.at_offset(1, "to");
    let scopes = [("local", SetFor::Transaction), ("session", SetFor::Session)];
    let duration = is_scope.then(|| p.eat_one_of(&scopes)).flatten().unwrap_or(SetFor::Session);
    let some_modes = |p: &mut Parser| if p.at_end() { Err(p.syntax_error()) } else { modes(p) };
    if p.eat("transaction snapshot") {
        p.string().map(Command::SetSnapshot)
    } else if p.eat("transaction") {
        some_modes(p).map(Command::SetTransaction)
    } else if p.eat("session characteristics as transaction") {
        Ok(Command::SetCharacteristics(some_modes(p)?, duration))
    } else if p.eat("constraints") {
        let names = if p.eat("all") { None } else { Some(p.list(Parser::name)?) };
        let timing = p.eat_one_of(&[("deferred", true), ("immediate", false)]);
        Ok(Command::SetConstraints { names, deferred: timing.ok_or_else(|| p.syntax_error())? })
    } else {
        Ok(Command::Set(Assignment::parse(p)?, duration))
    }
}

impl Assignment {
    /// What follows SET, in any of its spellings.
    pub fn parse(p: &mut Parser) -> Result<Self> {
        let named = |name: &str, value| Ok(Assignment { name: name.to_owned(), value });
        let keywords = [
            ("session authorization", "session_authorization"),
            ("role", "role"),
            ("names", "client_encoding"),
            ("schema", "search_path"),
            ("xml option", "xmloption"),
        ];
        if p.eat("time zone") {
            return named("timezone", time_zone(p)?);
        }
        let is_generic = matches!(p.written(1), "." | "=") || p.at_offset(1, "to");
        if !is_generic && let Some(name) = p.eat_one_of(&keywords) {
            let is_default = name == "client_encoding" && p.at_end();
            return named(name, if is_default { None } else { values(p)? });
        }
        let name = dotted_name(p)?;
        if !p.eat("to") {
            p.expect("=")?;
        }
        named(&name, values(p)?)
    }
}

fn dotted_name(p: &mut Parser) -> Result<String> {
    let mut name = p.identifier()?;
    while p.eat(".") {
        name = format!("{name}.{}", p.label()?);
    }
    Ok(name)
}

pub(super) fn name_or_all(p: &mut Parser) -> Result<Option<String>> {
    let spellings = [
        ("all", None),
        ("time zone", Some("timezone")),
        ("transaction isolation level", Some("transaction_isolation")),
        ("session authorization", Some("session_authorization")),
    ];
    match p.eat_one_of(&spellings) {
        Some(name) => Ok(name.map(str::to_owned)),
        None => dotted_name(p).map(Some),
    }
}

fn values(p: &mut Parser) -> Result<Option<Vec<SetValue>>> {
    if p.eat("default") {
        return Ok(None);
    }
    let value = |p: &mut Parser| match p.at_number() {
        true => p.number().map(SetValue::Number),
        false => if p.at_string() { p.string() } else { p.label() }.map(SetValue::Text),
    };
    p.list(value).map(Some)
}

fn time_zone(p: &mut Parser) -> Result<Option<Vec<SetValue>>> {
    if p.eat("local") {
        Ok(None)
    } else if p.eat("interval") {
        let offset = p.string()?;
        let unit =
            p.eat_one_of(&[("hour to minute", ""), ("hour", if offset.contains(':') { "" } else { ":00" })]);
        Ok(Some(vec![SetValue::Text(format!("INTERVAL '{offset}{}'", unit.unwrap_or_default()))]))
    } else {
        values(p)
    }
}
