//! Releasing placed records to be synced and shipped, alone or in groups that share the cost.

use std::sync::Arc;
use std::time::Duration;

use super::Leadership;
use crate::host::Hurry;

/// How long a record may wait for others, with which it is synced and shipped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GroupCommit {
    /// The size of group that is not worth adding to.
    pub max_records: usize,
    pub max_delay: Duration,
}

pub(super) struct Group {
    records: usize,
    /// Cuts the group's delay short. It is `None` once it has been used.
    hurry: Option<Hurry>,
}

impl Leadership {
    pub(super) fn release(&self) {
        self.copy.sync_soon();
        self.ship(self.shipping.lock());
    }

    /// Has the placed records synced and shipped with their group. It must follow every [`Self::place`]. The first
    /// record of a group sets the time that it may take.
    pub fn release_within(self: &Arc<Self>, GroupCommit { max_records, max_delay }: GroupCommit) {
        let mut gathering = self.group.lock();
        if gathering.is_none() && (max_delay.is_zero() || max_records <= 1) {
            drop(gathering);
            return self.release();
        }
        let group = gathering.get_or_insert_with(|| {
            let leadership = self.clone();
            let release = Box::new(move || leadership.release_group());
            Group {
                records: 0,
                hurry: Some(self.copy.node.options.host.run_blocking_within(max_delay, release)),
            }
        });
        group.records += 1;
        let hurry = group.hurry.take_if(|_| max_delay.is_zero() || group.records >= max_records);
        drop(gathering);
        if let Some(hurry) = hurry {
            hurry();
        }
    }

    fn release_group(&self) {
        // First, so that a record that this group misses starts another.
        *self.group.lock() = None;
        let must_sync = self.copy.release_log();
        self.ship(self.shipping.lock());
        if must_sync {
            self.copy.sync_released();
        }
    }
}
