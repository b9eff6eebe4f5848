//! What every match of a pattern must look like, for indexes that narrow down the texts to try.

use super::Options;
use super::parse::{Assertion, Node, parse};
use crate::Result;

/// A larger set of characters counts as anything.
const MAX_LISTED: usize = 10;

/// It admits every text that the pattern does, and perhaps more.
pub enum Outline {
    /// One of these characters.
    OneOf(Vec<char>),
    /// No text, at a place that is not within a word.
    Boundary,
    Anything,
    Sequence(Vec<Outline>),
    Choice(Vec<Outline>),
}

impl Outline {
    pub fn of(pattern: &str, options: Options) -> Result<Outline> {
        Ok(outline(&parse(pattern, options)?.root))
    }
}

fn outline(node: &Node) -> Outline {
    let nothing = || Outline::Sequence(Vec::new());
    match node {
        Node::Char(character) => Outline::OneOf(vec![*character]),
        Node::Set(set) if set.classes.is_empty() && !set.negated && !set.ignore_case => {
            let listed: Vec<char> = set.ranges.iter().cloned().flatten().take(MAX_LISTED + 1).collect();
            if listed.len() > MAX_LISTED { Outline::Anything } else { Outline::OneOf(listed) }
        }
        Node::Set(_) | Node::BackReference(_) => Outline::Anything,
        Node::Assert(Assertion::NotWordBoundary) | Node::Look { .. } => nothing(),
        Node::Assert(_) => Outline::Boundary,
        Node::Group(_, node) | Node::Repeat { node, min: 1, max: Some(1), .. } => outline(node),
        Node::Sequence(nodes) => Outline::Sequence(nodes.iter().map(outline).collect()),
        Node::Choice(nodes) => Outline::Choice(nodes.iter().map(outline).collect()),
        Node::Repeat { node, min: 0, max: Some(1), .. } => Outline::Choice(vec![outline(node), nothing()]),
        Node::Repeat { min: 0, .. } => Outline::Anything,
        Node::Repeat { node, .. } => Outline::Sequence(vec![outline(node), Outline::Anything]),
    }
}
