//! Dictionaries, which turn tokens into lexemes, and the templates that they are made from.

use super::Definition;
use super::language::{LANGUAGES, Language, MISSING_LANGUAGES, SIMPLE, StopWords, stop_words};
use crate::{Error, Extension, Oid, Result, Text, TypeCatalog, bail, error};

pub const SIMPLE_TEMPLATE: Oid = 3727;
pub const SNOWBALL_TEMPLATE: Oid = 13150;

/// A dictionary's options, by their names in lower case.
pub type Options = Vec<(String, String)>;

/// An extension's dictionary that changes tokens for the next one, and its template. Both have one name, as has the
/// only set of `rules` that the template takes.
#[derive(Debug)]
pub struct Filter {
    pub name: &'static str,
    pub dictionary: Oid,
    pub template: Oid,
    pub apply: fn(&str) -> Result<String>,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Dictionary {
    Stemming { language: &'static Language, stop_words: Option<&'static StopWords>, accepts: bool },
    Filtering(&'static Filter),
}

/// What a dictionary makes of a token.
pub(super) enum Verdict {
    Lexeme(Text),
    StopWord,
    /// The next dictionary gets this in its place.
    Changed(String),
    Unknown,
}

impl Verdict {
    /// As `ts_lexize` shows it.
    pub fn lexemes(self) -> Option<Vec<Text>> {
        match self {
            Verdict::Lexeme(lexeme) => Some(vec![lexeme]),
            Verdict::Changed(token) => Some(vec![token.into()]),
            Verdict::StopWord => Some(Vec::new()),
            Verdict::Unknown => None,
        }
    }
}

fn filters() -> impl Iterator<Item = &'static Filter> {
    Extension::all().iter().flat_map(|extension| extension.filters)
}

/// The template and the options of a built-in, an extension's or a user's dictionary.
pub fn dictionary_definition(oid: Oid, catalog: &dyn TypeCatalog) -> Result<(Oid, Options)> {
    let option = |name: &str, value: &str| (name.to_owned(), value.to_owned());
    if let Some(language) = LANGUAGES.iter().find(|language| language.dictionary == oid) {
        let mut options = Vec::from_iter(language.has_stemmer().then(|| option("language", language.name)));
        options.extend(stop_words(language.name).map(|_| option("stopwords", language.name)));
        return Ok((if language.has_stemmer() { SNOWBALL_TEMPLATE } else { SIMPLE_TEMPLATE }, options));
    } else if let Some(filter) = filters().find(|filter| filter.dictionary == oid) {
        return Ok((filter.template, vec![option("rules", filter.name)]));
    }
    match catalog.text_search(oid) {
        Some(Definition::Dictionary { template, options }) => Ok((*template, options.clone())),
        _ => bail!(UNDEFINED_OBJECT, "text search dictionary {oid} does not exist"),
    }
}

pub fn check_options(template: Oid, options: &Options) -> Result<()> {
    Dictionary::new(template, options).map(drop)
}

/// The lists that PostgreSQL reads from files are built in here, and there can be no others.
fn missing_file(kind: &str, name: &str) -> Error {
    if !name.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'_') {
        return error!(INVALID_PARAMETER_VALUE, "invalid text search configuration file name \"{name}\"");
    }
    Error::unsupported(format_args!("the {kind} file \"{name}\""))
}

impl Dictionary {
    pub fn of(language: &'static Language) -> Dictionary {
        Dictionary::Stemming { language, stop_words: stop_words(language.name), accepts: true }
    }

    pub fn with_oid(oid: Oid, catalog: &dyn TypeCatalog) -> Result<Dictionary> {
        match (LANGUAGES.iter().find(|language| language.dictionary == oid), catalog.text_search(oid)) {
            (Some(language), _) => Ok(Dictionary::of(language)),
            (_, Some(Definition::Dictionary { template, options })) => Dictionary::new(*template, options),
            _ => match filters().find(|filter| filter.dictionary == oid) {
                Some(filter) => Ok(Dictionary::Filtering(filter)),
                None => bail!(UNDEFINED_OBJECT, "text search dictionary {oid} does not exist"),
            },
        }
    }

    fn new(template: Oid, options: &Options) -> Result<Dictionary> {
        let filter = filters().find(|filter| filter.template == template);
        let (noun, known): (_, &[&str]) = match filter {
            Some(filter) => (filter.name, &["rules"]),
            None if template == SNOWBALL_TEMPLATE => ("Snowball", &["language", "stopwords"]),
            None => ("simple dictionary", &["accept", "stopwords"]),
        };
        for (position, (name, _)) in options.iter().enumerate() {
            if !known.contains(&name.as_str()) {
                bail!(INVALID_PARAMETER_VALUE, "unrecognized {noun} parameter: \"{name}\"");
            } else if options[..position].iter().any(|(earlier, _)| earlier == name) {
                bail!(INVALID_PARAMETER_VALUE, "multiple {name} parameters");
            }
        }
        let option = |name: &str| options.iter().find(|it| it.0 == name).map(|it| it.1.as_str());
        let required = |name: &str| {
            option(name).ok_or_else(|| error!(INVALID_PARAMETER_VALUE, "missing {name} parameter"))
        };
        if let Some(filter) = filter {
            let rules = required("rules")?;
            let found = (rules == filter.name).then_some(Dictionary::Filtering(filter));
            return found.ok_or_else(|| missing_file("rules", rules));
        }
        let accepts = match option("accept").map(str::to_ascii_lowercase).as_deref() {
            None | Some("true" | "on" | "1") => true,
            Some("false" | "off" | "0") => false,
            Some(_) => bail!(SYNTAX_ERROR, "accept requires a Boolean value"),
        };
        let listed = |name: &str| stop_words(name).ok_or_else(|| missing_file("stop-word", name));
        let stop_words = option("stopwords").filter(|name| !name.is_empty()).map(listed).transpose()?;
        let language =
            if template == SNOWBALL_TEMPLATE { stemmer_named(required("language")?)? } else { SIMPLE };
        Ok(Dictionary::Stemming { language, stop_words, accepts })
    }

    pub fn read(self, token: &str) -> Result<Verdict> {
        let (language, stop_words, accepts) = match self {
            Dictionary::Stemming { language, stop_words, accepts } => (language, stop_words, accepts),
            Dictionary::Filtering(filter) => {
                let changed = (filter.apply)(token)?;
                return Ok(if changed == token { Verdict::Unknown } else { Verdict::Changed(changed) });
            }
        };
        // Each letter is lowered by itself, so a final sigma and a dotted capital I get no special treatment.
        let word: String = match token.is_ascii() {
            true => token.to_ascii_lowercase(),
            false => token.chars().map(|letter| letter.to_lowercase().next().unwrap_or(letter)).collect(),
        };
        Ok(if word.is_empty() || stop_words.is_some_and(|words| words.contains(word.as_str())) {
            Verdict::StopWord
        } else if accepts {
            Verdict::Lexeme(Text::from(&*language.stem(&word)))
        } else {
            Verdict::Unknown
        })
    }
}

fn stemmer_named(name: &str) -> Result<&'static Language> {
    let lower = name.to_ascii_lowercase();
    match LANGUAGES.iter().find(|language| language.has_stemmer() && language.name == lower) {
        Some(language) => Ok(language),
        None if lower == "porter" || MISSING_LANGUAGES.contains(&lower.as_str()) => {
            Err(Error::unsupported(format_args!("the Snowball stemmer \"{name}\"")))
        }
        None => bail!(
            UNDEFINED_OBJECT,
            "no Snowball stemmer available for language \"{name}\" and encoding \"UTF8\""
        ),
    }
}
