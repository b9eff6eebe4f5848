//! Waiting out an archive that fails, for as long as a follower runs.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
const REMINDER_INTERVAL: Duration = Duration::from_secs(60);

/// Shared by all the requests to one archive, so that an outage is reported once for them all.
#[derive(Default)]
pub struct Outages {
    is_tireless: AtomicBool,
    current: Mutex<Option<Outage>>,
}

struct Outage {
    began: Instant,
    reported: Instant,
    /// How many requests are being repeated.
    requests: usize,
}

/// Counts a request as being repeated, until it is dropped.
struct Repeating<'a>(&'a Outages);

impl Drop for Repeating<'_> {
    fn drop(&mut self) {
        self.0.current.lock().iter_mut().for_each(|outage| outage.requests -= 1);
    }
}

impl Outages {
    /// Sets whether requests are repeated for ever, including those that are being repeated now.
    pub fn set_tireless(&self, is_tireless: bool) {
        self.is_tireless.store(is_tireless, Relaxed);
    }

    /// Sends a request that does no harm if it takes effect twice. Every failure may pass, since even a refusal
    /// can come from credentials that are being replaced.
    pub async fn outlast<T, F: Future<Output = object_store::Result<T>>>(
        &self,
        location: &str,
        request: impl Fn() -> F,
    ) -> object_store::Result<T> {
        let (mut pause, mut repeating) = (FIRST_PAUSE, None);
        loop {
            match request().await {
                Err(error) if self.is_tireless.load(Relaxed) => self.note(location, &error, &mut repeating),
                Err(error) => return Err(error),
                Ok(answer) => {
                    drop(repeating);
                    if let Some(outage) = self.current.lock().take_if(|outage| outage.requests == 0) {
                        let seconds = outage.began.elapsed().as_secs();
                        eprintln!("quorate: {location} works again, after {seconds} s");
                    }
                    return Ok(answer);
                }
            }
            tokio::time::sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    fn note<'a>(
        &'a self,
        location: &str,
        error: &object_store::Error,
        repeating: &mut Option<Repeating<'a>>,
    ) {
        let (mut current, now) = (self.current.lock(), Instant::now());
        let is_due = current.as_ref().is_none_or(|outage| now - outage.reported >= REMINDER_INTERVAL);
        let outage = current.get_or_insert(Outage { began: now, reported: now, requests: 0 });
        if repeating.is_none() {
            outage.requests += 1;
            *repeating = Some(Repeating(self));
        }
        if is_due {
            outage.reported = now;
            eprintln!(
                "quorate: new commits are not archived while {location} fails; trying again after: {error}"
            );
        }
    }
}
