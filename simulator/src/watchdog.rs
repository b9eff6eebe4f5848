//! Notices a run that hangs. A task that spins never lets simulated time pass, so only a real clock can.

use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

/// Returns `None` if `work` outlasts `limit`. Its thread then goes on spinning until the process ends.
pub fn watched<T: Send + 'static>(limit: Duration, work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    let (sender, receiver) = channel();
    let thread = std::thread::spawn(move || drop(sender.send(work())));
    match receiver.recv_timeout(limit) {
        Ok(outcome) => Some(outcome),
        Err(RecvTimeoutError::Timeout) => None,
        Err(RecvTimeoutError::Disconnected) => {
            std::panic::resume_unwind(thread.join().expect_err("only a panic sends nothing"))
        }
    }
}

#[test]
fn work_that_never_ends_is_given_up() {
    let (_held, never) = channel::<()>();
    assert_eq!(watched(Duration::from_millis(10), move || never.recv()), None);
    assert_eq!(watched(Duration::from_secs(600), || 7), Some(7));
}
