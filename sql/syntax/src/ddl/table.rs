//! CREATE TABLE in all its forms, and column definitions.

use quorate_catalog::{OnCommit, PartitionStrategy};
use quorate_values::{Result, bail};

use super::*;
use crate::ast::{IndexElement, TypeName};

impl NewTable {
    pub fn new(name: Name, lifetime: Lifetime, if_not_exists: bool) -> Self {
        Self {
            name,
            lifetime,
            if_not_exists,
            access_method: None,
            options: Vec::new(),
            on_commit: None,
            tablespace: None,
        }
    }
}

pub(super) fn create(p: &mut Parser, lifetime: Lifetime) -> Result<Ddl> {
    let if_not_exists = p.eat("if not exists");
    let table = NewTable::new(p.name()?, lifetime, if_not_exists);
    let mut statement = CreateTable {
        table,
        elements: vec![],
        of_type: None,
        parents: vec![],
        bound: None,
        partitioning: None,
    };
    let names_only = p.at("(") && (p.at_offset(2, ",") || p.at_offset(2, ")")) && !p.at_offset(1, ")");
    if p.eat("of") {
        statement.of_type = Some(p.name()?);
        statement.elements = typed_elements(p)?;
    } else if p.eat("partition of") {
        statement.parents.push(p.name()?);
        statement.elements = typed_elements(p)?;
        statement.bound = Some(bound(p)?);
    } else if p.at("(") && !names_only {
        statement.elements = optional_list(p, element)?;
        let parents = p.after("inherits", |p| p.parenthesized(|p| p.list(Parser::name)))?;
        statement.parents = parents.unwrap_or_default();
    } else {
        return create_as(p, statement.table, false);
    }
    statement.partitioning = p.after("partition by", partitioning)?;
    storage_clauses(p, &mut statement.table)?;
    Ok(Ddl::CreateTable(statement))
}

pub(super) fn materialized_view(p: &mut Parser, lifetime: Lifetime) -> Result<Ddl> {
    let if_not_exists = p.eat("if not exists");
    let table = NewTable::new(p.name()?, lifetime, if_not_exists);
    create_as(p, table, true)
}

fn create_as(p: &mut Parser, mut table: NewTable, materialized: bool) -> Result<Ddl> {
    let columns = p.optional_identifiers()?;
    storage_clauses(p, &mut table)?;
    p.expect("as")?;
    let source = if !materialized && p.eat("execute") {
        let name = p.identifier()?;
        TableSource::Execute {
            name,
            arguments: if p.at("(") { optional_list(p, |p| p.expr())? } else { Vec::new() },
        }
    } else {
        TableSource::Query(Dml::Query(Box::new(p.query()?)))
    };
    Ok(Ddl::CreateTableAs(CreateTableAs {
        table,
        materialized,
        columns,
        source,
        with_data: with_data(p),
        is_select_into: false,
    }))
}

pub(super) fn with_data(p: &mut Parser) -> bool {
    p.eat_one_of(&[("with data", true), ("with no data", false)]).unwrap_or(true)
}

fn storage_clauses(p: &mut Parser, table: &mut NewTable) -> Result<()> {
    table.access_method = p.after("using", Parser::identifier)?;
    if !p.eat("without oids") {
        table.options = p.after("with", options)?.unwrap_or_default();
    }
    table.on_commit = p.eat_one_of(&[
        ("on commit drop", OnCommit::Drop),
        ("on commit delete rows", OnCommit::DeleteRows),
        ("on commit preserve rows", OnCommit::PreserveRows),
    ]);
    table.tablespace = p.after("tablespace", Parser::identifier)?;
    Ok(())
}

fn element(p: &mut Parser) -> Result<TableElement> {
    if p.eat("like") {
        Ok(TableElement::Like(p.name()?, including(p)?))
    } else if constraint::at_table_constraint(p) {
        constraint::table_constraint(p).map(TableElement::Constraint)
    } else {
        column(p).map(TableElement::Column)
    }
}

/// The optional elements of a table whose columns come from elsewhere.
fn typed_elements(p: &mut Parser) -> Result<Vec<TableElement>> {
    if p.at("(") { p.parenthesized(|p| p.list(typed_element)) } else { Ok(Vec::new()) }
}

fn typed_element(p: &mut Parser) -> Result<TableElement> {
    if constraint::at_table_constraint(p) {
        return constraint::table_constraint(p).map(TableElement::Constraint);
    }
    let name = p.identifier()?;
    p.eat("with options");
    column_rest(p, name, None).map(TableElement::Column)
}

fn including(p: &mut Parser) -> Result<Including> {
    let mut chosen = Including::default();
    while let Some(on) = p.eat_one_of(&[("including", true), ("excluding", false)]) {
        let flags = [
            ("comments", &mut chosen.comments),
            ("compression", &mut chosen.compression),
            ("constraints", &mut chosen.constraints),
            ("defaults", &mut chosen.defaults),
            ("generated", &mut chosen.generated),
            ("identity", &mut chosen.identity),
            ("indexes", &mut chosen.indexes),
            ("statistics", &mut chosen.statistics),
            ("storage", &mut chosen.storage),
        ];
        let word = p.word(0);
        if word != "all" && flags.iter().all(|(name, _)| *name != word) {
            return Err(p.syntax_error());
        }
        for (name, flag) in flags {
            if word == "all" || word == name {
                *flag = on;
            }
        }
        p.advance_token();
    }
    Ok(chosen)
}

pub(super) fn column(p: &mut Parser) -> Result<ColumnDefinition> {
    let (name, ty) = (p.identifier()?, p.type_name()?);
    let compression = p.after("compression", Parser::label)?;
    let mut column = column_rest(p, name, Some(ty))?;
    column.options.extend(compression.map(ColumnOption::Compression));
    Ok(column)
}

/// What follows a column's type: its collation, default and constraints, in any order.
pub(crate) fn column_rest(p: &mut Parser, name: String, ty: Option<TypeName>) -> Result<ColumnDefinition> {
    let mut column = ColumnDefinition { name, ty, collation: None, options: vec![], constraints: vec![] };
    loop {
        if p.eat("collate") {
            if column.collation.replace(p.name()?).is_some() {
                bail!(SYNTAX_ERROR, "multiple COLLATE clauses not allowed");
            }
            continue;
        }
        let name = p.after("constraint", Parser::identifier)?;
        let is_named = name.is_some();
        if let Some(option) = column_option(p)? {
            column.options.push(option);
        } else if let Some(constraint) = constraint::column_constraint(p, name, &column.name)? {
            column.constraints.push(constraint);
        } else if is_named {
            return Err(p.syntax_error());
        } else {
            return Ok(column);
        }
    }
}

fn column_option(p: &mut Parser) -> Result<Option<ColumnOption>> {
    Ok(Some(if p.eat("not null") {
        ColumnOption::NotNull
    } else if p.eat("null") {
        ColumnOption::Null
    } else if p.eat("default") {
        ColumnOption::Default(p.restricted_expr()?)
    } else if p.eat("generated always as (") {
        let expression = p.expr()?;
        p.expect(") stored")?;
        ColumnOption::Generated(expression)
    } else if p.at("generated") {
        ColumnOption::Identity(identity(p)?)
    } else {
        return Ok(None);
    }))
}

pub(super) fn identity(p: &mut Parser) -> Result<IdentityDefinition> {
    let always = generated_when(p)?;
    p.expect("as identity")?;
    let options = if p.at("(") { p.parenthesized(create::sequence_options)? } else { Vec::new() };
    Ok(IdentityDefinition { always, options })
}

/// True for GENERATED ALWAYS, false for GENERATED BY DEFAULT.
pub(super) fn generated_when(p: &mut Parser) -> Result<bool> {
    p.expect("generated")?;
    p.eat_one_of(&[("always", true), ("by default", false)]).ok_or_else(|| p.syntax_error())
}

fn partitioning(p: &mut Parser) -> Result<(PartitionStrategy, Vec<IndexElement>)> {
    let strategy = match p.identifier()?.as_str() {
        "range" => PartitionStrategy::Range,
        "list" => PartitionStrategy::List,
        "hash" => PartitionStrategy::Hash,
        other => bail!(INVALID_PARAMETER_VALUE, "unrecognized partitioning strategy \"{other}\""),
    };
    let keys = p.parenthesized(|p| p.list(Parser::index_element))?;
    if keys.iter().any(|key| key.descending.is_some() || key.nulls_first.is_some()) {
        bail!(SYNTAX_ERROR, "a partition key cannot have an ordering");
    }
    Ok((strategy, keys))
}

pub(super) fn bound(p: &mut Parser) -> Result<Bound> {
    if p.eat("default") {
        return Ok(Bound::Default);
    }
    p.expect("for values")?;
    if p.eat("in") {
        return Ok(Bound::List(p.parenthesized(|p| p.list(Parser::expr))?));
    }
    if p.eat("with") {
        return hash_bound(p);
    }
    p.expect("from")?;
    let from = p.parenthesized(|p| p.list(edge))?;
    p.expect("to")?;
    Ok(Bound::Range { from, to: p.parenthesized(|p| p.list(edge))? })
}

fn edge(p: &mut Parser) -> Result<Edge> {
    if p.eat("minvalue") {
        Ok(Edge::Min)
    } else if p.eat("maxvalue") {
        Ok(Edge::Max)
    } else {
        p.expr().map(Edge::Value)
    }
}

fn hash_bound(p: &mut Parser) -> Result<Bound> {
    let (mut modulus, mut remainder) = (None, None);
    for (name, value) in p.parenthesized(|p| p.list(|p| Ok((p.identifier()?, p.integer()?))))? {
        let slot = match name.as_str() {
            "modulus" => &mut modulus,
            "remainder" => &mut remainder,
            _ => bail!(SYNTAX_ERROR, "unrecognized hash partition bound specification \"{name}\""),
        };
        if slot.replace(value).is_some() {
            bail!(DUPLICATE_OBJECT, "{name} for hash partition provided more than once");
        }
    }
    match (modulus, remainder) {
        (Some(modulus), Some(remainder)) => Ok(Bound::Hash { modulus, remainder }),
        (None, _) => bail!(SYNTAX_ERROR, "modulus for hash partition must be specified"),
        (_, None) => bail!(SYNTAX_ERROR, "remainder for hash partition must be specified"),
    }
}
