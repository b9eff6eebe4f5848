//! Clients, and the checks of what they saw. Any workload runs unchanged under any faults.

mod append;
mod bank;
mod contention;
mod history;
mod roster;
mod sql;
mod wait_for;

use std::rc::Rc;
use std::time::Duration;

use futures::future::LocalBoxFuture;
use quorate_txn::{Engine, Error, Isolation, TablespaceId};

pub use append::Append;
pub use bank::{Bank, PastBank};
pub use contention::Contention;
pub use roster::Roster;
pub use sql::{Coverage, Sql};

use crate::{Violation, World};

/// How long a deadlock may stand while every node is up. The network may still be losing messages.
const DETECTION_LIMIT: Duration = Duration::from_secs(10);

pub trait Workload {
    /// The clients of one run of one node. They end with it, or after [`Roster::stop`].
    fn clients(self: Rc<Self>, engine: Engine, machine: usize, seed: u64) -> LocalBoxFuture<'static, ()>;

    /// Called every simulated millisecond, to fail the run as soon as something is wrong.
    fn inspect(&self, _world: &World) -> Result<(), Violation> {
        self.roster().verdict()
    }

    fn roster(&self) -> &Roster;

    /// Reads the final state and judges the whole history.
    fn audit(self: Rc<Self>, engine: Engine) -> LocalBoxFuture<'static, Result<(), Violation>>;
}

pub(crate) fn choose(random: &mut fastrand::Rng, tablespaces: &[TablespaceId]) -> Rc<dyn Workload> {
    match random.u8(..6) {
        0 => Rc::new(Append::new(Isolation::ReadCommitted, tablespaces)),
        1 => Rc::new(Append::new(Isolation::RepeatableRead, tablespaces)),
        2 => Rc::new(Append::new(Isolation::Serializable, tablespaces)),
        3 => Rc::new(Contention::new(tablespaces, DETECTION_LIMIT)),
        4 => Rc::new(PastBank::new(tablespaces)),
        _ if random.get_seed().is_multiple_of(2) => Rc::new(Bank::with_parking(tablespaces)),
        _ => Rc::new(Bank::new(tablespaces)),
    }
}

/// Whether a fault that the nemesis causes may give a client this error, after which nothing has committed.
pub(crate) fn is_due_to_faults(error: &Error) -> bool {
    matches!(error, Error::LockSiteLost { .. } | Error::Unavailable { .. } | Error::DiskFull)
        || error.code() == "XX001"
}
