//! LISTEN and NOTIFY.
//!
//! Both take effect at commit. The committing session hands its notifications to every node that
//! answers before it acknowledges the commit, so one session's notifications arrive in order. They
//! are not stored: a listener whose node is cut off from the sender's misses them.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;

use parking_lot::Mutex;
use quorate_catalog::Oid;
use quorate_txn::ProcessId;
use quorate_values::{Result, bail};
use rustc_hash::FxHashSet;

use super::peers::Question;
use crate::context::{Backend, Notification, PortableState, SessionState};
use crate::fiber;

const MAX_CHANNEL_BYTES: usize = 63;
const MAX_PAYLOAD_BYTES: usize = 7999;
const MAX_PENDING_BYTES: usize = 64 << 20;
const MAX_CHANNELS_PER_SESSION: usize = 10_000;
/// Keeps a message between nodes near a megabyte.
const NOTIFICATIONS_PER_MESSAGE: usize = 128;

enum Action {
    Listen(String),
    Unlisten(Option<String>),
    Notify(Notification),
}

/// A transaction's actions, newest first. Savepoints share its tail.
#[derive(Clone, Default)]
pub(crate) struct Pending(Option<Rc<Link>>);

struct Link {
    action: Action,
    earlier: Pending,
    /// The size of this action and all earlier ones.
    bytes: usize,
}

impl Pending {
    fn push(&mut self, action: Action) -> Result<()> {
        let text = match &action {
            Action::Notify(notification) => notification.payload.len(),
            Action::Listen(_) | Action::Unlisten(_) => 0,
        };
        let bytes =
            self.0.as_ref().map_or(0, |link| link.bytes) + size_of::<Link>() + MAX_CHANNEL_BYTES + text;
        if bytes > MAX_PENDING_BYTES {
            bail!(PROGRAM_LIMIT_EXCEEDED, "too many notifications in one transaction");
        }
        self.0 = Some(Rc::new(Link { action, earlier: std::mem::take(self), bytes }));
        Ok(())
    }

    fn oldest_first(&self) -> impl Iterator<Item = &Action> {
        let links = std::iter::successors(self.0.as_deref(), |link| link.earlier.0.as_deref());
        links.map(|link| &link.action).collect::<Vec<_>>().into_iter().rev()
    }
}

impl Drop for Pending {
    /// Unlinks one at a time, since recursion would overflow on a long list.
    fn drop(&mut self) {
        while let Some(mut link) = self.0.take().and_then(Rc::into_inner) {
            self.0 = link.earlier.0.take();
        }
    }
}

type Audience = BTreeMap<ProcessId, Arc<Backend>>;

/// A node's listening sessions, by database and channel.
#[derive(Default)]
pub(crate) struct Listeners(Mutex<BTreeMap<(Oid, String), Audience>>);

impl Listeners {
    pub(crate) fn deliver(&self, database: Oid, notifications: Vec<Notification>) {
        let channels = self.0.lock();
        for notification in notifications.into_iter().map(Arc::new) {
            let audience = channels.get(&(database, notification.channel.clone()));
            audience
                .into_iter()
                .flat_map(Audience::values)
                .for_each(|backend| backend.deliver(&notification));
        }
    }

    fn add(&self, backend: &Arc<Backend>, channel: &str) {
        let mut channels = self.0.lock();
        channels
            .entry((backend.database, channel.to_owned()))
            .or_default()
            .insert(backend.process, backend.clone());
    }

    fn remove(&self, backend: &Backend, channel: String) {
        if let std::collections::btree_map::Entry::Occupied(mut audience) =
            self.0.lock().entry((backend.database, channel))
        {
            audience.get_mut().remove(&backend.process);
            if audience.get().is_empty() {
                audience.remove();
            }
        }
    }
}

impl SessionState {
    pub(super) fn listen(&self, channel: &str) -> Result<()> {
        if self.channels.borrow().len() >= MAX_CHANNELS_PER_SESSION {
            bail!(
                PROGRAM_LIMIT_EXCEEDED,
                "a session can listen to at most {MAX_CHANNELS_PER_SESSION} channels"
            );
        }
        self.local.borrow_mut().notifications.push(Action::Listen(channel.to_owned()))
    }

    pub(super) fn unlisten(&self, channel: Option<String>) -> Result<()> {
        self.local.borrow_mut().notifications.push(Action::Unlisten(channel))
    }

    pub(super) fn notify(&self, channel: &str, payload: &str) -> Result<()> {
        if channel.is_empty() {
            bail!(INVALID_PARAMETER_VALUE, "channel name cannot be empty");
        } else if channel.len() > MAX_CHANNEL_BYTES {
            bail!(INVALID_PARAMETER_VALUE, "channel name too long");
        } else if payload.len() > MAX_PAYLOAD_BYTES {
            bail!(INVALID_PARAMETER_VALUE, "payload string too long");
        }
        let notification = Notification {
            sender: self.backend.process,
            channel: channel.to_owned(),
            payload: payload.to_owned(),
        };
        self.local.borrow_mut().notifications.push(Action::Notify(notification))
    }

    /// Carries out the actions of a transaction that has committed.
    pub(super) fn publish(&self, pending: &Pending) {
        if pending.0.is_none() {
            return;
        }
        let (mut seen, mut notifications) = (FxHashSet::default(), Vec::new());
        for action in pending.oldest_first() {
            match action {
                Action::Listen(channel) => {
                    self.channels.borrow_mut().insert(channel.clone());
                    self.node.listeners.add(&self.backend, channel);
                }
                Action::Unlisten(Some(channel)) => {
                    self.channels.borrow_mut().remove(channel);
                    self.node.listeners.remove(&self.backend, channel.clone());
                }
                Action::Unlisten(None) => self.stop_listening(),
                Action::Notify(notification) => {
                    notifications.extend(seen.insert(notification).then_some(notification))
                }
            }
        }
        for batch in notifications.chunks(NOTIFICATIONS_PER_MESSAGE) {
            let notifications = batch.iter().copied().cloned().collect();
            fiber::wait(
                self.node.ask_all(&Question::Notify { database: self.backend.database, notifications }),
            );
        }
    }
}

impl PortableState {
    pub(crate) fn stop_listening(&self) {
        let channels: BTreeSet<String> = self.channels.take();
        channels.into_iter().for_each(|channel| self.node.listeners.remove(&self.backend, channel));
    }
}
