//! Set-returning functions, in `FROM` and among a query's outputs.

use quorate_plan::{Expand, SetCall, SetCallee};
use quorate_values::{Body, Record, Result, Type, Value, error};

use super::stream::operator;
use super::{Rows, Run};

pub(super) type Results = Box<dyn Iterator<Item = Result<Value>>>;

pub(super) fn start<'p>(expand: &'p Expand, mut input: Rows<'p>) -> Rows<'p> {
    let mut running: Vec<std::iter::Fuse<Results>> = Vec::new();
    let mut number = 0;
    operator(move |run| {
        loop {
            run.check_interrupts()?;
            let mut has_row = false;
            for (call, results) in expand.calls.iter().zip(&mut running) {
                let result = results.next().transpose()?;
                has_row |= result.is_some();
                spread(call, result.unwrap_or_default(), run)?;
            }
            if has_row {
                number += 1;
                expand.ordinality.into_iter().for_each(|slot| run.set(slot, Value::Int(number)));
                return Ok(true);
            } else if !input.next(run)? {
                return Ok(false);
            }
            running =
                expand.calls.iter().map(|call| Ok(results(call, run)?.fuse())).collect::<Result<_>>()?;
            number = 0;
        }
    })
}

fn results(call: &SetCall, run: &mut Run) -> Result<Results> {
    let mut arguments = Vec::new();
    run.evaluate_all(&call.arguments, &mut arguments)?;
    let builtin = match &call.callee {
        SetCallee::Single => return Ok(Box::new(arguments.into_iter().map(Ok))),
        SetCallee::Routine(routine) => return run.routine_results(routine, arguments),
        SetCallee::Builtin(builtin) => builtin,
    };
    Ok(match builtin.function.body {
        Body::Set(function) if !builtin.skips(&arguments) => {
            function(&builtin.call(&arguments, run.environment))?
        }
        Body::Set(_) => Box::new(std::iter::empty()),
        _ if builtin.function.name == quorate_bind::TRANSITION_TABLE => {
            super::write::transition_rows(run.context(), &arguments)?
        }
        _ if builtin.function.name == quorate_bind::TABLE_AS_OF => super::as_of::results(&arguments, run)?,
        _ => {
            let all = run.invoke(builtin, &arguments)?;
            Box::new(all.as_array().map_or(Vec::new(), |array| array.elements().to_vec()).into_iter().map(Ok))
        }
    })
}

fn spread(call: &SetCall, result: Value, run: &mut Run) -> Result<()> {
    match (&call.fields, result) {
        (None, value) => run.set(call.slots[0], value),
        (Some(fields), Value::Record(record)) => {
            check_shape(&record, fields, run)?;
            run.restore(&call.slots, &record.values);
        }
        (Some(_), _) => run.clear(&call.slots),
    }
    Ok(())
}

/// A function that returns `record` may give other columns than the query declared.
fn check_shape(record: &Record, declared: &[Type], run: &Run) -> Result<()> {
    let types = run.environment;
    let returned = &record.shape.fields;
    let differs = |(field, ty): &(&quorate_values::Field, &Type)| {
        !field.ty.is(**ty) && !field.ty.base(types).is(ty.base(types))
    };
    let detail = if returned.len() != declared.len() {
        format!("Returned row contains {} attributes, but query expects {}.", returned.len(), declared.len())
    } else if let Some((position, (field, ty))) =
        returned.iter().zip(declared).enumerate().find(|(_, pair)| differs(pair))
    {
        format!(
            "Returned type {} at ordinal position {}, but query expects {}.",
            field.ty.name(types),
            position + 1,
            ty.name(types)
        )
    } else {
        return Ok(());
    };
    Err(error!(DATATYPE_MISMATCH, "function return row and query-specified return row do not match")
        .with_detail(detail))
}
