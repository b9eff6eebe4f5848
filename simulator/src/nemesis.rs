//! Chooses faults at random, and lets them overlap.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use quorate_replication::TablespaceId;

use crate::operator::Operator;
use crate::rot::Rot;
use crate::{Violation, Weather, World};

#[derive(Clone, Copy, Debug)]
enum Fault {
    Crash,
    /// A node dies just after one of its links has, so its copies are left with unequal logs.
    CutThenCrash,
    PowerLoss,
    /// The power or the process fails a few disk operations from now.
    FailInWrite,
    /// A sync fails, and loses pages that the next run can still read, until the power fails too.
    FailSync,
    Blackout,
    Stop,
    Restart,
    Freeze,
    Isolate,
    Partition,
    Deafen,
    CutLink,
    Mend,
    Storm,
    SlowDisk,
    HangDisk,
    ClockJump,
    Reassign,
    Wipe,
    Remove,
    DamageCopy,
    /// The node's `raft` or `identity`.
    DamageMember,
    FillDisk,
    FreeDisks,
}

const WEIGHTS: [(Fault, u32); 25] = [
    (Fault::Crash, 3),
    (Fault::CutThenCrash, 3),
    (Fault::PowerLoss, 3),
    (Fault::FailInWrite, 3),
    (Fault::FailSync, 3),
    (Fault::Blackout, 1),
    (Fault::Stop, 2),
    (Fault::Restart, 12),
    (Fault::Freeze, 3),
    (Fault::Isolate, 4),
    (Fault::Partition, 2),
    (Fault::Deafen, 1),
    (Fault::CutLink, 4),
    (Fault::Mend, 10),
    (Fault::Storm, 3),
    (Fault::SlowDisk, 2),
    (Fault::HangDisk, 1),
    (Fault::ClockJump, 3),
    (Fault::Reassign, 8),
    (Fault::Wipe, 1),
    (Fault::Remove, 1),
    (Fault::DamageCopy, 3),
    (Fault::DamageMember, 1),
    (Fault::FillDisk, 4),
    (Fault::FreeDisks, 3),
];

pub(crate) struct Nemesis {
    /// Each run leaves some kinds out, which makes the others meet each other more often.
    faults: Vec<Fault>,
    tablespaces: Vec<TablespaceId>,
    operator: Operator,
    pub rot: Rot,
}

impl Nemesis {
    pub fn new(world: &mut World, tablespaces: &[TablespaceId]) -> Self {
        for machine in &mut world.machines {
            machine.clock_rate = world.random.u64(960..=1040);
        }
        let chosen = WEIGHTS
            .into_iter()
            .filter(|(fault, _)| matches!(fault, Fault::Restart | Fault::Mend) || world.random.u8(..4) > 0);
        let faults = chosen.flat_map(|(fault, weight)| (0..weight).map(move |_| fault)).collect();
        let tablespaces = tablespaces.iter().copied().chain([TablespaceId::GLOBAL]).collect();
        Self { faults, tablespaces, operator: Operator::default(), rot: Rot::default() }
    }

    /// Causes one fault, or ends some, and lets a moment pass.
    pub fn strike(&self, world: &mut World) -> Result<(), Violation> {
        let nodes = world.setup.nodes;
        let fault = self.faults[world.random.usize(..self.faults.len())];
        let tablespace = self.tablespaces[world.random.usize(..self.tablespaces.len())];
        let (anyone, other, flag) =
            (world.random.usize(..nodes), world.random.usize(..nodes), world.random.bool());
        let victim = world.lock_site(tablespace).filter(|_| world.random.bool()).unwrap_or(anyone);
        tracing::info!("fault: {fault:?} n{victim}");
        // These could leave a damaged copy as the only one with some records.
        if matches!(fault, Fault::Wipe | Fault::Remove) && self.rot.is_latent()
            || matches!(fault, Fault::Reassign) && self.rot.is_latent_in(tablespace)
        {
            self.rot.heal(world)?;
        }
        match fault {
            Fault::Crash => world.crash(victim),
            Fault::CutThenCrash => {
                world.cut(victim, other, false);
                world.run_for(Duration::from_millis(25))?;
                world.crash(victim);
            }
            Fault::PowerLoss => world.lose_power(victim),
            Fault::FailInWrite => {
                let operations = world.random.u64(..40);
                world.disk(victim).fail_after(operations);
            }
            Fault::FailSync => {
                let syncs = world.random.u64(..8);
                world.disk(victim).fail_sync_after(syncs);
                if flag {
                    world.run_for(Duration::from_millis(200))?;
                    world.boot(victim);
                    world.run_for(Duration::from_millis(200))?;
                    world.lose_power(victim);
                }
            }
            Fault::Blackout => {
                // Disks that slow down first leave much that is written and not yet synced.
                (0..nodes).filter(|_| flag).for_each(|machine| world.set_max_disk_delay(machine, 50));
                world.run_for(Duration::from_millis(100))?;
                for machine in 0..nodes {
                    world.lose_power(machine);
                    world.set_max_disk_delay(machine, 2);
                }
            }
            Fault::Stop => world.stop(victim)?,
            Fault::Restart => (0..nodes).filter(|machine| flag || *machine != victim).for_each(|machine| {
                world.freeze(machine, false);
                world.boot(machine);
            }),
            Fault::Freeze => world.freeze(victim, true),
            Fault::Isolate => world.partition(&[victim], flag),
            Fault::Partition => {
                let side: Vec<_> = (0..nodes).filter(|_| world.random.bool()).collect();
                world.partition(&side, flag);
            }
            Fault::Deafen => (0..nodes).for_each(|machine| world.cut(machine, victim, false)),
            Fault::CutLink => world.cut(victim, other, flag),
            Fault::Mend => {
                world.mend();
                world.set_weather(Weather::FAIR);
            }
            Fault::Storm => {
                let weather = storm(&mut world.random);
                world.set_weather(weather);
            }
            Fault::SlowDisk => world.set_max_disk_delay(victim, if flag { 150 } else { 15 }),
            Fault::HangDisk => {
                world.hang_disk(victim, true);
                // Long enough to be noticed, so that the next faults meet the handover.
                world.run_for(Duration::from_millis(if flag { 3000 } else { 0 }))?;
            }
            Fault::ClockJump => {
                let (clock, jump) =
                    (&world.machines[victim].host.wall_clock_ms, 10u64.pow(world.random.u32(1..9)));
                clock.store(
                    if flag { clock.load(Relaxed) + jump } else { clock.load(Relaxed) - jump },
                    Relaxed,
                );
            }
            Fault::Reassign => self.operator.reassign(world, other, tablespace),
            Fault::Wipe => self.operator.replace_disk(world, victim)?,
            Fault::Remove => self.operator.remove_and_readmit(world, victim)?,
            Fault::DamageCopy => {
                self.operator.settle(world)?;
                self.rot.damage_copy(world, victim, tablespace)?;
            }
            Fault::DamageMember => {
                self.operator.settle(world)?;
                self.rot.damage_member(world, victim)?;
            }
            Fault::FillDisk if flag => world.disk(victim).set_full(true),
            Fault::FillDisk => {
                let free_bytes = (1 << world.random.u32(0..22)) - 1;
                let all = world.random.u8(..4) == 0;
                let filled = (0..nodes).filter(|machine| all || *machine == victim);
                filled.for_each(|machine| world.disk(machine).fill_leaving(free_bytes));
            }
            Fault::FreeDisks => (0..nodes).for_each(|machine| {
                world.disk(machine).set_full(false);
                world.hang_disk(machine, false);
            }),
        }
        // Short pauses land the next fault in the middle of the recovery from this one.
        let longest = if world.random.bool() { 60 } else { 1200 };
        let pause = world.random.u64(1..longest);
        world.run_for(Duration::from_millis(pause))
    }
}

fn storm(random: &mut fastrand::Rng) -> Weather {
    Weather {
        delay_ms: 1..=random.u64(2..30),
        loss: random.f64() * 0.15,
        duplication: random.f64() * 0.1,
        straggling: random.f64() * 0.05,
        straggle_ms: random.u64(50..3000),
        bytes_per_ms: 1 << random.u32(8..20),
    }
}
