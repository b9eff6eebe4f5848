//! Whether a query matches, and what an index must find for it.

use super::document::Document;
use super::query::{Kind, Node, Operator, Query, Term};
use crate::index::Search;

/// Where a query's terms are looked for.
pub(super) trait Haystack {
    /// A term's positions, in order and each once. `None` if it is there but its positions are not known.
    fn positions(&self, term: &Term) -> Option<Vec<usize>>;

    fn has(&self, term: &Term) -> bool {
        self.positions(term).is_none_or(|positions| !positions.is_empty())
    }
}

impl Haystack for Document {
    fn positions(&self, term: &Term) -> Option<Vec<usize>> {
        let entries = self.find(&term.lexeme, term.is_prefix);
        let places =
            entries.iter().flat_map(|entry| &entry.places).filter(|place| term.accepts(place.weight()));
        let is_stripped = entries.iter().any(|entry| entry.places.is_empty());
        (!is_stripped).then(|| ordered(places.map(|place| place.position())))
    }

    fn has(&self, term: &Term) -> bool {
        self.find(&term.lexeme, term.is_prefix).iter().any(|entry| {
            entry.places.is_empty() || entry.places.iter().any(|place| term.accepts(place.weight()))
        })
    }
}

pub(super) fn ordered(positions: impl Iterator<Item = usize>) -> Vec<usize> {
    let mut positions = Vec::from_iter(positions);
    positions.sort_unstable();
    positions.dedup();
    positions
}

/// The positions at which a part of a phrase ends.
#[derive(Default)]
struct Ends {
    positions: Vec<usize>,
    /// It ends everywhere but at those positions.
    is_negated: bool,
    /// How far before its end it starts.
    width: usize,
}

impl Ends {
    fn is_nowhere(&self) -> bool {
        self.positions.is_empty() && !self.is_negated
    }
}

pub(super) fn matches(query: &Query, haystack: &dyn Haystack) -> bool {
    query.0.as_ref().is_some_and(|root| holds(root, haystack))
}

fn holds(mut node: &Node, haystack: &dyn Haystack) -> bool {
    loop {
        match &*node.kind {
            Kind::Term(term) => return haystack.has(term),
            Kind::Not(operand) => return !holds(operand, haystack),
            Kind::Binary(_, Operator::Phrase(_), _) => {
                return ends(node, haystack).is_some_and(|ends| !ends.is_nowhere());
            }
            Kind::Binary(left, operator, right) => {
                let decisive = *operator == Operator::Or;
                if holds(right, haystack) == decisive {
                    return decisive;
                }
                node = left;
            }
        }
    }
}

/// `None` if that depends on positions that are not known.
fn ends(node: &Node, haystack: &dyn Haystack) -> Option<Ends> {
    match &*node.kind {
        Kind::Term(term) => Some(Ends { positions: haystack.positions(term)?, ..Ends::default() }),
        Kind::Not(operand) => {
            ends(operand, haystack).map(|ends| Ends { is_negated: !ends.is_negated, ..ends })
        }
        Kind::Binary(..) => {
            let (first, rest) = node.chain();
            let join =
                |left, (operator, right): (Operator, &Node)| combine(left, operator, ends(right, haystack));
            rest.into_iter().fold(ends(first, haystack), join)
        }
    }
}

fn combine(left: Option<Ends>, operator: Operator, right: Option<Ends>) -> Option<Ends> {
    let holds = |a: bool, b: bool| if operator == Operator::Or { a || b } else { a && b };
    let is_possible = |side: &Option<Ends>| !side.as_ref().is_some_and(Ends::is_nowhere);
    if !holds(is_possible(&left), is_possible(&right)) {
        return Some(Ends::default());
    }
    let sides = [left?, right?];
    let [left_width, right_width] =
        sides.each_ref().map(|side| if side.is_nowhere() { 0 } else { side.width });
    // A phrase's left side moves up to where its right side must end. Other operands are aligned at their starts.
    let (width, shifts) = match (operator, left_width.max(right_width)) {
        (Operator::Phrase(distance), _) => (left_width + distance + right_width, [distance + right_width, 0]),
        (_, widest) => (widest, [widest - left_width, widest - right_width]),
    };
    let ends_at = |side: usize, position: usize| {
        let unshifted = position.checked_sub(shifts[side]);
        unshifted.is_some_and(|it| sides[side].positions.binary_search(&it).is_ok()) != sides[side].is_negated
    };
    let is_negated = holds(sides[0].is_negated, sides[1].is_negated);
    let listed =
        sides.iter().zip(shifts).flat_map(|(side, shift)| side.positions.iter().map(move |it| it + shift));
    let positions = ordered(listed.filter(|&it| holds(ends_at(0, it), ends_at(1, it)) != is_negated));
    Some(Ends { positions, is_negated, width })
}

/// Finds every document that can match.
pub(super) fn search(node: &Node) -> Search {
    match &*node.kind {
        Kind::Term(term) if term.is_prefix => Search::prefix(term.lexeme.as_bytes()),
        Kind::Term(term) => Search::term(term.lexeme.as_bytes()),
        Kind::Not(_) => Search::All,
        Kind::Binary(_, operator, _) => {
            // A chain of one operator becomes one list, whose rarest part the index can start with.
            let (is_or, mut parts, mut rest) = (*operator == Operator::Or, Vec::new(), node);
            while let Kind::Binary(left, operator, right) = &*rest.kind
                && (*operator == Operator::Or) == is_or
            {
                parts.push(search(right));
                rest = left;
            }
            parts.push(search(rest));
            if is_or { Search::or(parts) } else { Search::and(parts) }
        }
    }
}
