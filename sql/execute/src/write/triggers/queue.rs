//! What waits for the end of a statement that has `AFTER` triggers: their events, and the checks between them.
//!
//! PostgreSQL enforces foreign keys by triggers, so a row's checks and actions come after the triggers of the rows
//! before it, and before its own. The checks that are pending therefore enter the queue ahead of each event, and only
//! those with no event between them run as one batch. What an action writes goes to the end of the queue.

use std::cell::{RefCell, RefMut};
use std::rc::Rc;

use quorate_catalog::{Oid, Trigger};
use quorate_context::{Context, TableUse};
use quorate_values::{Error, Result, Value};
use rustc_hash::FxHashMap;

use super::call::{self, Occasion};
use super::event::Event;
use super::transition::{GroupVersion, Groups};
use crate::RowStore;
use crate::write::checks::{self, Check, Checks};

/// How many entries are searched for references that can be tested together.
const LOOKAHEAD_ENTRIES: usize = 2048;

/// A kind of check, its constraint, and a chunk of such checks; or [`Check::Trigger`], a trigger, and one event.
type Entry = (Check, Oid, Vec<u8>);

/// It keeps `work_mem` in memory, and the rest in a temporary file.
pub struct Queue {
    entries: RefCell<RowStore>,
    groups: RefCell<Groups>,
}

#[derive(Default)]
struct StatementQueue(RefCell<Option<Rc<Queue>>>);

impl Queue {
    /// The queue of a statement, which is made on first use.
    pub fn of(cx: &Context) -> Rc<Self> {
        checks::check_at_finish(cx);
        let memory = cx.settings().work_mem;
        let new =
            || Self { entries: RowStore::with_memory(3, memory).into(), groups: Groups::new(memory).into() };
        cx.parts().get::<StatementQueue>().0.borrow_mut().get_or_insert_with(|| Rc::new(new())).clone()
    }

    #[inline]
    pub fn exists(cx: &Context) -> bool {
        cx.parts().find::<StatementQueue>().is_some_and(|queue| queue.0.borrow().is_some())
    }

    pub(super) fn groups(&self) -> RefMut<'_, Groups> {
        self.groups.borrow_mut()
    }

    fn push(&self, check: Check, id: Oid, bytes: &[u8]) -> Result<()> {
        self.entries.borrow_mut().push([Value::Int(check as i64), id.into(), bytes.into()].into_iter())
    }

    pub(super) fn push_event(
        &self,
        cx: &Context,
        trigger: &Trigger,
        occasion: Occasion,
        group: GroupVersion,
    ) -> Result<()> {
        call::note_activity(cx);
        self.push(Check::Trigger, trigger.id, &Event::encode(occasion, group)?)
    }

    fn push_checks(&self, checks: Checks) -> Result<()> {
        checks.into_chunks().try_for_each(|(check, id, chunk)| self.push(check, id, &chunk))
    }

    /// Takes over the checks that are pending in a context.
    pub(super) fn take_checks(&self, cx: &Context) -> Result<()> {
        let checks = std::mem::take(&mut *checks::pending(cx));
        self.push_checks(checks)
    }

    fn len(&self) -> usize {
        self.entries.borrow().len()
    }

    fn entry(&self, position: usize) -> Result<Entry> {
        let entry = self.entries.borrow().read(position, |row| {
            Some((
                *Check::ALL.get(row[0].as_int()? as usize)?,
                row[1].as_int()? as Oid,
                row[2].as_bytes()?.to_vec(),
            ))
        })?;
        entry.ok_or_else(|| Error::internal("a queued event is unreadable"))
    }
}

/// Runs a transaction's deferred events and checks in the order given, apart from those that must wait longer.
pub fn fire_in_order<'a>(
    cx: &Context,
    entries: impl Iterator<Item = (Check, Oid, &'a [u8])>,
    is_deferred: &dyn Fn(&Context, Check, Oid) -> bool,
) -> Result<()> {
    let queue = Queue::of(cx);
    for (check, id, bytes) in entries {
        // The events no longer count as pending, and yet a trigger must not alter the tables that they describe.
        let table = cx.catalog().container(id).map(|table| TableUse { table: table.id(), writes: false });
        cx.mark_in_use(table);
        queue.push(check, id, bytes)?;
    }
    drain(cx, Checks::default(), is_deferred)
}

/// Works through the statement's queue, with `last` at its end, until nothing is left.
pub fn drain(cx: &Context, last: Checks, is_deferred: &dyn Fn(&Context, Check, Oid) -> bool) -> Result<()> {
    let (queue, mut references, mut position) = (Queue::of(cx), Lookahead::default(), 0);
    queue.push_checks(last)?;
    while position < queue.len() {
        cx.check_interrupts()?;
        match queue.entry(position)? {
            (check, id, bytes) if is_deferred(cx, check, id) => {
                if check == Check::Trigger {
                    // At commit it would run with the privileges of whoever only happened to reach the owner's code.
                    cx.forbid_as_owner("fire deferred trigger")?;
                }
                checks::defer(cx, check, id, bytes)?
            }
            (Check::Trigger, id, bytes) => fire(cx, &queue, id, &Event::decode(&bytes)?)?,
            (Check::Reference, id, _) if references.hold(cx, &queue, id, position)? => {}
            (check, id, chunk) => queue.push_checks(checks::run_encoded(cx, check, id, &chunk)?)?,
        }
        position += 1;
    }
    cx.parts().get::<StatementQueue>().0.take();
    Ok(())
}

fn fire(statement: &Context, queue: &Queue, id: Oid, event: &Event) -> Result<()> {
    // A foreign key's action may have had a newer catalog than its statement.
    let cx = statement.nested(Vec::new())?;
    // A trigger that has been dropped still fires for the statement that was running then, but not at commit.
    let is_callable = |(_, trigger): &(_, &Trigger)| {
        trigger.function.user().is_none_or(|function| cx.catalog().function(function).is_some())
    };
    let found = cx.catalog().trigger(id).or_else(|| statement.catalog().trigger(id).filter(is_callable));
    let Some((table, trigger)) = found else { return Ok(()) };
    if !trigger.for_each_row && queue.groups().is_outdated(event.group) {
        return Ok(());
    }
    let (old, new) = if trigger.for_each_row { event.rows() } else { (None, None) };
    let tables = queue.groups().show(event.group, trigger);
    call::call(
        &cx,
        trigger,
        Occasion { table, operation: event.operation, old, new, keys: event.keys() },
        &tables,
    )?;
    cx.finish()
}

/// Tests references ahead of their turn, so that events between them do not cost a round trip for each row. Only
/// success counts: a parent that is found stays, while one that is missing may yet be inserted by a trigger.
#[derive(Default)]
struct Lookahead {
    /// For each foreign key, the end of the entries that were tested, and whether they all had parents.
    tested: FxHashMap<Oid, (usize, bool)>,
}

impl Lookahead {
    fn hold(&mut self, cx: &Context, queue: &Queue, key: Oid, position: usize) -> Result<bool> {
        if let Some(&(_, hold)) = self.tested.get(&key).filter(|(end, _)| position < *end) {
            return Ok(hold);
        }
        let (mut references, mut end) = (Vec::new(), position);
        while end < queue.len().min(position + LOOKAHEAD_ENTRIES) && references.len() < checks::CHUNK_BYTES {
            let (check, id, chunk) = queue.entry(end)?;
            if (check, id) == (Check::Reference, key) {
                references.extend(chunk);
            }
            end += 1;
        }
        let hold = checks::all_have_parents(cx, key, &references)?;
        self.tested.insert(key, (end, hold));
        Ok(hold)
    }
}
