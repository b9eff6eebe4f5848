//! What the clients were told, and the one state that follows from each set of transactions.
//!
//! A transaction records the row versions that its statements reported making and replacing. Versions are never
//! made twice, so the state after a set of transactions is what they made less what they replaced, in any order. A
//! version replaced twice is a lost update, and one replaced but never made is a gap in the snapshot.

use std::collections::{BTreeMap, BTreeSet};

use super::schema::{Row, Table};
use crate::Violation;

/// A table, a row's id, and a stamp.
type Version = (Table, i64, i64);
/// Each table's rows, in the order of their ids.
pub(super) type State = [Vec<Row>; Table::ALL.len()];

#[derive(Clone, Default)]
pub(super) struct Effects {
    pub made: Vec<(Table, Row)>,
    pub replaced: Vec<Version>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fate {
    /// The transaction has not asked to commit, and perhaps never will.
    Open,
    /// The transaction has asked to commit, and has had no answer or the answer "unknown".
    Unknown,
    Committed,
    Refused,
}

/// What a snapshot must have and must lack.
#[derive(Clone, Copy)]
pub(super) struct Bounds {
    /// How many commits were known before it was taken.
    pub known: usize,
    /// How many transactions had begun once it was taken.
    pub begun: usize,
}

impl Bounds {
    pub const NONE: Self = Self { known: 0, begun: usize::MAX };
}

#[derive(Default)]
pub(super) struct History {
    transactions: Vec<(Fate, Effects)>,
    /// The committed transactions, in the order in which they were acknowledged or first seen.
    commits: Vec<usize>,
    drawn: BTreeSet<(Table, i64)>,
    /// The transactions that each moment of the past had when it was first read.
    moments: BTreeMap<String, BTreeSet<usize>>,
}

impl History {
    pub fn begin(&mut self) -> usize {
        self.transactions.push((Fate::Open, Effects::default()));
        self.transactions.len() - 1
    }

    pub fn ask_to_commit(&mut self, transaction: usize, effects: Effects) {
        self.transactions[transaction] = (Fate::Unknown, effects);
    }

    pub fn settle(&mut self, transaction: usize, fate: Fate) -> Result<(), Violation> {
        match self.transactions.get_mut(transaction).map(|(known, _)| known) {
            Some(known) if *known == fate => {}
            Some(known @ Fate::Unknown) => {
                *known = fate;
                self.commits.extend((fate == Fate::Committed).then_some(transaction));
            }
            known => return Err(format!("transaction {transaction} was {known:?}, and is now {fate:?}")),
        }
        Ok(())
    }

    /// Notes a value that a table's sequence gave, whether or not its transaction commits.
    pub fn draw(&mut self, table: Table, id: i64) -> Result<(), Violation> {
        if self.drawn.insert((table, id)) {
            Ok(())
        } else {
            Err(format!("{table:?}'s sequence gave {id} twice"))
        }
    }

    /// The bounds of a snapshot that is taken after this call.
    pub fn bounds(&self) -> Bounds {
        Bounds { known: self.commits.len(), ..Bounds::NONE }
    }

    pub fn begun(&self) -> usize {
        self.transactions.len()
    }

    /// Demands that a moment has the same transactions however it is read.
    pub fn pin(&mut self, moment: &str, seen: &BTreeSet<usize>) -> Result<(), Violation> {
        let first = self.moments.entry(moment.to_owned()).or_insert_with(|| seen.clone());
        match first.symmetric_difference(seen).next() {
            Some(transaction) => Err(format!("two reads of {moment} differ in transaction {transaction}")),
            None => Ok(()),
        }
    }

    /// Judges the transactions that a snapshot has, and returns the rows that it must then have.
    pub fn state(&mut self, seen: &BTreeSet<usize>, bounds: Bounds) -> Result<State, Violation> {
        if let Some(missed) = self.commits[..bounds.known].iter().find(|it| !seen.contains(it)) {
            return Err(format!("it misses transaction {missed}, which had committed"));
        } else if let Some(early) = seen.range(bounds.begun..).next() {
            return Err(format!("it has transaction {early}, which began later"));
        }
        seen.iter().try_for_each(|transaction| self.settle(*transaction, Fate::Committed))?;
        let effects = || seen.iter().map(|transaction| (transaction, &self.transactions[*transaction].1));
        let made = effects().flat_map(|(_, effects)| effects.made.iter().copied());
        let mut versions: BTreeMap<Version, Row> =
            (Row::first_slots().map(|row| (Table::Slot, row)).chain(made))
                .map(|(table, row)| ((table, row.id, row.stamp), row))
                .collect();
        for (transaction, effects) in effects() {
            if let Some(version) = effects.replaced.iter().find(|it| versions.remove(it).is_none()) {
                return Err(format!("transaction {transaction} replaced {version:?}, which was not there"));
            }
        }
        let mut state = State::default();
        versions.into_iter().for_each(|((table, ..), row)| state[table as usize].push(row));
        let parents: BTreeSet<i64> = state[Table::Parent as usize].iter().map(|row| row.id).collect();
        // A cascade reports nothing, but no parent's id is used again.
        state[Table::Note as usize].retain(|row| parents.contains(&row.link));
        check_constraints(&state, &parents)?;
        Ok(state)
    }
}

fn check_constraints(state: &State, parents: &BTreeSet<i64>) -> Result<(), Violation> {
    for (table, rows) in Table::ALL.into_iter().zip(state) {
        let (mut ids, mut codes) = (BTreeSet::new(), BTreeSet::new());
        for row in rows {
            let has_unique_code = table == Table::Parent || table == Table::Child && row.live;
            if !ids.insert(row.id) || has_unique_code && !codes.insert(row.code) {
                return Err(format!("{table:?} has a duplicate key: {row:?}"));
            } else if table == Table::Child && !parents.contains(&row.link) {
                return Err(format!("a child has no parent: {row:?}"));
            }
        }
    }
    Ok(())
}
