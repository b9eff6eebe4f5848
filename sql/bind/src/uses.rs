//! The relations that a statement uses, and the privileges that it needs on them.

use quorate_catalog::Privileges;

use super::RelationUse;

#[derive(Clone, Copy)]
pub(super) struct UseId(usize);

#[derive(Default)]
pub(super) struct RelationUses {
    uses: Vec<RelationUse>,
}

impl RelationUses {
    pub fn add(&mut self, usage: RelationUse) -> UseId {
        self.uses.push(usage);
        UseId(self.uses.len() - 1)
    }

    pub fn get(&self, id: UseId) -> &RelationUse {
        &self.uses[id.0]
    }

    pub fn iter(&self) -> impl Iterator<Item = &RelationUse> {
        self.uses.iter()
    }

    pub fn need(&mut self, id: UseId, privilege: Privileges, column: Option<usize>) {
        let needs = &mut self.uses[id.0].needs;
        if needs.last() != Some(&(privilege, column)) {
            needs.push((privilege, column));
        }
    }

    /// The uses, each with its needs in order and without repeats.
    pub fn finish(mut self) -> Vec<RelationUse> {
        for usage in &mut self.uses {
            usage.needs.sort_unstable_by_key(|&(privilege, column)| (privilege.0, column));
            usage.needs.dedup();
        }
        self.uses
    }
}
