use std::alloc::{Layout, alloc, alloc_zeroed, dealloc, realloc};
use std::ffi::{CStr, c_char, c_void};
use std::hint::black_box;

use super::*;

const MB: usize = 1 << 20;

#[test]
fn blocks_of_any_size_are_charged_until_any_thread_frees_them() {
    for size in [16, 100, 4096, 60_000, 70_000, 3 * MB] {
        let (account, count) = (Account::default(), 48 * MB / size);
        let mut kept = Vec::with_capacity(count);
        account.enter(|| {
            for _ in 0..count {
                drop(black_box(Vec::<u8>::with_capacity(size)));
                kept.push(Vec::<u8>::with_capacity(size));
            }
        });
        assert!((38 * MB..58 * MB).contains(&account.held()), "{} in blocks of {size}", account.held());
        std::thread::spawn(move || drop(kept)).join().unwrap();
        assert_eq!(account.held(), 0);
    }
}

#[test]
fn resizing_keeps_contents_and_alignment_and_leaks_no_charge() {
    let account = Account::default();
    let sizes = [1, 15, 16, 24, 40_000, 65_535, 65_536, 300_000, 70_000, 50_000, 9];
    for alignment in [1, 8, 16, 64, 4096].repeat(20) {
        let layout = |size| Layout::from_size_align(size, alignment).unwrap();
        // SAFETY: the block is always used and freed at its current size.
        account.enter(|| unsafe {
            let (mut block, mut size) = (alloc_zeroed(layout(30_000)), 30_000);
            let mut filling = 0;
            for next in sizes {
                block = realloc(block, layout(size), next);
                assert_eq!(block.addr() % alignment, 0);
                assert_eq!((*block, *block.add(size.min(next) - 1)), (filling, filling));
                (size, filling) = (next, filling + 1);
                block.write_bytes(filling, size);
            }
            dealloc(block, layout(size));
        });
    }
    assert_eq!(account.held(), 0);
}

#[test]
fn a_recycling_thread_reuses_the_last_block_freed() {
    recycle_on_this_thread();
    // Aligned so, none of them is sampled.
    let address = |count| {
        let block = black_box(Vec::<u128>::with_capacity(count));
        block.as_ptr().addr()
    };
    for count in [1, 2, 7, 128] {
        assert_eq!(address(count), address(count));
    }
}

#[test]
fn recycled_blocks_fit_any_layout_of_their_class_whichever_thread_made_them() {
    let layouts = |shift: usize| {
        let sizes = (1..70).chain(2020..2060).map(move |size| size + shift);
        sizes.flat_map(|size| [1, 8, 16, 32].map(|align| Layout::from_size_align(size, align).unwrap()))
    };
    let fill = move |shift| {
        let blocks = layouts(shift).enumerate().map(|(number, layout)| {
            // SAFETY: the layout is not empty, and only its own bytes are written.
            let block = unsafe { alloc(layout) };
            unsafe { block.write_bytes(number as u8, layout.size()) };
            assert_eq!(block.addr() % layout.align(), 0);
            (block.expose_provenance(), layout)
        });
        blocks.collect::<Vec<_>>()
    };
    recycle_on_this_thread();
    let mut blocks = std::thread::spawn(move || fill(0)).join().unwrap();
    for shift in 1..20 {
        for (number, (address, layout)) in blocks.into_iter().enumerate() {
            let block = std::ptr::with_exposed_provenance_mut::<u8>(address);
            // SAFETY: the block was filled at this layout, and is freed once.
            let bytes = unsafe { std::slice::from_raw_parts(block, layout.size()) };
            assert!(bytes.iter().all(|byte| *byte == number as u8), "{layout:?}");
            unsafe { dealloc(block, layout) };
        }
        blocks = fill(shift);
    }
}

#[test]
fn a_statement_is_judged_by_what_it_has_itself_taken() {
    let take = |bytes| black_box(Vec::<u8>::with_capacity(bytes));
    let outlives_the_account = Account::default().enter(|| {
        let earlier = take(20 * MB);
        begin_statement(10 * MB);
        let (_cached, own) = (unmetered(|| take(20 * MB)), take(8 * MB));
        assert_eq!((check(), admit(3 * MB)), (Ok(()), Err(Exceeded::Statement(10 * MB))));
        let more = take(3 * MB);
        assert!(check().is_err() && unmetered(check).is_ok());
        drop((own, more));
        assert_eq!(check(), Ok(()));
        insist(10 * MB);
        assert!(std::panic::catch_unwind(|| insist(11 * MB)).unwrap_err().is::<Exceeded>());
        earlier
    });
    drop(outlives_the_account);
}

/// A new version of mimalloc could give the option's number to another.
#[test]
fn sharing_freed_pages_sets_the_option_that_it_means_to() {
    type Output = extern "C" fn(*const c_char, *mut c_void);
    unsafe extern "C" {
        fn mi_options_print_out(output: Output, text: *mut c_void);
    }
    extern "C" fn append(line: *const c_char, text: *mut c_void) {
        // SAFETY: mimalloc passes a C string, and the pointer that it was given below.
        unsafe { (*text.cast::<String>()).push_str(&CStr::from_ptr(line).to_string_lossy()) }
    }
    share_freed_pages();
    let mut options = String::new();
    // SAFETY: the string outlives the call.
    unsafe { mi_options_print_out(append, (&raw mut options).cast()) };
    assert!(options.contains("'page_reclaim_on_free': -1"), "{options}");
}
