//! `CALL` and `DO`.

use quorate_values::sqlstate::SYNTAX_ERROR;
use quorate_values::{Result, error};

use super::Command;
use crate::Parser;
use crate::ast::{Body, Dml, ExprKind, Query, Select, SelectItem};

pub(super) fn call(p: &mut Parser) -> Result<Command> {
    let mut expr = p.call()?;
    match &mut expr.kind {
        ExprKind::Call(call) => call.is_procedure = true,
        _ => return Err(p.syntax_error()),
    }
    let select = Select { items: vec![SelectItem { expr, alias: None }], ..Select::default() };
    Ok(Command::Call(Dml::Query(Query::new(Body::Select(select.into())).into())))
}

pub(super) fn block(p: &mut Parser) -> Result<Command> {
    let (mut language, mut source) = (None, None);
    while (language.is_none() && source.is_none()) || !p.at_end() {
        let redundant = p.error(SYNTAX_ERROR, "conflicting or redundant options");
        let earlier = match p.eat("language") {
            true => language.replace(if p.at_string() { p.string() } else { p.label() }?),
            false => source.replace(p.string()?),
        };
        if earlier.is_some() {
            return Err(redundant);
        }
    }
    Ok(Command::Do {
        language,
        source: source.ok_or_else(|| error!(SYNTAX_ERROR, "no inline code specified"))?,
    })
}
