//! Writes one row, with the triggers before and after it. Each function gives `None` if a trigger skips the row.

use quorate_catalog::{Operation, Timing};
use quorate_context::Context;
use quorate_context::layout::Key;
use quorate_plan::Reentry;
use quorate_values::{Error, Result, Value, error};

use super::call::{Occasion, call};
use super::prepared::{Candidate, TableTriggers, Triggers};
use super::queue::Queue;
use super::view;
use crate::write::policy::Admit;
use crate::write::reentry;
use crate::write::table::Version;
use crate::write::target::{Leaf, Target, Writes, Written};

/// The start of the names of the triggers by which PostgreSQL enforces foreign keys. A trigger whose name sorts before
/// this fires before the row's checks.
const FOREIGN_KEY_TRIGGERS: &str = "RI_ConstraintTrigger";

/// Like [`Target::insert`].
#[inline]
pub fn insert(
    target: &Target,
    cx: &Context,
    writes: &mut Writes,
    row: Vec<Value>,
    admit: Admit,
) -> Result<Option<Written>> {
    let Some(triggers) = &target.triggers else { return target.insert(cx, writes, row, admit).map(Some) };
    if target.root.view.is_some() {
        return view::write(cx, triggers, None, Some(row));
    }
    let Some((leaf, row)) = place(target, cx, writes, row, admit)? else { return Ok(None) };
    store(target, cx, writes, leaf, row).map(Some)
}

/// Like [`Target::place`].
#[inline]
pub fn place<'t>(
    target: &'t Target,
    cx: &Context,
    writes: &mut Writes,
    row: Vec<Value>,
    admit: Admit,
) -> Result<Option<(&'t Leaf, Vec<Value>)>> {
    let Some(triggers) = &target.triggers else { return target.place(cx, writes, row, admit).map(Some) };
    let is_routed = target.root.partitioning.is_some();
    if is_routed {
        target.check_bound(cx, &row)?;
    }
    let leaf = target.route(cx, writes, &row)?;
    let row = Triggered { target, triggers, cx }.arrive(leaf, leaf.columns.forward(row, None), admit)?;
    if let Some(row) = row.as_ref().filter(|_| !is_routed) {
        target.check_bound(cx, row)?;
    }
    Ok(row.map(|row| (leaf, row)))
}

/// Like [`Leaf::insert`].
#[inline]
pub fn store(
    target: &Target,
    cx: &Context,
    writes: &mut Writes,
    leaf: &Leaf,
    row: Vec<Value>,
) -> Result<Written> {
    let Some(triggers) = &target.triggers else { return leaf.insert(cx, &mut writes.batch, row) };
    let (triggered, new) = (Triggered { target, triggers, cx }, Some((leaf, &row[..])));
    let key = triggered.write(writes, Operation::Insert, None, new, |writes| {
        leaf.table.insert(cx, &mut writes.batch, &row).map(Some)
    })?;
    Ok(leaf.written(row, key))
}

/// Like [`Target::update`] for a target with triggers, and a row of `leaf` that something may have changed since it was
/// locked. `forbid_move` is called if the row is to go to another partition.
pub fn update(
    (target, triggers): (&Target, &Triggers),
    cx: &Context,
    writes: &mut Writes,
    (leaf, old): (&Leaf, Version),
    row: Vec<Value>,
    forbid_move: fn() -> Result<()>,
    admit: Admit,
) -> Result<Option<Written>> {
    let triggered = Triggered { target, triggers, cx };
    let row = leaf.columns.forward(row, Some(old.row));
    let Some(mut row) = triggered.before(leaf, Operation::Update, Some(old), Some(row))? else {
        return Ok(None);
    };
    if target.reentry != Reentry::None {
        // A trigger may have taken a key that an upsert had found free.
        writes.batch.forget_answers();
    }
    if !reentry::is_untouched(target.reentry, cx, old)? {
        return Ok(None);
    }
    if target.root.partitioning.is_some() || target.root.bound.is_some() {
        let in_root = leaf.columns.backward(row.clone());
        if !target.keeps(cx, &leaf.table, &in_root)? {
            forbid_move()?;
            return triggered.move_row(writes, (leaf, old), in_root, admit);
        }
    }
    leaf.complete(cx, &mut row, admit)?;
    let replace = |writes: &mut Writes| leaf.table.update(cx, &mut writes.batch, old, &row);
    let key = triggered.write(writes, Operation::Update, Some((leaf, old)), Some((leaf, &row)), replace)?;
    Ok(Some(leaf.written(row, key)))
}

/// Deletes a row as [`update`] replaces one.
pub fn delete(
    (target, triggers): (&Target, &Triggers),
    cx: &Context,
    writes: &mut Writes,
    (leaf, old): (&Leaf, Version),
) -> Result<Option<Written>> {
    let triggered = Triggered { target, triggers, cx };
    if !triggered.depart(leaf, old)? {
        return Ok(None);
    }
    triggered.remove(writes, Operation::Delete, (leaf, old))?;
    Ok(Some(Written { is_deleted: true, ..leaf.written(old.row.to_vec(), None) }))
}

/// A row, in the layout of its table.
type LeafRow<'a> = (&'a Leaf, &'a [Value]);

#[derive(Clone, Copy)]
struct Triggered<'a> {
    target: &'a Target,
    triggers: &'a Triggers,
    cx: &'a Context,
}

impl<'a> Triggered<'a> {
    fn of(self, leaf: &Leaf) -> Option<&'a TableTriggers> {
        self.triggers.of(leaf.table.relation.id)
    }

    /// Fires a row's `BEFORE` triggers. Returns the new row as they leave it, which for a deletion is empty.
    fn before(
        self,
        leaf: &Leaf,
        operation: Operation,
        old: Option<Version>,
        mut new: Option<Vec<Value>>,
    ) -> Result<Option<Vec<Value>>> {
        let (cx, table) = (self.cx, &*leaf.table.relation);
        for candidate in
            self.of(leaf).into_iter().flat_map(|it| it.matching(cx, (Timing::Before, true), operation))
        {
            let (old, keys) = (old.map(|old| old.row), [old.map(|old| old.key), None]);
            let occasion = Occasion { table, operation, old, new: new.as_deref(), keys };
            if !candidate.fires(cx, occasion)? {
                continue;
            }
            let Some(returned) = call(cx, candidate.trigger, occasion, &[])? else { return Ok(None) };
            if operation == Operation::Insert
                && candidate.trigger.parent.is_some()
                && !self.fits(leaf, &returned)?
            {
                return Err(moved_by_trigger(cx, candidate, leaf));
            }
            new = new.and(Some(returned));
        }
        Ok(Some(new.unwrap_or_default()))
    }

    fn fits(self, leaf: &Leaf, row: &[Value]) -> Result<bool> {
        self.target.keeps(self.cx, &leaf.table, &leaf.columns.backward(row.to_vec()))
    }

    /// Fires the `BEFORE` triggers of a row that has been routed to `leaf`, and completes it.
    fn arrive(self, leaf: &Leaf, row: Vec<Value>, admit: Admit) -> Result<Option<Vec<Value>>> {
        let Some(mut row) = self.before(leaf, Operation::Insert, None, Some(row))? else { return Ok(None) };
        leaf.complete(self.cx, &mut row, admit)?;
        let is_routed = self.target.root.partitioning.is_some();
        let mut fired = self
            .of(leaf)
            .into_iter()
            .flat_map(|it| it.matching(self.cx, (Timing::Before, true), Operation::Insert));
        if is_routed && fired.next().is_some() && !self.fits(leaf, &row)? {
            return Err(crate::write::violation::outside_partition(self.cx, &leaf.table.relation, &row));
        }
        Ok(Some(row))
    }

    /// Fires the `BEFORE` triggers of a row that is to leave `leaf`, and tells whether it may.
    fn depart(self, leaf: &Leaf, old: Version) -> Result<bool> {
        Ok(self.before(leaf, Operation::Delete, Some(old), None)?.is_some()
            && reentry::is_untouched(self.target.reentry, self.cx, old)?)
    }

    fn remove(self, writes: &mut Writes, operation: Operation, (leaf, old): (&Leaf, Version)) -> Result<()> {
        if operation == Operation::Update {
            writes.batch.strengthen_lock(old.table.space, old.key);
        }
        let delete = |writes: &mut Writes| leaf.table.delete(self.cx, &mut writes.batch, old).map(|()| None);
        self.write(writes, operation, Some((leaf, old)), None, delete).map(drop)
    }

    /// To row triggers, a move between partitions is a deletion and an insertion. `row` is in the root's layout.
    fn move_row(
        self,
        writes: &mut Writes,
        (from, old): (&Leaf, Version),
        row: Vec<Value>,
        admit: Admit,
    ) -> Result<Option<Written>> {
        let Self { target, cx, .. } = self;
        target.check_bound(cx, &row)?;
        if !self.depart(from, old)? {
            return Ok(None);
        }
        let to = target.route(cx, writes, &row)?;
        let row = self.arrive(to, to.columns.forward(row, None), admit)?;
        if !reentry::is_untouched(target.reentry, cx, old)? {
            return Ok(None);
        }
        let Some(row) = row else {
            return self.remove(writes, Operation::Update, (from, old)).map(|()| None);
        };
        let replace = |writes: &mut Writes| to.table.update(cx, &mut writes.batch, old, &row);
        let key = self.write(writes, Operation::Update, Some((from, old)), Some((to, &row)), replace)?;
        Ok(Some(to.written(row, key)))
    }

    /// Makes a change, adds it to the transition tables of the statement's `operation`, and queues its events.
    /// Like `change`, it gives the new row's key, unless that is the old one's.
    fn write(
        self,
        writes: &mut Writes,
        operation: Operation,
        old: Option<(&Leaf, Version)>,
        new: Option<LeafRow>,
        change: impl FnOnce(&mut Writes) -> Result<Option<Key>>,
    ) -> Result<Option<Key>> {
        let (cx, old_key) = (self.cx, old.map(|(_, old)| old.key));
        let old = old.map(|(leaf, old)| (leaf, old.row));
        let queue = writes.queue.clone().unwrap_or_else(|| Queue::of(cx));
        let occasions = match (old, new) {
            (Some((from, old)), Some((to, new))) if std::ptr::eq(from, to) => {
                [Some((to, Operation::Update, Some(old), Some(new))), None]
            }
            _ => [
                old.map(|(leaf, old)| (leaf, Operation::Delete, Some(old), None)),
                new.map(|(leaf, new)| (leaf, Operation::Insert, None, Some(new))),
            ],
        };
        let mut events = Vec::new();
        for (leaf, operation, old, new) in occasions.into_iter().flatten() {
            let occasion = Occasion { table: &leaf.table.relation, operation, old, new, keys: [None; 2] };
            let candidates =
                self.of(leaf).into_iter().flat_map(|it| it.matching(cx, (Timing::After, true), operation));
            events.extend(candidates.map(|candidate| (candidate, occasion)));
        }
        let is_early = |candidate: &Candidate| candidate.trigger.name.as_str() < FOREIGN_KEY_TRIGGERS;
        if events.iter().any(|(candidate, _)| is_early(candidate)) {
            self.queue_checks(writes, &queue)?;
        }
        let output = change(writes)?;
        let group = queue.groups().open(&self.target.root, operation);
        for (is_new, version) in [(false, old), (true, new)] {
            if let Some((leaf, row)) = version {
                queue.groups().capture(group, is_new, || leaf.columns.backward(row.to_vec()))?;
            }
        }
        for (candidate, occasion) in events {
            if candidate.fires(cx, occasion)? {
                if !is_early(&candidate) {
                    self.queue_checks(writes, &queue)?;
                }
                let keys = [occasion.old.and(old_key), occasion.new.and(output.as_deref().or(old_key))];
                queue.push_event(cx, candidate.trigger, Occasion { keys, ..occasion }, group)?;
            }
        }
        Ok(output)
    }

    /// Puts the checks of the rows written so far into the queue.
    fn queue_checks(self, writes: &mut Writes, queue: &Queue) -> Result<()> {
        if writes.batch.holds_checks() {
            self.target.flush(self.cx, writes)?;
        }
        queue.take_checks(self.cx)
    }
}

fn moved_by_trigger(cx: &Context, candidate: Candidate, leaf: &Leaf) -> Error {
    let (trigger, table) = (&candidate.trigger.name, &leaf.table.relation);
    let schema = cx.catalog().schema(table.schema).map_or("", |schema| &schema.name);
    error!(
        FEATURE_NOT_SUPPORTED,
        "moving row to another partition during a BEFORE FOR EACH ROW trigger is not supported"
    )
    .with_detail(format!(
        "Before executing trigger \"{trigger}\", the row was to be in partition \"{schema}.{}\".",
        table.name
    ))
}
