//! The statements about triggers and event triggers.

use quorate_catalog::{Deferral, Firing, Operation, Timing};
use quorate_values::{Result, bail};

use super::constraint::Attributes;
use super::{Ddl, RoleName, TableAction, cascade, optional_list, role_name};
use crate::Parser;
use crate::ast::{Expr, Name};

#[derive(Clone, Debug)]
pub enum TriggerCommand {
    Create(Box<CreateTrigger>),
    Rename { trigger: TriggerName, to: String },
    Comment { trigger: TriggerName, text: Option<String> },
    Drop { trigger: TriggerName, if_exists: bool, cascade: bool },
}

#[derive(Clone, Debug)]
pub struct TriggerName {
    pub name: String,
    pub table: Name,
}

#[derive(Clone, Debug)]
pub struct CreateTrigger {
    pub name: String,
    pub or_replace: bool,
    pub table: Name,
    pub timing: Timing,
    pub operations: Vec<Operation>,
    pub columns: Vec<String>,
    /// Set for a constraint trigger.
    pub deferral: Option<Deferral>,
    pub referenced_table: Option<Name>,
    pub transitions: Vec<Transition>,
    pub for_each_row: bool,
    pub condition: Option<Expr>,
    pub function: Name,
    pub arguments: Vec<String>,
}

/// An item of `REFERENCING`.
#[derive(Clone, Debug)]
pub struct Transition {
    pub is_new: bool,
    pub name: String,
}

/// The triggers that `ALTER TABLE` enables or disables.
#[derive(Clone, Debug)]
pub enum TriggerSet {
    Named(String),
    User,
    /// The user's, and those by which PostgreSQL enforces foreign keys.
    All,
}

#[derive(Clone, Debug)]
pub enum EventTriggerCommand {
    Create {
        name: String,
        event: String,
        /// Each variable of `WHEN`, with its values.
        filters: Vec<(String, Vec<String>)>,
        function: Name,
    },
    Alter {
        name: String,
        change: EventTriggerChange,
    },
    Drop {
        names: Vec<String>,
        if_exists: bool,
    },
}

#[derive(Clone, Debug)]
pub enum EventTriggerChange {
    Rename(String),
    Owner(RoleName),
    Firing(Firing),
    Comment(Option<String>),
}

const FIRINGS: &[(&str, Firing)] = &[
    ("enable replica", Firing::Replica),
    ("enable always", Firing::Always),
    ("enable", Firing::Origin),
    ("disable", Firing::Disabled),
];

/// Parses any statement about a trigger but `CREATE`, if one is next.
pub(super) fn parse(p: &mut Parser) -> Result<Option<Ddl>> {
    let command = if p.eat("alter trigger") {
        let trigger = trigger_name(p)?;
        if p.at("depends on") || p.at("no depends on") {
            return Err(p.unsupported("ALTER TRIGGER ... DEPENDS ON EXTENSION"));
        }
        p.expect("rename to")?;
        TriggerCommand::Rename { trigger, to: p.identifier()? }
    } else if p.eat("drop trigger") {
        TriggerCommand::Drop { if_exists: p.eat("if exists"), trigger: trigger_name(p)?, cascade: cascade(p) }
    } else if p.eat("comment on trigger") {
        TriggerCommand::Comment { trigger: trigger_name(p)?, text: comment(p)? }
    } else {
        return Ok(event_trigger_command(p)?.map(Ddl::EventTrigger));
    };
    Ok(Some(Ddl::Trigger(command)))
}

fn trigger_name(p: &mut Parser) -> Result<TriggerName> {
    let name = p.identifier()?;
    p.expect("on")?;
    Ok(TriggerName { name, table: p.name()? })
}

pub(super) fn comment(p: &mut Parser) -> Result<Option<String>> {
    p.expect("is")?;
    Ok(if p.eat("null") { None } else { Some(p.string()?).filter(|text| !text.is_empty()) })
}

/// Parses what follows `CREATE [OR REPLACE]`, if that is a trigger.
pub(super) fn create(p: &mut Parser, or_replace: bool) -> Result<Option<Ddl>> {
    let Some(is_constraint) = p.eat_one_of(&[("trigger", false), ("constraint trigger", true)]) else {
        return Ok(None);
    };
    let name = p.identifier()?;
    let timings = [("after", Timing::After), ("before", Timing::Before), ("instead of", Timing::InsteadOf)];
    let timing =
        p.eat_one_of(&timings[..if is_constraint { 1 } else { 3 }]).ok_or_else(|| p.syntax_error())?;
    let (operations, columns) = operations(p)?;
    p.expect("on")?;
    let table = p.name()?;
    let (mut deferral, mut referenced_table, mut transitions) = (None, None, Vec::new());
    let for_each_row = if is_constraint {
        referenced_table = p.after("from", Parser::name)?;
        deferral = Some(Attributes::parse(p, false)?.deferral());
        p.expect("for each row").map(|()| true)?
    } else {
        transitions = p.after("referencing", transition_tables)?.unwrap_or_default();
        p.after("for", level)?.unwrap_or(false)
    };
    let condition = p.after("when", |p| p.parenthesized(Parser::expr))?;
    let (function, arguments) = (function(p)?, optional_list(p, argument)?);
    if is_constraint && or_replace {
        bail!(FEATURE_NOT_SUPPORTED, "CREATE OR REPLACE CONSTRAINT TRIGGER is not supported");
    }
    Ok(Some(Ddl::Trigger(TriggerCommand::Create(Box::new(CreateTrigger {
        name,
        or_replace,
        table,
        timing,
        operations,
        columns,
        deferral,
        referenced_table,
        transitions,
        for_each_row,
        condition,
        function,
        arguments,
    })))))
}

/// The operations, and the columns of `UPDATE OF`.
fn operations(p: &mut Parser) -> Result<(Vec<Operation>, Vec<String>)> {
    let (mut operations, mut columns) = (Vec::new(), Vec::new());
    while operations.is_empty() || p.eat("or") {
        let operation = Operation::ALL.into_iter().find(|operation| p.eat(operation.keyword()));
        let operation = operation.ok_or_else(|| p.syntax_error())?;
        if operation == Operation::Update && p.eat("of") {
            columns = p.list(Parser::identifier)?;
        }
        if operations.contains(&operation) {
            bail!(SYNTAX_ERROR, "duplicate trigger events specified");
        }
        operations.push(operation);
    }
    operations.sort();
    Ok((operations, columns))
}

fn transition_tables(p: &mut Parser) -> Result<Vec<Transition>> {
    let mut transitions = Vec::new();
    while let Some(is_new) = p.eat_one_of(&[("new", true), ("old", false)]) {
        if p.at("row") {
            return Err(p.unsupported("ROW variable naming in the REFERENCING clause"));
        }
        p.expect("table")?;
        p.eat("as");
        transitions.push(Transition { is_new, name: p.identifier()? });
    }
    if transitions.is_empty() { Err(p.syntax_error()) } else { Ok(transitions) }
}

/// True for `ROW`, false for `STATEMENT`.
fn level(p: &mut Parser) -> Result<bool> {
    p.eat("each");
    p.eat_one_of(&[("row", true), ("statement", false)]).ok_or_else(|| p.syntax_error())
}

fn function(p: &mut Parser) -> Result<Name> {
    p.expect("execute")?;
    if !p.eat("procedure") {
        p.expect("function")?;
    }
    p.function_name()
}

/// Every argument is text. An integer is passed without its leading zeros.
fn argument(p: &mut Parser) -> Result<String> {
    if p.at_string() {
        p.string()
    } else if p.at_number() && !p.at("-") && !p.at("+") {
        p.number().map(|digits| digits.parse::<i32>().map_or(digits, |integer| integer.to_string()))
    } else {
        p.label()
    }
}

/// `ALTER TABLE`'s `ENABLE TRIGGER` or `DISABLE TRIGGER`, if that is next.
pub(super) fn firing_action(p: &mut Parser) -> Result<Option<TableAction>> {
    let found = FIRINGS.iter().find(|(words, _)| p.eat(&format!("{words} trigger")));
    let Some(&(_, firing)) = found else { return Ok(None) };
    let may_be_several = matches!(firing, Firing::Origin | Firing::Disabled);
    let triggers = if may_be_several && p.eat("all") {
        TriggerSet::All
    } else if may_be_several && p.eat("user") {
        TriggerSet::User
    } else {
        TriggerSet::Named(p.identifier()?)
    };
    Ok(Some(TableAction::SetFiring(triggers, firing)))
}

fn event_trigger_command(p: &mut Parser) -> Result<Option<EventTriggerCommand>> {
    Ok(Some(if p.eat("create event trigger") {
        create_event_trigger(p)?
    } else if p.eat("alter event trigger") {
        let name = p.identifier()?;
        let change = if let Some(firing) = p.eat_one_of(FIRINGS) {
            EventTriggerChange::Firing(firing)
        } else if p.eat("owner to") {
            EventTriggerChange::Owner(role_name(p)?)
        } else {
            p.expect("rename to")?;
            EventTriggerChange::Rename(p.identifier()?)
        };
        EventTriggerCommand::Alter { name, change }
    } else if p.eat("comment on event trigger") {
        EventTriggerCommand::Alter { name: p.identifier()?, change: EventTriggerChange::Comment(comment(p)?) }
    } else if p.eat("drop event trigger") {
        let (if_exists, names) = (p.eat("if exists"), p.list(Parser::identifier)?);
        cascade(p);
        EventTriggerCommand::Drop { names, if_exists }
    } else {
        return Ok(None);
    }))
}

fn create_event_trigger(p: &mut Parser) -> Result<EventTriggerCommand> {
    let name = p.identifier()?;
    p.expect("on")?;
    let (event, mut filters) = (p.label()?, Vec::new());
    while p.eat(if filters.is_empty() { "when" } else { "and" }) {
        let variable = p.identifier()?;
        p.expect("in")?;
        filters.push((variable, p.parenthesized(|p| p.list(Parser::string))?));
    }
    let function = function(p)?;
    p.expect("( )")?;
    Ok(EventTriggerCommand::Create { name, event, filters, function })
}
