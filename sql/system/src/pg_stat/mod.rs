//! The `pg_stat_*` and `pg_statio_*` views that count work, and their functions.
//!
//! A figure is the sum over the nodes that answer. One that means nothing here is null, and a view of such things has
//! no rows.

pub(crate) mod databases;
pub(crate) mod functions;
pub(crate) mod log_files;
pub(crate) mod relations;
pub(crate) mod sessions;
