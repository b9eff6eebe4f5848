//! Verifies one copy's files against their checksums, and its positions against each other.

use std::sync::Arc;

use bytes::Bytes;
use quorate_storage::{Error, Result, Soundness};

use super::{Event, LocalCopy, PROMISE};
use crate::findings::FindingKind;
use crate::pass::{Pass, STEP_BYTES};

impl LocalCopy {
    pub async fn scrub(self: &Arc<Self>, pass: &mut Pass) {
        let scrubbed = async {
            self.scrub_promise(pass).await?;
            self.scrub_log(pass).await?;
            self.scrub_rows(pass).await
        };
        match scrubbed.await {
            Ok(()) => {}
            Err(Error::Full) => self.note(pass, FindingKind::Unchecked, "the disk is too full for a check"),
            Err(error) => self.fail(&error),
        }
        self.broken_invariants()
            .into_iter()
            .for_each(|broken| self.note(pass, FindingKind::Invariant, broken));
    }

    pub fn note(&self, pass: &mut Pass, kind: FindingKind, detail: impl ToString) {
        pass.findings.push(self.node.find(Some(self.tablespace), kind, detail));
    }

    async fn on_disk<T: Send + 'static>(
        self: &Arc<Self>,
        read: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> T {
        let copy = self.clone();
        self.node.blocking(move || read(&copy)).await
    }

    async fn scrub_promise(self: &Arc<Self>, pass: &mut Pass) -> Result<()> {
        // The promise is written before the first record.
        let has_promised = self.log.end().view > 0;
        let soundness = self.on_disk(|copy| PROMISE.verify(&*copy.disk)).await?;
        if has_promised && soundness != Soundness::Whole && self.is_sound() {
            self.note(pass, FindingKind::File, "the file \"promise\" is damaged");
            self.ask(Event::PromiseAgain).await;
        }
        Ok(())
    }

    async fn scrub_log(self: &Arc<Self>, pass: &mut Pass) -> Result<()> {
        for name in self.on_disk(|copy| copy.log.mend_headers()).await? {
            self.note(pass, FindingKind::Log, format!("the header of {name} is damaged"));
        }
        if let Some(name) = self.on_disk(|copy| copy.log.leave_unreadable_end()).await? {
            self.note(pass, FindingKind::Log, format!("the end of {name} cannot be read"));
        }
        // The log may grow faster than it is verified.
        let (mut index, end) = (0, self.log.synced());
        while index < end && self.is_sound() {
            let before = self.log.bytes_after(index);
            match self.on_disk(move |copy| copy.log.verify_after(index, STEP_BYTES as usize)).await {
                Ok(last) => index = last.unwrap_or(end),
                Err(error @ Error::Corrupt(_)) => {
                    pass.findings.push(self.give_up_damaged_log(&error));
                    break;
                }
                Err(error) => return Err(error),
            }
            pass.pace(before.saturating_sub(self.log.bytes_after(index))).await;
        }
        Ok(())
    }

    async fn scrub_rows(self: &Arc<Self>, pass: &mut Pass) -> Result<()> {
        let (mut cursor, is_urgent) = (Some(Bytes::new()), !pass.is_throttled());
        while let Some(from) = cursor.take().filter(|_| self.is_sound()) {
            match self.on_disk(move |copy| copy.store.verify(&from, STEP_BYTES, is_urgent)).await {
                Ok((bytes, next)) => {
                    cursor = next;
                    pass.pace(bytes).await;
                }
                Err(error @ Error::Corrupt(_)) => pass.findings.push(self.impair(FindingKind::Rows, error)),
                Err(error) => return Err(error),
            }
        }
        for space in self.store.mended_spaces() {
            let detail = format!(
                "the deleted rows of space {} were out of order, and have been mended. Backups of changes may have \
                 missed deletions, so take a new base with `quorate backup --full`",
                space.0
            );
            self.note(pass, FindingKind::Rows, detail);
            // The operator has something to do, so a check on demand must say it even if the scrub came first.
            if is_urgent {
                self.store.forget_mended(space);
            }
        }
        Ok(())
    }

    /// Each pair is read lower first, and neither ever falls below the other.
    fn broken_invariants(&self) -> Vec<String> {
        let mut broken = Vec::new();
        let (base, flushed) = (self.log.base().index, self.store.flushed().index);
        if base > flushed {
            broken.push(format!("the log begins after record {base}, but the rows end at {flushed}"));
        }
        let (durable, end) = (self.durable_index(), self.log.end());
        if durable > end.index {
            broken.push(format!("record {durable} counts as durable, but the log ends at {}", end.index));
        }
        if let Some(leadership) = self.leadership() {
            broken.extend(self.service.broken_invariants(&leadership));
        }
        broken
    }
}
