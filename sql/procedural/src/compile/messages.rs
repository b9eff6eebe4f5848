//! `RAISE`, `ASSERT`, `GET DIAGNOSTICS` and the names of conditions.

use quorate_context::Severity;
use quorate_values::{Result, SqlState, bail, error};

use super::Compiler;
use super::statements::{self, Named};
use crate::conditions;
use crate::lexer::Kind;
use crate::program::{Action, Diagnostic, Raise};

const LEVELS: [(&str, Option<Severity>); 6] = [
    ("exception", None),
    ("warning", Some(Severity::Warning)),
    ("notice", Some(Severity::Notice)),
    ("info", Some(Severity::Info)),
    ("log", Some(Severity::Log)),
    ("debug", Some(Severity::Debug)),
];

const ITEMS: [(&str, Diagnostic); 12] = [
    ("row_count", Diagnostic::RowCount),
    ("pg_context", Diagnostic::Stack),
    ("returned_sqlstate", Diagnostic::Code),
    ("message_text", Diagnostic::Message),
    ("pg_exception_detail", Diagnostic::Detail),
    ("pg_exception_hint", Diagnostic::Hint),
    ("pg_exception_context", Diagnostic::Context),
    ("column_name", Diagnostic::Column),
    ("constraint_name", Diagnostic::Constraint),
    ("pg_datatype_name", Diagnostic::DataType),
    ("table_name", Diagnostic::Table),
    ("schema_name", Diagnostic::Schema),
];

/// A condition's name, or `SQLSTATE` and its code.
pub(super) fn condition(c: &mut Compiler) -> Result<(String, SqlState)> {
    if c.tokens.eat("sqlstate") {
        let (invalid, written) = (c.tokens.error("invalid SQLSTATE code"), c.tokens.string()?);
        return conditions::code(&written).map(|code| (written, code)).ok_or(invalid);
    }
    let name = c.tokens.identifier()?;
    conditions::named(&name).map(|code| (name, code))
}

pub(super) fn raise(c: &mut Compiler) -> Result<Named> {
    let mut raise = Raise::default();
    if c.tokens.at(";") {
        return Ok(("RAISE", Action::Raise(raise.into())));
    }
    raise.level = c.tokens.eat_one_of(&LEVELS).flatten();
    if c.tokens.at_kind(Kind::String) {
        let texts = split_format(&c.tokens.string()?);
        while let Some(argument) = c.expression_after(",", &[",", "using", ";"])? {
            raise.arguments.push(argument);
        }
        if texts.len() != raise.arguments.len() + 1 {
            let amount = if texts.len() > raise.arguments.len() { "few" } else { "many" };
            bail!(SYNTAX_ERROR, "too {amount} parameters specified for RAISE");
        }
        raise.format = Some(texts);
    } else if !c.tokens.at("using") {
        raise.condition = Some(condition(c)?);
    }
    if c.tokens.eat("using") {
        raise.options = c.list(|c| {
            let option = c.tokens.eat_one_of(&conditions::OPTIONS);
            let option = option.ok_or_else(|| c.tokens.error("unrecognized RAISE statement option"))?;
            if !c.tokens.eat_assignment() {
                return Err(c.tokens.error("syntax error, expected \"=\""));
            }
            Ok((option, c.expression(&[",", ";"])?))
        })?;
    }
    Ok(("RAISE", Action::Raise(raise.into())))
}

/// The texts around each `%`, in which `%%` has become one.
fn split_format(format: &str) -> Vec<String> {
    let (mut texts, mut text, mut characters) = (Vec::new(), String::new(), format.chars().peekable());
    while let Some(character) = characters.next() {
        match character {
            '%' if characters.next_if_eq(&'%').is_none() => texts.push(std::mem::take(&mut text)),
            _ => text.push(character),
        }
    }
    texts.push(text);
    texts
}

pub(super) fn assert(c: &mut Compiler) -> Result<Named> {
    Ok(("ASSERT", Action::Assert(c.expression(&[",", ";"])?, c.expression_after(",", &[";"])?)))
}

pub(super) fn diagnostics(c: &mut Compiler) -> Result<Named> {
    let is_stacked = c.tokens.eat_one_of(&[("stacked", true), ("current", false)]).unwrap_or(false);
    c.tokens.expect("diagnostics")?;
    let items = c.list(|c| {
        let target = statements::target(c)?;
        let variable = &c.scopes.variables[target.variable];
        if variable.is_composite && target.path.is_empty() {
            return Err(c
                .tokens
                .place(error!(SYNTAX_ERROR, "\"{}\" is not a scalar variable", variable.name)));
        } else if !c.tokens.eat_assignment() {
            return Err(c.tokens.syntax_error());
        }
        let found = ITEMS.iter().find(|(name, _)| c.tokens.eat(name));
        let &(name, item) = found.ok_or_else(|| c.tokens.error("unrecognized GET DIAGNOSTICS item"))?;
        if item != Diagnostic::Stack && is_stacked == (item == Diagnostic::RowCount) {
            let (name, area) = (name.to_uppercase(), if is_stacked { "STACKED" } else { "CURRENT" });
            bail!(SYNTAX_ERROR, "diagnostics item {name} is not allowed in GET {area} DIAGNOSTICS");
        }
        Ok((target, item))
    })?;
    let name = if is_stacked { "GET STACKED DIAGNOSTICS" } else { "GET DIAGNOSTICS" };
    Ok((name, Action::Diagnostics { is_stacked, items }))
}
