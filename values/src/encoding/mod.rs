//! Values as bytes: [`text`] and [`binary`] for clients, [`row`] and [`key`] for storage.

pub mod binary;
pub(crate) mod bytes;
pub mod charset;
pub(crate) mod containers;
pub mod hash;
pub mod key;
pub mod large;
mod quote;
pub mod row;
pub(crate) mod scalars;
pub mod text;

pub use self::bytes::write_varint;

/// `write!` to a `String`, which cannot fail.
macro_rules! append {
    ($out:expr, $($format:tt)+) => {{
        use std::fmt::Write;
        let _ = write!($out, $($format)+);
    }};
}
pub(crate) use append;
