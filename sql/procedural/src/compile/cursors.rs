//! `OPEN`, `FETCH` and `MOVE`.

use quorate_syntax::session::Direction;
use quorate_values::{Result, Type, error};

use super::statements::{self, Named};
use super::{Compiler, sql};
use crate::program::{Action, Count, Movement, MovementKind, Opening, VariableId};
use crate::query::Query;

pub(super) fn variable(c: &mut Compiler) -> Result<VariableId> {
    let names = c.tokens.dotted_name();
    let error = match c.scopes.find(&names) {
        Some((id, [])) if c.scopes.variables[id].ty == Type::REFCURSOR => {
            c.tokens.skip_name(names.len());
            return Ok(id);
        }
        Some(_) => {
            error!(DATATYPE_MISMATCH, "variable \"{}\" must be of type cursor or refcursor", names.join("."))
        }
        None if names.is_empty() => c.tokens.syntax_error(),
        None => error!(SYNTAX_ERROR, "\"{}\" is not a known variable", names.join(".")),
    };
    Err(c.tokens.place(error))
}

pub(super) fn scroll(c: &mut Compiler) -> Option<bool> {
    c.tokens.eat_one_of(&[("scroll", true), ("no scroll", false)])
}

pub(super) fn open(c: &mut Compiler) -> Result<Named> {
    let cursor = variable(c)?;
    if c.scopes.variables[cursor].cursor.is_some() {
        return Ok(("OPEN", Action::Open(cursor, Opening::Bound(arguments(c, cursor)?))));
    }
    let scroll = scroll(c);
    c.tokens.expect("for")?;
    Ok(("OPEN", Action::Open(cursor, Opening::For(sql::source(c, ";")?, scroll))))
}

/// The arguments of a bound cursor, in the order of its declaration.
pub(super) fn arguments(c: &mut Compiler, cursor: VariableId) -> Result<Vec<Query>> {
    let variables = &c.scopes.variables;
    let declared = variables[cursor].cursor.iter().flat_map(|bound| &bound.arguments);
    let names: Vec<_> = declared.map(|id| variables[*id].name.clone()).collect();
    let cursor = variables[cursor].name.clone();
    let refuse = |c: &Compiler, problem: String| Err(c.tokens.place(error!(SYNTAX_ERROR, "{problem}")));
    match (names.is_empty(), c.tokens.eat("(")) {
        (true, false) => return Ok(Vec::new()),
        (true, true) => return refuse(c, format!("cursor \"{cursor}\" has no arguments")),
        (false, false) => return refuse(c, format!("cursor \"{cursor}\" has arguments")),
        (false, true) => {}
    }
    let mut given: Vec<Option<Query>> = names.iter().map(|_| None).collect();
    for written in 0..names.len() {
        let mut place = written;
        if c.tokens.at_offset(1, ":=") {
            let name = c.tokens.identifier()?;
            let Some(named) = names.iter().position(|known| *known == name) else {
                return refuse(c, format!("cursor \"{cursor}\" has no argument named \"{name}\""));
            };
            place = named;
            c.tokens.skip(1);
        }
        if given[place].replace(c.expression(&[",", ")"])?).is_some() {
            let name = &names[place];
            return refuse(
                c,
                format!("value for parameter \"{name}\" of cursor \"{cursor}\" specified more than once"),
            );
        }
        let (end, amount) = if written + 1 == names.len() { (")", "too many") } else { (",", "not enough") };
        if !c.tokens.eat(end) {
            return refuse(c, format!("{amount} arguments for cursor \"{cursor}\""));
        }
    }
    Ok(given.into_iter().flatten().collect())
}

pub(super) fn fetch(c: &mut Compiler, is_fetch: bool) -> Result<Named> {
    let (movement, cursor) = (movement(c)?, variable(c)?);
    if !is_fetch {
        return Ok(("MOVE", Action::Fetch { cursor, movement, targets: None }));
    }
    c.tokens.expect("into")?;
    let targets = Some(statements::targets(c)?);
    if matches!(movement.kind, MovementKind::Forward | MovementKind::Backward)
        && !matches!(movement.count, Count::Fixed(1))
    {
        return Err(c
            .tokens
            .place(error!(FEATURE_NOT_SUPPORTED, "FETCH statement cannot return multiple rows")));
    }
    Ok(("FETCH", Action::Fetch { cursor, movement, targets }))
}

fn movement(c: &mut Compiler) -> Result<Movement> {
    use MovementKind::{Absolute, Backward, Forward, Relative};
    const ENDS: [&str; 2] = ["from", "in"];
    let fixed = [
        ("next", (Forward, 1)),
        ("prior", (Backward, 1)),
        ("first", (Absolute, 1)),
        ("last", (Absolute, -1)),
    ];
    let after_name = (2 * c.tokens.dotted_name().len()).saturating_sub(1);
    if after_name > 0 && ["into", ";"].iter().any(|end| c.tokens.at_offset(after_name, end)) {
        return Ok(Movement { kind: Forward, count: Count::Fixed(1) });
    }
    let (kind, count) = if let Some((kind, count)) = c.tokens.eat_one_of(&fixed) {
        (kind, Count::Fixed(count))
    } else if let Some(kind) = c.tokens.eat_one_of(&[("absolute", Absolute), ("relative", Relative)]) {
        (kind, Count::Computed(c.expression(&ENDS)?))
    } else {
        let kind = c.tokens.eat_one_of(&[("forward", Forward), ("backward", Backward)]).unwrap_or(Forward);
        match c.tokens.eat("all") {
            true => (kind, Count::Fixed(Direction::ALL)),
            false if c.tokens.at_any(&ENDS) => (kind, Count::Fixed(1)),
            false => (kind, Count::Computed(c.expression(&ENDS)?)),
        }
    };
    if !ENDS.iter().any(|word| c.tokens.eat(word)) {
        return Err(c.tokens.error("expected FROM or IN"));
    }
    Ok(Movement { kind, count })
}
