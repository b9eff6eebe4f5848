//! `unaccent`: text without its diacritics, and with typographic signs in ASCII.

mod table;

use std::collections::BTreeMap;
use std::sync::LazyLock;

use quorate_values::text_search::{Filter, dictionary_definition};
use quorate_values::{Error, Extension, Oid, Registry, Result, check_length, ok};
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

pub static EXTENSION: Extension = Extension {
    oid: 14_080,
    name: "unaccent",
    versions: &["1.1"],
    comment: "text search dictionary that removes accents",
    filters: &[Filter { name: "unaccent", dictionary: 14_081, template: TEMPLATE, apply: unaccent }],
    functions,
    ..Extension::DEFAULT
};

const TEMPLATE: Oid = 14_082;

/// Every accented Latin or Greek letter is in one of these blocks.
const ACCENTED_BLOCKS: [(char, char); 3] =
    [('\u{C0}', '\u{24F}'), ('\u{370}', '\u{3FF}'), ('\u{1E00}', '\u{1FFF}')];
const MARKS: [(char, char); 3] = [('\u{300}', '\u{362}'), ('\u{20DD}', '\u{20E0}'), ('\u{20E2}', '\u{20E4}')];

/// Indexes hold the results, so a rule never changes. Unicode never changes a decomposition either.
static RULES: LazyLock<BTreeMap<char, String>> = LazyLock::new(|| {
    let each = |ranges: &'static [(char, char)]| ranges.iter().flat_map(|&(first, last)| first..=last);
    let mut rules: BTreeMap<_, _> = each(&MARKS).map(|mark| (mark, String::new())).collect();
    rules.extend(each(&ACCENTED_BLOCKS).filter_map(|letter| Some((letter, base_letter(letter)?.into()))));
    rules.extend(each(table::COMPATIBLE).map(|sign| (sign, sign.nfkd().collect())));
    for (plain, signs) in table::TRANSLITERATED {
        rules.extend(signs.chars().map(|sign| (sign, (*plain).to_owned())));
    }
    rules
});

/// The Latin or Greek letter that a letter is composed of, with marks.
fn base_letter(letter: char) -> Option<char> {
    let mut parts = letter.nfd();
    let base = parts.next().filter(|base| matches!(base, 'A'..='Z' | 'a'..='z' | 'Α'..='Ω' | 'α'..='ω'))?;
    (base != letter && parts.all(is_combining_mark) && letter.nfc().eq([letter])).then_some(base)
}

fn unaccent(text: &str) -> Result<String> {
    let mut plain = String::with_capacity(text.len());
    for character in text.chars() {
        match if character.is_ascii() { None } else { RULES.get(&character) } {
            Some(replacement) => plain += replacement,
            None => plain.push(character),
        }
    }
    check_length(plain.len()).map(|()| plain)
}

fn functions(r: &mut Registry) {
    r.function("unaccent(text) -> text", |c| ok(unaccent(c.text(0)?)?)).stable();
    r.function("unaccent(regdictionary, text) -> text", |c| {
        if dictionary_definition(c.int(0)? as Oid, c.env)?.0 != TEMPLATE {
            return Err(Error::unsupported("unaccent() with a dictionary of another template"));
        }
        ok(unaccent(c.text(1)?)?)
    })
    .stable();
}
