//! One timed run on one server.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use hdrhistogram::Histogram;
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use super::BenchOptions;
use super::bank::Bank;
use super::report::{Figures, Run};
use super::teller::{Mode, Outcome, PROCEDURE, Teller};
use crate::client::{Target, explain};

const RECONNECT_INTERVAL: Duration = Duration::from_millis(50);
/// How long transactions that are under way at the end may take. After that their outcome is unknown.
const GRACE: Duration = Duration::from_secs(15);
const SIGNIFICANT_DIGITS: u8 = 3;

/// What clients have counted. Latencies are in microseconds.
struct Tally {
    whole_run: Histogram<u64>,
    this_second: Histogram<u64>,
    retries: BTreeMap<&'static str, u64>,
    unknown: u64,
}

pub struct Driver {
    pub server: Target,
    bank: Bank,
    mode: Mode,
    end: Instant,
    /// The time between one client's transactions, if the rate is fixed.
    interval: Option<Duration>,
    tally: Mutex<Tally>,
}

impl Driver {
    /// Connects the clients, and sets each to work for `length`.
    pub async fn start(
        server: &Target,
        bank: Bank,
        mode: Mode,
        clients: u32,
        rate: Option<NonZeroU32>,
        length: Duration,
    ) -> Result<(Arc<Self>, JoinSet<Result<()>>)> {
        let mut tellers = Vec::new();
        for _ in 0..clients {
            tellers.push(Teller::connect(server, mode).await?);
        }
        let (start, latencies) = (Instant::now(), Histogram::new(SIGNIFICANT_DIGITS)?);
        let driver = Arc::new(Driver {
            server: server.clone(),
            bank,
            mode,
            end: start + length,
            interval: rate.map(|rate| Duration::from_secs(1) * clients / rate.get()),
            tally: Mutex::new(Tally {
                this_second: latencies.clone(),
                whole_run: latencies,
                retries: BTreeMap::new(),
                unknown: 0,
            }),
        });
        let mut workers = JoinSet::new();
        for (teller, index) in tellers.into_iter().zip(0..) {
            let due = start + driver.interval.unwrap_or_default() * index / clients;
            workers.spawn(driver.clone().work(teller, due));
        }
        Ok((driver, workers))
    }

    /// How many commits have been acknowledged, and how many have an unknown outcome.
    pub fn outcomes(&self) -> (u64, u64) {
        let tally = self.tally.lock();
        (tally.whole_run.len(), tally.unknown)
    }

    async fn work(self: Arc<Self>, mut teller: Teller, mut due: Instant) -> Result<()> {
        let mut random = fastrand::Rng::new();
        while due.max(Instant::now()) < self.end {
            if due > Instant::now() {
                sleep_until(due).await;
            }
            let posting = self.bank.choose(&mut random);
            while self.settle(teller.post(&posting).await?, due) && Instant::now() < self.end {
                while teller.is_lost() && Instant::now() < self.end {
                    match Teller::connect(&self.server, self.mode).await {
                        Ok(connected) => teller = connected,
                        Err(_) => sleep(RECONNECT_INTERVAL).await,
                    }
                }
            }
            due = self.interval.map_or_else(Instant::now, |interval| due + interval);
        }
        Ok(())
    }

    /// Counts an outcome, and returns whether to try the transaction again.
    fn settle(&self, outcome: Outcome, due: Instant) -> bool {
        let mut tally = self.tally.lock();
        match outcome {
            Outcome::Committed => {
                let latency = due.elapsed().as_micros() as u64;
                tally.whole_run += latency;
                tally.this_second += latency;
            }
            Outcome::Retry(cause) => *tally.retries.entry(cause).or_default() += 1,
            Outcome::Unknown => tally.unknown += 1,
        }
        matches!(outcome, Outcome::Retry(_))
    }
}

pub async fn run(server: &Target, bank: Bank, options: &BenchOptions) -> Result<Run> {
    let client = server.connect().await?;
    let version = client.query_one("SHOW server_version", &[]).await.map_err(explain)?.get(0);
    let (before, second) = (bank.books(&client).await?, Duration::from_secs(1));
    let length = second * options.seconds.get();
    let mode = if options.call {
        client.batch_execute(PROCEDURE).await.map_err(explain)?;
        Mode::Call
    } else {
        Mode::Statements
    };
    let (driver, mut workers) =
        Driver::start(server, bank, mode, options.clients.get(), options.rate, length).await?;
    let start = driver.end - length;

    let mut timeline = Vec::new();
    for elapsed in 1..=options.seconds.get() {
        sleep_until(start + second * elapsed).await;
        while let Some(finished) = workers.try_join_next() {
            finished??;
        }
        let latencies = &mut driver.tally.lock().this_second;
        let figures = Figures::new(latencies, second);
        latencies.reset();
        eprintln!("{elapsed:>5} s  {figures}");
        timeline.push(figures);
    }
    while let Ok(Some(finished)) = timeout_at(driver.end + GRACE, workers.join_next()).await {
        finished??;
    }
    let (elapsed, stuck) = (start.elapsed(), workers.len() as u64);
    workers.shutdown().await;

    let after = bank.books(&server.connect().await?).await?;
    let tally = driver.tally.lock();
    let (committed, unknown) = (tally.whole_run.len(), tally.unknown + stuck);
    let (overall, retries) = (Figures::new(&tally.whole_run, elapsed), tally.retries.clone());
    let audit_failure = after.audit(&before, committed, unknown);
    Ok(Run { version, committed, unknown, overall, retries, audit_failure, timeline })
}
