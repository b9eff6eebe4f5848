//! Handing one transaction's snapshot to another, at any node.

use serde::{Deserialize, Serialize};

use super::transaction::LastingSnapshot;
use crate::{Access, Error, Isolation, Result, Session, TablespaceId, Timestamp, Transaction};

/// Whoever hands it out keeps its versions from being collected, with a [`Pin`](crate::Pin).
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SharedSnapshot {
    pub at: Timestamp,
    pub(crate) covers: Vec<TablespaceId>,
}

impl Transaction {
    /// The transaction's snapshot under REPEATABLE READ, and otherwise a new one.
    pub async fn export_snapshot(&self) -> Result<SharedSnapshot> {
        if self.isolation() == Isolation::RepeatableRead {
            return self.lasting_snapshot().await;
        }
        Session::new(self.0.node().clone(), 0).begin(Isolation::RepeatableRead).lasting_snapshot().await
    }

    async fn lasting_snapshot(&self) -> Result<SharedSnapshot> {
        self.statement(Access::default()).start().await?;
        let state = self.0.active()?;
        let snapshot = state.snapshot.as_ref().ok_or(Error::Ended)?;
        Ok(SharedSnapshot { at: snapshot.at, covers: snapshot.covers.clone() })
    }

    /// Gives a REPEATABLE READ transaction its snapshot, before its first statement.
    pub fn import_snapshot(&self, SharedSnapshot { at, covers }: SharedSnapshot) {
        let state = &mut *self.0.state.lock();
        state.floor = state.floor.max(at);
        state.snapshot = Some(LastingSnapshot { at, covers });
        self.0.publish_snapshots(state);
    }
}
