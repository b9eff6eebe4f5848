//! Blocks, assignments, conditionals and `RETURN`, and the choice among all statements.

use quorate_values::{Result, Type, error};

use super::{Compiler, cursors, declarations, loops, messages, sql};
use crate::program::{Action, Block, Handlers, Statement, Step, Target, VariableId};
use crate::query::{EXPRESSION_PREFIX, Query};

/// The name of a statement in error contexts, and what it does.
pub(super) type Named = (&'static str, Action);

pub(super) fn outermost_block(c: &mut Compiler) -> Result<Statement> {
    let label = label(c)?;
    let statement = block(c, label)?;
    c.tokens.eat(";");
    if c.tokens.peek(0).is_some() { Err(c.tokens.syntax_error()) } else { Ok(statement) }
}

fn label(c: &mut Compiler) -> Result<Option<String>> {
    if !c.tokens.eat("<<") {
        return Ok(None);
    }
    let label = c.tokens.identifier()?;
    c.tokens.expect(">>").map(|()| Some(label))
}

/// The label that may follow `END`.
pub(super) fn end_label(c: &mut Compiler, label: Option<&str>) -> Result<()> {
    let [written] = &c.tokens.dotted_name()[..] else { return Ok(()) };
    let problem = match label {
        Some(label) if label == written => return c.tokens.identifier().map(drop),
        Some(label) => format!("end label \"{written}\" differs from block's label \"{label}\""),
        None => format!("end label \"{written}\" specified for unlabeled block"),
    };
    Err(c.tokens.place(error!(SYNTAX_ERROR, "{problem}")))
}

fn block(c: &mut Compiler, label: Option<String>) -> Result<Statement> {
    let id = c.scopes.enter(label.clone(), false);
    let declared = if c.tokens.at("declare") { declarations::declarations(c)? } else { Vec::new() };
    let line = c.tokens.line();
    c.tokens.expect("begin")?;
    let statements = statements(c)?;
    let handlers = c.tokens.eat("exception").then(|| handlers(c)).transpose()?;
    c.tokens.expect("end")?;
    end_label(c, label.as_deref())?;
    c.scopes.leave();
    let action = Action::Block(Block { id, declared, statements, handlers });
    Ok(Statement { line, name: "statement block", action })
}

fn handlers(c: &mut Compiler) -> Result<Handlers> {
    let [sqlstate, sqlerrm] = ["sqlstate", "sqlerrm"].map(|name| {
        let id = c.declare(name, Type::TEXT);
        c.scopes.variables[id].is_constant = true;
        id
    });
    let mut arms = Vec::new();
    while arms.is_empty() || c.tokens.at("when") {
        c.tokens.expect("when")?;
        let mut conditions = Vec::new();
        while conditions.is_empty() || c.tokens.eat("or") {
            conditions.push(if c.tokens.eat("others") { None } else { Some(messages::condition(c)?.1) });
        }
        c.tokens.expect("then")?;
        arms.push((conditions, statements(c)?));
    }
    Ok(Handlers { sqlstate, sqlerrm, arms })
}

pub(super) fn statements(c: &mut Compiler) -> Result<Vec<Statement>> {
    let mut statements = Vec::new();
    while at_assignment(c) || !c.tokens.at_any(&["end", "else", "elsif", "elseif", "when", "exception"]) {
        if !c.tokens.eat("null ;") {
            statements.push(c.nested(statement)?);
            c.tokens.expect(";")?;
        }
    }
    Ok(statements)
}

fn at_assignment(c: &Compiler) -> bool {
    let parts = c.tokens.dotted_name().len();
    parts > 0 && [":=", "=", "["].iter().any(|symbol| c.tokens.at_offset(2 * parts - 1, symbol))
}

fn statement(c: &mut Compiler) -> Result<Statement> {
    let label = label(c)?;
    let line = c.tokens.line();
    let (name, action) = if c.tokens.at_any(&["declare", "begin"]) {
        return block(c, label);
    } else if c.tokens.at_any(&["loop", "while", "for", "foreach"]) {
        loops::repetition(c, label)?
    } else if label.is_some() {
        return Err(c.tokens.syntax_error());
    } else if at_assignment(c) {
        assignment(c)?
    } else {
        keyword_statement(c)?
    };
    Ok(Statement { line, name, action })
}

fn keyword_statement(c: &mut Compiler) -> Result<Named> {
    type Rule = fn(&mut Compiler) -> Result<Named>;
    const RULES: [(&str, Rule); 17] = [
        ("if", conditional),
        ("case", case),
        ("exit", |c| loops::jump(c, true)),
        ("continue", |c| loops::jump(c, false)),
        ("return next", return_next),
        ("return query", return_query),
        ("return", return_value),
        ("raise", messages::raise),
        ("assert", messages::assert),
        ("get", messages::diagnostics),
        ("execute", sql::execute),
        ("open", cursors::open),
        ("fetch", |c| cursors::fetch(c, true)),
        ("move", |c| cursors::fetch(c, false)),
        ("close", |c| Ok(("CLOSE", Action::Close(cursors::variable(c)?)))),
        ("commit", |c| end_transaction(c, true)),
        ("rollback", |c| end_transaction(c, false)),
    ];
    // A variable may be called `next` or `query`.
    let is_returned = |c: &Compiler, name: &str| {
        c.tokens.at(&format!("return {name}")) && c.scopes.find(&[name.to_owned()]).is_some()
    };
    if !c.function.is_some_and(|it| it.returns_set) && (is_returned(c, "next") || is_returned(c, "query")) {
        c.tokens.skip(1);
        return return_value(c);
    }
    c.tokens.eat_one_of(&RULES).unwrap_or(sql::statement)(c)
}

fn end_transaction(c: &mut Compiler, commit: bool) -> Result<Named> {
    c.transaction_ends += 1;
    let chain = c.tokens.eat_one_of(&[("and chain", true), ("and no chain", false)]).unwrap_or(false);
    Ok((if commit { "COMMIT" } else { "ROLLBACK" }, Action::End { commit, chain }))
}

/// A variable that may be assigned to, or a field of one.
pub(super) fn target(c: &mut Compiler) -> Result<Target> {
    let names = c.tokens.dotted_name();
    let Some((variable, fields)) = c.scopes.find(&names) else {
        return Err(match names.is_empty() {
            true => c.tokens.syntax_error(),
            false => c.tokens.place(error!(SYNTAX_ERROR, "\"{}\" is not a known variable", names.join("."))),
        });
    };
    c.scopes.variables[variable].require_assignable().map_err(|error| c.tokens.place(error))?;
    c.tokens.skip_name(names.len());
    Ok(Target { variable, path: fields.iter().cloned().map(Step::Field).collect() })
}

/// What takes a row: one record, or any number of scalars.
pub(super) fn targets(c: &mut Compiler) -> Result<Vec<Target>> {
    let targets = c.list(target)?;
    let is_record =
        |target: &Target| target.path.is_empty() && c.scopes.variables[target.variable].is_composite;
    let problem = match targets.iter().position(is_record).filter(|_| targets.len() > 1) {
        None => return Ok(targets),
        Some(0) => "record variable cannot be part of multiple-item INTO list".to_owned(),
        Some(place) => {
            format!("\"{}\" is not a scalar variable", c.scopes.variables[targets[place].variable].name)
        }
    };
    Err(c.tokens.place(error!(SYNTAX_ERROR, "{problem}")))
}

fn assignment(c: &mut Compiler) -> Result<Named> {
    let mut target = target(c)?;
    while !c.tokens.eat_assignment() {
        if target.path.len() == super::MAX_NESTING {
            return Err(c.tokens.error("too many subscripts and fields"));
        }
        let field = c.tokens.peek(1).filter(|name| c.tokens.at(".") && name.is_name());
        target.path.push(match field.map(|name| name.text.clone()) {
            Some(name) => {
                c.tokens.skip(2);
                Step::Field(name)
            }
            None => subscripts(c)?,
        });
    }
    Ok(("assignment", Action::Assign(target, c.expression(&[";"])?)))
}

fn subscripts(c: &mut Compiler) -> Result<Step> {
    let bound =
        |c: &mut Compiler| (!c.tokens.at_any(&[":", "]"])).then(|| c.expression(&[":", "]"])).transpose();
    // The second of a pair is absent unless it is a slice.
    let mut pairs: Vec<(Option<Query>, Option<Option<Query>>)> = Vec::new();
    while pairs.is_empty() || c.tokens.at("[") {
        c.tokens.expect("[")?;
        match (bound(c)?, c.tokens.eat(":").then(|| bound(c)).transpose()?) {
            (None, None) => return Err(c.tokens.syntax_error()),
            pair => pairs.push(pair),
        }
        c.tokens.expect("]")?;
    }
    if pairs.iter().all(|(_, upper)| upper.is_none()) {
        return Ok(Step::Element(pairs.into_iter().filter_map(|(index, _)| index).collect()));
    }
    let one = || Query::new(format!("{EXPRESSION_PREFIX}1"), true, Vec::new(), Vec::new());
    let bounds = pairs.into_iter().map(|pair| match pair {
        (lower, Some(upper)) => (lower, upper),
        (upper, None) => (Some(one()), upper),
    });
    Ok(Step::Slice(bounds.collect()))
}

fn conditional(c: &mut Compiler) -> Result<Named> {
    let mut arms = Vec::new();
    while arms.is_empty() || c.tokens.eat("elsif") || c.tokens.eat("elseif") {
        let condition = c.expression(&["then"])?;
        c.tokens.expect("then")?;
        arms.push((condition, statements(c)?));
    }
    let otherwise = Some(if c.tokens.eat("else") { statements(c)? } else { Vec::new() });
    c.tokens.expect("end if")?;
    Ok(("IF", Action::Choose { operand: None, arms, otherwise }))
}

fn case(c: &mut Compiler) -> Result<Named> {
    let mut operand = None;
    if !c.tokens.at("when") {
        let value = c.expression(&["when"])?;
        let name = format!("__Case__Variable_{}__", c.scopes.variables.len());
        operand = Some((c.declare(&name, Type::UNKNOWN), value));
    }
    let mut arms = Vec::new();
    while arms.is_empty() || c.tokens.at("when") {
        c.tokens.expect("when")?;
        let condition = case_condition(c, operand.as_ref().map(|(variable, _)| *variable))?;
        c.tokens.expect("then")?;
        arms.push((condition, statements(c)?));
    }
    let otherwise = c.tokens.eat("else").then(|| statements(c)).transpose()?;
    c.tokens.expect("end case")?;
    Ok(("CASE", Action::Choose { operand, arms, otherwise }))
}

fn case_condition(c: &mut Compiler, operand: Option<VariableId>) -> Result<Query> {
    let Some(operand) = operand else { return c.expression(&["then"]) };
    let list = c.tokens.read_until(&["then"], "expression")?;
    let prefix = format!("{EXPRESSION_PREFIX}\"{}\" IN (", c.scopes.variables[operand].name);
    c.query(format!("{prefix}{})", &c.tokens.source[list.clone()]), true, list.start, prefix.len())
}

fn return_value(c: &mut Compiler) -> Result<Named> {
    let refusal = match c.function {
        Some(function) if function.returns_set => Some(
            error!(DATATYPE_MISMATCH, "RETURN cannot have a parameter in function returning set")
                .with_hint("Use RETURN NEXT or RETURN QUERY."),
        ),
        Some(function) if function.is_procedure && function.returns == Type::VOID => {
            Some(error!(SYNTAX_ERROR, "RETURN cannot have a parameter in a procedure"))
        }
        Some(function) if function.outputs().next().is_some() => {
            Some(error!(DATATYPE_MISMATCH, "RETURN cannot have a parameter in function with OUT parameters"))
        }
        Some(function) if !matches!(function.returns, Type::VOID | Type::EVENT_TRIGGER) => None,
        _ => Some(error!(DATATYPE_MISMATCH, "RETURN cannot have a parameter in function returning void")),
    };
    match refusal {
        None => Ok(("RETURN", Action::Return(Some(c.expression(&[";"])?)))),
        Some(_) if c.tokens.at(";") => Ok(("RETURN", Action::Return(None))),
        Some(refusal) => Err(c.tokens.place(refusal)),
    }
}

fn require_set(c: &Compiler, statement: &str) -> Result<()> {
    if c.function.is_some_and(|function| function.returns_set) {
        return Ok(());
    }
    Err(c.tokens.place(error!(DATATYPE_MISMATCH, "cannot use {statement} in a non-SETOF function")))
}

fn return_next(c: &mut Compiler) -> Result<Named> {
    require_set(c, "RETURN NEXT")?;
    let has_outputs = c.function.is_some_and(|function| function.outputs().next().is_some());
    if has_outputs && !c.tokens.at(";") {
        let message = "RETURN NEXT cannot have a parameter in function with OUT parameters";
        return Err(c.tokens.place(error!(DATATYPE_MISMATCH, "{message}")));
    }
    Ok(("RETURN NEXT", Action::ReturnNext((!has_outputs).then(|| c.expression(&[";"])).transpose()?)))
}

fn return_query(c: &mut Compiler) -> Result<Named> {
    require_set(c, "RETURN QUERY")?;
    Ok(("RETURN QUERY", Action::ReturnQuery(sql::source(c, ";")?)))
}
