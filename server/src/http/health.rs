//! Whether a node is ready for clients.

use quorate_context::SqlNode;
use quorate_replication::TablespaceId;

/// Why a load balancer should not send clients here.
pub(super) fn obstacle(node: &SqlNode) -> Option<&'static str> {
    let unavailable = |tablespace| !node.cluster.is_available(tablespace);
    let obstacles = [
        (node.is_stopping(), "stopping"),
        (node.cluster.has_hung_disk(), "the disk does not answer"),
        (unavailable(TablespaceId::GLOBAL), "pg_global has no quorum"),
        (unavailable(TablespaceId::DEFAULT), "pg_default has no quorum"),
    ];
    obstacles.into_iter().find_map(|(holds, obstacle)| holds.then_some(obstacle))
}
