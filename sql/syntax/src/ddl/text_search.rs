//! The statements that are particular to text search configurations and dictionaries.

use quorate_values::Result;

use super::definition::attributes;
use super::{Attribute, Parser};
use crate::ast::Name;

#[derive(Clone, Debug)]
pub enum TextSearchChange {
    CreateConfiguration(Vec<Attribute>),
    CreateDictionary(Vec<Attribute>),
    /// An option without a value is removed.
    Options(Vec<Attribute>),
    /// `ADD MAPPING`, or `ALTER MAPPING` if it `replaces`.
    Map {
        tokens: Vec<String>,
        dictionaries: Vec<Name>,
        replaces: bool,
    },
    /// Without tokens, for all.
    Replace {
        tokens: Vec<String>,
        old: Name,
        new: Name,
    },
    Unmap {
        tokens: Vec<String>,
        if_exists: bool,
    },
}

impl TextSearchChange {
    pub fn tag(&self) -> &'static str {
        match self {
            Self::CreateConfiguration(_) => "CREATE TEXT SEARCH CONFIGURATION",
            Self::CreateDictionary(_) => "CREATE TEXT SEARCH DICTIONARY",
            Self::Options(_) => "ALTER TEXT SEARCH DICTIONARY",
            _ => "ALTER TEXT SEARCH CONFIGURATION",
        }
    }
}

/// It may consume the start of any other statement.
pub(super) fn parse(p: &mut Parser) -> Result<Option<(Name, TextSearchChange)>> {
    Ok(if p.eat("create text search configuration") {
        Some((p.name()?, TextSearchChange::CreateConfiguration(attributes(p)?)))
    } else if p.eat("create text search dictionary") {
        Some((p.name()?, TextSearchChange::CreateDictionary(attributes(p)?)))
    } else if p.eat("alter text search dictionary") {
        let name = p.name()?;
        if p.at("(") { Some((name, TextSearchChange::Options(attributes(p)?))) } else { None }
    } else if p.eat("alter text search configuration") {
        let name = p.name()?;
        mapping(p)?.map(|change| (name, change))
    } else {
        None
    })
}

fn mapping(p: &mut Parser) -> Result<Option<TextSearchChange>> {
    if p.eat("drop mapping") {
        let if_exists = p.eat("if exists");
        p.expect("for")?;
        return Ok(Some(TextSearchChange::Unmap { tokens: p.list(Parser::identifier)?, if_exists }));
    }
    let Some(replaces) = p.eat_one_of(&[("add mapping", false), ("alter mapping", true)]) else {
        return Ok(None);
    };
    let mut tokens = Vec::new();
    if !(replaces && p.at("replace")) {
        p.expect("for")?;
        tokens = p.list(Parser::identifier)?;
    }
    if replaces && p.eat("replace") {
        let old = p.name()?;
        p.expect("with")?;
        return Ok(Some(TextSearchChange::Replace { tokens, old, new: p.name()? }));
    }
    p.expect("with")?;
    Ok(Some(TextSearchChange::Map { tokens, dictionaries: p.list(Parser::name)?, replaces }))
}
