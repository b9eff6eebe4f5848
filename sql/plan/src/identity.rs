//! The slots of the system columns, and finding rows by their `ctid`.

use quorate_catalog::tree::{Expr, ExprKind, SystemColumn};
use quorate_context::layout;
use quorate_values::encoding::key::Order;
use quorate_values::registry::Comparison;
use quorate_values::{Error, Result, Value, tid};

use super::{Path, Restriction, Scalar, Slot, SlotSet};

/// Where a row's system columns go, for those that the statement names.
#[derive(Clone, Copy, Default)]
pub struct Identity {
    pub ctid: Option<Slot>,
    pub xmin: Option<Slot>,
    pub xmax: Option<Slot>,
    /// `cmin` and `cmax`, which are one value, as in PostgreSQL.
    pub command: [Option<Slot>; 2],
}

impl Identity {
    pub(super) fn slot_mut(&mut self, column: SystemColumn) -> &mut Option<Slot> {
        match column {
            SystemColumn::Ctid => &mut self.ctid,
            SystemColumn::Xmin => &mut self.xmin,
            SystemColumn::Xmax => &mut self.xmax,
            SystemColumn::Cmin => &mut self.command[0],
            SystemColumn::Cmax => &mut self.command[1],
        }
    }

    pub(super) fn slots(self) -> impl Iterator<Item = Slot> {
        [self.ctid, self.xmin, self.xmax].into_iter().chain(self.command).flatten()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.ctid.is_none()
            && self.xmin.is_none()
            && self.xmax.is_none()
            && matches!(self.command, [None, None])
    }

    pub(super) fn retain(&mut self, read: &SlotSet) {
        for column in SystemColumn::ALL {
            self.slot_mut(column).take_if(|slot| !read.contains(*slot));
        }
    }

    /// Fills the slots from a stored row. No transaction has deleted a row that can be read, so its `xmax` is zero.
    #[inline]
    pub fn load(&self, key: &[u8], stored: &[u8], frame: &mut [Value]) {
        if let Some(slot) = self.ctid {
            frame[slot.index()] = tid::of_key(key);
        }
        if let Some(slot) = self.xmin {
            frame[slot.index()] = Value::Int(layout::xmin(stored).into());
        }
        if let Some(slot) = self.xmax {
            frame[slot.index()] = Value::Int(0);
        }
        for slot in self.command.into_iter().flatten() {
            frame[slot.index()] = Value::Int(layout::cmin(stored).into());
        }
    }

    /// The path to the rows whose `ctid` a condition lists.
    pub(super) fn path(&self, conditions: &[Scalar], own: &SlotSet) -> Option<Path> {
        let ctid = Scalar::Slot(self.ctid?);
        conditions.iter().find_map(|condition| {
            let (known, exact) = Restriction::of(&ctid, condition, own)?;
            let is_list = known.is_list() && !matches!(known, Restriction::Null | Restriction::Union(_));
            (is_list && exact).then(|| Path {
                keys: vec![(Order::ASCENDING, vec![known])],
                conditions: vec![condition.clone()],
                points: true,
                by_ctid: true,
                ..Path::default()
            })
        })
    }
}

/// Refuses to bound `ctid` from above by a given value. Clients do that to read a table by ranges of pages, up to its
/// size. There are no pages, so they would miss rows.
pub(super) fn forbid_page_range(comparison: Comparison, left: &Expr, right: &Expr) -> Result<()> {
    let (low, high) = match comparison {
        Comparison::Less | Comparison::LessOrEqual => (left, right),
        Comparison::Greater | Comparison::GreaterOrEqual => (right, left),
        Comparison::Equal | Comparison::NotEqual => return Ok(()),
    };
    let reads_rows =
        |part: &Expr| matches!(part.kind, ExprKind::Column(_) | ExprKind::System(..) | ExprKind::Subquery(_));
    if matches!(low.kind, ExprKind::System(_, SystemColumn::Ctid)) && !high.any(reads_rows) {
        return Err(Error::unsupported("a range of ctid").with_hint("Use a range of the primary key."));
    }
    Ok(())
}
