//! `ltxtquery`: words joined by `&`, `|` and `!`, each of which may match any label of a path.
//!
//! A query is held in postfix order, so nothing recurses however deep its parentheses are.

use quorate_values::encoding::text::is_space;
use quorate_values::{Environment, Result, Type, bail};

use super::label::{Input, Word};
use super::{Path, Written};

const MAX_ITEMS: usize = 4096;

#[derive(Debug)]
pub(super) struct WordQuery {
    items: Vec<Item>,
    text: String,
}

#[derive(Debug)]
enum Item {
    Word(Word),
    Not,
    And,
    Or,
}

/// An item, with what its operands came to.
pub(super) enum Step<'a, T> {
    Word(&'a Word),
    Not(T),
    And(T, T),
    Or(T, T),
}

impl Written for WordQuery {
    const TYPE: Type = Type::new(14_125);

    fn read(text: &str) -> Result<WordQuery> {
        let mut query = WordQuery { items: postfix(Input::new("ltxtquery", text))?, text: String::new() };
        query.text = query.printed();
        Ok(query)
    }

    fn text(&self) -> &str {
        &self.text
    }
}

fn postfix(mut input: Input) -> Result<Vec<Item>> {
    // The operators that wait for their right operands. `None` is an open parenthesis.
    let (mut items, mut waiting, mut wants_operand) = (Vec::new(), Vec::<Option<Item>>::new(), true);
    loop {
        input.take_while(is_space);
        if items.len() > MAX_ITEMS || waiting.len() > 2 * MAX_ITEMS {
            bail!(PROGRAM_LIMIT_EXCEEDED, "an ltxtquery has at most {MAX_ITEMS} words and operators");
        }
        if wants_operand {
            if input.eat('!') {
                waiting.push(Some(Item::Not));
            } else if input.eat('(') {
                waiting.push(None);
            } else {
                items.push(Item::Word(Word::read(&mut input)?));
                wants_operand = false;
            }
            continue;
        }
        let is_and = input.eat('&');
        let is_done = |top: &mut Option<Item>| top.is_some() && !(is_and && matches!(top, Some(Item::Or)));
        items.extend(std::iter::from_fn(|| waiting.pop_if(is_done)).flatten());
        if is_and || input.eat('|') {
            waiting.push(Some(if is_and { Item::And } else { Item::Or }));
            wants_operand = true;
        } else if input.rest.is_empty() && waiting.is_empty() && items.len() <= MAX_ITEMS {
            return Ok(items);
        } else if items.len() <= MAX_ITEMS && (waiting.pop().is_none() || !input.eat(')')) {
            return Err(input.syntax_error());
        }
    }
}

impl WordQuery {
    /// Computes a value for each item from those of its operands, and gives that of the whole.
    pub fn fold<T>(&self, mut compute: impl FnMut(Step<T>) -> T) -> T {
        let mut stack = Vec::new();
        for item in &self.items {
            let mut pop = || stack.pop().expect("the parser gives each operator its operands");
            let step = match item {
                Item::Word(word) => Step::Word(word),
                Item::Not => Step::Not(pop()),
                Item::And | Item::Or => match (pop(), pop(), item) {
                    (right, left, Item::And) => Step::And(left, right),
                    (right, left, _) => Step::Or(left, right),
                },
            };
            stack.push(compute(step));
        }
        stack.pop().expect("a query has a word")
    }

    fn printed(&self) -> String {
        // Each part is its text and its outermost operator.
        let operand =
            |(text, operator): (String, char)| if operator == '|' { format!("( {text} )") } else { text };
        let whole = self.fold(|step| match step {
            Step::Word(word) => (word.to_string(), ' '),
            Step::Not((text, ' ')) => (format!("!{text}"), '!'),
            Step::Not((text, _)) => (format!("!( {text} )"), '!'),
            Step::And(left, right) => (format!("{} & {}", operand(left), operand(right)), '&'),
            Step::Or(left, right) => (format!("{} | {}", operand(left), operand(right)), '|'),
        });
        whole.0
    }

    pub fn matches(&self, path: &Path, env: &dyn Environment) -> Result<bool> {
        self.fold(|step: Step<Result<bool>>| match step {
            Step::Word(word) => {
                env.check_interrupts().map(|()| path.labels().any(|label| word.matches(label)))
            }
            Step::Not(operand) => Ok(!operand?),
            Step::And(left, right) => Ok(left? & right?),
            Step::Or(left, right) => Ok(left? | right?),
        })
    }
}
