//! CREATE, of everything but tables and functions.

use std::mem::discriminant;

use quorate_catalog::CheckOption;
use quorate_values::{Result, bail, error};

use super::*;

pub(super) fn create(p: &mut Parser) -> Result<Option<Ddl>> {
    let or_replace = p.eat("or replace");
    if let Some(statement) = trigger::create(p, or_replace)? {
        return Ok(Some(statement));
    }
    refuse_missing_kind(p, "CREATE")?;
    if let Some(is_procedure) = p.eat_one_of(&[("function", false), ("procedure", true)]) {
        return function::create(p, or_replace, is_procedure).map(Some);
    }
    let lifetime = lifetime(p);
    Ok(Some(if p.at("view") || p.at("recursive view") {
        view(p, lifetime, or_replace)?
    } else if or_replace {
        return Err(p.syntax_error());
    } else if p.eat("table") {
        table::create(p, lifetime)?
    } else if lifetime != Lifetime::Temporary && p.eat("materialized view") {
        table::materialized_view(p, lifetime)?
    } else if p.eat("sequence") {
        let (if_not_exists, name) = (p.eat("if not exists"), p.name()?);
        Ddl::CreateSequence { name, lifetime, if_not_exists, options: sequence_options(p)? }
    } else if lifetime != Lifetime::Permanent {
        return Err(p.syntax_error());
    } else if p.at("index") || p.at("unique index") {
        index(p)?
    } else if p.eat("type") {
        user_type(p)?
    } else if p.eat("domain") {
        let name = p.name()?;
        p.eat("as");
        let ty = p.type_name()?;
        Ddl::CreateDomain { definition: table::column_rest(p, name.name.clone(), Some(ty))?, name }
    } else if p.eat("collation") {
        collation::create(p)?
    } else if p.eat("schema") {
        schema(p)?
    } else if p.eat("database") {
        Ddl::CreateDatabase { name: p.identifier()?, options: database_options(p)? }
    } else {
        return Ok(None);
    }))
}

fn lifetime(p: &mut Parser) -> Lifetime {
    let temporary = ["temporary", "temp", "local temporary", "local temp", "global temporary", "global temp"];
    if temporary.iter().any(|words| p.eat(words)) {
        Lifetime::Temporary
    } else if p.eat("unlogged") {
        Lifetime::Unlogged
    } else {
        Lifetime::Permanent
    }
}

fn view(p: &mut Parser, lifetime: Lifetime, or_replace: bool) -> Result<Ddl> {
    let recursive = p.eat("recursive");
    p.expect("view")?;
    let name = p.name()?;
    let columns = if recursive { identifiers(p)? } else { p.optional_identifiers()? };
    let options = p.after("with", options)?.unwrap_or_default();
    p.expect("as")?;
    let query = Box::new(p.query()?);
    let check_option = p.eat_one_of(&[
        ("with check option", CheckOption::Cascaded),
        ("with cascaded check option", CheckOption::Cascaded),
        ("with local check option", CheckOption::Local),
    ]);
    Ok(Ddl::CreateView(CreateView {
        name,
        lifetime,
        or_replace,
        recursive,
        columns,
        options,
        query,
        check_option,
    }))
}

fn index(p: &mut Parser) -> Result<Ddl> {
    let unique = p.eat("unique");
    p.expect("index")?;
    let (concurrently, if_not_exists) = (p.eat("concurrently"), p.eat("if not exists"));
    let name = if if_not_exists || !p.at("on") { Some(p.identifier()?) } else { None };
    p.expect("on")?;
    let elements = |p: &mut Parser| p.parenthesized(|p| p.list(Parser::index_element));
    let table = table_name(p)?;
    let index = IndexDefinition {
        unique,
        method: p.after("using", Parser::identifier)?,
        keys: elements(p)?,
        include: p.after("include", elements)?.unwrap_or_default(),
        nulls_not_distinct: constraint::nulls_not_distinct(p),
        options: p.after("with", options)?.unwrap_or_default(),
        tablespace: p.after("tablespace", Parser::identifier)?,
        predicate: p.after("where", Parser::expr)?,
    };
    Ok(Ddl::CreateIndex(CreateIndex { name, table, concurrently, if_not_exists, index }))
}

fn user_type(p: &mut Parser) -> Result<Ddl> {
    let name = p.name()?;
    if p.eat("as enum") {
        Ok(Ddl::CreateEnum { name, labels: optional_list(p, |p| p.string())? })
    } else if p.eat("as range") {
        let mut options = Box::default();
        p.parenthesized(|p| p.list(|p| range_option(p, &mut options)))?;
        Ok(Ddl::CreateRange { name, options })
    } else if p.eat("as") {
        Ok(Ddl::CreateComposite { name, attributes: optional_list(p, attribute)? })
    } else if p.at("(") || p.at_end() {
        Err(p.unsupported("creating a base type"))
    } else {
        Err(p.syntax_error())
    }
}

fn range_option(p: &mut Parser, options: &mut RangeOptions) -> Result<()> {
    let label = p.label()?;
    p.expect("=")?;
    let is_repeated = match label.as_str() {
        "subtype" => options.subtype.replace(p.type_name()?).is_some(),
        "subtype_opclass" => options.subtype_opclass.replace(p.name()?).is_some(),
        "collation" => options.collation.replace(p.name()?).is_some(),
        "canonical" => options.canonical.replace(p.name()?).is_some(),
        "subtype_diff" => options.subtype_diff.replace(p.name()?).is_some(),
        "multirange_type_name" => options.multirange_type_name.replace(p.name()?).is_some(),
        _ => return Err(error!(SYNTAX_ERROR, "type attribute \"{label}\" not recognized")),
    };
    if is_repeated { Err(error!(SYNTAX_ERROR, "conflicting or redundant options")) } else { Ok(()) }
}

/// A field of a composite type.
pub(super) fn attribute(p: &mut Parser) -> Result<ColumnDefinition> {
    let (name, ty) = (p.identifier()?, Some(p.type_name()?));
    let collation = p.after("collate", Parser::name)?;
    Ok(ColumnDefinition { name, ty, collation, options: Vec::new(), constraints: Vec::new() })
}

fn schema(p: &mut Parser) -> Result<Ddl> {
    let if_not_exists = p.eat("if not exists");
    let name = if p.at("authorization") { None } else { Some(p.identifier()?) };
    let owner = p.after("authorization", role_name)?;
    let mut elements = Vec::new();
    while p.eat("create") {
        if !["table", "view", "sequence", "index", "unique", "temp", "temporary", "trigger"]
            .contains(&p.word(0))
        {
            return Err(p.syntax_error());
        }
        elements.push(create(p)?.ok_or_else(|| p.syntax_error())?);
    }
    if p.at("grant") {
        return Err(p.unsupported("GRANT within CREATE SCHEMA"));
    }
    if if_not_exists && !elements.is_empty() {
        bail!(FEATURE_NOT_SUPPORTED, "CREATE SCHEMA IF NOT EXISTS cannot include schema elements");
    }
    Ok(Ddl::CreateSchema { name, owner, if_not_exists, elements })
}

/// `[WITH] name [=] value ...`
pub(super) fn database_options(p: &mut Parser) -> Result<DatabaseOptions> {
    p.eat("with");
    let mut options = DatabaseOptions::new();
    while !p.at_end() {
        let name = if p.eat("connection limit") { "connection_limit".to_owned() } else { p.label()? };
        if options.iter().any(|(known, _)| *known == name) {
            return Err(redundant_options(p));
        }
        p.eat("=");
        options.push((name, if p.eat("default") { None } else { Some(option_value(p)?) }));
    }
    Ok(options)
}

pub(super) fn sequence_options(p: &mut Parser) -> Result<Vec<SequenceOption>> {
    let mut options: Vec<SequenceOption> = Vec::new();
    while let Some(option) = sequence_option(p)? {
        if options.iter().any(|known| discriminant(known) == discriminant(&option)) {
            return Err(redundant_options(p));
        }
        options.push(option);
    }
    Ok(options)
}

pub(super) fn sequence_option(p: &mut Parser) -> Result<Option<SequenceOption>> {
    Ok(Some(if p.eat("as") {
        SequenceOption::As(p.type_name()?)
    } else if p.eat("increment by") || p.eat("increment") {
        SequenceOption::Increment(bigint(p)?)
    } else if p.eat("minvalue") {
        SequenceOption::Min(Some(bigint(p)?))
    } else if p.eat("maxvalue") {
        SequenceOption::Max(Some(bigint(p)?))
    } else if p.eat("no minvalue") {
        SequenceOption::Min(None)
    } else if p.eat("no maxvalue") {
        SequenceOption::Max(None)
    } else if p.eat("start with") || p.eat("start") {
        SequenceOption::Start(bigint(p)?)
    } else if p.eat("restart") {
        SequenceOption::Restart(if p.eat("with") || p.at_number() { Some(bigint(p)?) } else { None })
    } else if p.eat("cache") {
        SequenceOption::Cache(bigint(p)?)
    } else if let Some(cycle) = p.eat_one_of(&[("cycle", true), ("no cycle", false)]) {
        SequenceOption::Cycle(cycle)
    } else if p.eat("owned by none") {
        SequenceOption::OwnedBy(None)
    } else if p.eat("owned by") {
        SequenceOption::OwnedBy(Some(column_name(p)?))
    } else if p.eat("sequence name") {
        SequenceOption::SequenceName(p.name()?)
    } else {
        return Ok(None);
    }))
}

fn bigint(p: &mut Parser) -> Result<i64> {
    let text = p.number()?;
    text.parse().map_err(|_| match text.contains(['.', 'e', 'E']) {
        true => error!(INVALID_TEXT_REPRESENTATION, "invalid input syntax for type bigint: \"{text}\""),
        false => error!(NUMERIC_VALUE_OUT_OF_RANGE, "value \"{text}\" is out of range for type bigint"),
    })
}
