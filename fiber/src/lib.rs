//! Runs synchronous code as a task of an async runtime.
//!
//! A fiber has a stack of its own until it ends. [`wait`] parks that stack while a future is pending, so
//! executors are ordinary iterators and a subquery is an ordinary call. A [`Generator`] is a second
//! stack inside a fiber, which lets a cursor stop between two rows whatever its executor borrows.
//!
//! What a fiber allocates is charged to an [`Account`], except while it polls a future: the layers
//! below have budgets of their own.
//!
//! A fiber that is dropped while parked is unwound, so its destructors run. They must not [`wait`].

#![allow(unsafe_code)]

mod stacks;

use std::cell::Cell;
use std::future::Future;
use std::pin::{Pin, pin};
use std::ptr::NonNull;
use std::rc::Rc;
use std::task::{self, Poll, Waker};

use corosensei::stack::Stack;
use corosensei::{Coroutine, CoroutineResult, Yielder};
use quorate_memory::Account;
use quorate_values::{Error, Result, error};

pub use stacks::free_unused_stacks;

use stacks::{LentStack, STACK_BYTES};

/// What [`check_stack`] keeps free for code that does not check, such as destructors of deep trees.
const STACK_RESERVE_BYTES: usize = STACK_BYTES / 2;
/// How deep [`check_stack`] lets a thread's own stack grow past its shallowest call.
const THREAD_STACK_BYTES: usize = 1 << 20;

/// Why a stack gave up control.
enum Pause {
    Pending,
    Produced,
}

/// The waker of the poll in progress. It is valid until the stack next pauses.
type Resume = NonNull<Waker>;

#[derive(Clone, Copy)]
struct Running {
    yielder: NonNull<Yielder<Resume, Pause>>,
    waker: Resume,
}

thread_local! {
    static RUNNING: Cell<Option<Running>> = const { Cell::new(None) };
    /// The lowest address that the current stack should reach.
    static FLOOR: Cell<usize> = const { Cell::new(0) };
    static THREAD_STACK_TOP: Cell<usize> = const { Cell::new(0) };
}

/// Synchronous code on its own stack, driven as a future.
pub struct Fiber<T> {
    stack: Suspended<T>,
    account: Rc<Account>,
}

impl<T: 'static> Fiber<T> {
    pub fn new(body: impl FnOnce() -> T + 'static) -> Result<Self> {
        Self::charging(Rc::default(), body)
    }

    /// Makes a fiber whose memory is charged to an account that other fibers share.
    pub fn charging(account: Rc<Account>, body: impl FnOnce() -> T + 'static) -> Result<Self> {
        Ok(Self { stack: Suspended::new(body)?, account })
    }
}

struct Suspended<T> {
    coroutine: Coroutine<Resume, Pause, T, LentStack>,
    floor: usize,
}

impl<T: 'static> Suspended<T> {
    fn new(body: impl FnOnce() -> T + 'static) -> Result<Self> {
        let stack = LentStack::take()
            .map_err(|error| error!(OUT_OF_MEMORY, "could not allocate a stack: {error}"))?;
        let floor = stack.limit().get() + STACK_RESERVE_BYTES;
        let coroutine = Coroutine::with_stack(stack, move |yielder, waker| {
            RUNNING.set(Some(Running { yielder: NonNull::from(yielder), waker }));
            body()
        });
        Ok(Self { coroutine, floor })
    }

    fn resume(&mut self, waker: Resume) -> CoroutineResult<Pause, T> {
        struct Restore(Option<Running>, usize);
        impl Drop for Restore {
            #[inline]
            fn drop(&mut self) {
                RUNNING.set(self.0);
                FLOOR.set(self.1);
            }
        }
        let _restore = Restore(RUNNING.take(), FLOOR.replace(self.floor));
        self.coroutine.resume(waker)
    }
}

impl<T> Unpin for Fiber<T> {}

impl<T: 'static> Future for Fiber<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, task: &mut task::Context<'_>) -> Poll<T> {
        let Self { stack, account } = &mut *self;
        match account.enter(|| stack.resume(NonNull::from(task.waker()))) {
            CoroutineResult::Yield(_) => Poll::Pending,
            CoroutineResult::Return(output) => Poll::Ready(output),
        }
    }
}

#[inline]
fn running() -> Running {
    RUNNING.get().expect("only code on a fiber may wait")
}

fn pause(why: Pause) {
    let yielder = running().yielder;
    // SAFETY: RUNNING is set only while its coroutine runs, and the yielder lives on that stack.
    let waker = unsafe { yielder.as_ref() }.suspend(why);
    RUNNING.set(Some(Running { yielder, waker }));
}

/// Drives `future` to its end, letting other tasks run while it is pending.
///
/// Statements use `Context::wait`, which also honours cancel requests and timeouts.
pub fn wait<F: Future>(future: F) -> F::Output {
    let mut future = pin!(future);
    loop {
        // SAFETY: the waker was lent to the `resume` that is still in progress.
        let waker = unsafe { running().waker.as_ref() };
        match quorate_memory::unmetered(|| future.as_mut().poll(&mut task::Context::from_waker(waker))) {
            Poll::Ready(output) => return output,
            Poll::Pending => pause(Pause::Pending),
        }
    }
}

/// Lets the thread's other tasks, sockets and timers have a turn.
pub fn yield_now() {
    wait(tokio::task::yield_now());
}

/// Like [`yield_now`], for long work that may also run outside a fiber.
pub fn share_thread() {
    if RUNNING.get().is_some() {
        yield_now();
    }
}

/// Fails with 54001 when the stack is nearly used up, and with 53200 when the statement's memory is.
/// Call it wherever input decides the recursion.
#[inline]
pub fn check_stack() -> Result<()> {
    let marker = 0u8;
    let here = std::ptr::addr_of!(marker) as usize;
    let floor = match FLOOR.get() {
        0 => thread_floor(here),
        floor => floor,
    };
    if here < floor { Err(too_deep()) } else { Ok(quorate_memory::check()?) }
}

fn thread_floor(here: usize) -> usize {
    let top = THREAD_STACK_TOP.get().max(here);
    THREAD_STACK_TOP.set(top);
    top.saturating_sub(THREAD_STACK_BYTES)
}

#[cold]
fn too_deep() -> Error {
    error!(STATEMENT_TOO_COMPLEX, "stack depth limit exceeded")
}

/// Code on its own stack that runs only while its owner asks for more.
pub struct Generator<T>(Suspended<T>);

/// Held by a generator's body, to hand control back to its owner.
pub struct Producer(());

impl Producer {
    pub fn pause(&self) {
        pause(Pause::Produced);
    }
}

impl<T: 'static> Generator<T> {
    pub fn new(body: impl FnOnce(&Producer) -> T + 'static) -> Result<Self> {
        Suspended::new(move || body(&Producer(()))).map(Self)
    }

    /// Runs the body until it pauses (`None`) or returns, after which this may not be called again.
    pub fn resume(&mut self) -> Option<T> {
        loop {
            match self.0.resume(running().waker) {
                CoroutineResult::Yield(Pause::Pending) => pause(Pause::Pending),
                CoroutineResult::Yield(Pause::Produced) => return None,
                CoroutineResult::Return(output) => return Some(output),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run<T: 'static>(body: impl FnOnce() -> T + 'static) -> T {
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        runtime.block_on(Fiber::new(body).unwrap())
    }

    #[test]
    fn a_waiting_fiber_lets_other_tasks_run() {
        let answer = run(|| {
            let (sender, receiver) = tokio::sync::oneshot::channel();
            tokio::spawn(async move { sender.send(7) });
            wait(receiver)
        });
        assert_eq!(answer, Ok(7));
    }

    #[test]
    fn endless_recursion_is_refused_on_fibers_and_on_threads() {
        fn descend() -> Result<u64> {
            check_stack()?;
            Ok(std::hint::black_box(descend()?) + 1)
        }
        assert!(run(descend).is_err());
        assert!(descend().is_err());
    }

    #[test]
    fn a_generator_waits_and_pauses_and_is_unwound_when_dropped() {
        run(|| {
            let progress = Rc::new(Cell::new(0));
            let inner = progress.clone();
            let mut generator = Generator::new(move |producer| {
                for step in 1.. {
                    yield_now();
                    inner.set(step);
                    producer.pause();
                }
            })
            .unwrap();
            assert_eq!((generator.resume(), generator.resume()), (None, None));
            drop(generator);
            yield_now();
            assert_eq!((progress.get(), Rc::strong_count(&progress)), (2, 1));
        });
    }
}
