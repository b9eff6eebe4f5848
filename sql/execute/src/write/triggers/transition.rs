//! Transition tables, and how writes of one statement come to share them.
//!
//! A statement may write a table several times, through `WITH` and through the actions of foreign keys. As in
//! PostgreSQL, the writes of one kind to one table form a *group*, which fires its statement triggers once. A group is
//! closed when a trigger is shown its rows, and a later write begins another.

use std::rc::Rc;

use quorate_catalog::{Oid, Operation, Relation, Trigger};
use quorate_values::{Error, Result, Value};

use crate::RowStore;
use crate::language::TransitionTable;

/// A group, when this many of its writes had ended.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct GroupVersion {
    pub number: usize,
    pub ends: usize,
}

struct Group {
    table: Oid,
    operation: Operation,
    has_begun: bool,
    ends: usize,
    is_closed: bool,
    /// Each is kept only if a trigger has a name for it.
    old: Option<Rc<RowStore>>,
    new: Option<Rc<RowStore>>,
}

pub(super) struct Groups {
    groups: Vec<Group>,
    /// How many bytes of each transition table stay in memory.
    memory: usize,
}

impl Groups {
    pub fn new(memory: usize) -> Self {
        Self { groups: Vec::new(), memory }
    }

    /// The group that a write joins now.
    pub fn open(&mut self, table: &Relation, operation: Operation) -> GroupVersion {
        let is_it =
            |group: &Group| (group.table, group.operation, group.is_closed) == (table.id, operation, false);
        let number = self.groups.iter().rposition(is_it).unwrap_or_else(|| {
            let store = |is_named: fn(&Trigger) -> bool| {
                let is_wanted =
                    table.triggers.iter().any(|it| is_named(it) && it.operations.contains(&operation));
                is_wanted.then(|| Rc::new(RowStore::with_memory(table.columns.len(), self.memory)))
            };
            let (old, new) = (store(|it| it.old_table.is_some()), store(|it| it.new_table.is_some()));
            self.groups.push(Group {
                table: table.id,
                operation,
                has_begun: false,
                ends: 0,
                is_closed: false,
                old,
                new,
            });
            self.groups.len() - 1
        });
        GroupVersion { number, ends: self.groups[number].ends }
    }

    /// Notes the start of a write, and tells whether it is the first of its group.
    pub fn begin(&mut self, table: &Relation, operation: Operation) -> bool {
        let number = self.open(table, operation).number;
        !std::mem::replace(&mut self.groups[number].has_begun, true)
    }

    /// Notes the end of a write. The events of the group's earlier ends are then [outdated](Self::is_outdated).
    pub fn end(&mut self, table: &Relation, operation: Operation) -> GroupVersion {
        let number = self.open(table, operation).number;
        self.groups[number].ends += 1;
        GroupVersion { number, ends: self.groups[number].ends }
    }

    pub fn is_outdated(&self, version: GroupVersion) -> bool {
        self.groups.get(version.number).is_some_and(|group| group.ends > version.ends)
    }

    /// Adds a row to the new or the old table of an open group, if that is kept.
    pub fn capture(
        &mut self,
        group: GroupVersion,
        is_new: bool,
        row: impl FnOnce() -> Vec<Value>,
    ) -> Result<()> {
        let group = &mut self.groups[group.number];
        let Some(rows) = (if is_new { &mut group.new } else { &mut group.old }) else { return Ok(()) };
        let rows =
            Rc::get_mut(rows).ok_or_else(|| Error::internal("a transition table grows while it is read"))?;
        rows.push(row().into_iter())
    }

    /// The tables that a trigger is shown, old before new.
    pub fn show(&mut self, group: GroupVersion, trigger: &Trigger) -> Vec<TransitionTable> {
        let Some(group) = self.groups.get_mut(group.number).filter(|_| trigger.has_transition_tables())
        else {
            return Vec::new();
        };
        group.is_closed = true;
        let tables = [(&trigger.old_table, &group.old), (&trigger.new_table, &group.new)].into_iter();
        tables
            .filter_map(|(name, rows)| Some(TransitionTable { name: name.clone()?, rows: rows.clone()? }))
            .collect()
    }
}
