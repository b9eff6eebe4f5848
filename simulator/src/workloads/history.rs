//! Judges a history of appends to lists.
//!
//! Every element is unique and lists only grow, so a key's final list is the order of its versions,
//! and a read names the version it saw. That gives all dependencies between transactions. SERIALIZABLE
//! allows no cycle of them; REPEATABLE READ allows only cycles with two anti-dependencies in a row;
//! READ COMMITTED allows none once each statement's reads count as a transaction of their own.

use std::collections::BTreeMap;

use quorate_txn::{Isolation, TablespaceId};

use crate::Violation;

pub type Key = (TablespaceId, u64);
pub type Element = u64;
/// Orders the events of all clients.
pub type Moment = u64;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Fate {
    /// The attempt has aborted, or is still running.
    #[default]
    Aborted,
    Unknown,
    Acknowledged(Moment),
}

#[derive(Clone, Debug, Default)]
pub struct Attempt {
    pub fate: Fate,
    /// The appends in order, without those that were rolled back to a savepoint.
    pub appends: Vec<(Key, Element)>,
    pub reads: Vec<Read>,
}

/// What one statement showed its client, less the transaction's own elements.
#[derive(Clone, Debug)]
pub struct Read {
    /// The read's snapshot must include every commit acknowledged before this moment.
    pub snapshot_after: Moment,
    pub lists: Vec<(Key, Vec<Element>)>,
}

/// A transaction, or one of its statements.
type Node = (usize, Option<usize>);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Dependency {
    Overwrites,
    Reads,
    /// The source read a version that the target replaced.
    Anti,
}

type Graph = BTreeMap<Node, Vec<(Dependency, Node)>>;

pub fn check(
    isolation: Isolation,
    attempts: &[Attempt],
    lists: &BTreeMap<Key, Vec<Element>>,
) -> Result<(), Violation> {
    let writers = writers(attempts, lists)?;
    let mut graph = Graph::new();
    let mut depend = |from: Node, dependency, to: Node| {
        if from != to {
            graph.entry(from).or_default().push((dependency, to));
        }
    };
    for pair in writers.values().flat_map(|writers| writers.windows(2)) {
        depend((pair[0], None), Dependency::Overwrites, (pair[1], None));
    }
    for (id, attempt) in attempts.iter().enumerate() {
        let committed = matches!(attempt.fate, Fate::Acknowledged(_))
            || attempt
                .appends
                .first()
                .is_some_and(|(key, _)| writers.get(key).is_some_and(|all| all.contains(&id)));
        for (number, read) in attempt.reads.iter().enumerate() {
            let reader = (id, (isolation == Isolation::ReadCommitted).then_some(number));
            depend(reader, Dependency::Reads, (id, None));
            for (key, seen) in &read.lists {
                let writers = writers.get(key).map_or(&[][..], Vec::as_slice);
                check_read(attempts, read, seen, lists.get(key).map_or(&[], Vec::as_slice), writers)
                    .map_err(|what| format!("transaction {id} {what}: {key:?} as {seen:?}"))?;
                // Locks that were lost protect nothing, and a commit would have found that out.
                if committed || isolation != Isolation::Serializable {
                    let (before, after) = writers.split_at(seen.len());
                    before
                        .last()
                        .into_iter()
                        .for_each(|writer| depend((*writer, None), Dependency::Reads, reader));
                    after
                        .first()
                        .into_iter()
                        .for_each(|writer| depend(reader, Dependency::Anti, (*writer, None)));
                }
            }
        }
    }
    match find_cycle(&graph, isolation == Isolation::RepeatableRead) {
        Some(cycle) => {
            Err(format!("{isolation:?} forbids this cycle of (transaction, statement): {cycle:?}"))
        }
        None => Ok(()),
    }
}

/// The transaction behind each element of each list. All of a transaction's appends must be there, or none.
fn writers(
    attempts: &[Attempt],
    lists: &BTreeMap<Key, Vec<Element>>,
) -> Result<BTreeMap<Key, Vec<usize>>, Violation> {
    let mut unclaimed: BTreeMap<(Key, Element), usize> = BTreeMap::new();
    for (id, attempt) in attempts.iter().enumerate().filter(|(_, attempt)| attempt.fate != Fate::Aborted) {
        unclaimed.extend(attempt.appends.iter().map(|append| (*append, id)));
    }
    let mut writers: BTreeMap<Key, Vec<usize>> = BTreeMap::new();
    for (key, element) in lists.iter().flat_map(|(key, list)| list.iter().map(|element| (*key, *element))) {
        let writer = unclaimed.remove(&(key, element));
        writers
            .entry(key)
            .or_default()
            .push(writer.ok_or_else(|| format!("{element} in {key:?} was undone, or is doubled"))?);
    }
    for (lost, id) in &unclaimed {
        let attempt = &attempts[*id];
        if attempt.fate != Fate::Unknown
            || attempt.appends.iter().any(|append| !unclaimed.contains_key(append))
        {
            return Err(format!("transaction {id} ({:?}) lost its append {lost:?}", attempt.fate));
        }
    }
    Ok(writers)
}

fn check_read(
    attempts: &[Attempt],
    read: &Read,
    seen: &[Element],
    list: &[Element],
    writers: &[usize],
) -> Result<(), &'static str> {
    if !list.starts_with(seen) {
        return Err("read what was never committed");
    }
    let (before, after) = writers.split_at(seen.len());
    if before.last().is_some_and(|writer| after.contains(writer)) {
        return Err("read an intermediate version");
    }
    if after
        .iter()
        .any(|writer| matches!(attempts[*writer].fate, Fate::Acknowledged(at) if at < read.snapshot_after))
    {
        return Err("missed an acknowledged commit");
    }
    Ok(())
}

/// Walks pairs of a node and whether an anti-dependency led to it.
fn find_cycle(graph: &Graph, allow_two_antis: bool) -> Option<Vec<(Node, Dependency)>> {
    let edges = |node: Node| graph.get(&node).map_or(&[][..], Vec::as_slice);
    let mut finished: BTreeMap<(Node, bool), bool> = BTreeMap::new();
    for start in graph.keys().map(|node| (*node, false)) {
        if finished.contains_key(&start) {
            continue;
        }
        finished.insert(start, false);
        let mut path = vec![(start, 0)];
        while let Some((place, taken)) = path.last_mut() {
            let Some(&(dependency, node)) = edges(place.0).get(*taken) else {
                finished.insert(*place, true);
                path.pop();
                continue;
            };
            *taken += 1;
            let next = (node, allow_two_antis && dependency == Dependency::Anti);
            match finished.get(&next) {
                _ if place.1 && next.1 => {}
                Some(true) => {}
                Some(false) => {
                    let cycle = path.iter().skip_while(|(place, _)| *place != next);
                    return Some(
                        cycle.map(|((node, _), taken)| (*node, edges(*node)[taken - 1].0)).collect(),
                    );
                }
                None => {
                    finished.insert(next, false);
                    path.push((next, 0));
                }
            }
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    const X: Key = (TablespaceId::DEFAULT, 1);
    const Y: Key = (TablespaceId::DEFAULT, 2);

    fn attempt(appends: &[(Key, Element)], statements: &[&[(Key, &[Element])]]) -> Attempt {
        let read = |lists: &&[(Key, &[Element])]| Read {
            snapshot_after: 0,
            lists: lists.iter().map(|(key, list)| (*key, list.to_vec())).collect(),
        };
        Attempt {
            fate: Fate::Acknowledged(1),
            appends: appends.to_vec(),
            reads: statements.iter().map(read).collect(),
        }
    }

    /// Whether READ COMMITTED, REPEATABLE READ and SERIALIZABLE accept a history that leaves X = [1], Y = [2].
    fn accepted(attempts: &[Attempt]) -> [bool; 3] {
        let lists = BTreeMap::from([(X, vec![1]), (Y, vec![2])]);
        [Isolation::ReadCommitted, Isolation::RepeatableRead, Isolation::Serializable]
            .map(|level| check(level, attempts, &lists).is_ok())
    }

    #[test]
    fn each_level_rejects_its_own_anomalies() {
        let both = || attempt(&[(X, 1), (Y, 2)], &[]);
        let serial = [both(), attempt(&[], &[&[(X, &[1]), (Y, &[2])]])];
        assert_eq!(accepted(&serial), [true, true, true]);
        let write_skew = [attempt(&[(X, 1)], &[&[(Y, &[])]]), attempt(&[(Y, 2)], &[&[(X, &[])]])];
        assert_eq!(accepted(&write_skew), [true, true, false]);
        let read_skew = [both(), attempt(&[], &[&[(X, &[])], &[(Y, &[2])]])];
        assert_eq!(accepted(&read_skew), [true, false, false]);
        let torn_statement = [both(), attempt(&[], &[&[(X, &[]), (Y, &[2])]])];
        assert_eq!(accepted(&torn_statement), [false; 3]);
        let circular_flow = [attempt(&[(X, 1)], &[&[(Y, &[2])]]), attempt(&[(Y, 2)], &[&[(X, &[1])]])];
        assert_eq!(accepted(&circular_flow), [false; 3]);
        let lost_update = [both(), attempt(&[(X, 3)], &[])];
        assert_eq!(accepted(&lost_update), [false; 3]);
        let mut stale = attempt(&[], &[&[(X, &[])]]);
        stale.reads[0].snapshot_after = 2;
        assert_eq!(accepted(&[both(), stale]), [false; 3]);
    }
}
