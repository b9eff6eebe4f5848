//! Lays out a described plan.

use std::fmt::Write;
use std::time::Duration;

use quorate_plan::Estimate;
use serde_json::{Map, Value, json};

use super::{Actual, ExplainOptions};

/// One step, in words.
#[derive(Default)]
pub(super) struct Entry {
    /// Set on the root of a subquery or of a `WITH` query.
    pub heading: Option<String>,
    pub kind: String,
    /// What follows the kind on its line, as in "using an_index on a_table".
    pub object: String,
    pub estimate: Estimate,
    /// What the step did, if the plan was run.
    pub actual: Option<Actual>,
    pub details: Vec<(&'static str, String)>,
    pub children: Vec<Entry>,
}

fn milliseconds(time: Duration, loops: u64) -> f64 {
    (time.as_secs_f64() * 1e6 / loops.max(1) as f64).round() / 1e3
}

impl Actual {
    fn rows_per_loop(&self) -> u64 {
        (self.rows + self.loops / 2) / self.loops.max(1)
    }
}

pub(super) fn text(root: &Entry, options: &ExplainOptions, times: &[(&str, Duration)]) -> Vec<String> {
    let mut lines = Vec::new();
    add_lines(root, options, None, &mut lines);
    lines.extend(times.iter().map(|(name, time)| format!("{name}: {:.3} ms", milliseconds(*time, 1))));
    lines
}

/// `indent` is that of the parent's details, if there is a parent.
fn add_lines(entry: &Entry, options: &ExplainOptions, mut indent: Option<usize>, lines: &mut Vec<String>) {
    if let (Some(heading), Some(indent)) = (&entry.heading, &mut indent) {
        lines.push(format!("{:indent$}{heading}", ""));
        *indent += 2;
    }
    let mut line = indent.map_or(String::new(), |indent| format!("{:indent$}->  ", ""));
    let inner = line.len() + 2;
    line += [&entry.kind, entry.object.as_str()].join(" ").trim_end();
    let Estimate { rows, startup, cost } = entry.estimate;
    if options.costs {
        let _ = write!(line, "  (cost={startup:.2}..{cost:.2} rows={rows:.0})");
    }
    match entry.actual {
        Some(Actual { loops: 0, .. }) => line += " (never executed)",
        Some(actual @ Actual { loops, startup, time, .. }) => {
            let times =
                format!("time={:.3}..{:.3} ", milliseconds(startup, loops), milliseconds(time, loops));
            let times = if options.timing && !time.is_zero() { times.as_str() } else { "" };
            let _ = write!(line, " (actual {times}rows={} loops={loops})", actual.rows_per_loop());
        }
        None => {}
    }
    lines.push(line);
    lines.extend(entry.details.iter().map(|(name, detail)| format!("{:inner$}{name}: {detail}", "")));
    entry.children.iter().for_each(|child| add_lines(child, options, Some(inner), lines));
}

pub(super) fn json(root: &Entry, options: &ExplainOptions, times: &[(&str, Duration)]) -> String {
    let mut top = Map::from_iter([("Plan".to_owned(), object(root, options))]);
    top.extend(times.iter().map(|(name, time)| (name.to_string(), json!(milliseconds(*time, 1)))));
    format!("{:#}", json!([top]))
}

fn object(entry: &Entry, options: &ExplainOptions) -> Value {
    let mut fields = vec![("Node Type", json!(entry.kind))];
    fields.extend(entry.heading.iter().map(|heading| ("Subplan Name", json!(heading))));
    fields.extend((!entry.object.is_empty()).then(|| ("Object", json!(entry.object))));
    if options.costs {
        let Estimate { rows, startup, cost } = entry.estimate;
        let rounded = |cost: f64| json!((cost * 100.0).round() / 100.0);
        fields.extend([
            ("Startup Cost", rounded(startup)),
            ("Total Cost", rounded(cost)),
            ("Plan Rows", json!(rows.round() as u64)),
        ]);
    }
    if let Some(actual) = entry.actual {
        let times = [("Actual Startup Time", actual.startup), ("Actual Total Time", actual.time)];
        fields.extend(
            times
                .into_iter()
                .filter(|_| options.timing)
                .map(|(name, time)| (name, json!(milliseconds(time, actual.loops)))),
        );
        fields
            .extend([("Actual Rows", json!(actual.rows_per_loop())), ("Actual Loops", json!(actual.loops))]);
    }
    fields.extend(entry.details.iter().map(|(name, detail)| (*name, json!(detail))));
    if !entry.children.is_empty() {
        fields.push(("Plans", entry.children.iter().map(|child| object(child, options)).collect()));
    }
    fields.into_iter().collect()
}
