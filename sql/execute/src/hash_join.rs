//! Hash joins.
//!
//! If the inner rows outgrow their budget, both inputs are sorted by key, and are then joined in parts:
//! each a run of inner keys that fits, with the outer rows that sort before the next part.

use std::rc::Rc;

use quorate_plan::{Join, JoinKind, KeyFilter, PlanNode, Scalar, Slot};
use quorate_values::{Error, Result, Value};

use super::batch::TableWriter;
use super::key_table::KeyTable;
use super::spill::encode_key;
use super::{Demand, EVERY_ROW, Operator, RowStore, Rows, Run, Sorted, Sorter, key_filter, rehearsal};

pub(super) const END: u32 = u32::MAX;

/// Inner rows by key.
pub(super) struct Table {
    keys: KeyTable,
    /// The first and last row of each key, and the next row with the same key as each row.
    chains: Vec<(u32, u32)>,
    links: Vec<u32>,
    rows: RowStore,
}

impl Table {
    fn of_join(join: &Join, run: &Run) -> Table {
        Table::new(join.keys.inner.len(), &join.carried[1], run)
    }

    pub fn new(key_width: usize, slots: &[Slot], run: &Run) -> Table {
        let mut budget = run.budget();
        budget.bytes = budget.hash_bytes();
        let rows = RowStore::new(slots.len(), budget);
        Table { keys: KeyTable::new(key_width), chains: Vec::new(), links: Vec::new(), rows }
    }

    /// Adds the inner row that is in its slots.
    pub fn add(&mut self, key: &[Value], slots: &[Slot], run: &Run) -> Result<()> {
        let row = self.links.len() as u32;
        match self.keys.insert(key) {
            (_, true) => self.chains.push((row, row)),
            (key, false) => self.links[std::mem::replace(&mut self.chains[key].1, row) as usize] = row,
        }
        self.links.push(END);
        self.rows.push(run.saved(slots))
    }

    /// The memory that cannot spill.
    pub fn key_bytes(&self) -> usize {
        self.keys.bytes() + size_of_val(&self.chains[..]) + size_of_val(&self.links[..])
    }

    fn is_full(&self, run: &Run) -> bool {
        let bytes = self.key_bytes() + self.rows.bytes();
        // The rows of one key cannot be split; the row store spills them itself.
        self.keys.len() > 1 && bytes > run.budget().hash_bytes()
    }

    #[inline]
    pub fn first_match(&self, key: &[Value]) -> u32 {
        if key.iter().any(Value::is_null) {
            return END;
        }
        self.keys.find(key).map_or(END, |key| self.chains[key].0)
    }

    #[inline]
    pub fn next_match(&self, row: u32) -> u32 {
        self.links[row as usize]
    }

    #[inline]
    pub fn restore(&self, row: usize, slots: &[Slot], run: &mut Run) -> Result<()> {
        self.rows.read(row, |values| run.restore(slots, values))
    }
}

/// Sorts rows by their join keys.
struct Overflow {
    sorter: Sorter,
    key: Vec<u8>,
    payload: Vec<u8>,
}

impl Overflow {
    fn new(run: &Run) -> Overflow {
        Overflow { sorter: Sorter::within(run.budget(), None), key: Vec::new(), payload: Vec::new() }
    }

    fn add(&mut self, key: &[Value], slots: &[Slot], run: &Run) -> Result<()> {
        encode_key(key, &mut self.key)?;
        run.pack(key, slots, &mut self.payload)?;
        self.sorter.push(&self.key, &self.payload)
    }

    /// Adds the rest of `rows`.
    fn drain(&mut self, mut rows: Rows, keys: &[Scalar], slots: &[Slot], run: &mut Run) -> Result<()> {
        let mut key = Vec::new();
        while rows.next(run)? {
            run.evaluate_all(keys, &mut key)?;
            self.add(&key, slots, run)?;
        }
        Ok(())
    }

    fn add_table(&mut self, table: Table, join: &Join, run: &mut Run) -> Result<()> {
        for (key, &(mut row, _)) in table.chains.iter().enumerate() {
            while row != END {
                table.restore(row as usize, &join.carried[1], run)?;
                self.add(table.keys.key(key), &join.carried[1], run)?;
                row = table.links[row as usize];
            }
        }
        Ok(())
    }
}

/// All the inner rows: in the table if they fit, or else all in the overflow.
pub(super) struct Inner {
    table: Rc<Table>,
    overflow: Option<Overflow>,
    /// Why a row's key could not be computed, which is an error only if there is an outer row to compare it with.
    failure: Option<Error>,
}

impl Inner {
    /// Encodes the rows for a lock site. Returns false if they are incomplete, too many, or so few that
    /// nothing is scanned.
    pub fn write(&self, join: &Join, writer: &mut TableWriter) -> Result<bool> {
        let Table { keys, chains, links, rows } = &*self.table;
        if self.overflow.is_some()
            || self.failure.is_some()
            || (links.is_empty() && !join.kind.keeps_unmatched_outer())
        {
            return Ok(false);
        }
        for (key, &(first, _)) in chains.iter().enumerate() {
            let next = |&row: &u32| {
                Some(links[row as usize]).filter(|&next| next != END && !join.kind.stops_at_match())
            };
            let chain = std::iter::successors(Some(first), next);
            let mut fits = writer.key(keys.key(key), chain.clone().count());
            for row in chain {
                rows.read(row as usize, |values| fits = fits && writer.row(values))?;
            }
            if !fits {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Keeps the rows until their join starts.
    pub fn leave_for(self, join: &Join, run: &mut Run) {
        run.shared().built.insert(std::ptr::from_ref(join).addr(), self);
    }
}

enum Outer<'p> {
    Streaming(Rows<'p>),
    Sorted { outer: Sorted, inner: Sorted },
    Ended,
}

struct HashJoin<'p> {
    join: &'p Join,
    outer: Outer<'p>,
    table: Rc<Table>,
    /// Which inner rows have matched, if the others must be returned.
    matched: Vec<bool>,
    key: Vec<Value>,
    phase: Phase,
}

#[derive(Clone, Copy)]
enum Phase {
    NeedsOuter,
    Matching {
        candidate: u32,
        is_matched: bool,
    },
    /// The outer rows for this table are done. Holds the next inner row to consider.
    Unmatched(usize),
}

/// An input's rows, for each of which `keys` will be computed. A key may be a subquery.
fn keyed_rows<'p>(
    keys: &'p [Scalar],
    demand: Demand,
    input: &'p PlanNode,
    run: &mut Run,
) -> Result<Rows<'p>> {
    let rows = super::start_for(demand, input, run)?;
    Ok(rehearsal::for_values(keys.iter(), input, rows, run))
}

pub(super) fn start<'p>(
    join: &'p Join,
    inputs: &'p [PlanNode],
    demand: Demand,
    run: &mut Run,
) -> Result<Rows<'p>> {
    let address = std::ptr::from_ref(join).addr();
    let kept = if join.keeps_table { run.shared().hash_tables.get(&address).cloned() } else { None };
    let left = run.shared.as_mut().and_then(|shared| shared.built.remove(&address));
    let Inner { table, overflow, failure } = match (kept, left) {
        (Some(table), _) => Inner { table, overflow: None, failure: None },
        (None, Some(inner)) => inner,
        (None, None) => build(join, &inputs[1], run)?,
    };
    if let Some(error) = failure {
        let has_outer = super::start(&inputs[0], run)?.next(run)?;
        return if has_outer { Err(error) } else { Ok(super::stream::values(&[], &[])) };
    }
    if join.keeps_table && overflow.is_none() {
        run.shared().hash_tables.insert(address, table.clone());
    }
    let outer = match overflow {
        None if table.links.is_empty() && !join.kind.keeps_unmatched_outer() => Outer::Ended,
        None => Outer::Streaming(keyed_rows(&join.keys.outer, demand, &inputs[0], run)?),
        Some(inner) => {
            let mut outer = Overflow::new(run);
            outer.drain(super::start(&inputs[0], run)?, &join.keys.outer, &join.carried[0], run)?;
            Outer::Sorted { outer: outer.sorter.into_sorted()?, inner: inner.sorter.into_sorted()? }
        }
    };
    let key = vec![Value::Null; join.keys.outer.len()];
    let mut joining =
        HashJoin { join, outer, table: table.clone(), matched: Vec::new(), key, phase: Phase::NeedsOuter };
    joining.use_table(table);
    Ok(Box::new(joining))
}

pub(super) fn build(join: &Join, inner: &PlanNode, run: &mut Run) -> Result<Inner> {
    let inner = read_inner(join, inner, run)?;
    let (keys, is_whole) = (&inner.table.keys, inner.overflow.is_none() && inner.failure.is_none());
    for KeyFilter { position, slot } in &join.key_filters {
        let values = (0..keys.len()).map(|number| &keys.key(number)[*position]);
        run.set(*slot, if is_whole { key_filter::of(values) } else { Value::Null });
    }
    Ok(inner)
}

fn read_inner(join: &Join, inner: &PlanNode, run: &mut Run) -> Result<Inner> {
    let (mut rows, mut table, mut key) =
        (keyed_rows(&join.keys.inner, EVERY_ROW, inner, run)?, Table::of_join(join, run), Vec::new());
    while rows.next(run)? {
        match run.evaluate_all(&join.keys.inner, &mut key) {
            Err(error) if can_postpone(join, &error) => {
                return Ok(Inner { table: Rc::new(table), overflow: None, failure: Some(error) });
            }
            outcome => outcome?,
        }
        if join.kind.keeps_unmatched_inner() || !key.iter().any(Value::is_null) {
            table.add(&key, &join.carried[1], run)?;
        }
        if table.is_full(run) {
            let last_read: Vec<Value> = run.saved(&join.carried[1]).collect();
            let mut overflow = Overflow::new(run);
            overflow.add_table(table, join, run)?;
            run.restore(&join.carried[1], &last_read);
            overflow.drain(rows, &join.keys.inner, &join.carried[1], run)?;
            return Ok(Inner {
                table: Rc::new(Table::of_join(join, run)),
                overflow: Some(overflow),
                failure: None,
            });
        }
    }
    Ok(Inner { table: Rc::new(table), overflow: None, failure: None })
}

/// Whether the join has no rows without outer ones, and the failure of its key left nothing half done.
#[cold]
fn can_postpone(join: &Join, error: &Error) -> bool {
    let runs_query = |part: &Scalar| {
        matches!(part, Scalar::Subquery(_)) || matches!(part, Scalar::Apply(it, _) if it.routine().is_some())
    };
    error.code.as_str().starts_with("22")
        && !join.kind.keeps_unmatched_inner()
        && !join.keys.inner.iter().any(|key| key.any(&mut |part| runs_query(part)))
}

impl HashJoin<'_> {
    fn use_table(&mut self, table: Rc<Table>) {
        self.matched =
            vec![false; if self.join.kind.keeps_unmatched_inner() { table.links.len() } else { 0 }];
        (self.table, self.phase) = (table, Phase::NeedsOuter);
    }

    /// Takes an outer row that belongs to the current table, and finds its first candidate.
    #[inline]
    fn next_outer(&mut self, run: &mut Run) -> Result<Option<u32>> {
        match &mut self.outer {
            Outer::Streaming(rows) => {
                if rows.next(run)? {
                    return Ok(Some(
                        self.table.first_match(run.values(&self.join.keys.outer, &mut self.key)?),
                    ));
                }
                Ok(None)
            }
            Outer::Sorted { outer, inner } => {
                let is_before_next_part =
                    |(key, _): &(&[u8], &[u8])| inner.peek().is_none_or(|(next, _)| *key < next);
                let Some((_, packed)) = outer.peek().filter(is_before_next_part) else { return Ok(None) };
                run.unpack(packed, &mut self.key, &self.join.carried[0])?;
                outer.advance()?;
                Ok(Some(self.table.first_match(&self.key)))
            }
            Outer::Ended => Ok(None),
        }
    }

    /// Loads the next run of sorted inner rows, if there is one.
    fn next_part(&mut self, run: &mut Run) -> Result<bool> {
        let Outer::Sorted { inner, .. } = &mut self.outer else { return Ok(false) };
        let (mut table, mut last_key) = (Table::of_join(self.join, run), Vec::new());
        while let Some((key, packed)) =
            inner.peek().filter(|(key, _)| *key == last_key || !table.is_full(run))
        {
            run.check_interrupts()?;
            key.clone_into(&mut last_key);
            run.unpack(packed, &mut self.key, &self.join.carried[1])?;
            table.add(&self.key, &self.join.carried[1], run)?;
            inner.advance()?;
        }
        let has_rows = !table.links.is_empty();
        self.use_table(Rc::new(table));
        Ok(has_rows)
    }
}

impl Operator for HashJoin<'_> {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        let join = self.join;
        loop {
            match self.phase {
                Phase::NeedsOuter => {
                    let first = self.next_outer(run)?;
                    self.phase = first.map_or(Phase::Unmatched(0), |candidate| Phase::Matching {
                        candidate,
                        is_matched: false,
                    });
                }
                Phase::Matching { candidate: END, is_matched } => {
                    self.phase = Phase::NeedsOuter;
                    if !is_matched && join.kind.keeps_unmatched_outer() {
                        run.clear(&join.carried[1]);
                        return Ok(true);
                    }
                }
                Phase::Matching { candidate, is_matched } => {
                    run.check_interrupts()?;
                    self.table.restore(candidate as usize, &join.carried[1], run)?;
                    let matches = run.all_hold(&join.conditions)?;
                    let next = if matches && join.kind.stops_at_match() {
                        END
                    } else {
                        self.table.next_match(candidate)
                    };
                    self.phase = Phase::Matching { candidate: next, is_matched: is_matched || matches };
                    if matches && join.kind != JoinKind::Anti {
                        self.matched
                            .get_mut(candidate as usize)
                            .into_iter()
                            .for_each(|matched| *matched = true);
                        return Ok(true);
                    }
                }
                Phase::Unmatched(from) => match (from..self.matched.len()).find(|&row| !self.matched[row]) {
                    Some(row) => {
                        self.phase = Phase::Unmatched(row + 1);
                        run.clear(&join.carried[0]);
                        return self.table.restore(row, &join.carried[1], run).map(|()| true);
                    }
                    None if self.next_part(run)? => {}
                    None => return Ok(false),
                },
            }
        }
    }
}
