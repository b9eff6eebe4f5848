//! Stands in for base2histogram 0.2.3, which openraft uses for statistics that Quorate does not read.
//!
//! That release builds lookup tables for all 16 bucket widths on first use: 26 MB, over a third of an idle node.
//! Release 0.1 builds only the one in use, and has all that openraft calls. Remove this crate when openraft
//! moves to a release without the tables; `benchmarks/growth.sh idle` shows the difference.

pub use earlier::{AsciiChart, Histogram, PercentileStats};
