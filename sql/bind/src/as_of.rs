//! `table AS OF SYSTEM TIME time`, which becomes a call of the function that [reads it](quorate_execute).

use std::sync::Arc;

use quorate_catalog::Relation;
use quorate_catalog::tree::{Expr, ExprKind, FunctionSource, OutputColumn, Source, SourceKind};
use quorate_context::settings::parse_moment;
use quorate_syntax::ast;
use quorate_syntax::ast::Literal;
use quorate_values::encoding::text::quote_identifier;
use quorate_values::{Error, Field, Record, Result, RowType, Type, Value};

use super::binding::Binding;
use super::clause::Clause;
use super::visibility::ScopeItem;
use super::{Binder, calls, expr, from};

/// The function that stands for a table `AS OF SYSTEM TIME`.
pub const TABLE_AS_OF: &str = "quorate_table_as_of";

pub(super) fn table_as_of<'a>(
    binding: &mut Binding<'a>,
    table: &ast::Table,
    time: &ast::Expr,
) -> Result<(Box<Source>, ScopeItem<'a>)> {
    if !binding.may_read_past() {
        return Err(Error::unsupported("AS OF SYSTEM TIME in a view or a function"));
    }
    let (name, fields) = (&table.name, fields_as_of(binding.binder(), &table.name, time)?);
    let parts = [&name.database, &name.schema].into_iter().flatten().chain([&name.name]);
    let quoted: Vec<_> = parts.map(|part| quote_identifier(part)).collect();
    let arguments = vec![
        Expr::constant(Value::text(quoted.join(".")), Type::TEXT),
        Expr::constant(Value::Bool(table.only), Type::BOOL),
        binding.in_clause(Clause::FROM_FUNCTION, |binding| expr::bind_expr(binding, time))?,
    ];
    let function = ast::Name::builtin(TABLE_AS_OF, time.position);
    let mut call = binding
        .in_clause(Clause::FROM_FUNCTION, |binding| calls::call_with(binding, function, arguments, false))?;
    binding.level().set_calls = 0;
    let columns = fields.iter().map(|field| OutputColumn::new(field.name.clone(), field.ty)).collect();
    let types = fields.iter().map(|field| field.ty).collect();
    if let ExprKind::Call(call) = &mut call.kind {
        let template =
            Record { values: vec![Value::Null; fields.len()], shape: Arc::new(RowType { fields }) };
        call.arguments.push(Expr::constant(template, Type::RECORD));
    }
    let calls = vec![FunctionSource { call, fields: Some(types) }];
    let source = from::new_from_source(
        binding,
        binding.depth(),
        SourceKind::Functions { calls, ordinality: false },
        columns,
    )?;
    let item = ScopeItem::of_source(source.id, &name.name, &source.columns);
    Ok((source, item))
}

/// The table's columns as they were, if the time is a literal, or else as they are. One whose type has been
/// dropped is text.
fn fields_as_of(binder: Binder, name: &ast::Name, time: &ast::Expr) -> Result<Vec<Field>> {
    let fields = |relation: &Relation| {
        let known = |ty: Type| if ty.info(binder.catalog).is_ok() { ty } else { Type::TEXT };
        relation.live_columns().map(|column| Field::new(&column.name, known(column.ty))).collect()
    };
    let ast::ExprKind::Literal(Literal::String(written)) = &time.kind else {
        return Ok(fields(binder.relation(name)?));
    };
    let then = binder.context.as_of(parse_moment(written, binder.environment)?)?;
    Ok(fields(Binder::new(&then).relation(name)?))
}
