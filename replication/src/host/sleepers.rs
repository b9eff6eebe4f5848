//! Threads that each sleep on a timer, and then do one piece of work.
//!
//! Whoever has the work sets the timer, so the thread wakes once, and not first to learn how long to sleep.
//! tokio's own timers are too coarse for delays of about a millisecond.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use quorate_latch::Mutex;
use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create, timerfd_settime,
};
use tokio::runtime::Handle;

use super::{Hurry, Work};

/// After this long without work, a thread goes back to the runtime's pool.
const IDLE_TIME: Duration = Duration::from_millis(100);

struct Sleeper {
    timer: OwnedFd,
    /// Locked while the timer is set, so that the two agree.
    work: Mutex<Option<Work>>,
}

impl Sleeper {
    fn set_timer(&self, delay: Duration) {
        // Zero would stop the timer.
        let it_value = delay.max(Duration::from_nanos(1)).try_into().expect("delays are short");
        let once = Itimerspec { it_interval: Timespec::default(), it_value };
        timerfd_settime(&self.timer, TimerfdTimerFlags::empty(), &once).expect("the timer is open");
    }

    fn give(&self, work: Work, delay: Duration) {
        let mut slot = self.work.lock();
        *slot = Some(work);
        self.set_timer(delay);
    }

    fn hurry(&self) {
        let work = self.work.lock();
        if work.is_some() {
            self.set_timer(Duration::ZERO);
        }
    }
}

/// The threads that wait out delays. There are as many as have lately had work at once.
#[derive(Default)]
pub(super) struct Sleepers {
    idle: Mutex<Vec<Arc<Sleeper>>>,
}

impl Sleepers {
    /// Gives the work back if no timer can be had.
    pub fn run(self: &Arc<Self>, runtime: &Handle, delay: Duration, work: Work) -> Result<Hurry, Work> {
        let mut idle = self.idle.lock();
        let sleeper = match idle.pop() {
            Some(sleeper) => sleeper,
            None => {
                let Ok(timer) = timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::CLOEXEC) else {
                    return Err(work);
                };
                let sleeper = Arc::new(Sleeper { timer, work: Mutex::default() });
                let (sleepers, served) = (self.clone(), sleeper.clone());
                runtime.spawn_blocking(move || sleepers.serve(&served));
                sleeper
            }
        };
        sleeper.give(work, delay);
        Ok(Box::new(move || sleeper.hurry()))
    }

    fn serve(&self, sleeper: &Arc<Sleeper>) {
        loop {
            // A failure only cuts the sleep short.
            _ = rustix::io::read(&sleeper.timer, &mut [0; size_of::<u64>()]);
            let mut idle = self.idle.lock();
            let Some(work) = sleeper.work.lock().take() else {
                return idle.retain(|other| !Arc::ptr_eq(other, sleeper));
            };
            drop(idle);
            work();
            sleeper.set_timer(IDLE_TIME);
            self.idle.lock().push(sleeper.clone());
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    const NEVER: Duration = Duration::from_secs(3600);

    #[tokio::test]
    async fn work_runs_when_due_or_hurried_and_no_work_holds_up_another() {
        let (sleepers, (done, finished)) = (Arc::<Sleepers>::default(), mpsc::channel());
        let run = |delay, name: &'static str| {
            let done = done.clone();
            sleepers.run(&Handle::current(), delay, Box::new(move || done.send(name).unwrap())).ok().unwrap()
        };
        let hurry = run(NEVER, "hurried");
        for round in 0..200 {
            let too_late = run(Duration::from_micros(round % 50), "due");
            assert_eq!(finished.recv(), Ok("due"));
            too_late();
        }
        hurry();
        assert_eq!(finished.recv(), Ok("hurried"));
        // Each thread holds a count until it leaves.
        while Arc::strong_count(&sleepers) > 1 {
            tokio::time::sleep(IDLE_TIME / 10).await;
        }
        assert!(sleepers.idle.lock().is_empty());
        let _unused = run(Duration::ZERO, "after all have left");
        assert_eq!(finished.recv(), Ok("after all have left"));
    }
}
