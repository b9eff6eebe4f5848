//! Finds the conditions that an inverted index can answer. They must still be tested on the rows that it finds.

use quorate_fiber as fiber;
use quorate_values::index::{OperatorClass, Search, Side};
use quorate_values::registry::Comparison;
use quorate_values::{Environment, Result};

use crate::scalar::Test;
use crate::*;

pub(super) struct InvertedIndex<'a> {
    pub keys: &'a [Scalar],
    pub classes: &'a [&'static OperatorClass],
    /// The slots of its table.
    pub own: &'a SlotSet,
    pub env: Option<&'a dyn Environment>,
}

impl InvertedIndex<'_> {
    /// A search for the rows that pass all the conditions. Those that it answers are added to `used`.
    pub fn search(&self, conditions: &[Scalar], used: &mut Vec<Scalar>) -> Result<Option<KeySearch>> {
        fiber::check_stack()?;
        let (mut parts, mut known) = (Vec::new(), vec![Vec::new(); self.keys.len()]);
        for condition in conditions {
            if let Some((position, restriction)) = self.restriction(condition) {
                known[position].push(restriction);
            } else if let Some(search) = self.answer(condition)? {
                parts.push(search);
            } else {
                continue;
            }
            used.push(condition.clone());
        }
        let restricted = known.into_iter().enumerate().filter(|(_, known)| !known.is_empty());
        parts.extend(restricted.map(|(position, known)| KeySearch::Restricted(position, known)));
        Ok(if parts.len() > 1 { Some(KeySearch::And(parts)) } else { parts.pop() })
    }

    fn restriction(&self, condition: &Scalar) -> Option<(usize, Restriction)> {
        (0..self.keys.len()).filter(|&at| self.classes[at].is_ordered()).find_map(|position| {
            let (restriction, _) = Restriction::of(&self.keys[position], condition, self.own)?;
            let helps = !matches!(restriction, Restriction::Null | Restriction::NotNull);
            (helps && !condition.is_volatile()).then_some((position, restriction))
        })
    }

    fn answer(&self, condition: &Scalar) -> Result<Option<KeySearch>> {
        let Scalar::Apply(operation, operands) = condition else { return Ok(None) };
        if *operation == Operation::Or {
            let arms = operands.iter().map(|arm| self.search(&arm.clone().conjuncts(), &mut Vec::new()));
            return Ok(arms.collect::<Result<Option<_>>>()?.map(KeySearch::Or));
        }
        let (signature, any) = match operation {
            Operation::Call(operator) => (Some(&operator.function.signature), false),
            Operation::Quantified { test: Test::Operator(operator), all: false } => {
                (Some(&operator.function.signature), true)
            }
            Operation::Compare(Comparison::Equal) => (None, false),
            Operation::Quantified { test: Test::Compare(Comparison::Equal), all: false } => (None, true),
            _ => return Ok(None),
        };
        let [left, right] = &operands[..] else { return Ok(None) };
        let sides = [(left, right, Side::Left), (right, left, Side::Right)];
        for (key, operand, side) in sides.into_iter().take(if any { 1 } else { 2 }) {
            let tested = (0..self.keys.len()).filter(|&at| self.keys[at] == *key).find_map(|position| {
                let class = self.classes[position];
                Some(match signature {
                    Some(signature) => (position, KeyTest::Declared(class.search(signature, side)?)),
                    None => (position, KeyTest::Equal(class)),
                })
            });
            if let Some((position, test)) = tested
                && !operand.reads(self.own)
                && !operand.is_volatile()
                && (any || !self.is_useless(position, test, operand))
            {
                return Ok(Some(KeySearch::Operator { position, test, operand: operand.clone(), any }));
            }
        }
        Ok(None)
    }

    /// Whether it is known by now that the index cannot help with this operand.
    fn is_useless(&self, position: usize, test: KeyTest, operand: &Scalar) -> bool {
        let known = operand.as_constant().zip(self.env);
        known.is_some_and(|(value, env)| matches!(test.search(position, value, env), Ok(Search::All)))
    }
}

/// The share of rows that a search finds, given that of a key's restrictions.
pub(super) fn searched_share(search: &KeySearch, of_key: &dyn Fn(usize, &[Restriction]) -> f64) -> f64 {
    match search {
        KeySearch::Operator { .. } => super::selectivity::UNKNOWN_TERMS_SHARE,
        KeySearch::Restricted(position, known) => of_key(*position, known),
        KeySearch::And(parts) => parts.iter().map(|part| searched_share(part, of_key)).product(),
        KeySearch::Or(parts) => parts.iter().map(|part| searched_share(part, of_key)).sum::<f64>().min(1.0),
    }
}
