//! Clients, and the checks of what they saw. Any workload runs unchanged under any faults.

mod bank;

use std::rc::Rc;

use futures::future::LocalBoxFuture;
use quorate_txn::{Engine, TablespaceId};

pub use bank::Bank;

use crate::{Violation, World};

pub trait Workload {
    /// The clients of one run of one node. They end with it, or after [`Workload::stop`].
    fn clients(self: Rc<Self>, engine: Engine, machine: usize, seed: u64) -> LocalBoxFuture<'static, ()>;

    /// Called every simulated millisecond, to fail the run as soon as something is wrong.
    fn inspect(&self, world: &World) -> Result<(), Violation>;

    /// How many commits have been acknowledged.
    fn commits(&self) -> u64;

    fn stop(&self);

    /// Whether every client has ended.
    fn is_idle(&self) -> bool;

    /// Reads the final state and judges the whole history.
    fn audit(self: Rc<Self>, engine: Engine) -> LocalBoxFuture<'static, Result<(), Violation>>;
}

pub(crate) fn choose(_random: &mut fastrand::Rng, tablespaces: &[TablespaceId]) -> Rc<dyn Workload> {
    Rc::new(Bank::new(tablespaces))
}
