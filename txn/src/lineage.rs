//! What becomes of a row, which is not always what becomes of its key.
//!
//! A key's versions do not tell an update from a deletion followed by an insert, nor where a row went. So the
//! transaction that moves a row, or puts a new one in its place, also deletes a *marker*: a key that never holds
//! anything. Scans do not show markers, and they are collected with the versions that they explain.
//!
//! | Marker | Says |
//! |---|---|
//! | key, 0xFF | A row left the key. The first release writes and reads only this one. |
//! | key, 0xFF, order, `MOVED`, new key | The row went to the new key. |
//! | key, 0xFF, order, `LEFT` | The row went to another space. |
//! | key, 0xFF, order, `REPLACED` | A new row arrived, so any earlier one is gone. |
//!
//! The order counts these events within their transaction. The row's lock covers its markers. No key of a space with
//! markers may be a prefix of another.

use quorate_storage::MAX_KEY_BYTES;
use serde::{Deserialize, Serialize};

use crate::Timestamp;

const SEPARATOR: u8 = 0xFF;
const MOVED: u8 = 0;
const LEFT: u8 = 1;
const REPLACED: u8 = 2;

/// What other transactions have done to a row since a statement's snapshot.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Fate {
    /// The row is under the same key, perhaps updated.
    #[default]
    Stayed,
    /// The row is under this key of the same space.
    Moved(Box<[u8]>),
    /// The row went where it cannot be followed.
    Left,
    Deleted,
    /// The row's key has changed, and the row was not followed. See
    /// [`Statement::has_left`](crate::Statement::has_left).
    Unknown,
}

/// A place in the history of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Point {
    /// A commit's timestamp, or [`Point::OWN`].
    pub at: Timestamp,
    pub order: u64,
}

impl Point {
    /// Stands for the timestamp of the reader's own transaction.
    pub const OWN: Timestamp = Timestamp::MAX;

    /// The point after all that was committed at `at`.
    pub fn end_of(at: Timestamp) -> Point {
        Point { at, order: u64::MAX }
    }
}

/// The end of a row's stay under a key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Event {
    pub when: Point,
    pub fate: Fate,
}

pub(crate) fn bare_marker(key: &[u8]) -> Vec<u8> {
    [key, &[SEPARATOR]].concat()
}

fn marker(key: &[u8], order: u64, kind: u8, destination: &[u8]) -> Vec<u8> {
    [key, &[SEPARATOR], &order.to_be_bytes(), &[kind], destination].concat()
}

/// `destination` is the row's new key, if it stays in its space.
pub(crate) fn departure_marker(key: &[u8], order: u64, destination: Option<&[u8]>) -> Vec<u8> {
    let moved = destination.map(|destination| marker(key, order, MOVED, destination));
    moved.filter(|marker| marker.len() <= MAX_KEY_BYTES).unwrap_or_else(|| marker(key, order, LEFT, &[]))
}

pub(crate) fn arrival_marker(key: &[u8], order: u64) -> Vec<u8> {
    marker(key, order, REPLACED, &[])
}

/// Finds the first event after a point, among the deletions of a key and of its markers.
pub(crate) struct Search<'a> {
    key: &'a [u8],
    after: Point,
    pub first: Option<Event>,
}

impl<'a> Search<'a> {
    pub fn new(key: &'a [u8], after: Point) -> Self {
        Search { key, after, first: None }
    }

    pub fn note_deletion(&mut self, deleted: &[u8], at: Timestamp) {
        if let Some(event) = self.read(deleted, at)
            && event.when > self.after
            && self.first.as_ref().is_none_or(|first| event.when < first.when)
        {
            self.first = Some(event);
        }
    }

    fn read(&self, deleted: &[u8], at: Timestamp) -> Option<Event> {
        let (order, fate) = match deleted.strip_prefix(self.key)? {
            [] => (u64::MAX, Fate::Deleted),
            // In the transaction that brought the row here, a bare marker may be about an earlier row.
            [SEPARATOR] if at != self.after.at => (u64::MAX - 1, Fate::Left),
            [SEPARATOR, rest @ ..] => {
                let (order, rest) = rest.split_first_chunk()?;
                let fate = match rest.split_first()? {
                    (&MOVED, destination) => Fate::Moved(destination.into()),
                    (&REPLACED, _) => Fate::Deleted,
                    _ => Fate::Left,
                };
                (u64::from_be_bytes(*order), fate)
            }
            _ => return None,
        };
        Some(Event { when: Point { at, order }, fate })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fate(after: Point, deletions: &[(Vec<u8>, Timestamp)]) -> Option<Fate> {
        let mut search = Search::new(b"k", after);
        deletions.iter().for_each(|(deleted, at)| search.note_deletion(deleted, *at));
        search.first.map(|event| event.fate)
    }

    #[test]
    fn each_row_of_a_key_meets_its_own_event() {
        let deletions = [
            (b"k".to_vec(), 9),
            (bare_marker(b"k"), 5),
            (departure_marker(b"k", 1, Some(b"n")), 5),
            (arrival_marker(b"k", 2), 5),
        ];
        assert_eq!(fate(Point::end_of(4), &deletions), Some(Fate::Moved(b"n"[..].into())));
        assert_eq!(fate(Point { at: 5, order: 2 }, &deletions), Some(Fate::Deleted));
        assert_eq!(fate(Point { at: 5, order: 2 }, &deletions[1..]), None);
        assert_eq!(fate(Point::end_of(9), &deletions), None);
    }

    #[test]
    fn a_move_without_a_destination_cannot_be_followed() {
        assert_eq!(fate(Point::end_of(4), &[(b"k".to_vec(), 5), (bare_marker(b"k"), 5)]), Some(Fate::Left));
        let too_long = departure_marker(b"k", 1, Some(&[7; MAX_KEY_BYTES]));
        assert_eq!(fate(Point::end_of(4), &[(too_long, 5)]), Some(Fate::Left));
    }
}
