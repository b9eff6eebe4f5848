//! Calls to lock sites, over a network that loses messages.
//!
//! A call names the view it expects and is resent until it is answered, the route changes, or the
//! site has shown no sign of life for too long. A call to a site on this node is a function call,
//! with no timer.

use std::borrow::Cow;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use quorate_latch::{Mutex, poll_shared};
use quorate_replication::{ClusterVersion, Route, ViewId};
use rustc_hash::{FxHashMap, FxHashSet};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep_until};

use crate::node::TxnNode;
use crate::protocol::{CallId, Message, Refusal, Reply, Request};
use crate::site::Site;
use crate::{Error, NodeId, Omit, Options, TablespaceId};

/// Resends slow down to this interval.
const MAX_RESEND_INTERVAL: Duration = Duration::from_millis(500);
/// A large request is given time to travel at this rate before it is resent, and at a quarter of it before
/// it is given up.
const SLOW_BYTES_PER_MICROSECOND: u64 = 8;

/// One view of a tablespace, as a caller reaches it.
#[derive(Clone)]
pub(crate) struct Link {
    pub tablespace: TablespaceId,
    pub route: Route,
    pub local: Option<Arc<Site>>,
}

/// How long, and how insistently, a call waits. It may be shared by successive calls.
pub(crate) struct CallTimeout {
    limit: Duration,
    interval: Duration,
    max_interval: Duration,
    /// Set when first needed, which a local call that does not wait never does.
    deadline: Option<Instant>,
    pub resends: u64,
}

impl CallTimeout {
    pub fn usual(options: &Options) -> CallTimeout {
        CallTimeout::up_to(options.call_timeout, options)
    }

    pub fn up_to(limit: Duration, options: &Options) -> CallTimeout {
        CallTimeout::new(limit, options.resend_after)
    }

    /// The prudent rule: a missing vote is asked for again. The basic protocol asks only once.
    pub fn for_vote(options: &Options) -> CallTimeout {
        let limit = options.vote_timeout * (1 + options.second_chances);
        let interval = if options.second_chances == 0 { limit } else { options.vote_resend_after };
        CallTimeout::new(limit, interval)
    }

    fn new(limit: Duration, interval: Duration) -> CallTimeout {
        CallTimeout {
            limit,
            interval,
            max_interval: MAX_RESEND_INTERVAL.max(interval),
            deadline: None,
            resends: 0,
        }
    }

    fn deadline(&mut self) -> Instant {
        *self.deadline.get_or_insert_with(|| Instant::now() + self.limit)
    }
}

struct Pending {
    reply: oneshot::Sender<Reply>,
    /// When the site last said that it was working on the call.
    heard: Option<Instant>,
}

#[derive(Default)]
pub(crate) struct Calls {
    last_number: AtomicU64,
    pending: Mutex<FxHashMap<CallId, Pending>>,
    /// Other nodes' calls that are waiting for something here.
    serving: Mutex<FxHashSet<CallId>>,
}

impl Calls {
    pub fn replied(&self, id: CallId, reply: Reply) {
        if let Some(pending) = self.pending.lock().remove(&id) {
            _ = pending.reply.send(reply);
        }
    }

    pub fn heard(&self, id: CallId) {
        if let Some(pending) = self.pending.lock().get_mut(&id) {
            pending.heard = Some(Instant::now());
        }
    }
}

/// Forgets a call whose future is dropped.
struct Registration<'a>(&'a Calls, CallId);

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.0.pending.lock().remove(&self.1);
    }
}

impl TxnNode {
    /// The tablespace's current view, if it is later than `after`.
    pub fn current_link(&self, tablespace: TablespaceId, after: Option<ViewId>) -> Option<Link> {
        let route = self.cluster.route(tablespace).filter(|route| Some(route.view) > after)?;
        let local =
            if route.lock_site == self.cluster.id() { self.site(tablespace, route.view) } else { None };
        Some(Link { tablespace, route, local })
    }

    /// Waits for a view later than `after`.
    pub async fn link(
        &self,
        tablespace: TablespaceId,
        after: Option<ViewId>,
        time_limit: &mut CallTimeout,
    ) -> Result<Link, Refusal> {
        if let Some(link) = self.current_link(tablespace, after) {
            return Ok(link);
        }
        let found = self.until(|| self.current_link(tablespace, after));
        Box::pin(tokio::time::timeout_at(time_limit.deadline(), found)).await.map_err(|_| Refusal::Silent)
    }

    /// Waits until the cluster's configuration gives `look` something to return.
    async fn until<T>(&self, look: impl Fn() -> Option<T>) -> T {
        let mut config = self.cluster.watch_config();
        loop {
            if let Some(found) = look() {
                return found;
            }
            if config.changed().await.is_err() {
                std::future::pending::<()>().await;
            }
        }
    }

    /// Whether the link's view is known to have been replaced.
    pub fn has_moved(&self, link: &Link) -> bool {
        self.cluster.route(link.tablespace).is_none_or(|route| route.view > link.route.view)
    }

    /// Calls one view, and no other.
    pub async fn call_at(&self, link: &Link, request: &Request, time_limit: &mut CallTimeout) -> Reply {
        let Some(site) = &link.local else {
            return Box::pin(self.call_remote(link, request, time_limit)).await;
        };
        let mut reply = pin!(site.serve(request));
        loop {
            tokio::select! {
                biased;
                reply = poll_shared(reply.as_mut()) => return reply,
                () = site.trouble() => {}
            }
            if site.has_ended() || self.has_moved(link) {
                return Err(Refusal::Deposed);
            }
            // The site's lease is the sign of life.
            let Some(lost_at) = site.lease_lost_at() else { continue };
            if Instant::now() >= time_limit.deadline().max(lost_at + time_limit.limit) {
                return Err(Refusal::Silent);
            }
        }
    }

    /// Calls whichever view the tablespace has, following it through view changes.
    pub async fn call(
        &self,
        tablespace: TablespaceId,
        request: &Request,
        time_limit: &mut CallTimeout,
    ) -> Reply {
        self.call_after(tablespace, None, request, time_limit).await
    }

    /// Like [`TxnNode::call`], for a caller that has seen the view `deposed` end.
    pub async fn call_after(
        &self,
        tablespace: TablespaceId,
        mut deposed: Option<ViewId>,
        request: &Request,
        time_limit: &mut CallTimeout,
    ) -> Reply {
        loop {
            let link = self.link(tablespace, deposed, time_limit).await?;
            match self.call_at(&link, request, time_limit).await {
                Err(Refusal::Deposed) => deposed = Some(link.route.view),
                reply => return reply,
            }
        }
    }

    /// Calls until the tablespace answers. `None` if it has been dropped.
    pub async fn call_persistently(&self, tablespace: TablespaceId, request: &Request) -> Option<Reply> {
        loop {
            match self.call(tablespace, request, &mut CallTimeout::usual(&self.options)).await {
                Err(Refusal::Silent) => {}
                reply => return Some(reply),
            }
            if self.cluster.route(tablespace).is_none()
                && self
                    .cluster
                    .refresh()
                    .await
                    .is_ok_and(|config| !config.tablespaces.contains_key(&tablespace))
            {
                return None;
            }
        }
    }

    async fn call_remote(&self, link: &Link, request: &Request, time_limit: &mut CallTimeout) -> Reply {
        if self.has_moved(link) {
            return Err(Refusal::Deposed);
        }
        let (id, tablespace, view) = (self.call_id(), link.tablespace, link.route.view);
        let omit = if let Request::Act(_, action) = request { action.omit() } else { Omit::NONE };
        let request = Cow::Borrowed(request);
        let message = match omit != Omit::NONE && self.cluster.version() >= ClusterVersion::V2 {
            true => Message::CallOmitting { id, tablespace, view, request, omit }.encode(),
            false => Message::Call { id, tablespace, view, request }.encode(),
        };
        tokio::select! {
            biased;
            reply = self.exchange(link.route.lock_site, id, message, time_limit) => reply,
            () = self.until(|| self.has_moved(link).then_some(())) => Err(Refusal::Deposed),
        }
    }

    pub fn call_id(&self) -> CallId {
        CallId { run: self.cluster.run(), number: self.calls.last_number.fetch_add(1, Relaxed) }
    }

    /// Sends `message` until the reply to `id` comes.
    pub async fn exchange(
        &self,
        to: NodeId,
        id: CallId,
        message: Bytes,
        time_limit: &mut CallTimeout,
    ) -> Reply {
        let (sender, mut reply) = oneshot::channel();
        self.calls.pending.lock().insert(id, Pending { reply: sender, heard: None });
        let _registration = Registration(&self.calls, id);
        let travel = Duration::from_micros(message.len() as u64 / SLOW_BYTES_PER_MICROSECOND);
        let (mut interval, mut deadline) = (time_limit.interval, time_limit.deadline() + 4 * travel);
        loop {
            self.stats.transaction_messages.add(1);
            self.cluster.send(to, message.clone());
            tokio::select! {
                biased;
                reply = &mut reply => return reply.unwrap_or(Err(Refusal::Silent)),
                () = sleep_until(deadline.min(Instant::now() + interval) + travel) => {}
            }
            if let Some(heard) = self.calls.pending.lock().get(&id).and_then(|pending| pending.heard) {
                deadline = deadline.max(heard + time_limit.limit);
                time_limit.deadline = Some(deadline);
            }
            if Instant::now() >= deadline {
                return reply.try_recv().unwrap_or(Err(Refusal::Silent));
            }
            interval = (interval * 2).min(time_limit.max_interval);
            time_limit.resends += 1;
        }
    }

    /// Serves another node's call. One that need not wait is answered without a task.
    pub fn serve_call(self: &Arc<Self>, from: NodeId, id: CallId, site: Arc<Site>, request: Request) {
        if self.calls.serving.lock().contains(&id) {
            if site.has_lease() {
                self.send(from, &Message::Working { id });
            }
            return;
        }
        let mut served = Box::pin(async move {
            let reply = pin!(site.serve(&request));
            tokio::select! {
                biased;
                reply = poll_shared(reply) => reply,
                () = site.ended() => Err(Refusal::Deposed),
            }
        });
        if let Poll::Ready(reply) = served.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            return self.send(from, &Message::Reply { id, reply });
        }
        self.calls.serving.lock().insert(id);
        let node = self.clone();
        self.spawn(async move {
            let reply = served.await;
            node.calls.serving.lock().remove(&id);
            node.send(from, &Message::Reply { id, reply });
        });
    }

    /// The tablespace's name, or its id if it has been dropped.
    pub fn tablespace_name(&self, tablespace: TablespaceId) -> String {
        let config = self.cluster.config();
        config.tablespaces.get(&tablespace).map_or_else(|| tablespace.to_string(), |found| found.name.clone())
    }

    /// What a refusal means to the client of a transaction that cannot go on.
    pub fn explain(&self, tablespace: TablespaceId, refusal: Refusal) -> Error {
        let name = || self.tablespace_name(tablespace);
        match refusal {
            Refusal::Deposed | Refusal::NoBranch => Error::LockSiteLost { tablespace: name() },
            Refusal::Silent if self.cluster.is_ruined(tablespace) => {
                Error::Corrupt(format!("no copy of tablespace \"{}\" can be opened", name()))
            }
            Refusal::Silent => Error::Unavailable {
                tablespace: name(),
                missing_nodes: self.cluster.missing_nodes(tablespace),
            },
            Refusal::Failed(error) => *error,
        }
    }
}
