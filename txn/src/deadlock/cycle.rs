//! Finding cycles of waits, and breaking those within one node.

use std::collections::BTreeSet;

use super::WaitState;
use crate::locks::{Blocker, LockTable};
use crate::{Deadlock, TxnId};

/// A cycle through `start`: each wait on it, `start` first, with its edge to the next.
pub(super) fn find_cycle<W: Copy + Ord>(
    start: W,
    successors: impl Fn(W) -> Vec<(Blocker, W)>,
) -> Option<Vec<(W, Blocker)>> {
    let first = successors(start);
    if first.is_empty() {
        return None;
    }
    let (mut visited, mut path) = (BTreeSet::new(), Vec::new());
    let mut stack = vec![(start, first.into_iter())];
    while let Some((wait, edges)) = stack.last_mut() {
        match edges.next() {
            None => {
                stack.pop();
                path.pop();
            }
            Some((edge, next)) if next == start => {
                path.push((*wait, edge));
                return Some(path);
            }
            Some((edge, next)) if visited.insert(next) => {
                path.push((*wait, edge));
                stack.push((next, successors(next).into_iter()));
            }
            Some(_) => {}
        }
    }
    None
}

/// Breaks the cycles that the new wait of `txn`, in `tables[own]`, has closed. They all pass
/// through it, so it is the only victim.
pub(crate) fn resolve_locally(tables: &mut [&mut LockTable], own: usize, txn: TxnId) {
    while let Some(cycle) = find_cycle((own, txn), |wait| successors(tables, wait)) {
        if let Some(((table, waiter), _)) = cycle.iter().find(|(_, edge)| edge.queued) {
            tables[*table].let_jump(*waiter);
            continue;
        }
        let member = |&((table, txn), _): &((usize, TxnId), Blocker)| {
            tables[table].wait(txn).map(|waiting| WaitState::of(tables[table], waiting).member(txn))
        };
        let members = cycle.iter().filter_map(member).collect();
        tables[own].withdraw(txn, Some(Deadlock { detected_at: 0, members }));
    }
}

fn successors(tables: &[&mut LockTable], (table, txn): (usize, TxnId)) -> Vec<(Blocker, (usize, TxnId))> {
    let edges = tables[table].wait(txn).map(|waiting| tables[table].edges(waiting)).unwrap_or_default();
    let stalled = |edge: Blocker| {
        let waits = tables.iter().map(move |table| table.wait_stalling(edge.txn)).enumerate();
        waits.filter_map(move |(table, waiting)| Some((edge, (table, waiting?.claim.txn))))
    };
    edges.into_iter().flat_map(stalled).collect()
}
