//! The results as one page.

use super::report::{Figures, Report, Run};
use crate::html::plot::{Line, Plot, Scale, Unit};
use crate::html::{self, Html, Tone, duration, html, panel, table, whole};

/// A line's name and value.
type Series = (&'static str, fn(&Figures) -> f64);
const THROUGHPUT: &[Series] = &[("committed", |second| second.per_second)];
const LATENCY: &[Series] =
    &[("p50", |second| second.p50_ms), ("p99", |second| second.p99_ms), ("p99.9", |second| second.p999_ms)];

pub fn page(report: &Report) -> String {
    let throughput = plots("transactions a second", Unit::PerSecond, THROUGHPUT, report);
    let latency = plots("latency", Unit::Milliseconds, LATENCY, report);
    let ratio = report.ratio.map(|ratio| format!("median ratio {ratio:.2}")).unwrap_or_default();
    let body = html!(
        "<header><h1>DebitCredit</h1>{}</header><main><div class='wide'>{}</div>{}</main>",
        report.conditions(),
        panel("Results", &html!("<b>{}</b>", ratio), &results(report)),
        throughput.into_iter().zip(latency).flat_map(<[Html; 2]>::from).collect::<Html>()
    );
    html::page("DebitCredit", "", &Html::default(), &body)
}

fn results(report: &Report) -> Html {
    let numbers = ["A second", "p50", "p99", "p99.9", "Committed", "Unknown"];
    let numbers: Html = numbers.iter().map(|heading| html!("<th class='number'>{}</th>", heading)).collect();
    let row = |(run, number): (&Run, u32)| {
        let Figures { per_second, p50_ms, p99_ms, p999_ms } = run.overall;
        let [p50, p99, p999] = [p50_ms, p99_ms, p999_ms].map(duration);
        let figures =
            [whole(per_second), p50, p99, p999, whole(run.committed as f64), whole(run.unknown as f64)];
        let figures: Html =
            figures.iter().map(|figure| html!("<td class='number'>{}</td>", figure)).collect();
        let retries: Html =
            run.retries.iter().map(|(cause, count)| html!("<div>{}: {}</div>", cause, count)).collect();
        let audit = run
            .audit_failure
            .as_ref()
            .map_or(Tone::Good.badge("the books balance"), |it| Tone::Bad.badge(it));
        html!("<td>{}</td><td>{}</td><td>{}</td><td>{}</td>{}", number, run.version, audit, retries, figures)
    };
    let headings = html!("<th>Run</th><th>Server</th><th>Audit</th><th>Retries</th>{}", numbers);
    table(&headings, report.runs.iter().zip(1..).map(row), "There were no runs.")
}

/// One plot for each run, all to one scale.
fn plots(subject: &str, unit: Unit, series: &[Series], report: &Report) -> Vec<Html> {
    let line = |run: &Run, &(name, value): &Series| {
        let level = |(second, figures): (usize, &Figures)| {
            let is_known = unit == Unit::PerSecond || figures.per_second > 0.0;
            (second as f64..(second + 1) as f64, is_known.then(|| value(figures)))
        };
        Line { name, levels: run.timeline.iter().enumerate().map(level).collect() }
    };
    let lines: Vec<Vec<_>> =
        report.runs.iter().map(|run| series.iter().map(|series| line(run, series)).collect()).collect();
    let scale = Scale::fitting(unit, lines.iter().flatten());
    let plot = |(index, (run, lines)): (usize, (&Run, &Vec<Line>))| {
        let (title, seconds) = (&format!("Run {}: {subject}", index + 1), 0.0..run.timeline.len() as f64);
        Plot { title, unit, seconds, lines, marks: &[] }.draw_to(&scale)
    };
    report.runs.iter().zip(&lines).enumerate().map(plot).collect()
}
