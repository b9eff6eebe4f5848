//! The languages that have a stemmer, and their stop words.

use std::borrow::Cow;
use std::sync::LazyLock;

use rust_stemmers::{Algorithm, Stemmer};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::Oid;

/// A longer word is not stemmed.
const MAX_STEMMED_BYTES: usize = 1000;

/// Each has a built-in dictionary and configuration. `simple` counts as one, without a stemmer.
#[derive(Debug)]
pub struct Language {
    pub name: &'static str,
    algorithm: Option<Algorithm>,
    pub dictionary: Oid,
    pub configuration: Oid,
}

const fn stemmed(name: &'static str, algorithm: Algorithm, dictionary: Oid) -> Language {
    Language { name, algorithm: Some(algorithm), dictionary, configuration: dictionary + 1 }
}

pub static LANGUAGES: [Language; 19] = [
    Language { name: "simple", algorithm: None, dictionary: 3765, configuration: 3748 },
    stemmed("english", Algorithm::English, 13163),
    stemmed("arabic", Algorithm::Arabic, 13151),
    stemmed("danish", Algorithm::Danish, 13159),
    stemmed("dutch", Algorithm::Dutch, 13161),
    stemmed("finnish", Algorithm::Finnish, 13165),
    stemmed("french", Algorithm::French, 13167),
    stemmed("german", Algorithm::German, 13169),
    stemmed("greek", Algorithm::Greek, 13171),
    stemmed("hungarian", Algorithm::Hungarian, 13175),
    stemmed("italian", Algorithm::Italian, 13181),
    stemmed("norwegian", Algorithm::Norwegian, 13187),
    stemmed("portuguese", Algorithm::Portuguese, 13189),
    stemmed("romanian", Algorithm::Romanian, 13191),
    stemmed("russian", Algorithm::Russian, 13193),
    stemmed("spanish", Algorithm::Spanish, 13197),
    stemmed("swedish", Algorithm::Swedish, 13199),
    stemmed("tamil", Algorithm::Tamil, 13201),
    stemmed("turkish", Algorithm::Turkish, 13203),
];
pub(super) static SIMPLE: &Language = &LANGUAGES[0];
pub(super) static ENGLISH: &Language = &LANGUAGES[1];

/// The languages for which PostgreSQL has a stemmer and Quorate has none.
#[rustfmt::skip]
pub const MISSING_LANGUAGES: [&str; 10] = [
    "armenian", "basque", "catalan", "hindi", "indonesian", "irish", "lithuanian", "nepali", "serbian", "yiddish",
];

pub(super) type StopWords = FxHashSet<&'static str>;

pub(super) fn stop_words(language: &str) -> Option<&'static StopWords> {
    static LISTS: LazyLock<FxHashMap<&str, StopWords>> = LazyLock::new(|| {
        let lists = include_str!("stop_words.txt").lines().skip(1).filter_map(|line| line.split_once(' '));
        lists.map(|(language, words)| (language, words.split(' ').collect())).collect()
    });
    LISTS.get(language)
}

impl Language {
    pub fn has_stemmer(&self) -> bool {
        self.algorithm.is_some()
    }

    /// The stem of a word in lower case, which is never empty.
    pub(super) fn stem<'a>(&self, word: &'a str) -> Cow<'a, str> {
        let stem = match self.algorithm.filter(|_| word.len() <= MAX_STEMMED_BYTES) {
            Some(Algorithm::French) if word.contains(['ë', 'ï']) => french_with_diaeresis(word).into(),
            Some(algorithm) => Stemmer::create(algorithm).stem(word),
            None => word.into(),
        };
        if stem.is_empty() { word.into() } else { stem }
    }
}

/// What may follow the `i` of a French verb's ending.
#[rustfmt::skip]
const AFTER_VERBAL_I: &[&str] = &[
    "", "e", "es", "r", "ra", "rai", "raient", "rais", "rait", "ras", "rent", "rez", "riez", "rions", "rons", "ront",
    "s", "ssaient", "ssais", "ssait", "ssant", "ssante", "ssantes", "ssants", "sse", "ssent", "sses", "ssez", "ssiez",
    "ssions", "ssons", "t",
];

/// PostgreSQL's French stemmer is newer than ours, in that it reads a diaeresis as a consonant before the vowel, except
/// that no verb's ending starts there. Ours does the same if the consonant is written out, as `H`.
fn french_with_diaeresis(word: &str) -> String {
    let stemmer = Stemmer::create(Algorithm::French);
    // In so short a word as `aïe`, no ending of a verb is looked for.
    let verbal =
        word.rsplit_once('ï').filter(|(start, rest)| start.len() > 1 && AFTER_VERBAL_I.contains(rest));
    let (start, end) = word.split_at(verbal.map_or(word.len(), |(start, _)| start.len()));
    let mut spelled = String::new();
    for letter in start.chars() {
        let plain = match letter {
            'ë' => "He",
            'ï' => "Hi",
            _ => {
                spelled.push(letter);
                continue;
            }
        };
        // The stemmer takes these for consonants before a vowel, and would no longer see that one follows.
        if let Some(last) = spelled.pop() {
            let follows_vowel = spelled.ends_with(|it| "aeiouyâàéêèîôûù".contains(it));
            let is_consonant = last == 'y' || (follows_vowel && matches!(last, 'u' | 'i'));
            spelled.push(if is_consonant { last.to_ascii_uppercase() } else { last });
        }
        spelled += plain;
    }
    stemmer.stem(&(spelled + end)).replace("He", "ë").replace("Hi", "ï").replace('H', "")
}
