//! The tokens of a body. They are SQL's, with `..` and the brackets of a label.

use std::ops::Range;

use quorate_syntax::MAX_IDENTIFIER_BYTES;
use quorate_syntax::scan::{self, Scanner};
use quorate_values::{Result, error};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Word,
    QuotedName,
    /// `$1`, which is the name of a variable.
    Parameter,
    String,
    Number,
    Symbol,
}

#[derive(Debug)]
pub struct Token {
    pub kind: Kind,
    pub bytes: Range<usize>,
    /// A name as it is compared, or a symbol or number as it is written. Empty for a string.
    pub text: String,
}

const PAIRS: [&str; 6] = ["..", ":=", "::", "=>", "<<", ">>"];

impl Token {
    /// Whether it is this keyword or symbol.
    pub fn is(&self, text: &str) -> bool {
        matches!(self.kind, Kind::Word | Kind::Symbol) && self.text == text
    }

    pub fn is_name(&self) -> bool {
        matches!(self.kind, Kind::Word | Kind::QuotedName)
    }
}

pub fn tokenize(source: &str) -> Result<Vec<Token>> {
    let (mut tokens, mut at) = (Vec::new(), 0);
    while let Some(lexeme) = Scanner::new(&source[at..]).next() {
        quorate_fiber::check_stack()?;
        let (start, mut end) = (at + lexeme.bytes.start, at + lexeme.bytes.end);
        let kind = match lexeme.kind {
            scan::Kind::Comment => {
                at = end;
                continue;
            }
            scan::Kind::Unterminated(_) => {
                let error = quorate_syntax::parse(&source[start..]).err();
                let mut error = error.unwrap_or_else(|| error!(SYNTAX_ERROR, "syntax error at end of input"));
                error.position = Some(position(source, start));
                return Err(error);
            }
            scan::Kind::Word => Kind::Word,
            scan::Kind::QuotedName => Kind::QuotedName,
            scan::Kind::Parameter => Kind::Parameter,
            scan::Kind::String(_) | scan::Kind::DollarString => Kind::String,
            scan::Kind::Number => {
                end -= usize::from(source.as_bytes()[end - 1..].starts_with(b".."));
                Kind::Number
            }
            scan::Kind::Symbol => {
                end += usize::from(PAIRS.iter().any(|pair| source[start..].starts_with(pair)));
                Kind::Symbol
            }
        };
        let written = &source[start..end];
        let mut text = match kind {
            Kind::Word => written.to_ascii_lowercase(),
            Kind::QuotedName => written[1..written.len() - 1].replace("\"\"", "\""),
            Kind::String => String::new(),
            Kind::Parameter | Kind::Number | Kind::Symbol => written.to_owned(),
        };
        text.truncate(text.floor_char_boundary(MAX_IDENTIFIER_BYTES));
        tokens.push(Token { kind, bytes: start..end, text });
        at = end;
    }
    Ok(tokens)
}

/// The place of a byte as errors give it: in characters, from 1.
pub fn position(source: &str, byte: usize) -> usize {
    source[..byte].chars().count() + 1
}

/// The parts of the dotted name with which `tokens` start. They take `2 * parts - 1` tokens.
pub fn dotted_name(tokens: &[Token]) -> Vec<String> {
    let Some(first) = tokens.first().filter(|first| first.is_name() || first.kind == Kind::Parameter) else {
        return Vec::new();
    };
    let rest = tokens[1..].chunks_exact(2).take_while(|pair| pair[0].is(".") && pair[1].is_name());
    [first].into_iter().chain(rest.map(|pair| &pair[1])).map(|part| part.text.clone()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_dots_are_one_token_wherever_they_stand() {
        for source in ["1..10", "1 ..10", "1.. 10"] {
            let texts: Vec<_> = tokenize(source).unwrap().into_iter().map(|token| token.text).collect();
            assert_eq!(texts, ["1", "..", "10"]);
        }
        assert_eq!(dotted_name(&tokenize("A.\"B\"..c").unwrap()), ["a", "B"]);
    }
}
