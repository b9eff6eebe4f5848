//! The commands of a replication connection. They have a scanner of their own, since an LSN is no token of SQL.
//! Nothing in them nests.

use quorate_values::{Error, Lsn, Result, bail, error};

use crate::MAX_IDENTIFIER_BYTES;

/// Names, each with its value if it was given one.
pub type Options = Vec<(String, Option<String>)>;

#[derive(Clone, Debug, PartialEq)]
pub enum ReplicationCommand {
    IdentifySystem,
    CreateSlot { name: String, is_temporary: bool, plugin: String, options: Options },
    DropSlot { name: String, waits: bool },
    Start { slot: String, position: u64, options: Options },
}

#[derive(Clone, Debug, PartialEq)]
enum Token {
    /// In lower case.
    Word(String),
    Quoted(String),
    Text(String),
    Symbol(char),
}

/// Returns `None` for any other text, which is then SQL.
pub fn parse(text: &str) -> Result<Option<ReplicationCommand>> {
    let text = text.trim_start();
    let (first, rest) = text.split_at(text.find(|it| !is_in_word(it)).unwrap_or(text.len()));
    let rule: fn(&mut Tokens) -> Result<ReplicationCommand> = match first.to_ascii_uppercase().as_str() {
        "IDENTIFY_SYSTEM" => |_| Ok(ReplicationCommand::IdentifySystem),
        "CREATE_REPLICATION_SLOT" => create_slot,
        "DROP_REPLICATION_SLOT" => {
            |it| Ok(ReplicationCommand::DropSlot { name: it.name()?, waits: it.eat("wait") })
        }
        "START_REPLICATION" => start,
        "BASE_BACKUP" | "READ_REPLICATION_SLOT" | "TIMELINE_HISTORY" => return Err(physical()),
        _ => return Ok(None),
    };
    let mut tokens = Tokens::scan(rest)?;
    let command = rule(&mut tokens)?;
    tokens.eat_symbol(';');
    if tokens.0.is_empty() { Ok(Some(command)) } else { Err(syntax_error()) }
}

fn physical() -> Error {
    Error::unsupported("physical replication").with_hint("Use logical replication, or quorate backup.")
}

fn syntax_error() -> Error {
    error!(SYNTAX_ERROR, "syntax error in replication command")
}

fn is_in_word(character: char) -> bool {
    character.is_ascii_alphanumeric() || !character.is_ascii() || "_$/".contains(character)
}

fn create_slot(tokens: &mut Tokens) -> Result<ReplicationCommand> {
    let (name, is_temporary) = (tokens.name()?, tokens.eat("temporary"));
    if !tokens.eat("logical") {
        return Err(if tokens.eat("physical") { physical() } else { syntax_error() });
    }
    let (plugin, mut options) = (tokens.name()?, tokens.options()?);
    let old_spellings = [
        ("export_snapshot", "snapshot", "export"),
        ("noexport_snapshot", "snapshot", "nothing"),
        ("use_snapshot", "snapshot", "use"),
        ("reserve_wal", "reserve_wal", "true"),
        ("two_phase", "two_phase", "true"),
    ];
    while let Some((_, name, value)) = old_spellings.into_iter().find(|(word, ..)| tokens.eat(word)) {
        options.push((name.to_owned(), Some(value.to_owned())));
    }
    Ok(ReplicationCommand::CreateSlot { name, is_temporary, plugin, options })
}

fn start(tokens: &mut Tokens) -> Result<ReplicationCommand> {
    let slot = if tokens.eat("slot") { Some(tokens.name()?) } else { None };
    let Some(slot) = slot.filter(|_| tokens.eat("logical")) else { return Err(physical()) };
    let Some(Token::Word(position)) = tokens.0.pop() else { return Err(syntax_error()) };
    let Lsn(position) = Lsn::from_text(&position).ok_or_else(syntax_error)?;
    Ok(ReplicationCommand::Start { slot, position, options: tokens.options()? })
}

/// The next token is the last.
struct Tokens(Vec<Token>);

impl Tokens {
    const MAX: usize = 4096;

    fn scan(text: &str) -> Result<Self> {
        let (mut characters, mut tokens) = (text.chars().peekable(), Vec::new());
        while let Some(first) = characters.next() {
            let mut body = String::new();
            match first {
                _ if first.is_ascii_whitespace() => {}
                _ if tokens.len() == Self::MAX => {
                    bail!(PROGRAM_LIMIT_EXCEEDED, "replication command is too long")
                }
                '"' | '\'' => {
                    loop {
                        match characters.next() {
                            None => bail!(SYNTAX_ERROR, "unterminated quoted string"),
                            Some(next) if next == first && characters.next_if_eq(&first).is_none() => break,
                            Some(next) => body.push(next),
                        }
                    }
                    tokens.push(if first == '"' { Token::Quoted(body) } else { Token::Text(body) });
                }
                _ if is_in_word(first) => {
                    body.push(first);
                    body.extend(std::iter::from_fn(|| characters.next_if(|next| is_in_word(*next))));
                    tokens.push(Token::Word(body.to_ascii_lowercase()));
                }
                _ => tokens.push(Token::Symbol(first)),
            }
        }
        tokens.reverse();
        Ok(Self(tokens))
    }

    fn eat(&mut self, word: &str) -> bool {
        self.0.pop_if(|next| matches!(next, Token::Word(found) if found == word)).is_some()
    }

    fn eat_symbol(&mut self, symbol: char) -> bool {
        self.0.pop_if(|next| *next == Token::Symbol(symbol)).is_some()
    }

    fn name(&mut self) -> Result<String> {
        let Some(Token::Word(mut name) | Token::Quoted(mut name)) = self.0.pop() else {
            return Err(syntax_error());
        };
        name.truncate(name.floor_char_boundary(MAX_IDENTIFIER_BYTES));
        Ok(name)
    }

    /// An optional `(name [value], ...)`.
    fn options(&mut self) -> Result<Options> {
        let (mut options, mut goes_on) = (Vec::new(), self.eat_symbol('('));
        while goes_on {
            let name = self.name()?;
            let value = match self.0.pop_if(|next| !matches!(next, Token::Symbol(_))) {
                Some(Token::Word(value) | Token::Quoted(value) | Token::Text(value)) => Some(value),
                _ => None,
            };
            options.push((name, value));
            goes_on = self.eat_symbol(',');
            if !goes_on && !self.eat_symbol(')') {
                return Err(syntax_error());
            }
        }
        Ok(options)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commands_are_told_from_sql() {
        let text =
            r#"START_REPLICATION SLOT "a""b" LOGICAL 1/16B3748 ("proto_version" '1', Flag, names 'it''s');"#;
        let options = [("proto_version", Some("1")), ("flag", None), ("names", Some("it's"))];
        let options = options.map(|(name, value)| (name.to_owned(), value.map(str::to_owned))).into();
        let expected = ReplicationCommand::Start { slot: "a\"b".into(), position: 0x1_016B_3748, options };
        assert_eq!(parse(text).unwrap(), Some(expected));
        assert!(
            (18..text.len() - 1)
                .filter(|end| parse(&text[..*end]).is_ok())
                .all(|end| !text[..end].contains('('))
        );
        assert_eq!(
            parse("create_replication_slot s logical p use_snapshot").unwrap(),
            parse("CREATE_REPLICATION_SLOT s LOGICAL p (SNAPSHOT 'use')").unwrap()
        );
        assert_eq!(parse("SELECT 'unterminated").unwrap(), None);
    }
}
