//! What every workload keeps of its clients: who still runs, what they committed, and what went wrong.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use crate::Violation;

#[derive(Default)]
pub struct Roster {
    commits: Cell<u64>,
    stopped: Cell<bool>,
    running: Rc<()>,
    violation: RefCell<Option<Violation>>,
}

impl Roster {
    /// A node's clients hold this for as long as they run.
    pub fn enlist(&self) -> Rc<()> {
        self.running.clone()
    }

    pub fn is_idle(&self) -> bool {
        Rc::strong_count(&self.running) == 1
    }

    pub fn stop(&self) {
        self.stopped.set(true);
    }

    pub fn is_stopped(&self) -> bool {
        self.stopped.get()
    }

    pub fn count_commit(&self) {
        self.commits.update(|commits| commits + 1);
    }

    /// How many commits have been acknowledged.
    pub fn commits(&self) -> u64 {
        self.commits.get()
    }

    /// The first complaint is the one reported.
    pub fn complain(&self, violation: Violation) {
        self.violation.borrow_mut().get_or_insert(violation);
    }

    pub fn verdict(&self) -> Result<(), Violation> {
        self.violation.take().map_or(Ok(()), Err)
    }
}
