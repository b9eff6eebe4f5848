//! The configuration beside what surveillance sees: the picture from which decisions are made.

use std::sync::Arc;
use std::time::Duration;

use crate::config::{Config, NodeId, TablespaceId, View};
use crate::surveillance::{CopyReport, Liveness, Sightings};

pub(crate) struct Survey {
    pub config: Arc<Config>,
    pub sightings: Sightings,
}

/// How fit a copy is for duties, ordered from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Health {
    Well,
    Full,
    Impaired,
}

impl Survey {
    pub fn liveness(&self, node: NodeId) -> Liveness {
        match self.config.members.get(&node) {
            Some(member) if !member.retired => {
                self.sightings.get(&node).map_or(Liveness::Unknown, |s| s.liveness)
            }
            _ => Liveness::Down,
        }
    }

    /// Whether the node has been up, or down, for this long.
    pub fn has_been(&self, node: NodeId, liveness: Liveness, duration: Duration) -> bool {
        self.sightings.get(&node).is_some_and(|seen| seen.liveness == liveness && seen.lasted >= duration)
    }

    /// Whether the node is up, and in the run that the configuration knows.
    pub fn is_running(&self, node: NodeId) -> bool {
        self.liveness(node) == Liveness::Up
            && self.sightings[&node].report.run == Some(self.config.members[&node].run)
    }

    pub fn is_stopping(&self, node: NodeId) -> bool {
        self.sightings.get(&node).is_some_and(|seen| seen.report.stopping)
    }

    /// What a running holder says of its present copy.
    pub fn copy(&self, tablespace: TablespaceId, node: NodeId) -> Option<CopyReport> {
        let holder = self.config.tablespaces.get(&tablespace)?.holders.get(&node)?;
        let report = self.sightings.get(&node)?.report.copies.get(&tablespace)?;
        (self.is_running(node) && report.generation == holder.generation).then_some(*report)
    }

    pub fn has_sound_copy(&self, tablespace: TablespaceId, node: NodeId) -> bool {
        self.copy(tablespace, node).is_some_and(|copy| !copy.damaged)
    }

    /// Whether there is evidence that the view's lock site can no longer serve it.
    pub fn has_failed(&self, tablespace: TablespaceId, view: View) -> bool {
        self.liveness(view.lock_site) == Liveness::Down
            || self.config.has_ended(view.run)
            || self.copy(tablespace, view.lock_site).is_some_and(|copy| copy.damaged)
    }

    pub fn is_full(&self, node: NodeId) -> bool {
        self.sightings.get(&node).is_some_and(|seen| seen.ailments.full)
    }

    pub fn is_stalled(&self, node: NodeId) -> bool {
        self.sightings.get(&node).is_some_and(|seen| seen.ailments.stalled)
    }

    pub fn has_hung(&self, node: NodeId) -> bool {
        self.is_stalled(node) && !self.is_full(node)
    }

    /// Whether the node runs, and its copy can answer for records.
    pub fn has_working_copy(&self, tablespace: TablespaceId, node: NodeId) -> bool {
        self.has_sound_copy(tablespace, node) && !self.has_hung(node)
    }

    pub fn health(&self, tablespace: TablespaceId, node: NodeId) -> Health {
        let impaired = self.sightings.get(&node).and_then(|seen| seen.ailments.impaired.get(&tablespace));
        let generation = || Some(&self.config.tablespaces.get(&tablespace)?.holders.get(&node)?.generation);
        if impaired.is_some() && impaired == generation() {
            Health::Impaired
        } else if self.is_full(node) {
            Health::Full
        } else {
            Health::Well
        }
    }

    /// Whether the node runs, and knows of no damage to its copy.
    pub fn has_whole_copy(&self, tablespace: TablespaceId, node: NodeId) -> bool {
        self.has_sound_copy(tablespace, node) && self.health(tablespace, node) != Health::Impaired
    }

    /// Whether the node's copy is set aside or impaired.
    pub fn has_damaged_copy(&self, tablespace: TablespaceId, node: NodeId) -> bool {
        self.copy(tablespace, node).is_some() && !self.has_whole_copy(tablespace, node)
    }
}

#[cfg(test)]
impl Survey {
    /// Every member has been up for an hour, except those in `down`, which have been down as long.
    pub fn example(config: &Config, down: &[u64]) -> Self {
        use crate::surveillance::{Report, Sighting};
        let sighting = |(id, member): (&NodeId, &crate::config::Member)| {
            let held = config
                .tablespaces
                .iter()
                .filter_map(|(tablespace, t)| Some((*tablespace, t.holders.get(id)?)));
            let copies = held
                .map(|(t, holder)| (t, CopyReport { generation: holder.generation, ..Default::default() }));
            let report =
                Arc::new(Report { run: Some(member.run), copies: copies.collect(), ..Report::default() });
            let liveness = if down.contains(&id.0) { Liveness::Down } else { Liveness::Up };
            (
                *id,
                Sighting {
                    liveness,
                    lasted: Duration::from_secs(3600),
                    report,
                    ailments: Default::default(),
                },
            )
        };
        Self { sightings: config.members.iter().map(sighting).collect(), config: Arc::new(config.clone()) }
    }
}
