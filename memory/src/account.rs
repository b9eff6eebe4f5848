//! Who holds how much, and when that is too much.

use std::cell::Cell;
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// A statement that has taken less than this is never refused, so a node that is short of memory
/// still serves ordinary transactions, and lets an operator look for the cause.
const EXEMPT_BYTES: usize = 2 << 20;

static TOTAL: AtomicUsize = AtomicUsize::new(0);
static NODE_LIMIT: AtomicUsize = AtomicUsize::new(usize::MAX);
static OPEN_ACCOUNTS: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    /// Null, or the balance of the account whose `enter` is in progress.
    static CURRENT: Cell<*const Balance> = const { Cell::new(ptr::null()) };
}

/// The limit that was passed, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Exceeded {
    #[error("the statement needs more than its limit of {} MB", .0 >> 20)]
    Statement(usize),
    #[error("this node's sessions together need more than their limit of {} MB", .0 >> 20)]
    Node(usize),
}

/// The memory of one session, or of one piece of work that is done for it elsewhere.
pub struct Account(Arc<Balance>);

/// Each charged block holds a count of this, since it may outlive the account.
pub(crate) struct Balance {
    held: AtomicUsize,
    /// What was held when the running statement began.
    baseline: AtomicUsize,
    statement_limit: AtomicUsize,
}

impl Default for Account {
    fn default() -> Self {
        OPEN_ACCOUNTS.fetch_add(1, Relaxed);
        Self(Arc::new(Balance { held: 0.into(), baseline: 0.into(), statement_limit: usize::MAX.into() }))
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        OPEN_ACCOUNTS.fetch_sub(1, Relaxed);
    }
}

impl Account {
    /// For one piece of work that may hold `limit` bytes, and is no statement of a session.
    pub fn limited(limit: usize) -> Self {
        let account = Self::default();
        account.0.statement_limit.store(limit, Relaxed);
        account
    }

    /// Charges what `work` allocates on this thread. A coroutine must not be suspended inside it.
    #[inline]
    pub fn enter<T>(&self, work: impl FnOnce() -> T) -> T {
        with_current(Arc::as_ptr(&self.0), work)
    }

    pub fn held(&self) -> usize {
        self.0.held.load(Relaxed)
    }
}

/// Charges nobody for what `work` allocates: for caches and logs, which have budgets of their own.
#[inline]
pub fn unmetered<T>(work: impl FnOnce() -> T) -> T {
    with_current(ptr::null(), work)
}

#[inline]
fn with_current<T>(balance: *const Balance, work: impl FnOnce() -> T) -> T {
    struct Restore(*const Balance);
    impl Drop for Restore {
        #[inline]
        fn drop(&mut self) {
            CURRENT.set(self.0);
        }
    }
    let _restore = Restore(CURRENT.replace(balance));
    work()
}

#[inline]
fn read_current<T>(read: impl FnOnce(&Balance) -> T) -> Option<T> {
    // SAFETY: `enter` borrows the account for as long as the pointer is set.
    unsafe { CURRENT.get().as_ref() }.map(read)
}

/// Charges the current account, if there is one, and returns a count of it for [`refund`].
pub(crate) fn charge(bytes: usize) -> *const Balance {
    let balance = CURRENT.get();
    if read_current(|balance| balance.held.fetch_add(bytes, Relaxed)).is_some() {
        TOTAL.fetch_add(bytes, Relaxed);
        // SAFETY: the pointer came from the `Arc` of an account that is still borrowed.
        unsafe { Arc::increment_strong_count(balance) };
    }
    balance
}

/// # Safety
/// `balance` must have come from [`charge`] with the same `bytes`, and may be refunded only once.
pub(crate) unsafe fn refund(balance: *const Balance, bytes: usize) {
    if !balance.is_null() {
        TOTAL.fetch_sub(bytes, Relaxed);
        // SAFETY: this takes over the count that `charge` added.
        unsafe { Arc::from_raw(balance) }.held.fetch_sub(bytes, Relaxed);
    }
}

/// What all accounts hold together.
pub fn total() -> usize {
    TOTAL.load(Relaxed)
}

/// Sets the node's memory limit. Beyond it, the statements of accounts that hold more than the average are refused.
pub fn set_node_limit(bytes: usize) {
    NODE_LIMIT.store(bytes, Relaxed);
}

/// Lets the current account grow by `limit` bytes from what it holds now.
#[inline]
pub fn begin_statement(limit: usize) {
    read_current(|balance| {
        balance.baseline.store(balance.held.load(Relaxed), Relaxed);
        balance.statement_limit.store(limit, Relaxed);
    });
}

/// Fails if the running statement holds too much. Cheap enough to call for every value.
#[inline]
pub fn check() -> Result<(), Exceeded> {
    admit(0)
}

/// Fails if the running statement would hold too much with `bytes` more.
#[inline]
pub fn admit(bytes: usize) -> Result<(), Exceeded> {
    let verdict = read_current(|balance| {
        let held = balance.held.load(Relaxed).saturating_add(bytes);
        let taken = held.saturating_sub(balance.baseline.load(Relaxed));
        if taken <= EXEMPT_BYTES { Ok(()) } else { balance.judge(held, taken, bytes) }
    });
    verdict.unwrap_or(Ok(()))
}

/// The last resort of code that cannot return an error: unwinds with an [`Exceeded`] if its one buffer of
/// `bytes` is by itself beyond a limit.
#[inline]
pub fn insist(bytes: usize) {
    if bytes > EXEMPT_BYTES
        && let Some(Some(exceeded)) = read_current(|balance| balance.limit_below(bytes))
    {
        std::panic::resume_unwind(Box::new(exceeded));
    }
}

impl Balance {
    fn limit_below(&self, bytes: usize) -> Option<Exceeded> {
        match (self.statement_limit.load(Relaxed), NODE_LIMIT.load(Relaxed)) {
            (limit, _) if bytes > limit => Some(Exceeded::Statement(limit)),
            (_, limit) => (bytes > limit).then_some(Exceeded::Node(limit)),
        }
    }

    #[inline(never)]
    fn judge(&self, held: usize, taken: usize, coming: usize) -> Result<(), Exceeded> {
        let (total, limit) = (total().saturating_add(coming), NODE_LIMIT.load(Relaxed));
        if total > limit && held >= total / OPEN_ACCOUNTS.load(Relaxed).max(1) {
            return Err(Exceeded::Node(limit));
        }
        self.limit_below(taken).map_or(Ok(()), Err)
    }
}
