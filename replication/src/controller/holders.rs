//! Which nodes hold a tablespace's copies. A copy leaves only after those that stay are current.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use crate::config::{Change, Copies, NodeId, Placement, Tablespace, TablespaceId};
use crate::surveillance::Liveness;
use crate::survey::Survey;

impl Survey {
    pub(super) fn plan_holders(&self, id: TablespaceId) -> Option<Change> {
        let tablespace = &self.config.tablespaces[&id];
        let wanted = self.wanted_holders(&tablespace.placement, Some(tablespace));
        if !wanted.is_empty() && !wanted.iter().copied().eq(tablespace.staying()) {
            return Some(Change::Hold(wanted));
        }
        let complete = tablespace.staying().all(|node| tablespace.assignment.contains(node));
        let mut spare = tablespace.holders.iter().filter(|(node, _)| !tablespace.assignment.contains(**node));
        // A damaged copy is given up only for one that has shown no damage.
        let has_source = self.has_whole_copy(id, tablespace.latest_view().lock_site);
        let change = spare.find_map(|(node, holder)| {
            if holder.leaving && (complete || self.liveness(*node) == Liveness::Down) {
                Some(Change::Release(*node))
            } else {
                (has_source && self.has_damaged_copy(id, *node)).then_some(Change::Renew(*node))
            }
        });
        change.or_else(|| self.plan_eviction(id).filter(|_| has_source))
    }

    /// The lock site drops a damaged copy by itself, unless that would leave fewer than `min_copies`.
    fn plan_eviction(&self, id: TablespaceId) -> Option<Change> {
        let tablespace = &self.config.tablespaces[&id];
        let is_stuck = |node: &NodeId| {
            // Commits wait for the new copy, so one that still works is kept while another might come back.
            let works = self.has_sound_copy(id, *node);
            let copies = if works { tablespace.holders.len() } else { tablespace.assignment.votes.len() };
            copies as u32 <= tablespace.assignment.min_copies
        };
        let damaged = tablespace.assignment.copies().filter(|node| self.has_damaged_copy(id, *node));
        damaged.filter(is_stuck).find(|node| tablespace.may_evict(*node)).map(Change::Evict)
    }

    /// The best nodes for the copies of a tablespace, which may not exist yet.
    pub fn wanted_holders(&self, placement: &Placement, tablespace: Option<&Tablespace>) -> BTreeSet<NodeId> {
        let config = &self.config;
        if let Copies::Named(names) = &placement.copies {
            return config
                .data_nodes()
                .filter(|(_, member)| names.contains(&member.name))
                .map(|(id, _)| id)
                .collect();
        }
        let mut ranked: Vec<_> = config.data_nodes().collect();
        let count = placement.copy_count(ranked.len());
        ranked.sort_by_cached_key(|(node, member)| {
            let stays = tablespace.is_some_and(|tablespace| tablespace.stays_on(*node));
            let running = self.is_running(*node);
            let alive =
                if stays { !self.has_been(*node, Liveness::Down, placement.replace_after) } else { running };
            let named = placement.lock_site.as_ref() == Some(&member.name)
                || placement.votes.contains_key(&member.name);
            let current = tablespace.is_some_and(|tablespace| tablespace.assignment.contains(*node));
            let locks = tablespace.is_some_and(|tablespace| tablespace.view.lock_site == *node);
            let load = config.tablespaces.values().filter(|other| other.stays_on(*node)).count();
            (Reverse((alive, alive && named, stays, running, current, locks)), load)
        });
        ranked.into_iter().take(count).map(|(node, _)| node).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::config::Config;
    use crate::config::fixture::TABLESPACE;

    fn plan(config: &Config, down: &[u64]) -> Option<Change> {
        Survey::example(config, down).plan_holders(TABLESPACE)
    }

    fn hold(nodes: [u64; 3]) -> Option<Change> {
        Some(Change::Hold(nodes.map(NodeId).into()))
    }

    #[test]
    fn a_copy_down_past_its_time_is_rebuilt_elsewhere_if_there_is_an_elsewhere() {
        assert_eq!(plan(&Config::example(3, 3), &[1]), None);
        let mut config = Config::example(4, 3);
        assert_eq!(plan(&config, &[]), None);
        assert_eq!(plan(&config, &[1]), hold([0, 2, 3]));
        assert_eq!(plan(&config, &[1, 3]), None);
        config
            .change(Change::Place(Placement { replace_after: Duration::MAX, ..Placement::default() }))
            .unwrap();
        assert_eq!(plan(&config, &[1]), None);
    }

    #[test]
    fn a_draining_copy_is_released_only_after_its_replacement_is_current() {
        let mut config = Config::example(4, 3);
        config.members.get_mut(&NodeId(2)).unwrap().draining = true;
        assert_eq!(plan(&config, &[]), hold([0, 1, 3]));
        config.change(hold([0, 1, 3]).unwrap()).unwrap();
        assert_eq!(plan(&config, &[]), None);
        let assignment = config.assign(config.tablespace(), [0, 1, 3].map(NodeId));
        config.change(Change::Assign { view: 1, assignment }).unwrap();
        assert_eq!(plan(&config, &[]), Some(Change::Release(NodeId(2))));
    }
}
