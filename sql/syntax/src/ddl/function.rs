//! Definitions of functions, and references to them.

use std::mem::discriminant;

use quorate_catalog::{ParallelSafety, ParameterMode};
use quorate_values::{Result, Volatility, bail};

use super::*;

const MODES: &[(&str, ParameterMode)] = &[
    ("in out", ParameterMode::InOut),
    ("inout", ParameterMode::InOut),
    ("in", ParameterMode::In),
    ("out", ParameterMode::Out),
    ("variadic", ParameterMode::Variadic),
];

pub(super) fn create(p: &mut Parser, or_replace: bool, is_procedure: bool) -> Result<Ddl> {
    let (name, mut parameters) = (p.function_name()?, optional_list(p, parameter)?);
    let (mut returns, mut returns_set) = (None, false);
    if is_procedure && p.at("returns") && !p.at("returns null on") {
        return Err(p.syntax_error());
    } else if p.eat("returns table") {
        if parameters.iter().any(|parameter| parameter.mode.is_output()) {
            bail!(SYNTAX_ERROR, "OUT and INOUT arguments aren't allowed in TABLE functions");
        }
        parameters.extend(p.parenthesized(|p| p.list(table_column))?);
        returns_set = true;
    } else if !p.at("returns null on") && p.eat("returns") {
        returns_set = p.eat("setof");
        returns = Some(signature_type(p)?);
    }
    let attributes = attributes(p)?;
    let body = match p.after("return", Parser::expr)? {
        Some(result) => Some(StandardBody::Return(result)),
        None => p.after("begin atomic", atomic_body)?,
    };
    Ok(Ddl::CreateFunction(CreateFunction {
        name,
        is_procedure,
        or_replace,
        parameters,
        returns,
        returns_set,
        attributes,
        body,
    }))
}

pub(super) fn alter(p: &mut Parser, function: ObjectName) -> Result<Ddl> {
    let attributes = attributes(p)?;
    let is_fixed =
        |attribute| matches!(attribute, &FunctionAttribute::Language(_) | &FunctionAttribute::Source(_));
    if attributes.is_empty() || attributes.iter().any(is_fixed) {
        return Err(p.syntax_error());
    }
    p.eat("restrict");
    Ok(Ddl::AlterFunction { function, attributes })
}

/// A function's name, and perhaps its parameters.
pub(super) fn reference(p: &mut Parser, kind: ObjectKind) -> Result<ObjectName> {
    let name = p.function_name()?;
    let parameters = if p.at("(") { Some(optional_list(p, referenced_parameter)?) } else { None };
    Ok(ObjectName { kind, name, arguments: parameters.map(|types| types.into_iter().flatten().collect()) })
}

/// The type of a parameter, unless it is only an output.
fn referenced_parameter(p: &mut Parser) -> Result<Option<SignatureType>> {
    let has_mode = MODES.iter().any(|(words, _)| p.at(words) || p.at_offset(1, words));
    let ParameterDefinition { mode, ty, .. } = parameter(p)?;
    Ok(mode.is_input().then(|| if has_mode { SignatureType::Input(Box::new(ty)) } else { ty }))
}

pub(super) fn parameter(p: &mut Parser) -> Result<ParameterDefinition> {
    let mut mode = p.eat_one_of(MODES);
    if p.at("setof") {
        bail!(INVALID_FUNCTION_DEFINITION, "functions cannot accept set arguments");
    }
    // The first word is a name unless a type alone reaches the end of the parameter.
    let start = p.index();
    let (name, ty) = match signature_type(p) {
        Ok(ty) if [",", ")", "default", "="].iter().any(|end| p.at(end)) => (None, ty),
        _ => {
            p.rewind(start);
            let name = p.label()?;
            mode = mode.or_else(|| p.eat_one_of(MODES));
            (Some(name), signature_type(p)?)
        }
    };
    let default = if p.eat("default") || p.eat("=") { Some(p.expr()?) } else { None };
    Ok(ParameterDefinition { name, mode: mode.unwrap_or(ParameterMode::In), ty, default })
}

fn signature_type(p: &mut Parser) -> Result<SignatureType> {
    let dots = (0..).take_while(|dots| p.at_offset(2 * dots + 1, ".")).count();
    if !(1..=3).contains(&dots) || !p.at_offset(2 * dots + 1, "% type") {
        return p.type_name().map(SignatureType::Named);
    }
    let (position, mut parts) = (p.position(), Vec::new());
    for _ in 0..dots {
        parts.push(p.label()?);
        p.expect(".")?;
    }
    let table =
        Name { name: parts.pop().unwrap_or_default(), schema: parts.pop(), database: parts.pop(), position };
    let column = p.label()?;
    p.expect("% type")?;
    Ok(SignatureType::OfColumn { table, column })
}

fn table_column(p: &mut Parser) -> Result<ParameterDefinition> {
    Ok(ParameterDefinition {
        name: Some(p.label()?),
        mode: ParameterMode::Table,
        ty: signature_type(p)?,
        default: None,
    })
}

fn attributes(p: &mut Parser) -> Result<Vec<FunctionAttribute>> {
    let mut attributes: Vec<FunctionAttribute> = Vec::new();
    while let Some(attribute) = attribute(p)? {
        let repeats = attributes.iter().any(|known| discriminant(known) == discriminant(&attribute));
        if repeats && !matches!(attribute, FunctionAttribute::Setting(_)) {
            return Err(redundant_options(p));
        }
        attributes.push(attribute);
    }
    Ok(attributes)
}

fn attribute(p: &mut Parser) -> Result<Option<FunctionAttribute>> {
    let volatilities = [
        ("immutable", Volatility::Immutable),
        ("stable", Volatility::Stable),
        ("volatile", Volatility::Volatile),
    ];
    let strictness =
        [("strict", true), ("returns null on null input", true), ("called on null input", false)];
    let parallel = [
        ("parallel unsafe", ParallelSafety::Unsafe),
        ("parallel restricted", ParallelSafety::Restricted),
        ("parallel safe", ParallelSafety::Safe),
    ];
    Ok(Some(if p.eat("language") {
        FunctionAttribute::Language(option_value(p)?)
    } else if p.eat("as") {
        let source = p.string()?;
        if p.at(",") {
            return Err(p.unsupported("a function in a shared library"));
        }
        FunctionAttribute::Source(source)
    } else if let Some(volatility) = p.eat_one_of(&volatilities) {
        FunctionAttribute::Volatility(volatility)
    } else if let Some(strict) = p.eat_one_of(&strictness) {
        FunctionAttribute::Strict(strict)
    } else if p.eat("security") || p.eat("external security") {
        let definer = p.eat_one_of(&[("definer", true), ("invoker", false)]);
        FunctionAttribute::SecurityDefiner(definer.ok_or_else(|| p.syntax_error())?)
    } else if let Some(leakproof) = p.eat_one_of(&[("leakproof", true), ("not leakproof", false)]) {
        FunctionAttribute::Leakproof(leakproof)
    } else if let Some(safety) = p.eat_one_of(&parallel) {
        FunctionAttribute::Parallel(safety)
    } else if p.eat("cost") {
        FunctionAttribute::Cost(estimate(p)?)
    } else if p.eat("rows") {
        FunctionAttribute::Rows(estimate(p)?)
    } else if ["window", "support", "transform"].contains(&p.word(0)) {
        return Err(p.unsupported(&format!("the function attribute {}", p.word(0).to_uppercase())));
    } else {
        return Ok(setting_change(p)?.map(FunctionAttribute::Setting));
    }))
}

fn estimate(p: &mut Parser) -> Result<f32> {
    p.number()?.parse().map_err(|_| p.syntax_error())
}

fn atomic_body(p: &mut Parser) -> Result<StandardBody> {
    let mut statements = Vec::new();
    while !p.eat("end") {
        if !p.at(";") {
            statements.push(p.nested(Parser::statement)?);
        }
        p.expect(";")?;
    }
    Ok(StandardBody::Atomic(statements))
}
