//! Grouping and aggregates, by hashing.
//!
//! Once the groups fill their budget, the rows of further groups are sorted by key instead, and are grouped
//! afterwards, a budget at a time. The arguments of a call with `DISTINCT` or `ORDER BY` are sorted too.

use quorate_plan::{Aggregate, AggregateCall, Builtin, Scalar, as_collated};
use quorate_values::encoding::row;
use quorate_values::{Accumulator, Body, Error, Result, Value};

use super::key_table::KeyTable;
use super::spill::{encode_key, within_memory};
use super::{Operator, Rows, Run, Sorted, Sorter, defined_aggregate};

/// A guess at an accumulator's size, beyond the values that it collects.
const STATE_BYTES: usize = 64;

pub(super) fn accumulator(builtin: &Builtin) -> Result<Box<dyn Accumulator>> {
    match builtin.function.body {
        Body::Aggregate(aggregate) => Ok((aggregate.start)()),
        _ => Err(Error::internal(format!("{} is not an aggregate", builtin.function.signature))),
    }
}

/// Groups, each with the state of every call.
pub(super) struct Groups {
    pub keys: KeyTable,
    states: Vec<Box<dyn Accumulator>>,
    /// The arguments of each call that sorts, by group and sort key.
    sorters: Vec<Option<Sorter>>,
    /// The size of what the calls that cannot merely total their arguments have been given.
    collected_bytes: usize,
    arguments: Vec<Value>,
    sort_key: Vec<u8>,
    payload: Vec<u8>,
}

impl Groups {
    pub fn new(width: usize) -> Groups {
        let (states, sorters, collected_bytes, arguments, sort_key, payload) = Default::default();
        Groups { keys: KeyTable::new(width), states, sorters, collected_bytes, arguments, sort_key, payload }
    }

    fn bytes(&self) -> usize {
        self.keys.bytes() + self.states.len() * STATE_BYTES + self.collected_bytes
    }

    /// The number of the group with this key, which is made if need be.
    #[inline]
    pub fn group(&mut self, key: &[Value], calls: &[AggregateCall]) -> Result<usize> {
        let (group, is_new) = self.keys.insert(key);
        if is_new {
            for call in calls {
                let mut state = accumulator(&call.builtin)?;
                if let Some(sorting) = &call.sorting {
                    state.sorted_by(&sorting.keys.iter().map(|key| key.order).collect::<Vec<_>>());
                }
                self.states.push(state);
            }
        }
        Ok(group)
    }

    pub fn states(&self, group: usize, calls: &[AggregateCall]) -> &[Box<dyn Accumulator>] {
        &self.states[group * calls.len()..][..calls.len()]
    }

    #[inline]
    pub fn state(&mut self, group: usize, position: usize, calls: &[AggregateCall]) -> &mut dyn Accumulator {
        &mut *self.states[group * calls.len() + position]
    }

    /// Gives the row that is in the slots to each call of a group.
    #[inline]
    pub fn add(&mut self, group: usize, calls: &[AggregateCall], run: &mut Run) -> Result<()> {
        let environment = run.environment;
        for (position, call) in calls.iter().enumerate() {
            if let Some(filter) = &call.filter
                && !run.holds(filter)?
            {
                continue;
            } else if call.sorting.is_some() {
                self.add_sorted(group, position, call, run)?;
                continue;
            }
            if let Some(defined) = &call.defined {
                run.evaluate_all(&call.arguments, &mut self.arguments)?;
                let holder = &mut *self.states[group * calls.len() + position];
                self.collected_bytes +=
                    defined_aggregate::add(&call.builtin, Some(defined), holder, &self.arguments, run)?;
                continue;
            }
            let arguments = run.values(&call.arguments, &mut self.arguments)?;
            if !call.builtin.skips(arguments) {
                self.states[group * calls.len() + position]
                    .add(&call.builtin.call(arguments, environment))?;
                if !call.builtin.is_combinable() {
                    self.collected_bytes += arguments.iter().map(Value::memory_size).sum::<usize>();
                }
            }
        }
        Ok(())
    }

    #[inline(never)]
    fn add_sorted(
        &mut self,
        group: usize,
        position: usize,
        call: &AggregateCall,
        run: &mut Run,
    ) -> Result<()> {
        run.evaluate_all(&call.arguments, &mut self.arguments)?;
        let Some(sorting) = call.sorting.as_ref().filter(|_| !call.builtin.skips(&self.arguments)) else {
            return Ok(());
        };
        self.sort_key.clear();
        self.sort_key.extend((group as u32).to_be_bytes());
        for key in &sorting.keys {
            // An argument that is also a key must not be computed twice, since it may be volatile.
            let computed =
                |key: &Scalar| Some(&self.arguments[call.arguments.iter().position(|it| it == key)?]);
            let value = match (computed(&key.scalar), as_collated(&key.scalar)) {
                (Some(value), _) => value.clone(),
                (None, Some((collation, text))) if let Some(text) = computed(text) => {
                    collation.collated(text)?
                }
                (None, _) => run.evaluate(&key.scalar)?,
            };
            within_memory(|| quorate_values::encoding::key::write(&value, key.order, &mut self.sort_key))?;
        }
        run.pack(&self.arguments, &[], &mut self.payload)?;
        self.sorters.resize_with(self.sorters.len().max(position + 1), || None);
        self.sorters[position]
            .get_or_insert_with(|| Sorter::within(run.budget(), None))
            .push(&self.sort_key, &self.payload)
    }

    /// Gives the calls that sort their arguments.
    fn add_all_sorted(&mut self, calls: &[AggregateCall], run: &mut Run) -> Result<()> {
        for (position, (sorter, call)) in self.sorters.drain(..).zip(calls).enumerate() {
            let (Some(sorter), Some(sorting)) = (sorter, &call.sorting) else { continue };
            let (mut sorted, mut last_key) = (sorter.into_sorted()?, Vec::new());
            while let Some((key, payload)) = sorted.next()? {
                run.check_interrupts()?;
                if sorting.distinct && key == last_key {
                    continue;
                }
                key.clone_into(&mut last_key);
                let group = key.first_chunk().map_or(0, |group| u32::from_be_bytes(*group)) as usize;
                let arguments = row::decode(payload)?;
                if let Some(defined) = &call.defined {
                    let holder = &mut *self.states[group * calls.len() + position];
                    defined_aggregate::add(&call.builtin, Some(defined), holder, &arguments, run)?;
                    continue;
                }
                let mut row = call.builtin.call(&arguments, run.environment);
                row.types = &row.types[sorting.direct_arguments.len()..];
                self.states[group * calls.len() + position].add(&row)?;
            }
        }
        Ok(())
    }

    /// Adds the input row that is in the slots, which may itself be a group with partial states.
    #[inline]
    fn take(&mut self, group: usize, step: &Aggregate, run: &mut Run) -> Result<()> {
        if !step.combines {
            return self.add(group, &step.calls, run);
        }
        let states = &mut self.states[group * step.calls.len()..];
        step.calls.iter().zip(states).try_for_each(|(call, state)| state.combine(run.get(call.slot)))
    }
}

struct Aggregation<'p> {
    step: &'p Aggregate,
    /// For each grouping set, what makes a group's key: the keys, null where the set lacks them, and then
    /// the set's number if there are several.
    set_keys: Vec<Vec<Scalar>>,
    input: Option<Rows<'p>>,
    groups: Groups,
    budget: usize,
    /// The groups that are complete and not yet returned.
    ready: std::ops::Range<usize>,
    overflow: Option<Sorter>,
    sorted_overflow: Option<Sorted>,
    key: Vec<Value>,
}

pub(super) fn start<'p>(step: &'p Aggregate, input: Rows<'p>, run: &mut Run) -> Result<Rows<'p>> {
    let set_keys = step.sets.iter().enumerate().map(|(number, set)| {
        let keys =
            step.keys.iter().enumerate().map(|(position, (slot, key))| match set.contains(&position) {
                true if step.combines => Scalar::Slot(*slot),
                true => key.clone(),
                false => Scalar::NULL,
            });
        keys.chain((step.sets.len() > 1).then_some(Scalar::Constant(Value::Int(number as i64)))).collect()
    });
    let set_keys: Vec<Vec<Scalar>> = set_keys.collect();
    let (mut groups, mut key) = (Groups::new(set_keys[0].len()), Vec::new());
    for (_, keys) in step.sets.iter().zip(&set_keys).filter(|(set, _)| set.is_empty()) {
        groups.group(run.values(keys, &mut key)?, &step.calls)?;
    }
    let (input, budget) = (Some(input), run.budget().hash_bytes());
    Ok(Box::new(Aggregation {
        step,
        set_keys,
        input,
        groups,
        budget,
        ready: 0..0,
        overflow: None,
        sorted_overflow: None,
        key,
    }))
}

impl Aggregation<'_> {
    /// Takes the input until there are groups to return. Without calls, a group is complete at its first row.
    fn consume(&mut self, run: &mut Run) -> Result<()> {
        while let Some(input) = &mut self.input {
            if !input.next(run)? {
                self.input = None;
                self.sorted_overflow = self.overflow.take().map(Sorter::into_sorted).transpose()?;
                self.groups.add_all_sorted(&self.step.calls, run)?;
                break;
            }
            for set in 0..self.set_keys.len() {
                self.take_row(set, run)?;
            }
            if self.step.calls.is_empty() && self.groups.keys.len() > self.ready.end {
                break;
            }
        }
        self.ready.end = self.groups.keys.len();
        Ok(())
    }

    #[inline]
    fn take_row(&mut self, set: usize, run: &mut Run) -> Result<()> {
        let key = run.values(&self.set_keys[set], &mut self.key)?;
        let group = match self.groups.keys.find(key) {
            Some(group) => group,
            None if self.groups.bytes() <= self.budget => self.groups.group(key, &self.step.calls)?,
            None => {
                let key = key.to_vec();
                encode_key(&key, &mut self.groups.sort_key)?;
                run.pack(&key, &self.step.carried, &mut self.groups.payload)?;
                let overflow = self.overflow.get_or_insert_with(|| Sorter::within(run.budget(), None));
                return overflow.push(&self.groups.sort_key, &self.groups.payload);
            }
        };
        self.groups.take(group, self.step, run)
    }

    /// Groups the next of the rows that had to wait, in place of the groups that have been returned.
    fn consume_overflow(&mut self, run: &mut Run) -> Result<()> {
        let Some(rows) = &mut self.sorted_overflow else { return Ok(()) };
        let (width, mut last_key) = (self.set_keys[0].len(), Vec::new());
        self.groups = Groups::new(width);
        self.key.resize(width, Value::Null);
        while let Some((key, packed)) =
            rows.peek().filter(|(key, _)| *key == last_key || self.groups.bytes() <= self.budget)
        {
            run.check_interrupts()?;
            key.clone_into(&mut last_key);
            run.unpack(packed, &mut self.key, &self.step.carried)?;
            let group = self.groups.group(&self.key, &self.step.calls)?;
            self.groups.take(group, self.step, run)?;
            rows.advance()?;
        }
        self.ready = 0..self.groups.keys.len();
        self.groups.add_all_sorted(&self.step.calls, run)
    }

    fn emit(&mut self, group: usize, run: &mut Run) -> Result<()> {
        let Aggregate { keys, sets, calls, groupings, .. } = self.step;
        let key = self.groups.keys.key(group);
        keys.iter().zip(key).for_each(|((slot, _), value)| run.set(*slot, value.clone()));
        let set = &sets[key.get(keys.len()).and_then(Value::as_int).unwrap_or(0) as usize];
        for (slot, positions) in groupings {
            run.set(
                *slot,
                Value::Int(positions.iter().fold(0, |bits, key| bits << 1 | i64::from(!set.contains(key)))),
            );
        }
        for (call, state) in calls.iter().zip(self.groups.states(group, calls)) {
            run.evaluate_all(
                call.sorting.as_ref().map_or(&[], |sorting| &sorting.direct_arguments),
                &mut self.key,
            )?;
            let result =
                defined_aggregate::finish(&call.builtin, call.defined.as_deref(), &**state, &self.key, run)?;
            run.set(call.slot, result);
        }
        Ok(())
    }
}

impl Operator for Aggregation<'_> {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        run.check_interrupts()?;
        if self.ready.is_empty() && self.input.is_some() {
            self.consume(run)?;
        }
        if self.ready.is_empty() {
            self.consume_overflow(run)?;
        }
        self.ready.next().map_or(Ok(false), |group| self.emit(group, run).map(|()| true))
    }
}
