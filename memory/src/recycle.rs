//! Small blocks that a thread has just freed, kept for its next allocations.
//!
//! mimalloc goes through all of a page's free blocks before it returns to one, so most of what it hands out
//! has left the processor's caches. Here the last block freed is the first reused.

use std::alloc::Layout;
use std::cell::Cell;
use std::ptr::{self, NonNull};

/// Blocks are allocated in multiples of this, so that any block of a class can stand in for another.
const STEP_BYTES: usize = 16;
/// The size and alignment of the first class.
const TINY_BYTES: usize = 8;
const MAX_BYTES: usize = 2048;
const CLASSES: usize = MAX_BYTES / STEP_BYTES + 1;
/// A thread therefore keeps at most about 2 MB.
const BLOCKS_PER_CLASS: usize = 16;

/// Free blocks of one class, each beginning with a pointer to the next.
struct FreeList {
    top: Cell<*mut u8>,
    /// How many more it takes: none, on a thread that has not asked to recycle.
    room: Cell<usize>,
}

thread_local! {
    static FREE_LISTS: [FreeList; CLASSES] =
        const { [const { FreeList { top: Cell::new(ptr::null_mut()), room: Cell::new(0) } }; CLASSES] };
}

/// For a busy thread that lasts as long as the process: what it has kept is never given back.
pub fn recycle_on_this_thread() {
    FREE_LISTS.with(|lists| {
        lists.iter().filter(|list| list.top.get().is_null()).for_each(|list| list.room.set(BLOCKS_PER_CLASS));
    });
}

#[derive(Clone, Copy)]
pub(crate) struct Class(usize);

impl Class {
    #[inline]
    pub fn of(layout: Layout) -> Option<Self> {
        if layout.size() <= TINY_BYTES && layout.align() <= TINY_BYTES {
            return Some(Self(0));
        }
        let fits = layout.size() <= MAX_BYTES && layout.align() <= STEP_BYTES;
        fits.then(|| Self(layout.size().div_ceil(STEP_BYTES)))
    }

    /// What every block of the class must be allocated as.
    #[inline]
    pub fn layout(self) -> Layout {
        let (size, alignment) =
            if self.0 == 0 { (TINY_BYTES, TINY_BYTES) } else { (self.0 * STEP_BYTES, STEP_BYTES) };
        // SAFETY: the alignment is a power of two, and the size is small.
        unsafe { Layout::from_size_align_unchecked(size, alignment) }
    }

    #[inline]
    pub fn take(self) -> Option<NonNull<u8>> {
        FREE_LISTS.with(|lists| {
            let list = &lists[self.0];
            let block = NonNull::new(list.top.get())?;
            // SAFETY: `keep` wrote this pointer, and nobody else has had the block since.
            list.top.set(unsafe { block.cast().read() });
            list.room.set(list.room.get() + 1);
            Some(block)
        })
    }

    /// Returns false if there is no room, and the caller must free the block.
    ///
    /// # Safety
    /// `block` must be an allocation of [`Self::layout`] that is no longer in use.
    #[inline]
    pub unsafe fn keep(self, block: *mut u8) -> bool {
        FREE_LISTS.with(|lists| {
            let list = &lists[self.0];
            let Some(room) = list.room.get().checked_sub(1) else { return false };
            // SAFETY: every class is large and aligned enough for a pointer.
            unsafe { block.cast::<*mut u8>().write(list.top.replace(block)) };
            list.room.set(room);
            true
        })
    }
}
