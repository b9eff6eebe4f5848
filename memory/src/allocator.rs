//! mimalloc, with some blocks *marked*: preceded by a pointer to the balance that was charged for them.
//!
//! Every large block is marked. Of small ones, about one in each [`SAMPLE_BYTES`] is, and stands for that
//! many bytes. Freeing tells the two kinds apart without reading memory: an unmarked small block is aligned
//! to 16 bytes, and a marked one lies 8 bytes further. Blocks too small or too aligned for that go uncounted.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ffi::{c_int, c_long};
use std::ptr;

use mimalloc::MiMalloc;

use crate::account::{Balance, charge, refund};
use crate::recycle::Class;

const LARGE_BYTES: usize = 64 << 10;
const SAMPLE_BYTES: usize = 2 * LARGE_BYTES;
const MARK_BYTES: usize = 8;
const UNMARKED_ALIGNMENT: usize = 2 * MARK_BYTES;
/// A whole cache line, so that marking a large block does not slow copies into it.
const LARGE_PREFIX_BYTES: usize = 64;

thread_local! {
    static BYTES_UNTIL_SAMPLE: Cell<isize> = const { Cell::new(0) };
    static RANDOM: Cell<u64> = const { Cell::new(0) };
}

struct Allocator;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

/// `mi_option_page_reclaim_on_free`, which the bindings do not name.
const RECLAIM_ON_FREE: c_int = 35;

unsafe extern "C" {
    fn mi_option_set(option: c_int, value: c_long);
}

/// By default mimalloc gives a page back to the thread that filled it. The pool thread that ran one flush may
/// never run another, and would keep the room of every cached block that was evicted since.
///
/// It affects the threads that start afterwards.
pub fn share_freed_pages() {
    const NEVER: c_long = -1;
    // SAFETY: the call only stores an integer.
    unsafe { mi_option_set(RECLAIM_ON_FREE, NEVER) }
}

#[inline]
fn is_large(layout: Layout) -> bool {
    layout.size() >= LARGE_BYTES
}

#[inline]
fn can_be_sampled(layout: Layout) -> bool {
    layout.size() >= UNMARKED_ALIGNMENT && layout.align() <= MARK_BYTES
}

/// What mimalloc is asked for, for a block that is not marked.
#[inline]
fn unmarked(layout: Layout) -> Layout {
    if let Some(class) = Class::of(layout) {
        return class.layout();
    }
    let alignment = if can_be_sampled(layout) { UNMARKED_ALIGNMENT } else { layout.align() };
    // SAFETY: the alignment is a power of two, and the block is small.
    unsafe { Layout::from_size_align_unchecked(layout.size(), alignment) }
}

/// How a marked block lies within what mimalloc is asked for.
struct Marked {
    whole: Layout,
    prefix: usize,
    weight: usize,
}

impl Marked {
    fn of(layout: Layout) -> Option<Self> {
        let (prefix, weight) = match is_large(layout) {
            true => (layout.align().max(LARGE_PREFIX_BYTES), layout.size()),
            false => (MARK_BYTES, SAMPLE_BYTES),
        };
        let alignment = layout.align().max(UNMARKED_ALIGNMENT);
        let whole = Layout::from_size_align(layout.size().checked_add(prefix)?, alignment).ok()?;
        Some(Self { whole, prefix, weight })
    }

    /// # Safety
    /// `start` must be null, or an allocation of `self.whole`.
    unsafe fn mark(&self, start: *mut u8) -> *mut u8 {
        if start.is_null() {
            return start;
        }
        // SAFETY: the prefix is within the allocation, has room for a pointer, and ends aligned for one.
        unsafe {
            let block = start.add(self.prefix);
            mark_of(block).write(charge(self.weight));
            block
        }
    }
}

fn mark_of(block: *mut u8) -> *mut *const Balance {
    block.wrapping_sub(MARK_BYTES).cast()
}

#[inline]
fn is_sampled(layout: Layout) -> bool {
    if !can_be_sampled(layout) {
        return false;
    }
    let left = BYTES_UNTIL_SAMPLE.get() - layout.size() as isize;
    BYTES_UNTIL_SAMPLE.set(if left < 0 { left + next_gap() } else { left });
    left < 0
}

/// Random, so that a loop's allocations cannot fall into step with the samples. It is never shorter than
/// a small block, so no block is due twice.
#[cold]
fn next_gap() -> isize {
    RANDOM.set(RANDOM.get().wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1));
    (LARGE_BYTES + (RANDOM.get() >> 40) as usize % SAMPLE_BYTES) as isize
}

#[cold]
unsafe fn allocate_marked(layout: Layout, zeroed: bool) -> *mut u8 {
    let Some(marked) = Marked::of(layout) else { return ptr::null_mut() };
    // SAFETY: `whole` is not empty.
    unsafe {
        marked.mark(if zeroed { MiMalloc.alloc_zeroed(marked.whole) } else { MiMalloc.alloc(marked.whole) })
    }
}

#[cold]
unsafe fn free_marked(block: *mut u8, layout: Layout) {
    let Some(marked) = Marked::of(layout) else { return };
    // SAFETY: the caller passes a marked block with the layout that it was allocated for.
    unsafe {
        refund(mark_of(block).read(), marked.weight);
        MiMalloc.dealloc(block.sub(marked.prefix), marked.whole);
    }
}

/// Lets mimalloc keep the block where it is, if it can.
#[cold]
unsafe fn resize_large(block: *mut u8, old: Layout, new: Layout) -> *mut u8 {
    let (Some(old), Some(new)) = (Marked::of(old), Marked::of(new)) else { return ptr::null_mut() };
    // SAFETY: both are large and equally aligned, so their prefixes are equal.
    unsafe {
        let payer = mark_of(block).read();
        let start = MiMalloc.realloc(block.sub(old.prefix), old.whole, new.whole.size());
        if !start.is_null() {
            refund(payer, old.weight);
        }
        new.mark(start)
    }
}

// SAFETY: every block lies within a mimalloc allocation that is at least as large and as aligned, and
// `dealloc` finds that allocation again from the block's layout and address. Nothing here unwinds.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        match is_large(layout) || is_sampled(layout) {
            true => unsafe { allocate_marked(layout, false) },
            false => match Class::of(layout).and_then(Class::take) {
                Some(block) => block.as_ptr(),
                None => unsafe { MiMalloc.alloc(unmarked(layout)) },
            },
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        match is_large(layout) || is_sampled(layout) {
            true => unsafe { allocate_marked(layout, true) },
            false => unsafe { MiMalloc.alloc_zeroed(unmarked(layout)) },
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        match is_large(layout) || (block.addr() & MARK_BYTES != 0 && can_be_sampled(layout)) {
            true => unsafe { free_marked(block, layout) },
            false if Class::of(layout).is_some_and(|class| unsafe { class.keep(block) }) => {}
            false => unsafe { MiMalloc.dealloc(block, unmarked(layout)) },
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, old: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller promises that the new size makes a valid layout, and that the block is ours.
        unsafe {
            let new = Layout::from_size_align_unchecked(size, old.align());
            if is_large(old) && is_large(new) {
                return resize_large(block, old, new);
            }
            let moved = self.alloc(new);
            if !moved.is_null() {
                ptr::copy_nonoverlapping(block, moved, old.size().min(size));
                self.dealloc(block, old);
            }
            moved
        }
    }
}
