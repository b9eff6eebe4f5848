//! Statements of SQL, as they stand and after `EXECUTE`.

use quorate_values::Result;

use super::Compiler;
use super::statements::{self, Named};
use crate::program::{Action, Into, Source};
use crate::query::{EXPRESSION_PREFIX, Query};

/// A query, or `EXECUTE` and its `USING`, as far as `end`.
pub(super) fn source(c: &mut Compiler, end: &str) -> Result<Source> {
    if c.tokens.eat("execute") {
        let text = c.expression(&["using", end])?;
        return Ok(Source::Dynamic(text, using(c, end)?));
    }
    let bytes = c.tokens.read_until(&[end], "statement")?;
    c.statement_at(bytes).map(Source::Static)
}

fn using(c: &mut Compiler, end: &str) -> Result<Vec<Query>> {
    if c.tokens.eat("using") { c.list(|c| c.expression(&[",", "into", end])) } else { Ok(Vec::new()) }
}

fn into(c: &mut Compiler) -> Result<Option<Into>> {
    if !c.tokens.eat("into") {
        return Ok(None);
    }
    Ok(Some(Into { is_strict: c.tokens.eat("strict"), targets: statements::targets(c)? }))
}

pub(super) fn execute(c: &mut Compiler) -> Result<Named> {
    let text = c.expression(&["into", "using", ";"])?;
    let (early, parameters) = (into(c)?, using(c, ";")?);
    let targets = if early.is_some() { early } else { into(c)? };
    Ok(("EXECUTE", Action::Sql(Source::Dynamic(text, parameters), targets)))
}

/// Whatever starts with no keyword of PL/pgSQL's own.
pub(super) fn statement(c: &mut Compiler) -> Result<Named> {
    if c.tokens.eat("perform") {
        let rest = if c.tokens.at(";") { 0..0 } else { c.tokens.read_until(&[";"], "statement")? };
        let text = [EXPRESSION_PREFIX, &c.tokens.source[rest.clone()]].concat();
        return Ok(("PERFORM", Action::Perform(c.query(text, false, rest.start, EXPRESSION_PREFIX.len())?)));
    } else if c.tokens.at_any(&["call", "do"]) {
        c.transaction_ends += 1;
        let name = if c.tokens.at("call") { "CALL" } else { "DO" };
        let bytes = c.tokens.read_until(&[";"], "statement")?;
        return Ok((name, Action::Call(c.statement_at(bytes)?)));
    } else if c.tokens.dotted_name().is_empty() {
        return Err(c.tokens.syntax_error());
    }
    let defines_routine = ["create", "create or replace"]
        .iter()
        .any(|verb| ["function", "procedure"].iter().any(|kind| c.tokens.at(&format!("{verb} {kind}"))));
    let (start, mut clause) = (c.tokens.offset(), None);
    // A semicolon does not end the statement inside parentheses, or inside `BEGIN ATOMIC`.
    let (mut parentheses, mut blocks) = (0_usize, 0_usize);
    while parentheses > 0 || blocks > 0 || !c.tokens.at(";") {
        if c.tokens.peek(0).is_none() {
            return Err(c.tokens.error("unexpected end of function definition"));
        } else if c.tokens.eat("insert into") || c.tokens.eat("merge into") {
            continue;
        } else if c.tokens.at("into") && !defines_routine {
            if clause.is_some() {
                return Err(c.tokens.error("INTO specified more than once"));
            }
            clause = Some((c.tokens.offset(), into(c)?, c.tokens.consumed()));
            continue;
        }
        parentheses = (parentheses + usize::from(c.tokens.at("("))).saturating_sub(c.tokens.at(")").into());
        if defines_routine && parentheses == 0 {
            let opens = c.tokens.at("begin") || (blocks > 0 && c.tokens.at("case"));
            blocks = (blocks + usize::from(opens)).saturating_sub(c.tokens.at("end").into());
        }
        c.tokens.skip(1);
    }
    let (source, end) = (c.tokens.source, c.tokens.consumed());
    let (from, targets, to) = clause.unwrap_or((end, None, end));
    // Blanks keep the positions of errors right.
    let blanks = " ".repeat(source[from..to].chars().count());
    let text = [&source[start..from], &blanks, &source[to..end]].concat().trim_end().to_owned();
    Ok(("SQL statement", Action::Sql(Source::Static(c.query(text, false, start, 0)?), targets)))
}
