//! The table that a write names, with the partitions or heirs that store its rows.
//!
//! Callers give and get rows in the layout of the named table, the *root*.

use std::rc::Rc;
use std::sync::{Arc, OnceLock};

use quorate_catalog::tree::Node;
use quorate_catalog::{Catalog, Oid, Relation, RelationKind};
use quorate_context::{Context, layout};
use quorate_plan::{Reach, Reentry};
use quorate_txn::TableMode;
use quorate_values::{Error, Result, Value};
use rustc_hash::{FxHashMap, FxHashSet};

use super::batch::{BATCH_ROWS, Batch, Duplicate, spill_if_needed};
use super::partition::{ColumnMap, PartitionConstraint, Router};
use super::policy::Admit;
use super::postponed::Postponed;
use super::table::{Table, Version};
use super::triggers::{Queue, Triggers, Writing};
use super::{checks, lock, violation};

pub(super) struct Leaf {
    pub table: Table,
    /// Maps rows from the root's layout to this table's.
    pub columns: ColumnMap,
}

pub(super) struct Target {
    pub root: Arc<Relation>,
    pub reentry: Reentry,
    pub triggers: Option<Box<Triggers>>,
    constraint: PartitionConstraint,
    routers: FxHashMap<Oid, Router>,
    /// A leaf is prepared when it is first written, since a statement may write one partition of thousands.
    leaves: FxHashMap<Oid, (Arc<Relation>, OnceLock<Box<Leaf>>)>,
}

/// The state of one run of writes to a [`Target`].
#[derive(Default)]
pub(super) struct Writes {
    pub batch: Batch,
    /// Where events go, unless that is the queue of the context that writes.
    pub queue: Option<Rc<Queue>>,
    /// Descendants are locked when first written, so that a statement involves only their lock sites.
    locked_tables: FxHashSet<Oid>,
}

/// A row that a statement wrote, or deleted, in the layout of the target's root.
pub(super) struct Written {
    pub table: Oid,
    pub row: Vec<Value>,
    /// Its key, unless it has the one that it had.
    pub new_key: Option<layout::Key>,
    pub is_deleted: bool,
}

impl Target {
    pub fn new(catalog: &Catalog, table: Oid, with_heirs: bool) -> Result<Self> {
        let root = catalog.relation(table).ok_or_else(|| violation::missing_relation(table))?;
        let members =
            if with_heirs || root.partitioning.is_some() { catalog.descendants(table) } else { vec![root] };
        let (mut routers, mut leaves) = (FxHashMap::default(), FxHashMap::default());
        let checks = members.iter().flat_map(|member| member.checks());
        let reentry =
            checks.map(|(_, condition)| Reentry::through_calls(catalog, Node::Expr(condition))).max();
        for member in members.into_iter().filter(|member| member.kind != RelationKind::View) {
            if member.partitioning.is_some() {
                routers.insert(member.id, Router::new(catalog, member, root)?);
            } else {
                leaves.insert(member.id, (member.clone(), OnceLock::new()));
            }
        }
        Ok(Self {
            root: root.clone(),
            reentry: reentry.unwrap_or(Reentry::None),
            triggers: None,
            constraint: PartitionConstraint::new(catalog, root)?,
            routers,
            leaves,
        })
    }

    /// Has the writes fire their triggers.
    pub fn with_triggers(mut self, cx: &Context, writing: Writing) -> Result<Self> {
        self.triggers = Triggers::new(cx, &self, writing)?;
        let Some(triggers) = &self.triggers else { return Ok(self) };
        let by_conditions =
            triggers.conditions().map(|it| Reentry::through_calls(cx.catalog(), Node::Expr(it)));
        let by_rows = triggers.interrupt_rows.then_some(Reentry::Function);
        self.reentry = by_conditions.chain(by_rows).fold(self.reentry, Reentry::max);
        Ok(self)
    }

    /// What else may have changed a row that the statement comes to. A statement trigger has ended before the first row.
    pub fn rival(&self) -> Reentry {
        if self.triggers.as_ref().is_some_and(|it| it.precede_rows) {
            Reentry::Function
        } else {
            self.reentry
        }
    }

    /// How many rows may be read ahead and locked together.
    pub fn batch_rows(&self) -> usize {
        if self.reentry == Reentry::None { BATCH_ROWS } else { 1 }
    }

    /// The members that store rows.
    pub fn tables(&self) -> impl Iterator<Item = &Arc<Relation>> {
        self.leaves.values().map(|(table, _)| table)
    }

    #[inline]
    pub fn prepared(&self, cx: &Context, table: Oid) -> Result<&Leaf> {
        let (member, leaf) = self.leaves.get(&table).ok_or_else(|| violation::missing_relation(table))?;
        if let Some(leaf) = leaf.get() {
            return Ok(leaf);
        }
        let new =
            Leaf { table: Table::new(cx.catalog(), member)?, columns: ColumnMap::new(&self.root, member) };
        Ok(leaf.get_or_init(|| Box::new(new)))
    }

    /// Declares the locks of all members at once, for a statement that cannot be run again.
    pub fn declare_all(&mut self, cx: &Context) -> Result<Writes> {
        let reach = Reach::of_table(cx, &self.root)?;
        if reach.writes {
            self.reentry = Reentry::Function;
        }
        let members = self.tables().filter(|member| member.id != self.root.id);
        let tables = std::iter::once(&self.root).chain(members);
        let locks: Vec<_> = tables.map(|table| layout::table_lock(table, TableMode::RowExclusive)).collect();
        cx.declare_reaching(&locks, &reach.tablespaces);
        Ok(Writes { locked_tables: self.leaves.keys().copied().collect(), ..Writes::default() })
    }

    /// The member `table`, locked for writing. The caller has declared the root's lock.
    pub fn leaf(&self, cx: &Context, writes: &mut Writes, table: Oid) -> Result<&Leaf> {
        let leaf = self.prepared(cx, table)?;
        if table != self.root.id && writes.locked_tables.insert(table) {
            lock::lock_table_late(cx, &leaf.table.relation, TableMode::RowExclusive)?;
        }
        Ok(leaf)
    }

    pub fn route(&self, cx: &Context, writes: &mut Writes, row: &[Value]) -> Result<&Leaf> {
        let mut table = self.root.id;
        while let Some(router) = self.routers.get(&table) {
            table = router.route(cx, row)?;
        }
        self.leaf(cx, writes, table)
    }

    pub fn check_bound(&self, cx: &Context, row: &[Value]) -> Result<()> {
        if self.constraint.holds(cx, row)? {
            Ok(())
        } else {
            Err(violation::outside_partition(cx, &self.root, row))
        }
    }

    /// Finds where a new row belongs, and completes it in that table's layout.
    pub fn place(
        &self,
        cx: &Context,
        writes: &mut Writes,
        row: Vec<Value>,
        admit: Admit,
    ) -> Result<(&Leaf, Vec<Value>)> {
        let is_routed = !self.routers.is_empty();
        if is_routed {
            self.check_bound(cx, &row)?;
        }
        let leaf = self.route(cx, writes, &row)?;
        let mut row = leaf.columns.forward(row, None);
        leaf.complete(cx, &mut row, admit)?;
        if !is_routed {
            self.check_bound(cx, &row)?;
        }
        Ok((leaf, row))
    }

    pub fn insert(
        &self,
        cx: &Context,
        writes: &mut Writes,
        row: Vec<Value>,
        admit: Admit,
    ) -> Result<Written> {
        let (leaf, row) = self.place(cx, writes, row, admit)?;
        leaf.insert(cx, &mut writes.batch, row)
    }

    /// Whether the new version of a row of `table` belongs there too.
    pub fn keeps(&self, cx: &Context, table: &Table, row: &[Value]) -> Result<bool> {
        let mut member = Some(self.root.id);
        while let Some(router) = member.and_then(|member| self.routers.get(&member)) {
            member = router.find(cx, row)?;
        }
        Ok(member == Some(table.relation.id) && self.constraint.holds(cx, row)?)
    }

    /// Replaces a locked row, moving it to another partition if need be.
    pub fn update(
        &self,
        cx: &Context,
        writes: &mut Writes,
        old: Version,
        row: Vec<Value>,
        admit: Admit,
    ) -> Result<Written> {
        self.check_bound(cx, &row)?;
        let is_routed = !self.routers.is_empty();
        let leaf = if is_routed {
            self.route(cx, writes, &row)?
        } else {
            self.leaf(cx, writes, old.table.relation.id)?
        };
        leaf.update(cx, &mut writes.batch, old, row, admit)
    }

    /// Hands the gathered writes to the transaction.
    pub fn flush(&self, cx: &Context, writes: &mut Writes) -> Result<()> {
        self.refuse(cx, writes.batch.flush(cx)?)?;
        spill_if_needed(cx)
    }

    /// Lets updates be written in another order than they come in.
    pub fn allow_any_order(&self, writes: &mut Writes) {
        writes.batch.allow_postponing(Postponed::new(self.reentry));
    }

    /// Like [`flush`](Self::flush), after the last row.
    pub fn finish(&self, cx: &Context, writes: &mut Writes) -> Result<()> {
        self.flush(cx, writes)?;
        self.refuse(cx, writes.batch.finish(cx)?)
    }

    fn refuse(&self, cx: &Context, duplicate: Option<Duplicate>) -> Result<()> {
        let tables = self.tables().map(|table| &**table);
        duplicate.map_or(Ok(()), |duplicate| Err(violation::duplicate_key(cx, tables, &duplicate)))
    }

    /// Called between rows, to keep the memory that writes hold bounded.
    pub fn pace(&self, cx: &Context, writes: &mut Writes) -> Result<()> {
        cx.check_interrupts()?;
        if self.reentry != Reentry::None || writes.batch.is_full() || writes.batch.is_empty() {
            self.flush(cx, writes)?;
            checks::settle_early(cx)?;
        }
        Ok(())
    }

    /// The error that writing row by row would have met first: `error`, or a duplicate key before it.
    pub fn first_error(&self, cx: &Context, writes: &mut Writes, error: Error) -> Error {
        let is_about_data =
            ["21", "22", "23", "42501", "44"].iter().any(|class| error.code.as_str().starts_with(class));
        if is_about_data || error.is_raised { self.flush(cx, writes).err().unwrap_or(error) } else { error }
    }
}

impl Leaf {
    pub fn written(&self, row: Vec<Value>, new_key: Option<layout::Key>) -> Written {
        Written { table: self.table.relation.id, row: self.columns.backward(row), new_key, is_deleted: false }
    }

    /// Computes the generated columns of a new row, then tests the policies and the constraints.
    pub fn complete(&self, cx: &Context, row: &mut [Value], admit: Admit) -> Result<()> {
        self.table.generate(cx, row)?;
        admit(self, row)?;
        self.table.check(cx, row)
    }

    /// Stores a row that was [placed](Target::place) here.
    pub fn insert(&self, cx: &Context, batch: &mut Batch, row: Vec<Value>) -> Result<Written> {
        self.table.insert(cx, batch, &row).map(|key| self.written(row, Some(key)))
    }

    /// Replaces a locked row by one that belongs here, given in the root's layout.
    pub fn update(
        &self,
        cx: &Context,
        batch: &mut Batch,
        old: Version,
        row: Vec<Value>,
        admit: Admit,
    ) -> Result<Written> {
        let mut row = self.columns.forward(row, (old.table.space == self.table.space).then_some(old.row));
        self.complete(cx, &mut row, admit)?;
        self.table.update(cx, batch, old, &row).map(|key| self.written(row, key))
    }
}
