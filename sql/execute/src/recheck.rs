//! Rows that are locked after they were read, for a write or for `FOR UPDATE`, and may have changed since.

use bytes::Bytes;
use quorate_catalog::Oid;
use quorate_context::large_values::{Omit, lacking_bytes};
use quorate_plan::{Recheck, RecheckStep, Scalar, Slot, Source, Step, matching_partitions};
use quorate_values::{Error, Result, Value};

use super::span::point_key;
use super::{EVERY_ROW, Rows, Run, rehearsal, start_for};

/// A row that drives a write, taken out of the slots so that several can be locked together.
pub struct SourceRow {
    /// `None` for an `INSERT`, and where `MERGE` found no match.
    pub target: Option<TargetRow>,
    carried: Vec<Value>,
}

impl SourceRow {
    /// What it holds, and what a lock that omits these large values will add.
    pub fn memory_size(&self, omit: Omit) -> usize {
        let carried: usize = self.carried.iter().map(Value::memory_size).sum();
        carried + self.target.as_ref().map_or(0, |target| target.row.len() + lacking_bytes(&target.row, omit))
    }
}

pub struct TargetRow {
    /// The table or partition that stores it.
    pub table: Oid,
    pub key: Bytes,
    pub row: Bytes,
}

/// The rows that a [point](Source::is_point) source may name.
pub enum Point {
    None,
    /// The table, and the key in it.
    One(Oid, Vec<u8>),
    /// The key may be in more than one partition.
    Several,
}

pub struct SourceRows<'p> {
    source: &'p Source,
    rows: Rows<'p>,
    /// The slots that the writer overwrites and a join may rely on, and their values in the last row.
    exposed: Vec<Slot>,
    last: Vec<Value>,
}

impl<'p> SourceRows<'p> {
    pub fn start(source: &'p Source, run: &mut Run) -> Result<Self> {
        let target = source.target.as_ref().filter(|_| !source.node.inputs.is_empty());
        let exposed = target.map(|(rows, _)| [&rows.columns[..], &[rows.table], &source.carried].concat());
        Ok(SourceRows {
            source,
            rows: start_for(EVERY_ROW, &source.node, run)?,
            exposed: exposed.unwrap_or_default(),
            last: Vec::new(),
        })
    }

    /// For a consumer that will compute these values for each row.
    pub fn for_values(self, values: &'p [Scalar], run: &mut Run) -> Self {
        SourceRows { rows: rehearsal::for_values(values.iter(), &self.source.node, self.rows, run), ..self }
    }

    pub fn next(&mut self, run: &mut Run) -> Result<Option<SourceRow>> {
        run.restore(&self.exposed, &self.last);
        if !self.rows.next(run)? {
            return Ok(None);
        }
        self.last.clear();
        self.last.extend(run.saved(&self.exposed));
        let bytes = |slot| {
            if let Value::Bytea(bytes) = run.get(slot) {
                Some(Bytes::from_owner(bytes.clone()))
            } else {
                None
            }
        };
        let target = self.source.target.as_ref().and_then(|(rows, stored)| {
            Some(TargetRow {
                table: run.get(rows.table).as_int()? as Oid,
                key: bytes(rows.key)?,
                row: bytes(*stored)?,
            })
        });
        Ok(Some(SourceRow { target, carried: run.saved(&self.source.carried).collect() }))
    }
}

impl Run<'_> {
    /// Puts a row back in the slots, with all of its target's columns, or with nulls if it has no target.
    pub(crate) fn restore_row(&mut self, source: &Source, row: &SourceRow) -> Result<()> {
        self.restore(&source.carried, &row.carried);
        match (&row.target, &source.target) {
            (Some(found), _) => return self.load_target(source, found.table, &found.key, &found.row),
            (None, Some((rows, _))) => self.clear(&rows.columns),
            (None, None) => {}
        }
        Ok(())
    }

    /// Like [`restore_row`](Self::restore_row) with a newer version of the target. Returns whether that still qualifies.
    pub(crate) fn recheck(
        &mut self,
        source: &Source,
        row: &SourceRow,
        key: &[u8],
        newest: &[u8],
    ) -> Result<bool> {
        let Some(found) = &row.target else { return Ok(false) };
        self.restore(&source.carried, &row.carried);
        self.load_target(source, found.table, key, newest)?;
        let identity = source.target.as_ref().map(|(rows, _)| rows.identity).unwrap_or_default();
        // In PostgreSQL a newer version has another `ctid`, so a row that was chosen by its `ctid` is passed over.
        self.clear(identity.ctid.as_slice());
        let qualifies = passes(&source.recheck, self);
        identity.load(key, newest, &mut self.frame);
        qualifies
    }

    /// Decodes a row that `table` stores into the target's slots.
    pub(crate) fn load_target(
        &mut self,
        source: &Source,
        table: Oid,
        key: &[u8],
        stored: &[u8],
    ) -> Result<()> {
        let (rows, _) =
            source.target.as_ref().ok_or_else(|| Error::internal("the write has no target rows"))?;
        self.set(rows.table, table.into());
        rows.identity.load(key, stored, &mut self.frame);
        rows.member(table)?.1.decode_target(stored, &mut self.frame)
    }

    pub(crate) fn point(&mut self, source: &Source) -> Result<Point> {
        let node = match &source.node.step {
            Step::Append { pruning: Some(pruning), .. } => match matching_partitions(pruning, self)?[..] {
                [] => return Ok(Point::None),
                [input] => &source.node.inputs[input],
                _ => return Ok(Point::Several),
            },
            _ => &source.node,
        };
        let Step::Scan(scan) = &node.step else { return Ok(Point::Several) };
        Ok(point_key(&scan.path, self)?.map_or(Point::None, |key| Point::One(scan.table.id, key)))
    }
}

pub(super) fn passes(recheck: &Recheck, run: &mut Run) -> Result<bool> {
    for step in &recheck.0 {
        match step {
            RecheckStep::Require(condition) if !run.holds(condition)? => return Ok(false),
            RecheckStep::NullUnless(nullable, slots) if !passes(nullable, run)? => run.clear(slots),
            RecheckStep::Compute(slot, scalar) => {
                let value = run.evaluate(scalar)?;
                run.set(*slot, value);
            }
            RecheckStep::Require(_) | RecheckStep::NullUnless(..) => {}
        }
    }
    Ok(true)
}
