//! Fires triggers, in PostgreSQL's order.
//!
//! A write whose tables have no trigger has no [`Triggers`], and takes none of these paths. Otherwise each row goes
//! through `rows`, which calls its `BEFORE` triggers and has its `AFTER` triggers wait in the statement's `queue`.
//!
//! A `BEFORE` trigger's statements must see the rows written so far, so such a write is
//! [re-entered](quorate_plan::Reentry) and gathers no batches. `AFTER` triggers leave the batches alone, and so do
//! those that run no statement.

mod builtin;
mod call;
mod event;
mod prepared;
mod queue;
mod reentry;
mod rows;
mod statement;
mod transition;
mod view;

pub use builtin::declare;
pub(crate) use call::transition_rows;
pub(super) use call::{activity, one_deeper};
pub(super) use prepared::{Triggers, Writing};
pub(super) use queue::{Queue, drain, fire_in_order};
pub(super) use rows::{delete, insert, place, store, update};
pub use statement::fire_truncate;
pub(super) use statement::{begin, end, start};
