//! PostgreSQL's grammar for schema statements.

mod alter;
mod ast;
mod collation;
mod constraint;
mod create;
mod definition;
mod extension;
mod function;
mod large_object;
mod maintenance;
mod policy;
mod publication;
mod subscription;
mod table;
mod text_search;
mod trigger;

use quorate_values::{Error, Result, error};

pub use ast::*;
pub use definition::{
    Attribute, AttributeValue, CreateAggregate, CreateCast, CreateStatistics, Definition, WrittenCastMethod,
};
pub use extension::{CreateExtension, ExtensionChange};
pub use large_object::{LargeObjectAction, LargeObjectStatement};
pub use policy::{PolicyAction, PolicyClauses, PolicyStatement};
pub use publication::{PublicationChange, PublicationCommand, PublicationMember};
pub use subscription::{PublicationEdit, SubscriptionChange, SubscriptionCommand};
pub(crate) use table::column_rest;
pub use text_search::TextSearchChange;
pub use trigger::{
    CreateTrigger, EventTriggerChange, EventTriggerCommand, Transition, TriggerCommand, TriggerName,
    TriggerSet,
};

use super::ast::{Dml, Name, SelectInto};
use super::session::Assignment;
use super::{Parser, Statement};

const OBJECT_KINDS: &[(&str, ObjectKind)] = &[
    ("table", ObjectKind::Table),
    ("view", ObjectKind::View),
    ("materialized view", ObjectKind::MaterializedView),
    ("sequence", ObjectKind::Sequence),
    ("index", ObjectKind::Index),
    ("type", ObjectKind::Type),
    ("domain", ObjectKind::Domain),
    ("function", ObjectKind::Function),
    ("procedure", ObjectKind::Procedure),
    ("routine", ObjectKind::Routine),
    ("aggregate", ObjectKind::Aggregate),
    ("operator", ObjectKind::Operator),
    ("cast", ObjectKind::Cast),
    ("statistics", ObjectKind::Statistics),
    ("collation", ObjectKind::Collation),
    ("text search configuration", ObjectKind::Configuration),
    ("text search dictionary", ObjectKind::Dictionary),
    ("schema", ObjectKind::Schema),
    ("database", ObjectKind::Database),
    ("extension", ObjectKind::Extension),
];

/// The kinds of object that Quorate lacks, and of which PostgreSQL has none built in either.
#[rustfmt::skip]
const ABSENT_KINDS: &[&str] = &[
    "foreign data wrapper", "foreign table",
    "rule", "server",
];

/// PostgreSQL's other kinds of object.
#[rustfmt::skip]
const MISSING_KINDS: &[&str] = &[
    "access method", "conversion",
    "default conversion", "language", "operator class", "operator family",
    "procedural language", "system",
    "text search parser", "text search template", "transform", "trusted language", "user mapping for",
];

/// Parses a schema statement. If the statement is of another kind, consumes nothing.
pub(super) fn parse(p: &mut Parser) -> Result<Option<Ddl>> {
    if let Some(statement) = large_object::parse(p)? {
        return Ok(Some(Ddl::LargeObject(statement)));
    }
    if let Some(command) = super::access::parse(p)? {
        return Ok(Some(Ddl::Access(command)));
    }
    if let Some(statement) = subscription::parse(p)? {
        return Ok(Some(statement));
    }
    if let Some(statement) = publication::parse(p)? {
        return Ok(Some(statement));
    }
    let start = p.index();
    if let Some(statement) = definition::parse(p)? {
        return Ok(Some(statement));
    }
    p.rewind(start);
    if let Some(statement) = extension::parse(p)? {
        return Ok(Some(statement));
    }
    p.rewind(start);
    let statement = if let Some(statement) = trigger::parse(p)? {
        Some(statement)
    } else if let Some(statement) = policy::parse(p)? {
        Some(Ddl::Policy(statement))
    } else if p.eat("create") {
        create::create(p)?
    } else if p.eat("alter") {
        alter::alter(p)?
    } else if p.eat("drop") {
        drop_objects(p)?
    } else if p.eat("comment on") {
        Some(comment(p)?)
    } else {
        maintenance::parse(p)?
    };
    if statement.is_none() {
        p.rewind(start);
    }
    Ok(statement)
}

/// SELECT INTO is parsed as a query, but is a CREATE TABLE AS.
pub(crate) fn dml_or_select_into(statement: Dml) -> Statement {
    let Dml::Query(mut query) = statement else { return Statement::Dml(statement) };
    let Some(into) = query.take_into() else { return Statement::Dml(Dml::Query(query)) };
    let lifetime = match into {
        SelectInto { temporary: true, .. } => Lifetime::Temporary,
        SelectInto { unlogged: true, .. } => Lifetime::Unlogged,
        _ => Lifetime::Permanent,
    };
    let table = NewTable::new(into.name, lifetime, false);
    let source = TableSource::Query(Dml::Query(query));
    let statement = CreateTableAs {
        table,
        materialized: false,
        columns: Vec::new(),
        source,
        with_data: true,
        is_select_into: true,
    };
    Statement::Ddl(Box::new(Ddl::CreateTableAs(statement)))
}

/// Fails if the next words are a kind of object that Quorate lacks.
fn refuse_missing_kind(p: &Parser, verb: &str) -> Result<()> {
    match ABSENT_KINDS.iter().chain(MISSING_KINDS).find(|kind| p.at(kind)) {
        Some(kind) => Err(p.unsupported(&format!("{verb} {}", kind.trim_end_matches(" for").to_uppercase()))),
        None => Ok(()),
    }
}

fn drop_objects(p: &mut Parser) -> Result<Option<Ddl>> {
    if let Some(kind) = ABSENT_KINDS.iter().find(|kind| p.eat(kind)) {
        return drop_absent(p, kind).map(Some);
    }
    refuse_missing_kind(p, "DROP")?;
    let Some(kind) = p.eat_one_of(OBJECT_KINDS) else { return Ok(None) };
    let concurrently = kind == ObjectKind::Index && p.eat("concurrently");
    let if_exists = p.eat("if exists");
    let mut statement =
        DropObjects { kind, objects: vec![], if_exists, cascade: false, concurrently, force: false };
    if kind == ObjectKind::Database {
        statement.objects.push(object_name(p, kind)?);
        if p.eat("with") || p.at("(") {
            p.parenthesized(|p| p.list(|p| p.expect("force")))?;
            statement.force = true;
        }
    } else {
        statement.objects = p.list(|p| object_name(p, kind))?;
        statement.cascade = cascade(p);
    }
    Ok(Some(Ddl::Drop(statement)))
}

fn drop_absent(p: &mut Parser, kind: &'static str) -> Result<Ddl> {
    let if_exists = p.eat("if exists");
    let names = match kind {
        "rule" => {
            let position = p.position();
            let name = Name::plain(p.identifier()?, position);
            p.expect("on")?;
            p.name()?;
            vec![name]
        }
        _ => p.list(Parser::name)?,
    };
    cascade(p);
    Ok(Ddl::DropAbsent { kind, names, if_exists })
}

/// Passes over the rest of a statement, since nothing there can change its outcome.
fn skipped(p: &mut Parser, tag: String, notice: Error) -> Ddl {
    while !p.at_end() {
        p.advance_token();
    }
    Ddl::Skipped { tag, notice }
}

fn comment(p: &mut Parser) -> Result<Ddl> {
    let target = if p.eat("column") {
        let (table, column) = column_name(p)?;
        CommentTarget::Column { table, column }
    } else if p.eat("constraint") {
        let name = p.identifier()?;
        p.expect("on")?;
        let kind = if p.eat("domain") { ObjectKind::Domain } else { ObjectKind::Table };
        CommentTarget::Constraint { of: object_name(p, kind)?, name }
    } else if p.at("tablespace") {
        return Err(p.unsupported("COMMENT ON TABLESPACE"));
    } else {
        refuse_missing_kind(p, "COMMENT ON")?;
        let kind = if p.eat("role") { Some(ObjectKind::Role) } else { p.eat_one_of(OBJECT_KINDS) };
        let kind = kind.ok_or_else(|| p.syntax_error())?;
        CommentTarget::Object(object_name(p, kind)?)
    };
    p.expect("is")?;
    let text = if p.eat("null") { None } else { Some(p.string()?) };
    Ok(Ddl::Comment { target, text })
}

pub(super) fn object_name(p: &mut Parser, kind: ObjectKind) -> Result<ObjectName> {
    let position = p.position();
    let name = match kind {
        ObjectKind::Function | ObjectKind::Procedure | ObjectKind::Routine => {
            return function::reference(p, kind);
        }
        ObjectKind::Aggregate => return definition::aggregate_reference(p),
        ObjectKind::Operator => return definition::operator_reference(p),
        ObjectKind::Cast => return definition::cast_reference(p),
        ObjectKind::Schema | ObjectKind::Database | ObjectKind::Extension | ObjectKind::Role => {
            Name::plain(p.identifier()?, position)
        }
        _ => p.name()?,
    };
    Ok(ObjectName { kind, name, arguments: None })
}

/// `table.column`, where the table may be qualified.
fn column_name(p: &mut Parser) -> Result<(Name, String)> {
    let position = p.position();
    let mut parts = vec![p.identifier()?];
    while p.eat(".") {
        parts.push(p.label()?);
    }
    let column = parts.pop().unwrap_or_default();
    if parts.len() > 3 {
        return Err(error!(
            SYNTAX_ERROR,
            "improper relation name (too many dotted names): {}",
            parts.join(".")
        ));
    }
    let name = parts.pop().ok_or_else(|| error!(SYNTAX_ERROR, "column name must be qualified"))?;
    Ok((Name { name, schema: parts.pop(), database: parts.pop(), position }, column))
}

fn table_name(p: &mut Parser) -> Result<TableName> {
    let only = p.eat("only");
    let name = if only && p.at("(") { p.parenthesized(Parser::name)? } else { p.name()? };
    if !only {
        p.eat("*");
    }
    Ok(TableName { name, only })
}

pub(super) fn role_name(p: &mut Parser) -> Result<RoleName> {
    Ok(if p.eat("current_user") || p.eat("current_role") {
        RoleName::CurrentUser
    } else if p.eat("session_user") {
        RoleName::SessionUser
    } else {
        RoleName::Named(p.identifier()?)
    })
}

/// An optional CASCADE or RESTRICT.
pub(super) fn cascade(p: &mut Parser) -> bool {
    p.eat_one_of(&[("cascade", true), ("restrict", false)]).unwrap_or(false)
}

fn identifiers(p: &mut Parser) -> Result<Vec<String>> {
    p.parenthesized(|p| p.list(Parser::identifier))
}

/// A parenthesized list that may be empty.
fn optional_list<T>(p: &mut Parser, item: impl FnMut(&mut Parser) -> Result<T>) -> Result<Vec<T>> {
    p.parenthesized(|p| if p.at(")") { Ok(Vec::new()) } else { p.list(item) })
}

/// `(name = value, ...)`
pub(crate) fn options(p: &mut Parser) -> Result<Options> {
    p.parenthesized(|p| {
        p.list(|p| Ok((dotted_label(p)?, p.after("=", option_value)?.unwrap_or_else(|| "true".to_owned()))))
    })
}

fn dotted_label(p: &mut Parser) -> Result<String> {
    let mut name = p.label()?;
    while p.eat(".") {
        name = format!("{name}.{}", p.label()?);
    }
    Ok(name)
}

fn option_value(p: &mut Parser) -> Result<String> {
    if p.at_string() {
        p.string()
    } else if p.at_number() {
        p.number()
    } else {
        p.label()
    }
}

/// A SET or RESET clause of a database, role or function, if one is next.
pub(super) fn setting_change(p: &mut Parser) -> Result<Option<SettingChange>> {
    if p.eat("reset all") {
        return Ok(Some(SettingChange::ResetAll));
    }
    if p.eat("reset") {
        let name = if p.eat("time zone") { "timezone".to_owned() } else { dotted_label(p)? };
        return Ok(Some(SettingChange::Reset(name)));
    }
    p.after("set", |p| {
        let start = p.index();
        if let Ok(name) = dotted_label(p)
            && p.eat("from current")
        {
            return Ok(SettingChange::FromCurrent(name));
        }
        p.rewind(start);
        Ok(match Assignment::parse(p)? {
            Assignment { name, value: Some(value) } => SettingChange::Set { name, value },
            Assignment { name, value: None } => SettingChange::Reset(name),
        })
    })
}

fn redundant_options(p: &Parser) -> Error {
    error!(SYNTAX_ERROR, "conflicting or redundant options").with_position(p.position())
}
