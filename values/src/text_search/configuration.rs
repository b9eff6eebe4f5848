//! The built-in configurations and dictionaries: `simple`, and one of each for every language with a stemmer.

use std::sync::LazyLock;

use rust_stemmers::{Algorithm, Stemmer};
use rustc_hash::{FxHashMap, FxHashSet};

use super::MAX_LEXEME_BYTES;
use super::parser::{TokenKind, tokens};
use crate::{Environment, Error, Oid, Result, Text, error};

/// A longer word is not stemmed.
const MAX_STEMMED_BYTES: usize = 1000;

/// Each language's name, its stemmer, and the oids of its dictionary and of its configuration.
const LANGUAGES: [(&str, Option<Algorithm>, Oid, Oid); 19] = [
    ("simple", None, 3765, 3748),
    ("english", Some(Algorithm::English), 13163, 13164),
    ("arabic", Some(Algorithm::Arabic), 13151, 13152),
    ("danish", Some(Algorithm::Danish), 13159, 13160),
    ("dutch", Some(Algorithm::Dutch), 13161, 13162),
    ("finnish", Some(Algorithm::Finnish), 13165, 13166),
    ("french", Some(Algorithm::French), 13167, 13168),
    ("german", Some(Algorithm::German), 13169, 13170),
    ("greek", Some(Algorithm::Greek), 13171, 13172),
    ("hungarian", Some(Algorithm::Hungarian), 13175, 13176),
    ("italian", Some(Algorithm::Italian), 13181, 13182),
    ("norwegian", Some(Algorithm::Norwegian), 13187, 13188),
    ("portuguese", Some(Algorithm::Portuguese), 13189, 13190),
    ("romanian", Some(Algorithm::Romanian), 13191, 13192),
    ("russian", Some(Algorithm::Russian), 13193, 13194),
    ("spanish", Some(Algorithm::Spanish), 13197, 13198),
    ("swedish", Some(Algorithm::Swedish), 13199, 13200),
    ("tamil", Some(Algorithm::Tamil), 13201, 13202),
    ("turkish", Some(Algorithm::Turkish), 13203, 13204),
];
const SIMPLE: Dictionary = Dictionary(0);
const ENGLISH: Dictionary = Dictionary(1);

/// The languages for which PostgreSQL has a stemmer and Quorate has none.
const MISSING_LANGUAGES: [&str; 10] = [
    "armenian",
    "basque",
    "catalan",
    "hindi",
    "indonesian",
    "irish",
    "lithuanian",
    "nepali",
    "serbian",
    "yiddish",
];

static STOP_WORDS: LazyLock<FxHashMap<&str, FxHashSet<&str>>> = LazyLock::new(|| {
    let lists = include_str!("stop_words.txt").lines().skip(1).filter_map(|line| line.split_once(' '));
    lists.map(|(language, words)| (language, words.split(' ').collect())).collect()
});

fn missing(kind: &str, name: &str) -> Error {
    match MISSING_LANGUAGES.contains(&name.trim_end_matches("_stem")) {
        true => Error::unsupported(format_args!("text search {kind} \"{name}\"")),
        false => error!(UNDEFINED_OBJECT, "text search {kind} \"{name}\" does not exist"),
    }
}

/// Turns a token into a lexeme.
#[derive(Clone, Copy, Debug)]
pub struct Dictionary(usize);

impl Dictionary {
    pub fn all() -> impl Iterator<Item = Dictionary> {
        (0..LANGUAGES.len()).map(Dictionary)
    }

    pub fn named(name: &str) -> Result<Dictionary> {
        Self::all().find(|each| each.name() == name).ok_or_else(|| missing("dictionary", name))
    }

    pub fn with_oid(oid: Oid) -> Result<Dictionary> {
        Self::all().find(|each| each.oid() == oid).ok_or_else(|| missing("dictionary", &oid.to_string()))
    }

    pub fn oid(self) -> Oid {
        LANGUAGES[self.0].2
    }

    pub fn name(self) -> String {
        self.language().map_or_else(|| "simple".to_owned(), |language| format!("{language}_stem"))
    }

    /// The language that it stems.
    pub fn language(self) -> Option<&'static str> {
        LANGUAGES[self.0].1.map(|_| LANGUAGES[self.0].0)
    }

    pub fn has_stop_words(self) -> bool {
        STOP_WORDS.contains_key(LANGUAGES[self.0].0)
    }

    /// `None` for a stop word.
    pub fn lexeme(self, token: &str) -> Option<Text> {
        let (language, algorithm, ..) = LANGUAGES[self.0];
        // Each letter is lowered by itself, so a final sigma and a dotted capital I get no special treatment.
        let word: String =
            token.chars().map(|letter| letter.to_lowercase().next().unwrap_or(letter)).collect();
        if word.is_empty() || STOP_WORDS.get(language).is_some_and(|words| words.contains(word.as_str())) {
            return None;
        }
        let stem =
            algorithm.filter(|_| word.len() <= MAX_STEMMED_BYTES).map(|it| Stemmer::create(it).stem(&word));
        Some(stem.filter(|stem| !stem.is_empty()).as_deref().unwrap_or(&word).into())
    }
}

/// Chooses the dictionary for each kind of token.
#[derive(Clone, Copy, Debug)]
pub struct Configuration(usize);

/// A token, and what a configuration made of it.
pub(super) struct Analyzed<'a> {
    pub kind: TokenKind,
    pub text: &'a str,
    /// How many tokens so far have had a dictionary. Stop words count.
    pub position: usize,
    pub lexeme: Option<Text>,
}

impl Configuration {
    pub fn all() -> impl Iterator<Item = Configuration> {
        (0..LANGUAGES.len()).map(Configuration)
    }

    pub fn named(name: &str) -> Result<Configuration> {
        Self::all().find(|each| each.name() == name).ok_or_else(|| missing("configuration", name))
    }

    pub fn with_oid(oid: Oid) -> Result<Configuration> {
        Self::all().find(|each| each.oid() == oid).ok_or_else(|| missing("configuration", &oid.to_string()))
    }

    pub fn oid(self) -> Oid {
        LANGUAGES[self.0].3
    }

    pub fn name(self) -> &'static str {
        LANGUAGES[self.0].0
    }

    pub fn dictionary(self, kind: TokenKind) -> Option<Dictionary> {
        use TokenKind::*;
        match kind {
            Blank | Tag | Protocol | Entity => None,
            AsciiWord | AsciiPart | AsciiHyphenated if self.name() == "russian" => Some(ENGLISH),
            AsciiWord | AsciiPart | AsciiHyphenated | Word | Part | Hyphenated => Some(Dictionary(self.0)),
            _ => Some(SIMPLE),
        }
    }

    /// Visits the tokens of a text, except those that are too long to be lexemes.
    pub(super) fn analyze<'a>(
        self,
        text: &'a str,
        env: &dyn Environment,
        visit: &mut dyn FnMut(Analyzed<'a>) -> Result<()>,
    ) -> Result<()> {
        let mut position = 0;
        for (kind, text) in tokens(text).filter(|(_, text)| text.len() <= MAX_LEXEME_BYTES) {
            env.check_interrupts()?;
            let dictionary = self.dictionary(kind);
            position += usize::from(dictionary.is_some());
            // Lowering can lengthen a word.
            let lexeme = dictionary.and_then(|it| it.lexeme(text)).filter(|it| it.len() <= MAX_LEXEME_BYTES);
            visit(Analyzed { kind, text, position, lexeme })?;
        }
        Ok(())
    }

    /// The lexemes of a text, each with its position.
    pub(super) fn lexemes(self, text: &str, env: &dyn Environment) -> Result<Vec<(Text, usize)>> {
        let mut lexemes = Vec::new();
        self.analyze(text, env, &mut |token| {
            token
                .lexeme
                .map_or(Ok(()), |lexeme| crate::growth::try_push(&mut lexemes, (lexeme, token.position)))
        })?;
        Ok(lexemes)
    }
}
