//! The sort keys of text in one locale.

use serde::{Deserialize, Serialize};

use crate::{Result, Text};

/// Changes whenever any text gets another sort key. Stored keys record it.
pub const VERSION: u32 = 1;

/// Whose name for a locale it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Provider {
    /// The C library's, such as `en_US.UTF-8`.
    Libc,
    /// ICU's, such as `en-US` or `und-u-ks-level2`.
    Icu,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Locale {
    pub provider: Provider,
    pub name: Text,
}

impl Locale {
    pub fn new(provider: Provider, name: impl Into<Text>) -> Locale {
        Locale { provider, name: name.into() }
    }

    pub fn orders_by_code_point(&self) -> bool {
        let names = ["C", "POSIX", "C.utf8", "C.UTF-8"];
        self.provider == Provider::Libc && names.iter().any(|name| name.eq_ignore_ascii_case(&self.name))
    }
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Collator {
    locale: Locale,
    /// Whether texts that the locale takes for equal are told apart by their code points.
    deterministic: bool,
}

impl Collator {
    pub fn new(locale: Locale, deterministic: bool) -> Collator {
        Collator { locale, deterministic }
    }

    pub fn locale(&self) -> &Locale {
        &self.locale
    }

    pub fn is_deterministic(&self) -> bool {
        self.deterministic
    }

    /// Bytes that sort as the text does. Every locale ignores case, and no more.
    pub(super) fn key(&self, text: &str) -> Result<Vec<u8>> {
        quorate_memory::admit(text.len())?;
        let mut key = text.to_lowercase().into_bytes();
        if self.deterministic {
            key.push(0);
            key.extend_from_slice(text.as_bytes());
        }
        Ok(key)
    }
}
