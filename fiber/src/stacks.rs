//! The stacks that a thread lends to its fibers.
//!
//! The last one returned is lent first, so that one statement after another finds its stack in the
//! processor's caches. A thread has at most as many as it has had fibers at once.

use std::cell::RefCell;
use std::io;
use std::mem::ManuallyDrop;

use corosensei::stack::{DefaultStack, Stack, StackPointer};

/// Address space for one stack. Only the pages that are touched cost memory.
pub(super) const STACK_BYTES: usize = if cfg!(debug_assertions) { 64 << 20 } else { 16 << 20 };

#[derive(Default)]
struct Spares {
    stacks: Vec<DefaultStack>,
    /// How many of the first have not been lent since [`free_unused_stacks`] was last called.
    unused: usize,
}

thread_local! {
    static SPARES: RefCell<Spares> = RefCell::default();
}

pub(super) struct LentStack(ManuallyDrop<DefaultStack>);

impl LentStack {
    #[inline]
    pub(super) fn take() -> io::Result<Self> {
        let spare = SPARES.with_borrow_mut(|spares| {
            let stack = spares.stacks.pop();
            spares.unused = spares.unused.min(spares.stacks.len());
            stack
        });
        spare.map_or_else(|| DefaultStack::new(STACK_BYTES), Ok).map(|stack| Self(ManuallyDrop::new(stack)))
    }
}

impl Drop for LentStack {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the field is not used again.
        let stack = unsafe { ManuallyDrop::take(&mut self.0) };
        // If the thread is ending, the stack is freed instead.
        _ = SPARES.try_with(|spares| spares.borrow_mut().stacks.push(stack));
    }
}

// SAFETY: it is a `DefaultStack`, guard page included, which nobody else has until this is dropped.
unsafe impl Stack for LentStack {
    #[inline]
    fn base(&self) -> StackPointer {
        self.0.base()
    }

    #[inline]
    fn limit(&self) -> StackPointer {
        self.0.limit()
    }
}

/// Frees the stacks that this thread has not needed since the previous call.
pub fn free_unused_stacks() {
    SPARES.with_borrow_mut(|spares| {
        spares.stacks.drain(..spares.unused);
        spares.unused = spares.stacks.len();
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_returned_is_lent_first_and_the_unused_are_freed() {
        let spare_count = || SPARES.with_borrow(|spares| spares.stacks.len());
        let lent = [(); 3].map(|()| LentStack::take().unwrap());
        let last = lent[2].base();
        drop(lent);
        free_unused_stacks();
        assert_eq!(spare_count(), 3);
        assert_eq!(LentStack::take().unwrap().base(), last);
        free_unused_stacks();
        assert_eq!(spare_count(), 1);
        assert_eq!(LentStack::take().unwrap().base(), last);
        (0..2).for_each(|_| free_unused_stacks());
        assert_eq!(spare_count(), 0);
    }
}
