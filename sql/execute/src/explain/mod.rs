//! `EXPLAIN`: a plan as text or JSON, in PostgreSQL's layout, with what happened if it was run.

mod describe;
mod expression;
mod render;

use std::time::{Duration, Instant};

use quorate_catalog::tree::Statement;
use quorate_context::Context;
use quorate_plan::PlanNode;
use quorate_values::{Error, Result, Type, bail};
use rustc_hash::FxHashMap;

use super::stream::operator;
use super::{Cursor, Rows, Run};

pub struct ExplainOptions {
    analyze: bool,
    verbose: bool,
    costs: bool,
    timing: bool,
    summary: bool,
    json: bool,
}

impl ExplainOptions {
    /// Takes names in lower case, with their values as written.
    pub fn parse(options: &[(String, Option<String>)]) -> Result<ExplainOptions> {
        let (mut analyze, mut verbose, mut costs, mut json) = (false, false, true, false);
        let (mut timing, mut summary) = (None, None);
        for (name, value) in options {
            let value = value.as_deref().map(str::to_ascii_lowercase);
            let flag = || match value.as_deref() {
                None | Some("true" | "on" | "1") => Ok(true),
                Some("false" | "off" | "0") => Ok(false),
                Some(_) => bail!(SYNTAX_ERROR, "{name} requires a Boolean value"),
            };
            match (name.as_str(), value.as_deref()) {
                ("analyze" | "analyse", _) => analyze = flag()?,
                ("verbose", _) => verbose = flag()?,
                ("costs", _) => costs = flag()?,
                ("timing", _) => timing = Some(flag()?),
                ("summary", _) => summary = Some(flag()?),
                // These ask for counters that have no counterpart here.
                ("buffers" | "wal" | "settings", _) => drop(flag()?),
                ("format", Some(format @ ("text" | "json"))) => json = format == "json",
                ("format", Some(format @ ("xml" | "yaml"))) => {
                    return Err(Error::unsupported(format_args!("EXPLAIN in {format}")));
                }
                ("format", format) => {
                    bail!(
                        INVALID_PARAMETER_VALUE,
                        "unrecognized value for EXPLAIN option \"format\": \"{}\"",
                        format.unwrap_or_default()
                    )
                }
                _ => bail!(SYNTAX_ERROR, "unrecognized EXPLAIN option \"{name}\""),
            }
        }
        if timing == Some(true) && !analyze {
            bail!(INVALID_PARAMETER_VALUE, "EXPLAIN option TIMING requires ANALYZE");
        }
        Ok(ExplainOptions {
            analyze,
            verbose,
            costs,
            timing: timing.unwrap_or(true),
            summary: summary.unwrap_or(analyze),
            json,
        })
    }

    pub fn column_type(&self) -> Type {
        if self.json { Type::JSON } else { Type::TEXT }
    }
}

/// What each node did, by its address.
pub(super) type Actuals = FxHashMap<usize, Actual>;

#[derive(Clone, Copy, Default)]
pub(super) struct Actual {
    loops: u64,
    rows: u64,
    /// The time until the first row of each loop, and in all.
    startup: Duration,
    time: Duration,
}

fn actual<'r>(node: &PlanNode, run: &'r mut Run) -> Option<&'r mut Actual> {
    Some(run.shared.as_mut()?.actuals.as_mut()?.entry(std::ptr::from_ref(node).addr()).or_default())
}

/// Counts for a scan that its parent drives without an operator.
#[inline]
pub(super) fn count(node: &PlanNode, run: &mut Run, loops: u64, rows: u64) {
    if let Some(actual) = actual(node, run) {
        actual.loops += loops;
        actual.rows += rows;
    }
}

pub(super) fn measured<'p>(
    node: &'p PlanNode,
    run: &mut Run,
    start: fn(&'p PlanNode, &mut Run) -> Result<Rows<'p>>,
) -> Result<Rows<'p>> {
    let began = Instant::now();
    let mut rows = start(node, run)?;
    let mut starting = Some(began.elapsed());
    Ok(operator(move |run| {
        let began = Instant::now();
        let has_row = rows.next(run)?;
        if let Some(actual) = actual(node, run) {
            let time = began.elapsed() + starting.unwrap_or_default();
            if starting.take().is_some() {
                actual.loops += 1;
                actual.startup += time;
            }
            actual.rows += u64::from(has_row);
            actual.time += time;
        }
        Ok(has_row)
    }))
}

/// The lines of the result. With `ANALYZE` it runs the statement, whose tables it declares.
pub fn explain(statement: &Statement, options: &ExplainOptions, cx: &Context) -> Result<Vec<String>> {
    let began = Instant::now();
    let generic = crate::plan(statement, cx)?;
    let plan = generic.for_parameters(cx).unwrap_or_else(|| generic.into());
    let mut times = vec![("Planning Time", began.elapsed())];
    let mut actuals = None;
    plan.declare(cx);
    if options.analyze {
        if plan.writes() || plan.locks_rows() {
            cx.require_writable("EXPLAIN ANALYZE of a write")?;
        }
        let (began, mut run) = (Instant::now(), Run::new(&plan, cx, cx.parameters()));
        run.shared().actuals = Some(Actuals::default());
        let mut rows = Cursor::start_in(&plan, run)?;
        while rows.next()?.is_some() {}
        times.push(("Execution Time", began.elapsed()));
        actuals = rows.run.shared().actuals.take();
    }
    cx.finish()?;
    times.retain(|_| options.summary);
    let root = describe::Describer::new(&plan, cx, options.verbose, actuals.as_ref()).plan()?;
    Ok(if options.json {
        vec![render::json(&root, options, &times)]
    } else {
        render::text(&root, options, &times)
    })
}
