//! Configurations, which choose the dictionaries for each kind of token.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::MAX_LEXEME_BYTES;
use super::dictionary::{Dictionary, Options, Verdict};
use super::language::{ENGLISH, LANGUAGES, Language, SIMPLE};
use super::parser::{TOKEN_KINDS, TokenKind, tokens};
use crate::{Environment, Oid, Result, Text, TypeCatalog, bail, error};

/// The dictionaries to try in turn, by the number of each kind of token that has any.
pub type Mappings = BTreeMap<u8, Vec<Oid>>;

/// What the catalog records of a user's dictionary or configuration.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub enum Definition {
    Dictionary { template: Oid, options: Options },
    Configuration { mappings: Mappings },
}

/// A configuration made ready for use.
#[derive(Debug)]
pub struct Configuration {
    /// The dictionaries of each kind of token, which follow each other.
    dictionaries: Vec<(u8, Oid, Dictionary)>,
    /// Set instead if it is built in.
    language: Option<&'static Language>,
}

/// A token, and what a configuration made of it.
pub(super) struct Analyzed<'a> {
    pub kind: TokenKind,
    pub text: &'a str,
    /// How many tokens so far a dictionary has known. Stop words count.
    pub position: usize,
    pub lexeme: Option<Text>,
}

/// The language whose dictionary a built-in configuration uses for a kind of token.
fn language_for(language: &'static Language, kind: TokenKind) -> Option<&'static Language> {
    use TokenKind::*;
    match kind {
        Blank | Tag | Protocol | Entity => None,
        AsciiWord | AsciiPart | AsciiHyphenated if language.name == "russian" => Some(ENGLISH),
        AsciiWord | AsciiPart | AsciiHyphenated | Word | Part | Hyphenated => Some(language),
        _ => Some(SIMPLE),
    }
}

impl Configuration {
    pub fn with_oid(oid: Oid, catalog: &dyn TypeCatalog) -> Result<Configuration> {
        let language = LANGUAGES.iter().find(|language| language.configuration == oid);
        let mut dictionaries: Vec<(u8, Oid, Dictionary)> = Vec::new();
        match (language, catalog.text_search(oid)) {
            (Some(_), _) => {}
            (None, Some(Definition::Configuration { mappings })) => {
                for (&kind, &id) in
                    mappings.iter().flat_map(|(kind, ids)| ids.iter().map(move |id| (kind, id)))
                {
                    let known = dictionaries.iter().find(|it| it.1 == id).map(|it| it.2);
                    dictionaries.push((
                        kind,
                        id,
                        known.map_or_else(|| Dictionary::with_oid(id, catalog), Ok)?,
                    ));
                }
            }
            _ => bail!(UNDEFINED_OBJECT, "text search configuration {oid} does not exist"),
        }
        Ok(Configuration { dictionaries, language })
    }

    pub fn mappings(&self) -> Mappings {
        let ids = |kind| Vec::from_iter(self.dictionaries(kind).map(|(id, _)| id));
        TOKEN_KINDS.iter().map(|&(kind, ..)| (kind as u8, ids(kind))).filter(|it| !it.1.is_empty()).collect()
    }

    pub(super) fn dictionaries(&self, kind: TokenKind) -> impl Iterator<Item = (Oid, Dictionary)> {
        let builtin = self.language.and_then(|language| language_for(language, kind));
        let defined = self.dictionaries.iter().filter(move |it| it.0 == kind as u8).map(|it| (it.1, it.2));
        builtin.map(|language| (language.dictionary, Dictionary::of(language))).into_iter().chain(defined)
    }

    /// What the first dictionary that knows a token makes of it, after the filters before it.
    fn read(&self, kind: TokenKind, token: &str) -> Result<Verdict> {
        let mut token = Cow::Borrowed(token);
        for (_, dictionary) in self.dictionaries(kind) {
            match dictionary.read(&token)? {
                Verdict::Changed(changed) => token = changed.into(),
                Verdict::Unknown => {}
                known => return Ok(known),
            }
        }
        Ok(Verdict::Unknown)
    }

    /// Visits the tokens of a text, except those that are too long to be lexemes.
    pub(super) fn analyze<'a>(
        &self,
        text: &'a str,
        env: &dyn Environment,
        visit: &mut dyn FnMut(Analyzed<'a>) -> Result<()>,
    ) -> Result<()> {
        let mut position = 0;
        for (kind, text) in tokens(text) {
            env.check_interrupts()?;
            if text.len() > MAX_LEXEME_BYTES {
                let detail = format!("Words longer than {} characters are ignored.", MAX_LEXEME_BYTES + 1);
                env.notice(
                    error!(PROGRAM_LIMIT_EXCEEDED, "word is too long to be indexed").with_detail(detail),
                );
                continue;
            }
            let verdict = self.read(kind, text)?;
            position += usize::from(!matches!(verdict, Verdict::Unknown));
            let lexeme = match verdict {
                // Lowering can lengthen a word.
                Verdict::Lexeme(lexeme) if lexeme.len() <= MAX_LEXEME_BYTES => Some(lexeme),
                _ => None,
            };
            visit(Analyzed { kind, text, position, lexeme })?;
        }
        Ok(())
    }

    /// The lexemes of texts that follow each other, each with its position.
    pub(super) fn lexemes(&self, texts: &[&str], env: &dyn Environment) -> Result<Vec<(Text, usize)>> {
        let (mut lexemes, mut last) = (Vec::new(), 0);
        for text in texts {
            let offset = last;
            self.analyze(text, env, &mut |token| {
                last = offset + token.position;
                token.lexeme.map_or(Ok(()), |lexeme| crate::growth::try_push(&mut lexemes, (lexeme, last)))
            })?;
        }
        Ok(lexemes)
    }
}
