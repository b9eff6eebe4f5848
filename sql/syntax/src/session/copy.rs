//! COPY, with its options in parentheses or in the older spelling without them.

use quorate_values::Result;

use crate::Parser;
use crate::ast::{Dml, Expr, Name, Position};

#[derive(Clone, Debug)]
pub struct Copy {
    pub relation: CopyRelation,
    /// The statement says FROM rather than TO.
    pub is_load: bool,
    pub endpoint: CopyEndpoint,
    pub options: Vec<CopyOption>,
    pub filter: Option<Expr>,
}

#[derive(Clone, Debug)]
pub enum CopyRelation {
    Table { name: Name, columns: Vec<String> },
    Query(Dml),
}

#[derive(Clone, Debug)]
pub enum CopyEndpoint {
    Client,
    File(String),
}

#[derive(Clone, Debug)]
pub struct CopyOption {
    pub name: String,
    pub value: OptionValue,
    pub position: Position,
}

#[derive(Clone, Debug)]
pub enum OptionValue {
    Absent,
    Text(String),
    Columns(Vec<String>),
    AllColumns,
}

pub(super) fn copy(p: &mut Parser) -> Result<Copy> {
    let mut options = Vec::new();
    let (relation, is_load) = if p.at("(") {
        (CopyRelation::Query(p.parenthesized(Parser::dml)?), false)
    } else {
        if p.at("binary") {
            options.push(bare_option(p)?);
        }
        (CopyRelation::Table { name: p.name()?, columns: p.optional_identifiers()? }, p.eat("from"))
    };
    if !is_load {
        p.expect("to")?;
    }
    if p.at("program") {
        return Err(p.unsupported("COPY with PROGRAM"));
    }
    let endpoint = if p.eat("stdin") || p.eat("stdout") {
        CopyEndpoint::Client
    } else {
        CopyEndpoint::File(p.string()?)
    };
    if p.eat("using delimiters") || p.eat("delimiters") {
        let position = p.position();
        options.push(CopyOption {
            name: "delimiter".into(),
            value: OptionValue::Text(p.string()?),
            position,
        });
    }
    p.eat("with");
    if p.at("(") {
        options.extend(p.parenthesized(|p| p.list(option))?);
    } else {
        while !p.at_end() && !p.at("where") {
            options.push(bare_option(p)?);
        }
    }
    let filter = if is_load { p.after("where", Parser::expr)? } else { None };
    Ok(Copy { relation, is_load, endpoint, options, filter })
}

fn word_or_string(p: &mut Parser) -> Result<String> {
    if p.at_string() { p.string() } else { p.label() }
}

fn option(p: &mut Parser) -> Result<CopyOption> {
    let (position, name) = (p.position(), p.label()?);
    let value = if p.at(",") || p.at(")") {
        OptionValue::Absent
    } else if p.eat("*") {
        OptionValue::AllColumns
    } else if p.at("(") {
        OptionValue::Columns(p.parenthesized(|p| p.list(word_or_string))?)
    } else {
        OptionValue::Text(if p.at_number() { p.number()? } else { word_or_string(p)? })
    };
    Ok(CopyOption { name, value, position })
}

fn bare_option(p: &mut Parser) -> Result<CopyOption> {
    let position = p.position();
    let mut one_of = |words: &[&'static str]| words.iter().copied().find(|word| p.eat(word));
    let (name, value) = if let Some(format) = one_of(&["binary", "csv"]) {
        ("format", OptionValue::Text(format.to_owned()))
    } else if let Some(name) = one_of(&["freeze", "header"]) {
        (name, OptionValue::Absent)
    } else if let Some(name) = one_of(&["delimiter", "null", "quote", "escape", "encoding"]) {
        p.eat("as");
        (name, OptionValue::Text(p.string()?))
    } else if let Some(name) = one_of(&["force quote", "force not null", "force null"]) {
        (
            name,
            if p.eat("*") {
                OptionValue::AllColumns
            } else {
                OptionValue::Columns(p.list(Parser::identifier)?)
            },
        )
    } else {
        return Err(p.syntax_error());
    };
    Ok(CopyOption { name: name.replace(' ', "_"), value, position })
}
