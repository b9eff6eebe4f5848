//! What a node tells its peers while it is running but should not be relied on. These are hints.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::config::{Generation, TablespaceId};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Ailments {
    /// The node's disk has room only for the log's upkeep.
    pub full: bool,
    /// The node's disk has no room even for the log's upkeep or, if it is not full, has hung.
    pub stalled: bool,
    /// The node's copies whose logs are whole and whose rows are not.
    pub impaired: BTreeMap<TablespaceId, Generation>,
}
