//! LISTEN and NOTIFY.
//!
//! Both take effect at commit. The committing session hands its notifications to every node that
//! answers before it acknowledges the commit, so one session's notifications arrive in order. They
//! are not stored: a listener whose node is cut off from the sender's misses them.

use std::rc::Rc;

use quorate_context::{Notification, SessionState, TransactionParts};
use quorate_fiber as fiber;
use quorate_system::peers;
use quorate_system::peers::Question;
use quorate_values::{Result, bail};
use rustc_hash::FxHashSet;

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
struct Pending(Option<Rc<Link>>);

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

pub(super) fn has_pending(local: &TransactionParts) -> bool {
    local.find::<Pending>().is_some_and(|pending| pending.0.is_some())
}

pub(super) fn listen(session: &SessionState, channel: &str) -> Result<()> {
    if session.channels().len() >= MAX_CHANNELS_PER_SESSION {
        bail!(PROGRAM_LIMIT_EXCEEDED, "a session can listen to at most {MAX_CHANNELS_PER_SESSION} channels");
    }
    session.local.borrow_mut().get_mut::<Pending>().push(Action::Listen(channel.to_owned()))
}

pub(super) fn unlisten(session: &SessionState, channel: Option<String>) -> Result<()> {
    session.local.borrow_mut().get_mut::<Pending>().push(Action::Unlisten(channel))
}

pub(super) fn notify(session: &SessionState, channel: &str, payload: &str) -> Result<()> {
    if channel.is_empty() {
        bail!(INVALID_PARAMETER_VALUE, "channel name cannot be empty");
    } else if channel.len() > MAX_CHANNEL_BYTES {
        bail!(INVALID_PARAMETER_VALUE, "channel name too long");
    } else if payload.len() > MAX_PAYLOAD_BYTES {
        bail!(INVALID_PARAMETER_VALUE, "payload string too long");
    }
    let notification = Notification {
        sender: session.backend.process,
        channel: channel.to_owned(),
        payload: payload.to_owned(),
    };
    session.local.borrow_mut().get_mut::<Pending>().push(Action::Notify(notification))
}

/// Carries out the actions of a transaction that has committed.
pub(super) fn publish(session: &SessionState, local: &TransactionParts) {
    let Some(pending) = local.find::<Pending>() else { return };
    let (mut seen, mut notifications) = (FxHashSet::default(), Vec::new());
    for action in pending.oldest_first() {
        match action {
            Action::Listen(channel) => session.listen(channel),
            Action::Unlisten(Some(channel)) => session.unlisten(channel),
            Action::Unlisten(None) => session.stop_listening(),
            Action::Notify(notification) => {
                notifications.extend(seen.insert(notification).then_some(notification))
            }
        }
    }
    for batch in notifications.chunks(NOTIFICATIONS_PER_MESSAGE) {
        let notifications = batch.iter().copied().cloned().collect();
        fiber::wait(peers::ask_all(
            &session.node,
            &Question::Notify { database: session.backend.database, notifications },
        ));
    }
}
