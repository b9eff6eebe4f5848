//! Compiles bound expressions to scalars, folding what is constant.

use std::sync::Arc;

use quorate_catalog::collation::CollationId;
use quorate_catalog::tree::{self, Callee, Expr, ExprKind, Invocation, SourceId, Subscripts};
use quorate_fiber as fiber;
use quorate_values::registry::Comparison;
use quorate_values::{Category, Conversion, Error, Field, Result, RowType, Type, Value, Volatility};

use super::callable::{Builtin, Cast, CastName};
use super::scalar::{Operation, Subscript, Test};
use super::{Evaluate, Planner, Scalar, SetCall, SetCallee, Slot, collated};

/// Shared slots are searched one by one. Each further `CASE` has its own.
const MAX_SHARED_CASE_SLOTS: usize = 256;

impl Planner<'_> {
    /// Collated, if the binder has marked the expression so.
    pub fn scalar(&mut self, expr: &Expr) -> Result<Scalar> {
        self.unmarked(expr).map(|scalar| collated(scalar, expr.collation.as_ref()))
    }

    /// The expression's own value, whatever it is compared by.
    pub(super) fn unmarked(&mut self, expr: &Expr) -> Result<Scalar> {
        fiber::check_stack()?;
        match &expr.kind {
            ExprKind::Constant(value) => Ok(Scalar::Constant(value.clone())),
            ExprKind::Parameter(index) if let Some(call) = self.inlined_calls.last() => {
                call.arguments.get(*index).cloned().ok_or_else(|| Error::internal("a call lacks an argument"))
            }
            ExprKind::Parameter(index) => {
                Ok(self.parameters.get(*index).cloned().map_or(Scalar::Parameter(*index), Scalar::Constant))
            }
            ExprKind::Column(column) => self.column(*column),
            ExprKind::TableOid(SourceId::ROW) if let Some(table) = self.row_table => {
                Ok(Scalar::Constant(table.into()))
            }
            ExprKind::TableOid(source) => Ok(Scalar::Slot(self.table_slot(*source))),
            ExprKind::System(source, column) => {
                let Some((cx, slot)) = self.context.zip(*self.identity(*source).slot_mut(*column)) else {
                    return Err(Error::unsupported(format_args!(
                        "system column \"{}\" of these rows",
                        column.name()
                    )));
                };
                quorate_context::versions::require_v2(cx, column.name()).map(|()| Scalar::Slot(slot))
            }
            ExprKind::Call(call) => self.call(call, expr.ty),
            ExprKind::Cast { operand, explicit } => {
                let scalar = self.scalar(operand)?;
                self.cast(scalar, CastName { from: operand.ty, to: expr.ty, explicit: *explicit })
            }
            ExprKind::Collate { operand, .. } => self.scalar(operand),
            ExprKind::Compare { comparison, left, right } => {
                super::identity::forbid_page_range(*comparison, left, right)?;
                self.over(Operation::Compare(*comparison), [&**left, right])
            }
            ExprKind::CompareRows { comparison, left, right } => {
                self.over(Operation::CompareRows(*comparison), left.iter().chain(right))
            }
            ExprKind::IsDistinct { left, right, negated } => {
                self.distinctness(left, right).map(|test| negate_if(*negated, test))
            }
            ExprKind::And(operands) => self.junction(Operation::And, operands, false),
            ExprKind::Or(operands) => self.junction(Operation::Or, operands, true),
            ExprKind::Not(operand) => self.scalar(operand).map(|test| negate_if(true, test)),
            ExprKind::IsNull { operand, negated } => self.null_test(operand, *negated),
            ExprKind::Is { operand, test, negated } => {
                self.over(Operation::Is(*test), [&**operand]).map(|test| negate_if(*negated, test))
            }
            ExprKind::InList { operand, list, negated } => {
                let (operand, list) = (self.scalar(operand)?, self.scalars(list)?);
                self.membership(operand, list).map(|test| negate_if(*negated, test))
            }
            ExprKind::Quantified(quantified) => self.quantified(quantified),
            ExprKind::Case(case) => self.case(case),
            ExprKind::CaseOperand => self
                .case_operand
                .clone()
                .ok_or_else(|| Error::internal("a CASE operand is used outside its CASE")),
            ExprKind::Coalesce(operands) => self.coalesce(operands),
            ExprKind::NullIf(left, right) => {
                self.over(Operation::NullIf, [&**left, right]).and_then(|it| self.taken_from(it, Some(left)))
            }
            ExprKind::Extreme { greatest, operands } => {
                let extreme =
                    self.over(if *greatest { Operation::Greatest } else { Operation::Least }, operands)?;
                self.taken_from(extreme, operands.first())
            }
            ExprKind::Array { items, nested: false } => self.over(Operation::Array, items),
            ExprKind::Array { items, nested: true } => self.over(Operation::Stack, items),
            ExprKind::Row(row) => self.row(row),
            ExprKind::Field { record, position, .. } => self.over(Operation::Field(*position), [&**record]),
            ExprKind::Subscripted(part) => self.subscripted(part),
            ExprKind::Subquery(subquery) => self.subquery(subquery),
        }
    }

    pub fn scalars<'e>(&mut self, exprs: impl IntoIterator<Item = &'e Expr>) -> Result<Vec<Scalar>> {
        exprs.into_iter().map(|expr| self.scalar(expr)).collect()
    }

    pub(super) fn conditions(&mut self, condition: Option<&Expr>) -> Result<Vec<Scalar>> {
        condition.map_or(Ok(Vec::new()), |condition| Ok(self.scalar(condition)?.conjuncts()))
    }

    fn over<'e>(
        &mut self,
        operation: Operation,
        operands: impl IntoIterator<Item = &'e Expr>,
    ) -> Result<Scalar> {
        let operands = self.scalars(operands)?;
        self.apply(operation, operands)
    }

    /// A result that is made of the values of `operand` and its like, which may have been collated.
    fn taken_from(&self, result: Scalar, operand: Option<&Expr>) -> Result<Scalar> {
        match operand.is_some_and(|operand| operand.collation.is_some()) {
            true => self.apply(Operation::Uncollate, vec![result]),
            false => Ok(result),
        }
    }

    /// As in PostgreSQL, an error in a constant expression is raised even if no row would reach it.
    pub(super) fn apply(&self, operation: Operation, operands: Vec<Scalar>) -> Result<Scalar> {
        let is_cast = matches!(operation, Operation::Cast(_));
        if operation.is_strict() && !is_cast && operands.contains(&Scalar::NULL) {
            return Ok(Scalar::NULL);
        }
        let is_constant = is_constant(&operation, &operands);
        let scalar = Scalar::Apply(operation, operands);
        match is_constant.then(|| self.constants().evaluate(&scalar)) {
            Some(Ok(value)) => Ok(Scalar::Constant(value)),
            Some(Err(error)) if !self.scope.defers_errors => Err(error),
            _ => Ok(scalar),
        }
    }

    /// The error that [`apply`](Self::apply) deferred in compiling `scalar`, if any.
    pub(super) fn deferred_error(&self, scalar: &Scalar) -> Option<Error> {
        let Scalar::Apply(operation, operands) = scalar else { return None };
        match is_constant(operation, operands) {
            true => self.constants().evaluate(scalar).err(),
            false => operands.iter().find_map(|operand| self.deferred_error(operand)),
        }
    }

    pub(super) fn cast(&self, operand: Scalar, name: CastName) -> Result<Scalar> {
        let conversion = Conversion::new(name.from, name.to, name.explicit, self.catalog)?;
        if conversion.is_identity() {
            return Ok(operand);
        }
        self.apply(Operation::Cast(Arc::new(Cast { name, conversion })), vec![operand])
    }

    fn is_record(&self, expr: &Expr) -> bool {
        let ty = expr.ty.base(self.catalog);
        ty.is(Type::RECORD) || ty.category(self.catalog) == Category::Composite
    }

    /// A comparison with null becomes the test that indexes know.
    fn distinctness(&mut self, left: &Expr, right: &Expr) -> Result<Scalar> {
        let mut operands = self.scalars([left, right])?;
        match operands.iter().position(|operand| *operand == Scalar::NULL) {
            Some(null) if !self.is_record(left) && !self.is_record(right) => {
                operands.remove(null);
                self.apply(Operation::IsNotNull, operands)
            }
            _ => self.apply(Operation::IsDistinct, operands),
        }
    }

    fn null_test(&mut self, operand: &Expr, negated: bool) -> Result<Scalar> {
        let operation = match (self.is_record(operand), negated) {
            (false, false) => Operation::IsNull,
            (false, true) => Operation::IsNotNull,
            (true, false) => Operation::EveryFieldIsNull,
            (true, true) => Operation::NoFieldIsNull,
        };
        self.over(operation, [operand])
    }

    fn call(&mut self, call: &tree::Call, result: Type) -> Result<Scalar> {
        if call.returns_set {
            let set_call = self.set_call(call, result)?;
            return self.hoist(set_call).map(Scalar::Slot);
        }
        if let Callee::Builtin(signature) = &call.callee
            && let Some(scalar) = self.with_own_case(signature, &call.arguments)?
        {
            return Ok(scalar);
        }
        let operation = match self.callee(call, result)? {
            SetCallee::Routine(routine) => Operation::Routine(routine),
            SetCallee::Builtin(builtin) => match builtin.function.comparison {
                Some(comparison) => Operation::Compare(comparison),
                None => Operation::Call(Arc::new(builtin)),
            },
            SetCallee::Single => return Err(Error::internal("a call has no callee")),
        };
        let arguments = self.scalars(&call.arguments)?;
        if let Operation::Routine(routine) = &operation
            && let Some(value) = self.inline_formula(routine, &arguments)?
        {
            return Ok(value);
        }
        let value = self.apply(operation, arguments)?;
        self.taken_from(value, call.arguments.first().filter(|_| result != Type::BOOL))
    }

    fn callee(&mut self, call: &tree::Call, result: Type) -> Result<SetCallee> {
        let types = call.arguments.iter().map(|argument| argument.ty).collect();
        self.invocation(Invocation { callee: call.callee.clone(), types, result }, call.collation)
    }

    pub(super) fn invocation(
        &mut self,
        Invocation { callee, types, result }: Invocation,
        collation: Option<CollationId>,
    ) -> Result<SetCallee> {
        match &callee {
            Callee::Builtin(signature) => Builtin::resolve(signature, types, result).map(SetCallee::Builtin),
            Callee::User(id) => self.routine(*id, types, result, collation).map(SetCallee::Routine),
        }
    }

    /// A set-returning call that has no slots yet.
    pub(super) fn set_call(&mut self, call: &tree::Call, result: Type) -> Result<SetCall> {
        let (callee, arguments) = (self.callee(call, result)?, self.scalars(&call.arguments)?);
        Ok(SetCall { callee, arguments, slots: Vec::new(), fields: None })
    }

    /// `AND` or `OR`. What follows a constant that is `decisive` is not even folded.
    fn junction(&mut self, operation: Operation, exprs: &[Expr], decisive: bool) -> Result<Scalar> {
        let mut operands = Vec::new();
        for expr in exprs {
            match self.scalar(expr)? {
                Scalar::Constant(Value::Bool(value)) if value == decisive => {
                    return Ok(Scalar::boolean(decisive));
                }
                Scalar::Constant(Value::Bool(_)) => {}
                Scalar::Apply(inner, more) if inner == operation => operands.extend(more),
                operand => operands.push(operand),
            }
        }
        match operands.len() {
            0 => Ok(Scalar::boolean(!decisive)),
            1 => Ok(operands.remove(0)),
            _ => self.apply(operation, operands),
        }
    }

    fn membership(&self, operand: Scalar, mut list: Vec<Scalar>) -> Result<Scalar> {
        let constants: Option<Vec<Value>> = list.iter().map(|item| item.as_constant().cloned()).collect();
        match constants {
            _ if list.len() == 1 => {
                self.apply(Operation::Compare(Comparison::Equal), vec![operand, list.remove(0)])
            }
            Some(mut values) => {
                values.sort();
                values.dedup();
                self.apply(Operation::InSet(values.into()), vec![operand])
            }
            None => {
                list.insert(0, operand);
                Ok(Scalar::Apply(Operation::In, list))
            }
        }
    }

    fn quantified(&mut self, quantified: &tree::Quantified) -> Result<Scalar> {
        if let Some(scalar) = self.quantified_with_own_case(quantified)? {
            return Ok(scalar);
        }
        let (left, array) = (self.scalar(&quantified.left)?, self.scalar(&quantified.array)?);
        let types =
            vec![quantified.left.ty, quantified.array.ty.element(self.catalog).unwrap_or(Type::UNKNOWN)];
        let test = match &quantified.test {
            tree::Test::Compare(comparison) => Test::Compare(*comparison),
            tree::Test::Operator(signature)
            | tree::Test::UserOperator { callee: Callee::Builtin(signature), .. } => {
                Test::Operator(Arc::new(Builtin::resolve(signature, types, Type::BOOL)?))
            }
            tree::Test::UserOperator { callee: Callee::User(id), .. } => {
                Test::Routine(self.routine(*id, types, Type::BOOL, quantified.collation)?)
            }
        };
        let all = quantified.all;
        let lists_values = test == Test::Compare(if all { Comparison::NotEqual } else { Comparison::Equal });
        match array.as_constant().and_then(Value::as_array) {
            Some(array) if lists_values && !array.elements().is_empty() => {
                let list = array.elements().iter().cloned().map(Scalar::Constant).collect();
                self.membership(left, list).map(|test| negate_if(all, test))
            }
            _ => self.apply(Operation::Quantified { test, all }, vec![left, array]),
        }
    }

    fn case(&mut self, case: &tree::Case) -> Result<Scalar> {
        match case.operand.as_ref().map(|operand| self.scalar(operand)).transpose()? {
            Some(computed @ (Scalar::Apply(..) | Scalar::Subquery(_))) => {
                let slot = self.case_slot(&computed);
                let arms = self.arms(case, Some(Scalar::Slot(slot)))?;
                Ok(Scalar::Apply(Operation::Let(slot), vec![computed, arms]))
            }
            plain => self.arms(case, plain),
        }
    }

    /// Equal operands share a slot, so that a `CASE` equals its copy in an index.
    fn case_slot(&mut self, operand: &Scalar) -> Slot {
        if let Some((_, slot)) = self.case_slots.iter().find(|(known, _)| known == operand) {
            return *slot;
        }
        let slot = self.new_slot("case");
        if self.case_slots.len() < MAX_SHARED_CASE_SLOTS && !operand.is_volatile() {
            self.case_slots.push((operand.clone(), slot));
        }
        slot
    }

    /// Arms that a constant condition rules out are not folded, so they may hold `1 / 0`.
    fn arms(&mut self, case: &tree::Case, operand: Option<Scalar>) -> Result<Scalar> {
        let mut operands = Vec::new();
        let mut otherwise = &case.otherwise;
        for (condition, result) in &case.arms {
            let enclosing = self.case_operand.clone();
            self.case_operand = operand.clone().or_else(|| enclosing.clone());
            let condition = self.scalar(condition)?;
            self.case_operand = enclosing;
            match condition {
                Scalar::Constant(Value::Bool(true)) => {
                    otherwise = result;
                    break;
                }
                Scalar::Constant(_) => {}
                condition => operands.extend([condition, self.scalar(result)?]),
            }
        }
        operands.push(self.scalar(otherwise)?);
        Ok(if operands.len() == 1 { operands.remove(0) } else { Scalar::Apply(Operation::Case, operands) })
    }

    fn coalesce(&mut self, exprs: &[Expr]) -> Result<Scalar> {
        let mut operands = Vec::new();
        for expr in exprs {
            match self.scalar(expr)? {
                Scalar::Constant(Value::Null) => {}
                constant @ Scalar::Constant(_) => {
                    operands.push(constant);
                    break;
                }
                operand => operands.push(operand),
            }
        }
        Ok(if operands.len() > 1 {
            Scalar::Apply(Operation::Coalesce, operands)
        } else {
            operands.pop().unwrap_or(Scalar::NULL)
        })
    }

    fn row(&mut self, row: &tree::Row) -> Result<Scalar> {
        let fields =
            row.names.iter().zip(&row.fields).map(|(name, field)| Field::new(name.clone(), field.ty));
        let record =
            self.over(Operation::Row(Arc::new(RowType { fields: fields.collect() })), &row.fields)?;
        Ok(match row.whole.and_then(|source| self.sources.get(&source)?.present) {
            Some(present) => {
                Scalar::Apply(Operation::Case, vec![Scalar::Slot(present), record, Scalar::NULL])
            }
            None => record,
        })
    }

    fn subscripted(&mut self, part: &tree::Subscripted) -> Result<Scalar> {
        let mut operands = vec![&part.container];
        let slice = match &part.subscripts {
            Subscripts::Element(subscripts) => {
                operands.extend(subscripts);
                None
            }
            Subscripts::Slice(bounds) => {
                operands.extend(bounds.iter().flat_map(|(lower, upper)| [lower, upper]).flatten());
                Some(bounds.iter().map(|(lower, upper)| (lower.is_some(), upper.is_some())).collect())
            }
        };
        operands.extend(&part.replacement);
        if let Some(functions) = part.container.ty.base(self.catalog).subscripting() {
            let signature = if part.replacement.is_some() { functions.set } else { functions.get };
            let mut builtin =
                Builtin::resolve(signature, operands.iter().map(|each| each.ty).collect(), Type::UNKNOWN)?;
            builtin.result = builtin.function.result;
            return self.over(Operation::Call(Arc::new(builtin)), operands);
        }
        let jsonb = part.container.ty.base(self.catalog).is(Type::JSONB);
        let subscript = Subscript { jsonb, slice, assigns: part.replacement.is_some() };
        self.over(Operation::Subscript(Arc::new(subscript)), operands)
    }
}

fn is_constant(operation: &Operation, operands: &[Scalar]) -> bool {
    operands.iter().all(|operand| operand.as_constant().is_some())
        && operation.volatility() == Volatility::Immutable
}

/// Moves a negation inwards where it can, so that indexes see through it.
pub(super) fn negate_if(negated: bool, test: Scalar) -> Scalar {
    let negate_all =
        |operands: Vec<Scalar>| operands.into_iter().map(|operand| negate_if(true, operand)).collect();
    match test {
        _ if !negated => test,
        Scalar::Constant(value) => Scalar::Constant(value.as_bool().map(|truth| !truth).into()),
        Scalar::Apply(Operation::Not, mut operands) => operands.remove(0),
        Scalar::Apply(Operation::IsNull, operands) => Scalar::Apply(Operation::IsNotNull, operands),
        Scalar::Apply(Operation::IsNotNull, operands) => Scalar::Apply(Operation::IsNull, operands),
        Scalar::Apply(Operation::And, operands) => Scalar::Apply(Operation::Or, negate_all(operands)),
        Scalar::Apply(Operation::Or, operands) => Scalar::Apply(Operation::And, negate_all(operands)),
        Scalar::Apply(Operation::Compare(comparison), sides) => {
            let opposite = match comparison {
                Comparison::Equal => Comparison::NotEqual,
                Comparison::NotEqual => Comparison::Equal,
                Comparison::Less => Comparison::GreaterOrEqual,
                Comparison::LessOrEqual => Comparison::Greater,
                Comparison::Greater => Comparison::LessOrEqual,
                Comparison::GreaterOrEqual => Comparison::Less,
            };
            Scalar::Apply(Operation::Compare(opposite), sides)
        }
        _ => Scalar::unary(Operation::Not, test),
    }
}
