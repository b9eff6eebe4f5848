//! Aggregates, operators, casts and statistics objects: their definitions, and references to them.

use quorate_catalog::ParameterMode;
use quorate_values::{CastContext, Result, bail, error, sqlstate};
use sqlparser::tokenizer::Token;

use super::{Ddl, ObjectKind, ObjectName, ParameterDefinition, Parser, SignatureType, function};
use crate::ast::{Expr, Name, TypeName};

#[derive(Clone, Debug)]
pub enum Definition {
    Aggregate(CreateAggregate),
    Operator { name: Name, attributes: Vec<Attribute> },
    Cast(CreateCast),
    Statistics(CreateStatistics),
    OperatorAttributes { operator: ObjectName, attributes: Vec<Attribute> },
    StatisticsTarget { name: Name, if_exists: bool, target: i64 },
    TextSearch(Name, super::TextSearchChange),
}

#[derive(Clone, Debug)]
pub struct CreateAggregate {
    pub name: Name,
    pub or_replace: bool,
    /// `None` in the old syntax, where an attribute gives the type.
    pub parameters: Option<Vec<ParameterDefinition>>,
    pub attributes: Vec<Attribute>,
}

#[derive(Clone, Debug)]
pub struct CreateCast {
    pub source: TypeName,
    pub target: TypeName,
    pub method: WrittenCastMethod,
    pub context: CastContext,
}

#[derive(Clone, Debug)]
pub enum WrittenCastMethod {
    Function(ObjectName),
    InOut,
    WithoutFunction,
}

#[derive(Clone, Debug)]
pub struct CreateStatistics {
    pub name: Name,
    pub if_not_exists: bool,
    pub kinds: Vec<String>,
    pub keys: Vec<Expr>,
    pub table: Name,
}

/// `name` or `name = value`.
#[derive(Clone, Debug)]
pub struct Attribute {
    pub name: String,
    pub value: Option<AttributeValue>,
}

#[derive(Clone, Debug)]
pub enum AttributeValue {
    /// Whatever reads as a type, as the name of a function does.
    Type(TypeName),
    Operator(Name),
    /// A string, a number or a reserved word.
    Text(String),
}

impl Definition {
    pub fn tag(&self) -> &'static str {
        match self {
            Self::Aggregate(_) => "CREATE AGGREGATE",
            Self::Operator { .. } => "CREATE OPERATOR",
            Self::Cast(_) => "CREATE CAST",
            Self::Statistics(_) => "CREATE STATISTICS",
            Self::OperatorAttributes { .. } => "ALTER OPERATOR",
            Self::StatisticsTarget { .. } => "ALTER STATISTICS",
            Self::TextSearch(_, change) => change.tag(),
        }
    }
}

/// Parses a statement that is particular to one of these kinds. It may consume the start of any other.
pub(super) fn parse(p: &mut Parser) -> Result<Option<Ddl>> {
    let aggregate = [("create aggregate", false), ("create or replace aggregate", true)];
    let definition = if p.at_offset(1, "operator class") || p.at_offset(1, "operator family") {
        None
    } else if let Some(or_replace) = p.eat_one_of(&aggregate) {
        Some(create_aggregate(p, or_replace)?)
    } else if p.eat("create operator") {
        Some(Definition::Operator { name: operator_name(p)?, attributes: attributes(p)? })
    } else if p.eat("create cast") {
        Some(create_cast(p)?)
    } else if p.eat("create statistics") {
        Some(create_statistics(p)?)
    } else if p.eat("alter operator") {
        let operator = operator_reference(p)?;
        if p.at("rename") {
            return Err(p.syntax_error());
        }
        let attributes = if p.at("set (") { p.after("set", attributes)? } else { None };
        attributes.map(|attributes| Definition::OperatorAttributes { operator, attributes })
    } else if p.eat("alter statistics") {
        let (if_exists, name) = (p.eat("if exists"), p.name()?);
        let target = p.after("set statistics", Parser::integer)?;
        target.map(|target| Definition::StatisticsTarget { name, if_exists, target })
    } else if p.at("alter cast") {
        p.advance_token();
        return Err(p.syntax_error());
    } else {
        super::text_search::parse(p)?.map(|(name, change)| Definition::TextSearch(name, change))
    };
    Ok(definition.map(|definition| Ddl::Define(Box::new(definition))))
}

fn create_aggregate(p: &mut Parser, or_replace: bool) -> Result<Definition> {
    let name = p.function_name()?;
    let parameters = if p.at_offset(2, "=") { None } else { Some(aggregate_parameters(p)?) };
    Ok(Definition::Aggregate(CreateAggregate { name, or_replace, parameters, attributes: attributes(p)? }))
}

fn aggregate_parameters(p: &mut Parser) -> Result<Vec<ParameterDefinition>> {
    if p.eat("( * )") {
        return Ok(Vec::new());
    }
    let mut depth = 0;
    let mut inside = (0..).take_while(|ahead| {
        depth += i32::from(p.at_offset(*ahead, "(")) - i32::from(p.at_offset(*ahead, ")"));
        depth > 0 && !matches!(p.token(*ahead), Token::EOF)
    });
    if inside.any(|ahead| p.at_offset(ahead, "order by")) {
        return Err(p.unsupported("a user-defined ordered-set aggregate"));
    }
    let parameters = p.parenthesized(|p| p.list(function::parameter))?;
    if parameters.iter().any(|each| each.default.is_some()) {
        bail!(SYNTAX_ERROR, "aggregates cannot have default arguments");
    } else if parameters.iter().any(|each| !matches!(each.mode, ParameterMode::In | ParameterMode::Variadic))
    {
        bail!(FEATURE_NOT_SUPPORTED, "aggregates cannot have output arguments");
    }
    Ok(parameters)
}

fn create_cast(p: &mut Parser) -> Result<Definition> {
    let [source, target] = cast_types(p)?;
    let method = if p.eat("with inout") {
        WrittenCastMethod::InOut
    } else if p.eat("without function") {
        WrittenCastMethod::WithoutFunction
    } else {
        p.expect("with function")?;
        WrittenCastMethod::Function(super::object_name(p, ObjectKind::Function)?)
    };
    let contexts = [("as implicit", CastContext::Implicit), ("as assignment", CastContext::Assignment)];
    let context = p.eat_one_of(&contexts).unwrap_or(CastContext::Explicit);
    Ok(Definition::Cast(CreateCast { source, target, method, context }))
}

fn cast_types(p: &mut Parser) -> Result<[TypeName; 2]> {
    p.parenthesized(|p| {
        let source = p.type_name()?;
        p.expect("as")?;
        Ok([source, p.type_name()?])
    })
}

fn create_statistics(p: &mut Parser) -> Result<Definition> {
    let (if_not_exists, name, kinds) = (p.eat("if not exists"), p.name()?, p.optional_identifiers()?);
    p.expect("on")?;
    let keys = p.list(|p| {
        let key = p.index_element()?;
        let is_ordered = key.descending.is_some() || key.nulls_first.is_some();
        if is_ordered || key.collation.is_some() || key.operator_class.is_some() {
            p.prev_token();
            return Err(p.syntax_error());
        }
        Ok(key.expr)
    })?;
    p.expect("from")?;
    let table = if p.at("(") { None } else { Some(super::table_name(p)?.name) };
    match table.filter(|_| p.at_end()) {
        Some(table) => {
            Ok(Definition::Statistics(CreateStatistics { name, if_not_exists, kinds, keys, table }))
        }
        None => bail!(FEATURE_NOT_SUPPORTED, "only a single relation is allowed in CREATE STATISTICS"),
    }
}

pub(super) fn attributes(p: &mut Parser) -> Result<Vec<Attribute>> {
    p.parenthesized(|p| p.list(|p| Ok(Attribute { name: p.label()?, value: p.after("=", attribute_value)? })))
}

fn attribute_value(p: &mut Parser) -> Result<AttributeValue> {
    if p.at_string()
        || p.at_number()
        || ["true", "false", "on", "any", "none", "default"].contains(&p.word(0))
    {
        super::option_value(p).map(AttributeValue::Text)
    } else if p.at("operator (") || matches!(p.token(0), Token::CustomBinaryOperator(_)) {
        p.operator().map(AttributeValue::Operator)
    } else if p.at("setof") {
        Err(p.error(sqlstate::INVALID_FUNCTION_DEFINITION, "SETOF type not allowed in a definition"))
    } else {
        p.type_name().map(AttributeValue::Type)
    }
}

/// `symbol` or `schema.symbol`.
fn operator_name(p: &mut Parser) -> Result<Name> {
    let schema = if p.at_offset(1, ".") { Some(p.identifier()?) } else { None };
    if (schema.is_some() && !p.eat(".")) || p.at("=>") || p.at("operator") {
        return Err(p.syntax_error());
    }
    Ok(Name { schema, ..p.operator()? })
}

pub(super) fn aggregate_reference(p: &mut Parser) -> Result<ObjectName> {
    let name = p.function_name()?;
    let arguments = aggregate_parameters(p)?.into_iter().map(|parameter| parameter.ty).collect();
    Ok(ObjectName { kind: ObjectKind::Aggregate, name, arguments: Some(arguments) })
}

pub(super) fn operator_reference(p: &mut Parser) -> Result<ObjectName> {
    let name = operator_name(p)?;
    let operand = |p: &mut Parser| if p.eat("none") { Ok(None) } else { p.type_name().map(Some) };
    let operands = p.parenthesized(|p| p.list(operand))?;
    match operands[..] {
        [_, Some(_)] => {}
        [Some(_), None] => bail!(SYNTAX_ERROR, "postfix operators are not supported"),
        _ => {
            return Err(error!(SYNTAX_ERROR, "missing argument")
                .with_hint("Use NONE to denote the missing argument of a unary operator."));
        }
    }
    let arguments = operands.into_iter().flatten().map(SignatureType::Named).collect();
    Ok(ObjectName { kind: ObjectKind::Operator, name, arguments: Some(arguments) })
}

/// A cast has no name, only its two types.
pub(super) fn cast_reference(p: &mut Parser) -> Result<ObjectName> {
    let name = Name::plain("", p.position());
    let arguments = cast_types(p)?.map(SignatureType::Named).into();
    Ok(ObjectName { kind: ObjectKind::Cast, name, arguments: Some(arguments) })
}
