//! Exact decimals of any precision.

use serde::{Deserialize, Serialize};

use crate::Result;

/// Also implements `Display`, `FromStr` and `From<i64>`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Numeric(i64);

impl Numeric {
    /// Digits shown after the decimal point.
    pub fn scale(&self) -> u32 {
        todo!()
    }

    pub fn to_f64(&self) -> f64 {
        todo!()
    }

    /// Rounds to an integer, if that fits.
    pub fn to_i64(&self) -> Option<i64> {
        todo!()
    }
}

impl From<i64> for Numeric {
    fn from(integer: i64) -> Numeric {
        Numeric(integer)
    }
}

impl std::str::FromStr for Numeric {
    type Err = crate::Error;

    fn from_str(_text: &str) -> Result<Numeric> {
        todo!()
    }
}

impl std::fmt::Display for Numeric {
    fn fmt(&self, _f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        todo!()
    }
}
