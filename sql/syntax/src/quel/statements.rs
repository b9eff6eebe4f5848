//! `range`, `retrieve`, `append`, `replace` and `delete`.

use quorate_values::Result;
use quorate_values::sqlstate::SYNTAX_ERROR;

use super::{Ranges, Scope, schema};
use crate::ast::{
    Action, Assignment, Body, ColumnTarget, Dml, Expr, ExprKind, Identifier, InsertColumns, Modify, OrderBy,
    Query, Select, SelectInto, SelectItem, Table,
};
use crate::{Parser, Statement};

pub(super) fn statement(p: &mut Parser, ranges: &Ranges) -> Result<Statement> {
    let parse = match p.word(0) {
        "range" => return range(p),
        "create" => return schema::create(p),
        "destroy" => return schema::destroy(p),
        "retrieve" => retrieve,
        "append" => append,
        "replace" => replace,
        _ => delete,
    };
    p.advance_token();
    p.quel = Some(Box::new(Scope::new(ranges)));
    let mut dml = parse(p)?;
    let with = p.quel.take().and_then(|scope| scope.into_with());
    match &mut dml {
        Dml::Query(query) => query.with = with,
        Dml::Modify(modify) => modify.with = with,
    }
    Ok(crate::ddl::dml_or_select_into(dml))
}

fn range(p: &mut Parser) -> Result<Statement> {
    p.expect("range of")?;
    let declared = p.list(|p| {
        let variable = p.identifier()?;
        p.expect("is")?;
        Ok((variable, p.name()?))
    })?;
    Ok(Statement::Range(Ranges(declared.into_iter().collect())))
}

/// `name = value`, `variable.column`, `variable.all`, or a value without a name.
fn target(p: &mut Parser) -> Result<SelectItem> {
    if p.at_offset(1, ". all") {
        let variable = p.located_identifier()?;
        p.expect(". all")?;
        let expr = Expr { kind: ExprKind::Star(vec![variable.name.clone()]), position: variable.position };
        p.scope().mention(variable, "all".into());
        return Ok(SelectItem { expr, alias: None });
    }
    let mut alias = p.at_aggregate().then(|| p.word(0).into());
    if !p.word(0).is_empty() && (p.at_offset(1, "=") || p.at_offset(1, "is")) {
        alias = Some(p.label()?);
        p.advance_token();
    }
    Ok(SelectItem { expr: p.expr()?, alias })
}

/// A parenthesized list of targets, each of which names the column that it is for.
fn column_values(p: &mut Parser) -> Result<Vec<(ColumnTarget, Expr)>> {
    p.parenthesized(|p| {
        p.list(|p| {
            let position = p.position();
            let SelectItem { expr, alias } = target(p)?;
            let name = match (alias, &expr.kind) {
                (Some(name), _) => name,
                (None, ExprKind::Column(names)) if let [_, column] = &names[..] => column.clone(),
                _ => {
                    return Err(
                        p.error(SYNTAX_ERROR, "a value needs the name of its column, as in (name = value)")
                    );
                }
            };
            Ok((ColumnTarget { column: Identifier { name, position }, path: vec![] }, expr))
        })
    })
}

fn retrieve(p: &mut Parser) -> Result<Dml> {
    let mut unique = p.eat("unique");
    let named = p.eat("into") || p.at_identifier();
    let into =
        if named { Some(SelectInto { name: p.name()?, temporary: false, unlogged: false }) } else { None };
    unique |= p.eat("unique");
    let items = p.parenthesized(|p| p.list(target))?;
    unique |= p.scope().is_by_group();
    let filter = p.after("where", Parser::expr)?;
    let order_by = if p.eat("sort by") || p.eat("order by") { p.list(sort_key)? } else { vec![] };
    let from = p.scope().tables(None);
    let select = Select { distinct: unique.then(Vec::new), items, into, from, filter, ..Select::default() };
    Ok(Dml::Query(Box::new(Query { order_by, ..Query::new(Body::Select(Box::new(select))) })))
}

fn sort_key(p: &mut Parser) -> Result<OrderBy> {
    const DIRECTIONS: [(&str, bool); 6] = [
        ("a", false),
        ("asc", false),
        ("ascending", false),
        ("d", true),
        ("desc", true),
        ("descending", true),
    ];
    let expr = p.expr()?;
    let descending = match (p.eat(":"), p.eat_one_of(&DIRECTIONS)) {
        (true, None) => return Err(p.syntax_error()),
        (_, direction) => direction.unwrap_or(false),
    };
    Ok(OrderBy { expr, descending, nulls_first: None, operator: None })
}

fn modify(table: Table, action: Action) -> Dml {
    Dml::Modify(Box::new(Modify { with: None, table, action, returning: vec![] }))
}

fn append(p: &mut Parser) -> Result<Dml> {
    p.eat("to");
    let table = Table { name: p.name()?, only: false, alias: None };
    let (targets, values) = if p.at_offset(2, ". all )") {
        (vec![], vec![p.parenthesized(target)?.expr])
    } else {
        column_values(p)?.into_iter().unzip()
    };
    let filter = p.after("where", Parser::expr)?;
    let from = p.scope().tables(None);
    let body = if from.is_empty() && filter.is_none() {
        Body::Values(vec![values])
    } else {
        let items = values.into_iter().map(|expr| SelectItem { expr, alias: None }).collect();
        Body::Select(Box::new(Select { items, from, filter, ..Select::default() }))
    };
    let (columns, rows) = (InsertColumns { targets, overriding: None }, Some(Box::new(Query::new(body))));
    Ok(modify(table, Action::Insert { columns, rows, on_conflict: None }))
}

fn replace(p: &mut Parser) -> Result<Dml> {
    let variable = p.located_identifier()?;
    let assignments =
        column_values(p)?.into_iter().map(|(column, value)| Assignment::Single(column, value)).collect();
    let filter = p.after("where", Parser::expr)?;
    let from = p.scope().tables(Some(&variable.name));
    Ok(modify(p.scope().table(&variable), Action::Update { assignments, from, filter }))
}

fn delete(p: &mut Parser) -> Result<Dml> {
    let (variable, filter) = (p.located_identifier()?, p.after("where", Parser::expr)?);
    let using = p.scope().tables(Some(&variable.name));
    Ok(modify(p.scope().table(&variable), Action::Delete { using, filter }))
}
