//! Locks on memory that threads share, and which panics a node may survive.
//!
//! A node that goes on with shared state half changed may give wrong answers, so a panic stops it unless the
//! thread is known to be changing nothing shared. That is so inside [`private`] work, as long as no [`Mutex`]
//! or write lock is held and no [`shared`] work has begun. Where the panicking code lies makes no difference.

mod raw;
#[cfg(test)]
mod tests;

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::Pin;

use parking_lot::lock_api;

pub type Mutex<T> = lock_api::Mutex<raw::RawMutex, T>;
pub type MutexGuard<'a, T> = lock_api::MutexGuard<'a, raw::RawMutex, T>;
pub type RwLock<T> = lock_api::RwLock<raw::RawRwLock, T>;

thread_local! {
    /// How many reasons there are to stop on a panic. The first is that nobody has promised to clean up.
    static HAZARDS: Cell<i32> = const { Cell::new(1) };
}

#[inline(always)]
fn add_hazards(count: i32) {
    HAZARDS.set(HAZARDS.get() + count);
}

/// Undoes its change by subtracting, which stays right when a fiber is suspended inside `work`.
#[inline(always)]
fn with_hazards<T>(count: i32, work: impl FnOnce() -> T) -> T {
    struct Undo(i32);
    impl Drop for Undo {
        #[inline(always)]
        fn drop(&mut self) {
            add_hazards(-self.0);
        }
    }
    add_hazards(count);
    let _undo = Undo(count);
    work()
}

/// Runs work that changes only what is dropped if it panics. Call it where a thread takes up such work, or
/// directly inside [`shared`] work that has nothing half done.
#[inline(always)]
pub fn private<T>(work: impl FnOnce() -> T) -> T {
    with_hazards(-1, work)
}

/// Runs work that changes shared state in several steps, with no one lock held over them all.
#[inline(always)]
pub fn shared<T>(work: impl FnOnce() -> T) -> T {
    with_hazards(1, work)
}

/// Like [`private`], for each poll of a future.
#[inline]
pub fn poll_private<F: Future>(mut future: Pin<&mut F>) -> impl Future<Output = F::Output> {
    poll_fn(move |task| private(|| future.as_mut().poll(task)))
}

/// Like [`shared`], for each poll of a future.
#[inline]
pub fn poll_shared<F: Future>(mut future: Pin<&mut F>) -> impl Future<Output = F::Output> {
    poll_fn(move |task| shared(|| future.as_mut().poll(task)))
}

/// From now on, a panic outside private work aborts the process before any lock is freed.
pub fn abort_on_shared_panics() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        if HAZARDS.get() > 0 {
            std::process::abort();
        }
    }));
}
