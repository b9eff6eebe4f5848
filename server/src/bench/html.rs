//! The results as one page, with inline plots and no outside assets.

use super::report::{Figures, Report, Run};

const WIDTH: f64 = 720.0;
const HEIGHT: f64 = 180.0;
const GRID_LINES: u32 = 4;
const STYLE: &str = "body{font:15px system-ui,sans-serif;max-width:820px;margin:2em auto;color:#222}\
                     pre{background:#f4f4f4;padding:1em}text{font-size:12px;fill:#555}h3{margin-bottom:0}";

/// A line's name, colour and value.
type Series = (&'static str, &'static str, fn(&Figures) -> f64);
const THROUGHPUT: &[Series] = &[("committed", "#0072b2", |second| second.per_second)];
const LATENCY: &[Series] = &[
    ("p50", "#0072b2", |second| second.p50_ms),
    ("p99", "#e69f00", |second| second.p99_ms),
    ("p99.9", "#d55e00", |second| second.p999_ms),
];

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}

pub fn page(report: &Report) -> String {
    let section = |(index, run): (usize, &Run)| {
        let plots = plot("Transactions a second", THROUGHPUT, run, report)
            + &plot("Latency in ms", LATENCY, run, report);
        format!("<h2>Run {}: {}</h2>{plots}", index + 1, escape(&run.version))
    };
    let (summary, sections) = (escape(&report.to_string()), report.runs.iter().enumerate().map(section));
    format!(
        "<!doctype html><meta charset=utf-8><title>DebitCredit</title><style>{STYLE}</style>\
         <h1>DebitCredit</h1><pre>{summary}</pre>{}\n",
        sections.collect::<String>()
    )
}

/// The least of 1, 2 or 5 times a power of ten that is at least `value`.
fn round_up(value: f64) -> f64 {
    let power = 10f64.powf(value.log10().floor());
    [1.0, 2.0, 5.0].map(|step| step * power).into_iter().find(|step| *step >= value).unwrap_or(10.0 * power)
}

/// All runs share one vertical scale, so that they can be compared by eye.
fn plot(title: &str, series: &[Series], run: &Run, report: &Report) -> String {
    let seconds = report.runs.iter().flat_map(|run| &run.timeline);
    let highest = seconds.flat_map(|second| series.iter().map(|line| line.2(second))).fold(0.4, f64::max);
    let step = round_up(highest / f64::from(GRID_LINES));
    let y = |value: f64| HEIGHT * (1.0 - value / (step * f64::from(GRID_LINES)));
    let x = |second: usize| WIDTH * second as f64 / run.timeline.len() as f64;

    let (mut legend, mut shapes) = (String::new(), String::new());
    for value in (0..=GRID_LINES).map(|line| (step * f64::from(line)) as f32) {
        let y = y(value.into());
        shapes += &format!(
            "<path d='M0 {y}H{WIDTH}' stroke='#ddd'/><text x='-8' y='{y}' dy='4' text-anchor='end'>{value}</text>"
        );
    }
    for second in
        (0..=run.timeline.len()).step_by(round_up(run.timeline.len() as f64 / 10.0).max(1.0) as usize)
    {
        shapes +=
            &format!("<text x='{}' y='{HEIGHT}' dy='18' text-anchor='middle'>{second} s</text>", x(second));
    }
    for (name, colour, value) in series {
        let level = |(second, figures)| {
            format!("{:.1},{2:.1} {:.1},{2:.1} ", x(second), x(second + 1), y(value(figures)))
        };
        let points: String = run.timeline.iter().enumerate().map(level).collect();
        shapes += &format!("<polyline points='{points}' fill='none' stroke='{colour}' stroke-width='2'/>");
        legend += &format!(" <small style='color:{colour}'>{name}</small>");
    }
    format!(
        "<h3>{title}{legend}</h3><svg role='img' viewBox='-64 -16 {} {}'>{shapes}</svg>",
        WIDTH + 90.0,
        HEIGHT + 44.0
    )
}
