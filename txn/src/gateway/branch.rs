//! Sending a transaction's actions to its lock sites.

use std::ops::RangeInclusive;

use quorate_storage::BatchId;
use smallvec::SmallVec;

use super::transaction::{Core, State};
use crate::calls::{CallTimeout, Link};
use crate::ids::Step;
use crate::protocol::{
    Acted, Action, Answer, Header, Output, ReadAt, Refusal, Request, TableRequest, Waiter, unexpected,
};
use crate::{Error, Isolation, LockMode, Result, TableMode, TablespaceId};

/// What the gateway knows of the transaction's part at one lock site.
pub(super) struct Branch {
    pub link: Link,
    /// The site has acknowledged a request. From then on, a view change dooms the transaction.
    pub opened: bool,
    last_request: u64,
    /// The last step at which anything was asked of the site.
    last_step: Step,
    /// Steps that the site has yet to acknowledge undoing.
    pub undo: Vec<RangeInclusive<Step>>,
    tables: SmallVec<[(u32, TableMode, Step); 6]>,
    /// The branch has locks that must be shown to have held until the commit.
    pub guards: bool,
    /// The last log record that the transaction has seen and does not know to be durable; or zero.
    pub depends_on: u64,
    /// The branch's staged batches, each with the step whose undoing discards it.
    pub batches: Vec<(BatchId, Step)>,
}

impl Branch {
    fn new(link: Link) -> Branch {
        Branch {
            link,
            opened: false,
            last_request: 0,
            last_step: 0,
            undo: Vec::new(),
            tables: SmallVec::new(),
            guards: false,
            depends_on: 0,
            batches: Vec::new(),
        }
    }

    /// Whether a lock already held keeps out all that this one would.
    pub fn covers(&self, table: u32, mode: TableMode) -> bool {
        let wanted = LockMode::Table(mode).conflicts();
        self.tables
            .iter()
            .any(|(held, mode, _)| *held == table && wanted & !LockMode::Table(*mode).conflicts() == 0)
    }

    pub fn tables(&self) -> impl Iterator<Item = u32> {
        self.tables.iter().map(|(table, ..)| *table)
    }

    pub fn batches_where(&self, wanted: impl Fn(Step) -> bool) -> Vec<BatchId> {
        self.batches.iter().filter(|(_, step)| wanted(*step)).map(|(batch, _)| *batch).collect()
    }

    pub fn undo(&mut self, steps: RangeInclusive<Step>) {
        if self.last_step >= *steps.start() {
            self.tables.retain(|(_, _, step)| !steps.contains(step));
            self.batches.retain(|(_, step)| !steps.contains(step));
            self.undo.push(steps);
        }
    }

    fn acknowledged(&mut self, header: &Header, action: &Action, acted: &Acted) {
        self.opened = true;
        self.undo.retain(|steps| !header.undo.contains(steps));
        self.depends_on = self.depends_on.max(acted.depends_on);
        let tables = &header.tables.locks;
        self.guards |= takes_locks(action) || tables.iter().any(|(_, mode)| *mode > TableMode::RowExclusive);
        // Asking again is harmless, and checks the catalog's version again.
        if !matches!(acted.output, Output::Skipped | Output::StaleCatalog(_)) {
            self.tables.extend(tables.iter().map(|(table, mode)| (*table, *mode, header.step)));
        }
    }
}

fn takes_locks(action: &Action) -> bool {
    match action {
        Action::Open | Action::Clock | Action::Trace { .. } => false,
        Action::Get { view, .. } => view.at == ReadAt::Locking,
        Action::Scan(scan) | Action::ScanAhead(scan) => scan.view.at == ReadAt::Locking,
        Action::Lock(_)
        | Action::LockFor(..)
        | Action::LockRegions(..)
        | Action::Guard(_)
        | Action::Advisory(..)
        | Action::Stage(_) => true,
    }
}

/// Adds to a report of damage where it was met.
#[cold]
fn locate(error: Error, tables: &TableRequest, action: &Action) -> Error {
    let Error::Corrupt(cause) = error else { return error };
    let space = match action {
        Action::Get { space, .. } | Action::Trace { space, .. } => Some(*space),
        Action::Scan(scan) | Action::ScanAhead(scan) => Some(scan.space),
        Action::Lock(lock) | Action::LockFor(lock, _) => Some(lock.space),
        Action::Guard(keys) => keys.first().map(|(space, _)| *space),
        _ => None,
    };
    Error::Unreadable { space, table: tables.locks.first().map(|(table, _)| *table), cause }
}

impl State {
    pub fn branch(&self, tablespace: TablespaceId) -> Option<&Branch> {
        self.branches.iter().find(|branch| branch.link.tablespace == tablespace)
    }

    pub fn branch_mut(&mut self, tablespace: TablespaceId) -> Option<&mut Branch> {
        self.branches.iter_mut().find(|branch| branch.link.tablespace == tablespace)
    }

    pub fn is_open(&self, tablespace: TablespaceId) -> bool {
        self.branch(tablespace).is_some_and(|branch| branch.opened)
    }
}

impl Core {
    /// Locks `tables` and performs an action. If the view changes while the transaction has nothing
    /// in the tablespace, the action goes to the next view.
    pub async fn act(
        &self,
        tablespace: TablespaceId,
        mut tables: TableRequest,
        mut action: Action,
    ) -> Result<Acted> {
        let node = self.node();
        let (mut time_limit, mut deposed) = (CallTimeout::usual(&node.options), None);
        loop {
            let opened = self
                .active()?
                .branch(tablespace)
                .filter(|branch| branch.opened)
                .map(|branch| branch.link.clone());
            let link = match opened {
                Some(link) => link,
                None => node
                    .link(tablespace, deposed, &mut time_limit)
                    .await
                    .map_err(|why| locate(self.fail(tablespace, why), &tables, &action))?,
            };
            let request = Request::Act(self.header(&link, tables)?, action);
            let reply = node.call_at(&link, &request, &mut time_limit).await;
            let Request::Act(header, sent) = request else { unreachable!("built just above") };
            match reply {
                Ok(Answer::Acted(acted)) => return self.acknowledged(tablespace, &header, &sent, acted),
                Ok(other) => return Err(unexpected(other)),
                Err(Refusal::Deposed) if header.opens => {
                    (deposed, tables, action) = (Some(link.route.view), header.tables, sent);
                }
                Err(refusal) => {
                    let mut error = locate(self.fail(tablespace, refusal), &header.tables, &sent);
                    if let Error::Deadlock(deadlock) = &mut error {
                        Box::pin(node.describe_deadlock(deadlock)).await;
                    }
                    return Err(error);
                }
            }
        }
    }

    /// Opens the branch, and has the site catch up with rollbacks.
    pub async fn open(&self, tablespace: TablespaceId) -> Result<()> {
        Box::pin(self.act(tablespace, TableRequest::default(), Action::Open)).await.map(drop)
    }

    pub fn header(&self, link: &Link, tables: TableRequest) -> Result<Header> {
        let state = &mut *self.active()?;
        let index = state.branches.iter().position(|branch| branch.link.tablespace == link.tablespace);
        let index = index.unwrap_or_else(|| {
            state.branches.push(Branch::new(link.clone()));
            state.branches.len() - 1
        });
        let spans = state.branches.len() > 1 || state.partner.is_some();
        let agent = if spans { self.node().detector.lock().agent_of(self.id) } else { None };
        let branch = &mut state.branches[index];
        if branch.link.route != link.route {
            branch.link = link.clone();
        }
        branch.last_request += 1;
        branch.last_step = state.step;
        Ok(Header {
            txn: self.id,
            number: branch.last_request,
            opens: !branch.opened,
            step: state.step,
            serializable: state.isolation == Isolation::Serializable,
            undo: branch.undo.clone(),
            tables,
            waiter: Waiter {
                process: self.session.process,
                began: self.began,
                partner: state.partner,
                spans,
                agent,
            },
            lock_timeout: self.session.lock_timeout(),
        })
    }

    fn acknowledged(
        &self,
        tablespace: TablespaceId,
        header: &Header,
        action: &Action,
        acted: Acted,
    ) -> Result<Acted> {
        let mut state = self.active()?;
        state.floor = state.floor.max(acted.clock);
        if let Some(branch) = state.branch_mut(tablespace) {
            branch.acknowledged(header, action, &acted);
        }
        match acted.output {
            Output::StaleCatalog(version) => {
                self.node().catalog.learn(version);
                Err(Error::StaleCatalog(version))
            }
            Output::Failed(error) => Err(self.fail(tablespace, Refusal::Failed(error))),
            _ => Ok(acted),
        }
    }

    /// Turns a refusal into the client's error, and counts it.
    pub fn fail(&self, tablespace: TablespaceId, refusal: Refusal) -> Error {
        let error = self.node().explain(tablespace, refusal);
        self.node().stats.count(&error);
        error
    }

    /// A request that only the branch's own view can satisfy.
    pub async fn call_branch(&self, link: &Link, request: &Request) -> Result<()> {
        let reply = self.node().call_at(link, request, &mut CallTimeout::usual(&self.node().options)).await;
        reply.map(drop).map_err(|refusal| self.fail(link.tablespace, refusal))
    }

    pub async fn await_durable(&self) -> Result<()> {
        loop {
            let Some((link, index)) = self.next_dependency() else { return Ok(()) };
            Box::pin(self.call_branch(&link, &Request::AwaitDurable(index))).await?;
            if let Some(branch) =
                self.state.lock().branch_mut(link.tablespace).filter(|branch| branch.depends_on == index)
            {
                branch.depends_on = 0;
            }
        }
    }

    fn next_dependency(&self) -> Option<(Link, u64)> {
        let state = self.state.lock();
        let branch = state.branches.iter().find(|branch| {
            branch.depends_on != 0
                && !branch.link.local.as_ref().is_some_and(|site| site.is_durable(branch.depends_on))
        })?;
        Some((branch.link.clone(), branch.depends_on))
    }
}
