//! What the layer above lends to the engine. Hooks may run on any thread and must not block.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use bytes::Bytes;
use tokio::sync::oneshot;

use crate::{Error, NodeId, Page, ProcessId};

pub trait Hooks: Send + Sync {
    /// Makes a scan's program ready to run. An error's bytes reach the gateway unchanged. Once `abandoned` is
    /// set nobody wants its output, and it should fail rather than finish a slow row.
    fn program(&self, encoded: &Bytes, abandoned: Arc<AtomicBool>) -> Result<Arc<dyn Program>, Bytes>;

    /// Starts a job that computes for long, away from the threads that must keep answering.
    fn compute(&self, job: Box<dyn FnOnce() + Send>);

    /// How many such jobs can run at once.
    fn cores(&self) -> usize;

    /// Answers [`Engine::ask`](crate::Engine::ask). A resent question is answered only once.
    fn answer(&self, from: NodeId, question: Bytes) -> Bytes;

    /// What a session of this node is running, for deadlock reports.
    fn statement_text(&self, process: ProcessId) -> String;

    /// Ends a session of this node, whose advisory locks may go to another as soon as this returns.
    fn session_locks_lost(&self, process: ProcessId);
}

/// Starts a job at once. Its outcome is an error only if it panicked.
pub(crate) fn compute<T: Send + 'static, F: FnOnce() -> T + Send + 'static>(
    hooks: &dyn Hooks,
    job: F,
) -> impl Future<Output = Result<T, Error>> + use<T, F> {
    let (sender, outcome) = oneshot::channel();
    hooks.compute(Box::new(move || drop(sender.send(job()))));
    async { outcome.await.map_err(|_| Error::Io("a scan's program failed unexpectedly".into())) }
}

/// A filter, projection, join or partial aggregate that runs beside the data.
pub trait Program: Send + Sync {
    /// Starts it on one part of a scan.
    fn start(&self) -> Box<dyn Pushdown + '_>;

    /// Whether parts may end anywhere, so that many can be read at once. If not, they end after fixed numbers
    /// of rows.
    fn is_divisible(&self) -> bool;

    /// Whether no row can take it long, so that a first part may run on a thread that sessions share.
    fn is_brief(&self) -> bool;
}

/// A running [`Program`]. It sees the rows of one part in scan order, own writes included; what it pushes to
/// `out` stands for that part in the scan.
pub trait Pushdown {
    fn row(&mut self, key: &[u8], value: &[u8], out: &mut Page) -> Result<(), Bytes>;

    /// Whether it can tell, before the row's blobs have been read, that it would make nothing of the row.
    fn rejects(&mut self, _value: &[u8]) -> bool {
        false
    }

    fn finish(&mut self, out: &mut Page) -> Result<(), Bytes>;
}
