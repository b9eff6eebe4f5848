//! Locales, by the names that the C library and ICU give them. ICU4X's compiled data stands behind both.

use icu_collator::CollatorBorrowed;
use icu_collator::options::{AlternateHandling, CaseLevel, CollatorOptions, MaxVariable, Strength};
use serde::{Deserialize, Serialize};

use crate::{Error, Result, Text, error};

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

/// ICU's older words for keys and values, as in `de@collation=phonebook`, and those of language tags.
#[rustfmt::skip]
const LEGACY_WORDS: [(&str, &str); 19] = [
    ("collation", "co"), ("colalternate", "ka"), ("colbackwards", "kb"), ("colcaselevel", "kc"),
    ("colcasefirst", "kf"), ("colnormalization", "kk"), ("colnumeric", "kn"), ("colreorder", "kr"),
    ("colstrength", "ks"), ("primary", "level1"), ("secondary", "level2"), ("tertiary", "level3"),
    ("quaternary", "level4"), ("identical", "identic"), ("yes", "true"), ("no", "false"),
    ("non-ignorable", "noignore"), ("phonebook", "phonebk"), ("traditional", "trad"),
];

impl Locale {
    pub fn new(provider: Provider, name: impl Into<Text>) -> Locale {
        Locale { provider, name: name.into() }
    }

    pub fn orders_by_code_point(&self) -> bool {
        let plain = || self.name.to_ascii_lowercase().replace('-', "");
        self.provider == Provider::Libc && matches!(plain().as_str(), "c" | "posix" | "c.utf8")
    }

    /// Fails unless text can be ordered by it.
    pub fn check(&self) -> Result<()> {
        if self.orders_by_code_point() { Ok(()) } else { self.collator().map(drop) }
    }

    /// Whether its language has a dotted and a dotless I.
    pub(super) fn is_turkic(&self) -> bool {
        let language = self.name.split(['-', '_', '@']).next().unwrap_or_default();
        language.eq_ignore_ascii_case("tr") || language.eq_ignore_ascii_case("az")
    }

    pub(super) fn collator(&self) -> Result<CollatorBorrowed<'static>> {
        let mut options = CollatorOptions::default();
        let tag = match self.provider {
            Provider::Icu => icu_tag(&self.name),
            Provider::Libc => {
                // In glibc, spaces, punctuation and symbols only break ties.
                options.alternate_handling = Some(AlternateHandling::Shifted);
                options.max_variable = Some(MaxVariable::Symbol);
                options.strength = Some(Strength::Quaternary);
                libc_tag(&self.name).ok_or_else(|| self.unknown())?
            }
        };
        let locale = icu_locale_core::Locale::try_from_str(&tag).map_err(|_| self.unknown())?;
        for (key, value) in locale.extensions.unicode.keywords.iter() {
            self.set_option(&mut options, key.as_str(), &value.to_string())?;
        }
        CollatorBorrowed::try_new((&locale).into(), options).map_err(|_| self.unknown())
    }

    /// ICU4X reads the keys `co`, `kf` and `kn` by itself, and always normalizes, as `kk` asks.
    fn set_option(&self, options: &mut CollatorOptions, key: &str, value: &str) -> Result<()> {
        match (key, value) {
            ("ks", "level1") => options.strength = Some(Strength::Primary),
            ("ks", "level2") => options.strength = Some(Strength::Secondary),
            ("ks", "level3") => options.strength = Some(Strength::Tertiary),
            ("ks", "level4") => options.strength = Some(Strength::Quaternary),
            ("ks", "identic") => options.strength = Some(Strength::Identical),
            ("ka", "noignore") => options.alternate_handling = Some(AlternateHandling::NonIgnorable),
            ("ka", "shifted") => options.alternate_handling = Some(AlternateHandling::Shifted),
            ("kc", "" | "true") => options.case_level = Some(CaseLevel::On),
            ("kc", "false") => options.case_level = Some(CaseLevel::Off),
            ("kv", "space") => options.max_variable = Some(MaxVariable::Space),
            ("kv", "punct") => options.max_variable = Some(MaxVariable::Punctuation),
            ("kv", "symbol") => options.max_variable = Some(MaxVariable::Symbol),
            ("kv", "currency") => options.max_variable = Some(MaxVariable::Currency),
            ("kb", "false") => {}
            ("kb" | "kr" | "vt", _)
            | ("co", "search" | "searchjl" | "big5han" | "gb2312")
            | ("va", "posix") => {
                return Err(Error::unsupported(format_args!(
                    "the option \"{key}\" of locale \"{}\"",
                    self.name
                )));
            }
            ("ks" | "ka" | "kc" | "kv", _) => return Err(self.unknown()),
            _ => {}
        }
        Ok(())
    }

    fn unknown(&self) -> Error {
        error!(INVALID_PARAMETER_VALUE, "could not create locale \"{}\"", self.name).with_hint(
            match self.provider {
                Provider::Libc => {
                    "Give a language and a territory, and no encoding but UTF-8, as in \"en_US.UTF-8\"."
                }
                Provider::Icu => "Give a language tag, such as \"en-US\" or \"und-u-ks-level2\".",
            },
        )
    }
}

/// The language tag for `language_TERRITORY[.encoding][@modifier]`.
fn libc_tag(name: &str) -> Option<String> {
    let name = name.split('@').next()?;
    let (name, encoding) = name.split_once('.').unwrap_or((name, "utf8"));
    let (language, territory) = name.split_once('_')?;
    let is_utf8 = encoding.replace('-', "").eq_ignore_ascii_case("utf8");
    let is_plain = matches!(language.len(), 2 | 3) && territory.len() == 2;
    (is_utf8 && is_plain).then(|| format!("{language}-{territory}"))
}

/// The language tag for a name that may be in ICU's older form.
fn icu_tag(name: &str) -> String {
    let name = name.to_ascii_lowercase().replace('_', "-");
    let (language, keywords) = name.split_once('@').unwrap_or((&name, ""));
    let mut tag = if matches!(language, "" | "root") { "und" } else { language }.to_owned();
    tag.extend((!keywords.is_empty()).then_some("-u"));
    for word in keywords.split([';', '=']).filter(|word| !word.is_empty()) {
        let current = LEGACY_WORDS.iter().find(|(legacy, _)| *legacy == word);
        tag.extend(["-", current.map_or(word, |(_, current)| current)]);
    }
    tag
}
