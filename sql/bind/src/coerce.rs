//! Casts, and the choice of one type for several expressions.

use quorate_catalog::tree::{Expr, ExprKind, Row};
use quorate_values::encoding::text;
use quorate_values::{CastContext, Category, Error, Kind, Result, Type, Value, bail, cast_context, error};

use super::state::Binding;
use super::{at, bail_at};

impl Binding<'_> {
    pub fn can_cast(&self, from: Type, to: Type, context: CastContext) -> bool {
        from.is(to)
            || from == Type::UNKNOWN
            || cast_context(from, to, self.catalog).is_some_and(|least| least <= context)
    }

    /// Casts to a type, which the caller knows to be possible. Without a modifier, any will do.
    pub fn convert(&mut self, expr: Expr, to: Type, context: CastContext) -> Result<Expr> {
        let explicit = context == CastContext::Explicit;
        if expr.ty == to || (expr.ty.is(to) && to.modifier < 0 && !explicit) {
            return Ok(expr);
        }
        let position = expr.position;
        let operand = self.convert_directly(expr, to, context).map_err(at(position))?;
        // A row of a named type is a record as it is.
        let is_record = to == Type::RECORD || to == Type::RECORD_ARRAY;
        if operand.ty == to || (is_record && operand.ty.category(self.catalog) != Category::String) {
            return Ok(operand);
        }
        Ok(Expr { kind: ExprKind::Cast { operand: Box::new(operand), explicit }, ty: to, position })
    }

    /// Gives a literal, an untyped parameter or a row constructor its type, short of modifier and domain.
    fn convert_directly(&mut self, mut expr: Expr, to: Type, context: CastContext) -> Result<Expr> {
        let base = to.base(self.catalog);
        match (&mut expr.kind, expr.ty) {
            (ExprKind::Constant(value), Type::UNKNOWN) => {
                // An interval's fields decide how its text is read.
                expr.ty = if base.is(Type::INTERVAL) { base } else { base.unmodified() };
                if let Some(written) = value.as_str() {
                    *value = self.read_literal(written, expr.ty)?;
                }
            }
            (ExprKind::Parameter(index), Type::UNKNOWN) => {
                expr.ty = to.unmodified();
                self.infer_parameter(*index, expr.ty)?;
            }
            (ExprKind::Collate { operand, .. }, Type::UNKNOWN) => {
                **operand = self.convert_directly(operand.take(), to, context)?;
                expr.ty = operand.ty;
            }
            (ExprKind::Row(row), Type::RECORD) if base.category(self.catalog) == Category::Composite => {
                self.convert_row(row, base, context)?;
                expr.ty = base;
            }
            _ => {}
        }
        Ok(expr)
    }

    fn read_literal(&mut self, written: &str, ty: Type) -> Result<Value> {
        if ty.is_object_name() && written != "-" && written.parse::<u32>().is_err() {
            return self.names.object_oid(ty, written).map(Value::from);
        }
        self.repeatable &= match ty.element(self.catalog).unwrap_or(ty).category(self.catalog) {
            Category::DateTime | Category::Composite => false,
            // IntervalStyle decides how far a leading sign reaches.
            Category::Timespan => !written.contains('-'),
            _ => true,
        };
        text::parse(written, ty, self.names.environment)
    }

    fn infer_parameter(&mut self, index: usize, ty: Type) -> Result<()> {
        let known = std::mem::replace(&mut self.parameters[index], ty);
        if known != Type::UNKNOWN && known != ty {
            let error =
                error!(AMBIGUOUS_PARAMETER, "inconsistent types deduced for parameter ${}", index + 1);
            return Err(error.with_detail(format!("{} versus {}", self.label(known), self.label(ty))));
        }
        Ok(())
    }

    fn convert_row(&mut self, row: &mut Row, to: Type, context: CastContext) -> Result<()> {
        let Kind::Composite(shape) = to.info(self.catalog)?.kind.clone() else { return Ok(()) };
        if row.fields.len() != shape.fields.len() {
            let amount = if row.fields.len() < shape.fields.len() { "few" } else { "many" };
            return Err(self
                .cannot_cast(Type::RECORD, to)
                .with_detail(format!("Input has too {amount} columns.")));
        }
        for (index, (value, field)) in row.fields.iter_mut().zip(shape.fields.iter()).enumerate() {
            if !self.can_cast(value.ty, field.ty, context) {
                let (from, field) = (self.label(value.ty), self.label(field.ty));
                let detail = format!("Cannot cast type {from} to {field} in column {}.", index + 1);
                return Err(self.cannot_cast(Type::RECORD, to).with_detail(detail));
            }
            *value = self.convert(value.take(), field.ty, context)?;
        }
        row.names = shape.fields.iter().map(|field| field.name.clone()).collect();
        Ok(())
    }

    fn cannot_cast(&self, from: Type, to: Type) -> Error {
        error!(CANNOT_COERCE, "cannot cast type {} to {}", self.label(from), self.label(to))
    }

    pub fn implicit(&mut self, expr: Expr, to: Type) -> Result<Expr> {
        self.convert(expr, to, CastContext::Implicit)
    }

    /// `CAST(expr AS to)`.
    pub fn cast(&mut self, expr: Expr, to: Type) -> Result<Expr> {
        if to.is_polymorphic() || to == Type::ANY {
            return Ok(expr);
        }
        if !self.can_cast(expr.ty, to, CastContext::Explicit) {
            return Err(self.cannot_cast(expr.ty, to));
        }
        self.convert(expr, to, CastContext::Explicit)
    }

    /// Casts as for storing. `mismatch` words the error, given the names of the two types.
    pub fn assign(
        &mut self,
        expr: Expr,
        to: Type,
        mismatch: impl FnOnce(String, String) -> Error,
    ) -> Result<Expr> {
        if !self.can_cast(expr.ty, to, CastContext::Assignment) {
            return Err(at(expr.position)(mismatch(self.label(expr.ty), self.label(to))));
        }
        self.convert(expr, to, CastContext::Assignment)
    }

    /// Casts the operand of a construct such as `WHERE` or `LIMIT` to the type that it takes.
    pub fn argument_of(&mut self, construct: &str, expr: Expr, ty: Type) -> Result<Expr> {
        if self.level().set_calls > 0 && returns_set(&expr) {
            bail_at!(expr.position, DATATYPE_MISMATCH, "argument of {construct} must not return a set");
        }
        self.assign(expr, ty, |from, to| {
            error!(DATATYPE_MISMATCH, "argument of {construct} must be type {to}, not type {from}")
        })
    }

    /// Takes an untyped literal or parameter to be text.
    pub fn known(&mut self, expr: Expr) -> Result<Expr> {
        if expr.ty == Type::UNKNOWN { self.implicit(expr, Type::TEXT) } else { Ok(expr) }
    }

    /// The type that all of `types` should become, or the first two of different categories.
    pub fn common_type(&self, types: impl Iterator<Item = Type> + Clone) -> Result<Type, (Type, Type)> {
        let first = types.clone().next().unwrap_or(Type::UNKNOWN);
        if first != Type::UNKNOWN && types.clone().all(|ty| ty.is(first)) {
            return Ok(if types.clone().all(|ty| ty == first) { first } else { first.unmodified() });
        }
        let mut known = types.filter(|&ty| ty != Type::UNKNOWN).map(|ty| ty.base(self.catalog).unmodified());
        let first = known.next().unwrap_or(Type::TEXT);
        known.try_fold(first, |best, ty| {
            if ty != best && ty.category(self.catalog) != best.category(self.catalog) {
                return Err((best, ty));
            }
            let implicit = |from, to| self.can_cast(from, to, CastContext::Implicit);
            Ok(if !best.is_preferred() && implicit(best, ty) && !implicit(ty, best) { ty } else { best })
        })
    }

    /// Like [`Self::common_type`], for a construct such as `UNION` that must have one.
    pub fn require_common_type(
        &self,
        construct: &str,
        types: impl Iterator<Item = Type> + Clone,
    ) -> Result<Type> {
        let common = self.common_type(types.clone()).map_err(|(a, b)| {
            error!(
                DATATYPE_MISMATCH,
                "{construct} types {} and {} cannot be matched",
                self.label(a),
                self.label(b)
            )
        })?;
        if let Some(ty) = types.into_iter().find(|&ty| !self.can_cast(ty, common, CastContext::Implicit)) {
            bail!(
                CANNOT_COERCE,
                "{construct} could not convert type {} to {}",
                self.label(ty),
                self.label(common)
            );
        }
        Ok(common)
    }

    /// Casts expressions to their common type. The earlier ones have more say in choosing it.
    pub fn unify<'e>(
        &mut self,
        construct: &str,
        exprs: impl IntoIterator<Item = &'e mut Expr>,
    ) -> Result<Type> {
        let exprs: Vec<_> = exprs.into_iter().collect();
        let common = self.require_common_type(construct, exprs.iter().map(|expr| expr.ty))?;
        for expr in exprs {
            *expr = self.implicit(expr.take(), common)?;
        }
        Ok(common)
    }

    /// Checks that values of the type can be sorted, or else compared for equality.
    pub fn require_order(&self, ty: Type, sorting: bool) -> Result<()> {
        if !ty.is_ordered(self.catalog) {
            let operator = if sorting { "ordering" } else { "equality" };
            bail!(
                UNDEFINED_FUNCTION,
                "could not identify an {operator} operator for type {}",
                self.label(ty)
            );
        }
        Ok(())
    }

    /// Readies an expression to be a key for sorting or grouping.
    pub fn key(&mut self, expr: Expr, sorting: bool) -> Result<Expr> {
        self.require_order(expr.ty, sorting).map_err(at(expr.position))?;
        self.known(expr)
    }
}

/// Whether there is a set-returning call, other than in a subquery.
pub(super) fn returns_set(expr: &Expr) -> bool {
    matches!(&expr.kind, ExprKind::Call(call) if call.returns_set) || nests_sets(expr)
}

/// Whether an operand has a set-returning call.
pub(super) fn nests_sets(expr: &Expr) -> bool {
    let mut found = false;
    expr.for_each_operand(|operand| found = found || returns_set(operand));
    found
}
