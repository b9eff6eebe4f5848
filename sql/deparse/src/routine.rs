//! The signatures and bodies of functions.

use std::fmt::Write;

use quorate_bind::Binder;
use quorate_catalog::{Function, FunctionBody, ParallelSafety, Parameter, ParameterMode};
use quorate_values::encoding::text::quote_identifier;
use quorate_values::{Result, Volatility};

use super::Deparser;
use super::query::Heading;

/// A parameter list as `CREATE FUNCTION` takes it, or without defaults as `DROP FUNCTION` does.
pub fn arguments(names: Binder, function: &Function, with_defaults: bool) -> Result<String> {
    let listed = function.parameters.iter().filter(|parameter| parameter.mode != ParameterMode::Table);
    let texts = listed.map(|parameter| {
        let mode = match parameter.mode {
            ParameterMode::In if function.is_procedure => "IN ",
            ParameterMode::In | ParameterMode::Table => "",
            ParameterMode::Out => "OUT ",
            ParameterMode::InOut => "INOUT ",
            ParameterMode::Variadic => "VARIADIC ",
        };
        let default = parameter.default.as_ref().filter(|_| with_defaults);
        let default = default.map(|default| Deparser::new(names, false).expression(default)).transpose()?;
        let default = default.map(|default| format!(" DEFAULT {default}")).unwrap_or_default();
        Ok(format!("{mode}{}{default}", declaration(names, parameter)))
    });
    Ok(texts.collect::<Result<Vec<_>>>()?.join(", "))
}

fn declaration(names: Binder, parameter: &Parameter) -> String {
    let ty = names.type_text(parameter.ty.unmodified());
    parameter.name.as_ref().map_or(ty.clone(), |name| format!("{} {ty}", quote_identifier(name)))
}

/// What follows `RETURNS`.
pub fn result(names: Binder, function: &Function) -> String {
    let columns = function.parameters.iter().filter(|parameter| parameter.mode == ParameterMode::Table);
    let columns: Vec<_> = columns.map(|column| declaration(names, column)).collect();
    if !columns.is_empty() {
        return format!("TABLE({})", columns.join(", "));
    }
    let set = if function.returns_set { "SETOF " } else { "" };
    format!("{set}{}", names.type_text(function.returns.unmodified()))
}

/// The body, unless it is a string.
pub fn standard_body(names: Binder, function: &Function) -> Result<Option<String>> {
    let mut body = function.body.clone();
    if let FunctionBody::Atomic(statements) = &mut body {
        statements.iter_mut().for_each(|statement| statement.choose_writes(names.catalog));
    }
    let mut deparser = Deparser { function: Some(function), ..Deparser::new(names, false) };
    match &body {
        FunctionBody::Source(_) | FunctionBody::Procedural(_) | FunctionBody::Aggregate(_) => {
            return Ok(None);
        }
        FunctionBody::Return(value) => deparser.form("RETURN ", [value], "")?,
        FunctionBody::Atomic(statements) => {
            deparser.push("BEGIN ATOMIC\n");
            deparser.indent = 1;
            for statement in statements {
                deparser.statement(statement, Heading::HIDDEN)?;
                deparser.push(";\n");
            }
            deparser.push("END");
        }
    }
    Ok(Some(deparser.out))
}

/// A whole `CREATE OR REPLACE FUNCTION`.
pub fn definition(names: Binder, function: &Function) -> Result<String> {
    if function.is_aggregate() {
        quorate_values::bail!(WRONG_OBJECT_TYPE, "\"{}\" is an aggregate function", function.name);
    }
    let name = names.qualified(function.schema, &function.name, false);
    let (noun, arguments) = (function.noun(), arguments(names, function, true)?);
    let mut text = format!("CREATE OR REPLACE {} {name}({arguments})\n", noun.to_uppercase());
    if !function.is_procedure {
        _ = writeln!(text, " RETURNS {}", result(names, function));
    }
    _ = writeln!(text, " LANGUAGE {}", function.language());
    text += &attributes(function);
    for (name, value) in &function.settings {
        let is_list = name.eq_ignore_ascii_case("search_path");
        let items = is_list.then(|| quorate_values::encoding::text::split_identifiers(value, ',')).flatten();
        let items = items.filter(|items| !items.is_empty()).unwrap_or_else(|| vec![value.clone()]);
        let items: Vec<_> = items.iter().map(|item| format!("'{}'", item.replace('\'', "''"))).collect();
        _ = writeln!(text, " SET {} TO {}", quote_identifier(name), items.join(", "));
    }
    if let Some(source) = function.body.source() {
        let mut tag = format!("${noun}");
        while source.contains(&tag) {
            tag.push('x');
        }
        _ = write!(text, "AS {tag}${source}{tag}$");
    }
    Ok(text + &standard_body(names, function)?.unwrap_or_default() + "\n")
}

/// One line of those that differ from the defaults, or nothing.
fn attributes(function: &Function) -> String {
    let words = [
        (function.volatility == Volatility::Immutable, " IMMUTABLE"),
        (function.volatility == Volatility::Stable, " STABLE"),
        (function.parallel == ParallelSafety::Safe, " PARALLEL SAFE"),
        (function.parallel == ParallelSafety::Restricted, " PARALLEL RESTRICTED"),
        (function.strict, " STRICT"),
        (function.security_definer, " SECURITY DEFINER"),
        (function.leakproof, " LEAKPROOF"),
    ];
    let mut line: String = words.into_iter().filter_map(|(applies, word)| applies.then_some(word)).collect();
    line.extend(function.cost.filter(|cost| *cost != 100.0).map(|cost| format!(" COST {cost}")));
    line.extend(function.rows.filter(|rows| *rows != 1000.0).map(|rows| format!(" ROWS {rows}")));
    if line.is_empty() { line } else { line + "\n" }
}
