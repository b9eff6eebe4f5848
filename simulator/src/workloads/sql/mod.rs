//! Real SQL sessions: writers, schema changes, readers of the present and the past, and backups.
//!
//! Each client is synchronous code on a fiber. Whatever it finds wrong becomes an internal error, so one rule
//! judges the server's errors and the checks alike: any error that faults or races cannot explain fails the run.

mod backup;
mod bookings;
mod connection;
mod documents;
mod feed;
mod history;
mod ledger;
mod neighbours;
mod reader;
mod schema;
mod scratch;
mod writer;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use futures::FutureExt;
use futures::future::LocalBoxFuture;
use quorate_context::SqlNode;
use quorate_fiber::{self as fiber, Fiber};
use quorate_txn::Engine;
use quorate_values::{Error, Result};

use self::backup::Backup;
use self::connection::{Connection, Gateway};
use self::history::{Bounds, History};
use self::reader::{Moment, about};
use self::schema::Table;
use self::writer::{Work, Writer};
use super::Roster;
use crate::{Violation, Workload};

const DATABASE: &str = "postgres";
/// How many moments the audit restores.
const RESTORES: usize = 3;
/// How often the audit tries each step. Lock sites still move once the faults have ended, to even out the load.
const AUDIT_ATTEMPTS: usize = 10;

/// How much of each kind of check a run got through.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Coverage {
    pub schema_changes: u64,
    pub snapshots: u64,
    /// The past snapshots that were read, including those of restores.
    pub past_snapshots: u64,
    pub restores: u64,
    /// The commits that a replica took from a slot.
    pub replayed_commits: u64,
}

#[derive(Default)]
pub struct Sql {
    roster: Roster,
    tablespaces: Vec<String>,
    /// Each node's SQL layer, by the node's name. A node's SQL layer ends with its process.
    nodes: RefCell<BTreeMap<String, Weak<Gateway>>>,
    has_tables: Cell<bool>,
    /// The table whose definition or storage a client last began to change.
    changing: Cell<Option<Table>>,
    history: RefCell<History>,
    moments: RefCell<Vec<Moment>>,
    /// Each is a base, and the changes that follow it.
    chains: RefCell<Vec<Vec<Backup>>>,
    replica: RefCell<Option<feed::Replica>>,
    coverage: Cell<Coverage>,
}

/// One round of a client's work.
type Round = fn(&Sql, &mut Connection, &mut Rng) -> Result<()>;

impl Sql {
    pub fn new(tablespaces: Vec<String>) -> Self {
        Self { tablespaces, ..Self::default() }
    }

    pub fn coverage(&self) -> Coverage {
        self.coverage.get()
    }

    /// Makes the tables, which the clients wait for. No fault may strike meanwhile.
    pub async fn create_tables(self: Rc<Self>, engine: Engine) -> Result<(), Violation> {
        self.on_fiber(&engine, |sql, node| {
            fiber::wait(node.schema.bootstrap(None)).map_err(|error| Error::internal(error.to_string()))?;
            insist(|| Connection::open(node, DATABASE)?.query(&schema::script(&sql.tablespaces)))?;
            sql.has_tables.set(true);
            Ok(())
        })
        .await
    }

    async fn on_fiber(
        self: Rc<Self>,
        engine: &Engine,
        work: fn(&Self, &Arc<SqlNode>) -> Result<()>,
    ) -> Result<(), Violation> {
        let node = loop {
            if let Some(started) = self.nodes.borrow().get(engine.cluster().name()).and_then(Weak::upgrade) {
                break started.node.clone();
            }
            tokio::time::sleep(Duration::from_millis(1)).await;
        };
        Fiber::new(move || work(&self, &node)).map_err(describe)?.await.map_err(describe)
    }

    fn count(&self, counter: fn(&mut Coverage) -> &mut u64) {
        let mut coverage = self.coverage.get();
        *counter(&mut coverage) += 1;
        self.coverage.set(coverage);
    }

    /// Repeats `round` until the run ends. A session lasts for `rounds`, so that it has plans that can go stale.
    fn serve(&self, node: &Arc<SqlNode>, mut random: Rng, round: Round, rounds: usize, max_rest_ms: u64) {
        while !self.roster.is_stopped() {
            rest(random.u64(1..max_rest_ms));
            // A node that has never had the catalog knows no role to admit.
            let opened = self.has_tables.get().then(|| Connection::open(node, DATABASE));
            let Some(Ok(mut connection)) = opened else { continue };
            for _ in (0..rounds).take_while(|_| !self.roster.is_stopped()) {
                if let Err(error) = round(self, &mut connection, &mut random) {
                    if !is_expected(&error) {
                        return self.roster.complain(describe(error));
                    } else if connection.query("ROLLBACK").is_err() {
                        break;
                    }
                }
                rest(random.u64(1..max_rest_ms));
            }
        }
    }

    fn write(&self, connection: &mut Connection, random: &mut Rng) -> Result<()> {
        let changed = match random.u8(..12) {
            0 => Some(Writer::new(self, connection, random).alter()?),
            1 | 2 => Writer::new(self, connection, random).transact(Work::ReplaceSlots)?,
            _ => Writer::new(self, connection, random).transact(Work::Mixed)?,
        };
        // Nobody knows of a change sooner than the session that made it.
        let Some(table) = changed else { return Ok(()) };
        self.count(|it| &mut it.schema_changes);
        Writer::new(self, connection, random).transact(Work::WriteTo(table)).map(drop)
    }

    /// Writes to a table that is being changed. It waits for that change's lock, and so is among the first to use the result.
    fn follow(&self, connection: &mut Connection, random: &mut Rng) -> Result<()> {
        let Some(table) = self.changing.get() else { return Ok(()) };
        if random.bool() {
            self.changing.set(None);
        }
        Writer::new(self, connection, random).transact(Work::WriteTo(table)).map(drop)
    }

    fn post(&self, connection: &mut Connection, random: &mut Rng) -> Result<()> {
        ledger::post(connection, random, &self.tablespaces)
    }

    fn book(&self, connection: &mut Connection, random: &mut Rng) -> Result<()> {
        bookings::book(connection, random, &self.tablespaces[0])
    }

    fn edit(&self, connection: &mut Connection, random: &mut Rng) -> Result<()> {
        documents::edit(connection, random, &self.tablespaces[self.tablespaces.len() - 1])
    }

    fn search(&self, connection: &mut Connection, random: &mut Rng) -> Result<()> {
        neighbours::search(connection, random, &self.tablespaces[0])
    }

    fn replicate(&self, connection: &mut Connection, random: &mut Rng) -> Result<()> {
        feed::follow(self, connection, random, false)
    }

    /// Extends the last chain, or starts one if the cluster has forgotten some changes.
    fn back_up(&self, connection: &mut Connection, random: &mut Rng) -> Result<()> {
        let end = || self.chains.borrow().last().and_then(|chain| chain.last()).map(|last| last.moment.at);
        let (after, follow) = (end(), random.bool());
        let (is_base, taken) = match backup::take(connection, after, follow) {
            Err(error) if error.code.as_str() == "72000" => (true, backup::take(connection, None, follow)?),
            taken => (after.is_none(), taken?),
        };
        // Another node's client may have extended the chain meanwhile.
        if end() == after {
            let mut chains = self.chains.borrow_mut();
            match chains.last_mut().filter(|_| !is_base) {
                Some(chain) => chain.push(taken),
                None => chains.push(vec![taken]),
            }
        }
        Ok(())
    }

    fn judge(&self, node: &Arc<SqlNode>) -> Result<()> {
        let mut random = Rng::with_seed(self.roster.commits());
        insist(|| self.read_present(&mut Connection::open(node, DATABASE)?, &mut random))?;
        insist(|| self.back_up(&mut Connection::open(node, DATABASE)?, &mut random))?;
        if self.replica.borrow().is_some() {
            insist(|| feed::follow(self, &mut Connection::open(node, DATABASE)?, &mut random, true))?;
        }
        let chains = self.chains.take();
        let mut restorable = Vec::new();
        for chain in &chains {
            let end = Moment { at: chain[chain.len() - 1].moment.at, bounds: Bounds::NONE };
            for moment in self.moments.borrow().iter().chain([&end]).filter(|it| it.at >= chain[0].moment.at)
            {
                let covering = chain.iter().position(|backup| backup.moment.at >= moment.at);
                restorable.extend(covering.map(|last| (&chain[..=last], moment.clone())));
            }
        }
        random.shuffle(&mut restorable);
        for (number, (chain, moment)) in restorable.iter().take(RESTORES).enumerate() {
            self.check_restore(node, chain, moment, &format!("restored{number}"), &mut random)
                .map_err(|error| about("a restore", error))?;
        }
        insist(|| {
            let findings =
                Connection::open(node, DATABASE)?.query("SELECT kind, detail FROM quorate_check()")?;
            match findings.iter().find(|finding| finding[0] != "unchecked") {
                Some(finding) => Err(Error::internal(format!("quorate_check() found {finding:?}"))),
                None if findings.is_empty() => Ok(()),
                None => Err(quorate_values::error!(CANNOT_CONNECT_NOW, "not checked: {findings:?}")),
            }
        })
    }

    fn check_restore(
        &self,
        node: &Arc<SqlNode>,
        chain: &[Backup],
        moment: &Moment,
        name: &str,
        random: &mut Rng,
    ) -> Result<()> {
        insist(|| backup::restore(&mut Connection::open(node, DATABASE)?, chain, moment.at, name))?;
        insist(|| {
            let mut connection = Connection::open(node, name)?;
            self.compare_moment(&mut connection, moment, random)?;
            for table in Table::ALL.into_iter().filter(|table| *table != Table::Slot).map(Table::name) {
                let next = format!("nextval(pg_get_serial_sequence('{table}', 'id'))");
                if connection.value(&format!("SELECT {next} > coalesce(max(id), 0) FROM {table}"))? != "t" {
                    return Err(Error::internal(format!("the sequence of {table} is behind its rows")));
                }
            }
            Ok(())
        })?;
        self.count(|coverage| &mut coverage.restores);
        Ok(())
    }
}

impl Workload for Sql {
    fn clients(self: Rc<Self>, engine: Engine, _: usize, seed: u64) -> LocalBoxFuture<'static, ()> {
        async move {
            let started = Rc::new(Gateway::start(engine));
            self.nodes.borrow_mut().insert(started.node.cluster.name().to_owned(), Rc::downgrade(&started));
            let mut random = Rng::with_seed(seed);
            let clients: [(Round, usize, u64); 11] = [
                (Self::write, 30, 150),
                (Self::write, 30, 150),
                (Self::follow, 1000, 20),
                (Self::book, 30, 300),
                (Self::search, 10, 600),
                (Self::post, 30, 300),
                (Self::edit, 30, 600),
                (|_, connection, random| scratch::replace(connection, random), 30, 500),
                (Self::read, 1, 700),
                (Self::back_up, 5, 3000),
                (Self::replicate, 10, 600),
            ];
            for (round, rounds, max_rest_ms) in clients {
                let (sql, node, random, running) =
                    (self.clone(), started.node.clone(), random.fork(), self.roster.enlist());
                let client = move || {
                    sql.serve(&node, random, round, rounds, max_rest_ms);
                    drop(running);
                };
                tokio::task::spawn_local(Fiber::new(client).expect("there is room for a stack"));
            }
            // The node goes on answering the others after its own clients have ended.
            std::future::pending().await
        }
        .boxed_local()
    }

    fn roster(&self) -> &Roster {
        &self.roster
    }

    fn audit(self: Rc<Self>, engine: Engine) -> LocalBoxFuture<'static, Result<(), Violation>> {
        async move { self.on_fiber(&engine, Self::judge).await }.boxed_local()
    }
}

/// Whether faults, or a race with another client, explain the error.
fn is_expected(error: &Error) -> bool {
    match error.code.as_str() {
        "40001" | "40003" | "40P01" | "57P03" | "53100" | "58030" | "72000" | "XX001" | "23503" => true,
        "23505" => matches!(error.constraint.as_deref(), Some("parent_code" | "child_code")),
        _ => false,
    }
}

/// Repeats work that must succeed in a healthy cluster.
fn insist<T>(mut work: impl FnMut() -> Result<T>) -> Result<T> {
    for _ in 1..AUDIT_ATTEMPTS {
        match work() {
            Err(error) if is_expected(&error) => rest(300),
            outcome => return outcome,
        }
    }
    work()
}

fn describe(error: Error) -> Violation {
    let statement = error.context.as_ref().map(|text| format!(", in: {text}")).unwrap_or_default();
    format!("{} {}{statement}", error.code.as_str(), error.message)
}

fn rest(ms: u64) {
    fiber::wait(tokio::time::sleep(Duration::from_millis(ms)));
}
