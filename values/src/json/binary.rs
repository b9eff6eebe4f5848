//! The stored form of jsonb, which is read in place, and its order.
//!
//! A node is a tag byte and a body; its length is known from outside. A string's body is its text, and a
//! number's its decimal digits. A container's body is the width of its integers (one byte), its depth
//! (two bytes), the number of its children, where each child ends, and the children. An object's children
//! are keys and values in turn, shorter keys first, so a member is found by binary search.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::collation::Collator;
use crate::encoding::key::{self, Order};
use crate::growth::try_collect;
use crate::value::equality_from_order;
use crate::{Error, Numeric, Result, Value, bail, error};

/// How deep containers may nest. It bounds every recursion over a document.
pub const MAX_DEPTH: usize = 500;
/// The largest document, in bytes.
pub const MAX_BYTES: usize = (1 << 28) - 1;

const CONTAINER_HEADER_BYTES: usize = 4;

mod tag {
    pub const NULL: u8 = 0;
    pub const STRING: u8 = 1;
    pub const NUMBER: u8 = 2;
    pub const FALSE: u8 = 3;
    pub const TRUE: u8 = 4;
    pub const ARRAY: u8 = 5;
    pub const OBJECT: u8 = 6;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Null,
    String,
    Number,
    Boolean,
    Array,
    Object,
}

impl Kind {
    pub fn name(self) -> &'static str {
        ["null", "string", "number", "boolean", "array", "object"][self as usize]
    }

    pub fn is_scalar(self) -> bool {
        !matches!(self, Kind::Array | Kind::Object)
    }
}

pub(super) fn too_deep() -> Error {
    error!(STATEMENT_TOO_COMPLEX, "stack depth limit exceeded")
        .with_detail(format!("JSON may nest at most {MAX_DEPTH} levels deep."))
}

/// A jsonb document. `Ord`, `Eq` and `Hash` are SQL's.
#[derive(Clone, Serialize, Deserialize)]
pub struct Jsonb(Arc<[u8]>);

impl Jsonb {
    /// The stored form.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn from_bytes(stored: &[u8]) -> Result<Jsonb> {
        if stored.first().is_none_or(|&tag| tag > tag::OBJECT) {
            bail!(DATA_CORRUPTED, "a stored jsonb value is damaged");
        }
        Ok(Jsonb(stored.into()))
    }

    /// Appends bytes that sort as the documents do, and are equal exactly when they are.
    pub fn write_key(&self, out: &mut Vec<u8>) {
        out.push(self.sort_class());
        self.root().write_key(out, &mut |text, out| out.extend(text.bytes()));
    }

    /// Like [`write_key`](Self::write_key), with strings in the order of a deterministic collator.
    pub(crate) fn collated_key(&self, collator: &Collator) -> Result<Vec<u8>> {
        let (mut out, mut outcome) = (vec![self.sort_class()], Ok(()));
        self.root().write_key(&mut out, &mut |text, out| match collator.key(text) {
            Ok(key) => out.extend(key),
            Err(error) => outcome = Err(error),
        });
        outcome.map(|()| out)
    }

    pub(super) fn root(&self) -> Node<'_> {
        Node(&self.0)
    }

    /// PostgreSQL sorts an empty array before all else, but only at the top level.
    fn sort_class(&self) -> u8 {
        u8::from(self.root().kind() != Kind::Array || self.root().len() > 0)
    }

    pub(super) fn boolean(value: bool) -> Jsonb {
        Jsonb(Arc::new([if value { tag::TRUE } else { tag::FALSE }]))
    }

    pub(super) fn string(text: &str) -> Jsonb {
        Jsonb::scalar(tag::STRING, text)
    }

    pub(super) fn number(number: &Numeric) -> Jsonb {
        Jsonb::digits(&number.to_string())
    }

    /// A number from the text that it prints as.
    pub(super) fn digits(text: &str) -> Jsonb {
        Jsonb::scalar(tag::NUMBER, text)
    }

    fn scalar(tag: u8, body: &str) -> Jsonb {
        Jsonb(std::iter::once(tag).chain(body.bytes()).collect())
    }

    pub(super) fn array<'a>(elements: impl IntoIterator<Item = Node<'a>>) -> Result<Jsonb> {
        let elements = try_collect(elements.into_iter().map(Ok))?;
        let depth = elements.iter().map(|element| element.depth()).max();
        Jsonb::container(tag::ARRAY, depth, elements.iter().map(|element| element.0))
    }

    /// Makes an object. If members have the same key, the last is kept.
    pub(super) fn object<'a>(members: impl IntoIterator<Item = (&'a str, Node<'a>)>) -> Result<Jsonb> {
        let mut members = try_collect(members.into_iter().map(Ok))?;
        members.reverse();
        members.sort_by_key(|&(key, _)| (key.len(), key));
        members.dedup_by_key(|&mut (key, _)| key);
        let depth = members.iter().map(|(_, value)| value.depth()).max();
        Jsonb::container(
            tag::OBJECT,
            depth,
            members.iter().flat_map(|(key, value)| [key.as_bytes(), value.0]),
        )
    }

    fn container<'a>(
        tag: u8,
        deepest_child: Option<usize>,
        children: impl Iterator<Item = &'a [u8]> + Clone,
    ) -> Result<Jsonb> {
        let depth = deepest_child.unwrap_or(0) + 1;
        if depth > MAX_DEPTH {
            return Err(too_deep());
        }
        let (count, size) =
            children.clone().fold((0, 0), |(count, size), child| (count + 1, size + child.len()));
        if size > MAX_BYTES {
            bail!(
                PROGRAM_LIMIT_EXCEEDED,
                "total size of jsonb elements exceeds the maximum of {MAX_BYTES} bytes"
            );
        }
        let width = size.max(count).max(1).ilog2() as usize / 8 + 1;
        let length = CONTAINER_HEADER_BYTES + width * (count + 1) + size;
        // The bytes are built, and then copied to where they are shared.
        quorate_memory::admit(2 * length)?;
        let mut out = Vec::with_capacity(length);
        out.extend([tag, width as u8]);
        out.extend((depth as u16).to_le_bytes());
        out.extend(&count.to_le_bytes()[..width]);
        let mut end = 0;
        for child in children.clone() {
            end += child.len();
            out.extend(&end.to_le_bytes()[..width]);
        }
        children.for_each(|child| out.extend_from_slice(child));
        Ok(Jsonb(out.into()))
    }
}

impl Ord for Jsonb {
    fn cmp(&self, other: &Jsonb) -> Ordering {
        self.sort_class().cmp(&other.sort_class()).then_with(|| self.root().cmp(&other.root()))
    }
}

equality_from_order!(Jsonb);

impl Hash for Jsonb {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let mut key = Vec::with_capacity(self.0.len());
        self.write_key(&mut key);
        state.write(&key);
    }
}

/// A borrowed part of a document. Damaged bytes read as empty parts and never panic.
#[derive(Clone, Copy)]
pub(super) struct Node<'a>(&'a [u8]);

impl<'a> Node<'a> {
    pub const NULL: Node<'static> = Node(&[tag::NULL]);
    pub const EMPTY_ARRAY: Node<'static> = Node(&[tag::ARRAY, 1, 1, 0, 0]);
    pub const EMPTY_OBJECT: Node<'static> = Node(&[tag::OBJECT, 1, 1, 0, 0]);

    pub fn to_jsonb(self) -> Jsonb {
        Jsonb(self.0.into())
    }

    fn tag(self) -> u8 {
        self.0.first().copied().unwrap_or(tag::NULL)
    }

    fn bytes(self, start: usize, end: usize) -> &'a [u8] {
        self.0.get(start..end).unwrap_or_default()
    }

    pub fn kind(self) -> Kind {
        match self.tag() {
            tag::STRING => Kind::String,
            tag::NUMBER => Kind::Number,
            tag::FALSE | tag::TRUE => Kind::Boolean,
            tag::ARRAY => Kind::Array,
            tag::OBJECT => Kind::Object,
            _ => Kind::Null,
        }
    }

    /// A scalar's text, without quotes or escapes.
    pub fn scalar_text(self) -> &'a str {
        match self.tag() {
            tag::STRING | tag::NUMBER => utf8(self.bytes(1, self.0.len())),
            tag::FALSE => "false",
            tag::TRUE => "true",
            _ => "null",
        }
    }

    /// What `->>` gives: nothing for null, a string's contents, or else the printed form.
    pub fn text(self) -> Option<Cow<'a, str>> {
        match self.kind() {
            Kind::Null => None,
            Kind::Array | Kind::Object => Some(self.to_string().into()),
            _ => Some(self.scalar_text().into()),
        }
    }

    pub fn as_str(self) -> Option<&'a str> {
        (self.kind() == Kind::String).then(|| self.scalar_text())
    }

    pub fn as_bool(self) -> Option<bool> {
        (self.kind() == Kind::Boolean).then(|| self.tag() == tag::TRUE)
    }

    pub fn as_number(self) -> Option<Numeric> {
        (self.kind() == Kind::Number).then(|| self.scalar_text().parse().ok())?
    }

    fn depth(self) -> usize {
        if self.kind().is_scalar() { 0 } else { little_endian(self.bytes(2, CONTAINER_HEADER_BYTES)) }
    }

    /// Where a container's `index`th integer starts: 0 is the count, and the children's ends follow.
    fn integer_start(self, index: usize) -> usize {
        CONTAINER_HEADER_BYTES + index * little_endian(self.bytes(1, 2)).min(4)
    }

    fn integer(self, index: usize) -> usize {
        little_endian(self.bytes(self.integer_start(index), self.integer_start(index + 1)))
    }

    fn child(self, index: usize) -> &'a [u8] {
        let base = self.integer_start(self.integer(0) + 1);
        let start = if index == 0 { 0 } else { self.integer(index) };
        self.bytes(base + start, base + self.integer(index + 1))
    }

    /// The number of elements or members; 0 for a scalar.
    pub fn len(self) -> usize {
        match self.kind() {
            Kind::Array => self.integer(0),
            Kind::Object => self.integer(0) / 2,
            _ => 0,
        }
    }

    /// An array's elements; none for anything else.
    pub fn elements(self) -> impl Iterator<Item = Node<'a>> + Clone {
        let count = if self.kind() == Kind::Array { self.len() } else { 0 };
        (0..count).map(move |index| Node(self.child(index)))
    }

    /// An array's elements, or else the node itself.
    pub fn unwrapped(self) -> impl Iterator<Item = Node<'a>> + Clone {
        self.elements().chain((self.kind() != Kind::Array).then_some(self))
    }

    /// An object's members; none for anything else.
    pub fn members(self) -> impl Iterator<Item = (&'a str, Node<'a>)> + Clone {
        let count = if self.kind() == Kind::Object { self.len() } else { 0 };
        (0..count).map(move |index| (utf8(self.child(2 * index)), Node(self.child(2 * index + 1))))
    }

    /// A negative index counts from the end.
    pub fn element(self, index: i64) -> Option<Node<'a>> {
        let index = position(index, self.len()).filter(|_| self.kind() == Kind::Array)?;
        Some(Node(self.child(index)))
    }

    pub fn field(self, key: &str) -> Option<Node<'a>> {
        let (mut low, mut high) = (0, if self.kind() == Kind::Object { self.len() } else { 0 });
        while low < high {
            let middle = low.midpoint(high);
            let found = self.child(2 * middle);
            match (found.len(), found).cmp(&(key.len(), key.as_bytes())) {
                Ordering::Less => low = middle + 1,
                Ordering::Greater => high = middle,
                Ordering::Equal => return Some(Node(self.child(2 * middle + 1))),
            }
        }
        None
    }

    /// Neither a string nor its sort key holds a zero byte, so one can end them.
    fn write_key(self, out: &mut Vec<u8>, write_text: &mut impl FnMut(&str, &mut Vec<u8>)) {
        out.push(self.tag());
        match self.kind() {
            Kind::Null | Kind::Boolean => {}
            Kind::String => {
                write_text(self.scalar_text(), out);
                out.push(0);
            }
            Kind::Number => key::write(&Value::from(self.as_number()), Order::ASCENDING, out),
            Kind::Array | Kind::Object => {
                out.extend((self.len() as u32).to_be_bytes());
                self.elements().for_each(|element| element.write_key(out, write_text));
                for (key, value) in self.members() {
                    write_text(key, out);
                    out.push(0);
                    value.write_key(out, write_text);
                }
            }
        }
    }
}

impl Ord for Node<'_> {
    fn cmp(&self, other: &Self) -> Ordering {
        if self.0 == other.0 {
            return Ordering::Equal;
        }
        self.tag().cmp(&other.tag()).then_with(|| match self.kind() {
            Kind::Null | Kind::Boolean | Kind::String => self.0.cmp(other.0),
            Kind::Number => self.as_number().cmp(&other.as_number()),
            Kind::Array => self.len().cmp(&other.len()).then_with(|| self.elements().cmp(other.elements())),
            Kind::Object => self.len().cmp(&other.len()).then_with(|| self.members().cmp(other.members())),
        })
    }
}

equality_from_order!(Node<'_>);

/// The place in a list of `len` items that `index` names, counting from the end if it is negative.
pub(super) fn position(index: i64, len: usize) -> Option<usize> {
    usize::try_from(if index < 0 { index + len as i64 } else { index }).ok().filter(|&index| index < len)
}

fn little_endian(bytes: &[u8]) -> usize {
    bytes.iter().rev().fold(0, |integer, &byte| integer << 8 | usize::from(byte))
}

fn utf8(bytes: &[u8]) -> &str {
    str::from_utf8(bytes).unwrap_or_default()
}
