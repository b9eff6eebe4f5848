//! Bit strings.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// Bits packed from the high end of each byte. Unused bits are zero, so the derived order is SQL's.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Bits {
    bytes: Arc<[u8]>,
    length: u32,
}

impl Bits {
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }
}
