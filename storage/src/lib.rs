//! The log and versioned rows on one disk.
