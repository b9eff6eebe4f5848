//! A node's entry to transactions.
#![allow(unused_variables)]

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::*;

/// The catalog rows that differ between two versions.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct CatalogChanges {
    pub version: CatalogVersion,
    /// `rows` is the whole catalog, not a difference: forget every other row.
    pub complete: bool,
    /// In key order. `None` is a deletion.
    pub rows: Vec<(Bytes, Option<Bytes>)>,
}

/// An estimate of a space's committed contents.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SpaceSize {
    pub rows: u64,
    pub bytes: u64,
}

/// A cheaply cloned handle to the node's gateway, lock sites and deadlock agents.
#[derive(Clone)]
pub struct Engine {}

impl Engine {
    /// Installs the hooks, once, before the first session.
    pub fn set_hooks(&self, hooks: Arc<dyn Hooks>) {
        todo!()
    }

    pub fn node(&self) -> NodeId {
        todo!()
    }

    /// Cheap. An autonomous transaction takes a second session with its parent's `process`.
    pub fn session(&self, process: ProcessId) -> Session {
        todo!()
    }

    /// A number that is unique in the cluster for ever, at least 2^32, and above all that this
    /// node returned before.
    pub fn unique_id(&self) -> u64 {
        todo!()
    }

    /// The current catalog version, if this node holds a lease on it. No lock, no message.
    pub fn catalog_version(&self) -> Option<CatalogVersion> {
        todo!()
    }

    /// The current catalog version, renewing the lease if need be.
    pub async fn lease_catalog(&self) -> Result<CatalogVersion> {
        todo!()
    }

    /// What changed in [`Space::CATALOG`] from `since` to the newest version, all of it durable.
    pub async fn catalog_changes(&self, since: CatalogVersion) -> Result<CatalogChanges> {
        todo!()
    }

    pub async fn space_size(&self, space: Space) -> Result<SpaceSize> {
        todo!()
    }

    /// Puts a question to a node's [`Hooks::answer`]. `None` if the node does not answer soon.
    pub async fn ask(&self, node: NodeId, question: Bytes) -> Option<Bytes> {
        todo!()
    }

    /// Asks every data node, this one too, and returns the answers that came.
    pub async fn ask_all(&self, question: Bytes) -> Vec<(NodeId, Bytes)> {
        todo!()
    }

    /// The locks at every node that answers.
    pub async fn locks(&self) -> Vec<LockRow> {
        todo!()
    }

    /// Recent deadlocks at every node that answers, oldest first.
    pub async fn deadlocks(&self) -> Vec<Deadlock> {
        todo!()
    }

    /// The undecided prepared transactions at every node that answers.
    pub async fn in_doubt(&self) -> Vec<InDoubt> {
        todo!()
    }

    /// The counters of every node that answers.
    pub async fn stats(&self) -> Vec<Stat> {
        todo!()
    }
}
