//! The part of a session that other threads can see and signal.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};
use std::sync::{Arc, OnceLock};
use std::task::Waker;

use quorate_catalog::Oid;
use quorate_latch::Mutex;
use quorate_txn::ProcessId;
use quorate_values::datetime::Timestamp;
use quorate_values::{Error, Result, error};
use serde::{Deserialize, Serialize};

use super::engine_error;
use crate::progress::Progress;

/// How much of a statement `pg_stat_activity` shows.
const QUERY_TEXT_BYTES: usize = 1024;
/// A listener that falls this far behind is disconnected, so that it holds up nobody.
const MAX_UNREAD_NOTIFICATIONS: usize = 100_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Signal {
    /// Fail the running statement.
    Cancel = 1,
    /// End the session now.
    Terminate = 2,
    /// End the session once it is outside a transaction.
    Drain = 4,
    /// There are notifications to send.
    Notified = 8,
    /// The session has too many unread notifications, and must end.
    Overrun = 16,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum State {
    #[default]
    Idle,
    Active,
    IdleInTransaction,
    IdleInFailedTransaction,
}

impl State {
    /// As in `pg_stat_activity.state`.
    pub fn name(self) -> &'static str {
        match self {
            State::Idle => "idle",
            State::Active => "active",
            State::IdleInTransaction => "idle in transaction",
            State::IdleInFailedTransaction => "idle in transaction (aborted)",
        }
    }
}

/// A row of `pg_stat_activity`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Activity {
    pub node: String,
    pub process: ProcessId,
    pub database: Oid,
    pub user: Oid,
    pub application_name: String,
    pub client: Option<SocketAddr>,
    pub encrypted: bool,
    pub backend_start: Timestamp,
    pub transaction_start: Option<Timestamp>,
    pub query_start: Option<Timestamp>,
    pub state_change: Timestamp,
    pub state: State,
    pub query: String,
}

impl Activity {
    /// Of a session that begins now, and has no client or place yet.
    pub fn new(database: Oid, user: Oid) -> Self {
        let now = Timestamp::now();
        Self {
            node: String::new(),
            process: 0,
            database,
            user,
            application_name: String::new(),
            client: None,
            encrypted: false,
            backend_start: now,
            transaction_start: None,
            query_start: None,
            state_change: now,
            state: State::Idle,
            query: String::new(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Notification {
    pub sender: ProcessId,
    pub channel: String,
    pub payload: String,
}

/// A session's part of `pg_stat_ssl`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Encryption {
    pub version: String,
    pub cipher: String,
    pub bits: i32,
    pub client: Option<ClientCertificate>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ClientCertificate {
    pub subject: String,
    /// In decimal.
    pub serial: String,
    pub issuer: String,
}

pub struct Backend {
    pub process: ProcessId,
    pub database: Oid,
    /// The role that logged in.
    pub user: Oid,
    /// What a cancel request must present.
    pub secret: i32,
    pub activity: Mutex<Activity>,
    /// The address at which the client reached this node.
    pub server: OnceLock<SocketAddr>,
    pub encryption: OnceLock<Box<Encryption>>,
    pub progress: Mutex<Option<Arc<Progress>>>,
    /// The part of the running statement that its activity leaves out.
    query_rest: Mutex<String>,
    signals: AtomicU8,
    /// Why it was told to end, if no administrator did that.
    has_lost_locks: AtomicBool,
    task: Mutex<Waker>,
    inbox: Mutex<VecDeque<Arc<Notification>>>,
}

impl Backend {
    pub fn new(activity: Activity, secret: i32, task: Waker) -> Self {
        Self {
            process: activity.process,
            database: activity.database,
            user: activity.user,
            query_rest: Mutex::default(),
            secret,
            activity: Mutex::new(activity),
            server: OnceLock::new(),
            encryption: OnceLock::new(),
            progress: Mutex::default(),
            signals: AtomicU8::new(0),
            has_lost_locks: AtomicBool::new(false),
            task: Mutex::new(task),
            inbox: Mutex::default(),
        }
    }

    /// Its state, and when its transaction began.
    pub fn state(&self) -> (State, Option<Timestamp>) {
        let activity = self.activity.lock();
        (activity.state, activity.transaction_start)
    }

    pub fn signal(&self, signal: Signal) {
        self.signals.fetch_or(signal as u8, Ordering::Release);
        self.task.lock().wake_by_ref();
    }

    /// Ends a session whose advisory locks may go to another.
    pub fn end_for_lost_locks(&self) {
        self.has_lost_locks.store(true, Ordering::Relaxed);
        self.signal(Signal::Terminate);
    }

    /// The new task must then look for signals, which may have woken only the old one.
    pub fn move_to(&self, task: Waker) {
        *self.task.lock() = task;
    }

    #[inline]
    pub fn has(&self, signal: Signal) -> bool {
        self.signals.load(Ordering::Acquire) & signal as u8 != 0
    }

    #[inline]
    pub fn take(&self, signal: Signal) -> bool {
        self.has(signal) && self.signals.fetch_and(!(signal as u8), Ordering::AcqRel) & signal as u8 != 0
    }

    /// Fails once the session has been told to end.
    #[inline]
    pub fn check_terminated(&self) -> Result<()> {
        if self.has(Signal::Terminate) {
            let has_lost_locks = self.has_lost_locks.load(Ordering::Relaxed);
            Err(if has_lost_locks {
                engine_error(quorate_txn::Error::SessionLocksLost)
            } else {
                Self::terminated()
            })
        } else if self.has(Signal::Overrun) {
            Err(error!(ADMIN_SHUTDOWN, "terminating connection because it has too many unread notifications"))
        } else {
            Ok(())
        }
    }

    pub fn terminated() -> Error {
        error!(ADMIN_SHUTDOWN, "terminating connection due to administrator command")
    }

    pub fn report_active(&self, query: &str, now: Timestamp, transaction_start: Timestamp) {
        let (shown, rest) = query.split_at(query.floor_char_boundary(QUERY_TEXT_BYTES));
        *self.query_rest.lock() = rest.to_owned();
        let mut activity = self.activity.lock();
        activity.query.clear();
        activity.query.push_str(shown);
        activity.state = State::Active;
        activity.state_change = now;
        activity.query_start = Some(now);
        activity.transaction_start = Some(transaction_start);
    }

    /// The whole text that the client sent.
    pub fn current_query(&self) -> String {
        let mut query = self.activity.lock().query.clone();
        query.push_str(self.query_rest.lock().as_str());
        query
    }

    pub fn report_idle(&self, state: State, now: Timestamp) {
        *self.query_rest.lock() = String::new();
        let mut activity = self.activity.lock();
        activity.state = state;
        activity.state_change = now;
        if state == State::Idle {
            activity.transaction_start = None;
        }
    }

    pub fn deliver(&self, notification: &Arc<Notification>) {
        let mut inbox = self.inbox.lock();
        if inbox.len() >= MAX_UNREAD_NOTIFICATIONS {
            return self.signal(Signal::Overrun);
        }
        inbox.push_back(notification.clone());
        self.signal(Signal::Notified);
    }

    pub fn take_notifications(&self) -> VecDeque<Arc<Notification>> {
        if self.take(Signal::Notified) { std::mem::take(&mut self.inbox.lock()) } else { VecDeque::new() }
    }
}
