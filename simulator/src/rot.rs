//! Damages stored bytes, though never more than the other copies can make up for.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::time::Duration;

use quorate_replication::{Finding, FindingKind, TablespaceId, TablespaceStatus, WriteQuorum};
use quorate_storage::{Disk, SimulatedDisk};

use crate::{Violation, World};

const MAX_CHECKS: usize = 40;

#[derive(Default)]
pub(crate) struct Rot {
    /// The tablespaces with a copy that may be damaged without anyone knowing yet.
    latent: RefCell<BTreeSet<TablespaceId>>,
    has_struck: Cell<bool>,
}

/// Whether every assignment that these options can give, however many nodes fail, survives losing any copy.
fn always_spares_a_copy(tablespace: &TablespaceStatus) -> bool {
    let placement = &tablespace.placement;
    tablespace.min_copies >= 2
        && placement.votes.is_empty()
        && !matches!(placement.write_quorum, WriteQuorum::Votes(_))
}

/// Whether the other copies hold a recovery quorum, whichever one is lost.
fn spares_a_copy(tablespace: &TablespaceStatus) -> bool {
    tablespace.copies.iter().all(|copy| copy.votes < tablespace.write_quorum)
}

/// Damage that a checksum finds, or damage that the device reports.
fn choose_damage(world: &mut World) -> fn(&SimulatedDisk, &str) -> Option<String> {
    if world.random.bool() { SimulatedDisk::flip_bit } else { SimulatedDisk::spoil_page }
}

/// Leaves no part of a small file that passes its checksum.
pub(crate) fn ruin(disk: &dyn Disk, name: &str) {
    if let Ok(Some(file)) = disk.open(name) {
        let _ = file.set_size(5).and_then(|()| file.sync());
    }
}

/// Checks the whole cluster until nothing is found, and returns all that was.
pub(crate) fn check_until_clean(world: &mut World) -> Result<Vec<Finding>, Violation> {
    let mut all = Vec::new();
    for _ in 0..MAX_CHECKS {
        world.recover()?;
        // A node stops if it writes to an unreadable page before a check has found that.
        let Some(findings) = world.try_call(0, async |engine| engine.cluster().check().await)? else {
            continue;
        };
        if findings.is_empty() {
            return Ok(all);
        }
        all.extend(findings);
        world.run_for(Duration::from_millis(500))?;
    }
    Err(format!("the damage is not repaired: {:?}", all.last()))
}

impl Rot {
    pub fn is_latent(&self) -> bool {
        !self.latent.borrow().is_empty()
    }

    pub fn is_latent_in(&self, tablespace: TablespaceId) -> bool {
        self.latent.borrow().contains(&tablespace)
    }

    /// Flips bits or spoils pages in one copy's files. The cluster must be healthy, and its options at rest. Other
    /// faults may strike before the damage is found only if no assignment can come to depend on that copy.
    pub fn damage_copy(&self, world: &mut World, machine: usize, id: TablespaceId) -> Result<(), Violation> {
        let status = world.status(0).ok_or("n0 is not running")?;
        let tablespace = status.tablespaces.iter().find(|it| it.id == id && spares_a_copy(it));
        let Some(tablespace) = tablespace.filter(|_| !self.is_latent_in(id)) else { return Ok(()) };
        let folders = world.disk(machine).list().unwrap_or_default();
        let file = ["log-", "rows", "rows", "promise"][world.random.usize(..4)];
        let damage = choose_damage(world);
        for folder in folders.iter().filter(|name| name.starts_with(&format!("tablespace-{id}-"))) {
            for _ in 0..world.random.u32(1..12) {
                let damaged = damage(world.disk(machine), &format!("{folder}/{file}"));
                tracing::info!("damaged {damaged:?}");
            }
        }
        self.has_struck.set(true);
        self.latent.borrow_mut().insert(id);
        if world.random.bool() {
            world.lose_power(machine);
        }
        // The last records may pass for a torn write, so the others get time to have them too.
        world.run_for(Duration::from_millis(100))?;
        if always_spares_a_copy(tablespace) { Ok(()) } else { self.heal(world) }
    }

    /// Damages a half of `raft` or `identity`, or ruins one if the node can be spared, and sees it healed.
    pub fn damage_member(&self, world: &mut World, machine: usize) -> Result<(), Violation> {
        self.heal(world)?;
        let name = if world.random.bool() { "raft" } else { "identity" };
        let can_be_spared = world
            .status(0)
            .is_some_and(|status| status.tablespaces.iter().all(|it| it.failures_tolerated > 0));
        if can_be_spared && world.random.bool() {
            tracing::info!("ruining {name}");
            ruin(world.disk(machine), name);
        } else {
            choose_damage(world)(world.disk(machine), name);
        }
        self.has_struck.set(true);
        if world.random.bool() {
            world.crash(machine);
        }
        check_until_clean(world).map(drop)
    }

    pub fn heal(&self, world: &mut World) -> Result<(), Violation> {
        if !self.latent.take().is_empty() {
            check_until_clean(world)?;
        }
        Ok(())
    }

    /// Demands that checks come clean, that copies never differed, and that nothing was found that was not done.
    pub fn judge(&self, world: &mut World) -> Result<(), Violation> {
        let mut findings = check_until_clean(world)?;
        findings.extend(world.call(0, async |engine| engine.cluster().findings().await)?);
        let is_wrong = |finding: &&Finding| match finding.kind {
            FindingKind::Unchecked => false,
            FindingKind::Difference | FindingKind::Invariant => true,
            _ => !self.has_struck.get(),
        };
        findings.iter().find(is_wrong).map_or(Ok(()), |finding| Err(format!("a check found {finding:?}")))
    }
}
