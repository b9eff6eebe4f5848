//! TRUNCATE, REFRESH, VACUUM, ANALYZE, REINDEX and CLUSTER.

use quorate_values::{Result, bail};

use super::*;

#[rustfmt::skip]
const VACUUM_OPTIONS: &[&str] = &[
    "analyse", "analyze", "disable_page_skipping", "freeze", "full", "index_cleanup", "parallel",
    "process_toast", "skip_locked", "truncate", "verbose",
];

pub(super) fn parse(p: &mut Parser) -> Result<Option<Ddl>> {
    Ok(Some(if p.eat("truncate table") || p.eat("truncate") {
        let tables = p.list(table_name)?;
        let restart = p.eat_one_of(&[("restart identity", true), ("continue identity", false)]);
        Ddl::Truncate { tables, restart_identity: restart.unwrap_or(false), cascade: cascade(p) }
    } else if p.eat("refresh materialized view") {
        Ddl::Refresh { concurrently: p.eat("concurrently"), view: p.name()?, with_data: table::with_data(p) }
    } else if p.eat("vacuum") {
        let options =
            flags(p, "VACUUM", VACUUM_OPTIONS, &["full", "freeze", "verbose", "analyze", "analyse"])?;
        let analyze = options.iter().any(|option| option.starts_with("analy"));
        Ddl::Vacuum { vacuum: true, analyze, tables: vacuum_tables(p)? }
    } else if p.eat("analyze") || p.eat("analyse") {
        flags(p, "ANALYZE", &["skip_locked", "verbose"], &["verbose"])?;
        Ddl::Vacuum { vacuum: false, analyze: true, tables: vacuum_tables(p)? }
    } else if p.eat("reindex") {
        reindex(p)?
    } else if p.eat("cluster") {
        cluster(p)?
    } else {
        return Ok(None);
    }))
}

/// The options that are on: a parenthesized list of `known` ones, or else some of the `bare` words.
fn flags(p: &mut Parser, command: &str, known: &[&str], bare: &[&str]) -> Result<Vec<String>> {
    if !p.at("(") {
        return Ok(bare.iter().filter(|word| p.eat(word)).map(|word| word.to_string()).collect());
    }
    let flag = |p: &mut Parser| {
        let name = p.label()?;
        if !known.contains(&name.as_str()) {
            bail!(SYNTAX_ERROR, "unrecognized {command} option \"{name}\"");
        }
        let is_on = p.at(",") || p.at(")") || !matches!(option_value(p)?.as_str(), "false" | "off" | "0");
        Ok(is_on.then_some(name))
    };
    Ok(p.parenthesized(|p| p.list(flag))?.into_iter().flatten().collect())
}

fn vacuum_tables(p: &mut Parser) -> Result<Vec<(Name, Vec<String>)>> {
    if p.at_end() { Ok(Vec::new()) } else { p.list(|p| Ok((p.name()?, p.optional_identifiers()?))) }
}

fn reindex(p: &mut Parser) -> Result<Ddl> {
    let options = flags(p, "REINDEX", &["concurrently", "verbose"], &[])?;
    if p.at("system") {
        return Err(p.unsupported("REINDEX SYSTEM"));
    }
    let kinds = [ObjectKind::Index, ObjectKind::Table, ObjectKind::Schema, ObjectKind::Database];
    let kind = p.eat_one_of(&kinds.map(|kind| (kind.noun(), kind))).ok_or_else(|| p.syntax_error())?;
    let concurrently = p.eat("concurrently") || options.iter().any(|option| option == "concurrently");
    Ok(Ddl::Reindex { object: object_name(p, kind)?, concurrently })
}

fn cluster(p: &mut Parser) -> Result<Ddl> {
    flags(p, "CLUSTER", &["verbose"], &["verbose"])?;
    if p.at_end() {
        return Ok(Ddl::Cluster { table: None, index: None });
    }
    let name = p.name()?;
    Ok(match p.after("on", Parser::name)? {
        Some(table) => Ddl::Cluster { table: Some(table), index: Some(name.name) },
        None => Ddl::Cluster { table: Some(name), index: p.after("using", Parser::identifier)? },
    })
}
