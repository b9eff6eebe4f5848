//! The scalars that a document must have for a path to match it, as terms of an inverted index.

use super::tree::{Accessor, Expression, Predicate};
use crate::Result;
use crate::encoding::hash::hash_bytes;
use crate::index::Search;
use crate::registry::Comparison;

/// The hashes of the keys that lead to `$` and, where it is known, to `@`.
#[derive(Clone, Copy)]
struct Places {
    root: u64,
    current: Option<u64>,
}

/// A search for the documents in which a path finds something or, if it `is_test`, is true.
pub(crate) fn required_leaves(path: &str, is_test: bool, seed: u64) -> Result<Search> {
    let places = Places { root: seed, current: None };
    Ok(match (super::parse::parse(path)?.expression, is_test) {
        (Expression::Predicate(predicate), true) => for_truth(&predicate, places),
        (expression, false) => follow(&expression, places).0,
        (_, true) => Search::All,
    })
}

/// What an expression requires if it is to give any item, and where its items lie.
fn follow(expression: &Expression, places: Places) -> (Search, Option<u64>) {
    let (start, accessors) = match expression {
        Expression::Root => return (Search::All, Some(places.root)),
        Expression::Current => return (Search::All, places.current),
        Expression::Chain(start, accessors) => (start, accessors),
        _ => return (Search::All, None),
    };
    let (search, mut place) = follow(start, places);
    let mut required = vec![search];
    for accessor in accessors {
        match accessor {
            Accessor::Key(key) => place = place.map(|place| hash_bytes(key.as_bytes(), place)),
            Accessor::AnyElement | Accessor::Subscripts(_) => {}
            Accessor::Filter(test) => required.push(for_truth(test, Places { current: place, ..places })),
            Accessor::AnyKey | Accessor::Descendants(..) | Accessor::Method(_) => place = None,
        }
    }
    (Search::and(required), place)
}

fn for_truth(predicate: &Predicate, places: Places) -> Search {
    match predicate {
        Predicate::And(parts) => Search::and(parts.iter().map(|part| for_truth(part, places))),
        Predicate::Or(parts) => Search::or(parts.iter().map(|part| for_truth(part, places))),
        Predicate::Exists(expression) => follow(expression, places).0,
        Predicate::Compare(Comparison::Equal, Expression::Literal(scalar), other)
        | Predicate::Compare(Comparison::Equal, other, Expression::Literal(scalar)) => {
            let (search, place) = follow(other, places);
            let mut required = vec![search];
            if let Some(place) = place {
                scalar.hash_leaves(place, &mut |leaf, _| required.push(Search::Hash(leaf)));
            }
            Search::and(required)
        }
        _ => Search::All,
    }
}
