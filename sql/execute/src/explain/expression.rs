//! Prints scalars for people. The text is not meant to be parsed again.

use quorate_plan::{AggregateCall, Operation, Scalar, Slot, SortKey, SubplanKind, Test};
use quorate_values::encoding::text;
use quorate_values::{Type, Value};

use super::describe::Describer;

impl Describer<'_> {
    pub fn list<'s>(&self, scalars: impl IntoIterator<Item = &'s Scalar>) -> String {
        scalars.into_iter().map(|scalar| self.scalar(scalar)).collect::<Vec<_>>().join(", ")
    }

    pub fn conjunction(&self, conditions: &[Scalar]) -> String {
        conditions.iter().map(|condition| self.scalar(condition)).collect::<Vec<_>>().join(" AND ")
    }

    pub fn sort_keys(&self, keys: &[SortKey]) -> String {
        let key = |SortKey { scalar, order }: &SortKey| {
            let nulls = if order.nulls_first { " NULLS FIRST" } else { " NULLS LAST" };
            let nulls = if order.nulls_first == order.descending { "" } else { nulls };
            format!("{}{}{nulls}", self.scalar(scalar), if order.descending { " DESC" } else { "" })
        };
        keys.iter().map(key).collect::<Vec<_>>().join(", ")
    }

    pub fn aggregate(&self, call: &AggregateCall) -> String {
        let distinct =
            if call.sorting.as_ref().is_some_and(|sorting| sorting.distinct) { "DISTINCT " } else { "" };
        let arguments = if call.arguments.is_empty() { "*".to_owned() } else { self.list(&call.arguments) };
        let name = call.defined.as_ref().map_or(call.builtin.function.name.as_str(), |defined| &defined.name);
        format!("{name}({distinct}{arguments})")
    }

    pub fn slot(&self, slot: Slot) -> String {
        let label = &self.plan.labels[slot.index()];
        match self.definitions.get(&slot) {
            Some(definition) if label.column.is_empty() => definition.clone(),
            _ if self.qualifies && !label.source.is_empty() => format!("{}.{}", label.source, label.column),
            _ => label.column.to_string(),
        }
    }

    pub fn scalar(&self, scalar: &Scalar) -> String {
        match scalar {
            Scalar::Constant(value) => self.constant(value),
            Scalar::Slot(slot) => self.slot(*slot),
            Scalar::Parameter(index) => format!("${}", index + 1),
            Scalar::Apply(operation, operands) => self.operation(operation, operands),
            Scalar::Subquery(subplan) => match &subplan.kind {
                SubplanKind::Any { test, hashed, .. } => {
                    format!(
                        "ANY {} in {}SubPlan {}",
                        self.scalar(test),
                        if hashed.is_some() { "hashed " } else { "" },
                        subplan.id
                    )
                }
                SubplanKind::Exists => format!("EXISTS (SubPlan {})", subplan.id),
                SubplanKind::Array { .. } => format!("ARRAY(SubPlan {})", subplan.id),
                SubplanKind::Scalar(_) => format!("(SubPlan {})", subplan.id),
            },
        }
    }

    fn constants(&self, values: &[Value]) -> String {
        values.iter().map(|value| self.constant(value)).collect::<Vec<_>>().join(", ")
    }

    /// Plans keep no types for constants, so each prints as the commonest type of its kind.
    fn constant(&self, value: &Value) -> String {
        let value = &quorate_values::collation::uncollated(value).unwrap_or_default();
        let printed = |ty| text::to_string(value, ty, self.cx).unwrap_or_default();
        let ty = match value {
            Value::Null => return "NULL".to_owned(),
            Value::Bool(truth) => return truth.to_string(),
            Value::Int(integer) => return integer.to_string(),
            Value::Float(_) => return printed(Type::FLOAT8),
            Value::Numeric(_) => return printed(Type::NUMERIC),
            Value::Enum(_) => return "(enum label)".to_owned(),
            Value::Array(array) => return format!("ARRAY[{}]", self.constants(array.elements())),
            Value::Record(record) => return format!("ROW({})", self.constants(&record.values)),
            Value::Text(_) | Value::Bpchar(_) => Type::TEXT,
            Value::Char(_) => Type::CHAR,
            Value::Bytea(_) => Type::BYTEA,
            Value::Date(_) => Type::DATE,
            Value::Time(_) => Type::TIME,
            Value::TimeTz(_) => Type::TIMETZ,
            Value::Timestamp(_) => Type::TIMESTAMP,
            Value::Interval(_) => Type::INTERVAL,
            Value::Uuid(_) => Type::UUID,
            Value::Inet(_) => Type::INET,
            Value::Bits(_) => Type::VARBIT,
            Value::Jsonb(_) => Type::JSONB,
            Value::Custom(custom) => custom.likely_type(),
        };
        text::quote_literal(&printed(ty))
    }

    fn operation(&self, operation: &Operation, operands: &[Scalar]) -> String {
        let parts: Vec<String> = operands.iter().map(|operand| self.scalar(operand)).collect();
        let infix = |word: &str| format!("({})", parts.join(&format!(" {word} ")));
        let call = |name: &str| format!("{name}({})", parts.join(", "));
        match operation {
            Operation::Call(builtin) if !builtin.function.is_operator => call(&builtin.function.name),
            Operation::Call(builtin) if parts.len() == 1 => {
                format!("({} {})", builtin.function.name, parts[0])
            }
            Operation::Call(builtin) => infix(&builtin.function.name),
            Operation::Routine(routine) => call(&routine.function.name),
            Operation::Cast(cast) => format!("({})::{}", parts[0], cast.name.to.name(self.cx)),
            Operation::Compare(comparison) => infix(comparison.symbol()),
            Operation::CompareRows(comparison) => {
                let (left, right) = parts.split_at(parts.len() / 2);
                format!("(({}) {} ({}))", left.join(", "), comparison.symbol(), right.join(", "))
            }
            Operation::IsDistinct => infix("IS DISTINCT FROM"),
            Operation::And => infix("AND"),
            Operation::Or => infix("OR"),
            Operation::Not => format!("(NOT {})", parts[0]),
            Operation::IsNull | Operation::EveryFieldIsNull => format!("({} IS NULL)", parts[0]),
            Operation::IsNotNull | Operation::NoFieldIsNull => format!("({} IS NOT NULL)", parts[0]),
            Operation::Is(test) => format!("({} IS {})", parts[0], format!("{test:?}").to_uppercase()),
            Operation::In => format!("({} IN ({}))", parts[0], parts[1..].join(", ")),
            Operation::InSet(values) => format!("({} IN ({}))", parts[0], self.constants(values)),
            Operation::Quantified { test, all } => {
                let symbol = match test {
                    Test::Compare(comparison) => comparison.symbol(),
                    Test::Operator(operator) => &operator.function.name,
                    Test::Routine(routine) => &routine.function.name,
                };
                format!("({} {symbol} {} ({}))", parts[0], if *all { "ALL" } else { "ANY" }, parts[1])
            }
            Operation::Case => {
                let (arms, otherwise) = parts.as_chunks();
                let arms: String = arms
                    .iter()
                    .map(|[condition, result]| format!(" WHEN {condition} THEN {result}"))
                    .collect();
                format!("CASE{arms} ELSE {} END", otherwise[0])
            }
            Operation::Let(slot) => format!("({} with {} = {})", parts[1], self.slot(*slot), parts[0]),
            Operation::Collate(collation) => match collation.collator() {
                Some(collator) => format!("({} COLLATE \"{}\")", parts[0], collator.locale().name),
                None => parts.concat(),
            },
            Operation::ChangeCase { upper, .. } => call(if *upper { "upper" } else { "lower" }),
            Operation::MayMatch => call("may_match"),
            Operation::Uncollate => parts.concat(),
            Operation::Coalesce => call("COALESCE"),
            Operation::NullIf => call("NULLIF"),
            Operation::Greatest => call("GREATEST"),
            Operation::Least => call("LEAST"),
            Operation::Array | Operation::Stack => format!("ARRAY[{}]", parts.join(", ")),
            Operation::Row(_) => call("ROW"),
            Operation::Field(position) => format!("({}).f{}", parts[0], position + 1),
            Operation::Subscript(_) => format!("{}[{}]", parts[0], parts[1..].join(", ")),
        }
    }
}
