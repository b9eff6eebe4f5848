//! Sending a transaction's actions to its lock sites.

use std::ops::RangeInclusive;

use quorate_replication::ViewId;
use quorate_storage::BatchId;
use smallvec::SmallVec;

use super::holdings::{Dependencies, Holdings};
use super::resume::Standing;
use super::transaction::{Core, State};
use crate::calls::{CallTimeout, Link};
use crate::ids::Step;
use crate::locks::Resource;
use crate::protocol::{
    Acted, Action, Answer, Header, Output, ReadAt, Refusal, Request, TableRequest, Waiter, unexpected,
};
use crate::reclaim::HeldLock;
use crate::{Error, Isolation, LockMode, Result, TableMode, TablespaceId, Timestamp};

/// What the gateway knows of the transaction's part at one lock site.
pub(super) struct Branch {
    pub link: Link,
    /// The site has acknowledged a request. From then on, each new view must be asked for the branch.
    pub opened: bool,
    pub standing: Standing,
    /// The site's clock in its last answer.
    pub clock: Timestamp,
    last_request: u64,
    /// The last step at which anything was asked of the site.
    last_step: Step,
    /// Steps that the site has yet to acknowledge undoing.
    pub undo: Vec<RangeInclusive<Step>>,
    tables: SmallVec<[(u32, TableMode, Step); 6]>,
    /// The branch has locks that must be shown to have held until the commit.
    pub guards: bool,
    /// The commit logs a record here, which will follow the ones that the branch has seen.
    pub is_writer: bool,
    holdings: Holdings,
    pub seen: Dependencies,
    /// The branch's staged batches, each with the step whose undoing discards it.
    pub batches: Vec<(BatchId, Step)>,
}

impl Branch {
    fn new(link: Link) -> Branch {
        Branch {
            link,
            opened: false,
            standing: Standing::Held,
            clock: 0,
            last_request: 0,
            last_step: 0,
            undo: Vec::new(),
            tables: SmallVec::new(),
            guards: false,
            is_writer: false,
            holdings: Holdings::default(),
            seen: Dependencies::default(),
            batches: Vec::new(),
        }
    }

    /// The link, if its view is later than `deposed` and is known to have the branch.
    pub fn held_link(&self, deposed: Option<ViewId>) -> Option<Link> {
        (self.standing == Standing::Held && Some(self.link.route.view) > deposed).then(|| self.link.clone())
    }

    pub fn locks(&self) -> Vec<HeldLock> {
        let tables = self.tables.iter().map(|&(table, mode, step)| HeldLock {
            resource: Resource::Table(table),
            mode: LockMode::Table(mode),
            passive: false,
            step,
        });
        tables.chain(self.holdings.locks()).collect()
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

    pub fn undo(&mut self, steps: RangeInclusive<Step>, serializable: bool) {
        if self.last_step >= *steps.start() {
            self.tables.retain(|(_, _, step)| !steps.contains(step));
            self.batches.retain(|(_, step)| !steps.contains(step));
            self.holdings.undo(&steps, serializable);
            self.undo.push(steps);
        }
    }

    fn acknowledged(&mut self, header: &Header, action: &Action, acted: &Acted) {
        self.opened = true;
        self.undo.retain(|steps| !header.undo.contains(steps));
        self.clock = self.clock.max(acted.clock);
        self.holdings.note(header, action, &acted.output);
        self.seen.note(action, acted, self.link.local.is_none());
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
        Action::Scan(scan) | Action::ScanAhead(scan) | Action::ScanRanges(scan, _) => {
            scan.view.at == ReadAt::Locking
        }
        Action::Lock(_)
        | Action::LockFor(..)
        | Action::LockRegions(..)
        | Action::Guard(_)
        | Action::Advisory(..)
        | Action::Stage(_)
        | Action::StageIfFree(_) => true,
    }
}

/// Adds to a report of damage where it was met.
#[cold]
fn locate(error: Error, tables: &TableRequest, action: &Action) -> Error {
    let Error::Corrupt(cause) = error else { return error };
    let space = match action {
        Action::Get { space, .. } | Action::Trace { space, .. } => Some(*space),
        Action::Scan(scan) | Action::ScanAhead(scan) | Action::ScanRanges(scan, _) => Some(scan.space),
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
    /// Locks `tables` and performs an action. If the view changes meanwhile, the action goes to the next view.
    pub async fn act(
        &self,
        tablespace: TablespaceId,
        mut tables: TableRequest,
        mut action: Action,
    ) -> Result<Acted> {
        let (node, mut deposed) = (self.node(), None);
        if let Action::Stage(stagings) | Action::StageIfFree(stagings) = &action
            && let Some(branch) = self.active()?.branch_mut(tablespace)
        {
            branch.holdings.will_stage(stagings);
        }
        loop {
            let mut time_limit = CallTimeout::usual(&node.options);
            let opened =
                self.active()?.branch(tablespace).filter(|it| it.opened).map(|it| it.held_link(deposed));
            let link = match opened {
                Some(Some(link)) => Ok(link),
                Some(None) => Box::pin(self.resume(tablespace, deposed)).await,
                None => node.link(tablespace, deposed, &mut time_limit).await,
            };
            let link = link.map_err(|why| locate(self.fail(tablespace, why), &tables, &action))?;
            let request = Request::Act(self.header(&link, tables)?, action);
            let reply = node.call_at(&link, &request, &mut time_limit).await;
            let Request::Act(header, sent) = request else { unreachable!("built just above") };
            match reply {
                Ok(Answer::Acted(acted)) => {
                    if self.acknowledge(&link, &header, &sent, &acted)? {
                        return self.output(tablespace, acted);
                    }
                }
                Ok(other) => return Err(unexpected(other)),
                Err(Refusal::Deposed) => deposed = Some(link.route.view),
                Err(refusal) => {
                    let mut error = locate(self.fail(tablespace, refusal), &header.tables, &sent);
                    if let Error::Deadlock(deadlock) = &mut error {
                        Box::pin(node.describe_deadlock(deadlock)).await;
                    }
                    return Err(error);
                }
            }
            (tables, action) = (header.tables, sent);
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
        if !branch.opened && branch.link.route.view < link.route.view {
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

    /// Returns false if the answer does not count, because the branch has meanwhile been turned to another view.
    fn acknowledge(&self, link: &Link, header: &Header, action: &Action, acted: &Acted) -> Result<bool> {
        let mut state = self.active()?;
        let is_current = |it: &&mut Branch| it.standing == Standing::Held && it.link.route == link.route;
        let Some(branch) = state.branch_mut(link.tablespace).filter(is_current) else { return Ok(false) };
        branch.acknowledged(header, action, acted);
        state.floor = state.floor.max(acted.clock);
        Ok(true)
    }

    fn output(&self, tablespace: TablespaceId, acted: Acted) -> Result<Acted> {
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

    /// A request that only a view that has the branch can satisfy.
    pub async fn call_branch(&self, tablespace: TablespaceId, request: &Request) -> Result<Answer> {
        let (node, mut deposed) = (self.node(), None);
        loop {
            let link =
                Box::pin(self.resume(tablespace, deposed)).await.map_err(|why| self.fail(tablespace, why))?;
            match node.call_at(&link, request, &mut CallTimeout::usual(&node.options)).await {
                Err(Refusal::Deposed) => deposed = Some(link.route.view),
                reply => return reply.map_err(|refusal| self.fail(tablespace, refusal)),
            }
        }
    }

    pub async fn await_durable(&self) -> Result<()> {
        while let Some((link, standing, index)) = self.next_dependency() {
            let awaited = Box::pin(self.await_record(&link, standing, index)).await;
            awaited.map_err(|refusal| self.fail(link.tablespace, refusal))?;
        }
        Ok(())
    }

    /// Once a later view has given the branch back, it depends on nothing.
    async fn await_record(&self, link: &Link, standing: Standing, index: u64) -> Result<(), Refusal> {
        let (node, tablespace) = (self.node(), link.tablespace);
        if standing != Standing::Held {
            return self.resume(tablespace, None).await.map(drop);
        }
        match node.call_at(link, &Request::AwaitDurable(index), &mut CallTimeout::usual(&node.options)).await
        {
            Ok(_) => {}
            Err(Refusal::Deposed) => return self.resume(tablespace, Some(link.route.view)).await.map(drop),
            Err(refusal) => return Err(refusal),
        }
        if let Some(branch) = self.state.lock().branch_mut(tablespace)
            && (branch.link.route, branch.seen.last) == (link.route, index)
        {
            branch.seen = Dependencies::default();
        }
        Ok(())
    }

    fn next_dependency(&self) -> Option<(Link, Standing, u64)> {
        let state = self.state.lock();
        let branch = state.branches.iter().find(|branch| {
            let site = branch.link.local.as_ref().filter(|_| branch.standing == Standing::Held);
            branch.seen.last != 0
                && !branch.is_writer
                && !site.is_some_and(|it| it.is_durable(branch.seen.last))
        })?;
        Some((branch.link.clone(), branch.standing, branch.seen.last))
    }
}
