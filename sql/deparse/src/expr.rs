//! Expressions.

use quorate_catalog::tree::{
    BooleanTest, CallStyle, Callee, Case, ColumnRef, Expr, ExprKind, Quantified, SourceId, Subquery,
    SubqueryKind, Subscripted, Subscripts, Test,
};
use quorate_values::encoding::text;
use quorate_values::{Result, Type, Value};

use super::calls::builtin_name;
use super::query::Heading;
use super::{Deparser, ITEM_INDENT, Meaning, dangling};

/// What an operand is an operand of, which decides whether the pretty form encloses it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Parent<'a> {
    And,
    Or,
    Not,
    Operator { symbol: &'a str, left: bool },
    Other,
}

impl<'a> Deparser<'a> {
    /// Prints an expression without the implicit casts on top of it, which its place will add again.
    pub(super) fn bare(&mut self, expr: &'a Expr) -> Result<()> {
        match hidden_operand(expr) {
            Some(operand) => self.bare_operand(operand, Parent::Other),
            None => self.expr(expr),
        }
    }

    fn bare_operand(&mut self, expr: &'a Expr, parent: Parent) -> Result<()> {
        self.enclosed(self.pretty && !self.is_simple(expr, parent), |this| this.bare(expr))
    }

    pub(super) fn operand(&mut self, expr: &'a Expr, parent: Parent) -> Result<()> {
        self.enclosed(self.pretty && !self.is_simple(expr, parent), |this| this.expr(expr))
    }

    pub(super) fn exprs(&mut self, exprs: impl IntoIterator<Item = &'a Expr>) -> Result<()> {
        self.separated(", ", exprs, Self::expr)
    }

    /// Prints something that the plain form always encloses.
    pub(super) fn operation(&mut self, print: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        self.enclosed(!self.pretty, print)
    }

    pub(super) fn expr(&mut self, expr: &'a Expr) -> Result<()> {
        quorate_fiber::check_stack()?;
        match &expr.kind {
            ExprKind::Constant(value) => self.constant(value, expr.ty),
            ExprKind::Parameter(index) => self.parameter(*index),
            ExprKind::Column(column) => self.column(*column),
            ExprKind::TableOid(source) => self.member(*source, "tableoid"),
            ExprKind::System(source, column) => self.member(*source, column.name()),
            ExprKind::Call(call)
                if let (CallStyle::Cast { explicit }, [operand, ..]) = (call.style, &call.arguments[..]) =>
            {
                self.cast(hidden_operand(operand).unwrap_or(operand), expr.ty, explicit)
            }
            ExprKind::Call(call) => self.call(call, expr.ty),
            ExprKind::Cast { operand, explicit } => self.cast(operand, expr.ty, *explicit),
            ExprKind::Collate { operand, collation } => {
                self.postfix(operand, &super::names::collate_clause(self.names, *collation)?)
            }
            ExprKind::Compare { comparison, left, right } => {
                self.compare(left, &self.comparison_name(comparison.symbol(), left), right)
            }
            ExprKind::CompareRows { comparison, left, right } => self.enclosed(true, |this| {
                let symbol = this.row_comparison_name(comparison.symbol(), left.iter());
                this.separated(&format!(" {symbol} "), [left, right], Self::constructor)
            }),
            ExprKind::IsDistinct { left, right, negated } => self.is_distinct(left, right, *negated),
            ExprKind::And(operands) => self.junction(" AND ", operands, Parent::And),
            ExprKind::Or(operands) => self.junction(" OR ", operands, Parent::Or),
            ExprKind::Not(operand) => self.operation(|this| {
                this.push("NOT ");
                this.bare_operand(operand, Parent::Not)
            }),
            ExprKind::IsNull { operand, negated } => self.test(operand, "NULL", *negated),
            ExprKind::Is { operand, test, negated } => self.test(operand, test_word(*test), *negated),
            ExprKind::InList { operand, list, negated } => self.in_list(operand, list, *negated),
            ExprKind::Quantified(quantified) => self.quantified(quantified),
            ExprKind::Case(case) => self.case(case),
            ExprKind::CaseOperand => Err(dangling("CASE operand")),
            ExprKind::Coalesce(operands) => self.form("COALESCE(", operands, ")"),
            ExprKind::NullIf(left, right) => self.form("NULLIF(", [&**left, &**right], ")"),
            ExprKind::Extreme { greatest, operands } => {
                self.form(if *greatest { "GREATEST(" } else { "LEAST(" }, operands, ")")
            }
            ExprKind::Array { items, .. } => self.array(items, expr.ty),
            ExprKind::Row(row) => self.row(row, expr.ty),
            ExprKind::Field { record, position, name } => self.field(record, *position, name),
            ExprKind::Subscripted(subscripted) => self.subscripted(subscripted),
            ExprKind::Subquery(subquery) => self.subquery(subquery),
        }
    }

    pub(super) fn form(
        &mut self,
        open: &str,
        items: impl IntoIterator<Item = &'a Expr>,
        close: &str,
    ) -> Result<()> {
        self.push(open);
        self.exprs(items)?;
        self.push(close);
        Ok(())
    }

    /// A column of a grouping stands for its key.
    pub(super) fn ungrouped(&self, expr: &'a Expr) -> &'a Expr {
        let key = |column: ColumnRef| match self.sources.get(&column.source)? {
            Meaning::Groups(grouping) => grouping.keys.get(column.position),
            _ => None,
        };
        expr.as_column().and_then(key).unwrap_or(expr)
    }

    fn is_simple(&self, expr: &'a Expr, parent: Parent) -> bool {
        let logical = matches!(parent, Parent::And | Parent::Or | Parent::Not);
        match &self.ungrouped(expr).kind {
            // A key must stay in one piece to be recognized.
            ExprKind::And(_) | ExprKind::Or(_) if expr.as_column().is_some() => false,
            ExprKind::Call(call) if call.style == CallStyle::Operator => match (&call.callee, parent) {
                (Callee::Builtin(signature), Parent::Operator { symbol, left })
                    if call.arguments.len() == 2 =>
                {
                    let ranks = arithmetic_rank(builtin_name(signature)).zip(arithmetic_rank(symbol));
                    ranks.is_some_and(|(inner, outer)| inner > outer || (inner == outer && left))
                }
                _ => logical,
            },
            ExprKind::Call(call) if matches!(call.style, CallStyle::UserOperator(_)) => logical,
            ExprKind::IsDistinct { negated: true, .. } | ExprKind::Not(_) | ExprKind::And(_) => {
                matches!(parent, Parent::And | Parent::Or)
            }
            ExprKind::Or(_) => parent == Parent::Or,
            ExprKind::Compare { .. }
            | ExprKind::IsDistinct { .. }
            | ExprKind::IsNull { .. }
            | ExprKind::Is { .. }
            | ExprKind::Subquery(_) => logical,
            ExprKind::Collate { .. }
            | ExprKind::CompareRows { .. }
            | ExprKind::InList { .. }
            | ExprKind::Quantified(_) => false,
            _ => true,
        }
    }

    /// Prints a value without its type, and tells whether reading it back needs the type.
    pub(super) fn literal(&mut self, value: &Value, ty: Type) -> Result<bool> {
        if value.is_null() {
            self.push("NULL");
            return Ok(true);
        }
        let written = match value {
            Value::Bool(truth) => truth.to_string(),
            _ => text::to_string(value, ty, self.names.environment)?,
        };
        let unsigned = written.starts_with(|first: char| first.is_ascii_digit());
        let is_plain = match ty {
            Type::BOOL => true,
            Type::INT4 => unsigned,
            Type::NUMERIC => unsigned && written.contains('.'),
            _ => false,
        };
        self.push(&if is_plain { written } else { format!("'{}'", written.replace('\'', "''")) });
        Ok(!is_plain && ty != Type::UNKNOWN)
    }

    fn constant(&mut self, value: &Value, ty: Type) -> Result<()> {
        if self.literal(value, ty)? {
            self.type_label(ty);
        }
        Ok(())
    }

    fn parameter(&mut self, index: usize) -> Result<()> {
        let name =
            self.function.and_then(|function| Some((function, function.inputs().nth(index)?.name.as_ref()?)));
        match name {
            None => self.push(&format!("${}", index + 1)),
            Some((_, name)) if self.aliases.is_empty() => self.identifier(name),
            Some((function, name)) => {
                self.identifier(&function.name);
                self.push(".");
                self.identifier(name);
            }
        }
        Ok(())
    }

    /// The name of a column of a table or of an item of `FROM`.
    pub(super) fn column_name(&self, column: ColumnRef) -> Option<&str> {
        match self.sources.get(&column.source)? {
            Meaning::Named { columns, .. } => columns.get(column.position).map(String::as_str),
            Meaning::Row(table) => table.columns.get(column.position).map(|column| column.name.as_str()),
            Meaning::Groups(_) | Meaning::Window(_) => None,
        }
    }

    fn column(&mut self, column: ColumnRef) -> Result<()> {
        match self.sources.get(&column.source) {
            None if column.source == SourceId::ROW => {
                self.push("VALUE");
                Ok(())
            }
            Some(&Meaning::Groups(grouping)) => self.grouped_column(grouping, column.position),
            Some(&Meaning::Window(window)) => self.window_call(window, column.position),
            _ => {
                let name = self.column_name(column).ok_or_else(|| dangling("column"))?;
                let name = text::quote_identifier(name).into_owned();
                self.member(column.source, &name)
            }
        }
    }

    pub(super) fn member(&mut self, source: SourceId, member: &str) -> Result<()> {
        let owner = match self.sources.get(&source) {
            Some(Meaning::Named { alias, .. }) => Some(alias),
            Some(Meaning::Row(table)) => (member == "*" || self.depth > 0).then_some(&table.name),
            _ => return Err(dangling("source")),
        };
        let prefix = owner.map(|owner| format!("{}.", text::quote_identifier(owner)));
        self.push(&(prefix.unwrap_or_default() + member));
        Ok(())
    }

    fn cast(&mut self, operand: &'a Expr, ty: Type, explicit: bool) -> Result<()> {
        match &operand.kind {
            _ if !explicit && has_precision(operand, ty) => {
                self.expr(operand)?;
                self.push(&format!("({})", ty.modifier));
                return Ok(());
            }
            ExprKind::Constant(value) if operand.ty == ty.unmodified() => {
                self.literal(value, operand.ty)?;
            }
            _ => self.operation(|this| this.operand(operand, Parent::Other))?,
        }
        self.type_label(ty);
        Ok(())
    }

    pub(super) fn infix(&mut self, left: &'a Expr, symbol: &str, right: &'a Expr) -> Result<()> {
        self.operation(|this| {
            this.operand(left, Parent::Operator { symbol, left: true })?;
            this.push(&format!(" {symbol} "));
            this.operand(right, Parent::Operator { symbol, left: false })
        })
    }

    pub(super) fn postfix(&mut self, operand: &'a Expr, suffix: &str) -> Result<()> {
        self.operation(|this| {
            this.operand(operand, Parent::Other)?;
            this.push(suffix);
            Ok(())
        })
    }

    fn test(&mut self, operand: &'a Expr, word: &str, negated: bool) -> Result<()> {
        self.postfix(operand, &format!(" IS {}{word}", if negated { "NOT " } else { "" }))
    }

    fn is_distinct(&mut self, left: &'a Expr, right: &'a Expr, negated: bool) -> Result<()> {
        self.enclosed(negated && !self.pretty, |this| {
            this.push(if negated { "NOT " } else { "" });
            // Only against a bare NULL does a type need no equality.
            let has_equality = right.ty != Type::RECORD && right.ty.is_ordered(this.names.catalog);
            match right.as_constant() {
                Some(Value::Null) if !has_equality => this.postfix(left, " IS DISTINCT FROM NULL"),
                _ => this.infix(left, "IS DISTINCT FROM", right),
            }
        })
    }

    fn junction(&mut self, word: &str, operands: &'a [Expr], parent: Parent) -> Result<()> {
        self.operation(|this| {
            this.separated(word, operands, |this, operand| this.bare_operand(operand, parent))
        })
    }

    fn in_list(&mut self, operand: &'a Expr, list: &'a [Expr], negated: bool) -> Result<()> {
        // There are no arrays of arrays.
        if operand.ty.element(self.names.catalog).is_some() {
            let (word, symbol) = if negated { (" AND ", "<>") } else { (" OR ", "=") };
            return self.operation(|this| {
                this.separated(word, list, |this, item| this.infix(operand, symbol, item))
            });
        }
        // Where every item is cast from one type, PostgreSQL casts the array instead.
        let uncast: Option<Vec<&Expr>> = list.iter().map(hidden_operand).collect();
        let uncast = uncast.filter(|items| items.iter().all(|item| item.ty == Type::VARCHAR));
        let array_type = list.first().and_then(|item| item.ty.array(self.names.catalog));
        self.operation(|this| {
            this.operand(operand, Parent::Other)?;
            let (symbol, quantifier) = if negated { ("<>", "ALL") } else { ("=", "ANY") };
            this.push(&format!(" {} {quantifier} (", this.comparison_name(symbol, operand)));
            match uncast.zip(array_type) {
                Some((items, ty)) => {
                    this.operation(|this| this.form("ARRAY[", items, "]"))?;
                    this.type_label(ty);
                }
                None => this.form("ARRAY[", list, "]")?,
            }
            this.push(")");
            Ok(())
        })
    }

    fn quantified(&mut self, quantified: &'a Quantified) -> Result<()> {
        let symbol = match &quantified.test {
            Test::Compare(comparison) => self.comparison_name(comparison.symbol(), &quantified.left),
            Test::Operator(signature) => self.signature_name(signature),
            Test::UserOperator { operator, .. } => self.user_operator_name(*operator)?,
        };
        self.operation(|this| {
            this.operand(&quantified.left, Parent::Other)?;
            this.push(&format!(" {symbol} {} (", if quantified.all { "ALL" } else { "ANY" }));
            this.operand(&quantified.array, Parent::Other)?;
            // Without a cast, a subquery here would be read as the rows to compare with.
            if let ExprKind::Subquery(inner) = &quantified.array.kind
                && inner.kind == SubqueryKind::Scalar
            {
                this.type_label(quantified.array.ty);
            }
            this.push(")");
            Ok(())
        })
    }

    fn case(&mut self, case: &'a Case) -> Result<()> {
        self.line(self.indent);
        self.push("CASE ");
        self.indent += ITEM_INDENT;
        self.exprs(&case.operand)?;
        for (condition, result) in &case.arms {
            self.line(self.indent);
            self.push("WHEN ");
            let compared = case.operand.as_ref().and_then(|_| binary(condition));
            self.bare(compared.map_or(condition, |(_, _, value)| value))?;
            self.form(" THEN ", [result], "")?;
        }
        self.line(self.indent);
        self.form("ELSE ", [&case.otherwise], "")?;
        self.indent -= ITEM_INDENT;
        self.line(self.indent);
        self.push("END");
        Ok(())
    }

    fn array(&mut self, items: &'a [Expr], ty: Type) -> Result<()> {
        self.form("ARRAY[", items, "]")?;
        if items.is_empty() {
            self.type_label(ty);
        }
        Ok(())
    }

    fn field(&mut self, record: &'a Expr, position: usize, written: &str) -> Result<()> {
        let chains = matches!(record.kind, ExprKind::Subscripted(_) | ExprKind::Field { .. });
        self.enclosed(!chains, |this| this.expr(record))?;
        self.push(".");
        let shape = record.ty.row_type(self.names.catalog);
        let field = shape.as_ref().and_then(|shape| shape.fields.get(position));
        self.identifier(field.map_or(written, |field| &field.name));
        Ok(())
    }

    fn subscripted(&mut self, subscripted: &'a Subscripted) -> Result<()> {
        let container = self.ungrouped(&subscripted.container);
        let chains = match container.as_column() {
            Some(column) => self.column_name(column).is_some() || column.source == SourceId::ROW,
            None => matches!(container.kind, ExprKind::Field { .. }),
        };
        self.enclosed(!chains, |this| this.expr(container))?;
        self.subscripts(&subscripted.subscripts)
    }

    pub(super) fn subscripts(&mut self, subscripts: &'a Subscripts) -> Result<()> {
        self.push("[");
        match subscripts {
            Subscripts::Element(positions) => self.separated("][", positions, Self::bare)?,
            Subscripts::Slice(bounds) => self.separated("][", bounds, |this, (lower, upper)| {
                this.separated(":", [lower, upper], |this, bound| {
                    bound.iter().try_for_each(|end| this.bare(end))
                })
            })?,
        }
        self.push("]");
        Ok(())
    }

    fn subquery(&mut self, subquery: &'a Subquery) -> Result<()> {
        let query =
            |this: &mut Self| this.enclosed(true, |this| this.query(&subquery.query, Heading::HIDDEN));
        let (condition, quantifier) = match &subquery.kind {
            SubqueryKind::Scalar => return query(self),
            SubqueryKind::Array => {
                self.push("ARRAY");
                return query(self);
            }
            SubqueryKind::Exists => {
                return self.enclosed(true, |this| {
                    this.push("EXISTS ");
                    query(this)
                });
            }
            SubqueryKind::Any(condition) => (condition, "ANY"),
            SubqueryKind::All(condition) => (condition, "ALL"),
        };
        let (left, symbol) = compared_row(condition).ok_or_else(|| dangling("comparison"))?;
        let symbol = match &condition.kind {
            _ if let Some(operator) = condition.user_operator() => self.user_operator_name(operator)?,
            ExprKind::And(pairs) | ExprKind::Or(pairs)
                if let Some(operator) = pairs.iter().find_map(Expr::user_operator) =>
            {
                self.user_operator_name(operator)?
            }
            ExprKind::Call(call) if let Callee::Builtin(signature) = &call.callee => {
                self.signature_name(signature)
            }
            _ => self.row_comparison_name(symbol, left.iter().copied()),
        };
        self.enclosed(true, |this| {
            let is_enclosed = left.len() > 1 || (this.pretty && !this.is_simple(left[0], Parent::Other));
            match left[..] {
                [only] if this.is_constructor(only) => this.constructor([only])?,
                _ => this.enclosed(is_enclosed, |this| this.separated(", ", left, Self::output))?,
            }
            match (symbol.as_str(), quantifier) {
                ("=", "ANY") => this.push(" IN "),
                _ => this.push(&format!(" {symbol} {quantifier} ")),
            }
            query(this)
        })
    }
}

/// What is beneath an implicit cast.
fn hidden_operand(expr: &Expr) -> Option<&Expr> {
    match &expr.kind {
        ExprKind::Call(call) if matches!(call.style, CallStyle::Cast { explicit: false }) => {
            call.arguments.first()
        }
        ExprKind::Cast { operand, explicit: false } if !has_precision(operand, expr.ty) => Some(operand),
        _ => None,
    }
}

/// Whether casting `operand` to `ty` is how `CURRENT_TIMESTAMP(3)` or its like was bound.
fn has_precision(operand: &Expr, ty: Type) -> bool {
    let is_keyword =
        |call: &quorate_catalog::tree::Call| call.style == CallStyle::Special && call.arguments.is_empty();
    operand.ty.is(ty) && ty.modifier >= 0 && matches!(&operand.kind, ExprKind::Call(call) if is_keyword(call))
}

fn binary(expr: &Expr) -> Option<(&Expr, &str, &Expr)> {
    match &expr.kind {
        ExprKind::Compare { comparison, left, right } => Some((left, comparison.symbol(), right)),
        ExprKind::Call(call) => match (&call.callee, &call.arguments[..]) {
            // Its symbol is looked up by whoever prints it.
            (_, [left, right]) if expr.user_operator().is_some() => Some((left, "", right)),
            (Callee::Builtin(signature), [left, right]) => Some((left, builtin_name(signature), right)),
            _ => None,
        },
        _ => None,
    }
}

/// The left operands and the operator of a comparison with the rows of a subquery.
fn compared_row(condition: &Expr) -> Option<(Vec<&Expr>, &str)> {
    let pairs = match &condition.kind {
        ExprKind::CompareRows { comparison, left, .. } => {
            return Some((left.iter().collect(), comparison.symbol()));
        }
        ExprKind::And(pairs) | ExprKind::Or(pairs) => pairs,
        _ => std::slice::from_ref(condition),
    };
    let left = pairs.iter().map(|pair| Some(binary(pair)?.0)).collect::<Option<_>>()?;
    Some((left, binary(pairs.first()?)?.1))
}

fn arithmetic_rank(symbol: &str) -> Option<u8> {
    match symbol {
        "+" | "-" => Some(0),
        "*" | "/" | "%" => Some(1),
        _ => None,
    }
}

fn test_word(test: BooleanTest) -> &'static str {
    match test {
        BooleanTest::True => "TRUE",
        BooleanTest::False => "FALSE",
        BooleanTest::Unknown => "UNKNOWN",
    }
}
