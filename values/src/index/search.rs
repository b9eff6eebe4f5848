//! What to look for in an inverted index.

use std::ops::Bound;

/// A condition on the terms of one value.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Search {
    /// Any value may match, so the index is of no help.
    All,
    Term(Vec<u8>),
    /// A term of [`Terms::add_hash`](super::Terms::add_hash).
    Hash(u64),
    /// Some term starts with these bytes.
    Prefix(Vec<u8>),
    /// Some term lies from the first cut up to the second.
    Range(Cut, Cut),
    /// At least this many of the searches match.
    AtLeast(usize, Vec<Search>),
    /// A search of the key at this position. Classes need not say which key theirs is.
    OfKey(usize, Box<Search>),
}

/// A place in the order of terms.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cut {
    Before(Vec<u8>),
    After(Vec<u8>),
    End,
}

impl Search {
    /// No value matches.
    pub const NOTHING: Search = Search::AtLeast(1, Vec::new());

    pub fn term(term: impl AsRef<[u8]>) -> Search {
        Search::Term(term.as_ref().to_vec())
    }

    pub fn prefix(prefix: impl AsRef<[u8]>) -> Search {
        Search::Prefix(prefix.as_ref().to_vec())
    }

    pub fn range(low: Bound<Vec<u8>>, high: Bound<Vec<u8>>) -> Search {
        let low = match low {
            Bound::Included(term) => Cut::Before(term),
            Bound::Excluded(term) => Cut::After(term),
            Bound::Unbounded => Cut::Before(Vec::new()),
        };
        let high = match high {
            Bound::Included(term) => Cut::After(term),
            Bound::Excluded(term) => Cut::Before(term),
            Bound::Unbounded => Cut::End,
        };
        Search::Range(low, high)
    }

    /// Some term lies from `low` to `high`, both included.
    pub fn between(low: impl AsRef<[u8]>, high: impl AsRef<[u8]>) -> Search {
        Search::Range(Cut::Before(low.as_ref().to_vec()), Cut::After(high.as_ref().to_vec()))
    }

    pub fn of_key(self, position: usize) -> Search {
        if self == Search::All || self == Search::NOTHING {
            self
        } else {
            Search::OfKey(position, Box::new(self))
        }
    }

    pub fn and(parts: impl IntoIterator<Item = Search>) -> Search {
        let parts = Vec::from_iter(parts);
        Search::at_least(parts.len(), parts)
    }

    pub fn or(parts: impl IntoIterator<Item = Search>) -> Search {
        Search::at_least(1, parts)
    }

    pub fn at_least(count: usize, parts: impl IntoIterator<Item = Search>) -> Search {
        let mut parts = Vec::from_iter(parts);
        let count = count.saturating_sub(parts.extract_if(.., |part| *part == Search::All).count());
        parts.retain(|part| *part != Search::NOTHING);
        match (count, parts.len()) {
            (0, _) => Search::All,
            (_, known) if count > known => Search::NOTHING,
            (_, 1) => parts.remove(0),
            _ => Search::AtLeast(count, parts),
        }
    }

    /// Whether a value with these terms matches.
    #[cfg(test)]
    pub(super) fn finds(&self, terms: &[Vec<u8>]) -> bool {
        let is_before = |cut: &Cut, term: &Vec<u8>| match cut {
            Cut::Before(place) => place <= term,
            Cut::After(place) => place < term,
            Cut::End => false,
        };
        match self {
            Search::All | Search::Hash(_) => true,
            Search::OfKey(_, search) => search.finds(terms),
            Search::Term(term) => terms.contains(term),
            Search::Prefix(prefix) => terms.iter().any(|term| term.starts_with(prefix)),
            Search::Range(low, high) => {
                terms.iter().any(|term| is_before(low, term) && !is_before(high, term))
            }
            Search::AtLeast(count, parts) => parts.iter().filter(|part| part.finds(terms)).count() >= *count,
        }
    }
}
