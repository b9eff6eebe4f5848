//! Bounds the depth of a Parquet schema, which the library builds by recursion.
//!
//! The footer is Thrift's compact form, and lists the schema's nodes in preorder with their child counts.

use std::fs::File;

use quorate_values::Result;

use crate::guard::{bytes_at, damaged, footer_before, take_varint};

const MAX_DEPTH: usize = 64;
/// The footer's field that lists the nodes, and a node's field that counts its children.
const SCHEMA_FIELD: u64 = 2;
const CHILDREN_FIELD: u64 = 5;

pub(crate) fn check(file: &File) -> Result<()> {
    let end = file.metadata().map_err(damaged)?.len().saturating_sub(8);
    if bytes_at(file, end + 4)? != *b"PAR1" {
        return Err(damaged("It does not end as an unencrypted Parquet file does."));
    }
    Thrift(&footer_before(file, end)?)
        .structure(&mut |thrift, id, kind| {
            if id == SCHEMA_FIELD { thrift.schema() } else { thrift.skip(kind, 0) }
        })
        .ok_or_else(|| damaged(format_args!("The footer is malformed, or nested over {MAX_DEPTH} deep.")))
}

struct Thrift<'a>(&'a [u8]);

impl Thrift<'_> {
    fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    fn advance(&mut self, count: u64) -> Option<()> {
        self.0.split_off(..usize::try_from(count).ok()?).map(drop)
    }

    fn varint(&mut self) -> Option<u64> {
        take_varint(&mut self.0)
    }

    /// A list's length, and the kind of its elements.
    fn list(&mut self) -> Option<(u64, u8)> {
        let header = self.byte()?;
        Some((if header >> 4 == 15 { self.varint()? } else { (header >> 4).into() }, header & 15))
    }

    /// `field` is given each field's id and kind, and must consume its value.
    fn structure(&mut self, field: &mut dyn FnMut(&mut Self, u64, u8) -> Option<()>) -> Option<()> {
        let mut id = 0;
        loop {
            let header = self.byte()?;
            id = match header >> 4 {
                _ if header == 0 => return Some(()),
                0 => self.varint()? >> 1,
                step => id + u64::from(step),
            };
            field(self, id, header & 15)?;
        }
    }

    /// The kinds are: 1 and 2 Boolean, 3 byte, 4 to 6 integer, 7 double, 8 binary, 9 list, 12 structure.
    fn skip(&mut self, kind: u8, depth: usize) -> Option<()> {
        match kind {
            _ if depth > MAX_DEPTH => None,
            1 | 2 => Some(()),
            3 => self.advance(1),
            4..=6 => self.varint().map(drop),
            7 => self.advance(8),
            8 => self.varint().and_then(|length| self.advance(length)),
            9 => match self.list()? {
                (length, 1 | 2) => self.advance(length),
                (length, kind) => (0..length).try_for_each(|_| self.skip(kind, depth + 1)),
            },
            12 => self.structure(&mut |thrift, _, kind| thrift.skip(kind, depth + 1)),
            _ => None,
        }
    }

    fn schema(&mut self) -> Option<()> {
        // How many children each open node still awaits.
        let mut open: Vec<u64> = Vec::new();
        for _ in 0..self.list()?.0 {
            let mut children = 0;
            self.structure(&mut |thrift, id, kind| match id {
                CHILDREN_FIELD => thrift.varint().map(|zigzag| children = zigzag >> 1),
                _ => thrift.skip(kind, 0),
            })?;
            if let Some(awaited) = open.last_mut() {
                *awaited -= 1;
            }
            open.push(children);
            while open.pop_if(|awaited| *awaited == 0).is_some() {}
            if open.len() > MAX_DEPTH {
                return None;
            }
        }
        Some(())
    }
}
