//! What a node tells its peers while it is running but should not be relied on. These are hints.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::config::{Generation, NodeId, TablespaceId};
use crate::controller::Survey;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Ailments {
    /// Its disk has room only for the log's upkeep.
    pub full: bool,
    /// Its disk has no room even for that or, if it is not full, has hung.
    pub stalled: bool,
    /// Its copies whose logs are whole and whose rows are not.
    pub impaired: BTreeMap<TablespaceId, Generation>,
}

/// From best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Health {
    Well,
    Full,
    Impaired,
}

impl Survey {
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
