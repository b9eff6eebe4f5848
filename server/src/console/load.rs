//! The cluster's throughput and latency, with each change of view marked.

use quorate_replication::{Event, EventKind};
use quorate_system::monitor::{HISTORY_SECONDS, Period};
use quorate_tools::html::Html;
use quorate_tools::html::plot::{Line, Plot, Unit};
use quorate_values::datetime::Timestamp;

use super::MICROS_PER_SECOND;
use super::timeline::time_of;

/// A young node's history is spread over the plot, but no more thinly than this.
const LEAST_SECONDS: usize = 60;

pub fn plots(periods: &[Period], events: &[Event], now: Timestamp) -> Html {
    let second = |moment: Timestamp| (moment.0 - now.0) as f64 / MICROS_PER_SECOND as f64;
    let line = |name, value: &dyn Fn(&Period) -> Option<f64>| {
        let level = |period: &Period| {
            let end = second(period.end);
            (end - period.length.as_secs_f64()..end, value(period))
        };
        Line { name, levels: periods.iter().map(level).collect() }
    };
    let rate = |count: u64, period: &Period| Some(count as f64 / period.length.as_secs_f64());
    let throughput = [
        line("writing", &|period| {
            rate(period.work.commits.saturating_sub(period.work.read_only_commits), period)
        }),
        line("read-only", &|period| rate(period.work.read_only_commits, period)),
        line("aborted", &|period| rate(period.work.aborts, period)),
    ];
    let latency = [("p50", 0.5), ("p99", 0.99), ("p99.9", 0.999)].map(|(name, quantile)| {
        line(name, &|period| period.work.latencies.quantile_micros(quantile).map(|micros| micros / 1e3))
    });

    let views = events.iter().filter(|event| event.kind == EventKind::View);
    let marks: &Vec<_> = &views
        .map(|event| (second(time_of(event)), format!("{}: {}", event.subject, event.message)))
        .collect();
    let window = periods.len().next_multiple_of(LEAST_SECONDS).clamp(LEAST_SECONDS, HISTORY_SECONDS) as f64;
    let plot = |title, unit, lines| Plot { title, unit, seconds: -window..0.0, lines, marks }.draw();
    let plots = [
        plot("Transactions a second", Unit::PerSecond, &throughput),
        plot("Statement latency", Unit::Milliseconds, &latency),
    ];
    plots.into_iter().collect()
}
