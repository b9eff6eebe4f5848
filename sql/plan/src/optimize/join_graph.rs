//! A tree of joins, taken apart into inputs and the conditions between them.
//!
//! The right input of a left, semi or anti join keeps its own conditions, and may be joined at any time after the inputs
//! that those read. Such a join decides each left row by itself, so it commutes with any other that does not read its
//! right input. A full join, and a join with anything volatile beneath it, stays whole as one input.

use quorate_values::Result;

use super::join::{Side, simplify};
use super::{Goal, take};
use crate::scalar::slots_of;
use crate::*;

/// An input as it was written.
pub(super) struct Input {
    pub node: PlanNode,
    pub kind: JoinKind,
    /// The conditions of a join that is not inner.
    pub on: Vec<Scalar>,
    /// The slots of what was on its left, if that may be guarding its conditions.
    guards: SlotSet,
}

pub(super) struct Member {
    pub side: Side,
    pub kind: JoinKind,
    pub on: Vec<Scalar>,
    /// The slots that must have been joined before it.
    pub needs: SlotSet,
    /// The conditions on all rows that read it, each with the slots of the other members that it reads.
    edges: Vec<(Scalar, SlotSet)>,
}

pub(super) struct Graph {
    pub members: Vec<Member>,
    pub slots: SlotSet,
    /// Columns of three or more members that are all equal, so that any two of those members can be joined.
    classes: Vec<Vec<Slot>>,
    /// The equalities that the classes came from.
    written: Vec<(Slot, Slot, Scalar)>,
}

/// Whether it is a left, semi or anti join that may be moved among other joins.
fn is_movable(node: &PlanNode) -> bool {
    matches!(&node.step, Step::Join(join) if matches!(join.kind, JoinKind::Left | JoinKind::Semi | JoinKind::Anti))
        && !node.is_volatile()
}

/// Whether it is a left, semi or anti join that may be moved among the joins on its left.
pub(super) fn has_choice_of_order(node: &PlanNode) -> bool {
    let mut left = std::iter::successors(node.inputs.first(), |node| node.inputs.first());
    left.find(|node| !matches!(node.step, Step::Filter(_)))
        .is_some_and(|node| matches!(node.step, Step::Join(_)))
        && is_movable(node)
}

/// The inputs of a tree of joins, left to right. The conditions on all its rows are added to `conditions`.
pub(super) fn flatten(node: PlanNode, conditions: &mut Vec<Scalar>) -> Vec<Input> {
    let inner = |node| Input { node, kind: JoinKind::Inner, on: Vec::new(), guards: SlotSet::default() };
    let (mut inputs, mut pending) = (Vec::new(), vec![inner(node)]);
    while let Some(input) = pending.pop() {
        if input.kind != JoinKind::Inner {
            inputs.push(input);
            continue;
        }
        let mut node = input.node;
        simplify(&mut node, conditions);
        let moves = is_movable(&node);
        match &mut node.step {
            Step::Join(join) if join.kind == JoinKind::Inner => conditions.append(&mut join.conditions),
            Step::Join(join) if moves => {
                let (mut right, mut on) = (node.inputs.remove(1), std::mem::take(&mut join.conditions));
                // Without the conditions that make it lateral, the right side may need to run only once.
                while let Step::Filter(own) = &mut right.step {
                    on.append(own);
                    right = right.inputs.remove(0);
                }
                let guards = if on.iter().any(Scalar::may_fail) {
                    node.inputs[0].filled()
                } else {
                    SlotSet::default()
                };
                pending.push(Input { node: right, kind: join.kind, on, guards });
            }
            Step::Filter(own) if !own.iter().any(Scalar::is_volatile) => conditions.append(own),
            _ => {
                inputs.push(inner(node));
                continue;
            }
        }
        pending.extend(node.inputs.into_iter().rev().map(inner));
    }
    inputs
}

impl Graph {
    /// `slots` are those of all the inputs. Each of the `conditions` reads some of them, and is not volatile.
    pub fn new(
        planner: &mut Planner,
        mut inputs: Vec<Input>,
        mut conditions: Vec<Scalar>,
        slots: SlotSet,
    ) -> Result<Graph> {
        for input in inputs.iter_mut().filter(|input| input.kind == JoinKind::Semi) {
            let own = input.node.filled();
            conditions.extend(take(&mut input.on, |it| !it.reads(&own) && it.reads(&slots)));
        }
        spread_constants(&mut conditions, &slots);
        let mut members = Vec::new();
        for Input { node, kind, mut on, guards } in inputs {
            let (filled, free) = (node.filled(), node.free());
            let others = slots.difference(&filled);
            let needs = free.union(&slots_of(&on)).union(&guards).intersection(&others);
            let mut own = take(if kind == JoinKind::Inner { &mut conditions } else { &mut on }, |it| {
                !it.reads(&others)
            });
            // A condition on the left row alone may guard what the right side computes from that row.
            if free.overlaps(&others) {
                own.extend(take(&mut on, |it| !it.reads(&filled)));
            }
            members.push(Member {
                side: planner.side(node, own, Goal::ALL)?,
                kind,
                on,
                needs,
                edges: Vec::new(),
            });
        }
        let mut graph = Graph { members, slots, classes: Vec::new(), written: Vec::new() };
        graph.find_classes(&mut conditions);
        for condition in conditions {
            let read = condition.slots().intersection(&graph.slots);
            for member in graph.members.iter_mut().filter(|member| read.overlaps(&member.side.slots)) {
                member.edges.push((condition.clone(), read.difference(&member.side.slots)));
            }
        }
        Ok(graph)
    }

    /// Takes out the equalities that make up classes.
    fn find_classes(&mut self, conditions: &mut Vec<Scalar>) {
        let owner = |slot: Slot| {
            self.members.iter().position(|it| it.kind == JoinKind::Inner && it.side.slots.contains(slot))
        };
        let mut classes: Vec<Vec<Slot>> = Vec::new();
        for (a, b) in conditions.iter().filter_map(equal_slots) {
            let mut class: Vec<Slot> =
                classes.extract_if(.., |it| it.contains(&a) || it.contains(&b)).flatten().collect();
            class.extend([a, b]);
            class.sort_unstable();
            class.dedup();
            classes.push(class);
        }
        classes.retain(|class| {
            let Some(mut owners) = class.iter().map(|slot| owner(*slot)).collect::<Option<Vec<_>>>() else {
                return false;
            };
            owners.sort_unstable();
            owners.len() > 2 && owners.windows(2).all(|pair| pair[0] != pair[1])
        });
        conditions.retain(|condition| {
            let link = equal_slots(condition).filter(|(a, _)| classes.iter().any(|class| class.contains(a)));
            self.written.extend(link.map(|(a, b)| (a, b, condition.clone())));
            link.is_none()
        });
        self.classes = classes;
    }

    /// Whether anything but its own join reads a member's rows.
    pub fn is_read(&self, member: &Member) -> bool {
        !member.edges.is_empty() || self.members.iter().any(|other| other.needs.overlaps(&member.side.slots))
    }

    /// The conditions on all rows that can be tested once `member` is added to `joined`, and not before.
    pub fn conditions(&self, joined: &SlotSet, member: usize) -> Vec<Scalar> {
        let Member { side, edges, .. } = &self.members[member];
        let ready = edges.iter().filter(|(_, others)| others.is_within(joined));
        let column_in =
            |class: &[Slot], slots: &SlotSet| class.iter().copied().find(|slot| slots.contains(*slot));
        let classes =
            || self.classes.iter().filter_map(|class| Some((class, column_in(class, &side.slots)?)));
        let links = classes().filter_map(|(class, own)| {
            let written = |other: Slot| {
                self.written.iter().find(|(a, b, _)| [(*a, *b), (*b, *a)].contains(&(own, other)))
            };
            // The columns of a composite key are compared with those of one member, whose statistics know them together.
            let merit = |other: &Slot| {
                let partner =
                    self.members.iter().map(|it| &it.side.slots).find(|slots| slots.contains(*other));
                let shared =
                    classes().filter(|(class, _)| partner.is_some_and(|it| column_in(class, it).is_some()));
                (shared.count(), written(*other).is_some())
            };
            let other = class.iter().copied().filter(|slot| joined.contains(*slot)).max_by_key(merit)?;
            let derived = || Scalar::equality(Scalar::Slot(own), Scalar::Slot(other));
            Some(written(other).map_or_else(derived, |(.., condition)| condition.clone()))
        });
        ready.map(|(condition, _)| condition.clone()).chain(links).collect()
    }
}

fn equal_slots(condition: &Scalar) -> Option<(Slot, Slot)> {
    let (a, b) = condition.as_equality()?;
    a.as_slot().zip(b.as_slot()).filter(|(a, b)| a != b)
}

/// Derives `a = 1` from `a = b` and `b = 1`, and drops `a = b`, which would otherwise be counted as ruling out more rows.
fn spread_constants(conditions: &mut Vec<Scalar>, own: &SlotSet) {
    let both_ways = |condition: &Scalar| {
        let sides = condition.as_equality().map(|(a, b)| [(a.clone(), b.clone()), (b.clone(), a.clone())]);
        sides
            .into_iter()
            .flatten()
            .filter(|(column, _)| column.as_slot().is_some_and(|slot| own.contains(slot)))
    };
    let (mut fixed, links): (Vec<_>, Vec<_>) =
        conditions.iter().flat_map(both_ways).partition(|(_, value)| !value.reads(own));
    let mut next = 0;
    while let Some((known, value)) = fixed.get(next).cloned() {
        for (column, _) in links.iter().filter(|(_, other)| *other == known) {
            if fixed.iter().all(|(other, _)| other != column) {
                fixed.push((column.clone(), value.clone()));
                conditions.push(Scalar::equality(column.clone(), value.clone()));
            }
        }
        next += 1;
    }
    let value_of =
        |slot: Slot| fixed.iter().find(|(column, _)| column.as_slot() == Some(slot)).map(|(_, value)| value);
    conditions.retain(|it| {
        equal_slots(it).is_none_or(|(a, b)| value_of(a).is_none() || value_of(a) != value_of(b))
    });
}
