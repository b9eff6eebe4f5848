//! The sort keys and the letter case of text in one locale.

use std::sync::OnceLock;

use icu_collator::CollatorBorrowed;
use serde::{Deserialize, Serialize};

use super::{Locale, Provider};
use crate::regex::{to_lower, to_upper};
use crate::{Error, Result};

/// Changes whenever any text gets another sort key. Stored keys record it.
pub const VERSION: u32 = 1;

/// A sort key, and what it is built from, seldom take more bytes than this for each byte of the text.
const WORKING_BYTES: usize = 8;

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Collator {
    locale: Locale,
    /// Whether texts that the locale takes for equal are told apart by their code points.
    deterministic: bool,
    #[serde(skip)]
    icu: OnceLock<Result<CollatorBorrowed<'static>>>,
}

impl PartialEq for Collator {
    fn eq(&self, other: &Collator) -> bool {
        self.locale == other.locale && self.deterministic == other.deterministic
    }
}

impl Collator {
    pub fn new(locale: Locale, deterministic: bool) -> Collator {
        Collator { locale, deterministic, icu: OnceLock::new() }
    }

    pub fn locale(&self) -> &Locale {
        &self.locale
    }

    pub fn is_deterministic(&self) -> bool {
        self.deterministic
    }

    /// Bytes that sort as the text does, and are equal exactly when it is.
    pub(crate) fn key(&self, text: &str) -> Result<Vec<u8>> {
        let icu = self.icu.get_or_init(|| self.locale.collator()).as_ref().map_err(Error::clone)?;
        quorate_memory::admit(text.len().saturating_mul(WORKING_BYTES))?;
        let mut key = Vec::with_capacity(3 * text.len() + 8);
        let Ok(()) = icu.write_sort_key_to(text, &mut key);
        if self.deterministic {
            // No sort key has a zero, so what follows decides only between equal ones.
            key.push(0);
            key.extend_from_slice(text.as_bytes());
        }
        Ok(key)
    }

    /// Whether `upper` and `lower` do more than change one character for another, alike in every language.
    pub fn has_own_case(&self) -> bool {
        self.locale.provider == Provider::Icu || self.locale.is_turkic()
    }

    /// The characters of a lowercased pattern that may stand where changing one character for one gives others.
    pub fn doubtful_letters(&self) -> &'static str {
        if self.locale.is_turkic() { "ς\u{307}iı" } else { "ς\u{307}" }
    }

    pub fn with_case(&self, text: &str, upper: bool) -> Result<String> {
        quorate_memory::admit(text.len().saturating_mul(3))?;
        let dotted = match (self.locale.is_turkic(), upper) {
            (false, _) => None,
            (true, true) => Some(text.replace('i', "İ")),
            (true, false) => Some(text.replace("I\u{307}", "i").replace('İ', "i").replace('I', "ı")),
        };
        let text = dotted.as_deref().unwrap_or(text);
        Ok(match (self.locale.provider, upper) {
            (Provider::Icu, true) => text.to_uppercase(),
            (Provider::Icu, false) => text.to_lowercase(),
            (Provider::Libc, _) => text.chars().map(if upper { to_upper } else { to_lower }).collect(),
        })
    }
}
