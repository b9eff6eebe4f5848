//! TRUNCATE, REFRESH, VACUUM, ANALYZE, REINDEX and CLUSTER.

use quorate_values::Result;

use super::*;

pub(super) fn parse(p: &mut Parser) -> Result<Option<Ddl>> {
    Ok(Some(if p.eat("truncate table") || p.eat("truncate") {
        let tables = p.list(table_name)?;
        let restart = p.eat_one_of(&[("restart identity", true), ("continue identity", false)]);
        Ddl::Truncate { tables, restart_identity: restart.unwrap_or(false), cascade: cascade(p) }
    } else if p.eat("refresh materialized view") {
        Ddl::Refresh { concurrently: p.eat("concurrently"), view: p.name()?, with_data: table::with_data(p) }
    } else if p.eat("vacuum") {
        let options = flags(p, &["full", "freeze", "verbose", "analyze", "analyse"])?;
        Ddl::Vacuum { vacuum: true, options, tables: vacuum_tables(p)? }
    } else if p.eat("analyze") || p.eat("analyse") {
        Ddl::Vacuum { vacuum: false, options: flags(p, &["verbose"])?, tables: vacuum_tables(p)? }
    } else if p.eat("reindex") {
        reindex(p)?
    } else if p.eat("cluster") {
        cluster(p)?
    } else {
        return Ok(None);
    }))
}

/// `(name [value], ...)`, or else some of the `bare` words.
fn flags(p: &mut Parser, bare: &[&str]) -> Result<Options> {
    let on = || "true".to_owned();
    if !p.at("(") {
        return Ok(bare.iter().filter(|word| p.eat(word)).map(|word| (word.to_string(), on())).collect());
    }
    let flag =
        |p: &mut Parser| Ok((p.label()?, if p.at(",") || p.at(")") { on() } else { option_value(p)? }));
    p.parenthesized(|p| p.list(flag))
}

fn vacuum_tables(p: &mut Parser) -> Result<Vec<(Name, Vec<String>)>> {
    if p.at_end() { Ok(Vec::new()) } else { p.list(|p| Ok((p.name()?, p.optional_identifiers()?))) }
}

fn reindex(p: &mut Parser) -> Result<Ddl> {
    let options = flags(p, &[])?;
    if p.at("system") {
        return Err(p.unsupported("REINDEX SYSTEM"));
    }
    let kinds = [ObjectKind::Index, ObjectKind::Table, ObjectKind::Schema, ObjectKind::Database];
    let kind = p.eat_one_of(&kinds.map(|kind| (kind.noun(), kind))).ok_or_else(|| p.syntax_error())?;
    let concurrently = p.eat("concurrently");
    Ok(Ddl::Reindex { object: object_name(p, kind)?, concurrently, options })
}

fn cluster(p: &mut Parser) -> Result<Ddl> {
    let options = flags(p, &["verbose"])?;
    if p.at_end() {
        return Ok(Ddl::Cluster { table: None, index: None, options });
    }
    let name = p.name()?;
    Ok(match p.after("on", Parser::name)? {
        Some(table) => Ddl::Cluster { table: Some(table), index: Some(name.name), options },
        None => Ddl::Cluster { table: Some(name), index: p.after("using", Parser::identifier)?, options },
    })
}
