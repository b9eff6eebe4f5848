//! How terms become the keys of an inverted index.
//!
//! An entry's key is a [`Section`], the term, and the row's key. The term is escaped and terminated, so entries lie
//! in the order of their terms, and those of one term in the order of their rows.

use super::{Cut, Search};
use crate::encoding::key::{self, Order};
use crate::{Environment, Value};

/// A longer term is filed under this many of its bytes.
const MAX_TERM_BYTES: usize = 256;
/// Sections start from this byte, above the first byte of any [hash](Terms::add_hash).
const FIRST_SECTION: u8 = 0x80;
/// Starts the sections of an exclusion constraint.
const GROUPS: u8 = 0xC0;
const END: u8 = 0x00;
/// Precedes a byte of a term that would otherwise be `END` or `ESCAPE`.
const ESCAPE: u8 = 0x01;

/// The part of an inverted index that holds the terms of one key.
#[derive(Clone)]
pub struct Section(Vec<u8>);

impl Section {
    pub fn of_key(position: usize) -> Section {
        Section(vec![FIRST_SECTION + position as u8])
    }

    /// Holds the rows that an exclusion constraint tests against each other, since their equal keys hash alike.
    pub fn of_group(hash: u64) -> Section {
        Section([GROUPS].into_iter().chain(hash.to_be_bytes()).collect())
    }

    fn escaped(&self, term: &[u8], last: Option<u8>) -> Vec<u8> {
        let term = &term[..term.len().min(MAX_TERM_BYTES)];
        // The row's key usually follows.
        let mut out = Vec::with_capacity(self.0.len() + term.len() + 16);
        out.extend_from_slice(&self.0);
        for &byte in term {
            if byte <= ESCAPE { out.extend([ESCAPE, byte + 1]) } else { out.push(byte) }
        }
        out.extend(last);
        out
    }

    /// What the keys of a term's entries start with.
    pub fn start(&self, term: Term) -> Vec<u8> {
        match term {
            Term::Bytes(term) => self.escaped(term, Some(END)),
            Term::Hash(hash) => {
                let mut out = Vec::with_capacity(32);
                key::write(&Value::Int(hash.cast_signed()), Order::ASCENDING, &mut out);
                out
            }
        }
    }

    /// The [`start`](Self::start) of a search's entries, if it is for one term.
    pub fn start_of(&self, search: &Search) -> Option<Vec<u8>> {
        match search {
            Search::Term(term) => Some(self.start(Term::Bytes(term))),
            Search::Hash(hash) => Some(self.start(Term::Hash(*hash))),
            _ => None,
        }
    }

    /// The first key of a search's entries and the first beyond them, if it is for a prefix or a range.
    pub fn range_of(&self, search: &Search) -> Option<(Vec<u8>, Vec<u8>)> {
        // A term that was shortened stands for others on both sides of a cut.
        let place = |cut: &Cut, is_end: bool| match cut {
            Cut::End => successor(self.0.clone()),
            Cut::Before(term) | Cut::After(term) => {
                let is_after =
                    if term.len() >= MAX_TERM_BYTES { is_end } else { matches!(cut, Cut::After(_)) };
                self.escaped(term, Some(END + u8::from(is_after)))
            }
        };
        match search {
            Search::Prefix(prefix) => {
                Some((self.escaped(prefix, None), successor(self.escaped(prefix, None))))
            }
            Search::Range(low, high) => Some((place(low, false), place(high, true))),
            _ => None,
        }
    }
}

/// The least key above all that start with `prefix`.
fn successor(mut prefix: Vec<u8>) -> Vec<u8> {
    while prefix.pop_if(|last| *last == u8::MAX).is_some() {}
    *prefix.last_mut().expect("no section starts with the greatest byte") += 1;
    prefix
}

#[derive(Clone, Copy)]
pub enum Term<'a> {
    Bytes(&'a [u8]),
    Hash(u64),
}

/// Collects the terms of one value. They may repeat.
pub struct Terms<'a> {
    /// The position of the value's key in its index.
    pub position: usize,
    pub env: &'a dyn Environment,
    pub take: &'a mut dyn FnMut(Term),
}

impl Terms<'_> {
    pub fn add(&mut self, term: impl AsRef<[u8]>) {
        (self.take)(Term::Bytes(term.as_ref()));
    }

    /// Adds a term that lies in no section, so its hash must depend on [`position`](Self::position).
    pub(crate) fn add_hash(&mut self, hash: u64) {
        (self.take)(Term::Hash(hash));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_hold_their_terms_and_only_a_shortened_term_besides() {
        let long = |last| [vec![7; MAX_TERM_BYTES], vec![last]].concat();
        let short: [&[u8]; 9] = [&[], &[0], &[0, 0], &[0, 255], &[1], &[2], &[2, 0], &[255], &[255, 255]];
        let terms: Vec<_> = short.map(Vec::from).into_iter().chain([long(1), long(9)]).collect();
        let section = Section::of_key(3);
        let check = |search: Search, admits: &dyn Fn(&[u8]) -> bool| {
            let (start, end) = section.range_of(&search).unwrap();
            for term in &terms {
                let key = [section.start_of(&Search::term(term)).unwrap(), vec![0xFE]].concat();
                let is_found = start <= key && key < end;
                assert!(is_found == admits(term) || (is_found && term.len() > 2), "{term:?} in {search:?}");
            }
        };
        for a in &terms {
            check(Search::prefix(a), &|term| term.starts_with(a));
            check(Search::Range(Cut::After(a.clone()), Cut::End), &|term| term > &a[..]);
            for b in &terms {
                check(Search::between(a, b), &|term| (&a[..]..=&b[..]).contains(&term));
                let open = Search::Range(Cut::After(a.clone()), Cut::Before(b.clone()));
                check(open, &|term| &a[..] < term && term < &b[..]);
            }
        }
    }
}
