//! Keeping old versions for a reader that has no transaction.

use crate::{Engine, Session, Timestamp};

/// While it lives and its node is heard from, no tablespace's horizon moves past it.
pub struct Pin(Session);

impl Pin {
    /// Holds nothing until it is moved.
    pub fn new(engine: &Engine) -> Pin {
        Pin(engine.session(0))
    }

    pub fn move_to(&self, at: Timestamp) {
        self.0.0.slot.publish_snapshot(Some(at));
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        self.0.0.slot.publish_snapshot(None);
    }
}
