//! Orders of text other than that of code points.
//!
//! [`Value`]'s own order, hash and key encoding know no collation. A [`Collation`] instead turns text into a *collated*
//! value, which carries its sort key and compares, hashes and is encoded by that. Whatever sorts, groups, joins or
//! indexes values thus follows a collation once its inputs are collated, and code-point order costs nothing.
//! [`uncollated`] gives the text back. No row of a table or of a result holds a collated value.

mod collated;
mod collator;
mod locale;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub(crate) use self::collated::Collated;
pub use self::collator::{Collator, VERSION};
pub use self::locale::{Locale, Provider};
use crate::regex::to_lower;
use crate::{Record, Result, Value};

/// How the text within the values of some type compares. Code-point order is the absence of one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Collation(Arc<Rules>);

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Rules {
    /// For text and the strings in `jsonb`, and arrays of those.
    Text(Collator),
    /// For records, and arrays of them.
    Fields(Vec<Option<Collation>>),
    /// For a type that ignores case, where the first collator has its own rules for that. The second gives the order.
    Caseless(Collator, Option<Collator>),
}

impl From<Collator> for Collation {
    fn from(collator: Collator) -> Collation {
        Collation(Arc::new(Rules::Text(collator)))
    }
}

impl Collation {
    /// That of records whose fields have these, unless all are in code-point order.
    pub fn of_fields(fields: Vec<Option<Collation>>) -> Option<Collation> {
        fields.iter().any(Option::is_some).then(|| Collation(Arc::new(Rules::Fields(fields))))
    }

    /// That of a type that compares its text in lower case, as `case` makes it, and then by `order`.
    pub fn caseless(case: &Collator, order: Option<&Collator>) -> Collation {
        let copy = |it: &Collator| Collator::new(it.locale().clone(), it.is_deterministic());
        Collation(Arc::new(Rules::Caseless(copy(case), order.map(copy))))
    }

    /// The collator, if this is a collation of plain text.
    pub fn collator(&self) -> Option<&Collator> {
        match &*self.0 {
            Rules::Text(collator) => Some(collator),
            Rules::Fields(_) | Rules::Caseless(..) => None,
        }
    }

    /// Whether only the same bytes are equal.
    pub fn is_deterministic(&self) -> bool {
        match &*self.0 {
            Rules::Text(collator) => collator.is_deterministic(),
            Rules::Fields(fields) => fields.iter().flatten().all(Collation::is_deterministic),
            Rules::Caseless(..) => false,
        }
    }

    /// Itself, if a test of equality needs it.
    pub fn for_equality(&self) -> Option<&Collation> {
        (!self.is_deterministic()).then_some(self)
    }

    /// A value whose own order, equality, hash and key are those of `value` under this collation.
    pub fn collated(&self, value: &Value) -> Result<Value> {
        Ok(match (&*self.0, value) {
            (_, Value::Array(array)) => array.map(|element| self.collated(element))?.into(),
            (Rules::Text(collator), Value::Text(text)) => Collated::value(collator.key(text)?, value),
            (Rules::Text(collator), Value::Bpchar(text)) => {
                Collated::value(collator.key(crate::value::unpadded(text))?, value)
            }
            (Rules::Text(collator), Value::Custom(custom)) if let Some(text) = custom.0.caseless_text() => {
                Collated::value(collator.key(&String::from_iter(text.chars().map(to_lower)))?, value)
            }
            (Rules::Caseless(case, order), Value::Custom(custom))
                if let Some(text) = custom.0.caseless_text() =>
            {
                let lower = case.with_case(text, false)?;
                let key = order.as_ref().map(|order| order.key(&lower)).transpose()?;
                Collated::value(key.unwrap_or_else(|| lower.into_bytes()), value)
            }
            (Rules::Text(collator), Value::Jsonb(jsonb)) => {
                Collated::value(jsonb.collated_key(collator)?, value)
            }
            (Rules::Fields(fields), Value::Record(record)) => {
                let field = |(position, value): (usize, &Value)| match fields.get(position) {
                    Some(Some(collation)) => collation.collated(value),
                    _ => Ok(value.clone()),
                };
                let values = record.values.iter().enumerate().map(field).collect::<Result<_>>()?;
                Record { shape: record.shape.clone(), values }.into()
            }
            _ => value.clone(),
        })
    }
}

/// The value that was [collated](Collation::collated).
pub fn uncollated(value: &Value) -> Result<Value> {
    Ok(match value {
        Value::Array(array) => array.map(uncollated)?.into(),
        Value::Record(record) => {
            let values = record.values.iter().map(uncollated).collect::<Result<_>>()?;
            Record { shape: record.shape.clone(), values }.into()
        }
        _ => Collated::text_of(value).unwrap_or(value).clone(),
    })
}
