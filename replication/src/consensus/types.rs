//! The types with which openraft is instantiated.

use openraft::{EmptyNode, TokioRuntime};
use openraft_rt::deterministic_rng::DeterministicRng;

use crate::config::{Command, NodeId, Refusal};

/// Draws election timeouts from the node's seed.
pub(crate) type Runtime = DeterministicRng<TokioRuntime>;

openraft::declare_raft_types!(
    pub(crate) Types:
        D = Command,
        R = Result<(), Refusal>,
        NodeId = NodeId,
        Node = EmptyNode,
        AsyncRuntime = Runtime,
);
