//! Turns a pattern into a tree.

use std::sync::Arc;

use super::set::{Class, Set, class_named, to_lower, to_upper};
use super::{Options, Syntax, invalid, too_complex};
use crate::Result;

/// The largest count in `{m,n}`.
const MAX_COUNT: u32 = 255;
/// How deeply groups may nest, which bounds every recursion over a pattern.
const MAX_DEPTH: usize = 50;
const MAX_PATTERN_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Assertion {
    TextStart,
    TextEnd,
    LineStart,
    LineEnd,
    WordStart,
    WordEnd,
    WordBoundary,
    NotWordBoundary,
}

pub(super) enum Node {
    Char(char),
    Set(Arc<Set>),
    Assert(Assertion),
    Look {
        behind: bool,
        negated: bool,
        node: Box<Node>,
    },
    BackReference(usize),
    Group(usize, Box<Node>),
    Sequence(Vec<Node>),
    Choice(Vec<Node>),
    /// A fixed count has no preference of its own.
    Repeat {
        node: Box<Node>,
        min: u32,
        max: Option<u32>,
        shortest: Option<bool>,
    },
}

pub(super) struct Pattern {
    pub root: Node,
    pub groups: usize,
    pub options: Options,
}

pub(super) fn parse(pattern: &str, options: Options) -> Result<Pattern> {
    if pattern.len() > MAX_PATTERN_BYTES {
        return Err(too_complex());
    }
    let mut parser = Parser { rest: pattern, options, closed: Vec::new(), depth: 0, in_look: false };
    parser.directives()?;
    let root = match parser.options.syntax {
        Syntax::Literal => {
            Node::Sequence(parser.rest.chars().map(|character| parser.literal(character)).collect())
        }
        _ => parser.choice()?,
    };
    Ok(Pattern { root, groups: parser.closed.len(), options: parser.options })
}

struct Parser<'a> {
    rest: &'a str,
    options: Options,
    /// Whether each group so far has ended.
    closed: Vec<bool>,
    depth: usize,
    in_look: bool,
}

/// What a backslash or a bracket's item stands for.
enum Item {
    Char(char),
    Class(Class, bool),
}

impl Parser<'_> {
    fn eat(&mut self, prefix: &str) -> bool {
        self.rest.strip_prefix(prefix).map(|rest| self.rest = rest).is_some()
    }

    fn next(&mut self) -> Option<char> {
        let character = self.rest.chars().next()?;
        self.rest = &self.rest[character.len_utf8()..];
        Some(character)
    }

    fn is_advanced(&self) -> bool {
        self.options.syntax == Syntax::Advanced
    }

    fn is_basic(&self) -> bool {
        self.options.syntax == Syntax::Basic
    }

    /// Takes a parenthesis or brace, which basic syntax writes after a backslash.
    fn eat_bracket(&mut self, escaped: &str) -> bool {
        self.eat(&escaped[usize::from(!self.is_basic())..])
    }

    /// Reads `***=`, `***:` and leading `(?flags)`.
    fn directives(&mut self) -> Result<()> {
        if self.options.syntax != Syntax::Literal {
            if self.eat("***=") {
                self.options.syntax = Syntax::Literal;
            } else if self.eat("***:") {
                self.options.syntax = Syntax::Advanced;
            }
        }
        let flags = self.rest.strip_prefix("(?").filter(|flags| flags.starts_with(char::is_alphabetic));
        if let Some(flags) = flags.filter(|_| self.is_advanced()) {
            let valid =
                flags.split_once(')').filter(|(flags, _)| flags.chars().all(|flag| self.options.set(flag)));
            self.rest = valid.ok_or_else(|| invalid("invalid embedded option"))?.1;
        }
        Ok(())
    }

    fn skip_ignored(&mut self) {
        loop {
            let end = if self.is_advanced() && self.eat("(?#") {
                ')'
            } else if self.options.expanded && self.eat("#") {
                '\n'
            } else if self.options.expanded && self.rest.starts_with(char::is_whitespace) {
                self.next();
                continue;
            } else {
                return;
            };
            self.rest = self.rest.split_once(end).map_or("", |parts| parts.1);
        }
    }

    /// Reads alternatives up to the end of the pattern, or of the group being read.
    fn choice(&mut self) -> Result<Node> {
        let (mut choices, mut sequence) = (Vec::new(), Vec::new());
        loop {
            self.skip_ignored();
            if self.rest.is_empty()
                || (self.depth > 0 || self.options.syntax != Syntax::Extended)
                    && self.rest.starts_with(if self.is_basic() { "\\)" } else { ")" })
            {
                if self.eat_bracket("\\)") != (self.depth > 0) {
                    return Err(invalid("parentheses () not balanced"));
                }
                break;
            } else if !self.is_basic() && self.eat("|") {
                choices.push(Node::Sequence(std::mem::take(&mut sequence)));
            } else {
                let atom = self.atom(matches!(sequence[..], [] | [Node::Assert(_)]))?;
                sequence.push(if matches!(atom, Node::Assert(_) | Node::Look { .. }) {
                    atom
                } else {
                    self.quantified(atom)?
                });
            }
        }
        if choices.is_empty() {
            return Ok(Node::Sequence(sequence));
        }
        choices.push(Node::Sequence(sequence));
        Ok(Node::Choice(choices))
    }

    fn at_bound(&self) -> bool {
        let rest = self.rest.strip_prefix(if self.is_basic() { "\\{" } else { "{" });
        rest.is_some_and(|rest| self.is_basic() || rest.starts_with(|c: char| c.is_ascii_digit()))
    }

    fn quantified(&mut self, atom: Node) -> Result<Node> {
        self.skip_ignored();
        let (min, max, is_range) = if self.eat("*") {
            (0, None, true)
        } else if !self.is_basic() && self.eat("+") {
            (1, None, true)
        } else if !self.is_basic() && self.eat("?") {
            (0, Some(1), true)
        } else if self.at_bound() && self.eat_bracket("\\{") {
            self.bound()?
        } else {
            return Ok(atom);
        };
        let shortest = self.is_advanced() && self.eat("?");
        Ok(Node::Repeat { node: Box::new(atom), min, max, shortest: is_range.then_some(shortest) })
    }

    fn bound(&mut self) -> Result<(u32, Option<u32>, bool)> {
        let min = self.number(10, 9).unwrap_or(0);
        let is_range = self.eat(",");
        let max = if is_range { self.number(10, 9) } else { Some(min) };
        if self.rest.is_empty() {
            return Err(invalid("braces {} not balanced"));
        }
        if !self.eat_bracket("\\}") || !(min..=MAX_COUNT).contains(&max.unwrap_or(min)) {
            return Err(invalid("invalid repetition count(s)"));
        }
        Ok((min, max, is_range))
    }

    fn number(&mut self, radix: u32, max_digits: usize) -> Option<u32> {
        let length = self.rest.chars().take(max_digits).take_while(|digit| digit.is_digit(radix)).count();
        let (digits, rest) = self.rest.split_at(length);
        self.rest = rest;
        u32::from_str_radix(digits, radix).ok()
    }

    fn atom(&mut self, is_first: bool) -> Result<Node> {
        if self.eat_bracket("\\(") {
            return self.group();
        }
        if self.at_bound() || !self.is_basic() && self.rest.starts_with(['*', '+', '?']) {
            return Err(invalid("quantifier operand invalid"));
        }
        let anchor = |line, text| Node::Assert(if self.options.newline_anchors { line } else { text });
        let (start, end) = (
            anchor(Assertion::LineStart, Assertion::TextStart),
            anchor(Assertion::LineEnd, Assertion::TextEnd),
        );
        Ok(match self.next().unwrap_or_default() {
            '^' if is_first || !self.is_basic() => start,
            '$' if !self.is_basic() || self.rest.is_empty() || self.rest.starts_with("\\)") => end,
            '.' => self.finish_set(Set { negated: true, ..Set::default() }),
            '[' if self.eat("[:<:]]") => Node::Assert(Assertion::WordStart),
            '[' if self.eat("[:>:]]") => Node::Assert(Assertion::WordEnd),
            '[' => self.bracket()?,
            '\\' => self.escaped_atom()?,
            character => self.literal(character),
        })
    }

    fn literal(&self, character: char) -> Node {
        let cases = [character, to_lower(character), to_upper(character)];
        match self.options.ignore_case && cases[1] != cases[2] {
            true => {
                Node::Set(Arc::new(Set { ranges: cases.map(|case| case..=case).into(), ..Set::default() }))
            }
            false => Node::Char(character),
        }
    }

    fn group(&mut self) -> Result<Node> {
        let mut eat = |prefix| self.is_advanced() && self.eat(prefix);
        let kind = ["?:", "?=", "?!", "?<=", "?<!"].into_iter().find(|prefix| eat(prefix));
        let number = (kind.is_none() && !self.in_look).then(|| {
            self.closed.push(false);
            self.closed.len()
        });
        let look = kind.filter(|&kind| kind != "?:");
        let was_in_look = self.in_look;
        self.in_look |= look.is_some();
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            return Err(too_complex());
        }
        let node = self.choice()?;
        (self.depth, self.in_look) = (self.depth - 1, was_in_look);
        Ok(match (number, look) {
            (Some(number), _) => {
                self.closed[number - 1] = true;
                Node::Group(number, Box::new(node))
            }
            (_, Some(kind)) => {
                Node::Look { behind: kind.contains('<'), negated: kind.contains('!'), node: Box::new(node) }
            }
            _ => node,
        })
    }

    fn escaped_atom(&mut self) -> Result<Node> {
        let before = self.rest;
        let assertion = match (self.options.syntax, self.next()) {
            (Syntax::Advanced, Some('A')) => Some(Assertion::TextStart),
            (Syntax::Advanced, Some('Z')) => Some(Assertion::TextEnd),
            (Syntax::Advanced, Some('m')) | (Syntax::Basic, Some('<')) => Some(Assertion::WordStart),
            (Syntax::Advanced, Some('M')) | (Syntax::Basic, Some('>')) => Some(Assertion::WordEnd),
            (Syntax::Advanced, Some('y')) => Some(Assertion::WordBoundary),
            (Syntax::Advanced, Some('Y')) => Some(Assertion::NotWordBoundary),
            _ => None,
        };
        if let Some(assertion) = assertion {
            return Ok(Node::Assert(assertion));
        }
        self.rest = before;
        if self.options.syntax != Syntax::Extended && before.starts_with(|c| matches!(c, '1'..='9')) {
            // Several digits are a back reference only if there are that many groups; otherwise they are octal.
            let number = self.number(10, if self.is_basic() { 1 } else { 9 }).unwrap_or(0) as usize;
            if self.closed.get(number - 1) == Some(&true) && !self.in_look {
                return Ok(Node::BackReference(number));
            } else if number < 10 || number <= self.closed.len() {
                return Err(invalid("invalid backreference number"));
            }
            self.rest = before;
        }
        Ok(match self.escape()? {
            Item::Char(character) => self.literal(character),
            Item::Class(class, wanted) => {
                Node::Set(Arc::new(Set { classes: vec![(class, wanted)], ..Set::default() }))
            }
        })
    }

    fn escape(&mut self) -> Result<Item> {
        let bad = || invalid("invalid escape \\ sequence");
        let before = self.rest;
        let letter = self.next().ok_or_else(bad)?;
        let class = |name| {
            class_named(name).map(|class| Item::Class(class, letter.is_ascii_lowercase())).ok_or_else(bad)
        };
        let code = match letter {
            _ if !self.is_advanced() || !letter.is_ascii_alphanumeric() => Some(letter.into()),
            'd' | 'D' => return class("digit"),
            's' | 'S' => return class("space"),
            'w' | 'W' => return class("word"),
            'c' => self.next().map(|character| u32::from(character) & 0x1F),
            'u' | 'U' => {
                let digits = if letter == 'u' { 4 } else { 8 };
                self.number(16, digits).filter(|_| before.len() - self.rest.len() == digits + 1)
            }
            'x' => self.number(16, 255),
            '0'..='7' => {
                self.rest = before;
                self.number(8, if letter <= '3' { 3 } else { 2 })
            }
            _ => "abBefnrtv".find(letter).map(|index| b"\x07\x08\\\x1B\x0C\n\r\t\x0B"[index].into()),
        };
        code.and_then(char::from_u32).map(Item::Char).ok_or_else(bad)
    }

    fn bracket(&mut self) -> Result<Node> {
        let mut set = Set { negated: self.eat("^"), ..Set::default() };
        loop {
            let item = self.bracket_item()?;
            let is_range = !self.rest.starts_with("-]") && self.eat("-");
            match (item, is_range.then(|| self.bracket_item()).transpose()?) {
                (Item::Class(class, wanted), None) => set.classes.push((class, wanted)),
                (Item::Char(only), None) => set.ranges.push(only..=only),
                (Item::Char(first), Some(Item::Char(last)))
                    if first <= last && (!self.rest.starts_with('-') || self.rest.starts_with("-]")) =>
                {
                    set.ranges.push(first..=last);
                }
                _ => return Err(invalid("invalid character range")),
            }
            if self.eat("]") {
                return Ok(self.finish_set(set));
            }
        }
    }

    fn bracket_item(&mut self) -> Result<Item> {
        let unbalanced = || invalid("brackets [] not balanced");
        let Some((_, close)) =
            [("[:", ":]"), ("[.", ".]"), ("[=", "=]")].into_iter().find(|(open, _)| self.eat(open))
        else {
            return match self.next().ok_or_else(unbalanced)? {
                '\\' if self.is_advanced() => self.escape(),
                character => Ok(Item::Char(character)),
            };
        };
        let (name, rest) = self.rest.split_once(close).ok_or_else(unbalanced)?;
        self.rest = rest;
        match close {
            ":]" => class_named(name)
                .map(|class| Item::Class(class, true))
                .ok_or_else(|| invalid("invalid character class")),
            _ => name.parse().map(Item::Char).map_err(|_| invalid("invalid collating element")),
        }
    }

    fn finish_set(&self, mut set: Set) -> Node {
        set.ignore_case = self.options.ignore_case;
        set.ranges.extend((set.negated && self.options.newline_stops).then_some('\n'..='\n'));
        Node::Set(Arc::new(set))
    }
}
