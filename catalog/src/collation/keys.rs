//! The collations that an index's entries, or a table's partitions, are arranged by.

use std::borrow::Cow;

use quorate_values::collation::{Collation, VERSION};
use quorate_values::{Result, Value, error};
use serde::{Deserialize, Serialize};

/// It says how the data lies, whatever the definition names. What has none lies in code-point order.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KeyCollations {
    /// One for each key, or none if no key has one.
    keys: Vec<Option<Collation>>,
    /// The [`VERSION`] of the sort keys that the data was arranged by.
    version: u32,
}

impl KeyCollations {
    /// For data that is yet to be arranged.
    pub fn new(keys: Vec<Option<Collation>>) -> Self {
        if keys.iter().all(Option::is_none) { Self::default() } else { Self { keys, version: VERSION } }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    pub fn of_key(&self, position: usize) -> Option<&Collation> {
        self.keys.get(position)?.as_ref()
    }

    /// Whether this release would look for a value where the data does not have it.
    pub fn is_outdated(&self) -> bool {
        !self.is_empty() && self.version != VERSION
    }

    /// The same collations, for data that is arranged anew.
    pub fn renewed(&self) -> Self {
        Self::new(self.keys.clone())
    }

    /// The value of the key at `position`, in the form that is compared, hashed and encoded.
    #[inline]
    pub fn collated<'a>(&self, position: usize, value: &'a Value) -> Result<Cow<'a, Value>> {
        match self.of_key(position) {
            None => Ok(Cow::Borrowed(value)),
            Some(_) if self.is_outdated() => Err(self.outdated()),
            Some(collation) => collation.collated(value).map(Cow::Owned),
        }
    }

    /// The values of the leading keys, [collated](Self::collated).
    #[inline]
    pub fn all_collated<'a>(&self, values: &'a [Value]) -> Result<Cow<'a, [Value]>> {
        if self.is_empty() {
            return Ok(Cow::Borrowed(values));
        }
        values.iter().enumerate().map(|(at, value)| self.collated(at, value).map(Cow::into_owned)).collect()
    }

    #[cold]
    fn outdated(&self) -> quorate_values::Error {
        error!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "an index or a partition key was built with collation version {}, and this node has version {VERSION}",
            self.version
        )
        .with_hint("Upgrade every node, and then run REINDEX DATABASE.")
    }
}

#[cfg(test)]
mod tests {
    use quorate_values::collation::{Collator, Locale, Provider};

    use super::*;

    #[test]
    fn no_key_is_made_for_data_of_another_version() {
        let collation = Collator::new(Locale::new(Provider::Icu, "en"), true).into();
        let outdated = KeyCollations { keys: vec![None, Some(collation)], version: VERSION + 1 };
        let key = [Value::Int(1), Value::text("a")];
        assert_eq!(outdated.all_collated(&key).unwrap_err().code.as_str(), "55000");
        assert_eq!(outdated.renewed().all_collated(&key).unwrap()[0], key[0]);
    }
}
