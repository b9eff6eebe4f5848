//! `GROUP BY`, aggregates and windows.

use quorate_bind::collation::compares_arguments;
use quorate_catalog::tree::{self, AggregateFunction, Expr, FrameBound, FrameUnits, Grouping};
use quorate_values::encoding::key::Order;
use quorate_values::registry::WindowFunction::{FirstValue, Lag, LastValue, Lead, NthValue};
use quorate_values::{Body, Error, Result, Type};

use super::order_of;
use crate::callable::CastName;
use crate::{defined_aggregate, *};

impl Planner<'_> {
    pub(super) fn grouping(&mut self, input: PlanNode, grouping: &Grouping) -> Result<PlanNode> {
        let keys: Vec<_> =
            self.scalars(&grouping.keys)?.into_iter().map(|key| (self.slot_like(&key), key)).collect();
        let mut slots: Vec<Slot> = keys.iter().map(|(slot, _)| *slot).collect();
        slots
            .iter()
            .zip(&grouping.keys)
            .for_each(|(slot, key)| self.uncollate_slot(*slot, key.collation.as_ref()));
        let first_result = slots.len();
        slots.extend(grouping.aggregates.iter().map(|_| self.new_slot("")));
        self.bind(grouping.id, slots.clone());
        let mut aggregate = Aggregate { sets: grouping.sets.clone(), ..Aggregate::new(keys, Vec::new()) };
        for (call, &slot) in grouping.aggregates.iter().zip(&slots[first_result..]) {
            match &call.function {
                AggregateFunction::Builtin(signature) => {
                    let types = call.direct_arguments.iter().chain(&call.arguments).map(|it| it.ty).collect();
                    let builtin = Builtin::resolve(signature, types, call.ty)?;
                    aggregate.calls.push(self.aggregate_call(call, builtin, slot)?)
                }
                AggregateFunction::User(id) => {
                    let (holder, defined) =
                        defined_aggregate::resolve(self, *id, &call.arguments, call.ty, call.collation)?;
                    aggregate
                        .calls
                        .push(AggregateCall { defined, ..self.aggregate_call(call, holder, slot)? })
                }
                AggregateFunction::Grouping(positions) => aggregate.groupings.push((slot, positions.clone())),
            }
        }
        let having = self.conditions(grouping.having.as_ref())?;
        let shared = if aggregate.sets.len() > 1 { self.volatile_inputs(&mut aggregate) } else { Vec::new() };
        Ok(input.project(shared).under(Step::Aggregate(Box::new(aggregate))).filter(having))
    }

    /// Takes out what is volatile, to be computed once for each row and not once for each grouping set.
    fn volatile_inputs(&mut self, aggregate: &mut Aggregate) -> Vec<(Slot, Scalar)> {
        let mut columns = Vec::new();
        let mut share = |scalar: &mut Scalar, filter: &Option<Scalar>| {
            if scalar.is_volatile() {
                *scalar = Scalar::Slot(self.slot_for(guarded(scalar.clone(), filter), &mut columns));
            }
        };
        aggregate.keys.iter_mut().for_each(|(_, key)| share(key, &None));
        for AggregateCall { arguments, filter, sorting, .. } in &mut aggregate.calls {
            filter.iter_mut().for_each(|filter| share(filter, &None));
            let written = arguments.clone();
            arguments.iter_mut().for_each(|argument| share(argument, filter));
            for key in sorting.iter_mut().flat_map(|sorting| &mut sorting.keys) {
                match written.iter().position(|argument| *argument == key.scalar) {
                    Some(position) => key.scalar = arguments[position].clone(),
                    None => share(&mut key.scalar, filter),
                }
            }
        }
        columns
    }

    fn aggregate_call(
        &mut self,
        call: &tree::Aggregate,
        builtin: Builtin,
        slot: Slot,
    ) -> Result<AggregateCall> {
        let mut arguments = self.scalars(&call.arguments)?;
        let mut keys = Vec::new();
        for key in &call.order_by {
            keys.push(SortKey { scalar: self.scalar(&key.key)?, order: order_of(key) });
        }
        if call.distinct {
            let unsorted: Vec<_> =
                arguments.iter().filter(|&it| keys.iter().all(|key| key.scalar != *it)).cloned().collect();
            keys.extend(unsorted.into_iter().map(|scalar| SortKey { scalar, order: Order::ASCENDING }));
        }
        if compares_arguments(&builtin.function.signature) {
            self.uncollate_slot(
                slot,
                call.arguments.first().and_then(|argument| argument.collation.as_ref()),
            );
        } else {
            // They were collated only for `DISTINCT`.
            for (argument, written) in
                arguments.iter_mut().zip(&call.arguments).filter(|(_, it)| it.collation.is_some())
            {
                *argument = match as_collated(argument) {
                    Some((_, text)) => text.clone(),
                    None => self.unmarked(written)?,
                };
            }
        }
        let direct_arguments = self.scalars(&call.direct_arguments)?;
        let sorting = (!keys.is_empty())
            .then(|| Box::new(AggregateSorting { keys, distinct: call.distinct, direct_arguments }));
        let filter = call.filter.as_ref().map(|filter| self.scalar(filter)).transpose()?;
        Ok(AggregateCall { slot, builtin, arguments, filter, sorting, defined: None })
    }

    pub(super) fn window(&mut self, input: PlanNode, window: &tree::Window) -> Result<PlanNode> {
        let mut columns = Vec::new();
        let partition = self.input_slots(&window.partition_by, &mut columns)?;
        let order = self.input_slots(window.order_by.iter().map(|key| &key.key), &mut columns)?;
        let order: Vec<_> = order.into_iter().zip(window.order_by.iter().map(order_of)).collect();
        let calls = window.calls.iter().map(|call| self.window_call(call, &mut columns));
        let calls = calls.collect::<Result<Vec<_>>>()?;
        self.bind(window.id, calls.iter().map(|call| call.slot).collect());

        let tree::Frame { units, start, end, exclusion } = &window.frame;
        let mut offset_type = Type::INT8;
        let mut range = None;
        if let (FrameUnits::Range, Some(offset), [key]) =
            (units, offset_of(start).or(offset_of(end)), &window.order_by[..])
        {
            let key = self.range_key(Scalar::Slot(order[0].0), key.key.ty, offset.ty, &mut columns)?;
            offset_type = key.add.types[1];
            range = Some(key);
        }
        let (start, end) = (self.frame_bound(start, offset_type)?, self.frame_bound(end, offset_type)?);
        let keys = partition.iter().map(|&slot| (slot, Order::ASCENDING)).chain(order.iter().copied());
        let keys = keys.map(|(slot, order)| SortKey { scalar: Scalar::Slot(slot), order }).collect();
        let window = Window {
            partition,
            order,
            units: *units,
            start,
            end,
            exclusion: *exclusion,
            range,
            calls,
            carried: Vec::new(),
        };
        Ok(input.project(columns).sort(keys).under(Step::Window(Box::new(window))))
    }

    fn input_slots<'e>(
        &mut self,
        exprs: impl IntoIterator<Item = &'e Expr>,
        columns: &mut Vec<(Slot, Scalar)>,
    ) -> Result<Vec<Slot>> {
        Ok(self.scalars(exprs)?.into_iter().map(|scalar| self.slot_for(scalar, columns)).collect())
    }

    fn window_call(
        &mut self,
        call: &tree::WindowCall,
        columns: &mut Vec<(Slot, Scalar)>,
    ) -> Result<WindowCall> {
        let (builtin, defined) = match call.aggregate {
            Some(id) => defined_aggregate::resolve(self, id, &call.arguments, call.ty, call.collation)?,
            None => (
                Builtin::resolve(&call.function, call.arguments.iter().map(|it| it.ty).collect(), call.ty)?,
                None,
            ),
        };
        let function = if let Body::Window(function) = builtin.function.body { Some(function) } else { None };
        let mut filter = call.filter.as_ref().map(|filter| self.scalar(filter)).transpose()?;
        let mut given = self.scalars(&call.arguments)?;
        let must_wait = |value: &Scalar| value.is_volatile() || value.may_fail();
        let late = match function {
            None if given.iter().chain(&filter).any(Scalar::is_volatile) => {
                Some(LateArguments { arguments: std::mem::take(&mut given), filter: filter.take() })
            }
            Some(Lag | Lead | FirstValue | LastValue | NthValue)
                if given.iter().step_by(2).any(must_wait) =>
            {
                // The second argument says which row to fetch.
                let values = given.iter_mut().step_by(2).map(|value| std::mem::replace(value, Scalar::NULL));
                Some(LateArguments { arguments: values.collect(), filter: None })
            }
            _ => None,
        };
        let arguments = given.into_iter().map(|it| self.slot_for(guarded(it, &filter), columns)).collect();
        let filter = filter.map(|filter| self.slot_for(filter, columns));
        let slot = self
            .new_slot(defined.as_ref().map_or(builtin.function.name.clone(), |it| it.name.as_str().into()));
        self.uncollate_slot(slot, call.arguments.first().and_then(|argument| argument.collation.as_ref()));
        Ok(WindowCall { slot, builtin, function, arguments, filter, late, defined })
    }

    /// Widens the key to a type in which adding an offset neither overflows early nor wraps around.
    fn range_key(
        &mut self,
        key: Scalar,
        ty: Type,
        offset: Type,
        columns: &mut Vec<(Slot, Scalar)>,
    ) -> Result<RangeKey> {
        let (wide, offset) = match ty.base(self.catalog).unmodified() {
            Type::INT2 | Type::INT4 | Type::INT8 | Type::NUMERIC => (Type::NUMERIC, Type::NUMERIC),
            Type::FLOAT4 | Type::FLOAT8 => (Type::FLOAT8, Type::FLOAT8),
            Type::DATE | Type::TIMESTAMP => (Type::TIMESTAMP, Type::INTERVAL),
            Type::TIMESTAMPTZ => (Type::TIMESTAMPTZ, Type::INTERVAL),
            Type::TIME | Type::INTERVAL => (Type::INTERVAL, Type::INTERVAL),
            _ => {
                let (ty, offset) = (ty.name(self.catalog), offset.name(self.catalog));
                return Err(Error::unsupported(format_args!(
                    "RANGE with an offset of type {offset} over {ty}"
                )));
            }
        };
        let key = self.cast(key, CastName { from: ty, to: wide, explicit: true })?;
        let names = [wide, offset].map(|ty| ty.builtin().map_or("", |info| info.name.as_str())).join(",");
        let operator =
            |symbol: &str| Builtin::resolve(&format!("{symbol}({names})"), vec![wide, offset], wide);
        Ok(RangeKey { add: operator("+")?, subtract: operator("-")?, slot: self.slot_for(key, columns) })
    }

    fn frame_bound(&mut self, bound: &FrameBound<Expr>, to: Type) -> Result<FrameBound<Scalar>> {
        let mut offset = |expr: &Expr| {
            let offset = self.scalar(expr)?;
            self.cast(offset, CastName { from: expr.ty, to, explicit: true })
        };
        Ok(match bound {
            FrameBound::UnboundedPreceding => FrameBound::UnboundedPreceding,
            FrameBound::Preceding(expr) => FrameBound::Preceding(offset(expr)?),
            FrameBound::CurrentRow => FrameBound::CurrentRow,
            FrameBound::Following(expr) => FrameBound::Following(offset(expr)?),
            FrameBound::UnboundedFollowing => FrameBound::UnboundedFollowing,
        })
    }
}

/// An aggregate's argument is not evaluated for rows that its filter rejects.
fn guarded(argument: Scalar, filter: &Option<Scalar>) -> Scalar {
    match filter {
        Some(filter) => Scalar::Apply(Operation::Case, vec![filter.clone(), argument, Scalar::NULL]),
        None => argument,
    }
}
