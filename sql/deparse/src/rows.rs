//! Records, and the places where `ROW(...)` or `t.*` would be read as a list of values instead.

use quorate_catalog::tree::{Expr, ExprKind, Row, SubqueryKind};
use quorate_values::{Result, Type};

use super::Deparser;
use super::expr::Parent;
use super::from::unused;

impl<'a> Deparser<'a> {
    pub(super) fn row(&mut self, row: &'a Row, ty: Type) -> Result<()> {
        if ty == Type::RECORD && !self.keeps_names(row)? {
            return self.named_row(row);
        } else if let Some(source) = row.whole {
            return self.member(source, "*");
        }
        self.constructor(&row.fields)?;
        if ty != Type::RECORD {
            self.type_label(ty);
        }
        Ok(())
    }

    pub(super) fn constructor(&mut self, fields: impl IntoIterator<Item = &'a Expr>) -> Result<()> {
        self.push("ROW");
        self.enclosed(true, |this| this.separated(", ", fields, Self::output))
    }

    /// Whether the usual form gives the fields their names, which `to_json` shows. It does not for the row
    /// of a join, or of a subquery whose columns needed aliases to tell them apart.
    fn keeps_names(&self, row: &Row) -> Result<bool> {
        let usual = match row.whole {
            Some(source) => self.names_of(source)?.1,
            None => (1..=row.fields.len()).map(|number| format!("f{number}")).collect(),
        };
        Ok(usual.iter().map(String::as_str).eq(row.names.iter().map(|name| name.as_str())))
    }

    fn named_row(&mut self, row: &'a Row) -> Result<()> {
        let alias = unused("named_row", |name| self.aliases.iter().any(|alias| alias == name));
        self.push(&format!("( SELECT {alias}.*::record AS \"row\" FROM ( SELECT "));
        self.separated(", ", row.fields.iter().zip(&row.names), |this, (field, name)| {
            this.output(field)?;
            this.push(" AS ");
            this.identifier(name);
            Ok(())
        })?;
        self.push(&format!(") {alias}"));
        // An outer join may have found no row.
        if let Some(source) = row.whole {
            self.push(" WHERE ");
            self.member(source, "*")?;
            self.push(" IS DISTINCT FROM NULL");
        }
        self.push(")");
        Ok(())
    }

    /// An item of a list in which a bare `t.*` would be spread over several columns.
    pub(super) fn output(&mut self, output: &'a Expr) -> Result<()> {
        self.expr(output)?;
        if matches!(&self.ungrouped(output).kind, ExprKind::Row(row) if row.whole.is_some()) {
            self.type_label(output.ty);
        }
        Ok(())
    }

    pub(super) fn is_constructor(&self, expr: &'a Expr) -> bool {
        expr.ty == Type::RECORD
            && matches!(&self.ungrouped(expr).kind, ExprKind::Row(row) if row.whole.is_none())
    }

    /// Records that are compared as values take nulls for equal, which constructors side by side would not.
    pub(super) fn compare(&mut self, left: &'a Expr, symbol: &str, right: &'a Expr) -> Result<()> {
        let is_subquery = matches!(&self.ungrouped(right).kind, ExprKind::Subquery(inner) if inner.kind == SubqueryKind::Scalar);
        if !self.is_constructor(left) || !(is_subquery || self.is_constructor(right)) {
            return self.infix(left, symbol, right);
        }
        self.operation(|this| {
            this.form("COALESCE(", [left], &format!(") {symbol} "))?;
            this.operand(right, Parent::Other)
        })
    }
}
