//! `WHERE CURRENT OF`: the row that a cursor last read, named by its table and the primary key or `ctid` that
//! it has now.

use quorate_catalog::Relation;
use quorate_catalog::tree::{
    Body, Call, CallStyle, Callee, Distinct, Expr, ExprKind, FromItem, OutputColumn, Query, SourceId,
    SourceKind, SystemColumn,
};
use quorate_context::versions::{has_v2, require_v2};
use quorate_values::registry::Comparison;
use quorate_values::{Error, Oid, Result, Type, Value};

use super::binding::Binding;
use super::target::WriteTarget;
use super::{Binder, coerce, variables};

/// The function that gives one part of the identity of a cursor's row in a table.
const CURSOR_ROW_PART: &str = "quorate_cursor_row_part(text,oid,int4)";

/// What identifies a row of `table`: `tableoid`, then the columns of the primary key or else `ctid`.
fn identity(names: Binder, source: SourceId, table: &Relation) -> Option<Vec<Expr>> {
    let mut parts = vec![Expr::new(ExprKind::TableOid(source), Type::OID)];
    match table.primary_key() {
        Some(key) => {
            let columns = key.key_columns()?.into_iter().map(|number| table.column(number));
            parts.extend(columns.map(|column| Expr::column(source, column.position(), column.ty)));
        }
        None if table.is_table() && has_v2(names.context) => {
            parts.push(Expr::new(ExprKind::System(source, SystemColumn::Ctid), Type::TID));
        }
        None => return None,
    }
    Some(parts)
}

pub(super) fn condition(binding: &mut Binding, target: &WriteTarget, cursor: &str) -> Result<Expr> {
    let name = match variables::named(binding, &[cursor.to_owned()]) {
        Some(Ok(variable)) if variable.ty == Type::REFCURSOR => coerce::cast(binding, variable, Type::TEXT)?,
        _ => Expr::constant(Value::text(cursor), Type::TEXT),
    };
    let (table, source) = (target.named().relation, target.named().id);
    if table.is_table() && table.primary_key().is_none() {
        require_v2(binding.binder().context, "WHERE CURRENT OF on a table without a primary key")?;
    }
    let lacking = || Error::unsupported("WHERE CURRENT OF on a view");
    let equality = |(index, part): (usize, Expr)| {
        let arguments =
            vec![name.clone(), Expr::constant(table.id, Type::OID), Expr::constant(index as i64, Type::INT4)];
        let callee = Callee::Builtin(CURSOR_ROW_PART.into());
        let call = Call::new(callee, arguments, CallStyle::Function);
        let current = Expr::new(ExprKind::Call(call.into()), part.ty);
        Expr::compare(Comparison::Equal, part, current)
    };
    Ok(Expr::and(
        identity(binding.binder(), source, table)
            .ok_or_else(lacking)?
            .into_iter()
            .enumerate()
            .map(equality)
            .collect(),
    ))
}

impl Binder<'_> {
    /// Adds columns that identify the rows of a cursor's query in its only table, or in each table
    /// that it locks. Returns those tables, each with the position of its first such column.
    pub fn expose_row_identities(self, query: &mut Query) -> Vec<(Oid, usize)> {
        let (mut exposed, Body::Select(select)) = (Vec::new(), &mut query.body) else { return Vec::new() };
        if select.grouping.is_some() || select.distinct != Distinct::No || !select.windows.is_empty() {
            return exposed;
        }
        let is_alone = matches!(select.from[..], [FromItem::Source(_)]);
        let mut items: Vec<_> = select.from.iter().collect();
        while let Some(item) = items.pop() {
            match item {
                FromItem::Join(join) => items.extend([&join.left, &join.right]),
                FromItem::Source(source) => {
                    if let SourceKind::Relation { id, lock, .. } = source.kind
                        && (is_alone || lock.is_some())
                        && let Some(parts) =
                            self.catalog.relation(id).and_then(|table| identity(self, source.id, table))
                    {
                        exposed.push((id, select.outputs.len()));
                        select.outputs.extend(parts);
                    }
                }
            }
        }
        if !exposed.is_empty() {
            let hidden = &select.outputs[query.columns.len()..];
            query.columns.extend(hidden.iter().map(|output| OutputColumn::new("", output.ty)));
        }
        exposed
    }
}
