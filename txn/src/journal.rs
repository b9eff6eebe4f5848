//! What a transaction has touched since it last rolled back to a savepoint.
//!
//! A rollback must otherwise look at all that the transaction holds, and a function that catches an error in each turn
//! of a loop would take quadratic time. Only a large transaction that has rolled back once keeps a journal.

use crate::ids::Step;

/// A transaction that holds fewer things is looked through whole.
pub(crate) const LEAST_JOURNALED: usize = 32;
const MAX_ITEMS: usize = 1 << 16;

pub(crate) struct Journal<T> {
    /// It has all that was touched in this step and later ones.
    since: Step,
    /// In order of their steps.
    items: Vec<(Step, T)>,
}

impl<T> Journal<T> {
    /// For a transaction that has nothing left of this step or a later one.
    pub fn new(since: Step) -> Self {
        Self { since, items: Vec::new() }
    }

    pub fn note(&mut self, step: Step, item: impl FnOnce() -> T) {
        if step < self.since {
            return;
        }
        match self.items.last() {
            Some(&(last, _)) if last > step || self.items.len() == MAX_ITEMS => {
                *self = Self::new(last.max(step) + 1);
            }
            _ => self.items.push((step, item())),
        }
    }

    /// Takes out all that was touched in this step or later, unless the journal began too late to know.
    pub fn take_since(&mut self, step: Step) -> Option<Vec<(Step, T)>> {
        let kept = self.items.partition_point(|(touched, _)| *touched < step);
        (step >= self.since).then(|| self.items.split_off(kept))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_answers_only_for_steps_that_it_has_whole() {
        let mut journal = Journal::new(5);
        [(4, 'a'), (5, 'b'), (7, 'c'), (7, 'd')]
            .into_iter()
            .for_each(|(step, item)| journal.note(step, || item));
        assert_eq!(journal.take_since(4), None);
        assert_eq!(journal.take_since(6), Some(vec![(7, 'c'), (7, 'd')]));
        [(9, 'e'), (8, 'f'), (10, 'g')].into_iter().for_each(|(step, item)| journal.note(step, || item));
        assert_eq!(journal.take_since(9), None);
        assert_eq!(journal.take_since(10), Some(vec![(10, 'g')]));
    }
}
