//! The layer above replication, which gives records their meaning.

use std::sync::Arc;

use bytes::Bytes;
use quorate_storage::{Position, Store, Timestamp};

use crate::{Leadership, NodeId};

pub trait Service: Send + Sync + 'static {
    /// Applies a record with exactly one `store.apply`. The effect may depend only on the store and the
    /// record, because every copy repeats it.
    fn apply(&self, store: &Store, position: Position, payload: &Bytes)
    -> Result<(), quorate_storage::Error>;

    /// A view was activated at this node. The store holds the whole log, and all of it is durable.
    /// Other nodes may learn of the view, and send to it, a moment before this call.
    fn lead(&self, leadership: Arc<Leadership>);

    /// A timestamp at or below which nothing commits after the records now in the log, at which copies can
    /// therefore be compared.
    fn settled_timestamp(&self, _leadership: &Leadership) -> Option<Timestamp> {
        None
    }

    /// Describes the service's own invariants that do not hold at this lock site.
    fn broken_invariants(&self, _leadership: &Leadership) -> Vec<String> {
        Vec::new()
    }

    /// A datagram from [`Cluster::send`](crate::Cluster::send). It must not block.
    fn receive(&self, from: NodeId, message: Bytes);
}
