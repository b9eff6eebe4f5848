//! What the layer above lends to the engine. Hooks may run on any thread and must not block.

use bytes::Bytes;

use crate::{NodeId, Page, ProcessId};

pub trait Hooks: Send + Sync {
    /// Starts a scan's program for one page. An error's bytes reach the gateway unchanged.
    fn pushdown(&self, program: &Bytes) -> Result<Box<dyn Pushdown + '_>, Bytes>;

    /// Answers [`Engine::ask`](crate::Engine::ask). A resent question is answered only once.
    fn answer(&self, from: NodeId, question: Bytes) -> Bytes;

    /// What a session of this node is running, for deadlock reports.
    fn statement_text(&self, process: ProcessId) -> String;
}

/// A filter, projection or partial aggregate that runs beside the data.
///
/// It sees the rows of one page in scan order, own writes included; what it pushes to `out` is
/// that page of the scan.
pub trait Pushdown {
    fn row(&mut self, key: &[u8], value: &[u8], out: &mut Page) -> Result<(), Bytes>;

    fn finish(&mut self, out: &mut Page) -> Result<(), Bytes>;
}
