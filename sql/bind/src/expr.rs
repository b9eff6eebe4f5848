//! Expressions: the dispatch on their kind, literals, conditions and `CASE`.

use quorate_catalog::tree::{BooleanTest, Case, Expr, ExprKind};
use quorate_syntax::ast;
use quorate_syntax::ast::{ExprKind as Syntax, Literal};
use quorate_values::encoding::text;
use quorate_values::{Result, Text, Type, bail, error};

use super::at;
use super::clause::Clause;
use super::state::Binding;

impl Binding<'_> {
    pub fn expr(&mut self, expr: &ast::Expr) -> Result<Expr> {
        quorate_fiber::check_stack()?;
        self.names.environment.check_interrupts()?;
        let mut bound = self.unplaced(expr).map_err(at(expr.position))?;
        bound.position = expr.position;
        Ok(bound)
    }

    pub fn exprs(&mut self, exprs: &[ast::Expr]) -> Result<Vec<Expr>> {
        exprs.iter().map(|expr| self.expr(expr)).collect()
    }

    /// The columns that an item of a list stands for, if it ends in `*`.
    pub fn expansion(&mut self, expr: &ast::Expr) -> Result<Option<Vec<(Text, Expr)>>> {
        let columns = match &expr.kind {
            Syntax::Star(qualifier) => self.star(qualifier),
            Syntax::AllFields(record) => self.expr(record).and_then(|record| self.all_fields(record)),
            _ => return Ok(None),
        };
        let mut columns = columns.map_err(at(expr.position))?;
        columns.iter_mut().for_each(|(_, column)| column.position = expr.position);
        Ok(Some(columns))
    }

    /// A list in which `t.*` stands for several items.
    pub fn expanded_exprs(&mut self, exprs: &[ast::Expr]) -> Result<Vec<Expr>> {
        let mut bound = Vec::with_capacity(exprs.len());
        for expr in exprs {
            match self.expansion(expr)? {
                Some(columns) => bound.extend(columns.into_iter().map(|(_, column)| column)),
                None => bound.push(self.expr(expr)?),
            }
        }
        Ok(bound)
    }

    /// A boolean operand of `construct`.
    pub fn boolean(&mut self, construct: &str, expr: &ast::Expr) -> Result<Expr> {
        let bound = self.expr(expr)?;
        self.argument_of(construct, bound, Type::BOOL)
    }

    /// The condition that makes up a clause such as `WHERE`.
    pub fn condition(&mut self, clause: Clause, expr: Option<&ast::Expr>) -> Result<Option<Expr>> {
        let construct = match clause {
            Clause::JOIN => "JOIN/ON",
            Clause::MERGE_WHEN => "WHEN",
            _ => clause.name,
        };
        expr.map(|expr| self.in_clause(clause, |binding| binding.boolean(construct, expr))).transpose()
    }

    // Each arm is one call, which keeps this frame small: it is on the stack once for each level of nesting.
    fn unplaced(&mut self, expr: &ast::Expr) -> Result<Expr> {
        match &expr.kind {
            Syntax::Literal(literal) => self.literal(literal),
            Syntax::Parameter(number) => self.parameter(*number),
            Syntax::Column(names) => self.column(names),
            Syntax::Star(qualifier) => self.whole_row(qualifier),
            Syntax::CurrentOf(_) => bail!(SYNTAX_ERROR, "CURRENT OF is not allowed in this context"),
            Syntax::Default => bail!(SYNTAX_ERROR, "DEFAULT is not allowed in this context"),
            Syntax::AllFields(_) => {
                bail!(FEATURE_NOT_SUPPORTED, "row expansion via \"*\" is not supported here")
            }
            Syntax::Field(record, name) => self.expr(record).and_then(|record| self.field(record, name)),
            Syntax::Subscript(container, subscripts) => {
                self.expr(container).and_then(|container| self.subscript(container, subscripts))
            }
            Syntax::Cast(operand, ty) => {
                self.names.type_name(ty).and_then(|ty| self.written_cast(operand, ty))
            }
            Syntax::Collate(operand, name) => self.collate(operand, name),
            Syntax::Operator { operator, left, right } => {
                self.written_operator(operator, left.as_deref(), right)
            }
            Syntax::And(operands) => self.junction("AND", operands).map(Expr::and),
            Syntax::Or(operands) => self.junction("OR", operands).map(Expr::or),
            Syntax::Not(operand) => self.not(operand),
            Syntax::IsNull { operand, negated } => self.is_null(operand, *negated),
            Syntax::Is { operand, test, negated } => self.is(operand, *test, *negated),
            Syntax::IsDistinct { left, right, negated } => self.written_is_distinct(left, right, *negated),
            Syntax::Between { operand, low, high, symmetric, negated } => {
                self.between([operand, low, high], *symmetric, *negated)
            }
            Syntax::InList { operand, list, negated } => self.in_list(operand, list, *negated),
            Syntax::QuantifiedArray { operator, left, array, all } => self
                .pair(left, array)
                .and_then(|(left, array)| self.quantified_array(self.symbol(operator)?, left, array, *all)),
            Syntax::QuantifiedQuery { operator, left, query, all } => {
                self.symbol(operator).and_then(|symbol| self.quantified_query(symbol, left, query, *all))
            }
            Syntax::Subquery(query) => self.inner_query(query).and_then(|query| self.scalar_subquery(query)),
            Syntax::Exists(query) => self.exists(query),
            Syntax::ArrayQuery(query) => self.array_subquery(query),
            Syntax::Array(items) => self.array(items, None),
            Syntax::Row(fields) => self.expanded_exprs(fields).and_then(Self::row),
            Syntax::Case { operand, arms, otherwise } => self
                .without_sets("CASE", |binding| binding.case(operand.as_deref(), arms, otherwise.as_deref())),
            Syntax::Coalesce(operands) => self.without_sets("COALESCE", |binding| binding.coalesce(operands)),
            Syntax::NullIf(left, right) => {
                self.pair(left, right).and_then(|(left, right)| self.null_if(left, right))
            }
            Syntax::Extreme { greatest, operands } => self.extreme(*greatest, operands),
            Syntax::Grouping(keys) => self.grouping_call(keys),
            Syntax::Current { keyword, precision } => self.current(keyword, *precision),
            Syntax::Call(call) => self.call(call),
        }
    }

    fn pair(&mut self, left: &ast::Expr, right: &ast::Expr) -> Result<(Expr, Expr)> {
        Ok((self.expr(left)?, self.expr(right)?))
    }

    fn literal(&mut self, literal: &Literal) -> Result<Expr> {
        let read =
            |written: &str, ty| Ok(Expr::constant(text::parse(written, ty, self.names.environment)?, ty));
        match literal {
            Literal::Null => Ok(Expr::null(Type::UNKNOWN)),
            Literal::Boolean(value) => Ok(Expr::boolean(*value)),
            Literal::String(string) => Ok(Expr::constant(string.as_str(), Type::UNKNOWN)),
            Literal::Bits(digits) => read(digits, Type::BIT),
            Literal::Number(digits) => match digits.parse::<i64>() {
                Ok(integer) if i32::try_from(integer).is_ok() => Ok(Expr::constant(integer, Type::INT4)),
                Ok(integer) => Ok(Expr::constant(integer, Type::INT8)),
                Err(_) => read(digits, Type::NUMERIC),
            },
        }
    }

    fn written_cast(&mut self, operand: &ast::Expr, ty: Type) -> Result<Expr> {
        let base = ty.base(self.catalog);
        let operand = match &operand.kind {
            Syntax::Array(items) if base.element(self.catalog).is_some() => self.array(items, Some(base))?,
            _ => self.expr(operand)?,
        };
        self.cast(operand, ty)
    }

    fn collate(&mut self, operand: &ast::Expr, name: &ast::Name) -> Result<Expr> {
        let operand = Box::new(self.expr(operand)?);
        let (ty, collation) = (operand.ty, self.names.collation(name, operand.ty)?.into());
        Ok(Expr::new(ExprKind::Collate { operand, collation }, ty))
    }

    fn written_operator(
        &mut self,
        operator: &ast::Name,
        left: Option<&ast::Expr>,
        right: &ast::Expr,
    ) -> Result<Expr> {
        let symbol = self.symbol(operator)?;
        match (left, &right.kind) {
            (None, _) => self.expr(right).and_then(|operand| self.operator(symbol, vec![operand])),
            (Some(left), Syntax::Subquery(query)) if matches!(left.kind, Syntax::Row(_)) => {
                self.row_with_subquery(symbol, left, query)
            }
            (Some(left), _) => {
                self.pair(left, right).and_then(|(left, right)| self.binary(symbol, left, right))
            }
        }
    }

    fn junction(&mut self, construct: &str, operands: &[ast::Expr]) -> Result<Vec<Expr>> {
        operands.iter().map(|operand| self.boolean(construct, operand)).collect()
    }

    fn not(&mut self, operand: &ast::Expr) -> Result<Expr> {
        Ok(Expr::new(ExprKind::Not(Box::new(self.boolean("NOT", operand)?)), Type::BOOL))
    }

    fn is_null(&mut self, operand: &ast::Expr, negated: bool) -> Result<Expr> {
        Ok(Expr::new(ExprKind::IsNull { operand: Box::new(self.expr(operand)?), negated }, Type::BOOL))
    }

    fn is(&mut self, operand: &ast::Expr, test: BooleanTest, negated: bool) -> Result<Expr> {
        let construct = format!("IS {}{test:?}", if negated { "NOT " } else { "" }).to_uppercase();
        Ok(Expr::new(
            ExprKind::Is { operand: Box::new(self.boolean(&construct, operand)?), test, negated },
            Type::BOOL,
        ))
    }

    fn written_is_distinct(&mut self, left: &ast::Expr, right: &ast::Expr, negated: bool) -> Result<Expr> {
        // Against a bare NULL the other side needs no equality operator.
        let other = match (&left.kind, &right.kind) {
            (_, Syntax::Literal(Literal::Null)) => self.expr(left)?,
            (Syntax::Literal(Literal::Null), _) => self.expr(right)?,
            _ => {
                return self
                    .pair(left, right)
                    .and_then(|(left, right)| self.is_distinct(left, right, negated));
            }
        };
        let right = Box::new(Expr::null(other.ty));
        Ok(Expr::new(ExprKind::IsDistinct { left: Box::new(other), right, negated }, Type::BOOL))
    }

    /// Binds a construct that computes its operands only sometimes, and so cannot hold sets.
    fn without_sets(
        &mut self,
        construct: &str,
        bind: impl FnOnce(&mut Self) -> Result<Expr>,
    ) -> Result<Expr> {
        let before = self.level().set_calls;
        let bound = bind(self)?;
        if self.level().set_calls != before {
            return Err(error!(
                FEATURE_NOT_SUPPORTED,
                "set-returning functions are not allowed in {construct}"
            )
            .with_hint("You might be able to move the set-returning function into a LATERAL FROM item."));
        }
        Ok(bound)
    }

    fn case(
        &mut self,
        operand: Option<&ast::Expr>,
        written_arms: &[(ast::Expr, ast::Expr)],
        otherwise: Option<&ast::Expr>,
    ) -> Result<Expr> {
        let operand =
            operand.map(|operand| self.expr(operand).and_then(|operand| self.known(operand))).transpose()?;
        let mut arms = Vec::with_capacity(written_arms.len());
        for (when, then) in written_arms {
            let mut condition = self.expr(when)?;
            if let Some(operand) = &operand {
                let operands = vec![Expr::new(ExprKind::CaseOperand, operand.ty), condition];
                condition = self.operator("=", operands).map_err(at(when.position))?;
            }
            arms.push((self.argument_of("CASE/WHEN", condition, Type::BOOL)?, self.expr(then)?));
        }
        let mut otherwise =
            otherwise.map_or(Ok(Expr::null(Type::UNKNOWN)), |otherwise| self.expr(otherwise))?;
        let ty = self.unify(
            "CASE",
            std::iter::once(&mut otherwise).chain(arms.iter_mut().map(|(_, result)| result)),
        )?;
        Ok(Expr::new(ExprKind::Case(Box::new(Case { operand, arms, otherwise })), ty))
    }

    fn coalesce(&mut self, operands: &[ast::Expr]) -> Result<Expr> {
        let mut operands = self.exprs(operands)?;
        let ty = self.unify("COALESCE", &mut operands)?;
        Ok(Expr::new(ExprKind::Coalesce(operands), ty))
    }

    fn extreme(&mut self, greatest: bool, operands: &[ast::Expr]) -> Result<Expr> {
        let mut operands = self.exprs(operands)?;
        let ty = self.unify(if greatest { "GREATEST" } else { "LEAST" }, &mut operands)?;
        self.require_order(ty, true)?;
        Ok(Expr::new(ExprKind::Extreme { greatest, operands }, ty))
    }
}
