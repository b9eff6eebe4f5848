//! Staging a large transaction's writes at its lock sites, so that memory stays bounded.
//!
//! Staged writes are hidden and undone by the batch. So a batch takes writes only from one
//! *segment*: the steps from one live statement or savepoint up to the next.

use std::collections::{BTreeMap, BTreeSet};

use quorate_replication::ClusterVersion;
use quorate_storage::BatchId;

use super::transaction::{Core, State};
use crate::ids::Step;
use crate::protocol::{Action, Output, Staging, TableRequest};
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
        // Staging frees a key's lock again, so none is taken unless another transaction may be in the way.
        let is_guarded = core.active()?.buffer.is_guarded();
        if !is_guarded && core.node().cluster.version() >= ClusterVersion::V2 {
            self.take_lasting_snapshot(None).await?;
            self.lock_tables(false).await?;
            core.stage_buffer(Action::StageIfFree).await?;
        }
        self.finish().await?;
        core.stage_buffer(Action::Stage).await?;
        core.active()?.buffer.reset();
        core.node().stats.spills.add(1);
        Ok(())
    }

    pub(super) async fn prepare_to_stage(&self) -> Result<()> {
        self.core().send_undo().await?;
        self.finish().await
    }
}

impl Core {
    /// Empties the buffer of each tablespace whose lock site does not skip the action.
    async fn stage_buffer(&self, action: fn(Vec<Staging>) -> Action) -> Result<()> {
        let tablespaces: BTreeSet<_> =
            self.active()?.buffer.writes().map(|(space, ..)| space.tablespace).collect();
        for tablespace in tablespaces {
            self.open_for_staging(tablespace).await?;
            let stagings = self.active()?.stagings(tablespace, self);
            let acted = Box::pin(self.act(tablespace, TableRequest::default(), action(stagings))).await?;
            // Only now: a cancelled spill must lose nothing, and staging twice is harmless.
            if !matches!(acted.output, Output::Skipped) {
                self.active()?.buffer.clear(tablespace);
            }
        }
        Ok(())
    }

    /// Only a branch that is open reclaims its batches from the next view.
    pub(super) async fn open_for_staging(&self, tablespace: TablespaceId) -> Result<()> {
        let is_open = self.active()?.is_open(tablespace);
        if is_open { Ok(()) } else { self.open(tablespace).await }
    }
}

impl State {
    /// The first step of the segment that contains `step`.
    pub(super) fn segment(&self, step: Step) -> Step {
        let later = self.marks.partition_point(|mark| mark.step <= step);
        later.checked_sub(1).map_or(1, |index| self.marks[index].step)
    }

    /// Sorts a tablespace's buffered writes into batches, oldest first, reusing those it can.
    fn stagings(&mut self, tablespace: TablespaceId, core: &Core) -> Vec<Staging> {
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
        let staging = |(segment, writes): (Step, WritesBuilder)| {
            let (batch, step) = self.batch_of(tablespace, segment, core);
            Staging { batch, step, writes: writes.finish() }
        };
        segments.into_iter().map(staging).collect()
    }

    /// A segment's batch, which is made if need be, and the step whose undoing discards it.
    pub(super) fn batch_of(
        &mut self,
        tablespace: TablespaceId,
        segment: Step,
        core: &Core,
    ) -> (BatchId, Step) {
        let batches = self.branch(tablespace).map_or(&[][..], |branch| &branch.batches);
        let reused = batches.iter().rfind(|(_, step)| self.segment(*step) == segment).copied();
        reused.unwrap_or_else(|| {
            let made = (BatchId(core.node().unique_id()), segment);
            self.branch_mut(tablespace).into_iter().for_each(|branch| branch.batches.push(made));
            made
        })
    }
}
