//! Groups a batch, and gives each accumulator all its rows at once, in their order.

use std::ops::Range;

use quorate_plan::{AggregateCall, FragmentOutput, Scalar};
use quorate_values::{Accumulator, Environment, Many, Result};

use super::frame::Frame;
use super::keys;
use super::vector::{Vector, gather};
use crate::Run;
use crate::pushdown::Running;

/// Rows are sorted by group unless they already come in runs of this length, on average.
const MIN_RUN_ROWS: usize = 16;

/// All that a batch gives to its groups.
pub(super) struct Grouping {
    len: usize,
    keys: Vec<Vector>,
    /// The input of each call.
    inputs: Vec<Input>,
}

struct Input {
    /// The positions of the rows that the call takes, unless that is all.
    rows: Option<Vec<u32>>,
    arguments: Vec<Vector>,
}

impl Input {
    fn compute(frame: &Frame, call: &AggregateCall, run: &mut Run) -> Result<Input> {
        let mut input = match &call.filter {
            None => Input { rows: None, arguments: frame.evaluate_all(&call.arguments, run)? },
            Some(filter) => {
                let mut frame = frame.clone();
                let rows = frame.filter(std::slice::from_ref(filter), run)?;
                Input { rows, arguments: frame.evaluate_all(&call.arguments, run)? }
            }
        };
        for position in (0..input.arguments.len()).filter(|_| call.builtin.function.strict) {
            if let Some(nulls) =
                input.arguments[position].nulls(input.rows.as_ref().map_or(frame.len, Vec::len))
            {
                let known: Vec<u32> = nulls.inner().set_indices_u32().collect();
                input.arguments = take_all(&input.arguments, &known);
                input.rows = Some(input.rows.map(|rows| gather(&rows, &known)).unwrap_or(known));
            }
        }
        Ok(input)
    }
}

fn take_all(vectors: &[Vector], rows: &[u32]) -> Vec<Vector> {
    vectors.iter().map(|vector| vector.take(rows)).collect()
}

/// Rows arranged in runs that each belong to one group. The rows of a group keep their order.
struct Runs {
    /// The rows' former positions, if they have moved.
    order: Option<Vec<u32>>,
    runs: Vec<(usize, Range<usize>)>,
}

impl Runs {
    fn of(groups: &[u32], group_count: usize) -> Runs {
        let mut end = 0;
        let mut next = |group: usize, rows: usize| {
            end += rows;
            (group, end - rows..end)
        };
        let changes = groups.iter().zip(groups.iter().skip(1)).filter(|(a, b)| a != b).count();
        if changes * MIN_RUN_ROWS <= groups.len() {
            let runs = groups.chunk_by(|a, b| a == b).map(|run| next(run[0] as usize, run.len()));
            return Runs { order: None, runs: runs.collect() };
        }
        // Each group's size, and then the place of its next row.
        let mut places = vec![0; group_count];
        groups.iter().for_each(|&group| places[group as usize] += 1);
        let sizes = places.iter().enumerate().filter(|(_, rows)| **rows > 0);
        let runs: Vec<_> = sizes.map(|(group, rows)| next(group, *rows)).collect();
        runs.iter().for_each(|(group, rows)| places[*group] = rows.start);
        let mut order = vec![0; groups.len()];
        for (row, &group) in (0..).zip(groups) {
            order[places[group as usize]] = row;
            places[group as usize] += 1;
        }
        Runs { order: Some(order), runs }
    }
}

impl Grouping {
    pub fn compute(
        frame: &Frame,
        keys: &[Scalar],
        calls: &[AggregateCall],
        run: &mut Run,
    ) -> Result<Grouping> {
        let keys = frame.evaluate_all(keys, run)?;
        let inputs = calls.iter().map(|call| Input::compute(frame, call, run)).collect::<Result<_>>()?;
        Ok(Grouping { len: frame.len, keys, inputs })
    }

    pub fn add_to(self, running: &mut Running) -> Result<()> {
        let FragmentOutput::Groups { calls, .. } = &running.fragment.output else { return Ok(()) };
        let (groups, environment) = (&mut running.groups, running.run.environment);
        let numbers = keys::resolve(&self.keys, self.len, |key| Ok(groups.group(key, calls)? as u32))?;
        let (group_count, mut of_all) = (groups.keys.len(), None);
        for (position, (call, Input { rows, arguments })) in calls.iter().zip(self.inputs).enumerate() {
            let Runs { order, runs } = match rows {
                Some(rows) => &Runs::of(&gather(&numbers, &rows), group_count),
                None => &*of_all.get_or_insert_with(|| Runs::of(&numbers, group_count)),
            };
            let arguments = order.as_ref().map(|order| take_all(&arguments, order)).unwrap_or(arguments);
            for (group, rows) in runs {
                add(groups.state(*group, position, calls), call, &arguments, rows.clone(), environment)?;
            }
        }
        Ok(())
    }
}

fn add(
    state: &mut dyn Accumulator,
    call: &AggregateCall,
    arguments: &[Vector],
    rows: Range<usize>,
    environment: &dyn Environment,
) -> Result<()> {
    let many = match arguments {
        [Vector::Counts(unit, array)] => Many::Counts(*unit, &array.values()[rows.clone()]),
        [Vector::Floats(array)] => Many::Floats(&array.values()[rows.clone()]),
        _ => Many::Rows(rows.len()),
    };
    if call.builtin.function.strict && state.add_many(many)? {
        return Ok(());
    }
    let mut values = Vec::with_capacity(arguments.len());
    for row in rows {
        values.clear();
        values.extend(arguments.iter().map(|argument| argument.value(row).into_owned()));
        state.add(&call.builtin.call(&values, environment))?;
    }
    Ok(())
}
