//! Staging a large transaction's writes at its lock sites, so that memory stays bounded.
//!
//! Staged writes are hidden and undone by the batch. So a batch takes writes only from one
//! *segment*: the steps from one live statement or savepoint up to the next.

use std::collections::{BTreeMap, BTreeSet};

use quorate_storage::BatchId;

use super::transaction::State;
use crate::ids::Step;
use crate::protocol::{Action, Staging, TableRequest};
use crate::writes::{Write, WritesBuilder};
use crate::{Result, Statement, TablespaceId};

impl Statement {
    /// Whether so much is buffered that the caller should [`spill`](Statement::spill).
    pub fn should_spill(&self) -> bool {
        self.core().state.lock().buffer.bytes() >= self.core().node().options.spill_bytes
    }

    /// Moves the buffered writes to their lock sites, still uncommitted, to bound memory.
    pub async fn spill(&self) -> Result<()> {
        let core = self.core();
        core.send_undo().await?;
        Box::pin(self.finish()).await?;
        let tablespaces: BTreeSet<_> =
            core.active()?.buffer.writes().map(|(space, ..)| space.tablespace).collect();
        for tablespace in tablespaces {
            // A batch must not follow a view change: the next view discards it.
            if !core.active()?.is_open(tablespace) {
                core.open(tablespace).await?;
            }
            let stagings = core.active()?.stagings(tablespace, || BatchId(core.node().unique_id()));
            Box::pin(core.act(tablespace, TableRequest::default(), Action::Stage(stagings))).await?;
            // Only now: a cancelled spill must lose nothing, and staging twice is harmless.
            core.active()?.buffer.clear(tablespace);
        }
        core.active()?.buffer.reset();
        core.node().stats.spills.add(1);
        Ok(())
    }
}

impl State {
    /// The first step of the segment that contains `step`.
    fn segment(&self, step: Step) -> Step {
        let later = self.marks.partition_point(|mark| mark.step <= step);
        later.checked_sub(1).map_or(1, |index| self.marks[index].step)
    }

    /// Sorts a tablespace's buffered writes into batches, oldest first, reusing those it can.
    fn stagings(&mut self, tablespace: TablespaceId, new_batch: impl Fn() -> BatchId) -> Vec<Staging> {
        let mut segments: BTreeMap<Step, WritesBuilder> = BTreeMap::new();
        for (space, key, versions) in
            self.buffer.writes().filter(|(space, ..)| space.tablespace == tablespace)
        {
            for (index, (step, value)) in versions.iter().enumerate() {
                let segment = self.segment(*step);
                if versions.get(index + 1).is_none_or(|(next, _)| self.segment(*next) != segment) {
                    segments.entry(segment).or_default().push(Write {
                        space: space.id,
                        key,
                        value: value.as_deref(),
                    });
                }
            }
        }
        let mut stagings = Vec::new();
        for (segment, writes) in segments {
            let batches = self.branch(tablespace).map_or(&[][..], |branch| &branch.batches);
            let reused = batches.iter().rfind(|(_, step)| self.segment(*step) == segment).copied();
            let (batch, step) = reused.unwrap_or_else(|| (new_batch(), segment));
            if let (None, Some(branch)) = (reused, self.branch_mut(tablespace)) {
                branch.batches.push((batch, step));
            }
            stagings.push(Staging { batch, step, writes: writes.finish() });
        }
        stagings
    }
}
