//! Window functions, over one partition at a time.

mod frame;
mod sliding;
mod volatile;

use std::ops::Range;

use quorate_catalog::tree::FrameExclusion;
use quorate_plan::{Slot, Window, WindowCall};
use quorate_values::registry::WindowFunction;
use quorate_values::{Result, Value, bail};

use self::frame::Offsets;
use self::sliding::Sliding;
use self::volatile::VolatileAggregates;
use super::{Operator, RowStore, Rows, Run};

/// The rows of one partition, each holding the window's carried slots.
struct Partition<'p> {
    window: &'p Window,
    rows: RowStore,
    /// The position of the first row of each group of peers, and then the number of rows.
    group_starts: Vec<usize>,
}

/// The current row's position, and the number of its group of peers.
#[derive(Clone, Copy, Default)]
struct Place {
    row: usize,
    group: usize,
}

struct Windowing<'p> {
    /// The input rows, until they have ended.
    input: Option<Rows<'p>>,
    /// The last row read, which begins the next partition.
    pending: Option<Vec<Value>>,
    partition: Partition<'p>,
    offsets: Offsets,
    place: Place,
    /// The running state of each call.
    running: Vec<Sliding>,
    volatile: VolatileAggregates,
}

pub(super) fn start<'p>(window: &'p Window, input: Rows<'p>, run: &mut Run) -> Result<Rows<'p>> {
    let partition = Partition {
        window,
        rows: RowStore::new(window.carried.len(), run.budget()),
        group_starts: Vec::new(),
    };
    let (offsets, place) = (Offsets::evaluate(window, run)?, Place::default());
    Ok(Box::new(Windowing {
        input: Some(input),
        pending: None,
        partition,
        offsets,
        place,
        running: Vec::new(),
        volatile: VolatileAggregates::default(),
    }))
}

impl Partition<'_> {
    fn value(&self, row: usize, slot: Slot) -> Result<Value> {
        let column = self.window.carried.iter().position(|carried| *carried == slot);
        self.rows.read(row, |values| column.map_or(Value::Null, |column| values[column].clone()))
    }

    /// Puts a row in the slots.
    fn show(&self, row: usize, run: &mut Run) -> Result<()> {
        self.rows.read(row, |values| run.restore(&self.window.carried, values))
    }

    /// The first argument of a call, in another row than the current one.
    fn fetch(&self, call: &WindowCall, row: Option<usize>, place: Place, run: &mut Run) -> Result<Value> {
        let Some(row) = row else { return Ok(Value::Null) };
        let Some(late) = &call.late else { return self.value(row, call.arguments[0]) };
        self.show(row, run)?;
        let value = run.evaluate(&late.arguments[0])?;
        self.show(place.row, run).map(|()| value)
    }

    fn peers(&self, group: usize) -> Range<usize> {
        self.group_starts[group]..self.group_starts[group + 1]
    }

    /// The rows of the frame, as the runs that its exclusion leaves.
    fn without_excluded(&self, frame: Range<usize>, place: Place) -> [Range<usize>; 3] {
        let (current, peers) = (place.row..place.row + 1, self.peers(place.group));
        let (gap, kept) = match self.window.exclusion {
            FrameExclusion::NoOthers => return [frame, 0..0, 0..0],
            FrameExclusion::CurrentRow => (current, 0..0),
            FrameExclusion::Group => (peers, 0..0),
            FrameExclusion::Ties => (peers, current),
        };
        [0..gap.start, kept, gap.end..usize::MAX]
            .map(|run| run.start.max(frame.start)..run.end.min(frame.end))
    }

    /// The current row is in the slots.
    fn function(
        &self,
        function: WindowFunction,
        call: &WindowCall,
        place: Place,
        frame: &[Range<usize>; 3],
        run: &mut Run,
    ) -> Result<Value> {
        let (count, peers) = (self.rows.len(), self.peers(place.group));
        let in_frame = || frame.iter().cloned().flatten();
        let arguments = &call.arguments;
        let number = arguments.get(1).map_or(Some(1), |&slot| run.get(slot).as_int());
        Ok(match function {
            WindowFunction::RowNumber => Value::Int(place.row as i64 + 1),
            WindowFunction::Rank => Value::Int(peers.start as i64 + 1),
            WindowFunction::DenseRank => Value::Int(place.group as i64 + 1),
            WindowFunction::PercentRank => Value::Float(peers.start as f64 / (count - 1).max(1) as f64),
            WindowFunction::CumeDist => Value::Float(peers.end as f64 / count as f64),
            WindowFunction::Ntile => self
                .value(0, arguments[0])?
                .as_int()
                .map(|tiles| tile(place.row, count, tiles))
                .transpose()?
                .into(),
            WindowFunction::Lag | WindowFunction::Lead => {
                let Some(distance) = number else { return Ok(Value::Null) };
                let row =
                    place.row as i64 + if function == WindowFunction::Lead { distance } else { -distance };
                match usize::try_from(row).ok().filter(|&row| row < count) {
                    None if let Some(late) = &call.late => {
                        late.arguments.get(1).map_or(Ok(Value::Null), |default| run.evaluate(default))?
                    }
                    None => arguments.get(2).map_or(Value::Null, |&default| run.get(default).clone()),
                    row => self.fetch(call, row, place, run)?,
                }
            }
            WindowFunction::FirstValue => self.fetch(call, in_frame().next(), place, run)?,
            WindowFunction::LastValue => self.fetch(call, in_frame().next_back(), place, run)?,
            WindowFunction::NthValue => match number {
                Some(..=0) => bail!(
                    INVALID_ARGUMENT_FOR_NTH_VALUE_FUNCTION,
                    "argument of nth_value must be greater than zero"
                ),
                nth => self.fetch(call, nth.and_then(|nth| in_frame().nth(nth as usize - 1)), place, run)?,
            },
        })
    }
}

/// The first tiles take one row more than the others.
fn tile(row: usize, count: usize, tiles: i64) -> Result<i64> {
    if tiles <= 0 {
        bail!(INVALID_ARGUMENT_FOR_NTILE_FUNCTION, "argument of ntile must be greater than zero");
    }
    let (size, larger) = (count / tiles as usize, count % tiles as usize);
    let in_larger = larger * (size + 1);
    Ok(1 + if row < in_larger { row / (size + 1) } else { larger + (row - in_larger) / size } as i64)
}

impl Windowing<'_> {
    fn next_partition(&mut self, run: &mut Run) -> Result<()> {
        let Partition { window, rows, group_starts } = &mut self.partition;
        rows.clear();
        group_starts.clear();
        self.volatile = VolatileAggregates::default();
        (self.place, self.running) =
            (Place::default(), window.calls.iter().map(|_| Sliding::default()).collect());
        let order: Vec<Slot> = window.order.iter().map(|(slot, _)| *slot).collect();
        let differs = |slots: &[Slot], values: &[Value], run: &Run| {
            slots.iter().zip(values).any(|(&slot, value)| run.get(slot) != value)
        };
        let (mut partition_key, mut order_key) = (Vec::new(), Vec::new());
        while let Some(input) = &mut self.input {
            if let Some(row) = self.pending.take() {
                run.restore(&window.carried, &row);
            } else if !input.next(run)? {
                self.input = None;
                break;
            } else if differs(&window.partition, &partition_key, run) {
                self.pending = Some(run.saved(&window.carried).collect());
                break;
            }
            if rows.is_empty() {
                partition_key = run.saved(&window.partition).collect();
            }
            if rows.is_empty() || differs(&order, &order_key, run) {
                order_key.clear();
                order_key.extend(run.saved(&order));
                group_starts.push(rows.len());
            }
            rows.push(run.saved(&window.carried))?;
        }
        group_starts.push(rows.len());
        Ok(())
    }
}

impl Operator for Windowing<'_> {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        run.check_interrupts()?;
        if self.place.row == self.partition.rows.len() {
            self.next_partition(run)?;
        }
        let (partition, window) = (&self.partition, self.partition.window);
        if self.place.row == partition.rows.len() {
            return Ok(false);
        }
        partition.show(self.place.row, run)?;
        let frame = partition.without_excluded(partition.frame(self.place, &self.offsets, run)?, self.place);
        for (call, running) in window.calls.iter().zip(&mut self.running) {
            let value = match call.function {
                Some(function) => partition.function(function, call, self.place, &frame, run)?,
                None if call.late.is_some() => continue,
                None => running.result(call, partition, &frame, run)?,
            };
            run.set(call.slot, value);
        }
        self.volatile.compute(partition, self.place.row, &frame, run)?;
        self.place.row += 1;
        self.place.group += usize::from(self.place.row == partition.peers(self.place.group).end);
        Ok(true)
    }
}
