//! PostgreSQL 15's types, with their input and output, casts, operators and functions.
//!
//! A [`Value`] knows how to order, hash and store itself. Everything else (printing, casting, calling a
//! function) also needs its [`Type`], and reaches the session and the catalog through an [`Environment`].
//! Text is UTF-8 and sorts by code point, unless a [`collation`] is applied to it.

mod array;
mod bits;
mod cast;
pub mod collation;
pub mod datetime;
mod datum;
pub mod encoding;
mod environment;
mod error;
pub mod extension;
mod functions;
pub mod geometry;
pub mod growth;
pub mod index;
mod inet;
pub mod json;
mod lsn;
mod macaddr;
mod many;
mod money;
mod numeric;
pub mod range;
mod record;
pub mod regex;
pub mod registry;
pub mod sqlstate;
#[cfg(test)]
mod tests;
pub mod text_search;
pub mod tid;
pub mod types;
mod value;
pub mod xid;

pub use array::{Array, Dimension};
pub use bits::Bits;
pub use cast::{CastContext, Conversion, cast_context, listed_cast};
pub use datum::{Custom, Datum, Form};
pub use environment::{ByteaOutput, Environment, Standalone};
pub use error::{Error, ErrorFields, Result, invalid_input};
pub use extension::Extension;
pub use functions::{ok, rows};
pub use inet::Inet;
pub use lsn::Lsn;
pub use many::{Many, Unit};
pub use numeric::Numeric;
pub use record::{Field, Record, RowType};
pub use registry::{Accumulator, Body, Call, Function, Registry, Volatility};
pub use sqlstate::SqlState;
pub use types::{Category, EnumLabel, Kind, Oid, Type, TypeCatalog, TypeInfo};
pub use value::{MAX_VALUE_BYTES, Text, Value, check_length, float_order};
