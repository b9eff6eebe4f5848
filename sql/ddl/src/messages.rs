//! What a draft has to tell the client. It is held back, since only the last draft of a statement counts.

use quorate_context::Context;
use quorate_values::{Error, sqlstate};

#[derive(Default)]
pub struct Messages {
    notices: Vec<Error>,
    warnings: Vec<Error>,
}

impl Messages {
    pub fn notice(&mut self, message: String) {
        self.report(Error::new(sqlstate::SUCCESSFUL_COMPLETION, message));
    }

    /// Adds a notice that has a code or a detail of its own.
    pub fn report(&mut self, notice: Error) {
        self.notices.push(notice);
    }

    pub fn warn(&mut self, warning: Error) {
        self.warnings.push(warning);
    }

    pub fn send(&mut self, cx: &Context) {
        self.notices.drain(..).for_each(|notice| cx.notice(notice));
        self.warnings.drain(..).for_each(|warning| cx.warning(warning));
    }
}
