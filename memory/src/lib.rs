//! The allocator, and limits on the memory that statements hold.
//!
//! Linking this crate installs the allocator. What is allocated inside [`Account::enter`] is charged to that
//! account until it is freed, by whichever thread, so no data structure has to report its own size.
//! Large blocks are counted exactly and small ones by sampling, which is within 2% at a gigabyte.
//!
//! An allocator cannot refuse without ending the process. So code that may grow calls [`check`] as it
//! goes, or [`admit`] before one large step, and a statement can pass its limit by one such step.

#![allow(unsafe_code)]

mod account;
mod allocator;
mod recycle;
#[cfg(test)]
mod tests;

pub use account::{
    Account, Exceeded, admit, begin_statement, check, insist, set_node_limit, total, unmetered,
};
pub use allocator::share_freed_pages;
pub use recycle::recycle_on_this_thread;
