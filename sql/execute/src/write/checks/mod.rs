//! Constraints that are tested after the rows are written: foreign keys, deferrable unique keys and exclusions.
//!
//! Writes queue [`Check`]s, which run in batches when the statement ends, or at commit if deferred. What
//! a referential action writes queues more, for the next round, so cascades never recurse.
//!
//! Foreign keys hold under concurrency because of two rules. Whoever writes a reference holds a KEY SHARE
//! lock on the parent row until commit. Whoever removes a key first takes the lock that conflicts with
//! it, and only then looks for children, with a new snapshot at any isolation level.

mod children;
mod deferred;
mod link;
mod parents;
mod referential_action;
mod unique;

use std::cell::{RefCell, RefMut};
use std::collections::BTreeMap;

use quorate_catalog::{Catalog, Oid, Relation};
use quorate_context::Context;
use quorate_context::layout::positions;
use quorate_values::encoding::row;
use quorate_values::{Result, Value, bail};

pub use children::validate_detach;
pub(super) use deferred::defer;
pub use deferred::{Deferred, forbid_pending_checks, run_deferred, set_constraints};
pub use parents::validate_foreign_key;

use self::link::{Link, columns_in};
use super::lock::in_substatement;
use super::table::Version;
use super::triggers::{self, Queue};

/// How many bytes of checks run together.
pub(super) const CHUNK_BYTES: usize = 256 << 10;
/// How many bytes of checks a statement, and then a transaction, may have waiting.
const MAX_WAITING_BYTES: usize = 512 << 20;

/// What to test for a constraint, and the values that each such test carries. They run in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Check {
    /// A parent was deleted: its key.
    Deleted,
    /// A parent's key changed: the old key and the new.
    Rekeyed,
    /// A child was written: its row key and the key it refers to.
    Reference,
    /// A [`Reference`](Self::Reference) that was tried early and had no parent yet.
    Dangling,
    /// An entry was added to a deferrable unique index: the start of its key.
    Unique,
    /// A row was written that an exclusion constraint applies to: its key.
    Exclusion,
    /// An `AFTER` trigger is to fire: one event, under the trigger's id. It waits in a [`Queue`], never in [`Checks`].
    Trigger,
}

impl Check {
    pub const ALL: [Self; 7] = [
        Self::Deleted,
        Self::Rekeyed,
        Self::Reference,
        Self::Dangling,
        Self::Unique,
        Self::Exclusion,
        Self::Trigger,
    ];
}

/// Checks that wait, row-encoded in chunks, by kind and constraint.
#[derive(Clone, Default)]
pub struct Checks {
    groups: BTreeMap<(Check, Oid), Vec<Vec<u8>>>,
    bytes: usize,
    reference_bytes: usize,
}

fn check_room(bytes: usize) -> Result<()> {
    if bytes > MAX_WAITING_BYTES {
        bail!(
            PROGRAM_LIMIT_EXCEEDED,
            "more than {} MB of constraint checks and trigger events are pending",
            MAX_WAITING_BYTES >> 20
        );
    }
    Ok(())
}

impl Checks {
    pub(super) fn add<'a>(
        &mut self,
        check: Check,
        constraint: Oid,
        values: impl IntoIterator<Item = &'a Value>,
    ) -> Result<()> {
        self.append(check, constraint, |chunk| row::encode(values, chunk))
    }

    fn append(&mut self, check: Check, constraint: Oid, write: impl FnOnce(&mut Vec<u8>)) -> Result<()> {
        let chunks = self.groups.entry((check, constraint)).or_default();
        let mut chunk = chunks.pop_if(|last| last.len() < CHUNK_BYTES).unwrap_or_default();
        let before = chunk.len();
        write(&mut chunk);
        self.bytes += chunk.len() - before;
        if check == Check::Reference {
            self.reference_bytes += chunk.len() - before;
        }
        chunks.push(chunk);
        check_room(self.bytes)
    }

    pub(super) fn into_chunks(self) -> impl Iterator<Item = (Check, Oid, Vec<u8>)> {
        let groups = self.groups.into_iter();
        groups.flat_map(|((check, id), chunks)| chunks.into_iter().map(move |chunk| (check, id, chunk)))
    }

    pub(super) fn absorb(&mut self, other: Checks) -> Result<()> {
        other.into_chunks().try_for_each(|(check, id, chunk)| self.append(check, id, |out| out.extend(chunk)))
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.groups.is_empty()
    }
}

/// Runs the checks and fires the triggers that a statement queued, apart from those that are deferred.
pub fn finish_statement(cx: &Context) -> Result<()> {
    let checks = std::mem::take(&mut *pending(cx));
    run(cx, checks, deferred::is_deferred)
}

fn run(cx: &Context, mut round: Checks, is_deferred: impl Fn(&Context, Check, Oid) -> bool) -> Result<()> {
    while !round.is_empty() && !Queue::exists(cx) {
        for (check, constraint, chunk) in std::mem::take(&mut round).into_chunks() {
            if is_deferred(cx, check, constraint) {
                deferred::defer(cx, check, constraint, chunk)?;
                continue;
            }
            round.absorb(run_encoded(cx, check, constraint, &chunk)?)?;
        }
    }
    if Queue::exists(cx) { triggers::drain(cx, round, &is_deferred) } else { Ok(()) }
}

/// Runs a chunk of checks for the statement of `cx`, and returns those that its actions call for.
pub(super) fn run_encoded(cx: &Context, check: Check, constraint: Oid, chunk: &[u8]) -> Result<Checks> {
    let values = row::decode(chunk)?;
    in_substatement(cx, |inner| {
        run_chunk(inner, cx, check, constraint, &values).map(|()| std::mem::take(&mut *pending(inner)))
    })
}

/// Whether every reference of a chunk has a parent, which is then locked.
pub(super) fn all_have_parents(cx: &Context, constraint: Oid, chunk: &[u8]) -> Result<bool> {
    let values = row::decode(chunk)?;
    in_substatement(cx, |cx| match Link::find(cx.catalog(), constraint) {
        Some(link) => Ok(parents::dangling(cx, link, &values)?.is_empty()),
        None => Ok(true),
    })
}

fn run_chunk(
    cx: &Context,
    statement: &Context,
    check: Check,
    constraint: Oid,
    values: &[Value],
) -> Result<()> {
    match (check, Link::find(cx.catalog(), constraint)) {
        (Check::Unique, _) => unique::check(cx, constraint, values),
        (Check::Exclusion, _) => super::exclusion::check_written(cx, constraint, values),
        // The transaction has since dropped the constraint.
        (_, None) | (Check::Trigger, _) => Ok(()),
        (Check::Reference | Check::Dangling, Some(link)) => parents::check(cx, link, values),
        (Check::Deleted | Check::Rekeyed, Some(link)) => {
            referential_action::run(cx, statement, link, check, values)
        }
    }
}

/// Tries the references that a long statement has queued, keeping only those without a parent so far.
///
/// A parent that is found stays: it is locked, and if this transaction removes it, that is checked too.
pub(super) fn settle_early(cx: &Context) -> Result<()> {
    if cx.parts().find::<RefCell<Checks>>().is_none_or(|checks| checks.borrow().reference_bytes < CHUNK_BYTES)
    {
        return Ok(());
    }
    let waiting = std::mem::take(&mut *pending(cx));
    for ((check, constraint), chunks) in waiting.groups {
        if check != Check::Reference {
            let mut checks = pending(cx);
            checks.bytes += chunks.iter().map(Vec::len).sum::<usize>();
            checks.groups.entry((check, constraint)).or_default().extend(chunks);
            continue;
        }
        for chunk in chunks {
            let values = row::decode(&chunk)?;
            let dangling = in_substatement(cx, |cx| match Link::find(cx.catalog(), constraint) {
                Some(link) => parents::dangling(cx, link, &values),
                None => Ok(Vec::new()),
            })?;
            dangling
                .into_iter()
                .try_for_each(|values| pending(cx).add(Check::Dangling, constraint, values))?;
        }
    }
    Ok(())
}

/// One end of a foreign key, in the layout of one table.
struct End {
    constraint: Oid,
    columns: Vec<usize>,
    match_full: bool,
    /// On the parent's side, whether the key names a partitioned table above this one.
    names_ancestor: bool,
}

impl End {
    fn values<'a>(&'a self, row: &'a [Value]) -> impl Iterator<Item = &'a Value> {
        self.columns.iter().map(move |&position| &row[position])
    }

    /// Whether a row with these NULLs neither needs a parent nor can be one.
    fn is_exempt(&self, row: &[Value]) -> bool {
        if self.match_full {
            self.values(row).all(Value::is_null)
        } else {
            self.values(row).any(Value::is_null)
        }
    }
}

/// The foreign keys that concern the rows of one table.
pub(super) struct ForeignKeys {
    as_child: Vec<End>,
    as_parent: Vec<End>,
}

impl ForeignKeys {
    pub fn new(catalog: &Catalog, table: &Relation) -> Result<Self> {
        let is_enforced = |id| !table.disabled_foreign_keys.contains(&id);
        let as_child = table.foreign_keys().filter(|(constraint, _)| is_enforced(constraint.id)).map(
            |(constraint, key)| End {
                constraint: constraint.id,
                columns: positions(&key.columns),
                match_full: key.match_full,
                names_ancestor: false,
            },
        );
        let as_parent =
            Link::all_to(catalog, table).filter(|link| is_enforced(link.constraint.id)).map(|link| {
                let columns = columns_in(table, link.parent, &link.key.referenced_columns)?;
                Ok(End {
                    constraint: link.constraint.id,
                    columns,
                    match_full: false,
                    names_ancestor: link.parent.id != table.id,
                })
            });
        Ok(Self { as_child: as_child.collect(), as_parent: as_parent.collect::<Result<_>>()? })
    }

    /// Queues the checks that an insert, update or delete calls for.
    pub fn note_change(cx: &Context, old: Option<Version>, new: Option<Version>) -> Result<()> {
        if cx.settings().is_replica {
            return Ok(());
        }
        old.map_or(Ok(()), |old| Self::note_parent_change(cx, old, new))?;
        let Some(new) = new else { return Ok(()) };
        let old = old.filter(|old| old.table.space == new.table.space);
        for end in new.table.foreign_keys.as_child.iter().filter(|end| !end.is_exempt(new.row)) {
            if old.is_none_or(|old| end.values(old.row).ne(end.values(new.row))) {
                let row_key = Value::from(new.key);
                pending(cx).add(
                    Check::Reference,
                    end.constraint,
                    [&row_key].into_iter().chain(end.values(new.row)),
                )?;
            }
        }
        Ok(())
    }

    fn note_parent_change(cx: &Context, old: Version, new: Option<Version>) -> Result<()> {
        for end in old.table.foreign_keys.as_parent.iter().filter(|end| !end.is_exempt(old.row)) {
            // A row that leaves a partition which is itself referenced counts as deleted.
            let successor = new.and_then(|new| {
                let ends = &new.table.foreign_keys.as_parent;
                ends.iter().find(|other| other.constraint == end.constraint).map(|other| (other, new.row))
            });
            let old_key = || end.values(old.row);
            match successor {
                None if new.is_some() && end.names_ancestor => bail!(
                    FEATURE_NOT_SUPPORTED,
                    "cannot move tuple across partitions when a non-root ancestor of the source partition is directly referenced in a foreign key"
                ),
                None => pending(cx).add(Check::Deleted, end.constraint, old_key())?,
                Some((other, row))
                    if old_key().zip(other.values(row)).all(|(old, new)| old.is_identical(new)) => {}
                Some((other, row)) => {
                    pending(cx).add(Check::Rekeyed, end.constraint, old_key().chain(other.values(row)))?;
                }
            }
        }
        Ok(())
    }
}

/// The checks that wait for the statement to end.
pub(super) fn pending(cx: &Context) -> RefMut<'_, Checks> {
    check_at_finish(cx);
    cx.parts().get::<RefCell<Checks>>().borrow_mut()
}

#[inline]
pub(super) fn check_at_finish(cx: &Context) {
    cx.finish_with(
        |cx| if pending(cx).is_empty() && !Queue::exists(cx) { Ok(()) } else { finish_statement(cx) },
    );
}
