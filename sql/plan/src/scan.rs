//! How one table's rows are found and decoded.

use std::sync::Arc;

use bytes::Bytes;
use quorate_catalog::{Index, Relation};
use quorate_txn::{Omit, Space, SpaceId, TableMode, TablespaceId};
use quorate_values::encoding::key::Order;
use quorate_values::encoding::large::Unread;
use quorate_values::encoding::row;
use quorate_values::{Result, Text, Value};
use serde::{Deserialize, Serialize};

use super::{Identity, KeyFilter, KeySearch, Nearest, Restriction, RowBound, Scalar, Slot};
use crate::store_integer;

#[derive(Clone)]
pub struct Scan {
    pub table: Arc<Relation>,
    pub alias: Text,
    pub mode: TableMode,
    /// The slot of each of the table's columns, by position. Partitions use their parent's slots.
    pub slots: Vec<Slot>,
    pub columns: Columns,
    pub system: SystemSlots,
    pub path: Path,
    pub filter: Vec<Scalar>,
    /// How many rows are likely to be read, if a limit stops the scan early.
    pub expected: Option<usize>,
    /// What its program tests besides `filter`, if it has one.
    pub key_filters: Vec<KeyFilter>,
    pub pushdown: Option<Pushdown>,
}

/// Where a scan puts what it knows of a row besides its columns.
#[derive(Clone, Copy, Default)]
pub struct SystemSlots {
    pub table: Option<Slot>,
    pub key: Option<Slot>,
    /// The row as it is stored.
    pub row: Option<Slot>,
    pub identity: Identity,
}

impl SystemSlots {
    pub(super) fn slots(self) -> impl Iterator<Item = Slot> {
        [self.table, self.key, self.row].into_iter().flatten().chain(self.identity.slots())
    }
}

/// The ranges of the table, or of one of its indexes, that a scan reads.
#[derive(Clone, Default)]
pub struct Path {
    /// A position in the table's indexes; `None` for all rows, in no useful order.
    pub index: Option<usize>,
    /// What is known of the index's leading keys.
    pub keys: Vec<(Order, Vec<Restriction>)>,
    pub row_bounds: Vec<RowBound>,
    /// What to look for, if the index is inverted.
    pub search: Option<KeySearch>,
    /// The order by distance that it gives, if any.
    pub nearest: Option<Box<Nearest>>,
    /// The conditions that `keys` or `search` came from.
    pub conditions: Vec<Scalar>,
    /// Whether `keys` name whole keys of the space, each of which holds at most one row.
    pub points: bool,
    /// Whether `keys` are values of `ctid`, which stand for the rows' keys.
    pub by_ctid: bool,
    pub reverse: bool,
    /// Set if the index's entries hold all the columns that are needed.
    pub index_only: Option<EntryColumns>,
}

/// The columns to take from an index entry.
#[derive(Clone)]
pub struct EntryColumns {
    pub stored: Columns,
    /// For each leading column of the primary key, its slot if it is read from the row's key.
    pub from_key: Vec<Option<Slot>>,
}

/// A [`Fragment`](super::Fragment) of the plan that the scan runs beside the data.
#[derive(Clone)]
pub struct Pushdown {
    pub program: Bytes,
    /// Values that are computed at the gateway, and sent after the program.
    pub inputs: Vec<Scalar>,
    /// How to decode what comes back.
    pub outputs: Columns,
    /// The large values that neither the program nor its caller reads.
    pub omit: Omit,
    pub filter: Vec<Scalar>,
    /// Whether any expression in the program can fail.
    pub may_fail: bool,
    pub aggregates: bool,
    pub batches: bool,
    pub parallel: bool,
}

/// Decodes some columns of stored rows into slots.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Columns(pub(super) Vec<Column>);

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Column {
    pub position: usize,
    pub slot: Slot,
    /// The column's value in stored rows that end before it.
    pub missing: Value,
}

impl Column {
    /// Kept out of line, so that the loop over integer columns stays small.
    #[inline(never)]
    fn read(&self, reader: &mut row::Reader, place: &mut Value) -> Result<()> {
        *place = reader.read()?.unwrap_or_else(|| self.missing.clone());
        Ok(())
    }
}

impl Columns {
    pub(super) fn of_table(table: &Relation, slots: &[Slot]) -> Columns {
        let column = |column: &quorate_catalog::Column| {
            let position = column.position();
            Column { position, slot: slots[position], missing: column.missing.clone() }
        };
        Columns(table.live_columns().map(column).collect())
    }

    /// Takes slots by position, skipping the positions that have none.
    pub(super) fn in_order(slots: impl IntoIterator<Item = Option<Slot>>) -> Columns {
        let column = |(position, slot): (usize, Option<Slot>)| {
            Some(Column { position, slot: slot?, missing: Value::Null })
        };
        Columns(slots.into_iter().enumerate().filter_map(column).collect())
    }

    pub fn slots(&self) -> impl Iterator<Item = Slot> {
        self.0.iter().map(|column| column.slot)
    }

    /// Each column's position, its slot, and its value in rows that end before it.
    pub fn iter(&self) -> impl Iterator<Item = (usize, Slot, &Value)> {
        self.0.iter().map(|column| (column.position, column.slot, &column.missing))
    }

    pub(super) fn positions(&self) -> impl Iterator<Item = usize> {
        self.0.iter().map(|column| column.position)
    }

    /// Visits each column with a reader that is about to read it.
    #[inline(always)]
    fn for_each(
        &self,
        stored: &[u8],
        mut visit: impl FnMut(&Column, &mut row::Reader) -> Result<()>,
    ) -> Result<()> {
        let mut reader = row::Reader::new(stored);
        let mut position = 0;
        for column in &self.0 {
            for _ in position..column.position {
                reader.skip()?;
            }
            position = column.position + 1;
            visit(column, &mut reader)?;
        }
        Ok(())
    }

    #[inline]
    pub fn decode(&self, stored: &[u8], frame: &mut [Value]) -> Result<()> {
        self.decode_row::<false>(stored, frame)
    }

    /// Like [`decode`](Self::decode), for a row that is to be written: a large value that it lacks is [`Unread`].
    #[inline]
    pub fn decode_target(&self, stored: &[u8], frame: &mut [Value]) -> Result<()> {
        self.decode_row::<true>(stored, frame)
    }

    #[inline]
    fn decode_row<const MAY_LACK: bool>(&self, stored: &[u8], frame: &mut [Value]) -> Result<()> {
        self.for_each(stored, |column, reader| {
            let place = &mut frame[column.slot.index()];
            match reader.read_integer() {
                Some(integer) => store_integer(place, integer),
                None if MAY_LACK && reader.read_omitted() => *place = Value::custom(Unread),
                None => column.read(reader, place)?,
            }
            Ok(())
        })
    }

    /// Appends the columns, still encoded.
    #[inline]
    pub fn copy(&self, stored: &[u8], out: &mut Vec<u8>) -> Result<()> {
        self.for_each(stored, |column, reader| {
            match reader.skip()? {
                [] => row::write(&column.missing, out),
                &[byte] => out.push(byte),
                encoded => out.extend_from_slice(encoded),
            }
            Ok(())
        })
    }
}

impl Path {
    /// Whether it reads only a part of its space.
    pub fn is_restricted(&self) -> bool {
        !self.keys.is_empty() || self.search.is_some()
    }

    pub fn has_only_equalities(&self) -> bool {
        self.keys.iter().all(|(_, known)| matches!(&known[..], [only] if only.as_equality().is_some()))
    }
}

impl Scan {
    pub fn index(&self) -> Option<&Index> {
        self.path.index.map(|position| &self.table.indexes[position])
    }

    /// The index that it reads, unless that is the table itself.
    pub fn secondary_index(&self) -> Option<&Index> {
        self.index().filter(|index| index.space.is_some())
    }

    /// The space that its ranges lie in.
    pub fn space(&self) -> Space {
        match self.index().and_then(|index| index.space) {
            Some(id) => Space { id: SpaceId(id), ..table_space(&self.table) },
            None => table_space(&self.table),
        }
    }

    /// The large values that it need not read.
    pub fn omit(&self) -> Omit {
        self.pushdown.as_ref().map_or_else(|| Omit::ALL.except(self.columns.positions()), |it| it.omit)
    }

    /// Whether it reads at most one row, by its primary key.
    pub fn is_point(&self) -> bool {
        self.path.points
            && !self.path.by_ctid
            && self.secondary_index().is_none()
            && self.path.has_only_equalities()
    }

    pub(super) fn filled(&self) -> impl Iterator<Item = Slot> {
        self.slots.iter().copied().chain(self.system.slots())
    }

    pub(super) fn for_each_scalar<'a>(&'a self, visit: &mut dyn FnMut(&'a Scalar)) {
        // A key filter changes no result, so the scan does not count as depending on its slot.
        let is_read = |input: &&Scalar| self.key_filters.iter().all(|it| input.as_slot() != Some(it.slot));
        let pushed = self.pushdown.iter().flat_map(|pushdown| &pushdown.inputs).filter(is_read);
        let ordering = self.path.nearest.iter().flat_map(|nearest| nearest.scalars());
        self.path.conditions.iter().chain(&self.filter).chain(pushed).chain(ordering).for_each(visit);
    }
}

/// The space of a table that stores rows.
pub fn table_space(table: &Relation) -> Space {
    let id = table.space.expect("only tables that store rows are scanned");
    Space { tablespace: TablespaceId(table.tablespace), id: SpaceId(id) }
}
