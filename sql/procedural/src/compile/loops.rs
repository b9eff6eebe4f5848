//! Loops, `EXIT` and `CONTINUE`.

use quorate_values::{Result, Type, error};

use super::statements::{self, Named};
use super::{Compiler, cursors, sql};
use crate::lexer::Kind;
use crate::program::{Action, Flow, Iteration, Loop, Source};

pub(super) fn repetition(c: &mut Compiler, label: Option<String>) -> Result<Named> {
    let id = c.scopes.enter(label.clone(), true);
    let (name, over) = if c.tokens.eat("for") {
        for_loop(c)?
    } else if c.tokens.eat("foreach") {
        ("FOREACH over array", elements(c)?)
    } else {
        let condition = c.expression_after("while", &["loop"])?;
        (if condition.is_some() { "WHILE" } else { "LOOP" }, Iteration::While(condition))
    };
    c.tokens.expect("loop")?;
    let ends_before = c.transaction_ends;
    let body = statements::statements(c)?;
    c.tokens.expect("end loop")?;
    statements::end_label(c, label.as_deref())?;
    c.scopes.leave();
    let may_end_transaction = c.transaction_ends > ends_before;
    Ok((name, Action::Loop(Box::new(Loop { id, over, body, may_end_transaction }))))
}

/// What comes after `IN` tells whether the name before it is declared by the loop, or must exist.
fn for_loop(c: &mut Compiler) -> Result<(&'static str, Iteration)> {
    let names = c.tokens.dotted_name();
    let has_list = c.tokens.at_offset((2 * names.len()).saturating_sub(1), ",");
    let targets = match c.scopes.find(&names) {
        Some((variable, _)) if has_list || !c.scopes.variables[variable].is_constant => {
            Ok(statements::targets(c)?)
        }
        Some(_) => Err(statements::target(c).err().unwrap_or_else(|| c.tokens.syntax_error())),
        None if has_list || names.len() != 1 => Ok(statements::targets(c)?),
        None => Err(c.tokens.place(error!(
            DATATYPE_MISMATCH,
            "loop variable of loop over rows must be a record variable or list of scalar variables"
        ))),
    };
    if targets.is_err() {
        c.tokens.skip_name(names.len());
    }
    c.tokens.expect("in")?;
    let own_variable = |c: &mut Compiler, kind: &str, ty| match has_list {
        true => {
            Err(c.tokens.place(error!(SYNTAX_ERROR, "{kind} FOR loop must have only one target variable")))
        }
        false => Ok(c.declare(&names.join("."), ty)),
    };
    if c.tokens.at("execute") {
        return Ok(("FOR over EXECUTE statement", Iteration::Rows(targets?, sql::source(c, "loop")?)));
    }
    if let Some((cursor, [])) = c.scopes.find(&c.tokens.dotted_name())
        && c.scopes.variables[cursor].ty == Type::REFCURSOR
    {
        if c.scopes.variables[cursor].cursor.is_none() {
            return Err(c
                .tokens
                .place(error!(SYNTAX_ERROR, "cursor FOR loop must use a bound cursor variable")));
        }
        let (cursor, arguments) = (cursors::variable(c)?, cursors::arguments(c, cursor)?);
        let target = own_variable(c, "cursor", Type::RECORD)?.into();
        return Ok(("FOR over cursor", Iteration::Cursor { target, cursor, arguments }));
    }
    let is_reverse = c.tokens.eat("reverse");
    let first = c.tokens.read_until(&["..", "loop"], "statement")?;
    if c.tokens.eat("..") {
        let (from, to) = (c.expression_at(first)?, c.expression(&["by", "loop"])?);
        let step = c.expression_after("by", &["loop"])?.map(Box::new);
        let variable = own_variable(c, "integer", Type::INT4)?;
        let over = Iteration::Integers { variable, from, to, step, is_reverse };
        return Ok(("FOR with integer loop variable", over));
    } else if is_reverse {
        return Err(c.tokens.place(error!(SYNTAX_ERROR, "cannot specify REVERSE in query FOR loop")));
    }
    let query = c.statement_at(first)?;
    Ok(("FOR over SELECT rows", Iteration::Rows(targets?, Source::Static(query))))
}

fn elements(c: &mut Compiler) -> Result<Iteration> {
    let (targets, mut slice) = (statements::targets(c)?, 0);
    if c.tokens.eat("slice") {
        let number = c.tokens.peek(0).filter(|token| token.kind == Kind::Number);
        slice = number.and_then(|token| token.text.parse().ok()).ok_or_else(|| c.tokens.syntax_error())?;
        c.tokens.skip(1);
    }
    c.tokens.expect("in array")?;
    Ok(Iteration::Elements { targets, slice, array: c.expression(&["loop"])? })
}

pub(super) fn jump(c: &mut Compiler, is_exit: bool) -> Result<Named> {
    let name = if is_exit { "EXIT" } else { "CONTINUE" };
    let label = (!c.tokens.at_any(&["when", ";"])).then(|| c.tokens.identifier()).transpose()?;
    let scope =
        c.scopes.innermost_first().find(|it| if label.is_some() { it.label == label } else { it.is_loop });
    let flow = match (scope, label.clone()) {
        (Some(scope), _) if is_exit => Ok(Flow::Exit(scope.id)),
        (Some(scope), _) if scope.is_loop => Ok(Flow::Continue(scope.id)),
        (Some(_), Some(label)) => Err(format!("block label \"{label}\" cannot be used in CONTINUE")),
        (None, Some(label)) => Err(format!(
            "there is no label \"{label}\" attached to any block or loop enclosing this statement"
        )),
        (_, None) if is_exit => Err("EXIT cannot be used outside a loop, unless it has a label".to_owned()),
        (_, None) => Err("CONTINUE cannot be used outside a loop".to_owned()),
    };
    let flow = flow.map_err(|problem| c.tokens.place(error!(SYNTAX_ERROR, "{problem}")))?;
    Ok((name, Action::Jump(flow, c.expression_after("when", &[";"])?)))
}
