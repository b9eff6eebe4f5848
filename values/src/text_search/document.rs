//! `tsvector`: the lexemes of a document, in order, each with the places where it stands.

use std::cmp::Reverse;

use smallvec::SmallVec;

use super::literal::{Literal, checked_lexeme, print_lexeme, receive_lexeme, send_lexeme};
use crate::encoding::binary::take_array;
use crate::encoding::bytes::Cursor;
use crate::encoding::write_varint;
use crate::growth::try_push;
use crate::{Datum, Environment, Result, Text, Type, bail};

/// Later words all stand here.
pub(super) const LAST_POSITION: usize = (1 << 14) - 1;
const MAX_PLACES: usize = 256;
const MAX_DOCUMENT_BYTES: usize = (1 << 20) - 1;

/// The letter of each weight, from the lightest.
pub(super) const WEIGHTS: [char; 4] = ['D', 'C', 'B', 'A'];

pub(super) fn weight_of(letter: char) -> Option<u16> {
    WEIGHTS.iter().position(|weight| weight.eq_ignore_ascii_case(&letter)).map(|weight| weight as u16)
}

/// A weight in the top two bits, and a position counted from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Place(u16);

impl Place {
    pub fn new(position: usize, weight: u16) -> Place {
        Place(weight << 14 | position.min(LAST_POSITION) as u16)
    }

    pub fn position(self) -> usize {
        usize::from(self.0) & LAST_POSITION
    }

    pub fn weight(self) -> u16 {
        self.0 >> 14
    }
}

#[derive(Clone, Debug)]
pub(super) struct Entry {
    pub lexeme: Text,
    /// In order of position. Empty if the document was stripped of them.
    pub places: SmallVec<[Place; 8]>,
}

#[derive(Clone, Debug)]
pub(super) struct Document {
    pub entries: Vec<Entry>,
}

impl Document {
    /// Orders the entries and merges those of one lexeme. Of two places at one position, the heavier stays.
    pub fn new(mut entries: Vec<Entry>) -> Result<Document> {
        entries.sort_by(|a, b| a.lexeme.cmp(&b.lexeme));
        entries.dedup_by(|next, kept| {
            (next.lexeme == kept.lexeme).then(|| kept.places.append(&mut next.places)).is_some()
        });
        for Entry { places, .. } in &mut entries {
            places.sort_by_key(|place| (place.position(), Reverse(place.weight())));
            places.dedup_by_key(|place| place.position());
            places.truncate(MAX_PLACES);
        }
        let document = Document { entries };
        match document.packed_size() {
            0..=MAX_DOCUMENT_BYTES => Ok(document),
            size => bail!(
                PROGRAM_LIMIT_EXCEEDED,
                "string is too long for tsvector ({size} bytes, max {MAX_DOCUMENT_BYTES} bytes)"
            ),
        }
    }

    /// The document of a text's lexemes and their positions.
    pub fn of_text(lexemes: Vec<(Text, usize)>) -> Result<Document> {
        let entry =
            |(lexeme, position)| Entry { lexeme, places: SmallVec::from_elem(Place::new(position, 0), 1) };
        let mut document = Document::new(lexemes.into_iter().map(entry).collect())?;
        document.entries.iter_mut().for_each(|entry| entry.places.truncate(MAX_PLACES - 1));
        Ok(document)
    }

    /// The entry of a lexeme, or the entries that start with it.
    pub fn find(&self, lexeme: &str, is_prefix: bool) -> &[Entry] {
        let rest = &self.entries[self.entries.partition_point(|entry| entry.lexeme.as_str() < lexeme)..];
        &rest[..rest.partition_point(|entry| {
            if is_prefix { entry.lexeme.starts_with(lexeme) } else { entry.lexeme == lexeme }
        })]
    }

    /// The bytes that PostgreSQL takes for its lexemes and places, by which it limits and orders documents.
    fn packed_size(&self) -> usize {
        self.entries.iter().fold(0, |size, entry| match entry.places.len() {
            0 => size + entry.lexeme.len(),
            count => (size + entry.lexeme.len()).next_multiple_of(2) + 2 + 2 * count,
        })
    }
}

fn parse_places(literal: &mut Literal) -> Result<SmallVec<[Place; 8]>> {
    let mut places = SmallVec::new();
    while literal.eat(|c| c == if places.is_empty() { ':' } else { ',' }).is_some() {
        let position =
            literal.digits().filter(|position| *position > 0).ok_or_else(|| literal.syntax_error())?;
        let mut weight = 0;
        while let Some(letter) = literal.eat(|c| weight == 0 && (c == '*' || weight_of(c).is_some())) {
            weight = weight_of(letter).unwrap_or(3);
        }
        places.push(Place::new(position, weight));
    }
    let is_ended = places.is_empty() || literal.rest.chars().next().is_none_or(char::is_whitespace);
    if is_ended { Ok(places) } else { Err(literal.syntax_error()) }
}

impl Datum for Document {
    const TAG: u32 = super::TSVECTOR.oid;

    fn parse(text: &str, _: Type, _: &dyn Environment) -> Result<Self> {
        let (mut literal, mut entries) = (Literal::new(text, "tsvector"), Vec::new());
        while literal.peek().is_some() {
            let lexeme = checked_lexeme(&literal.word("")?)?;
            try_push(&mut entries, Entry { lexeme, places: parse_places(&mut literal)? })?;
        }
        Document::new(entries)
    }

    fn print(&self, _: Type, _: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        for (index, entry) in self.entries.iter().enumerate() {
            out.extend((index > 0).then_some(b' '));
            print_lexeme(&entry.lexeme, out);
            for (index, place) in entry.places.iter().enumerate() {
                out.push(if index == 0 { b':' } else { b',' });
                out.extend(itoa::Buffer::new().format(place.position()).bytes());
                out.extend((place.weight() > 0).then_some(WEIGHTS[usize::from(place.weight())] as u8));
            }
        }
        Ok(())
    }

    fn receive(bytes: &mut &[u8], _: Type, env: &dyn Environment) -> Result<Self> {
        let mut entries = Vec::new();
        for _ in 0..u32::from_be_bytes(take_array(bytes)?) {
            let (lexeme, count) = (receive_lexeme(bytes, env)?, u16::from_be_bytes(take_array(bytes)?));
            let places = (0..count).map(|_| take_array(bytes).map(|bytes| Place(u16::from_be_bytes(bytes))));
            let entry = Entry { lexeme, places: places.collect::<Result<_>>()? };
            if entry.places.iter().any(|place| place.position() == 0) {
                bail!(INVALID_BINARY_REPRESENTATION, "wrong position info in tsvector");
            }
            try_push(&mut entries, entry)?;
        }
        Document::new(entries)
    }

    fn send(&self, _: Type, env: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        out.extend((self.entries.len() as u32).to_be_bytes());
        for entry in &self.entries {
            send_lexeme(&entry.lexeme, env, out)?;
            out.extend((entry.places.len() as u16).to_be_bytes());
            out.extend(entry.places.iter().flat_map(|place| place.0.to_be_bytes()));
        }
        Ok(())
    }

    fn store(&self, out: &mut Vec<u8>) {
        for entry in &self.entries {
            write_varint(entry.lexeme.len() as u64, out);
            out.extend(entry.lexeme.bytes());
            write_varint(entry.places.len() as u64, out);
            out.extend(entry.places.iter().flat_map(|place| place.0.to_le_bytes()));
        }
    }

    fn load(bytes: &[u8]) -> Option<Self> {
        let (mut cursor, mut entries) = (Cursor(bytes), Vec::new());
        while !cursor.0.is_empty() {
            let length = cursor.varint()?;
            let lexeme = str::from_utf8(cursor.take(length as usize)?).ok()?.into();
            let places =
                (0..cursor.varint()?).map(|_| cursor.array().map(|bytes| Place(u16::from_le_bytes(bytes))));
            entries.push(Entry { lexeme, places: places.collect::<Option<_>>()? });
        }
        Some(Document { entries })
    }

    /// PostgreSQL's order: by size first, and with more or later places before fewer or earlier ones.
    fn key(&self, out: &mut Vec<u8>) {
        let count = self.entries.len();
        out.extend(
            [4 * count + self.packed_size(), count].into_iter().flat_map(|size| (size as u32).to_be_bytes()),
        );
        for Entry { lexeme, places } in &self.entries {
            out.push(u8::from(places.is_empty()));
            out.extend(lexeme.bytes().chain([0]));
            let numbers = places.iter().map(|place| place.0.rotate_left(2));
            out.extend(
                [places.len() as u16].into_iter().chain(numbers).flat_map(|number| (!number).to_be_bytes()),
            );
        }
    }

    fn heap_size(&self) -> usize {
        size_of_val(&self.entries[..]) + self.packed_size()
    }
}
