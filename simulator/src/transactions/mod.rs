//! Named scenarios of the transaction engine.

mod archive;
mod catalog;
mod commit;
mod failover;
mod livelocks;
mod locks;
mod model;
mod past;
mod planted;
mod promises;
mod stream;

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use quorate_replication::{Copies, Placement};
use quorate_txn::{
    Access, Engine, Isolation, LockRequest, Result, Space, SpaceId, Statement, TableLock, TableMode,
    TablespaceId, Transaction,
};

use crate::{Setup, Violation, World};

type Outcome = Result<(), Violation>;

/// Three nodes, and three tablespaces of three copies: `spaces[n]` is locked at node `n`.
struct Stage {
    world: World,
    spaces: [Space; 3],
}

/// A task that runs while the scenario goes on.
struct Pending<T>(Rc<std::cell::RefCell<Option<T>>>);

impl Stage {
    fn new() -> Result<Self, Violation> {
        Self::with(|_| {})
    }

    fn with(adjust: impl FnOnce(&mut quorate_txn::Options)) -> Result<Self, Violation> {
        let mut setup = Setup::new(1, 3);
        adjust(&mut setup.engine);
        // Balancing would move lock sites in mid-scenario.
        setup.tuning.rebalance_after = Duration::from_secs(3600);
        let mut world = World::start(setup)?;
        let mut spaces = [Space::CATALOG; 3];
        for (node, space) in spaces.iter_mut().enumerate() {
            let placement = Placement {
                copies: Copies::Count(3),
                lock_site: Some(format!("n{node}")),
                ..Placement::default()
            };
            *space = Space {
                tablespace: world.create_tablespace(&format!("s{node}"), placement)?,
                id: SpaceId(100),
            };
        }
        world.recover()?;
        Ok(Self { world, spaces })
    }

    fn call<T: 'static>(
        &mut self,
        node: usize,
        task: impl AsyncFnOnce(Engine, [Space; 3]) -> Result<T> + 'static,
    ) -> Result<T, Violation> {
        let pending = self.start(node, task);
        self.finish(pending)?.map_err(|error| error.to_string())
    }

    fn start<T: 'static>(
        &self,
        node: usize,
        task: impl AsyncFnOnce(Engine, [Space; 3]) -> T + 'static,
    ) -> Pending<T> {
        let (engine, spaces, slot) =
            (self.world.engine(node).expect("the node is running"), self.spaces, Rc::default());
        let pending = Pending(Rc::clone(&slot));
        self.world.spawn(node, async move { drop(slot.replace(Some(task(engine, spaces).await))) });
        pending
    }

    fn finish<T>(&mut self, pending: Pending<T>) -> Result<T, Violation> {
        self.world.run_until("a task ends", |_| pending.0.borrow().is_some())?;
        Ok(pending.0.take().expect("it has ended"))
    }

    fn run_ms(&mut self, ms: u64) -> Outcome {
        self.world.run_for(Duration::from_millis(ms))
    }

    fn counter(&self, name: &str) -> u64 {
        let counters = (0..3).filter_map(|node| self.world.engine(node)).flat_map(|engine| engine.counters());
        counters.filter(|(counter, _)| *counter == name).map(|(_, value)| value).sum()
    }
}

fn table(tablespace: TablespaceId, mode: TableMode) -> TableLock {
    TableLock { tablespace, table: 1, mode }
}

fn statement(transaction: &Transaction, spaces: &[Space]) -> Statement {
    let tables: Vec<_> =
        spaces.iter().map(|space| table(space.tablespace, TableMode::RowExclusive)).collect();
    transaction.statement(Access { tables: &tables, ..Access::default() })
}

async fn write(transaction: &Transaction, space: Space, key: &[u8], value: &'static [u8]) -> Result<()> {
    let statement = statement(transaction, &[space]);
    statement.lock(space, key, LockRequest::CLAIM).await?;
    statement.put(space, key, Bytes::from_static(value));
    statement.finish().await
}

async fn commit_write(engine: &Engine, space: Space, key: &[u8], value: &'static [u8]) -> Result<()> {
    let transaction = engine.session(1).begin(Isolation::ReadCommitted);
    write(&transaction, space, key, value).await?;
    transaction.commit().await
}

async fn sleep_ms(ms: u64) {
    tokio::time::sleep(Duration::from_millis(ms)).await;
}
