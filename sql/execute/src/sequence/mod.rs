//! Sequences.
//!
//! A sequence's counter is one row in a space of its own. A node reserves a range of values in a
//! transaction of its own, durable before any value is used, and hands them out in order, so the sessions
//! of one node see no gaps while nothing fails. `setval` voids every node's range before it returns.
//!
//! Creating or altering a sequence gives it a new space, which makes that transactional. Until the commit
//! nobody else can see the new counter, so the session keeps it, and writes it only then.

mod cache;
mod counter;
pub mod functions;

use std::sync::Arc;
use std::time::Duration;

use quorate_catalog::{Oid, Relation, Sequence, SpaceId};
use quorate_context::{Context, SessionState, layout};
use quorate_txn::TxnId;
use quorate_values::{Error, Result, bail, error};
use rustc_hash::FxHashMap;

pub use cache::Ranges;
pub use counter::Position;

use self::cache::{Attempt, Slot};
use self::counter::{Counter, KEY};

/// How long to pause, and how often, while a catalog that explains a missing counter is on its way.
const CATALOG_PAUSE: Duration = Duration::from_millis(10);
const CATALOG_PAUSES: usize = 1000;

/// What one session remembers of sequences. No rollback undoes it.
#[derive(Default)]
pub struct SessionSequences {
    current_values: FxHashMap<Oid, i64>,
    last_used: Option<Oid>,
    /// The counters that the transaction `creator` has made, with their sequences.
    new_counters: FxHashMap<SpaceId, (Oid, Position)>,
    creator: Option<TxnId>,
}

impl SessionSequences {
    /// Whether [`write_new_counters`] may have work to do.
    pub fn has_new_counters(&self) -> bool {
        !self.new_counters.is_empty()
    }

    fn new_counters(&mut self, transaction: TxnId) -> &mut FxHashMap<SpaceId, (Oid, Position)> {
        if self.creator.replace(transaction) != Some(transaction) {
            self.new_counters.clear();
        }
        &mut self.new_counters
    }
}

/// Applies `change` to the sequence's counter, if the running transaction made it.
fn with_new_counter<T>(
    cx: &Context,
    relation: &Relation,
    change: impl FnOnce(&mut Position) -> T,
) -> Option<T> {
    let mut session = of_session(cx.session()).borrow_mut();
    let (_, position) = session.new_counters(cx.transaction().id()).get_mut(&relation.space?)?;
    Some(change(position))
}

fn parameters(relation: &Relation) -> Result<&Sequence> {
    relation
        .sequence
        .as_ref()
        .ok_or_else(|| error!(WRONG_OBJECT_TYPE, "\"{}\" is not a sequence", relation.name))
}

fn find(cx: &Context, id: Oid) -> Result<&Arc<Relation>> {
    let relation = cx.catalog().relation(id).ok_or_else(|| match cx.catalog().index(id) {
        Some((_, index)) => error!(WRONG_OBJECT_TYPE, "\"{}\" is not a sequence", index.name),
        None => error!(UNDEFINED_TABLE, "relation with OID {id} does not exist"),
    })?;
    parameters(relation).map(|_| relation)
}

/// Makes an attempt on a sequence's shared counter, following it if a concurrent ALTER has moved it.
fn with_slot<T>(
    cx: &Context,
    relation: &Relation,
    attempt: impl Fn(&Slot, &Relation) -> Result<Attempt<T>>,
) -> Result<T> {
    let try_once = |relation: &Relation| {
        attempt(
            &cx.node().parts.get::<Ranges>().slot(cx, relation, layout::stored_space(relation)?),
            relation,
        )
    };
    if let Attempt::Done(outcome) = try_once(relation)? {
        return Ok(outcome);
    }
    for _ in 0..CATALOG_PAUSES {
        if let Attempt::Done(outcome) = try_once(find(&cx.nested(Vec::new())?, relation.id)?)? {
            return Ok(outcome);
        }
        cx.wait_for(tokio::time::sleep(CATALOG_PAUSE))?;
    }
    bail!(DATA_CORRUPTED, "sequence \"{}\" has no counter", relation.name)
}

fn used_up(relation: &Relation, sequence: &Sequence) -> Error {
    let (end, limit) =
        if sequence.increment > 0 { ("maximum", sequence.max) } else { ("minimum", sequence.min) };
    error!(
        SEQUENCE_GENERATOR_LIMIT_EXCEEDED,
        "nextval: reached {end} value of sequence \"{}\" ({limit})", relation.name
    )
}

fn require_writable(cx: &Context, relation: &Relation, function: &str) -> Result<()> {
    if cx.search_path().is_foreign(relation) {
        bail!(FEATURE_NOT_SUPPORTED, "cannot access temporary tables of other sessions");
    }
    if relation.is_temporary() { cx.require_present(function) } else { cx.require_writable(function) }
}

pub fn nextval(cx: &Context, id: Oid) -> Result<i64> {
    let relation = find(cx, id)?;
    require_writable(cx, relation, "nextval()")?;
    let sequence = parameters(relation)?;
    let own = with_new_counter(cx, relation, |position| {
        *position = position.next(sequence)?;
        Some(position.last_value)
    });
    let value = match own {
        Some(value) => value,
        None => with_slot(cx, relation, |slot, relation| slot.next(cx, parameters(relation)?))?,
    };
    let value = value.ok_or_else(|| used_up(relation, sequence))?;
    let mut session = of_session(cx.session()).borrow_mut();
    session.current_values.insert(id, value);
    session.last_used = Some(id);
    Ok(value)
}

pub fn setval(cx: &Context, id: Oid, position: Position) -> Result<()> {
    let relation = find(cx, id)?;
    require_writable(cx, relation, "setval()")?;
    let (Sequence { min, max, .. }, value) = (parameters(relation)?, position.last_value);
    if !(min..=max).contains(&&value) {
        let name = &relation.name;
        bail!(
            NUMERIC_VALUE_OUT_OF_RANGE,
            "setval: value {value} is out of bounds for sequence \"{name}\" ({min}..{max})"
        );
    }
    if with_new_counter(cx, relation, |own| *own = position).is_none() {
        with_slot(cx, relation, |slot, _| slot.set(cx, position))?;
    }
    if position.is_called {
        of_session(cx.session()).borrow_mut().current_values.insert(id, value);
    }
    Ok(())
}

pub fn currval(cx: &Context, id: Oid) -> Result<i64> {
    let name = &find(cx, id)?.name;
    let value = of_session(cx.session()).borrow().current_values.get(&id).copied();
    value.ok_or_else(|| {
        error!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "currval of sequence \"{name}\" is not yet defined in this session"
        )
    })
}

pub fn lastval(cx: &Context) -> Result<i64> {
    let last_used =
        of_session(cx.session()).borrow().last_used.filter(|&id| cx.catalog().relation(id).is_some());
    let Some(id) = last_used else {
        bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "lastval is not yet defined in this session");
    };
    quorate_context::access::require(cx, id, functions::READ)?;
    currval(cx, id)
}

/// `DISCARD SEQUENCES`.
pub fn discard(session: &SessionState) {
    let mut session = of_session(session).borrow_mut();
    session.current_values.clear();
    session.last_used = None;
}

/// A position that no value handed out lies beyond. It is exact if this node drew the last of them.
pub fn position(cx: &Context, relation: &Relation) -> Result<Position> {
    with_new_counter(cx, relation, |position| *position)
        .map_or_else(|| with_slot(cx, relation, |slot, _| slot.position(cx)), Ok)
}

/// Starts the counter of a sequence that this transaction has just given a new space.
pub fn create(cx: &Context, relation: &Relation, position: Position) -> Result<()> {
    let space = layout::stored_space(relation)?.id.0;
    of_session(cx.session())
        .borrow_mut()
        .new_counters(cx.transaction().id())
        .insert(space, (relation.id, position));
    Ok(())
}

/// Starts the counter of a sequence that this transaction has restored, at the furthest of these stored ones.
pub fn restore(cx: &Context, relation: &Relation, stored: &[bytes::Bytes]) -> Result<()> {
    let direction = i128::from(parameters(relation)?.increment.signum());
    let counters = stored.iter().map(|row| Counter::decode(row)).collect::<Result<Vec<_>>>()?;
    let positions = counters.iter().map(|counter| counter.reserved);
    match positions.max_by_key(|position| (i128::from(position.last_value) * direction, position.is_called)) {
        Some(furthest) => create(cx, relation, furthest),
        None => bail!(DATA_CORRUPTED, "the backup has no counter for sequence \"{}\"", relation.name),
    }
}

/// Ends the counter of a sequence that is about to get a new space, and returns how far it came.
pub fn retire(cx: &Context, relation: &Relation) -> Result<Position> {
    with_new_counter(cx, relation, |position| *position)
        .map_or_else(|| with_slot(cx, relation, |slot, _| slot.retire(cx)), Ok)
}

/// Writes the counters that this transaction made and has not since dropped, just before it commits.
pub(crate) fn write_new_counters(cx: &Context) -> Result<()> {
    let counters = std::mem::take(of_session(cx.session()).borrow_mut().new_counters(cx.transaction().id()));
    let writer = cx.nested(Vec::new())?;
    for (space, (id, position)) in counters {
        if let Some(relation) = writer.catalog().relation(id).filter(|relation| relation.space == Some(space))
        {
            writer.statement().put(layout::stored_space(relation)?, KEY, Counter::new(position).encode());
        }
    }
    writer.finish()
}

fn of_session(session: &SessionState) -> &std::cell::RefCell<SessionSequences> {
    session.parts.get()
}

/// Whether the transaction has counters to write before it commits.
#[inline]
pub fn has_new_counters(session: &SessionState) -> bool {
    session
        .parts
        .find::<std::cell::RefCell<SessionSequences>>()
        .is_some_and(|own| own.borrow().has_new_counters())
}
