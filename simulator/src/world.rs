//! The machines, the network between them, and the true time.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Once};
use std::time::Duration;

use parking_lot::Mutex;
use quorate_replication::{ClusterOptions, CopyState, Error, Placement, Status, TablespaceId, Tuning};
use quorate_storage::SimulatedDisk;
use quorate_txn::Engine;

use crate::machine::{Machine, Process};
use crate::network::{Cut, Port, Weather, Wires, address};
use crate::{Violation, Workload};

/// How long the cluster gets to do anything that is demanded of it.
const TIMEOUT: Duration = Duration::from_secs(60);

thread_local! {
    static NOW_RUNNING: Cell<(u64, Option<usize>)> = const { Cell::new((0, None)) };
    static PANICKED: Cell<bool> = const { Cell::new(false) };
}

/// tokio swallows a task's panic, but here one must fail the run.
fn notice_panics() {
    static HOOKED: Once = Once::new();
    HOOKED.call_once(|| {
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            PANICKED.set(true);
            report(panic);
        }));
    });
    PANICKED.set(false);
}

/// The true time and the machine now running, for the start of a log line.
pub fn log_prefix() -> String {
    let (ms, machine) = NOW_RUNNING.get();
    format!("{:>7.3} {}", ms as f64 / 1000.0, machine.map_or("--".into(), address))
}

#[derive(Clone)]
pub struct Setup {
    pub seed: u64,
    pub nodes: usize,
    /// How many of the last nodes are witnesses.
    pub witnesses: usize,
    pub cache_bytes: u64,
    /// A node takes these each time it starts.
    pub tuning: Tuning,
    pub engine: quorate_txn::Options,
}

impl Setup {
    /// Sizes so small that a few seconds see flushes, trimmed logs and snapshots of many chunks.
    pub fn new(seed: u64, nodes: usize) -> Self {
        let tuning = Tuning {
            log_retention_bytes: 16 << 10,
            log_segment_bytes: 4 << 10,
            flush_bytes: 32 << 10,
            copier_bytes_per_second: 1 << 20,
            copier_chunk_bytes: 4 << 10,
            rebalance_after: Duration::from_secs(3),
            max_reserve_bytes: 256 << 10,
            scrub_interval: Duration::from_secs(6),
            ..Tuning::default()
        };
        Self {
            seed,
            nodes,
            witnesses: 0,
            cache_bytes: 8 << 20,
            tuning,
            engine: quorate_txn::Options::default(),
        }
    }
}

pub struct World {
    pub setup: Setup,
    pub random: fastrand::Rng,
    pub(crate) machines: Vec<Machine>,
    wires: Arc<Mutex<Wires>>,
    now_ms: u64,
    workload: Option<Rc<dyn Workload>>,
    /// Whether each machine's process has been given its clients.
    has_clients: Vec<bool>,
}

impl Drop for World {
    fn drop(&mut self) {
        (0..self.machines.len()).for_each(|machine| self.crash(machine));
    }
}

impl World {
    /// Starts every node, and returns when the cluster is healthy.
    pub fn start(setup: Setup) -> Result<Self, Violation> {
        notice_panics();
        let mut random = fastrand::Rng::with_seed(setup.seed);
        let machines = (0..setup.nodes).map(|_| Machine::new(random.u64(..))).collect();
        let wires = Arc::new(Mutex::new(Wires::new(random.u64(..))));
        let has_clients = vec![false; setup.nodes];
        let mut world = Self { setup, random, machines, wires, now_ms: 0, workload: None, has_clients };
        world.recover()?;
        Ok(world)
    }

    pub fn now(&self) -> Duration {
        Duration::from_millis(self.now_ms)
    }

    pub fn fingerprint(&self) -> u64 {
        self.wires.lock().fingerprint()
    }

    pub fn data_nodes(&self) -> std::ops::Range<usize> {
        0..self.setup.nodes - self.setup.witnesses
    }

    /// The machine's engine, if its node has started and is not frozen.
    pub fn engine(&self, machine: usize) -> Option<Engine> {
        let machine = &self.machines[machine];
        machine.process.as_ref().filter(|_| !machine.frozen)?.engine.get().cloned()
    }

    pub fn disk(&self, machine: usize) -> &SimulatedDisk {
        &self.machines[machine].disk
    }

    /// From now on every data node gets the workload's clients, each time it starts.
    pub fn employ(&mut self, workload: Rc<dyn Workload>) {
        self.workload = Some(workload);
        self.has_clients.fill(false);
    }

    /// Runs a task in the machine's process, if there is one.
    pub fn spawn(&self, machine: usize, task: impl Future<Output = ()> + 'static) {
        if let Some(process) = &self.machines[machine].process {
            process.clients.spawn_local(task);
        }
    }

    /// Runs a task at a live node, and the world until it ends.
    pub fn call<T: 'static>(
        &mut self,
        machine: usize,
        task: impl AsyncFnOnce(Engine) -> T + 'static,
    ) -> Result<T, Violation> {
        self.try_call(machine, task)?.ok_or_else(|| format!("n{machine} stopped during a call"))
    }

    /// Like [`Self::call`], but returns `None` if the node stops meanwhile.
    pub fn try_call<T: 'static>(
        &mut self,
        machine: usize,
        task: impl AsyncFnOnce(Engine) -> T + 'static,
    ) -> Result<Option<T>, Violation> {
        let engine = self.engine(machine).ok_or_else(|| format!("n{machine} is not running"))?;
        let outcome = Rc::new(RefCell::new(None));
        let slot = outcome.clone();
        self.spawn(machine, async move { drop(slot.replace(Some(task(engine).await))) });
        self.run_until("a call returns", |_| Rc::strong_count(&outcome) == 1)?;
        Ok(outcome.take())
    }

    pub fn create_tablespace(&mut self, name: &str, placement: Placement) -> Result<TablespaceId, Violation> {
        let name = name.to_owned();
        let created =
            self.call(0, async move |engine| engine.cluster().create_tablespace(&name, placement).await)?;
        created.map_err(|error| error.to_string())
    }

    pub fn step(&mut self) -> Result<(), Violation> {
        self.now_ms += 1;
        self.wires.lock().deliver_until(self.now_ms);
        for index in 0..self.machines.len() {
            NOW_RUNNING.set((self.now_ms, Some(index)));
            self.machines[index].step();
            if PANICKED.take() {
                return Err(format!("a task at n{index} panicked"));
            }
            self.supervise(index)?;
        }
        NOW_RUNNING.set((self.now_ms, None));
        self.workload.as_ref().map_or(Ok(()), |workload| workload.inspect(self))
    }

    /// Gives a node that has started its clients, and clears away one that has stopped.
    fn supervise(&mut self, index: usize) -> Result<(), Violation> {
        let Some(process) = &self.machines[index].process else { return Ok(()) };
        if self.machines[index].disk.is_failing() {
            // The power failed, or the process died, in the middle of a write.
            if self.random.bool() { self.lose_power(index) } else { self.crash(index) }
        } else if process.exit.get().is_some() && self.machines[index].disk.has_failed() {
            // A node must stop when a write or a sync fails.
            self.crash(index);
        } else if let Some(exit) = process.exit.get() {
            if !matches!(exit, Error::Removed) {
                return Err(format!("n{index} stopped: {exit}"));
            }
            self.wipe(index);
        } else if !self.has_clients[index]
            && self.data_nodes().contains(&index)
            && let (Some(workload), Some(engine)) = (self.workload.clone(), self.engine(index))
        {
            self.has_clients[index] = true;
            let seed = self.random.u64(..);
            self.spawn(index, workload.clients(engine, index, seed));
        }
        Ok(())
    }

    pub fn run_for(&mut self, duration: Duration) -> Result<(), Violation> {
        (0..duration.as_millis()).try_for_each(|_| self.step())
    }

    pub fn run_until(&mut self, what: &str, holds: impl Fn(&Self) -> bool) -> Result<(), Violation> {
        let deadline = self.now() + TIMEOUT;
        while !holds(self) {
            if self.now() > deadline {
                return Err(format!("not within {TIMEOUT:?}: {what}\n{}", self.describe()));
            }
            self.run_for(Duration::from_millis(10))?;
        }
        Ok(())
    }

    /// Starts the machine's node, unless it is running.
    pub fn boot(&mut self, index: usize) {
        if self.machines[index].process.is_some() {
            return;
        }
        tracing::info!("starting n{index}");
        let machine = &self.machines[index];
        let options = ClusterOptions {
            name: address(index),
            advertise: None,
            join: (0..self.setup.nodes).map(address).collect(),
            witness: !self.data_nodes().contains(&index),
            cache_bytes: self.setup.cache_bytes,
            seed: self.random.u64(..),
            tuning: self.setup.tuning.clone(),
            disk: Arc::new(machine.disk.clone()),
            network: Arc::new(Port { machine: index, wires: self.wires.clone() }),
            host: machine.host.clone(),
        };
        self.machines[index].process = Some(Process::start(options, self.setup.engine.clone()));
        self.has_clients[index] = false;
    }

    /// Kills the process. What it wrote and did not sync is still at the mercy of a power loss.
    pub fn crash(&mut self, index: usize) {
        let machine = &mut self.machines[index];
        // In this order, nothing that a destructor writes or sends takes effect.
        machine.disk.crash();
        let Some(process) = machine.process.take() else { return };
        tracing::info!("n{index} dies");
        machine.frozen = false;
        let cuts = self.wires.lock().cuts.clone();
        (0..self.setup.nodes).for_each(|other| self.cut(index, other, false));
        process.kill();
        let mut wires = self.wires.lock();
        wires.cuts = cuts;
        wires.unplug(index);
    }

    pub fn lose_power(&mut self, index: usize) {
        self.crash(index);
        self.machines[index].disk.power_loss();
    }

    pub fn wipe(&mut self, index: usize) {
        self.crash(index);
        self.machines[index].disk = SimulatedDisk::new(self.random.u64(..));
    }

    /// Has the node hand over, as on SIGTERM, and then ends it.
    pub fn stop(&mut self, index: usize) -> Result<(), Violation> {
        let Some(engine) = self.engine(index) else { return Ok(()) };
        let running = Rc::new(());
        let held = running.clone();
        self.spawn(index, async move {
            engine.hand_over().await;
            drop(held);
        });
        self.run_until("a node hands over", |_| Rc::strong_count(&running) == 1)?;
        self.crash(index);
        Ok(())
    }

    pub fn freeze(&mut self, index: usize, frozen: bool) {
        self.machines[index].frozen = frozen && self.machines[index].process.is_some();
    }

    /// Cuts the link one way. A `rejecting` cut makes the sender believe that the receiver has died.
    pub fn cut(&mut self, from: usize, to: usize, rejecting: bool) {
        if from != to {
            self.wires.lock().cuts.insert((from, to), if rejecting { Cut::Rejecting } else { Cut::Silent });
        }
    }

    /// Cuts these machines off from the others, both ways.
    pub fn partition(&mut self, side: &[usize], rejecting: bool) {
        for outside in (0..self.setup.nodes).filter(|machine| !side.contains(machine)) {
            for inside in side {
                self.cut(*inside, outside, rejecting);
                self.cut(outside, *inside, rejecting);
            }
        }
    }

    pub fn mend(&mut self) {
        self.wires.lock().cuts.clear();
    }

    /// Slows one direction of a link for good.
    pub fn set_lag(&mut self, from: usize, to: usize, ms: u64) {
        self.wires.lock().lags_ms.insert((from, to), ms);
    }

    pub fn set_weather(&mut self, weather: Weather) {
        self.wires.lock().weather = weather;
    }

    pub fn set_max_disk_delay(&mut self, index: usize, ms: u64) {
        self.machines[index].host.max_disk_delay_ms.store(ms, Relaxed);
    }

    /// While a disk hangs, all work that would wait for it waits.
    pub fn hang_disk(&mut self, index: usize, hangs: bool) {
        self.machines[index].host.has_hung_disk.store(hangs, Relaxed);
    }

    /// Ends every fault, starts every node, and demands that the cluster becomes healthy.
    pub fn recover(&mut self) -> Result<(), Violation> {
        self.mend();
        self.set_weather(Weather::FAIR);
        for index in 0..self.setup.nodes {
            self.freeze(index, false);
            self.set_max_disk_delay(index, 2);
            self.hang_disk(index, false);
            self.machines[index].disk.fail_after(u64::MAX);
            self.machines[index].disk.fail_sync_after(u64::MAX);
            self.machines[index].disk.set_full(false);
        }
        let deadline = self.now() + TIMEOUT;
        while !self.is_healthy() {
            if self.now() > deadline {
                return Err(format!("the cluster did not recover\n{}", self.describe()));
            }
            (0..self.setup.nodes).for_each(|index| self.boot(index));
            self.run_for(Duration::from_millis(50))?;
        }
        Ok(())
    }

    pub fn status(&self, machine: usize) -> Option<Status> {
        Some(self.engine(machine)?.cluster().status())
    }

    /// The machine that the first running node takes for the tablespace's lock site.
    pub fn lock_site(&self, tablespace: TablespaceId) -> Option<usize> {
        let status = (0..self.setup.nodes).find_map(|machine| self.status(machine))?;
        status.tablespaces.iter().find(|status| status.id == tablespace)?.lock_site[1..].parse().ok()
    }

    /// Whether all nodes have one configuration, in which all are up and voting and all copies current.
    pub fn is_healthy(&self) -> bool {
        let nodes = self.setup.nodes;
        let version = |machine| self.engine(machine).map(|engine| engine.cluster().config().version);
        let is_healthy = |status: Status| {
            let current = |copies: &[_]| {
                copies.iter().all(|copy: &quorate_replication::CopyStatus| {
                    copy.state == CopyState::Current && !copy.leaving
                })
            };
            status.nodes.len() == nodes
                && status
                    .nodes
                    .iter()
                    .all(|node| node.up && !node.draining && !node.disk_full && !node.disk_stalled)
                && status.nodes.iter().filter(|node| node.voter).count() == nodes.min(7)
                && status
                    .tablespaces
                    .iter()
                    .all(|tablespace| tablespace.available && current(&tablespace.copies))
        };
        (0..nodes)
            .all(|machine| version(machine) == version(0) && self.status(machine).is_some_and(is_healthy))
    }

    fn describe(&self) -> String {
        let describe = |machine| match self.status(machine) {
            Some(Status { nodes, tablespaces }) => {
                let nodes = nodes.iter().map(|node| (&node.name, node.up, node.voter, node.draining));
                let tablespaces = tablespaces.iter().map(|t| {
                    let copies: Vec<_> =
                        t.copies.iter().map(|c| (&c.node, c.state, c.votes, c.leaving)).collect();
                    format!(
                        "\n    {} view {} at {} available {} {copies:?}",
                        t.name, t.view, t.lock_site, t.available
                    )
                });
                format!("  n{machine}: {:?}{}\n", nodes.collect::<Vec<_>>(), tablespaces.collect::<String>())
            }
            None => format!("  n{machine}: not running\n"),
        };
        (0..self.setup.nodes).map(describe).collect()
    }
}
