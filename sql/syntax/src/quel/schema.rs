//! `create` and `destroy`.

use quorate_values::Result;

use crate::ast::TypeName;
use crate::ddl::{CreateTable, Ddl, DropObjects, Lifetime, NewTable, ObjectKind, ObjectName, TableElement};
use crate::{Parser, Statement, ddl};

const NUMBER_FORMATS: [(&str, &str); 6] =
    [("i1", "int2"), ("i2", "int2"), ("i4", "int4"), ("i8", "int8"), ("f4", "float4"), ("f8", "float8")];

pub(super) fn create(p: &mut Parser) -> Result<Statement> {
    p.expect("create")?;
    let table = NewTable::new(p.name()?, Lifetime::Permanent, false);
    let elements = p.parenthesized(|p| p.list(column))?;
    let create =
        CreateTable { table, elements, of_type: None, parents: vec![], bound: None, partitioning: None };
    Ok(Statement::Ddl(Box::new(Ddl::CreateTable(create))))
}

/// `name = format`, and then whatever may follow a column's type in SQL.
fn column(p: &mut Parser) -> Result<TableElement> {
    let name = p.identifier()?;
    if !p.eat("is") {
        p.expect("=")?;
    }
    let ty = format(p)?;
    ddl::column_rest(p, name, Some(ty)).map(TableElement::Column)
}

/// One of QUEL's formats, or any SQL type.
fn format(p: &mut Parser) -> Result<TypeName> {
    let position = p.position();
    if let Some(name) = p.eat_one_of(&NUMBER_FORMATS) {
        return Ok(TypeName::builtin(name, position));
    }
    let length = if let Some(length) = p.word(0).strip_prefix('c').and_then(|digits| digits.parse().ok()) {
        p.advance_token();
        length
    } else if p.at("text (") && p.eat("text") {
        p.parenthesized(Parser::integer)?
    } else {
        return p.type_name();
    };
    Ok(TypeName { modifiers: vec![length], ..TypeName::builtin("varchar", position) })
}

pub(super) fn destroy(p: &mut Parser) -> Result<Statement> {
    p.expect("destroy")?;
    let kind = ObjectKind::Table;
    let objects = p.list(|p| Ok(ObjectName { kind, name: p.name()?, arguments: None }))?;
    let drop =
        DropObjects { kind, objects, if_exists: false, cascade: false, concurrently: false, force: false };
    Ok(Statement::Ddl(Box::new(Ddl::Drop(drop))))
}
