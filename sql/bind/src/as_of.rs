//! `table AS OF SYSTEM TIME time`, which becomes a call of the function that [reads it](quorate_execute).

use std::sync::Arc;

use quorate_catalog::Relation;
use quorate_catalog::tree::{Expr, ExprKind, FunctionSource, OutputColumn, Source, SourceKind};
use quorate_context::settings::parse_moment;
use quorate_syntax::ast;
use quorate_syntax::ast::Literal;
use quorate_values::encoding::text::quote_identifier;
use quorate_values::{Error, Field, Record, Result, RowType, Type, Value};

use super::Binder;
use super::clause::Clause;
use super::scope::ScopeItem;
use super::state::Binding;

/// The function that stands for a table `AS OF SYSTEM TIME`.
pub const TABLE_AS_OF: &str = "quorate_table_as_of";

impl<'a> Binding<'a> {
    pub(super) fn table_as_of(
        &mut self,
        table: &ast::Table,
        time: &ast::Expr,
    ) -> Result<(Box<Source>, ScopeItem<'a>)> {
        if !self.may_read_past {
            return Err(Error::unsupported("AS OF SYSTEM TIME in a view or a function"));
        }
        let (name, fields) = (&table.name, self.fields_as_of(&table.name, time)?);
        let parts = [&name.database, &name.schema].into_iter().flatten().chain([&name.name]);
        let quoted: Vec<_> = parts.map(|part| quote_identifier(part)).collect();
        let arguments = vec![
            Expr::constant(Value::text(quoted.join(".")), Type::TEXT),
            Expr::constant(Value::Bool(table.only), Type::BOOL),
            self.in_clause(Clause::FROM_FUNCTION, |binding| binding.expr(time))?,
        ];
        let function = ast::Name::builtin(TABLE_AS_OF, time.position);
        let mut call =
            self.in_clause(Clause::FROM_FUNCTION, |binding| binding.call_with(function, arguments, false))?;
        self.level().set_calls = 0;
        let columns = fields.iter().map(|field| OutputColumn::new(field.name.clone(), field.ty)).collect();
        let types = fields.iter().map(|field| field.ty).collect();
        if let ExprKind::Call(call) = &mut call.kind {
            let template =
                Record { values: vec![Value::Null; fields.len()], shape: Arc::new(RowType { fields }) };
            call.arguments.push(Expr::constant(template, Type::RECORD));
        }
        let calls = vec![FunctionSource { call, fields: Some(types) }];
        let source =
            self.new_from_source(self.depth(), SourceKind::Functions { calls, ordinality: false }, columns)?;
        let item = ScopeItem::of_source(source.id, &name.name, &source.columns);
        Ok((source, item))
    }

    /// The table's columns as they were, if the time is a literal, or else as they are. One whose type has been
    /// dropped is text.
    fn fields_as_of(&self, name: &ast::Name, time: &ast::Expr) -> Result<Vec<Field>> {
        let fields = |relation: &Relation| {
            let known = |ty: Type| if ty.info(self.catalog).is_ok() { ty } else { Type::TEXT };
            relation.live_columns().map(|column| Field::new(&column.name, known(column.ty))).collect()
        };
        let ast::ExprKind::Literal(Literal::String(written)) = &time.kind else {
            return Ok(fields(self.names.relation(name)?));
        };
        let then = self.names.context.as_of(parse_moment(written, self.names.environment)?)?;
        Ok(fields(Binder::new(&then).relation(name)?))
    }
}
