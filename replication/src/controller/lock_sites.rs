//! Which copy is each tablespace's lock site: replacing a failed one, and moving a live one.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use crate::config::{Change, NodeId, Tablespace, TablespaceId};
use crate::surveillance::Liveness;
use crate::survey::Survey;

/// How many lock sites each node has or is about to get. The catalog's is too light to count.
pub(super) struct Load(BTreeMap<NodeId, i32>);

impl Load {
    fn of(&self, node: NodeId) -> i32 {
        self.0.get(&node).copied().unwrap_or(0)
    }

    fn add(&mut self, id: TablespaceId, node: NodeId, change: i32) {
        if id != TablespaceId::GLOBAL {
            *self.0.entry(node).or_default() += change;
        }
    }
}

fn intended_site(tablespace: &Tablespace) -> Option<NodeId> {
    let view = tablespace.latest_view();
    tablespace.successor.or((view.id > 0).then_some(view.lock_site))
}

impl Survey {
    pub(super) fn lock_site_load(&self) -> Load {
        let mut load = Load(BTreeMap::new());
        for (id, tablespace) in &self.config.tablespaces {
            intended_site(tablespace).into_iter().for_each(|node| load.add(*id, node, 1));
        }
        load
    }

    pub(super) fn plan_lock_site(
        &self,
        id: TablespaceId,
        load: &mut Load,
        rebalance_after: Duration,
    ) -> Option<Change> {
        let tablespace = &self.config.tablespaces[&id];
        let view = tablespace.latest_view();
        let (change, site) = if view.id == 0 || self.has_failed(id, view) || self.is_stalled(view.lock_site) {
            let site = self.replacement(id, load)?;
            if view.id > 0 {
                let (lost, next) = (self.config.node_name(view.lock_site), self.config.node_name(site));
                tracing::debug!(
                    "{}: lock site {lost} is down or has restarted; {next} takes over",
                    tablespace.name
                );
            }
            (Change::BeginView(site), site)
        } else if tablespace.attempt.is_some() {
            return None;
        } else if let Some(successor) = tablespace.successor {
            return (!self.may_succeed(id, successor)).then_some(Change::Succeed(None));
        } else {
            let site = self.successor(id, load, rebalance_after)?;
            (Change::Succeed(Some(site)), site)
        };
        intended_site(tablespace).into_iter().for_each(|node| load.add(id, node, -1));
        load.add(id, site, 1);
        Some(change)
    }

    fn is_preferred(&self, tablespace: &Tablespace, node: NodeId) -> bool {
        tablespace.placement.lock_site.as_deref() == Some(self.config.node_name(node))
    }

    /// The copy most likely to have the highest log, once a recovery quorum is there to be sealed.
    fn replacement(&self, id: TablespaceId, load: &Load) -> Option<NodeId> {
        let tablespace = &self.config.tablespaces[&id];
        let assignment = &tablespace.assignment;
        let opening = |node| self.is_running(node) && !self.is_stalled(node) && self.copy(id, node).is_none();
        let can_be_sealed = |node| self.has_sound_copy(id, node) && !self.is_stalled(node);
        if !assignment.is_recovery_quorum(can_be_sealed)
            || (tablespace.view.id == 0 && assignment.copies().any(opening))
        {
            return None;
        }
        assignment.copies().filter(|node| can_be_sealed(*node)).max_by_key(|node| {
            let end = self.copy(id, *node).map(|copy| copy.end);
            (end, self.may_succeed(id, *node), self.merit(id, *node, load))
        })
    }

    fn merit(&self, id: TablespaceId, node: NodeId, load: &Load) -> impl Ord + use<> {
        let is_preferred = self.is_preferred(&self.config.tablespaces[&id], node);
        (Reverse(self.health(id, node)), is_preferred, Reverse(load.of(node)))
    }

    pub fn may_succeed(&self, id: TablespaceId, node: NodeId) -> bool {
        let tablespace = &self.config.tablespaces[&id];
        tablespace.assignment.contains(node)
            && tablespace.stays_on(node)
            && self.has_sound_copy(id, node)
            && !self.is_stopping(node)
            && !self.is_stalled(node)
    }

    /// The copy to which a healthy lock site should hand over, if any.
    fn successor(&self, id: TablespaceId, load: &Load, rebalance_after: Duration) -> Option<NodeId> {
        let tablespace = &self.config.tablespaces[&id];
        let site = tablespace.view.lock_site;
        let others =
            tablespace.assignment.copies().filter(|node| *node != site && self.may_succeed(id, *node));
        let best = others.max_by_key(|node| self.merit(id, *node, load))?;
        let must_leave = self.is_stopping(site) || !tablespace.stays_on(site);
        if self.health(id, best) != self.health(id, site) {
            return (must_leave || self.health(id, best) < self.health(id, site)).then_some(best);
        }
        let overloaded = id != TablespaceId::GLOBAL
            && !self.is_preferred(tablespace, site)
            && load.of(site) >= load.of(best) + 2
            && self.has_been(best, Liveness::Up, rebalance_after);
        (must_leave || overloaded || self.is_preferred(tablespace, best)).then_some(best)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::fixture::TABLESPACE;
    use crate::config::{Config, Placement};

    fn plan(config: &Config, down: &[u64]) -> Option<Change> {
        let survey = Survey::example(config, down);
        survey.plan_lock_site(TABLESPACE, &mut survey.lock_site_load(), Duration::ZERO)
    }

    #[test]
    fn a_view_changes_only_when_its_site_is_lost_and_a_recovery_quorum_is_left() {
        let config = Config::example(3, 3);
        assert_eq!(plan(&config, &[]), None);
        assert_eq!(plan(&config, &[1]), None);
        assert_eq!(plan(&config, &[0]), Some(Change::BeginView(NodeId(2))));
        assert_eq!(plan(&config, &[0, 2]), None);
    }

    #[test]
    fn the_preferred_site_is_used_whenever_it_is_up_and_current() {
        let mut config = Config::example(3, 3);
        config
            .change(Change::Place(Placement { lock_site: Some("n1".into()), ..Placement::default() }))
            .unwrap();
        assert_eq!(plan(&config, &[1]), None);
        assert_eq!(plan(&config, &[]), Some(Change::Succeed(Some(NodeId(1)))));
    }

    #[test]
    fn one_round_spreads_lock_sites_without_overshooting() {
        let mut config = Config::example(3, 3);
        for id in [5000, 5001] {
            config.tablespaces.insert(TablespaceId(id), config.tablespace().clone());
        }
        let survey = Survey::example(&config, &[]);
        let mut load = survey.lock_site_load();
        let moves =
            config.tablespaces.keys().filter_map(|id| survey.plan_lock_site(*id, &mut load, Duration::ZERO));
        assert_eq!(moves.count(), 2);
        assert_eq!([0, 1, 2].map(|node| load.of(NodeId(node))), [1, 1, 1]);
    }
}
