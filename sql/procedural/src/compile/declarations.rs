//! What follows `DECLARE`.

use quorate_catalog::collation::CollationId;
use quorate_syntax::Parser;
use quorate_syntax::ast::{Name, TypeName};
use quorate_values::{Result, Type, bail, error};

use super::{Compiler, cursors};
use crate::program::{BoundCursor, Variable, VariableId};

/// Reads as far as `BEGIN`, and returns the variables that entering the block must initialize.
pub(super) fn declarations(c: &mut Compiler) -> Result<Vec<VariableId>> {
    let mut declared = Vec::new();
    while !c.tokens.at("begin") {
        if c.tokens.at("<<") {
            let message = "block label must be placed before DECLARE, not after";
            return Err(c.tokens.place(error!(SYNTAX_ERROR, "{message}")));
        } else if !c.tokens.eat("declare") {
            declared.extend(declaration(c)?);
            c.tokens.expect(";")?;
        }
    }
    Ok(declared)
}

fn declaration(c: &mut Compiler) -> Result<Option<VariableId>> {
    let (line, name) = (c.tokens.line(), new_name(c)?);
    if c.tokens.eat("alias for") {
        let names = c.tokens.dotted_name();
        let Some((variable, [])) = c.scopes.find(&names) else {
            let missing = error!(UNDEFINED_OBJECT, "variable \"{}\" does not exist", names.join("."));
            return Err(c.tokens.place(missing));
        };
        c.tokens.skip_name(names.len());
        c.scopes.alias(name, variable);
        return Ok(None);
    }
    let variable = match c.tokens.at_any(&["cursor", "scroll cursor", "no scroll cursor"]) {
        true => cursor(c, &name)?,
        false => plain(c, &name)?,
    };
    Ok(Some(c.scopes.declare(Variable { line, ..variable })))
}

fn new_name(c: &mut Compiler) -> Result<String> {
    let next = c.tokens.dotted_name();
    if let [name] = &next[..] {
        if c.scopes.is_declared_here(name) {
            return Err(c.tokens.error("duplicate declaration"));
        } else if c.is_validating && c.scopes.find(&next).is_some() {
            c.around.report_shadowing(error!(
                DUPLICATE_ALIAS,
                "variable \"{name}\" shadows a previously defined variable"
            ))?;
        }
    }
    c.tokens.identifier()
}

fn plain(c: &mut Compiler, name: &str) -> Result<Variable> {
    let is_constant = c.tokens.eat("constant");
    let (ty, mut collation) = data_type(c, name)?;
    if c.tokens.eat("collate") {
        let bytes = c.tokens.read_until(&["not", ":=", "=", "default", ";"], "collation")?;
        let written = Name { position: 0, ..c.tokens.parse_sql(bytes, Parser::name)? };
        collation = Some(c.around.collation(&written, ty)?);
        c.rests_on_catalog = true;
    }
    let not_null = c.tokens.eat("not null");
    let has_default = c.tokens.eat_assignment() || c.tokens.eat("default");
    if not_null && !has_default {
        bail!(
            NULL_VALUE_NOT_ALLOWED,
            "variable \"{name}\" must have a default value, since it's declared NOT NULL"
        );
    }
    let default = has_default.then(|| c.expression(&[";"])).transpose()?;
    Ok(Variable { is_constant, not_null, collation, default, ..c.variable(name, ty) })
}

fn cursor(c: &mut Compiler, name: &str) -> Result<Variable> {
    let scroll = cursors::scroll(c);
    c.tokens.expect("cursor")?;
    c.scopes.enter(Some(name.to_owned()), false);
    let mut arguments = Vec::new();
    if c.tokens.eat("(") {
        arguments = c.list(|c| {
            let name = new_name(c)?;
            let (ty, collation) = data_type(c, &name)?;
            let variable = Variable { collation, ..c.variable(&name, ty) };
            Ok(c.scopes.declare(variable))
        })?;
        c.tokens.expect(")")?;
    }
    if !c.tokens.eat("is") {
        c.tokens.expect("for")?;
    }
    let bytes = c.tokens.read_until(&[";"], "statement")?;
    let query = c.statement_at(bytes)?;
    c.scopes.leave();
    Ok(Variable {
        cursor: Some(BoundCursor { arguments, query, scroll }),
        ..c.variable(name, Type::REFCURSOR)
    })
}

fn data_type(c: &mut Compiler, variable: &str) -> Result<(Type, Option<CollationId>)> {
    let names = c.tokens.dotted_name();
    let after = (2 * names.len()).saturating_sub(1);
    let mut collation = c.around.input_collation();
    let ty = if c.tokens.at_offset(after, "% type") {
        let ty;
        (ty, collation) = type_of(c, &names)?;
        c.tokens.skip(after + 2);
        ty
    } else if c.tokens.at_offset(after, "% rowtype") {
        let ty = c.around.row_type(&relation_name(c, &names)?)?;
        c.tokens.skip(after + 2);
        ty
    } else {
        let ends = ["collate", "not", ":=", "=", "default", ",", ")", ";"];
        let bytes = c.tokens.read_until(&ends, "data type declaration")?;
        let written = c.tokens.parse_sql(bytes.clone(), Parser::type_name)?;
        c.around.type_name(&written).map_err(|error| c.tokens.relocate(error, bytes.start, 0))?
    };
    if c.is_opaque(ty) {
        bail!(
            FEATURE_NOT_SUPPORTED,
            "variable \"{variable}\" has pseudo-type {}",
            ty.name(c.around.environment())
        );
    }
    Ok((ty, collation))
}

/// `name%TYPE`: the type and collation of a variable or of a table's column.
fn type_of(c: &mut Compiler, names: &[String]) -> Result<(Type, Option<CollationId>)> {
    if let Some((variable, [])) = c.scopes.find(names) {
        let variable = &c.scopes.variables[variable];
        return Ok((variable.ty, variable.collation));
    }
    c.rests_on_catalog = true;
    let ty = match names {
        [] => None,
        [name] => c
            .around
            .type_name(&TypeName::new(Name::plain(name, 0), Vec::new()))
            .ok()
            .map(|ty| (ty, c.around.input_collation())),
        [table @ .., column] => c.around.column_type(&relation_name(c, table)?, column),
    };
    ty.ok_or_else(|| c.tokens.place(error!(SYNTAX_ERROR, "invalid type name \"{}%TYPE\"", names.join("."))))
}

fn relation_name(c: &Compiler, names: &[String]) -> Result<Name> {
    let mut parts = names.iter().rev().cloned();
    match (parts.next(), parts.next(), parts.next(), parts.next()) {
        (Some(name), schema, database, None) => Ok(Name { database, schema, name, position: 0 }),
        _ => Err(c.tokens.syntax_error()),
    }
}
