//! `lower`, `upper` and `ILIKE` under a collation that has its own rules for the case of letters.

use std::sync::Arc;

use quorate_catalog::tree::{self, Expr};
use quorate_values::collation::{Collation, Collator};
use quorate_values::{Result, Type, Value};

use super::callable::{Builtin, CastName};
use super::scalar::Test;
use super::{Operation, Planner, Scalar};

/// If the operator is a `LIKE` that ignores case, the one that does not.
fn exact_like(signature: &str) -> Option<&'static str> {
    match signature.split_once('(')? {
        ("~~*", _) => Some("~~(text,text)"),
        ("!~~*", _) => Some("!~~(text,text)"),
        ("~~", types) if types.starts_with("citext") => Some("~~(text,text)"),
        ("!~~", types) if types.starts_with("citext") => Some("!~~(text,text)"),
        _ => None,
    }
}

fn on_texts(signature: &str, count: usize, result: Type) -> Result<Arc<Builtin>> {
    Builtin::resolve(signature, vec![Type::TEXT; count], result).map(Arc::new)
}

impl Planner<'_> {
    /// The call, if it is one of those and the binder has marked its arguments.
    pub(super) fn with_own_case(&mut self, signature: &str, arguments: &[Expr]) -> Result<Option<Scalar>> {
        let Some(collation) = arguments.first().and_then(|first| first.collation.as_ref()) else {
            return Ok(None);
        };
        match arguments {
            [text] if matches!(signature, "lower(text)" | "upper(text)") => {
                let text = self.unmarked(text)?;
                self.change_case(text, collation, signature == "upper(text)").map(Some)
            }
            [text, pattern] if let Some(like) = exact_like(signature) => {
                let (text, pattern) = (self.as_text(text, Type::TEXT)?, self.as_text(pattern, Type::TEXT)?);
                let pattern = self.change_case(pattern, collation, false)?;
                let operands = vec![self.change_case(text.clone(), collation, false)?, pattern.clone()];
                let exact = self.apply(Operation::Call(on_texts(like, 2, Type::BOOL)?), operands)?;
                if signature != "~~*(text,text)" || exact.is_volatile() || exact.as_constant().is_some() {
                    return Ok(Some(exact));
                }
                let rough = self.rough_match(text, pattern, collation)?;
                self.apply(Operation::And, vec![exact, rough]).map(Some)
            }
            _ => Ok(None),
        }
    }

    /// Likewise for `ILIKE ANY` and `ILIKE ALL`.
    pub(super) fn quantified_with_own_case(&mut self, each: &tree::Quantified) -> Result<Option<Scalar>> {
        let (tree::Test::Operator(signature), Some(collation)) = (&each.test, &each.left.collation) else {
            return Ok(None);
        };
        let Some(like) = exact_like(signature) else { return Ok(None) };
        let (text, patterns) =
            (self.as_text(&each.left, Type::TEXT)?, self.as_text(&each.array, Type::TEXT_ARRAY)?);
        let operands =
            vec![self.change_case(text, collation, false)?, self.change_case(patterns, collation, false)?];
        let test = Test::Operator(on_texts(like, 2, Type::BOOL)?);
        self.apply(Operation::Quantified { test, all: each.all }, operands).map(Some)
    }

    /// A cast would take away the padding of a `character`, which a pattern sees.
    fn as_text(&mut self, operand: &Expr, to: Type) -> Result<Scalar> {
        let (scalar, from) = (self.unmarked(operand)?, operand.ty);
        if from.is(Type::BPCHAR) {
            Ok(scalar)
        } else {
            self.cast(scalar, CastName { from, to, explicit: false })
        }
    }

    fn change_case(&self, text: Scalar, collation: &Collation, upper: bool) -> Result<Scalar> {
        self.apply(Operation::ChangeCase { collation: collation.clone(), upper }, vec![text])
    }

    /// A plain `ILIKE` that holds wherever the exact match does, and that an index of trigrams can answer. It has `%`
    /// for whatever in the lowercased pattern may mean something else to it.
    fn rough_match(&self, text: Scalar, pattern: Scalar, collation: &Collation) -> Result<Scalar> {
        let doubtful = format!("_\\{}", collation.collator().map_or("", Collator::doubtful_letters));
        let wildcards = "%".repeat(doubtful.chars().count());
        let operands =
            vec![pattern, Scalar::Constant(Value::from(doubtful)), Scalar::Constant(Value::from(wildcards))];
        let pattern =
            self.apply(Operation::Call(on_texts("translate(text,text,text)", 3, Type::TEXT)?), operands)?;
        self.apply(Operation::Call(on_texts("~~*(text,text)", 2, Type::BOOL)?), vec![text, pattern])
    }
}
