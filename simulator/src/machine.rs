//! One simulated machine: a disk, two clocks, and perhaps a running node.

use std::cell::OnceCell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use quorate_replication::{Cluster, ClusterOptions, Error, Host, Hurry, Work};
use quorate_storage::SimulatedDisk;
use quorate_txn::Engine;
use tokio::runtime::{Builder, RngSeed, Runtime};
use tokio::task::LocalSet;

const YEAR_2020_MS: u64 = 1_577_836_800_000;

pub(crate) struct Machine {
    pub disk: SimulatedDisk,
    pub host: Arc<SimulatedHost>,
    /// Milliseconds of its monotonic clock for each thousand of the world's.
    pub clock_rate: u64,
    pub frozen: bool,
    /// Time that has passed and that the process has not seen yet, in microseconds.
    owed_micros: u64,
    pub process: Option<Process>,
}

pub(crate) struct SimulatedHost {
    pub wall_clock_ms: AtomicU64,
    pub max_disk_delay_ms: AtomicU64,
    pub has_hung_disk: Arc<AtomicBool>,
    random: Mutex<fastrand::Rng>,
}

impl Host for SimulatedHost {
    fn wall_clock(&self) -> Duration {
        Duration::from_millis(self.wall_clock_ms.load(Relaxed))
    }

    fn run_blocking(&self, work: Work) {
        let disk_delay = self.disk_delay();
        tokio::spawn(async move {
            disk_delay.await;
            work();
        });
    }

    fn run_blocking_within(&self, delay: Duration, work: Work) -> Hurry {
        let (disk_delay, (hurry, hurried)) = (self.disk_delay(), tokio::sync::oneshot::channel());
        tokio::spawn(async move {
            _ = tokio::time::timeout(delay, hurried).await;
            disk_delay.await;
            work();
        });
        Box::new(move || _ = hurry.send(()))
    }
}

impl SimulatedHost {
    fn disk_delay(&self) -> impl Future<Output = ()> + use<> {
        let delay = Duration::from_millis(self.random.lock().u64(..=self.max_disk_delay_ms.load(Relaxed)));
        let has_hung = self.has_hung_disk.clone();
        async move {
            tokio::time::sleep(delay).await;
            while has_hung.load(Relaxed) {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        }
    }
}

pub(crate) struct Process {
    pub engine: Rc<OnceCell<Engine>>,
    /// Why the node stopped by itself, if it has.
    pub exit: Rc<OnceCell<Error>>,
    // Declared before the runtime, whose handle the clients' destructors may use.
    pub clients: LocalSet,
    runtime: Runtime,
}

impl Process {
    pub fn start(options: ClusterOptions, engine_options: quorate_txn::Options) -> Self {
        let runtime = Builder::new_current_thread()
            .enable_time()
            .start_paused(true)
            .rng_seed(RngSeed::from_bytes(&options.seed.to_le_bytes()))
            .build()
            .expect("a runtime without I/O always builds");
        let process = Self { engine: Rc::default(), exit: Rc::default(), clients: LocalSet::new(), runtime };
        let (engine, exit) = (process.engine.clone(), process.exit.clone());
        process.clients.spawn_local(async move {
            let reason = match Cluster::start(options).await {
                Ok(cluster) => {
                    engine.get_or_init(|| Engine::start(cluster.clone(), engine_options));
                    cluster.halted().await
                }
                Err(error) => error,
            };
            exit.get_or_init(|| reason);
        });
        process
    }

    /// Ends the process where it stands, inside its runtime so that destructors find one.
    pub fn kill(self) {
        let handle = self.runtime.handle().clone();
        let _entered = handle.enter();
        drop(self);
    }
}

impl Machine {
    pub fn new(seed: u64) -> Self {
        let host = SimulatedHost {
            wall_clock_ms: AtomicU64::new(YEAR_2020_MS),
            max_disk_delay_ms: AtomicU64::new(2),
            has_hung_disk: Arc::default(),
            random: Mutex::new(fastrand::Rng::with_seed(seed)),
        };
        let disk = SimulatedDisk::new(seed);
        Self { disk, host: Arc::new(host), clock_rate: 1000, frozen: false, owed_micros: 0, process: None }
    }

    /// Lets one of the world's milliseconds pass. A frozen process sees the lost time all at once.
    pub fn step(&mut self) {
        self.host.wall_clock_ms.fetch_add(1, Relaxed);
        let Some(process) = &self.process else { return };
        self.owed_micros += self.clock_rate;
        let due = self.owed_micros / 1000;
        if self.frozen || due == 0 {
            return;
        }
        self.owed_micros %= 1000;
        if due > 1 {
            process.runtime.block_on(tokio::time::advance(Duration::from_millis(due - 1)));
        }
        process
            .clients
            .block_on(&process.runtime, async { tokio::time::sleep(Duration::from_millis(1)).await });
    }
}
