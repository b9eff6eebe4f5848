//! The results, as text and as JSON.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

use super::BenchOptions;

#[derive(Clone, Copy, Serialize)]
pub struct Figures {
    pub per_second: f64,
    pub p50_ms: f64,
    pub p99_ms: f64,
    pub p999_ms: f64,
}

#[derive(Serialize)]
pub struct Run {
    pub version: String,
    pub committed: u64,
    /// Commits whose outcome the client never learned.
    pub unknown: u64,
    #[serde(flatten)]
    pub overall: Figures,
    pub retries: BTreeMap<&'static str, u64>,
    pub audit_failure: Option<String>,
    /// One entry for each second.
    pub timeline: Vec<Figures>,
}

#[derive(Serialize)]
pub struct Report {
    scale: i32,
    clients: u32,
    call: bool,
    rate: Option<u32>,
    skew_percent: u8,
    spread: Vec<String>,
    remote_percent: u8,
    /// With `--against`, the median over the rounds of the first server's throughput over the other's.
    pub ratio: Option<f64>,
    pub runs: Vec<Run>,
}

impl Figures {
    pub fn new(microseconds: &Histogram<u64>, period: Duration) -> Self {
        let [p50_ms, p99_ms, p999_ms] =
            [0.5, 0.99, 0.999].map(|at| microseconds.value_at_quantile(at) as f64 / 1e3);
        Self { per_second: microseconds.len() as f64 / period.as_secs_f64(), p50_ms, p99_ms, p999_ms }
    }
}

impl Report {
    pub fn new(options: &BenchOptions, runs: Vec<Run>) -> Self {
        let ratio = options.against.is_some().then(|| {
            let pairs = runs.as_chunks().0.iter();
            let mut ratios: Vec<_> =
                pairs.map(|[ours, theirs]| ours.overall.per_second / theirs.overall.per_second).collect();
            ratios.sort_by(f64::total_cmp);
            ratios[(ratios.len() - 1) / 2].midpoint(ratios[ratios.len() / 2])
        });
        Self {
            scale: options.scale,
            clients: options.clients.get(),
            call: options.call,
            rate: options.rate.map(Into::into),
            skew_percent: options.skew,
            spread: options.spread.clone(),
            remote_percent: if options.spread.len() > 1 { options.remote } else { 0 },
            ratio,
            runs,
        }
    }

    pub fn conditions(&self) -> String {
        let mut conditions = format!("at scale {} with {} clients", self.scale, self.clients);
        if self.call {
            conditions += ", one call a transaction";
        }
        conditions.extend(self.rate.map(|rate| format!(", starting {rate} transactions a second")));
        if self.skew_percent > 0 {
            conditions += &format!(", {}% skewed", self.skew_percent);
        }
        if !self.spread.is_empty() {
            conditions += &format!(", in {}, {}% remote", self.spread.join(" and "), self.remote_percent);
        }
        conditions
    }
}

impl Display for Figures {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { per_second, p50_ms, p99_ms, p999_ms } = self;
        write!(out, "{per_second:.0} a second; p50 {p50_ms:.2} ms, p99 {p99_ms:.2} ms, p99.9 {p999_ms:.2} ms")
    }
}

impl Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "DebitCredit {}", self.conditions())?;
        for run in &self.runs {
            writeln!(
                out,
                "\n{}\n  {}\n  {} committed, {} unknown",
                run.version, run.overall, run.committed, run.unknown
            )?;
            for (cause, count) in &run.retries {
                writeln!(out, "  {count} retries: {cause}")?;
            }
            writeln!(out, "  Audit: {}", run.audit_failure.as_deref().unwrap_or("the books balance"))?;
        }
        self.ratio.map_or(Ok(()), |ratio| writeln!(out, "\nRatio: {ratio:.2}"))
    }
}
